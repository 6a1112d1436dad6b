"""A fill-reducing order for a sparse Cholesky factorisation, and the pattern of the factor. All is done once, in NumPy.

The order is METIS's nested dissection (George 1973; Karypis and Kumar 1998). It puts a variable with very many
neighbours last, where it adds only its own row to the factor. The variables are then grouped into square tiles of one
size, which may be 1. A tile holds variables that are adjacent in the elimination tree (Liu 1990), since their columns
of the factor have almost the same pattern.
"""

import collections
import math
from typing import NamedTuple

import numpy as np

from jaxdcop._support.sparse import Pattern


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
        order = order[pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices))[0]]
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
