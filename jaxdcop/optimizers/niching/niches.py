"""A niche: one small evolution strategy, with cumulative step-size adaptation and a scale for each variable.

It follows the weighted mean of its better trials, and not its best one. So it averages over noise
and ruggedness, where an elitist search stops at the first lucky point.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.draws import Draws
from jaxdcop._support.trees import safe_divide, tree_where
from jaxdcop.model.ranking import Population, best_of, better
from jaxdcop.model.space import Space

_PARENTS = 0.5  # the share of the trials that the mean follows
_EQUALITY_DAMPING = 4.0  # of the step size, or it shrinks to an equality's band before the niche has travelled
_SCALE_RATE = 0.1  # of learning each variable's scale, over the number of variables
_SLOPE_RATE = 0.4
_INTEGER_STEP = 0.5  # over the root of D: an integer variable's least deviation, so that it still moves
_LONGEST_STEP = 4.0  # deviations; rounding or projection may make a step seem longer


class Niche(NamedTuple):
    """One niche, or all as rows."""

    mean: jax.Array
    step_size: jax.Array
    scales: jax.Array  # a variable's deviation is its scale times the step size; at first, the box's widths
    path: jax.Array
    f: jax.Array  # of its best point in this environment
    violation: jax.Array
    slopes: jax.Array  # the spread of its trials' f and violation, over the step size
    anchor: jax.Array  # the mean at the last change
    anchored: jax.Array  # whether that was accurate enough to measure a shift from
    alive: jax.Array
    settled: jax.Array  # it has once closed in on a peak
    stale: jax.Array  # its values are of an earlier environment
    generations: jax.Array  # in this environment


def new_niche(point: Population, step_size: Any, space: Space) -> Niche:
    x, no = point.x, jnp.bool(False)
    slopes, step_size = jnp.zeros(2), jnp.asarray(step_size, float)
    return Niche(x, step_size, space.width, 0 * x, point.f, point.violation, slopes, x, no, ~no, no, no, jnp.int32(0))


def _deviations(niche: Niche, space: Space) -> jax.Array:
    deviations = niche.step_size * jnp.where(niche.scales > 0, niche.scales, space.width)
    if space.integers is not None:
        deviations = jnp.maximum(deviations, space.integers * max(_INTEGER_STEP / space.dimension**0.5, 0.2))
    return deviations * (space.width > 0)


def trials(draws: Draws, niche: Niche, count: int, space: Space) -> jax.Array:
    return niche.mean[None] + _deviations(niche, space)[None] * draws.normal(count, space.dimension)


def _spread(values: jax.Array, usable: jax.Array) -> jax.Array:
    """The mean distance above the least of the lower half, which outliers cannot move."""
    values = jnp.where(usable, values, jnp.inf)
    below = jnp.sum(values[None] < values[:, None], axis=1)
    return jnp.nan_to_num(jnp.mean(values, where=usable & (2 * below <= jnp.sum(usable))) - jnp.min(values), posinf=0)


def _selection_order(told: Population, space: Space) -> jax.Array:
    """Hardly a trial meets an equality, so f orders the half that comes nearest. A niche can then travel along it."""
    if not space.equalities:
        return told.order()
    nearer = jnp.sum(told.violation[None] < told.violation[:, None], axis=1)
    near = (nearer < _PARENTS * len(nearer)) & jnp.isfinite(told.violation)
    return told._replace(violation=jnp.where(near, 0, told.violation)).order()


def evolved(niche: Niche, told: Population, space: Space) -> Niche:
    count, usable = len(told.f), jnp.isfinite(told.violation)
    by_rank = np.maximum(np.log(_PARENTS * count + 0.5) - np.log(np.arange(1, count + 1)), 0)
    weights = jnp.zeros(count).at[_selection_order(told, space)].set(jnp.asarray(by_rank, float)) * usable
    weights = safe_divide(weights, jnp.sum(weights))[:, None]
    mass, free = safe_divide(1, jnp.sum(weights**2), 1.0), space.width > 0
    size, moves = jnp.maximum(jnp.sum(free), 1), told.x - niche.mean[None]
    steps = jnp.clip(safe_divide(moves, _deviations(niche, space)[None]), -_LONGEST_STEP, _LONGEST_STEP)

    rate = (mass + 2) / (size + mass + 5)
    path = (1 - rate) * niche.path + jnp.sqrt(rate * (2 - rate) * mass) * jnp.sum(weights * steps, axis=0)
    growth = jnp.sqrt(jnp.sum(path**2) / (size - 0.5)) - 1
    growth /= jnp.where(growth < 0, _EQUALITY_DAMPING, 1) if space.equalities else 1
    step_size = niche.step_size * jnp.exp(jnp.minimum(rate / (1 + rate) * growth, 0.5))
    stretch = jnp.minimum(jnp.sum(weights * steps**2, axis=0) + path**2 / 2, _LONGEST_STEP)
    stretch = jnp.where(free, stretch - jnp.sum(stretch * free) / size, 0)

    slopes = safe_divide(jnp.stack([_spread(told.f, usable), _spread(told.violation, usable)]), niche.step_size)
    leader = best_of(told)
    f, violation = tree_where(better(leader, niche), (leader.f, leader.violation), (niche.f, niche.violation))
    return niche._replace(
        mean=niche.mean + jnp.sum(weights * moves, axis=0),
        step_size=jnp.clip(step_size, jnp.finfo(path.dtype).eps ** 2, 1),
        scales=niche.scales * jnp.exp(_SCALE_RATE / size * stretch),
        path=path,
        f=f,
        violation=violation,
        slopes=jnp.where(niche.slopes > 0, niche.slopes + _SLOPE_RATE * (slopes - niche.slopes), slopes),
        generations=niche.generations + 1,
    )


def distances(a: jax.Array, b: jax.Array, space: Space) -> jax.Array:
    """The root mean square over the variables, as a share of the box."""
    gaps = a - b
    squares = safe_divide(gaps, jnp.broadcast_to(space.width, gaps.shape)) ** 2
    return jnp.sqrt(jnp.sum(squares, axis=-1) / jnp.maximum(jnp.sum(space.width > 0), 1))
