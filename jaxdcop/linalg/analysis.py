"""The symbolic analysis of a sparse Cholesky factorisation. It depends on the patterns alone, and runs in NumPy.

It has three parts: a fill-reducing order, the tables that a short loop runs, and the assembly of the condensed matrix.
"""

import collections
import functools
import itertools
import math
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.trees import take_rows
from jaxdcop.linalg.matrices import Pattern, Summation

# ----------------------------------------------------------------------------------------------------------------------
# A fill-reducing order for a sparse Cholesky factorisation, and the pattern of the factor. All is done once, in NumPy.
#
# The order is METIS's nested dissection (George 1973; Karypis and Kumar 1998). It puts a variable with very many
# neighbours last, where it adds only its own row to the factor. The variables are then grouped into square tiles of one
# size, which may be 1. A tile holds variables that are adjacent in the elimination tree (Liu 1990), since their columns
# of the factor have almost the same pattern.


class Tiling(NamedTuple):
    """A symmetric matrix, reordered and cut into tiles. A tile that the variables do not fill is padded."""

    size: int  # of a tile
    position: np.ndarray  # (n,): the row of each variable, counting the padding
    below: list[list[int]]  # for each column of tiles, the rows below the diagonal in which the factor is not zero

    @property
    def products(self) -> int:
        """How many products of two tiles a factorisation takes."""
        return sum(_products(len(rows)) for rows in self.below)


class EliminationTree(NamedTuple):
    order: np.ndarray  # (n,): the variables, in the order of their elimination
    children: list[list[int]]  # by position in `order`. A last item, the root, has the top of each connected part


def elimination_tree(lower: Pattern) -> EliminationTree:
    """For the matrix with this lower triangle, in the order of nested dissection."""
    order = _nested_dissection(lower)
    n = len(order)
    position = np.argsort(order)
    earlier, later = np.sort([position[lower.row], position[lower.column]], axis=0)
    by_later = np.argsort(later, kind="stable")
    children: list[list[int]] = [[] for _ in range(n + 1)]
    ancestor = [n] * n  # the highest that is known so far
    for node, top in zip(earlier[by_later].tolist(), later[by_later].tolist(), strict=True):
        while node < top:
            above, ancestor[node] = ancestor[node], top
            if above == n:
                children[top].append(node)
            node = above
    children[n] = [node for node in range(n) if ancestor[node] == n]
    return EliminationTree(order, children)


def _nested_dissection(lower: Pattern) -> np.ndarray:
    import pymetis
    from scipy.sparse import coo_array

    off_diagonal = lower.row != lower.column
    row, column = lower.row[off_diagonal], lower.column[off_diagonal]
    graph = coo_array((np.ones(2 * len(row)), (np.append(row, column), np.append(column, row))), lower.shape).tocsr()
    # With these in it, the graph would have no small separator. The threshold is that of AMD (Amestoy et al. 2004).
    is_dense = np.diff(graph.indptr) > 10 * math.sqrt(lower.shape[0])
    order = np.flatnonzero(~is_dense)
    graph = graph[order][:, order]
    if graph.nnz:
        permutation, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices))
        order = order[np.asarray(permutation)]
    return np.append(order, np.flatnonzero(is_dense))


def tiling(lower: Pattern, tree: EliminationTree, size: int, most_products: float) -> Tiling | None:
    """The matrix in tiles of this size, or None if a factorisation would take more than `most_products` of them."""
    groups = _groups(tree, size)
    position = np.empty(len(tree.order), np.int32)
    position[tree.order[np.concatenate(groups)]] = [
        size * tile + index for tile, group in enumerate(groups) for index in range(len(group))
    ]
    below = factor_pattern(position[lower.row] // size, position[lower.column] // size, most_products)
    return None if below is None else Tiling(size, position, below)


def factor_pattern(row: np.ndarray, column: np.ndarray, most_products: float = math.inf) -> list[list[int]] | None:
    """For each column of the factor, its rows below the diagonal. The given entries include the whole diagonal."""
    n = int(row.max()) + 1
    column, row = np.sort([row, column], axis=0)
    pending: dict[int, set[int]] = collections.defaultdict(set)
    for key in np.unique((column * np.int64(n) + row)[row > column]).tolist():
        pending[key // n].add(key % n)

    # Eliminating a column fills the first column that it meets with the rest of its rows.
    below = []
    products = 0
    for index in range(n):
        rows = sorted(pending.pop(index, ()))
        below.append(rows)
        if rows:
            pending[rows[0]].update(rows[1:])
        products += _products(len(rows))
        if products > most_products:
            return None
    return below


def _groups(tree: EliminationTree, size: int) -> list[list[int]]:
    """The nodes in groups of at most `size`, in which every node comes after its children."""
    complete: list[list[int]] = []
    growing: dict[int, list[int]] = {}  # the group of each node whose parent has not been reached
    for node, children in enumerate(tree.children):
        own = [] if node == len(tree.order) else [node]
        joined: list[int] = []
        left_over: list[int] = []
        for group in sorted(map(growing.pop, children), key=len):
            if len(joined) + len(group) + len(own) <= size:
                joined += group
            elif len(left_over) + len(group) <= size:
                left_over += group
            else:
                complete.append(left_over)
                left_over = group
        complete.append(left_over)
        growing[node] = joined + own
    return [group for group in complete + list(growing.values()) if group]


def _products(rows_below: int) -> int:
    """Of one column: one for each pair of its tiles, one to scale each, and one for the pivot."""
    return (rows_below + 1) * (rows_below + 2) // 2


# ----------------------------------------------------------------------------------------------------------------------
# A sparse factorisation, and a solve with its factor, as tables that one short loop can run.
#
# Both consist of many tasks of one form,
#
#     result = (start − Σ left × right) × scale,
#
# whose operands are the inputs, or the results of earlier tasks. List scheduling puts independent tasks together into
# steps of equal shape. The loop runs a step at a time, and appends its results to a work array. So the compiled program
# is the same for every pattern, and only the tables differ.
#
# An operand is named by its index in the work array, which holds `ZERO`, `ONE`, the inputs, and then the results.

ZERO, ONE, FIRST_INPUT = range(3)
PIVOT = -1  # in place of a scale: the result is the inverse of the Cholesky factor of the bracket


class StepShape(NamedTuple):
    tasks: int
    products: int  # in each task. A longer sum takes several tasks, each of which starts from the last
    pivots: int  # how many of the tasks may be pivots. They come first


class Schedule(NamedTuple):
    table: np.ndarray  # (steps, 2 + 2 products, tasks): start, scale, each left, each right
    outputs: np.ndarray  # the indices of the results that are wanted


class _Scheduler:
    """Puts each task into the first step that has room for it, and comes after the steps of its operands."""

    def __init__(self, inputs: int, shape: StepShape) -> None:
        self._first_result = FIRST_INPUT + inputs
        self._shape = shape
        self._tasks: dict[int, list[int]] = {}
        # For other tasks and for pivots: where to go on looking for room, from a step that has none.
        self._skips: tuple[dict[int, int], dict[int, int]] = ({}, {})
        self._taken: dict[int, int] = {}

    def add(self, start: int, products: list[tuple[int, int]], scale: int, left_is_constant: bool = False) -> int:
        """The index of the result. If `left_is_constant`, `left` and `scale` index some other array."""
        latest_operand = operator.itemgetter(1) if left_is_constant else max
        products = sorted(products, key=latest_operand)
        width = self._shape.products
        for first in range(0, max(len(products), 1), width):
            part = products[first : first + width]
            own_scale = scale if first + width >= len(products) else ONE
            latest = max(start, ZERO if left_is_constant else own_scale, *map(latest_operand, part[-1:]))
            left, right = zip(*part, *[(ZERO, ZERO)] * (width - len(part)), strict=True)
            index = self._place(max((latest - self._first_result) // self._shape.tasks + 1, 0), own_scale == PIVOT)
            self._tasks[index] = [start, own_scale, *left, *right]
            start = self._first_result + index
        return start

    def _place(self, step: int, is_pivot: bool) -> int:
        tasks, _, pivots = self._shape
        skips = self._skips[is_pivot]
        passed = []
        while True:
            taken = self._taken.get(step, 0)  # a bit for each task of the step
            free = ~taken & ((1 << (pivots if is_pivot else tasks)) - 1)
            if free:
                break
            passed.append(step)
            step = skips.get(step, step + 1)
        skips.update(dict.fromkeys(passed, step))
        column = free.bit_length() - 1  # the last, which leaves the first for pivots
        self._taken[step] = taken | 1 << column
        return step * tasks + column

    def schedule(self, outputs: list[int]) -> Schedule:
        tasks, products, _ = self._shape
        table = np.full(((max(self._taken) + 1) * tasks, 2 + 2 * products), ZERO, np.int32)
        table[list(self._tasks)] = list(self._tasks.values())
        return Schedule(table.reshape(-1, tasks, table.shape[1]).swapaxes(1, 2).copy(), np.array(outputs, np.int32))


def factorisation(tiling: Tiling, tiles: list[tuple[int, int]], shape: StepShape) -> Schedule:
    """The left-looking Cholesky factorisation, whose inputs are the `tiles` of the lower triangle, as (row, column).

    Its outputs are each Lⱼⱼ⁻¹, each Lⱼⱼ unless that is a scalar, and the tiles below the diagonal, column by column.
    """
    scheduler = _Scheduler(len(tiles), shape)
    inputs = {tile: FIRST_INPUT + index for index, tile in enumerate(tiles)}
    products: dict[tuple[int, int], list[tuple[int, int]]] = {}
    pivots = []
    diagonal = []
    others: list[int] = []
    for j, rows in enumerate(tiling.below):
        if tiling.size == 1:
            pivots.append(scheduler.add(inputs[j, j], products.pop((j, j), []), PIVOT))
        else:
            bracket = scheduler.add(inputs[j, j], products.pop((j, j), []), ONE)
            pivots.append(scheduler.add(bracket, [], PIVOT))
            diagonal.append(scheduler.add(bracket, [], pivots[j]))
        column = [scheduler.add(inputs.get((i, j), ZERO), products.pop((i, j), []), pivots[j]) for i in rows]
        others += column
        for count, (i, left) in enumerate(zip(rows, column, strict=True), 1):
            for k, right in zip(rows[:count], column, strict=False):
                products.setdefault((i, k), []).append((left, right))
    return scheduler.schedule(pivots + diagonal + others)


def substitution(below: list[list[int]], shape: StepShape) -> Schedule:
    """The forward and the backward substitution, whose inputs and outputs are the entries of a vector.

    `below` is the pattern of the factor. `left` and `scale` index `ZERO`, `ONE`, then 1 / Lⱼⱼ for each column j, and
    then the entries below the diagonal, column by column.
    """
    n = len(below)
    scheduler = _Scheduler(n, shape)
    firsts = (FIRST_INPUT + n + np.cumsum([0, *map(len, below)])).tolist()  # of each column
    products: list[list[tuple[int, int]]] = [[] for _ in range(n)]
    solution = []
    for j, rows in enumerate(below):
        solution.append(scheduler.add(FIRST_INPUT + j, products[j], FIRST_INPUT + j, left_is_constant=True))
        for entry, i in enumerate(rows, firsts[j]):
            products[i].append((entry, solution[j]))
        products[j].clear()
    for j in reversed(range(n)):
        known = [(entry, solution[i]) for entry, i in enumerate(below[j], firsts[j])]
        solution[j] = scheduler.add(solution[j], known, FIRST_INPUT + j, left_is_constant=True)
    return scheduler.schedule(solution)


# ----------------------------------------------------------------------------------------------------------------------
# How the condensed matrix of a sparse problem is assembled and factorised. This depends on the patterns alone.
#
# A symmetric matrix is stored as the entries of its lower triangle. An index one past the last entry stands for 0.


class _TileSize(NamedTuple):
    nanoseconds: float  # for one product of two tiles, as measured on a CPU
    most_products: float  # each takes some microseconds to schedule, which the first call waits for
    step: StepShape


_TILE_SIZES = {
    1: _TileSize(1.5, 3e5, StepShape(tasks=16, products=3, pivots=16)),
    4: _TileSize(35, 3e5, StepShape(tasks=16, products=6, pivots=2)),
    8: _TileSize(250, 1.5e6, StepShape(tasks=16, products=4, pivots=2)),
    16: _TileSize(1800, math.inf, StepShape(tasks=8, products=2, pivots=1)),
}
_LONG_ROWS_STEP = StepShape(tasks=16, products=8, pivots=0)  # for solves with a factor that needed tiles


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
        in_tiles = factorisation(tiled, [divmod(key, count) for key in keys.tolist()], _TILE_SIZES[size].step)

        self.order = _int32(np.argsort(tiled.position))
        rank = np.argsort(self.order)
        below = factor_pattern(rank[lower.row], rank[lower.column])
        assert below is not None
        self.nonzeros = len(below) + sum(map(len, below))
        in_order = substitution(below, _TILE_SIZES[1].step if size == 1 else _LONG_ROWS_STEP)
        self.substitution = in_order._replace(outputs=in_order.outputs[rank])

        row, column = (tiled.position[self.order][index] for index in _entries(below))
        tile_row, tile_column = _entries(tiled.below)
        tile_keys = tile_row * count + tile_column
        by_key = np.argsort(tile_keys)
        tile = by_key[np.searchsorted(tile_keys, row // size * np.int64(count) + column // size, sorter=by_key)]
        if size > 1:
            tile += count * (row != column)  # only the diagonal is taken from the inverses
        constants = size**2 * np.array([ZERO, ONE])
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
