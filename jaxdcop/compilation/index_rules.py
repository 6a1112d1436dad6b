"""How each of JAX's primitives acts on the sets of `dependence`. A rule returns None where it does not apply."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxdcop.compilation.jaxprs import Equation, Value
from jaxdcop.compilation.rewriting import bind

Sets = list[np.ndarray]  # of each operand
Values = list[Value]  # of each operand, or None where it is not known

_MOST_UNIONS = 20_000_000  # for a matrix product, about two seconds' work; beyond this its zeros are ignored
_LARGEST_KERNEL = 256  # entries of a convolution's kernel that are followed one by one
_EXACT_IN_FLOAT32 = 2**24


def as_sets(sets: Value) -> np.ndarray:
    """An array again, where NumPy has given a scalar."""
    if isinstance(sets, np.ndarray):
        return sets
    return np.array(sets, bool if isinstance(sets, bool | np.bool_) else object)


def _union(*sets: np.ndarray) -> np.ndarray:
    return functools.reduce(lambda a, b: as_sets(a | b), sets)


def _union_over(sets: np.ndarray, axes: Sequence[int] | None, keepdims: bool = False) -> np.ndarray:
    axis: Any = None if axes is None else tuple(axes)
    return as_sets(np.bitwise_or.reduce(sets, axis=axis, keepdims=keepdims, initial=False))  # type: ignore[call-overload]


def union_of_all(sets: Sets) -> np.ndarray:
    """The set of an entry that may be any function of these arrays."""
    return _union(np.array(True), *(_union_over(each, None) for each in sets if each.dtype == object))


def _nonzero(sets: np.ndarray) -> np.ndarray:
    return sets.astype(bool, copy=False)


def _where(mask: np.ndarray, sets: np.ndarray) -> np.ndarray:
    return sets if mask.all() else np.where(mask, sets, False)


# ----------------------------------------------------------------------------------------------------------------------
# Operations that only move entries. They serve for sets and for known values alike.


def _broadcast_in_dim(
    array: np.ndarray, *, shape: tuple[int, ...], broadcast_dimensions: Sequence[int], **_: object
) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, array.shape, strict=True))
    in_order = array.transpose(np.argsort(broadcast_dimensions).tolist())
    return np.broadcast_to(in_order.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(
    array: np.ndarray, *, start_indices: Sequence[int], limit_indices: Sequence[int], strides: Sequence[int] | None
) -> np.ndarray:
    index: Any = (*map(slice, start_indices, limit_indices, strides or (1,) * array.ndim), ...)
    return array[index]


def _pad(array: np.ndarray, filling: np.ndarray, *, padding_config: Sequence[tuple[int, int, int]]) -> np.ndarray:
    for axis, (low, high, interior) in enumerate(padding_config):
        places = low + (interior + 1) * np.arange(array.shape[axis])
        size = low + high + array.shape[axis] + interior * max(array.shape[axis] - 1, 0)
        inside = (places >= 0) & (places < size)  # negative padding cuts entries off
        padded = np.full((*array.shape[:axis], size, *array.shape[axis + 1 :]), filling, np.result_type(array, filling))
        np.moveaxis(padded, axis, 0)[places[inside]] = np.moveaxis(array, axis, 0)[inside]
        array = padded
    return array


def _unstack(array: np.ndarray, *, axis: int) -> list[np.ndarray]:
    return [np.moveaxis(array, axis, 0)[index, ...] for index in range(array.shape[axis])]


def _same(*arrays: np.ndarray, **_: object) -> list[np.ndarray]:
    return list(arrays)


MOVES: dict[str, Callable[..., Value]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "pad": _pad,
    "reshape": lambda array, *, new_sizes, dimensions, **_: (
        array if dimensions is None else array.transpose(dimensions)
    ).reshape(new_sizes),
    "rev": lambda array, *, dimensions: np.flip(array, tuple(dimensions)),
    "slice": _slice,
    "split": lambda array, *, sizes, axis: np.split(array, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda array, *, dimensions: array.squeeze(tuple(dimensions)),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "tile": lambda array, *, reps: np.tile(array, reps),
    "transpose": lambda array, *, permutation: array.transpose(permutation),
    "unstack": _unstack,
    **dict.fromkeys(("copy", "device_put", "name", "optimization_barrier", "pvary", "stop_gradient"), _same),
}


# ----------------------------------------------------------------------------------------------------------------------
# Arithmetic on known values.


def _elementwise(function: Callable[..., Value]) -> Callable[..., Value]:
    return lambda *arrays, **_: function(*arrays)


def _iota(*, shape: tuple[int, ...], dimension: int, **_: object) -> np.ndarray:
    return np.arange(shape[dimension]).reshape([-1 if axis == dimension else 1 for axis in range(len(shape))])


VALUE_RULES: dict[str, Callable[..., Value]] = {
    "add": _elementwise(np.add),
    "sub": _elementwise(np.subtract),
    "mul": _elementwise(np.multiply),
    "neg": _elementwise(np.negative),
    "eq": _elementwise(np.equal),
    "ne": _elementwise(np.not_equal),
    "lt": _elementwise(np.less),
    "le": _elementwise(np.less_equal),
    "gt": _elementwise(np.greater),
    "ge": _elementwise(np.greater_equal),
    "and": _elementwise(np.bitwise_and),
    "iota": _iota,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
    # NumPy and XLA differ in how they turn a real number into an integer.
    "convert_element_type": lambda array, *, new_dtype, **_: (
        array if array.dtype.kind in "biu" or array.dtype.kind == new_dtype.kind else None
    ),
}


# ----------------------------------------------------------------------------------------------------------------------
# Arithmetic on sets.


def _sum(sets: Sets, values: Values, equation: Equation) -> np.ndarray:
    return _union(*sets)


def _product(sets: Sets, values: Values, equation: Equation) -> np.ndarray:
    """A factor that is known to be zero removes the other's dependence."""
    left, right = sets
    if left.dtype == bool:
        return _where(left, right)
    if right.dtype == bool:
        return _where(right, left)
    return _where(_nonzero(left) & _nonzero(right), _union(left, right))


def _quotient(sets: Sets, values: Values, equation: Equation) -> np.ndarray:
    return sets[0] if sets[1].dtype == bool else _union(*sets)


def _select(sets: Sets, values: Values, equation: Equation) -> np.ndarray:
    which, first, *others = sets
    if values[0] is not None:
        chosen = np.clip(values[0].astype(int), 0, len(others))
        return _union(*(_where(as_sets(chosen == index), case) for index, case in enumerate(sets[1:])))
    either = _union(first, *(_where(_nonzero(which), case) for case in others))
    return either if which.dtype == bool else _union(either, which)


def _cumulative_sum(sets: Sets, values: Values, equation: Equation) -> np.ndarray:
    axis = equation.params["axis"]
    flipped = (axis,) if equation.params["reverse"] else ()
    return np.flip(np.bitwise_or.accumulate(np.flip(sets[0], flipped), axis), flipped)


def _dot_general(sets: Sets, values: Values, equation: Equation) -> np.ndarray:
    def as_matrices(array: np.ndarray, contracted: Sequence[int], batch: Sequence[int]) -> np.ndarray:
        free = [axis for axis in range(array.ndim) if axis not in (*contracted, *batch)]
        groups = (batch, free, contracted)
        sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return array.transpose([axis for group in groups for axis in group]).reshape(sizes)

    left, right = map(as_matrices, sets, *equation.params["dimension_numbers"])
    terms = []
    if left.dtype == object or right.dtype == bool:
        terms.append(_contracted(left, _nonzero(right)))
    if right.dtype == object:
        terms.append(_contracted(right, _nonzero(left)).swapaxes(1, 2))
    return _union(*terms).reshape(equation.outvars[0].aval.shape)


def _contracted(sets: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Entry (b, i, j) is the union of `sets[b, i, k]` over all k for which `mask[b, j, k]` holds."""
    shape = (*sets.shape[:2], mask.shape[1])
    if sets.dtype == bool:
        return sets.astype(np.float32) @ mask.swapaxes(1, 2).astype(np.float32) > 0
    if mask.all() or np.count_nonzero(mask) * sets.shape[1] > _MOST_UNIONS:
        return np.broadcast_to(_union_over(sets, [2], keepdims=True), shape)
    result = np.zeros(shape, object)
    b, j, k = np.nonzero(mask)
    if len(k):
        starts = np.flatnonzero(np.diff(b * shape[2] + j, prepend=-1))
        result[b[starts], :, j[starts]] = np.bitwise_or.reduceat(sets[b, :, k], starts, axis=0)
    return result


def _triangular_solve(sets: Sets, values: Values, equation: Equation) -> np.ndarray:
    """Dense within each system of a batch."""
    return _union(*(_union_over(each, (-2, -1), keepdims=True) for each in sets))


def _convolution(sets: Sets, values: Values, equation: Equation) -> np.ndarray | None:
    """A kernel with a single 1 moves entries, so convolving their numbers shows where each goes."""
    image, kernel = sets
    if kernel.dtype == object or kernel.size > _LARGEST_KERNEL or image.size >= _EXACT_IN_FLOAT32:
        return None
    numbers = np.arange(1, image.size + 1, dtype=np.float32).reshape(image.shape)
    entries = np.append(False, image.ravel())  # number 0 is the padding
    params = equation.params | {"precision": (lax.Precision.HIGHEST,) * 2, "preferred_element_type": None}
    result = np.zeros(equation.outvars[0].aval.shape, bool)
    for place in np.flatnonzero(kernel):
        unit = (np.arange(kernel.size) == place).reshape(kernel.shape).astype(np.float32)
        result = _union(result, entries[np.rint(bind(equation, [numbers, unit], params)[0]).astype(int)])
    return result


# ----------------------------------------------------------------------------------------------------------------------
# Indexing.


def _window(shape: Sequence[int], starts: Values, sizes: Sequence[int]) -> tuple[Any, ...]:
    """Of a dynamic slice. XLA moves it inside the array. Along an axis whose start is not known, it is everything."""
    firsts = [
        None if start is None else int(np.clip(start, 0, whole - size))
        for start, whole, size in zip(starts, shape, sizes, strict=True)
    ]
    slices = (slice(None) if first is None else slice(first, first + n) for first, n in zip(firsts, sizes, strict=True))
    return (*slices, ...)


def _dynamic_slice(sets: Sets, values: Values, equation: Equation) -> np.ndarray | None:
    array = sets[0]
    sizes = equation.params["slice_sizes"]
    if any(each.dtype == object for each in sets[1:]):
        return None
    unknown_axes = [axis for axis, start in enumerate(values[1:]) if start is None]
    return _union_over(array[_window(array.shape, values[1:], sizes)], unknown_axes, keepdims=True)


def _dynamic_update_slice(sets: Sets, values: Values, equation: Equation) -> np.ndarray | None:
    array, update = sets[:2]
    if any(each.dtype == object for each in sets[2:]):
        return None
    unknown_axes = [axis for axis, start in enumerate(values[2:]) if start is None]
    window = _window(array.shape, values[2:], update.shape)
    result = array.astype(np.result_type(array, update))
    result[window] = _union(result[window], _union_over(update, unknown_axes, True)) if unknown_axes else update
    return result


def _gathered_numbers(
    shape: tuple[int, ...],
    indices: np.ndarray,
    numbers: lax.GatherDimensionNumbers,
    sizes: Sequence[int],
    mode: str,
) -> np.ndarray:
    """The flat position that each output of a gather reads, or -1 if it is out of range. JAX itself works them out."""
    positions = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    return np.asarray(lax.gather(positions, indices, numbers, sizes, mode=mode, fill_value=-1))


def _gather(sets: Sets, values: Values, equation: Equation) -> np.ndarray | None:
    array = sets[0]
    indices = values[1]
    numbers, sizes, mode = (equation.params[name] for name in ("dimension_numbers", "slice_sizes", "mode"))
    if sets[1].dtype == object or not array.size:
        return None
    if indices is None:  # any entry along the indexed axes may be read, or the filling
        array = _union(_union_over(array, numbers.start_index_map, keepdims=True), np.array(True))
        array = np.broadcast_to(array, sets[0].shape)
        indices = np.zeros(sets[1].shape, np.int32)
    positions = _gathered_numbers(array.shape, indices, numbers, sizes, mode)
    return np.append(array.ravel(), equation.params["fill_value"] != 0)[positions]


def _scatter(sets: Sets, values: Values, equation: Equation) -> np.ndarray | None:
    array, index_sets, updates = sets
    if values[1] is None or not array.size:
        return _union(array, union_of_all([index_sets, updates]))
    # The gather that reads what this scatter writes.
    numbers = equation.params["dimension_numbers"]
    collapsed = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    window = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    sizes = [1 if axis in collapsed else next(window) for axis in range(array.ndim)]
    mode = "clip" if equation.params["mode"] == lax.GatherScatterMode.CLIP else "fill"
    positions = _gathered_numbers(array.shape, values[1], lax.GatherDimensionNumbers(*numbers), sizes, mode).ravel()

    result = np.append(array.ravel(), False).astype(np.result_type(array, updates))  # position -1 drops an update
    if equation.primitive.name == "scatter":
        if equation.params["update_jaxpr"] is not None:  # `.at[].apply`
            return None
        result[positions] = False
    np.bitwise_or.at(result, positions, updates.ravel().astype(result.dtype))
    return result[:-1].reshape(array.shape)


SET_RULES: dict[str, Callable[[Sets, Values, Equation], np.ndarray | None]] = {
    **dict.fromkeys(("add", "add_any", "sub", "neg", "convert_element_type", "complex", "real", "imag", "conj"), _sum),
    **dict.fromkeys(("mul", "and"), _product),
    "div": _quotient,
    "select_n": _select,
    "reduce_sum": lambda sets, _, equation: _union_over(sets[0], equation.params["axes"]),
    "cumsum": _cumulative_sum,
    "dot_general": _dot_general,
    "triangular_solve": _triangular_solve,
    "conv_general_dilated": _convolution,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max"), _scatter),
}
