"""Measuring the noise of a black box, and choosing the step of its finite differences from it.

A simulator that prints six digits, or iterates to a tolerance, has far more noise than rounding. The usual step then
gives a gradient of 0 or of noise alone. If a local search fails, the functions are evaluated once at equally spaced
points on a line. High differences of these values cancel a smooth function, and leave the noise:

    σ² ≈ mean((Δᵏ v)²) / C(2k, k).

The estimate counts only if two orders k agree. A forward difference of a function with the curvature c is then most
accurate for the step (8 σ² / c²)^¼. See Moré and Wild, "Estimating computational noise", SIAM Journal on Scientific
Computing, 2011, and "Estimating derivatives of noisy simulations", ACM Transactions on Mathematical Software, 2012.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.draws import generic_vector
from jaxdcop._support.trees import safe_divide, take_rows, tree_where
from jaxdcop.problem.space import Space

# Lengths are in variable scales. These are heuristics.
_POINTS = 10
_SPACING = 3e-3  # over the line, a function should change by more than its sixth digit
_ORDERS = (5, 6)
_AGREEMENT = 3.0  # the largest ratio of the two estimates. For a smooth function it is about 1 / spacing
_NOISE_IN_EPS = 1e3  # less noise than this, relative to the values, is taken for rounding
_MAX_STEP = 0.02


class NoiseState(NamedTuple):
    """For D variables and m constraints."""

    measuring: jax.Array  # (): the local search's points are those of the line
    evaluated: jax.Array  # (): how many of those have been evaluated. They are evaluated only once in a run
    values: jax.Array  # (points, 1 + m)
    deviations: jax.Array  # (1 + m,): σ, or 0 where there is only rounding
    steps: jax.Array  # (D,): of the forward differences, or 0 for the usual ones


def initial_noise(space: Space) -> NoiseState:
    size = 1 + space.inequalities + space.equalities
    return NoiseState(
        measuring=jnp.bool(False),
        evaluated=jnp.int32(0),
        values=jnp.zeros((_POINTS, size)),
        deviations=jnp.zeros(size),
        steps=jnp.zeros(space.dimension),
    )


def requested(noise: NoiseState, search_failed: jax.Array) -> NoiseState:
    """Start to measure after the first search that has failed."""
    return noise._replace(measuring=noise.measuring | (search_failed & (noise.evaluated == 0)))


def interrupted(noise: NoiseState) -> NoiseState:
    """After a change. Values of two environments must not share a line."""
    return noise._replace(measuring=jnp.bool(False), evaluated=jnp.where(noise.measuring, 0, noise.evaluated))


def line_points(noise: NoiseState, x: jax.Array, scale: jax.Array, rows: int, space: Space) -> jax.Array:
    """The next points of the line. It starts beside x, since a search often fails at a kink, and leads into the box."""
    spacing = _SPACING * scale * jnp.abs(generic_vector(len(x))) * space.continuous
    spacing = jnp.where(x + _POINTS * spacing <= space.upper, spacing, -spacing)
    position = jnp.minimum(noise.evaluated + jnp.arange(1, rows + 1), _POINTS)
    return x[None] + position[:, None] * spacing[None]


def measured(noise: NoiseState, values: jax.Array, point_count: int | jax.Array, scale: jax.Array) -> NoiseState:
    """With the `values` at the first `point_count` of the `line_points`."""
    row = jnp.arange(_POINTS) - noise.evaluated
    table = tree_where(
        (row >= 0) & (row < point_count), take_rows(values, jnp.clip(row, 0, len(values) - 1)), noise.values
    )
    count = (noise.evaluated + point_count).astype(jnp.int32)
    is_complete = count >= _POINTS
    deviations = jnp.where(is_complete, _deviations(table), 0)

    def mean_derivative(order: int) -> jax.Array:
        return jnp.abs(jnp.mean(jnp.diff(table, order, axis=0), axis=0)) / _SPACING**order

    # Along one line the curvature may vanish by chance, so the slope over a whole scale counts too.
    curvatures = jnp.maximum(mean_derivative(1), mean_derivative(2))
    lengths = jnp.where(deviations > 0, 8**0.25 * jnp.sqrt(safe_divide(deviations, curvatures, jnp.inf)), 0)
    return NoiseState(
        measuring=~is_complete,
        evaluated=count,
        values=table,
        deviations=deviations,
        steps=jnp.minimum(jnp.max(lengths), _MAX_STEP) * scale,
    )


def _deviations(table: jax.Array) -> jax.Array:
    lower, higher = (jnp.sqrt(jnp.mean(jnp.diff(table, k, axis=0) ** 2, axis=0) / math.comb(2 * k, k)) for k in _ORDERS)
    rounding = _NOISE_IN_EPS * jnp.finfo(table.dtype).eps * jnp.max(jnp.abs(table), axis=0)
    is_noise = (lower < _AGREEMENT * higher) & (higher > rounding)  # false if a value is not finite
    return jnp.where(is_noise, higher, 0)
