"""Small operations on pytrees of arrays."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

# Any nesting of containers that JAX can flatten, with arrays for leaves. Python's types cannot express that.
PyTree: TypeAlias = Any
PyTreeDef: TypeAlias = Any  # `jax.tree_util.PyTreeDef`, which type checkers do not accept as a type
# A NumPy array where the values are known on the host, and a JAX array where they may be traced.
AnyArray: TypeAlias = np.ndarray | jax.Array
# A pytree whose structure a function preserves.
Tree = TypeVar("Tree")

PRECISIONS = ("float64", "float32")


def real_dtype() -> np.dtype:
    """The working precision: float64 under `jax.enable_x64`, otherwise float32."""
    return jnp.result_type(float)


def working_precision(precision: str) -> AbstractContextManager[None]:
    """A scope in `"float32"` or `"float64"`, whatever the caller's precision is."""
    return jax.enable_x64(precision == "float64")


def working_dtype(leaf: ArrayLike) -> DTypeLike:
    """The dtype to which an input is converted: the working precision if it is real, and otherwise JAX's choice."""
    dtype = leaf.dtype if hasattr(leaf, "dtype") else jnp.result_type(leaf)
    if jnp.issubdtype(dtype, jnp.floating):
        return real_dtype()
    return jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)  # type: ignore[return-value]


def tree_where(condition: ArrayLike, yes: Tree, no: Tree) -> Tree:
    """`jnp.where` over two trees. The axes of the condition are the leading axes of each leaf."""

    def where(if_true: ArrayLike, if_false: ArrayLike) -> jax.Array:
        trailing_axes = max(jnp.ndim(if_true), jnp.ndim(if_false)) - jnp.ndim(condition)
        mask = jnp.reshape(condition, jnp.shape(condition) + (1,) * trailing_axes)
        return jnp.where(mask, if_true, if_false)

    return jax.tree.map(where, yes, no)


def take_rows(array: jax.Array, index: ArrayLike) -> jax.Array:
    """`array[index]` for indices known to be in range, without the checks that slow a gather."""
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take(tree: Tree, index: ArrayLike | slice) -> Tree:
    """Index the first axis of every leaf with a slice, a Python int, or an array of indices that are in range."""
    if isinstance(index, slice | int):
        return jax.tree.map(lambda leaf: leaf[index], tree)
    return jax.tree.map(lambda leaf: take_rows(leaf, index), tree)


def join(*trees: Tree) -> Tree:
    """Concatenate the leaves of several trees along their first axis."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def stack(*trees: Tree) -> Tree:
    """Stack the leaves of several trees along a new first axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def safe_divide(numerator: jax.Array | float, denominator: jax.Array | float, otherwise: ArrayLike = 0.0) -> jax.Array:
    """The quotient, or `otherwise` where it is not finite."""
    quotient = numerator / denominator
    return jnp.where(jnp.isfinite(quotient), quotient, otherwise)


def as_batch(tree: Tree) -> Tree:
    """One point as a batch of one: every leaf gets a first axis of length 1."""
    return jax.tree.map(lambda leaf: leaf[None], tree)


def signature(tree: PyTree) -> PyTree:
    """The tree with each leaf's dtype and shape as text, such as `float64[3]`, to compare or to show."""

    def describe(leaf: object) -> str:
        dtype = getattr(leaf, "dtype", type(leaf).__name__)
        shape = getattr(leaf, "shape", ())
        return f"{dtype}{list(shape)}"

    return jax.tree.map(describe, tree)


def concatenate(parts: Sequence[jax.Array], axis: int = 0) -> jax.Array:
    """`jnp.concatenate`, for parts that may be empty and a result that may be split again.

    One of XLA's passes fails silently on an empty slice at the end of a concatenation whose last part is empty. It then
    skips other functions of the program, whose LAPACK calls no longer compile. On one core that happens every time.
    """
    nonempty = [part for part in parts if part.shape[axis]] or parts[:1]
    return jnp.concatenate(nonempty, axis=axis, dtype=jnp.result_type(*parts))
