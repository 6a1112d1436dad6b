"""`Niching`: its steps, and what a change does to its niches."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdcop._support import loops
from jaxdcop._support.draws import Draws
from jaxdcop._support.errors import checked_integer
from jaxdcop._support.trees import as_batch, safe_divide, take, take_rows, tree_where
from jaxdcop.optimizers.base import SelfResponding
from jaxdcop.optimizers.niching import tuning
from jaxdcop.optimizers.niching.niche import Niche, evolve, new_niche, sample_trials, widened
from jaxdcop.optimizers.niching.surrogate import (
    PROPOSALS,
    Surrogate,
    first_surrogate,
    in_new_environment,
    with_points,
    with_proposals,
)
from jaxdcop.problem.points import Evaluated, Population, as_vector, best_index, best_of, better, order
from jaxdcop.problem.space import Space, free_count

# ----------------------------------------------------------------------------------------------------------------------
# The niches together: a fixed number of slots, as one `Niche` with a leading axis.


def distances(a: jax.Array, b: jax.Array, space: Space) -> jax.Array:
    """The root mean square of a − b over the free variables, as a share of the box."""
    differences = a - b
    squares = safe_divide(differences, jnp.broadcast_to(space.width, differences.shape)) ** 2
    return jnp.sqrt(jnp.sum(squares, axis=-1) / free_count(space))


def for_ranking(niches: Niche) -> Niche:
    """The niches with violations that rank the empty slots last."""
    return niches._replace(violation=jnp.where(niches.in_use, jnp.minimum(niches.violation, tuning.HUGE), jnp.inf))


def put(niches: Niche, slot: jax.Array, niche: Niche) -> Niche:
    return jax.tree.map(lambda every, one: every.at[slot].set(one, mode="promise_in_bounds"), niches, niche)


def slot_for_new_niche(niches: Niche) -> jax.Array:
    """An empty slot, or else the worst niche's."""
    violation = for_ranking(niches).violation
    return jnp.where(jnp.max(violation) > 0, jnp.argmax(violation), jnp.argmax(niches.f)).astype(jnp.int32)


def means_and_then(points: jax.Array, niches: Niche, chosen: jax.Array) -> jax.Array:
    """The points, with the first ones replaced by the means of the `chosen` niches."""
    # The slot of the i-th chosen niche, or the number of slots if there is none.
    slots = jnp.sum(jnp.cumsum(chosen)[None] <= jnp.arange(len(points))[:, None], axis=1)
    means = take_rows(niches.mean, jnp.minimum(slots, len(chosen) - 1))
    return tree_where(slots < len(chosen), means, points)


def refresh_stale(niches: Niche, points: Population, space: Space) -> Niche:
    """Give each stale niche the values at its mean, if that is among the evaluated `points`."""
    at_mean = jnp.all(space.project(niches.mean)[:, None] == points.x[None], axis=2)  # (niches, points)
    found = niches.stale & jnp.any(at_mean, axis=1)
    matches = take(points, jnp.argmax(at_mean, axis=1))
    return niches._replace(
        f=tree_where(found, matches.f, niches.f),
        violation=tree_where(found, matches.violation, niches.violation),
        stale=niches.stale & ~found,
    )


def likeliest_on_new_peak(niches: Niche, points: Population, space: Space) -> jax.Array:
    """The index of the point that is best for its distance from the known peaks.

    That is the one whose steepest slope down to any niche is least. The slope is of f if any point is feasible, and
    otherwise of the violation.
    """
    any_feasible = jnp.any(points.violation == 0)
    f_differences = points.f[:, None] - niches.f[None]  # (points, niches)
    violation_differences = points.violation[:, None] - niches.violation[None]
    differences = jnp.where(any_feasible, f_differences, violation_differences)
    slopes = differences / distances(points.x[:, None], niches.mean[None], space)
    slopes = jnp.where(niches.in_use[None] & jnp.isfinite(slopes), slopes, -jnp.inf)
    eligible = jnp.where(any_feasible, points.violation == 0, jnp.isfinite(points.violation))
    return jnp.argmin(jnp.where(eligible, jnp.max(slopes, axis=1), jnp.inf))


def remove_duplicates(niches: Niche, slot: jax.Array, space: Space) -> Niche:
    """Exclusion: where the niche in `slot` shares a peak with another, only the better one stays.

    A stale niche competes with its values from the last environment.
    """
    niche = take(niches, slot)
    is_own = jnp.arange(len(niches.f)) == slot
    step_sizes = jnp.maximum(jnp.maximum(niches.step_size, niche.step_size), tuning.MIN_EXCLUSION_STEP_SIZE)
    radii = jnp.minimum(tuning.EXCLUSION_RADIUS * step_sizes, tuning.FIRST_STEP_SIZE)
    same_peak = niches.in_use & ~is_own & (distances(niches.mean, niche.mean[None], space) < radii)
    is_worse = better(niche, niches)
    # A wide niche may be ahead by luck, and would take many generations to catch up with a narrow one.
    ratios = niche.step_size / niches.step_size
    same_peak &= jnp.where(is_worse, ratios, 1 / ratios) <= tuning.MAX_EXCLUDING_RATIO
    others_removed = same_peak & is_worse
    own_removed = is_own & jnp.any(same_peak & ~is_worse)
    return niches._replace(in_use=niches.in_use & ~others_removed & ~own_removed)


# ----------------------------------------------------------------------------------------------------------------------
# What the next step of `Niching` is spent on.
#
# A niche's potential gain is how far it may still get below the best niche:
#
#     gain = f_best − f + (a constant) √D × (the spread of f over its trials).
#
# For a niche that was on its peak in the last environment, its f there and the typical change of height limit that.
# While the best niche is infeasible, the violation takes the place of f. The next step evolves the niche with the
# largest gain in the first of these classes that has any:
#
# 1. Priority: it may become the best, and is infeasible or not yet accurate. It is on a peak, or is the best already.
#    Those that had converged in the last environment come first, since they get there soonest.
# 2. Refinement, in some steps: the best niche, until rounding limits it.
# 3. Tracking, in some steps: its step size exceeds the distance that peaks move at a change.
# 4. Unlikely: it is on a peak, and may become the best if it gains several times what its spread suggests.
# 5. New: it may become the best, and has not reached a peak.
#
# If all are empty, the step explores. Re-evaluating a stale niche that is on a peak comes before any of this, except
# for the best niche's first generation after a change. Other stale niches wait until no niche has priority.

# The tasks of a step. A saved tracker holds these numbers.
EVOLVE = 0
REEVALUATE = 1
EXPLORE = 2


class NichingState(NamedTuple):
    """All but `niches` and `surrogate` are scalars."""

    niches: Niche  # with a leading axis over the slots
    surrogate: Surrogate  # one for all niches, which evolve one at a time
    task: jax.Array  # of the next step
    current: jax.Array  # the slot of the niche that evolves next
    shift: jax.Array  # the estimated distance that a peak moves at a change
    height_change: jax.Array  # the estimated change of a peak's least f at a change
    expected_steps: jax.Array  # in an environment
    step: jax.Array  # counts over all environments


def schedule_next_step(state: NichingState, space: Space) -> NichingState:
    """Set `task` and `current`."""
    niches = state.niches
    step_size = niches.step_size
    root_dimension = space.dimension**0.5
    up_to_date = niches.in_use & ~niches.stale
    best_slot = best_index(for_ranking(niches), up_to_date)
    best = take(niches, best_slot)
    is_best = jnp.arange(len(up_to_date)) == best_slot

    potentials = tuning.GAIN_PER_SPREAD * root_dimension * niches.relative_spreads * step_size[:, None]
    f_potential, violation_potential = potentials.T
    least_possible = jnp.minimum(niches.previous_f - tuning.GAIN_PER_HEIGHT_CHANGE * state.height_change, niches.f)
    f_gain = best.f - jnp.maximum(niches.f - f_potential, least_possible)
    violation_gain = best.violation - niches.violation + violation_potential
    gain = jnp.where(best.violation == 0, f_gain, violation_gain)

    untried = niches.generations == 0
    infeasible = niches.violation > 0
    can_match_violation = untried | (niches.violation - violation_potential <= best.violation)
    may_gain = (gain > 0) | is_best | (untried & ~niches.on_peak)
    promising = up_to_date & can_match_violation & may_gain
    promising |= up_to_date & ~niches.on_peak & infeasible & can_match_violation
    exhausted = niches.generations > tuning.MAX_GENERATIONS * root_dimension

    target = jnp.minimum(safe_divide(tuning.TARGET_STEP_SIZE, state.expected_steps, 1.0), tuning.MAX_TARGET_STEP_SIZE)
    inaccurate = step_size > state.shift * target
    priority = promising & ~exhausted & (inaccurate | infeasible) & (niches.on_peak | is_best)

    at_resolution = step_size < tuning.RESOLUTION_ROUNDINGS * jnp.finfo(step_size.dtype).eps
    # On an equality, a narrow niche hardly moves. It is new niches that find the better points there.
    refines_often = best.at_boundary & (space.equalities == 0)
    period = jnp.where(refines_often, tuning.REFINE_AT_BOUNDARY_EVERY, tuning.REFINE_EVERY)
    refinement = is_best & up_to_date & ~at_resolution & (state.step % period == 1)

    tracking = up_to_date & can_match_violation & ~exhausted & (step_size > tuning.TRACKING_STEP_SIZE * state.shift)
    tracking &= state.step % tuning.TRACK_EVERY == 0

    new = promising & ~exhausted & ~niches.on_peak

    # The gain says what is likely. With steps to spare, a peak is followed until it clearly cannot be the best.
    may_be_best = niches.f - tuning.UNLIKELY_GAIN_RATIO * f_potential < best.f
    unlikely = up_to_date & niches.on_peak & ~infeasible & ~exhausted & inaccurate & may_be_best

    classes = [priority & niches.previous_mean_accurate, priority, refinement, tracking, unlikely, new]
    candidates = jnp.select([jnp.any(members) for members in classes], classes, False)
    gain = jnp.nan_to_num(gain, nan=-tuning.HUGE, neginf=-tuning.HUGE)
    current = jnp.argmax(jnp.where(candidates, gain, -jnp.inf))

    # The best niches are re-evaluated first, so the other peaks can wait for the best one's first generation.
    stale = niches.stale & niches.in_use
    is_urgent = jnp.any(stale & niches.on_peak) & (best.generations > 0)
    reevaluates = jnp.any(stale) & (is_urgent | ~jnp.any(priority))
    task = jnp.where(reevaluates, REEVALUATE, jnp.where(jnp.any(candidates), EVOLVE, EXPLORE))
    return state._replace(
        niches=niches._replace(stale=stale),
        task=task.astype(jnp.int32),
        current=current.astype(jnp.int32),
    )


class Niching(SelfResponding):
    """Many small evolution strategies that each track one local optimum, for rugged and noisy black boxes.

    After a change, one evaluation of each strategy's mean says where to search first. The steps that are left follow
    the other local optima, and look for new ones. It uses no derivatives.

    Args:
        population_size: the least number of trial points in a step, at least 4. A problem with D variables gets
            5.5 √D if that is more.
        niches: the largest number of local optima to track, from 2 to 1,000.
        surrogate: whether a quadratic model proposes two trials of each generation, for up to 30 variables. It saves
            evaluations in narrow valleys, but takes most of the solver's time. Turn it off if evaluations are cheap
            and plentiful.

    Examples:
        >>> import jaxdcop as jd
        >>> problem = jd.Problem(lambda x, p: (x[0] - 2) ** 2, inequalities=lambda x, p: x - p, bounds=([-5.0], [5.0]))
        >>> result = jd.solve(problem, [1.0, 3.0], key=jax.random.key(0), solver=jd.optimizers.Niching(niches=8))
        >>> result.x.round(1).tolist()
        [[1.0], [2.0]]
    """

    population_size: int = 12
    niches: int = 64
    surrogate: bool = True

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
            surrogate=first_surrogate(space, self.surrogate),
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
        ranked = take(memory.niches, order(for_ranking(memory.niches)))
        best_x = best_of(population).x
        # On a peak, the best point replaces the niche's mean. Any other niche keeps its mean, and stays stale for now.
        first_mean = jnp.where(ranked.on_peak[0], best_x, ranked.mean[0])
        ranked = ranked._replace(mean=ranked.mean.at[0].set(first_mean))
        count = len(population.x)
        chosen = (ranked.in_use & ranked.on_peak).at[0].set(True)
        # Not mirrored, so that each tells the surrogate of a new direction.
        trials = sample_trials(Draws(key), widened(take(ranked, 0), memory.shift), count, space, mirrored=False)
        x = means_and_then(trials, ranked, chosen)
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
        renewed = refresh_stale(renewed, population, space)
        only_first = put(niches, slot_for_new_niche(niches), new_niche(best_of(population), space))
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
        means_or_samples = means_and_then(space.sample(key, count), niches, niches.stale)

        def to_evolve() -> tuple[Surrogate, jax.Array]:
            if not memory.surrogate.is_used:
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
        return self.tell_with_constraints(population, memory, Evaluated(*trials, as_one, no_equalities), space)

    def estimate_under_noise(self, memory: NichingState) -> jax.Array:
        """The best niche's mean, which averages over the noise."""
        niches = memory.niches
        return take(niches.mean, best_index(for_ranking(niches), ~niches.stale))

    def tell_with_constraints(
        self, population: Population, memory: NichingState, trials: Evaluated, space: Space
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
    if state.surrogate.is_used:
        # The weighted mean of the trials would take many generations to reach a good proposal.
        winner = best_index(trials)
        proposal_wins = (winner < PROPOSALS) & better(take(trials, winner), niche)
        evolved = evolved._replace(mean=jnp.where(proposal_wins, take(trials.x, winner), evolved.mean))
    evolved = evolved._replace(on_peak=evolved.on_peak | (evolved.step_size < tuning.ON_PEAK_STEP_SIZE))

    # Exploring and re-evaluating compare every point with every niche, so a step that does neither skips that.
    explored = state.task == EXPLORE
    likeliest = loops.cond(explored, lambda: likeliest_on_new_peak(niches, trials, space), lambda: jnp.zeros((), int))
    started = new_niche(take(trials, likeliest), space)
    slot = jnp.where(explored, slot_for_new_niche(niches), state.current)
    changed = tree_where(explored, started, evolved)
    return loops.cond(
        state.task == REEVALUATE,
        lambda: refresh_stale(niches, trials, space),
        lambda: remove_duplicates(put(niches, slot, changed), slot, space),
    )


def _has_accurate_mean(niches: Niche, shift: jax.Array) -> jax.Array:
    """Which niches have located their peaks well enough to measure a shift."""
    is_narrow = niches.step_size < jnp.maximum(shift, tuning.FIRST_SHIFT)
    return niches.in_use & is_narrow & (niches.generations > tuning.SHIFT_GENERATIONS)


def _updated_shift(niches: Niche, accurate: jax.Array, shift: jax.Array, space: Space) -> jax.Array:
    """Move the estimate towards the geometric mean of how far the accurate niches moved in the last environment."""
    measured = jnp.maximum(distances(niches.mean, niches.previous_mean, space), tuning.MIN_MEASURED_SHIFT)
    log_ratio = jnp.mean(jnp.log(measured / shift), where=accurate & niches.previous_mean_accurate)
    return shift * jnp.exp(tuning.SHIFT_LEARNING_RATE * jnp.nan_to_num(log_ratio))


def _updated_height_change(state: NichingState) -> jax.Array:
    """Move the estimate towards how much the best niche's f differs from that of the environment before."""
    best = take(state.niches, best_index(for_ranking(state.niches), ~state.niches.stale))
    before = jnp.min(jnp.where(jnp.isfinite(state.niches.previous_f), state.niches.previous_f, jnp.inf))
    measured = jnp.abs(best.f - before)
    old = state.height_change
    updated = jnp.where(jnp.isfinite(old), old + tuning.SHIFT_LEARNING_RATE * (measured - old), measured)
    return jnp.where(jnp.isfinite(measured) & (best.violation == 0), updated, old)
