"""Small operations on pytrees of arrays."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

Tree = TypeVar("Tree")
PRECISIONS = ("float64", "float32")


def real_dtype() -> Any:
    """The caller's precision: float64 under `jax.enable_x64`, otherwise float32."""
    return jnp.result_type(float)


def working_dtype(leaf: Any) -> Any:
    """The type in which the library takes a number or an array: real ones in the caller's precision."""
    dtype = leaf.dtype if hasattr(leaf, "dtype") else jnp.result_type(leaf)
    if jnp.issubdtype(dtype, jnp.floating):
        return real_dtype()
    return jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)


def tree_where(condition: Any, yes: Tree, no: Tree) -> Tree:
    """`where` over two trees. The condition lines up with each leaf's leading axes."""

    def pick(a: Any, b: Any) -> jax.Array:
        extra = max(jnp.ndim(a), jnp.ndim(b)) - jnp.ndim(condition)
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + (1,) * extra), a, b)

    return jax.tree.map(pick, yes, no)


def take_rows(array: jax.Array, index: Any) -> jax.Array:
    """`array[index]` for indices known to be in range, without the checks that slow a gather."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take(tree: Tree, index: Any) -> Tree:
    """The given rows of every leaf: a slice, a Python int, or indices in range."""
    if isinstance(index, slice | int):
        return jax.tree.map(lambda leaf: leaf[index], tree)
    return jax.tree.map(lambda leaf: take_rows(leaf, index), tree)


def join(*trees: Tree) -> Tree:
    """The rows of several trees, one after another."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def stack(*trees: Tree) -> Tree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def safe_divide(numerator: Any, denominator: Any, otherwise: Any = 0.0) -> jax.Array:
    """A quotient, or `otherwise` where it is not finite."""
    quotient = numerator / denominator
    return jnp.where(jnp.isfinite(quotient), quotient, otherwise)


def as_row(tree: Tree) -> Tree:
    """One point as a batch of one."""
    return jax.tree.map(lambda leaf: leaf[None], tree)


def fusion_barrier(tree: Tree) -> Tree:
    """The same arrays, computed once and kept in memory.

    XLA fuses cheap arithmetic into everything that reads it, so a member's random index would
    be hashed again for each of its variables. `optimization_barrier` does not prevent that on
    the CPU, but a loop does, even one that never turns. On a GPU each loop makes the host wait.
    """

    def turn(carry: tuple[jax.Array, Tree]) -> tuple[jax.Array, Tree]:
        return ~carry[0], jax.tree.map(lambda leaf: ~leaf if leaf.dtype == bool else leaf + leaf, carry[1])

    def on_cpu(tree: Tree) -> Tree:
        return lax.while_loop(lambda carry: carry[0], turn, (lax.optimization_barrier(jnp.bool(False)), tree))[1]

    return lax.platform_dependent(tree, cpu=on_cpu, default=lambda tree: tree)


def signature(tree: Any) -> Any:
    """The tree with each leaf's dtype and shape as text, to compare or to show."""
    return jax.tree.map(
        lambda leaf: f"{getattr(leaf, 'dtype', type(leaf).__name__)}{list(getattr(leaf, 'shape', ()))}", tree
    )
