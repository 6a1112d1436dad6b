"""Sparse matrices whose pattern is known while tracing. Products are gathers, as scatters are slow on a CPU."""

import dataclasses
import functools
import hashlib
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdcop._support.kernels import fused_sum, joins_large_loops
from jaxdcop._support.trees import Tree, take_rows

_TABLE_COST = 4000  # in terms: another table is worth its kernels if it saves this much padding
_MAX_WRITTEN_OUT = 60_000  # multiplications in a matrix product. Beyond this, a library is much faster
_PADDING = -1  # in a table


class Summation:
    """A segment sum without a scatter: entry b of the result is the sum of the terms t with bins[t] = b.

    Each bin has a column of a table, which lists its terms and is padded to the table's height. The sums are then a
    gather and a reduction. Bins are grouped into tables by their numbers of terms, so that a large bin pads no others.
    """

    def __init__(self, bins: np.ndarray, count: int) -> None:
        sorted_terms = np.append(np.argsort(bins, kind="stable"), _PADDING)
        sizes = np.bincount(bins, minlength=count)
        starts = np.cumsum(sizes) - sizes  # of each bin in `sorted_terms`
        groups = _similar_sizes(np.argsort(sizes, kind="stable"), sizes) if count else []

        self._tables = []
        for group in groups:
            row = np.arange(sizes[group].max(initial=1))[:, None]
            self._tables.append(sorted_terms[np.where(row < sizes[group], starts[group] + row, _PADDING)])
        # Where each bin is among the columns of all tables.
        self._column_of_bin = np.argsort(np.concatenate(groups)).astype(np.int32) if len(groups) > 1 else None

    def __call__(self, *factors: tuple[jax.Array, np.ndarray]) -> jax.Array:
        """The sum of each bin. Term t is the product of `vector[indices[t]]` over the pairs `(vector, indices)`."""
        if not self._tables:
            return jnp.zeros(0)
        sums = []
        for table in self._tables:
            terms = functools.reduce(jnp.multiply, (_gather(vector, indices, table) for vector, indices in factors))
            sums.append(fused_sum(jnp.where(table != _PADDING, terms, 0), axis=0))
        return sums[0] if self._column_of_bin is None else take_rows(jnp.concatenate(sums), self._column_of_bin)


def _similar_sizes(by_size: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    """Split the bins, which are in the order of their sizes, for as long as that saves enough padding."""
    savings = (sizes[by_size[-1]] - sizes[by_size]) * np.arange(1, len(by_size) + 1)
    if savings.max() < _TABLE_COST:
        return [np.sort(by_size)]
    smaller, larger = np.split(by_size, [savings.argmax() + 1])
    return _similar_sizes(smaller, sizes) + _similar_sizes(larger, sizes)


def _gather(vector: jax.Array, indices: np.ndarray, table: np.ndarray) -> jax.Array:
    """`vector[indices[table]]`. The table's padding reads entry 0, so an empty vector gets one."""
    if len(vector) == 0:
        vector = jnp.zeros(1, vector.dtype)
    return take_rows(vector, np.append(indices, [0]).astype(np.int32)[table])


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
        return _sparse_matvec(matrix, vector)
    return jnp.sum(matrix * vector[None], axis=1)


@jax.jit  # so that it is traced once for each pattern
def _sparse_matvec(matrix: Sparse, vector: jax.Array) -> jax.Array:
    return matrix.pattern.by_row((matrix.entries, np.arange(len(matrix.entries))), (vector, matrix.pattern.column))


def library_matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """The product of dense matrices, in full precision on a GPU too."""
    return jnp.matmul(a, b, precision="highest")


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """The same, but on a CPU a small one is written out, so that XLA can join the loop around it."""
    if a.size * b.shape[1] > _MAX_WRITTEN_OUT or not joins_large_loops():
        return library_matmul(a, b)
    return lax.platform_dependent(a, b, cpu=lambda a, b: fused_sum(a[:, :, None] * b[None], 1), default=library_matmul)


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
