"""A backtracking line search on two measures: the barrier function φ and the infeasibility θ.

    φ = f − μ Σ log sᵢ,        θ = the weighted ℓ1 norm of (g + s, h).

The step length α starts at the fraction-to-boundary limit and is halved. A trial point is accepted if its values are
finite, θ(α) is within the funnel, and one of these holds, for the Armijo constant η:

    φ(α) ≤ φ(0) + η α min(φ'(0), 0)        an objective step
    θ(α) ≤ (1 − η α) θ(0)                  a feasibility step

After a small change, a full step is tried first (`clipping.py`).
In restoration, f is the smoothed violation, θ is 0, and μ is the smoothing σ over the number of barrier terms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support import loops
from jaxdcop._support.trees import safe_divide
from jaxdcop.linalg.matrices import matvec, max_norm
from jaxdcop.optimality.certificate import tolerances
from jaxdcop.optimality.linearisation import Linearisation
from jaxdcop.optimizers.base import Oracle
from jaxdcop.optimizers.newton import tuning
from jaxdcop.optimizers.newton.barrier import next_barrier, step_to_boundary
from jaxdcop.optimizers.newton.clipping import clipped_length, clipped_step
from jaxdcop.optimizers.newton.constraints import (
    Residuals,
    count_at_least_one,
    general_inequalities,
    inequality_values,
    to_barrier_layout,
    to_kkt_layout,
)
from jaxdcop.optimizers.newton.direction import Directions
from jaxdcop.optimizers.newton.restoration import smoothed_violation
from jaxdcop.optimizers.newton.state import IterationState, PrimalDual
from jaxdcop.optimizers.newton.subproblem import Subproblem
from jaxdcop.problem.space import Space


class Line(NamedTuple):
    """A search direction, and what the trial points along it are compared with."""

    direction: PrimalDual
    barrier: jax.Array  # μ
    gap_tolerance: jax.Array  # a duality gap, or a predicted decrease, that is small enough for the optimality check
    constraint_scale: jax.Array  # (m + p,) the weights in θ
    misses_equalities: jax.Array  # whether even the full step leaves much of the linearised equalities' residual
    inconsistent: jax.Array  # and that residual was there before, so they may have no solution
    value: jax.Array  # φ(0), with the barrier terms measured from the iterate's
    infeasibility: jax.Array  # θ(0)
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
    """Choose μ, and with it the direction and the first step length."""
    point = subproblem.point
    scaling = subproblem.scaling
    iterate = state.iterate
    restoring = state.restoring
    objective = point.values[0]
    tolerance = tolerances(point.x.dtype)
    eps = jnp.finfo(point.x.dtype).eps
    barrier_terms = count_at_least_one(subproblem.has_barrier)

    # μ need only fall until the duality gap is well within both tolerances of the optimality check.
    allowed_gain = jnp.minimum(
        tolerance.objective * jnp.maximum(jnp.abs(objective), 1), tolerance.step**2 * scaling.objective
    )
    least_barrier = state.final_gap_share * allowed_gain / barrier_terms
    main_barrier = next_barrier(state, directions, residuals, least_barrier, space)
    barrier = jnp.where(restoring, state.smoothing / barrier_terms, main_barrier)
    direction = directions.at(barrier)

    # The first variable scales may have been far too small, so the weights in θ may fall.
    ranges = point.absolute().constraint_change(scaling.variables)[: len(state.constraint_scale)]
    constraint_scale = jnp.minimum(state.constraint_scale, safe_divide(1.0, ranges, jnp.inf))
    infeasibility = _infeasibility(residuals, constraint_scale, restoring, space)
    first_funnel = tuning.FIRST_FUNNEL_FACTOR * infeasibility + 1

    gradient = jnp.where(restoring, matvec(point.jacobian.T, subproblem.violation.slopes), point.gradient)
    log_slope = jnp.sum(direction.slacks / iterate.slacks, where=subproblem.has_barrier)

    relative_gap = barrier * barrier_terms / scaling.objective
    fraction = jnp.clip(1 - relative_gap, tuning.MIN_FRACTION_TO_BOUNDARY, 1 - tuning.BOUNDARY_ROUNDINGS * eps)
    norm = max_norm(direction.x / scaling.variables)
    before, after = _linearised_residuals(point, direction, residuals, constraint_scale, space)
    misses = ~restoring & (after > tuning.INCONSISTENT_SHARE * before)
    return Line(
        direction=direction,
        barrier=barrier,
        gap_tolerance=tuning.GAP_TOLERANCE_FACTOR * least_barrier * barrier_terms,
        constraint_scale=constraint_scale,
        misses_equalities=misses & (after > tuning.MISSED_SHARE * tolerance.step),
        inconsistent=misses & (before > tolerance.step),
        value=objective,
        infeasibility=infeasibility,
        slope=jnp.sum(gradient * direction.x) - barrier * log_slope,
        rounding_error=tuning.COMPARISON_ROUNDINGS * eps * (jnp.abs(objective) + scaling.objective),
        funnel=jnp.where(jnp.isfinite(state.funnel), state.funnel, first_funnel),
        norm=norm,
        first_length=jnp.minimum(step_to_boundary(iterate.slacks, direction.slacks, fraction), state.step_limit / norm),
        fraction=fraction,
        dual_length=step_to_boundary(iterate.duals, direction.duals, fraction),
    )


def backtrack(state: IterationState, subproblem: Subproblem, line: Line, oracle: Oracle, space: Space) -> Trial:
    """The first trial point that is accepted, or the last one if the trials or the budget run out."""

    def continues(last: Trial) -> jax.Array:
        within_budget = state.evaluations + last.number < oracle.budget
        return ~last.accepted & (last.number < tuning.MAX_TRIALS) & within_budget

    iterate = state.iterate
    direction = line.direction
    multiple = clipped_length(state, subproblem, direction, jnp.minimum(line.first_length, line.dual_length))
    clips = multiple > 0

    def next_trial(last: Trial) -> Trial:
        is_clipped = clips & (last.number == 0)
        length = jnp.where(is_clipped, multiple, line.first_length * jnp.exp2(1.0 * (clips - last.number)))
        full_step = jax.tree.map(lambda each: multiple * each, direction)
        clipped = clipped_step(iterate, full_step, line.fraction, subproblem.has_barrier, space)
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
        number=jnp.int32(0),
        length=line.first_length,
        x=iterate.x,
        values=state.point.values,
        slacks=iterate.slacks,
        duals=iterate.duals,
        infeasibility=line.funnel,
        is_objective_step=jnp.bool(False),
        accepted=jnp.bool(False),
    )
    return loops.while_loop(continues, next_trial, no_trial)


def _acceptance_test(trial: Trial, state: IterationState, subproblem: Subproblem, line: Line, space: Space) -> Trial:
    """Complete a trial point that has its length, its values, and its primal and dual variables."""
    old_slacks = state.iterate.slacks
    slacks = trial.slacks
    # An inequality that is well satisfied takes its true slack, so that its curvature does not count as infeasibility.
    true_slacks = -inequality_values(trial.x, trial.values, space) - subproblem.back_off
    resets = subproblem.has_barrier & general_inequalities(space) & (true_slacks > tuning.SLACK_RESET * slacks)
    slacks = jnp.where(resets, true_slacks, slacks)

    violation = smoothed_violation(trial.values, state.smoothing, state.dual_slopes, space)
    value = jnp.where(state.restoring, violation.value, trial.values[0])
    value -= line.barrier * jnp.sum(jnp.log(slacks / old_slacks), where=subproblem.has_barrier)
    rounding_error = tuning.COMPARISON_ROUNDINGS * jnp.finfo(trial.x.dtype).eps * len(line.constraint_scale)
    is_infeasible = line.infeasibility > rounding_error
    # Removing a residual that is too small to measure may still raise φ, about as much as its slope predicts.
    if_rising = jnp.where(is_infeasible, 0, tuning.PREDICTED_RISE_FACTOR)
    allowed_change = trial.length * line.slope * jnp.where(line.slope < 0, tuning.ARMIJO, if_rising)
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


def _linearised_residuals(
    point: Linearisation, direction: PrimalDual, residuals: Residuals, constraint_scale: jax.Array, space: Space
) -> jax.Array:
    """The weighted ℓ1 norm of the linearised equalities, before and after the full step."""
    _, d_h = to_barrier_layout(point.constraint_change(direction.x), space)
    linearised = residuals.equalities[None] + jnp.stack([0 * direction.multipliers, d_h])
    return jnp.sum(jnp.abs(linearised) * constraint_scale[None, space.inequalities :], axis=1)
