"""Many runs of the problems of one size class, as one executable.

Compiling the solver takes seconds, so problems of similar size are padded, and share one copy of it. The compiled loop
runs as it does for one problem. It gets a method that is mapped over the batch, and environments that answer for it.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxdcop._support.trees import AnyArray, PyTree, Tree, signature, stack, take
from jaxdcop.compilation.packing import Packed, pack
from jaxdcop.methods.solver import Solver
from jaxdcop.methods.step import Answer, Functions, Method, Outcome, Query, Run, State
from jaxdcop.optimizers import Hybrid, Newton
from jaxdcop.problem.schedule import length_of
from jaxdcop.problem.space import Space
from jaxdcop.results.result import Report
from jaxdcop.solving import compiled_loop
from jaxdcop.solving.environments import ProblemSequence, TracedEnvironment
from jaxdcop.solving.padding import Padded, Padding, pad, paddings_of_class, shape_of, size_class


@dataclasses.dataclass(frozen=True)
class BatchLayout:
    """`runs` of a problem are evolved together; if `wide`, so are the problems of a size class."""

    runs: int
    wide: bool


class RunInputs(NamedTuple):
    """What differs between the runs of a size class, beside their keys. Each array has a leading axis of runs."""

    schedules: dict[int, PyTree]  # by the problem's index in the class, for those that have one for each run
    optima: AnyArray | None = None  # (run, problem, environment), for a method that is `Measured`


def run_key(seed: ArrayLike, tag: ArrayLike, run: ArrayLike) -> jax.Array:
    """The key of one run of one problem, whatever else is in the batch."""
    return jax.random.fold_in(jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), tag), run)


def size_classes(solver: Solver, sequences: Sequence[ProblemSequence], announced: bool) -> list[list[int]]:
    """Which problems share a copy of the solver."""
    classes = defaultdict(list)
    for index, (problem, schedule, _) in enumerate(sequences):
        # `newton` is compiled together with its problem, and a black box is called from Python.
        is_alone = isinstance(solver.optimizer, Newton) or problem.black_box
        key = (
            index if is_alone else None,
            size_class(solver, shape_of(problem), announced),
            (problem.integers is None, problem.starts is None, problem.unbounded, length_of(schedule)),
            problem.modes.order if isinstance(solver.optimizer, Hybrid) else None,
        )
        classes[key].append(index)
    return list(classes.values())


def solve_class(
    layout: BatchLayout,
    method: Method,
    sequences: Sequence[ProblemSequence],
    tags: jax.Array,
    seed: jax.Array,
    runs: jax.Array,
    inputs: RunInputs | None = None,
) -> Packed:
    """The padded outcomes of the numbered `runs`, with the axes (run, problem, environment)."""
    paddings = paddings_of_class(method.solver, [shape_of(sequence.problem) for sequence in sequences])
    keys = jax.vmap(jax.vmap(run_key, (None, 0, None)), (None, None, 0))(seed, tags, runs)
    whole = _Problems(sequences, paddings, inputs or RunInputs({}), problem_index=None)
    if layout.wide:
        return jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 1, 2), _all_runs(layout, method, whole, keys))

    def one_problem(index_and_keys: tuple[jax.Array, jax.Array]) -> Packed:
        index, keys = index_and_keys
        return _all_runs(layout, method, _selected(whole, index), keys)

    outcomes = lax.map(one_problem, (jnp.arange(len(sequences)), keys.T))
    return jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), outcomes)


class _Problems(NamedTuple):
    """With a `problem_index`, only that one runs, and the optima are its own. Otherwise all run side by side."""

    sequences: Sequence[ProblemSequence]
    paddings: Sequence[Padding]
    inputs: RunInputs
    problem_index: jax.Array | None


def _selected(problems: _Problems, index: jax.Array) -> _Problems:
    """The problem with this index. Those that differ only in their numbers become one, and so are compiled once."""
    sequences, paddings, (schedules, optima), _ = problems
    by_code = defaultdict(list)
    for position, sequence in enumerate(sequences):
        leaves, structure = jax.tree.flatten(sequence)
        by_code[structure, tuple(signature(leaves)), position in schedules].append(position)
    groups = list(by_code.values())
    places = {position: (g, member) for g, group in enumerate(groups) for member, position in enumerate(group)}
    branch, member = jnp.array([places[position] for position in range(len(sequences))])[index]

    def chosen(group: list[int], trees: Sequence[PyTree] | dict[int, PyTree]) -> PyTree:
        each = [trees[position] for position in group]
        return each[0] if len(each) == 1 else take(stack(*each), jnp.minimum(member, len(each) - 1))

    own = {g: chosen(group, schedules) for g, group in enumerate(groups) if group[0] in schedules}
    return _Problems(
        sequences=[chosen(group, sequences) for group in groups],
        paddings=[paddings[group[0]] for group in groups],
        inputs=RunInputs(own, None if optima is None else optima[:, index]),
        problem_index=branch,
    )


def _all_runs(layout: BatchLayout, method: Method, problems: _Problems, keys: jax.Array) -> Packed:
    """One group of `layout.runs` after the other."""
    sequences, paddings, inputs, index = problems
    batch = _Batch(index, layout.runs if layout.runs > 1 else None)
    mapped = _MappedMethod(method.solver, method.plan, method, batch)

    def starts_of(sequence: ProblemSequence) -> jax.Array | None:
        starts = sequence.problem.starts
        return None if starts is None else jnp.asarray(pad(starts, paddings[0].padded.dimension))

    def runs_together(group: tuple[jax.Array, RunInputs]) -> Packed:
        keys, (schedules, optima) = group if batch.runs else take(group, 0)

        def environment_at(t: jax.Array) -> _Environments:
            def of_one_run(sequence: ProblemSequence, schedule: PyTree) -> _Own:
                _, params, is_repeated = sequence._replace(schedule=schedule, previous=take(schedule, 0)).at(t)
                return params, is_repeated

            own = {i: batch.over_runs(partial(of_one_run, sequences[i]))(each) for i, each in schedules.items()}
            return _Environments([sequence.at(t) for sequence in sequences], own, paddings, batch)

        starts = batch.by_problem([batch.over_runs(partial(starts_of, sequence)) for sequence in sequences])
        state = mapped.init(keys, environment_at(jnp.int32(0)).space(), starts)
        _, outcome = compiled_loop.run_schedule(
            mapped,
            environment_at,
            state if optima is None else state._replace(optima=optima),
            length_of(sequences[0].schedule),
            steps_differ=index is None and any(padding.idle_points for padding in paddings),
            to_store=batch.map(_packed),
        )
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, 1) if batch.runs else leaf[None], outcome)

    shape = (len(keys) // layout.runs, layout.runs)
    outcomes = lax.map(runs_together, jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), (keys, inputs)))
    return jax.tree.map(lambda leaf: leaf.reshape(len(keys), *leaf.shape[2:]), outcomes)


def _packed(outcome: Outcome) -> Packed:
    """Without what a study does not store, which is then not computed either."""
    result = outcome.result._replace(multipliers=None, diagnosis=None)  # type: ignore[arg-type]
    return pack(outcome._replace(result=result, checked_multipliers=None))


class _Batch(NamedTuple):
    """The leading axes of every array: one of `runs` if there are several, and then one of problems.

    With a `problem_index`, that problem runs by itself, and there is no axis of problems.
    """

    problem_index: jax.Array | None
    runs: int | None

    def over_runs(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        return jax.vmap(function, axis_size=self.runs) if self.runs else function

    def over_problems(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        return jax.vmap(function) if self.problem_index is None else function

    def map(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        return self.over_runs(self.over_problems(function))

    def by_problem(self, functions: Sequence[Callable[..., Tree]], *values: PyTree) -> Tree:
        """As `map`, with a function for each problem that is already mapped `over_runs`."""
        if self.problem_index is not None:
            return lax.switch(self.problem_index, functions, *values)
        axis = 1 if self.runs else 0
        results = (
            each(*jax.tree.map(partial(jnp.take, indices=index, axis=axis), values))
            for index, each in enumerate(functions)
        )
        return jax.tree.map(lambda *leaves: jnp.stack(leaves, axis), *results)


_Own = tuple[PyTree, ArrayLike]  # a run's own parameters, and whether they repeat those before


class _OwnFunctions(Functions):
    """Whose parameters have the batch's axis of runs."""


class _Environments(NamedTuple):
    """One environment of each problem of the class, as one `Environment` for the batch."""

    shared: Sequence[TracedEnvironment]
    own: dict[int, _Own]  # for the problems whose runs do not share it
    paddings: Sequence[Padding]
    batch: _Batch

    def space(self) -> Space:
        return self._by_problem(Padded.space)

    def repeats(self) -> ArrayLike:
        return self._by_problem(Padded.repeats)

    def answer(self, query: Query, is_last: ArrayLike) -> Answer | Functions:
        if query.x is None:
            ((problem, params, _),) = self.shared
            return _OwnFunctions(problem, self.own[0][0]) if self.own else Functions(problem, params)
        return self._by_problem(partial(Padded.answer, is_last=is_last), query)

    def _by_problem(self, function: Callable[..., PyTree], *values: PyTree) -> PyTree:
        """`function(environment, *values)`, for each run and problem."""

        def of_one_run(index: int, own: _Own | None, *values: PyTree) -> PyTree:
            shared = self.shared[index]
            environment = shared if own is None else TracedEnvironment(shared.problem, *own)
            return function(Padded(environment, self.paddings[index]), *values)

        functions = [
            partial(self.batch.over_runs(partial(of_one_run, index)), self.own.get(index))
            for index in range(len(self.shared))
        ]
        return self.batch.by_problem(functions, *values)


@dataclasses.dataclass(frozen=True)
class _MappedMethod(Method[State, Run]):
    """Mapping each function, and not the whole loop, spares JAX from batching the loops again and again."""

    method: Method[State, Run]
    batch: _Batch

    @property
    def opening_steps(self) -> int:  # type: ignore[override]
        return self.method.opening_steps

    def init(self, key: jax.Array, space: Space, starts: jax.Array | None) -> State:
        return self.batch.map(self.method.init)(key, space, starts)

    def enter(self, state: State, space: Space, repeats: jax.Array) -> PyTree:
        return self.batch.map(self.method.enter)(state, space, repeats)

    def ask(self, run: PyTree) -> tuple[PyTree, Query]:
        return self.batch.map(self.method.ask)(run)

    def tell(self, run: PyTree, query: Query, answer: Answer | Functions) -> PyTree:
        def tell_one_run(run: PyTree, query: Query, params: PyTree) -> PyTree:
            functions = Functions(answer.problem, params)  # type: ignore[union-attr]
            return self.batch.over_problems(partial(self.method.tell, answer=functions))(run, query)

        if isinstance(answer, _OwnFunctions):
            return self.batch.over_runs(tell_one_run)(run, query, answer.params)
        if isinstance(answer, Functions):
            return self.batch.over_runs(partial(tell_one_run, params=answer.params))(run, query)
        return self.batch.map(self.method.tell)(run, query, answer)

    def most_steps(self, run: Run) -> jax.Array:
        return self.batch.map(self.method.most_steps)(run)

    def finished(self, run: Run) -> jax.Array | None:
        return self.batch.map(self.method.finished)(run)

    def report(self, run: Run) -> Report:
        return self.batch.map(self.method.report)(run)

    def leave(self, run: Run) -> tuple[Outcome, State]:
        return self.batch.map(self.method.leave)(run)
