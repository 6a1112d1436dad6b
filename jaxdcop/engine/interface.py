"""`solve`: one problem through a schedule, as a pure function."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdcop._support import loops
from jaxdcop._support.compilation import memory
from jaxdcop._support.compilation.executables import Library
from jaxdcop._support.compilation.jaxprs import is_key
from jaxdcop._support.compilation.memory import LRUCache
from jaxdcop._support.errors import InputError, InputTypeError, whole_number
from jaxdcop._support.progress import progress_bar
from jaxdcop._support.settings import is_traced
from jaxdcop._support.trees import form, real_dtype, take
from jaxdcop.engine import fused, hosted, stages
from jaxdcop.engine.budget import Plan, make_plan
from jaxdcop.engine.direct import Located
from jaxdcop.engine.fused import Scheduled
from jaxdcop.engine.hosted import Start
from jaxdcop.engine.machine import Search
from jaxdcop.engine.solver import Solver, as_solver, is_built_in, ready_to_trace
from jaxdcop.engine.solver_code import SolverCode, solver_code
from jaxdcop.kkt.implicit import differentiable
from jaxdcop.model.black_box import checked_workers, original_exceptions
from jaxdcop.model.bounds import checked_starts
from jaxdcop.model.parameters import by_name
from jaxdcop.model.preparation import prepare
from jaxdcop.model.prepared import PreparedProblem, space_at
from jaxdcop.model.problem import Problem
from jaxdcop.model.result import Result
from jaxdcop.model.schedule import (
    checked_schedule,
    first_bounds,
    first_environment,
    first_shapes,
    in_working_precision,
    length_of,
)
from jaxdcop.model.sparsity import with_sparsity
from jaxdcop.model.variables import Variables
from jaxdcop.optimizers.base import DirectOptimizer

MOST_RUNS = 10_000_000
_PROGRESS_UPDATES = 20
# Beyond either, calling each step from Python would cost a second or more, so a fused program soon pays for itself.
_MOST_HOSTED_STEPS, _MOST_HOSTED_NUMBERS = 5_000, 100_000_000
_STEPS_PER_ENVIRONMENT = 10  # what opening and closing one costs the host


class Checkpoint(NamedTuple):
    machine: Any
    params: Any  # the last environment
    variables: Variables

    @property
    def search(self) -> Search:
        return stages.search_of(self.machine)

    @property
    def members(self) -> int:
        return self.search.population.f.shape[-1]


def solve(
    problem: Problem,
    schedule: Any,
    *,
    key: jax.Array | None = None,
    solver: Solver | str = "hybrid",
    evaluations: int | None = None,
    runs: int | None = None,
    x0: Any = None,
    state: Any = None,
    announced: bool = True,
    history: int = 10,
    progress: bool = False,
    workers: Any = 1,
) -> Result:
    """Minimise `problem` in each environment of `schedule`, in order.

    It works under `jit`, `vmap`, `scan`, `shard_map` and `grad`, in the caller's precision.
    `x`, `f` and `violation` are differentiable with respect to the schedule.

    Args:
        problem: a `Problem`.
        schedule: the problem's `params` with a leading axis of environments.
        key: a JAX key. Not needed with `state`, or by `newton`.
        solver: a `Solver`, or a name such as `"mode"` or `"shade:carry"`.
        evaluations: the budget of each environment; by default 1,000, and for `newton` none. A Jacobian costs D.
        runs: how many independent runs. With it, every field gains a leading axis.
        x0: a point, or points as rows, to start from, in place of the problem's `x0`.
        state: `result.state` of an earlier call, to go on from where it ended.
        announced: if false, the solver is not told when an environment ends, and must probe.
        history: how many points of best-so-far history to keep for each environment.
        progress: show a progress bar. It has no effect under a JAX transformation.
        workers: how many points of a black box to evaluate at a time, in threads; or an `Executor` of your own.

    >>> problem = Problem(objective=lambda x, p: (x[0] - 2) ** 2, inequalities=lambda x, p: x - p,
    ...                   bounds=([-5.0], [5.0]))
    >>> solve(problem, jnp.array([1.0, 3.0]), key=jax.random.key(0)).x.round(3).tolist()
    [[1.0], [2.0]]
    """
    solver, announced = ready_to_trace(as_solver(solver)), bool(announced)
    schedule = in_working_precision(checked_schedule(by_name(schedule, getattr(problem, "parameters", None)))[0])
    runs = None if runs is None else whole_number("runs", runs, 1, MOST_RUNS)
    mesh_axes = loops.axes_of((schedule, key, solver, x0, state))
    prepared = prepare(
        problem,
        first_environment(problem, schedule),
        x0,
        getattr(state, "variables", None),
        checked_workers(workers, getattr(problem, "black_box", False)),
        mesh_axes,
    )
    with original_exceptions(), jax.numpy_dtype_promotion("standard"):
        return solve_prepared(
            prepared, schedule, solver, key, evaluations, runs, x0, state, announced, history, progress
        )


def solve_prepared(
    problem: PreparedProblem,
    schedule: Any,
    solver: Solver,
    key: jax.Array | None,
    evaluations: int | None,
    runs: int | None = None,
    x0: Any = None,
    state: Any = None,
    announced: bool = True,
    history: int = 0,
    progress: bool = False,
) -> Result:
    lower, upper = first_bounds(problem, schedule)
    direct = isinstance(solver.optimizer, DirectOptimizer)
    if state is None:
        starts = problem.starts if x0 is None else checked_starts(x0, problem.variables, lower, upper)
        key = jax.random.key(0) if key is None and direct else key
        state = Start(_checked_key(key), in_working_precision(starts), runs)
        members = solver.optimizer.members(len(lower), 0 if starts is None else len(starts))
    elif x0 is not None:
        raise InputError("give either x0, to start, or state, to go on, but not both")
    else:
        _check_state(state, problem, schedule, solver, runs, announced)
        members = state.members
    plan = make_plan(solver, len(lower), members, evaluations, history, announced)
    plan = dataclasses.replace(plan, solver_code=code_for(solver, problem, first_shapes(schedule)))
    problem = with_sparsity(problem, first_shapes(schedule)) if direct else problem
    result = _search(progress, problem, schedule, solver, state, plan)
    if problem.black_box and not is_traced(result):
        jax.block_until_ready(result)
    x, multipliers = result.x if isinstance(result.x, Located) else (result.x, None)
    solution = (x, result.f, result.violation)
    if is_traced((problem, schedule)):
        problem = with_sparsity(problem, first_shapes(schedule))
        solution = _with_derivatives(problem, schedule, solution, result.converged, multipliers)
    x, f, violation = solution
    return result._replace(x=problem.variables.unravel(x), f=f, violation=violation)


def code_for(solver: Solver, problem: PreparedProblem, params: Any) -> SolverCode | None:
    if is_built_in(solver) or isinstance(solver.optimizer, DirectOptimizer):
        return None
    return solver_code(solver, jax.eval_shape(space_at, problem, params))


def _checked_key(key: Any) -> jax.Array:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == jnp.uint32 and shape in ((2,), (4,)):
        default = jax.config.values["jax_default_prng_impl"]
        return jax.random.wrap_key_data(
            key, impl="threefry2x32" if shape == (2,) else default if "rbg" in default else "rbg"
        )
    raise InputTypeError(f"key must be one JAX key, such as jax.random.key(0), got {key!r}")


def _check_state(
    state: Any, problem: PreparedProblem, schedule: Any, solver: Solver, runs: int | None, announced: bool
) -> None:
    if not isinstance(state, Checkpoint):
        raise InputTypeError(f"state must be the `state` of an earlier result, got {type(state).__name__}")
    if runs is None and state.search.step.ndim == 1:
        runs = len(state.search.step)
    shapes = (problem, first_shapes(schedule), solver)
    leaves, structure = jax.tree.flatten(shapes)
    abstract = tuple(jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    call = (structure, abstract, state.members, runs, announced)
    if form(state) != _state_forms.get_or_compute((call, real_dtype()), partial(_form_of_state, *call)):
        raise InputError(
            f"state does not fit this call with solver {solver.name!r}: pass the same solver, runs and "
            "announced as before, in the same precision, with a problem and environments of the same shapes"
        )


_state_forms: LRUCache[Any] = LRUCache(most_entries=64)


def _form_of_state(structure: Any, shapes: Any, members: int, runs: int | None, announced: bool) -> Any:
    def blank(problem: PreparedProblem, params: Any, solver: Solver) -> Checkpoint:
        dimension = problem.dimension
        enlarged_by_x0 = members > solver.optimizer.members(dimension, 0)
        start = Start(jax.random.key(0), jnp.zeros((members, dimension)) if enlarged_by_x0 else None, runs)
        return _checkpoint(problem, hosted.start_runs(solver, start, space_at(problem, params), announced), params)

    return form(jax.eval_shape(blank, *structure.unflatten(shapes)))


def _checkpoint(problem: PreparedProblem, machine: Any, params: Any) -> Checkpoint:
    """Every array of a result has the axis of runs, if there is one."""
    runs = stages.search_of(machine).step.shape
    numbers = jnp if is_traced((machine, params)) else np
    params = jax.tree.map(lambda leaf: (jnp if is_key(leaf) else numbers).broadcast_to(leaf, runs + leaf.shape), params)
    return Checkpoint(machine, params, problem.variables)


def _search(progress: bool, *inputs: Any) -> Result:
    """Choose the driver, from the arguments alone. The search is never differentiated."""
    if is_traced(inputs):
        return _undifferentiated(progress, *inputs) if _only_differentiated(inputs) else _fused_under_jit(*inputs)
    problem, schedule, solver, state, plan = inputs
    library, environments, dimension = Library(), length_of(schedule), problem.dimension
    placed = [leaf.devices() for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)]
    if (
        jax.config.values["jax_disable_jit"]
        or _is_staging()
        or (plan.solver_code is not None and plan.solver_code.opaque)
        or any(devices != set(library.devices) for devices in placed)
    ):
        return _fused_under_jit(*inputs)
    runs = (state.runs or 1) if isinstance(state, Start) else state.search.step.size
    steps = environments * (plan.steps(solver, dimension) + _STEPS_PER_ENVIRONMENT)
    numbers = steps * runs * dimension * (plan.rows(solver, dimension) + 10)
    with progress_bar(environments, "environment", progress) as bar:
        stepwise = not isinstance(solver.optimizer, DirectOptimizer)
        if (
            stepwise
            and steps <= _MOST_HOSTED_STEPS
            and numbers <= _MOST_HOSTED_NUMBERS
            and library.devices[0].platform == "cpu"
        ):
            on_host = jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), schedule)
            previous, start = (take(on_host, 0), state) if isinstance(state, Start) else (state.params, state.machine)
            world = Scheduled(problem, on_host, previous)
            result = hosted.follow(library, solver, world, start, plan, bar.update if progress else None)
            return result._replace(state=_checkpoint(problem, result.state, take(on_host, -1)))
        run = partial(library, _fused, keep=is_built_in(solver) and not problem.calls_python, quickly=not stepwise)
        return _in_parts(run, bar.update, *inputs) if progress else run(*inputs)


def _is_staging() -> bool:
    """Whether a `jit` or a `scan` is being traced, although no argument shows it."""
    return is_traced(jax.device_put(np.False_))


def _only_differentiated(inputs: Any) -> bool:
    """Whether every traced input has a value, as under a plain `jax.grad`."""
    tracers = [leaf for leaf in jax.tree.leaves(inputs) if is_traced(leaf)]
    return not _is_staging() and all(tracer.to_concrete_value() is not None for tracer in tracers)


def _undifferentiated(progress: bool, *inputs: Any) -> Result:
    values = jax.tree.map(lambda leaf: leaf.to_concrete_value() if is_traced(leaf) else leaf, inputs)
    return _search(progress, *values)


def _fused(problem: PreparedProblem, schedule: Any, solver: Solver, state: Start | Checkpoint, plan: Plan) -> Result:
    problem, schedule, solver, state = lax.stop_gradient((problem, schedule, solver, state))
    if isinstance(state, Start):
        params = take(schedule, 0)
        state = _checkpoint(
            problem, hosted.start_runs(solver, state, space_at(problem, params), plan.announced), params
        )

    def one_run(machine: Any, previous: Any) -> Result:
        return fused.follow(solver, Scheduled(problem, schedule, previous), machine, plan, length_of(schedule))

    with loops.varying_like(problem, schedule, solver, state):
        result = (jax.vmap(one_run) if state.search.step.ndim else one_run)(state.machine, state.params)
    return result._replace(state=_checkpoint(problem, result.state, take(schedule, -1)))


_fused_under_jit = memory.jit(_fused)


@memory.jit
def _with_derivatives(
    problem: PreparedProblem, schedule: Any, solution: Any, converged: jax.Array, multipliers: Any
) -> Any:
    attach = partial(jax.vmap(differentiable, (None, 0, 0, 0, 0)), problem, schedule)
    return (jax.vmap(attach) if converged.ndim > 1 else attach)(solution, converged, multipliers)


def _in_parts(
    run: Callable[..., Result],
    done: Callable[[int], Any],
    problem: PreparedProblem,
    schedule: Any,
    solver: Solver,
    state: Any,
    plan: Plan,
) -> Result:
    environments, parts = length_of(schedule), []
    # Parts of one length share one program.
    length = max(n for n in range(1, max(1, environments // _PROGRESS_UPDATES) + 1) if environments % n == 0)
    for first in range(0, environments, length):
        part = run(problem, take(schedule, slice(first, first + length)), solver, state, plan)
        state = jax.block_until_ready(part.state)
        parts.append(part._replace(state=None))
        done(length)
    whole = jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=parts[0].f.ndim - 1), *parts)
    return whole._replace(state=state)
