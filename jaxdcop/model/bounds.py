"""Checking what users give as bounds, integer masks and starting points."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.errors import InputError, InputTypeError
from jaxdcop._support.settings import is_traced
from jaxdcop.model.variables import Variables, checked_tree, is_array_like


def _sides(bounds: Any) -> tuple[Any, Any]:
    if isinstance(bounds, list) and all(isinstance(pair, tuple) and len(pair) == 2 for pair in bounds):
        # With two variables, SciPy's form would pass for (lower, upper) and quietly mean another box.
        raise InputTypeError(f"bounds must be a pair (lower, upper) of vectors, not a pair for each variable: {bounds}")
    try:
        lower, upper = (None, None) if bounds is None else [] if isinstance(bounds, dict) else list(bounds)
    except (TypeError, ValueError):
        raise InputTypeError(
            f"bounds must be a pair (lower, upper) of numbers, or of an entry for each variable, got {bounds!r}"
        ) from None
    return lower, upper


def fits_any_size(bounds: Any) -> bool:
    """Whether each side is a number or absent."""
    return all(side is None or (is_array_like(side) and _shape(side) == ()) for side in _sides(bounds))


def _shape(side: Any) -> tuple[int, ...]:
    try:
        return jnp.asarray(side).shape if is_traced(side) else np.shape(np.array(side, float))
    except (TypeError, ValueError):
        raise InputTypeError(
            f"bounds must be a pair (lower, upper) of vectors with an entry for each variable, got {side!r}. "
            "For bounds that are trees, give x0 too."
        ) from None


def _vector_of(lower: Any, upper: Any) -> Variables:
    """Without x0, x is a vector as long as the bounds. Two numbers bound one variable."""
    shapes = [_shape(side) if side is not None else () for side in (lower, upper)]
    if max(map(len, shapes)) > 1 or (0,) in shapes:
        raise InputError(f"bounds must be two vectors of shape (D,), got shapes {shapes[0]} and {shapes[1]}")
    if all(shapes) and shapes[0] != shapes[1]:
        raise InputError(
            f"bounds differ in length: lower has shape {shapes[0]} and upper {shapes[1]}, "
            f"so variable {min(shapes)[0]} has only one bound"
        )
    return Variables.vector(max(*shapes, (1,))[0])


def checked_bounds(bounds: Any, variables: Variables | None = None, where: str = "") -> tuple[Any, Any]:
    """`(lower, upper)` as vectors of floats. Traced bounds have only their shapes checked."""
    lower, upper = _sides(bounds)
    variables = variables or _vector_of(lower, upper)
    lower, upper = (
        variables.spread(lower, "the lower bound", -np.inf),
        variables.spread(upper, "the upper bound", np.inf),
    )
    if not is_traced((lower, upper)):
        for index in np.flatnonzero(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))):
            raise InputError(
                f"bounds of {variables.name(index)}{where} must be finite or open to the outside, with lower <= upper, "
                f"got lower {lower[index]} and upper {upper[index]}"
            )
    return lower, upper


def may_be_unbounded(bounds: tuple[Any, Any]) -> bool:
    with np.errstate(over="ignore"):
        return is_traced(bounds) or not np.isfinite(np.float32(bounds[1] - bounds[0])).all()


def checked_integers(integers: Any, variables: Variables | None = None) -> tuple[bool, ...] | bool | None:
    """A flag for each variable; or one for all, if their number is not known yet."""
    if integers is None:
        return None
    plain = is_array_like(integers) and (variables is None or variables.is_vector or type(integers) is tuple)
    leaves = [integers] if plain and (variables is None or variables.is_vector) else jax.tree.leaves(integers)
    if any(np.asarray(leaf).dtype != bool for leaf in leaves) or (variables is None and np.ndim(integers) > 1):
        raise InputTypeError(f"integers must be a mask of True and False, one for each variable, got {integers!r}")
    if variables is None:
        return tuple(np.asarray(integers).tolist()) if np.ndim(integers) else bool(integers)
    if plain and len(leaves) == variables.size and not any(map(np.ndim, leaves)):
        return tuple(map(bool, leaves))  # already checked
    return tuple((variables.spread(integers, "integers", 0) > 0).tolist())


def check_integer_bounds(integers: Any, lower: Any, upper: Any, where: str = "") -> None:
    if integers is None:
        return
    if np.shape(integers) not in ((), lower.shape):
        raise InputError(f"integers has shape ({len(integers)},), but the bounds have shape {lower.shape}")
    if not is_traced((lower, upper)):
        for variable in np.flatnonzero(np.array(integers) & (np.ceil(lower) > np.floor(upper))):
            raise InputError(
                f"integer variable {variable}{where} has no integer between its bounds "
                f"{lower[variable]} and {upper[variable]}"
            )


def variables_of_starts(x0: Any) -> Variables:
    """The structure that a call's `x0` gives to x, if nothing else does. A matrix is points as rows."""
    if not is_array_like(x0) or (type(x0) is tuple and len(set(map(np.shape, x0))) > 1):
        return Variables.like(checked_tree(x0))
    shape = _shape(x0)
    if len(shape) not in (1, 2) or not shape[-1]:
        raise InputError(f"x0 must have shape (D,) or (points, D), got {shape}. For another shape, use Problem(x0=...)")
    return Variables.vector(shape[-1])


def checked_starts(x0: Any, variables: Variables, lower: Any, upper: Any) -> Any:
    """A starting point, or several, as rows."""
    starts = variables.ravel(x0, "x0", rows=True)
    if not is_traced((starts, lower, upper)):
        lower, upper = np.asarray(lower)[None], np.asarray(upper)[None]
        # A point from a float32 run may miss a float64 bound by its rounding.
        sizes = np.nan_to_num(np.abs([lower, upper]), posinf=0)
        slack = np.finfo(np.float32).eps * sizes.max(axis=0)
        for row, index in np.argwhere(~((lower - slack <= starts) & (starts <= upper + slack) & np.isfinite(starts))):
            raise InputError(
                f"x0 is outside the bounds: {variables.name(index)} of point {row} is {starts[row, index]}, "
                f"not a finite number in [{lower[0, index]}, {upper[0, index]}]"
            )
    return starts


class Box(NamedTuple):
    variables: Variables
    bounds: tuple[Any, Any]
    integers: Any
    starts: Any


def checked_box(bounds: Any, integers: Any, x0: Any) -> Box:
    """For a caller that has no `Problem`: x is like `x0` if that is a tree or the bounds leave its size open."""
    if bounds is None and x0 is None:
        raise InputError("there are neither bounds nor x0, so the shape of x is unknown. Give x0.")
    sized_by_x0 = x0 is not None and (not is_array_like(x0) or fits_any_size(bounds))
    variables = variables_of_starts(x0) if sized_by_x0 else _vector_of(*_sides(bounds))
    mask, bounds = checked_integers(integers, variables if sized_by_x0 else None), checked_bounds(bounds, variables)
    check_integer_bounds(mask, *bounds)
    return Box(variables, bounds, mask, None if x0 is None else checked_starts(x0, variables, *bounds))
