"""The typical size of each variable, from the point and its gradients. The box only limits it."""

import jax
import jax.numpy as jnp

from jaxdcop._support.sparse import matvec
from jaxdcop._support.trees import safe_divide
from jaxdcop.model.space import Space

_SPAN = 4.0  # a variable may change by this many times its size in one step
_TRUST_IN_UNITS = 100.0  # sizes are taken to be about 1, unless the gradients say that this is wrong by such a factor
_VANISHING = 1e9  # a larger factor comes from a gradient that is zero but for rounding
_SHRINKS_TO = 30.0  # times the way over which the Lagrangian's terms change by their own size
_FASTEST_SHRINKING = 0.5  # in one step


def limited(lengths: jax.Array, x: jax.Array, space: Space) -> jax.Array:
    """At least the point's own size, and at most the box's. It is 0 for a variable that cannot move."""
    scale = jnp.minimum(jnp.maximum(lengths, _SPAN * jnp.abs(x)), space.upper - space.lower)
    return jnp.where(space.continuous, scale, 0)


def guessed(x: jax.Array, space: Space) -> jax.Array:
    return limited(jnp.full_like(x, _SPAN), x, space)


def from_gradients(x: jax.Array, values: jax.Array, jacobian: jax.Array, space: Space) -> jax.Array:
    """By how far each variable has to move to change f or some constraint by its own size."""
    slopes = jnp.abs(jacobian)
    sizes = (matvec(slopes, jnp.abs(x)) + jnp.abs(values))[:, None]
    lengths, known = sizes / slopes, (slopes > 0) & (sizes > 0)
    shortest, longest = jnp.min(lengths, 0, initial=jnp.inf, where=known), jnp.max(lengths, 0, initial=0, where=known)
    # Every function has to agree, since one may be flat or zero here by chance.
    unit = jnp.maximum(jnp.abs(x), 1)
    larger = (shortest > _TRUST_IN_UNITS * unit) & (shortest < _VANISHING * unit)
    smaller = (longest < unit / _TRUST_IN_UNITS) & (longest > 0)
    return limited(jnp.where(larger, shortest, jnp.where(smaller, longest, _SPAN * unit)), x, space)


def followed(
    scale: jax.Array, x: jax.Array, values: jax.Array, jacobian: jax.Array, multipliers: jax.Array, space: Space
) -> jax.Array:
    """After a step. It grows with the point, and shrinks where the Lagrangian's terms change over a far shorter way."""
    forces = jnp.abs(jacobian[0]) + matvec(jnp.abs(jacobian[1:]).T, jnp.abs(multipliers))
    size = jnp.sum(jnp.abs(x) * forces) + jnp.abs(values[0]) + jnp.finfo(x.dtype).eps ** 0.5
    return limited(jnp.clip(_SHRINKS_TO * size / forces, _FASTEST_SHRINKING * scale, scale), x, space)


def rescaled(inverse_hessian: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
    """The same model, for variables divided by the `new` scale."""
    factors = safe_divide(old, new)
    return inverse_hessian * factors[:, None] * factors[None]
