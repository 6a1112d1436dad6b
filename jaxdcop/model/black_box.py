"""Calling plain Python functions from a compiled program, once for each point."""

import collections
import contextlib
import dataclasses
import uuid
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdcop._support.compilation.callbacks import call_python
from jaxdcop._support.errors import InputError, InputTypeError, checked_integer
from jaxdcop._support.settings import is_traced
from jaxdcop._support.trees import real_dtype
from jaxdcop.model.bounds import checked_bounds
from jaxdcop.model.ranking import Values
from jaxdcop.model.variables import Variables

MOST_WORKERS = 10_000
_MOST_COUNTING_CALLS = 20  # of a black box that keeps failing
_FIELDS = ("objective", "inequalities", "equalities")
# JAX turns an exception into text, so the last few are kept here under a word that is in that text.
_raised: collections.deque[tuple[str, BaseException]] = collections.deque(maxlen=8)


def checked_workers(workers: Any, any_black_box: bool) -> int | Executor:
    workers = workers if isinstance(workers, Executor) else checked_integer("workers", workers, 1, MOST_WORKERS)
    if workers != 1 and not any_black_box:
        raise InputError("workers are for a Problem with black_box=True. JAX evaluates any other in one batch.")
    return workers


@contextlib.contextmanager
def original_exceptions() -> Iterator[None]:
    """Raise what a black box raised, in place of JAX's report of it."""
    try:
        yield
    except (RuntimeError, ValueError) as report:
        original = next((error for word, error in tuple(_raised) if word in str(report)), None)
        if original is None:
            raise
    else:
        return
    raise original


def output_of(field: str, function: Any, x: Any, params: Any, count: int | None = None) -> np.ndarray | None:
    """One function's values as a vector, with NaN for None. A failure whose length is not known gives None."""
    given = np.zeros(0) if function is None else function(jax.tree.map(np.copy, x), params)
    try:
        array = np.asarray(given)
        array = array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError):
        array = np.asarray("")
    if array.dtype.kind not in ("biuf" if field == "objective" else "iuf"):
        raise InputTypeError(f"{field} must return real numbers, or None or NaN for a failure, got {given!r}")
    if not array.ndim and np.isnan(array):
        return None if count is None else np.full(count, np.nan)
    if array.ndim > 1 or count not in (None, array.size):
        expected = "a scalar" if field == "objective" else "a vector" + (f" of {count} values" if count else "")
        raise InputError(f"{field} must return {expected}, got shape {array.shape}")
    return array.ravel().astype(float)


def _at_point(functions: tuple[Any, ...], counts: tuple[int, ...], x: Any, params: Any) -> np.ndarray:
    parts = zip(_FIELDS, functions, (1, *counts), strict=True)
    return np.concatenate([np.ravel(output_of(field, each, x, params, count)) for field, each, count in parts])  # type: ignore[arg-type]


def _mapped(function: Callable[..., Any], calls: list[Any], workers: int | Executor) -> list[Any]:
    if workers == 1 or not calls:
        return [function(*call) for call in calls]
    with contextlib.nullcontext(workers) if isinstance(workers, Executor) else ThreadPoolExecutor(workers) as pool:
        return list(pool.map(function, *zip(*calls, strict=True)))


def _on_host(for_all: Callable[[list[Any]], list[Any]], arguments: Any, size: int) -> jax.Array:
    """`for_all` gets the arguments of every row of a `vmap`, and gives a vector of this size for each."""
    structure: Any
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, lax.stop_gradient(arguments)))
    shapes = [leaf.shape for leaf in leaves]

    def call(*arrays: np.ndarray) -> list[np.ndarray]:
        batch = np.broadcast_shapes(*(a.shape[: a.ndim - len(s)] for a, s in zip(arrays, shapes, strict=True)))
        arrays = tuple(np.broadcast_to(array, batch + shape) for array, shape in zip(arrays, shapes, strict=True))
        try:
            rows = for_all([structure.unflatten([a[index].copy() for a in arrays]) for index in np.ndindex(batch)])
        except BaseException as error:
            _raised.append((word := uuid.uuid4().hex, error))
            raise RuntimeError(f"the black box raised {error!r} [{word}]") from error
        return [np.reshape(rows, (*batch, size))]

    return call_python(call, [jax.ShapeDtypeStruct((size,), real_dtype())], leaves, "expand_dims")[0]


def values_on_host(
    functions: tuple[Any, ...],
    variables: Variables,
    counts: tuple[int, int],
    workers: int | Executor,
    data: None,
    x: jax.Array,
    params: Any,
) -> Values:
    """f, g and h at a point. No function is called for a point of NaN, which marks a row that is not charged."""
    size = 1 + sum(counts)

    def for_all(rows: list[Any]) -> list[Any]:
        wanted = [not np.isnan(x).all() for x, _ in rows]
        calls = [(variables.unravel(x), params) for (x, params), want in zip(rows, wanted, strict=True) if want]
        found = iter(_mapped(partial(_at_point, functions, counts), calls, workers))
        return [next(found) if want else np.full(size, np.nan) for want in wanted]

    f, g, h = jnp.split(_on_host(for_all, (x, params), size), [1, 1 + counts[0]])
    return Values(f[0], g, h)


def bounds_on_host(function: Callable[[Any], Any], variables: Variables, data: None, params: Any) -> tuple[Any, ...]:
    """A black box's moving bounds, as two vectors."""

    def for_all(rows: list[Any]) -> list[Any]:
        return [np.concatenate(checked_bounds(function(row), variables)) for row in rows]

    return tuple(jnp.split(_on_host(for_all, params, 2 * variables.size), 2))


def count_constraints(
    functions: tuple[Any, ...], params: Any, variables: Variables, bounds: Any, integers: Any, starts: Any
) -> tuple[int, int]:
    """The numbers of inequalities and equalities, from a call at the start, or at other points if that fails."""
    lower, upper = (-np.inf, np.inf) if is_traced(bounds) else map(np.asarray, bounds)
    width = np.nan_to_num(upper - lower, posinf=0) + np.zeros(variables.size)
    middle = np.where(width > 0, np.nan_to_num(lower) + width / 2, 0)
    start = middle if starts is None or is_traced(starts) else np.asarray(starts)[0]
    generator = np.random.default_rng(0)

    def count(field: str, function: Any) -> int:
        for attempt in range(_MOST_COUNTING_CALLS):
            x = start + bool(attempt) * np.where(width > 0, width, 1) * generator.uniform(-0.5, 0.5, len(start))
            rounded = np.clip(np.round(x), np.ceil(lower), np.floor(upper))
            x = np.where(integers or False, rounded, np.clip(x, lower, upper))
            output = output_of(field, function, variables.unravel(x.astype(real_dtype())), params)
            if output is not None:
                return len(output)
        raise InputError(f"{field} failed at {_MOST_COUNTING_CALLS} points, so their number is unknown")

    return count("inequalities", functions[1]), count("equalities", functions[2])


@dataclasses.dataclass(frozen=True)
class FunctionKey:
    """A function as part of a cache's key."""

    key: Hashable
    function: Any = dataclasses.field(compare=False, repr=False)


def identity_of(function: Any) -> FunctionKey:
    """By equality, as two references to one bound method are equal; or if it cannot be hashed, by its address."""
    try:
        hash(function)
    except TypeError:
        return FunctionKey(id(function), function)
    return FunctionKey(function, function)
