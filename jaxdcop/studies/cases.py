"""From the `problems` and `schedule` arguments of `run` to a list of problems, each with a checked schedule."""

import os
import re
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdcop._support.errors import InputError, InputTypeError, unknown_name
from jaxdcop._support.trees import PyTree
from jaxdcop.benchmarks.cec.suite import ALL_PROBLEMS, PAPER_PROBLEMS, cec2006, inequality_count, is_cec2006
from jaxdcop.benchmarks.dynamic import DynamicBenchmark as GMPB
from jaxdcop.benchmarks.generalized_peaks import ENVIRONMENTS, gmpb
from jaxdcop.benchmarks.peaks import MovingPeaks, moving_peaks
from jaxdcop.benchmarks.right_hand_sides import random_schedule
from jaxdcop.problem.black_box import checked_workers
from jaxdcop.problem.prepared import prepare
from jaxdcop.problem.problem import Problem
from jaxdcop.problem.schedule import by_name, checked_schedule, first_bounds, first_environment
from jaxdcop.studies.schedule_files import read_schedule
from jaxdcop.studies.user_code import load_object, names_a_file

# A name, a problem, a pair (problem, schedule), or a benchmark that comes with its schedule.
ProblemSpec = str | Problem | tuple[str | Problem, PyTree] | MovingPeaks | GMPB
ProblemSpecs = ProblemSpec | Sequence[ProblemSpec] | Mapping[str, ProblemSpec]

DEFAULT_ENVIRONMENTS = 7  # as in Hamza, Sarker and Essam (2020)
_SUITES = {"paper": PAPER_PROBLEMS, "all": ALL_PROBLEMS}
# If a table's width does not fit a problem, widths this near to it are tried, so that the error can name the right one.
_WIDTH_SEARCH_RADIUS = 32
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[]*\])")  # "mode[step=0, copies=0]" is one name


class Case(NamedTuple):
    """One problem of a study, with its schedule of T environments."""

    name: str
    problem: Problem
    schedule: PyTree  # leaves of shape (T, ...)
    optima: np.ndarray | None = None  # (T,) the optimal f, if it is known exactly
    budget: int | None = None  # the evaluations per environment that its benchmark prescribes
    prepared: Any = None  # None at first, and a `PreparedProblem` in every case that `make_cases` returns


def listed(items: object) -> list[Any]:
    """One item, a sequence of them, or names with commas between them, as a list."""
    if isinstance(items, str):
        return [item.strip() for item in _COMMA_OUTSIDE_BRACKETS.split(items) if item.strip()]
    if isinstance(items, list | tuple | range | np.ndarray):
        return list(items)
    return [items]


def make_cases(
    problems: ProblemSpecs,
    schedule: PyTree,
    environments: int | None,
    seed: int,
    changes: dict[str, Any],
    workers: int | Executor,
) -> list[Case]:
    """The cases for these arguments of `run`. `seed` and `changes` generate the schedules that are not given."""
    cases = _named_cases(problems, environments, seed)
    given = _given_schedules(cases, schedule)
    workers = checked_workers(workers, any(case.problem.black_box for case in cases))
    generated_length = DEFAULT_ENVIRONMENTS if environments is None else environments
    prepared_cases = []
    for case in cases:
        if case.name in given:
            case = case._replace(schedule=given[case.name], optima=None)
        elif case.schedule is None and is_cec2006(case.problem):
            case = case._replace(schedule=random_schedule(case.problem, generated_length, seed, **changes))
        elif case.schedule is None:
            raise InputError(f"problem {case.name!r} needs a schedule: pass `schedule` (--schedule FILE)")
        prepared_cases.append(_prepared_case(case, environments, workers))
    return prepared_cases


def _named_cases(problems: ProblemSpecs, environments: int | None, seed: int) -> list[Case]:
    """A case for each problem, under a unique name. Its schedule may still be None."""
    if isinstance(problems, Mapping):
        cases = [_case(item, environments, seed)._replace(name=str(name)) for name, item in problems.items()]
    else:
        cases = []
        for item in [problems] if _is_pair(problems) else listed(problems):
            suite = _SUITES.get(item.lower(), [item]) if isinstance(item, str) else [item]
            cases += [_case(member, environments, seed) for member in suite]
    cases = [case._replace(name=case.name or f"problem{i}") for i, case in enumerate(cases)]
    names = [case.name for case in cases]
    if not names or len(set(names)) < len(names):
        raise InputError(f"problems must be one or more, each with a name of its own, got {names}")
    return cases


def _prepared_case(case: Case, environments: int | None, workers: int | Executor) -> Case:
    """The case with its schedule checked and as NumPy arrays, and its problem traced."""
    schedule, length = checked_schedule(by_name(case.schedule, case.problem.parameters))
    if environments not in (None, length):
        raise InputError(f"environments is {environments}, but the schedule of {case.name!r} has {length}")
    schedule = jax.tree.map(np.asarray, schedule)
    prepared = prepare(case.problem, first_environment(case.problem, schedule), workers=workers)
    first_bounds(prepared, schedule)  # raises if the bounds are invalid
    return case._replace(schedule=schedule, prepared=prepared)


def _is_pair(item: object) -> bool:
    """Whether this is a problem with its schedule, as opposed to a tuple of two problems."""
    if isinstance(item, MovingPeaks | GMPB):
        return True
    return isinstance(item, tuple) and len(item) == 2 and not isinstance(item[1], Problem | str | tuple)


def _case(item: Any, environments: int | None, seed: int) -> Case:
    """The case of one `ProblemSpec`, which is checked here."""
    if names_a_file(item):
        name, loaded = load_object(item)
        if not (isinstance(loaded, Problem) or _is_pair(loaded)):
            raise InputTypeError(f"{item} must be a jaxdcop.Problem, got {type(loaded).__name__}")
        case = _case(loaded, environments, seed)
        return case._replace(name=case.name or name)
    if isinstance(item, str):
        item = _benchmark(item, environments, seed)
    if isinstance(item, Problem):
        return Case(name=item.name or "", problem=item, schedule=None)
    if _is_pair(item):
        optima = item.f if isinstance(item, MovingPeaks | GMPB) else None
        budget = item.evaluations if isinstance(item, GMPB) else None
        return _case(item[0], environments, seed)._replace(schedule=item[1], optima=optima, budget=budget)
    raise InputTypeError(f"a problem must be a name, a jaxdcop.Problem or a pair (problem, schedule), got {item!r}")


def _benchmark(name: str, environments: int | None, seed: int) -> Problem | MovingPeaks | GMPB:
    """The built-in problem with a name such as "g06", "peaks10" or "gmpb2"."""
    if match := re.fullmatch(r"peaks(\d+)", name.lower()):
        return moving_peaks(int(match[1]), DEFAULT_ENVIRONMENTS if environments is None else environments, seed)
    if match := re.fullmatch(r"gmpb(\d+)", name.lower()):
        return gmpb(int(match[1]), ENVIRONMENTS if environments is None else environments, seed)
    if name.lower() not in ALL_PROBLEMS:
        raise unknown_name("problem", name, [*_SUITES, *ALL_PROBLEMS, "peaks10", "gmpb1", "FILE.py:NAME"])
    return cec2006(name)


def _given_schedules(cases: list[Case], schedule: PyTree) -> dict[str, PyTree]:
    """The schedules that the `schedule` argument supplies, by problem name.

    A single schedule applies to the user's own problems that lack one or, if there are none, to all problems.
    """
    if schedule is None:
        return {}
    recipients = [case for case in cases if case.schedule is None and not is_cec2006(case.problem)] or cases
    if isinstance(schedule, str | os.PathLike) and Path(schedule).suffix.lower() == ".npz":
        schedule = read_schedule(Path(schedule))
    # A mapping is either one schedule that is a pytree, or a schedule for each problem. A CEC2006 schedule is a matrix.
    if isinstance(schedule, Mapping) and schedule:
        keys_are_problems = schedule.keys() <= {case.name for case in cases}
        if keys_are_problems or is_cec2006(recipients[0].problem):
            return _schedules_by_problem(cases, schedule)
    return {case.name: _schedule_of(case, schedule) for case in recipients}


def _schedules_by_problem(cases: list[Case], schedules: Mapping[str, PyTree]) -> dict[str, PyTree]:
    case_named = {case.name: case for case in cases}
    if all(is_cec2006(case.problem) for case in cases):
        if len(schedules) == 1 and not schedules.keys() & set(ALL_PROBLEMS):
            (shared,) = schedules.values()  # such as the only array of an .npz file, whatever its name
            return {case.name: _schedule_of(case, shared) for case in cases}
        if missing := [name for name in case_named if name not in schedules]:
            available = ", ".join(map(str, schedules))
            raise InputError(f"the schedule has nothing for problem {missing[0]!r}, only for {available}")
    return {name: _schedule_of(case_named[name], item) for name, item in schedules.items() if name in case_named}


def _schedule_of(case: Case, schedule_or_path: PyTree) -> PyTree:
    """The schedule itself, read from its file if a path is given."""
    if not isinstance(schedule_or_path, str | os.PathLike):
        return schedule_or_path
    path = Path(schedule_or_path)
    problem = case.problem
    # A CEC2006 problem with equalities accepts two widths: with and without their right-hand sides.
    width_is_known = is_cec2006(problem) and problem.name in PAPER_PROBLEMS
    columns = inequality_count(str(problem.name)) if width_is_known else None
    schedule = read_schedule(path, columns, problem.parameters)
    is_matrix = isinstance(schedule, np.ndarray) and schedule.ndim == 2
    if is_matrix and not problem.black_box and not problem.parameters:
        _check_width(case, np.asarray(schedule), path)
    return schedule


def _check_width(case: Case, table: np.ndarray, path: Path) -> None:
    """Raise if the problem rejects the table's rows, but accepts rows of another width.

    If it accepts no width, the fault is in its own code, and that error is raised later with its traceback.
    """
    if _accepts(case.problem, table[0]):
        return
    found = table.shape[1]
    nearby = range(max(1, found - _WIDTH_SEARCH_RADIUS), found + _WIDTH_SEARCH_RADIUS)
    for width in sorted(nearby, key=lambda width: abs(width - found)):
        if _accepts(case.problem, np.ones(width)):
            raise InputError(
                f"{path}: row 1, column {min(found, width) + 1}: problem {case.name!r} takes {width} columns, "
                f"but the schedule has {found}"
            )


def _accepts(problem: Problem, params: np.ndarray) -> bool:
    """Whether the problem can be traced with these parameters."""
    try:
        prepare(problem, params)
    except (TypeError, ValueError, IndexError):
        return False
    return True
