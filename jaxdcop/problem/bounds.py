"""Checking what users give as bounds, integer masks and starting points. D is the number of variables."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.errors import InputError, InputTypeError
from jaxdcop._support.tracers import is_traced
from jaxdcop._support.trees import AnyArray, PyTree
from jaxdcop.problem.variables import Variables, checked_tree, is_array_like

Bounds: TypeAlias = tuple[AnyArray, AnyArray]  # (lower, upper), each of shape (D,)
IntegerMask: TypeAlias = tuple[bool, ...] | bool | None  # a flag for each variable, or one for all


def _lower_and_upper(bounds: PyTree) -> tuple[PyTree, PyTree]:
    if bounds is None:
        return None, None
    if isinstance(bounds, list) and all(isinstance(pair, tuple) and len(pair) == 2 for pair in bounds):
        # With two variables, SciPy's form would pass for (lower, upper) and quietly mean another box.
        raise InputTypeError(f"bounds must be a pair (lower, upper) of vectors, not a pair for each variable: {bounds}")
    try:
        lower, upper = [] if isinstance(bounds, dict) else list(bounds)  # a dict would unpack into its keys
    except (TypeError, ValueError):
        raise InputTypeError(
            f"bounds must be a pair (lower, upper) of numbers, or of an entry for each variable, got {bounds!r}"
        ) from None
    return lower, upper


def fits_any_size(bounds: PyTree) -> bool:
    """Whether the lower and the upper bound are each one number or absent, and so leave D open."""
    return all(bound is None or (is_array_like(bound) and _shape(bound) == ()) for bound in _lower_and_upper(bounds))


def _shape(bound: PyTree) -> tuple[int, ...]:
    try:
        return jnp.asarray(bound).shape if is_traced(bound) else np.shape(np.array(bound, float))
    except (TypeError, ValueError):
        raise InputTypeError(
            f"bounds must be a pair (lower, upper) of vectors with an entry for each variable, got {bound!r}. "
            "For bounds that are trees, give x0 too."
        ) from None


def _variables_of_bounds(lower: PyTree, upper: PyTree) -> Variables:
    """Without x0, x is a vector as long as the bounds. Two numbers bound one variable."""
    lower_shape = () if lower is None else _shape(lower)
    upper_shape = () if upper is None else _shape(upper)
    if len(lower_shape) > 1 or len(upper_shape) > 1 or (0,) in (lower_shape, upper_shape):
        raise InputError(f"bounds must be two vectors of shape (D,), got shapes {lower_shape} and {upper_shape}")
    if lower_shape and upper_shape and lower_shape != upper_shape:
        raise InputError(
            f"bounds differ in length: lower has shape {lower_shape} and upper {upper_shape}, "
            f"so variable {min(lower_shape[0], upper_shape[0])} has only one bound"
        )
    (dimension,) = lower_shape or upper_shape or (1,)
    return Variables.vector(dimension)


def checked_bounds(bounds: PyTree, variables: Variables | None = None, where: str = "") -> Bounds:
    """`(lower, upper)` as vectors of floats. Traced bounds have only their shapes checked.

    `where` is added to an error message, as in " in environment 3".
    """
    lower, upper = _lower_and_upper(bounds)
    variables = variables or _variables_of_bounds(lower, upper)
    lower = variables.broadcast(lower, "the lower bound", -np.inf)
    upper = variables.broadcast(upper, "the upper bound", np.inf)
    if is_traced((lower, upper)):
        return lower, upper
    valid = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if not valid.all():
        index = int(np.flatnonzero(~valid)[0])
        raise InputError(
            f"bounds of {variables.name(index)}{where} must be finite or open to the outside, with lower <= upper, "
            f"got lower {lower[index]} and upper {upper[index]}"
        )
    return lower, upper


def may_be_unbounded(bounds: Bounds) -> bool:
    """False only if the width of the box is known to be finite, even in float32."""
    if is_traced(bounds):
        return True
    lower, upper = bounds
    with np.errstate(over="ignore"):
        return not np.isfinite(np.asarray(upper - lower, np.float32)).all()


def checked_integers(integers: PyTree, variables: Variables | None = None) -> IntegerMask:
    """A flag for each variable; or one for all, if their number is not known yet."""
    if integers is None:
        return None
    is_array = is_array_like(integers) and (variables is None or variables.is_vector)
    leaves = [integers] if is_array else jax.tree.leaves(integers)
    is_boolean = all(np.asarray(leaf).dtype == bool for leaf in leaves)
    if not is_boolean or (variables is None and np.ndim(integers) > 1):
        raise InputTypeError(f"integers must be a mask of True and False, one for each variable, got {integers!r}")
    if variables is None:
        return tuple(np.asarray(integers).tolist()) if np.ndim(integers) else bool(integers)

    # This function's own result comes back when a problem is copied. It is flat even if x is a tree.
    may_be_flat = is_array or (is_array_like(integers) and type(integers) is tuple)
    if may_be_flat and len(leaves) == variables.size and not any(map(np.ndim, leaves)):
        return tuple(map(bool, leaves))
    return tuple((variables.broadcast(integers, "integers", 0) > 0).tolist())


def check_integer_bounds(integers: IntegerMask, lower: AnyArray, upper: AnyArray, where: str = "") -> None:
    """Raise unless the mask fits the bounds, and each integer variable has a value that it can take."""
    if integers is None:
        return
    if np.shape(integers) not in ((), lower.shape):
        raise InputError(f"integers has shape {np.shape(integers)}, but the bounds have shape {lower.shape}")
    if is_traced((lower, upper)):
        return
    has_no_value = np.array(integers) & (np.ceil(lower) > np.floor(upper))
    if has_no_value.any():
        index = np.flatnonzero(has_no_value)[0]
        raise InputError(
            f"integer variable {index}{where} has no integer between its bounds {lower[index]} and {upper[index]}"
        )


def variables_of_starts(x0: PyTree) -> Variables:
    """The structure that a call's `x0` gives to x, if nothing else does. A matrix has a point in each row."""
    if not is_array_like(x0) or _is_ragged_tuple(x0):
        return Variables.like(checked_tree(x0))
    shape = _shape(x0)
    if len(shape) not in (1, 2) or shape[-1] == 0:
        raise InputError(f"x0 must have shape (D,) or (points, D), got {shape}. For another shape, use Problem(x0=...)")
    return Variables.vector(shape[-1])


def _is_ragged_tuple(x0: PyTree) -> bool:
    return type(x0) is tuple and len(set(map(np.shape, x0))) > 1


def checked_starts(x0: PyTree, variables: Variables, lower: AnyArray, upper: AnyArray) -> AnyArray:
    """One or several starting points within the bounds, as a matrix of shape (points, D)."""
    starts = variables.ravel(x0, "x0", batch=True)
    if is_traced((starts, lower, upper)):
        return starts
    lower = np.asarray(lower)[None]
    upper = np.asarray(upper)[None]
    # A point from a float32 run may be outside a float64 bound by a rounding error.
    magnitude = np.nan_to_num(np.abs([lower, upper]), posinf=0).max(axis=0)
    tolerance = np.finfo(np.float32).eps * magnitude
    inside = (lower - tolerance <= starts) & (starts <= upper + tolerance) & np.isfinite(np.asarray(starts))
    if not inside.all():
        point, index = np.argwhere(~inside)[0].tolist()
        raise InputError(
            f"x0 is outside the bounds: {variables.name(index)} of point {point} is {starts[point, index]}, "
            f"not a finite number in [{lower[0, index]}, {upper[0, index]}]"
        )
    return starts


class Box(NamedTuple):
    """The variables of a black box that has no `Problem`."""

    variables: Variables
    bounds: Bounds
    integers: IntegerMask
    starts: AnyArray | None  # (points, D)


def checked_box(bounds: PyTree, integers: PyTree, x0: PyTree) -> Box:
    """x has the structure of `x0` if that is a tree, or if the bounds leave D open. Otherwise the bounds give D."""
    if bounds is None and x0 is None:
        raise InputError("there are neither bounds nor x0, so the shape of x is unknown. Give x0.")
    if x0 is not None and (not is_array_like(x0) or fits_any_size(bounds)):
        variables = variables_of_starts(x0)
        mask = checked_integers(integers, variables)
    else:
        variables = _variables_of_bounds(*_lower_and_upper(bounds))
        mask = checked_integers(integers)
    bounds = checked_bounds(bounds, variables)
    check_integer_bounds(mask, *bounds)
    starts = None if x0 is None else checked_starts(x0, variables, *bounds)
    return Box(variables=variables, bounds=bounds, integers=mask, starts=starts)
