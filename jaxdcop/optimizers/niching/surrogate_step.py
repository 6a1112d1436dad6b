"""The trials that the surrogate proposes: the minimisers of its models within trust regions.

Each solves  min bᵀu + ½ uᵀ (|H| + λ I) u  under the linearised constraints, where |H| has the absolute values of H's
eigenvalues. The damping λ is the least of a geometric sequence for which the step stays within the radius. The steps
need not be exact, since they are only trials.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.trees import take
from jaxdcop.optimizers.niching import tuning
from jaxdcop.optimizers.niching.niches import Niche, standard_deviations
from jaxdcop.optimizers.niching.surrogate import Models, Surrogate, fitted
from jaxdcop.problem.space import Space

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
