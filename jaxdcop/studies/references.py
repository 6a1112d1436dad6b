"""The reference optima of a study's problems."""

import contextlib
from typing import Any

import numpy as np

from jaxdcop._support.compilation.snapshot import working_precision
from jaxdcop._support.files import read_arrays, write_json
from jaxdcop._support.progress import progress_bar
from jaxdcop.benchmarks.cec.suite import cec2006
from jaxdcop.benchmarks.optima import FEASIBLE, environments_of, known_optimum, searched_optimum
from jaxdcop.model.preparation import prepare
from jaxdcop.studies.cases import Case
from jaxdcop.studies.outcomes import LARGEST_CHUNK, Results
from jaxdcop.studies.storage import REFERENCES, SCHEDULES

_MOST_LOOKED_UP = 1000  # environments; beyond this a plain run does not go through the cache


def find_references(results: Results, cases: list[Case], search: bool, progress: bool) -> None:
    """Give `results` the references that are known, and with `search` all others too."""
    lacking = [case for case in cases if case.name not in results.references]
    with progress_bar(len(lacking), "problem", progress and search) as bar:
        for case in lacking:
            bar.set_description(f"reference optima of {case.name}")
            if entries := _entries(case, search):
                results.references[case.name] = {
                    field: [entry[field] for entry in entries] for field in ("status", "f", "violation")
                }
            bar.update()
    if results._folder and any(case.name in results.references for case in lacking):
        with contextlib.suppress(PermissionError):  # a read-only study can still be reported on
            write_json(results._folder / REFERENCES, results.references)


def _entries(case: Case, search: bool) -> list[dict[str, Any]]:
    if case.optima is not None:
        return [{"status": FEASIBLE, "f": float(f), "violation": 0.0} for f in case.optima]
    environments = environments_of(case.schedule)
    if not search and (len(environments) > _MOST_LOOKED_UP or (case.prepared and case.prepared.calls_python)):
        return []
    entries = []
    with working_precision("float64"):
        problem = prepare(case.problem, environments[0])
        for params in environments:
            entry = known_optimum(problem, params)
            if entry is None and not search:
                return []
            entries.append(entry or searched_optimum(problem, params))
    return entries


def stored_benchmarks(results: Results) -> list[Case]:
    """The CEC2006 problems of a saved study. A user's code is never run from a stored file."""
    cases = []
    for number, (name, problem) in enumerate(results.manifest["problems"].items()):
        kind, _, benchmark = problem["fingerprint"].partition(" ")
        if kind == "cec2006" and name not in results.references:
            schedule = problem["schedule"]
            if schedule is None and results._folder:
                schedule = read_arrays(results._folder / SCHEDULES, LARGEST_CHUNK)[str(number)]
            cases += [] if schedule is None else [Case(name, cec2006(benchmark), np.array(schedule, float))]
    return cases
