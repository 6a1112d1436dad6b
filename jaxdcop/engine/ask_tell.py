"""The two `Method`s for an ask/tell optimizer: one for changes that are announced, and one for those that are not.

In both, a step asks for a batch of points, has them evaluated, and tells their values.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdcop._support import loops
from jaxdcop._support.tracers import is_traced
from jaxdcop._support.trees import join, take, tree_where
from jaxdcop.change.monitor import confirmed_best
from jaxdcop.derivatives.dense import Derivatives
from jaxdcop.engine import probing, search
from jaxdcop.engine.budget import Plan
from jaxdcop.engine.conclusion import Conclusion, result_of
from jaxdcop.engine.environment import Answers, Environment, Query, with_unevaluated
from jaxdcop.engine.history import Progress, first_history, recorded, sum_of_best
from jaxdcop.engine.method import Detection, Outcome, Runner, detection_at_start
from jaxdcop.engine.probing import TrackingState
from jaxdcop.engine.search import SearchState
from jaxdcop.engine.solver import Solver, has_built_in_optimizer
from jaxdcop.optimizers.base import Report
from jaxdcop.problem.points import Evaluated, unevaluated
from jaxdcop.problem.prepared import PreparedProblem
from jaxdcop.problem.space import Space


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Cut:
    """Which points of a last, partial batch the budget covers: the first `head` and the last `tail`."""

    applies: Any  # whether this is that batch
    head: int = dataclasses.field(metadata={"static": True})
    tail: int = dataclasses.field(metadata={"static": True})


@dataclasses.dataclass(frozen=True)
class _AskTell:
    solver: Solver
    plan: Plan

    def describe(self, problem: PreparedProblem) -> str:
        return ""

    def step(self, runner: Runner, run: Any, is_last: Any) -> Any:
        run, query = runner.solver_part(type(self).ask, run)
        closing_probes = 0 if self.plan.announced else 1  # which the budget always covers
        cut = _Cut(is_last, self.plan.remainder - closing_probes, closing_probes) if self.plan.remainder else None
        answers, derivatives = runner.problem_part(_answer, query, shared=cut)
        return runner.solver_part(type(self).tell, run, query, answers, derivatives)

    def ask(self, run: Any) -> tuple[Any, Query]:
        raise NotImplementedError

    def tell(self, run: Any, query: Query, answers: Answers, derivatives: Derivatives) -> Any:
        raise NotImplementedError

    def most_steps(self, run: Any) -> jax.Array:
        return jnp.asarray(self.plan.steps(self.solver, run.search.space.unpadded_dimension), jnp.int32)

    def evaluations(self, state: SearchState, steps: Any) -> jax.Array:
        """How many have been spent in this environment after so many steps."""
        dimension = state.space.unpadded_dimension
        full_steps = self.plan.full_steps(self.solver, dimension)
        on_population = state.population_size if self.plan.announced else 0
        on_full_steps = jnp.minimum(steps, full_steps) * self.plan.batch_size(self.solver, dimension)
        return (on_population + on_full_steps + (steps > full_steps) * self.plan.remainder).astype(jnp.int32)

    def _advanced(self, run: Any, old_best: Evaluated, new_best: Evaluated, points: Evaluated) -> Progress:
        """The progress after one more step."""
        steps, history, total = run.progress
        evaluations = self.evaluations(run.search, steps + 1)
        if total is not None:
            total += sum_of_best(old_best, points, evaluations - self.evaluations(run.search, steps))
        opening = int(self.plan.announced)  # the population's evaluation counts as the first batch
        history = recorded(history, new_best, evaluations, steps + opening, self.most_steps(run) + opening)
        return Progress(steps + 1, history, total)

    def report(self, run: Any) -> Report:
        best = run.best.population
        error = self.solver.optimizer.optimality_error(run.search.optimizer_state)
        return Report(best, best, error, self.evaluations(run.search, run.progress.steps))

    def _outcome(self, run: Any, space: Space, best: Evaluated, up_to_date: Any = True) -> Outcome:
        conclusion = Conclusion(*search.conclude(self.solver, run.search, best, up_to_date), best.values)
        steps, history, total = run.progress
        evaluations = self.evaluations(run.search, steps)
        result = result_of(space, conclusion, evaluations, history, run.detection)
        return Outcome(result, mean_best=None if total is None else total / evaluations)


def _answer(environment: Environment, cut: _Cut | None, query: Query) -> tuple[Answers, Derivatives]:
    if cut is None:
        return environment.answer(query)

    def in_part() -> tuple[Answers, Derivatives]:
        size = len(query.x)
        covered = query.x[jnp.array([*range(cut.head), *range(size - cut.tail, size)])]
        return with_unevaluated(environment.evaluate(covered), cut.head, size - len(covered)), Derivatives()

    if not is_traced(cut.applies):  # a black box is being called from Python
        return in_part() if cut.applies else environment.answer(query)
    return loops.cond(cut.applies, in_part, lambda: environment.answer(query))


def _space(environment: Environment, _: None) -> Space:
    return environment.space()


def _evaluate(environment: Environment, _: None, x: jax.Array) -> Answers:
    return environment.evaluate(x)


def _probe(environment: Environment, _: None, x: jax.Array) -> tuple[Space, Evaluated]:
    """The new space, and the old best point in it, as a batch of one."""
    space = environment.space()
    x = space.project(x[None])
    return space, environment.evaluate(x).at(x)


class Opening(NamedTuple):
    """An environment whose population has been chosen, but not evaluated."""

    search: SearchState
    probe: Evaluated
    skipped: jax.Array  # the member whose evaluation the probe has used up
    detection: Detection


class AnnouncedRun(NamedTuple):
    search: SearchState
    progress: Progress
    detection: Detection

    @property
    def best(self) -> Evaluated:
        return self.search.best


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AnnouncedChanges(_AskTell):
    """An environment starts with a probe: the old best point is evaluated again, which shows what has changed.

    The solver then responds, and all members but one are evaluated. That one takes the probe's values if it is the
    probed point. Otherwise it stays unevaluated, or for a user's optimizer becomes a copy of the last one that was
    evaluated. The probe then cannot become the best point.
    """

    order: int = dataclasses.field(metadata={"static": True})  # of the exact derivatives that the steps take
    repeats_a_point: bool = dataclasses.field(default=False, metadata={"static": True})  # so that any noise shows

    def init(self, key: jax.Array, space: Space, starts: jax.Array | None) -> SearchState:
        state = search.init(self.solver, key, space, starts)
        x = state.population.x
        if not self.repeats_a_point or len(x) <= (1 if starts is None else len(starts)):
            return state
        # The first member is then evaluated twice: as the probe, and with the population.
        return state._replace(population=state.population._replace(x=x.at[-1].set(x[0])))

    def start(self, runner: Runner, state: Any, repeats: Any) -> Any:
        space, probe = runner.problem_part(_probe, runner.solver_part(AnnouncedChanges.best_point, state))
        opening, others = runner.solver_part(AnnouncedChanges.respond, state, space, probe, repeats)
        return runner.solver_part(type(self).begin, opening, others, runner.problem_part(_evaluate, others))

    def best_point(self, state: SearchState) -> jax.Array:
        return state.best.x

    def respond(
        self, state: SearchState, space: Space, probe: Evaluated, repeats: jax.Array
    ) -> tuple[Opening, jax.Array]:
        """Detect a change and respond to it. Also gives the members that are left to evaluate."""
        changed, change = search.detect(self.solver, state, state.best.values, take(probe.values, 0), space)
        changed &= state.started & ~repeats
        state = search.respond(self.solver, state, changed, change, space)
        x = state.population.x
        # The last copy of the probed point, or else the last member.
        skipped = len(x) - 1 - lax.argmax(jnp.all(x == probe.x, axis=1)[::-1], 0, jnp.int32)
        index = jnp.arange(len(x) - 1, dtype=jnp.int32)
        detection = detection_at_start(changed, search.sensitive(self.solver, change), repeats)
        return Opening(state, probe, skipped, detection), take(x, index + (index >= skipped))

    def begin(self, opening: Opening, other_points: jax.Array, answers: Answers) -> AnnouncedRun:
        state, probe, skipped, detection = opening
        others = answers.at(other_points)
        size = state.population_size
        # If the response kept no copy of the best point, the skipped member has no values until its first trial.
        x = take(state.population.x, skipped)[None]
        substitute = unevaluated(x, state.space)
        if not has_built_in_optimizer(self.solver):  # a user's is promised members that all have values
            substitute = take(join(probe, others), slice(-1, None))
        skipped_member = tree_where(jnp.all(x == probe.x), probe, substitute)
        index = jnp.arange(size, dtype=jnp.int32)
        members = take(join(others, skipped_member), jnp.where(index == skipped, size - 1, index - (index > skipped)))
        steps = self.plan.full_steps(self.solver, state.space.unpadded_dimension)
        state = search.begin(self.solver, state, members, ~(state.started & detection.repeats), steps)
        total = sum_of_best(take(probe, 0), join(probe, others), size) if self.plan.averages_best else None
        progress = Progress(jnp.int32(0), first_history(state.best, size, self.plan.history), total)
        return AnnouncedRun(state, progress, detection)

    def ask(self, run: AnnouncedRun) -> tuple[AnnouncedRun, Query]:
        state, x = search.ask(self.solver, run.search, self.order)
        request = self.solver.optimizer.derivative_request(state.optimizer_state, state.space) if self.order else None
        return run._replace(search=state), Query(x, request, self.finished(run))

    def tell(self, run: AnnouncedRun, query: Query, answers: Answers, derivatives: Derivatives) -> AnnouncedRun:
        points = answers.at(query.x)
        state = search.tell(self.solver, run.search, points, derivatives)
        advanced = AnnouncedRun(state, self._advanced(run, run.search.best, state.best, points), run.detection)
        # In a batch, the runs that have finished wait for the others.
        return advanced if query.finished is None else tree_where(query.finished, run, advanced)

    def finished(self, run: AnnouncedRun) -> jax.Array | None:
        return self.solver.optimizer.has_finished(run.search.optimizer_state)

    def outcome(self, run: AnnouncedRun) -> tuple[Outcome, SearchState]:
        return self._outcome(run, run.search.space, run.best), run.search


class UnannouncedRun(NamedTuple):
    tracking: TrackingState
    best: Evaluated  # of this environment. The solver may miss the change, so its own best point may be older
    progress: Progress
    detection: Detection

    @property
    def search(self) -> SearchState:
        return self.tracking.search


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UnannouncedChanges(_AskTell):
    """The solver is not told when an environment ends. It probes in every batch, as a `Tracker` does."""

    def init(self, key: jax.Array, space: Space, starts: jax.Array | None) -> TrackingState:
        return probing.start(self.solver, key, space, starts)

    def start(self, runner: Runner, state: Any, repeats: Any) -> Any:
        return runner.solver_part(UnannouncedChanges.enter, state, runner.problem_part(_space), repeats)

    def enter(self, state: TrackingState, space: Space, repeats: jax.Array) -> UnannouncedRun:
        solver = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), self.solver, state.solver)
        # Moved bounds cannot be hidden, since every point has to lie inside them.
        state = state._replace(solver=solver, space=space)
        best = unevaluated(space.project(state.search.best.x), space)
        total = jnp.zeros(()) if self.plan.averages_best else None
        progress = Progress(jnp.int32(0), first_history(best, 0, self.plan.history), total)
        return UnannouncedRun(state, best, progress, Detection(jnp.int32(0), jnp.int32(-1), state.sensitive, repeats))

    def ask(self, run: UnannouncedRun) -> tuple[UnannouncedRun, Query]:
        return run, Query(probing.points(run.tracking))

    def tell(self, run: UnannouncedRun, query: Query, answers: Answers, derivatives: Derivatives) -> UnannouncedRun:
        points = answers.at(query.x)
        tracking = probing.advance(run.tracking, points)
        best = search.keep_best(run.best, points)
        progress = self._advanced(run, run.best, best, points)
        alarms = run.detection.alarms + tracking.changes - run.tracking.changes
        is_first_alarm = (run.detection.delay < 0) & (alarms > 0)
        delay = jnp.where(is_first_alarm, self.evaluations(run.search, progress.steps), run.detection.delay)
        detection = Detection(alarms, delay, tracking.sensitive, run.detection.repeats)
        return UnannouncedRun(tracking, best, progress, detection)

    def finished(self, run: UnannouncedRun) -> None:
        """It has to keep probing."""

    def outcome(self, run: UnannouncedRun) -> tuple[Outcome, TrackingState]:
        knows_environment = (run.detection.alarms > 0) | run.detection.repeats
        up_to_date = knows_environment & (run.tracking.members_evaluated == run.search.population_size)
        # Under noise, only the solver's own best point has values that are means of several evaluations.
        confirmed = confirmed_best(run.tracking.monitor, run.search.best, run.tracking.space)
        best = tree_where(up_to_date & self.solver.detector.learns_noise, confirmed, run.best)
        return self._outcome(run, run.tracking.space, best, up_to_date), run.tracking
