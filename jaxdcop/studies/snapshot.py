"""A population just before and just after the response to one change, for a picture."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdcop._support.compilation import memory
from jaxdcop._support.compilation.snapshot import working_precision
from jaxdcop._support.errors import InputError
from jaxdcop._support.trees import take
from jaxdcop.engine import search as searching
from jaxdcop.engine.search import SearchState
from jaxdcop.engine.solve import solve
from jaxdcop.engine.solver import Solver, as_solver, ready_to_trace
from jaxdcop.model.evaluation import evaluate_rows
from jaxdcop.model.preparation import prepare
from jaxdcop.model.prepared import PreparedProblem, space_at, values_at
from jaxdcop.model.problem import Problem
from jaxdcop.model.schedule import checked_schedule, in_working_precision

_GRID = 300


class Snapshot(NamedTuple):
    """Pairs are (before, after)."""

    populations: tuple[np.ndarray, np.ndarray]
    best: np.ndarray
    sensitive: np.ndarray
    grid: np.ndarray  # shape (2, n, n)
    inequalities: tuple[np.ndarray, np.ndarray]  # on the grid, shape (n, n, K)
    feasible: tuple[np.ndarray, np.ndarray]


def move_snapshot(
    problem: Problem, schedule: Any, solver: Solver | str, evaluations: int, seed: int, window: Any
) -> Snapshot:
    """The change into the schedule's last environment. Without a `window`, the grid frames the population."""
    schedule, count = checked_schedule(schedule)
    with working_precision("float64"):
        schedule, solver = in_working_precision(schedule), ready_to_trace(as_solver(solver))
        prepared = prepare(problem, take(schedule, 0))
        space = space_at(prepared, take(schedule, -1))
        if space.dimension != 2 or count < 2:
            raise InputError(
                f"a move is drawn for 2 variables and at least 2 environments, got {space.dimension} and {count}"
            )
        earlier = solve(
            problem, take(schedule, slice(-1)), key=jax.random.key(seed), solver=solver, evaluations=evaluations
        )
        search = earlier.state.solver_state
        moved, sensitive = _respond(prepared, take(schedule, -1), solver, search)
        populations = (np.asarray(search.population.x), np.asarray(moved))
        if window is None:
            low, high = np.quantile(np.concatenate(populations), [0.02, 0.98], axis=0)
            margin = np.maximum(0.4 * (high - low), 1e-3 * search.space.width)
            window = np.maximum(low - margin, space.lower), np.minimum(high + margin, space.upper)
        grid = np.array(np.meshgrid(*np.linspace(window[0], window[1], _GRID).T))
        points = [_evaluate(prepared, take(schedule, t), grid.reshape(2, -1).T) for t in (-2, -1)]
    g = [np.asarray(p.inequalities).reshape(_GRID, _GRID, space.inequalities) for p in points]
    feasible = [np.asarray(p.violation).reshape(_GRID, _GRID) == 0 for p in points]
    return Snapshot(
        populations, np.asarray(search.best.x), np.asarray(sensitive), grid, (g[0], g[1]), (feasible[0], feasible[1])
    )


_evaluate = memory.jit(evaluate_rows)


@memory.jit
def _respond(problem: PreparedProblem, params: Any, solver: Solver, search: SearchState) -> tuple[jax.Array, jax.Array]:
    space = space_at(problem, params)
    probe = values_at(problem, space.project(search.best.x), params)
    changed, change = searching.detect(solver, search, search.best.values, probe, space)
    moved = searching.respond(solver, search, changed, change, space).population.x
    return moved, changed & searching.sensitive(solver, change)
