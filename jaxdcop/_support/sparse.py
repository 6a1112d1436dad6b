"""Sparse matrices whose pattern is known while tracing. Products are gathers, as scatters are slow on a CPU."""

import dataclasses
import functools
import hashlib
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.trees import Tree, take_rows

_GROUP_OCTAVES = 4  # bins share a table if their numbers of terms are within a factor of 2⁴, which bounds the padding


class Summation:
    """A segment sum without a scatter: entry b of the result is the sum of the terms t with bins[t] = b.

    Each bin has a row of a table, which lists its terms and is padded to the table's width. The sums are then a gather
    and a reduction. Bins are grouped into tables by their numbers of terms, so that one large bin does not pad all.
    """

    def __init__(self, bins: np.ndarray, count: int) -> None:
        self._padding = len(bins)  # the index after the last term
        sorted_terms = np.append(np.argsort(bins, kind="stable"), self._padding)
        sizes = np.bincount(bins, minlength=count)
        starts = np.cumsum(sizes) - sizes  # of each bin in `sorted_terms`
        group_of_bin = np.log2(np.maximum(sizes, 1)) // _GROUP_OCTAVES
        groups = [np.flatnonzero(group_of_bin == group) for group in np.unique(group_of_bin)]

        self._tables = []
        for group in groups:
            column = np.arange(sizes[group].max(initial=1))[None]
            position = np.where(column < sizes[group, None], starts[group, None] + column, self._padding)
            self._tables.append(sorted_terms[position].astype(np.int32))
        # Where each bin is among the rows of all tables.
        self._row_of_bin = np.argsort(np.concatenate(groups)).astype(np.int32) if len(groups) > 1 else None

    def __call__(self, *factors: tuple[jax.Array, np.ndarray]) -> jax.Array:
        """The sum of each bin. Term t is the product of `vector[indices[t]]` over the pairs `(vector, indices)`."""
        if not self._tables:
            return jnp.zeros(0)
        sums = []
        for table in self._tables:
            terms = functools.reduce(jnp.multiply, (_gather(vector, indices, table) for vector, indices in factors))
            sums.append(jnp.sum(jnp.where(table < self._padding, terms, 0), axis=1))
        return sums[0] if self._row_of_bin is None else take_rows(jnp.concatenate(sums), self._row_of_bin)


def _gather(vector: jax.Array, indices: np.ndarray, table: np.ndarray) -> jax.Array:
    """`vector[indices[table]]`. The table's padding reads entry 0, so an empty vector gets one."""
    if len(vector) == 0:
        vector = jnp.zeros(1, vector.dtype)
    return take_rows(vector, np.append(indices, 0).astype(np.int32)[table])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Pattern:
    """Where a matrix may be nonzero, in coordinate form. Patterns are compared by a hash, so they can be static."""

    row: np.ndarray  # (nonzeros,)
    column: np.ndarray  # (nonzeros,)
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
        """A mask of the rows that are better treated as dense: those with over 2√n entries, for n columns.

        Such a row of A would add over 4n entries to AᵀA.
        """
        return np.bincount(self.row, minlength=self.shape[0]) > 2 * self.shape[1] ** 0.5

    @functools.cached_property
    def by_row(self) -> Summation:
        return Summation(self.row, self.shape[0])

    @functools.cached_property
    def transposed(self) -> "Pattern":
        other = Pattern(self.column, self.row, (self.shape[1], self.shape[0]))
        vars(other)["transposed"] = self  # so that transposing twice finds what is cached here
        return other


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparse:
    """A sparse matrix."""

    entries: jax.Array  # (nonzeros,), in the order of the pattern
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
        # A diagonal entry that is not in the pattern reads a 0, which is appended to the entries.
        index = np.full(self.pattern.shape[0], len(self.entries), np.int32)
        on_diagonal = np.flatnonzero(self.pattern.row == self.pattern.column)
        index[self.pattern.row[on_diagonal]] = on_diagonal
        return take_rows(jnp.append(self.entries, 0), index)


Matrix: TypeAlias = jax.Array | Sparse
SameMatrix = TypeVar("SameMatrix", bound=Matrix)  # for a result that is sparse if the argument is


def matvec(matrix: Matrix, vector: jax.Array) -> jax.Array:
    """The product with a dense or sparse matrix. Unlike `@`, XLA can fuse it, and it keeps full precision on a GPU."""
    if isinstance(matrix, Sparse):
        all_entries = np.arange(len(matrix.entries))
        return matrix.pattern.by_row((matrix.entries, all_entries), (vector, matrix.pattern.column))
    return jnp.sum(matrix * vector[None], axis=1)


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """The product of dense matrices, in full precision on a GPU too."""
    return jnp.matmul(a, b, precision="highest")


def max_norm(array: jax.Array) -> jax.Array:
    """‖·‖∞ of a vector, or of each row of a matrix. It is 0 for an empty one."""
    return jnp.max(jnp.abs(array), axis=-1, initial=0)


def masked(matrix: SameMatrix, row_mask: jax.Array | None, column_mask: jax.Array) -> SameMatrix:
    """The matrix with zeros outside these rows and columns. Without a `row_mask`, all rows are kept."""
    if isinstance(matrix, Sparse):
        kept = take_rows(column_mask, matrix.pattern.column)
        if row_mask is not None:
            kept = kept & take_rows(row_mask, matrix.pattern.row)
        return cast(SameMatrix, Sparse(jnp.where(kept, matrix.entries, 0), matrix.pattern))
    kept = column_mask[None] if row_mask is None else row_mask[:, None] & column_mask[None]
    return cast(SameMatrix, jnp.where(kept, cast(jax.Array, matrix), 0))


def finite(tree: Tree) -> Tree:
    """A tree of arrays or sparse matrices, with 0 for each entry that is not finite."""
    return jax.tree.map(lambda leaf: leaf if leaf.dtype == bool else jnp.where(jnp.isfinite(leaf), leaf, 0), tree)
