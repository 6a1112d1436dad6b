"""The correlations that a niche learns, by the active covariance matrix adaptation of CMA-ES.

A trial's step is σ d ∘ A z with z ~ N(0, I), and a lower triangular A of determinant 1. With the weights w of the
trials, of which those of the worse half are negative, and with the evolution path p, a generation makes

    M = I + c₁ (p pᵀ − I) + c_μ Σ wᵢ (zᵢ zᵢᵀ − I),        A ← A chol(M), scaled to determinant 1.

See Hansen, "The CMA Evolution Strategy: A Tutorial", 2016. Here the update is written for the factor, so no
eigendecomposition is needed, and p is the path of the step-size rule. The negative weights shorten the steps that cross
a constraint, or enter a region where the function fails.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxdcop.linalg.matrices import matmul
from jaxdcop.optimizers.niching import tuning
from jaxdcop.problem.space import Space, free_count


def first_shape(space: Space) -> jax.Array:
    """The identity. It is empty for so many variables that a niche learns only their scales."""
    return jnp.eye(space.dimension if space.dimension <= tuning.MAX_CORRELATED_VARIABLES else 0)


def correlated(shape: jax.Array, z: jax.Array) -> jax.Array:
    """A z for each row z."""
    return matmul(z, shape.T) if shape.size else z


def decorrelated(shape: jax.Array, steps: jax.Array) -> jax.Array:
    """The inverse of `correlated`."""
    return lax.linalg.triangular_solve(shape, steps, lower=True, transpose_a=True) if shape.size else steps


def adapted(shape: jax.Array, z: jax.Array, weights: jax.Array, path: jax.Array, space: Space) -> jax.Array:
    """The next A. The positive `weights` sum to 1, and the others to −1."""
    if not shape.size:
        return shape
    free = space.width > 0
    n = free_count(space)
    mu_eff = 1 / jnp.sum(jnp.maximum(weights, 0) ** 2)
    c_1 = 2 / ((n + 1.3) ** 2 + mu_eff)
    c_mu = 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff)
    c_mu = jnp.minimum(c_mu, tuning.MAX_SHAPE_LEARNING_RATE)
    # With each such step of length √n, and with this sum of their weights, M stays positive definite.
    negative_sum = jnp.minimum(1, (1 - c_1 - c_mu) / (n * c_mu))
    negative_weights = jnp.minimum(weights, 0) * negative_sum
    lengths = jnp.maximum(jnp.sum(z**2, axis=1), jnp.finfo(z.dtype).tiny ** 0.5)
    of_products = jnp.maximum(weights, 0) + negative_weights * n / lengths

    identity = jnp.diag(free.astype(z.dtype))
    rank_one = path[:, None] * path[None] - identity
    rank_mu = matmul(z.T * of_products[None], z) - (1 + jnp.sum(negative_weights)) * identity
    factor = lax.linalg.cholesky(jnp.eye(len(free)) + c_1 * rank_one + c_mu * rank_mu, symmetrize_input=False)
    growth = jnp.exp(jnp.sum(jnp.log(jnp.diagonal(factor))) / n)
    new = matmul(shape, factor / jnp.where(free, growth, 1)[None])

    # Beyond this ratio of its axes, the short ones are lost in rounding.
    is_usable = jnp.max(jnp.abs(new)) * jnp.finfo(z.dtype).eps ** 0.5 < jnp.min(jnp.diagonal(new))  # false for NaN
    return jnp.where(is_usable, new, shape)


def after_change(shape: jax.Array) -> jax.Array:
    """A with its shortest axes lengthened. The peak may have moved in any direction, also along those."""
    if not shape.size:
        return shape
    covariance = matmul(shape, shape.T)
    least_variance = jnp.trace(covariance) / len(shape) / tuning.MAX_KEPT_RATIO**2
    factor = lax.linalg.cholesky(covariance + least_variance * jnp.eye(len(shape)))
    return factor / jnp.exp(jnp.mean(jnp.log(jnp.diagonal(factor))))
