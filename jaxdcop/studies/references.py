"""Finding a study's reference optima: each environment's f*, as the problem states it or as a search has found it.

`Results.references` has them by problem. Each of `status`, `f` and `violation` is a list over the environments, or if
each run has its own schedule, a list over the runs of such lists.
"""

import contextlib
from pathlib import Path

import numpy as np

from jaxdcop._support.files import JsonObject, read_arrays, write_json
from jaxdcop._support.progress import progress_bar
from jaxdcop._support.trees import PyTree, take, working_precision
from jaxdcop.benchmarks.cec.suite import cec2006, is_cec2006
from jaxdcop.benchmarks.optima import (
    FEASIBLE,
    NONE_FOUND,
    UNBOUNDED,
    Optimum,
    environments_of,
    is_shipped,
    known_optimum,
    searched_optimum,
)
from jaxdcop.problem.prepared import prepare
from jaxdcop.problem.schedule import length_of
from jaxdcop.studies.cases import Case
from jaxdcop.studies.outcomes import LARGEST_CHUNK, Results
from jaxdcop.studies.storage import REFERENCES, SCHEDULES

_MOST_CACHE_LOOKUPS = 1000  # each environment costs one, so longer schedules are looked up only for a search
_FIELDS = ("status", "f", "violation")


def has_optima(case: Case) -> bool:
    """Whether they are known without a search. The user's cache does not count, since no result may depend on it."""
    if case.optima is not None:
        return True
    if not is_cec2006(case.problem) or case.run_schedules is not None:
        return False
    with working_precision("float64"):
        problem = prepare(case.problem, take(case.schedule, 0))
        return all(is_shipped(problem, params) for params in environments_of(case.schedule))


def find_references(
    references: dict[str, JsonObject], folder: Path | None, cases: list[Case], search: bool, progress: bool
) -> None:
    """Add the known optima to `references`, and save them. With `search`, compute the unknown ones too."""
    before = dict(references)
    total = sum(len(case.schedules) for case in cases)
    with progress_bar(total, "schedule", progress and search) as bar:
        for case in cases:
            bar.set_description(f"reference optima of {case.name}")
            per_run = case.run_schedules is not None
            rows = _rows(references.get(case.name), per_run)
            if case.optima is not None:
                stated = list(map(_stated, np.atleast_2d(case.optima)))
                rows = stated + rows[len(stated) :]
            bar.update(min(len(rows), len(case.schedules)))
            for schedule in case.schedules[len(rows) :]:
                if not (optima := _found(case, schedule, search)):
                    break
                rows.append({field: [optimum[field] for optimum in optima] for field in _FIELDS})
                bar.update()
            if rows:
                references[case.name] = {key: [row[key] for row in rows] for key in _FIELDS} if per_run else rows[0]
    if folder and references != before:
        with contextlib.suppress(PermissionError):  # a read-only study can still be reported on
            write_json(folder / REFERENCES, references)


def _rows(reference: JsonObject | None, per_run: bool) -> list[JsonObject]:
    """That of each schedule."""
    if reference is None or not per_run:
        return [reference] if reference else []
    return [{field: reference[field][run] for field in _FIELDS} for run in range(len(reference["f"]))]


def _stated(f: np.ndarray) -> JsonObject:
    status = np.where(np.isfinite(f), FEASIBLE, np.where(f == -np.inf, UNBOUNDED, NONE_FOUND)).tolist()
    return {
        "status": status,
        "f": [value if each == FEASIBLE else None for value, each in zip(f.tolist(), status, strict=True)],
        "violation": [None if each == NONE_FOUND else 0.0 for each in status],
    }


def _found(case: Case, schedule: PyTree, search: bool) -> list[Optimum]:
    """The optimum of every environment. Without `search`, the list is empty unless all of them are known."""
    never_cached = case.prepared is not None and case.prepared.calls_python
    if not search and (never_cached or length_of(schedule) > _MOST_CACHE_LOOKUPS):
        return []
    environments = environments_of(schedule)
    optima = []
    with working_precision("float64"):
        problem = prepare(case.problem, environments[0])
        for params in environments:
            known = known_optimum(problem, params)
            if known is None and not search:
                return []
            optima.append(known or searched_optimum(problem, params))
    return optima


def stored_benchmarks(results: Results) -> list[Case]:
    """The CEC2006 problems of a saved study. A user's code is never run from a stored file."""
    cases = []
    for index, (name, entry) in enumerate(results.manifest["problems"].items()):
        suite, _, benchmark = entry["fingerprint"].partition(" ")
        if suite != "cec2006":
            continue
        schedule = entry["schedule"]
        if schedule is None and results._folder:  # it was too long for the manifest
            schedule = read_arrays(results._folder / SCHEDULES, LARGEST_CHUNK, [str(index)])[str(index)]
        if schedule is not None:
            b = np.array(schedule, float)
            cases.append(Case(name, cec2006(benchmark), *((b[0], b) if "runs" in entry else (b, None))))
    return cases
