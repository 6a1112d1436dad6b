"""The search of an ask/tell optimizer: its population, its own state, and the best point. It never calls a problem.

An environment opens with `detect`, `respond` and `begin`, and goes on with `ask` and `tell`.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdcop._support.draws import Draws, key_at, seed_of
from jaxdcop._support.errors import InputError
from jaxdcop._support.trees import Tree, as_batch, signature, take, tree_where
from jaxdcop.change.detection import Change, sensitive_constraints, typical_magnitude
from jaxdcop.change.responses import scatter_if_collapsed
from jaxdcop.derivatives.dense import Derivatives
from jaxdcop.methods.solver import Solver, has_built_in_optimizer
from jaxdcop.optimizers import TAKE_LONG_MUTATIONS, Hybrid, Niching
from jaxdcop.optimizers.base import Memory, SelfResponding
from jaxdcop.optimizers.operators import with_long_mutations
from jaxdcop.problem.points import Evaluated, Population, Values, best_of, better, unevaluated
from jaxdcop.problem.space import DIVERGENCE_LIMIT, Space
from jaxdcop.results.status import Cause, Findings, Status, no_findings

# Each step has a random key for each of these purposes.
_INIT, _RESPOND, _REVIVE, _BEGIN, _ASK, _TELL, _LONG_MUTATIONS = range(1, 8)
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
    return SearchState(
        seed=seed,
        step=step,
        space=space,
        population=members.population,
        optimizer_state=jax.tree.map(_strongly_typed, optimizer.init(members.population, space)),
        best=take(members, 0),
        typical_values=jax.tree.map(jnp.zeros_like, take(members.values, 0)),
        started=jnp.bool(False),
        asked_nan=None if has_built_in_optimizer(solver) else jnp.bool(False),
    )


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


def respond(solver: Solver, search: SearchState, changed: jax.Array, change: Change, space: Space) -> SearchState:
    """Choose the points that open an environment. They still carry their old values."""
    space = space.around(search.space.centre)
    order = search.population.order()
    # An optimizer without elitism may have dropped the best point. It then replaces the worst member.
    best_is_absent = ~jnp.any(jnp.all(search.population.x == search.best.x[None], axis=1))
    replaced = best_is_absent & (jnp.arange(len(order)) == order[-1])
    population = tree_where(replaced, as_batch(search.best.population), search.population)

    key = key_at(search.seed, search.step, _RESPOND)
    optimizer_state = search.optimizer_state
    if solver.response is None:
        x, optimizer_state = solver.optimizer.respond_to_change(key, population, optimizer_state, space)
    else:
        ranked = take(population, jnp.where(best_is_absent, jnp.roll(order, 1), order))
        x = solver.response.respond(key, ranked, change, space)
        x = _checked_points(x, ranked.x.shape, solver.response, "respond")
        if solver.response.forgets:
            optimizer_state = solver.optimizer.init(population._replace(x=x), space)
        else:
            x = scatter_if_collapsed(key_at(search.seed, search.step, _REVIVE), ranked.x, x, change, space)
    x, optimizer_state = tree_where(changed, (x, optimizer_state), (population.x, search.optimizer_state))
    return search._replace(
        step=search.step + 1,
        space=space,
        population=population._replace(x=space.project(x)),
        optimizer_state=optimizer_state,
    )


def begin(solver: Solver, search: SearchState, members: Evaluated, fresh: jax.Array, steps: ArrayLike) -> SearchState:
    """Take the values of the whole population. `steps` is the expected length of the environment.

    `fresh` is false if the parameters are those of the last environment, so that the same search goes on.
    """
    optimizer_state = search.optimizer_state
    if isinstance(solver.optimizer, SelfResponding):
        key = key_at(search.seed, search.step, _BEGIN)
        optimizer_state = solver.optimizer.begin_environment(
            key, members.population, optimizer_state, search.space, fresh, steps
        )
    return search._replace(
        population=members.population,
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
    arguments = (key, search.population, search.optimizer_state, space)
    if isinstance(optimizer, Hybrid):
        x, optimizer_state = optimizer.ask_with_derivatives(*arguments, derivative_order)
    else:
        x, optimizer_state = optimizer.ask(*arguments)
    x = _checked_points(x, (optimizer.rows(space.dimension), space.dimension), optimizer, "ask")
    if search.asked_nan is not None:  # the projection below would hide it
        search = search._replace(asked_nan=jnp.all(jnp.any(jnp.isnan(x), axis=1)))
    if space.unbounded and isinstance(optimizer, TAKE_LONG_MUTATIONS):
        x = with_long_mutations(Draws(key_at(search.seed, search.step, _LONG_MUTATIONS)), x, search.best.x, space)
    optimizer_state = _checked_state(optimizer_state, search.optimizer_state, optimizer)
    return search._replace(optimizer_state=optimizer_state), space.project(x)


def tell(solver: Solver, search: SearchState, trials: Evaluated, exact: Derivatives | None = None) -> SearchState:
    """Take the values of the points that `ask` gave, and any `exact` derivatives."""
    key = key_at(search.seed, search.step, _TELL)
    old = (search.population, search.optimizer_state)
    optimizer = solver.optimizer
    new: tuple[Population, Memory]
    if isinstance(optimizer, Hybrid):
        new = optimizer.tell_with_derivatives(key, *old, trials, exact or Derivatives(), search.space)
    elif isinstance(optimizer, Niching):
        new = optimizer.tell_with_constraints(*old, trials, search.space)
    else:
        new = optimizer.tell(key, *old, trials.population, search.space)
    population, optimizer_state = _checked_state(new, old, optimizer)
    best = keep_best(search.best, trials)
    return search._replace(
        step=search.step + 1,
        space=search.space.around(best.x) if search.space.unbounded else search.space,
        population=population,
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


def _checked_state(new: Tree, old: Tree, owner: object) -> Tree:
    new = jax.tree.map(_strongly_typed, new)
    if signature(new) != signature(old):
        raise InputError(f"{type(owner).__name__} must keep its state as {signature(old)}, got {signature(new)}")
    return new
