"""Which of the two loops runs a call. The choice depends on the arguments alone, never on what is cached."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdcop._support import loops
from jaxdcop._support.progress import progress_bar
from jaxdcop._support.tracers import concrete_values, is_staging, is_traced
from jaxdcop._support.trees import PyTree, take
from jaxdcop.compilation import memory
from jaxdcop.compilation.batches import in_turn_on_cpu
from jaxdcop.compilation.executables import Device, ExecutableCache
from jaxdcop.compilation.jaxprs import is_key
from jaxdcop.methods.newton import NewtonMethod, describe_structure
from jaxdcop.methods.solver import is_built_in
from jaxdcop.methods.step import Method, Outcome
from jaxdcop.problem.prepared import PreparedProblem, space_at
from jaxdcop.problem.schedule import in_working_precision, length_of, warn_if_integers_wrap
from jaxdcop.solving import compiled_loop, python_loop
from jaxdcop.solving.checkpoint import Checkpoint, NewRuns, first_state, make_checkpoint
from jaxdcop.solving.environments import ProblemSequence
from jaxdcop.solving.padding import shape_of
from jaxdcop.solving.watching import CompiledLog, Watcher, WatchOptions, under_transformation

# Beyond either of these, the Python loop would cost a second or more, and compiling the whole loop is soon repaid.
_MOST_PYTHON_STEPS = 5_000
_MOST_PYTHON_NUMBERS = 100_000_000  # that are packed and unpacked, over all steps
_STEPS_PER_ENVIRONMENT = 10  # what starting and ending an environment cost the Python loop
_STATE_PER_VARIABLE = 10  # about how many numbers a solver's state has for each variable, beside its batch
_PROGRESS_UPDATES = 20
# A plain call runs the compiled loop on blocks of environments, so that one executable serves schedules of any length.
_LONGEST_BLOCK = 64  # enough that calling the executable costs little beside the environments
_MOST_BLOCK_NUMBERS = 1_000_000  # of parameters and solutions; a short schedule pays for the memory of a whole block


class Call(NamedTuple):
    """A call of `solve`, once its arguments have been checked. Nothing below this checks them again."""

    method: Method
    problem: PreparedProblem
    schedule: PyTree
    start: NewRuns | Checkpoint


def run_call(call: Call, progress: bool, watch: WatchOptions) -> tuple[Checkpoint, Outcome]:
    """The state at the end of the schedule, and the outcomes. The search is never differentiated."""
    if watch.can_stop and (is_traced(call) or is_staging()):
        raise under_transformation()
    call = concrete_values(call)  # under `jax.grad` without `jit`, the tracers still have values
    cache = ExecutableCache()
    calls_black_box = call.problem.black_box is not None and not (is_traced(call) or is_staging())
    if not calls_black_box:  # only a black box can take its parameters as they were given
        warn_if_integers_wrap(call.schedule)
        call = call._replace(schedule=in_working_precision(call.schedule))
    needs_python = calls_black_box or watch.can_stop
    if _needs_jit(call, cache):
        if not needs_python:
            return (_jitted_with_log if watch.verbose else _jitted)(call)
        call = jax.tree.map(partial(_moved, device=cache.devices[0]), call)

    with progress_bar(length_of(call.schedule), "environment", progress) as bar:
        if needs_python or watch.verbose or (_suits_python_loop(call) and cache.devices[0].platform == "cpu"):
            return _in_python(call, bar.update if progress else None, watch)
        return _in_blocks(call, cache, bar.update if progress else None)


def _moved(leaf: PyTree, device: Device) -> PyTree:
    return jax.device_put(leaf, device) if isinstance(leaf, jax.Array) else leaf


def _needs_jit(call: Call, cache: ExecutableCache) -> bool:
    """Whether JAX has to make the call, since a cached executable takes only concrete arrays on its own device."""
    if is_traced(call) or is_staging() or jax.config.values["jax_disable_jit"]:
        return True
    arrays = (leaf for leaf in jax.tree.leaves(call) if isinstance(leaf, jax.Array))
    on_other_devices = any(array.devices() != set(cache.devices) for array in arrays)
    solver_code = call.method.plan.solver_code
    return on_other_devices or (solver_code is not None and solver_code.captures_tracers)


def _suits_python_loop(call: Call) -> bool:
    method, problem, schedule, start = call
    if isinstance(method, NewtonMethod):  # none of its executables would serve another problem
        return False
    steps = length_of(schedule) * (method.plan.steps(method.solver, problem.dimension) + _STEPS_PER_ENVIRONMENT)
    per_variable = method.plan.batch_size(method.solver, problem.dimension) + _STATE_PER_VARIABLE
    numbers = steps * (start.runs or 1) * problem.dimension * per_variable
    return bool(steps <= _MOST_PYTHON_STEPS and numbers <= _MOST_PYTHON_NUMBERS)


def _as_numpy(schedule: PyTree) -> PyTree:
    """Indexing a JAX array would compile a program for each shape. Keys have no NumPy form."""
    return jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), schedule)


def _head_of_log(call: Call) -> str:
    return describe_structure(call.problem) + "\n" if isinstance(call.method, NewtonMethod) else ""


def _in_python(
    call: Call, after_environment: Callable[[], object] | None, watch: WatchOptions
) -> tuple[Checkpoint, Outcome]:
    method, problem, schedule, start = call
    if watch.verbose:
        print(_head_of_log(call), end="")
    watcher = Watcher(watch, problem.variables, start.runs) if watch.is_used else None
    schedule = _as_numpy(schedule)
    first, previous = (start, take(schedule, 0)) if isinstance(start, NewRuns) else (start.solver_state, start.params)
    sequence = ProblemSequence(problem, schedule, previous)
    with jax.disable_jit(False):
        last, outcome = python_loop.run_schedule(method, sequence, first, start.runs, after_environment, watcher)
    return make_checkpoint(problem, last, in_working_precision(take(schedule, -1))), outcome


def _first_checkpoint(call: Call) -> Checkpoint:
    method, problem, schedule, start = call
    if not isinstance(start, NewRuns):
        return start
    params = take(schedule, 0)
    return make_checkpoint(problem, first_state(method, start, space_at(problem, params)), params)


def _compiled(call: Call, count: jax.Array | None = None, verbose: bool = False) -> tuple[Checkpoint, Outcome]:
    """With a `count`, only that many environments run, and the schedule's later rows must repeat the last of them."""
    call = lax.stop_gradient(call)
    method, problem, schedule, _ = call
    start = _first_checkpoint(call)

    def one_run(solver_state: PyTree, previous: PyTree, number: jax.Array | None) -> tuple[PyTree, Outcome]:
        run = partial(_run_schedule, verbose=verbose)
        # Only `newton` has instances that differ much in their numbers of iterations, and phases that few of them need.
        run = partial(in_turn_on_cpu, run) if isinstance(method, NewtonMethod) else run
        return run(method, ProblemSequence(problem, schedule, previous), solver_state, count, number)

    if start.runs is None:
        last, outcome = one_run(start.solver_state, start.params, None)
    else:
        last, outcome = jax.vmap(one_run)(start.solver_state, start.params, jnp.arange(start.runs))
    return make_checkpoint(problem, last, take(schedule, -1)), outcome


def _run_schedule(
    method: Method,
    sequence: ProblemSequence,
    state: PyTree,
    count: jax.Array | None,
    number: jax.Array | None,
    verbose: bool,
) -> tuple[PyTree, Outcome]:
    """For the run with this `number`."""
    log = CompiledLog(number) if verbose else None
    with loops.varying_like(method, sequence, state):
        return compiled_loop.run_schedule(method, sequence.at, state, length_of(sequence.schedule), log, count=count)


_jitted = memory.jit(_compiled)


@memory.jit
def _jitted_with_log(call: Call) -> tuple[Checkpoint, Outcome]:
    head = _head_of_log(call)
    jax.debug.callback(lambda: print(head, end=""))
    return _compiled(call, verbose=True)


def _in_blocks(
    call: Call, cache: ExecutableCache, report: Callable[[int], object] | None
) -> tuple[Checkpoint, Outcome]:
    """The compiled loop on a block of environments at a time. `report` is told how many have ended."""
    schedule = _as_numpy(call.schedule)
    environments = length_of(schedule)
    length = _block_length(call)
    stride = length if report is None else min(length, max(1, environments // _PROGRESS_UPDATES))

    def block(first: int, count: int) -> PyTree:
        rows = first + np.minimum(np.arange(length), count - 1)
        return jax.tree.map(lambda leaf: leaf[rows], schedule)

    # The first state has an executable of its own, so that a call which goes on from a state compiles nothing new.
    get = partial(
        cache.get,
        holds_python=call.problem.holds_python or not is_built_in(call.method.solver),
        fast_compile=isinstance(call.method, NewtonMethod),
    )
    call = call._replace(schedule=block(0, 1))
    with cache.in_parallel():
        begin = get(_first_checkpoint, call) if isinstance(call.start, NewRuns) else None
        run_block = get(_compiled, call if begin is None else call._replace(start=begin.result), np.int32(0))

    state = _first_checkpoint(call) if begin is None else begin(call)
    counts, outcomes = [], []
    for first in range(0, environments, stride):
        count = min(stride, environments - first)
        state, outcome = run_block(call._replace(schedule=block(first, count), start=state), np.int32(count))
        counts.append(count)
        outcomes.append(outcome)
        if report is not None:
            jax.block_until_ready(outcome)
            report(count)

    def joined(*blocks: jax.Array) -> np.ndarray:
        axis = 0 if state.runs is None else 1
        used = [np.take(np.asarray(each), np.arange(count), axis) for each, count in zip(blocks, counts, strict=True)]
        return np.concatenate(used, axis)

    return state, jax.device_put(jax.tree.map(joined, *outcomes))


def _block_length(call: Call) -> int:
    """It follows from the size of one environment, and never from their number."""
    parameters = sum(leaf.size for leaf in jax.tree.leaves(call.schedule)) // length_of(call.schedule)
    solutions = (call.start.runs or 1) * sum(shape_of(call.problem))
    return int(np.clip(_MOST_BLOCK_NUMBERS // (parameters + solutions), 1, _LONGEST_BLOCK))
