"""`Niching`: its steps, and what a change does to its niches."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdcop._support import loops
from jaxdcop._support.draws import Draws
from jaxdcop._support.errors import checked_integer
from jaxdcop._support.trees import as_batch, take, tree_where
from jaxdcop.derivatives.dense import Derivatives
from jaxdcop.optimizers.base import Optimizer
from jaxdcop.optimizers.niching import pool, tuning
from jaxdcop.optimizers.niching.niches import Niche, evolve, new_niche, sample_trials, widened
from jaxdcop.optimizers.niching.scheduling import EVOLVE, EXPLORE, REEVALUATE, NichingState, schedule_next_step
from jaxdcop.optimizers.niching.surrogate import (
    Surrogate,
    first_surrogate,
    has_surrogate,
    in_new_environment,
    with_points,
)
from jaxdcop.optimizers.niching.surrogate_step import PROPOSALS, with_proposals
from jaxdcop.problem.points import Evaluated, Population, as_vector, best_index, best_of, better, order
from jaxdcop.problem.space import Space


class Niching(Optimizer):
    """Many small evolution strategies that each track one local optimum, for rugged and noisy black boxes.

    After a change, one evaluation of each strategy's mean says where to search first. The steps that are left follow
    the other local optima, and look for new ones. It uses no derivatives.

    Args:
        population_size: the least number of trial points in a step, at least 4. A problem with D variables gets
            5.5 √D if that is more.
        niches: the largest number of local optima to track, from 2 to 1,000.

    Examples:
        >>> import jaxdcop as jd
        >>> problem = jd.Problem(lambda x, p: (x[0] - 2) ** 2, inequalities=lambda x, p: x - p, bounds=([-5.0], [5.0]))
        >>> result = jd.solve(problem, [1.0, 3.0], key=jax.random.key(0), solver=jd.optimizers.Niching(niches=8))
        >>> result.x.round(1).tolist()
        [[1.0], [2.0]]
    """

    population_size: int = 12
    niches: int = 64

    has_own_response = True

    def check(self) -> None:
        super().check()
        checked_integer("niches", self.niches, 2, 1000)

    def rows(self, dimension: int) -> int:
        return max(self.population_size, round(tuning.TRIALS_PER_ROOT_DIMENSION * dimension**0.5))

    def members(self, dimension: int, starts: int) -> int:
        return max(self.rows(dimension), starts)

    def init(self, population: Population, space: Space) -> NichingState:
        empty = new_niche(take(population, 0), space)._replace(in_use=jnp.bool(False))
        return NichingState(
            niches=jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (self.niches, *leaf.shape)), empty),
            surrogate=first_surrogate(space),
            task=jnp.int32(EVOLVE),
            current=jnp.int32(0),
            shift=jnp.asarray(tuning.FIRST_SHIFT, float),
            height_change=jnp.asarray(jnp.inf, float),
            expected_steps=jnp.int32(0),
            step=jnp.int32(0),
        )

    def respond_to_change(
        self, key: jax.Array, population: Population, memory: NichingState, space: Space
    ) -> tuple[jax.Array, NichingState]:
        """Sort the niches. Start from the best point, the means of the other peaks, and trials of the best niche."""
        ranked = take(memory.niches, order(pool.for_ranking(memory.niches)))
        best_x = best_of(population).x
        # On a peak, the best point replaces the niche's mean. Any other niche keeps its mean, and stays stale for now.
        first_mean = jnp.where(ranked.on_peak[0], best_x, ranked.mean[0])
        ranked = ranked._replace(mean=ranked.mean.at[0].set(first_mean))
        count = len(population.x)
        chosen = (ranked.in_use & ranked.on_peak).at[0].set(True)
        # Not mirrored, so that each tells the surrogate of a new direction.
        trials = sample_trials(Draws(key), widened(take(ranked, 0), memory.shift), count, space, mirrored=False)
        x = pool.means_and_then(trials, ranked, chosen)
        return x.at[0].set(best_x), memory._replace(niches=ranked)

    def begin_environment(
        self,
        key: jax.Array,
        population: Population,
        memory: NichingState,
        space: Space,
        fresh: jax.Array,
        steps: ArrayLike,
    ) -> NichingState:
        """Widen each niche by the estimated shift. In the first environment, start one at the best member."""
        niches = memory.niches
        accurate = _has_accurate_mean(niches, memory.shift)
        shift = _updated_shift(niches, accurate, memory.shift, space)
        renewed = jax.vmap(widened, (0, None))(niches, shift)._replace(
            mean=jnp.clip(niches.mean, space.lower[None], space.upper[None]),
            evolution_path=0 * niches.evolution_path,
            previous_f=jnp.where(niches.on_peak & (niches.violation == 0), niches.f, -jnp.inf),
            previous_mean=niches.mean,
            previous_mean_accurate=accurate,
            stale=niches.in_use,
            generations=0 * niches.generations,
        )
        renewed = pool.refresh_stale(renewed, population, space)
        only_first = pool.put(niches, pool.slot_for_new_niche(niches), new_niche(best_of(population), space))
        after_change = memory._replace(
            niches=tree_where(jnp.any(niches.in_use), renewed, only_first),
            surrogate=in_new_environment(memory.surrogate, population.x, population.f, space),
            shift=shift,
            height_change=_updated_height_change(memory),
        )
        memory = tree_where(fresh, after_change, memory)
        return schedule_next_step(memory._replace(expected_steps=jnp.asarray(steps, jnp.int32)), space)

    def ask(
        self, key: jax.Array, population: Population, memory: NichingState, space: Space
    ) -> tuple[jax.Array, NichingState]:
        """The current niche's trials; or the means of any stale niches, and random points."""
        count = self.rows(space.dimension)
        niches = memory.niches
        niche = take(niches, memory.current)
        trials = sample_trials(Draws(key), niche, count, space)
        means_or_samples = pool.means_and_then(space.sample(key, count), niches, niches.stale)

        def to_evolve() -> tuple[Surrogate, jax.Array]:
            if not has_surrogate(space):
                return memory.surrogate, trials
            return with_proposals(memory.surrogate, niche, trials, space)

        surrogate, x = loops.cond(memory.task == EVOLVE, to_evolve, lambda: (memory.surrogate, means_or_samples))
        return x, memory._replace(surrogate=surrogate)

    def tell(
        self, key: jax.Array, population: Population, memory: NichingState, trials: Population, space: Space
    ) -> tuple[Population, NichingState]:
        """For a caller that has only the violations. The inequalities then count as one."""
        as_one = (
            jnp.where(trials.violation > 0, trials.violation, 0)[:, None] * (jnp.arange(space.inequalities) == 0)[None]
        )
        no_equalities = jnp.zeros((len(trials.x), space.equalities))
        return self.tell_with_derivatives(
            key, population, memory, Evaluated(*trials, as_one, no_equalities), Derivatives(), space
        )

    def estimate_under_noise(self, memory: NichingState, population: Population) -> jax.Array:
        """The best niche's mean, which averages over the noise."""
        niches = memory.niches
        return take(niches.mean, best_index(pool.for_ranking(niches), ~niches.stale))

    def tell_with_derivatives(
        self,
        key: jax.Array,
        population: Population,
        memory: NichingState,
        trials: Evaluated,
        exact: Derivatives,
        space: Space,
    ) -> tuple[Population, NichingState]:
        """Complete the step's task, and choose the next. The population only keeps the best point, as member 0."""
        niches = _complete_task(memory, trials, space)
        best = best_of(trials.population)
        replaced = (jnp.arange(len(population.f)) == 0) & better(best, take(population, 0))
        population = tree_where(replaced, as_batch(best), population)
        f_unless_failed = jnp.where(jnp.isfinite(trials.violation), trials.f, jnp.inf)
        extended = with_points(memory.surrogate, trials.x, f_unless_failed, as_vector(trials.values)[:, 1:])
        surrogate = tree_where(memory.task == EVOLVE, extended, memory.surrogate)
        memory = memory._replace(niches=niches, surrogate=surrogate, step=memory.step + 1)
        return population, schedule_next_step(memory, space)


def _complete_task(state: NichingState, evaluated: Evaluated, space: Space) -> Niche:
    """The niches after the step that has evaluated these points."""
    trials = evaluated.population
    niches = state.niches
    niche = take(niches, state.current)
    evolved = evolve(niche, evaluated, space)
    if has_surrogate(space):
        # The weighted mean of the trials would take many generations to reach a good proposal.
        winner = best_index(trials)
        proposal_wins = (winner < PROPOSALS) & better(take(trials, winner), niche)
        evolved = evolved._replace(mean=jnp.where(proposal_wins, take(trials.x, winner), evolved.mean))
    evolved = evolved._replace(on_peak=evolved.on_peak | (evolved.step_size < tuning.ON_PEAK_STEP_SIZE))
    started = new_niche(take(trials, pool.likeliest_on_new_peak(niches, trials, space)), space)

    explored = state.task == EXPLORE
    slot = jnp.where(explored, pool.slot_for_new_niche(niches), state.current)
    updated = pool.put(niches, slot, tree_where(explored, started, evolved))
    updated = pool.remove_duplicates(updated, slot, space)
    return tree_where(state.task == REEVALUATE, pool.refresh_stale(niches, trials, space), updated)


def _has_accurate_mean(niches: Niche, shift: jax.Array) -> jax.Array:
    """Which niches have located their peaks well enough to measure a shift."""
    is_narrow = niches.step_size < jnp.maximum(shift, tuning.FIRST_SHIFT)
    return niches.in_use & is_narrow & (niches.generations > tuning.SHIFT_GENERATIONS)


def _updated_shift(niches: Niche, accurate: jax.Array, shift: jax.Array, space: Space) -> jax.Array:
    """Move the estimate towards the geometric mean of how far the accurate niches moved in the last environment."""
    measured = jnp.maximum(pool.distances(niches.mean, niches.previous_mean, space), tuning.MIN_MEASURED_SHIFT)
    log_ratio = jnp.mean(jnp.log(measured / shift), where=accurate & niches.previous_mean_accurate)
    return shift * jnp.exp(tuning.SHIFT_LEARNING_RATE * jnp.nan_to_num(log_ratio))


def _updated_height_change(state: NichingState) -> jax.Array:
    """Move the estimate towards how much the best niche's f differs from that of the environment before."""
    best = take(state.niches, best_index(pool.for_ranking(state.niches), ~state.niches.stale))
    before = jnp.min(jnp.where(jnp.isfinite(state.niches.previous_f), state.niches.previous_f, jnp.inf))
    measured = jnp.abs(best.f - before)
    old = state.height_change
    updated = jnp.where(jnp.isfinite(old), old + tuning.SHIFT_LEARNING_RATE * (measured - old), measured)
    return jnp.where(jnp.isfinite(measured) & (best.violation == 0), updated, old)
