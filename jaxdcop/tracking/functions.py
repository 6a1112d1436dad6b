"""The functions of `jaxdcop.tracking`, on which `Tracker` is built.

They check their input, and take the step of `methods/unannounced.py` with the user's values for the answer.
"""

import dataclasses
from types import ModuleType

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdcop._support import loops
from jaxdcop._support.errors import InputError, checked_integer
from jaxdcop._support.settings import check_number
from jaxdcop._support.tracers import is_traced
from jaxdcop._support.trees import AnyArray, PyTree
from jaxdcop.compilation import memory
from jaxdcop.methods import unannounced
from jaxdcop.methods.solver import Solver, as_solver, ready_to_trace
from jaxdcop.methods.step import answer_from_values
from jaxdcop.methods.unannounced import TrackingState
from jaxdcop.problem.bounds import check_integer_bounds, checked_bounds, checked_box, may_be_unbounded
from jaxdcop.problem.points import Values
from jaxdcop.problem.problem import EQUALITY_TOLERANCE
from jaxdcop.problem.space import Space, make_space
from jaxdcop.problem.variables import Variables
from jaxdcop.solving.padding import Shape, shape_of

_start = memory.jit(unannounced.start)


def init(
    solver: Solver | str,
    key: jax.Array,
    *,
    bounds: tuple[PyTree, PyTree] | None = None,
    inequalities: int = 0,
    equalities: int = 0,
    x0: PyTree = None,
    integers: PyTree = None,
    equality_tolerance: float = EQUALITY_TOLERANCE,
) -> TrackingState:
    """Start to track the minimum of a black box.

    Args:
        solver: a `Solver` or its name.
        key: a JAX key.
        bounds: `(lower, upper)`, as for `Problem`.
        inequalities: the number of inequalities g ≤ 0.
        equalities: the number of equalities h = 0.
        x0: a point to start from, or several with a leading axis. If it is a pytree, `ask` gives such a tree.
        integers: a mask of the variables that take integer values.
        equality_tolerance: an equality holds where `|h|` is at most this.

    Returns:
        The state, a pytree. Its `best` has the `x`, `f`, `violation` and `feasible` of the best point since the last
        change, and its `changes` counts the changes. The rest is private.

    Examples:
        >>> state = init("mode", jax.random.key(0), bounds=([-5.0], [5.0]))
        >>> int(state.changes), float(state.best.f)
        (0, inf)
    """
    space, starts, variables = checked_start(bounds, inequalities, equalities, x0, integers, equality_tolerance)
    solver = ready_to_trace(as_solver(solver))
    with jax.numpy_dtype_promotion("standard"):
        state = _start(solver, key, space, starts, unannounced.code_of(solver, space, starts))
    return state._replace(variables=variables)


def checked_start(
    bounds: PyTree, inequalities: int, equalities: int, x0: PyTree, integers: PyTree, equality_tolerance: float
) -> tuple[Space, jax.Array | None, Variables]:
    """The space, the starting points as a matrix, and the structure of x, from the arguments of `init`."""
    box = checked_box(bounds, integers, x0)
    check_number("equality_tolerance", equality_tolerance, 0)
    space = make_space(
        box.bounds,
        box.integers,
        equality_tolerance,
        inequalities=checked_integer("inequalities", inequalities, 0),
        equalities=checked_integer("equalities", equalities, 0),
        unbounded=may_be_unbounded(box.bounds),
    )
    starts = None if box.starts is None else jnp.asarray(box.starts, float)
    return space, starts, box.variables


@jax.jit
def ask(state: TrackingState) -> PyTree:
    """Get the next points. Evaluate them in order, since the first and the last serve to detect a change.

    Args:
        state: from `init`, `tell` or `announce`.

    Returns:
        N points in D variables, shape (N, D); or if `x0` is a pytree, such a tree with a leading axis of length N in
        each leaf. N never changes.

    Examples:
        The 100 members of the population come between two evaluations of a known point.

        >>> ask(init("mode", jax.random.key(0), bounds=([-5.0], [5.0]))).shape
        (102, 1)
    """
    return state.variables.unravel(unannounced.ask(state).points)


@jax.jit
def tell(state: TrackingState, f: ArrayLike, inequalities: PyTree = None, equalities: PyTree = None) -> TrackingState:
    """Report the values at the N points of `ask(state)`. NaN marks a failed evaluation.

    Args:
        state: the state that gave those points.
        f: the objective values, shape (N,).
        inequalities: the values of the K inequalities, shape (N, K), or None if there are none. They may also be a
            dict of arrays with a leading axis of length N.
        equalities: the same for the E equalities.

    Returns:
        The next state.

    Examples:
        >>> state = init("mode", jax.random.key(0), bounds=([-5.0], [5.0]))
        >>> f = (ask(state)[:, 0] - 2) ** 2
        >>> bool(tell(state, f).best.f == f.min())
        True
    """
    query = unannounced.ask(state)
    f = jnp.asarray(f, float)
    g = None if inequalities is None else jnp.asarray(as_columns(inequalities, jnp), float)
    h = None if equalities is None else jnp.asarray(as_columns(equalities, jnp), float)
    values = checked_values(len(query.points), shape_of(state.space), f, g, h)
    with loops.varying_like(state, values), jax.numpy_dtype_promotion("standard"):
        return unannounced.tell(state, query, answer_from_values(values, state.space.equality_tolerance))


def as_columns(constraints: PyTree, numpy: ModuleType) -> PyTree:
    """A dict or another pytree, whose leaves have a leading axis of points, as a matrix with a row for each point.

    A list or a tuple is a sequence of rows already, and is left as it is.
    """
    if isinstance(constraints, list | tuple | None) or jax.tree_util.all_leaves([constraints]):
        return constraints
    leaves = [numpy.asarray(leaf) for leaf in jax.tree.leaves(constraints, is_leaf=lambda node: type(node) is list)]
    if len({leaf.shape[:1] for leaf in leaves}) != 1 or leaves[0].ndim == 0:
        shapes = [leaf.shape for leaf in leaves]
        raise InputError(f"each leaf of the constraints must have a leading axis of points, got the shapes {shapes}")
    return numpy.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)


def checked_values(
    count: int, sizes: Shape, f: AnyArray, inequalities: AnyArray | None, equalities: AnyArray | None
) -> Values:
    """The values of `count` points in their full shapes. A single constraint may come as a vector."""
    if f.shape not in ((count,), (count, 1)):
        raise InputError(f"f must have shape ({count},), a value for each point of ask(), got shape {f.shape}")

    def checked_constraints(name: str, given: AnyArray | None, constraints: int) -> AnyArray:
        shape = (count, constraints)
        if given is None and constraints == 0:
            return f.reshape(count, 1)[:, :0]  # empty, and like f in its dtype and in where it is stored
        if given is None or shape not in (given.shape, (*given.shape, 1)):
            got = None if given is None else f"shape {given.shape}"
            raise InputError(f"{name} must have shape {shape}, a row for each point of ask(), got {got}")
        return given.reshape(shape)

    g = checked_constraints("inequalities", inequalities, sizes.inequalities)
    h = checked_constraints("equalities", equalities, sizes.equalities)
    return Values(f.reshape(count), g, h)  # type: ignore[arg-type]


def announce(state: TrackingState, bounds: tuple[PyTree, PyTree] | None = None) -> TrackingState:
    """Report a change of the environment, which need not show at the best point. Call it before `ask`.

    Args:
        state: the current state.
        bounds: the new `(lower, upper)`, if the bounds have moved.

    Returns:
        A state whose next `tell` responds to the change. Until then its `best.f` is infinite.

    Examples:
        >>> state = init("mode", jax.random.key(0), bounds=([-5.0], [5.0]))
        >>> state = announce(state, bounds=([0.0], [1.0]))
        >>> bool(ask(state).min() >= 0)
        True
    """
    if bounds is not None:
        state = _with_bounds(state, bounds)
    return state._replace(announced=jnp.bool(True))


def _with_bounds(state: TrackingState, bounds: tuple[PyTree, PyTree]) -> TrackingState:
    space = state.space
    bounds = checked_bounds(bounds, state.variables)
    if space.integers is not None and not is_traced(space.integers):
        check_integer_bounds(tuple(space.integers.tolist()), *bounds)
    rounded = make_space(bounds, space.integers, space.equality_tolerance, 0, 0)
    space = dataclasses.replace(space, lower=rounded.lower, upper=rounded.upper)
    if not is_traced(bounds) and may_be_unbounded(bounds):
        # The flag is static, so the search's old space must agree with the new one that will replace it.
        space = dataclasses.replace(space, unbounded=True)
        old_space = dataclasses.replace(state.search.space, unbounded=True)
        state = state._replace(search=state.search._replace(space=old_space))
    return state._replace(space=space)
