"""The step computation of SQP: the elastic QP, the penalties and multipliers, the convergence test, and the next trial.

In scaled variables, with l, u and μ as in `sqp_state`, the step p solves

    minimise    ∇fᵀp + pᵀB p / 2 + ν Σᵢ dist(cᵢ + ∇cᵢᵀp, [lᵢ, uᵢ])
    subject to  the bounds on x + p,  and |p|∞ ≤ a multiple of the trust radius

This is the Sℓ1QP subproblem (Nocedal and Wright, Numerical Optimization, 2006). The elastic penalty ν is so large that
p is the usual SQP step if the linearised constraints are consistent. If they conflict, p reduces their violation, which
we call restoration. With the QP's multipliers λ, the merit function's penalties follow Powell's rule (1978):

    μᵢ ← max(κ |λᵢ|, (μᵢ + |λᵢ|) / 2)

We depart from it by a factor κ > 1, a small floor, and the ceiling ν.

A step longer than the trust radius is shortened to t p + (1 − t) n, where the normal step n only restores the active
constraints, and is itself cut to the radius. So the move along the constraints is cut, and not the return to them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.trees import safe_divide
from jaxdcop.linalg.matrices import matmul, matvec, max_norm
from jaxdcop.linalg.qp import solve_qp
from jaxdcop.optimality.certificate import tolerances
from jaxdcop.optimizers.hybrid import tuning
from jaxdcop.optimizers.hybrid.sqp_state import SQPState, constraint_limits, merit, violations
from jaxdcop.problem.space import DIVERGENCE_LIMIT, Space


class Progress(NamedTuple):
    """How far the iterate is from the end of the search. All fields are scalars."""

    merit: jax.Array  # φ, which is about the f that it would have if made feasible
    predicted_decrease: jax.Array  # of φ, by the full step
    step_length: jax.Array  # of the full step, scaled
    stationary: jax.Array  # it is feasible, and the steps have converged
    stalled: jax.Array  # the trust radius has vanished, the step is not finite, or x has diverged
    finished: jax.Array  # either of these, or it has converged to an infeasible point
    start_not_finite: jax.Array  # the values or the Jacobian at the starting point were not finite


class _Step(NamedTuple):
    """The solution of the QP, in scaled variables."""

    full: jax.Array  # (D,) p
    normal: jax.Array  # (D,) n
    length: jax.Array  # |p|∞
    jacobian: jax.Array  # (1 + m, D) of f, g and h
    gradient_norms: jax.Array  # (m,) |∇cᵢ|∞
    predicted_values: jax.Array  # (1 + m,) of f, g and h after p, by their linearisation
    multipliers: jax.Array  # (m,) of g and h
    bound_multipliers: jax.Array  # (D,) of the limits on p, positive at an upper one
    on_bound: jax.Array  # (D,) whether p ends on a bound, and not on the edge of the trust region
    elastic_penalty: jax.Array  # ν
    conflict: jax.Array  # whether p leaves a linearised constraint violated


def compute_step(
    sqp: SQPState, space: Space, converge_in_x: jax.Array, low_accuracy: bool
) -> tuple[SQPState, Progress]:
    """Choose the next trial, and test for convergence.

    Args:
        sqp: the state after the acceptance test.
        space: the bounds, and the numbers of constraints.
        converge_in_x: whether x has to converge too, and not only f.
        low_accuracy: ask for no more accuracy than an optimality check by finite differences needs.

    Returns:
        The state with its next `trial`, and the progress at its iterate.
    """
    step = _solve_subproblem(sqp, space)
    empty_interior = _conflict_is_due_to_backoff(sqp, step, space)
    sqp = _update_penalties_and_multipliers(sqp, step, empty_interior)
    sqp, progress = _test_convergence(sqp, step, empty_interior, converge_in_x, low_accuracy, space)
    return _set_trial(sqp, step, progress, space), progress


def _solve_subproblem(sqp: SQPState, space: Space) -> _Step:
    scale = sqp.model.scale
    count = sqp.constraint_count
    constraints = sqp.values[1:]
    jacobian = sqp.jacobian * scale[None]
    gradient = jacobian[0]
    gradient_norms = max_norm(jacobian[1:])

    # A full step is shortened afterwards, as in a line search. Restoration has no curvature to
    # go by, so it needs a trust region.
    radius = sqp.trust_radius * jnp.where(sqp.restoring, 1, tuning.QP_RADIUS_FACTOR)
    fraction = jnp.where(sqp.avoids_bounds, tuning.FRACTION_TO_BOUNDARY, 1)
    to_lower = jnp.where(scale > 0, fraction * (space.lower - sqp.x) / scale, 0)
    to_upper = jnp.where(scale > 0, fraction * (space.upper - sqp.x) / scale, 0)
    min_step = jnp.maximum(to_lower, -radius)
    max_step = jnp.minimum(to_upper, radius)

    # The size of the gradient of the QP's objective, over a step of length 1.
    least_curvature = safe_divide(1.0, max_norm(jnp.diagonal(sqp.model.inverse_hessian)), 1.0)
    objective_slope = jnp.maximum(max_norm(gradient), least_curvature)
    elastic_penalty = _elastic_penalty(sqp, jacobian[1:], gradient_norms, objective_slope, radius, space)
    # The QP solver takes only finite penalties. This one makes the limits on the step hard.
    bound_penalty = objective_slope / jnp.finfo(sqp.x.dtype).eps ** 2

    lower, upper = constraint_limits(sqp.backoff, space)
    solution = solve_qp(
        sqp.model.inverse_hessian,
        gradient,
        jnp.concatenate([jacobian[1:], jnp.eye(len(gradient))]),
        jnp.concatenate([lower - constraints, min_step]),
        jnp.concatenate([upper - constraints, max_step]),
        jnp.concatenate([jnp.full(count, elastic_penalty), jnp.full(len(gradient), bound_penalty)]),
    )
    full = jnp.clip(solution.step, min_step, max_step)
    multipliers, bound_multipliers = jnp.split(solution.multipliers, [count])
    limit_multipliers = solution.multipliers[count:]
    distance_to_bound = jnp.where(limit_multipliers > 0, to_upper, -to_lower)
    return _Step(
        full=full,
        normal=solution.normal_step,
        length=max_norm(full),
        jacobian=jacobian,
        gradient_norms=gradient_norms,
        predicted_values=sqp.values + matvec(jacobian, full),
        multipliers=multipliers,
        bound_multipliers=bound_multipliers,
        on_bound=space.continuous & (limit_multipliers != 0) & (distance_to_bound <= radius),
        elastic_penalty=elastic_penalty,
        conflict=jnp.any(solution.saturated[:count]),
    )


def _elastic_penalty(
    sqp: SQPState,
    constraint_jacobian: jax.Array,
    gradient_norms: jax.Array,
    objective_slope: jax.Array,
    radius: jax.Array,
    space: Space,
) -> jax.Array:
    """ν. It is the same for all constraints, so that restoration reduces the violation by which points are ranked."""
    largest_norm = max_norm(gradient_norms)
    smallest_norm = jnp.min(gradient_norms, initial=jnp.inf, where=gradient_norms > 0)
    smallest_norm = jnp.maximum(smallest_norm, jnp.finfo(sqp.x.dtype).eps * largest_norm)
    penalty = tuning.ELASTIC_PENALTY * objective_slope / jnp.where(largest_norm > 0, smallest_norm, 1)

    # However large B is, a constraint that can be satisfied within the radius must be.
    # A unit of its multiplier changes it by ∇cᵢᵀ B⁻¹ ∇cᵢ.
    directions = matmul(constraint_jacobian, sqp.model.inverse_hessian)
    change_per_multiplier = jnp.sum(directions * constraint_jacobian, axis=1)
    removable_violations = jnp.minimum(violations(sqp.values, sqp.backoff, space), radius * gradient_norms)
    needed_multipliers = safe_divide(removable_violations, change_per_multiplier)
    return jnp.maximum(penalty, tuning.STEERING_FACTOR * max_norm(needed_multipliers))


def _conflict_is_due_to_backoff(sqp: SQPState, step: _Step, space: Space) -> jax.Array:
    """Whether the feasible set seems to have no interior, as when two inequalities stand for an equality."""
    remaining_violations = violations(step.predicted_values, sqp.backoff, space)
    # No step removes the violation of a constraint without a gradient. The NaN of a satisfied one compares as false.
    without_gradient = jnp.inf * (sqp.values[1:] > 0)
    remaining_distances = safe_divide(remaining_violations, step.gradient_norms, without_gradient)
    backoff_distance = max_norm(safe_divide(sqp.backoff, step.gradient_norms))
    beyond_backoff = jnp.any(remaining_distances > tuning.EMPTY_INTERIOR_FACTOR * backoff_distance)
    return step.conflict & (backoff_distance > 0) & ~beyond_backoff


def _lagrangian_gradient(step: _Step, multipliers: jax.Array) -> jax.Array:
    """With the QP's own multipliers this is −B p, by the QP's optimality conditions."""
    return step.jacobian[0] + matvec(step.jacobian[1:].T, multipliers) + step.bound_multipliers


def _update_penalties_and_multipliers(sqp: SQPState, step: _Step, empty_interior: jax.Array) -> SQPState:
    restoring = step.conflict & ~empty_interior
    multipliers = jnp.where(empty_interior, sqp.constraint_multipliers, step.multipliers)
    objective_norm = max_norm(step.jacobian[0])

    # Powell's rule, except that the huge multipliers of a restoration are forgotten as soon as it ends.
    averaged = jnp.where(sqp.restoring & ~restoring, 0, (sqp.penalties + jnp.abs(multipliers)) / 2)
    penalties = jnp.maximum(tuning.PENALTY_OVER_MULTIPLIER * jnp.abs(multipliers), averaged)
    penalties = jnp.maximum(penalties, tuning.MIN_RELATIVE_PENALTY * safe_divide(objective_norm, step.gradient_norms))

    # Far from feasible, the QP's multipliers mostly balance the model's own B p. Weighing the
    # constraints' curvature by them would increase B, and so raise them again, without end.
    model_term = max_norm(_lagrangian_gradient(step, multipliers))
    damping = jnp.minimum(1, safe_divide(tuning.MAX_MODEL_TERM_RATIO * objective_norm, model_term, 1))
    damping = jnp.maximum(damping, jnp.finfo(sqp.x.dtype).eps)  # nonzero multipliers mark the working set
    bound_multipliers = jnp.where(step.on_bound, safe_divide(step.bound_multipliers * damping, sqp.model.scale), 0)
    return sqp._replace(
        penalties=jnp.minimum(penalties, step.elastic_penalty),
        multipliers=jnp.concatenate([multipliers * damping, bound_multipliers]),
        restoring=restoring,
        empty_interior=sqp.empty_interior | empty_interior,
    )


def _test_convergence(
    sqp: SQPState, step: _Step, empty_interior: jax.Array, converge_in_x: jax.Array, low_accuracy: bool, space: Space
) -> tuple[SQPState, Progress]:
    """The progress at the iterate. If that has converged but is infeasible, the back-off is increased."""
    f = sqp.values[0]
    negligible = tuning.negligible(sqp.x.dtype)
    tolerance = tolerances(sqp.x.dtype, exact=not low_accuracy)
    current_merit = merit(sqp, sqp.values, space)
    decrease = current_merit - merit(sqp, step.predicted_values, space)

    relative_tolerance = tolerance.objective / tuning.DECREASE_TOLERANCE_DIVISOR if low_accuracy else negligible
    f_converged = decrease <= relative_tolerance * jnp.abs(f)
    x_converged = ~converge_in_x | (step.length <= tolerance.step / tuning.STEP_TOLERANCE_DIVISOR)
    violation_converged = decrease <= tuning.MIN_RESTORATION_DECREASE * (current_merit - f)
    no_decrease = jnp.where(sqp.restoring, violation_converged, f_converged & x_converged)
    converged = ((step.length <= negligible) | no_decrease) & ~empty_interior

    feasible = jnp.all(violations(sqp.values, jnp.zeros_like(sqp.backoff), space) == 0)
    stalled = (sqp.trust_radius <= negligible) | ~jnp.isfinite(step.length) | (max_norm(sqp.x) >= DIVERGENCE_LIMIT)
    backoff_exhausted = sqp.backoff_increases >= tuning.MAX_BACKOFF_INCREASES
    progress = Progress(
        merit=current_merit,
        predicted_decrease=decrease,
        step_length=step.length,
        stationary=converged & feasible & ~(stalled | sqp.restoring),
        stalled=stalled,
        finished=stalled | (converged & (feasible | sqp.restoring | backoff_exhausted)),
        start_not_finite=sqp.avoids_bounds & (sqp.iterations == 1),
    )
    increases = jnp.minimum(sqp.backoff_increases + (converged & ~feasible), tuning.MAX_BACKOFF_INCREASES)
    return sqp._replace(backoff_increases=increases), progress


def _set_trial(sqp: SQPState, step: _Step, progress: Progress, space: Space) -> SQPState:
    """The next trial: the step, cut to the trust radius, and exactly on the bounds that it runs into."""
    scale = sqp.model.scale
    fraction = jnp.minimum(1, safe_divide(sqp.trust_radius, step.length, 1))
    normal = step.normal * ~sqp.restoring
    normal_fraction = jnp.minimum(1, safe_divide(sqp.trust_radius, max_norm(normal), 1))
    shortened = fraction * step.full + (1 - fraction) * normal * normal_fraction
    decrease = progress.merit - merit(sqp, sqp.values + matvec(step.jacobian, shortened), space)

    reaches_bound = step.on_bound & (fraction == 1) & ~sqp.avoids_bounds
    bound = jnp.where(step.bound_multipliers > 0, space.upper, space.lower)
    trial = jnp.where(reaches_bound, bound, sqp.x + shortened * scale)
    hessian_times_step = -_lagrangian_gradient(step, step.multipliers)
    return sqp._replace(
        trial=space.project(trial),
        predicted_gradient_change=fraction * safe_divide(hessian_times_step, scale),
        predicted_decrease=jnp.maximum(decrease, 0),
        model=sqp.model._replace(trusted=progress.stationary),
    )
