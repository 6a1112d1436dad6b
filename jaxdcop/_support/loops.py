"""JAX's control flow, made to work inside a caller's `shard_map`.

There a loop's carry, or a branch's output, must vary over the same mesh axes on the way in and
out, which a constant such as a counter's first value does not.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

_axes: contextvars.ContextVar[frozenset[Any]] = contextvars.ContextVar("axes", default=frozenset())


def axes_of(tree: Any) -> frozenset[Any]:
    """The mesh axes over which any leaf varies."""
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in tracers))


@contextlib.contextmanager
def varying_like(*inputs: Any) -> Iterator[None]:
    """Within this, everything that is carried varies over the mesh axes that the inputs do."""
    token = _axes.set(axes_of(inputs))
    try:
        yield
    finally:
        _axes.reset(token)


def vary(tree: Any, axes: frozenset[Any] | None = None) -> Any:
    """The same values, typed as varying over these mesh axes; by default over those of `varying_like`."""
    wanted = _axes.get() if axes is None else axes

    def cast(leaf: Any) -> Any:
        missing = tuple(wanted - axes_of(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if wanted else tree


def _varied(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: vary(function(*arguments))


def while_loop(condition: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any) -> Any:
    return lax.while_loop(condition, _varied(body), vary(carry))


def fori_loop(count: Any, body: Callable[[Any, Any], Any], carry: Any) -> Any:
    return lax.fori_loop(0, count, _varied(body), vary(carry))


def scan(body: Callable[[Any, Any], Any], carry: Any, inputs: Any, reverse: bool = False) -> Any:
    return lax.scan(_varied(body), vary(carry), inputs, reverse=reverse)


def cond(condition: Any, yes: Callable[[], Any], no: Callable[[], Any]) -> Any:
    return lax.cond(condition, _varied(yes), _varied(no))


def switch(index: Any, branches: Sequence[Callable[[], Any]]) -> Any:
    return lax.switch(index, [_varied(branch) for branch in branches])


def when(condition: Any, function: Callable[[Any], Any], operand: Any, otherwise: Any) -> Any:
    """`function(operand)` if the condition holds. Unlike a `cond`, under `vmap` it runs only if some row needs it."""

    def once(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        # Reading the carry keeps XLA from hoisting the work out of the loop.
        return jnp.bool(False), function(
            jax.tree.map(lambda leaf: jnp.where(carry[0], leaf, 0).astype(leaf.dtype), operand)
        )

    return while_loop(lambda carry: carry[0], once, (condition, otherwise))[1]
