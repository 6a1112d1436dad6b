"""Which of the two loops runs a call. The choice depends on the arguments alone, never on what is cached."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdcop._support import loops
from jaxdcop._support.progress import progress_bar
from jaxdcop._support.tracers import concrete_values, is_staging, is_traced
from jaxdcop._support.trees import take
from jaxdcop.compilation import memory
from jaxdcop.compilation.executables import ExecutableCache
from jaxdcop.compilation.jaxprs import is_key
from jaxdcop.engine import compiled_loop, python_loop
from jaxdcop.engine.checkpoint import Checkpoint, make_checkpoint
from jaxdcop.engine.environment import ProblemSequence
from jaxdcop.engine.method import Method, Outcome
from jaxdcop.engine.methods import NewRuns, first_state
from jaxdcop.engine.solver import is_built_in
from jaxdcop.engine.watching import CompiledLog, Watcher, WatchOptions, under_transformation
from jaxdcop.problem.prepared import PreparedProblem, space_at
from jaxdcop.problem.schedule import in_working_precision, length_of, warn_if_integers_wrap

# Beyond either of these, the Python loop would cost a second or more, and compiling the whole loop is soon repaid.
_MOST_PYTHON_STEPS = 5_000
_MOST_PYTHON_NUMBERS = 100_000_000  # that are packed and unpacked, over all steps
_STEPS_PER_ENVIRONMENT = 10  # what starting and ending an environment cost the Python loop
_STATE_PER_VARIABLE = 10  # about how many numbers a solver's state has for each variable, beside its batch
_PROGRESS_UPDATES = 20


def run_call(
    method: Method,
    problem: PreparedProblem,
    schedule: Any,
    state: NewRuns | Checkpoint,
    progress: bool,
    watch: WatchOptions,
) -> tuple[Checkpoint, Outcome]:
    """The state at the end of the schedule, and the outcomes. The search is never differentiated."""
    arguments = (method, problem, schedule, state)
    if watch.can_stop and (is_traced(arguments) or is_staging()):
        raise under_transformation()
    arguments = concrete_values(arguments)  # a plain `jax.grad` hides no value
    cache = ExecutableCache()
    calls_from_python = problem.black_box is not None and not (is_traced(arguments) or is_staging())
    if not calls_from_python:  # only a black box can take its parameters as they were given
        warn_if_integers_wrap(arguments[2])
        arguments = (*arguments[:2], in_working_precision(arguments[2]), arguments[3])
    if _needs_jit(arguments, cache):
        if not (watch.can_stop or calls_from_python):
            return (_jitted_with_log if watch.verbose else _jitted)(*arguments)
        arguments = jax.tree.map(partial(_moved, device=cache.devices[0]), arguments)
    method, problem, schedule, state = arguments
    with progress_bar(length_of(schedule), "environment", progress) as bar:
        suits_python = _suits_python_loop(method, problem, schedule, state.runs) and cache.devices[0].platform == "cpu"
        if suits_python or watch.is_used or calls_from_python:
            if watch.verbose:
                print(method.describe(problem), end="")
            watcher = Watcher(watch, problem.variables, state.runs) if watch.is_used else None
            with jax.disable_jit(False):
                return _in_python(method, problem, schedule, state, bar.update if progress else None, watcher)
        holds_python = problem.holds_python or not is_built_in(method.solver)
        compiled = partial(
            cache, _compiled, holds_python=holds_python, fast_compile=method.solver.optimizer.calls_problem
        )
        return _in_parts(compiled, bar.update, *arguments) if progress else compiled(*arguments)


def _moved(leaf: Any, device: Any) -> Any:
    return jax.device_put(leaf, device) if isinstance(leaf, jax.Array) else leaf


def _needs_jit(arguments: Any, cache: ExecutableCache) -> bool:
    """Whether JAX has to make the call, since a cached executable takes only concrete arrays on its own device."""
    solver_code = arguments[0].plan.solver_code
    if is_traced(arguments) or is_staging() or jax.config.values["jax_disable_jit"]:
        return True
    arrays = (leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array))
    on_other_devices = any(array.devices() != set(cache.devices) for array in arrays)
    return on_other_devices or (solver_code is not None and solver_code.captures_tracers)


def _suits_python_loop(method: Method, problem: PreparedProblem, schedule: Any, runs: int | None) -> bool:
    if method.solver.optimizer.calls_problem:  # none of its executables would serve another problem
        return False
    steps = length_of(schedule) * (method.plan.steps(method.solver, problem.dimension) + _STEPS_PER_ENVIRONMENT)
    per_variable = method.plan.batch_size(method.solver, problem.dimension) + _STATE_PER_VARIABLE
    numbers = steps * (runs or 1) * problem.dimension * per_variable
    return steps <= _MOST_PYTHON_STEPS and numbers <= _MOST_PYTHON_NUMBERS


def _in_python(
    method: Method,
    problem: PreparedProblem,
    schedule: Any,
    state: Any,
    after_environment: Callable[[], Any] | None,
    watcher: Watcher | None,
) -> tuple[Checkpoint, Outcome]:
    schedule = jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), schedule)
    is_new = isinstance(state, NewRuns)
    sequence = ProblemSequence(problem, schedule, take(schedule, 0) if is_new else state.params)
    first = state if is_new else state.solver_state
    last, outcome = python_loop.run_schedule(method, sequence, first, state.runs, after_environment, watcher)
    return make_checkpoint(problem, last, in_working_precision(take(schedule, -1))), outcome


def _compiled(
    method: Method, problem: PreparedProblem, schedule: Any, state: Any, verbose: bool = False
) -> tuple[Checkpoint, Outcome]:
    method, problem, schedule, state = lax.stop_gradient((method, problem, schedule, state))
    if isinstance(state, NewRuns):
        params = take(schedule, 0)
        state = make_checkpoint(problem, first_state(method, state, space_at(problem, params)), params)

    def one_run(solver_state: Any, previous: Any, number: jax.Array | None) -> tuple[Any, Outcome]:
        sequence = ProblemSequence(problem, schedule, previous)
        return compiled_loop.run_schedule(
            method, sequence, solver_state, length_of(schedule), CompiledLog(number) if verbose else None
        )

    with loops.varying_like(method, problem, schedule, state):
        if state.runs is None:
            last, outcome = one_run(state.solver_state, state.params, None)
        else:
            last, outcome = jax.vmap(one_run)(state.solver_state, state.params, jnp.arange(state.runs))
    return make_checkpoint(problem, last, take(schedule, -1)), outcome


_jitted = memory.jit(_compiled)


@memory.jit
def _jitted_with_log(method: Method, problem: PreparedProblem, schedule: Any, state: Any) -> tuple[Checkpoint, Outcome]:
    head = method.describe(problem)
    jax.debug.callback(lambda: print(head, end=""))
    return _compiled(method, problem, schedule, state, verbose=True)


def _in_parts(
    compiled: Callable[..., Any],
    report: Callable[[int], Any],
    method: Method,
    problem: PreparedProblem,
    schedule: Any,
    state: Any,
) -> tuple[Checkpoint, Outcome]:
    """The compiled loop on a few environments at a time, so that progress can be shown."""
    environments = length_of(schedule)
    # Parts of one length share an executable.
    length = max(n for n in range(1, max(1, environments // _PROGRESS_UPDATES) + 1) if environments % n == 0)
    outcomes = []
    for first in range(0, environments, length):
        part = take(schedule, slice(first, first + length))
        state, outcome = jax.block_until_ready(compiled(method, problem, part, state))
        outcomes.append(outcome)
        report(length)
    axis = 0 if state.runs is None else 1
    return state, jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis), *outcomes)
