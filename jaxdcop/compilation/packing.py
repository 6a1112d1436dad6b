"""A pytree as one array. Calling an executable costs about a microsecond for each array, in and out."""

import dataclasses
import hashlib
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdcop._support.trees import AnyArray, PyTree, PyTreeDef, real_dtype, working_dtype
from jaxdcop.compilation.jaxprs import is_key


class Layout:
    """The structure, shapes and dtypes of a tree. Shapes and dtypes are compared by a checksum, which is quick."""

    def __init__(self, tree: PyTree) -> None:
        self.structure: PyTreeDef = jax.tree.structure(tree)
        self.leaves = [(leaf.shape, np.dtype(leaf.dtype)) for leaf in jax.tree.leaves(tree)]
        self._checksum = hashlib.blake2b(f"{self.structure}{self.leaves}".encode(), digest_size=12).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._checksum == other._checksum and self.structure == other.structure

    def __hash__(self) -> int:
        return hash(self._checksum)

    def __repr__(self) -> str:
        return self._checksum


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """The entries of all leaves of a tree in one vector."""

    words: AnyArray  # unsigned integers as wide as the working precision, so that every bit survives
    layout: Layout = dataclasses.field(metadata={"static": True})


def _widened(dtype: np.dtype, word: np.dtype) -> np.dtype:
    """The type of a word's width that holds every value of `dtype`."""
    if jnp.issubdtype(dtype, jnp.floating):
        kind = "f"
    elif dtype.kind == "b":
        kind = "u"
    else:
        kind = dtype.kind
    return np.dtype(f"{kind}{word.itemsize}")


def pack(tree: PyTree) -> Packed:
    tree = jax.tree.map(jnp.asarray, tree)
    word = np.dtype(f"u{real_dtype().itemsize}")
    widened = [leaf.astype(_widened(leaf.dtype, word)).ravel() for leaf in jax.tree.leaves(tree) if leaf.size]
    words = [lax.bitcast_convert_type(leaf, word) for leaf in widened] or [jnp.zeros(0, word)]
    return Packed(lax.concatenate(words, 0), Layout(tree))


def as_host_inputs(tree: PyTree) -> PyTree:
    """Each leaf as a NumPy array in the working precision. A random key stays as it is."""
    return jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf, working_dtype(leaf)), tree)


def pack_on_host(tree: PyTree, layout: Layout) -> Packed:
    """`pack` in NumPy, for a tree that is known to have this layout."""
    word = np.dtype(f"u{real_dtype().itemsize}")
    pairs = zip(layout.structure.flatten_up_to(tree), layout.leaves, strict=True)
    words = [
        np.asarray(leaf, _widened(dtype, word)).reshape(shape).ravel().view(word) for leaf, (shape, dtype) in pairs
    ]
    return Packed(np.concatenate([np.zeros(0, word), *words]), layout)


def unpack(packed: Packed) -> PyTree:
    """The inverse of `pack`. NumPy words give NumPy leaves, and each leaf gets any leading axes of the words."""
    words = packed.words
    leaves = []
    start = 0
    for shape, dtype in packed.layout.leaves:
        stop = start + math.prod(shape)
        part = words[..., start:stop]
        widened = _widened(dtype, words.dtype)
        values = part.view(widened) if isinstance(part, np.ndarray) else lax.bitcast_convert_type(part, widened)
        leaves.append(values.astype(dtype).reshape(words.shape[:-1] + shape))
        start = stop
    return jax.tree.unflatten(packed.layout.structure, leaves)
