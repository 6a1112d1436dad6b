"""Reading what JAX has traced."""

import hashlib
import math
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_ADDRESS = re.compile(r"0x[0-9a-f]+| at [^\s]+:\d+")


def _is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def inner_jaxprs(equation: Any) -> list[Any]:
    values = (item for value in equation.params.values() for item in (value if type(value) is tuple else (value,)))
    return list(filter(_is_jaxpr, values))


def equations_of(traced: Any) -> Iterator[Any]:
    """Every equation, at any depth."""
    for equation in traced.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations_of(inner)


def constants_of(traced: Any) -> list[Any]:
    """The captured arrays and the literals, at any depth."""
    found = list(getattr(traced, "consts", ()))
    for equation in traced.eqns:
        found += [variable.val for variable in equation.invars if hasattr(variable, "val")]
        for inner in inner_jaxprs(equation):
            found += constants_of(inner)
    return found


def is_key(value: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)


def has_callback(traced: Any) -> bool:
    return any("callback" in equation.primitive.name for equation in equations_of(traced))


def checksum(traced: Any) -> str:
    """Of the operations and of every concrete constant. It cannot see into callbacks and custom derivative rules."""
    total = hashlib.blake2b(digest_size=16)

    def add_value(value: Any) -> None:
        if not isinstance(value, jax.core.Tracer):
            with jax.ensure_compile_time_eval():
                array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
            total.update(array.tobytes())

    def add(closed: Any) -> None:
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers = {variable: n for n, variable in enumerate((*jaxpr.constvars, *jaxpr.invars))}
        text = [str([variable.aval for variable in numbers])]

        def name(variable: Any) -> str:
            if hasattr(variable, "val"):
                add_value(variable.val)
                return f"{variable.aval.dtype}{variable.aval.shape}"
            return str(numbers.setdefault(variable, len(numbers)))

        for value in getattr(closed, "consts", ()):
            add_value(value)
        for equation in jaxpr.eqns:
            inner = inner_jaxprs(equation)
            text += [equation.primitive.name, *map(name, (*equation.invars, *equation.outvars))]
            for key, value in equation.params.items():
                if isinstance(value, np.ndarray):
                    add_value(value)
                elif not any(map(_is_jaxpr, value if type(value) is tuple else (value,))):
                    text.append(f"{key}={value}")
            for each in inner:
                add(each)
        total.update(_ADDRESS.sub("", " ".join([*text, "->", *map(name, jaxpr.outvars), ";"])).encode())

    add(traced)
    return total.hexdigest()


_ON_INDICES: dict[str, Any] = {
    "lt": lambda a, b, **_: a < b,
    "add": lambda a, b, **_: a + b,
    "select_n": lambda which, *cases, **_: np.choose(np.asarray(which, int), cases),
    "convert_element_type": lambda a, **_: a,
    "broadcast_in_dim": lambda a, shape, **_: np.reshape(a, shape) if np.size(a) == np.prod(shape) else None,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
}


def indices_out_of_range(traced: Any) -> Iterator[tuple[int, int]]:
    """Each constant index that lies outside its axis, with the axis's size."""
    jaxpr = getattr(traced, "jaxpr", traced)
    pairs = zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=False)
    known = {variable: np.asarray(value) for variable, value in pairs if _is_index(value)}

    def value_of(variable: Any) -> Any:
        return (variable.val if _is_index(variable.val) else None) if hasattr(variable, "val") else known.get(variable)

    for equation in jaxpr.eqns:
        name, options = equation.primitive.name, equation.params
        if name in _ON_INDICES and equation.outvars[0].aval.dtype.kind in "biu":
            values = list(map(value_of, equation.invars))
            if all(value is not None for value in values):
                known[equation.outvars[0]] = _ON_INDICES[name](*map(np.asarray, values), **options)
        elif name == "dynamic_slice":
            yield from _outside(equation, dict(enumerate(map(value_of, equation.invars[1:]))))
        elif name == "gather" and options["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
            indices, axes = value_of(equation.invars[1]), options["dimension_numbers"].start_index_map
            if indices is not None:
                yield from _outside(equation, dict(zip(axes, np.moveaxis(indices, -1, 0), strict=True)))
        for inner in inner_jaxprs(equation):
            yield from indices_out_of_range(inner)


def _is_index(value: Any) -> bool:
    return (
        not isinstance(value, jax.core.Tracer)
        and not is_key(value)
        and np.dtype(getattr(value, "dtype", type(value))).kind in "biu"
    )


def _outside(equation: Any, starts: dict[int, Any]) -> Iterator[tuple[int, int]]:
    for axis, start in starts.items():
        size = equation.invars[0].aval.shape[axis]
        if start is not None and equation.params["slice_sizes"][axis] == 1:
            # A negative index has had the size added.
            yield from ((int(i - size * (i < 0)), size) for i in np.ravel(start)[(np.ravel(start) // size) != 0])


def operations(traced: Any) -> int:
    """About how many arithmetic operations it takes, with one turn for a loop of unknown length."""
    total = 0
    for equation in traced.eqns:
        sizes = [getattr(each.aval, "size", 0) for each in (*equation.invars, *equation.outvars)]
        inner = sum(map(operations, inner_jaxprs(equation))) * (equation.params.get("length") or 1)
        total += inner or (
            round(math.prod(sizes) ** 0.5) if equation.primitive.name == "dot_general" else max(sizes, default=0)
        )
    return total
