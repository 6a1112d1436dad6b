"""What identifies traced code: its lowered text, the outline of its jaxpr, and the Python that it still holds.

The lowered text, with the callbacks that it numbers, determines what a program computes. What `vmap` and `grad` make
of a function depends on its jaxpr too. That settles it, unless an equation holds a rule that is written in Python.
"""

import enum
import functools
import gc
import hashlib
import re
import sys
from collections.abc import Hashable, Iterable, Iterator

import jax
import numpy as np

from jaxdcop.compilation.jaxprs import (
    Equation,
    Jaxpr,
    Value,
    Variable,
    equations_of,
    inner_jaxprs,
    is_jaxpr,
    is_key,
    is_literal,
    opened,
)

_PLAIN_DATA = (
    *(type(None), bool, int, float, complex, str, bytes, enum.Enum, np.generic, np.dtype),
    *(jax.core.ShapedArray, jax.sharding.Sharding, jax.sharding.Mesh, jax.sharding.AbstractMesh, jax.Device),
)
_CALL_OF_PYTHON = re.compile(r"custom_call @\w*(python|callback)")
_ADDRESS = re.compile(r" at 0x[0-9a-f]+")


def text_digest(*parts: object) -> str:
    return hashlib.sha256("\0".join(map(str, parts)).encode()).hexdigest()[:32]


def data_digest(arrays: Iterable[Value]) -> str:
    """Identifies the types, shapes and contents of concrete arrays."""
    total = hashlib.sha256()
    for array in arrays:
        with jax.ensure_compile_time_eval():
            array = np.asarray(jax.random.key_data(array) if is_key(array) else array, order="C")
        total.update(f"{array.dtype}{array.shape}".encode())
        total.update(array.reshape(-1).view(np.uint8).data)
    return total.hexdigest()[:32]


def lowered_identity(traced: jax.stages.Traced, lowered: jax.stages.Lowered) -> tuple[str, tuple[Hashable, ...]]:
    """A digest of all that JAX hands to the compiler, and the callbacks, of which that has only the numbers."""
    text = lowered.as_text()
    # Newer releases of JAX leave large constants out of the text, and pass them beside it.
    constants = lowered._lowering.const_args if "jax.const" in text else ()
    callbacks = callbacks_of(traced.jaxpr) if _CALL_OF_PYTHON.search(text) else ()
    return text_digest(text, data_digest(constants)), callbacks


def callbacks_of(jaxpr: Jaxpr) -> tuple[Hashable, ...]:
    """The primitive and the parameters of each equation that may call Python while the program runs."""
    return tuple(
        (equation.primitive, tuple(equation.params.items()))
        for equation in equations_of(jaxpr)
        if not inner_jaxprs(equation) and (equation.effects or holds_python(equation))
    )


def outline(jaxpr: Jaxpr) -> str:
    """A digest of every equation and constant, at any depth. Unlike the lowered text, it shows `stop_gradient`."""
    body = opened(jaxpr)
    numbers = {variable: number for number, variable in enumerate((*body.constvars, *body.invars))}

    def atoms(variables: Iterable[Variable]) -> list[object]:
        return [data_digest([each.val]) if is_literal(each) else numbers[each] for each in variables]

    def describe(equation: Equation) -> Iterator[object]:
        yield equation.primitive.name, atoms(equation.invars)
        for name, param in equation.params.items():
            leaves = jax.tree.leaves(param)
            has_jaxpr = any(map(is_jaxpr, leaves))
            yield name, list(map(outline, filter(is_jaxpr, leaves))) if has_jaxpr else _ADDRESS.sub("", repr(param))

    parts: list[object] = [data_digest(getattr(jaxpr, "consts", ())), [each.aval for each in body.invars]]
    for equation in body.eqns:
        parts += describe(equation)
        numbers.update({variable: len(numbers) + i for i, variable in enumerate(equation.outvars)})
    return text_digest(*parts, atoms(body.outvars))


def holds_python(equation: Equation) -> bool:
    """Whether the equation itself has any code that is not JAX's: in its parameters, or as its primitive's rules."""
    of_jax = _objects_of_jax(len(sys.modules))
    pending = [leaf for leaf in jax.tree.leaves(list(equation.params.values())) if not is_jaxpr(leaf)]
    seen = set()
    while pending:
        value = pending.pop()
        if isinstance(value, _PLAIN_DATA) or id(value) in of_jax or id(value) in seen:
            continue
        is_container = isinstance(value, tuple | list | dict | frozenset)
        if is_jaxpr(value) or not (is_container or type(value).__module__.partition(".")[0] in ("jax", "jaxlib")):
            return True
        seen.add(id(value))
        pending += [part for part in gc.get_referents(value) if part is not type(value)]
    return id(equation.primitive) not in of_jax


@functools.lru_cache(maxsize=1)
def _objects_of_jax(module_count: int) -> dict[int, object]:
    """Whatever JAX's modules define, by address. It is collected again when more modules have been imported."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax.") and module is not None]
    return {id(value): value for module in modules for value in list(vars(module).values())}
