"""Multi-operator differential evolution, and its two operators alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.draws import Draws
from jaxdcop._support.errors import checked_integer
from jaxdcop._support.settings import check_number, static
from jaxdcop._support.trees import as_row, safe_divide, take, take_rows, tree_where
from jaxdcop.model.ranking import Population, best_index, better, elite
from jaxdcop.model.space import Space
from jaxdcop.optimizers.adaptation import (
    Controls,
    SuccessHistory,
    draw_controls,
    even_controls,
    lehmer_mean,
    new_history,
    remember,
)
from jaxdcop.optimizers.base import Optimizer
from jaxdcop.optimizers.operators import Archive, archive_add, empty_archive, pbest_trials


class ModeMemory(NamedTuple):
    archive: Archive
    history: SuccessHistory
    first_size: jax.Array  # how many members DE1 gets next
    in_first: jax.Array  # who got DE1, and with which F and Cr, in the pending generation
    controls: Controls


class MODE(Optimizer):
    """Rand-to-pbest (DE1) and current-to-pbest (DE2), sharing a population by quality and diversity.

    Elsayed, Sarker and Coello (2016), as the same group's EnMODE (2020) describes it.

    Args:
        population_size: NP, at least 4.
        elite_share: x_pbest comes from this share of the population, at least 2 members.
        archive_share: the archive's capacity over NP, at least 1.
        memory_slots: H.
    """

    elite_share: float = static(default=0.1)
    archive_share: float = static(default=1.4)
    memory_slots: int = 5

    ignores_padding = accepts_long_mutations = True

    def check(self) -> None:
        super().check()
        check_number("elite_share", self.elite_share, 0, 1)
        check_number("archive_share", self.archive_share, 1, 100)
        checked_integer("memory_slots", self.memory_slots, 1, 10_000)

    def init(self, population: Population, space: Space) -> ModeMemory:
        size = self.population_size
        archive = empty_archive(round(self.archive_share * size), population.x)
        history = new_history(self.memory_slots)
        return ModeMemory(archive, history, jnp.int32(size // 2), jnp.zeros(size, bool), even_controls(size))

    def ask(
        self, key: jax.Array, population: Population, memory: ModeMemory, space: Space
    ) -> tuple[jax.Array, ModeMemory]:
        draws, size, x = Draws(key), self.population_size, population.x
        leaders = elite(population, max(2, round(self.elite_share * size)))
        pbest = take_rows(leaders, draws.integers(len(leaders), size))
        controls = draw_controls(draws, memory.history, size)
        in_first = self._deal(draws, memory)
        trials = pbest_trials(draws, x, memory.archive, pbest, controls, in_first, space)
        return trials, memory._replace(in_first=in_first, controls=controls)

    def tell(
        self, key: jax.Array, population: Population, memory: ModeMemory, trials: Population, space: Space
    ) -> tuple[Population, ModeMemory]:
        success = better(trials, population)
        weights = success_weights(population, trials, success)
        means = Controls(*(lehmer_mean(values, weights) for values in memory.controls))
        survivors = tree_where(success, trials, population)
        return survivors, memory._replace(
            archive=archive_add(Draws(key), memory.archive, population.x, success),
            history=remember(memory.history, means, jnp.any(weights > 0)),
            first_size=self._first_size(survivors, memory),
        )

    def _deal(self, draws: Draws, memory: ModeMemory) -> jax.Array:
        return draws.shuffle(jnp.arange(self.population_size), self.population_size) < memory.first_size

    def _first_size(self, population: Population, memory: ModeMemory) -> jax.Array:
        size = self.population_size
        return jnp.clip(jnp.round(size * first_share(population, memory.in_first)), 1, size - 1).astype(jnp.int32)


class DE1(MODE):
    """MODE with rand-to-pbest alone."""

    ignores_padding = True

    def _deal(self, draws: Draws, memory: ModeMemory) -> jax.Array:
        return jnp.ones(self.population_size, bool)

    def _first_size(self, population: Population, memory: ModeMemory) -> jax.Array:
        return memory.first_size


class DE2(DE1):
    """MODE with current-to-pbest alone."""

    ignores_padding = True

    def _deal(self, draws: Draws, memory: ModeMemory) -> jax.Array:
        return jnp.zeros(self.population_size, bool)


def success_weights(parents: Population, trials: Population, success: jax.Array) -> jax.Array:
    """γ: the relative gains in violation and in f. Feasible successes outweigh infeasible ones."""
    gain = jnp.maximum(safe_divide(parents.violation - trials.violation, parents.violation), 0)
    gain += jnp.maximum(safe_divide(parents.f - trials.f, jnp.abs(parents.f)), 0)
    gain = jnp.where(success, gain, 0)
    feasible = trials.violation == 0
    return gain + jnp.where(success & feasible, jnp.max(jnp.where(feasible, 0, gain)), 0)


def first_share(population: Population, in_first: jax.Array) -> jax.Array:
    """DE1's share of the next generation: the mean of its shares of quality and diversity."""
    groups = jnp.stack([in_first, ~in_first])

    best = take(population, best_index(as_row(population), groups))
    z = jnp.where(jnp.any(best.violation > 0), best.violation, best.f)
    quality = 0.5 + safe_divide(z[1] - z[0], 2 * jnp.sum(jnp.abs(z)))
    distance = jnp.linalg.norm(population.x - jnp.where(in_first[:, None], best.x[:1], best.x[1:]), axis=1)
    diversity = jnp.mean(jnp.broadcast_to(distance, groups.shape), axis=1, where=groups)
    return jnp.clip((quality + safe_divide(diversity[0], jnp.sum(diversity), 0.5)) / 2, 0.1, 0.9)
