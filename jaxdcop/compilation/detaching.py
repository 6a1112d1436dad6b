"""Detaching a jaxpr from the user's objects, so that no later edit of those can change it.

Its NumPy arrays are copied. JAX keeps the rule of a `custom_jvp` or `custom_vjp` as Python, and runs it only when a
derivative is taken. We trace those rules now, and put their jaxprs in their place.
"""

import copy
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxdcop._support.trees import PyTree, PyTreeDef
from jaxdcop.compilation.callbacks import WithJaxArrays, call_python
from jaxdcop.compilation.identity import holds_python
from jaxdcop.compilation.jaxprs import (
    Equation,
    Jaxpr,
    Value,
    Variable,
    constants_of,
    equations_of,
    is_inexact,
    is_literal,
    opened,
    primitive_names,
)
from jaxdcop.compilation.rewriting import bind, evaluate, params_with_inner, retrace

_CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
_HIGHEST_ORDER = 3  # second derivatives of a solution need third derivatives of the problem


def with_traced_rules(jaxpr: Jaxpr) -> tuple[Jaxpr, list[Jaxpr]] | None:
    """The detached jaxpr, and its rules as they were traced. None if it needs Python that cannot be traced in advance.

    Such are a batching rule, a derivative rule that asks which of its inputs are perturbed, and any rule of a
    primitive that is not JAX's. What those do depends on how the function is transformed.
    """
    rules: list[Jaxpr] = []
    try:
        _check_rules_can_be_traced(jaxpr)
        return _Detacher(_HIGHEST_ORDER, rules).detached(jaxpr, inline=True), rules
    except _NeedsPython:
        return None


def with_python_rules(jaxpr: Jaxpr) -> Jaxpr:
    """The detached jaxpr, with its rules left as they are."""
    return _Detacher(0, None).detached(jaxpr, inline=True)


def own_copy(value: Value) -> Value:
    if not isinstance(value, np.ndarray):
        return value
    return np.array(value, jax.dtypes.canonicalize_dtype(value.dtype) if type(value) is np.ndarray else value.dtype)


class _NeedsPython(Exception):
    pass


def _check_rules_can_be_traced(jaxpr: Jaxpr) -> None:
    for equation in equations_of(jaxpr):
        is_plain_rule = equation.primitive.name in _CUSTOM_RULES and not equation.params["symbolic_zeros"]
        is_callback = "callback" in equation.params  # it is no rule, and runs with the program
        if not (is_plain_rule or is_callback) and holds_python(equation):
            raise _NeedsPython


class _Detacher:
    """It traces rules for this many `orders` of derivatives, and adds them to `rules`. Without that list, none."""

    def __init__(self, orders: int, rules: list[Jaxpr] | None) -> None:
        self.orders = orders
        self.rules = rules

    def detached(self, jaxpr: Jaxpr, inline: bool = False) -> Jaxpr:
        """With `inline`, jitted helpers are inlined, so that their constants become those of the whole."""
        rewritten = {"pure_callback", "custom_linear_solve", *(() if self.rules is None else _CUSTOM_RULES)}
        has_inner_constants = len(constants_of(jaxpr)) > len(getattr(jaxpr, "consts", ()))
        if has_inner_constants or primitive_names(jaxpr) & rewritten:
            jaxpr = retrace(partial(self._detached_equation, inline), jaxpr)
        return _with_own_arrays(jaxpr, {})

    def _detached_equation(self, inline: bool, equation: Equation, inputs: list[Value]) -> Sequence[Value]:
        name = equation.primitive.name
        if name == "jit" and inline:
            return evaluate(partial(self._detached_equation, inline), equation.params["jaxpr"], *inputs)
        if name == "pure_callback":
            return _callback_in_this_precision(equation, inputs)
        if name == "custom_linear_solve":
            # The constants of the solvers, such as a tolerance, have no part in the derivative. If they alone have
            # tangents, as in the Hessian of a sum of `cg`'s outputs, JAX raises.
            lengths = equation.params["const_lengths"]
            of_solvers = slice(lengths.matvec + lengths.vecmat, sum(lengths))
            inputs[of_solvers] = jax.lax.stop_gradient(inputs[of_solvers])
        if name in _CUSTOM_RULES and self.rules is not None:
            if self.orders:
                return self._with_traced_rule(equation, inputs)
            inputs = [_warns_if_differentiated(each) if is_inexact(jax.typeof(each)) else each for each in inputs]
        return bind(equation, inputs, params_with_inner(equation, self.detached))

    def _with_traced_rule(self, equation: Equation, inputs: list[Value]) -> Sequence[Value]:
        """The outputs of a `custom_jvp` or `custom_vjp` equation, from a function that has jaxprs for its rules."""
        # The leading inputs are what the function has captured. Its rules capture for themselves, and ignore those.
        captured = equation.params["num_consts"]
        types = [variable.aval for variable in equation.invars]
        own_types = types[captured:]

        def original(*arguments: Value) -> list[Value]:
            return bind(equation, [*map(jnp.empty_like, types[:captured]), *arguments])

        value_jaxpr = _Detacher(0, None).detached(equation.params["call_jaxpr"])
        value = partial(evaluate, bind, value_jaxpr, *inputs[:captured])
        function: Any
        if equation.primitive.name == "custom_jvp_call":
            function = jax.custom_jvp(value)
            tangent_types = [each.to_tangent_aval() for each in own_types]
            function.defjvp(self._traced(partial(jax.jvp, original), own_types, tangent_types)[0])
        else:
            function = jax.custom_vjp(value)
            # The function that `jax.vjp` gives is a pytree of the residuals.
            forward, (_, residual_types) = self._traced(partial(jax.vjp, original), *own_types)
            cotangent_types = [variable.aval.to_tangent_aval() for variable in equation.outvars]
            backward, _ = self._traced(lambda pull_back, sums: pull_back(sums), residual_types, cotangent_types)
            function.defvjp(partial(_with_flat_residuals, forward), backward)
        return function(*inputs[captured:])

    def _traced(self, rule: Callable[..., PyTree], *types: PyTree) -> tuple[Callable[..., PyTree], PyTree]:
        """The rule as a function that runs a detached jaxpr, and the shapes of its results."""
        assert self.rules is not None
        try:
            jaxpr, shapes = jax.make_jaxpr(rule, return_shape=True)(*types)
        except Exception as error:  # the user is told if that derivative is ever needed
            raise _NeedsPython from error
        _check_rules_can_be_traced(jaxpr)
        self.rules.append(jaxpr)
        detached = _Detacher(self.orders - 1, self.rules).detached(jaxpr)
        structure: PyTreeDef = jax.tree.structure(shapes)
        return lambda *arguments: structure.unflatten(evaluate(bind, detached, *jax.tree.leaves(arguments))), shapes


def _with_flat_residuals(forward: Callable[..., PyTree], *arguments: Value) -> tuple[PyTree, list[Value]]:
    outputs, pull_back = forward(*arguments)
    return outputs, jax.tree.leaves(pull_back)


@jax.custom_jvp
def _warns_if_differentiated(value: jax.Array) -> jax.Array:
    return value


@_warns_if_differentiated.defjvp
def _warn(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    warnings.warn(
        f"this takes more than {_HIGHEST_ORDER} derivatives of a function that has a derivative rule of its own. "
        "If you edit what only such a derivative depends on, call jax.clear_caches(), or it may go unnoticed.",
        stacklevel=2,
    )
    return primals[0], tangents[0]


def _callback_in_this_precision(equation: Equation, inputs: list[Value]) -> Sequence[Value]:
    if any(variable.aval.dtype.kind not in "biuf" for variable in (*equation.invars, *equation.outvars)):
        return bind(equation, inputs)
    results = [jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype) for variable in equation.outvars]
    callback = WithJaxArrays(equation.params["callback"])
    return call_python(callback, results, list(map(jnp.asarray, inputs)), equation.params["vmap_method"])


def _with_own_arrays(jaxpr: Jaxpr, done: dict[Jaxpr, Jaxpr]) -> Jaxpr:
    """`done` maps inner jaxprs to their copies, so that one which is used twice is still lowered once."""

    def atom(variable: Variable) -> Value:
        is_array = is_literal(variable) and isinstance(variable.val, np.ndarray)
        return Literal(copy.deepcopy(variable.val), variable.aval) if is_array else variable

    def equation(old: Equation) -> Equation:
        params = params_with_inner(old, lambda inner: _with_own_arrays(inner, done))
        return old.replace(invars=list(map(atom, old.invars)), params=params)

    if jaxpr not in done:
        body = opened(jaxpr)
        body = body.replace(eqns=list(map(equation, body.eqns)), outvars=list(map(atom, body.outvars)))
        constants = list(map(own_copy, getattr(jaxpr, "consts", ())))
        done[jaxpr] = type(jaxpr)(body, constants) if hasattr(jaxpr, "consts") else body
    return done[jaxpr]
