"""A problem's dense derivatives with respect to x, in whichever modes its functions allow."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxdcop._support import loops
from jaxdcop._support.errors import InputError
from jaxdcop._support.trees import PyTree, as_batch, join
from jaxdcop.compilation.jaxprs import primitive_names
from jaxdcop.compilation.rewriting import with_finite_derivatives, with_sines_computed_once
from jaxdcop.compilation.snapshot import Code
from jaxdcop.problem.points import Evaluated, as_vector, evaluated_from_vector, unevaluated
from jaxdcop.problem.prepared import PreparedProblem, evaluate_batch, space_at, values_at

_MANY_VARIABLES = 50  # with fewer, a pass of its own for the gradient is not worth compiling
_MANY_DIRECTIONS = 16  # fewer are always taken at once

VectorFunction: TypeAlias = Callable[[jax.Array], jax.Array]


def vector_at(problem: PreparedProblem, params: PyTree, x: jax.Array) -> jax.Array:
    return as_vector(values_at(problem, x, params))


def guarded(problem: PreparedProblem) -> PreparedProblem:
    """The same problem, in which a derivative that is not finite spoils nothing that does not depend on it."""

    def guard(code: Code) -> Code:
        return dataclasses.replace(
            code, function=with_finite_derivatives(code.function), digest=f"guarded {code.digest}"
        )

    bounds_code = problem.bounds_code and guard(problem.bounds_code)
    return dataclasses.replace(problem, code=guard(problem.code), bounds_code=bounds_code)


def check_second_derivatives(problem: PreparedProblem, needed_by: str, alternative: str) -> None:
    """Raise unless JAX can take them. The error says what is missing, and ends with the `alternative`."""
    modes = problem.modes
    if problem.black_box:
        raise InputError(f"{needed_by} needs second derivatives, and a black box has no derivatives. {alternative}")
    if modes.order < 2:
        what_it_has = "only first derivatives" if modes.order else "no derivatives"
        raise InputError(
            f"{needed_by} needs second derivatives, but JAX can take {what_it_has} of this problem's functions "
            f"({modes.obstacle}). {alternative} Or give the function that is in the way a rule with jax.custom_jvp. "
            "For an ODE in diffrax, pass adjoint=diffrax.ForwardMode() or diffrax.DirectAdjoint()."
        )


def products_with(
    function: VectorFunction, x: jax.Array, directions: jax.Array
) -> tuple[jax.Array, VectorFunction, jax.Array]:
    """The function's value at x, its linear map there, and that map's product with each row of `directions`."""
    value, push = with_sines_computed_once(partial(jax.linearize, function), x)
    directions += jnp.zeros_like(x)[None]  # inside a `shard_map`, this gives them the type of x
    at_once = jax.vmap(push)
    if len(directions) < _MANY_DIRECTIONS:
        return value, push, at_once(directions)
    # On a CPU, a batch of gathers is several times slower than a loop over them. A batch of matrix products is faster.
    names = primitive_names(jax.make_jaxpr(push)(x))
    if "gather" not in names or "dot_general" in names:
        return value, push, at_once(directions)
    return value, push, lax.platform_dependent(directions, cpu=partial(lax.map, push), default=at_once)


def jacobian_at(problem: PreparedProblem, params: PyTree, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """f, g and h as one vector, and its Jacobian."""
    if problem.modes.forward and problem.modes.reverse and len(x) >= _MANY_VARIABLES:
        # One reverse pass gives the gradient. XLA then drops f from the passes for the constraints.
        gradient = jax.grad(lambda x: values_at(problem, x, params).f)(x)

        def constraints(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            values = values_at(problem, x, params)
            return jnp.concatenate([values.inequalities, values.equalities]), as_vector(values)

        jacobian, values = jax.jacfwd(constraints, has_aux=True)(x)
        return values, jnp.concatenate([gradient[None], jacobian])
    transform = jax.jacfwd if problem.modes.forward else jax.jacrev
    jacobian, values = transform(lambda x: (vector_at(problem, params, x),) * 2, has_aux=True)(x)
    return values, jacobian


def gradient_at(problem: PreparedProblem, params: PyTree, x: jax.Array, weights: jax.Array) -> jax.Array:
    """The gradient of the weighted sum of f, g and h. If any mode can be differentiated again, it is in that one."""
    modes = problem.modes
    in_reverse = modes.second[1] is jax.jacrev if modes.second else modes.reverse
    transform = jax.grad if in_reverse else jax.jacfwd
    return transform(lambda x: jnp.sum(weights * vector_at(problem, params, x)))(x)


def hessian_at(problem: PreparedProblem, params: PyTree, x: jax.Array, weights: jax.Array) -> jax.Array:
    """The Hessian of the weighted sum of f, g and h."""
    assert problem.modes.second is not None
    if problem.modes.is_unrestricted and len(x) >= _MANY_DIRECTIONS:
        return products_with(lambda x: gradient_at(problem, params, x, weights), x, jnp.eye(len(x), dtype=x.dtype))[2].T
    return problem.modes.second[0](lambda x: gradient_at(problem, params, x, weights))(x)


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
