"""The loop that runs a `Method` from Python, with an executable for each of its functions.

The method's executables depend only on the problem's padded sizes. So an edited function, or a few more variables,
cost just the compilation of the problem's own functions.
Calling an executable costs time for each array, so every value that passes between them is packed into one.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator
from functools import partial

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxdcop._support.trees import PyTree, take, tree_where
from jaxdcop._support.workers import Workers
from jaxdcop.compilation.executables import Executable, ExecutableCache
from jaxdcop.compilation.jaxprs import is_key
from jaxdcop.compilation.packing import Layout, Packed, as_host_inputs, pack, pack_on_host, unpack
from jaxdcop.methods.solver import is_built_in
from jaxdcop.methods.step import Answer, Functions, Method, Outcome, Query, Run, State
from jaxdcop.problem.schedule import first_shapes, length_of, on_host
from jaxdcop.problem.space import Space
from jaxdcop.results.result import Report
from jaxdcop.results.status import Status
from jaxdcop.solving.checkpoint import NewRuns, first_state
from jaxdcop.solving.environments import HostEnvironment, NoiseCheck, ProblemSequence, TracedEnvironment
from jaxdcop.solving.padded_state import padded_state, unpadded_state
from jaxdcop.solving.padding import Padded, Padding, pad, padding_of_one, shape_of, unpadded
from jaxdcop.solving.watching import Watcher


def run_schedule(
    method: Method[State, Run],
    sequence: ProblemSequence,
    start: State | NewRuns,
    runs: int | None,
    after_environment: Callable[[], object] | None,
    watcher: Watcher | None,
) -> tuple[State, Outcome]:
    """The state after the last environment, and the outcomes with the axes (run, environment) or (environment).

    With `runs`, a state to `start` from and `sequence.previous` may have a leading axis of runs.
    """
    padding = padding_of_one(method.solver, shape_of(sequence.problem), method.plan.announced)
    state: PyTree
    state, outcomes = run_padded(method, sequence, start, runs, padding, after_environment, watcher)
    return jax.device_put((unpadded_state(method.solver, state, padding), outcomes))


def run_padded(
    method: Method[State, Run],
    sequence: ProblemSequence,
    start: State | NewRuns,
    runs: int | None,
    padding: Padding,
    after_environment: Callable[[], object] | None = None,
    watcher: Watcher | None = None,
) -> tuple[State, Outcome]:
    """As `run_schedule`, in NumPy arrays. The last state is still padded."""
    repeats = _repeats(sequence.schedule, sequence.previous, runs)
    programs = _Programs(method, runs, padding)
    outcomes = []
    stopped = []
    with _answerer(programs, sequence) as answerer:
        # A pass on shapes alone finds every executable, so that they compile in parallel.
        with programs.cache.in_parallel():
            answerer.enter(0)
            _run_environment(programs, answerer, programs.first_state(start, answerer), repeats[0], watcher)
        programs.shapes_only = False
        if watcher is not None:
            programs.wait_for_compiler()  # a time limit does not count compilation

        state = programs.first_state(start, answerer)
        for t in range(length_of(sequence.schedule)):
            answerer.enter(t)
            if watcher is not None:
                watcher.start_environment(t)
            state, outcome, was_stopped = _run_environment(programs, answerer, state, repeats[t], watcher)
            stopped.append(was_stopped)
            outcomes.append(outcome.words)
            if after_environment is not None:
                jax.block_until_ready(outcome)
                after_environment()
    words = np.stack([np.asarray(each) for each in outcomes])
    by_environment = _with_stopped(unpadded(unpack(Packed(words, outcome.layout)), padding), np.stack(stopped))
    by_run = jax.tree.map(lambda leaf: leaf if runs is None else np.swapaxes(leaf, 0, 1), by_environment)
    return _on_host(state), by_run


def _run_environment(
    programs: "_Programs", answerer: "_Answerer", state: Packed, repeats: np.ndarray, watcher: Watcher | None
) -> tuple[Packed, Packed, np.ndarray]:
    """The next state, the outcome, and for each run whether the watcher cut it short."""
    packed_repeats = pack_on_host(repeats, Layout(repeats))
    # Where nothing lies between two of the method's functions, one executable has both.
    opening_steps = programs.method.opening_steps
    if opening_steps:
        run, query = programs.call(_enter_and_ask, state, answerer.space(), packed_repeats)
        for _ in range(opening_steps - 1):
            run, query = programs.call(_tell_and_ask, run, query, answerer.answer(query, False))
        run, limits = programs.call(_end_opening, run, query, answerer.answer(query, False))
    else:
        run, limits = programs.call(_enter, state, answerer.space(), packed_repeats)

    running = np.ones(repeats.shape, bool)
    stopped = ~running
    steps, finished = (1, None) if programs.shapes_only else _on_host(limits)
    steps = int(np.max(steps))
    for index in range(steps):
        if finished is not None and not (running := ~finished).any():
            break
        run, query = programs.call(_ask, run)
        run, limits = programs.call(_tell, run, query, answerer.answer(query, index == steps - 1))
        if finished is not None:
            _, finished = _on_host(limits)
        if watcher is None:
            continue
        (report,) = programs.call(_report, run)
        if not programs.shapes_only and watcher.should_stop(index, _own_report(report, programs.padding), running):
            stopped = (running if finished is None else ~finished) & (index < steps - 1)
            break
    outcome, state = programs.call(_leave, run)
    return state, outcome, stopped


# The functions that are compiled, each of one run. `_Limits` are the most steps, and whether the run has finished.
_Limits = tuple[jax.Array, jax.Array | None]


def _enter(method: Method[State, Run], state: State, space: Space, repeats: jax.Array) -> tuple[Run, _Limits]:
    return _with_limits(method, method.enter(state, space, repeats))


def _enter_and_ask(method: Method[State, Run], state: State, space: Space, repeats: jax.Array) -> tuple[PyTree, Query]:
    return method.ask(method.enter(state, space, repeats))


def _tell_and_ask(method: Method, run: PyTree, query: Query, answer: Answer) -> tuple[PyTree, Query]:
    return method.ask(method.tell(run, query, answer))


def _end_opening(method: Method[State, Run], run: PyTree, query: Query, answer: Answer) -> tuple[Run, _Limits]:
    return _with_limits(method, method.tell(run, query, answer))


def _ask(method: Method[State, Run], run: Run) -> tuple[Run, Query]:
    return method.ask(run)


def _tell(method: Method[State, Run], run: Run, query: Query, answer: Answer) -> tuple[Run, _Limits]:
    told = method.tell(run, query, answer)
    finished = method.finished(run)  # in a batch, the runs that have finished wait for the others
    return _with_limits(method, told if finished is None else tree_where(finished, run, told))


def _report(method: Method[State, Run], run: Run) -> tuple[Report]:
    return (method.report(run),)


def _leave(method: Method[State, Run], run: Run) -> tuple[Outcome, State]:
    return method.leave(run)


def _with_limits(method: Method[State, Run], run: Run) -> tuple[Run, _Limits]:
    return run, (method.most_steps(run), method.finished(run))


def _first_state(method: Method, new: NewRuns, space: Packed) -> Packed:
    return pack(first_state(method, new, unpack(space) if new.runs is None else take(unpack(space), 0)))


def _space(functions: Functions, padding: Padding) -> tuple[Space]:
    return (Padded(TracedEnvironment(*functions), padding).space(),)


def _answer(functions: Functions, padding: Padding, is_last: jax.Array, query: Query) -> tuple[Answer | Functions]:
    return (Padded(TracedEnvironment(*functions), padding).answer(query, is_last),)


def _for_each_run(
    function: Callable[..., tuple[PyTree, ...]], runs: int | None, *arguments: PyTree
) -> tuple[Packed, ...]:
    """The function with packed results. A packed argument has a value for each run, and all runs share any other."""
    values = [unpack(each) if isinstance(each, Packed) else each for each in arguments]
    if runs is not None:
        function = jax.vmap(function, [0 if isinstance(each, Packed) else None for each in arguments], axis_size=runs)
    return tuple(map(pack, function(*values)))


class _Programs:
    """Calls the executables of a method."""

    def __init__(self, method: Method, runs: int | None, padding: Padding) -> None:
        self.method = jax.device_put(as_host_inputs(method))
        self.runs = runs
        self.padding = padding
        self.cache = ExecutableCache()
        self.shapes_only = True  # nothing runs, and each call gives the shapes of its results
        self._holds_python = not is_built_in(method.solver)
        self._method_leaves = jax.tree.leaves(self.method)
        self._executables: dict[Hashable, Executable] = {}

    def first_state(self, start: PyTree, answerer: "_Answerer") -> Packed:
        if isinstance(start, NewRuns):
            return self._new_state(start, answerer)
        state = padded_state(self.method.solver, as_host_inputs(start), self.padding)
        return pack_on_host(state, Layout(state))

    def _new_state(self, new: NewRuns, answerer: "_Answerer") -> Packed:
        if new.starts is not None:
            new = dataclasses.replace(new, starts=pad(new.starts, self.padding.padded.dimension))
        arguments = (self.method, new, answerer.space())
        executable = self.cache.get(_first_state, *arguments, holds_python=self._holds_python, fast_compile=True)
        return executable.result if self.shapes_only else executable(*arguments)

    def call(self, function: Callable[..., tuple[PyTree, ...]], run: Packed, *values: PyTree) -> tuple[Packed, ...]:
        """`function(method, run, *values)`."""
        key = (function, run.layout)
        if self.shapes_only:
            self.compile(key, function, self.method, run, *values)
        return self.execute(key, [*self._method_leaves, run.words, *jax.tree.leaves(values)])

    def compile(self, key: Hashable, function: Callable[..., tuple[PyTree, ...]], *arguments: PyTree) -> None:
        of_method = isinstance(arguments[0], Method)
        of_problem = any(isinstance(each, Functions) and each.problem.holds_python for each in arguments)
        self._executables[key] = self.cache.get(
            _for_each_run,
            *arguments,
            static=(function, self.runs),
            holds_python=of_problem or (of_method and self._holds_python),
            fast_compile=of_method,
        )

    def execute(self, key: Hashable, leaves: list[ArrayLike]) -> tuple[Packed, ...]:
        """This is all of a step's overhead, so it builds no pytree."""
        executable = self._executables[key]
        if self.shapes_only:
            return executable.result
        results = zip(executable.flat(*leaves), executable.result, strict=True)
        return tuple([Packed(words, like.layout) for words, like in results])

    def wait_for_compiler(self) -> None:
        for executable in self._executables.values():
            _ = executable.flat


class _Answerer:
    """An `Environment` for packed values, which `enter` moves on. The problem's side is compiled too."""

    def __init__(self, programs: _Programs, sequence: ProblemSequence) -> None:
        self._programs = programs
        self._schedule = sequence.schedule
        self._problem = jax.device_put(sequence.problem)
        self._booleans = jax.device_put((np.False_, np.True_))

    def enter(self, t: int) -> None:
        self._functions = Functions(self._problem, jax.device_put(on_host(self._schedule, t)))
        self._leaves = jax.tree.leaves(self._functions)

    def space(self) -> Packed:
        if self._programs.shapes_only:
            self._programs.compile(_space, _space, self._functions, self._programs.padding)
        return self._programs.execute(_space, self._leaves)[0]

    def answer(self, query: Packed, is_last: bool) -> Packed | Functions:
        if not query.layout.leaves:
            return self._functions
        key = (_answer, query.layout)
        if self._programs.shapes_only:
            self._programs.compile(key, _answer, self._functions, self._programs.padding, np.False_, query)
        return self._programs.execute(key, [*self._leaves, self._booleans[is_last], query.words])[0]


class _BlackBoxAnswerer(_Answerer):
    """The problem's side is not compiled. It runs here, on the caller's thread, for one run after another."""

    def __init__(self, programs: _Programs, sequence: ProblemSequence, workers: Workers) -> None:
        super().__init__(programs, sequence)
        self._workers = workers
        detector = programs.method.solver.detector
        expects_noise = detector.learns_noise or np.any(np.asarray(detector.tolerance) > 0)
        self._noise_check = None if expects_noise else NoiseCheck()
        self._space_shapes = self._shapes(_space)
        self._answer_shapes: dict[Layout, Packed] = {}

    def enter(self, t: int) -> None:
        if self._noise_check is not None:
            self._noise_check.start_environment()
        environment = HostEnvironment(self._problem, on_host(self._schedule, t), self._workers, self._noise_check)
        self._host = Padded(environment, self._programs.padding)

    def space(self) -> Packed:
        if self._programs.shapes_only:
            return self._space_shapes
        return self._packed([self._host.space()] * (self._programs.runs or 1), self._space_shapes)

    def answer(self, query: Packed, is_last: bool) -> Packed:
        if self._programs.shapes_only:
            return self._answer_shapes.setdefault(query.layout, self._shapes(_answer, False, query))
        runs = self._programs.runs
        queries = _on_host(query)
        each = [queries] if runs is None else [take(queries, run) for run in range(runs)]
        return self._packed([self._host.answer(one, is_last) for one in each], self._answer_shapes[query.layout])

    def _shapes(self, function: Callable[..., tuple[PyTree, ...]], *arguments: PyTree) -> Packed:
        """Of what the function would give in its compiled form."""
        functions = Functions(self._problem, first_shapes(self._schedule))
        of_all_runs = partial(_for_each_run, function, self._programs.runs)
        return jax.eval_shape(of_all_runs, functions, self._programs.padding, *arguments)[0]

    def _packed(self, by_run: list[PyTree], shapes: Packed) -> Packed:
        stacked = by_run[0] if self._programs.runs is None else jax.tree.map(lambda *each: np.stack(each), *by_run)
        return pack_on_host(stacked, shapes.layout)


@contextlib.contextmanager
def _answerer(programs: _Programs, sequence: ProblemSequence) -> Iterator[_Answerer]:
    if sequence.problem.black_box is None:
        yield _Answerer(programs, sequence)
        return
    with sequence.problem.black_box.started() as workers:
        yield _BlackBoxAnswerer(programs, sequence, workers)


def _with_stopped(outcome: Outcome, stopped: np.ndarray) -> Outcome:
    result = outcome.result
    status = np.where(stopped, np.int32(Status.STOPPED), result.status)
    return outcome._replace(result=result._replace(status=status, converged=result.converged & ~stopped))  # type: ignore[arg-type]


def _own_report(packed: Packed, padding: Padding) -> Report:
    report: Report = _on_host(packed)
    best, iterate = (each._replace(x=each.x[..., : padding.own.dimension]) for each in (report.best, report.iterate))
    return report._replace(best=best, iterate=iterate)


def _on_host(packed: Packed) -> PyTree:
    return unpack(Packed(np.asarray(packed.words), packed.layout))


def _repeats(schedule: PyTree, previous: PyTree, runs: int | None) -> list[np.ndarray]:
    """For each environment and run, whether the environment is the same as the one before."""
    shape = () if runs is None else (runs,)
    first = np.ones(shape, bool)
    later = np.ones(length_of(schedule) - 1, bool)
    for leaf, before in zip(jax.tree.leaves(schedule), jax.tree.leaves(previous), strict=True):
        leaf, before = (np.asarray(jax.random.key_data(each) if is_key(each) else each) for each in (leaf, before))
        within = tuple(range(1 - leaf.ndim, 0))
        first &= np.all(before == leaf[0], axis=within)
        later &= np.all(leaf[1:] == leaf[:-1], axis=within)
    return [first, *(np.full(shape, each) for each in later)]
