"""Violation and the feasibility order, defined once.

Feasible points come before infeasible ones; feasible points are ordered by f, infeasible ones
by violation. A point with a NaN or infinite value has infinite violation, and so ranks last.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdcop._support import loops
from jaxdcop._support.trees import take, take_rows, tree_where

# Counting who is better is quadratic, but beats XLA's CPU sort up to about here.
_LARGEST_COUNTED = 400


class Values(NamedTuple):
    """f, g and h at one point, or at each row of an array of points."""

    f: jax.Array
    inequalities: jax.Array
    equalities: jax.Array


class Population(NamedTuple):
    """Points as rows, with what the feasibility order needs to know of them."""

    x: jax.Array
    f: jax.Array
    violation: jax.Array

    def order(self) -> jax.Array:
        """Row numbers from best to worst. Ties keep their order."""
        return order(self)

    def keep_better(self, trials: "Population") -> "Population":
        """Row by row, the trial if it is strictly better, and otherwise the member."""
        return tree_where(better(trials, self), trials, self)


def violation(values: Values, equality_tolerance: Any) -> jax.Array:
    """Σ max(0, g) + Σ max(0, |h| - tolerance), or infinity if any value is not finite."""

    def total(raw: jax.Array, excess: jax.Array) -> jax.Array:
        return jnp.sum(jnp.where(jnp.isfinite(raw), jnp.maximum(excess, 0), jnp.inf), axis=-1)

    f, g, h = values
    summed = total(g, g) + total(h, jnp.abs(h) - equality_tolerance)
    return jnp.where(jnp.isfinite(f), summed, jnp.inf)


def _tie_break(points: Any) -> jax.Array:
    return jnp.where(points.violation == 0, points.f, 0)


def better(a: Any, b: Any) -> jax.Array:
    """Whether `a` is strictly better than `b`. Both have fields `f` and `violation`."""
    both_feasible = (a.violation == 0) & (b.violation == 0)
    return (a.violation < b.violation) | (both_feasible & (a.f < b.f))


def best_index(points: Any, among: Any = True) -> jax.Array:
    """The first best row among those marked, along the last axis."""
    excess = jnp.where(among, points.violation, jnp.inf)
    any_feasible = jnp.min(excess, axis=-1, keepdims=True) == 0
    score = jnp.where(any_feasible, jnp.where(excess == 0, points.f, jnp.inf), excess)
    return lax.argmin(score, score.ndim - 1, jnp.int32)


def best_of(points: Any) -> Any:
    return take(points, best_index(points))


def _sorted(points: Any) -> jax.Array:
    index = jnp.arange(len(points.f), dtype=jnp.int32)
    return lax.sort((points.violation, _tie_break(points), index), num_keys=2)[2]


def order(points: Any) -> jax.Array:
    """Row numbers from best to worst. Ties keep their order."""
    if len(points.f) > _LARGEST_COUNTED:
        return _sorted(points)
    index = jnp.arange(len(points.f), dtype=jnp.int32)
    ahead = index[:, None] < index[None]
    for key in (_tie_break(points), points.violation):
        ahead = jnp.where(key[:, None] == key[None], ahead, key[:, None] < key[None])
    return jnp.zeros_like(index).at[jnp.sum(ahead, axis=0, dtype=jnp.int32)].set(index)


def elite(points: Any, count: int) -> jax.Array:
    """Row numbers of exactly the best `count`, not always in order."""
    keys = Population(points.f, points.f, points.violation)
    return lax.platform_dependent(
        keys, cpu=lambda keys: _elite_without_sort(keys, count), default=lambda keys: _sorted(keys)[:count]
    )


def _elite_without_sort(points: Any, count: int) -> jax.Array:
    """A CPU sorts slowly, and its `top_k` is fast on float32 alone.

    A float32 score keeps the order but may add ties, so the rare tie at the cut is settled by a sort.
    """
    excess, f = points.violation, _tie_break(points)
    feasible = excess == 0
    closeness = 1 / jnp.abs(f - jnp.min(jnp.where(feasible, f, jnp.inf)))
    score = jnp.where(feasible, closeness, -excess).astype(jnp.float32)
    scores, chosen = lax.top_k(score, count)
    # Not chosen[-1]: XLA would merge that slice into top_k, and then sort everything.
    cut_score, cut_excess, cut_f = take((score, excess, f), take_rows(chosen, lax.argmin(scores, 0, jnp.int32)))
    in_doubt = jnp.any((score == cut_score) & ((excess != cut_excess) | (f != cut_f)))

    def settle(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        # Reading the carry keeps XLA from hoisting the sort out of the loop.
        exact = _sorted(Population(f, f, jnp.where(carry[0], excess, 0)))
        return jnp.bool(False), exact[:count]

    # Under vmap a `cond` would always sort; a loop of at most one turn sorts only when needed.
    return loops.while_loop(lambda carry: carry[0], settle, (in_doubt, chosen))[1]
