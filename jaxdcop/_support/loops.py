"""JAX's control flow, made to work inside a caller's `shard_map`.

There a loop's carry, or a branch's output, must vary over the same mesh axes on the way in and out. A constant, such as
a counter's first value, varies over none. So these functions cast every carry and output to the axes of `varying_like`.
Outside a `shard_map` they are those of `jax.lax`.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from jaxdcop._support.trees import PyTree, Tree

_mesh_axes: contextvars.ContextVar[frozenset[Hashable]] = contextvars.ContextVar("axes", default=frozenset())


def axes_of(tree: PyTree) -> frozenset[Hashable]:
    """The mesh axes over which any leaf varies."""
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in tracers))


@contextlib.contextmanager
def varying_like(*inputs: PyTree) -> Iterator[None]:
    """Within this context, every carry and output varies over the mesh axes that the inputs do."""
    token = _mesh_axes.set(axes_of(inputs))
    try:
        yield
    finally:
        _mesh_axes.reset(token)


def vary(tree: Tree, axes: frozenset[Hashable] | None = None) -> Tree:
    """The same values, typed as varying over these mesh axes; by default over those of `varying_like`."""
    wanted = _mesh_axes.get() if axes is None else axes

    def cast(leaf: ArrayLike) -> ArrayLike:
        missing = tuple(wanted - axes_of(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if wanted else tree


def traced_once(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """`jax.jit`, for a function with loops that a program calls in several places. It saves time in tracing."""

    @functools.partial(jax.jit, static_argnums=0)
    def for_axes(_: frozenset[Hashable], *arguments: PyTree) -> Tree:
        return function(*arguments)

    return functools.wraps(function)(lambda *arguments: for_axes(_mesh_axes.get(), *arguments))


def _with_varying_output(function: Callable[..., Tree]) -> Callable[..., Tree]:
    return lambda *arguments: vary(function(*arguments))


def while_loop(condition: Callable[[PyTree], ArrayLike], body: Callable[[PyTree], PyTree], carry: PyTree) -> PyTree:
    return lax.while_loop(condition, _with_varying_output(body), vary(carry))


def fori_loop(count: ArrayLike, body: Callable[[jax.Array, PyTree], PyTree], carry: PyTree) -> PyTree:
    return lax.fori_loop(0, count, _with_varying_output(body), vary(carry))


def scan(body: Callable[[PyTree, PyTree], PyTree], carry: PyTree, inputs: PyTree, reverse: bool = False) -> PyTree:
    return lax.scan(_with_varying_output(body), vary(carry), inputs, reverse=reverse)


def cond(condition: ArrayLike, yes: Callable[[], PyTree], no: Callable[[], PyTree]) -> PyTree:
    return lax.cond(condition, _with_varying_output(yes), _with_varying_output(no))


def switch(index: ArrayLike, branches: Sequence[Callable[[], PyTree]]) -> PyTree:
    return lax.switch(index, [_with_varying_output(branch) for branch in branches])


def when(condition: ArrayLike, function: Callable[[PyTree], PyTree], operand: PyTree, otherwise: PyTree) -> PyTree:
    """`function(operand)` if the condition holds, and else `otherwise`.

    Under `vmap`, a `cond` always runs both branches. This is a loop of at most one iteration, which runs only if some
    element of the batch needs it.
    """

    def run_once(carry: tuple[jax.Array, PyTree]) -> tuple[jax.Array, PyTree]:
        running, _ = carry
        # Reading the carry keeps XLA from hoisting the work out of the loop.
        argument = jax.tree.map(lambda leaf: jnp.where(running, leaf, 0).astype(leaf.dtype), operand)
        return jnp.bool(False), function(argument)

    _, result = while_loop(lambda carry: carry[0], run_once, (condition, otherwise))
    return result


@custom_vmap
def in_lockstep(array: jax.Array) -> jax.Array:
    """Whether `vmap` has batched this array. The answer is a constant to XLA, which drops what it rules out."""
    return jnp.bool(False)


@in_lockstep.def_vmap
def _in_lockstep_for_batch(size: int, is_batched: list[bool], array: jax.Array) -> tuple[jax.Array, bool]:
    return jnp.bool(True), False


def until_done(
    needs_another: Callable[[PyTree], jax.Array], attempt: Callable[[PyTree], PyTree], carry: PyTree
) -> PyTree:
    """Make an attempt, and more for as long as another is needed. Under `vmap`, make only one.

    A whole batch would otherwise wait for whichever instance needs the most. The caller has to resume the attempts.
    """

    def continues(counted: tuple[jax.Array, PyTree]) -> jax.Array:
        return _tries_again(counted[0], needs_another(counted[1]))

    return while_loop(continues, lambda counted: (counted[0] + 1, attempt(counted[1])), (jnp.int32(0), carry))[1]


@custom_vmap
def _tries_again(attempts: jax.Array, is_needed: jax.Array) -> jax.Array:
    return (attempts < 1) | is_needed


@_tries_again.def_vmap
def _tries_again_for_batch(
    size: int, is_batched: list[bool], attempts: jax.Array, _: jax.Array
) -> tuple[jax.Array, bool]:
    return attempts < 1, is_batched[0]
