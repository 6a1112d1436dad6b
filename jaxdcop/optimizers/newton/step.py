"""One step of the main iteration or of feasibility restoration, and the decisions that follow it.

| Phase | Condition | What comes next |
|---|---|---|
| main iteration | f has the `accuracy` that the user asked for | `ACCEPTABLE` |
| main iteration | converged, or stalled at a feasible point | the optimality check |
| main iteration | stalled at an infeasible point | restoration |
| restoration | the violation has reached its target | the main iteration |
| restoration | the smoothed violation is minimised | less smoothing, and at the least smoothing, `INFEASIBLE` |
| restoration | it would end, but this may be no local minimum of the violation | a restart from a point nearby |
| main iteration | x has diverged, and no feasible point is known | restoration, from the first point |
| either | x has diverged otherwise | `STALLED` or `INFEASIBLE` |
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdcop._support import loops
from jaxdcop._support.trees import safe_divide, tree_where
from jaxdcop.linalg.matrices import matvec, max_norm
from jaxdcop.optimality.certificate import tolerances
from jaxdcop.optimality.linearisation import Scaling
from jaxdcop.optimizers.newton import tuning
from jaxdcop.optimizers.newton.barrier import Directions, final_gap, predict_and_correct, step_to_boundary
from jaxdcop.optimizers.newton.direction import (
    SmoothedViolation,
    Subproblem,
    max_penalty_factor,
    next_dual_slopes,
    smoothed_violation,
    start_magnitudes,
    subproblem_at,
)
from jaxdcop.optimizers.newton.state import (
    RUNNING,
    WANTS_RESTART,
    IterationState,
    Oracle,
    PrimalDual,
    Residuals,
    count_at_least_one,
    existing_inequalities,
    general_inequalities,
    has_gradient,
    inequality_values,
    to_barrier_layout,
    to_kkt_layout,
    with_best,
)
from jaxdcop.optimizers.perturbation import MAX_PERTURBATIONS
from jaxdcop.problem.points import Evaluated, evaluated_from_vector
from jaxdcop.problem.space import DIVERGENCE_LIMIT, Space
from jaxdcop.results.status import Status

# ----------------------------------------------------------------------------------------------------------------------
# A start near the central path sᵢzᵢ = μ.


def pushed_inside(x: jax.Array, distance: jax.Array, space: Space) -> jax.Array:
    """The point nearest x that is about `distance` from its bounds."""
    rounding = tuning.INTERIOR_ROUNDINGS * jnp.finfo(x.dtype).eps * jnp.abs(x)
    largest = (space.upper - space.lower) / tuning.PUSH_WIDTH_DIVISOR
    distance = jnp.minimum(jnp.maximum(distance, rounding), largest)
    return jnp.clip(x, space.lower + distance, space.upper - distance)


def cold_start_point(x: jax.Array, space: Space) -> jax.Array:
    magnitude = jnp.where(x == 0, 1, jnp.abs(x))
    return pushed_inside(x, tuning.COLD_PUSH * jnp.minimum(magnitude, space.upper - space.lower), space)


def initialise(state: IterationState, c: jax.Array, scaling: Scaling, space: Space) -> IterationState:
    """Choose μ, and slacks and duals near the central path, for the inequality values `c`.

    A warm start keeps the larger of each pair of slack and dual, and raises the other.
    """
    old = state.iterate
    exists = existing_inequalities(space)
    # How much each constraint can change when every variable moves by its scale.
    ranges = state.point.absolute().constraint_change(scaling.variables)
    inequality_ranges, _ = to_barrier_layout(jnp.where(ranges > 0, ranges, 1), space, signed=False)

    cold_share = jnp.where(state.perturbations > 0, tuning.RESTART_BARRIER, tuning.COLD_BARRIER)
    gap_share = jnp.where(state.warm, tuning.WARM_BARRIER, cold_share)
    barrier = gap_share * scaling.objective / count_at_least_one(exists)

    warm_slacks = jnp.minimum(barrier / old.duals, jnp.sqrt(barrier / scaling.objective) * inequality_ranges)
    # A slack that is small beside the violation would block the first steps. Changes of many variables partly cancel.
    cold_slacks = jnp.maximum(tuning.COLD_SLACK * inequality_ranges / jnp.sqrt(count_at_least_one(space.continuous)), c)
    least_slacks = jnp.where(state.warm, warm_slacks, cold_slacks)
    # x is strictly inside its bounds, so those take their true slacks.
    slacks = jnp.where(general_inequalities(space), jnp.maximum(-c, least_slacks), -c)
    # An inequality whose limit has moved far away would bring a duality gap that dwarfs the objective.
    keeps_dual = state.warm & (slacks <= tuning.FAR_SLACK * inequality_ranges)
    duals = jnp.maximum(jnp.where(keeps_dual, old.duals, 0), barrier / slacks)
    return state._replace(
        iterate=PrimalDual(
            x=old.x,
            slacks=jnp.where(exists, slacks, 1),
            duals=jnp.where(exists, duals, 1),
            multipliers=jnp.where(state.warm, old.multipliers, 0),
        ),
        barrier=barrier,
        penalty_factor=jnp.where(state.warm | state.restoring, 1, max_penalty_factor(c.dtype)).astype(c.dtype),
        constraint_scale=safe_divide(1.0, ranges[: space.inequalities + space.equalities], 1.0),
        funnel=jnp.inf + barrier,  # the sum has the type of the other scalars
    )


# ----------------------------------------------------------------------------------------------------------------------
# The clipped step, which lets many constraints enter or leave the active set in one iteration after a small change.
#
# A warm start has a tiny μ. So the fraction-to-boundary rule stops the whole step at the first constraint that it
# meets, and each such constraint costs an iteration. The clipped step is the full Newton step, in which only the
# slacks, duals and variables that would cross the boundary stop short of it. This resembles the primal-dual active-set
# method of Hintermüller, Ito and Kunisch (SIAM Journal on Optimization, 2002).
#
# It is the line search's first trial, and has to pass the same test as the others.


def tries_clipped_step(state: IterationState, subproblem: Subproblem, line: "Line") -> jax.Array:
    """Whether the change is small, and the fraction-to-boundary rule cuts the step short."""
    is_small = max_norm(line.direction.x / subproblem.scaling.reference) < tuning.LARGE_CHANGE
    is_blocked = jnp.minimum(line.first_length, line.dual_length) < tuning.NEARLY_FULL_STEP
    return state.follows_change & is_small & is_blocked


def clipped_step(
    iterate: PrimalDual, direction: PrimalDual, fraction: jax.Array, has_barrier: jax.Array, space: Space
) -> PrimalDual:
    """The full step, except that no slack or dual falls by more than this fraction of its value."""
    m = space.inequalities
    to_lower, to_upper = jnp.where(has_barrier, fraction * iterate.slacks, jnp.inf)[m:].reshape(2, -1)
    d_x = jnp.clip(direction.x, -to_lower, to_upper)
    # The slacks of both bounds follow their variable.
    cut = direction.x - d_x
    d_slacks = direction.slacks + has_barrier * jnp.concatenate([jnp.zeros(m), -cut, cut])
    return PrimalDual(
        x=iterate.x + d_x,
        slacks=jnp.maximum(iterate.slacks + d_slacks, (1 - fraction) * iterate.slacks),
        duals=jnp.maximum(iterate.duals + direction.duals, (1 - fraction) * iterate.duals),
        multipliers=iterate.multipliers + direction.multipliers,
    )


# ----------------------------------------------------------------------------------------------------------------------
# A backtracking line search on two measures: the barrier function φ and the infeasibility θ.
#
#     φ = f − Σ tᵢ log sᵢ,        θ = the weighted ℓ1 norm of (g + s, h).
#
# The weights t are the targets of the direction, so that it descends on φ at a feasible point.
# The step length α starts at the fraction-to-boundary limit and is halved. A trial point is accepted if its values are
# finite, θ(α) is within the funnel, and one of these holds, for the Armijo constant η:
#
#     φ(α) ≤ φ(0) + η min(Δ(α), 0)           an objective step
#     θ(α) ≤ (1 − η α) θ(0)                  a feasibility step
#
# Δ is the change of φ if f and c were linear. It keeps the logarithms, whose slope at a tiny slack promises far more
# than any step can give.
# After a small change, a full step is tried first (`clipped_step`).
# In restoration, f is the smoothed violation, θ is 0, and μ is the smoothing σ over the number of barrier terms.


class Line(NamedTuple):
    """A search direction, and what the trial points along it are compared with."""

    direction: PrimalDual
    constraint_change: jax.Array  # (m + p,) of g and h over the full step, to first order
    targets: jax.Array  # (m + 2n,) t
    gap_tolerance: jax.Array  # a duality gap, or a predicted decrease, that is small enough for the optimality check
    constraint_scale: jax.Array  # (m + p,) the weights in θ
    misses_equalities: jax.Array  # whether even the full step leaves much of the linearised equalities' residual
    inconsistent: jax.Array  # and that residual was there before, so they may have no solution
    value: jax.Array  # φ(0), with the barrier terms measured from the iterate's
    infeasibility: jax.Array  # θ(0)
    objective_slope: jax.Array  # f'(0)
    slope: jax.Array  # φ'(0)
    rounding_error: jax.Array  # of φ
    funnel: jax.Array  # the largest θ allowed
    norm: jax.Array  # the maximum norm of Δx, in variable scales
    first_length: jax.Array  # α of the first trial point
    fraction: jax.Array  # τ: no slack or dual falls by more than this share of its value
    dual_length: jax.Array  # the step length of z, which does not backtrack


class Trial(NamedTuple):
    number: jax.Array  # how many points have been evaluated, this one included
    length: jax.Array  # α
    x: jax.Array  # (n,)
    values: jax.Array  # (1 + m + p,) f, g and h
    slacks: jax.Array  # (m + 2n,)
    duals: jax.Array  # (m + 2n,)
    infeasibility: jax.Array  # θ(α)
    is_objective_step: jax.Array
    accepted: jax.Array


def choose_line(
    state: IterationState, subproblem: Subproblem, residuals: Residuals, directions: Directions, space: Space
) -> Line:
    """The first step length, and φ and θ at the iterate."""
    point = subproblem.point
    scaling = subproblem.scaling
    iterate = state.iterate
    restoring = state.restoring
    objective = point.values[0]
    tolerance = tolerances(point.x.dtype)
    eps = jnp.finfo(point.x.dtype).eps
    direction = directions.corrected

    # The first variable scales may have been far too small, so the weights in θ may fall.
    ranges = point.absolute().constraint_change(scaling.variables)[: len(state.constraint_scale)]
    constraint_scale = jnp.minimum(state.constraint_scale, safe_divide(1.0, ranges, jnp.inf))
    infeasibility = _infeasibility(residuals, constraint_scale, restoring, space)
    first_funnel = tuning.FIRST_FUNNEL_FACTOR * infeasibility + 1

    change = matvec(point.jacobian, direction.x)  # of g and h
    objective_slope = jnp.where(
        restoring, jnp.sum(subproblem.violation.slopes * change), jnp.sum(point.gradient * direction.x)
    )
    log_slope = jnp.sum(directions.targets * direction.slacks / iterate.slacks, where=subproblem.has_barrier)

    relative_gap = directions.barrier * count_at_least_one(subproblem.has_barrier) / scaling.objective
    fraction = jnp.clip(1 - relative_gap, tuning.MIN_FRACTION_TO_BOUNDARY, 1 - tuning.BOUNDARY_ROUNDINGS * eps)
    norm = max_norm(direction.x / scaling.variables)
    # The weighted ℓ1 norm of the linearised equalities, before and after the full step.
    h, weights = residuals.equalities, constraint_scale[space.inequalities :]
    before = jnp.sum(jnp.abs(h) * weights)
    after = jnp.sum(jnp.abs(h + change[space.inequalities :]) * weights)
    misses = ~restoring & (after > tuning.INCONSISTENT_SHARE * before)
    return Line(
        direction=direction,
        constraint_change=change,
        targets=directions.targets,
        gap_tolerance=tuning.GAP_TOLERANCE_FACTOR * final_gap(state, subproblem),
        constraint_scale=constraint_scale,
        misses_equalities=misses & (after > tuning.MISSED_SHARE * tolerance.step),
        inconsistent=misses & (before > tolerance.step),
        value=objective,
        infeasibility=infeasibility,
        objective_slope=objective_slope,
        slope=objective_slope - log_slope,
        rounding_error=tuning.COMPARISON_ROUNDINGS * eps * (jnp.abs(objective) + scaling.objective),
        funnel=jnp.where(jnp.isfinite(state.funnel), state.funnel, first_funnel),
        norm=norm,
        first_length=jnp.minimum(step_to_boundary(iterate.slacks, direction.slacks, fraction), state.step_limit / norm),
        fraction=fraction,
        dual_length=step_to_boundary(iterate.duals, direction.duals, fraction),
    )


def backtrack(state: IterationState, subproblem: Subproblem, line: Line, oracle: Oracle, space: Space) -> Trial:
    """The first trial point that is accepted, or the last if trials or budget run out. Under `vmap`, the next one."""
    iterate = state.iterate
    direction = line.direction
    clips = tries_clipped_step(state, subproblem, line)

    def next_trial(last: Trial) -> Trial:
        is_clipped = clips & (last.number == 0)
        length = jnp.where(is_clipped, 1, line.first_length * jnp.exp2(1.0 * (clips - last.number)))
        clipped = clipped_step(iterate, direction, line.fraction, subproblem.has_barrier, space)
        x = space.project(jnp.where(is_clipped, clipped.x, iterate.x + length * direction.x))
        trial = last._replace(
            number=last.number + 1,
            length=length,
            x=x,
            values=oracle.values(x),
            slacks=jnp.where(is_clipped, clipped.slacks, iterate.slacks + length * direction.slacks),
            duals=jnp.where(is_clipped, clipped.duals, iterate.duals + line.dual_length * direction.duals),
        )
        return _acceptance_test(trial, state, subproblem, line, space)

    no_trial = Trial(
        number=state.rejected_trials,
        length=line.first_length,
        x=iterate.x,
        values=state.point.values,
        slacks=iterate.slacks,
        duals=iterate.duals,
        infeasibility=line.funnel,
        is_objective_step=jnp.bool(False),
        accepted=jnp.bool(False),
    )
    return loops.until_done(lambda last: _needs_another(last, state, oracle), next_trial, no_trial)


def _needs_another(last: Trial, state: IterationState, oracle: Oracle) -> jax.Array:
    within_budget = state.evaluations + last.number < oracle.budget
    return ~last.accepted & (last.number < tuning.MAX_TRIALS) & within_budget


def _acceptance_test(trial: Trial, state: IterationState, subproblem: Subproblem, line: Line, space: Space) -> Trial:
    """Complete a trial point that has its length, its values, and its primal and dual variables."""

    def barrier_change(slacks: jax.Array) -> jax.Array:
        return -jnp.sum(line.targets * jnp.log(slacks / state.iterate.slacks), where=subproblem.has_barrier)

    slacks = trial.slacks
    predicted_change = trial.length * line.objective_slope + barrier_change(slacks)  # Δ
    # An inequality that is well satisfied takes its true slack, so that its curvature does not count as infeasibility.
    true_slacks = -inequality_values(trial.x, trial.values, space) - subproblem.back_off
    resets = subproblem.has_barrier & general_inequalities(space) & (true_slacks > tuning.SLACK_RESET * slacks)
    slacks = jnp.where(resets, true_slacks, slacks)

    value = loops.cond(
        state.restoring,
        lambda: smoothed_violation(trial.values, state.smoothing, state.dual_slopes, space).value,
        lambda: trial.values[0],
    )
    value += barrier_change(slacks)
    rounding_error = tuning.COMPARISON_ROUNDINGS * jnp.finfo(trial.x.dtype).eps * len(line.constraint_scale)
    is_infeasible = line.infeasibility > rounding_error
    # Removing a residual that is too small to measure may still raise φ, about as much as its slope predicts.
    if_rising = jnp.where(is_infeasible, 0, tuning.PREDICTED_RISE_FACTOR * trial.length * line.slope)
    allowed_change = jnp.where(line.slope < 0, tuning.ARMIJO * jnp.minimum(predicted_change, 0), if_rising)
    is_objective_step = value <= line.value + allowed_change + line.rounding_error

    residuals = subproblem.residuals(trial.x, trial.values, slacks, space)
    infeasibility = _infeasibility(residuals, line.constraint_scale, state.restoring, space)
    is_feasibility_step = is_infeasible & (infeasibility <= (1 - tuning.ARMIJO * trial.length) * line.infeasibility)

    admissible = jnp.all(jnp.isfinite(trial.values)) & (infeasibility <= line.funnel)
    return trial._replace(
        slacks=slacks,
        infeasibility=infeasibility,
        is_objective_step=is_objective_step,
        accepted=admissible & (is_objective_step | is_feasibility_step),
    )


def _infeasibility(residuals: Residuals, constraint_scale: jax.Array, restoring: jax.Array, space: Space) -> jax.Array:
    """θ. The bounds always hold, so they have no part in it."""
    of_g_and_h = to_kkt_layout(residuals.inequalities, residuals.equalities, space)[: len(constraint_scale)]
    return jnp.sum(jnp.abs(of_g_and_h) * constraint_scale) * ~restoring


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


def take_step(
    state: IterationState, violation: SmoothedViolation, oracle: Oracle, accuracy: ArrayLike, space: Space
) -> IterationState:
    """Step from the iterate, whose derivatives are in `state.point`. It is void if it leaves any `rejected_trials`."""
    subproblem = subproblem_at(state, violation, space)
    point = subproblem.point
    c = subproblem.inequalities(point.x, point.values, space)
    state = loops.cond(
        state.needs_initialisation, lambda: initialise(state, c, subproblem.scaling, space), lambda: state
    )

    residuals = subproblem.residuals(point.x, point.values, state.iterate.slacks, space)
    directions = predict_and_correct(state, subproblem, residuals, space)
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
        barrier=directions.barrier,
        regularisation=jnp.where(changes_phase, 0, directions.regularisation),
        constraint_scale=line.constraint_scale,
        funnel=_next_funnel(line, trial),
        step_limit=_next_step_limit(state.step_limit, line, trial),
        rejected_trials=jnp.where(_needs_another(trial, state, oracle), trial.number, 0),
        reference=subproblem.scaling.reference,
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
        status=jnp.where(accurate, Status.ACCEPTABLE, RUNNING).astype(jnp.int32),
        evaluations=state.evaluations + trial.number,
    )

    def after_restoration_step() -> IterationState:
        updated = state._replace(dual_slopes=_next_dual_slopes(state, subproblem, line, restoration))
        if_diverged = jnp.where(step.feasible, Status.STALLED, Status.INFEASIBLE)
        status = jnp.where(diverged, if_diverged, jnp.where(restoration.fails, Status.INFEASIBLE, RUNNING))
        restarts = restoration.fails & _violation_may_fall(state, subproblem, step, directions)
        return tree_where(
            restarts, _restart_restoration(updated, subproblem), updated._replace(status=status.astype(jnp.int32))
        )

    diverged = max_norm(step.iterate.x) >= DIVERGENCE_LIMIT
    phase = jnp.where(was_restoring, 2, diverged * 1)
    return loops.switch(phase, [lambda: state, lambda: _after_divergence(state, space), after_restoration_step])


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
    """Whether the line search failed, too many steps were short, or the iterate can no longer move."""
    allowed = jnp.where(step.feasible, tuning.FEASIBLE_SHORT_STEPS_FACTOR, 1) * tuning.MAX_SHORT_STEPS
    resolution = tuning.RESOLUTION_ROUNDINGS * jnp.finfo(step.trial.length.dtype).eps
    # A feasible x may be at the solution while μ is still falling. After a failed check, it has fallen far.
    cannot_move = ~state.restoring & (~step.feasible | (state.checks > 0)) & (step.relative_norm <= resolution)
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
    return jnp.where(in_use, next_dual_slopes(subproblem.violation, state.dual_slopes, line.constraint_change), 0)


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


def _restart_restoration(state: IterationState, subproblem: Subproblem) -> IterationState:
    """From beside the point of least violation."""
    infeasible = state.best.violation > 0
    violation = jnp.where(infeasible, state.best.violation, subproblem.violation.value)
    return state._replace(
        iterate=state.iterate._replace(x=jnp.where(infeasible, state.best.x, state.iterate.x)),
        smoothing=_first_smoothing(violation, state),
        status=jnp.int32(WANTS_RESTART),
    )


def _after_divergence(state: IterationState, space: Space) -> IterationState:
    """An unbounded f can draw the iterates away before any is feasible. Only restoration shows whether one can be."""
    restores = (state.best.violation > 0) & (state.perturbations < MAX_PERTURBATIONS)
    return state._replace(
        iterate=state.iterate._replace(x=jnp.where(restores, space.centre, state.iterate.x)),
        reference=start_magnitudes(space.centre, space),
        step_limit=jnp.full_like(state.step_limit, tuning.STEP_LIMIT),
        restoring=jnp.bool(True),
        smoothing=_first_smoothing(state.best.violation, state),
        restoration_target=jnp.zeros_like(state.restoration_target),
        status=jnp.where(restores, WANTS_RESTART, Status.STALLED).astype(jnp.int32),
    )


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
    narrower = jnp.maximum(tuning.FUNNEL_NARROWING * line.funnel, (line.infeasibility + trial.infeasibility) / 2)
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
