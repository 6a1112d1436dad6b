"""A problem whose functions are plain Python, and are called once for each point."""

import collections
import contextlib
import copy
import dataclasses
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdcop._support.errors import InputError, InputTypeError, checked_integer
from jaxdcop._support.tracers import is_traced
from jaxdcop._support.trees import AnyArray, PyTree, PyTreeDef, real_dtype
from jaxdcop._support.workers import Invoke, Workers, in_processes, in_this_process
from jaxdcop.compilation.callbacks import call_python
from jaxdcop.problem.bounds import Bounds, IntegerMask, checked_bounds
from jaxdcop.problem.functions import (
    FUNCTION_FIELDS,
    Caller,
    ConstraintTrees,
    Function,
    FunctionKey,
    Functions,
    constraint_leaves,
    constraint_tree,
    users_functions,
)
from jaxdcop.problem.points import Values
from jaxdcop.problem.variables import Variables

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

    def with_copies(function: Function, *arguments: PyTree) -> PyTree:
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
    functions: dict[str, PyTree], invoke: Invoke | None, x: PyTree, params: PyTree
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


# ----------------------------------------------------------------------------------------------------------------------
# Checking what a black box returns, and turning it into vectors in which NaN marks a failure.


def objective_of(output: object) -> np.ndarray:
    """What the objective has returned, as a vector of one float."""
    array = _as_real_array("objective", output)
    if array.shape not in ((), (1,)):
        raise InputError(f"objective must return a scalar, got shape {array.shape}")
    return array.ravel().astype(float)


def tree_of(field: str, output: PyTree) -> Variables | None:
    """The structure of g or h. It is None after a failure, since None or NaN may stand for a whole array."""
    leaves, structure = constraint_leaves(output)
    arrays = [_as_real_array(field, leaf) for leaf in leaves]
    if any(map(_marks_failure, arrays)) or _has_missing_subtree(structure):
        return None
    return constraint_tree(field, arrays, structure)


def _has_missing_subtree(structure: PyTreeDef) -> bool:
    return structure == jax.tree.structure(None) or any(map(_has_missing_subtree, structure.children()))


def _marks_failure(array: np.ndarray) -> bool:
    return array.ndim == 0 and bool(np.isnan(array))


def constraints_of(field: str, output: PyTree, tree: Variables) -> np.ndarray:
    """g or h, which has the structure `tree`, as one vector of floats. What has failed is NaN."""
    if output is None or (np.isscalar(output) and _marks_failure(_as_real_array(field, output))):
        return np.full(tree.size, np.nan)
    try:
        leaves = tree.structure.flatten_up_to(output)
    except ValueError:
        raise InputError(f"{field} must keep its structure, {tree}, got {output!r}") from None
    parts = [np.zeros(0)]
    for leaf, shape in zip(leaves, tree.shapes, strict=True):
        array = _as_real_array(field, leaf)
        if not (_marks_failure(array) or np.atleast_1d(array).shape == (shape or (1,))):
            expected = f"a vector of {tree.size} values" if tree.is_vector else f"arrays of the shapes {tree}"
            raise InputError(f"{field} must return {expected}, got shape {array.shape}")
        parts.append(np.broadcast_to(array, shape or (1,)).ravel())
    return np.concatenate(parts)


def _as_real_array(field: str, output: object) -> np.ndarray:
    """None becomes NaN. A constraint may not be boolean, since `x <= 1` is a likely mistake for `x - 1`."""
    allowed_kinds = "biuf" if field == "objective" else "iuf"
    with contextlib.suppress(TypeError, ValueError):
        array = np.asarray(output)
        if array.dtype == object:
            array = array.astype(float)
        if array.dtype.kind in allowed_kinds:
            return array
    raise InputTypeError(f"{field} must return real numbers, or None or NaN for a failure, got {output!r}")


# ----------------------------------------------------------------------------------------------------------------------
# Calling a black box from compiled code. Only a solve under the user's own `jit`, `vmap` or `scan` needs this.

# JAX turns an exception in a callback into text. So the last few are stored here, each with a token from that text.
_recent_exceptions: collections.deque[tuple[str, BaseException]] = collections.deque(maxlen=8)


@contextlib.contextmanager
def original_exceptions() -> Iterator[None]:
    """Raise what a black box raised, in place of JAX's report of it."""
    try:
        yield
    except (RuntimeError, ValueError) as report:
        original = next((error for token, error in tuple(_recent_exceptions) if token in str(report)), None)
        if original is None:
            raise
    else:
        return
    raise original  # outside the handler, so that JAX's report is not chained to it


def _on_host(evaluate_batch: Callable[[list[PyTree]], list[np.ndarray]], arguments: PyTree, size: int) -> jax.Array:
    """Call Python from traced code, with one callback for a whole `vmap`.

    `evaluate_batch` gets a list with the `arguments` of each element of the batch, and gives a vector of length `size`
    for each.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, lax.stop_gradient(arguments)))
    shapes = [leaf.shape for leaf in leaves]

    def call(*arrays: np.ndarray) -> list[np.ndarray]:
        pairs = list(zip(arrays, shapes, strict=True))
        batch_shape = np.broadcast_shapes(*(array.shape[: array.ndim - len(shape)] for array, shape in pairs))
        batched = [np.broadcast_to(array, batch_shape + shape) for array, shape in pairs]
        try:
            elements = [[array[index].copy() for array in batched] for index in np.ndindex(batch_shape)]
            outputs = evaluate_batch([jax.tree.unflatten(structure, element) for element in elements])
        except BaseException as error:
            token = uuid.uuid4().hex
            _recent_exceptions.append((token, error))
            raise RuntimeError(f"the black box raised {error!r} [{token}]") from error
        return [np.reshape(outputs, (*batch_shape, size))]

    return call_python(call, [jax.ShapeDtypeStruct((size,), real_dtype())], leaves, "expand_dims")[0]


def values_by_callback(box: BlackBox, trees: ConstraintTrees, data: None, x: jax.Array, params: PyTree) -> Values:
    """f, g and h at a point."""

    def evaluate_batch(batch: list[PyTree]) -> list[np.ndarray]:
        with box.started() as workers:
            return box.evaluate(workers, trees, batch)

    inequalities = trees.inequalities.size
    vector = _on_host(evaluate_batch, (x, params), 1 + inequalities + trees.equalities.size)
    f, g, h = jnp.split(vector, [1, 1 + inequalities])
    return Values(f[0], g, h)


def bounds_by_callback(box: BlackBox, data: None, params: PyTree) -> tuple[jax.Array, jax.Array]:
    """The moving bounds, as two vectors."""

    def evaluate_batch(batch: list[PyTree]) -> list[np.ndarray]:
        return [np.concatenate(box.bounds_at(params)) for params in batch]

    lower, upper = jnp.split(_on_host(evaluate_batch, params, 2 * box.variables.size), 2)
    return lower, upper
