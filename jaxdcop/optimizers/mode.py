"""Multi-operator differential evolution (MODE), and its two mutation operators alone.

    DE1, rand-to-pbest:       v = x_r3 + F (x_pbest − x_r3 + x_r1 − x_r2)
    DE2, current-to-pbest:    v = x_i  + F (x_pbest − x_i  + x_r1 − x_r2)

`operators.py` has the repair, the crossover, and the choice of F and Cr. In each generation the
members are assigned to the two operators at random. For operator k, let z_k be the f of its best member (the violation,
if either best is infeasible), and d_k the mean distance of its members from that one. DE1's share is then the mean of

    quality = ½ + (z₂ − z₁) / (2 (|z₁| + |z₂|))    and    diversity = d₁ / (d₁ + d₂).

This is a reconstruction. The paper of Elsayed, Sarker and Coello (2016) was not available, so it follows the same
group's EnMODE (Sallam et al. 2020), with two departures. DE1 has its textbook form, which EnMODE misprints. And the
printed quality term rewards the worse operator when f < 0; ours equals it for positive z.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.draws import Draws
from jaxdcop._support.errors import checked_integer
from jaxdcop._support.settings import check_number, static
from jaxdcop._support.trees import as_batch, safe_divide, take, take_rows, tree_where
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
from jaxdcop.problem.points import Population, best_index, better, elite
from jaxdcop.problem.space import Space

# From the literature (EnMODE).
_MIN_ELITE = 2  # members that x_pbest is drawn from
_MIN_DE1_SHARE = 0.1  # each operator keeps some members, so that it can recover
_MAX_DE1_SHARE = 0.9


class ModeState(NamedTuple):
    archive: Archive
    history: SuccessHistory
    de1_count: jax.Array  # scalar: how many members use DE1 in the next generation
    uses_de1: jax.Array  # (NP,) in the generation that is being evaluated
    controls: ControlParameters  # of that generation


class MODE(Optimizer):
    """Differential evolution with two mutation operators, which share the population by quality and diversity.

    The operators are rand-to-pbest (`DE1`) and current-to-pbest (`DE2`). This is a reconstruction of the method of
    Elsayed, Sarker and Coello (2016), from the description of the same group's EnMODE (2020).

    Args:
        population_size: the number of members, at least 4.
        elite_share: each mutation moves towards a random member of this best share of the population, or of the best
            2 members if that is more.
        archive_share: the capacity of the archive of replaced parents, as a multiple of `population_size`, at least 1.
        memory_slots: for how many past generations the successful scale factors and crossover rates are remembered.

    Examples:
        >>> import jaxdcop as jd
        >>> jd.Solver(jd.optimizers.MODE(population_size=50)).name
        'mode[population_size=50]'
    """

    elite_share: float = static(default=0.1)
    archive_share: float = static(default=1.4)
    memory_slots: int = 5

    def check(self) -> None:
        super().check()
        check_number("elite_share", self.elite_share, 0, 1)
        check_number("archive_share", self.archive_share, 1, 100)
        checked_integer("memory_slots", self.memory_slots, 1, 10_000)

    def init(self, population: Population, space: Space) -> ModeState:
        size = self.population_size
        return ModeState(
            archive=empty_archive(round(self.archive_share * size), population.x),
            history=new_history(self.memory_slots),
            de1_count=jnp.int32(size // 2),
            uses_de1=jnp.zeros(size, bool),
            controls=initial_controls(size),
        )

    def ask(
        self, key: jax.Array, population: Population, memory: ModeState, space: Space
    ) -> tuple[jax.Array, ModeState]:
        draws = Draws(key)
        size = self.population_size
        best_members = elite(population, max(_MIN_ELITE, round(self.elite_share * size)))
        pbest = take_rows(best_members, draws.integers(len(best_members), size))
        controls = draw_controls(draws, memory.history, size)
        uses_de1 = self._assign_operators(draws, memory)
        trials = pbest_trials(draws, population.x, memory.archive, pbest, controls, uses_de1, space)
        return trials, memory._replace(uses_de1=uses_de1, controls=controls)

    def tell(
        self, key: jax.Array, population: Population, memory: ModeState, trials: Population, space: Space
    ) -> tuple[Population, ModeState]:
        success = better(trials, population)
        weights = success_weights(population, trials, success)
        means = ControlParameters(
            scale_factor=lehmer_mean(memory.controls.scale_factor, weights),
            crossover_rate=lehmer_mean(memory.controls.crossover_rate, weights),
        )
        survivors = tree_where(success, trials, population)
        return survivors, memory._replace(
            archive=archive_add(Draws(key), memory.archive, population.x, success),
            history=update_history(memory.history, means, jnp.any(weights > 0)),
            de1_count=self._next_de1_count(survivors, memory),
        )

    def _assign_operators(self, draws: Draws, state: ModeState) -> jax.Array:
        """A mask of the members that use DE1."""
        return draws.shuffle(jnp.arange(self.population_size), self.population_size) < state.de1_count

    def _next_de1_count(self, population: Population, state: ModeState) -> jax.Array:
        size = self.population_size
        count = jnp.round(size * de1_share(population, state.uses_de1))
        return jnp.clip(count, 1, size - 1).astype(jnp.int32)


class DE1(MODE):
    """`MODE` with rand-to-pbest mutation alone: v = x_r3 + F (x_pbest − x_r3 + x_r1 − x_r2).

    Args:
        population_size: the number of members, at least 4.
        elite_share: the best share of the population, from which x_pbest is drawn.
        archive_share: the capacity of the archive of replaced parents, as a multiple of `population_size`.
        memory_slots: for how many past generations the successful scale factors and crossover rates are remembered.

    Examples:
        >>> import jaxdcop as jd
        >>> jd.Solver(jd.optimizers.DE1(elite_share=0.2)).name
        'de1[elite_share=0.2]'
    """

    def _assign_operators(self, draws: Draws, state: ModeState) -> jax.Array:
        return jnp.ones(self.population_size, bool)

    def _next_de1_count(self, population: Population, state: ModeState) -> jax.Array:
        return state.de1_count


class DE2(DE1):
    """`MODE` with current-to-pbest mutation alone: v = x_i + F (x_pbest − x_i + x_r1 − x_r2).

    Args:
        population_size: the number of members, at least 4.
        elite_share: the best share of the population, from which x_pbest is drawn.
        archive_share: the capacity of the archive of replaced parents, as a multiple of `population_size`.
        memory_slots: for how many past generations the successful scale factors and crossover rates are remembered.

    Examples:
        >>> import jaxdcop as jd
        >>> jd.Solver(jd.optimizers.DE2(memory_slots=10)).name
        'de2[memory_slots=10]'
    """

    def _assign_operators(self, draws: Draws, state: ModeState) -> jax.Array:
        return jnp.zeros(self.population_size, bool)


def success_weights(parents: Population, trials: Population, success: jax.Array) -> jax.Array:
    """The sum of each successful trial's relative gains in violation and in f. Feasible ones outweigh all others."""
    violation_gain = jnp.maximum(safe_divide(parents.violation - trials.violation, parents.violation), 0)
    f_gain = jnp.maximum(safe_divide(parents.f - trials.f, jnp.abs(parents.f)), 0)
    gain = jnp.where(success, violation_gain + f_gain, 0)
    feasible = trials.violation == 0
    largest_infeasible_gain = jnp.max(jnp.where(feasible, 0, gain))
    return gain + jnp.where(success & feasible, largest_infeasible_gain, 0)


def de1_share(population: Population, uses_de1: jax.Array) -> jax.Array:
    """DE1's share of the next generation: the mean of its shares of quality and of diversity."""
    groups = jnp.stack([uses_de1, ~uses_de1])  # (2, NP)
    best = take(population, best_index(as_batch(population), groups))
    z = jnp.where(jnp.any(best.violation > 0), best.violation, best.f)
    quality = 0.5 + safe_divide(z[1] - z[0], 2 * jnp.sum(jnp.abs(z)))

    own_best = jnp.where(uses_de1[:, None], best.x[:1], best.x[1:])
    distances = jnp.linalg.norm(population.x - own_best, axis=1)
    mean_distances = jnp.mean(jnp.broadcast_to(distances, groups.shape), axis=1, where=groups)
    diversity = safe_divide(mean_distances[0], jnp.sum(mean_distances), 0.5)
    return jnp.clip((quality + diversity) / 2, _MIN_DE1_SHARE, _MAX_DE1_SHARE)
