"""Calling a problem's functions, which may be three parts of one, and reading the structure of its constraints."""

import dataclasses
import operator
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxdcop._support.errors import InputError, InputTypeError
from jaxdcop._support.trees import AnyArray, PyTree, PyTreeDef
from jaxdcop.problem.points import Values
from jaxdcop.problem.variables import Variables, is_list_of_numbers

Function: TypeAlias = Callable[[PyTree, PyTree], PyTree]  # of (x, params)
Functions: TypeAlias = Sequence[Function | None]  # f, g and h
FUNCTION_FIELDS = ("objective", "inequalities", "equalities")


@dataclasses.dataclass(frozen=True)
class FunctionKey:
    """A function as part of a cache's key."""

    key: Hashable
    function: Callable[..., PyTree] | None = dataclasses.field(compare=False, repr=False)


def identity_of(function: Callable[..., PyTree] | None) -> FunctionKey:
    """A key that compares by equality, so that two references to one bound method match.

    A function that cannot be hashed is compared by its address.
    """
    try:
        hash(function)
    except TypeError:
        return FunctionKey(id(function), function)
    return FunctionKey(function, function)


@dataclasses.dataclass(frozen=True)
class Part:
    """One of f, g and h, by its `index`, from a function that returns all three."""

    whole: FunctionKey
    index: int

    def __call__(self, x: PyTree, params: PyTree) -> PyTree:
        return Caller(x, params)(self)

    @property
    def function(self) -> Function:
        """That returns all three."""
        assert self.whole.function is not None
        return self.whole.function


@dataclasses.dataclass(frozen=True)
class _PartOfArgument:
    """A `Part` whose function is an argument, so that a `Partial` can hold it as a pytree."""

    index: int

    def __call__(self, whole: Function, x: PyTree, params: PyTree) -> PyTree:
        return Part(identity_of(whole), self.index)(x, params)


def parts_of(whole: Function) -> list[Function]:
    """f, g and h as three functions."""
    if not callable(whole):
        raise InputTypeError(f"function must be one function of (x, params), got {whole!r}")
    if isinstance(whole, Partial):
        return [Partial(_PartOfArgument(index), whole) for index in range(3)]
    return [Part(identity_of(whole), index) for index in range(3)]


class Caller:
    """Calls a problem's functions at one point. The parts of one function share one call of it.

    Each call is made by `invoke(function, x, params)`.
    """

    def __init__(self, x: PyTree, params: PyTree, invoke: Callable[..., PyTree] = operator.call) -> None:
        self._x = x
        self._params = params
        self._invoke = invoke
        self._outputs: dict[FunctionKey, Sequence[PyTree]] = {}

    def __call__(self, function: Function | None) -> PyTree:
        """What the function returns. Constraints that the problem lacks are an empty vector."""
        if function is None:
            return np.zeros(0)
        if not isinstance(function, Part):
            return self._call(function)
        if function.whole not in self._outputs:
            self._outputs[function.whole] = _three_outputs(self._call(function.function))
        return self._outputs[function.whole][function.index]

    def _call(self, function: Function) -> PyTree:
        return self._invoke(function, self._x, self._params)


def users_functions(functions: Functions) -> list[Function]:
    """The functions that a `Caller` invokes for these."""
    return [each.function if isinstance(each, Part) else each for each in functions if each is not None]


def _three_outputs(output: object) -> Sequence[PyTree]:
    """f, g and h. All three are None if the evaluation has failed."""
    if output is None:
        return None, None, None
    if not isinstance(output, tuple | list) or len(output) != 3:
        raise InputError(f"the function must return (f, g, h), with None for constraints that it lacks, got {output!r}")
    f, g, h = output
    has_failed = f is None or (isinstance(f, float | np.floating) and np.isnan(f))
    absent = None if has_failed else np.zeros(0)
    return f, absent if g is None else g, absent if h is None else h


class ConstraintTrees(NamedTuple):
    """The structures in which the problem's functions return g and h."""

    inequalities: Variables
    equalities: Variables


def is_sequence_of_scalars(output: object) -> bool:
    return isinstance(output, tuple | list) and all(map(_is_scalar, output))


def _is_scalar(item: object) -> bool:
    return item is None or np.isscalar(item) or getattr(item, "shape", None) == ()


def constraint_leaves(output: PyTree) -> tuple[list[PyTree], PyTreeDef]:
    """The leaves of g or h, and their tree structure. A plain list or tuple of scalars is one leaf, a vector."""
    if output is None or (type(output) in (tuple, list) and is_sequence_of_scalars(output)):
        return [output], jax.tree.structure(0)
    return jax.tree.flatten(output, is_leaf=is_list_of_numbers)


def constraint_tree(field: str, arrays: Sequence[AnyArray], structure: PyTreeDef) -> Variables:
    """The structure of g or h, from its leaves as arrays. A single array counts as a vector."""
    if structure != jax.tree.structure(0):
        return Variables(structure, tuple(array.shape for array in arrays))
    (array,) = arrays
    if array.ndim > 1:
        raise InputError(f"{field} must return a pytree of arrays or a vector, shape (K,), got shape {array.shape}")
    return Variables.vector(array.size)


# ----------------------------------------------------------------------------------------------------------------------
# Evaluating a problem's functions with JAX, and checking what they return.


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
