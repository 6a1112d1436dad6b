"""Which constraints and variables are the reason that a point has no certificate.

The notation is that of `linearisation`. For generic weights r on a set of constraints with Jacobian A, solve the KKT
system with the gradient Aᵀr. If the rows of A are independent, then λ = −r. Otherwise λ + r is in the null space of
Aᵀ, and its nonzero entries are the dependent constraints. For a generic gradient, the step is longest along the
directions of least curvature.
"""

import jax
import jax.numpy as jnp

from jaxdcop._support.draws import generic_vector
from jaxdcop._support.sparse import finite, max_norm
from jaxdcop._support.trees import safe_divide
from jaxdcop.kkt.certificate import Examination, off_bounds
from jaxdcop.kkt.linearisation import Linearisation
from jaxdcop.model.findings import Role
from jaxdcop.model.space import Space

# These only choose what a message names. The quantities that they separate are of order 1 or near 0.
_DEPENDENT_SHARE = 1e-2  # of an entry of r, in that of λ + r
_NEGLIGIBLE_STEP = 1e-3  # in variable scales
_SHARE_OF_LARGEST = 0.1  # a variable is named if its entry is at least this share of the largest


def degeneracy_roles(point: Linearisation, examined: Examination, space: Space) -> jax.Array:
    """The `Role` of each constraint and variable at a KKT point that has failed the check, shape (m + n,)."""
    m = point.constraint_count
    # Integer and fixed variables are in the working set, but are not part of the problem that is checked.
    is_relevant = jnp.concatenate([jnp.ones(m, bool), space.continuous])
    scaling = examined.scaling
    weights = _generic_weights(point, examined)
    of_constraints = point._replace(gradient=0 * point.gradient).lagrangian_gradient(weights)
    generic = generic_vector(len(point.x)) * scaling.objective / scaling.variables
    steps, multipliers = jax.vmap(examined.factors.solve, (0, None))(jnp.stack([of_constraints, generic]), 0 * weights)
    scaled_steps = jnp.abs(steps) / scaling.variables[None]

    # A step shows that a constraint outside the working set is independent of it. λ then says nothing.
    in_span = max_norm(scaled_steps[0]) <= _NEGLIGIBLE_STEP
    dependent = is_relevant & in_span & (weights != 0) & (jnp.abs(multipliers[0] / weights + 1) > _DEPENDENT_SHARE)
    weakly_active = examined.fails_complementarity & is_relevant
    explained = jnp.any(dependent | weakly_active) & examined.conditions.positive_curvature
    # Curvature that is positive but vanishes at the minimum, as that of x⁴ does, leaves a long Newton step.
    uncertainty = jnp.where(examined.conditions.positive_curvature, examined.uncertainty, scaled_steps[1])
    flat = _largest(uncertainty) & off_bounds(point.x, space) & ~explained

    roles = jnp.where(jnp.concatenate([jnp.zeros(m, bool), flat]), Role.FLAT, Role.NONE)
    roles = jnp.where(weakly_active, Role.WEAKLY_ACTIVE, roles)
    return jnp.where(dependent, Role.DEPENDENT, roles).astype(jnp.int32)


def residual_roles(scaled_residual: jax.Array, constraint_count: int) -> jax.Array:
    """The roles at a point that is not stationary, from the gradient of the Lagrangian in variable scales."""
    of_variables = jnp.where(_largest(jnp.abs(scaled_residual)), Role.NOT_STATIONARY, Role.NONE)
    return jnp.concatenate([jnp.zeros(constraint_count, jnp.int32), of_variables.astype(jnp.int32)])


def _generic_weights(point: Linearisation, examined: Examination) -> jax.Array:
    """r, for constraints scaled to unit norm."""
    # A solver that keeps its working set independent leaves a redundant constraint outside, at its limit.
    tested = jnp.where(examined.conditions.licq, examined.at_limit, examined.working_set)
    norms = point.absolute().constraint_change(examined.scaling.variables)
    return tested * generic_vector(len(tested)) * safe_divide(examined.scaling.objective, norms)


def _largest(magnitudes: jax.Array) -> jax.Array:
    magnitudes = finite(magnitudes)
    return magnitudes > _SHARE_OF_LARGEST * max_norm(magnitudes)
