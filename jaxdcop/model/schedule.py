"""Checking a schedule: a pytree of environments with a leading axis."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.compilation import memory
from jaxdcop._support.errors import InputError, InputTypeError
from jaxdcop._support.settings import is_traced
from jaxdcop._support.trees import working_dtype
from jaxdcop.model.bounds import check_integer_bounds, checked_bounds
from jaxdcop.model.prepared import PreparedProblem, bounds_at
from jaxdcop.model.problem import Problem


def _is_table(node: Any) -> bool:
    """A list of plain numbers is an array, though JAX would take it for a tree of scalars."""
    return isinstance(node, list) and all(isinstance(item, numbers.Real) or _is_table(item) for item in node)


def checked_schedule(schedule: Any) -> tuple[Any, int]:
    """The schedule with arrays for leaves, and its number of environments."""
    paths_and_leaves, structure = jax.tree.flatten_with_path(schedule, is_leaf=_is_table)
    leaves = {f"schedule{jax.tree_util.keystr(path)}": leaf for path, leaf in paths_and_leaves}
    if not leaves:
        raise InputError(f"schedule has no arrays, got {schedule!r}. For one static problem, pass np.zeros(1).")
    arrays = {name: _checked_leaf(name, leaf) for name, leaf in leaves.items()}
    if len({len(array) for array in arrays.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(array)}" for name, array in arrays.items())
        raise InputError(f"every leaf of the schedule must have the same number of environments, but {lengths}")
    return jax.tree.unflatten(structure, arrays.values()), len(next(iter(arrays.values())))


def _checked_leaf(name: str, leaf: Any) -> Any:
    if not isinstance(leaf, jax.Array):
        try:
            leaf = jnp.asarray(leaf) if is_traced(leaf) else np.asarray(leaf)
        except ValueError as error:
            raise InputError(f"{name} is not a rectangular array: {error}") from None
        if leaf.dtype.kind not in "biufc":
            raise InputTypeError(f"{name} must hold numbers, got {leaf.dtype}")
    if not leaf.ndim or not len(leaf):
        raise InputError(f"{name} needs a leading axis of at least one environment, got shape {leaf.shape}")
    return leaf


def length_of(schedule: Any) -> int:
    """The number of environments of a checked schedule."""
    return len(jax.tree.leaves(schedule)[0])


def in_working_precision(schedule: Any) -> Any:
    """NumPy arrays stay on the host."""

    def cast(leaf: Any) -> Any:
        dtype = working_dtype(leaf)
        is_ready = isinstance(leaf, jax.Array) and leaf.dtype == dtype and not jax.typeof(leaf).weak_type
        return leaf if is_ready else leaf.astype(dtype)

    return jax.tree.map(cast, schedule)


@memory.jit
def _all_bounds(problem: PreparedProblem, schedule: Any) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(lambda params: bounds_at(problem, params))(schedule)


def first_bounds(problem: PreparedProblem, schedule: Any) -> tuple[Any, Any]:
    """The first environment's bounds. Moving bounds are checked in every environment, if known."""
    if problem.bounds_code is None:
        return problem.bounds
    lower, upper = _all_bounds(problem, schedule)
    if not is_traced((lower, upper)):
        for t, sides in enumerate(zip(np.asarray(lower), np.asarray(upper), strict=True)):
            where = f" in environment {t}"
            check_integer_bounds(problem.integers, *checked_bounds(sides, problem.variables, where), where)
    return lower[0], upper[0]


def first_shapes(schedule: Any) -> Any:
    """The shapes of one environment."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), schedule)


def first_environment(problem: Problem, schedule: Any) -> Any:
    """What `prepare` needs: its shapes, or for a black box, which has to be called, its values."""
    return (
        jax.tree.map(lambda leaf: leaf[0], schedule) if getattr(problem, "black_box", False) else first_shapes(schedule)
    )
