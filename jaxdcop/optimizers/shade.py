"""Success-history based adaptive differential evolution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.draws import Draws
from jaxdcop._support.errors import checked_integer
from jaxdcop._support.trees import safe_divide, take_rows, tree_where
from jaxdcop.model.ranking import Population, better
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


class ShadeMemory(NamedTuple):
    archive: Archive
    history: SuccessHistory
    controls: Controls  # of the pending generation


class SHADE(Optimizer):
    """Current-to-pbest with a long success history (Tanabe and Fukunaga 2013).

    Args:
        population_size: NP, at least 4.
        memory_slots: H.
    """

    memory_slots: int = 100

    ignores_padding = accepts_long_mutations = True

    def check(self) -> None:
        super().check()
        checked_integer("memory_slots", self.memory_slots, 1, 10_000)

    def init(self, population: Population, space: Space) -> ShadeMemory:
        size = self.population_size
        return ShadeMemory(empty_archive(size, population.x), new_history(self.memory_slots), even_controls(size))

    def ask(
        self, key: jax.Array, population: Population, memory: ShadeMemory, space: Space
    ) -> tuple[jax.Array, ShadeMemory]:
        draws, size = Draws(key), self.population_size
        greediness = 2 + draws.uniform(size) * max(0.2 * size - 2, 0)  # p NP, for p from U(2 / NP, 0.2)
        pbest = take_rows(population.order(), draws.integers(jnp.round(greediness), size))
        controls = draw_controls(draws, memory.history, size)
        trials = pbest_trials(draws, population.x, memory.archive, pbest, controls, jnp.zeros(size, bool), space)
        return trials, memory._replace(controls=controls)

    def tell(
        self, key: jax.Array, population: Population, memory: ShadeMemory, trials: Population, space: Space
    ) -> tuple[Population, ShadeMemory]:
        success = better(trials, population)
        gain = jnp.where(population.violation > 0, population.violation - trials.violation, population.f - trials.f)
        weights = jnp.where(success & jnp.isfinite(gain), gain, 0)
        weights = safe_divide(weights, jnp.sum(weights))
        means = Controls(lehmer_mean(memory.controls.scale, weights), jnp.sum(weights * memory.controls.rate))
        keeps = better(population, trials) | jnp.isinf(trials.violation)
        return tree_where(keeps, population, trials), memory._replace(
            archive=archive_add(Draws(key), memory.archive, population.x, success),
            history=remember(memory.history, means, jnp.any(weights > 0)),
        )
