"""What the next step of `Niching` is spent on.

A niche's potential gain is how far it may still get below the best niche:

    gain = f_best − f + (a constant) √D × (the spread of f over its trials).

For a niche that was on its peak in the last environment, its f there and the typical change of height limit that.
While the best niche is infeasible, the violation takes the place of f. The next step evolves the niche with the largest
gain in the first of these classes that has any:

1. Priority: it may become the best, and is infeasible or not yet accurate. It is on a peak, or is the best already.
   Those that had converged in the last environment come first, since they get there soonest.
2. Refinement, in some steps: the best niche, until rounding limits it.
3. Tracking, in some steps: its step size exceeds the distance that peaks move at a change.
4. Unlikely: it is on a peak, and may become the best if it gains several times what its spread suggests.
5. New: it may become the best, and has not reached a peak.

If all are empty, the step explores. Re-evaluating a stale niche that is on a peak comes before any of this, except
for the best niche's first generation after a change. Other stale niches wait until no niche has priority.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.trees import safe_divide, take
from jaxdcop.optimizers.niching import tuning
from jaxdcop.optimizers.niching.niches import Niche
from jaxdcop.optimizers.niching.pool import for_ranking
from jaxdcop.optimizers.niching.surrogate import Surrogate
from jaxdcop.problem.points import best_index
from jaxdcop.problem.space import Space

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
