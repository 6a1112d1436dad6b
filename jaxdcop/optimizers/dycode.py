"""DyCODE: differential evolution for dynamic constrained problems, in three phases.

1. The population is clustered into groups of neighbours. Each group runs DE/rand/1/bin, which is binomial crossover
   with the mutant v = x_r1 + F (x_r2 − x_r3), until enough of all members are feasible.
2. The best of each group are selected, and their positions are saved. They then evolve as one merged population.
3. After a change, phase 1 starts from the best point, the saved positions, and random points.

A step evaluates as many trials as a group has members.

This is a reconstruction of Wang et al. (2019) from its abstract, which confirms the three phases. The details and the
numbers are unverified.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxdcop._support import loops
from jaxdcop._support.draws import Draws
from jaxdcop._support.settings import check_number
from jaxdcop._support.trees import take, take_rows, tree_where
from jaxdcop.optimizers.base import SelfResponding
from jaxdcop.optimizers.operators import binomial_crossover, midway_into_box, other_than
from jaxdcop.problem.points import Population, best_of, order
from jaxdcop.problem.space import Space

# Part of the reconstruction, and so unverified.
_GROUP_SIZE = 10
_SELECTED_SHARE = 0.3  # of each group

_MIN_GROUP_SIZE = 4  # a target and three distinct others
_SHARE_TOLERANCE = 1e-6  # from error analysis: covers the rounding of a mean in float32


class DycodeState(NamedTuple):
    groups: jax.Array  # (number of groups, group size) indices of members
    selected: jax.Array  # (S,) the indices of the best members of each group
    saved_x: jax.Array  # (S, D) where those were at the end of phase 1
    merged: jax.Array  # scalar: whether this is phase 2
    cursor: jax.Array  # scalar: the position of the next target in `groups`, or in phase 2 in `selected`


class _Targets(NamedTuple):
    """The members that get a trial in this step, within the subpopulation that their mutants are made from."""

    offset: jax.Array  # where the subpopulation starts, in `groups` or in `selected`
    positions: jax.Array  # (group size,) of the targets in the subpopulation
    subpopulation_size: jax.Array


class DyCODE(SelfResponding):
    """Differential evolution in groups until enough members are feasible, and then on the best of each group.

    This is a reconstruction of Wang et al. (2019), of which only the abstract was available.

    Args:
        population_size: the number of members, at least 4. The size of a group is its divisor that is nearest 10.
        scale: the scale factor F, which multiplies the difference of two members in a mutation. From 0 to 2.
        crossover_rate: the probability that a trial's coordinate comes from the mutant.
        feasible_share: the groups merge when this share of all members is feasible.

    Examples:
        >>> import jaxdcop as jd
        >>> jd.Solver(jd.optimizers.DyCODE(scale=0.7)).name
        'dycode[scale=0.7]'
    """

    scale: float = 0.5
    crossover_rate: float = 0.5
    feasible_share: float = 0.2

    def check(self) -> None:
        super().check()
        check_number("scale", self.scale, 0, 2)
        check_number("crossover_rate", self.crossover_rate, 0, 1)
        check_number("feasible_share", self.feasible_share, 0, 1)

    def rows(self, dimension: int) -> int:
        """The batch size, which is the size of a group."""
        size = self.population_size
        divisors = (n for n in range(_MIN_GROUP_SIZE, size + 1) if size % n == 0)
        return min(divisors, key=lambda n: abs(n - _GROUP_SIZE))

    def init(self, population: Population, space: Space) -> DycodeState:
        groups = jnp.arange(self.population_size, dtype=jnp.int32).reshape(-1, self.rows(space.dimension))
        selected = _best_of_groups(population, groups)
        return DycodeState(
            groups=groups,
            selected=selected,
            saved_x=take_rows(population.x, selected),
            merged=jnp.bool(False),
            cursor=jnp.int32(0),
        )

    def respond_to_change(
        self, key: jax.Array, population: Population, memory: DycodeState, space: Space
    ) -> tuple[jax.Array, DycodeState]:
        """Start from the best point, the saved positions, and random points."""
        known = jnp.concatenate([best_of(population).x[None], memory.saved_x])[: self.population_size]
        return space.sample(key, self.population_size).at[: len(known)].set(known), memory

    def begin_environment(
        self,
        key: jax.Array,
        population: Population,
        memory: DycodeState,
        space: Space,
        fresh: jax.Array,
        steps: ArrayLike,
    ) -> DycodeState:
        """Form new groups, and return to phase 1."""
        reference = space.sample(key, 1)[0]
        groups = cluster(population.x, reference, self.rows(space.dimension))
        regrouped = memory._replace(groups=groups, merged=jnp.bool(False), cursor=jnp.int32(0))
        return tree_where(fresh, self._update_selection(population, regrouped), memory)

    def ask(
        self, key: jax.Array, population: Population, memory: DycodeState, space: Space
    ) -> tuple[jax.Array, DycodeState]:
        draws = Draws(key)
        offset, targets, size = _targets(memory)
        r1 = other_than(draws, size, targets)
        r2 = other_than(draws, size, targets, r1)
        r3 = other_than(draws, size, targets, r1, r2)

        def x_at(positions: jax.Array) -> jax.Array:
            return take_rows(population.x, _member_indices(memory, offset, positions))

        parents = x_at(targets)
        mutants = midway_into_box(x_at(r1) + self.scale * (x_at(r2) - x_at(r3)), parents, space)
        rates = jnp.full(len(targets), self.crossover_rate)
        return binomial_crossover(draws, mutants, parents, rates, space), memory

    def tell(
        self, key: jax.Array, population: Population, memory: DycodeState, trials: Population, space: Space
    ) -> tuple[Population, DycodeState]:
        targets = _targets(memory)
        indices = _member_indices(memory, targets.offset, targets.positions)
        survivors = take(population, indices).keep_better(trials)
        population = jax.tree.map(lambda old, new: old.at[indices].set(new), population, survivors)
        generation_size = jnp.where(memory.merged, len(memory.selected), self.population_size)
        cursor = ((memory.cursor + len(indices)) % generation_size).astype(jnp.int32)
        return population, self._update_selection(population, memory._replace(cursor=cursor))

    def _update_selection(self, population: Population, state: DycodeState) -> DycodeState:
        """In phase 1, select the best of each group, and merge after a generation with enough feasible members."""
        selected = _best_of_groups(population, state.groups)
        generation_ended = state.cursor == 0
        enough_feasible = jnp.mean(population.violation == 0) >= self.feasible_share - _SHARE_TOLERANCE
        updated = state._replace(
            selected=selected,
            saved_x=take_rows(population.x, selected),
            merged=generation_ended & enough_feasible,
        )
        return tree_where(state.merged, state, updated)


def _targets(state: DycodeState) -> _Targets:
    group_size = state.groups.shape[1]
    merged_size = len(state.selected)
    positions = jnp.arange(group_size, dtype=jnp.int32)
    in_group = _Targets(state.cursor, positions, jnp.int32(group_size))
    in_merged = _Targets(jnp.int32(0), (state.cursor + positions) % merged_size, jnp.int32(merged_size))
    return tree_where(state.merged, in_merged, in_group)


def _member_indices(state: DycodeState, offset: jax.Array, positions: jax.Array) -> jax.Array:
    """The indices in the population of these positions in the subpopulation that starts at `offset`."""
    grouped = state.groups.ravel()
    members = jnp.where(state.merged, jnp.resize(state.selected, grouped.shape), grouped)
    return take_rows(members, offset + positions)


def _best_of_groups(population: Population, groups: jax.Array) -> jax.Array:
    count, size = groups.shape
    # Together they must be enough for a step.
    per_group = max(round(_SELECTED_SHARE * size), math.ceil(size / count))
    values = take(population._replace(x=None), groups)  # type: ignore[arg-type]
    best_first = jax.vmap(order)(values)
    return jnp.take_along_axis(groups, best_first[:, :per_group], axis=1).ravel()


def cluster(x: jax.Array, reference: jax.Array, size: int) -> jax.Array:
    """Groups of `size` indices. Each is the ungrouped point nearest `reference`, with its nearest ungrouped ones."""

    def next_group(ungrouped: jax.Array, _: jax.Array) -> tuple[jax.Array, jax.Array]:
        def distances_from(point: jax.Array) -> jax.Array:
            return jnp.where(ungrouped, jnp.linalg.norm(x - point[None], axis=1), jnp.inf)

        centre = x[jnp.argmin(distances_from(reference))]
        _, group = lax.top_k(-distances_from(centre).astype(jnp.float32), size)
        return ungrouped.at[group].set(False), group

    _, groups = loops.scan(next_group, jnp.ones(len(x), bool), jnp.arange(len(x) // size))
    return groups
