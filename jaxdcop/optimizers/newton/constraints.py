"""The inequalities c(x) ≤ 0 of the barrier problem, and the two layouts of a vector over the constraints.

For n variables, m inequalities g and p equalities h:

- The barrier layout is a pair: m + 2n entries for c = (g, lower − x, x − upper), and p entries for h.
- The KKT layout, which the package `kkt` uses, has m + p + n entries, for g, h and x. Both bounds of a variable share
  one entry, and a multiplier there is positive at the upper bound.

A `signed` quantity, such as a multiplier or a change of value, has the opposite sign at a lower bound. A weight or a
norm does not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop.linalg.matrices import matvec
from jaxdcop.optimality.linearisation import Linearisation
from jaxdcop.optimizers.newton.state import PrimalDual
from jaxdcop.problem.space import Space


class Residuals(NamedTuple):
    """The primal residuals."""

    inequalities: jax.Array  # (m + 2n,) c + s
    equalities: jax.Array  # (p,) h


def existing_inequalities(space: Space) -> jax.Array:
    """A mask of the entries of c that exist: a bound may be infinite, and a fixed variable has none."""
    has_lower = space.continuous & jnp.isfinite(space.lower)
    has_upper = space.continuous & jnp.isfinite(space.upper)
    return jnp.concatenate([jnp.ones(space.inequalities, bool), has_lower, has_upper])


def general_inequalities(space: Space) -> jax.Array:
    """A mask of the entries of c that are g, and not bounds."""
    return jnp.arange(space.inequalities + 2 * space.dimension) < space.inequalities


def barrier_inequalities(restoring: jax.Array, space: Space) -> jax.Array:
    """A mask of the entries of c that have a barrier term. In restoration, only the bounds do."""
    return existing_inequalities(space) & ~(restoring & general_inequalities(space))


def count_at_least_one(mask: jax.Array) -> jax.Array:
    """The number of marked entries, as a divisor that is safe for a problem without inequalities."""
    return jnp.maximum(jnp.sum(mask), 1)


def inequality_values(x: jax.Array, values: jax.Array, space: Space) -> jax.Array:
    """c(x), from the vector (f, g, h) at x. An entry that does not exist is -1."""
    g = values[1 : 1 + space.inequalities]
    c = jnp.concatenate([g, space.lower - x, x - space.upper])
    return jnp.where(existing_inequalities(space), c, -1)


def to_kkt_layout(on_inequalities: jax.Array, on_equalities: jax.Array, space: Space, signed: bool = True) -> jax.Array:
    sign = -1 if signed else 1
    g, lower, upper = jnp.split(on_inequalities, [space.inequalities, space.inequalities + space.dimension])
    return jnp.concatenate([g, on_equalities, upper + sign * lower])


def to_barrier_layout(vector: jax.Array, space: Space, signed: bool = True) -> tuple[jax.Array, jax.Array]:
    sign = -1 if signed else 1
    g, h, x = jnp.split(vector, [space.inequalities, space.inequalities + space.equalities])
    return jnp.concatenate([g, sign * x, x]), h


def kkt_multipliers(iterate: PrimalDual, included: jax.Array, space: Space) -> jax.Array:
    """The iterate's z and y in the KKT layout, with 0 for the inequalities that are not `included`."""
    return to_kkt_layout(jnp.where(included, iterate.duals, 0), iterate.multipliers, space)


def multipliers_of_g_and_h(iterate: PrimalDual, space: Space) -> jax.Array:
    return kkt_multipliers(iterate, existing_inequalities(space), space)[: space.inequalities + space.equalities]


def has_gradient(point: Linearisation) -> jax.Array:
    """A mask of g and h."""
    return matvec(point.absolute().jacobian, jnp.ones_like(point.x)) > 0


def with_gradient(multipliers: jax.Array, point: Linearisation) -> jax.Array:
    """The multipliers of g and h, with 0 for a constraint without a gradient, which would keep any earlier value."""
    return jnp.where(has_gradient(point), multipliers, 0)
