"""Attaching reference optima, the best known solution of each environment, to a study's results."""

import contextlib

import numpy as np

from jaxdcop._support.files import read_arrays, write_json
from jaxdcop._support.progress import progress_bar
from jaxdcop._support.trees import working_precision
from jaxdcop.benchmarks.cec.suite import cec2006
from jaxdcop.benchmarks.optima import FEASIBLE, Optimum, environments_of, known_optimum, searched_optimum
from jaxdcop.problem.prepared import prepare
from jaxdcop.studies.cases import Case
from jaxdcop.studies.outcomes import LARGEST_CHUNK, Results
from jaxdcop.studies.storage import REFERENCES, SCHEDULES

_MOST_CACHE_LOOKUPS = 1000  # each environment costs one, so longer schedules are looked up only for a search


def find_references(results: Results, cases: list[Case], search: bool, progress: bool) -> None:
    """Add the known optima to `results.references`, and save them. With `search`, compute the unknown ones too."""
    missing = [case for case in cases if case.name not in results.references]
    with progress_bar(len(missing), "problem", progress and search) as bar:
        for case in missing:
            bar.set_description(f"reference optima of {case.name}")
            if optima := _optima(case, search):
                results.references[case.name] = {
                    field: [optimum[field] for optimum in optima] for field in ("status", "f", "violation")
                }
            bar.update()
    found_any = any(case.name in results.references for case in missing)
    if results._folder and found_any:
        with contextlib.suppress(PermissionError):  # a read-only study can still be reported on
            write_json(results._folder / REFERENCES, results.references)


def _optima(case: Case, search: bool) -> list[Optimum]:
    """The optimum of every environment. Without `search`, the list is empty unless all of them are known."""
    if case.optima is not None:
        return [{"status": FEASIBLE, "f": float(f), "violation": 0.0} for f in case.optima]
    environments = environments_of(case.schedule)
    never_cached = case.prepared is not None and case.prepared.calls_python
    if not search and (never_cached or len(environments) > _MOST_CACHE_LOOKUPS):
        return []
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
    """The CEC2006 problems of a saved study that lack references. A user's code is never run from a stored file."""
    cases = []
    for index, (name, entry) in enumerate(results.manifest["problems"].items()):
        suite, _, benchmark = entry["fingerprint"].partition(" ")
        if suite != "cec2006" or name in results.references:
            continue
        schedule = entry["schedule"]
        if schedule is None and results._folder:  # it was too long for the manifest
            schedule = read_arrays(results._folder / SCHEDULES, LARGEST_CHUNK)[str(index)]
        if schedule is not None:
            cases.append(Case(name=name, problem=cec2006(benchmark), schedule=np.array(schedule, float)))
    return cases
