"""Checking a schedule: a pytree whose leaves have a leading axis of environments."""

import numbers
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.errors import InputError, InputTypeError
from jaxdcop._support.tracers import is_traced
from jaxdcop._support.trees import AnyArray, PyTree, real_dtype, working_dtype
from jaxdcop.compilation import memory
from jaxdcop.compilation.jaxprs import is_key
from jaxdcop.problem.bounds import Bounds, check_integer_bounds, checked_bounds
from jaxdcop.problem.prepared import PreparedProblem, bounds_at
from jaxdcop.problem.problem import Problem, _normalised

if TYPE_CHECKING:
    import pandas as pd


def _is_table(node: object) -> bool:
    """A list of plain numbers is one array, though JAX would take it for a tree of scalars."""
    return isinstance(node, list) and all(isinstance(item, numbers.Real) or _is_table(item) for item in node)


def checked_schedule(schedule: PyTree) -> tuple[PyTree, int]:
    """The schedule with arrays for leaves, and its number of environments."""
    paths_and_leaves, structure = jax.tree.flatten_with_path(schedule, is_leaf=_is_table)
    leaves = {f"schedule{jax.tree_util.keystr(path)}": leaf for path, leaf in paths_and_leaves}
    if not leaves:
        raise InputError(f"schedule has no arrays, got {schedule!r}. For one static problem, pass np.zeros(1).")
    try:
        arrays = {name: _checked_leaf(name, leaf) for name, leaf in leaves.items()}
    except InputError as error:
        if isinstance(schedule, list) and all(isinstance(each, Mapping) for each in schedule):
            raise InputError(f"{error}. Give a dict of arrays, and not a list of dicts") from None
        raise
    lengths = {len(array) for array in arrays.values()}
    if len(lengths) > 1:
        found = ", ".join(f"{name} has {len(array)}" for name, array in arrays.items())
        raise InputError(f"every leaf of the schedule must have the same number of environments, but {found}")
    return jax.tree.unflatten(structure, arrays.values()), lengths.pop()


def _checked_leaf(name: str, leaf: PyTree) -> AnyArray:
    if not isinstance(leaf, jax.Array):
        try:
            leaf = jnp.asarray(leaf) if is_traced(leaf) else np.asarray(leaf)
        except ValueError as error:
            raise InputError(f"{name} is not a rectangular array: {error}") from None
        if leaf.dtype.kind not in "biufc":
            raise InputTypeError(f"{name} must hold numbers, got {leaf.dtype}")
    if leaf.ndim == 0 or len(leaf) == 0:
        raise InputError(f"{name} needs a leading axis of at least one environment, got shape {leaf.shape}")
    return leaf


def length_of(schedule: PyTree) -> int:
    """The number of environments of a checked schedule."""
    return len(jax.tree.leaves(schedule)[0])


def in_working_precision(schedule: PyTree) -> PyTree:
    """The schedule with each leaf in its `working_dtype`, and not weakly typed. NumPy arrays stay on the host."""

    def cast(leaf: AnyArray) -> AnyArray:
        dtype = working_dtype(leaf)
        is_ready = isinstance(leaf, jax.Array) and leaf.dtype == dtype and not jax.typeof(leaf).weak_type
        return leaf if is_ready else leaf.astype(dtype)

    return jax.tree.map(cast, schedule)


def warn_if_integers_wrap(schedule: PyTree) -> None:
    """For a schedule that is about to be converted to the working precision."""
    for path, leaf in jax.tree.leaves_with_path(schedule):
        if (
            isinstance(leaf, np.ndarray)
            and leaf.dtype.kind in "iu"
            and np.any(leaf.astype(working_dtype(leaf)) != leaf)
        ):
            warnings.warn(
                f"schedule{jax.tree_util.keystr(path)} has integers beyond 32 bits, which JAX turns into wrong ones. "
                'Subtract an offset, or call jax.config.update("jax_enable_x64", True).',
                stacklevel=2,
            )


def on_host(schedule: PyTree, t: int) -> PyTree:
    """Environment t for a black box: NumPy arrays, in the dtypes that the user gave."""
    return jax.tree.map(lambda leaf: leaf[t] if is_key(leaf) else np.asarray(leaf)[t, ...], schedule)


@memory.jit
def _all_bounds(problem: PreparedProblem, schedule: PyTree) -> Bounds:
    return jax.vmap(lambda params: bounds_at(problem, params))(schedule)


def first_bounds(problem: PreparedProblem, schedule: PyTree) -> Bounds:
    """The first environment's bounds. Moving bounds are checked in every environment, unless they are traced."""
    if problem.bounds_code is None:
        return problem.bounds
    lower: AnyArray
    upper: AnyArray
    if problem.black_box and not is_traced(schedule):
        each = [problem.black_box.bounds_at(on_host(schedule, t)) for t in range(length_of(schedule))]
        lower, upper = (np.array(side, real_dtype()) for side in zip(*each, strict=True))
    else:
        lower, upper = _all_bounds(problem, in_working_precision(schedule))
    if not is_traced((lower, upper)):
        for t, bounds in enumerate(zip(np.asarray(lower), np.asarray(upper), strict=True)):
            where = f" in environment {t}"
            checked = checked_bounds(bounds, problem.variables, where)
            check_integer_bounds(problem.integers, *checked, where)
    return lower[0], upper[0]


def first_shapes(schedule: PyTree) -> PyTree:
    """The shapes of one environment, in the working precision."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], working_dtype(leaf)), schedule)


def first_environment(problem: Problem, schedule: PyTree) -> PyTree:
    """What `prepare` needs of the first environment: its shapes, or its values if a black box has to be called."""
    if getattr(problem, "black_box", False):  # `prepare` has yet to check that this is a `Problem`
        return jax.tree.map(lambda leaf: leaf[0], schedule)
    return first_shapes(schedule)


# ----------------------------------------------------------------------------------------------------------------------
# Matching the columns of a table to a problem's named parameters.

# How much of a header an error message quotes.
_MAX_QUOTED_COLUMNS = 20
_MAX_QUOTED_CHARACTERS = 40


def columns_of(names: Sequence[str], header: Sequence[object], where: str = "the schedule") -> list[int]:
    """The index of each name in the header. `where` is what an error message calls the table."""
    indices = []
    for name in names:
        matches = [index for index, column in enumerate(header) if _normalised(column) == _normalised(name)]
        if len(matches) != 1:
            quoted = ", ".join(repr(str(column)[:_MAX_QUOTED_CHARACTERS]) for column in header[:_MAX_QUOTED_COLUMNS])
            raise InputError(f"{where} has {len(matches) or 'no'} columns named {name!r}. Its columns: {quoted}")
        indices.append(matches[0])
    return indices


def by_name(schedule: PyTree, names: Sequence[str] | None) -> PyTree:
    """A DataFrame, a mapping or a matrix as a dict of the named columns. Without names, the schedule as it is."""
    if names is None:
        return schedule
    if hasattr(schedule, "columns") or isinstance(schedule, Mapping):
        header = list(schedule.keys() if isinstance(schedule, Mapping) else schedule.columns)
        columns = {}
        for name, index in zip(names, columns_of(names, header), strict=True):
            column = schedule[header[index]]
            columns[name] = column.to_numpy() if hasattr(column, "to_numpy") else column
        return columns

    table = schedule if hasattr(schedule, "shape") else np.asarray(schedule)
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim != 2 or table.shape[1] != len(names):
        raise InputError(f"the schedule needs a column for each of {', '.join(names)}, got shape {table.shape}")
    return {name: table[:, index] for index, name in enumerate(names)}


def index_of(schedule: PyTree) -> "pd.Index | None":
    """The index of a schedule that is a pandas DataFrame or Series, unless it just counts from 0. Otherwise None."""
    pandas = sys.modules.get("pandas")  # which is slow to import, and has been imported if the schedule is its
    if pandas is None or not isinstance(schedule, pandas.DataFrame | pandas.Series):
        return None
    just_counts = schedule.index.name is None and schedule.index.equals(pandas.RangeIndex(len(schedule)))
    return None if just_counts else schedule.index
