"""Success-history based adaptive differential evolution (SHADE).

    v = x_i + F (x_pbest − x_i + x_r1 − x_r2),    with x_pbest among the best p NP members, p ~ U(2 / NP, 0.2).

`operators.py` has the repair, the crossover, and the choice of F and Cr. The history takes the
Lehmer mean of the successful F and the arithmetic mean of the successful Cr, both weighted by the gain in f.

The source is Tanabe and Fukunaga, "Success-history based parameter adaptation for differential evolution", IEEE CEC,
2013. For constraints we compare in the feasibility order, and weight a success of an infeasible parent by its gain in
violation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.draws import Draws
from jaxdcop._support.errors import checked_integer
from jaxdcop._support.trees import safe_divide, take_rows, tree_where
from jaxdcop.optimizers.base import Optimizer
from jaxdcop.optimizers.operators import (
    Archive,
    ControlParameters,
    SuccessHistory,
    archive_add,
    draw_controls,
    empty_archive,
    initial_controls,
    lehmer_mean,
    new_history,
    pbest_trials,
    update_history,
)
from jaxdcop.problem.points import Population, better
from jaxdcop.problem.space import Space

# From the literature: the range of the number of members that x_pbest is drawn from.
_MIN_ELITE = 2
_MAX_ELITE_SHARE = 0.2


class ShadeState(NamedTuple):
    archive: Archive
    history: SuccessHistory
    controls: ControlParameters  # of the generation that is being evaluated


class SHADE(Optimizer):
    """Differential evolution with current-to-pbest mutation and a long success history (Tanabe and Fukunaga 2013).

    Args:
        population_size: the number of members, at least 4. The archive of replaced parents has the same capacity.
        memory_slots: for how many past generations the successful scale factors and crossover rates are remembered.

    Examples:
        >>> import jaxdcop as jd
        >>> jd.Solver(jd.optimizers.SHADE(population_size=50)).name
        'shade[population_size=50]'
    """

    memory_slots: int = 100

    def check(self) -> None:
        super().check()
        checked_integer("memory_slots", self.memory_slots, 1, 10_000)

    def init(self, population: Population, space: Space) -> ShadeState:
        return ShadeState(
            archive=empty_archive(self.population_size, population.x),
            history=new_history(self.memory_slots),
            controls=initial_controls(self.population_size),
        )

    def ask(
        self, key: jax.Array, population: Population, memory: ShadeState, space: Space
    ) -> tuple[jax.Array, ShadeState]:
        draws = Draws(key)
        size = self.population_size
        elite_counts = _MIN_ELITE + draws.uniform(size) * max(_MAX_ELITE_SHARE * size - _MIN_ELITE, 0)  # p NP
        pbest = take_rows(population.order(), draws.integers(jnp.round(elite_counts), size))
        controls = draw_controls(draws, memory.history, size)
        random_base = jnp.zeros(size, bool)
        trials = pbest_trials(draws, population.x, memory.archive, pbest, controls, random_base, space)
        return trials, memory._replace(controls=controls)

    def tell(
        self, key: jax.Array, population: Population, memory: ShadeState, trials: Population, space: Space
    ) -> tuple[Population, ShadeState]:
        success = better(trials, population)
        gain = jnp.where(population.violation > 0, population.violation - trials.violation, population.f - trials.f)
        weights = jnp.where(success & jnp.isfinite(gain), gain, 0)
        weights = safe_divide(weights, jnp.sum(weights))
        means = ControlParameters(
            scale_factor=lehmer_mean(memory.controls.scale_factor, weights),
            crossover_rate=jnp.sum(weights * memory.controls.crossover_rate),
        )
        # A tie goes to the trial, unless that has no finite values.
        parent_stays = better(population, trials) | jnp.isinf(trials.violation)
        return tree_where(parent_stays, population, trials), memory._replace(
            archive=archive_add(Draws(key), memory.archive, population.x, success),
            history=update_history(memory.history, means, jnp.any(weights > 0)),
        )
