"""The order in which a sparse symmetric matrix is factorised, as index tables that are made once, in NumPy.

Variables with few neighbours, and none in common rows, are eliminated all at once. What is left is
reordered into a band of blocks, or taken as one dense block.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.sparse import Pattern, Summation
from jaxdcop._support.trees import take_rows

_SMALLEST_BLOCK = 16  # smaller ones cost more in calls than they save in arithmetic
_FEWEST_BLOCKS = 5  # with fewer, one dense factorisation is faster
_MOST_LEVELS = 2  # of elimination; each adds to the time of compiling
_MOST_WORK_LEFT = 0.7  # by a level that is worth it
_LEAST_WORK = 1e5  # in multiplications, that is worth reducing
_BLOCK_OVERHEAD = 5e4  # what the calls for one block of a band cost, in multiplications


def _table(indices: np.ndarray) -> np.ndarray:
    return np.asarray(indices, np.int32)


class Condensation:
    """The lower triangle of B + Jᵀ diag(w) J, over the `used` entries of J. It has a place for each diagonal entry."""

    def __init__(self, base: Pattern, jacobian: Pattern, used: np.ndarray) -> None:
        from scipy.sparse import coo_array

        (count, size), entries = jacobian.shape, len(jacobian.row)
        incidence = coo_array((np.ones(len(used)), (used, jacobian.row[used])), shape=(entries, count)).tocsr()
        first, second = (incidence @ incidence.T).nonzero()
        lower = jacobian.column[first] >= jacobian.column[second]
        first, second, below = first[lower], second[lower], np.flatnonzero(base.row >= base.column)
        i = np.concatenate([jacobian.column[first], base.row[below], np.arange(size)])
        j = np.concatenate([jacobian.column[second], base.column[below], np.arange(size)])
        keys, entry = np.unique(i * np.int64(size) + j, return_inverse=True)
        of_pairs, of_base, _ = np.split(entry, np.cumsum([len(first), len(below)]))
        self.lower = Pattern(_table(keys // max(size, 1)), _table(keys % max(size, 1)), (size, size))
        self._pairs, self._summation = (first, second, jacobian.row[first]), Summation(of_pairs, len(keys))
        self._from_base = _table(np.full(len(keys), len(base.row)))
        self._from_base[of_base] = below

    def __call__(self, base: jax.Array, jacobian: jax.Array, weights: jax.Array) -> jax.Array:
        products = self._summation(*zip((jacobian, jacobian, weights), self._pairs, strict=True))
        return products + take_rows(jnp.append(base, 0), self._from_base)

    def on_diagonal(self, vector: jax.Array) -> jax.Array:
        """The entries of diag(vector)."""
        return take_rows(
            jnp.append(vector, 0), _table(np.where(self.lower.row == self.lower.column, self.lower.row, len(vector)))
        )


class Elimination:
    """Of variables whose own block of the matrix is diagonal. Entry numbers are those of `lower`."""

    def __init__(self, lower: Pattern) -> None:
        size, (row, column) = lower.shape[0], (lower.row, lower.column)
        chosen = _independent(lower)
        self.chosen, self.rest = _table(np.flatnonzero(chosen)), _table(np.flatnonzero(~chosen))
        self.place = _table(np.argsort(np.concatenate([self.chosen, self.rest])))
        number = _table(self.place - ~chosen * len(self.chosen))  # within its own part
        self.pivots = _table(np.flatnonzero((row == column) & chosen[row]))
        self.links = _table(np.flatnonzero(chosen[row] != chosen[column]))
        ends = np.where(chosen[row], (row, column), (column, row))[:, self.links]
        self.coupling = Pattern(number[ends[0]], number[ends[1]], (len(self.chosen), size - len(self.chosen)))
        kept = ~chosen[row] & ~chosen[column]
        base = Pattern(np.where(kept, number[row], -1), number[column], (len(self.rest),) * 2)
        self.schur_complement = Condensation(base, self.coupling, np.arange(len(self.links)))


def _independent(lower: Pattern) -> np.ndarray:
    """Greedily, those with the fewest neighbours first. One with very many would fill what is left."""
    size = lower.shape[0]
    ends, others = np.concatenate([lower.row, lower.column]), np.concatenate([lower.column, lower.row])
    counts = np.bincount(ends, minlength=size)
    neighbours = np.split(others[np.argsort(ends, kind="stable")], np.cumsum(counts)[:-1])
    chosen, barred = np.zeros(size, bool), counts > 2 + 2 * math.sqrt(size)
    for index in np.argsort(counts, kind="stable"):
        if not barred[index]:
            chosen[index], barred[neighbours[index]] = True, True
    return chosen


class Band:
    """By reverse Cuthill-McKee ordering. A wide one is a single block."""

    def __init__(self, lower: Pattern) -> None:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        self._lower, size = lower, lower.shape[0]
        graph = coo_array((np.ones(len(lower.row)), (lower.row, lower.column)), shape=lower.shape).tocsr()
        order = reverse_cuthill_mckee(graph) if size else np.arange(0)
        place = np.argsort(order)
        width = int(np.max(np.abs(place[lower.row] - place[lower.column]), initial=_SMALLEST_BLOCK))
        self.count = -(-size // width) if size >= _FEWEST_BLOCKS * width else min(size, 1)
        self.width, self.place = (width, _table(place)) if self.count > 1 else (size, _table(np.arange(size)))
        self.order = _table(np.append(order, np.full(self.count * self.width - size, size)))  # the padding has `size`
        self.work = self.count * (4 * self.width**3 + _BLOCK_OVERHEAD) if self.count > 1 else size**3 / 3

    @functools.cached_property
    def blocks(self) -> np.ndarray:
        """Entry numbers, of shape (blocks, 2, width, width): on the diagonal, and left of it.

        The entry after the last stands for 0, and the next for the padding's 1.
        """
        lower, width, entries = self._lower, self.width, len(self._lower.row)
        j, i = np.sort([self.place[lower.row], self.place[lower.column]], axis=0)
        blocks = np.full((self.count, 1 + (self.count > 1), width, width), entries, np.int32)
        blocks[i // width, i // width - j // width, i % width, j % width] = np.arange(entries)
        extra = np.arange(lower.shape[0], self.count * width) % width
        blocks[-1, 0, extra, extra] = entries + 1
        return blocks


class Ordering(NamedTuple):
    condensation: Condensation
    eliminations: tuple[Elimination, ...]
    band: Band
    full_rows: np.ndarray
    full_entries: np.ndarray  # of J, for each full row and variable; the number after the last stands for 0


@functools.lru_cache(maxsize=32)
def ordering(hessian: Pattern, jacobian: Pattern) -> Ordering:
    """For W + Jᵀ C J, without the full rows of J."""
    full = jacobian.full
    condensation = Condensation(hessian, jacobian, np.flatnonzero(~full[jacobian.row]))
    lower, band = condensation.lower, Band(condensation.lower)
    eliminations: list[Elimination] = []
    while len(eliminations) < _MOST_LEVELS and band.work > _LEAST_WORK:
        elimination = Elimination(lower)
        lower = elimination.schur_complement.lower
        if (narrower := Band(lower)).work > _MOST_WORK_LEFT * band.work:
            break
        band, eliminations = narrower, [*eliminations, elimination]
    full_rows, in_full = np.flatnonzero(full), np.flatnonzero(full[jacobian.row])
    full_entries = np.full((len(full_rows), jacobian.shape[1]), len(jacobian.row))
    full_entries[np.searchsorted(full_rows, jacobian.row[in_full]), jacobian.column[in_full]] = in_full
    return Ordering(condensation, tuple(eliminations), band, _table(full_rows), _table(full_entries))
