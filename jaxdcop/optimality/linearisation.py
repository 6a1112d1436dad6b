"""A problem's derivatives at a point, its constraints in one form, and the scaling that follows from them.

Throughout `optimality`, the m constraints g and h and the bounds of the n variables are written as one system

    lower ≤ c(x) ≤ upper,    c = (g, h, x),    with Jacobian A = [J; I],

and the Lagrangian is L = f + λ·c, with Hessian W. So a vector with an entry for each constraint has shape (m + n,),
and a multiplier is positive at an upper limit and negative at a lower one.
In a KKT system, and in LICQ, A stands for only those rows of [J; I] that are in the working set.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.trees import PyTree
from jaxdcop.derivatives.sparse import first_derivatives, second_derivatives
from jaxdcop.linalg.matrices import Matrix, finite, masked, matvec
from jaxdcop.problem.prepared import PreparedProblem
from jaxdcop.problem.space import Space

# Times 1 + |x|. It limits the scale of a variable on which nothing depends, whose column would dominate the others.
_MAX_VARIABLE_SCALE = 30.0


class Linearisation(NamedTuple):
    """A point with its values and derivatives. Columns of integer and fixed variables are 0."""

    x: jax.Array  # (n,)
    values: jax.Array  # (1 + m,): f, g and h
    gradient: jax.Array  # (n,): ∇f
    jacobian: Matrix  # (m, n): J
    hessian: Matrix  # (n, n): W. Entries of variables that lie on a bound are not needed

    @property
    def constraint_count(self) -> int:
        """m, which does not count the bounds."""
        return len(self.values) - 1

    def constraint_change(self, step: jax.Array) -> jax.Array:
        """A p: the first-order change of each constraint along the step p."""
        return jnp.concatenate([matvec(self.jacobian, step), step])

    def lagrangian_gradient(self, multipliers: jax.Array) -> jax.Array:
        """∇f + Aᵀλ."""
        m = self.constraint_count
        return self.gradient + matvec(self.jacobian.T, multipliers[:m]) + multipliers[m:]

    def absolute(self) -> "Linearisation":
        """The absolute value of every entry, with which a product bounds the magnitude of its terms."""
        return jax.tree.map(jnp.abs, self)


def linearise(
    problem: PreparedProblem, params: PyTree, x: jax.Array, weights: jax.Array, variables: jax.Array
) -> Linearisation:
    """With the Hessian of weights·(f, g, h), and derivatives by the variables in the mask `variables` alone.

    The matrices are sparse if the problem has a sparsity pattern. Entries that are not finite become 0.
    """
    values, gradient, jacobian = first_derivatives(problem, params, x)
    hessian = second_derivatives(problem, params, x, weights)
    return Linearisation(
        x=x,
        values=values,
        gradient=finite(gradient) * variables * weights[0],
        jacobian=masked(finite(jacobian), None, variables),
        hessian=masked(finite(hessian), variables, variables),
    )


class Constraints(NamedTuple):
    """lower ≤ c(x) ≤ upper. Each field has shape (m + n,). An equality's limits are ± the equality tolerance."""

    value: jax.Array
    lower: jax.Array
    upper: jax.Array
    always_active: jax.Array  # equalities, and integer and fixed variables: their multipliers may have either sign
    is_general: jax.Array  # g and h, as opposed to bounds

    @property
    def is_equality(self) -> jax.Array:
        return self.always_active & self.is_general

    def working_set(self, multipliers: jax.Array) -> jax.Array:
        """The mask of the constraints that these multipliers treat as equalities."""
        return self.always_active | (multipliers != 0)


def constraints_at(x: jax.Array, values: jax.Array, space: Space) -> Constraints:
    """From `values`, which are f, g and h at x."""
    m = space.inequalities + space.equalities
    equality_tolerance = jnp.full(space.equalities, space.equality_tolerance)
    return Constraints(
        value=jnp.concatenate([values[1:], x]),
        lower=jnp.concatenate([jnp.full(space.inequalities, -jnp.inf), -equality_tolerance, space.lower]),
        upper=jnp.concatenate([jnp.zeros(space.inequalities), equality_tolerance, space.upper]),
        always_active=jnp.concatenate([jnp.arange(m) >= space.inequalities, ~space.continuous]),
        is_general=jnp.arange(m + len(x)) < m,
    )


class Scaling(NamedTuple):
    """Typical magnitudes at a point. They come from the point and its derivatives, never from the box."""

    objective: jax.Array  # (): of the terms of the Lagrangian, in the units of f
    gradient: jax.Array  # (n,): |∇f| + |J|ᵀ|λ| + |W||x| + √(objective |Wᵢᵢ|). The last serves x = ∇f = 0
    variables: jax.Array  # (n,): the distance over which each variable changes the Lagrangian by `objective`
    reference: jax.Array  # (n,): what an error in each variable is measured against


def scaling_at(point: Linearisation, multipliers: jax.Array, space: Space) -> Scaling:
    absolute = point.absolute()
    eps = jnp.finfo(point.x.dtype).eps
    gradient = absolute.gradient + matvec(absolute.jacobian.T, jnp.abs(multipliers[: point.constraint_count]))
    gradient += matvec(absolute.hessian, absolute.x * space.continuous)
    # An offset in f says nothing of the problem, so f counts only up to 1. The last term serves x = f = 0.
    objective = jnp.sum(absolute.x * gradient) + jnp.minimum(absolute.values[0], 1) + eps**0.5
    gradient += jnp.sqrt(objective) * jnp.sqrt(absolute.hessian.diagonal())
    variables = jnp.minimum(objective / gradient, _MAX_VARIABLE_SCALE * (1 + absolute.x))
    return Scaling(
        objective=objective,
        gradient=gradient,
        variables=variables,
        reference=absolute.x + jnp.minimum(variables, 1),
    )
