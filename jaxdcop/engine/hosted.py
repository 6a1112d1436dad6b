"""The stages and the problem as separate programs, called in turn from Python.

The stages do not depend on the problem's functions, so they are compiled once for its sizes and
kept. An edited function then costs only its own compilation. State travels as one packed array.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.compilation.executables import Library
from jaxdcop._support.compilation.packing import Packed, pack, unpack
from jaxdcop._support.draws import folded
from jaxdcop._support.trees import as_row, choose, take
from jaxdcop.engine import stages
from jaxdcop.engine.budget import Plan
from jaxdcop.engine.fused import Scheduled
from jaxdcop.engine.solver import Solver, is_built_in
from jaxdcop.model.prepared import PreparedProblem, space_at
from jaxdcop.model.result import Result


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Start:
    """What a new search needs, in place of a state."""

    key: jax.Array
    starts: Any
    runs: int | None = dataclasses.field(metadata={"static": True})


class _Carry(NamedTuple):
    solver: Solver
    plan: Plan
    step: jax.Array
    content: Any


def _lift(batched: bool, function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(function) if batched else function


def _with_probe(solver: Solver, plan: Plan, state: Any) -> tuple[Packed, jax.Array]:
    return pack(_Carry(solver, plan, jnp.int32(0), state)), stages.search_of(state).best.x


def start_runs(solver: Solver, start: Start, space: Any, announced: bool) -> Any:
    def one_run(key: jax.Array) -> Any:
        return stages.start(solver, key, space, start.starts, announced)

    if start.runs is None:
        return one_run(start.key)
    return jax.vmap(lambda run: one_run(folded(start.key, run)))(jnp.arange(start.runs, dtype=jnp.uint32))


# The solver's programs.


def _start(runs: int | None, solver: Solver, plan: Plan, key: jax.Array, starts: Any, space: Packed) -> Any:
    return _with_probe(solver, plan, start_runs(solver, Start(key, starts, runs), unpack(space), plan.announced))


def _open(batched: bool, packed: Packed, survey: Packed) -> tuple[Packed, jax.Array]:
    carry = unpack(packed)
    opened, others = _lift(batched, partial(stages.open_, carry.solver))(carry.content, *unpack(survey))
    return pack(carry._replace(content=opened)), others


def _begin(batched: bool, order: int, packed: Packed, reply: Packed) -> tuple[Packed, Packed]:
    carry, told = unpack(packed), unpack(reply)
    if carry.plan.announced:
        run = _lift(batched, partial(stages.begin, carry.solver, carry.plan))(carry.content, told)
    else:
        run = _lift(batched, partial(stages.enter, carry.solver, carry.plan))(carry.content, told[0], told[2])
    return _ask(batched, order, carry._replace(content=run))


def _ask(batched: bool, order: int, carry: _Carry) -> tuple[Packed, Packed]:
    """Asking changes an optimizer's memory, so after the last step it is undone."""
    run, query = _lift(batched, partial(stages.ask, carry.solver, order))(carry.content)
    goes_on = carry.step < carry.plan.steps(carry.solver, query.x.shape[-1])
    run = jax.tree.map(lambda new, old: new if new is old else choose(goes_on, new, old), run, carry.content)
    return pack(carry._replace(content=run)), pack(query)


def _step(batched: bool, order: int, packed: Packed, reply: Packed) -> tuple[Packed, Packed]:
    solver, plan, index, run = unpack(packed)
    run = _lift(batched, partial(stages.tell, solver, plan, index))(run, *unpack(reply))
    return _ask(batched, order, _Carry(solver, plan, index + 1, run))


def _close(batched: bool, packed: Packed) -> tuple[Packed, jax.Array, Packed]:
    solver, plan, _, run = unpack(packed)
    result = _lift(batched, partial(stages.close, solver, plan))(run)
    return *_with_probe(solver, plan, result.state), pack(result._replace(state=None))


def _state(packed: Packed) -> Any:
    return unpack(packed).content


# The problem's programs.


def _space(problem: PreparedProblem, params: Any) -> Packed:
    return pack(space_at(problem, params))


def _survey(batched: bool, probes: bool, problem: PreparedProblem, params: Any, previous: Any, x: jax.Array) -> Packed:
    def one_run(previous: Any, x: jax.Array) -> Any:
        world = Scheduled(problem, as_row(params), previous)
        space = world.space(0)
        return space, world.evaluate(0, space.project(x[None])) if probes else None, world.repeats(0)

    shared = [leaf.shape for leaf in jax.tree.leaves(previous)] == [leaf.shape for leaf in jax.tree.leaves(params)]
    return pack(jax.vmap(one_run, (None if shared else 0, 0))(previous, x) if batched else one_run(previous, x))


def _evaluate(batched: bool, problem: PreparedProblem, params: Any, x: jax.Array) -> Packed:
    return pack(_lift(batched, partial(Scheduled(problem, as_row(params), params).evaluate, 0))(x))


def _answer(batched: bool, problem: PreparedProblem, params: Any, query: Packed) -> Packed:
    return pack(_lift(batched, partial(Scheduled(problem, as_row(params), params).answer, 0))(unpack(query)))


def _answer_in_part(batched: bool, plan: Plan, problem: PreparedProblem, params: Any, query: Packed) -> Packed:
    world = Scheduled(problem, as_row(params), params)

    def one_run(x: jax.Array) -> Any:
        return stages.filled(plan, world.evaluate(0, stages.covered(plan, x)), x, world.space(0)), None

    return pack(_lift(batched, one_run)(unpack(query).x))


class _Host:
    """With `rehearsal` nothing runs: programs are only fetched, and give the shapes of their results."""

    def __init__(
        self, library: Library, solver: Solver, problem: PreparedProblem, plan: Plan, batched: bool, order: int
    ) -> None:
        self.library, self.solver, self.problem, self.plan = library, solver, problem, plan
        self.batched, self.order, self.rehearsal = batched, order, True
        self._keep = {False: is_built_in(solver), True: not problem.calls_python}
        self._programs: dict[Any, Any] = {}

    def call(self, function: Callable[..., Any], static: Any, *arguments: Any) -> Any:
        # Only the first `previous` may have an axis of runs, so a survey can have two forms.
        program = None if function is _survey else self._programs.get(function)
        if program is None:
            users = isinstance(arguments[0], PreparedProblem)
            program = self.library.get(function, *arguments, static=static, keep=self._keep[users], quickly=not users)
            self._programs[function] = program
        return program.result if self.rehearsal else program(*arguments)

    def first(self, state: Any, params: Any) -> tuple[Packed, jax.Array]:
        if not isinstance(state, Start):
            return self.call(_with_probe, (), self.solver, self.plan, state)
        space = self.call(_space, (), self.problem, params)
        return self.call(_start, (state.runs,), self.solver, self.plan, state.key, state.starts, space)

    def environment(self, carry: Packed, x: jax.Array, params: Any, previous: Any) -> tuple[Packed, jax.Array, Packed]:
        problem, plan, batched, solving = self.problem, self.plan, (self.batched,), (self.batched, self.order)
        reply = self.call(_survey, (self.batched, plan.announced), problem, params, previous, x)
        if plan.announced:
            carry, others = self.call(_open, batched, carry, reply)
            reply = self.call(_evaluate, batched, problem, params, others)
        carry, query = self.call(_begin, solving, carry, reply)
        steps = int(plan.whole_steps(self.solver, problem.dimension))
        if steps and self.rehearsal:
            self.call(_step, solving, carry, self.call(_answer, batched, problem, params, query))
        elif steps:
            # The bare programs, since this loop is all of the overhead.
            answer, step = self._programs[_answer].flat, self._programs[_step].flat
            inputs, words, asked = jax.tree.leaves((problem, params)), carry.words, query.words
            stops = unpack(Packed(np.asarray(asked), query.layout)).idle is not None
            for _ in range(steps):
                if stops and unpack(Packed(np.asarray(asked), query.layout)).idle.all():
                    break
                words, asked = step(words, *answer(*inputs, asked))
            carry, query = Packed(words, carry.layout), Packed(asked, query.layout)
        if plan.remainder:
            static = (self.batched, Plan(0, plan.remainder, 0, plan.announced))
            carry, _ = self.call(_step, solving, carry, self.call(_answer_in_part, static, problem, params, query))
        return self.call(_close, batched, carry)


def follow(
    library: Library, solver: Solver, world: Scheduled, state: Any, plan: Plan, done: Callable[[], Any] | None = None
) -> Result:
    """Go through a schedule of NumPy arrays, from a state or a `Start`. `done` is called after each environment."""
    problem, schedule, previous = world
    problem = jax.device_put(problem)  # once, and not at each step
    batched = state.runs is not None if isinstance(state, Start) else stages.search_of(state).step.ndim > 0
    first = take(schedule, 0)
    host = _Host(
        library,
        solver,
        problem,
        plan,
        batched,
        stages.exact_order(solver, plan, world.order()),
    )
    with library.side_by_side():
        host.call(_state, (), host.environment(*host.first(state, first), first, previous)[0])
    host.rehearsal, rows = False, []
    carry, x = host.first(state, first)
    for t in range(len(jax.tree.leaves(schedule)[0])):
        params = jax.tree.map(lambda leaf, t=t: leaf[t, ...], schedule)
        carry, x, row = host.environment(carry, x, params, previous)
        previous = params
        rows.append(row.words)
        if done is not None:
            row.words.block_until_ready()
            done()
    result = unpack(Packed(np.stack([np.asarray(words) for words in rows]), row.layout))
    result = jax.device_put(jax.tree.map(lambda leaf: np.swapaxes(leaf, 0, int(batched)), result))
    return result._replace(state=host.call(_state, (), carry))
