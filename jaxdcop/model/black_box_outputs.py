"""Checking what a black box returns, and turning it into vectors in which NaN marks a failure."""

import contextlib
from typing import Any

import jax
import numpy as np

from jaxdcop._support.errors import InputError, InputTypeError
from jaxdcop._support.trees import PyTree
from jaxdcop.model.functions import constraint_leaves, constraint_tree
from jaxdcop.model.variables import Variables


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


def _has_missing_subtree(structure: Any) -> bool:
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
