"""Which of a problem's derivatives are the same at every x, so that a solver need take them only once.

A derivative is constant if its traced computation does not read x at all. That proves it, for every environment. A
function that is linear only by cancellation is not recognised, which costs nothing but time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxdcop._support.trees import PyTree, real_dtype
from jaxdcop.compilation.jaxprs import inputs_read
from jaxdcop.problem.points import Values
from jaxdcop.problem.prepared import PreparedProblem


class ConstantDerivatives(NamedTuple):
    jacobian: bool  # g and h are linear
    hessian: bool  # and f is quadratic too, so that the Hessian of the Lagrangian is that of f


def constant_derivatives(problem: PreparedProblem, params: PyTree) -> ConstantDerivatives:
    """Only the shapes of `params` matter."""
    if not problem.modes.is_unrestricted or problem.calls_python or problem.mesh_axes:
        return ConstantDerivatives(False, False)

    def values(x: jax.Array) -> Values:
        return problem.code.function(problem.data, x, params)

    is_linear = _has_constant_derivative(lambda x: (values(x).inequalities, values(x).equalities), problem.dimension)
    is_quadratic = is_linear and _has_constant_derivative(jax.grad(lambda x: values(x).f), problem.dimension)
    return ConstantDerivatives(is_linear, is_quadratic)


def _has_constant_derivative(function: Callable[[jax.Array], PyTree], dimension: int) -> bool:
    vector = jax.ShapeDtypeStruct((dimension,), real_dtype())
    product = jax.make_jaxpr(lambda x, direction: jax.jvp(function, (x,), (direction,))[1])(vector, vector)
    *_, reads_x, _ = inputs_read(product)
    return not reads_x
