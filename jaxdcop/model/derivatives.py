"""A problem's derivatives with respect to x, in whichever modes its functions allow."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.compilation.jaxprs import equations_of
from jaxdcop.model.problem import Problem, form_of, values_at
from jaxdcop.model.ranking import Values

# A loop has no reverse mode, a custom rule may have one mode or one order only, and a callback has none.
_MAY_LACK_A_MODE = ("while", "custom", "callback", "ffi")
_NO_RULE = (TypeError, ValueError, NotImplementedError)


class Differentiation(NamedTuple):
    order: int  # of the derivatives that JAX can take: 0, 1 or 2
    forward: bool
    reverse: bool


def as_vector(values: Values) -> jax.Array:
    """f, g and h side by side along the last axis."""
    return jnp.concatenate([values.f[..., None], values.inequalities, values.equalities], axis=-1)


def vector_at(problem: Problem, params: Any, x: jax.Array) -> jax.Array:
    return as_vector(values_at(problem, x, params))


def works(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether a derivative can be traced. A forward derivative of a reverse-only rule fails only later, so look."""
    try:
        traced = jax.make_jaxpr(function)(*arguments)
    except _NO_RULE:
        return False
    return not any(equation.primitive.name == "custom_lin" for equation in equations_of(traced))


def is_plain(traced: Any) -> bool:
    """Whether every mode and order is sure to work, which spares tracing each."""
    names = {equation.primitive.name for equation in equations_of(traced)}
    return not any(part in name for name in names for part in _MAY_LACK_A_MODE)


def differentiation(problem: Problem, params: Any, x: Any) -> Differentiation:
    if problem.black_box:
        return Differentiation(0, False, False)
    if form_of(problem).plain:
        return Differentiation(2, True, True)
    vector = functools.partial(vector_at, problem, params)
    modes = Differentiation(1, works(jax.jacfwd(vector), x), works(jax.jacrev(vector), x))
    if not (modes.forward or modes.reverse):
        return modes._replace(order=0)
    return modes._replace(order=1 + works(_hessian(lambda x: jnp.sum(vector(x)), modes), x))


def _hessian(function: Callable[..., Any], modes: Differentiation) -> Callable[..., Any]:
    return (jax.jacfwd if modes.forward else jax.jacrev)((jax.grad if modes.reverse else jax.jacfwd)(function))


def jacobian_at(problem: Problem, params: Any, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """f, g and h as one vector, and its Jacobian."""
    transform = jax.jacfwd if differentiation(problem, params, x).forward else jax.jacrev
    jacobian, values = transform(lambda x: (vector_at(problem, params, x),) * 2, has_aux=True)(x)
    return values, jacobian


def hessian_at(problem: Problem, params: Any, x: jax.Array, weights: jax.Array) -> jax.Array:
    """The Hessian of the weighted sum of f, g and h."""
    modes = differentiation(problem, params, x)
    if modes.order < 2:
        raise NotImplementedError("JAX cannot take second derivatives of this problem's functions")
    return _hessian(lambda x: jnp.sum(weights * vector_at(problem, params, x)), modes)(x)
