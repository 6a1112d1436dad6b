"""The search under changes that nobody announces, one batch of evaluations at a time.

A *probe* is a new evaluation of a point whose values are recorded. Each batch lies between two probes:

    first probe | the optimizer's points | last probe

Both are of the reference point, which is normally the best point. With `tolerance="auto"` the first is of the best
point, so that its recorded values become a mean. `change/monitor.py` says how failures and noise are allowed for.

If a probe differs from the recorded values, the environment has changed. If only the last one does, it changed during
the batch, whose values may then be of either environment and are discarded. After a change the population is evaluated
again, which may take several batches, and then the optimizer goes on: see `Stage`.

`ask` and `tell` are the step. A `Tracker` takes it with the user's answers. `UnannouncedChanges` takes it for `solve`
and studies, which know where an environment ends, and so can record how well the change was followed.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdcop._support import loops
from jaxdcop._support.trees import PyTree, as_batch, take, tree_where
from jaxdcop.change import monitor as monitoring
from jaxdcop.change.detection import Change, typical_magnitude
from jaxdcop.change.monitor import Monitor, Noise, fill_nan, has_failed
from jaxdcop.change.selection import CONFIDENCE, tightened
from jaxdcop.methods import search as searching
from jaxdcop.methods.plan import check_can_probe
from jaxdcop.methods.record import Detection, Record, evaluations_after, first_record, outcome_of, recorded, report_of
from jaxdcop.methods.search import SearchState
from jaxdcop.methods.solver import Solver
from jaxdcop.methods.solver_code import SolverCode, solver_code
from jaxdcop.methods.step import Answer, Cut, Method, Outcome, Query
from jaxdcop.problem.points import Evaluated, Population, Values, as_vector, best_index, better, evaluated, unevaluated
from jaxdcop.problem.space import Space
from jaxdcop.problem.variables import Variables
from jaxdcop.results.result import Report

_FIRST_DURATION = 20  # a guess of how many batches the first environment lasts


class Stage(enum.IntEnum):
    """What the search does with the values of a batch."""

    RESPOND = 0  # there was a change: choose the population of the new environment
    COLLECT = 1  # they are of a part of that population: wait for the rest
    BEGIN = 2  # they are of its last part: give the whole population to the optimizer
    ITERATE = 3  # they are of the optimizer's own trials: take an ordinary step


class Best(NamedTuple):
    """The best point of the current environment. `f` and `violation` are infinite until one is known."""

    x: PyTree
    f: float | jax.Array
    violation: float | jax.Array
    feasible: bool | jax.Array


class TrackingState(NamedTuple):
    """The state of `jaxdcop.tracking`. All but these two attributes is private.

    Attributes:
        best: the best point since the last change, with its `x`, `f`, `violation` and `feasible`.
        changes: how many changes have been detected. An announced one counts from the next `tell`.
    """

    solver: Solver
    search: SearchState
    space: Space  # differs from the search's between an announcement and the next batch
    batch: jax.Array  # (batch size, D): the next points to evaluate, without the probes
    members: Evaluated  # the population's new values, while it is evaluated again
    members_evaluated: jax.Array  # (): how many members have those
    changes: jax.Array  # ()
    sensitive: jax.Array  # (K,): a mask of the inequalities that were sensitive at the last change
    announced: jax.Array  # (): whether a change has been announced since the last batch
    started: jax.Array  # (): whether any batch has been evaluated, so that there are recorded values
    batches_since_change: jax.Array  # ()
    last_duration: jax.Array  # (): of the last environment, in batches
    monitor: Monitor
    variables: Variables
    solver_code: SolverCode | None = None

    @property
    def population_size(self) -> int:
        return self.search.population_size

    @property
    def best(self) -> Best:
        best = monitoring.confirmed_best(self.monitor, self.search.best, self.space)
        x = self.variables.unravel(self.space.project(best.x))
        f = jnp.where(self.announced, jnp.inf, best.f)
        violation = jnp.where(self.announced, jnp.inf, best.violation)
        return Best(x=x, f=f, violation=violation, feasible=violation == 0)


class _Batch(NamedTuple):
    """The evaluations of one batch, in their order."""

    first: Evaluated  # one probe
    points: Evaluated  # the optimizer's
    last: Evaluated  # one probe


class _Comparison(NamedTuple):
    """What a batch's probes show."""

    changed: jax.Array  # ()
    during_batch: jax.Array  # (): whether the change may have come after the first probe
    change: Change


def code_of(solver: Solver, space: Space, starts: jax.Array | None) -> SolverCode | None:
    """The `solver_code` for the population that `start` makes."""
    check_can_probe(solver)
    members = solver.optimizer.members(space.dimension, 0 if starts is None else len(starts))
    return solver_code(solver, space, searching.rounded_up(members, solver.optimizer.rows(space.dimension)))


def start(
    solver: Solver, key: jax.Array, space: Space, starts: jax.Array | None, code: SolverCode | None = None
) -> TrackingState:
    """The first state. Its population fills an integer number of batches."""
    check_can_probe(solver)
    batch_size = solver.optimizer.rows(space.dimension)
    search = searching.init(solver, key, space, starts, multiple_of=batch_size)
    return TrackingState(
        solver=solver,
        search=search,
        space=space,
        batch=search.population.x[:batch_size],
        members=unevaluated(search.population.x, space),
        members_evaluated=jnp.int32(0),
        changes=jnp.int32(0),
        sensitive=jnp.zeros(space.inequalities, bool),
        announced=jnp.bool(False),
        started=jnp.bool(False),
        batches_since_change=jnp.int32(0),
        last_duration=jnp.int32(_FIRST_DURATION),
        monitor=monitoring.init(search.best, solver.detector.learns_noise),
        variables=Variables.vector(space.dimension),
        solver_code=code,
    )


def ask(state: TrackingState) -> Query:
    """The next batch between its two probes."""
    last = state.monitor.reference.x[None]
    first = last if state.monitor.noise is None else state.search.best.x[None]
    return Query(state.space.project(jnp.concatenate([first, state.batch, last])))


def tell(state: TrackingState, query: Query, answer: Answer) -> TrackingState:
    """Take the values of a batch, and choose the next."""
    told = answer.at(query)
    batch = _Batch(first=take(told, 0), points=take(told, slice(1, -1)), last=take(told, -1))
    typical_values = tree_where(state.started, state.search.typical_values, typical_magnitude(told.values))
    monitor, fails_permanently = monitoring.count_failures(state.monitor, batch.first.values, batch.last.values)
    state = state._replace(search=state.search._replace(typical_values=typical_values), monitor=monitor)

    comparison = _detect(state, batch, fails_permanently)
    if monitor.noise is None:
        state, best = _update_best(state, batch, comparison)
    else:
        state, best = _update_best_with_noise(state, batch, comparison, monitor.noise)
    state = _step_search(state, batch, comparison, best)
    state = _choose_next_batch(state)

    changed = comparison.changed
    return state._replace(
        changes=state.changes + changed,
        sensitive=jnp.where(changed, searching.sensitive(state.solver, comparison.change), state.sensitive),
        announced=jnp.bool(False),
        started=jnp.bool(True),
        batches_since_change=jnp.where(changed, 0, state.batches_since_change + 1),
        last_duration=jnp.where(changed, state.batches_since_change + 1, state.last_duration),
    )


def _detect(state: TrackingState, batch: _Batch, fails_permanently: jax.Array) -> _Comparison:
    """Compare the probes with the recorded values. In the first batch, the first probe stands in for those."""
    first = batch.first.values
    last = batch.last.values
    reference = tree_where(state.started, state.monitor.reference.values, first)

    def compare(known: Values, probe: Values, tolerance: Values | None) -> tuple[jax.Array, Change]:
        """A value that is within the noise, or has failed by chance, counts as equal to the recorded one."""
        known = fill_nan(known, probe)
        if tolerance is not None:
            probe = jax.tree.map(_without_noise, known, probe, tolerance)
        probe = tree_where(fails_permanently, probe, fill_nan(probe, known))
        return searching.detect(state.solver, state.search, known, probe, state.space)

    if state.monitor.noise is None:
        latest = fill_nan(last, first)
        reference_changed, change = compare(reference, latest, None)
        probes_differ, _ = state.solver.detector.compare(fill_nan(first, latest), latest, state.search.typical_values)
        time_is_unknown = reference_changed & has_failed(first) & ~fails_permanently & ~state.announced
        changed = reference_changed | probes_differ
        during_batch = probes_differ | time_is_unknown
    else:
        reference_tolerance, best_tolerance = monitoring.noise_tolerances(state.monitor.noise)
        best = tree_where(state.started, state.search.best.values, first)
        first_differs, first_change = compare(best, first, best_tolerance)
        last_differs, last_change = compare(reference, last, reference_tolerance)
        change = tree_where(first_differs, first_change, last_change)
        changed = first_differs | last_differs
        during_batch = last_differs & ~first_differs & ~state.announced
    return _Comparison(changed=changed | state.announced, during_batch=during_batch, change=change)


def _without_noise(known: jax.Array, value: jax.Array, tolerance: jax.Array) -> jax.Array:
    return jnp.where(jnp.abs(known - value) <= tolerance, known, value)


def _same_environment(state: TrackingState, comparison: _Comparison) -> jax.Array:
    """Whether the recorded values still hold."""
    return state.started & ~comparison.changed


def _current_probe(state: TrackingState, batch: _Batch, comparison: _Comparison) -> Evaluated:
    """A probe that is of the current environment. With noise we prefer the first, which is of the best point."""
    prefers_last = comparison.during_batch | has_failed(batch.first.values) | (state.monitor.noise is None)
    return tree_where(prefers_last & ~has_failed(batch.last.values), batch.last, batch.first)


def _incumbent(state: TrackingState, batch: _Batch, comparison: _Comparison) -> Evaluated:
    """The point that the batch has to beat: the best so far, or a probe if its recorded values no longer hold."""
    is_valid = _same_environment(state, comparison) & ~has_failed(state.search.best.values)
    return tree_where(is_valid, state.search.best, _current_probe(state, batch, comparison))


def _update_best(state: TrackingState, batch: _Batch, comparison: _Comparison) -> tuple[TrackingState, Evaluated]:
    """Without noise: the state with its next reference point, and the best point."""
    incumbent = _incumbent(state, batch, comparison)
    best = tree_where(comparison.during_batch, incumbent, searching.keep_best(incumbent, batch.points))
    # If the last probe failed, the batch may be of another environment. Its best point then cannot replace a reference
    # point whose values still hold.
    reference = state.monitor.reference
    may_replace = ~_same_environment(state, comparison) | ~has_failed(batch.last.values) | has_failed(reference.values)
    monitor = state.monitor._replace(reference=tree_where(may_replace, best, reference))
    return state._replace(monitor=monitor), best


def _update_best_with_noise(
    state: TrackingState, batch: _Batch, comparison: _Comparison, noise: Noise
) -> tuple[TrackingState, Evaluated]:
    """As `_update_best`, but the incumbent's values are a mean, which a new point has to beat by more than chance."""
    equality_tolerance = state.space.equality_tolerance
    same_environment = _same_environment(state, comparison)
    incumbent = _incumbent(state, batch, comparison)
    with_first_probe = monitoring.update_mean(incumbent, noise.best_samples, batch.first, equality_tolerance)
    incumbent, samples = tree_where(same_environment, with_first_probe, (incumbent, jnp.ones(())))

    is_testing = same_environment & monitoring.is_still_testing(state.monitor, incumbent, samples, noise, state.space)
    challenger, replaces = _challenger(state, batch, incumbent, is_testing, noise)
    best, samples = tree_where(replaces & ~comparison.during_batch, (challenger, jnp.zeros(())), (incumbent, samples))

    monitor = monitoring.update_with_noise(
        state.monitor,
        noise,
        first=tree_where(comparison.during_batch, _current_probe(state, batch, comparison), batch.first),
        last=batch.last,
        best=best,
        best_samples=samples,
        changed=~same_environment,
        changed_last_batch=state.batches_since_change == 0,
        space=state.space,
    )

    # The population gets the mean too, or one evaluation that was too good would stay in it.
    population = state.search.population
    is_incumbent = jnp.all(population.x == incumbent.x[None], axis=1) & same_environment
    population = tree_where(is_incumbent, as_batch(incumbent.population), population)
    return state._replace(search=state.search._replace(population=population), monitor=monitor), best


def _challenger(
    state: TrackingState, batch: _Batch, incumbent: Evaluated, is_testing: jax.Array, noise: Noise
) -> tuple[Evaluated, jax.Array]:
    """The next point to evaluate repeatedly, and whether it should take the incumbent's place."""
    space = state.space
    sigma = monitoring.deviations(noise)
    tighten = jax.vmap(lambda x, values: tightened(x, values, CONFIDENCE * sigma, space))
    at_bounds = tighten(batch.points.x, as_vector(batch.points.values))
    index = best_index(at_bounds)
    trial = take(at_bounds, index)
    unbiased = trial._replace(f=trial.f + monitoring.selection_bias(noise, len(batch.points.x)))
    reference = monitoring.confirmed_best(state.monitor, incumbent, space)
    trial_is_better = better(unbiased, reference)

    # No single evaluation can show a gain that is below the noise. The optimizer's estimate may have one.
    x = searching.estimate_under_noise(state.solver, state.search)
    x = space.project(monitoring.cautious_challenger(x, reference, state.batches_since_change))
    no_values = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), incumbent.values)
    estimate = evaluated(x, no_values, space.equality_tolerance)
    is_noisy = jnp.any(sigma > 0)
    has_estimate = is_noisy & (state.members_evaluated == state.population_size)
    challenger = tree_where(trial_is_better, take(batch.points, index), estimate)
    return challenger, (trial_is_better | has_estimate) & ~(is_testing & is_noisy)


def _step_search(state: TrackingState, batch: _Batch, comparison: _Comparison, best: Evaluated) -> TrackingState:
    """Give the batch to the search, as its `Stage` requires."""
    solver = state.solver
    search = state.search
    population_size = state.population_size
    batch_size = len(batch.points.x)

    is_of_members = state.members_evaluated < population_size
    members = jax.tree.map(
        lambda old, new: lax.dynamic_update_slice_in_dim(old, new, state.members_evaluated, 0),
        state.members,
        batch.points,
    )
    members_evaluated = jnp.minimum(state.members_evaluated + batch_size, population_size)
    members_evaluated = jnp.where(comparison.changed, 0, members_evaluated).astype(jnp.int32)

    def respond() -> SearchState:
        # If there is a change before every batch, these values are all that the search ever learns.
        covers_population = is_of_members & ~comparison.during_batch & (batch_size == population_size)
        latest = search.with_members(tree_where(covers_population, search.like_members(members), search.members))
        latest = latest._replace(best=best)
        return searching.respond(solver, latest, comparison.changed, comparison.change, state.space, old=search)

    steps = {
        Stage.RESPOND: respond,
        Stage.COLLECT: lambda: search,
        Stage.BEGIN: lambda: searching.begin(solver, search, members, jnp.bool(True), state.last_duration),
        Stage.ITERATE: lambda: searching.tell(solver, search, batch.points),
    }
    collect_or_begin = Stage.COLLECT.value + (members_evaluated == population_size)
    stage_if_unchanged = jnp.where(is_of_members, collect_or_begin, Stage.ITERATE.value)
    stage = jnp.where(comparison.changed, Stage.RESPOND.value, stage_if_unchanged)
    stepped = loops.switch(stage, [steps[each] for each in Stage])
    return state._replace(search=stepped._replace(best=best), members=members, members_evaluated=members_evaluated)


def _choose_next_batch(state: TrackingState) -> TrackingState:
    """The members that have yet to be evaluated again come first, and then the optimizer's trials."""

    def next_members() -> tuple[SearchState, jax.Array]:
        return state.search, lax.dynamic_slice_in_dim(
            state.search.population.x, state.members_evaluated, len(state.batch)
        )

    def next_trials() -> tuple[SearchState, jax.Array]:
        return searching.ask(state.solver, state.search)

    search, batch = loops.cond(state.members_evaluated < state.population_size, next_members, next_trials)
    return state._replace(search=search, batch=batch)


class UnannouncedRun(NamedTuple):
    tracking: TrackingState
    best: Evaluated  # of this environment. The solver may miss the change, so its own best point may be older
    record: Record

    @property
    def is_up_to_date(self) -> jax.Array:
        """Whether the solver has noticed this environment, and has evaluated its population in it."""
        knows_environment = (self.record.detection.alarms > 0) | self.record.detection.repeats
        return knows_environment & (self.tracking.members_evaluated == self.tracking.population_size)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UnannouncedChanges(Method[TrackingState, UnannouncedRun]):
    def init(self, key: jax.Array, space: Space, starts: jax.Array | None) -> TrackingState:
        return start(self.solver, key, space, starts)

    def enter(self, state: TrackingState, space: Space, repeats: jax.Array) -> UnannouncedRun:
        solver = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), self.solver, state.solver)
        # Moved bounds cannot be hidden, since every point has to lie inside them.
        state = state._replace(solver=solver, space=space)
        best = unevaluated(space.project(state.search.best.x), space)
        detection = Detection(jnp.int32(0), jnp.int32(-1), state.sensitive, repeats)
        return UnannouncedRun(state, best, first_record(self.plan, detection, best, evaluations=0))

    def ask(self, run: UnannouncedRun) -> tuple[UnannouncedRun, Query]:
        # The budget always covers the last probe.
        cut = Cut(self.plan.remainder - 1, 1) if self.plan.remainder else None
        return run, dataclasses.replace(ask(run.tracking), cut=cut)

    def tell(self, run: UnannouncedRun, query: Query, answer: Answer) -> UnannouncedRun:
        tracking = tell(run.tracking, query, answer)
        best = searching.keep_best(run.best, answer.at(query))
        record = recorded(self, run.record, tracking.search, best)

        old = record.detection
        alarms = old.alarms + tracking.changes - run.tracking.changes
        is_first_alarm = (old.delay < 0) & (alarms > 0)
        delay = jnp.where(is_first_alarm, evaluations_after(self, tracking.search, record.steps), old.delay)
        detection = Detection(alarms, delay, tracking.sensitive, old.repeats)
        return UnannouncedRun(tracking, best, record._replace(detection=detection))

    def most_steps(self, run: UnannouncedRun) -> jax.Array:
        return jnp.asarray(self.plan.steps(self.solver, run.tracking.space.unpadded_dimension), jnp.int32)

    def report(self, run: UnannouncedRun) -> Report:
        return report_of(self, run.record, run.tracking.search, run.best)

    def members(self, run: UnannouncedRun) -> Population:
        population = run.tracking.search.population
        return population._replace(violation=jnp.where(run.is_up_to_date, population.violation, jnp.inf))

    def leave(self, run: UnannouncedRun) -> tuple[Outcome, TrackingState]:
        state = run.tracking
        up_to_date = run.is_up_to_date
        # Under noise, only the solver's own best point has values that are means of several evaluations.
        confirmed = monitoring.confirmed_best(state.monitor, state.search.best, state.space)
        best = tree_where(up_to_date & self.solver.detector.learns_noise, confirmed, run.best)
        return outcome_of(self, run.record, state.search, state.space, best, up_to_date), state
