"""The state of a search with its padding, and without. This is done in NumPy.

What users keep, in `Result.state` or in a tracker's file, has the problem's own size. So it fits a call under `jit`,
which pads nothing, and it does not depend on the size classes.

An axis of the state runs over inequalities, equalities or variables, over several of them in this order, or over none.
We find out which by making the first state of a larger problem, and seeing how much each axis grows.
"""

import dataclasses
from typing import TypeVar

import jax
import numpy as np

from jaxdcop._support.trees import PyTree
from jaxdcop.compilation.memory import LRUCache
from jaxdcop.methods import search, unannounced
from jaxdcop.methods.search import SearchState
from jaxdcop.methods.solver import Solver
from jaxdcop.methods.unannounced import TrackingState
from jaxdcop.problem.space import Space, make_space
from jaxdcop.problem.variables import Variables
from jaxdcop.solving.padding import NEVER_BINDS, Padding, Shape

State = TypeVar("State", SearchState, TrackingState)

_GROWTH = Shape(dimension=1, inequalities=2, equalities=4)  # a bit each, so that an axis's growth names its parts
_ORDER = ("inequalities", "equalities", "dimension")
# The ends of the paths at which a state records values of the inequalities. Whatever else is added to a state is 0.
_RECORDED_VALUES = (
    ".best.inequalities",
    ".members.inequalities",
    ".reference.inequalities",
    ".previous.inequalities",
    ".sqp.values",
    ".sqp.previous_values",
    ".noise.values",
)

_growths: LRUCache[dict[str, list[int]]] = LRUCache(most_entries=64)


def padded_state(solver: Solver, state: State, padding: Padding, never_binds: float = NEVER_BINDS) -> State:
    """The state may have leading axes. `never_binds` is the value that later answers give an added inequality."""
    if padding.is_empty:
        return state
    growths = _growths_of_axes(solver, state, padding.padded)

    def padded(path: jax.tree_util.KeyPath, leaf: np.ndarray) -> np.ndarray:
        name = jax.tree_util.keystr(path)
        for axis, parts in _parts_by_axis(growths[name]):
            added = sum(getattr(padding.padded, part) - getattr(padding.own, part) for part in parts)
            along_last: np.ndarray = np.moveaxis(leaf, axis, -1)
            length = along_last.shape[-1] + added
            grown = np.zeros((*along_last.shape[:-1], length), leaf.dtype)
            if name.endswith(_RECORDED_VALUES) and "inequalities" in parts:
                first = _first_of_parts(length, parts, padding)
                grown[..., first : first + padding.padded.inequalities] = never_binds
            grown[..., _own_positions(length, parts, padding)] = along_last
            leaf = np.moveaxis(grown, -1, axis)
        return leaf

    runs = np.shape(state.space.equality_tolerance)
    own_dimension = None if padding.idle_points is None else np.full(runs, padding.own.dimension, np.int32)
    return _with_sizes(jax.tree.map_with_path(padded, state), padding.padded, own_dimension)


def unpadded_state(solver: Solver, state: State, padding: Padding) -> State:
    """The inverse of `padded_state`."""
    if padding.is_empty:
        return state
    state = _with_sizes(state, padding.own, None)
    growths = _growths_of_axes(solver, state, padding.padded)

    def own_part(path: jax.tree_util.KeyPath, leaf: np.ndarray) -> np.ndarray:
        for axis, parts in _parts_by_axis(growths[jax.tree_util.keystr(path)]):
            leaf = np.take(np.asarray(leaf), _own_positions(leaf.shape[axis], parts, padding), axis)
        return leaf

    return jax.tree.map_with_path(own_part, state)


def _with_sizes(state: State, shape: Shape, own_dimension: PyTree) -> State:
    """Set the sizes that the state holds beside its arrays."""

    def resized(node: PyTree) -> PyTree:
        if isinstance(node, Space):
            return dataclasses.replace(
                node, inequalities=shape.inequalities, equalities=shape.equalities, unpadded=own_dimension
            )
        return Variables.vector(shape.dimension) if isinstance(node, Variables) else node

    return jax.tree.map(resized, state, is_leaf=lambda node: isinstance(node, Space | Variables))


def _parts_by_axis(growths: list[int]) -> list[tuple[int, list[str]]]:
    """Each axis that depends on the problem's size, counted from the last, and the fields of `Shape` that it has."""
    numbered = enumerate(growths, start=-len(growths))
    return [(axis, [part for part in _ORDER if growth & getattr(_GROWTH, part)]) for axis, growth in numbered if growth]


def _first_of_parts(length: int, parts: list[str], padding: Padding) -> int:
    """Where the parts start on a padded axis. An entry for f may come before them."""
    return length - sum(getattr(padding.padded, part) for part in parts)


def _own_positions(length: int, parts: list[str], padding: Padding) -> np.ndarray:
    """Of the entries that are no padding, on a padded axis."""
    start = _first_of_parts(length, parts, padding)
    positions = [np.arange(start)]
    for part in parts:
        positions.append(start + np.arange(getattr(padding.own, part)))
        start += getattr(padding.padded, part)
    return np.concatenate(positions)


def _growths_of_axes(solver: Solver, state: State, padded: Shape) -> dict[str, list[int]]:
    """For the path of each leaf of such a state, how much each axis of one run grows with `_GROWTH`."""
    init = unannounced.start if isinstance(state, TrackingState) else search.init
    has_integers = state.space.integers is not None

    def shapes_at(shape: Shape) -> dict[str, tuple[int, ...]]:
        def first_state(solver: Solver) -> PyTree:
            zeros = np.zeros(shape.dimension)
            integers = (False,) * shape.dimension if has_integers else None
            space = make_space((zeros, zeros), integers, 0, shape.inequalities, shape.equalities)
            return init(solver, jax.random.key(0), space, None)

        leaves = jax.tree.leaves_with_path(jax.eval_shape(first_state, solver))
        return {jax.tree_util.keystr(path): leaf.shape for path, leaf in leaves}

    def compute() -> dict[str, list[int]]:
        # A size of 0 stays, since the state then lacks some fields.
        grown = Shape(*(size + growth if size else 0 for size, growth in zip(padded, _GROWTH, strict=True)))
        before, after = shapes_at(padded), shapes_at(grown)
        return {name: np.subtract(after[name], before[name]).tolist() for name in before}

    return _growths.get_or_compute((jax.tree.structure(solver), init, has_integers, padded), compute)
