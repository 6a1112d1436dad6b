"""The `Method` of an ask/tell optimizer that is told when an environment starts.

| Step | Evaluates | Then |
|---|---|---|
| the first opening step | a *probe*: the old best point again | the change is detected, and the solver responds |
| the second | the population, but for one member | the optimizer begins the environment |
| every other | the optimizer's batch | the optimizer is told the values |

The probe has used up one member's evaluation. That member takes the probe's values if it is the probed point.
Otherwise it stays unevaluated, or for a user's optimizer becomes a copy of the last one that was evaluated.
The probe then cannot become the best point.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdcop._support.trees import join, take, tree_where
from jaxdcop.methods import search
from jaxdcop.methods.record import Detection, Record, detection_at_start, first_record, outcome_of, recorded, report_of
from jaxdcop.methods.search import SearchState
from jaxdcop.methods.solver import has_built_in_optimizer
from jaxdcop.methods.step import Answer, Cut, Method, Outcome, Query
from jaxdcop.optimizers import Hybrid
from jaxdcop.problem.points import Evaluated, Population, unevaluated
from jaxdcop.problem.space import Space
from jaxdcop.results.result import Report


class Entered(NamedTuple):
    """Before the probe."""

    search: SearchState  # still in the old space
    space: Space
    repeats: jax.Array


class Responded(NamedTuple):
    """The population has been chosen, but not evaluated."""

    search: SearchState
    probe: Evaluated  # as a batch of one
    skipped: jax.Array  # the member whose evaluation the probe has used up
    detection: Detection


class Searching(NamedTuple):
    search: SearchState
    record: Record


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AnnouncedChanges(Method[SearchState, Searching]):
    derivative_order: int = dataclasses.field(metadata={"static": True})  # 0 if the steps take no exact derivatives
    repeats_a_point: bool = dataclasses.field(default=False, metadata={"static": True})  # so that any noise shows

    opening_steps = 2

    def init(self, key: jax.Array, space: Space, starts: jax.Array | None) -> SearchState:
        state = search.init(self.solver, key, space, starts)
        x = state.population.x
        if not self.repeats_a_point or len(x) <= (1 if starts is None else len(starts)):
            return state
        # The first member is then evaluated twice: as the probe, and with the population.
        return state._replace(population=state.population._replace(x=x.at[-1].set(x[0])))

    def enter(self, state: SearchState, space: Space, repeats: jax.Array) -> Entered:
        return Entered(state, space, repeats)

    def ask(self, run: Entered | Responded | Searching) -> tuple[Entered | Responded | Searching, Query]:
        if isinstance(run, Entered):
            return run, Query(run.space.project(run.search.best.x[None]), is_opening=True)
        if isinstance(run, Responded):
            index = jnp.arange(run.search.population_size - 1, dtype=jnp.int32)
            return run, Query(take(run.search.population.x, index + (index >= run.skipped)), is_opening=True)
        state, x = search.ask(self.solver, run.search, self.derivative_order)
        optimizer = self.solver.optimizer
        request = None
        if self.derivative_order and isinstance(optimizer, Hybrid):
            request = optimizer.derivative_request(state.optimizer_state, state.space)
        cut = Cut(self.plan.remainder, 0) if self.plan.remainder else None
        return run._replace(search=state), Query(x, request, self.finished(run), cut)

    def tell(self, run: Entered | Responded | Searching, query: Query, answer: Answer) -> Responded | Searching:
        points = answer.at(query)
        if isinstance(run, Entered):
            return self._respond(run, points)
        if isinstance(run, Responded):
            return self._begin(run, points)
        state = search.tell(self.solver, run.search, points, answer.derivatives)
        return Searching(state, recorded(self, run.record, state, state.best))

    def most_steps(self, run: Searching) -> jax.Array:
        return jnp.asarray(self.plan.steps(self.solver, run.search.space.unpadded_dimension), jnp.int32)

    def finished(self, run: Searching) -> jax.Array | None:
        optimizer = self.solver.optimizer
        return optimizer.has_finished(run.search.optimizer_state) if isinstance(optimizer, Hybrid) else None

    def report(self, run: Searching) -> Report:
        return report_of(self, run.record, run.search, run.search.best)

    def members(self, run: Responded | Searching) -> Population | None:
        return run.search.population if isinstance(run, Searching) else None

    def leave(self, run: Searching) -> tuple[Outcome, SearchState]:
        return outcome_of(self, run.record, run.search, run.search.space, run.search.best), run.search

    def _respond(self, run: Entered, probe: Evaluated) -> Responded:
        state, space, repeats = run
        changed, change = search.detect(self.solver, state, state.best.values, take(probe.values, 0), space)
        changed &= state.started & ~repeats
        state = search.respond(self.solver, state, changed, change, space)
        x = state.population.x
        # The last copy of the probed point, or else the last member.
        skipped = len(x) - 1 - lax.argmax(jnp.all(x == probe.x, axis=1)[::-1], 0, jnp.int32)
        detection = detection_at_start(changed, search.sensitive(self.solver, change), repeats)
        return Responded(state, probe, skipped, detection)

    def _begin(self, run: Responded, others: Evaluated) -> Searching:
        state, probe, skipped, detection = run
        size = state.population_size
        x = take(state.population.x, skipped)[None]
        if has_built_in_optimizer(self.solver):
            substitute = unevaluated(x, state.space)  # until its first trial
        else:
            substitute = take(join(probe, others), slice(-1, None))  # a user's is promised members that all have values
        skipped_member = tree_where(jnp.all(x == probe.x), probe, substitute)
        index = jnp.arange(size, dtype=jnp.int32)
        members = take(join(others, skipped_member), jnp.where(index == skipped, size - 1, index - (index > skipped)))
        steps = self.plan.full_steps(self.solver, state.space.unpadded_dimension)
        state = search.begin(self.solver, state, members, ~(state.started & detection.repeats), steps)
        return Searching(state, first_record(self.plan, detection, state.best, size))
