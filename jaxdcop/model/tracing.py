"""Tracing a problem's functions once before a call, to learn their sizes, their faults and what they capture."""

import contextlib
import functools
import re
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxdcop._support.compilation.jaxprs import (
    checksum,
    constants_of,
    equations_of,
    has_callback,
    indices_out_of_range,
    operations,
)
from jaxdcop._support.errors import InputError, InputTypeError
from jaxdcop._support.settings import is_traced
from jaxdcop._support.trees import real_dtype
from jaxdcop.model.black_box import BoundsOnHost, output_of
from jaxdcop.model.bounds import checked_bounds, checked_starts, fits_any_size, variables_of_starts
from jaxdcop.model.derivatives import differentiation, hessian_at, is_plain, jacobian_at
from jaxdcop.model.identity import declared
from jaxdcop.model.problem import FUNCTION_FIELDS, Problem, altered, bounds_at, form_of, values_at, variables_of
from jaxdcop.model.variables import Variables, is_array_like

_MOST_SHAPE_CALLS = 20  # of a black box that keeps failing


def prepared(problem: Problem, params: Any, x0: Any = None, variables: Variables | None = None) -> Problem:
    """The problem as the engine takes it: of a known size, and with a checksum that keys its compiled programs.

    A call's `x0`, or the `variables` of its state, size a problem that fits any size. `params` is
    one environment, or its shapes.
    """
    if not isinstance(problem, Problem):
        raise InputTypeError(f"problem must be a jaxdcop.Problem, got {problem!r}")
    if problem.black_box:
        return _prepared_black_box(problem, params, x0, variables)
    params = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)), params)
    name, counts = declared(problem), form_of(problem).counts
    if name and counts and getattr(params, "shape", None) == counts[:1]:
        return problem  # a benchmark with its usual right-hand sides
    with _hinting_at_black_box():
        problem = sized(altered(problem, revision="", counts=None, plain=False), params, x0, variables)

    def everything(x: jax.Array, params: Any) -> Any:  # a new function each time, or JAX would not trace it again
        return values_at(problem, x, params), bounds_at(problem, params) if callable(problem.bounds) else None

    x = jax.ShapeDtypeStruct((variables_of(problem).size,), real_dtype())
    with _hinting_at_black_box():
        traced, (values, _) = jax.make_jaxpr(everything, return_shape=True)(x, params)
    for index, size in indices_out_of_range(traced):
        raise InputError(
            f"a function of the problem reads index {index} of an axis of size {size}, where JAX would quietly "
            "take the nearest entry. Do the schedule's columns and the number of variables fit it?"
        )
    if is_traced(constants_of(traced)):
        problem = _expose_closures(problem, params)
    facts = {
        "counts": (*values.inequalities.shape, *values.equalities.shape),
        "operations": operations(traced),
        "plain": is_plain(traced),
    }
    problem = altered(problem, revision=name or checksum(traced), **facts, transparent=not has_callback(traced))
    if any("custom" in equation.primitive.name for equation in equations_of(traced)) and not name:
        return altered(problem, revision=form_of(problem).revision + _checksum_of_rules(problem, params, x))
    return problem


@contextlib.contextmanager
def _hinting_at_black_box() -> Iterator[None]:
    try:
        yield
    except (TypeError, IndexError, ValueError) as error:
        if re.search("tracer|immutable", f"{error!r} {error.__cause__!r}", re.IGNORECASE):
            error.add_note("JAX traces a problem's functions. For plain Python or NumPy, give Problem black_box=True.")
        raise


def _prepared_black_box(problem: Problem, params: Any, x0: Any, variables: Variables | None) -> Problem:
    """Its constraints are called once, at the start, to count them. Params that have no value yet are taken as 1."""
    params = jax.tree.map(
        lambda leaf: (
            np.ones(leaf.shape, leaf.dtype)[()]
            if isinstance(leaf, jax.ShapeDtypeStruct) or is_traced(leaf)
            else np.array(leaf)[()]
        ),
        params,
    )
    function, form = problem.bounds, form_of(problem)
    if isinstance(function, BoundsOnHost):
        function = function.function
    box = problem.bounds
    if callable(function):
        box = function(params)
        fits_any = form.variables is None and fits_any_size(box)
        box = checked_bounds(box, form.variables)
        problem = altered(problem, variables=form.variables or Variables.vector(len(box[0])), any_size=fits_any)
    problem = sized(altered(problem, bounds=box), params, x0, variables)
    variables, (lower, upper) = variables_of(problem), problem.bounds
    low, high = (-np.inf, np.inf) if is_traced((lower, upper)) else (np.asarray(lower), np.asarray(upper))
    starts = None if is_traced((x0, problem.x0)) else starts_of(problem, x0, (lower, upper))
    counts, rng = [], np.random.default_rng(0)
    span = np.nan_to_num(high - low, posinf=0) + np.zeros(variables.size)
    start = np.where(span > 0, np.nan_to_num(low) + span / 2, 0) if starts is None else np.asarray(starts)[0]
    for field in FUNCTION_FIELDS[1:]:
        for attempt in range(_MOST_SHAPE_CALLS):
            x = start + bool(attempt) * np.where(span > 0, span, 1) * rng.uniform(-0.5, 0.5, len(start))
            x = np.where(
                problem.integers or False, np.clip(np.round(x), np.ceil(low), np.floor(high)), np.clip(x, low, high)
            )
            if (
                output := output_of(field, getattr(problem, field), variables.unravel(x.astype(real_dtype())), params)
            ) is not None:
                break
        else:
            raise InputError(f"{field} failed at {_MOST_SHAPE_CALLS} points, so their number is unknown")
        counts.append(len(output))
    bounds = BoundsOnHost(function, checked_bounds, variables) if callable(function) else problem.bounds
    return altered(problem, bounds=bounds, counts=tuple(counts), revision="black-box")


def _checksum_of_rules(problem: Problem, params: Any, x: Any) -> str:
    """A custom rule shows only in the derivatives. Tracing them is slow, so it is done once for the same functions."""
    leaves, structure = jax.tree.flatten((problem, params, x))
    return _traced_rules(
        structure, tuple(jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    )


@functools.lru_cache(maxsize=64)
def _traced_rules(structure: Any, shapes: tuple[Any, ...]) -> str:
    def derivatives(problem: Problem, params: Any, x: jax.Array) -> Any:
        order = differentiation(problem, params, x).order
        values, jacobian = jacobian_at(problem, params, x) if order else (None, None)
        return jacobian, hessian_at(problem, params, x, values) if order > 1 and values is not None else None

    return checksum(jax.make_jaxpr(derivatives)(*structure.unflatten(shapes)))


def sized(problem: Problem, params: Any, x0: Any = None, variables: Variables | None = None) -> Problem:
    """The problem with the structure of x settled."""
    form = form_of(problem)
    fits_any = form.any_size
    if form.variables is None and callable(problem.bounds):
        sides = jax.eval_shape(lambda params: _size_of_moving_bounds(problem, params), params)
        fits_any = sides is None
        form = form._replace(variables=Variables.vector(1 if sides is None else len(sides)))
    if variables is None and x0 is not None and (fits_any or (form.any_size and not is_array_like(x0))):
        variables = variables_of_starts(x0)
    variables = variables if fits_any and variables is not None else form.variables
    if variables is None:
        raise InputError("the problem has neither bounds nor x0, so the shape of x is unknown. Give x0.")
    bounds = problem.bounds
    if fits_any and not callable(bounds):
        bounds = checked_bounds(bounds and (bounds[0][0], bounds[1][0]), variables)
    return altered(problem, bounds=bounds, variables=variables, any_size=False)


def _size_of_moving_bounds(problem: Problem, params: Any) -> Any:
    bounds = problem.bounds(params)
    return None if fits_any_size(bounds) else checked_bounds(bounds)[0]


def _expose_closures(problem: Problem, params: Any) -> Problem:
    """The same problem, with traced values that its functions captured turned into its leaves.

    Without this, `grad` could not tell the rule for implicit derivatives about them.
    """
    variables = variables_of(problem)
    x, params = variables.unravel(jnp.zeros(variables.size)), jax.tree.map(jnp.zeros_like, params)
    changes: dict[str, Any] = {}
    for field in (*FUNCTION_FIELDS, "bounds"):
        function = getattr(problem, field)
        if callable(function) and not isinstance(function, Partial):
            arguments = (params,) if field == "bounds" else (x, params)
            converted, captured = jax.closure_convert(functools.partial(function), *arguments)
            if captured:
                changes[field] = Partial(functools.partial(_call_converted, converted), captured)
    return altered(problem, **changes)


def _call_converted(converted: Any, captured: list[jax.Array], *arguments: Any) -> Any:
    return converted(*arguments, *captured)


def starts_of(problem: Problem, x0: Any = None, bounds: Any = None) -> Any:
    """The rows that a prepared problem's search starts from, or None. A call's `x0` must lie in the `bounds`."""
    if x0 is not None:
        return checked_starts(x0, variables_of(problem), *bounds)
    return None if problem.x0 is None else variables_of(problem).ravel(problem.x0, rows=True)
