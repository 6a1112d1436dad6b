"""The variable scaling of the local search: SQP works in the variables xⱼ / sⱼ.

The scale s comes from the point and its gradients. The box only limits it, since a box may be far wider than the region
of interest. At the start, each function v among f, g and h gives the distance in xⱼ that changes v by the size of its
terms:

    dⱼ(v) = (|v| + Σₖ |∂v/∂xₖ| |xₖ|) / |∂v/∂xⱼ|

sⱼ is a small multiple of max(|xⱼ|, 1), unless all these distances are far larger or all are far smaller. Later it grows
with |xⱼ|, and shrinks toward a multiple of the same distance for the Lagrangian. This heuristic is our own.
"""

import jax
import jax.numpy as jnp

from jaxdcop._support.trees import safe_divide
from jaxdcop.linalg.matrices import matvec
from jaxdcop.optimizers.hybrid import tuning
from jaxdcop.problem.space import Space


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
