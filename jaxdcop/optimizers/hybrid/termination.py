"""When a local search ends, and with which status its point enters the archive. The first row that fits applies.

| Status | Condition |
|---|---|
| CONVERGED | a second-order check certified the point |
| ACCEPTABLE | f has the `accuracy` that the user asked for (`_meets_accuracy`) |
| DEGENERATE | a check failed at a stationary point that is no saddle, and another would fail too (`_is_degenerate`) |
| STALLED | the same at a saddle; or the search cannot go on (`_has_stalled`) |
| OUT_OF_BUDGET | SQP converged, but no check is due; or the search is not worth finishing (`_should_abandon`) |

In the archive, OUT_OF_BUDGET means "not checked yet", whatever budget is left. `multistart` may check it later.

If the point may be no minimum, the next search starts beside it (`_should_escape`, and the module `perturbation`).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support import loops
from jaxdcop.optimality.certificate import residual_roles
from jaxdcop.optimizers.hybrid import neighbours, tuning
from jaxdcop.optimizers.hybrid.effort import Effort
from jaxdcop.optimizers.hybrid.minima import (
    LocalMinima,
    add_minimum,
    improvement_threshold,
    is_current,
    scaled_distances,
)
from jaxdcop.optimizers.hybrid.second_order import CheckResult, CheckState
from jaxdcop.optimizers.hybrid.sqp_state import dual_residual
from jaxdcop.optimizers.hybrid.sqp_step import Progress
from jaxdcop.optimizers.hybrid.state import HybridState
from jaxdcop.optimizers.perturbation import MAX_PERTURBATIONS
from jaxdcop.problem.points import better
from jaxdcop.problem.space import Space
from jaxdcop.results.status import Cause, Findings, Role, Status


class Transition(NamedTuple):
    """What happened in one step of the local search."""

    iterated: jax.Array  # it was an SQP iteration
    progress: Progress
    starts_check: jax.Array
    has_result: jax.Array  # it completed the Hessian, or was a probe
    result: CheckResult  # without one, all its flags are false
    check_ended: jax.Array  # the check certified the point, or failed
    check_evaluations: jax.Array  # what it would cost to return to the iterate and check it


class Options(NamedTuple):
    """The settings that a local search depends on."""

    local: bool
    accuracy: jax.Array | float
    effort: Effort


def checks_exhausted(check: CheckState) -> jax.Array:
    return check.failures >= tuning.MAX_FAILED_CHECKS


def end_if_done(
    state: HybridState, transition: Transition, incumbent: LocalMinima, options: Options, space: Space
) -> HybridState:
    """Apply the table above to the state after a transition. `incumbent` is the best minimum."""
    result = transition.result
    sqp_converged = transition.iterated & transition.progress.stationary
    flat_start = (state.sqp.first_gradient_norm == 0) & (state.sqp.iterations == 1)
    allowed_error = tuning.ACCURACY_SHARE * options.accuracy * jnp.maximum(jnp.abs(state.iterate.f), options.accuracy)
    accurate = _meets_accuracy(state, transition, allowed_error)
    uncertifiable = _is_degenerate(state.check, transition, flat_start) & ~result.certified
    # Weakly active constraints may block every direction of negative curvature.
    weakly_active = jnp.any(result.roles == Role.WEAKLY_ACTIVE)
    saddle = uncertifiable & result.negative_curvature & ~weakly_active
    stalled = _has_stalled(state, transition, flat_start, space.unpadded_dimension + 1)
    left_unchecked = sqp_converged & ~transition.starts_check
    may_abandon = transition.iterated & ~sqp_converged & ~state.escaping & (not options.local)
    abandoned = may_abandon & _should_abandon(state, transition, incumbent, options.effort)
    ends = result.certified | accurate | uncertifiable | stalled | left_unchecked | abandoned

    def end_search() -> HybridState:
        stationary = (sqp_converged | result.stationary | accurate) & ~flat_start & ~saddle
        status = _final_status(result.certified, accurate, uncertifiable & ~saddle, stalled | saddle)
        resolution = jnp.where(transition.has_result, result.resolution, 0)
        minimum = LocalMinima(
            points=state.iterate,
            models=state.sqp.model._replace(trusted=stationary),
            stale=jnp.bool(False),
            stationary=stationary,
            status=status,
            resolution=jnp.where(accurate, allowed_error, resolution),
            findings=_findings(state, transition, status, stationary, saddle, space),
        )
        gradient_misled = (state.iterate.violation == 0) & (flat_start | (stalled & ~stationary)) & ~result.certified
        gradient_failed = transition.progress.start_not_finite | gradient_misled
        escaping = _should_escape(state, result, uncertifiable, stalled, flat_start, options.local)
        ended = _end_search(state, minimum, incumbent, gradient_failed)
        return ended._replace(escaping=escaping, escapes=state.escapes + escaping)

    return loops.cond(ends, end_search, lambda: state)


def _final_status(certified: jax.Array, accurate: jax.Array, degenerate: jax.Array, stalled: jax.Array) -> jax.Array:
    status = jnp.where(stalled, Status.STALLED, Status.OUT_OF_BUDGET)
    status = jnp.where(degenerate, Status.DEGENERATE, status)
    status = jnp.where(accurate, Status.ACCEPTABLE, status)
    status = jnp.where(certified, Status.CONVERGED, status)
    return status.astype(jnp.int32)


def _findings(
    state: HybridState,
    transition: Transition,
    status: jax.Array,
    stationary: jax.Array,
    saddle: jax.Array,
    space: Space,
) -> Findings:
    sqp = state.sqp
    result = transition.result
    count = sqp.constraint_count
    multipliers = jnp.where(transition.has_result, result.multipliers, sqp.multipliers)
    of_bounds = jnp.where(space.continuous, multipliers[count:], 0)  # an integer variable has no multiplier

    cause = jnp.where(stationary & (status == Status.OUT_OF_BUDGET), Cause.UNCHECKED, Cause.NONE)
    cause = jnp.where(transition.progress.start_not_finite, Cause.DERIVATIVES_NOT_FINITE, cause)
    cause = jnp.where(result.has_kink, Cause.KINK, cause)
    cause = jnp.where(saddle, Cause.NEGATIVE_CURVATURE, cause)
    if_stalled = residual_roles(dual_residual(sqp) * sqp.model.scale, count)
    return Findings(
        multipliers=multipliers.at[count:].set(of_bounds),
        cause=cause.astype(jnp.int32),
        roles=jnp.where(status == Status.DEGENERATE, result.roles, if_stalled * (status == Status.STALLED)),
        check_evaluations=transition.check_evaluations,
    )


def _meets_accuracy(state: HybridState, transition: Transition, allowed_error: jax.Array) -> jax.Array:
    """Whether no step of up to one variable scale gains more than is allowed, if the Lagrangian is convex.

    The decrease that BFGS predicts is not enough, since the model may not have seen a flat direction yet.
    """
    sqp = state.sqp
    progress = transition.progress
    error = jnp.sum(jnp.abs(dual_residual(sqp)) * sqp.model.scale) + jnp.abs(progress.predicted_decrease)
    is_accurate = (error < allowed_error) | (progress.stationary & (allowed_error > 0))
    # A start without a gradient may be a maximum.
    has_descended = (sqp.iterations > 1) & (sqp.first_gradient_norm > 0)
    return transition.iterated & is_accurate & has_descended & (state.iterate.violation == 0) & ~sqp.restoring


def _should_escape(
    state: HybridState,
    result: CheckResult,
    uncertifiable: jax.Array,
    stalled: jax.Array,
    flat_start: jax.Array,
    local: bool,
) -> jax.Array:
    """Whether the curvature is negative, or unknown in a direction that may lead down."""
    negative = uncertifiable & result.negative_curvature
    # The Hessian leaves out the variables on bounds, and the check leaves out directions off the working set.
    unknown = uncertifiable & jnp.any(result.roles == Role.WEAKLY_ACTIVE)
    if local:  # otherwise the population looks beyond a plateau, or a stationary point of the violation
        unknown |= (uncertifiable & flat_start) | (stalled & (state.iterate.violation > 0))
    return (negative & (state.escapes < MAX_PERTURBATIONS)) | (unknown & (state.escapes == 0))


def _is_degenerate(check: CheckState, transition: Transition, flat_start: jax.Array) -> jax.Array:
    """Whether a check ended at a stationary point, and has failed before or leaves SQP no step to take."""
    failed_repeatedly = check.failures >= tuning.FAILED_CHECKS_IF_DEGENERATE
    no_step_left = transition.result.negligible_step & check.sqp_had_ended
    return transition.check_ended & transition.result.stationary & (failed_repeatedly | flat_start | no_step_left)


def _has_stalled(
    state: HybridState, transition: Transition, flat_start: jax.Array, point_count: int | jax.Array
) -> jax.Array:
    """Whether the last possible check has ended, SQP has ended short of a stationary point, or it takes too long."""
    progress = transition.progress
    last_check_ended = transition.check_ended & (checks_exhausted(state.check) | flat_start)
    sqp_failed = transition.iterated & progress.finished & ~progress.stationary & ~transition.starts_check
    max_iterations = tuning.MAX_ITERATIONS + tuning.MAX_ITERATIONS_PER_VARIABLE * point_count
    out_of_iterations = transition.iterated & (state.sqp.iterations >= max_iterations)
    return last_check_ended | sqp_failed | out_of_iterations


def _should_abandon(state: HybridState, transition: Transition, incumbent: LocalMinima, effort: Effort) -> jax.Array:
    """Whether the steps that this search still needs are better spent on another."""
    progress = transition.progress
    return (
        _approaches_worse_minimum(state, progress, incumbent)
        | _approaches_known_minimum(state, progress)
        | _restoration_is_slow(state, progress, incumbent)
        | _takes_short_steps(state, transition.starts_check, effort)
    ) & ~state.refining


def _approaches_worse_minimum(state: HybridState, progress: Progress, incumbent: LocalMinima) -> jax.Array:
    sqp = state.sqp
    near_convergence = ~sqp.restoring & ~sqp.model_is_initial & (progress.step_length < tuning.NEAR_CONVERGENCE_STEP)
    remaining_decrease = tuning.REMAINING_DECREASE_FACTOR * jnp.maximum(progress.predicted_decrease, 0)
    lowest_reachable = jnp.minimum(progress.merit, state.iterate.f) - remaining_decrease
    return near_convergence & (incumbent.points.violation == 0) & (lowest_reachable > incumbent.points.f)


def _approaches_known_minimum(state: HybridState, progress: Progress) -> jax.Array:
    minima = state.minima
    near_trial = scaled_distances(minima, state.sqp.trial[None]) < tuning.SAME_MINIMUM_DISTANCE
    as_good = improvement_threshold(minima).f <= progress.merit - progress.predicted_decrease
    return jnp.any(is_current(minima) & minima.stationary & near_trial & as_good)


def _restoration_is_slow(state: HybridState, progress: Progress, incumbent: LocalMinima) -> jax.Array:
    penalty_term = progress.merit - state.sqp.values[0]
    is_slow = progress.predicted_decrease < tuning.SLOW_RESTORATION_FRACTION * penalty_term
    incumbent_is_better = incumbent.points.violation < tuning.SLOW_RESTORATION_RATIO * state.iterate.violation
    return state.sqp.restoring & is_slow & incumbent_is_better


def _takes_short_steps(state: HybridState, starts_check: jax.Array, effort: Effort) -> jax.Array:
    """At a kink the last digits come slowly, so other basins are searched first."""
    sqp = state.sqp
    small_radius = sqp.trust_radius < effort.short_step_radius
    short_steps = small_radius & (state.iterate.violation == 0) & ~sqp.model_is_initial & ~starts_check
    # One rejection alone can shrink the radius this far, so the next trial is awaited.
    persistent = (sqp.rejections != 1) & (sqp.iterations > effort.short_step_iterations)
    return short_steps & persistent


def _end_search(
    state: HybridState, minimum: LocalMinima, incumbent: LocalMinima, gradient_failed: jax.Array
) -> HybridState:
    """Store the minimum, and set the pause before the next search."""
    failures = jnp.where(gradient_failed, jnp.minimum(state.gradient_failures + 1, tuning.MAX_GRADIENT_FAILURES), 0)
    improved = better(minimum.points, improvement_threshold(incumbent)) & ~state.refining
    unimproved = jnp.where(improved, 0, state.unimproved_searches + 1)

    # Useless gradients soon leave the whole budget to the population. Searches that find nothing leave it up to half.
    after_failures = jnp.minimum((1 << failures) - 1, tuning.MAX_PAUSE)
    after_unimproved = (unimproved * tuning.PAUSE_PER_UNIMPROVED_SEARCH).astype(jnp.int32)
    after_unimproved = jnp.minimum(after_unimproved, state.sqp.iterations)
    return state._replace(
        running=jnp.bool(False),
        minima=add_minimum(state.minima, minimum),
        pause=jnp.maximum(after_failures, after_unimproved),
        gradient_failures=failures,
        unimproved_searches=unimproved,
        neighbours=state.neighbours and neighbours.after_search(state.neighbours),
    )
