"""Leaving a stationary point that may be a saddle or a maximum, of f or of the violation.

Newton's step and SQP's are 0 there, or keep a symmetry that led there. A generic displacement has a component along
every direction of negative curvature. A method with a convexified model multiplies that component in each iteration,
and so follows the direction downhill. At a minimum, it just returns.
"""

import jax
import jax.numpy as jnp

from jaxdcop._support.draws import generic_vector
from jaxdcop.problem.space import Space

MAX_PERTURBATIONS = 3  # in one environment. Each costs a local search, and the first nearly always suffices
# In variable scales. The gain along a direction of negative curvature, which goes with the square of this, is far above
# the solvers' tolerances. Heuristic.
_LENGTH = 0.03


def perturbed(x: jax.Array, scales: jax.Array, earlier_attempts: jax.Array, space: Space) -> jax.Array:
    """A point near x within the bounds. Attempts alternate between two opposite sides, since only one may lead down."""
    side = jnp.where(earlier_attempts % 2 == 0, 1, -1)
    lengths = _LENGTH * jnp.minimum(scales, space.upper - space.lower)
    step = jnp.where(space.continuous, side * lengths * generic_vector(len(x)), 0)
    fits = (space.lower <= x + step) & (x + step <= space.upper)
    return space.project(jnp.where(fits, x + step, x - step))
