"""How the condensed matrix of a sparse problem is assembled and factorised. This depends on the patterns alone.

A symmetric matrix is stored as the entries of its lower triangle. An index one past the last entry stands for 0.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.sparse import Pattern, Summation
from jaxdcop._support.trees import take_rows
from jaxdcop.kkt import tasks
from jaxdcop.kkt.ordering import Tiling, elimination_tree, factor_pattern, tiling


class _TileSize(NamedTuple):
    nanoseconds: float  # for one product of two tiles, as measured on a CPU
    most_products: float  # each takes some microseconds to schedule, which the first call waits for
    step: tasks.StepShape


_TILE_SIZES = {
    1: _TileSize(1.5, 3e5, tasks.StepShape(tasks=16, products=3, pivots=16)),
    4: _TileSize(35, 3e5, tasks.StepShape(tasks=16, products=6, pivots=2)),
    8: _TileSize(150, 1.5e6, tasks.StepShape(tasks=16, products=4, pivots=2)),
    16: _TileSize(1100, math.inf, tasks.StepShape(tasks=8, products=2, pivots=1)),
}
_LONG_ROWS_STEP = tasks.StepShape(tasks=16, products=8, pivots=0)  # for solves with a factor that needed tiles


def _dense_nanoseconds(n: int) -> float:
    """LAPACK's factorisation, and the passes over the whole matrix that assemble it and solve with it."""
    return n**3 / 60 + 8 * n**2


def _int32(indices: np.ndarray) -> np.ndarray:
    return np.asarray(indices, np.int32)


class Condensation:
    """Assembles the lower triangle of B + Jᵀ diag(w) J, from the entries of J whose indices are `used`.

    Attributes:
        lower: the pattern of the result. It includes the whole diagonal.
    """

    def __init__(self, base: Pattern, jacobian: Pattern, used: np.ndarray) -> None:
        from scipy.sparse import coo_array

        m, n = jacobian.shape
        # Each pair of entries in one row of J contributes a product.
        incidence = coo_array((np.ones(len(used)), (used, jacobian.row[used])), shape=(len(jacobian.row), m)).tocsr()
        first, second = (incidence @ incidence.T).nonzero()
        in_lower = jacobian.column[first] >= jacobian.column[second]
        first = first[in_lower]
        second = second[in_lower]
        base_entries = np.flatnonzero(base.row >= base.column)

        rows = np.concatenate([jacobian.column[first], base.row[base_entries], np.arange(n)])
        columns = np.concatenate([jacobian.column[second], base.column[base_entries], np.arange(n)])
        keys, destinations = np.unique(rows * np.int64(n) + columns, return_inverse=True)
        of_products, of_base, _ = np.split(destinations, np.cumsum([len(first), len(base_entries)]))
        self.lower = Pattern(_int32(keys // max(n, 1)), _int32(keys % max(n, 1)), (n, n))
        self._factor_indices = (first, second, jacobian.row[first])
        self._summation = Summation(of_products, len(keys))
        self._from_base = _int32(np.full(len(keys), len(base.row)))
        self._from_base[of_base] = base_entries

    def __call__(self, base: jax.Array, jacobian: jax.Array, weights: jax.Array) -> jax.Array:
        """The entries of the result, from those of B and J, and from w."""
        products = self._summation(*zip((jacobian, jacobian, weights), self._factor_indices, strict=True))
        return products + take_rows(jnp.append(base, 0), self._from_base)

    def on_diagonal(self, vector: jax.Array) -> jax.Array:
        """The entries of diag(vector)."""
        indices = np.where(self.lower.row == self.lower.column, self.lower.row, len(vector))
        return take_rows(jnp.append(vector, 0), _int32(indices))


class SparseFactor:
    """The tables for a factorisation in tiles, of the matrix with the lower triangle `lower`.

    Tiles hold many zeros, which a solve would spend most of its time reading. So it uses only the true entries.

    Attributes:
        tile_size: the number of rows in a tile.
        pivots: how many of a step's tasks may be pivots.
        input_tiles: how many tiles hold entries of the matrix.
        places: where each entry is, in those tiles laid end to end.
        padding: the same for the diagonal entries of the padding, which are 1.
        factorisation: the tasks that give the factor. Its outputs are single entries, as `substitution` needs them.
        nonzeros: how many entries the factor has.
        order: the variables, in the order of their elimination.
        substitution: the tasks that solve with the factor, for a right-hand side in that order.
    """

    def __init__(self, lower: Pattern, tiled: Tiling) -> None:
        size, count = tiled.size, len(tiled.below)
        padding = np.setdiff1d(np.arange(count * size), tiled.position)
        column, row = np.hstack([np.sort([tiled.position[lower.row], tiled.position[lower.column]], 0), [padding] * 2])
        keys, tile = np.unique(row // size * np.int64(count) + column // size, return_inverse=True)
        self.tile_size = size
        self.pivots = _TILE_SIZES[size].step.pivots
        self.input_tiles = len(keys)
        self.places, self.padding = np.split(_int32(_place(tile, row, column, size)), [len(lower.row)])
        in_tiles = tasks.factorisation(tiled, [divmod(key, count) for key in keys.tolist()], _TILE_SIZES[size].step)

        self.order = _int32(np.argsort(tiled.position))
        rank = np.argsort(self.order)
        below = factor_pattern(rank[lower.row], rank[lower.column])
        assert below is not None
        self.nonzeros = len(below) + sum(map(len, below))
        in_order = tasks.substitution(below, _TILE_SIZES[1].step if size == 1 else _LONG_ROWS_STEP)
        self.substitution = in_order._replace(outputs=in_order.outputs[rank])

        row, column = (tiled.position[self.order][index] for index in _entries(below))
        tile_row, tile_column = _entries(tiled.below)
        tile_keys = tile_row * count + tile_column
        by_key = np.argsort(tile_keys)
        tile = by_key[np.searchsorted(tile_keys, row // size * np.int64(count) + column // size, sorter=by_key)]
        if size > 1:
            tile += count * (row != column)  # only the diagonal is taken from the inverses
        constants = size**2 * np.array([tasks.ZERO, tasks.ONE])
        outputs = np.append(constants, _place(in_tiles.outputs[tile], row, column, size))
        self.factorisation = in_tiles._replace(outputs=_int32(outputs))


def _place(tile: np.ndarray, row: np.ndarray, column: np.ndarray, size: int) -> np.ndarray:
    """The index of an entry among tiles that are laid end to end, each by columns."""
    return (tile * size + column % size) * size + row % size


def _entries(below: list[list[int]]) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns of a factor's entries: the diagonal, and then the rest, column by column."""
    diagonal = np.arange(len(below))
    rows = np.fromiter(itertools.chain.from_iterable(below), np.int64)
    return np.append(diagonal, rows), np.append(diagonal, np.repeat(diagonal, list(map(len, below))))


class Structure:
    """Of W + Jᵀ C J. The full rows of J are left out, since each would fill the matrix.

    Attributes:
        condensation: assembles the matrix.
        tiled: the fastest tiling, or None if a dense factorisation is faster.
        full_rows: the rows of J that are left out.
        full_entries: the indices of their entries in J, of shape (full rows, n).
    """

    def __init__(self, hessian: Pattern, jacobian: Pattern) -> None:
        in_full_row = jacobian.full[jacobian.row]
        self.condensation = Condensation(hessian, jacobian, np.flatnonzero(~in_full_row))
        self.tiled = _fastest_tiling(self.condensation.lower)
        self.full_rows = _int32(np.flatnonzero(jacobian.full))
        entries = np.flatnonzero(in_full_row)
        self.full_entries = np.full((len(self.full_rows), jacobian.shape[1]), len(jacobian.row), np.int32)
        self.full_entries[np.searchsorted(self.full_rows, jacobian.row[entries]), jacobian.column[entries]] = entries

    @functools.cached_property
    def factor(self) -> SparseFactor:
        assert self.tiled is not None
        return SparseFactor(self.condensation.lower, self.tiled)


structure = functools.lru_cache(maxsize=32)(Structure)


def _fastest_tiling(lower: Pattern) -> Tiling | None:
    tree = elimination_tree(lower)
    fastest = None
    least_time = _dense_nanoseconds(lower.shape[0])
    for size, (nanoseconds, most_products, _) in _TILE_SIZES.items():
        if tiled := tiling(lower, tree, size, min(least_time / nanoseconds, most_products)):
            fastest = tiled
            least_time = nanoseconds * tiled.products
    return fastest
