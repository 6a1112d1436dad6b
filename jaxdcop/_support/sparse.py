"""Sparse matrices whose pattern is known while tracing. Products are gathers, as scatters are slow on a CPU."""

import dataclasses
import functools
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.trees import take_rows


class Summation:
    """Adds terms into bins. Bins with about as many terms share a padded table, so one full bin pads no other."""

    def __init__(self, bins: np.ndarray, count: int) -> None:
        order, sizes = np.argsort(bins, kind="stable"), np.bincount(bins, minlength=count)
        starts, classes = np.cumsum(sizes) - sizes, np.log2(np.maximum(sizes, 1)) // 4
        self.tables, members = [], []  # of term numbers; the number after the last stands for nothing
        for each in np.unique(classes):
            members.append(np.flatnonzero(classes == each))
            place = np.arange(sizes[members[-1]].max(initial=1))[None]
            terms = np.append(order, len(bins))[np.minimum(starts[members[-1], None] + place, len(bins))]
            self.tables.append(np.where(place < sizes[members[-1], None], terms, len(bins)).astype(np.int32))
        self.places = np.argsort(np.concatenate(members)).astype(np.int32) if len(members) > 1 else None

    def __call__(self, *factors: tuple[jax.Array, np.ndarray]) -> jax.Array:
        """Each term is a product, with a factor `vector[indices[term]]` for each pair."""
        if not self.tables:
            return jnp.zeros(0)
        sums = []
        for table in self.tables:
            product = functools.reduce(
                jnp.multiply,
                (take_rows(_at_least_one(vector), np.append(at, 0).astype(np.int32)[table]) for vector, at in factors),
            )
            sums.append(jnp.sum(jnp.where(table < len(factors[0][1]), product, 0), axis=1))
        return sums[0] if self.places is None else take_rows(jnp.concatenate(sums), self.places)


def _at_least_one(vector: jax.Array) -> jax.Array:
    return vector if len(vector) else jnp.zeros(1, vector.dtype)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Pattern:
    """Where a matrix may be nonzero."""

    row: np.ndarray
    column: np.ndarray
    shape: tuple[int, int]

    @functools.cached_property
    def _digest(self) -> str:
        return hashlib.sha256(np.concatenate([self.row, self.column, self.shape], dtype=np.int64).data).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Pattern({self._digest})"

    @property
    def full(self) -> np.ndarray:
        """Rows that are better treated as dense: the pairs of one's entries outnumber the columns four times."""
        return np.bincount(self.row, minlength=self.shape[0]) > 2 * self.shape[1] ** 0.5

    @functools.cached_property
    def by_row(self) -> Summation:
        return Summation(self.row, self.shape[0])

    @functools.cached_property
    def transposed(self) -> "Pattern":
        other = Pattern(self.column, self.row, (self.shape[1], self.shape[0]))
        vars(other)["transposed"] = self
        return other


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparse:
    entries: jax.Array
    pattern: Pattern = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    @property
    def T(self) -> "Sparse":
        return Sparse(self.entries, self.pattern.transposed)

    def __abs__(self) -> "Sparse":
        return Sparse(jnp.abs(self.entries), self.pattern)

    def diagonal(self) -> jax.Array:
        places = np.full(self.pattern.shape[0], len(self.entries), np.int32)
        on_it = np.flatnonzero(self.pattern.row == self.pattern.column)
        places[self.pattern.row[on_it]] = on_it
        return take_rows(jnp.append(self.entries, 0), places)


def matvec(matrix: Any, vector: jax.Array) -> jax.Array:
    """The product with a dense or sparse matrix. It fuses, and keeps full precision on a GPU."""
    if isinstance(matrix, Sparse):
        return matrix.pattern.by_row((matrix.entries, np.arange(len(matrix.entries))), (vector, matrix.pattern.column))
    return jnp.sum(matrix * vector[None], axis=1)


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """Of dense matrices, in full precision on a GPU too."""
    return jnp.matmul(a, b, precision="highest")


def max_norm(array: jax.Array) -> jax.Array:
    """Of a vector, or of each row. It is 0 for an empty one."""
    return jnp.max(jnp.abs(array), axis=-1, initial=0)


def masked(matrix: Any, row_mask: jax.Array | None, column_mask: jax.Array) -> Any:
    """The matrix with zeros outside these rows and columns."""
    if not isinstance(matrix, Sparse):
        return jnp.where(column_mask[None] if row_mask is None else row_mask[:, None] & column_mask[None], matrix, 0)
    kept = take_rows(column_mask, matrix.pattern.column)
    kept = kept if row_mask is None else kept & take_rows(row_mask, matrix.pattern.row)
    return Sparse(jnp.where(kept, matrix.entries, 0), matrix.pattern)


def finite(tree: Any) -> Any:
    """Arrays or matrices, with 0 for whatever is not finite."""
    return jax.tree.map(lambda leaf: leaf if leaf.dtype == bool else jnp.where(jnp.isfinite(leaf), leaf, 0), tree)
