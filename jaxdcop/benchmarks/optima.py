"""Reference optima from a high-budget search, cached for each environment."""

import contextlib
import functools
import json
from importlib import resources
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import lax

from jaxdcop._support.compilation.executables import ExecutableCache
from jaxdcop._support.compilation.snapshot import working_precision
from jaxdcop._support.files import cache_folder, write_json
from jaxdcop._support.trees import as_row, take
from jaxdcop.engine.solve import solve_prepared
from jaxdcop.engine.solver import Solver, ready_to_trace
from jaxdcop.model.black_box import original_exceptions
from jaxdcop.model.identity import benchmark_name, digest, identity
from jaxdcop.model.preparation import prepare
from jaxdcop.model.prepared import PreparedProblem
from jaxdcop.model.problem import Problem
from jaxdcop.model.ranking import Population, best_of
from jaxdcop.model.schedule import checked_schedule

PyTree: TypeAlias = Any
Optimum = dict[str, Any]

FEASIBLE, NONE_FOUND, UNBOUNDED = "feasible", "none-found", "unbounded"
SHIPPED = "reference_optima.json"
_RUNS, _EVOLUTION_BUDGET, _HYBRID_BUDGET = 8, 200_000, 20_000
_RUNAWAY = 1e12


class References(NamedTuple):
    """For each environment, the best known point and its `status`.

    `"feasible"`: `f` is an upper bound of the optimum. `"none-found"`: `violation` is the least
    found. `"unbounded"`: f has no minimum. `f` is NaN unless the status is feasible.
    """

    x: Any
    f: np.ndarray
    violation: np.ndarray
    status: np.ndarray


def reference_optima(problem: Problem, schedule: Any, *, cache: bool = True) -> References:
    """The best of 8 runs of `mode` with 200,000 evaluations, each followed by `hybrid` with 20,000.

    It works in float64. Those of the default schedules are shipped, and others are kept in the
    user's cache folder, unless `cache` is false.
    """
    environments = environments_of(schedule)
    with working_precision("float64"):
        prepared = prepare(problem, environments[0])
        entries = [
            (known_optimum(prepared, params) if cache else None) or searched_optimum(prepared, params, cache)
            for params in environments
        ]
    x, f, violation, status = ([entry[field] for entry in entries] for field in References._fields)
    return References(
        prepared.variables.unravel(np.array(x)), np.array(f, float), np.array(violation, float), np.array(status)
    )


def environments_of(schedule: Any) -> list[Any]:
    schedule, count = checked_schedule(schedule)
    schedule = jax.tree.map(lambda leaf: np.asarray(leaf, float if leaf.dtype.kind == "f" else None), schedule)
    return [take(schedule, t) for t in range(count)]


def environment_key(problem: PreparedProblem, params: Any) -> str | None:
    """Of a problem that was prepared in float64. None if it calls Python, whose results no key can cover."""
    if problem.calls_python:
        return None
    return digest(benchmark_name(problem) or identity(problem), *jax.tree.leaves(params))


def known_optimum(problem: PreparedProblem, params: Any) -> dict[str, Any] | None:
    """The shipped or cached entry of one environment, if there is one."""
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
def _shipped() -> dict[str, Any]:
    return json.loads(resources.files(__package__).joinpath(SHIPPED).read_text())


def searched_optimum(problem: PreparedProblem, params: Any, cache: bool = True) -> dict[str, Any]:
    entry = _new_entry(problem, params)
    if cache and not problem.calls_python:
        with contextlib.suppress(OSError):  # without a cache, the search is only slower
            folder = cache_folder() / "references"
            folder.mkdir(parents=True, exist_ok=True)
            write_json(folder / f"{environment_key(problem, params)}.json", entry)
    return entry


def _new_entry(problem: PreparedProblem, params: Any) -> dict[str, Any]:
    with jax.enable_x64(True), original_exceptions():
        best, first_f = jax.device_get(ExecutableCache()(_search, problem, params, on_disk=not problem.calls_python))
    status = FEASIBLE if best.violation == 0 else NONE_FOUND
    runaway = best.f < -_RUNAWAY * max(1.0, abs(float(first_f)))
    # No search finds G02's pole: once b_1 >= 0.75 its product constraint lets x go to 0.
    pole = benchmark_name(problem) == "cec2006 g02" and params[0] >= 0.75
    status = UNBOUNDED if pole or (status == FEASIBLE and runaway) else status
    f = float(best.f) if status == FEASIBLE else None
    return {"x": best.x.tolist(), "f": f, "violation": float(best.violation), "status": status}


def _search(problem: PreparedProblem, params: Any) -> tuple[Population, jax.Array]:
    """The best point, and a typical f of the first populations."""

    def one_run(key: jax.Array) -> tuple[Population, jax.Array]:
        schedule, mode = as_row(params), ready_to_trace(Solver("mode"))
        evolved = solve_prepared(problem, schedule, mode, key, _EVOLUTION_BUDGET, history=_EVOLUTION_BUDGET // 100)
        final = solve_prepared(problem, schedule, Solver("hybrid"), key, _HYBRID_BUDGET, x0=evolved.x)
        return Population(problem.variables.ravel(take(final.x, 0)), final.f[0], final.violation[0]), evolved.history.f[
            0, 0
        ]

    found, first_f = lax.map(one_run, jax.random.split(jax.random.key(0, impl="threefry2x32"), _RUNS))
    return best_of(found), jax.numpy.median(first_f)
