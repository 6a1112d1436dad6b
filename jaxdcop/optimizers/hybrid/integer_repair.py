"""Moves that keep integer variables on the equalities, which rounding a trial would miss.

A linear model of h is fitted to the points that were evaluated anyway. A trial is then projected onto
its zeros and rounded one variable at a time, the later ones making up for each rounding.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support import loops
from jaxdcop._support.draws import Draws
from jaxdcop._support.sparse import matmul, matvec
from jaxdcop._support.trees import safe_divide, take, tree_where
from jaxdcop.model.evaluation import Evaluated
from jaxdcop.model.ranking import best_index
from jaxdcop.model.space import Space

_CHANCE_OF_REPAIR = 0.8
_CHANCE_OF_NEIGHBOUR, _NEIGHBOURHOOD = 0.5, 1.5  # a step from the best point, of about this many units


class Lattice(NamedTuple):
    """h is about `levels` + (x - `base`) `slopes`."""

    base: jax.Array
    levels: jax.Array
    slopes: jax.Array


def no_lattice(x: jax.Array, space: Space) -> Lattice | None:
    if space.integers is None or not space.equalities:
        return None
    return Lattice(x, jnp.zeros(space.equalities), jnp.zeros((space.dimension, space.equalities)))


def _ridged(gram: jax.Array) -> jax.Array:
    """For rows of unit length, which may be dependent."""
    return gram + jnp.finfo(gram.dtype).eps ** 0.6 * jnp.eye(len(gram))


def fitted(lattice: Lattice, told: Evaluated, space: Space) -> Lattice:
    """The least change of the slopes that explains these points."""
    base, usable = take(told, best_index(told)), jnp.isfinite(told.violation)[:, None]
    gaps, scale = told.x - base.x[None], space.width[None]
    misses = told.equalities - base.equalities[None] - matmul(gaps, lattice.slopes)
    gaps = safe_divide(gaps, scale)
    weights = usable * safe_divide(1.0, jnp.linalg.norm(gaps, axis=1, keepdims=True))
    gaps, misses = weights * gaps, jnp.where(weights > 0, weights * misses, 0)
    change = matmul(gaps.T, jnp.linalg.solve(_ridged(matmul(gaps, gaps.T)), misses))
    return tree_where(
        jnp.any(usable), Lattice(base.x, base.equalities, lattice.slopes + safe_divide(change, scale.T)), lattice
    )


def repaired(draws: Draws, lattice: Lattice, trials: jax.Array, best: jax.Array, space: Space) -> jax.Array:
    assert space.integers is not None
    repairs, near = draws.uniform(2, len(trials))
    steps = _NEIGHBOURHOOD * space.integers[None] * draws.normal(*trials.shape)
    x = tree_where(near < _CHANCE_OF_NEIGHBOUR, best[None] + steps, trials)
    normals = lattice.slopes * space.width[:, None]
    units = safe_divide(1.0, jnp.linalg.norm(normals, axis=0))[None]
    normals, misses = normals * units, (lattice.levels[None] + matmul(x - lattice.base[None], lattice.slopes)) * units
    # Integers first, so that continuous variables can take up what is left.
    turns = jnp.argsort(draws.uniform(space.dimension) + ~space.integers + 2 * (space.width == 0))

    def settle(turn: Any, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        (x, misses, gram), i = carry, turns[turn]
        wanted = x[:, i] - space.width[i] * matvec(misses, jnp.linalg.solve(_ridged(gram), normals[i]))
        value = jnp.clip(jnp.where(space.integers[i], jnp.round(wanted), wanted), space.lower[i], space.upper[i])  # type: ignore[index]
        misses += safe_divide(value - x[:, i], space.width[i])[:, None] * normals[i][None]
        return x.at[:, i].set(value), misses, gram - jnp.outer(normals[i], normals[i])

    x = loops.fori_loop(space.dimension, settle, (x, misses, matmul(normals.T, normals)))[0]
    return tree_where((repairs < _CHANCE_OF_REPAIR) & jnp.all(jnp.isfinite(x), axis=1), x, trials)
