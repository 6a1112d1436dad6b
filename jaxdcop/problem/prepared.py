"""A problem as the solvers take it: of known sizes, with x as one vector, and with snapshots of its functions."""

import contextlib
import copy
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxdcop._support import loops
from jaxdcop._support.errors import InputError, InputTypeError
from jaxdcop._support.tracers import is_traced
from jaxdcop._support.trees import AnyArray, PyTree, real_dtype, working_dtype
from jaxdcop.compilation import memory
from jaxdcop.compilation.jaxprs import indices_out_of_range, is_smooth, operation_count
from jaxdcop.compilation.modes import EVERY_MODE, NO_MODE, Modes
from jaxdcop.compilation.snapshot import Code, Snapshot, take_snapshot
from jaxdcop.linalg.matrices import Pattern
from jaxdcop.problem.black_box import BlackBox, bounds_by_callback, values_by_callback
from jaxdcop.problem.bounds import Bounds, check_integer_bounds, checked_bounds, fits_any_size, variables_of_starts
from jaxdcop.problem.functions import (
    Caller,
    ConstraintTrees,
    Functions,
    evaluate_functions,
    evaluate_with_trees,
    full_precision_products,
    identity_of,
)
from jaxdcop.problem.points import Evaluated, Values, evaluated, unevaluated, with_finite_slacks
from jaxdcop.problem.problem import Problem, functions_of, metadata_of
from jaxdcop.problem.space import Space, make_space
from jaxdcop.problem.variables import Variables, is_array_like


class Sparsity(NamedTuple):
    """Where the derivatives may be nonzero, for any x and in any environment."""

    jacobian: Pattern  # of g and h
    hessian: Pattern  # of any weighted sum of f, g and h


_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class PreparedProblem:
    """A pytree whose leaves are the problem's numbers, and whose static part identifies its code."""

    data: PyTree  # what the functions capture
    bounds: PyTree  # (lower, upper); or if they move, what `bounds_code` captures
    equality_tolerance: float | jax.Array
    starts: AnyArray | None  # the problem's `x0` as a row

    code: Code = field(metadata=_STATIC)  # (data, x, params) -> Values
    bounds_code: Code | None = field(metadata=_STATIC)  # (bounds, params) -> (lower, upper)
    variables: Variables = field(metadata=_STATIC)
    integers: tuple[bool, ...] | bool | None = field(metadata=_STATIC)
    constraints: ConstraintTrees = field(metadata=_STATIC)
    unbounded: bool = field(metadata=_STATIC)  # false if all bounds are known to be finite
    smooth: bool = field(metadata=_STATIC)  # true only if the functions can have no kink
    black_box: BlackBox | None = field(default=None, metadata=_STATIC)
    operations: int = field(default=0, metadata=_STATIC)  # about how many one evaluation takes
    sparsity: Sparsity | None = field(default=None, metadata=_STATIC)  # None if it is dense, or has not been looked for
    # The axes of a `shard_map` over which x and params vary.
    mesh_axes: frozenset[Hashable] = field(default=frozenset(), metadata=_STATIC)

    @property
    def dimension(self) -> int:
        return self.variables.size

    @property
    def inequalities(self) -> int:
        return self.constraints.inequalities.size

    @property
    def equalities(self) -> int:
        return self.constraints.equalities.size

    @property
    def modes(self) -> Modes:
        """The derivatives with respect to x that JAX can take."""
        return self.code.modes()

    @property
    def calls_python(self) -> bool:
        """Whether its values depend on more than its digests and its leaves."""
        return any(code.calls_python for code in (self.code, self.bounds_code) if code is not None)

    @property
    def holds_python(self) -> bool:
        """Whether its programs do. That includes the rules that `vmap` and `grad` may run."""
        return any(code.python for code in (self.code, self.bounds_code) if code is not None)


@memory.jit  # so that it is traced once, however often a program calls it
def _values(problem: PreparedProblem, x: jax.Array, params: PyTree) -> Values:
    return with_finite_slacks(problem.code.function(problem.data, x, params))


def values_at(problem: PreparedProblem, x: jax.Array, params: PyTree) -> Values:
    """f, g and h at the vector x, in the environment `params`."""
    return _values(problem, *loops.vary((x, params), problem.mesh_axes))


def bounds_at(problem: PreparedProblem, params: PyTree) -> Bounds:
    if problem.bounds_code is None:
        return problem.bounds
    return problem.bounds_code.function(problem.bounds, loops.vary(params, problem.mesh_axes))


def space_at(problem: PreparedProblem, params: PyTree) -> Space:
    """The search space in one environment."""
    return make_space(
        bounds_at(problem, params),
        problem.integers,
        problem.equality_tolerance,
        problem.inequalities,
        problem.equalities,
        problem.unbounded,
    )


# ----------------------------------------------------------------------------------------------------------------------
# From a user's `Problem` to a `PreparedProblem`. Each call of the library does this afresh, so it sees any edit.


def prepare(
    problem: Problem,
    params: PyTree,
    x0: PyTree = None,
    variables: Variables | None = None,
    workers: int | Executor = 1,
    mesh_axes: frozenset[Hashable] = frozenset(),
) -> PreparedProblem:
    """Settle the problem's sizes, check its functions, and take snapshots of them.

    Args:
        problem: the user's.
        params: one environment, or its shapes.
        x0: the call's start. It gives x its structure if the problem fits any size.
        variables: the structure of x in the state that the call goes on from, which does the same.
        workers: for a black box.
        mesh_axes: inside a `shard_map`, the axes over which the call's other arguments vary.
    """
    if not isinstance(problem, Problem):
        raise InputTypeError(f"problem must be a jaxdcop.Problem, got {problem!r}")
    if problem.black_box:
        return _prepare_black_box(problem, params, x0, variables, workers)
    mesh_axes |= loops.axes_of((problem, params))
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(jnp.shape(leaf), working_dtype(leaf)), params)
    benchmark = metadata_of(problem).benchmark
    usual_params = benchmark is not None and getattr(shapes, "shape", None) == (benchmark.inequalities,)
    if usual_params and not mesh_axes:
        return _prepare_benchmark(problem)
    with _hinting_at_black_box():
        bounds = problem.bounds
        if callable(bounds) and metadata_of(problem).variables is None:
            bounds = _shapes_of_moving_bounds(problem, shapes)
        variables, bounds = _sized(problem, bounds, x0, variables)
        prepared = _prepare_traced(problem, shapes, variables, bounds, mesh_axes)
        captured_axes = loops.axes_of(prepared)
        if captured_axes <= mesh_axes:
            return prepared
        return _prepare_traced(problem, shapes, variables, bounds, mesh_axes | captured_axes)


@contextlib.contextmanager
def _hinting_at_black_box() -> Iterator[None]:
    try:
        yield
    except (TypeError, IndexError, ValueError) as error:
        if re.search("tracer|immutable", f"{error!r} {error.__cause__!r}", re.IGNORECASE):
            error.add_note("JAX traces a problem's functions. For plain Python or NumPy, give Problem black_box=True.")
        raise


def _shapes_of_moving_bounds(problem: Problem, params: PyTree) -> tuple[np.ndarray | None, None]:
    """Open bounds that have the length of the moving ones, or none if those fit any size."""

    def lower_bound(params: PyTree) -> PyTree:
        bounds = problem.bounds(params)
        return None if fits_any_size(bounds) else checked_bounds(bounds)[0]

    lower = jax.eval_shape(lower_bound, params)
    return None if lower is None else np.full(lower.shape, -np.inf), None


def _sized(
    problem: Problem, bounds: PyTree, x0: PyTree, variables: Variables | None
) -> tuple[Variables, Bounds | None]:
    """The structure of x, and fixed bounds as two vectors. For moving bounds, `bounds` is an example of them."""
    own_variables, any_size = metadata_of(problem)[:2]
    fits_any = any_size
    if own_variables is None and callable(problem.bounds):
        fits_any = fits_any_size(bounds)
        own_variables = Variables.vector(len(checked_bounds(bounds)[0]))
    if variables is None and x0 is not None and (fits_any or (any_size and not is_array_like(x0))):
        variables = variables_of_starts(x0)
    variables = variables if fits_any and variables is not None else own_variables
    if variables is None:
        raise InputError("the problem has neither bounds nor x0, so the shape of x is unknown. Give x0.")
    if callable(problem.bounds):
        return variables, None
    if fits_any:
        return variables, checked_bounds(bounds and (bounds[0][0], bounds[1][0]), variables)
    return variables, bounds


def _common_fields(problem: Problem, variables: Variables) -> dict[str, PyTree]:
    return {
        "equality_tolerance": problem.equality_tolerance,
        "starts": None if problem.x0 is None else variables.ravel(problem.x0, batch=True),
        "variables": variables,
        "integers": problem.integers,
        "unbounded": metadata_of(problem).unbounded,
    }


def _copied(bounds: PyTree) -> PyTree:
    return jax.tree.map(lambda side: side.copy() if isinstance(side, np.ndarray) else side, bounds)


def _prepare_benchmark(problem: Problem) -> PreparedProblem:
    """Its code is this package's and never changes, so a cached study need not trace it."""
    variables, _, _, benchmark = metadata_of(problem)
    assert variables is not None and benchmark is not None

    def values(data: None, x: jax.Array, params: PyTree) -> Values:
        with full_precision_products():
            return evaluate_functions(functions_of(problem), variables, x, params)

    return PreparedProblem(
        data=None,
        code=Code(values, benchmark.name, lambda: EVERY_MODE),
        bounds=_copied(problem.bounds),
        bounds_code=None,
        constraints=ConstraintTrees(Variables.vector(benchmark.inequalities), Variables.vector(benchmark.equalities)),
        smooth=benchmark.smooth,
        **_common_fields(problem, variables),
    )


def _prepare_traced(
    problem: Problem, params: PyTree, variables: Variables, bounds: PyTree, mesh_axes: frozenset[Hashable]
) -> PreparedProblem:
    x = jax.ShapeDtypeStruct((variables.size,), real_dtype())
    if mesh_axes:
        x, params = loops.vary(jax.tree.map(jnp.zeros_like, (x, params)), mesh_axes)

    found_trees = []

    def values(functions: Functions, x: jax.Array, params: PyTree) -> Values:
        with full_precision_products():
            vectors, trees = evaluate_with_trees(functions, Caller(variables.unravel(x), params))
        found_trees.append(trees)
        return vectors

    def moving_bounds(functions: Sequence[PyTree], params: PyTree) -> Bounds:
        lower, upper = checked_bounds(functions[0](params), variables)
        check_integer_bounds(problem.integers, lower, upper)
        return jnp.asarray(lower, float), jnp.asarray(upper, float)

    snapshot = _snapshot(values, functions_of(problem), x, params)
    bounds_snapshot = _snapshot(moving_bounds, [problem.bounds], params) if callable(problem.bounds) else None
    return PreparedProblem(
        data=snapshot.data,
        code=snapshot.code,
        bounds=_copied(bounds) if bounds_snapshot is None else bounds_snapshot.data,
        bounds_code=None if bounds_snapshot is None else bounds_snapshot.code,
        constraints=found_trees[0],
        smooth=is_smooth(snapshot.jaxpr),
        operations=operation_count(snapshot.jaxpr),
        mesh_axes=mesh_axes,
        **_common_fields(problem, variables),
    )


def _snapshot(function: Callable[..., PyTree], user_functions: Sequence[PyTree], *arguments: PyTree) -> Snapshot:
    """Of `function(user_functions, *arguments)`. The numbers in a `Partial` count as data, as they do for `jit`."""
    partials = {index: each for index, each in enumerate(user_functions) if isinstance(each, Partial)}

    def with_partials(partials: dict[int, Partial], *arguments: PyTree) -> PyTree:
        return function([partials.get(index, each) for index, each in enumerate(user_functions)], *arguments)

    snapshot = take_snapshot(with_partials, *arguments, data=partials)
    for index, size in indices_out_of_range(snapshot.jaxpr):
        raise InputError(
            f"a function of the problem reads index {index} of an axis of size {size}, where JAX would quietly "
            "take the nearest entry. Do the schedule's columns and the number of variables fit it?"
        )
    return snapshot


def _prepare_black_box(
    problem: Problem, params: PyTree, x0: PyTree, variables: Variables | None, workers: int | Executor
) -> PreparedProblem:
    """Its constraints are called once, at the start, to count them. Params that have no value yet are taken as 1."""

    def concrete(leaf: PyTree) -> PyTree:
        has_no_value = isinstance(leaf, jax.ShapeDtypeStruct) or is_traced(leaf)
        return (np.ones(leaf.shape, leaf.dtype) if has_no_value else np.array(leaf))[()]

    params = jax.tree.map(concrete, params)
    first_bounds = problem.bounds(copy.deepcopy(params)) if callable(problem.bounds) else problem.bounds
    variables, bounds = _sized(problem, first_bounds, x0, variables)
    fields = _common_fields(problem, variables)
    bounds_key = identity_of(problem.bounds if bounds is None else None)
    box = BlackBox(tuple(map(identity_of, functions_of(problem))), bounds_key, variables, workers, problem.timeout)
    trees = box.constraint_trees(
        params,
        bounds or checked_bounds(first_bounds, variables),
        problem.integers,
        fields["starts"] if x0 is None else variables.ravel(x0, "x0", batch=True),
    )
    as_code = partial(Code, digest="black box", modes=lambda: NO_MODE, python=(box,), calls_python=True)
    return PreparedProblem(
        data=None,
        code=as_code(partial(values_by_callback, box, trees)),
        bounds=_copied(bounds),
        bounds_code=None if bounds else as_code(partial(bounds_by_callback, box)),
        constraints=trees,
        smooth=False,
        black_box=box,
        **fields,
    )


def evaluate_batch(problem: PreparedProblem, params: PyTree, x: jax.Array) -> Evaluated:
    """Evaluate each row of the matrix `x`."""
    if not len(x):  # some libraries' functions cannot be mapped over an empty axis
        return unevaluated(x, space_at(problem, params))
    values = jax.vmap(values_at, in_axes=(None, 0, None))(problem, x, params)
    return evaluated(x, values, problem.equality_tolerance)
