"""The `Method` for announced changes with `tolerance="auto"`, which spends part of the budget on repeated evaluations.

The best of many noisy evaluations is too good, and is often infeasible in truth. So an environment has these stages:

| Stage | Steps | Evaluates |
|---|---|---|
| measuring | the first | the best member, in every row. If its values never differ, the search takes all other steps |
| search | most | the optimizer's trials. Meanwhile `change.selection` keeps some of them as candidates |
| selection | the next | the candidates: first all in turn, and then the most promising one |
| estimation | the last | the selected candidate. Only these evaluations give the reported f, so that it has no bias |

If another candidate takes over in the very last step, its f is the mean of its evaluations in the selection.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support import loops
from jaxdcop._support.trees import take, tree_where
from jaxdcop.change import selection
from jaxdcop.change.selection import Candidates, Tally
from jaxdcop.derivatives.dense import VALUES
from jaxdcop.methods import search
from jaxdcop.methods.announced import AnnouncedChanges, Entered, Responded, Searching
from jaxdcop.methods.record import Record, outcome_of, recorded, report_of
from jaxdcop.methods.search import SearchState
from jaxdcop.methods.step import Answer, Method, Outcome, Query
from jaxdcop.problem.points import Evaluated, Population, as_vector
from jaxdcop.problem.space import Space
from jaxdcop.results.result import Report

# Heuristics. With 1,000 evaluations, they resolve about a fifth of the noise's standard deviation.
_REPEATED_SHARE = 0.3  # of the steps, for selection and estimation together
_UNIFORM_SHARE = 0.3  # of those, for all candidates in turn
_ESTIMATION_SHARE = 0.3  # of those, for the selected candidate


class NoisyRun(NamedTuple):
    search: SearchState
    record: Record
    candidates: Candidates
    repeated_steps: jax.Array  # of selection and estimation, so far
    selected: jax.Array  # the index of the candidate to report
    final_f: Tally  # of its evaluations in the last stage

    @property
    def searching(self) -> Searching:
        return Searching(self.search, self.record)

    @property
    def best(self) -> Evaluated:
        """Until a candidate has been evaluated again, the search's best point."""
        candidates = self.candidates
        tallies = take(candidates.tallies, self.selected)
        f = jnp.where(self.final_f.samples > 0, self.final_f.means, tallies.means[:1])
        tallies = tallies._replace(means=tallies.means.at[:1].set(f))
        x = take(candidates.points.x, self.selected)
        confirmed = selection.with_confidence(x, tallies, selection.deviations(candidates), self.search.space)
        return tree_where((self.repeated_steps > 0) & (tallies.samples > 0), confirmed, self.search.best)


class _Stage(NamedTuple):
    """Of the next step. Each field but the last is a flag."""

    measuring: jax.Array
    searching: jax.Array
    uniform: jax.Array
    estimating: jax.Array
    repeated_steps: jax.Array  # that selection and estimation have in all


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NoisyChanges(Method[SearchState, NoisyRun]):
    derivative_order: int = dataclasses.field(metadata={"static": True})  # 0 if the steps take no exact derivatives

    opening_steps = AnnouncedChanges.opening_steps

    @property
    def _plain(self) -> AnnouncedChanges:
        """The method without repeated evaluations, which opens each environment and takes the steps of the search."""
        return AnnouncedChanges(self.solver, self.plan, self.derivative_order)

    def init(self, key: jax.Array, space: Space, starts: jax.Array | None) -> SearchState:
        return self._plain.init(key, space, starts)

    def enter(self, state: SearchState, space: Space, repeats: jax.Array) -> Entered:
        return self._plain.enter(state, space, repeats)

    def ask(self, run: Entered | Responded | NoisyRun) -> tuple[Entered | Responded | NoisyRun, Query]:
        if not isinstance(run, NoisyRun):
            return run, self._plain.ask(run)[1]
        stage = self._stage(run)
        asked, query = self._plain.ask(run.searching)
        run = run._replace(search=tree_where(stage.searching, asked.search, run.search))
        # Until the selection starts, every candidate may still be replaced.
        estimate = search.estimate_under_noise(self.solver, run.search)
        completed = selection.completed(run.candidates, estimate, run.search.space)
        starts_selection = ~stage.measuring & ~stage.searching & (run.repeated_steps == 0)
        run = run._replace(candidates=tree_where(starts_selection, completed, run.candidates))

        repeated = take(run.candidates.points.x, self._repeated_candidates(run, stage, len(query.points)))
        request = query.request and query.request._replace(kind=jnp.where(stage.searching, query.request.kind, VALUES))
        return run, Query(jnp.where(stage.searching, query.points, repeated), request, self.finished(run), query.cut)

    def tell(self, run: Entered | Responded | NoisyRun, query: Query, answer: Answer) -> Responded | NoisyRun:
        if not isinstance(run, NoisyRun):
            opened = self._plain.tell(run, query, answer)
            if isinstance(opened, Responded):
                return opened
            zero = jnp.int32(0)
            return NoisyRun(
                *opened, selection.first_candidates(opened.search.best), zero, zero, selection.empty_tally(1)
            )
        stage = self._stage(run)
        points = answer.at(query)
        space = run.search.space

        def after_search() -> NoisyRun:
            state = search.tell(self.solver, run.search, points, answer.derivatives)
            return run._replace(search=state, candidates=selection.offered(run.candidates, points, space))

        def after_repeats() -> NoisyRun:
            indices = self._repeated_candidates(run, stage, len(query.points))
            candidates = selection.with_repeats(run.candidates, indices, points)
            is_final = jnp.isfinite(points.violation) & stage.estimating
            final_f = selection.added(run.final_f, as_vector(points.values)[:, :1], is_final)
            # The last stage may show that the selected candidate was only lucky. Another that passes then takes over.
            best = selection.best_confirmed(candidates, space)
            takes_over = ~selection.passes(candidates, run.selected, space) & selection.passes(candidates, best, space)
            return run._replace(
                candidates=candidates,
                repeated_steps=run.repeated_steps + ~stage.measuring,
                selected=jnp.where(stage.estimating & ~takes_over, run.selected, best),
                final_f=tree_where(takes_over, selection.empty_tally(1), final_f),
            )

        advanced = loops.cond(stage.searching, after_search, after_repeats)
        record = recorded(self, run.record, advanced.search, advanced.best)
        return advanced._replace(record=record)

    def most_steps(self, run: NoisyRun) -> jax.Array:
        return self._plain.most_steps(run.searching)

    def finished(self, run: NoisyRun) -> jax.Array | None:
        has_searched = self._plain.finished(run.searching)
        if has_searched is None:
            return None
        return has_searched & (run.record.steps > 0) & (run.repeated_steps >= self._stage(run).repeated_steps)

    def report(self, run: NoisyRun) -> Report:
        return report_of(self, run.record, run.search, run.best)

    def members(self, run: Responded | NoisyRun) -> Population | None:
        return run.search.population if isinstance(run, NoisyRun) else None

    def leave(self, run: NoisyRun) -> tuple[Outcome, SearchState]:
        # What the optimizer has concluded from single evaluations holds only if they have no noise.
        up_to_date = run.repeated_steps == 0
        return outcome_of(self, run.record, run.search, run.search.space, run.best, up_to_date), run.search

    def _stage(self, run: NoisyRun) -> _Stage:
        steps = self.plan.full_steps(self.solver, run.search.space.unpadded_dimension)
        planned = jnp.minimum(jnp.maximum(jnp.round(_REPEATED_SHARE * steps), 2), steps - 1).astype(jnp.int32)
        planned *= jnp.any(selection.deviations(run.candidates) > 0)
        has_searched = self._plain.finished(run.searching)
        is_time = (run.record.steps >= steps - planned) | (has_searched is not None and has_searched)
        measuring = run.record.steps == 0
        repeating = ~measuring & (planned > 0) & is_time
        first_of_estimation = jnp.maximum(planned - jnp.ceil(_ESTIMATION_SHARE * planned), 1)
        return _Stage(
            measuring=measuring,
            searching=~measuring & ~repeating,
            uniform=repeating & (run.repeated_steps < _UNIFORM_SHARE * planned),
            estimating=repeating & (run.repeated_steps >= first_of_estimation),
            repeated_steps=planned,
        )

    def _repeated_candidates(self, run: NoisyRun, stage: _Stage, rows: int) -> jax.Array:
        """The index of the candidate that each row of the batch evaluates."""
        own_rows = self.solver.optimizer.rows(run.search.space.unpadded_dimension)
        in_turn = (run.repeated_steps * own_rows + jnp.arange(rows, dtype=jnp.int32)) % selection.CANDIDATES
        evaluations_left = (stage.repeated_steps - run.repeated_steps) * own_rows * (1 - _ESTIMATION_SHARE)
        promising = selection.most_promising(run.candidates, evaluations_left, run.search.space)
        one = jnp.where(stage.measuring | stage.estimating, run.selected, promising)
        return jnp.where(stage.uniform, in_turn, one).astype(jnp.int32)
