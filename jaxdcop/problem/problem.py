"""`Problem`: the functions and bounds that a user defines, checked, and registered as a pytree."""

import dataclasses
import threading
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxdcop._support.errors import InputError, InputTypeError
from jaxdcop._support.settings import check_number
from jaxdcop._support.tracers import is_traced
from jaxdcop._support.trees import PyTree
from jaxdcop.compilation.conversions import forget_conversions
from jaxdcop.problem.black_box import caller_of, constraints_of, objective_of, tree_of
from jaxdcop.problem.bounds import (
    IntegerMask,
    check_integer_bounds,
    checked_bounds,
    checked_integers,
    fits_any_size,
    may_be_unbounded,
)
from jaxdcop.problem.functions import (
    FUNCTION_FIELDS,
    Caller,
    Function,
    FunctionKey,
    Part,
    evaluate_with_trees,
    full_precision_products,
    identity_of,
    is_sequence_of_scalars,
    parts_of,
)
from jaxdcop.problem.points import Values
from jaxdcop.problem.variables import Variables, checked_tree

EQUALITY_TOLERANCE = 1e-4  # that of the CEC2006 benchmark (Liang et al. 2006)


class Benchmark(NamedTuple):
    """What is known in advance of one of this package's own problems, so that it need not be traced."""

    name: str  # identifies it in stored studies, under any release of JAX
    inequalities: int
    equalities: int
    smooth: bool


class Metadata(NamedTuple):
    """The static facts that follow from a problem's arguments."""

    variables: Variables | None  # None until moving bounds or a call's `x0` give the number of variables
    any_size: bool  # nothing has fixed the number of variables, so a call's `x0` may
    unbounded: bool  # false if all bounds are known to be finite
    benchmark: Benchmark | None = None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A constrained minimisation problem that depends on parameters p:

        minimise over x    f(x, p)
        subject to         g(x, p) ≤ 0                K inequalities
                           h(x, p) = 0                E equalities
                           lower(p) ≤ x ≤ upper(p)    D variables, of which some may be integers

    One value of p is an *environment*. It is any pytree, and the functions get it as `params`. A *schedule* is a
    sequence of environments p₁, …, p_T, and `solve` finds a minimum for each in turn.

    With δ = `equality_tolerance`, the *violation* of a point is

        ψ = Σₖ max(0, gₖ) + Σₑ max(0, |hₑ| − δ),

    and the point is feasible if ψ = 0. Feasible points rank before infeasible ones, and are ordered by f. Infeasible
    points are ordered by ψ.

    Args:
        objective: f, a function `(x, params)` of one point and one environment that returns a scalar.
        bounds: `(lower, upper)`, or a function of `params` that returns them, or None. Each of the two has an entry
            for each variable, or is one number for all. It may be infinite or None.
        inequalities: g, a function `(x, params)`, or None. It returns a vector of shape (K,), or any pytree of arrays,
            such as a dict that names the constraints. An entry of −∞ is satisfied.
        equalities: h, a function `(x, params)`, or None. It returns a vector of shape (E,), or any pytree of arrays.
        integers: a mask of the variables that take integer values, or one value for all, or None.
        equality_tolerance: δ. An equality holds where `|h|` is at most this.
        name: what tables call the problem.
        x0: where the search starts, once projected onto the bounds: an array or any pytree. It gives `x` its
            structure. Without it, `x` is a vector as long as the bounds.
        parameters: names for the columns of a schedule that is a table. `params` is then a dict.
        black_box: if true, the functions are plain Python. They get NumPy arrays, once for each point, and are never
            traced. NaN or None marks a failed evaluation.
        timeout: for a black box, the seconds that one call may take. Each call of a solve then runs in a worker
            process, and one that overruns or kills its process is a failed evaluation.
        optimum: a function of `params` that gives the least feasible f, or NaN if no point is feasible. A study
            measures errors from it. No solver can see it, and it is never traced, so it may be plain Python.

    Examples:
        Minimise (x − 2)² subject to x ≤ p, first for p = 1 and then for p = 3.

        >>> import jaxdcop as jd
        >>> problem = jd.Problem(lambda x, p: (x[0] - 2) ** 2, inequalities=lambda x, p: x - p, bounds=([-5.0], [5.0]))
        >>> jd.solve(problem, [1.0, 3.0], key=jax.random.key(0)).x.round(3).tolist()
        [[1.0], [2.0]]
    """

    objective: Function
    _: dataclasses.KW_ONLY
    bounds: PyTree = None
    inequalities: Function | None = None
    equalities: Function | None = None
    integers: PyTree = None
    equality_tolerance: float = EQUALITY_TOLERANCE
    name: str | None = None
    x0: PyTree = None
    parameters: Sequence[str] | None = None
    black_box: bool = False
    timeout: float | None = None
    optimum: Callable[[PyTree], PyTree] | None = None

    def __post_init__(self) -> None:
        for field in FUNCTION_FIELDS:
            function = getattr(self, field)
            is_omitted = function is None and field != "objective"
            if not (callable(function) or is_omitted):
                raise InputTypeError(f"{field} must be one function of (x, params), got {function!r}")
        check_number("equality_tolerance", self.equality_tolerance, 0)
        if not isinstance(self.black_box, bool):
            raise InputTypeError(f"black_box must be true or false, got {self.black_box!r}")
        _check_timeout(self.timeout, self.black_box)
        if not (self.optimum is None or callable(self.optimum)):
            raise InputTypeError(f"optimum must be a function of params, such as lambda p: 0.0, got {self.optimum!r}")

        x0 = _checked_x0(self.x0)
        variables = None if x0 is None else Variables.like(x0)
        integers = checked_integers(self.integers, variables)
        bounds, metadata = _bounds_and_metadata(self.bounds, integers, variables)
        parameters = checked_parameters(self.parameters)
        # The class is frozen, so the checked arguments go straight into its dictionary.
        vars(self).update(x0=x0, integers=integers, bounds=bounds, parameters=parameters, _metadata=metadata)

    @classmethod
    def from_function(cls, function: Function, **arguments: PyTree) -> Self:
        """Make a problem from one function that computes the objective and the constraints together.

        Args:
            function: a function `(x, params)` that returns `(f, g, h)`. It is called once for each evaluation. g and h
                may be None, vectors or pytrees. A black box may return None for a failed evaluation.
            **arguments: the other arguments of `Problem`, such as `bounds`, `x0` and `black_box`.

        Returns:
            The problem.

        Examples:
            >>> def model(x, limit):
            ...     return (x[0] - 2) ** 2, {"capacity": x[0] - limit}, None
            >>> problem = Problem.from_function(model, bounds=([-5.0], [5.0]))
            >>> float(problem.evaluate([0.0], 1.0).inequalities["capacity"])
            -1.0
        """
        for field in FUNCTION_FIELDS:
            if field in arguments:
                raise InputTypeError(f"from_function takes no {field}, since the function returns (f, g, h)")
        objective, inequalities, equalities = parts_of(function)
        return cls(objective, inequalities=inequalities, equalities=equalities, **arguments)

    def evaluate(self, x: PyTree, params: PyTree) -> Values:
        """Evaluate the objective and the constraints at one point.

        Args:
            x: the point: a vector, or a pytree like the problem's `x0`.
            params: one environment.

        Returns:
            A named tuple of the scalar `f`, the `inequalities` of shape (K,), and the `equalities` of shape (E,).
            Constraints that are a pytree keep their structure, except that a tuple of scalars becomes a vector.

        Examples:
            >>> problem = Problem(lambda x, p: (x[0] - 2) ** 2, inequalities=lambda x, p: x - p)
            >>> values = problem.evaluate([0.0], 1.0)
            >>> float(values.f), values.inequalities.tolist()
            (4.0, [-1.0])
        """
        variables = metadata_of(self).variables
        is_vector = variables is None or variables.is_vector
        if self.black_box:
            return _evaluate_black_box(self, np.asarray(x, float) if is_vector else x, params)
        if variables is not None and not is_vector:
            x = variables.unravel(jnp.asarray(variables.ravel(x), float))
        call = Caller(jnp.asarray(x, float) if is_vector else x, params)
        forget_conversions()
        with full_precision_products():
            values, trees = evaluate_with_trees(functions_of(self), call)
        g = _as_returned(values.inequalities, trees.inequalities)
        h = _as_returned(values.equalities, trees.equalities)
        return Values(values.f, g, h)

    def __repr__(self) -> str:
        metadata = metadata_of(self)
        parts = [] if self.name is None else [repr(self.name)]
        if callable(self.bounds):
            parts.append("moving bounds")
        elif metadata.variables is None or metadata.any_size:
            parts.append("any number of variables")
        else:
            parts.append(f"{metadata.variables.size} variables")
        if self.integers:
            count = "all" if self.integers is True else sum(self.integers)
            parts.append(f"{count} of them integer")
        if isinstance(self.inequalities, Part):
            parts.append("one function for f, g and h")
        else:
            parts += [field for field in ("inequalities", "equalities") if getattr(self, field) is not None]
        return f"Problem({', '.join(parts)})"


def _evaluate_black_box(problem: Problem, x: PyTree, params: PyTree) -> Values:
    call = caller_of(x, params)

    def constraints(field: str) -> PyTree:
        output = call(getattr(problem, field))
        tree = tree_of(field, output)
        if tree is None:
            return jnp.full(1, jnp.nan)
        return _as_returned(jnp.asarray(constraints_of(field, output, tree)), tree)

    f = jnp.asarray(objective_of(call(problem.objective))[0])
    return Values(f, constraints("inequalities"), constraints("equalities"))


def _as_returned(vector: jax.Array, tree: Variables) -> PyTree:
    """g or h for `Problem.evaluate`, which has always given a vector for a named tuple of scalars."""
    structured = tree.unravel(vector)
    return vector if is_sequence_of_scalars(structured) else structured


def _check_timeout(timeout: float | None, black_box: bool) -> None:
    if timeout is None:
        return
    if not black_box:
        raise InputError("timeout is for a Problem with black_box=True. To limit a search, give solve a time_limit.")
    check_number("timeout", timeout, 0, threading.TIMEOUT_MAX)
    if timeout == 0:
        raise InputError("timeout must be more than 0 seconds, or None")


def _checked_x0(x0: PyTree) -> PyTree:
    if x0 is None:
        return None
    tree = checked_tree(x0)
    if not is_traced(tree) and not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)):
        raise InputError(f"x0 must be finite, got {x0!r}")
    return tree


def _bounds_and_metadata(bounds: PyTree, integers: IntegerMask, variables: Variables | None) -> tuple[PyTree, Metadata]:
    """Check the bounds, and find the structure of x. `variables` are those of `x0`, if there is one.

    The first of these that the problem has decides:

    | Argument | x is |
    |---|---|
    | `x0` | like it |
    | bounds that are a function | unknown until that is called |
    | a bound that is a vector | a vector of that length |
    | a mask of integers | a vector of that length |
    | bounds that are numbers | like a call's `x0`, and without one a single variable |
    | none | like a call's `x0` |
    """
    if callable(bounds):
        return bounds, Metadata(variables, any_size=variables is None, unbounded=True)

    size_is_open = fits_any_size(bounds) and variables is None
    if size_is_open and isinstance(integers, tuple):
        variables = Variables.vector(len(integers))
        size_is_open = False
    if bounds is None and variables is None:
        return None, Metadata(None, any_size=True, unbounded=True)

    bounds = checked_bounds(bounds, variables)
    check_integer_bounds(integers, *bounds)
    variables = variables or Variables.vector(len(bounds[0]))
    return bounds, Metadata(variables, any_size=size_is_open, unbounded=may_be_unbounded(bounds))


def metadata_of(problem: Problem) -> Metadata:
    return vars(problem)["_metadata"]


def as_benchmark(problem: Problem, benchmark: Benchmark) -> Problem:
    """Mark the problem, in place, as one of this package's own."""
    vars(problem)["_metadata"] = metadata_of(problem)._replace(benchmark=benchmark)
    return problem


def functions_of(problem: Problem) -> tuple[Function, Function | None, Function | None]:
    return problem.objective, problem.inequalities, problem.equalities


# A problem is a pytree, so that it can be an argument of `jit` and `vmap`. These fields are its children, except that
# a function is static. A `Partial` is itself a pytree, whose arguments are traced.
_CHILDREN = (*FUNCTION_FIELDS, "bounds", "equality_tolerance", "x0", "optimum")


class _StaticFields(NamedTuple):
    functions: tuple[FunctionKey | None, ...]  # for each of `_CHILDREN`; None if it is data
    integers: IntegerMask
    name: str | None
    parameters: Sequence[str] | None
    black_box: bool
    timeout: float | None
    metadata: Metadata


def _flatten(problem: Problem) -> tuple[list[PyTree], _StaticFields]:
    functions = []
    children = []
    for field in _CHILDREN:
        value = getattr(problem, field)
        # An x0 may be a callable pytree, such as a neural network.
        is_static = field != "x0" and callable(value) and not isinstance(value, Partial)
        functions.append(identity_of(value) if is_static else None)
        children.append(None if is_static else value)
    # JAX caches a NumPy array's conversion by its identity, even across precisions. A view is a new object.
    children = jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, children)
    return children, _StaticFields(
        functions=tuple(functions),
        integers=problem.integers,
        name=problem.name,
        parameters=problem.parameters,
        black_box=problem.black_box,
        timeout=problem.timeout,
        metadata=metadata_of(problem),
    )


def _unflatten(static: _StaticFields, children: Sequence[PyTree]) -> Problem:
    # JAX rebuilds pytrees from placeholders, which `__post_init__` would refuse.
    problem = object.__new__(Problem)
    for field, child, key in zip(_CHILDREN, children, static.functions, strict=True):
        vars(problem)[field] = child if key is None else key.function
    vars(problem).update(
        integers=static.integers,
        name=static.name,
        parameters=static.parameters,
        black_box=static.black_box,
        timeout=static.timeout,
        _metadata=static.metadata,
    )
    return problem


jax.tree_util.register_pytree_node(Problem, _flatten, _unflatten)


def _normalised(name: object) -> str:
    """Names match whatever their letter case, surrounding spaces and Unicode form."""
    return unicodedata.normalize("NFKC", str(name)).strip().casefold()


def checked_parameters(names: Iterable[str] | None) -> tuple[str, ...] | None:
    """The `parameters` of a `Problem`, as a tuple of distinct names."""
    if names is None:
        return None
    if isinstance(names, str) or not hasattr(names, "__iter__"):
        raise InputTypeError(f"parameters must be a list of names, got {names!r}")
    names = tuple(names)
    if not all(isinstance(name, str) for name in names):
        raise InputTypeError(f"parameters must be a list of names, got {names!r}")
    if not names or len(set(map(_normalised, names))) < len(names):
        raise InputError(f"parameters must be one or more names that differ in more than letter case, got {names}")
    return tuple(map(str, names))
