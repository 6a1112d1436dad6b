"""Moving peaks with separate, moving feasible regions and an exactly known optimum."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.errors import checked_integer
from jaxdcop._support.settings import check_number
from jaxdcop.benchmarks.right_hand_sides import MOST_ENVIRONMENTS
from jaxdcop.model.problem import Problem

_SIDE = 100.0
_HEIGHTS, _WIDTHS = (30.0, 70.0), (1.0, 12.0)
_HEIGHT_SEVERITY, _WIDTH_SEVERITY = 7.0, 1.0


class MovingPeaks(NamedTuple):
    """A problem, its schedule, and the optimum `x` and `f` of each environment."""

    problem: Problem
    schedule: dict[str, np.ndarray]
    x: np.ndarray
    f: np.ndarray


def moving_peaks(
    dimension: int = 10,
    environments: int = 7,
    seed: int = 0,
    *,
    peaks: int = 10,
    regions: int = 3,
    radius: float = 6.0,
    shift: float = 1.0,
) -> MovingPeaks:
    """Branke's cones in [0, 100]^D, feasible only in balls around the first `regions` of them.

    f(x) = -max_i (height_i - width_i |x - centre_i|). At each change every centre moves by
    `shift`, and the heights and widths take a random step, so the best region changes.

    >>> benchmark = moving_peaks(dimension=30)
    >>> benchmark.x.shape, benchmark.f.shape
    ((7, 30), (7,))
    """
    dimension, peaks = checked_integer("dimension", dimension, 1, 10_000), checked_integer("peaks", peaks, 1, 1000)
    environments = checked_integer("environments", environments, 1, MOST_ENVIRONMENTS)
    regions = checked_integer("regions", regions, 1, peaks)
    check_number("radius", radius, 1e-6, _SIDE)
    check_number("shift", shift, 0, _SIDE)
    rng = np.random.default_rng([checked_integer("seed", seed, 0), dimension])
    centres = [rng.uniform(0, _SIDE, (peaks, dimension))]
    heights, widths = [rng.uniform(*_HEIGHTS, peaks)], [rng.uniform(*_WIDTHS, peaks)]
    for _ in range(environments - 1):
        direction = rng.normal(size=(peaks, dimension))
        centres.append(
            reflected(centres[-1] + shift * direction / np.linalg.norm(direction, axis=1, keepdims=True), 0, _SIDE)
        )
        heights.append(reflected(heights[-1] + _HEIGHT_SEVERITY * rng.normal(size=peaks), *_HEIGHTS))
        widths.append(reflected(widths[-1] + _WIDTH_SEVERITY * rng.normal(size=peaks), *_WIDTHS))
    schedule = {
        "centres": np.array(centres),
        "heights": np.array(heights),
        "widths": np.array(widths),
        "radii": np.full((environments, regions), float(radius)),
    }
    x, f = zip(*(_optimum(*environment) for environment in zip(*schedule.values(), strict=True)), strict=True)
    return MovingPeaks(_problem(dimension), schedule, np.array(x), np.array(f))


def reflected(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return high - np.abs((values - low) % (2 * (high - low)) - (high - low))


def _optimum(
    centres: np.ndarray, heights: np.ndarray, widths: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, float]:
    """Each cone is highest, within each ball, at the ball's point nearest its centre."""
    balls = centres[: len(radii)]
    gaps = np.linalg.norm(centres[:, None] - balls[None], axis=-1)
    tops = heights[:, None] - widths[:, None] * np.maximum(gaps - radii, 0)
    peak, ball = np.unravel_index(np.argmax(tops), tops.shape)
    along = radii[ball] / max(gaps[peak, ball], radii[ball])
    return balls[ball] + along * (centres[peak] - balls[ball]), -tops[peak, ball]


def _distances(x: jax.Array, centres: jax.Array) -> jax.Array:
    squared = jnp.sum((x[None] - centres) ** 2, axis=1)
    return jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1)), 0)  # a gradient at the tip too


def _objective(x: jax.Array, params: Any) -> jax.Array:
    return -jnp.max(params["heights"] - params["widths"] * _distances(x, params["centres"]))


def _outside_every_ball(x: jax.Array, params: Any) -> jax.Array:
    return jnp.min(_distances(x, params["centres"][: len(params["radii"])]) - params["radii"])


@functools.cache
def _problem(dimension: int) -> Problem:
    bounds = (np.zeros(dimension), np.full(dimension, _SIDE))
    return Problem(objective=_objective, inequalities=_outside_every_ball, bounds=bounds, name=f"peaks{dimension}")
