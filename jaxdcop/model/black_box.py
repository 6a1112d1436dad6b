"""Calling plain Python functions from compiled code, once for each point."""

import collections
import contextlib
import dataclasses
import uuid
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdcop._support.compilation.callbacks import call_python
from jaxdcop._support.errors import InputError, InputTypeError, checked_integer
from jaxdcop._support.settings import is_traced
from jaxdcop._support.trees import AnyArray, PyTree, real_dtype
from jaxdcop.model.bounds import Bounds, IntegerMask, checked_bounds
from jaxdcop.model.ranking import Values
from jaxdcop.model.variables import Variables

Function: TypeAlias = Callable[[PyTree, PyTree], Any]  # (x, params) -> a number, or anything that converts to a vector
FUNCTION_FIELDS = ("objective", "inequalities", "equalities")

_MAX_WORKERS = 10_000  # more threads than this are taken for a mistake
_MAX_COUNTING_CALLS = 20  # to learn the number of constraints from a function that keeps failing

# JAX turns an exception in a callback into text. So the last few are stored here, each with a token from that text.
_recent_exceptions: collections.deque[tuple[str, BaseException]] = collections.deque(maxlen=8)


def checked_workers(workers: int | Executor, any_black_box: bool) -> int | Executor:
    """A number of threads, or an executor. Only black boxes can use more than one worker."""
    if not isinstance(workers, Executor):
        workers = checked_integer("workers", workers, 1, _MAX_WORKERS)
    if workers != 1 and not any_black_box:
        raise InputError("workers are for a Problem with black_box=True. JAX evaluates any other in one batch.")
    return workers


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


def output_of(
    field: str, function: Function | None, x: PyTree, params: PyTree, count: int | None = None
) -> np.ndarray | None:
    """Call one of the problem's functions, and give its values as a vector of `count` floats.

    A failed evaluation gives NaN, or None if `count` is not known.
    """
    output = np.zeros(0) if function is None else function(jax.tree.map(np.copy, x), params)
    array = _as_real_array(field, output)
    if array.ndim == 0 and np.isnan(array):
        return None if count is None else np.full(count, np.nan)
    if array.ndim > 1 or count not in (None, array.size):
        vector = f"a vector of {count} values" if count else "a vector"
        expected = "a scalar" if field == "objective" else vector
        raise InputError(f"{field} must return {expected}, got shape {array.shape}")
    return array.ravel().astype(float)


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


def _evaluate_point(
    functions: Sequence[Function | None], counts: tuple[int, int], x: PyTree, params: PyTree
) -> np.ndarray:
    """f, g and h as one vector."""
    parts = zip(FUNCTION_FIELDS, functions, (1, *counts), strict=True)
    return np.concatenate([output_of(field, function, x, params, count) for field, function, count in parts])


def _starmap(
    function: Callable[..., np.ndarray], calls: list[tuple[PyTree, ...]], workers: int | Executor
) -> list[np.ndarray]:
    """`function(*arguments)` for each tuple of arguments, in order."""
    if workers == 1 or not calls:
        return [function(*arguments) for arguments in calls]
    # The user's executor stays open.
    executor = contextlib.nullcontext(workers) if isinstance(workers, Executor) else ThreadPoolExecutor(workers)
    with executor as pool:
        return list(pool.map(function, *zip(*calls, strict=True)))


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


def values_on_host(
    functions: Sequence[Function | None],
    variables: Variables,
    counts: tuple[int, int],
    workers: int | Executor,
    data: None,
    x: jax.Array,
    params: PyTree,
) -> Values:
    """f, g and h at a point. `counts` are the numbers of inequalities and equalities.

    A point that is all NaN is a placeholder, which the budget does not count. No function is called for it.
    """
    size = 1 + sum(counts)

    def evaluate_batch(batch: list[PyTree]) -> list[np.ndarray]:
        wanted = [not np.isnan(x).all() for x, _ in batch]
        calls = [(variables.unravel(x), params) for (x, params), want in zip(batch, wanted, strict=True) if want]
        outputs = iter(_starmap(partial(_evaluate_point, functions, counts), calls, workers))
        return [next(outputs) if want else np.full(size, np.nan) for want in wanted]

    f, g, h = jnp.split(_on_host(evaluate_batch, (x, params), size), [1, 1 + counts[0]])
    return Values(f[0], g, h)


def bounds_on_host(
    function: Callable[[PyTree], PyTree], variables: Variables, data: None, params: PyTree
) -> tuple[jax.Array, jax.Array]:
    """A black box's moving bounds, as two vectors."""

    def evaluate_batch(batch: list[PyTree]) -> list[np.ndarray]:
        return [np.concatenate(checked_bounds(function(params), variables)) for params in batch]

    lower, upper = jnp.split(_on_host(evaluate_batch, params, 2 * variables.size), 2)
    return lower, upper


def count_constraints(
    functions: Sequence[Function | None],
    params: PyTree,
    variables: Variables,
    bounds: Bounds,
    integers: IntegerMask,
    starts: AnyArray | None,
) -> tuple[int, int]:
    """The numbers of inequalities and equalities, from a call at the start, or at random points if that fails."""
    lower, upper = map(np.asarray, (-np.inf, np.inf) if is_traced(bounds) else bounds)
    width = np.nan_to_num(upper - lower, posinf=0) + np.zeros(variables.size)  # 0 where a bound is missing
    middle = np.where(width > 0, np.nan_to_num(lower) + width / 2, 0)
    start = middle if starts is None or is_traced(starts) else np.asarray(starts)[0]
    generator = np.random.default_rng(0)

    def trial_point(attempt: int) -> PyTree:
        offset = np.where(width > 0, width, 1) * generator.uniform(-0.5, 0.5, len(start))
        x = start + offset if attempt > 0 else start.astype(float)
        rounded = np.clip(np.round(x), np.ceil(lower), np.floor(upper))
        x = np.where(integers or False, rounded, np.clip(x, lower, upper))
        return variables.unravel(x.astype(real_dtype()))

    def count(field: str, function: Function | None) -> int:
        for attempt in range(_MAX_COUNTING_CALLS):
            output = output_of(field, function, trial_point(attempt), params)
            if output is not None:
                return len(output)
        raise InputError(f"{field} failed at {_MAX_COUNTING_CALLS} points, so their number is unknown")

    _, inequalities, equalities = functions
    return count("inequalities", inequalities), count("equalities", equalities)


@dataclasses.dataclass(frozen=True)
class FunctionKey:
    """A function as part of a cache's key."""

    key: Hashable
    function: Callable[..., Any] | None = dataclasses.field(compare=False, repr=False)


def identity_of(function: Callable[..., Any] | None) -> FunctionKey:
    """A key that compares by equality, so that two references to one bound method match.

    A function that cannot be hashed is compared by its address.
    """
    try:
        hash(function)
    except TypeError:
        return FunctionKey(id(function), function)
    return FunctionKey(function, function)
