"""Reference optima: the best solution of each environment that a search with a large budget finds.

An optimum is looked up by a hash of the problem and its parameters: first in a file that comes with the package and
covers the default CEC2006 schedules, and then in the user's cache folder. Only then is it searched for.
"""

import contextlib
import functools
import json
from importlib import resources
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdcop._support.files import JsonObject, cache_folder, write_json
from jaxdcop._support.trees import PyTree, as_batch, take, working_precision
from jaxdcop.compilation.executables import ExecutableCache
from jaxdcop.methods.solver import Solver, ready_to_trace
from jaxdcop.problem.black_box import original_exceptions
from jaxdcop.problem.identity import benchmark_name, digest, identity
from jaxdcop.problem.points import Population, best_of
from jaxdcop.problem.prepared import PreparedProblem, prepare
from jaxdcop.problem.problem import Problem
from jaxdcop.problem.schedule import checked_schedule
from jaxdcop.solving.solve import solve_prepared

Optimum = JsonObject  # one environment's fields of `References`, as JSON data

FEASIBLE = "feasible"
NONE_FOUND = "none-found"
UNBOUNDED = "unbounded"
SHIPPED = "reference_optima.json"

# The search's budgets are far above those of the studies that it serves as a reference for.
_RUNS = 8
_EVOLUTION_BUDGET = 200_000
_HYBRID_BUDGET = 20_000
_POPULATION_SIZE = 100  # the default of `mode`
_UNBOUNDED_FACTOR = 1e12  # f is taken to have no minimum if it falls this many times its typical size below 0
# G02 has a pole at x = 0, which no search finds. Its constraint 0.75 − Πx ≤ b₁ admits the pole once b₁ reaches this.
_G02_POLE_FEASIBLE_FROM = 0.75


class References(NamedTuple):
    """The best known point of each of T environments, and its `status`.

    `"feasible"`: `f` is an upper bound of the optimum. `"none-found"`: `violation` is the least
    found. `"unbounded"`: f has no minimum.
    """

    x: PyTree  # the problem's variables, with a leading axis of length T
    f: np.ndarray  # (T,) NaN unless the status is feasible
    violation: np.ndarray  # (T,)
    status: np.ndarray  # (T,) strings


def reference_optima(problem: Problem, schedule: PyTree, *, cache: bool = True) -> References:
    """The best known solution of each environment, against which a solver's error can be measured.

    It is the best of 8 runs of `mode` with 200,000 evaluations, each followed by `hybrid` with 20,000, in float64.

    Args:
        problem: the problem.
        schedule: its parameters in each environment.
        cache: use the optima that come with the package, which cover the default CEC2006 schedules, and read and write
            the user's cache folder. If false, always search.

    Returns:
        For each environment, `x`, `f`, `violation` and a `status`: `"feasible"`, `"none-found"` or `"unbounded"`.
        `f` is NaN unless the status is feasible.

    Examples:
        >>> import jaxdcop as jd
        >>> problem = jd.benchmarks.cec2006("g24")
        >>> optima = reference_optima(problem, jd.benchmarks.random_schedule(problem, environments=2))
        >>> optima.x.shape, optima.status.tolist()
        ((2, 2), ['feasible', 'feasible'])
    """
    environments = environments_of(schedule)
    optima = []
    with working_precision("float64"):
        prepared = prepare(problem, environments[0])
        for params in environments:
            known = known_optimum(prepared, params) if cache else None
            optima.append(known or searched_optimum(prepared, params, cache))
    return References(
        x=prepared.variables.unravel(np.array([optimum["x"] for optimum in optima])),
        f=np.array([optimum["f"] for optimum in optima], float),
        violation=np.array([optimum["violation"] for optimum in optima], float),
        status=np.array([optimum["status"] for optimum in optima]),
    )


def environments_of(schedule: PyTree) -> list[PyTree]:
    """The parameters of each environment, as NumPy arrays with floats in float64."""
    schedule, count = checked_schedule(schedule)
    schedule = jax.tree.map(lambda leaf: np.asarray(leaf, float if leaf.dtype.kind == "f" else None), schedule)
    return [take(schedule, t) for t in range(count)]


def environment_key(problem: PreparedProblem, params: PyTree) -> str | None:
    """The cache key, for a problem prepared in float64. None if it calls Python code, which cannot be hashed."""
    if problem.calls_python:
        return None
    return digest(benchmark_name(problem) or identity(problem), *jax.tree.leaves(params))


def is_shipped(problem: PreparedProblem, params: PyTree) -> bool:
    return environment_key(problem, params) in _shipped()


def known_optimum(problem: PreparedProblem, params: PyTree) -> Optimum | None:
    """The shipped or cached optimum of one environment, if there is one."""
    if (key := environment_key(problem, params)) is None:
        return None
    if key in _shipped():
        return _shipped()[key]
    try:
        entry = json.loads((cache_folder() / "references" / f"{key}.json").read_text())
    except (OSError, ValueError):
        return None
    return entry if isinstance(entry, dict) and entry.keys() == set(References._fields) else None


@functools.cache
def _shipped() -> dict[str, Optimum]:
    return json.loads(resources.files(__package__).joinpath(SHIPPED).read_text())


def searched_optimum(problem: PreparedProblem, params: PyTree, cache: bool = True) -> Optimum:
    """Search for the optimum of one environment, and with `cache` save it."""
    with jax.enable_x64(True), original_exceptions():
        found = ExecutableCache()(_search, problem, params, holds_python=problem.holds_python)
        best, typical_f = jax.device_get(found)
    status = _status(problem, params, best, float(typical_f))
    optimum = {
        "x": best.x.tolist(),
        "f": float(best.f) if status == FEASIBLE else None,
        "violation": float(best.violation),
        "status": status,
    }
    if cache and not problem.calls_python:
        with contextlib.suppress(OSError):  # without a cache, the search is only slower
            folder = cache_folder() / "references"
            folder.mkdir(parents=True, exist_ok=True)
            write_json(folder / f"{environment_key(problem, params)}.json", optimum)
    return optimum


def _status(problem: PreparedProblem, params: PyTree, best: Population, typical_f: float) -> str:
    if benchmark_name(problem) == "cec2006 g02" and params[0] >= _G02_POLE_FEASIBLE_FROM:
        return UNBOUNDED
    if best.violation != 0:
        return NONE_FOUND
    diverged = best.f < -_UNBOUNDED_FACTOR * max(1.0, abs(typical_f))
    return UNBOUNDED if diverged else FEASIBLE


def _search(problem: PreparedProblem, params: PyTree) -> tuple[Population, jax.Array]:
    """The best point of all runs, and a typical f: the median over the runs of the best in the first population."""

    def one_run(key: jax.Array) -> tuple[Population, jax.Array]:
        schedule = as_batch(params)
        mode = ready_to_trace(Solver("mode"))
        generations = _EVOLUTION_BUDGET // _POPULATION_SIZE
        evolved = solve_prepared(problem, schedule, mode, key, _EVOLUTION_BUDGET, history=generations)
        refined = solve_prepared(problem, schedule, Solver("hybrid"), key, _HYBRID_BUDGET, x0=evolved.x)
        x = jnp.asarray(problem.variables.ravel(take(refined.x, 0)))
        return Population(x, refined.f[0], refined.violation[0]), evolved.history.f[0, 0]

    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), _RUNS)
    best_points, initial_f = lax.map(one_run, keys)
    return best_of(best_points), jnp.median(initial_f)
