"""A pytree as one array. Calling a compiled program costs about a microsecond for each array, in and out."""

import dataclasses
import hashlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdcop._support.trees import real_dtype


class Layout:
    """The structure, shapes and dtypes of a tree. It is compared by a checksum, which is quick."""

    def __init__(self, tree: Any) -> None:
        leaves = jax.tree.leaves(tree)
        self.structure: Any = jax.tree.structure(tree)
        self.leaves = [(leaf.shape, np.dtype(leaf.dtype)) for leaf in leaves]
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
    words: Any  # unsigned integers as wide as the working precision, so that every bit survives
    layout: Layout = dataclasses.field(metadata={"static": True})


def _word() -> np.dtype:
    return np.dtype(f"uint{8 * real_dtype().itemsize}")


def _as_wide(dtype: np.dtype, word: np.dtype) -> np.dtype:
    """The type of a word's width that holds every value of `dtype`."""
    return np.dtype(f"{'f' if jnp.issubdtype(dtype, jnp.floating) else dtype.kind.replace('b', 'u')}{word.itemsize}")


def pack(tree: Any) -> Packed:
    tree, word = jax.tree.map(jnp.asarray, tree), _word()
    wide = [leaf.astype(_as_wide(leaf.dtype, word)).ravel() for leaf in jax.tree.leaves(tree) if leaf.size]
    words = [lax.bitcast_convert_type(leaf, word) for leaf in wide] or [jnp.zeros(0, word)]
    return Packed(lax.concatenate(words, 0), Layout(tree))


def unpack(packed: Packed) -> Any:
    """The tree; of NumPy arrays if the words are one, whose leading axes each leaf then gets."""
    words, leaves, start = packed.words, [], 0
    for shape, dtype in packed.layout.leaves:
        part, wide = words[..., start : (start := start + math.prod(shape))], _as_wide(dtype, words.dtype)
        part = part.view(wide) if isinstance(words, np.ndarray) else lax.bitcast_convert_type(part, wide)
        leaves.append(part.astype(dtype).reshape(words.shape[:-1] + shape))
    return packed.layout.structure.unflatten(leaves)
