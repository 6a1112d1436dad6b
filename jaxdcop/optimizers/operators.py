"""The parts that the differential evolution variants share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.draws import Draws
from jaxdcop._support.trees import fusion_barrier, take_rows, tree_where
from jaxdcop.model.space import Space
from jaxdcop.optimizers.adaptation import Controls

_CHANCE_OF_LEAP = 0.15
_LEAP_OCTAVES = (-10, 3)  # their least and greatest length, as powers of 2 times the window's width


class Archive(NamedTuple):
    """Replaced parents. Only the first `size` rows hold one."""

    x: jax.Array
    size: jax.Array


def empty_archive(capacity: int, like: jax.Array) -> Archive:
    return Archive(jnp.zeros((capacity, like.shape[1]), like.dtype), jnp.int32(0))


def archive_add(draws: Draws, archive: Archive, x: jax.Array, chosen: jax.Array) -> Archive:
    """Add the chosen rows of `x`; past the capacity, each replaces another random old row."""
    capacity = len(archive.x)
    slot = archive.size + jnp.cumsum(chosen, dtype=jnp.int32) - 1
    slot = jnp.where(slot < capacity, slot, draws.shuffle(slot - capacity, archive.size))
    slot = jnp.where(chosen, slot, capacity)
    size = jnp.minimum(archive.size + jnp.sum(chosen, dtype=jnp.int32), capacity)
    return Archive(archive.x.at[slot].set(x, mode="drop", wrap_negative_indices=False), size)


def other_than(draws: Draws, bound: Any, *taken: jax.Array) -> jax.Array:
    """For each member, a uniform index below `bound` that is none of its distinct `taken` ones."""
    ascending: list[jax.Array] = []
    for index in taken:
        for position, smaller in enumerate(ascending):
            ascending[position], index = jnp.minimum(smaller, index), jnp.maximum(smaller, index)
        ascending.append(index)
    drawn = draws.integers(bound - len(taken), len(taken[0]))
    for index in ascending:
        drawn = drawn + (drawn >= index)
    return drawn


def to_pbest(
    draws: Draws, x: jax.Array, archive: Archive, pbest: jax.Array, scale: jax.Array, random_base: jax.Array
) -> jax.Array:
    """v = base + F (x_pbest - base + x_r1 - x_r2), with x_r2 from the population or the archive.

    The base is x_r3 where `random_base` is set (rand-to-pbest), else x_i (current-to-pbest).
    """
    size = len(x)
    own = jnp.arange(size, dtype=jnp.int32)
    r1 = other_than(draws, size, own)
    r3 = other_than(draws, size, own, r1)
    r2 = other_than(draws, size + archive.size, own, r1, r3)
    base_index, pbest, r1, r2 = fusion_barrier((jnp.where(random_base, r3, own), pbest, r1, r2))
    base = take_rows(x, base_index)
    # Two gathers, since a gather from a concatenation does not vectorise.
    second = tree_where(
        r2 < size, take_rows(x, jnp.minimum(r2, size - 1)), take_rows(archive.x, jnp.maximum(r2 - size, 0))
    )
    return base + scale[:, None] * (take_rows(x, pbest) - base + take_rows(x, r1) - second)


def midway_into_box(mutant: jax.Array, parent: jax.Array, space: Space) -> jax.Array:
    """A coordinate outside the box goes midway between its parent's and the bound."""
    clipped = jnp.clip(mutant, space.lower[None], space.upper[None])
    return jnp.where(clipped == mutant, mutant, (parent + clipped) / 2)


def random_variable(draws: Draws, count: int, space: Space) -> jax.Array:
    """`count` masks that each mark one variable, never a fixed one."""
    free = space.width > 0
    place = jnp.where(free, jnp.cumsum(free, dtype=jnp.int32) - 1, -1)
    return place[None] == fusion_barrier(draws.integers(jnp.sum(free, dtype=jnp.int32), count))[:, None]


def binomial_crossover(draws: Draws, mutant: jax.Array, parent: jax.Array, rate: jax.Array, space: Space) -> jax.Array:
    """Each coordinate comes from the mutant with probability `rate`, and one always does."""
    chance = fusion_barrier(draws.uniform(*parent.shape, dtype=jnp.float32))
    return jnp.where((chance < rate[:, None]) | random_variable(draws, len(parent), space), mutant, parent)


def pbest_trials(
    draws: Draws,
    x: jax.Array,
    archive: Archive,
    pbest: jax.Array,
    controls: Controls,
    random_base: jax.Array,
    space: Space,
) -> jax.Array:
    """Mutation toward pbest, repair into the box, and crossover."""
    mutant = to_pbest(draws, x, archive, pbest, controls.scale, random_base)
    return binomial_crossover(draws, midway_into_box(mutant, x, space), x, controls.rate, space)


def with_long_mutations(draws: Draws, trials: jax.Array, best: jax.Array, space: Space) -> jax.Array:
    """Replace some trials by steps of every length from the best point, if a variable lacks a bound.

    A population contracts as it converges, and would otherwise end near where it was sampled.
    """
    count, unbounded = len(trials), ~space.boxed
    chance, exponent, breadth = draws.uniform(3, count)
    moves = unbounded[None] & ((draws.uniform(*trials.shape) < breadth[:, None]) | random_variable(draws, count, space))
    length = jnp.exp2(_LEAP_OCTAVES[0] + exponent * (_LEAP_OCTAVES[1] - _LEAP_OCTAVES[0]))[:, None] * space.width[None]
    leaps = best[None] + jnp.where(moves, length * (2 * draws.uniform(*trials.shape) - 1), 0)
    return tree_where(jnp.any(moves, axis=1) & (chance < _CHANCE_OF_LEAP), leaps, trials)
