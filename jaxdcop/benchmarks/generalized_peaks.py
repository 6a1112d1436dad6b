"""The Generalized Moving Peaks Benchmark (Yazdani et al.), as defined since September 2024."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.errors import checked_integer
from jaxdcop.benchmarks.peaks import reflected
from jaxdcop.benchmarks.right_hand_sides import MOST_ENVIRONMENTS
from jaxdcop.model.problem import Problem

ENVIRONMENTS = 100
_HALF_SIDE = 50.0
# Peaks, evaluations of an environment, variables, and the length of a shift.
INSTANCES = (
    *((peaks, 5000, 5, 1) for peaks in (5, 10, 25, 50, 100)),
    *((10, evaluations, 5, 1) for evaluations in (2500, 1000, 500)),
    *((10, 5000, dimension, 1) for dimension in (10, 20)),
    *((10, 5000, 5, shift) for shift in (2, 5)),
)


class GMPB(NamedTuple):
    """A problem, its schedule, each environment's optimum `x` and `f`, and the competition's budget."""

    problem: Problem
    schedule: dict[str, np.ndarray]
    x: np.ndarray
    f: np.ndarray
    evaluations: int


def gmpb(instance: int = 2, environments: int = ENVIRONMENTS, seed: int = 0) -> GMPB:
    """One of the competition's 12 instances: rugged, rotated peaks in [-50, 50]^D. f is the negated height.

    >>> benchmark = gmpb(9, environments=3)
    >>> benchmark.x.shape, benchmark.evaluations
    ((3, 10), 5000)
    """
    instance = checked_integer("instance", instance, 1, len(INSTANCES))
    count = checked_integer("environments", environments, 1, MOST_ENVIRONMENTS)
    peaks, evaluations, dimension, shift = INSTANCES[instance - 1]
    # A stream for each quantity, so that a longer schedule begins as a shorter one does.
    streams = iter(np.random.default_rng([checked_integer("seed", seed, 0), instance]).spawn(8))

    def walk(low: float, high: float, severity: float, *shape: int, fixed_length: bool = False) -> np.ndarray:
        rng = next(streams)
        values, steps = [rng.uniform(low, high, (peaks, *shape))], rng.normal(size=(count - 1, peaks, *shape))
        for step in steps / np.linalg.norm(steps, axis=-1, keepdims=True) if fixed_length else steps:
            values.append(reflected(values[-1] + severity * step, low, high))
        return np.array(values)

    schedule = {
        "centres": walk(-_HALF_SIDE, _HALF_SIDE, shift, dimension, fixed_length=True),
        "heights": walk(30, 70, 7),
        "widths": walk(1, 12, 1, dimension),
        "tau": walk(0.1, 1, 0.2),
        "eta": walk(0, 50, 10, 4),
        "rotations": _rotations(walk(-np.pi, np.pi, np.pi / 9), dimension, next(streams)),
    }
    x = schedule["centres"][np.arange(count), schedule["heights"].argmax(axis=1)]
    return GMPB(_problem(instance), schedule, x, -schedule["heights"].max(axis=1), evaluations)


def _rotations(angles: np.ndarray, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """Q, and later Q times a rotation in every plane, in an order of its own for each peak and environment."""
    count, peaks = angles.shape
    first = np.linalg.qr(rng.uniform(size=(peaks, dimension, dimension)))[0]
    planes = np.array(list(itertools.combinations(range(dimension), 2)))
    orders = rng.random(((count - 1) * peaks, len(planes))).argsort(axis=1)
    later, each = np.tile(first, (count - 1, 1, 1)), np.arange(len(orders))
    cos, sin = np.cos(angles[1:]).reshape(-1, 1), np.sin(angles[1:]).reshape(-1, 1)
    for i, j in planes[orders].transpose(1, 2, 0):
        left, right = later[each, :, i], later[each, :, j]
        later[each, :, i], later[each, :, j] = cos * left - sin * right, sin * left + cos * right
    return np.concatenate([first, later]).reshape(count, *first.shape)


def _objective(x: jax.Array, params: Any) -> jax.Array:
    y = jnp.sum(params["rotations"] * (x[None] - params["centres"])[:, None], axis=2)
    log, eta = jnp.log(jnp.where(y == 0, 1, jnp.abs(y))), params["eta"]
    waves = sum(jnp.sin(jnp.where(y > 0, eta[:, i, None], eta[:, 2 + i, None]) * log) for i in range(2))
    squared = jnp.sum(params["widths"] * (y * jnp.exp(params["tau"][:, None] * waves)) ** 2, axis=1)
    return jnp.min(jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1)), 0) - params["heights"])


@functools.cache
def _problem(instance: int) -> Problem:
    side = np.full(INSTANCES[instance - 1][2], _HALF_SIDE)
    return Problem(_objective, bounds=(-side, side), name=f"gmpb{instance}")
