"""The damped, self-scaling BFGS update of H = B⁻¹, where B approximates the Lagrangian's Hessian in scaled variables.

For a step s, along which the Lagrangian's gradient changed by y:

    H ← γ H,                γ = sᵀBs / sᵀy, within limits                         self-scaling
    y ← θ y + (1 − θ) B s,  θ ≤ 1 the largest for which sᵀy ≥ 0.2 sᵀBs            damping
    H ← (I − ρ s yᵀ) H (I − ρ y sᵀ) + ρ s sᵀ,  ρ = 1 / sᵀy                        BFGS

Self-scaling is from Oren and Luenberger, "Self-scaling variable metric (SSVM) algorithms", 1974. Without it BFGS
corrects one direction a step, which is too slow for our budgets. Damping is from Powell, "A fast algorithm for
nonlinearly constrained optimization calculations", 1978.

We depart from them where sᵀy ≤ 0.1 sᵀBs. Damping such steps raises the curvature in other directions
without limit, so H is enlarged in all directions instead. Neither this nor γ takes H beyond what the QP can resolve.
"""

import jax
import jax.numpy as jnp

from jaxdcop.linalg.matrices import matvec
from jaxdcop.optimizers.hybrid import tuning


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
