"""Evaluating a jaxpr with some of its equations replaced."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxdcop._support.trees import PyTree, Tree
from jaxdcop.compilation.jaxprs import Equation, Jaxpr, Value, Variable, is_jaxpr, is_literal, opened, primitive_names

# Gives the outputs of an equation from its inputs.
Rule = Callable[[Equation, list[Value]], Sequence[Value]]

_NONLINEAR_ELEMENTWISE = frozenset(
    """mul div pow integer_pow square sqrt rsqrt cbrt exp exp2 expm1 log log1p sin cos tan asin acos atan atan2 sinh
    cosh tanh asinh acosh atanh logistic erf erfc erf_inv lgamma""".split()  # noqa: SIM905
)
_SINES = frozenset({"sin", "cos", "tan"})
_CONTROL_FLOW = frozenset({"jit", "scan", "while", "cond", "remat2"})


def evaluate(rule: Rule, jaxpr: Jaxpr, *arguments: Value) -> list[Value]:
    """The outputs of a jaxpr, with each equation evaluated by `rule`."""
    body = opened(jaxpr)
    values = dict(zip((*body.constvars, *body.invars), (*getattr(jaxpr, "consts", ()), *arguments), strict=True))

    def read(variable: Variable) -> Value:
        return variable.val if is_literal(variable) else values[variable]

    for equation in body.eqns:
        outputs = rule(equation, [read(variable) for variable in equation.invars])
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in body.outvars]


def bind(equation: Equation, inputs: Sequence[Value], params: dict[str, PyTree] | None = None) -> list[Value]:
    """The rule that replaces nothing, unless other `params` are given."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(params or equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def retrace(rule: Rule, jaxpr: Jaxpr) -> Jaxpr:
    """A new jaxpr with the same signature, in which `rule` has been applied."""
    types = [variable.aval for variable in opened(jaxpr).invars]
    rewritten = jax.make_jaxpr(partial(evaluate, rule, jaxpr))(*types)
    return rewritten if hasattr(jaxpr, "consts") else opened(rewritten)


def params_with_inner(equation: Equation, transform: Callable[[Jaxpr], Jaxpr]) -> dict[str, PyTree]:
    """An equation's parameters, with `transform` applied to each jaxpr among them."""

    def transformed(param: PyTree) -> PyTree:
        if not any(map(is_jaxpr, jax.tree.leaves(param))):
            return param
        return jax.tree.map(lambda leaf: transform(leaf) if is_jaxpr(leaf) else leaf, param)

    return {name: transformed(param) for name, param in equation.params.items()}


def with_sines_computed_once(function: Callable[[jax.Array], Tree], x: jax.Array) -> Tree:
    """`function(x)` for a vector x, with each sine, cosine and tangent divided by 1.

    XLA takes these for cheap, and would repeat them in every kernel that reads them. It never repeats a division.
    """
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    if not primitive_names(jaxpr) & _SINES:
        return jax.tree.unflatten(jax.tree.structure(shapes), evaluate(bind, jaxpr, x))
    one = jnp.where(jnp.isnan(x[0]), 2, 1)  # XLA must not see that it is 1

    def rule(equation: Equation, inputs: list[Value]) -> Sequence[Value]:
        if equation.primitive.name == "jit":
            return evaluate(rule, equation.params["jaxpr"], *inputs)
        outputs = bind(equation, inputs)
        return [outputs[0] / one.astype(outputs[0].dtype)] if equation.primitive.name in _SINES else outputs

    return jax.tree.unflatten(jax.tree.structure(shapes), evaluate(rule, jaxpr, x))


def with_finite_derivatives(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """The same function, in which every elementwise operation has finite derivatives of all orders.

    Automatic differentiation multiplies by each operation's slope, even where the result has no effect on the output.
    A slope that is not finite, as of √p at 0, then spreads as 0 × ∞ = NaN. Here an infinite slope becomes a huge one,
    so that it vanishes where it has no effect and stands out where it has. A slope that is NaN becomes 0.
    """

    def guarded(*arguments: PyTree) -> Tree:
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.unflatten(
            jax.tree.structure(shapes), evaluate(_finite_slopes, jaxpr, *jax.tree.leaves(arguments))
        )

    return guarded


def _finite_slopes(equation: Equation, inputs: list[Value]) -> Sequence[Value]:
    name = equation.primitive.name
    if name == "cond" and not equation.params.get("branches_platforms"):
        # JAX cannot transpose a derivative that it has batched through a `cond`, so select among all branches.
        index, *operands = inputs
        branches = [evaluate(_finite_slopes, branch, *operands) for branch in equation.params["branches"]]
        return [jax.lax.select_n(index, *outputs) for outputs in zip(*branches, strict=True)]
    if name in _CONTROL_FLOW:
        return bind(equation, inputs, params_with_inner(equation, _retrace_if_nonlinear))
    if name not in _NONLINEAR_ELEMENTWISE or not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return bind(equation, inputs)

    def operation(*operands: Value) -> jax.Array:
        return bind(equation, operands)[0]

    def slope(position: int, *operands: Value) -> jax.Array:
        def of_one_operand(operand: jax.Array) -> jax.Array:
            return operation(*operands[:position], operand, *operands[position + 1 :])

        return jax.jvp(of_one_operand, (operands[position],), (jnp.ones_like(operands[position]),))[1]

    def jvp(operands: tuple[Value, ...], tangents: tuple[Value, ...]) -> tuple[jax.Array, jax.Array]:
        terms = [
            _made_finite(with_finite_derivatives(partial(slope, position))(*operands)) * tangent
            for position, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero)
        ]
        value = guarded(*operands)
        return value, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(value)

    guarded = jax.custom_jvp(operation)
    guarded.defjvp(jvp, symbolic_zeros=True)
    return [guarded(*inputs)]


def _retrace_if_nonlinear(jaxpr: Jaxpr) -> Jaxpr:
    return retrace(_finite_slopes, jaxpr) if primitive_names(jaxpr) & {"cond", *_NONLINEAR_ELEMENTWISE} else jaxpr


def _made_finite(slope: jax.Array) -> jax.Array:
    huge = float(jnp.finfo(slope.dtype).max) ** 0.45  # so that the product of two still fits
    return jnp.nan_to_num(slope, nan=0.0, posinf=huge, neginf=-huge)
