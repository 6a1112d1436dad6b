"""A sparse factorisation, and a solve with its factor, as tables that one short loop can run.

Both consist of many tasks of one form,

    result = (start − Σ left × right) × scale,

whose operands are the inputs, or the results of earlier tasks. List scheduling puts independent tasks together into
steps of equal shape. The loop runs a step at a time, and appends its results to a work array. So the compiled program
is the same for every pattern, and only the tables differ.

An operand is named by its index in the work array, which holds `ZERO`, `ONE`, the inputs, and then the results.
"""

import operator
from typing import NamedTuple

import numpy as np

from jaxdcop.kkt.ordering import Tiling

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
