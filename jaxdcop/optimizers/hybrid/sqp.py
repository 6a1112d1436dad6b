"""The state and the merit function of a quasi-Newton SQP method that takes one evaluated point and Jacobian at a time.

An iteration has two halves: `compute_step` gives a trial point, and once that has been evaluated, `accept_or_reject`
accepts or rejects it. Both use the ℓ1 merit function

    φ(x) = f(x) + Σᵢ μᵢ dist(cᵢ(x), [lᵢ, uᵢ])

with a penalty μᵢ for each constraint (Powell, "A fast algorithm for nonlinearly constrained optimization calculations",
1978; Nocedal and Wright, Numerical Optimization, 2006). We depart from them by a back-off δᵢ ≥ 0, which makes the last
iterates strictly feasible. With the equality tolerance ε,

    [lᵢ, uᵢ] = (−∞, −δᵢ]             for an inequality
    [lᵢ, uᵢ] = ±max(ε − δᵢ, 0)       for an equality

The method works in scaled variables, and is invariant to the scale of f. It ends at a KKT point or at a
local minimum of the violation. It only reports that it has converged: `second_order` says whether the point is optimal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.trees import safe_divide, tree_where
from jaxdcop.linalg.matrices import matmul, matvec, max_norm
from jaxdcop.linalg.qp import solve_qp
from jaxdcop.optimality.certificate import tolerances
from jaxdcop.optimizers.hybrid import tuning
from jaxdcop.problem.space import DIVERGENCE_LIMIT, Space

# ----------------------------------------------------------------------------------------------------------------------
# The variable scaling of the local search: SQP works in the variables xⱼ / sⱼ.
#
# The scale s comes from the point and its gradients. The box only limits it, since a box may be far wider than the
# region of interest. At the start, each function v among f, g and h gives the distance in xⱼ that changes v by the size
# of its terms:
#
#     dⱼ(v) = (|v| + Σₖ |∂v/∂xₖ| |xₖ|) / |∂v/∂xⱼ|
#
# sⱼ is a small multiple of max(|xⱼ|, 1), unless all these distances are far larger or all are far smaller. Later it
# grows with |xⱼ|, and shrinks toward a multiple of the same distance for the Lagrangian. This heuristic is our own.


def clip_scale(scale: jax.Array, x: jax.Array, space: Space) -> jax.Array:
    """At least a multiple of |x|, and at most the width of the box. It is 0 for integer and fixed variables."""
    scale = jnp.maximum(scale, tuning.SCALE_OVER_X * jnp.abs(x))
    scale = jnp.minimum(scale, space.upper - space.lower)
    return jnp.where(space.continuous, scale, 0)


def default_scale(x: jax.Array, space: Space) -> jax.Array:
    """The scale before any gradient is known."""
    return clip_scale(jnp.full_like(x, tuning.SCALE_OVER_X), x, space)


def scale_from_gradients(x: jax.Array, values: jax.Array, jacobian: jax.Array, space: Space) -> jax.Array:
    """The scale at the start of a local search. `values` and `jacobian` are those of f, g and h."""
    slopes = jnp.abs(jacobian)
    term_sizes = (matvec(slopes, jnp.abs(x)) + jnp.abs(values))[:, None]
    distances = term_sizes / slopes
    defined = (slopes > 0) & (term_sizes > 0)
    shortest = jnp.min(distances, 0, initial=jnp.inf, where=defined)
    longest = jnp.max(distances, 0, initial=0, where=defined)

    # Every function has to agree, since one may be flat or zero here by chance.
    magnitude = jnp.maximum(jnp.abs(x), 1)
    all_larger = shortest > tuning.SCALE_EVIDENCE_FACTOR * magnitude
    all_larger &= shortest < tuning.VANISHING_GRADIENT_FACTOR * magnitude
    all_smaller = (longest < magnitude / tuning.SCALE_EVIDENCE_FACTOR) & (longest > 0)
    scale = jnp.where(all_smaller, longest, tuning.SCALE_OVER_X * magnitude)
    scale = jnp.where(all_larger, shortest, scale)
    return clip_scale(scale, x, space)


def scale_after_step(
    scale: jax.Array, x: jax.Array, values: jax.Array, jacobian: jax.Array, multipliers: jax.Array, space: Space
) -> jax.Array:
    """The scale at the newly accepted point x. `multipliers` are those of g and h."""
    gradient_terms = jnp.abs(jacobian[0]) + matvec(jnp.abs(jacobian[1:]).T, jnp.abs(multipliers))
    # The last term keeps this positive at x = f = 0.
    lagrangian_terms = jnp.sum(jnp.abs(x) * gradient_terms) + jnp.abs(values[0]) + jnp.finfo(x.dtype).eps ** 0.5
    target = tuning.SCALE_OVER_CHANGE_LENGTH * lagrangian_terms / gradient_terms
    return clip_scale(jnp.clip(target, tuning.MIN_SCALE_RATIO * scale, scale), x, space)


def rescale_inverse_hessian(inverse_hessian: jax.Array, old_scale: jax.Array, new_scale: jax.Array) -> jax.Array:
    """The same quadratic model, in the variables of the new scale."""
    factors = safe_divide(old_scale, new_scale)
    return inverse_hessian * factors[:, None] * factors[None]


class QuadraticModel(NamedTuple):
    """The curvature and the scaling around a point. It is kept across a change, to predict the new minimum."""

    inverse_hessian: jax.Array  # (D, D) B⁻¹ in scaled variables; zero until the first gradient
    scale: jax.Array  # (D,)
    trusted: jax.Array  # whether a search may start from it with the largest radius; SQP sets it at a KKT point


class SQPState(NamedTuple):
    """For D variables and m constraints. Fields without a shape are scalars."""

    x: jax.Array  # (D,) the iterate: the last accepted point
    values: jax.Array  # (1 + m,) f, g and h there
    jacobian: jax.Array  # (1 + m, D) of those, not scaled
    previous_values: jax.Array  # (1 + m,) at the iterate before
    model: QuadraticModel
    trial: jax.Array  # (D,) the point to evaluate next
    multipliers: jax.Array  # (m + D,) of g, h and the bounds
    penalties: jax.Array  # (m,) μ
    backoff: jax.Array  # (m,) δ
    predicted_gradient_change: jax.Array  # (D,) t B p, not scaled. It stands for B s, without the normal step's part
    predicted_decrease: jax.Array  # of φ at the trial, by the linear model
    merit_noise: jax.Array  # the rounding error of φ, once second derivatives have shown the size of its terms
    trust_radius: jax.Array
    first_gradient_norm: jax.Array  # of f at the starting point, scaled
    backoff_increases: jax.Array  # how often rounding has kept a converged point infeasible
    rejections: jax.Array  # of trials in a row
    restoring: jax.Array  # whether the linearised constraints conflict, so that the step only reduces the violation
    empty_interior: jax.Array  # whether they have been found consistent, but only without the back-off
    avoids_bounds: jax.Array  # whether to stop short of the bounds, since a value or a gradient was not finite
    model_is_initial: jax.Array  # whether B has had no update yet
    iterations: jax.Array  # how many points have been evaluated, the starting point included

    @property
    def constraint_count(self) -> int:
        return len(self.backoff)

    @property
    def constraint_multipliers(self) -> jax.Array:
        return self.multipliers[: self.constraint_count]


def initial_model(x: jax.Array, space: Space) -> QuadraticModel:
    return QuadraticModel(
        inverse_hessian=jnp.zeros((space.dimension, space.dimension), float),
        scale=default_scale(x, space),
        trusted=jnp.bool(False),
    )


def start_sqp(x: jax.Array, model: QuadraticModel, space: Space) -> SQPState:
    """The state whose first trial is the starting point x."""
    count = space.inequalities + space.equalities
    values = jnp.zeros(1 + count, float)
    per_constraint = jnp.zeros(count, float)
    zero = jnp.zeros((), float)
    return SQPState(
        x=x,
        values=values,
        jacobian=jnp.zeros((1 + count, space.dimension), float),
        previous_values=values,
        model=model,
        trial=x,
        multipliers=jnp.zeros(count + space.dimension, float),
        penalties=per_constraint,
        backoff=per_constraint,
        predicted_gradient_change=jnp.zeros_like(x),
        predicted_decrease=zero,
        merit_noise=zero,
        # Adding `zero` gives the radius a strong type.
        trust_radius=jnp.where(model.trusted, tuning.MAX_RADIUS, tuning.INITIAL_RADIUS + zero),
        first_gradient_norm=zero,
        backoff_increases=jnp.int32(0),
        rejections=jnp.int32(0),
        restoring=jnp.bool(False),
        empty_interior=jnp.bool(False),
        avoids_bounds=jnp.bool(False),
        model_is_initial=jnp.trace(model.inverse_hessian) == 0,
        iterations=jnp.int32(0),
    )


def reset_model(sqp: SQPState, model: QuadraticModel, merit_noise: jax.Array) -> SQPState:
    """Go on from the same iterate, with a model that comes from second derivatives."""
    return sqp._replace(
        model=model,
        merit_noise=merit_noise,
        trust_radius=jnp.maximum(sqp.trust_radius, tuning.INITIAL_RADIUS),
        rejections=jnp.zeros_like(sqp.rejections),
        model_is_initial=jnp.bool(False),
    )


def lagrangian_weights(constraint_multipliers: jax.Array) -> jax.Array:
    """(1, λ): the weights of f, g and h in the Lagrangian."""
    return jnp.concatenate([jnp.ones(1), constraint_multipliers])


def dual_residual(sqp: SQPState) -> jax.Array:
    """The gradient of the Lagrangian at the iterate, with the last QP's multipliers."""
    of_functions = matvec(sqp.jacobian.T, lagrangian_weights(sqp.constraint_multipliers))
    return of_functions + sqp.multipliers[sqp.constraint_count :]


def constraint_limits(backoff: jax.Array, space: Space) -> tuple[jax.Array, jax.Array]:
    """l and u: the range in which each of g and h is feasible with this back-off."""
    is_equality = jnp.arange(len(backoff)) >= space.inequalities
    tolerance = jnp.maximum(space.equality_tolerance - backoff, 0)
    lower = jnp.where(is_equality, -tolerance, -jnp.inf)
    upper = jnp.where(is_equality, tolerance, -backoff)
    return lower, upper


def violations(values: jax.Array, backoff: jax.Array, space: Space) -> jax.Array:
    """dist(cᵢ, [lᵢ, uᵢ]) for each constraint, from the `values` of f, g and h."""
    constraints = values[1:]
    lower, upper = constraint_limits(backoff, space)
    return jnp.maximum(jnp.maximum(constraints - upper, lower - constraints), 0)


def merit(sqp: SQPState, values: jax.Array, space: Space) -> jax.Array:
    """φ for these `values` of f, g and h."""
    return values[0] + jnp.sum(sqp.penalties * violations(values, sqp.backoff, space))


# ----------------------------------------------------------------------------------------------------------------------
# The damped, self-scaling BFGS update of H = B⁻¹, where B approximates the Lagrangian's Hessian in scaled variables.
#
# For a step s, along which the Lagrangian's gradient changed by y:
#
#     H ← γ H,                γ = sᵀBs / sᵀy, within limits                         self-scaling
#     y ← θ y + (1 − θ) B s,  θ ≤ 1 the largest for which sᵀy ≥ 0.2 sᵀBs            damping
#     H ← (I − ρ s yᵀ) H (I − ρ y sᵀ) + ρ s sᵀ,  ρ = 1 / sᵀy                        BFGS
#
# Self-scaling is from Oren and Luenberger, "Self-scaling variable metric (SSVM) algorithms", 1974. Without it BFGS
# corrects one direction a step, which is too slow for our budgets. Damping is from Powell, "A fast algorithm for
# nonlinearly constrained optimization calculations", 1978.
#
# We depart from them where sᵀy ≤ 0.1 sᵀBs. Damping such steps raises the curvature in other directions
# without limit, so H is enlarged in all directions instead. Neither this nor γ takes H beyond what the QP can resolve.


def update_inverse_hessian(
    inverse_hessian: jax.Array,
    step: jax.Array,
    predicted_change: jax.Array,
    gradient_change: jax.Array,
    gradient_norm: jax.Array,
    self_scaling_limits: tuple[jax.Array, jax.Array],
    free: jax.Array,
) -> jax.Array:
    """Apply the update above.

    Args:
        inverse_hessian: H, of shape (D, D).
        step: s.
        predicted_change: B s, the change in the Lagrangian's gradient that the model predicted.
        gradient_change: y, the actual change.
        gradient_norm: the maximum norm of the gradient of f.
        self_scaling_limits: the least and the largest γ.
        free: a mask of the variables that can move.

    Returns:
        The new H. It is not finite if the step gives no update, as when sᵀBs ≤ 0.
    """
    sbs = jnp.sum(step * predicted_change)
    sy = jnp.sum(step * gradient_change)
    max_trace = tuning.max_model_step(step.dtype) / gradient_norm
    max_growth = jnp.maximum(max_trace / jnp.trace(inverse_hessian), 1)

    # After a flat or concave step: a multiple of H, plus the model's inverse curvature along s in every direction.
    shift = jnp.sum(step * step) / sbs
    max_shift = jnp.maximum(max_trace / jnp.sum(free) - shift, 0)
    shift = jnp.minimum(shift, max_shift)
    enlarged = inverse_hessian * jnp.minimum(tuning.FLAT_STEP_GROWTH, max_growth) + jnp.diag(free * shift)

    min_gamma, max_gamma = self_scaling_limits
    gamma = jnp.clip(sbs / sy, min_gamma, jnp.minimum(max_gamma, max_growth))
    updated = _damped_bfgs(inverse_hessian * gamma, step, predicted_change / gamma, gradient_change)

    has_curvature = sy > tuning.MIN_CURVATURE_RATIO * sbs
    return jnp.where(sbs > 0, jnp.where(has_curvature, updated, enlarged), jnp.nan)


def _damped_bfgs(
    inverse_hessian: jax.Array, step: jax.Array, predicted_change: jax.Array, gradient_change: jax.Array
) -> jax.Array:
    sbs = jnp.sum(step * predicted_change)
    sy = jnp.sum(step * gradient_change)
    theta = jnp.where(sy < tuning.POWELL_DAMPING * sbs, (1 - tuning.POWELL_DAMPING) * sbs / (sbs - sy), 1)
    y = theta * gradient_change + (1 - theta) * predicted_change

    # The BFGS formula, multiplied out as H + (s uᵀ + u sᵀ) / sᵀy.
    sy = jnp.sum(step * y)
    hy = matvec(inverse_hessian, y)
    u = (0.5 + 0.5 * jnp.sum(y * hy) / sy) * step - hy
    return inverse_hessian + (step[:, None] * u[None] + u[:, None] * step[None]) / sy


# ----------------------------------------------------------------------------------------------------------------------
# The step computation of SQP: the elastic QP, the penalties and multipliers, the convergence test, and the next trial.
#
# In scaled variables, with l, u and μ as above, the step p solves
#
#     minimise    ∇fᵀp + pᵀB p / 2 + ν Σᵢ dist(cᵢ + ∇cᵢᵀp, [lᵢ, uᵢ])
#     subject to  the bounds on x + p,  and |p|∞ ≤ a multiple of the trust radius
#
# This is the Sℓ1QP subproblem (Nocedal and Wright, Numerical Optimization, 2006). The elastic penalty ν is so large
# that p is the usual SQP step if the linearised constraints are consistent. If they conflict, p reduces their
# violation, which we call restoration. With the QP's multipliers λ, the merit function's penalties follow Powell's rule
# (1978):
#
#     μᵢ ← max(κ |λᵢ|, (μᵢ + |λᵢ|) / 2)
#
# We depart from it by a factor κ > 1, a small floor, and the ceiling ν.
#
# A step longer than the trust radius is shortened to t p + (1 − t) n, where the normal step n only restores the active
# constraints, and is itself cut to the radius. So the move along the constraints is cut, and not the return to them.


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


# ----------------------------------------------------------------------------------------------------------------------
# The acceptance test of SQP, and the updates of the trust radius, the quasi-Newton model and the back-off.
#
# φ is the merit function, x the iterate, x₋ the one before, x₊ the trial, and Δφ the predicted decrease.
# The trial is accepted if it passes a non-monotone Armijo test (after Grippo, Lampariello and Lucidi, "A nonmonotone
# line search technique for Newton's method", 1986, but with a mean for their maximum):
#
#     φ(x₊) ≤ max(φ(x), (φ(x) + φ(x₋)) / 2) − η Δφ + rounding error
#
# φ refuses two kinds of good step. So outside restoration, either of these tests of our own accepts a trial too:
#
# - the Maratos test: the Lagrangian falls, and x₊ is nearly feasible relative to the length of the step;
# - the filter test: x is not nearly feasible, and the violation falls by a share of what was predicted. As in a filter
#   method, f does not count, but no filter is stored.
#
# A trial that is far less feasible than x, or has values that are not finite, is always rejected. Each trial comes with
# its Jacobian, so a rejected one updates B too, and the next step is computed anew within a smaller trust radius.


class _Trial(NamedTuple):
    """The evaluated trial, and how it compares with the iterate."""

    is_start: jax.Array  # whether it is the starting point, so that there is no iterate to compare with
    finite: jax.Array  # if not, `values` and `jacobian` are 0
    values: jax.Array  # (1 + m,)
    jacobian: jax.Array  # (1 + m, D)
    linear_change: jax.Array  # (1 + m,) of the values, as the iterate's Jacobian predicts it
    length: jax.Array  # of the step, scaled
    old_merit: jax.Array
    new_merit: jax.Array
    old_violations: jax.Array  # (m,)
    new_violations: jax.Array  # (m,)
    old_distance: jax.Array  # to feasibility, to first order and scaled: the largest over the constraints
    new_distance: jax.Array


def accept_or_reject(sqp: SQPState, values: jax.Array, jacobian: jax.Array, space: Space) -> SQPState:
    """Take f, g, h and their Jacobian at the trial. It was accepted if the new state has no `rejections`."""
    trial = _compare(sqp, values, jacobian, space)
    accepted = _is_acceptable(sqp, trial, space)
    model, model_updated = _update_model(sqp, trial, accepted, space)

    radius = jnp.where(accepted, _radius_if_accepted(sqp, trial), _radius_if_rejected(sqp, trial))
    linearisation_error = jnp.abs(trial.values - sqp.values - trial.linear_change)[1:]
    linearisation_error = jnp.where(accepted & ~trial.is_start, linearisation_error, 0)
    gradient_norm = max_norm(trial.jacobian[0] * model.scale)

    moved = sqp._replace(
        x=sqp.trial,
        values=trial.values,
        jacobian=trial.jacobian,
        previous_values=jnp.where(trial.is_start, trial.values, sqp.values),
    )
    sqp = tree_where(accepted, moved, sqp)
    # A starting point that is not finite gets a radius of 0, which ends the search.
    radius = jnp.where(trial.is_start, sqp.trust_radius * trial.finite, radius)
    return sqp._replace(
        model=model,
        backoff=_backoff(sqp, model.scale, linearisation_error, space),
        trust_radius=radius,
        first_gradient_norm=jnp.where(trial.is_start, gradient_norm, sqp.first_gradient_norm),
        rejections=jnp.where(accepted, 0, sqp.rejections + 1),
        avoids_bounds=sqp.avoids_bounds | ~trial.finite,
        model_is_initial=sqp.model_is_initial & ~model_updated,
        iterations=sqp.iterations + 1,
    )


def _compare(sqp: SQPState, values: jax.Array, jacobian: jax.Array, space: Space) -> _Trial:
    jacobian = jnp.where(space.continuous[None], jacobian, 0)
    finite = jnp.all(jnp.isfinite(values)) & jnp.all(jnp.isfinite(jacobian))
    values = jnp.where(finite, values, 0)
    step = sqp.trial - sqp.x
    gradient_norms = max_norm(sqp.jacobian[1:] * sqp.model.scale[None])
    old_violations = violations(sqp.values, sqp.backoff, space)
    new_violations = violations(values, sqp.backoff, space)
    return _Trial(
        is_start=sqp.iterations == 0,
        finite=finite,
        values=values,
        jacobian=jnp.where(finite, jacobian, 0),
        linear_change=matvec(sqp.jacobian, step),
        length=max_norm(safe_divide(step, sqp.model.scale)),
        old_merit=merit(sqp, sqp.values, space),
        new_merit=merit(sqp, values, space),
        old_violations=old_violations,
        new_violations=new_violations,
        old_distance=max_norm(safe_divide(old_violations, gradient_norms)),
        new_distance=max_norm(safe_divide(new_violations, gradient_norms)),
    )


def _is_acceptable(sqp: SQPState, trial: _Trial, space: Space) -> jax.Array:
    passes_other_test = ~sqp.restoring & (_passes_filter_test(sqp, trial, space) | _passes_maratos_test(sqp, trial))
    passes = passes_other_test | _passes_armijo_test(sqp, trial, space)
    # Away from the feasible set, f may fall faster than any penalty rises.
    diverges = trial.new_distance > tuning.MAX_INFEASIBILITY_GROWTH * trial.old_distance + 1
    return trial.is_start | (trial.finite & ~diverges & passes)


def _passes_armijo_test(sqp: SQPState, trial: _Trial, space: Space) -> jax.Array:
    # Looking back one iterate lets a good step along a curved constraint through.
    mean_merit = (trial.old_merit + merit(sqp, sqp.previous_values, space)) / 2
    reference = jnp.where(sqp.restoring, trial.old_merit, jnp.maximum(trial.old_merit, mean_merit))
    eps = jnp.finfo(trial.values.dtype).eps
    rounding = tuning.MERIT_ROUNDING_IN_EPS * eps * jnp.abs(trial.old_merit) + sqp.merit_noise
    return trial.new_merit <= reference - tuning.ARMIJO_FRACTION * sqp.predicted_decrease + rounding


def _passes_maratos_test(sqp: SQPState, trial: _Trial) -> jax.Array:
    """For a step along a curved constraint. Constraints without a multiplier count with their penalty."""
    multipliers = sqp.constraint_multipliers
    change = trial.values - sqp.values
    constraint_terms = jnp.where(multipliers != 0, multipliers * change[1:], sqp.penalties * trial.new_violations)
    lagrangian_falls = change[0] + jnp.sum(constraint_terms) < 0
    return lagrangian_falls & (trial.new_distance <= tuning.NEARLY_FEASIBLE_RATIO * trial.length)


def _passes_filter_test(sqp: SQPState, trial: _Trial, space: Space) -> jax.Array:
    """For a step toward feasibility while the penalties are still too low."""
    predicted_violations = violations(sqp.values + trial.linear_change, sqp.backoff, space)
    predicted_decrease = jnp.sum(trial.old_violations - predicted_violations)
    decrease = jnp.sum(trial.old_violations - trial.new_violations)
    was_infeasible = trial.old_distance > tuning.NEARLY_FEASIBLE_RATIO * trial.length
    return was_infeasible & (decrease > tuning.VIOLATION_DECREASE_FRACTION * predicted_decrease)


def _radius_if_accepted(sqp: SQPState, trial: _Trial) -> jax.Array:
    """It grows with the step, unless the linearisation predicted that step poorly."""
    decrease = sqp.predicted_decrease
    below_prediction = trial.new_merit > trial.old_merit - tuning.GOOD_RESTORATION_FRACTION * decrease
    growth = jnp.where(sqp.restoring & below_prediction, tuning.RESTORATION_RADIUS_GROWTH, tuning.RADIUS_GROWTH)
    enlarged = jnp.clip(growth * trial.length, sqp.trust_radius, tuning.MAX_RADIUS)

    poor_decrease = trial.new_merit > trial.old_merit - decrease / tuning.POOR_RESTORATION_DIVISOR
    allowed_distance = jnp.maximum(trial.old_distance, tuning.POOR_FEASIBILITY_RATIO * trial.length)
    poor = jnp.where(sqp.restoring, poor_decrease, trial.new_distance > allowed_distance)
    shrinks = poor & (sqp.restoring | (trial.length > tuning.MIN_POOR_STEP))
    return jnp.where(shrinks, trial.length / tuning.POOR_STEP_DIVISOR, enlarged)


def _radius_if_rejected(sqp: SQPState, trial: _Trial) -> jax.Array:
    """Backtrack to the minimum of the parabola that fits φ(x), the predicted slope, and φ(x₊)."""
    decrease = sqp.predicted_decrease
    quadratic_term = trial.new_merit - trial.old_merit + decrease
    fraction = safe_divide(decrease, 2 * quadratic_term, tuning.MAX_BACKTRACKING)
    min_fraction = tuning.MIN_BACKTRACKING / (1 + sqp.rejections) ** 2
    fraction = jnp.clip(fraction, min_fraction, tuning.MAX_BACKTRACKING)
    # The first time that a value is not finite, stopping short of the bounds may be enough.
    fraction_if_not_finite = jnp.where(sqp.avoids_bounds, tuning.NOT_FINITE_BACKTRACKING, 1)
    return trial.length * jnp.where(trial.finite, fraction, fraction_if_not_finite)


def _backoff(sqp: SQPState, scale: jax.Array, linearisation_error: jax.Array, space: Space) -> jax.Array:
    """δ at the new iterate: a part for rounding, and a part that makes the iterates feasible before they converge."""
    dtype = sqp.values.dtype
    slopes = jnp.abs(sqp.jacobian[1:])
    term_sizes = matvec(slopes, jnp.abs(sqp.x) + jnp.finfo(dtype).eps ** 0.5 * scale)
    growth = 1 << (tuning.BACKOFF_DOUBLINGS * sqp.backoff_increases)
    for_rounding = tuning.rounding_backoff(dtype) * term_sizes * growth

    is_inequality = jnp.arange(sqp.constraint_count) < space.inequalities
    inequality_limit = tuning.MAX_RELATIVE_BACKOFF * max_norm(slopes * scale[None])
    limit = jnp.where(is_inequality, inequality_limit, space.equality_tolerance)
    for_curvature = jnp.minimum(tuning.BACKOFF_ERROR_FRACTION * linearisation_error, limit)
    return jnp.where(sqp.empty_interior, 0, for_rounding + for_curvature)


def _update_scale(sqp: SQPState, trial: _Trial, accepted: jax.Array, space: Space) -> jax.Array:
    old = sqp.model.scale
    estimate = scale_from_gradients(sqp.trial, trial.values, trial.jacobian, space)
    at_least_old = clip_scale(jnp.maximum(estimate, old), sqp.trial, space)
    at_start = jnp.where(sqp.model_is_initial, estimate, at_least_old)
    later = scale_after_step(old, sqp.trial, trial.values, trial.jacobian, sqp.constraint_multipliers, space)
    return jnp.where(trial.is_start, at_start, jnp.where(accepted, later, old))


def _update_model(sqp: SQPState, trial: _Trial, accepted: jax.Array, space: Space) -> tuple[QuadraticModel, jax.Array]:
    """The model after this trial, and whether the trial gave a BFGS update."""
    is_initial = sqp.model_is_initial
    scale = _update_scale(sqp, trial, accepted, space)
    inverse_hessian = rescale_inverse_hessian(sqp.model.inverse_hessian, sqp.model.scale, scale)
    gradient_norm = max_norm(trial.jacobian[0] * scale)
    gradient_norm = jnp.where(gradient_norm > 0, gradient_norm, 1)

    gradient_change = matvec((trial.jacobian - sqp.jacobian).T, lagrangian_weights(sqp.constraint_multipliers))
    min_gamma = jnp.where(accepted, tuning.MIN_SELF_SCALING_ACCEPTED, tuning.MIN_SELF_SCALING_REJECTED)
    min_gamma = jnp.where(is_initial, tuning.MIN_SELF_SCALING_INITIAL, min_gamma)
    max_gamma = jnp.where(is_initial, tuning.MAX_SELF_SCALING_INITIAL, tuning.MAX_SELF_SCALING)
    updated = update_inverse_hessian(
        inverse_hessian,
        step=safe_divide(sqp.trial - sqp.x, scale),
        predicted_change=scale * sqp.predicted_gradient_change,
        gradient_change=scale * gradient_change,
        gradient_norm=gradient_norm,
        self_scaling_limits=(min_gamma, max_gamma),
        free=space.continuous,
    )
    long_enough = trial.length > tuning.MIN_SECANT_STEP_IN_EPS * jnp.finfo(trial.values.dtype).eps
    has_secant = trial.finite & ~trial.is_start & ~sqp.restoring & long_enough
    has_update = has_secant & jnp.all(jnp.isfinite(updated))

    # With this B⁻¹, the unconstrained step is steepest descent of length 1.
    unit_step = jnp.diag(space.continuous / gradient_norm)
    without_update = jnp.where(is_initial & accepted, tuning.INITIAL_STEP * unit_step, inverse_hessian)
    # A variable that was fixed until now has a zero on the diagonal, even in a trusted model.
    unreliable = ~sqp.model.trusted | (jnp.diagonal(without_update) == 0)
    without_update += jnp.where(trial.is_start & unreliable[None], tuning.MIN_UNTRUSTED_STEP, 0) * unit_step
    model = sqp.model._replace(inverse_hessian=jnp.where(has_update, updated, without_update), scale=scale)
    return model, has_update
