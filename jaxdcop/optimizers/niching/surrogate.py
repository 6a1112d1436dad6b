"""A surrogate for the niche that evolves: a quadratic model of f, and a linear model of each constraint.

Its minimisers replace two trials of a generation, as in Hansen, "A global surrogate assisted
CMA-ES", GECCO 2019. In a narrow valley they find in one step what sampling would find in hundreds of evaluations.

The models are fitted to the latest points, in the niche's coordinates u, where a trial has a length of about 1:

    f(u) ≈ c + bᵀu + ½ uᵀ H u,        H = (1 + s) H₀ + Δ.

H₀ is the Hessian of the last fit, and is kept over a change. So after a shift, D + 1 points can suffice to find the
minimum again. As in Powell's least Frobenius norm updating (Mathematical Programming 100, 2004), the fit minimises

    ‖weighted residuals‖² + ρ (‖Δ‖² + ‖s H₀‖² / κ),

where κ > 1 makes a change of scale cheaper than any other. This is kernel ridge regression, with the kernel
¼ (uᵢᵀuⱼ)² and a term for s. The ridge parameter ρ follows MacKay's evidence update ("Bayesian interpolation", Neural
Computation, 1992). It is tiny for a quadratic, and large under noise, which then leaves H₀ almost as it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve

from jaxdcop._support.kernels import fused_sum
from jaxdcop._support.trees import safe_divide, take
from jaxdcop.optimizers.niching import tuning
from jaxdcop.optimizers.niching.niche import Niche, standard_deviations
from jaxdcop.problem.space import Space


class Surrogate(NamedTuple):
    """The N latest points, newest first, and what earlier fits have learnt. ∞ marks a value that is not known."""

    x: jax.Array  # (N, D)
    f: jax.Array  # (N,)
    constraints: jax.Array  # (N, K + E) g and then h
    hessian: jax.Array  # (D, D) H₀, with respect to x
    ridge: jax.Array  # () ρ

    @property
    def is_used(self) -> bool:
        return len(self.f) > 0


class Models(NamedTuple):
    """The fitted models, in the coordinates u."""

    gradient: jax.Array  # (D,) b
    hessian: jax.Array  # (D, D) H
    constraints: jax.Array  # (K + E,) at u = 0
    jacobian: jax.Array  # (K + E, D)
    constraint_errors: jax.Array  # (K + E,) the root mean square of each one's residuals
    determined: jax.Array  # () whether there were enough points for a gradient


def first_surrogate(space: Space, wanted: bool) -> Surrogate:
    """Without points. It has no room for any if it is not wanted, or if the problem is too large."""
    constraint_count = space.inequalities + space.equalities
    fits = space.dimension <= tuning.MAX_SURROGATE_VARIABLES and constraint_count <= tuning.MAX_SURROGATE_CONSTRAINTS
    dimension = space.dimension if wanted and fits else 0
    size = tuning.SURROGATE_POINTS_PER_VARIABLE * (dimension + 1) if dimension else 0
    return Surrogate(
        x=jnp.zeros((size, space.dimension)),
        f=jnp.full(size, jnp.inf, float),
        constraints=jnp.full((size, space.inequalities + space.equalities), jnp.inf, float),
        hessian=jnp.zeros((dimension, dimension)),
        ridge=jnp.asarray(tuning.FIRST_RIDGE, float),
    )


def with_points(surrogate: Surrogate, x: jax.Array, f: jax.Array, constraints: jax.Array) -> Surrogate:
    def prepended(new: jax.Array, old: jax.Array) -> jax.Array:
        return jnp.concatenate([new, old])[: len(old)]

    return surrogate._replace(
        x=prepended(x, surrogate.x),
        f=prepended(f, surrogate.f),
        constraints=prepended(constraints, surrogate.constraints),
    )


def in_new_environment(surrogate: Surrogate, x: jax.Array, f: jax.Array, space: Space) -> Surrogate:
    """With the Hessian from before, and only these points, whose constraint values are not known."""
    emptied = first_surrogate(space, surrogate.is_used)._replace(hessian=surrogate.hessian)
    return with_points(emptied, x, f, jnp.full((len(f), emptied.constraints.shape[1]), jnp.inf))


def fitted(surrogate: Surrogate, centre: jax.Array, basis: jax.Array) -> tuple[Surrogate, Models]:
    """The surrogate with its next H₀ and ρ, and the models for x = centre + basis u. `basis` is lower triangular."""
    inverse_basis = _lower_inverse(basis)
    u = (surrogate.x - centre[None]) @ inverse_basis.T
    squared_lengths = jnp.sum(u**2, axis=1)
    usable = jnp.isfinite(surrogate.f) & (squared_lengths < tuning.SURROGATE_RADIUS**2)
    u = jnp.where(usable[:, None], u, 0)
    weights = jnp.where(usable, lax.rsqrt(1 + squared_lengths), 0)  # a model is less accurate far from its centre

    f = jnp.where(usable, surrogate.f - jnp.min(surrogate.f, where=usable, initial=jnp.inf), 0)
    gradient, hessian, ridge = _quadratic_fit(u, f, weights, basis.T @ surrogate.hessian @ basis, surrogate.ridge)
    next_hessian = inverse_basis.T @ hessian @ inverse_basis
    next_hessian = jnp.where(jnp.all(jnp.isfinite(next_hessian)), next_hessian, surrogate.hessian)

    determined = jnp.sum(usable) > len(centre) + 1
    models = Models(gradient, hessian, *_linear_fits(u, surrogate.constraints, weights), determined)
    return surrogate._replace(hessian=next_hessian, ridge=ridge), models


def _quadratic_fit(
    u: jax.Array, f: jax.Array, weights: jax.Array, old_hessian: jax.Array, ridge: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """b, H and the next ρ."""
    old_curvatures = weights * jnp.sum((u @ old_hessian) * u, axis=1) / 2
    targets = weights * f - old_curvatures
    old_norm = jnp.linalg.norm(old_hessian)
    scale_feature = safe_divide(old_curvatures, old_norm)
    kernel = jnp.outer(weights, weights) * (u @ u.T) ** 2 / 4
    kernel += tuning.RESCALING_WEIGHT * jnp.outer(scale_feature, scale_feature)

    # c and b have no penalty. So the regression is made on what no linear function explains.
    features, pseudoinverse = _linear_features(u, weights)

    def nonlinear_part(columns: jax.Array) -> jax.Array:
        return columns - features @ (pseudoinverse @ columns)

    projected = nonlinear_part(nonlinear_part(kernel).T)
    rounding = jnp.finfo(f.dtype).eps * jnp.trace(kernel)
    ridge = jnp.maximum(ridge, tuning.RIDGE_ROUNDINGS * rounding)
    inverse_factor = _lower_inverse(lax.linalg.cholesky(projected + ridge * jnp.eye(len(f))))
    coefficients = nonlinear_part(inverse_factor.T @ (inverse_factor @ nonlinear_part(targets)))

    explained = kernel @ coefficients
    gradient = (pseudoinverse @ (targets - explained))[1:]
    rescaling = safe_divide(tuning.RESCALING_WEIGHT * (scale_feature @ coefficients), old_norm)
    hessian = (1 + rescaling) * old_hessian + (u.T * (weights * coefficients)[None]) @ u / 2

    # The evidence update: ρ is the variance of a residual over that of a parameter.
    freedom = jnp.sum(weights > 0) - features.shape[1]
    effective_parameters = len(f) - ridge * fused_sum(fused_sum(inverse_factor**2, 0), 0)
    residual_variance = jnp.sum((ridge * coefficients) ** 2) / (freedom - effective_parameters)
    next_ridge = residual_variance / (coefficients @ explained / effective_parameters)
    is_informed = jnp.isfinite(next_ridge) & (freedom >= features.shape[1])
    return gradient, hessian, jnp.where(is_informed, jnp.clip(next_ridge, tuning.MIN_RIDGE, tuning.MAX_RIDGE), ridge)


def _linear_fits(u: jax.Array, values: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """For each column of `values`: the model's value at 0, its gradient, and its error. All are 0 without data."""
    known = jnp.all(jnp.isfinite(values), axis=1) & (weights > 0)
    weights = weights * known
    targets = jnp.where(known[:, None], weights[:, None] * values, 0)
    features, pseudoinverse = _linear_features(u, weights)
    coefficients = pseudoinverse @ targets
    squares = jnp.sum((targets - features @ coefficients) ** 2, axis=0)
    return coefficients[0], coefficients[1:].T, jnp.sqrt(safe_divide(squares, jnp.sum(weights**2)))


def _linear_features(u: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The weighted rows (1, uᵀ), and their pseudoinverse. A direction that no point has explored gets the slope 0."""
    features = weights[:, None] * jnp.concatenate([jnp.ones((len(u), 1)), u], axis=1)
    regularisation = tuning.RIDGE_ROUNDINGS * jnp.finfo(u.dtype).eps * len(u)  # no row is longer than 1
    factor = lax.linalg.cholesky(features.T @ features + regularisation * jnp.eye(features.shape[1]))
    return features, cho_solve((factor, True), features.T)


def _lower_inverse(matrix: jax.Array) -> jax.Array:
    return lax.linalg.triangular_solve(matrix, jnp.eye(len(matrix)), left_side=True, lower=True)


# ----------------------------------------------------------------------------------------------------------------------
# The trials that the surrogate proposes: the minimisers of its models within trust regions.
#
# Each solves  min bᵀu + ½ uᵀ (|H| + λ I) u  under the linearised constraints, where |H| has the absolute values of H's
# eigenvalues. The damping λ is the least of a geometric sequence for which the step stays within the radius. The steps
# need not be exact, since they are only trials.

PROPOSALS = len(tuning.TRUST_RADII)


def with_proposals(surrogate: Surrogate, niche: Niche, trials: jax.Array, space: Space) -> tuple[Surrogate, jax.Array]:
    """The refitted surrogate, and the niche's trials with the first `PROPOSALS` replaced, if the fit has succeeded."""
    deviations = jnp.where(space.width > 0, standard_deviations(niche, space), 1)
    basis = space.dimension**0.5 * deviations[:, None] * niche.shape
    with jax.default_matmul_precision("highest"):
        surrogate, models = fitted(surrogate, niche.mean, basis)
        proposals = niche.mean[None] + trust_region_steps(models, space.inequalities) @ basis.T
    usable = models.determined & jnp.all(jnp.isfinite(proposals), axis=1, keepdims=True)
    return surrogate, trials.at[:PROPOSALS].set(jnp.where(usable, proposals, trials[:PROPOSALS]))


def trust_region_steps(models: Models, inequalities: int) -> jax.Array:
    """A step u for each of `tuning.TRUST_RADII`, as rows."""
    eigenvalues, eigenvectors = jnp.linalg.eigh(models.hessian)
    gradient = models.gradient @ eigenvectors
    jacobian = models.jacobian @ eigenvectors
    is_equality = jnp.arange(len(jacobian)) >= inequalities
    # A step aims a little inside each inequality, since half of those that aim at its boundary would be infeasible.
    back_off = tuning.BACK_OFF_PER_ERROR * models.constraint_errors
    back_off += tuning.LEAST_BACK_OFF * jnp.linalg.norm(jacobian, axis=1)
    values = models.constraints + jnp.where(is_equality, 0, back_off)

    def damped_step(damping: jax.Array) -> jax.Array:
        return _qp_step(1 / (jnp.abs(eigenvalues) + damping), gradient, values, jacobian, is_equality)

    def within(radius: jax.Array) -> jax.Array:
        # With the first damping, no step without constraints can exceed the radius.
        dampings = jnp.linalg.norm(gradient) / radius * tuning.DAMPING_RATIO ** np.arange(tuning.DAMPINGS)
        steps = jax.vmap(damped_step)(dampings)
        step = take(steps, jnp.maximum(jnp.sum(jnp.linalg.norm(steps, axis=1) <= radius) - 1, 0))
        return step * jnp.minimum(1, radius / jnp.linalg.norm(step))

    return jax.vmap(within)(jnp.array(tuning.TRUST_RADII)) @ eigenvectors.T


def _qp_step(
    inverse_curvatures: jax.Array, gradient: jax.Array, values: jax.Array, jacobian: jax.Array, is_equality: jax.Array
) -> jax.Array:
    """The solution of a QP with a diagonal Hessian, by a few iterations of the primal-dual active-set method."""
    free_step = -inverse_curvatures * gradient
    if not len(values):
        return free_step
    schur = (jacobian * inverse_curvatures[None]) @ jacobian.T
    violations = values + jacobian @ free_step
    # Regularised, since the active constraints may be linearly dependent.
    diagonal = jnp.finfo(values.dtype).eps ** 0.5 * jnp.diagonal(schur)
    active = is_equality | (violations > 0)
    for _ in range(tuning.ACTIVE_SET_ITERATIONS):
        active &= diagonal > 0
        matrix = jnp.where(jnp.outer(active, active), schur, 0) + jnp.diag(jnp.where(active, diagonal, 1))
        multipliers = jnp.linalg.solve(matrix, jnp.where(active, violations, 0))
        active = is_equality | jnp.where(active, multipliers > 0, violations > schur @ multipliers)
    multipliers = jnp.where(is_equality, multipliers, jnp.maximum(multipliers, 0))
    return free_step - inverse_curvatures * (multipliers @ jacobian)
