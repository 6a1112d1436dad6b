"""A problem whose functions are plain Python, and are called once for each point."""

import copy
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxdcop._support.errors import InputError, checked_integer
from jaxdcop._support.settings import is_traced
from jaxdcop._support.trees import AnyArray, PyTree, real_dtype
from jaxdcop._support.workers import Invoke, Workers, in_processes, in_this_process
from jaxdcop.model.black_box_outputs import constraints_of, objective_of, tree_of
from jaxdcop.model.bounds import Bounds, IntegerMask, checked_bounds
from jaxdcop.model.functions import FUNCTION_FIELDS, Caller, ConstraintTrees, FunctionKey, Functions, users_functions
from jaxdcop.model.variables import Variables

_MAX_WORKERS = 10_000  # more threads than this are taken for a mistake
_MAX_COUNTING_CALLS = 20  # to learn the number of constraints from a function that keeps failing


def checked_workers(workers: int | Executor, any_black_box: bool) -> int | Executor:
    """A number of threads, or an executor. Only black boxes can use more than one worker."""
    if not isinstance(workers, Executor):
        workers = checked_integer("workers", workers, 1, _MAX_WORKERS)
    if workers != 1 and not any_black_box:
        raise InputError("workers are for a Problem with black_box=True. JAX evaluates any other in one batch.")
    return workers


@dataclasses.dataclass(frozen=True)
class BlackBox:
    """The functions of a problem, and how they are called. It is part of the key of any code that calls them."""

    function_keys: tuple[FunctionKey, ...]  # of f, g and h
    bounds_key: FunctionKey  # of the moving bounds, or of None
    variables: Variables
    workers: int | Executor
    timeout: float | None

    def __post_init__(self) -> None:
        if self.timeout is not None and isinstance(self.workers, Executor):
            raise InputError("a problem with a timeout runs in processes of our own, so workers must be a number")

    @property
    def functions(self) -> Functions:
        return [key.function for key in self.function_keys]

    def started(self) -> AbstractContextManager[Workers]:
        """Within this context, the functions can be called. No worker outlives it."""
        if self.timeout is None:
            return in_this_process(self.workers)
        assert isinstance(self.workers, int)
        return in_processes(users_functions(self.functions), self.workers, self.timeout)

    def evaluate(
        self, workers: Workers, trees: ConstraintTrees, points: Sequence[tuple[np.ndarray, PyTree]]
    ) -> list[np.ndarray]:
        """f, g and h as one vector, for each pair of a vector x and an environment.

        An x that is all NaN is a placeholder, which the budget does not count. No function is called for it.
        """
        wanted = [not np.isnan(x).all() for x, _ in points]
        calls = [(self.variables.unravel(x), params) for (x, params), want in zip(points, wanted, strict=True) if want]
        outputs = iter(workers(partial(_evaluate_point, self.functions, trees), calls))
        size = 1 + trees.inequalities.size + trees.equalities.size
        return [next(outputs) if want else np.full(size, np.nan) for want in wanted]

    def bounds_at(self, params: PyTree) -> Bounds:
        """The moving bounds, as two vectors."""
        assert self.bounds_key.function is not None
        return checked_bounds(self.bounds_key.function(copy.deepcopy(params)), self.variables)

    def constraint_trees(
        self, params: PyTree, bounds: Bounds, integers: IntegerMask, starts: AnyArray | None
    ) -> ConstraintTrees:
        """The structures of g and h, from a call at the start, or at random points if that fails."""
        trees: dict[str, Variables] = {}
        unknown = dict(zip(FUNCTION_FIELDS[1:], self.functions[1:], strict=True))
        # Without a timeout, one call is not worth a thread.
        with (self if self.timeout else dataclasses.replace(self, workers=1)).started() as workers:
            for x in _trial_points(self.variables, bounds, integers, starts):
                (found,) = workers(partial(_trees_at, unknown), [(x, params)])
                trees |= {field: tree for field, tree in found.items() if tree is not None}
                unknown = {field: function for field, function in unknown.items() if field not in trees}
                if not unknown:
                    return ConstraintTrees(**trees)
        raise InputError(f"{next(iter(unknown))} failed at {_MAX_COUNTING_CALLS} points, so their number is unknown")


def caller_of(x: PyTree, params: PyTree, invoke: Invoke | None = None) -> Caller:
    """Each function gets copies of its own, since it may write into its arguments."""

    def with_copies(function: Callable[..., Any], *arguments: PyTree) -> Any:
        copies = jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, arguments)
        return function(*copies) if invoke is None else invoke(function, *copies)

    return Caller(x, params, with_copies)


def _evaluate_point(
    functions: Functions, trees: ConstraintTrees, invoke: Invoke | None, x: PyTree, params: PyTree
) -> np.ndarray:
    call = caller_of(x, params, invoke)
    objective, inequalities, equalities = functions
    f = objective_of(call(objective))
    g = constraints_of("inequalities", call(inequalities), trees.inequalities)
    h = constraints_of("equalities", call(equalities), trees.equalities)
    return np.concatenate([f, g, h])


def _trees_at(
    functions: dict[str, Any], invoke: Invoke | None, x: PyTree, params: PyTree
) -> dict[str, Variables | None]:
    call = caller_of(x, params, invoke)
    return {field: tree_of(field, call(function)) for field, function in functions.items()}


def _trial_points(
    variables: Variables, bounds: Bounds, integers: IntegerMask, starts: AnyArray | None
) -> Iterator[PyTree]:
    """The start, and then random points."""
    lower, upper = map(np.asarray, (-np.inf, np.inf) if is_traced(bounds) else bounds)
    width = np.nan_to_num(upper - lower, posinf=0) + np.zeros(variables.size)  # 0 where a bound is missing
    middle = np.where(width > 0, np.nan_to_num(lower) + width / 2, 0)
    start = middle if starts is None or is_traced(starts) else np.asarray(starts)[0]
    generator = np.random.default_rng(0)
    for attempt in range(_MAX_COUNTING_CALLS):
        offset = np.where(width > 0, width, 1) * generator.uniform(-0.5, 0.5, len(start))
        x = start + offset if attempt > 0 else start.astype(float)
        rounded = np.clip(np.round(x), np.ceil(lower), np.floor(upper))
        x = np.where(integers or False, rounded, np.clip(x, lower, upper))
        yield variables.unravel(x.astype(real_dtype()))
