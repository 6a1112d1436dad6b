"""The operators that the variants of differential evolution (DE) share.

For each member x_i of a population of NP, with the scale factor F and the crossover rate Cr:

    mutation    v = b + F (x_pbest − b + x_r1 − x_r2),   with the base b = x_i or x_r3
    repair      v_j = (x_ij + bound_j) / 2,              where v_j is beyond that bound
    crossover   u_j = v_j with probability Cr and for one random j, and otherwise x_ij

x_pbest is one of the best members. The indices i, r1, r2 and r3 are distinct, and x_r2 may come from an archive of
replaced parents. With b = x_i these are the operators of Zhang and Sanderson, "JADE: Adaptive differential evolution
with optional external archive", IEEE Transactions on Evolutionary Computation, 2009. We add that the coordinate which
always crosses over is never a fixed variable, and long mutations for variables without bounds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdcop._support.draws import Draws
from jaxdcop._support.kernels import fusion_barrier
from jaxdcop._support.trees import real_dtype, safe_divide, take_rows, tree_where
from jaxdcop.problem.space import Space

# ----------------------------------------------------------------------------------------------------------------------
# Success-history adaptation of differential evolution's scale factor F and crossover rate Cr.
#
# The history has H slots, each with a pair of means (M_F, M_Cr). Each member picks a random slot, and draws
#
#     F  = min(1, Cauchy(M_F, 0.1)), given that this is positive,
#     Cr = clip(Normal(M_Cr, 0.1), 0, 1).
#
# After each generation, the next slot in turn takes weighted means of the values whose trials beat their parents.
# The method and its constants are from Tanabe and Fukunaga, "Success-history based parameter adaptation for
# differential evolution", IEEE CEC, 2013. They redraw F until it is positive. We draw once, from the same truncated
# distribution.

# From the literature.
_FIRST_MEAN = 0.5
_SPREAD = 0.1  # the scale of the Cauchy distribution, and the standard deviation of the normal one
# From error analysis.
_MIN_SCALE_FACTOR = 1e-6  # keeps F positive despite rounding in float32
_MAX_ANGLE = 1.5  # above this the tangent exceeds 14, where F is 1 anyway


class ControlParameters(NamedTuple):
    """F and Cr: of each member, with shape (NP,), or of each slot of the history, with shape (H,)."""

    scale_factor: jax.Array
    crossover_rate: jax.Array


class SuccessHistory(NamedTuple):
    means: ControlParameters
    next_slot: jax.Array  # scalar


def initial_controls(count: int) -> ControlParameters:
    values = jnp.full(count, _FIRST_MEAN, real_dtype())
    return ControlParameters(values, values)


def new_history(slots: int) -> SuccessHistory:
    return SuccessHistory(initial_controls(slots), jnp.int32(0))


def draw_controls(draws: Draws, history: SuccessHistory, count: int) -> ControlParameters:
    """F and Cr for `count` members."""
    mean_f, mean_cr = history.means
    slot = draws.integers(len(mean_f), count)
    # A Cauchy variable is the tangent of a uniform angle, so F > 0 only narrows the range of the angle.
    least_angles = fusion_barrier(jnp.arctan(-1 / _SPREAD * mean_f.astype(jnp.float32)))
    least_angle = take_rows(least_angles, slot)
    angle = least_angle + draws.uniform(count, dtype=jnp.float32) * (jnp.pi / 2 - least_angle)
    cauchy = take_rows(mean_f, slot) + _SPREAD * _tan(angle).astype(mean_f.dtype)
    normal = take_rows(mean_cr, slot) + _SPREAD * draws.normal(count)
    return fusion_barrier(ControlParameters(jnp.clip(cauchy, _MIN_SCALE_FACTOR, 1), jnp.clip(normal, 0, 1)))


def _tan(angle: jax.Array) -> jax.Array:
    """The tangent by Lambert's continued fraction, which vectorises where XLA's tangent calls the C library."""
    angle = jnp.minimum(angle, _MAX_ANGLE)
    square = angle * angle
    numerator = 135135 + square * (-17325 + square * (378 - square))
    denominator = 135135 + square * (-62370 + square * (3150 - 28 * square))
    return angle * numerator / denominator


def lehmer_mean(values: jax.Array, weights: jax.Array) -> jax.Array:
    """Σ w v² / Σ w v, which favours the larger values."""
    return safe_divide(jnp.sum(weights * values**2), jnp.sum(weights * values))


def update_history(history: SuccessHistory, means: ControlParameters, any_success: jax.Array) -> SuccessHistory:
    """Write `means` to the next slot. Without a success nothing changes."""
    slots = len(history.means.scale_factor)
    written = any_success & (jnp.arange(slots) == history.next_slot)
    return SuccessHistory(
        means=jax.tree.map(lambda new, old: jnp.where(written, new, old), means, history.means),
        next_slot=(history.next_slot + any_success) % slots,
    )


# Long mutations. These are our own heuristic choices.
_LONG_MUTATION_CHANCE = 0.15  # for each trial; most are left to the optimizer
# The length is log-uniform between these powers of 2, times the width of the interval in which a variable is sampled.
_MIN_LOG2_LENGTH = -10
_MAX_LOG2_LENGTH = 3


class Archive(NamedTuple):
    """Parents that their trials have replaced."""

    x: jax.Array  # (capacity, D)
    size: jax.Array  # scalar: how many of the first rows are filled


def empty_archive(capacity: int, like: jax.Array) -> Archive:
    """An archive for points with the dimension and the dtype of the rows of `like`."""
    return Archive(jnp.zeros((capacity, like.shape[1]), like.dtype), jnp.int32(0))


def archive_add(draws: Draws, archive: Archive, x: jax.Array, chosen: jax.Array) -> Archive:
    """Add the chosen rows of `x`. Once the archive is full, each replaces a different random old point."""
    capacity = len(archive.x)
    slot = archive.size + jnp.cumsum(chosen, dtype=jnp.int32) - 1
    slot = jnp.where(slot < capacity, slot, draws.shuffle(slot - capacity, archive.size))
    slot = jnp.where(chosen, slot, capacity)  # out of range, so not written
    return Archive(
        x=archive.x.at[slot].set(x, mode="drop", wrap_negative_indices=False),
        size=jnp.minimum(archive.size + jnp.sum(chosen, dtype=jnp.int32), capacity),
    )


def other_than(draws: Draws, bound: ArrayLike, *taken: jax.Array) -> jax.Array:
    """For each member, a uniform index below `bound` that is none of its distinct `taken` ones."""
    # An insertion sort of the taken indices, for all members at once.
    ascending: list[jax.Array] = []
    for index in taken:
        for position, earlier in enumerate(ascending):
            ascending[position] = jnp.minimum(earlier, index)
            index = jnp.maximum(earlier, index)
        ascending.append(index)
    # Draw among as many indices as are left, and skip the taken ones.
    drawn = draws.integers(bound - len(taken), len(taken[0]))
    for index in ascending:
        drawn = drawn + (drawn >= index)
    return drawn


def pbest_mutation(
    draws: Draws, x: jax.Array, archive: Archive, pbest: jax.Array, scale_factor: jax.Array, random_base: jax.Array
) -> jax.Array:
    """The mutants v. The base is x_r3 where `random_base` is set (rand-to-pbest), and else x_i (current-to-pbest)."""
    size = len(x)
    own = jnp.arange(size, dtype=jnp.int32)
    r1 = other_than(draws, size, own)
    r3 = other_than(draws, size, own, r1)
    r2 = other_than(draws, size + archive.size, own, r1, r3)
    base_index, pbest, r1, r2 = fusion_barrier((jnp.where(random_base, r3, own), pbest, r1, r2))
    base = take_rows(x, base_index)
    # Two gathers, since a gather from a concatenation does not vectorise.
    from_population = take_rows(x, jnp.minimum(r2, size - 1))
    from_archive = take_rows(archive.x, jnp.maximum(r2 - size, 0))
    x_r2 = tree_where(r2 < size, from_population, from_archive)
    return base + scale_factor[:, None] * (take_rows(x, pbest) - base + take_rows(x, r1) - x_r2)


def midway_into_box(mutant: jax.Array, parent: jax.Array, space: Space) -> jax.Array:
    """A coordinate outside the box goes midway between its parent's and the bound."""
    clipped = jnp.clip(mutant, space.lower[None], space.upper[None])
    return jnp.where(clipped == mutant, mutant, (parent + clipped) / 2)


def random_variable(draws: Draws, count: int, space: Space) -> jax.Array:
    """Masks of shape (count, D) that each mark one variable, never a fixed one."""
    free = space.width > 0
    index_among_free = jnp.where(free, jnp.cumsum(free, dtype=jnp.int32) - 1, -1)
    drawn = fusion_barrier(draws.integers(jnp.sum(free, dtype=jnp.int32), count))
    return index_among_free[None] == drawn[:, None]


def binomial_crossover(draws: Draws, mutant: jax.Array, parent: jax.Array, rate: jax.Array, space: Space) -> jax.Array:
    """Each coordinate comes from the mutant with probability `rate`, and one always does."""
    uniform = fusion_barrier(draws.uniform(*parent.shape, dtype=jnp.float32))
    forced = random_variable(draws, len(parent), space)
    return jnp.where((uniform < rate[:, None]) | forced, mutant, parent)


def pbest_trials(
    draws: Draws,
    x: jax.Array,
    archive: Archive,
    pbest: jax.Array,
    controls: ControlParameters,
    random_base: jax.Array,
    space: Space,
) -> jax.Array:
    """The trials u: mutation, repair and crossover. `pbest` has the index of each member's x_pbest."""
    mutant = pbest_mutation(draws, x, archive, pbest, controls.scale_factor, random_base)
    repaired = midway_into_box(mutant, x, space)
    return binomial_crossover(draws, repaired, x, controls.crossover_rate, space)


def with_long_mutations(draws: Draws, trials: jax.Array, best: jax.Array, space: Space) -> jax.Array:
    """Replace some trials by steps of every length from the best point, in variables that lack a bound.

    A population contracts as it converges, and would otherwise end near where it was sampled.
    """
    count = len(trials)
    replacement_draw, length_draw, mutation_rate = draws.uniform(3, count)
    selected = draws.uniform(*trials.shape) < mutation_rate[:, None]
    selected |= random_variable(draws, count, space)
    mutated = (~space.boxed)[None] & selected

    log2_length = _MIN_LOG2_LENGTH + length_draw * (_MAX_LOG2_LENGTH - _MIN_LOG2_LENGTH)
    length = jnp.exp2(log2_length)[:, None] * space.width[None]
    steps = length * (2 * draws.uniform(*trials.shape) - 1)
    mutants = best[None] + jnp.where(mutated, steps, 0)
    replaced = jnp.any(mutated, axis=1) & (replacement_draw < _LONG_MUTATION_CHANCE)
    return tree_where(replaced, mutants, trials)
