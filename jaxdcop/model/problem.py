"""What a problem is."""

import dataclasses
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxdcop._support.errors import InputError, InputTypeError
from jaxdcop._support.settings import check_number, is_traced
from jaxdcop.model.black_box import identity_of, output_of
from jaxdcop.model.bounds import check_integer_bounds, checked_bounds, checked_integers, fits_any_size, may_be_unbounded
from jaxdcop.model.parameters import checked_parameters
from jaxdcop.model.ranking import Values
from jaxdcop.model.variables import Variables, checked_tree

Function = Callable[[Any, Any], Any]
FUNCTION_FIELDS = ("objective", "inequalities", "equalities")
EQUALITY_TOLERANCE = 1e-4


class Benchmark(NamedTuple):
    """What is known of one of this package's own problems, which spares tracing it."""

    name: str  # identifies it in stored studies, under any release of JAX
    inequalities: int
    equalities: int
    smooth: bool


class Metadata(NamedTuple):
    """What checking a problem's arguments has shown."""

    variables: Variables | None  # None until moving bounds or a call's `x0` have told their length
    any_size: bool  # nothing has fixed the number of variables, so a call's `x0` may
    unbounded: bool  # false if all bounds are known to be finite
    benchmark: Benchmark | None = None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Minimise `objective` subject to `inequalities <= 0`, `equalities = 0` and `bounds`.

    Each function takes one point `x` and one environment `params`, any pytree.

    Args:
        objective: `(x, params) -> scalar`.
        bounds: `(lower, upper)`, or a function of `params` that returns them, or None. Each side
            has an entry for each variable, or is one number for all. It may be infinite or None.
        inequalities: `(x, params) -> (K,)`, or None.
        equalities: `(x, params) -> (E,)`, or None.
        integers: a mask of the variables that take integer values, or one value for all, or None.
        equality_tolerance: an equality holds where `|h|` is at most this.
        name: what tables call the problem.
        x0: where the search starts, once moved into the bounds: an array or any pytree. It gives
            `x` its structure. Without it, `x` is a vector as long as the bounds.
        parameters: names for the columns of a schedule that is a table. `params` is then a dict.
        black_box: if true, the functions are plain Python. They get NumPy arrays, once for each
            point, and are never traced. NaN or None marks a failed evaluation.
    """

    objective: Function
    _: dataclasses.KW_ONLY
    bounds: Any = None
    inequalities: Function | None = None
    equalities: Function | None = None
    integers: Any = None
    equality_tolerance: float = EQUALITY_TOLERANCE
    name: str | None = None
    x0: Any = None
    parameters: Any = None
    black_box: bool = False

    def __post_init__(self) -> None:
        for field in FUNCTION_FIELDS:
            function = getattr(self, field)
            if not callable(function) and (function is not None or field == "objective"):
                raise InputTypeError(f"{field} must be one function of (x, params), got {function!r}")
        check_number("equality_tolerance", self.equality_tolerance, 0)
        if not isinstance(self.black_box, bool):
            raise InputTypeError(f"black_box must be true or false, got {self.black_box!r}")
        x0 = None if self.x0 is None else checked_tree(self.x0)
        if not is_traced(x0) and not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(x0)):
            raise InputError(f"x0 must be finite, got {self.x0!r}")
        variables = None if x0 is None else Variables.like(x0)
        integers, bounds, any_size = checked_integers(self.integers, variables), self.bounds, variables is None
        if not callable(bounds):
            any_size &= fits_any_size(bounds) and not isinstance(integers, tuple)
            if variables is None and isinstance(integers, tuple) and fits_any_size(bounds):
                variables = Variables.vector(len(integers))
            if bounds is not None or variables is not None:
                bounds = checked_bounds(bounds, variables)
                variables = variables or Variables.vector(len(bounds[0]))
                check_integer_bounds(integers, *bounds)
        unbounded = bounds is None or callable(bounds) or may_be_unbounded(bounds)
        parameters = checked_parameters(self.parameters)
        metadata = Metadata(variables, any_size, unbounded)
        vars(self).update(x0=x0, integers=integers, bounds=bounds, parameters=parameters, _metadata=metadata)

    def evaluate(self, x: Any, params: Any) -> Values:
        """`(f, inequalities, equalities)` at one point."""
        variables = metadata_of(self).variables
        if self.black_box:
            x = np.asarray(x, float) if variables is None or variables.is_vector else x
            outputs = (output_of(field, getattr(self, field), x, params) for field in FUNCTION_FIELDS)
            f, g, h = (jnp.full(1, jnp.nan) if each is None else jnp.asarray(each) for each in outputs)
            return Values(f.reshape(()), g, h)
        x = jnp.asarray(x, float) if variables is None or variables.is_vector else variables.ravel(x)
        with full_precision_products():
            return evaluate_functions(functions_of(self), variables, jnp.asarray(x, float), params)

    def __repr__(self) -> str:
        variables, any_size = metadata_of(self)[:2]
        size = "any number of" if variables is None or any_size else variables.size
        parts = [repr(self.name)] * (self.name is not None)
        parts += ["moving bounds" if callable(self.bounds) else f"{size} variables"]
        parts += [f"{'all' if self.integers is True else sum(self.integers)} of them integer"] if self.integers else []
        parts += [field for field in FUNCTION_FIELDS[1:] if getattr(self, field) is not None]
        return f"Problem({', '.join(parts)})"


def metadata_of(problem: Problem) -> Metadata:
    return vars(problem)["_metadata"]


def as_benchmark(problem: Problem, benchmark: Benchmark) -> Problem:
    vars(problem)["_metadata"] = metadata_of(problem)._replace(benchmark=benchmark)
    return problem


def functions_of(problem: Problem) -> tuple[Any, ...]:
    return problem.objective, problem.inequalities, problem.equalities


def evaluate_functions(functions: Sequence[Any], variables: Variables | None, x: jax.Array, params: Any) -> Values:
    """Call the objective and the constraints at the vector x, and check what they return."""
    objective, inequalities, equalities = functions
    x = x if variables is None else variables.unravel(x)
    f = _numbers("objective", objective(x, params))
    if f.shape not in ((), (1,)):
        raise InputError(f"objective must return a scalar, shape (), got shape {f.shape}")
    g = _constraints("inequalities", inequalities, x, params)
    return Values(f.reshape(()), g, _constraints("equalities", equalities, x, params))


def full_precision_products() -> AbstractContextManager[Any]:
    """Without this scope, a GPU would take float32 matrix products in TF32, which has three digits."""
    return jax.default_matmul_precision(jax.config.values["jax_default_matmul_precision"] or "highest")


def _numbers(field: str, output: Any) -> jax.Array:
    try:
        array = jnp.asarray(output)
    except (TypeError, ValueError):
        raise InputTypeError(f"{field} must return an array of numbers, got {output!r}") from None
    if array.dtype.kind == "c" or (array.dtype == bool and field != "objective"):
        raise InputTypeError(f"{field} must return real numbers, got {array.dtype}. Write x <= 1 as x - 1.")
    return array.astype(float)


def _constraints(field: str, function: Function | None, x: jax.Array, params: Any) -> jax.Array:
    values = jnp.zeros(0) if function is None else _numbers(field, function(x, params))
    if values.ndim > 1:
        raise InputError(f"{field} must return a vector, shape (K,), got shape {values.shape}")
    return values.reshape(values.size)


_PARTS = (*FUNCTION_FIELDS, "bounds", "equality_tolerance", "x0")


def _flatten(problem: Problem) -> tuple[list[Any], tuple[Any, ...]]:
    parts = [getattr(problem, field) for field in _PARTS]
    code = [identity_of(p) if callable(p) and not isinstance(p, Partial) else None for p in parts[:-1]] + [None]
    data = [None if function else part for part, function in zip(parts, code, strict=True)]
    # JAX remembers a NumPy array's conversion by its identity, even into the other precision.
    data = jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, data)
    return data, (
        tuple(code),
        problem.integers,
        problem.name,
        problem.parameters,
        problem.black_box,
        metadata_of(problem),
    )


def _unflatten(constants: tuple[Any, ...], data: Any) -> Problem:
    code, integers, name, parameters, black_box, metadata = constants
    problem = object.__new__(Problem)
    parts = [function.function if function else part for part, function in zip(data, code, strict=True)]
    vars(problem).update(zip(_PARTS, parts, strict=True), integers=integers, name=name, _metadata=metadata)
    vars(problem).update(black_box=black_box, parameters=parameters)
    return problem


jax.tree_util.register_pytree_node(Problem, _flatten, _unflatten)
