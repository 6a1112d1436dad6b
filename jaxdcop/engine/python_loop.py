"""The loop that runs a `Method` from Python, with an executable for each of its parts.

The solver's parts depend only on the problem's sizes, so an edited function costs just its own compilation.
Calling an executable costs time for each array, so every value that passes between the parts is packed into one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxdcop._support.trees import take, working_dtype
from jaxdcop._support.workers import Workers
from jaxdcop.compilation.executables import Executable, ExecutableCache
from jaxdcop.compilation.jaxprs import is_key
from jaxdcop.compilation.packing import Packed, pack, pack_on_host, unpack
from jaxdcop.engine.environment import Environment, ProblemSequence
from jaxdcop.engine.host_environment import HostEnvironment, NoiseCheck
from jaxdcop.engine.method import Method, Outcome
from jaxdcop.engine.methods import NewRuns, first_state
from jaxdcop.engine.solver import is_built_in
from jaxdcop.engine.watching import Watcher
from jaxdcop.problem.schedule import first_shapes, length_of, on_host
from jaxdcop.results.status import Status


def run_schedule(
    method: Method,
    sequence: ProblemSequence,
    state: Any,
    runs: int | None,
    after_environment: Callable[[], Any] | None,
    watcher: Watcher | None,
) -> tuple[Any, Outcome]:
    """The state after the last environment, and the outcomes with the axes (run, environment) or (environment).

    `state` may be `NewRuns`. With `runs`, the state and `sequence.previous` may have a leading axis of runs.
    """
    black_box = sequence.problem.black_box
    if black_box is None:
        return _run_schedule(_PythonRunner(method, runs, sequence), state, after_environment, watcher)
    with black_box.started() as workers:
        return _run_schedule(_BlackBoxRunner(method, runs, sequence, workers), state, after_environment, watcher)


def _run_schedule(
    runner: "_PythonRunner", state: Any, after_environment: Callable[[], Any] | None, watcher: Watcher | None
) -> tuple[Any, Outcome]:
    runs = runner.runs
    sequence = runner.sequence
    schedule = sequence.schedule
    repeats = _repeats(schedule, sequence.previous, runs)
    # A pass on shapes alone finds every executable, so that they compile in parallel.
    runner.enter(0)
    with runner.cache.in_parallel():
        _run_environment(runner, runner.packed(state), repeats[0], watcher)
    runner.shapes_only = False
    if watcher is not None:
        runner.wait_for_compiler()  # a time limit does not count compilation

    state = runner.packed(state)
    outcomes = []
    stopped = []
    for t in range(length_of(schedule)):
        runner.enter(t)
        if watcher is not None:
            watcher.start_environment(t)
        state, outcome, was_stopped = _run_environment(runner, state, repeats[t], watcher)
        stopped.append(np.broadcast_to(was_stopped, repeats[t].shape))
        outcomes.append(outcome.words)
        if after_environment is not None:
            outcome.words.block_until_ready()
            after_environment()
    words = np.stack([np.asarray(each) for each in outcomes])
    by_environment = _with_stopped(unpack(Packed(words, outcome.layout)), np.stack(stopped))
    by_run = jax.tree.map(lambda leaf: leaf if runs is None else np.swapaxes(leaf, 0, 1), by_environment)
    return jax.device_put((_on_host(state), by_run))


def _run_environment(
    runner: "_PythonRunner", state: Packed, repeats: np.ndarray, watcher: Watcher | None
) -> tuple[Packed, Packed, np.ndarray]:
    """The next state, the outcome, and for each run whether the watcher cut it short."""
    method = runner.method
    kind = type(method)
    run = method.start(runner, state, repeats)
    steps, finished = runner.solver_part(_limits, run)
    can_finish = bool(finished.layout.leaves)
    steps = 1 if runner.shapes_only else int(_on_host(steps).max())
    running = ~_on_host(finished) if can_finish and not runner.shapes_only else np.ones(repeats.shape, bool)
    stopped = np.zeros(repeats.shape, bool)
    for index in range(steps):
        if can_finish and not running.any():
            break
        run = method.step(runner, run, is_last=np.bool(index == steps - 1))
        was_running = running
        if can_finish:
            _, finished = runner.solver_part(_limits, run)
            running = running if runner.shapes_only else ~_on_host(finished)
        if watcher is None:
            continue
        report = runner.solver_part(kind.report, run)
        if not runner.shapes_only and watcher.should_stop(index, _on_host(report), was_running):
            stopped = running & (index < steps - 1)
            break
    outcome, state = runner.solver_part(kind.outcome, run)
    return state, outcome, stopped


def _with_stopped(outcome: Outcome, stopped: np.ndarray) -> Outcome:
    result = outcome.result
    status = np.where(stopped, np.int32(Status.STOPPED), result.status)
    return outcome._replace(result=result._replace(status=status, converged=result.converged & ~stopped))  # type: ignore[arg-type]


def _limits(method: Method, run: Any) -> tuple[jax.Array, jax.Array | None]:
    return method.most_steps(run), method.finished(run)


def _on_host(packed: Packed) -> Any:
    return unpack(Packed(np.asarray(packed.words), packed.layout))


def _repeats(schedule: Any, previous: Any, runs: int | None) -> list[np.ndarray]:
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


class _PythonRunner:
    def __init__(self, method: Method, runs: int | None, sequence: ProblemSequence) -> None:
        self.method = jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf, working_dtype(leaf)), method))
        self.runs = runs
        self.sequence = sequence
        self.cache = ExecutableCache()
        self.shapes_only = True  # nothing runs, and each call gives the shapes of its results
        self._problem = jax.device_put(sequence.problem)
        self._method_leaves = jax.tree.leaves(self.method)
        self._executables: dict[Callable[..., Any], Executable] = {}

    def enter(self, t: int) -> None:
        """Make environment t the current one."""
        self.environment = Environment(self._problem, jax.device_put(on_host(self.sequence.schedule, t)))
        self._environment_leaves = jax.tree.leaves(self.environment)

    def solver_part(self, function: Callable[..., Any], *values: Any) -> Any:
        if self.shapes_only:
            self._executables[function] = self._of_solver(_for_each_run, (function, self.runs), (self.method,), values)
        return self._call(function, self._method_leaves, values)

    def problem_part(self, function: Callable[..., Any], *values: Any, shared: Any = None) -> Any:
        if self.shapes_only:
            holds_python = self.environment.problem.holds_python
            if self.method.solver.optimizer.calls_problem:
                holds_python |= not is_built_in(self.method.solver)
            self._executables[function] = self.cache.get(
                _for_each_run,
                (self.environment, shared),
                values,
                static=(function, self.runs),
                holds_python=holds_python,
            )
        return self._call(function, self._environment_leaves + jax.tree.leaves(shared), values)

    def wait_for_compiler(self) -> None:
        for executable in self._executables.values():
            _ = executable.flat

    def packed(self, state: Any) -> Packed:
        """The state to start from."""
        if not isinstance(state, NewRuns):
            return self._once(self._of_solver(pack, (), state), state)
        arguments = (self.method, state, self._first_space())
        return self._once(self._of_solver(_first_state, (), *arguments), *arguments)

    def _first_space(self) -> Packed:
        holds_python = self.environment.problem.holds_python
        return self._once(self.cache.get(_space, self.environment, holds_python=holds_python), self.environment)

    def _of_solver(self, function: Callable[..., Any], static: tuple[Any, ...], *arguments: Any) -> Executable:
        holds_python = not is_built_in(self.method.solver)
        return self.cache.get(function, *arguments, static=static, holds_python=holds_python, fast_compile=True)

    def _once(self, executable: Executable, *arguments: Any) -> Any:
        return executable.result if self.shapes_only else executable(*arguments)

    def _call(self, function: Callable[..., Any], leaves: list[Any], values: tuple[Any, ...]) -> Any:
        """This is all of a step's overhead, so it builds no pytree."""
        executable = self._executables[function]
        shapes = executable.result
        if self.shapes_only:
            return shapes
        words = executable.flat(*leaves, *[value.words if type(value) is Packed else value for value in values])
        if type(shapes) is not tuple:
            return Packed(words[0], shapes.layout)
        return tuple([Packed(each, like.layout) for each, like in zip(words, shapes, strict=True)])


class _BlackBoxRunner(_PythonRunner):
    """The problem's parts are not compiled. They run here, on the caller's thread, for one run after another."""

    def __init__(self, method: Method, runs: int | None, sequence: ProblemSequence, workers: Workers) -> None:
        super().__init__(method, runs, sequence)
        self._workers = workers
        detector = method.solver.detector
        expects_noise = detector.learns_noise or np.any(np.asarray(detector.tolerance) > 0)
        self._noise_check = None if expects_noise else NoiseCheck()
        self._result_shapes: dict[Callable[..., Any], Any] = {}

    def enter(self, t: int) -> None:
        if self._noise_check is not None:
            self._noise_check.start_environment()
        params = on_host(self.sequence.schedule, t)
        self._host = HostEnvironment(self._problem, params, self._workers, self._noise_check)
        self.environment = Environment(self._problem, first_shapes(self.sequence.schedule))

    def problem_part(self, function: Callable[..., Any], *values: Any, shared: Any = None) -> Any:
        if self.shapes_only:
            in_compiled_form = partial(_for_each_run, function, self.runs)
            self._result_shapes[function] = jax.eval_shape(in_compiled_form, (self.environment, shared), values)
            return self._result_shapes[function]
        arguments = [_on_host(value) for value in values]
        if self.runs is None:
            results = function(self._host, shared, *arguments)
        else:
            each = [function(self._host, shared, *take(arguments, run)) for run in range(self.runs)]
            results = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
        shapes = self._result_shapes[function]
        if type(shapes) is not tuple:
            return pack_on_host(results, shapes.layout)
        return tuple(pack_on_host(result, like.layout) for result, like in zip(results, shapes, strict=True))

    def _first_space(self) -> Packed:
        shapes = jax.eval_shape(_space, self.environment)
        return shapes if self.shapes_only else pack_on_host(self._host.space(), shapes.layout)


def _for_each_run(function: Callable[..., Any], runs: int | None, shared: tuple[Any, ...], values: Any) -> Any:
    function = partial(function, *shared)
    values = [unpack(value) if isinstance(value, Packed) else value for value in values]
    results = (function if runs is None else jax.vmap(function, axis_size=runs))(*values)
    return tuple(map(pack, results)) if type(results) is tuple else pack(results)


def _space(environment: Environment) -> Packed:
    return pack(environment.space())


def _first_state(method: Method, new: NewRuns, space: Packed) -> Packed:
    return pack(first_state(method, new, unpack(space)))
