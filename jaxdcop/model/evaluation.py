"""Evaluated points, and how a problem is evaluated at the points that a solver asks for."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support import loops
from jaxdcop._support.trees import as_row, join
from jaxdcop.model.derivatives import hessian_at, jacobian_at
from jaxdcop.model.prepared import PreparedProblem, space_at, values_at
from jaxdcop.model.ranking import Population, Values, violation
from jaxdcop.model.space import Space


class Evaluated(NamedTuple):
    """One point, or points as rows, with everything that an evaluation tells."""

    x: jax.Array
    f: jax.Array
    violation: jax.Array
    inequalities: jax.Array
    equalities: jax.Array

    @property
    def population(self) -> Population:
        return Population(self.x, self.f, self.violation)

    @property
    def values(self) -> Values:
        return Values(self.f, self.inequalities, self.equalities)


def evaluated(x: jax.Array, values: Values, equality_tolerance: Any) -> Evaluated:
    return Evaluated(x, values.f, violation(values, equality_tolerance), values.inequalities, values.equalities)


def unevaluated(x: jax.Array, space: Space) -> Evaluated:
    """Points that have no values, and so rank last."""
    batch = x.shape[:-1]
    worst = jnp.full(batch, jnp.inf, x.dtype)
    g, h = (jnp.zeros((*batch, count), x.dtype) for count in (space.inequalities, space.equalities))
    return Evaluated(x, worst, worst, g, h)


def evaluate_rows(problem: PreparedProblem, params: Any, x: jax.Array) -> Evaluated:
    values = jax.vmap(values_at, in_axes=(None, 0, None))(problem, x, params)
    return evaluated(x, values, problem.equality_tolerance)


# What an optimizer wants of a step's first D + 1 rows. A Hessian takes several steps' worth, and comes with the last.
VALUES, JACOBIAN, NOTHING, HESSIAN = range(4)


class Request(NamedTuple):
    kind: jax.Array
    weights: jax.Array  # of f, g and h in the Hessian


class Derivatives(NamedTuple):
    """At row 0, or None where the rows were evaluated for finite differences."""

    jacobian: jax.Array | None = None
    hessian: jax.Array | None = None
    smooth: jax.Array | None = None  # whether the functions are known to have no kink


def evaluate_with_derivatives(
    problem: PreparedProblem, params: Any, x: jax.Array, request: Request, order: int
) -> tuple[Evaluated, Derivatives]:
    """Evaluate the rows of `x`, with exact derivatives up to this `order` in place of the first D + 1.

    Those rows are the derivatives' finite differences, so both ways cost the same.
    """
    space, size = space_at(problem, params), x.shape[1]
    head = x[: size + 1]
    no_jacobian, no_hessian = jnp.zeros((len(request.weights), size), x.dtype), jnp.zeros((size, size), x.dtype)

    def with_jacobian() -> tuple[Evaluated, jax.Array]:
        vector, jacobian = jacobian_at(problem, params, x[0])
        return join(as_row(evaluated_from_vector(x[0], vector, space)), unevaluated(head[1:], space)), jacobian

    branches = [lambda: (evaluate_rows(problem, params, head), no_jacobian), with_jacobian]
    kind, hessian = jnp.where(request.kind == JACOBIAN, JACOBIAN, VALUES), None
    if order > 1:
        branches.append(lambda: (unevaluated(head, space), no_jacobian))
        kind, operands = jnp.minimum(request.kind, NOTHING), (x[0], request.weights)
        hessian = loops.when(request.kind == HESSIAN, lambda at: hessian_at(problem, params, *at), operands, no_hessian)
    first, jacobian = loops.switch(kind, branches)
    derivatives = Derivatives(jacobian, hessian, jnp.bool(problem.differentiability.smooth))
    return join(first, evaluate_rows(problem, params, x[size + 1 :])), derivatives


def evaluated_from_vector(x: jax.Array, values: jax.Array, space: Space) -> Evaluated:
    return evaluated(x, Values(values[0], *jnp.split(values[1:], [space.inequalities])), space.equality_tolerance)
