"""A user's function as it is at this moment: its code, and apart from that the data that it captures.

A Python function can change while it stays the same object: a global is rebound, an array is edited in place, or a
derivative rule is replaced. So each call of the library traces the function again, and runs only that trace.

- The arrays that it captures are copied, and become arguments. New data then needs no new executable.
- Its derivative rules are traced too, if they can be (`detaching`). No Python is then left that `vmap` or `grad` could
  run, so two equal traces give equal programs, and the trace serves as a program's key.
- Otherwise the code equals no other. Each program that holds it is traced and lowered again, and is known by its own
  lowered text (`executables`).
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.errors import InputError
from jaxdcop._support.tracers import is_traced
from jaxdcop._support.trees import PyTree, PyTreeDef
from jaxdcop.compilation import memory
from jaxdcop.compilation.conversions import forget_conversions
from jaxdcop.compilation.detaching import own_copy, with_python_rules, with_traced_rules
from jaxdcop.compilation.identity import callbacks_of, lowered_identity, outline, text_digest
from jaxdcop.compilation.jaxprs import Jaxpr, Value, constants_of, equations_of, opened
from jaxdcop.compilation.modes import Modes, find_modes
from jaxdcop.compilation.rewriting import bind, evaluate

_BYTES_PER_EQUATION = 2000  # about what a cached program takes for each equation of the user's

_known_modes: memory.LRUCache[Modes] = memory.LRUCache(most_entries=256)


@dataclasses.dataclass(frozen=True, eq=False)
class Code:
    """A pure function `function(data, *arguments)`. Equal ones give the same program under every transformation.

    Attributes:
        digest: identifies its values, in any process with the same release of JAX, unless it `calls_python`.
        modes: gives the derivatives that it has in its first argument. That is tried when it is first asked.
        python: the Python objects that decide the rest: its callbacks, or a mark that equals no other.
        calls_python: whether its values depend on those.
    """

    function: Callable[..., PyTree]
    digest: str
    modes: Callable[[], Modes]
    python: tuple[Hashable, ...] = ()
    calls_python: bool = False

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and (self.digest, self.python) == (other.digest, other.python)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Code({self.digest})"


class Snapshot(NamedTuple):
    code: Code
    data: list[Value]  # the captured arrays, which may be traced
    jaxpr: Jaxpr  # its constants and first arguments are `data`


def take_snapshot(function: Callable[..., PyTree], *arguments: PyTree, data: PyTree) -> Snapshot:
    """Trace `function(data, *arguments)`, for arguments of these types. The leaves of `data` join what it captures."""
    forget_conversions()
    given = jax.tree.map(own_copy, data)
    # JAX caches a trace by the function's identity, so it gets a new function.
    traced, outputs = jax.make_jaxpr(partial(function), return_shape=True)(given, *arguments)
    structure: PyTreeDef = jax.tree.structure(outputs)
    closed = with_traced_rules(traced)
    jaxpr, rules = closed or (with_python_rules(traced), [])
    jaxpr = _with_values_of_references(jaxpr)
    leaves = [*jaxpr.consts, *jax.tree.leaves(given)]
    body = _without_constants(jaxpr)

    def call(data: Sequence[Value], *arguments: PyTree) -> PyTree:
        return structure.unflatten(jax.core.eval_jaxpr(body, (), *data, *jax.tree.leaves(arguments)))

    digest = _digest(body, rules)
    calls_python = digest is None or any("callback" in equation.params for equation in equations_of(traced))
    is_closed = closed is not None and digest is not None
    python = tuple(each for part in (traced, *rules) for each in callbacks_of(part)) if is_closed else (object(),)
    digest = text_digest(digest, structure)

    if closed is not None:
        attempts = partial(_modes, call, _types((leaves, *arguments)), isolated=False)
        modes: Callable[[], Modes] = partial(_known_modes.get_or_compute, (digest, python), attempts)
    else:
        modes = functools.cache(partial(_modes, function, _types((given, *arguments)), isolated=True))
        if is_traced(traced.consts):
            modes()  # while the tracers that the function has captured are still valid
    code = Code(call, digest, modes, python, calls_python)
    memory.account_for(code, sum(map(_size_in_bytes, (body, *rules))))
    return Snapshot(code, leaves, jaxpr)


def _types(tree: PyTree) -> PyTree:
    return jax.tree.map(jax.typeof, tree)


def _modes(function: Callable[..., PyTree], types: tuple[PyTree, ...], isolated: bool) -> Modes:
    def as_vector(first: PyTree, data: PyTree, *others: PyTree) -> jax.Array:
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(function(data, first, *others))])

    data, first, *others = types
    return find_modes(as_vector, first, data, *others, isolated=isolated)


def _digest(body: Jaxpr, rules: Sequence[Jaxpr]) -> str | None:
    """None if the function is not whole by itself, but uses tracers or axes of a transformation around it."""
    if jax.sharding.get_abstract_mesh().manual_axes or is_traced([constants_of(each) for each in (body, *rules)]):
        return None

    def identified_code(*arguments: PyTree) -> list[Value]:
        return evaluate(bind, body, *arguments)

    try:
        traced = jax.jit(identified_code, keep_unused=True).trace(*(variable.aval for variable in body.invars))
        return text_digest(lowered_identity(traced, traced.lower())[0], *map(outline, (body, *rules)))
    except Exception:  # JAX has no one type of error for that
        return None


def _size_in_bytes(jaxpr: Jaxpr) -> int:
    of_constants = sum(constant.nbytes for constant in constants_of(jaxpr) if not is_traced(constant))
    return of_constants + _BYTES_PER_EQUATION * sum(1 for _ in equations_of(jaxpr))


def _without_constants(jaxpr: Jaxpr) -> Jaxpr:
    """The jaxpr with its constants as leading arguments."""
    body = opened(jaxpr)
    debug_info = body.debug_info.with_unknown_names()
    return type(body)((), (*body.constvars, *body.invars), body.outvars, body.eqns, body.effects, debug_info)


def _with_values_of_references(jaxpr: Jaxpr) -> Jaxpr:
    """The jaxpr with the present value of each `jax.Ref` that it has captured, in place of that."""
    if not any(isinstance(constant, jax.Ref) for constant in jaxpr.consts):
        return jaxpr
    if any(type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in jaxpr.effects):
        raise InputError(
            "a function of the problem writes to a jax.Ref that it has captured. It may only read one, since its "
            "points are evaluated in batches and in no fixed order."
        )
    values = [constant[...] if isinstance(constant, jax.Ref) else constant for constant in jaxpr.consts]
    body = _without_constants(jaxpr)

    def with_own_references(*arguments: PyTree) -> list[Value]:
        pairs = zip(jaxpr.consts, values, strict=True)
        constants = [jax.new_ref(value) if isinstance(old, jax.Ref) else value for old, value in pairs]
        return evaluate(bind, body, *constants, *arguments)

    return jax.make_jaxpr(with_own_references)(*(variable.aval for variable in opened(jaxpr).invars))
