"""Evaluating a problem's functions with JAX, and checking what they return."""

from contextlib import AbstractContextManager

import jax
import jax.numpy as jnp

from jaxdcop._support.errors import InputError, InputTypeError
from jaxdcop._support.trees import PyTree
from jaxdcop.model.functions import Caller, ConstraintTrees, Functions, constraint_leaves, constraint_tree
from jaxdcop.model.ranking import Values
from jaxdcop.model.variables import Variables


def evaluate_functions(functions: Functions, variables: Variables | None, x: jax.Array, params: PyTree) -> Values:
    """f, g and h at the vector x. g and h are vectors, whatever structure the functions give them."""
    point = x if variables is None else variables.unravel(x)
    return evaluate_with_trees(functions, Caller(point, params))[0]


def evaluate_with_trees(functions: Functions, call: Caller) -> tuple[Values, ConstraintTrees]:
    """As `evaluate_functions`, with the structures that g and h had."""
    objective, inequalities, equalities = functions
    f = _as_real_array("objective", call(objective))
    if f.shape not in ((), (1,)):
        raise InputError(f"objective must return a scalar, shape (), got shape {f.shape}")
    # The order of these operations is part of the traced code, by which a stored study knows its problem.
    g, g_tree = _constraint_values("inequalities", jnp.zeros(0) if inequalities is None else call(inequalities))
    f = f.reshape(())
    h, h_tree = _constraint_values("equalities", jnp.zeros(0) if equalities is None else call(equalities))
    return Values(f, g, h), ConstraintTrees(g_tree, h_tree)


def full_precision_products() -> AbstractContextManager[None]:
    """Outside this context, a GPU would take float32 matrix products in TF32, which has three digits."""
    return jax.default_matmul_precision(jax.config.values["jax_default_matmul_precision"] or "highest")


def _as_real_array(field: str, output: PyTree) -> jax.Array:
    try:
        array = jnp.asarray(output)
    except (TypeError, ValueError):
        raise InputTypeError(f"{field} must return an array of numbers, got {output!r}") from None
    if array.dtype.kind == "c" or (array.dtype == bool and field != "objective"):
        raise InputTypeError(f"{field} must return real numbers, got {array.dtype}. Write x <= 1 as x - 1.")
    return array.astype(float)


def _constraint_values(field: str, output: PyTree) -> tuple[jax.Array, Variables]:
    leaves, structure = constraint_leaves(output)
    arrays = [_as_real_array(field, leaf) for leaf in leaves]
    tree = constraint_tree(field, arrays, structure)
    parts = [array.reshape(array.size) for array in arrays] or [jnp.zeros(0)]
    return parts[0] if len(parts) == 1 else jnp.concatenate(parts), tree
