"""One step of the main iteration or of feasibility restoration, and the decisions that follow it.

| Phase | Condition | What comes next |
|---|---|---|
| main iteration | f has the `accuracy` that the user asked for | `ACCEPTABLE` |
| main iteration | converged, or stalled at a feasible point | the optimality check |
| main iteration | stalled at an infeasible point | restoration |
| restoration | the violation has reached its target | the main iteration |
| restoration | the smoothed violation is minimised | less smoothing, and at the least smoothing, `INFEASIBLE` |
| restoration | it would end, but this may be no local minimum of the violation | a restart from a point nearby |
| either | x has diverged | `STALLED` or `INFEASIBLE` |
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdcop._support import loops
from jaxdcop._support.trees import tree_where
from jaxdcop.linalg.matrices import matvec, max_norm
from jaxdcop.optimality.certificate import tolerances
from jaxdcop.optimizers.base import Oracle
from jaxdcop.optimizers.newton import tuning
from jaxdcop.optimizers.newton.barrier import initialise
from jaxdcop.optimizers.newton.constraints import existing_inequalities, has_gradient
from jaxdcop.optimizers.newton.direction import Directions, max_penalty_factor, newton_directions
from jaxdcop.optimizers.newton.line_search import Line, Trial, backtrack, choose_line
from jaxdcop.optimizers.newton.restart import restarted
from jaxdcop.optimizers.newton.restoration import next_dual_slopes
from jaxdcop.optimizers.newton.state import RUNNING, IterationState, PrimalDual, with_best
from jaxdcop.optimizers.newton.subproblem import Subproblem, subproblem_at
from jaxdcop.optimizers.perturbation import MAX_PERTURBATIONS
from jaxdcop.problem.points import Evaluated, evaluated_from_vector
from jaxdcop.problem.space import DIVERGENCE_LIMIT, Space
from jaxdcop.results.status import Status


class _Step(NamedTuple):
    """The outcome of a line search."""

    line: Line
    trial: Trial
    iterate: PrimalDual  # the new one, or the old one if no trial point was accepted
    evaluated: Evaluated  # the values at that iterate
    feasible: jax.Array
    relative_norm: jax.Array  # of the full Δx, in the measure of the optimality check's step tolerance
    negligible_decrease: jax.Array  # whether the full step predicts no decrease of φ that matters


class _Restoration(NamedTuple):
    """What a step means for feasibility restoration."""

    enters: jax.Array
    leaves: jax.Array
    minimised: jax.Array  # the smoothed violation is at its minimum for the current smoothing
    fails: jax.Array  # and less smoothing would not help: this is a local minimum of the violation
    smoothing: jax.Array  # for the next step
    target: jax.Array  # for the next step


def take_step(state: IterationState, oracle: Oracle, accuracy: ArrayLike, space: Space) -> IterationState:
    """Step from the iterate, whose derivatives are in `state.point`."""
    subproblem = subproblem_at(state, space)
    point = subproblem.point
    initialised = initialise(state, subproblem.inequalities(point.x, point.values, space), subproblem.scaling, space)
    state = tree_where(state.needs_initialisation, initialised, state)

    residuals = subproblem.residuals(point.x, point.values, state.iterate.slacks, space)
    directions = newton_directions(state, subproblem, residuals, space)
    line = choose_line(state, subproblem, residuals, directions, space)
    trial = backtrack(state, subproblem, line, oracle, space)
    step = _apply(state, subproblem, line, trial, space)

    converged = _has_converged(state, subproblem, step)
    short_steps = _count_short_steps(state, step)
    stalled = _has_stalled(state, step, short_steps)
    restoration = _decide_restoration(state, step, stalled)
    changes_phase = restoration.enters | restoration.leaves
    accurate = _meets_accuracy(state, subproblem, step, directions, accuracy)
    was_restoring = state.restoring
    state = with_best(state, step.evaluated)._replace(
        iterate=step.iterate,
        barrier=line.barrier,
        regularisation=jnp.where(changes_phase, 0, directions.regularisation),
        constraint_scale=line.constraint_scale,
        funnel=_next_funnel(line, trial),
        step_limit=_next_step_limit(state.step_limit, line, trial),
        active=_estimate_active_set(state.iterate, directions, space),
        needs_initialisation=changes_phase,
        warm=jnp.bool(False),
        restoring=(state.restoring | restoration.enters) & ~restoration.leaves,
        was_restored=state.was_restored | restoration.leaves,
        smoothing=restoration.smoothing,
        restoration_target=restoration.target,
        short_steps=jnp.where(changes_phase | restoration.minimised, 0, short_steps).astype(jnp.int32),
        last_step_norm=step.relative_norm,
        last_decrease_negligible=step.negligible_decrease & (short_steps == 0) & ~was_restoring,
        penalty_factor=_next_penalty_factor(state.penalty_factor, line, trial),
        back_off_factor=_next_back_off_factor(state, step),
        wants_check=~state.restoring & (converged | (stalled & ~restoration.enters)),
        status=jnp.where(accurate, Status.ACCEPTABLE, _status(step, restoration)).astype(jnp.int32),
        evaluations=state.evaluations + trial.number,
    )

    def after_restoration_step() -> IterationState:
        updated = state._replace(dual_slopes=_next_dual_slopes(state, subproblem, line, restoration))
        restarts = restoration.fails & _violation_may_fall(state, subproblem, step, directions)
        return tree_where(restarts, _restarted_restoration(state, subproblem, space), updated)

    return loops.cond(was_restoring, after_restoration_step, lambda: state)


def _apply(state: IterationState, subproblem: Subproblem, line: Line, trial: Trial, space: Space) -> _Step:
    """Move to the trial point, if it was accepted."""
    old = state.iterate
    direction = line.direction
    # The multipliers of inconsistent equalities would grow without bound, so they stay as they are. If restoration
    # has reduced their residual, they are only ill-conditioned, and the penalty needs the multipliers to meet them.
    multiplier_length = trial.length * (~line.inconsistent | state.was_restored)
    moved = PrimalDual(
        x=trial.x,
        slacks=trial.slacks,
        duals=trial.duals,
        multipliers=old.multipliers + multiplier_length * direction.multipliers,
    )
    iterate = tree_where(trial.accepted, moved, old)
    values = tree_where(trial.accepted, trial.values, state.point.values)
    evaluated = evaluated_from_vector(iterate.x, values, space)
    return _Step(
        line=line,
        trial=trial,
        iterate=iterate,
        evaluated=evaluated,
        feasible=evaluated.violation == 0,
        relative_norm=max_norm(direction.x / subproblem.scaling.reference),
        negligible_decrease=jnp.abs(line.slope) <= line.gap_tolerance + line.rounding_error,
    )


def _has_converged(state: IterationState, subproblem: Subproblem, step: _Step) -> jax.Array:
    """Whether the iterate is feasible, the duality gap is closed, and neither x nor f is still changing."""
    length = step.trial.length
    failed_a_check = state.checks > 0
    # If the steps keep shrinking at this rate, the next is about as long as the error that this one leaves.
    contraction = step.relative_norm / state.last_step_norm
    next_norm = step.relative_norm * jnp.clip(contraction, tuning.FASTEST_CONTRACTION, 1)
    share = jnp.where(failed_a_check, tuning.NEGLIGIBLE_STEP_AFTER_FAILED_CHECK, tuning.NEGLIGIBLE_STEP)
    x_converged = (next_norm <= share * tolerances(length.dtype).step) & (length > tuning.NEARLY_FULL_STEP)

    # At a minimum that is not strict, x may keep moving. Before the first check, that takes two such steps in a row.
    f_converged = step.negligible_decrease & (failed_a_check | state.last_decrease_negligible)
    f_converged &= ~((contraction < tuning.SLOW_CONTRACTION) & (length > tuning.NEARLY_FULL_STEP))

    # A slack within its rounding error can fall no further, however large its dual.
    resolved_slacks = jnp.maximum(step.iterate.slacks - subproblem.back_off, 0)
    duality_gap = jnp.sum(resolved_slacks * step.iterate.duals, where=subproblem.has_barrier)
    gap_closed = duality_gap <= step.line.gap_tolerance
    return step.trial.accepted & gap_closed & step.feasible & (x_converged | f_converged)


def _meets_accuracy(
    state: IterationState, subproblem: Subproblem, step: _Step, directions: Directions, accuracy: ArrayLike
) -> jax.Array:
    """Whether f is within `accuracy` of its minimum, by the duality gap and the decrease of a long Newton step."""
    iterate = step.iterate
    error = jnp.sum(iterate.slacks * iterate.duals, where=subproblem.has_barrier)
    error += jnp.sum(jnp.abs(iterate.multipliers * step.evaluated.equalities)) + jnp.abs(step.line.slope)
    allowed = tuning.ACCURACY_SHARE * accuracy * jnp.maximum(jnp.abs(step.evaluated.f), accuracy)
    # The estimate rests on a convex model that held along the step.
    long_step = step.trial.accepted & (jnp.minimum(step.trial.length, step.line.dual_length) >= tuning.LONG_STEP)
    model_held = long_step & (directions.regularisation == 0) & jnp.any(subproblem.point.gradient != 0)
    return (error < allowed) & model_held & step.feasible & ~state.restoring


def _count_short_steps(state: IterationState, step: _Step) -> jax.Array:
    """The next `IterationState.short_steps`. A step that only the step limit shortened does not count."""
    trial = step.trial
    cut_short = (trial.length < tuning.SHORT_STEP) & (trial.length < state.step_limit / step.line.norm)
    is_short = ~trial.accepted | step.line.inconsistent | cut_short
    return jnp.where(is_short, state.short_steps + 1, 0)


def _has_stalled(state: IterationState, step: _Step, short_steps: jax.Array) -> jax.Array:
    """Whether the line search failed, too many steps were short, or an infeasible iterate can no longer move."""
    allowed = jnp.where(step.feasible, tuning.FEASIBLE_SHORT_STEPS_FACTOR, 1) * tuning.MAX_SHORT_STEPS
    resolution = tuning.RESOLUTION_ROUNDINGS * jnp.finfo(step.trial.length.dtype).eps
    cannot_move = ~state.restoring & ~step.feasible & (step.relative_norm <= resolution)
    return ~step.trial.accepted | (short_steps >= allowed) | cannot_move


def _decide_restoration(state: IterationState, step: _Step, stalled: jax.Array) -> _Restoration:
    line = step.line
    violation = step.evaluated.violation
    enters = ~state.restoring & stalled & ~step.feasible
    leaves = state.restoring & (violation <= state.restoration_target)
    minimised = state.restoring & (stalled | (-line.slope <= state.smoothing))

    resolution = tuning.RESOLUTION_ROUNDINGS * jnp.finfo(step.trial.length.dtype).eps
    final_smoothing = jnp.maximum(tuning.FINAL_SMOOTHING, resolution) * line.value
    smoothing = jnp.where(minimised, state.smoothing / tuning.SMOOTHING_DIVISOR, state.smoothing)
    new_target = tuning.RESTORED_SHARE * jnp.minimum(violation, state.best.violation)
    return _Restoration(
        enters=enters,
        leaves=leaves,
        minimised=minimised,
        fails=minimised & ~leaves & (state.smoothing <= final_smoothing),
        smoothing=jnp.where(enters, _first_smoothing(violation, state), smoothing),
        target=jnp.where(enters, new_target, state.restoration_target),
    )


def _next_dual_slopes(
    state: IterationState, subproblem: Subproblem, line: Line, restoration: _Restoration
) -> jax.Array:
    in_use = ~restoration.leaves & (restoration.minimised | jnp.any(state.dual_slopes > 0))
    change = matvec(subproblem.point.jacobian, line.direction.x)
    return jnp.where(in_use, next_dual_slopes(subproblem.violation, state.dual_slopes, change), 0)


def _first_smoothing(violation: jax.Array, state: IterationState) -> jax.Array:
    return violation / (tuning.FIRST_SMOOTHING_DIVISOR * max(len(state.constraint_scale), 1))


def _violation_may_fall(
    state: IterationState, subproblem: Subproblem, step: _Step, directions: Directions
) -> jax.Array:
    """Whether restoration ended at a saddle, where a violated constraint has no gradient, or above a known point."""
    is_violated = jnp.abs(subproblem.violation.slopes) > 1 / 2
    is_flat = jnp.any(is_violated & ~has_gradient(subproblem.point)) & (state.perturbations == 0)
    is_saddle = directions.regularisation > 0
    least = state.best.violation
    above_best = (least > 0) & (least < tuning.LOWER_VIOLATION_SHARE * step.evaluated.violation)
    return (is_flat | is_saddle | above_best) & (state.perturbations < MAX_PERTURBATIONS)


def _restarted_restoration(state: IterationState, subproblem: Subproblem, space: Space) -> IterationState:
    """From beside the point of least violation."""
    infeasible = state.best.violation > 0
    x = jnp.where(infeasible, state.best.x, state.iterate.x)
    violation = jnp.where(infeasible, state.best.violation, subproblem.violation.value)
    state = restarted(state, x, subproblem.scaling.reference, space)
    return state._replace(smoothing=_first_smoothing(violation, state))


def _status(step: _Step, restoration: _Restoration) -> jax.Array:
    diverged = max_norm(step.iterate.x) >= DIVERGENCE_LIMIT
    if_diverged = jnp.where(step.feasible, Status.STALLED, Status.INFEASIBLE)
    otherwise = jnp.where(restoration.fails, Status.INFEASIBLE, RUNNING)
    return jnp.where(diverged, if_diverged, otherwise).astype(jnp.int32)


def _next_penalty_factor(factor: jax.Array, line: Line, trial: Trial) -> jax.Array:
    """As in the method of multipliers, P grows while the steps leave too much of the linearised equalities."""
    # A large P costs digits, which matter once the steps are full.
    otherwise = jnp.where(trial.length > tuning.NEARLY_FULL_STEP, 1 / tuning.PENALTY_DECAY, 1)
    factor *= jnp.where(line.misses_equalities, tuning.PENALTY_GROWTH, otherwise)
    return jnp.clip(factor, 1, max_penalty_factor(factor.dtype))


def _next_back_off_factor(state: IterationState, step: _Step) -> jax.Array:
    """Aim further inside while an iterate that has otherwise converged still violates an inequality.

    If the active constraints are nearly dependent, the penalty parameter leaves such a violation for many iterations.
    """
    max_factor = tuning.MAX_BACK_OFF_FACTOR if jnp.finfo(state.barrier.dtype).bits == 64 else 1
    has_settled = step.relative_norm <= tolerances(state.barrier.dtype).step
    grows = has_settled & jnp.any(step.evaluated.inequalities > 0) & ~state.restoring
    return jnp.minimum(state.back_off_factor * jnp.where(grows, tuning.BACK_OFF_GROWTH, 1), max_factor)


def _next_funnel(line: Line, trial: Trial) -> jax.Array:
    """Each feasibility step narrows the funnel, so that objective and feasibility steps cannot undo each other."""
    narrower = jnp.maximum(line.funnel / 2, (line.infeasibility + trial.infeasibility) / 2)
    return jnp.where(trial.accepted & ~trial.is_objective_step, narrower, line.funnel)


def _next_step_limit(step_limit: jax.Array, line: Line, trial: Trial) -> jax.Array:
    """The limit grows for as long as steps reach it without backtracking."""
    reached = (trial.number == 1) & (trial.length * line.norm >= tuning.NEARLY_FULL_STEP * step_limit)
    return jnp.where(reached, tuning.STEP_LIMIT_GROWTH * step_limit, tuning.STEP_LIMIT)


def _estimate_active_set(iterate: PrimalDual, directions: Directions, space: Space) -> jax.Array:
    """The inequalities whose slacks fall faster than their duals, in relative terms, on the way to μ = 0."""
    slack_change = directions.affine.slacks / iterate.slacks
    dual_change = directions.affine.duals / iterate.duals
    return existing_inequalities(space) & (slack_change < dual_change)
