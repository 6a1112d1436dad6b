"""The state machine under changes that nobody announces.

Every batch starts and ends with a probe: the best point, or the watched one. If either differs from
what is on record, the world changed; if only the last does, it did so during the batch.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdcop._support import loops
from jaxdcop._support.compilation import memory
from jaxdcop._support.errors import InputError, checked_integer
from jaxdcop._support.settings import check_number, is_traced
from jaxdcop._support.trees import as_row, take, tree_where
from jaxdcop.change import watch
from jaxdcop.change.detection import Change, typical_size
from jaxdcop.change.watch import Watch, filled, is_lost
from jaxdcop.engine import search as searching
from jaxdcop.engine.search import SearchState
from jaxdcop.engine.solver import Solver, as_solver, ready_to_trace
from jaxdcop.engine.solver_code import SolverCode, solver_code
from jaxdcop.model.bounds import check_integer_bounds, checked_bounds, checked_box, may_be_unbounded
from jaxdcop.model.evaluation import Evaluated, evaluated, unevaluated
from jaxdcop.model.problem import EQUALITY_TOLERANCE
from jaxdcop.model.ranking import Values, best_of, better
from jaxdcop.model.space import Space, make_space
from jaxdcop.model.variables import Variables

PROBES = 2
_FIRST_GUESS_OF_STEPS = 20


class Best(NamedTuple):
    """The best point of the current environment. `f` and `violation` are infinite until one is known."""

    x: Any
    f: Any
    violation: Any
    feasible: Any


class TrackingState(NamedTuple):
    """Read `best` and `changes`; the rest is private."""

    solver: Solver
    search: SearchState
    space: Space  # differs from the search's between an announcement and the next batch
    batch: jax.Array
    members: Evaluated  # the population's new values, while it is evaluated again
    members_done: jax.Array  # how many of them are in
    changes: jax.Array
    sensitive: jax.Array
    announced: jax.Array
    on_record: jax.Array  # whether the best point has been evaluated
    age: jax.Array  # batches since the last change
    last_age: jax.Array
    watch: Watch
    variables: Variables
    solver_code: SolverCode | None = None

    @property
    def population_size(self) -> int:
        return self.search.population_size

    @property
    def best(self) -> Best:
        best = self.search.best
        f, violation = (jnp.where(self.announced, jnp.inf, value) for value in (best.f, best.violation))
        return Best(self.variables.unravel(self.space.project(best.x)), f, violation, violation == 0)


def init(
    solver: Solver | str,
    key: jax.Array,
    *,
    bounds: tuple[Any, Any] | None = None,
    inequalities: int = 0,
    equalities: int = 0,
    x0: Any = None,
    integers: Any = None,
    equality_tolerance: float = EQUALITY_TOLERANCE,
) -> TrackingState:
    """The first state, for a black box with these numbers of inequalities and equalities."""
    space, starts, variables = checked_start(bounds, inequalities, equalities, x0, integers, equality_tolerance)
    solver = ready_to_trace(as_solver(solver))
    with jax.numpy_dtype_promotion("standard"):
        return _start(solver, key, space, starts, solver_code(solver, space))._replace(variables=variables)


def check_can_probe(solver: Solver) -> None:
    if solver.optimizer.calls_problem:
        raise InputError(
            f"{solver.name} needs exact derivatives, and to be told of changes. "
            "For a black box or unannounced changes, use the solver 'hybrid'."
        )


def checked_start(
    bounds: Any, inequalities: int, equalities: int, x0: Any, integers: Any, equality_tolerance: float
) -> tuple[Space, Any, Variables]:
    box = checked_box(bounds, integers, x0)
    check_number("equality_tolerance", equality_tolerance, 0)
    counts = checked_integer("inequalities", inequalities, 0), checked_integer("equalities", equalities, 0)
    space = make_space(box.bounds, box.integers, equality_tolerance, *counts, may_be_unbounded(box.bounds))
    starts = None if box.starts is None else jnp.asarray(box.starts, float)
    return space, starts, box.variables


def start(
    solver: Solver, key: jax.Array, space: Space, starts: jax.Array | None, code: SolverCode | None = None
) -> TrackingState:
    check_can_probe(solver)
    search = searching.init(solver, key, space, starts, multiple_of=solver.optimizer.rows(space.dimension))
    x, zero, no = search.population.x, jnp.int32(0), jnp.bool(False)
    return TrackingState(
        solver=solver,
        search=search,
        space=space,
        batch=x[: solver.optimizer.rows(space.dimension)],
        members=unevaluated(x, space),
        members_done=zero,
        changes=zero,
        sensitive=jnp.zeros(space.inequalities, bool),
        announced=no,
        on_record=no,
        age=zero,
        last_age=jnp.int32(_FIRST_GUESS_OF_STEPS),
        watch=watch.start(search.best, solver.detector.learns_noise),
        variables=Variables.vector(space.dimension),
        solver_code=code,
    )


_start = memory.jit(start)


@jax.jit
def ask(state: TrackingState) -> Any:
    """The points to evaluate, in order, as rows; of a tree, as each leaf's rows. Their number never changes."""
    return state.variables.unravel(points(state))


@jax.jit
def points(state: TrackingState) -> jax.Array:
    closing = state.watch.point.x[None]
    opening = closing if state.watch.noise is None else state.search.best.x[None]
    return state.space.project(jnp.concatenate([opening, state.batch, closing]))


def announce(state: TrackingState, bounds: tuple[Any, Any] | None = None) -> TrackingState:
    """Say that the world has changed, and with `bounds`, that the box has moved."""
    space = state.space
    if bounds is not None:
        lower, upper = checked_bounds(bounds, state.variables)
        if space.integers is not None and not isinstance(space.integers, jax.core.Tracer):
            check_integer_bounds(tuple(space.integers.tolist()), lower, upper)
        moved = make_space((lower, upper), space.integers, space.equality_tolerance, 0, 0)
        space = dataclasses.replace(space, lower=moved.lower, upper=moved.upper)
        if not is_traced((lower, upper)) and may_be_unbounded((lower, upper)):
            space, old = (dataclasses.replace(each, unbounded=True) for each in (space, state.search.space))
            state = state._replace(search=state.search._replace(space=old))
    return state._replace(space=space, announced=jnp.bool(True))


def told_values(count: int, space: Space, f: Any, inequalities: Any, equalities: Any) -> Values:
    """The three arrays in their full shapes. A single constraint may come as a vector."""
    if f.shape not in ((count,), (count, 1)):
        raise InputError(f"f must have shape ({count},), a value for each row of ask(), got shape {f.shape}")
    columns = []
    for name, given in (("inequalities", inequalities), ("equalities", equalities)):
        shape = (count, getattr(space, name))
        given = f.reshape(count, 1)[:, :0] if given is None and not shape[1] else given
        if given is None or (given.shape != shape and (*given.shape, 1) != shape):
            got = None if given is None else f"shape {given.shape}"
            raise InputError(f"{name} must have shape {shape}, a row for each row of ask(), got {got}")
        columns.append(given.reshape(shape))
    return Values(f.reshape(count), *columns)


@memory.jit
def tell(state: TrackingState, f: Any, inequalities: Any = None, equalities: Any = None) -> TrackingState:
    """Take the values at `ask(state)`: f of shape (N,), and g and h of shapes (N, K) and (N, E)."""
    x = points(state)
    arrays = (None if given is None else jnp.asarray(given, float) for given in (f, inequalities, equalities))
    values = told_values(len(x), state.space, *arrays)
    with loops.varying_like(state, values), jax.numpy_dtype_promotion("standard"):
        return advance(state, evaluated(x, values, state.space.equality_tolerance))


def _inspected(
    state: TrackingState, search: SearchState, first: Evaluated, last: Evaluated, gone: jax.Array
) -> tuple[jax.Array, jax.Array, Change]:
    """Whether the world changed, whether it may have done so during the batch, and how."""
    noise, solver = state.watch.noise, state.solver

    def compare(record: Values, now: Values, allowance: Values | None) -> tuple[jax.Array, Change]:
        """A value that was lost, or is within the noise, counts as the one on record."""
        record = filled(record, now)
        if allowance is not None:
            now = jax.tree.map(lambda a, b, most: jnp.where(jnp.abs(a - b) <= most, a, b), record, now, allowance)
        return searching.detect(solver, search, record, tree_where(gone, now, filled(now, record)), state.space)

    watched = tree_where(state.on_record, state.watch.point.values, first.values)
    if noise is None:
        closing = filled(last.values, first.values)
        changed, change = compare(watched, closing, None)
        torn = solver.detector.compare(filled(first.values, closing), closing, search.typical_values)[0]
        return changed | torn, torn | (changed & is_lost(first.values) & ~gone & ~state.announced), change
    for_watched, for_best = watch.allowances(noise)
    at_first, change = compare(tree_where(state.on_record, search.best.values, first.values), first.values, for_best)
    at_last, other = compare(watched, last.values, for_watched)
    return at_first | at_last, at_last & ~at_first & ~state.announced, tree_where(at_first, change, other)


def advance(state: TrackingState, told: Evaluated) -> TrackingState:
    solver, search, space = state.solver, state.search, state.space
    first, batch, last = take(told, 0), take(told, slice(1, -1)), take(told, -1)
    size, count = len(search.population.x), len(batch.x)
    search = search._replace(
        typical_values=tree_where(state.on_record, search.typical_values, typical_size(told.values))
    )
    watched, gone = watch.with_losses(state.watch, first.values, last.values)
    changed, torn, change = _inspected(state, search, first, last, gone)
    changed |= state.announced
    opening = state.members_done < size
    members = jax.tree.map(
        lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, state.members_done, 0), state.members, batch
    )
    continues, noise = state.on_record & ~changed, watched.noise
    probe = tree_where((torn | is_lost(first.values) | (noise is None)) & ~is_lost(last.values), last, first)
    known = tree_where(continues & ~is_lost(search.best.values), search.best, probe)
    if noise is None:
        best = tree_where(torn, known, searching.keep_best(known, batch))
        # Without a closing probe the batch may be of another environment, so its best cannot be the record.
        confirmed = ~continues | ~is_lost(last.values) | is_lost(watched.point.values)
        watched = watched._replace(point=tree_where(confirmed, best, watched.point))
    else:
        tolerance = space.equality_tolerance
        known, samples = tree_where(
            continues, watch.averaged(known, noise.best_samples, first, tolerance), (known, jnp.ones(()))
        )
        leader = best_of(batch)
        wins = ~torn & better(leader._replace(f=leader.f + watch.lucky_margin(noise, count)), known)
        best, samples = tree_where(wins, (leader, jnp.zeros(())), (known, samples))
        probes = (tree_where(torn, probe, first), last)
        watched = watch.with_noise(watched, noise, probes, best, samples, ~continues, state.age == 0, tolerance)
        is_known = jnp.all(search.population.x == known.x[None], axis=1) & continues
        search = search._replace(population=tree_where(is_known, as_row(known.population), search.population))
    cursor = jnp.where(changed, 0, jnp.minimum(state.members_done + count, size)).astype(jnp.int32)

    def reopen() -> SearchState:
        # With a change before every batch, these values are all that the search ever learns.
        whole = opening & ~torn & (count == size)
        ranked = search._replace(population=tree_where(whole, members.population, search.population), best=best)
        return searching.respond(solver, ranked, changed, change, space)

    def collect() -> SearchState:
        return search

    def begin() -> SearchState:
        return searching.begin(solver, search, members, jnp.bool(True), state.last_age)

    def evolve() -> SearchState:
        return searching.tell(solver, search, batch)

    stage = jnp.where(changed, 0, jnp.where(opening, 1 + (cursor == size), 3))
    search = loops.switch(stage, [reopen, collect, begin, evolve])._replace(best=best)
    search, batch_x = loops.cond(
        cursor < size,
        lambda: (search, lax.dynamic_slice_in_dim(search.population.x, cursor, count)),
        lambda: searching.ask(solver, search),
    )
    return state._replace(
        search=search,
        batch=batch_x,
        members=members,
        members_done=cursor,
        changes=state.changes + changed,
        sensitive=jnp.where(changed, searching.sensitive(solver, change), state.sensitive),
        announced=jnp.bool(False),
        on_record=jnp.bool(True),
        watch=watched,
        age=jnp.where(changed, 0, state.age + 1),
        last_age=jnp.where(changed, state.age + 1, state.last_age),
    )
