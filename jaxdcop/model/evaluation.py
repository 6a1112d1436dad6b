"""Evaluated points, and how a problem is evaluated at the points that a solver asks for.

There are D variables, K inequalities and E equalities.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdcop._support import loops
from jaxdcop._support.trees import PyTree, as_batch, join
from jaxdcop.model.derivatives import hessian_at, jacobian_at
from jaxdcop.model.prepared import PreparedProblem, space_at, values_at
from jaxdcop.model.ranking import Population, Values, violation
from jaxdcop.model.space import Space


class Evaluated(NamedTuple):
    """A point with all of its values. For a batch of points, each field has one more leading axis."""

    x: jax.Array  # (D,)
    f: jax.Array  # ()
    violation: jax.Array  # ()
    inequalities: jax.Array  # (K,)
    equalities: jax.Array  # (E,)

    @property
    def population(self) -> Population:
        return Population(self.x, self.f, self.violation)

    @property
    def values(self) -> Values:
        return Values(self.f, self.inequalities, self.equalities)


def evaluated(x: jax.Array, values: Values, equality_tolerance: ArrayLike) -> Evaluated:
    """Points with their values, and the violation that follows from those."""
    return Evaluated(
        x=x,
        f=values.f,
        violation=violation(values, equality_tolerance),
        inequalities=values.inequalities,
        equalities=values.equalities,
    )


def evaluated_from_vector(x: jax.Array, values: jax.Array, space: Space) -> Evaluated:
    """As `evaluated`, for one point whose f, g and h are one vector of shape (1 + K + E,)."""
    f = values[0]
    g, h = jnp.split(values[1:], [space.inequalities])
    return evaluated(x, Values(f, g, h), space.equality_tolerance)


def unevaluated(x: jax.Array, space: Space) -> Evaluated:
    """Points that have no values, and so rank last."""
    batch_shape = x.shape[:-1]
    worst = jnp.full(batch_shape, jnp.inf, x.dtype)
    return Evaluated(
        x=x,
        f=worst,
        violation=worst,
        inequalities=jnp.zeros((*batch_shape, space.inequalities), x.dtype),
        equalities=jnp.zeros((*batch_shape, space.equalities), x.dtype),
    )


def evaluate_batch(problem: PreparedProblem, params: PyTree, x: jax.Array) -> Evaluated:
    """Evaluate each row of the matrix `x`."""
    if not len(x):  # some libraries' functions cannot be mapped over an empty axis
        return unevaluated(x, space_at(problem, params))
    values = jax.vmap(values_at, in_axes=(None, 0, None))(problem, x, params)
    return evaluated(x, values, problem.equality_tolerance)


# What an optimizer wants in return for the first D + 1 points of a batch.
VALUES = 0  # their values
JACOBIAN = 1  # the values and the Jacobian at the first point
NOTHING = 2  # nothing yet: a Hessian costs the evaluations of several batches, and comes with the last of them
HESSIAN = 3  # the Hessian at the first point


class Request(NamedTuple):
    """Which derivatives an optimizer wants with its next batch."""

    kind: jax.Array  # (): VALUES, JACOBIAN, NOTHING or HESSIAN
    weights: jax.Array  # (1 + K + E,): the Hessian is that of the sum of f, g and h with these weights


class Derivatives(NamedTuple):
    """Exact derivatives at the first point of a batch. One that is None has to come from finite differences."""

    jacobian: jax.Array | None = None  # (1 + K + E, D): of f, g and h
    hessian: jax.Array | None = None  # (D, D)
    smooth: jax.Array | None = None  # (): whether the functions are known to have no kink


def evaluate_with_derivatives(
    problem: PreparedProblem, params: PyTree, x: jax.Array, request: Request, order: int
) -> tuple[Evaluated, Derivatives]:
    """Evaluate the batch `x`, with exact derivatives up to this `order` in place of its first D + 1 points.

    Those points are the stencil of the finite differences, so both ways count as the same number of evaluations.
    """
    space = space_at(problem, params)
    dimension = x.shape[1]
    stencil = x[: dimension + 1]
    no_jacobian = jnp.zeros((len(request.weights), dimension), x.dtype)
    no_hessian = jnp.zeros((dimension, dimension), x.dtype)

    def with_values() -> tuple[Evaluated, jax.Array]:
        return evaluate_batch(problem, params, stencil), no_jacobian

    def with_jacobian() -> tuple[Evaluated, jax.Array]:
        values, jacobian = jacobian_at(problem, params, x[0])
        base_point = evaluated_from_vector(x[0], values, space)
        return join(as_batch(base_point), unevaluated(stencil[1:], space)), jacobian

    def with_nothing() -> tuple[Evaluated, jax.Array]:
        return unevaluated(stencil, space), no_jacobian

    if order > 1:
        branches = [with_values, with_jacobian, with_nothing]
        branch = jnp.minimum(request.kind, NOTHING)
        hessian = loops.when(
            request.kind == HESSIAN,
            lambda point_and_weights: hessian_at(problem, params, *point_and_weights),
            (x[0], request.weights),
            no_hessian,
        )
    else:
        branches = [with_values, with_jacobian]
        branch = jnp.where(request.kind == JACOBIAN, JACOBIAN, VALUES)
        hessian = None
    at_stencil, jacobian = loops.switch(branch, branches)
    at_others = evaluate_batch(problem, params, x[dimension + 1 :])
    return join(at_stencil, at_others), Derivatives(jacobian, hessian, jnp.bool(problem.smooth))
