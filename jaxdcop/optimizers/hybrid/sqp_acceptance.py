"""The acceptance test of SQP, and the updates of the trust radius, the quasi-Newton model and the back-off.

φ is the merit function of `sqp_state`, x the iterate, x₋ the one before, x₊ the trial, and Δφ the predicted decrease.
The trial is accepted if it passes a non-monotone Armijo test (after Grippo, Lampariello and Lucidi, "A nonmonotone line
search technique for Newton's method", 1986, but with a mean for their maximum):

    φ(x₊) ≤ max(φ(x), (φ(x) + φ(x₋)) / 2) − η Δφ + rounding error

φ refuses two kinds of good step. So outside restoration, either of these tests of our own accepts a trial too:

- the Maratos test: the Lagrangian falls, and x₊ is nearly feasible relative to the length of the step;
- the filter test: x is not nearly feasible, and the violation falls by a share of what was predicted. As in a filter
  method, f does not count, but no filter is stored.

A trial that is far less feasible than x, or has values that are not finite, is always rejected. Each trial comes with
its Jacobian, so a rejected one updates B too, and the next step is computed anew within a smaller trust radius.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.trees import safe_divide, tree_where
from jaxdcop.linalg.matrices import matvec, max_norm
from jaxdcop.optimizers.hybrid import scaling, tuning
from jaxdcop.optimizers.hybrid.bfgs import update_inverse_hessian
from jaxdcop.optimizers.hybrid.sqp_state import QuadraticModel, SQPState, lagrangian_weights, merit, violations
from jaxdcop.problem.space import Space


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
    estimate = scaling.scale_from_gradients(sqp.trial, trial.values, trial.jacobian, space)
    at_least_old = scaling.clip_scale(jnp.maximum(estimate, old), sqp.trial, space)
    at_start = jnp.where(sqp.model_is_initial, estimate, at_least_old)
    later = scaling.scale_after_step(old, sqp.trial, trial.values, trial.jacobian, sqp.constraint_multipliers, space)
    return jnp.where(trial.is_start, at_start, jnp.where(accepted, later, old))


def _update_model(sqp: SQPState, trial: _Trial, accepted: jax.Array, space: Space) -> tuple[QuadraticModel, jax.Array]:
    """The model after this trial, and whether the trial gave a BFGS update."""
    is_initial = sqp.model_is_initial
    scale = _update_scale(sqp, trial, accepted, space)
    inverse_hessian = scaling.rescale_inverse_hessian(sqp.model.inverse_hessian, sqp.model.scale, scale)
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
