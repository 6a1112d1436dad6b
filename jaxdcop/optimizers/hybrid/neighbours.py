"""The search over the integer variables of a mixed-integer problem. It is our own.

A local search keeps the integer variables fixed. A *neighbour* of the best minimum has one of them changed by 1. Local
searches start from each neighbour in turn, until one finds a better minimum. The next step then goes the same way,
twice as far, and so on until that fails. The minimum is reported as converged only once all its neighbours have failed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.trees import take_rows, tree_where
from jaxdcop.problem.space import Space

_NONE = -1


class Neighbours(NamedTuple):
    """Direction 2i lowers variable i, and direction 2i + 1 raises it."""

    centre: jax.Array  # (D,) the integer variables of the minimum whose neighbours these are, and 0 for the others
    tried: jax.Array  # (2D,) the directions in which the neighbour is no better
    direction: jax.Array  # () that of the running local search, or of the last one; -1 if it had another start
    stride: jax.Array  # () how far from the centre that search has started


def initial_neighbours(space: Space) -> Neighbours | None:
    """None for a problem without integer variables."""
    if space.integers is None:
        return None
    return Neighbours(
        jnp.zeros(space.dimension), jnp.zeros(2 * space.dimension, bool), jnp.int32(_NONE), jnp.ones((), float)
    )


def untried(neighbours: Neighbours, x: jax.Array, space: Space) -> jax.Array:
    """A mask of the directions in which x has a neighbour that is yet to be searched."""
    assert space.integers is not None
    # Without continuous variables no point is certified, and the population's trials search the neighbours sooner.
    is_mixed = jnp.any(space.continuous)
    exists = space.integers[:, None] & jnp.stack([x > space.lower, x < space.upper], axis=1)
    return exists.ravel() & is_mixed & ~(neighbours.tried & _is_centre(neighbours, x, space))


def after_search(neighbours: Neighbours) -> Neighbours:
    """Note that the running local search has come to its end."""
    is_direction = jnp.arange(len(neighbours.tried)) == neighbours.direction
    return neighbours._replace(tried=neighbours.tried | (is_direction & (neighbours.stride == 1)))


def next_start(neighbours: Neighbours, x: jax.Array, space: Space) -> tuple[Neighbours, jax.Array, jax.Array]:
    """For the best minimum x: the state if the next search starts from a neighbour, that point, and if there is one."""
    assert space.integers is not None
    has_moved = ~_is_centre(neighbours, x, space)
    candidates = untried(neighbours, x, space)
    directions = jnp.arange(len(candidates), dtype=jnp.int32)
    last = neighbours.direction
    goes_on = has_moved & (last != _NONE) & take_rows(candidates, jnp.maximum(last, 0))
    # Another variable's turn comes first, since the last one has just been brought to its best value.
    comes_later = directions // 2 > last // 2
    in_turn = jnp.argmax(candidates * (1 + comes_later)).astype(jnp.int32)
    direction = jnp.where(goes_on, last, in_turn)
    stride = jnp.where(goes_on, 2 * neighbours.stride, 1)

    came_from_neighbour = has_moved & (last != _NONE) & _is_centre(neighbours, x - _unit_step(last, x), space)
    tried = jnp.where(has_moved, came_from_neighbour & (directions == last ^ 1), neighbours.tried)
    started = Neighbours(jnp.where(space.integers, x, 0), tried, direction, stride)
    return started, space.project(x + stride * _unit_step(direction, x)), jnp.any(candidates)


def with_start(neighbours: Neighbours, started: Neighbours, from_neighbour: jax.Array) -> Neighbours:
    """The state once a local search has started, whether from a neighbour or not."""
    return tree_where(from_neighbour, started, neighbours._replace(direction=jnp.int32(_NONE)))


def is_searching(neighbours: Neighbours | None) -> jax.Array | bool:
    """Whether the running local search has started from a neighbour."""
    return neighbours is not None and neighbours.direction != _NONE


def _unit_step(direction: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.where(jnp.arange(len(x)) == direction // 2, 2 * (direction % 2) - 1, 0)


def _is_centre(neighbours: Neighbours, x: jax.Array, space: Space) -> jax.Array:
    assert space.integers is not None
    return jnp.all(~space.integers | (x == neighbours.centre))
