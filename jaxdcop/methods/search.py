"""The search of an ask/tell optimizer: its population, its own state, and the best point. It never calls a problem.

An environment opens with `detect`, `respond` and `begin`, and goes on with `ask` and `tell`.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdcop._support.draws import Draws, key_at, seed_of
from jaxdcop._support.errors import InputError
from jaxdcop._support.trees import PyTree, Tree, as_batch, join, signature, take, tree_where
from jaxdcop.change.detection import Change, ChangeWithMemory, sensitive_constraints, typical_magnitude
from jaxdcop.change.responses import Response, scatter_if_collapsed
from jaxdcop.derivatives.dense import Derivatives
from jaxdcop.methods import handling
from jaxdcop.methods.handling import Level
from jaxdcop.methods.members import ConstraintValues, Readers, true_members
from jaxdcop.methods.solver import Solver, defines, has_built_in_optimizer, has_state, is_built_in
from jaxdcop.optimizers import TAKE_LONG_MUTATIONS, Hybrid, Niching
from jaxdcop.optimizers.base import Memory, SelfResponding
from jaxdcop.optimizers.operators import with_long_mutations
from jaxdcop.problem.points import Evaluated, NeedsConstraintValues, Population, Values, best_of, better, unevaluated
from jaxdcop.problem.space import DIVERGENCE_LIMIT, Space
from jaxdcop.results.status import Cause, Findings, Status, no_findings

# Each step has a random key for each of these purposes.
_INIT, _RESPOND, _REVIVE, _BEGIN, _ASK, _TELL, _LONG_MUTATIONS, _ON_CHANGE = range(1, 9)
# If x has gone as far as it can, and f has fallen this many times its typical size below 0, f has no minimum.
_DIVERGED = 1e6
_NEAR_OVERFLOW = 0.8  # the power of the largest number at which f is taken to have no minimum


class SearchState(NamedTuple):
    seed: jax.Array
    step: jax.Array  # counts over all environments, and selects the random keys
    space: Space
    population: Population
    optimizer_state: Memory
    best: Evaluated  # of this environment; the next one starts by evaluating it again
    typical_values: Values  # the size of each of f, g and h, by which rounding is told from change
    started: jax.Array  # whether anything has been evaluated
    asked_nan: jax.Array | None = None  # whether every point of the last `ask` had a NaN; only for a user's optimizer
    # Each of these is None unless the solver has a part that needs it.
    response_state: PyTree = None
    last_change: tuple[jax.Array, Change] | None = None  # and whether `on_change` has yet to be told of it
    level: Level | None = None
    constraints: ConstraintValues | None = None

    @property
    def members(self) -> Population | Evaluated:
        """The population, with its constraint values if those are kept."""
        return self.population if self.constraints is None else self.constraints.of(self.population)

    def with_members(self, members: Population | Evaluated) -> "SearchState":
        """They must have constraint values if those are kept."""
        population = _without_constraints(members)
        if self.constraints is None:
            return self._replace(population=population)
        constraints = ConstraintValues(members.inequalities, members.equalities, self.constraints.readers)
        return self._replace(population=population, constraints=constraints)

    def like_members(self, points: Evaluated) -> Population | Evaluated:
        return points.population if self.constraints is None else points

    @property
    def population_size(self) -> int:
        return self.population.f.shape[-1]


class HasScales(Protocol):
    """The state of a search, or of `newton`, which has no population."""

    @property
    def space(self) -> Space: ...

    @property
    def typical_values(self) -> Values: ...


def init(
    solver: Solver, key: jax.Array, space: Space, starts: jax.Array | None = None, multiple_of: int = 1
) -> SearchState:
    """A random population, not yet evaluated, whose first members are `starts`."""
    optimizer = solver.optimizer
    seed = seed_of(key)
    step = jnp.uint32(0)
    size = rounded_up(optimizer.members(space.dimension, 0 if starts is None else len(starts)), multiple_of)
    check_starts_fit(starts, size)
    space = space.around(space.project(space.centre if starts is None else starts[0]))
    key = key_at(seed, step, _INIT)
    x = optimizer.initial_points(key, size, space) if isinstance(optimizer, Hybrid) else space.sample(key, size)
    if starts is not None:
        x = x.at[: len(starts)].set(space.project(starts))
    elif space.unbounded:
        x = x.at[0].set(jnp.where(space.boxed, x[0], space.centre))
    members = unevaluated(x, space)
    no_values = jax.tree.map(jnp.zeros_like, take(members.values, 0))
    no_change = Change(no_values, no_values, no_values.inequalities, jnp.bool(False))
    readers = Readers() if is_built_in(solver) else _find_readers(solver, members, no_change, space)
    search = SearchState(
        seed=seed,
        step=step,
        space=space,
        population=members.population,
        optimizer_state=(),
        best=take(members, 0),
        typical_values=no_values,
        started=jnp.bool(False),
        asked_nan=None if has_built_in_optimizer(solver) else jnp.bool(False),
        last_change=(jnp.bool(False), no_change) if defines(optimizer, "on_change") else None,
        level=handling.first_level(members.population, 1) if solver.handling == "epsilon" else None,
        constraints=None
        if readers == Readers()
        else ConstraintValues(members.inequalities, members.equalities, readers),
    )
    optimizer_state = optimizer.init(_for_optimizer(solver, search, search.members), space)
    response_state = None
    if has_state(solver.response):
        response_state = solver.response.init(_for_response(search, search.members), space)
    return search._replace(
        optimizer_state=jax.tree.map(_strongly_typed, optimizer_state),
        response_state=jax.tree.map(_strongly_typed, response_state),
    )


def _find_readers(solver: Solver, members: Evaluated, change: Change, space: Space) -> Readers:
    """Trace each part without constraint values, and see whether it asks for them."""
    optimizer, response = solver.optimizer, solver.response
    population = members.population

    def optimizer_methods(key: jax.Array) -> None:
        memory = optimizer.init(population, space)
        if defines(optimizer, "on_change"):
            optimizer.on_change(key, population, memory, change, space)
        x, memory = optimizer.ask(key, population, memory, space)
        optimizer.tell(key, population, memory, unevaluated(x, space).population, space)

    def response_methods(key: jax.Array) -> None:
        memory = response.init(population, space) if has_state(response) else None
        _response_points(response, key, population, population, memory, change, space)

    def reads(methods: Callable[[jax.Array], None]) -> bool:
        # Any other error is raised again by the real call, whose arguments have been checked.
        with contextlib.suppress(Exception):
            try:
                jax.eval_shape(methods, jax.eval_shape(jax.random.key, 0))
            except NeedsConstraintValues:
                return True
        return False

    return Readers(
        optimizer=not has_built_in_optimizer(solver) and reads(optimizer_methods),
        response=response is not None and reads(response_methods),
    )


def _for_optimizer(solver: Solver, search: SearchState, points: Population | Evaluated) -> PyTree:
    """The points with the values by which the solver's handling ranks them, and with constraints if it reads those."""
    shown = _without_constraints(points)
    if solver.handling == "penalty":
        weight = solver.penalty_weight
        shown = handling.penalised(shown, handling.DEFAULT_PENALTY_WEIGHT if weight is None else weight)
    elif search.level is not None:
        shown = handling.within_level(shown, _epsilon(solver, search.level))
    if search.constraints is not None and search.constraints.readers.optimizer:
        return Evaluated(shown.x, shown.f, shown.violation, points.inequalities, points.equalities)
    return shown


def _epsilon(solver: Solver, level: Level) -> jax.Array:
    return level.epsilon(handling.DEFAULT_EPSILON_SPAN if solver.epsilon_span is None else solver.epsilon_span)


def _for_response(search: SearchState, points: Population | Evaluated) -> PyTree:
    reads = search.constraints is not None and search.constraints.readers.response
    return points if reads else _without_constraints(points)


def _without_constraints(points: Population | Evaluated) -> Population:
    return Population(points.x, points.f, points.violation)


def rounded_up(count: int, multiple_of: int) -> int:
    return count + -count % multiple_of


def check_starts_fit(starts: jax.Array | None, population_size: int) -> None:
    if starts is not None and len(starts) > population_size:
        raise InputError(f"x0 has {len(starts)} points, but population_size (NP) is {population_size}")


def detect(solver: Solver, state: HasScales, before: Values, after: Values, space: Space) -> tuple[jax.Array, Change]:
    """Compare two evaluations of one point. Moved bounds are a change too. `state` is from before."""
    changed, change = solver.detector.compare(before, after, state.typical_values)
    bounds_moved = jnp.any((space.lower != state.space.lower) | (space.upper != state.space.upper))
    return changed | bounds_moved, change._replace(beyond_inequalities=change.beyond_inequalities | bounds_moved)


def sensitive(solver: Solver, change: Change) -> jax.Array:
    """A mask of the sensitive inequalities: those of least slack at the old best point. A response may act on them."""
    if solver.response is None:
        return sensitive_constraints(change.before.inequalities)
    return solver.response.sensitive(change)


def respond(
    solver: Solver,
    search: SearchState,
    changed: jax.Array,
    change: Change,
    space: Space,
    old: SearchState | None = None,
) -> SearchState:
    """Choose the points that open an environment. They still carry their old values.

    If the search has already seen points of the new environment, `old` is the state from before that.
    """
    space = space.around(search.space.centre)
    members, ranked = _with_best(search)
    key = key_at(search.seed, search.step, _RESPOND)
    optimizer, response = solver.optimizer, solver.response
    optimizer_state, response_state = search.optimizer_state, search.response_state
    unchanged = (members.x, optimizer_state, response_state)
    if response is None:
        shown = _for_optimizer(solver, search, members)
        x, optimizer_state = optimizer.respond_to_change(key, shown, optimizer_state, space)
    else:
        ranked = _for_response(search, ranked)
        last_ranked = ranked if old is None or not has_state(response) else _for_response(old, _with_best(old)[1])
        x, response_state = _response_points(response, key, last_ranked, ranked, response_state, change, space)
        if response.forgets:
            optimizer_state = optimizer.init(_for_optimizer(solver, search, members._replace(x=x)), space)
        else:
            x = scatter_if_collapsed(key_at(search.seed, search.step, _REVIVE), ranked.x, x, change, space)
    x, optimizer_state, response_state = tree_where(changed, (x, optimizer_state, response_state), unchanged)
    return search.with_members(members._replace(x=space.project(x)))._replace(
        step=search.step + 1,
        space=space,
        optimizer_state=optimizer_state,
        response_state=response_state,
        last_change=None if search.last_change is None else (changed, change),
    )


def _with_best(search: SearchState) -> tuple[Population | Evaluated, Population | Evaluated]:
    """The members in their own order, and from best to worst. If the best point is absent, it replaces the worst."""
    order = search.population.order()
    best_is_absent = ~jnp.any(jnp.all(search.population.x == search.best.x[None], axis=1))
    replaced = best_is_absent & (jnp.arange(len(order)) == order[-1])
    members = tree_where(replaced, as_batch(search.like_members(search.best)), search.members)
    return members, take(members, jnp.where(best_is_absent, jnp.roll(order, 1), order))


def _response_points(
    response: Response,
    key: jax.Array,
    to_remember: Population,
    ranked: Population,
    memory: PyTree,
    change: PyTree,
    space: Space,
) -> tuple[jax.Array, PyTree]:
    """Those that the response chooses, and its new state."""
    if has_state(response):
        change = ChangeWithMemory(**change._asdict(), memory=memory)
        remembered = response.remember(memory, to_remember, change, space)
        memory = _checked_state(remembered, jax.tree.map(_strongly_typed, memory), response, "remember")
        change = change._replace(memory=memory)
    return _checked_points(response.respond(key, ranked, change, space), ranked.x.shape, response, "respond"), memory


def begin(solver: Solver, search: SearchState, members: Evaluated, fresh: jax.Array, steps: ArrayLike) -> SearchState:
    """Take the values of the whole population. `steps` is the expected length of the environment.

    `fresh` is false if the parameters are those of the last environment, so that the same search goes on.
    """
    optimizer = solver.optimizer
    search = search.with_members(members)
    if search.level is not None:
        search = search._replace(level=tree_where(fresh, handling.first_level(members.population, steps), search.level))
    shown = _for_optimizer(solver, search, members)
    optimizer_state = search.optimizer_state
    if isinstance(optimizer, SelfResponding):
        key = key_at(search.seed, search.step, _BEGIN)
        optimizer_state = optimizer.begin_environment(key, shown, optimizer_state, search.space, fresh, steps)
    if search.last_change is not None:
        changed, change = search.last_change
        key = key_at(search.seed, search.step, _ON_CHANGE)
        adapted = optimizer.on_change(key, shown, optimizer_state, change, search.space)
        optimizer_state = tree_where(
            changed, _checked_state(adapted, optimizer_state, optimizer, "on_change"), optimizer_state
        )
        search = search._replace(last_change=(jnp.bool(False), change))
    return search._replace(
        optimizer_state=optimizer_state,
        best=best_of(members),
        typical_values=tree_where(search.started, search.typical_values, typical_magnitude(members.values)),
        started=jnp.bool(True),
    )


def ask(solver: Solver, search: SearchState, derivative_order: int = 0) -> tuple[SearchState, jax.Array]:
    """The next points to evaluate, as rows, all inside the space."""
    optimizer = solver.optimizer
    space = search.space
    key = key_at(search.seed, search.step, _ASK)
    arguments = (key, _for_optimizer(solver, search, search.members), search.optimizer_state, space)
    if isinstance(optimizer, Hybrid):
        x, optimizer_state = optimizer.ask_with_derivatives(*arguments, derivative_order)
    else:
        x, optimizer_state = _checked_pair(optimizer.ask(*arguments), optimizer, "ask", "points")
    x = _checked_points(x, (optimizer.rows(space.dimension), space.dimension), optimizer, "ask")
    if search.asked_nan is not None:  # the projection below would hide it
        search = search._replace(asked_nan=jnp.all(jnp.any(jnp.isnan(x), axis=1)))
    if space.unbounded and isinstance(optimizer, TAKE_LONG_MUTATIONS):
        x = with_long_mutations(Draws(key_at(search.seed, search.step, _LONG_MUTATIONS)), x, search.best.x, space)
    optimizer_state = _checked_state(optimizer_state, search.optimizer_state, optimizer, "ask")
    return search._replace(optimizer_state=optimizer_state), space.project(x)


def tell(solver: Solver, search: SearchState, trials: Evaluated, exact: Derivatives | None = None) -> SearchState:
    """Take the values of the points that `ask` gave, and any `exact` derivatives."""
    key = key_at(search.seed, search.step, _TELL)
    old = (_for_optimizer(solver, search, search.members), search.optimizer_state)
    optimizer = solver.optimizer
    new: tuple[Population, Memory]
    optimizer_state: Memory
    if isinstance(optimizer, Hybrid):
        new = optimizer.tell_with_derivatives(key, *old, trials, exact or Derivatives(), search.space)
    elif isinstance(optimizer, Niching):
        new = optimizer.tell_with_constraints(*old, trials, search.space)
    else:
        told = optimizer.tell(key, *old, _for_optimizer(solver, search, trials), search.space)
        new = _checked_pair(told, optimizer, "tell", "population")
    members, optimizer_state = _checked_state(new, old, optimizer, "tell")
    if solver.handling != "feasibility" or search.constraints is not None:
        known = join(search.like_members(trials), search.members)
        members = true_members(members, known, keeps_values=solver.handling == "feasibility")
    search = search.with_members(members)
    if (level := search.level) is not None:
        search = search._replace(level=level._replace(steps=level.steps + 1))
        if isinstance(optimizer, SelfResponding):
            reranked = optimizer.rerank(_for_optimizer(solver, search, members), optimizer_state)
            optimizer_state = tree_where(_epsilon(solver, level) > 0, reranked, optimizer_state)
    best = keep_best(search.best, trials)
    return search._replace(
        step=search.step + 1,
        space=search.space.around(best.x) if search.space.unbounded else search.space,
        optimizer_state=optimizer_state,
        best=best,
    )


def keep_best(best: Evaluated, points: Evaluated) -> Evaluated:
    """The best of `points`, if it is strictly better than `best`."""
    challenger = best_of(points)
    return tree_where(better(challenger, best), challenger, best)


def estimate_under_noise(solver: Solver, search: SearchState) -> jax.Array:
    """Where the minimum is, if the values are noisy. It need not have been evaluated."""
    if isinstance(solver.optimizer, Niching):
        return solver.optimizer.estimate_under_noise(search.optimizer_state)
    population = search.population
    better_half = population.order()[: max(len(population.x) // 2, 1)]
    return jnp.mean(population.x[better_half], axis=0)


def conclude(
    solver: Solver, search: SearchState, best: Evaluated, up_to_date: ArrayLike = True
) -> tuple[Population, jax.Array, Findings]:
    """The point to report, its `Status` and findings. `up_to_date` is false if the optimizer has missed a change."""
    optimizer = solver.optimizer
    point = best.population
    status = jnp.int32(Status.OUT_OF_BUDGET)
    if isinstance(optimizer, Hybrid):
        examined = optimizer.final_point(search.optimizer_state, best, search.space)
        point, status, findings = tree_where(up_to_date, examined, (point, status, no_findings(search.space)))
        searched = status != Status.OUT_OF_BUDGET
    else:
        findings = no_findings(search.space, Cause.NO_OPTIMALITY_TEST)
        searched = jnp.bool(True)  # it has no other end than that of its budget
    if search.asked_nan is not None:
        status = jnp.where(search.asked_nan, Status.STALLED, status)
        cause = jnp.where(search.asked_nan, Cause.PROPOSES_NAN, findings.cause)
        findings = findings._replace(cause=cause.astype(jnp.int32))
    return point, final_status(search, point, status, searched), findings


def final_status(state: HasScales, point: Population, status: jax.Array, searched: jax.Array) -> jax.Array:
    """`status`, unless f has no minimum or the point is infeasible.

    `searched` is false if the search for a feasible point was cut short.
    """
    fell_far = point.f < -_DIVERGED * jnp.maximum(state.typical_values.f, 1 / _DIVERGED)
    diverged = fell_far & jnp.any(~state.space.boxed & (jnp.abs(point.x) >= DIVERGENCE_LIMIT))
    diverged |= point.f < -(jnp.finfo(point.f.dtype).max ** _NEAR_OVERFLOW)
    status = jnp.where(diverged & (point.violation == 0) & (status != Status.CONVERGED), Status.UNBOUNDED, status)
    status = jnp.where((point.violation > 0) & searched, Status.INFEASIBLE, status)
    return status.astype(jnp.int32)


def _strongly_typed(leaf: ArrayLike) -> jax.Array:
    """A weak type would make the second step's state differ from the first's."""
    return jnp.asarray(leaf, jnp.result_type(leaf))


def _checked_points(x: jax.Array, shape: tuple[int, ...], owner: object, method: str) -> jax.Array:
    if getattr(x, "shape", None) != shape:
        got = f"shape {x.shape}" if hasattr(x, "shape") else type(x).__name__
        raise InputError(f"{type(owner).__name__}.{method} must give points of shape {shape}, got {got}")
    return x.astype(float)


def _checked_pair(returned: PyTree, owner: object, method: str, first: str) -> tuple[PyTree, Memory]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise InputError(
            f"{type(owner).__name__}.{method} must return the pair ({first}, memory), got {signature(returned)}"
        )
    return returned[0], returned[1]


def _checked_state(new: Tree, old: Tree, owner: object, method: str) -> Tree:
    new = jax.tree.map(_strongly_typed, new)
    if signature(new) != signature(old):
        raise InputError(
            f"{type(owner).__name__} must keep its state as {signature(old)}, got {signature(new)} from {method}"
        )
    return new
