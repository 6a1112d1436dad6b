"""A backtracking line search on two measures: the barrier function φ and the infeasibility θ.

    φ = f − μ Σ log sᵢ,        θ = the weighted ℓ1 norm of (g + s, h).

The step length α starts at the fraction-to-boundary limit and is halved. A trial point is accepted if its values are
finite, θ(α) is within the funnel, and one of these holds, for the Armijo constant η:

    φ(α) ≤ φ(0) + η α min(φ'(0), 0)        an objective step
    θ(α) ≤ (1 − η α) θ(0)                  a feasibility step

In restoration, f is the smoothed violation, θ is 0, and μ is the smoothing σ over the number of barrier terms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support import loops
from jaxdcop._support.sparse import matvec, max_norm
from jaxdcop._support.trees import safe_divide
from jaxdcop.kkt.certificate import tolerances
from jaxdcop.kkt.linearisation import Linearisation
from jaxdcop.model.space import Space
from jaxdcop.optimizers.base import Oracle
from jaxdcop.optimizers.newton import tuning
from jaxdcop.optimizers.newton.barrier import next_barrier, step_to_boundary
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


class Line(NamedTuple):
    """A search direction, and what the trial points along it are compared with."""

    direction: PrimalDual
    barrier: jax.Array  # μ
    gap_tolerance: jax.Array  # a duality gap, or a predicted decrease, that is small enough for the optimality check
    constraint_scale: jax.Array  # (m + p,) the weights in θ
    inconsistent: jax.Array  # whether the linearised equalities have no solution
    value: jax.Array  # φ(0), with the barrier terms measured from the iterate's
    infeasibility: jax.Array  # θ(0)
    slope: jax.Array  # φ'(0)
    rounding_error: jax.Array  # of φ
    funnel: jax.Array  # the largest θ allowed
    norm: jax.Array  # the maximum norm of Δx, in variable scales
    first_length: jax.Array  # α of the first trial point
    dual_length: jax.Array  # the step length of z, which does not backtrack


class Trial(NamedTuple):
    number: jax.Array  # how many points have been evaluated, this one included
    length: jax.Array  # α
    x: jax.Array  # (n,)
    values: jax.Array  # (1 + m + p,) f, g and h
    slacks: jax.Array  # (m + 2n,)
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
    return Line(
        direction=direction,
        barrier=barrier,
        gap_tolerance=tuning.GAP_TOLERANCE_FACTOR * least_barrier * barrier_terms,
        constraint_scale=constraint_scale,
        inconsistent=_equalities_inconsistent(point, direction, residuals, constraint_scale, restoring, space),
        value=objective,
        infeasibility=infeasibility,
        slope=jnp.sum(gradient * direction.x) - barrier * log_slope,
        rounding_error=tuning.COMPARISON_ROUNDINGS * eps * (jnp.abs(objective) + scaling.objective),
        funnel=jnp.where(jnp.isfinite(state.funnel), state.funnel, first_funnel),
        norm=norm,
        first_length=jnp.minimum(step_to_boundary(iterate.slacks, direction.slacks, fraction), state.step_limit / norm),
        dual_length=step_to_boundary(iterate.duals, direction.duals, fraction),
    )


def backtrack(state: IterationState, subproblem: Subproblem, line: Line, oracle: Oracle, space: Space) -> Trial:
    """The first trial point that is accepted, or the last one if the trials or the budget run out."""

    def continues(last: Trial) -> jax.Array:
        within_budget = state.evaluations + last.number < oracle.budget
        return ~last.accepted & (last.number < tuning.MAX_TRIALS) & within_budget

    def next_trial(last: Trial) -> Trial:
        length = line.first_length * jnp.exp2(-1.0 * last.number)
        x = space.project(state.iterate.x + length * line.direction.x)
        trial = last._replace(number=last.number + 1, length=length, x=x, values=oracle.values(x))
        return _acceptance_test(trial, state, subproblem, line, space)

    no_trial = Trial(
        number=jnp.int32(0),
        length=line.first_length,
        x=state.iterate.x,
        values=state.point.values,
        slacks=state.iterate.slacks,
        infeasibility=line.funnel,
        is_objective_step=jnp.bool(False),
        accepted=jnp.bool(False),
    )
    return loops.while_loop(continues, next_trial, no_trial)


def _acceptance_test(trial: Trial, state: IterationState, subproblem: Subproblem, line: Line, space: Space) -> Trial:
    """Complete a trial point that has its length, x and values."""
    old_slacks = state.iterate.slacks
    slacks = old_slacks + trial.length * line.direction.slacks
    # An inequality that is well satisfied takes its true slack, so that its curvature does not count as infeasibility.
    true_slacks = -inequality_values(trial.x, trial.values, space) - subproblem.back_off
    resets = subproblem.has_barrier & general_inequalities(space) & (true_slacks > tuning.SLACK_RESET * slacks)
    slacks = jnp.where(resets, true_slacks, slacks)

    violation = smoothed_violation(trial.values, state.smoothing, state.dual_slopes, space)
    value = jnp.where(state.restoring, violation.value, trial.values[0])
    value -= line.barrier * jnp.sum(jnp.log(slacks / old_slacks), where=subproblem.has_barrier)
    required_change = tuning.ARMIJO * trial.length * jnp.minimum(line.slope, 0)
    is_objective_step = value <= line.value + required_change + line.rounding_error

    residuals = subproblem.residuals(trial.x, trial.values, slacks, space)
    infeasibility = _infeasibility(residuals, line.constraint_scale, state.restoring, space)
    rounding_error = tuning.COMPARISON_ROUNDINGS * jnp.finfo(trial.x.dtype).eps * len(line.constraint_scale)
    is_feasibility_step = line.infeasibility > rounding_error
    is_feasibility_step &= infeasibility <= (1 - tuning.ARMIJO * trial.length) * line.infeasibility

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


def _equalities_inconsistent(
    point: Linearisation,
    direction: PrimalDual,
    residuals: Residuals,
    constraint_scale: jax.Array,
    restoring: jax.Array,
    space: Space,
) -> jax.Array:
    """Whether even the full step leaves much of the residual of the linearised equalities."""
    _, d_h = to_barrier_layout(point.constraint_change(direction.x), space)
    linearised = residuals.equalities[None] + jnp.stack([0 * direction.multipliers, d_h])  # (2, p): at α = 0 and 1
    before, after = jnp.sum(jnp.abs(linearised) * constraint_scale[None, space.inequalities :], axis=1)
    significant = before > tolerances(point.x.dtype).step
    return ~restoring & (after > tuning.INCONSISTENT_SHARE * before) & significant
