"""The order in which `cholesky` factorises a sparse symmetric matrix, as index tables that are made once, in NumPy.

An independent set of the matrix's graph has a diagonal block, so its variables can be eliminated all at once. The set
is chosen greedily, by least degree. What remains is reordered into a band by the reverse Cuthill-McKee method
(Cuthill and McKee 1969; George 1971), and cut into blocks as wide as the band, or taken as one dense block.

A symmetric matrix is stored as the entries of its lower triangle. An index one past the last entry stands for 0.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.sparse import Pattern, Summation
from jaxdcop._support.trees import take_rows

# A model of the time of a factorisation, which selects the ordering. Work is counted in multiplications.
_MIN_BLOCK_WIDTH = 16  # narrower blocks cost more in calls than they save in arithmetic
_MIN_BLOCKS = 5  # with fewer, one dense factorisation is faster
_BLOCK_WORK = 4  # times width³: the arithmetic for one block of a band
_BLOCK_OVERHEAD = 5e4  # the work that the calls for one block are equivalent to
_MAX_ELIMINATIONS = 2  # each adds to the time of compiling
_MAX_WORK_RATIO = 0.7  # an elimination is used only if it leaves at most this fraction of the work
_MIN_WORK = 1e5  # less is not worth reducing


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


class Elimination:
    """The partition [P E; Eᵀ R] of a matrix with the lower triangle `lower`, in which P is diagonal.

    Attributes:
        eliminated: the variables of P.
        remaining: the variables of R.
        position: where each variable is, in `eliminated` followed by `remaining`.
        pivot_entries: the indices of P's entries in `lower`.
        coupling_entries: the same for E.
        coupling: the pattern of E.
        schur_complement: assembles R − Eᵀ P⁻¹ E.
    """

    def __init__(self, lower: Pattern) -> None:
        row = lower.row
        column = lower.column
        is_eliminated = _independent_set(lower)
        self.eliminated = _int32(np.flatnonzero(is_eliminated))
        self.remaining = _int32(np.flatnonzero(~is_eliminated))
        self.position = _int32(np.argsort(np.concatenate([self.eliminated, self.remaining])))
        index_in_part = _int32(np.where(is_eliminated, self.position, self.position - len(self.eliminated)))

        self.pivot_entries = _int32(np.flatnonzero((row == column) & is_eliminated[row]))
        self.coupling_entries = _int32(np.flatnonzero(is_eliminated[row] != is_eliminated[column]))
        eliminated_end = np.where(is_eliminated[row], row, column)[self.coupling_entries]
        remaining_end = np.where(is_eliminated[row], column, row)[self.coupling_entries]
        size = len(self.remaining)
        shape = (len(self.eliminated), size)
        self.coupling = Pattern(index_in_part[eliminated_end], index_in_part[remaining_end], shape)

        # Row -1 puts the entries of P and E above the diagonal, where `Condensation` ignores them.
        remains = ~is_eliminated[row] & ~is_eliminated[column]
        base = Pattern(np.where(remains, index_in_part[row], -1), index_in_part[column], (size, size))
        self.schur_complement = Condensation(base, self.coupling, np.arange(len(self.coupling_entries)))


def _independent_set(lower: Pattern) -> np.ndarray:
    """A mask of variables of which no two are neighbours, taking those with the fewest neighbours first."""
    n = lower.shape[0]
    sources = np.concatenate([lower.row, lower.column])
    targets = np.concatenate([lower.column, lower.row])
    degrees = np.bincount(sources, minlength=n)
    neighbours = np.split(targets[np.argsort(sources, kind="stable")], np.cumsum(degrees)[:-1])
    chosen = np.zeros(n, bool)
    # Eliminating a variable with very many neighbours would fill what remains. The diagonal adds 2 to each degree.
    excluded = degrees > 2 + 2 * math.sqrt(n)
    for variable in np.argsort(degrees, kind="stable"):
        if not excluded[variable]:
            chosen[variable] = True
            excluded[neighbours[variable]] = True
    return chosen


class Band:
    """A block tridiagonal form of a matrix with the lower triangle `lower`. A wide band is a single block.

    Attributes:
        count: the number of blocks on the diagonal.
        width: their size.
        position: where each variable is in the band.
        order: the variable at each position. The padding of the last block has the index after the last variable.
        work: an estimate of the multiplications in a factorisation.
    """

    def __init__(self, lower: Pattern) -> None:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        n = lower.shape[0]
        graph = coo_array((np.ones(len(lower.row)), (lower.row, lower.column)), shape=lower.shape).tocsr()
        order = reverse_cuthill_mckee(graph) if n else np.arange(0)
        position = np.argsort(order)
        width = int(np.max(np.abs(position[lower.row] - position[lower.column]), initial=_MIN_BLOCK_WIDTH))
        if n >= _MIN_BLOCKS * width:
            self.count = math.ceil(n / width)
            self.width = width
            self.position = _int32(position)
            self.work = self.count * (_BLOCK_WORK * width**3 + _BLOCK_OVERHEAD)
        else:
            self.count = min(n, 1)
            self.width = n
            self.position = _int32(np.arange(n))
            self.work = n**3 / 3
        self.order = _int32(np.append(order, np.full(self.count * self.width - n, n)))
        self._lower = lower

    @functools.cached_property
    def blocks(self) -> np.ndarray:
        """Indices of entries, of shape (count, 2, width, width): each block on the diagonal, and the one left of it.

        A single block has none to its left. The index two past the last entry stands for the 1 of the padding.
        """
        lower = self._lower
        width = self.width
        entry_count = len(lower.row)
        j, i = np.sort([self.position[lower.row], self.position[lower.column]], axis=0)
        blocks = np.full((self.count, min(self.count, 2), width, width), entry_count, np.int32)
        blocks[i // width, i // width - j // width, i % width, j % width] = np.arange(entry_count)
        padding = np.arange(lower.shape[0], self.count * width) % width
        blocks[-1, 0, padding, padding] = entry_count + 1
        return blocks


class Ordering(NamedTuple):
    condensation: Condensation
    eliminations: tuple[Elimination, ...]
    band: Band  # of what the eliminations leave
    full_rows: np.ndarray  # (full rows,): the rows of J that are left out
    full_entries: np.ndarray  # (full rows, n): the indices of their entries in J


@functools.lru_cache(maxsize=32)
def ordering(hessian: Pattern, jacobian: Pattern) -> Ordering:
    """For W + Jᵀ C J, without the full rows of J."""
    in_full_row = jacobian.full[jacobian.row]
    condensation = Condensation(hessian, jacobian, np.flatnonzero(~in_full_row))
    lower = condensation.lower
    band = Band(lower)
    eliminations: list[Elimination] = []
    while len(eliminations) < _MAX_ELIMINATIONS and band.work > _MIN_WORK:
        elimination = Elimination(lower)
        lower = elimination.schur_complement.lower
        smaller_band = Band(lower)
        if smaller_band.work > _MAX_WORK_RATIO * band.work:
            break
        band = smaller_band
        eliminations.append(elimination)

    full_rows = np.flatnonzero(jacobian.full)
    entries = np.flatnonzero(in_full_row)
    full_entries = np.full((len(full_rows), jacobian.shape[1]), len(jacobian.row))
    full_entries[np.searchsorted(full_rows, jacobian.row[entries]), jacobian.column[entries]] = entries
    return Ordering(
        condensation=condensation,
        eliminations=tuple(eliminations),
        band=band,
        full_rows=_int32(full_rows),
        full_entries=_int32(full_entries),
    )
