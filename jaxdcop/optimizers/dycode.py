"""A reconstruction of DyCODE from its abstract. The details and numbers are unverified."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdcop._support import loops
from jaxdcop._support.draws import Draws
from jaxdcop._support.settings import check_number
from jaxdcop._support.trees import take, take_rows, tree_where
from jaxdcop.model.ranking import Population, best_of, order
from jaxdcop.model.space import Space
from jaxdcop.optimizers.base import Optimizer
from jaxdcop.optimizers.operators import binomial_crossover, midway_into_box, other_than

_GROUP_SIZE = 10
_KEPT_SHARE = 0.3


class DycodeMemory(NamedTuple):
    groups: jax.Array  # member numbers, a row for each group
    chosen: jax.Array  # the best of each group
    remembered: jax.Array  # where those were when the groups ended
    united: jax.Array  # whether they now evolve as one population
    cursor: jax.Array


class DyCODE(Optimizer):
    """DE in groups until enough are feasible, then on the best of each group (Wang et al. 2019).

    This is a reconstruction: only the abstract was available.

    Args:
        population_size: NP, at least 4.
        scale: F.
        crossover_rate: CR.
        feasible_share: the groups end when this share of all members is feasible.
    """

    scale: float = 0.5
    crossover_rate: float = 0.5
    feasible_share: float = 0.2

    has_own_response = True
    ignores_padding = accepts_long_mutations = True

    def check(self) -> None:
        super().check()
        check_number("scale", self.scale, 0, 2)
        check_number("crossover_rate", self.crossover_rate, 0, 1)
        check_number("feasible_share", self.feasible_share, 0, 1)

    def rows(self, dimension: int) -> int:
        """The size of a group: the divisor of NP that is nearest 10."""
        size = self.population_size
        return min((n for n in range(4, size + 1) if size % n == 0), key=lambda n: abs(n - _GROUP_SIZE))

    def init(self, population: Population, space: Space) -> DycodeMemory:
        groups = jnp.arange(self.population_size, dtype=jnp.int32).reshape(-1, self.rows(space.dimension))
        chosen = _best_of_groups(population, groups)
        return DycodeMemory(groups, chosen, take_rows(population.x, chosen), jnp.bool(False), jnp.int32(0))

    def respond_to_change(
        self, key: jax.Array, population: Population, memory: DycodeMemory, space: Space
    ) -> tuple[jax.Array, DycodeMemory]:
        kept = jnp.concatenate([best_of(population).x[None], memory.remembered])[: self.population_size]
        return space.sample(key, self.population_size).at[: len(kept)].set(kept), memory

    def begin_environment(
        self, key: jax.Array, population: Population, memory: DycodeMemory, space: Space, fresh: jax.Array, steps: Any
    ) -> DycodeMemory:
        groups = cluster(population.x, space.sample(key, 1)[0], self.rows(space.dimension))
        regrouped = memory._replace(groups=groups, united=jnp.bool(False), cursor=jnp.int32(0))
        return tree_where(fresh, self._review(population, regrouped), memory)

    def ask(
        self, key: jax.Array, population: Population, memory: DycodeMemory, space: Space
    ) -> tuple[jax.Array, DycodeMemory]:
        draws = Draws(key)
        first, places, count = _turn(memory)
        r1 = other_than(draws, count, places)
        r2 = other_than(draws, count, places, r1)
        r3 = other_than(draws, count, places, r1, r2)
        parents, a, b, c = (take_rows(population.x, _members(memory, first, place)) for place in (places, r1, r2, r3))
        mutant = midway_into_box(a + self.scale * (b - c), parents, space)
        return binomial_crossover(draws, mutant, parents, jnp.full(len(places), self.crossover_rate), space), memory

    def tell(
        self, key: jax.Array, population: Population, memory: DycodeMemory, trials: Population, space: Space
    ) -> tuple[Population, DycodeMemory]:
        targets = _members(memory, *_turn(memory)[:2])
        winners = take(population, targets).keep_better(trials)
        population = jax.tree.map(lambda whole, part: whole.at[targets].set(part), population, winners)
        length = jnp.where(memory.united, len(memory.chosen), self.population_size)
        cursor = ((memory.cursor + len(targets)) % length).astype(jnp.int32)
        return population, self._review(population, memory._replace(cursor=cursor))

    def _review(self, population: Population, memory: DycodeMemory) -> DycodeMemory:
        """While in groups, keep the memory up to date, and unite after a generation with enough feasible."""
        chosen = _best_of_groups(population, memory.groups)
        enough = (memory.cursor == 0) & (jnp.mean(population.violation == 0) >= self.feasible_share - 1e-6)
        reviewed = memory._replace(chosen=chosen, remembered=take_rows(population.x, chosen), united=enough)
        return tree_where(memory.united, memory, reviewed)


def _turn(memory: DycodeMemory) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Where this step's breeding pool starts, its targets' places in it, and its size."""
    places, united = jnp.arange(memory.groups.shape[1], dtype=jnp.int32), len(memory.chosen)
    in_union = (jnp.int32(0), (memory.cursor + places) % united, jnp.int32(united))
    return tree_where(memory.united, in_union, (memory.cursor, places, jnp.int32(len(places))))


def _members(memory: DycodeMemory, first: jax.Array, places: jax.Array) -> jax.Array:
    queue = memory.groups.ravel()
    return take_rows(jnp.where(memory.united, jnp.resize(memory.chosen, queue.shape), queue), first + places)


def _best_of_groups(population: Population, groups: jax.Array) -> jax.Array:
    count, size = groups.shape
    kept = max(round(_KEPT_SHARE * size), math.ceil(size / count))  # together, enough for a step
    places = jax.vmap(order)(take(population._replace(x=None), groups))  # type: ignore[arg-type]
    return jnp.take_along_axis(groups, places[:, :kept], axis=1).ravel()


def cluster(x: jax.Array, reference: jax.Array, size: int) -> jax.Array:
    """Again and again, group the free member nearest `reference` with its nearest free neighbours."""

    def next_group(free: jax.Array, _: jax.Array) -> tuple[jax.Array, jax.Array]:
        def gaps(point: jax.Array) -> jax.Array:
            return jnp.where(free, jnp.linalg.norm(x - point[None], axis=1), jnp.inf)

        group = lax.top_k(-gaps(x[jnp.argmin(gaps(reference))]).astype(jnp.float32), size)[1]
        return free.at[group].set(False), group

    return loops.scan(next_group, jnp.ones(len(x), bool), jnp.arange(len(x) // size))[1]
