"""The quasi-Newton model of the inverse Hessian of the Lagrangian, in scaled variables."""

import jax
import jax.numpy as jnp

from jaxdcop._support.sparse import matvec

_DAMPING = 0.2  # Powell's
_LEAST_CURVATURE = 0.1  # as a share of the model's; below it a step counts as flat
_FLAT_GROWTH = 6.0  # of the model's steps, after a flat one


def _longest_step(dtype: jnp.dtype) -> float:
    """That the model may grow to, in scaled variables. The QP loses that many roundings: a third of the digits."""
    return 0.05 * float(jnp.finfo(dtype).eps) ** (-1 / 3)


def updated_inverse(
    inverse: jax.Array,
    step: jax.Array,
    predicted: jax.Array,
    measured: jax.Array,
    gradient_norm: jax.Array,
    self_scaling: tuple[jax.Array, jax.Array],
    free: jax.Array,
) -> jax.Array:
    """Damped, self-scaling BFGS. The result is not finite if the step taught nothing.

    Args:
        inverse: B⁻¹.
        step: s.
        predicted: B s, the change in the Lagrangian's gradient that the model expected.
        measured: y, the change that came.
        gradient_norm: the largest entry of the gradient of f.
        self_scaling: the least and the most that the whole model may be multiplied by. BFGS alone
            corrects one direction a step, which is too slow for these budgets.
        free: a mask of the variables that can move.
    """
    sbs, sy = jnp.sum(step * predicted), jnp.sum(step * measured)
    largest = _longest_step(step.dtype) / gradient_norm
    headroom = jnp.maximum(largest / jnp.trace(inverse), 1)
    # Damping a flat or concave step stiffens other directions without limit, so loosen them all.
    shift = jnp.sum(step * step) / sbs
    shift = jnp.minimum(shift, jnp.maximum(largest / jnp.sum(free) - shift, 0))
    loosened = inverse * jnp.minimum(_FLAT_GROWTH, headroom) + jnp.diag(free * shift)

    factor = jnp.clip(sbs / sy, self_scaling[0], jnp.minimum(self_scaling[1], headroom))
    scaled = _damped_bfgs(inverse * factor, step, predicted / factor, measured)
    return jnp.where(sbs > 0, jnp.where(sy > _LEAST_CURVATURE * sbs, scaled, loosened), jnp.nan)


def _damped_bfgs(inverse: jax.Array, step: jax.Array, predicted: jax.Array, measured: jax.Array) -> jax.Array:
    sbs, sy = jnp.sum(step * predicted), jnp.sum(step * measured)
    theta = jnp.where(sy < _DAMPING * sbs, (1 - _DAMPING) * sbs / (sbs - sy), 1)
    y = theta * measured + (1 - theta) * predicted
    sy, hy = jnp.sum(step * y), matvec(inverse, y)
    half = (0.5 + 0.5 * jnp.sum(y * hy) / sy) * step - hy
    return inverse + (step[:, None] * half[None] + half[:, None] * step[None]) / sy
