"""One local search, as a state machine: SQP iterations, interrupted by second-order checks.

Each step evaluates what the `Phase` asks for, and `advance` then makes one transition. The first row that fits applies.

| Phase | Evaluates | Condition | Next |
|---|---|---|---|
| SQP_ITERATION | the trial and its Jacobian | `end_if_done` ends the search | end |
| | | `_should_start_check` | MEASURING_HESSIAN |
| | | otherwise | SQP_ITERATION |
| MEASURING_HESSIAN | D + 1 points of the stencil | the Hessian is incomplete | MEASURING_HESSIAN |
| | | the conditions fail | failed check |
| | | the functions are smooth, and x is a vertex | end, CONVERGED |
| | | otherwise | FIRST_PROBE |
| FIRST_PROBE | the Jacobian at a probe | it contradicts the Hessian | failed check |
| | | the functions are smooth | end, CONVERGED |
| | | otherwise | OPPOSITE_PROBE |
| OPPOSITE_PROBE | the same on the other side | it contradicts the Hessian | failed check |
| | | otherwise | end, CONVERGED |

"The conditions" are the second-order sufficient conditions, at a point where SQP had ended. After a failed check,
`end_if_done` may end the search as DEGENERATE or STALLED. Otherwise it returns to SQP_ITERATION with the exact Hessian
as its model. A check that is started only to obtain that model takes the same path.

The phase is a traced value, and differs between the runs of a `vmap`. So every step computes the work of all phases
and selects by the phase. Only the optimality check and the update of the archive are skipped when not needed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdcop._support import loops
from jaxdcop._support.kernels import fusion_barrier
from jaxdcop._support.trees import as_batch, tree_where
from jaxdcop.derivatives.dense import Derivatives
from jaxdcop.optimality.certificate import residual_roles
from jaxdcop.optimizers.hybrid import noise, second_order, tuning
from jaxdcop.optimizers.hybrid.integers import after_search, is_searching
from jaxdcop.optimizers.hybrid.second_order import CheckResult, CheckState, Phase
from jaxdcop.optimizers.hybrid.sqp import Progress, SQPState, accept_or_reject, compute_step, dual_residual, reset_model
from jaxdcop.optimizers.hybrid.state import (
    HybridState,
    LocalMinima,
    add_minimum,
    best_minimum,
    improvement_threshold,
    is_current,
    remove_minima,
    scaled_distances,
)
from jaxdcop.optimizers.hybrid.tuning import Effort
from jaxdcop.optimizers.perturbation import MAX_PERTURBATIONS
from jaxdcop.problem.points import Population, best_of, better
from jaxdcop.problem.space import Space
from jaxdcop.results.status import Cause, Findings, Role, Status, is_success

# ----------------------------------------------------------------------------------------------------------------------
# When a local search ends, and with which status its point enters the archive. The first row that fits applies.
#
# | Status | Condition |
# |---|---|
# | CONVERGED | a second-order check certified the point |
# | ACCEPTABLE | f has the `accuracy` that the user asked for (`_meets_accuracy`) |
# | DEGENERATE | a check failed at a stationary point that is no saddle, and another would fail too (`_is_degenerate`) |
# | STALLED | the same at a saddle; or the search cannot go on (`_has_stalled`) |
# | OUT_OF_BUDGET | SQP converged, but no check is due; or the search is not worth finishing (`_should_abandon`) |
#
# In the archive, OUT_OF_BUDGET means "not checked yet", whatever budget is left. `multistart` may check it later.
#
# If the point may be no minimum, the next search starts beside it (`_should_escape`, and the module `perturbation`).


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
        neighbours=state.neighbours and after_search(state.neighbours),
    )


class Observation(NamedTuple):
    """What the first D + 1 points of a batch gave."""

    point: Population  # the first: the trial or the probe
    values: jax.Array  # (D + 1, 1 + m) f, g and h at each
    jacobian: jax.Array  # (1 + m, D) at the first, exact or by forward differences
    difference_steps: jax.Array  # (D,) of those differences; 0 if it is exact
    exact: Derivatives
    point_count: int | jax.Array  # D + 1, not counting the variables that pad the space
    batch_size: int | jax.Array  # the evaluations of a step


class _CheckBudget(NamedTuple):
    """What a second-order check at the iterate would cost, and whether it is wanted."""

    hessian_steps: jax.Array
    total_steps: jax.Array  # with the probes
    affordable: jax.Array  # it fits into the rest of the environment
    certify: jax.Array  # the iterate is to be certified as soon as SQP converges


def advance(
    population: Population, state: HybridState, observed: Observation, space: Space, options: Options
) -> tuple[Population, HybridState]:
    """Make one transition of the table above."""
    local = options.local
    iterating = state.check.in_phase(Phase.SQP_ITERATION)
    incumbent = best_minimum(state.minima)

    # Each phase takes its evaluations.
    tested_sqp, accepted, iterate, check = _sqp_iteration_phase(state, observed, iterating, space)
    check, hessian_completed = _measuring_hessian_phase(state, check, observed, space)
    has_result = hessian_completed | check.probing
    result = _check_and_probe_phases(state.sqp, check, observed, has_result, space)
    needs_probe = has_result & result.sufficient & ~result.certified
    check_ended = has_result & ~needs_probe
    check = check._replace(failures=check.failures + (check_ended & check.sqp_had_ended))

    # SQP computes a step after an iteration, and after a check with the model that the check gave.
    budget = _check_budget(state, iterate, incumbent, observed, space, local)
    takes_step = iterating | check_ended
    sqp = tree_where(iterating, tested_sqp, reset_model(state.sqp, result.model, result.resolution))
    sqp = sqp._replace(model=fusion_barrier(sqp.model))  # or each product with B⁻¹ would repeat its update
    low_accuracy = local and observed.exact.jacobian is None
    sqp, progress = compute_step(sqp, space, converge_in_x=budget.certify, low_accuracy=low_accuracy)
    sqp = tree_where(takes_step, sqp, state.sqp)
    state_before = state
    state = state._replace(sqp=sqp, iterate=iterate)

    # The next phase.
    starts_check, sqp_has_ended = _should_start_check(state, check, progress, budget, iterating)
    check = check._replace(
        phase=_next_phase(check.phase, starts_check, needs_probe, takes_step),
        hessian_evaluations=jnp.where(starts_check, 0, check.hessian_evaluations),
        probe=jnp.where(needs_probe, result.next_probe, check.probe),
        started_at=jnp.where(starts_check, sqp.iterations, check.started_at),
        sqp_had_ended=jnp.where(starts_check, sqp_has_ended, check.sqp_had_ended),
        moved=(check.moved | accepted) & ~starts_check,
    )
    state = state._replace(check=check, nonlinear=_nonlinear_variables(state_before, observed, iterating, space))
    population, state = _share_best_point(population, state, observed.point, iterating)

    transition = Transition(
        iterated=iterating,
        progress=progress,
        starts_check=starts_check,
        has_result=has_result,
        result=result,
        check_ended=check_ended,
        check_evaluations=(budget.hessian_steps + tuning.SPARE_STEPS) * observed.batch_size,
    )
    return population, end_if_done(state, transition, incumbent, options, space)


# ----------------------------------------------------------------------------------------------------------------------
# The phases. Outside its own phase, each leaves the check and the iterate as they are.


def _sqp_iteration_phase(
    state: HybridState, observed: Observation, iterating: jax.Array, space: Space
) -> tuple[SQPState, jax.Array, Population, CheckState]:
    """SQP_ITERATION. Gives SQP's state after the acceptance test, whether that passed, the iterate, and the check."""
    sqp = accept_or_reject(state.sqp, observed.values[0], observed.jacobian, space)
    accepted = iterating & (sqp.rejections == 0)
    iterate = tree_where(accepted, observed.point, state.iterate)
    difference_steps = jnp.where(accepted, observed.difference_steps, state.check.difference_steps)
    return sqp, accepted, iterate, state.check._replace(difference_steps=difference_steps)


def _measuring_hessian_phase(
    state: HybridState, check: CheckState, observed: Observation, space: Space
) -> tuple[CheckState, jax.Array]:
    """MEASURING_HESSIAN. Gives `check` with this step's part of the Hessian, and whether that was the last part."""
    measuring = state.check.in_phase(Phase.MEASURING_HESSIAN)
    measured, complete = second_order.accumulate_hessian(
        state.sqp, state.check, observed.values, observed.exact, observed.point_count, space
    )
    return tree_where(measuring, measured, check), measuring & complete


def _check_and_probe_phases(
    sqp: SQPState, check: CheckState, observed: Observation, has_result: jax.Array, space: Space
) -> CheckResult:
    """The end of MEASURING_HESSIAN, FIRST_PROBE and OPPOSITE_PROBE. They share one call, so that it compiles once."""

    def check_optimality(check: CheckState) -> CheckResult:
        return second_order.check_optimality(sqp, check, observed.jacobian, observed.exact, space)

    return loops.when(has_result, check_optimality, check, second_order.no_result(sqp))


def _next_phase(phase: jax.Array, starts_check: jax.Array, needs_probe: jax.Array, takes_step: jax.Array) -> jax.Array:
    next_phase = jnp.where(takes_step, Phase.SQP_ITERATION.value, phase)
    # FIRST_PROBE follows MEASURING_HESSIAN, and OPPOSITE_PROBE follows FIRST_PROBE.
    next_phase = jnp.where(needs_probe, phase + 1, next_phase)
    return jnp.where(starts_check, Phase.MEASURING_HESSIAN.value, next_phase)


# ----------------------------------------------------------------------------------------------------------------------
# When to start a second-order check.


def _check_budget(
    state: HybridState, iterate: Population, incumbent: LocalMinima, observed: Observation, space: Space, local: bool
) -> _CheckBudget:
    """Only the best minimum is certified. If its Hessian is expensive, that waits until it is clear which is best."""
    hessian_steps = second_order.hessian_steps(iterate.x, observed.point_count, space)
    probe_steps = 2 - second_order.is_smooth(observed.exact)
    total_steps = hessian_steps + probe_steps
    affordable = (state.steps_left >= total_steps) | (state.steps_left < 0)

    is_best = state.refining | better(iterate, improvement_threshold(incumbent))
    immediate_steps = jnp.maximum(tuning.IMMEDIATE_CHECK_SHARE * state.expected_steps, tuning.IMMEDIATE_CHECK_STEPS)
    near_the_end = state.steps_left <= tuning.POSTPONED_CHECK_WINDOW * (hessian_steps + tuning.SPARE_STEPS)
    # A better neighbour has neighbours of its own, which may be better still.
    may_be_final = ~jnp.asarray(is_searching(state.neighbours))
    is_due = (((hessian_steps <= immediate_steps) | local) & may_be_final) | state.refining | near_the_end
    return _CheckBudget(
        hessian_steps=hessian_steps,
        total_steps=total_steps,
        affordable=affordable,
        certify=is_best & is_due & affordable,
    )


def _should_start_check(
    state: HybridState, check: CheckState, progress: Progress, budget: _CheckBudget, iterating: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Whether a check starts, and whether SQP then counts as ended, without which the check cannot certify.

    A check starts only after an SQP iteration, so one step with the exact Hessian lies between any two.
    """
    certifies = iterating & progress.stationary & budget.certify
    resets_model = _should_reset_model(state, check, progress, budget, iterating)
    last_opportunity = _is_last_opportunity(state, progress, budget, iterating)
    starts = (certifies | resets_model | last_opportunity) & ~checks_exhausted(check)
    sqp_has_ended = progress.finished | last_opportunity | (state.sqp.trust_radius < tuning.SHORT_STEP_RADIUS)
    return starts, sqp_has_ended


def _should_reset_model(
    state: HybridState, check: CheckState, progress: Progress, budget: _CheckBudget, iterating: jax.Array
) -> jax.Array:
    """Whether SQP stagnates, and the Hessian is cheap enough to replace its BFGS model."""
    checked_before = check.started_at > 0
    factor = jnp.where(checked_before, tuning.LATER_RESET_FACTOR, tuning.FIRST_RESET_FACTOR)
    extra_iterations = jnp.where(checked_before, tuning.LATER_RESET_ITERATIONS, tuning.FIRST_RESET_ITERATIONS)
    is_slow = state.sqp.iterations - check.started_at >= factor * budget.hessian_steps + extra_iterations
    keeps_failing = progress.stalled | (state.sqp.rejections >= tuning.REJECTIONS_BEFORE_RESET)
    stagnates = (keeps_failing | is_slow) & check.moved  # at the same point, the Hessian would be the same

    max_steps = jnp.maximum(tuning.RESET_SHARE * state.expected_steps, tuning.RESET_STEPS)
    cheap = (budget.hessian_steps <= max_steps) | (state.steps_left < 0)
    return iterating & stagnates & cheap & budget.affordable & ~progress.start_not_finite & ~progress.stationary


def _is_last_opportunity(
    state: HybridState, progress: Progress, budget: _CheckBudget, iterating: jax.Array
) -> jax.Array:
    """Whether just enough steps are left to certify a feasible iterate that has nearly converged."""
    just_fits = state.steps_left == budget.total_steps
    cheap = budget.hessian_steps <= tuning.UNCONVERGED_CHECK_SHARE * state.expected_steps
    feasible = state.iterate.violation == 0
    nearly_converged = progress.step_length < tuning.SHORT_STEP_RADIUS
    return iterating & budget.certify & just_fits & cheap & feasible & nearly_converged


# ----------------------------------------------------------------------------------------------------------------------
# What the population and later searches learn from this one.


def _share_best_point(
    population: Population, state: HybridState, point: Population, iterating: jax.Array
) -> tuple[Population, HybridState]:
    """A trial of SQP that beats every member replaces the member that belongs to this search."""
    is_own_member = jnp.arange(len(population.x)) == state.member
    replaced = iterating & better(point, best_of(population)) & is_own_member
    population = tree_where(replaced, as_batch(point), population)
    return population, state._replace(used_as_start=state.used_as_start | replaced)


def _nonlinear_variables(state: HybridState, observed: Observation, iterating: jax.Array, space: Space) -> jax.Array:
    """`state.nonlinear`, and the variables whose derivatives differ between the iterate and its trial."""
    jacobian = state.sqp.jacobian
    threshold = tuning.NONLINEARITY_THRESHOLD * jnp.max(jnp.abs(jacobian), axis=1, keepdims=True)
    changed = jnp.any(jnp.abs(observed.jacobian - jacobian) > threshold, axis=0)
    return state.nonlinear | (iterating & (state.sqp.iterations > 0) & space.continuous & changed)


# ----------------------------------------------------------------------------------------------------------------------
# When `hybrid` measures the noise of a black box, and what follows from it. `noise` has the measurement.


def after_step(before: HybridState, state: HybridState, observed: Observation, is_enabled: ArrayLike) -> HybridState:
    """Measure the noise once a search has failed. If there is any, the minima so far are dropped."""
    was_measuring = before.noise.measuring & (before.pause == 0)
    measured = noise.measured(state.noise, observed.values, observed.point_count, state.sqp.model.scale)
    minimum = best_minimum(state.minima)
    is_solved = is_success(minimum.status, minimum.findings.cause) & (minimum.status != Status.DEGENERATE)
    has_failed = before.running & ~state.running & ~is_solved & is_enabled
    state = state._replace(noise=tree_where(was_measuring, measured, noise.requested(state.noise, has_failed)))

    anew = state._replace(
        minima=remove_minima(state.minima, ~state.minima.stale),
        used_as_start=jnp.zeros_like(state.used_as_start),
        escaping=jnp.bool(False),
        gradient_failures=jnp.int32(0),
    )
    state = tree_where(was_measuring & jnp.any(measured.steps > 0), anew, state)
    merit_noise = tuning.MERIT_NOISE_FACTOR * jnp.sum(state.noise.deviations * jnp.append(1, state.sqp.penalties))
    return state._replace(sqp=state.sqp._replace(merit_noise=jnp.maximum(state.sqp.merit_noise, merit_noise)))
