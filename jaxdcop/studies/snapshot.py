"""The population of a run in two variables, for `analysis.plot_move` and `analysis.animate`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from jaxdcop._support.errors import InputError, checked_integer
from jaxdcop._support.trees import AnyArray, PyTree, take, tree_where, working_precision
from jaxdcop.compilation import memory
from jaxdcop.compilation.executables import ExecutableCache
from jaxdcop.compilation.packing import as_host_inputs
from jaxdcop.methods import search
from jaxdcop.methods.choice import method_for
from jaxdcop.methods.plan import make_plan
from jaxdcop.methods.search import SearchState
from jaxdcop.methods.solver import Solver, as_solver, is_built_in, ready_to_trace
from jaxdcop.methods.step import Method, step
from jaxdcop.optimizers import Newton
from jaxdcop.problem.points import Evaluated, Population
from jaxdcop.problem.prepared import PreparedProblem, evaluate_batch, prepare, space_at, values_at
from jaxdcop.problem.problem import Problem
from jaxdcop.problem.schedule import by_name, checked_schedule, in_working_precision, length_of
from jaxdcop.solving.environments import ProblemSequence
from jaxdcop.solving.solve import solve

Window = tuple[ArrayLike, ArrayLike]  # the lower and upper corners of the region to draw

_GRID_SIZE = 300  # points along each axis
# The default window covers most of the population, so that an outlier does not shrink the picture, plus a border.
_WINDOW_QUANTILES = (0.02, 0.98)
_BORDER = 0.4  # relative to the population's extent
_SMALLEST_BORDER = 1e-3  # relative to the width of the bounds, for a population that has converged to a point


class Snapshot(NamedTuple):
    """Each pair is (before, after). There are N members, K inequalities and n × n grid points."""

    populations: tuple[np.ndarray, np.ndarray]  # (N, 2)
    best: np.ndarray  # (2,) the best point before the change
    sensitive: np.ndarray  # (K,) the constraints that the response treats as sensitive
    grid: np.ndarray  # (2, n, n) the coordinates x₁ and x₂
    inequalities: tuple[AnyArray, AnyArray]  # (n, n, K)
    feasible: tuple[AnyArray, AnyArray]  # (n, n)


def move_snapshot(
    problem: Problem, schedule: PyTree, solver: Solver | str, evaluations: int, seed: int, window: Window | None
) -> Snapshot:
    """Solve all environments but the last, and apply the solver's response to the last change."""
    schedule, environments = checked_schedule(schedule)
    with working_precision("float64"):
        schedule = in_working_precision(schedule)
        solver = ready_to_trace(as_solver(solver))
        prepared = prepare(problem, take(schedule, 0))
        space = space_at(prepared, take(schedule, -1))
        if space.dimension != 2 or environments < 2:
            raise InputError(
                f"a move is drawn for 2 variables and at least 2 environments, got {space.dimension} and {environments}"
            )
        earlier = take(schedule, slice(-1))
        result = solve(problem, earlier, key=jax.random.key(seed), solver=solver, evaluations=evaluations)
        state = result.state.solver_state
        moved, sensitive = _respond(prepared, take(schedule, -1), solver, state)
        populations = (np.asarray(state.population.x), np.asarray(moved))

        if window is None:
            low, high = np.quantile(np.concatenate(populations), _WINDOW_QUANTILES, axis=0)
            border = np.maximum(_BORDER * (high - low), _SMALLEST_BORDER * state.space.width)
            window = (np.maximum(low - border, space.lower), np.minimum(high + border, space.upper))
        grid = _grid(window)
        before, after = (_on_grid(prepared, take(schedule, t), grid) for t in (-2, -1))
    return Snapshot(
        populations=populations,
        best=np.asarray(state.best.x),
        sensitive=np.asarray(sensitive),
        grid=grid,
        inequalities=(before.inequalities, after.inequalities),
        feasible=(before.violation == 0, after.violation == 0),
    )


_evaluate = memory.jit(evaluate_batch)


def _grid(window: Window) -> np.ndarray:
    return np.array(np.meshgrid(*np.linspace(np.asarray(window[0]), np.asarray(window[1]), _GRID_SIZE).T))


def _on_grid(problem: PreparedProblem, params: PyTree, grid: np.ndarray) -> Evaluated:
    """As NumPy arrays, with the two axes of the grid first."""
    points = _evaluate(problem, params, grid.reshape(2, -1).T)
    return jax.tree.map(lambda leaf: np.asarray(leaf).reshape(_GRID_SIZE, _GRID_SIZE, *leaf.shape[1:]), points)


@memory.jit
def _respond(
    problem: PreparedProblem, params: PyTree, solver: Solver, state: SearchState
) -> tuple[jax.Array, jax.Array]:
    """The population after the response to these new parameters, and the mask of sensitive constraints."""
    space = space_at(problem, params)
    new_values = values_at(problem, space.project(state.best.x), params)
    changed, change = search.detect(solver, state, state.best.values, new_values, space)
    moved = search.respond(solver, state, changed, change, space).population.x
    return moved, changed & search.sensitive(solver, change)


# ----------------------------------------------------------------------------------------------------------------------
# The frames of an animation.


class Frames(NamedTuple):
    """T environments have F frames each, of N members. The grid has n × n points."""

    members: np.ndarray  # (T, F, N, 2)
    best: Population  # (T, F) the best point so far
    evaluations: np.ndarray  # (T, F) that have been spent in the environment
    grid: np.ndarray  # (2, n, n) the coordinates x₁ and x₂
    f: np.ndarray  # (T, n, n)
    feasible: np.ndarray  # (T, n, n)


def frames_of_run(
    problem: Problem,
    schedule: PyTree,
    solver: Solver | str,
    evaluations: int,
    announced: bool,
    seed: int,
    frames: int,
    window: Window | None,
) -> Frames:
    """Solve every environment, and keep the population after at most so many of its generations."""
    schedule, _ = checked_schedule(by_name(schedule, getattr(problem, "parameters", None)))
    frames = checked_integer("frames", frames, 1)
    with working_precision("float64"):
        schedule = as_host_inputs(schedule)
        solver = ready_to_trace(as_solver(solver))
        prepared = prepare(problem, take(schedule, 0))
        if prepared.dimension != 2:
            raise InputError(f"an animation is drawn for 2 variables, got {prepared.dimension}")
        if isinstance(solver.optimizer, Newton) or prepared.black_box:
            raise InputError("an animation needs a solver with a population, and a problem that is not a black box")
        plan = make_plan(solver, 2, solver.optimizer.members(2, 0), evaluations, 0, announced)
        method, prepared = method_for(solver, plan, prepared, take(schedule, 0))
        steps = int(plan.steps(solver, 2))
        ends = np.unique(np.linspace(steps, 0 if announced else 1, frames).round()).astype(np.int32)
        arguments = as_host_inputs(
            (method, ProblemSequence(prepared, schedule, take(schedule, 0)), ends, np.uint32(seed))
        )
        holds_python = prepared.holds_python or not is_built_in(solver)
        members, best, spent, bounds = jax.device_get(ExecutableCache()(_run, *arguments, holds_python=holds_python))

        if window is None:
            seen = members.reshape(-1, 2)
            lower, upper = bounds[0].min(axis=0), bounds[1].max(axis=0)
            low, high = np.quantile(seen, _WINDOW_QUANTILES, axis=0)
            border = _BORDER * (high - low) + _SMALLEST_BORDER
            window = (
                np.where(np.isfinite(lower), lower, low - border),
                np.where(np.isfinite(upper), upper, high + border),
            )
        grid = _grid(window)
        landscapes = [_on_grid(prepared, take(schedule, t), grid) for t in range(length_of(schedule))]
    f, feasible = np.array([each.f for each in landscapes]), np.array([each.violation == 0 for each in landscapes])
    return Frames(members, best, spent, grid, f, feasible)


def _run(method: Method, sequence: ProblemSequence, ends: jax.Array, seed: jax.Array) -> PyTree:
    """After each of the numbers of steps in `ends`: the members, the best point and the evaluations. And the box."""

    def run_environment(state: PyTree, t: jax.Array) -> tuple[PyTree, PyTree]:
        environment = sequence.at(t)
        space = environment.space()
        run = method.enter(state, space, jnp.asarray(environment.repeats()))
        for _ in range(method.opening_steps):
            run = step(method, environment, run)

        def one_step(index: jax.Array, run: PyTree) -> PyTree:
            advanced = step(method, environment, run, is_last=index == ends[-1] - 1)
            return advanced if (finished := method.finished(run)) is None else tree_where(finished, run, advanced)

        def to_frame(run: PyTree, span: jax.Array) -> tuple[PyTree, PyTree]:
            run = lax.fori_loop(span[0], span[1], one_step, run)
            report, members = method.report(run), method.members(run)
            assert members is not None
            return run, (members.x, report.best, report.evaluations)

        run, frames = lax.scan(to_frame, run, jnp.column_stack([jnp.append(0, ends[:-1]), ends]))
        return method.leave(run)[1], (*frames, (space.lower, space.upper))

    starts = in_working_precision(sequence.problem.starts)
    first = method.init(jax.random.key(seed), sequence.at(jnp.int32(0)).space(), starts)
    return lax.scan(run_environment, first, jnp.arange(length_of(sequence.schedule)))[1]
