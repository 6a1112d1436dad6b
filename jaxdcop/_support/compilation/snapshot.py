"""A user's function as it is at this moment: its code, and apart from that the data that it captures.

A Python function can change while it stays the same object: a global is rebound, an array is edited in place, or a
derivative rule is replaced. So each call of the library traces the function again, and takes a snapshot.

- The arrays that it captures are copied, and become arguments. New data then needs no new executable.
- The code is identified by the StableHLO that JAX lowers it to, as in JAX's own persistent cache. If it has derivative
  rules of its own, the StableHLO of its derivatives is included.

A snapshot holds no reference to a captured NumPy array, nor to JAX's conversion of one. JAX reuses such a conversion
for as long as anything holds it, also after the array was edited or the precision has changed.
"""

import contextlib
import contextvars
import copy
import dataclasses
import functools
import hashlib
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Primitive, primitives

from jaxdcop._support.compilation import memory
from jaxdcop._support.compilation.callbacks import call_python
from jaxdcop._support.compilation.jaxprs import (
    Equation,
    Jaxpr,
    constants_of,
    equations_of,
    inner_jaxprs,
    is_inexact,
    is_key,
    is_literal,
    opened,
    primitive_names,
)
from jaxdcop._support.compilation.rewriting import bind, evaluate, params_with_inner, retrace
from jaxdcop._support.settings import is_traced

_CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
_HIGHEST_ORDER = 3  # second derivatives of a solution need third derivatives of the problem

_in_other_precision = contextvars.ContextVar("in_other_precision", default=False)


@dataclasses.dataclass(frozen=True, eq=False)
class Code:
    """A pure function `function(data, *arguments)` that compares equal to any other that computes the same.

    Attributes:
        digest: identifies what JAX lowers, in any process with the same release of JAX.
        opaque: whatever else decides the result, such as Python callbacks. Code that has any is not cached on disk.
    """

    function: Callable[..., Any]
    digest: str
    opaque: tuple[Hashable, ...] = ()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and (self.digest, self.opaque) == (other.digest, other.opaque)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Code({self.digest})"


class Snapshot(NamedTuple):
    code: Code
    data: list[Any]  # the captured arrays, which may be traced
    jaxpr: Jaxpr  # its constants and first arguments are `data`


def take_snapshot(function: Callable[..., Any], *arguments: Any, data: Any, derivatives: bool = True) -> Snapshot:
    """Trace `function(data, *arguments)`, for arguments of these types.

    The leaves of `data` join the captured arrays. With `derivatives`, the derivative rules are identified too.
    """
    attempt = partial(_snapshot, function, data, arguments, derivatives)
    try:
        snapshot, conversions = attempt()
    except TypeError:
        if not _in_other_precision.get():
            raise
        jax.clear_caches()  # a conversion from the caller's precision may be the cause, and the error hides which
        snapshot, conversions = attempt()
    # A conversion that outlives the trace may be older than it, and so out of date.
    if _forget(conversions):
        snapshot, conversions = attempt()
        _forget(conversions)
    return snapshot


@contextlib.contextmanager
def working_precision(precision: str) -> Iterator[None]:
    """A scope in `"float32"` or `"float64"`, whatever the caller's precision is."""
    switches = jnp.result_type(float) != precision
    token = _in_other_precision.set(_in_other_precision.get() or switches)
    try:
        with jax.enable_x64(precision == "float64"):
            yield
    finally:
        _in_other_precision.reset(token)


def data_digest(arrays: Iterable[Any]) -> str:
    """Identifies the types, shapes and contents of concrete arrays."""
    total = hashlib.sha256()
    for array in arrays:
        with jax.ensure_compile_time_eval():
            array = np.asarray(jax.random.key_data(array) if is_key(array) else array, order="C")
        total.update(f"{array.dtype}{array.shape}".encode())
        total.update(array.reshape(-1).view(np.uint8).data)
    return total.hexdigest()[:32]


def _forget(conversions: list[weakref.ref[Any]]) -> bool:
    """Make JAX convert these NumPy arrays anew when it next meets them. Says whether it still knew any.

    JAX has no call for this. It holds each conversion by a weak reference, whose callback drops it from the cache.
    """
    alive = {id(conversion): conversion for reference in conversions if (conversion := reference()) is not None}
    references = [each for conversion in alive.values() for each in weakref.getweakrefs(conversion)]
    of_jaxlib = [each for each in references if type(each.__callback__).__module__ == "nanobind"]
    for reference in of_jaxlib:
        reference.__callback__(reference)
    return bool(of_jaxlib)


def _snapshot(
    function: Callable[..., Any], given_data: Any, arguments: tuple[Any, ...], derivatives: bool
) -> tuple[Snapshot, list[weakref.ref[Any]]]:
    """The snapshot, and weak references to JAX's conversions of the captured NumPy arrays."""
    given_data = jax.tree.map(_own_copy, given_data)
    given_leaves = jax.tree.leaves(given_data)
    # JAX caches a trace by the function's identity, so it gets a new function.
    traced, outputs = jax.make_jaxpr(partial(function), return_shape=True)(given_data, *arguments)
    has_own_rules = derivatives and not primitive_names(traced) <= _primitives_with_fixed_rules()
    differentiated = _derivatives(traced, len(given_leaves)) if has_own_rules else []
    constants = [constant for jaxpr in (traced, *differentiated) for constant in constants_of(jaxpr)]
    conversions = [weakref.ref(constant) for constant in constants if isinstance(constant, np.ndarray)]

    # Custom rules are traced lazily, so those that capture anything have to be traced now.
    rules_capture = any(_captures(jaxpr) or jaxpr.consts for jaxpr in differentiated)
    jaxpr = _detached(traced, _HIGHEST_ORDER if rules_capture else None, inline=True)
    data = [*jaxpr.consts, *given_leaves]
    body = _without_constants(jaxpr)
    structure: Any = jax.tree.structure(outputs)

    def call(data: Sequence[Any], *arguments: Any) -> Any:
        return structure.unflatten(jax.core.eval_jaxpr(body, (), *data, *jax.tree.leaves(arguments)))

    try:
        digest, constant_bytes = _lowered_digest([body, *(_with_own_arrays(each, {}) for each in differentiated)])
        opaque = _callbacks([traced, *differentiated])
    except Exception:  # such as a function that uses the axes of an enclosing `vmap` or `shard_map`
        digest = "unidentified"
        constant_bytes = sum(constant.nbytes for constant in constants_of(body))
        opaque = (object(),)
    code = Code(call, hashlib.sha256(f"{digest}{structure}".encode()).hexdigest()[:32], opaque)
    memory.account_for(code, constant_bytes)
    return Snapshot(code, data, jaxpr), conversions


def _without_constants(jaxpr: Jaxpr) -> Jaxpr:
    """The jaxpr with its constants as leading arguments."""
    body = opened(jaxpr)
    debug_info = body.debug_info.with_unknown_names()
    return type(body)((), (*body.constvars, *body.invars), body.outvars, body.eqns, body.effects, debug_info)


# Identifying code.


@functools.cache
def _primitives_with_fixed_rules() -> frozenset[str]:
    """JAX's own primitives whose derivatives follow from what they lower to."""
    modules = (jax.lax, jax.lax.linalg, primitives)
    names = {each.name for module in modules for each in vars(module).values() if isinstance(each, Primitive)}
    return frozenset(name for name in names if not name.startswith(("custom_", "linear_call", "stop_gradient")))


def _forward(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *inputs: jax.tree.leaves(jax.jvp(function, inputs, inputs))


def _reverse(function: Callable[..., Any]) -> Callable[..., Any]:
    def with_cotangents(*inputs: Any) -> list[Any]:
        outputs, pull_back = jax.vjp(function, *inputs)
        return jax.tree.leaves((outputs, pull_back(outputs)))

    return with_cotangents


_MODES = ((_reverse, _forward), (_reverse, _reverse), (_forward, _forward), (_reverse,), (_forward,))


def _derivatives(jaxpr: Jaxpr, data_arguments: int) -> list[Jaxpr]:
    """Jaxprs in which the function's derivative rules appear, up to second order. Their values do not matter."""
    body = _without_constants(jaxpr)
    types = [variable.aval for variable in body.invars]

    def differentiated(positions: list[int], modes: Sequence[Callable[..., Any]], *inputs: Any) -> list[Any]:
        def of_chosen_inputs(*chosen: Any) -> list[Any]:
            replaced = dict(zip(positions, chosen, strict=True))
            outputs = jax.core.eval_jaxpr(body, (), *(replaced.get(i, each) for i, each in enumerate(inputs)))
            return [output for output in map(jnp.asarray, outputs) if is_inexact(output)]

        function = functools.reduce(lambda function, mode: mode(function), modes, of_chosen_inputs)
        return function(*(inputs[position] for position in positions))

    found = []
    every_input = [position for position, each in enumerate(types) if is_inexact(each)]
    first_argument = [len(jaxpr.consts) + data_arguments]  # it may have derivatives where the others have none
    for positions in (every_input, first_argument):
        for modes in _MODES:
            with contextlib.suppress(Exception):  # a missing rule can raise anything
                derivative = jax.make_jaxpr(partial(differentiated, positions, modes))(*types)
                if "custom_lin" not in primitive_names(derivative):  # which fails only when it is lowered
                    found.append(derivative)
                    if modes is _MODES[0]:
                        return found
                    break
    return found


def _lowered_digest(jaxprs: Sequence[Jaxpr]) -> tuple[str, int]:
    """A digest of all that JAX would hand to the compiler, and its size in bytes."""
    total = hashlib.sha256()
    size = 0
    for jaxpr in jaxprs:
        if is_traced(constants_of(jaxpr)) or jax.sharding.get_abstract_mesh().manual_axes:
            raise ValueError("the function cannot be lowered by itself")
        types = [variable.aval for variable in opened(jaxpr).invars]

        def identified_code(*arguments: Any, jaxpr: Jaxpr = jaxpr) -> list[Any]:
            return evaluate(bind, jaxpr, *arguments)

        lowered: Any = jax.jit(identified_code, keep_unused=True).lower(*types)
        text = lowered.as_text()
        # Newer releases of JAX leave large constants out of the text, and pass them beside it.
        constants = lowered._lowering.const_args if "jax.const" in text else ()
        total.update((text + data_digest(constants)).encode())
        size += len(text) + sum(constant.nbytes for constant in constants)
    return total.hexdigest()[:32], size


def _callbacks(jaxprs: Sequence[Jaxpr]) -> tuple[Hashable, ...]:
    """The Python callbacks, of which the lowered text has only a number."""
    equations = (equation for jaxpr in jaxprs for equation in equations_of(jaxpr))
    return tuple(
        equation.params.get("callback") or repr(equation.params)
        for equation in equations
        if "callback" in equation.primitive.name or (equation.effects and not inner_jaxprs(equation))
    )


# Detaching a jaxpr from the user's arrays.


def _captures(jaxpr: Jaxpr) -> bool:
    """Whether anything inside it holds an array or calls Python."""
    return len(constants_of(jaxpr)) > len(getattr(jaxpr, "consts", ())) or "pure_callback" in primitive_names(jaxpr)


def _detached(jaxpr: Jaxpr, rule_orders: int | None, inline: bool = False) -> Jaxpr:
    """An equivalent jaxpr that has copies of all NumPy arrays.

    Custom derivative rules are traced up to the order `rule_orders`, or left as they are if that is None.
    With `inline`, jitted helpers are inlined, so that their constants become those of the whole.
    """
    has_rules = rule_orders is not None and primitive_names(jaxpr) & _CUSTOM_RULES
    if has_rules or _captures(jaxpr) or "custom_linear_solve" in primitive_names(jaxpr):
        jaxpr = retrace(partial(_detach_equation, rule_orders, inline), jaxpr)
    return _with_own_arrays(jaxpr, {})


def _own_copy(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    return np.array(value, jax.dtypes.canonicalize_dtype(value.dtype) if type(value) is np.ndarray else value.dtype)


def _with_own_arrays(jaxpr: Jaxpr, done: dict[Jaxpr, Jaxpr]) -> Jaxpr:
    """`done` maps inner jaxprs to their copies, so that one which is used twice is still lowered once."""

    def atom(variable: Any) -> Any:
        is_array = is_literal(variable) and isinstance(variable.val, np.ndarray)
        return Literal(copy.deepcopy(variable.val), variable.aval) if is_array else variable

    def equation(old: Equation) -> Equation:
        params = params_with_inner(old, lambda inner: _with_own_arrays(inner, done))
        return old.replace(invars=list(map(atom, old.invars)), params=params)

    if jaxpr not in done:
        body = opened(jaxpr)
        body = body.replace(eqns=list(map(equation, body.eqns)), outvars=list(map(atom, body.outvars)))
        constants = list(map(_own_copy, getattr(jaxpr, "consts", ())))
        done[jaxpr] = type(jaxpr)(body, constants) if hasattr(jaxpr, "consts") else body
    return done[jaxpr]


def _detach_equation(rule_orders: int | None, inline: bool, equation: Equation, inputs: list[Any]) -> Sequence[Any]:
    name = equation.primitive.name
    if name == "jit" and inline:
        return evaluate(partial(_detach_equation, rule_orders, inline), equation.params["jaxpr"], *inputs)
    if name == "pure_callback":
        return _callback_in_this_precision(equation, inputs)
    if name == "custom_linear_solve":
        # The constants of the solvers, such as a tolerance, have no part in the derivative. If they alone have
        # tangents, as in the Hessian of a sum of `cg`'s outputs, JAX raises.
        lengths = equation.params["const_lengths"]
        of_solvers = slice(lengths.matvec + lengths.vecmat, sum(lengths))
        inputs[of_solvers] = jax.lax.stop_gradient(inputs[of_solvers])
    if name in _CUSTOM_RULES and rule_orders is not None:
        with contextlib.suppress(Exception):  # a rule that cannot be traced now will fail when it is needed
            return _with_traced_rule(equation, rule_orders)(*inputs)
    return bind(equation, inputs, params_with_inner(equation, lambda inner: _detached(inner, rule_orders)))


def _callback_in_this_precision(equation: Equation, inputs: list[Any]) -> Sequence[Any]:
    if any(variable.aval.dtype.kind not in "biuf" for variable in (*equation.invars, *equation.outvars)):
        return bind(equation, inputs)
    callback = equation.params["callback"]
    results = [jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype) for variable in equation.outvars]

    def with_jax_arrays(*arrays: np.ndarray) -> Sequence[Any]:
        return callback(*jax.device_put(arrays, jax.local_devices(backend="cpu")[0]))

    return call_python(with_jax_arrays, results, list(map(jnp.asarray, inputs)), equation.params["vmap_method"])


def _with_traced_rule(equation: Equation, orders: int) -> Callable[..., Any]:
    """The function of a `custom_jvp` or `custom_vjp` equation, with jaxprs in place of the user's Python rules."""
    input_types = [variable.aval for variable in equation.invars]
    value = partial(evaluate, bind, _detached(equation.params["call_jaxpr"], 0))
    forward_mode = equation.primitive.name == "custom_jvp_call"
    function: Any = jax.custom_jvp(value) if forward_mode or not orders else jax.custom_vjp(value)
    if not orders:
        return function  # with no rule, so that one more derivative raises

    def original(*inputs: Any) -> list[Any]:
        return bind(equation, inputs)

    def traced(rule: Callable[..., Any], *types: Any) -> Callable[..., Any]:
        jaxpr, shapes = jax.make_jaxpr(rule, return_shape=True)(*types)
        jaxpr = _detached(jaxpr, orders - 1)
        structure: Any = jax.tree.structure(shapes)
        return lambda *arguments: structure.unflatten(evaluate(bind, jaxpr, *jax.tree.leaves(arguments)))

    if forward_mode:
        tangent_types = [each.to_tangent_aval() for each in input_types]
        function.defjvp(traced(partial(jax.jvp, original), input_types, tangent_types))
    else:
        cotangent_types = [variable.aval.to_tangent_aval() for variable in equation.outvars]
        backward = traced(lambda inputs, sums: jax.vjp(original, *inputs)[1](sums), input_types, cotangent_types)
        outputs = traced(lambda *inputs: jax.vjp(original, *inputs)[0], *input_types)
        function.defvjp(lambda *inputs: (outputs(*inputs), inputs), backward)
    return function
