"""A population just before and just after the response to one change, for `analysis.plot_move`."""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxdcop._support.errors import InputError
from jaxdcop._support.trees import PyTree, take, working_precision
from jaxdcop.compilation import memory
from jaxdcop.methods import search
from jaxdcop.methods.search import SearchState
from jaxdcop.methods.solver import Solver, as_solver, ready_to_trace
from jaxdcop.problem.prepared import PreparedProblem, evaluate_batch, prepare, space_at, values_at
from jaxdcop.problem.problem import Problem
from jaxdcop.problem.schedule import checked_schedule, in_working_precision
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
    inequalities: tuple[np.ndarray, np.ndarray]  # (n, n, K)
    feasible: tuple[np.ndarray, np.ndarray]  # (n, n)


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
        coordinates = np.linspace(np.asarray(window[0]), np.asarray(window[1]), _GRID_SIZE).T
        grid = np.array(np.meshgrid(*coordinates))
        g_before, feasible_before = _constraints_on_grid(prepared, take(schedule, -2), grid)
        g_after, feasible_after = _constraints_on_grid(prepared, take(schedule, -1), grid)
    return Snapshot(
        populations=populations,
        best=np.asarray(state.best.x),
        sensitive=np.asarray(sensitive),
        grid=grid,
        inequalities=(g_before, g_after),
        feasible=(feasible_before, feasible_after),
    )


_evaluate = memory.jit(evaluate_batch)


def _constraints_on_grid(problem: PreparedProblem, params: PyTree, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values of the inequalities at each grid point, and whether it is feasible."""
    points = _evaluate(problem, params, grid.reshape(2, -1).T)
    inequalities = np.asarray(points.inequalities).reshape(_GRID_SIZE, _GRID_SIZE, problem.inequalities)
    violation = np.asarray(points.violation).reshape(_GRID_SIZE, _GRID_SIZE)
    return inequalities, violation == 0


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
