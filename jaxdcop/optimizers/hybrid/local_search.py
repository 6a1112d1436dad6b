"""One local search, as a state machine: SQP iterations, interrupted by second-order checks.

Each step evaluates what the `Phase` asks for, and `advance` then makes one transition. The first row that fits applies.

| Phase | Evaluates | Condition | Next |
|---|---|---|---|
| SQP_ITERATION | the trial and its Jacobian | `termination` ends the search | end |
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
`termination` may end the search as DEGENERATE or STALLED. Otherwise it returns to SQP_ITERATION with the exact Hessian
as its model. A check that is started only to obtain that model takes the same path.

The phase is a traced value, and differs between the runs of a `vmap`. So every step computes the work of all phases
and selects by the phase. Only the optimality check and the update of the archive are skipped when not needed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support import loops
from jaxdcop._support.kernels import fusion_barrier
from jaxdcop._support.trees import as_batch, tree_where
from jaxdcop.derivatives.dense import Derivatives
from jaxdcop.optimizers.hybrid import neighbours, second_order, termination, tuning
from jaxdcop.optimizers.hybrid.minima import LocalMinima, best_minimum, improvement_threshold
from jaxdcop.optimizers.hybrid.second_order import CheckResult, CheckState, Phase
from jaxdcop.optimizers.hybrid.sqp_acceptance import accept_or_reject
from jaxdcop.optimizers.hybrid.sqp_state import SQPState, reset_model
from jaxdcop.optimizers.hybrid.sqp_step import Progress, compute_step
from jaxdcop.optimizers.hybrid.state import HybridState
from jaxdcop.problem.points import Population, best_of, better
from jaxdcop.problem.space import Space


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
    population: Population, state: HybridState, observed: Observation, space: Space, options: termination.Options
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

    transition = termination.Transition(
        iterated=iterating,
        progress=progress,
        starts_check=starts_check,
        has_result=has_result,
        result=result,
        check_ended=check_ended,
        check_evaluations=(budget.hessian_steps + tuning.SPARE_STEPS) * observed.batch_size,
    )
    return population, termination.end_if_done(state, transition, incumbent, options, space)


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
    may_be_final = ~jnp.asarray(neighbours.is_searching(state.neighbours))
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
    starts = (certifies | resets_model | last_opportunity) & ~termination.checks_exhausted(check)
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
