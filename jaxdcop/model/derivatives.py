"""A problem's dense derivatives with respect to x, in whichever modes its functions allow."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxdcop._support.compilation.jaxprs import is_smooth, primitive_names
from jaxdcop._support.compilation.memory import LRUCache
from jaxdcop._support.compilation.rewriting import with_finite_derivatives, with_sines_computed_once
from jaxdcop._support.compilation.snapshot import Code, Snapshot
from jaxdcop._support.trees import concatenate
from jaxdcop.model.prepared import Differentiability, PreparedProblem, values_at
from jaxdcop.model.ranking import Values

# A loop has no reverse mode, a custom rule may have one mode or one order only, and a callback has none.
_MAY_LACK_A_MODE = ("while", "custom", "callback", "ffi")
_NO_RULE = (TypeError, ValueError, NotImplementedError)
_MANY_VARIABLES = 50  # with fewer, a pass of its own for the gradient is not worth compiling
_MANY_DIRECTIONS = 16  # fewer are always taken at once

_known: LRUCache[Differentiability] = LRUCache(most_entries=256)


def as_vector(values: Values) -> jax.Array:
    """f, g and h side by side along the last axis."""
    return concatenate([values.f[..., None], values.inequalities, values.equalities], axis=-1)


def vector_at(problem: PreparedProblem, params: Any, x: jax.Array) -> jax.Array:
    return as_vector(values_at(problem, x, params))


def guarded(problem: PreparedProblem) -> PreparedProblem:
    """The same problem, in which a derivative that is not finite spoils nothing that does not depend on it."""

    def guard(code: Code) -> Code:
        return dataclasses.replace(
            code, function=with_finite_derivatives(code.function), digest=f"guarded {code.digest}"
        )

    bounds_code = problem.bounds_code and guard(problem.bounds_code)
    return dataclasses.replace(problem, code=guard(problem.code), bounds_code=bounds_code)


def can_trace(derivative: Callable[..., Any], *arguments: Any) -> bool:
    try:
        traced = jax.make_jaxpr(derivative)(*arguments)
    except _NO_RULE:
        return False
    return "custom_lin" not in primitive_names(traced)  # forward mode on a reverse-only rule, which fails only later


def has_every_mode(jaxpr: Any) -> bool:
    """Whether every mode and order of differentiation is sure to work, which spares tracing each."""
    return not any(part in name for name in primitive_names(jaxpr) for part in _MAY_LACK_A_MODE)


def differentiability_of(snapshot: Snapshot, x: Any, params: Any) -> Differentiability:
    """For a snapshot of `(x, params) -> Values`, and arguments of its types."""

    def vector(x: jax.Array, params: Any) -> jax.Array:
        return as_vector(snapshot.code.function(snapshot.data, x, params))

    def by_trying() -> Differentiability:
        forward = can_trace(jax.jacfwd(vector), x, params)
        reverse = can_trace(jax.jacrev(vector), x, params)
        first_order = Differentiability(int(forward or reverse), forward, reverse, smooth=False)
        hessian = _hessian(lambda x, params: jnp.sum(vector(x, params)), first_order)
        return first_order._replace(order=2) if first_order.order and can_trace(hessian, x, params) else first_order

    if has_every_mode(snapshot.jaxpr):
        return Differentiability(2, True, True, is_smooth(snapshot.jaxpr))
    return _known.get_or_compute(snapshot.code, by_trying)


def _hessian(function: Callable[..., Any], modes: Differentiability) -> Callable[..., Any]:
    return (jax.jacfwd if modes.forward else jax.jacrev)((jax.grad if modes.reverse else jax.jacfwd)(function))


def products_with(function: Callable[..., Any], x: jax.Array, directions: jax.Array) -> tuple[Any, Any, jax.Array]:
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


def jacobian_at(problem: PreparedProblem, params: Any, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """f, g and h as one vector, and its Jacobian."""
    if problem.differentiability.both_modes and len(x) >= _MANY_VARIABLES:
        # One reverse pass gives the gradient. XLA then drops f from the passes for the constraints.
        gradient = jax.grad(lambda x: values_at(problem, x, params).f)(x)

        def constraints(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            values = values_at(problem, x, params)
            return jnp.concatenate([values.inequalities, values.equalities]), as_vector(values)

        jacobian, values = jax.jacfwd(constraints, has_aux=True)(x)
        return values, jnp.concatenate([gradient[None], jacobian])
    transform = jax.jacfwd if problem.differentiability.forward else jax.jacrev
    jacobian, values = transform(lambda x: (vector_at(problem, params, x),) * 2, has_aux=True)(x)
    return values, jacobian


def gradient_at(problem: PreparedProblem, params: Any, x: jax.Array, weights: jax.Array) -> jax.Array:
    """The gradient of the weighted sum of f, g and h."""
    transform = jax.grad if problem.differentiability.reverse else jax.jacfwd
    return transform(lambda x: jnp.sum(weights * vector_at(problem, params, x)))(x)


def hessian_at(problem: PreparedProblem, params: Any, x: jax.Array, weights: jax.Array) -> jax.Array:
    """The Hessian of the weighted sum of f, g and h."""
    if problem.differentiability.order < 2:
        raise NotImplementedError("JAX cannot take second derivatives of this problem's functions")
    if problem.differentiability.both_modes and len(x) >= _MANY_DIRECTIONS:
        return products_with(lambda x: gradient_at(problem, params, x, weights), x, jnp.eye(len(x), dtype=x.dtype))[2].T
    return _hessian(lambda x: jnp.sum(weights * vector_at(problem, params, x)), problem.differentiability)(x)
