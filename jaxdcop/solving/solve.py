"""`solve`: one problem through a schedule, as a pure function."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support import loops
from jaxdcop._support.errors import InputError, InputTypeError, checked_integer
from jaxdcop._support.tracers import is_traced
from jaxdcop._support.trees import PyTree
from jaxdcop.compilation import memory
from jaxdcop.derivatives.sparse import with_sparsity
from jaxdcop.methods.choice import method_for
from jaxdcop.methods.plan import make_plan
from jaxdcop.methods.solver import Solver, as_solver, has_built_in_optimizer, ready_to_trace, warn_of_nan_points
from jaxdcop.methods.step import Outcome
from jaxdcop.optimality.implicit import differentiable
from jaxdcop.optimizers import Newton, Optimizer
from jaxdcop.problem.black_box import checked_workers, original_exceptions
from jaxdcop.problem.bounds import checked_starts
from jaxdcop.problem.prepared import PreparedProblem, prepare
from jaxdcop.problem.problem import Problem
from jaxdcop.problem.schedule import (
    by_name,
    checked_schedule,
    first_bounds,
    first_environment,
    first_shapes,
    in_working_precision,
    index_of,
)
from jaxdcop.results.result import Result, structured
from jaxdcop.results.status import Cause
from jaxdcop.solving.checkpoint import Checkpoint, NewRuns, check_fits
from jaxdcop.solving.dispatch import Call, run_call
from jaxdcop.solving.watching import Step, WatchOptions, checked_options

MOST_RUNS = 10_000_000
_UNWATCHED = WatchOptions()


def solve(
    problem: Problem,
    schedule: PyTree,
    *,
    key: jax.Array | None = None,
    solver: Solver | Optimizer | str = "hybrid",
    evaluations: int | None = None,
    runs: int | None = None,
    x0: PyTree = None,
    state: Checkpoint | None = None,
    announced: bool = True,
    history: int = 10,
    progress: bool = False,
    workers: int | Executor = 1,
    verbose: bool = False,
    callback: Callable[[Step], object] | None = None,
    time_limit: float | None = None,
) -> Result:
    """Minimise a problem in each environment of a schedule, in order. Each search starts from what the last found.

    It is a pure function, and works under `jit`, `vmap`, `scan`, `shard_map` and `grad`, in the caller's precision.
    The result's `x`, `f` and `violation` are differentiable with respect to the schedule.

    Args:
        problem: what to minimise, and its constraints.
        schedule: the problem's `params`, with a leading axis of environments.
        key: a JAX random key. It is not needed with `state`, or by `newton`.
        solver: a `Solver`, or its name, such as `"newton"`, `"shade:carry"` or `"hybrid[local=true]"`.
        evaluations: the budget of each environment. By default it is 1,000, and `newton` has none.
            One evaluation is f, g and h at one point, and a Jacobian costs one for each variable.
        runs: how many independent runs to make. With it, every field of the result gains a leading axis.
        x0: a point, or points as rows, to start from, in place of the problem's `x0`.
        state: `result.state` of an earlier call, to go on from where it ended.
        announced: if false, the solver is not told when an environment ends, and has to detect it.
        history: at how many moments of each environment to record the best point's values.
        progress: whether to show a progress bar. It has no effect under `jit`, `vmap` or `scan`.
        workers: how many points of a black box to evaluate at a time, in threads, or with a `timeout` in
            processes; or an `Executor` of your own. With 1 and no `timeout`, it runs on the caller's thread.
        verbose: whether to print a line for each step: f, the violation, the optimality error, the step length and
            the evaluations so far. It also works under `jit`.
        callback: a function that is called after each step. Its argument has `environment`, `step`, and the `x`, `f`,
            `violation` and `evaluations` of the best point so far. If it returns true, that environment ends with the
            status `STOPPED`. It cannot be used under a JAX transformation.
        time_limit: seconds for each environment, not counting compilation. The first step that ends later is the last,
            and the status is `STOPPED`. It cannot be used under a JAX transformation.

    Returns:
        A `Result`, with the best point, its values and a `Status` for each environment.

    Raises:
        ValueError: if an argument has a wrong shape or value. A search that fails raises nothing: see its `status`.

    Examples:
        >>> problem = Problem(lambda x, p: (x[0] - 2) ** 2, inequalities=lambda x, p: x - p, bounds=([-5.0], [5.0]))
        >>> solve(problem, jnp.array([1.0, 3.0]), key=jax.random.key(0)).x.round(3).tolist()
        [[1.0], [2.0]]
    """
    solver = ready_to_trace(as_solver(solver))
    watch = checked_options(verbose, callback, time_limit)
    index = index_of(schedule)
    schedule, _ = checked_schedule(by_name(schedule, getattr(problem, "parameters", None)))
    runs = None if runs is None else checked_integer("runs", runs, 1, MOST_RUNS)
    if state is not None and x0 is not None:
        raise InputError("give either x0, to start, or state, to go on, but not both")
    if state is not None and not isinstance(state, Checkpoint):
        raise InputTypeError(f"state must be the `state` of an earlier result, got {type(state).__name__}")
    prepared = prepare(
        problem,
        first_environment(problem, schedule),
        x0=x0,
        variables=None if state is None else state.variables,
        workers=checked_workers(workers, getattr(problem, "black_box", False)),
        mesh_axes=loops.axes_of((schedule, key, solver, x0, state)),
    )
    with original_exceptions(), jax.numpy_dtype_promotion("standard"):
        result = solve_prepared(
            prepared,
            schedule,
            solver,
            key,
            evaluations,
            runs=runs,
            x0=x0,
            state=state,
            announced=bool(announced),
            history=history,
            progress=progress,
            watch=watch,
        )
    result.diagnosis.index = index
    cause = result.diagnosis.cause
    if not has_built_in_optimizer(solver) and not is_traced(cause) and np.any(np.asarray(cause) == Cause.PROPOSES_NAN):
        warn_of_nan_points(solver)
    return result


def solve_prepared(
    problem: PreparedProblem,
    schedule: PyTree,
    solver: Solver,
    key: jax.Array | None,
    evaluations: int | None,
    *,
    runs: int | None = None,
    x0: PyTree = None,
    state: Checkpoint | None = None,
    announced: bool = True,
    history: int = 0,
    progress: bool = False,
    watch: WatchOptions = _UNWATCHED,
) -> Result:
    """`solve`, for a problem, a schedule and a solver that have been checked."""
    params = first_shapes(schedule)
    lower, upper = first_bounds(problem, schedule)
    start: NewRuns | Checkpoint
    if state is None:
        starts = problem.starts if x0 is None else checked_starts(x0, problem.variables, lower, upper)
        key = jax.random.key(0) if key is None and isinstance(solver.optimizer, Newton) else _checked_key(key)
        start = NewRuns(key, in_working_precision(starts), runs)
        members = solver.optimizer.members(problem.dimension, 0 if starts is None else len(starts))
    else:
        start = state
        members = state.solver_state.population_size
    plan = make_plan(solver, problem.dimension, members, evaluations, history, announced)
    method, problem = method_for(solver, plan, problem, params)
    if watch.is_used:
        method = method.in_single_iterations()
    if state is not None:
        check_fits(state, method, problem, params, state.runs if runs is None else runs)

    checkpoint, outcome = run_call(Call(method, problem, schedule, start), progress, watch)
    if problem.black_box and not is_traced(outcome):
        jax.block_until_ready(outcome)  # so that an exception of the black box is raised here
    result = outcome.result
    if is_traced((problem, schedule)):
        x, f, violation = _with_derivatives(with_sparsity(problem, params), in_working_precision(schedule), outcome)
        result = result._replace(x=x, f=f, violation=violation)
    multipliers = structured(result.multipliers, problem)
    return result._replace(x=problem.variables.unravel(result.x), multipliers=multipliers, state=checkpoint)


def _checked_key(key: PyTree) -> jax.Array:
    dtype = getattr(key, "dtype", None)
    shape = getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == jnp.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key, impl="threefry2x32")
    if dtype == jnp.uint32 and shape == (4,):
        default = jax.config.values["jax_default_prng_impl"]
        return jax.random.wrap_key_data(key, impl=default if "rbg" in default else "rbg")
    raise InputTypeError(f"key must be one JAX key, such as jax.random.key(0), got {key!r}")


@memory.jit
def _with_derivatives(problem: PreparedProblem, schedule: PyTree, outcome: Outcome) -> tuple[jax.Array, ...]:
    """The same x, f and violation, with their implicit derivatives attached."""
    result = outcome.result
    # Traced bounds may be NaN. A NaN in x would spoil a model's gradient, even if the loss leaves that instance out.
    x = jnp.where(jnp.isfinite(result.x), result.x, 0)
    over_environments = partial(jax.vmap(differentiable, (None, 0, 0, 0, 0)), problem, schedule)
    over_runs = jax.vmap(over_environments) if result.f.ndim > 1 else over_environments
    return over_runs((x, result.f, result.violation), result.converged, outcome.checked_multipliers)
