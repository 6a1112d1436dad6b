"""Reading a jaxpr, which is JAX's record of a traced function."""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

# JAX's classes for these differ between its releases.
Jaxpr: TypeAlias = Any
Equation: TypeAlias = Any
Variable: TypeAlias = Any  # or a literal
# What a variable holds: an array, a key or a Python number, which may be traced; or the type of one.
Value: TypeAlias = Any

# Operations that are infinitely differentiable wherever their value is finite. Roots and real powers are left out,
# since they can build a kink, as in sqrt(x²).
_SMOOTH = frozenset(
    """add add_any sub neg mul div square integer_pow exp exp2 expm1 log log1p sin cos tan atan sinh cosh tanh asinh
    logistic erf erfc dot_general conv_general_dilated reduce_sum reduce_prod cumsum cumprod broadcast_in_dim reshape
    squeeze transpose rev slice dynamic_slice dynamic_update_slice gather scatter scatter-add concatenate stack
    unstack split pad tile iota copy convert_element_type select_n jit scan pvary""".split()  # noqa: SIM905
)


def is_jaxpr(value: object) -> bool:
    return hasattr(value, "eqns")


def is_literal(variable: Variable) -> bool:
    return hasattr(variable, "val")


def is_key(value: object) -> bool:
    return jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)


def is_inexact(value: Value) -> bool:
    """Whether an array, or its type, holds floating-point numbers."""
    return jax.dtypes.issubdtype(value.dtype, np.inexact)


def opened(jaxpr: Jaxpr) -> Jaxpr:
    """The part that has the variables. Older releases of JAX wrap it in a `ClosedJaxpr`, with the constants."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def inner_jaxprs(equation: Equation) -> list[Jaxpr]:
    """Such as the body of a loop. A custom derivative rule is not among them, since it is traced only when needed."""
    return [leaf for leaf in jax.tree.leaves(list(equation.params.values())) if is_jaxpr(leaf)]


def equations_of(jaxpr: Jaxpr) -> Iterator[Equation]:
    """Every equation, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations_of(inner)


def constants_of(jaxpr: Jaxpr) -> list[Value]:
    """The captured arrays, at any depth."""
    inner = (each for equation in equations_of(jaxpr) for each in inner_jaxprs(equation))
    return [constant for each in (jaxpr, *inner) for constant in getattr(each, "consts", ())]


def constants_and_literals(jaxpr: Jaxpr) -> list[Value]:
    """Every fixed number but random keys, at any depth, in the order of its use."""
    found = [value for value in getattr(jaxpr, "consts", ()) if not is_key(value)]
    for equation in jaxpr.eqns:
        found += [variable.val for variable in equation.invars if is_literal(variable)]
        found += [value for inner in inner_jaxprs(equation) for value in constants_and_literals(inner)]
    return found


def primitive_names(jaxpr: Jaxpr) -> set[str]:
    return {equation.primitive.name for equation in equations_of(jaxpr)}


def inputs_read(traced: Jaxpr) -> list[bool]:
    """For each input, whether any output needs it."""
    jaxpr = opened(traced)
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]


def is_smooth(jaxpr: Jaxpr) -> bool:
    """True only if the function can have no kink or jump. False says nothing."""
    for equation in equations_of(jaxpr):
        real_input = any(is_inexact(variable.aval) for variable in equation.invars)
        real_output = all(is_inexact(variable.aval) for variable in equation.outvars)
        name = equation.primitive.name
        # A comparison or a rounding turns a real number into one that jumps.
        if real_input and (name not in _SMOOTH or not (real_output or inner_jaxprs(equation))):
            return False
    return True


_ON_INDICES: dict[str, Callable[..., Value]] = {
    "lt": lambda a, b, **_: a < b,
    "add": lambda a, b, **_: a + b,
    "select_n": lambda which, *cases, **_: np.choose(np.asarray(which, int), cases),
    "convert_element_type": lambda a, **_: a,
    "broadcast_in_dim": lambda a, shape, **_: np.reshape(a, shape) if np.size(a) == np.prod(shape) else None,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
}


def indices_out_of_range(traced: Jaxpr) -> Iterator[tuple[int, int]]:
    """Each constant index that lies outside its axis, with the axis's size."""
    jaxpr = opened(traced)
    pairs = zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=False)
    known = {variable: np.asarray(value) for variable, value in pairs if _is_index(value)}

    def value_of(variable: Variable) -> Value:
        return (variable.val if _is_index(variable.val) else None) if is_literal(variable) else known.get(variable)

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        options = equation.params
        if name in _ON_INDICES and equation.outvars[0].aval.dtype.kind in "biu":
            values = list(map(value_of, equation.invars))
            if all(value is not None for value in values):
                known[equation.outvars[0]] = _ON_INDICES[name](*map(np.asarray, values), **options)
        elif name == "dynamic_slice":
            yield from _outside(equation, dict(enumerate(map(value_of, equation.invars[1:]))))
        elif name == "gather" and options["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
            indices = value_of(equation.invars[1])
            axes = options["dimension_numbers"].start_index_map
            if indices is not None:
                yield from _outside(equation, dict(zip(axes, np.moveaxis(indices, -1, 0), strict=True)))
        for inner in inner_jaxprs(equation) if options.get("length") != 0 else ():  # an empty scan reads nothing
            yield from indices_out_of_range(inner)


def _is_index(value: Value) -> bool:
    return (
        not isinstance(value, jax.core.Tracer)
        and not is_key(value)
        and np.dtype(getattr(value, "dtype", type(value))).kind in "biu"
    )


def _outside(equation: Equation, starts: dict[int, Value]) -> Iterator[tuple[int, int]]:
    for axis, start in starts.items():
        size = equation.invars[0].aval.shape[axis]
        if start is not None and equation.params["slice_sizes"][axis] == 1:
            # A negative index has had the size added.
            yield from ((int(i - size * (i < 0)), size) for i in np.ravel(start)[(np.ravel(start) // size) != 0])


def operation_count(traced: Jaxpr) -> int:
    """About how many arithmetic operations it takes, with one turn for a loop of unknown length."""
    total = 0
    for equation in traced.eqns:
        sizes = [getattr(each.aval, "size", 0) for each in (*equation.invars, *equation.outvars)]
        inner = sum(map(operation_count, inner_jaxprs(equation))) * (equation.params.get("length") or 1)
        total += inner or (
            round(math.prod(sizes) ** 0.5) if equation.primitive.name == "dot_general" else max(sizes, default=0)
        )
    return total
