"""Turning what a user names as problems and schedules into checked pairs."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdcop._support.errors import InputError, InputTypeError, unknown_name
from jaxdcop.benchmarks.cec.suite import ALL_PROBLEMS, PAPER_PROBLEMS, cec2006, inequality_count, is_cec2006
from jaxdcop.benchmarks.generalized_peaks import ENVIRONMENTS, GMPB, gmpb
from jaxdcop.benchmarks.peaks import MovingPeaks, moving_peaks
from jaxdcop.benchmarks.right_hand_sides import random_schedule
from jaxdcop.model.black_box import checked_workers
from jaxdcop.model.parameters import by_name
from jaxdcop.model.preparation import prepare
from jaxdcop.model.problem import Problem
from jaxdcop.model.schedule import checked_schedule, first_bounds, first_environment, in_working_precision
from jaxdcop.studies.tables import read_schedule
from jaxdcop.studies.user_code import load_object, names_a_file

DEFAULT_ENVIRONMENTS = 7
_SUITES = {"paper": PAPER_PROBLEMS, "all": ALL_PROBLEMS}
_WIDTHS_TRIED = 32


class Case(NamedTuple):
    name: str
    problem: Problem
    schedule: Any
    optima: np.ndarray | None = None  # f*, where it is known exactly
    budget: int | None = None  # that its benchmark prescribes
    prepared: Any = None  # the `PreparedProblem`, once the schedule is known


def listed(items: Any) -> list[Any]:
    """One item, a sequence of them, or names with commas between them, as a list."""
    if isinstance(items, str):
        return [item.strip() for item in re.split(r",(?![^\[]*\])", items) if item.strip()]
    return list(items) if isinstance(items, list | tuple | range | np.ndarray) else [items]


def make_cases(
    problems: Any, schedule: Any, environments: int | None, seed: int, changes: dict[str, Any], workers: Any
) -> list[Case]:
    """`changes` are the options of `random_schedule`, for the problems that get no schedule."""
    count = DEFAULT_ENVIRONMENTS if environments is None else environments
    if isinstance(problems, Mapping):
        cases = [_case(item, environments, seed)._replace(name=str(name)) for name, item in problems.items()]
    else:
        items = [problems] if _is_pair(problems) else listed(problems)
        expanded = (_SUITES.get(item.lower(), [item]) if isinstance(item, str) else [item] for item in items)
        cases = [_case(item, environments, seed) for group in expanded for item in group]
    cases = [case._replace(name=case.name or f"problem{i}") for i, case in enumerate(cases)]
    names = [case.name for case in cases]
    if not names or len(set(names)) < len(names):
        raise InputError(f"problems must be one or more, each with a name of its own, got {names}")

    given = _given_schedules(cases, schedule)
    workers = checked_workers(workers, any(case.problem.black_box for case in cases))
    finished = []
    for case in cases:
        if case.name in given:
            case = case._replace(schedule=given[case.name], optima=None)
        elif case.schedule is None and is_cec2006(case.problem):
            case = case._replace(schedule=random_schedule(case.problem, count, seed, **changes))
        elif case.schedule is None:
            raise InputError(f"problem {case.name!r} needs a schedule: pass `schedule` (--schedule FILE)")
        arrays, length = checked_schedule(by_name(case.schedule, case.problem.parameters))
        if environments not in (None, length):
            raise InputError(f"environments is {environments}, but the schedule of {case.name!r} has {length}")
        arrays = jax.tree.map(np.asarray, arrays)
        prepared = prepare(case.problem, first_environment(case.problem, arrays), workers=workers)
        first_bounds(prepared, in_working_precision(arrays))
        finished.append(case._replace(schedule=arrays, prepared=prepared))
    return finished


def _is_pair(item: Any) -> bool:
    if isinstance(item, MovingPeaks | GMPB):
        return True
    return isinstance(item, tuple) and len(item) == 2 and not isinstance(item[1], Problem | str | tuple)


def _case(item: Any, environments: int | None, seed: int) -> Case:
    if names_a_file(item):
        name, found = load_object(item)
        if not (isinstance(found, Problem) or _is_pair(found)):
            raise InputTypeError(f"{item} must be a jaxdcop.Problem, got {type(found).__name__}")
        case = _case(found, environments, seed)
        return case._replace(name=case.name or name)
    if isinstance(item, str):
        if peaks := re.fullmatch(r"peaks(\d+)", item.lower()):
            return _case(
                moving_peaks(int(peaks[1]), DEFAULT_ENVIRONMENTS if environments is None else environments, seed),
                environments,
                seed,
            )
        if instance := re.fullmatch(r"gmpb(\d+)", item.lower()):
            return _case(
                gmpb(int(instance[1]), ENVIRONMENTS if environments is None else environments, seed), environments, seed
            )
        if item.lower() not in ALL_PROBLEMS:
            raise unknown_name("problem", item, [*_SUITES, *ALL_PROBLEMS, "peaks10", "gmpb1", "FILE.py:NAME"])
        item = cec2006(item)
    if isinstance(item, Problem):
        return Case(item.name or "", item, None)
    if _is_pair(item):
        optima = item.f if isinstance(item, MovingPeaks | GMPB) else None
        budget = item.evaluations if isinstance(item, GMPB) else None
        return _case(item[0], environments, seed)._replace(schedule=item[1], optima=optima, budget=budget)
    raise InputTypeError(f"a problem must be a name, a jaxdcop.Problem or a pair (problem, schedule), got {item!r}")


def _given_schedules(cases: list[Case], schedule: Any) -> dict[str, Any]:
    """One schedule goes to the user's own problems, or without any, to all. A mapping goes by name."""
    if schedule is None:
        return {}
    own = [case for case in cases if case.schedule is None and not is_cec2006(case.problem)] or cases
    if isinstance(schedule, str | os.PathLike) and Path(schedule).suffix.lower() == ".npz":
        schedule = read_schedule(Path(schedule))
    named = {case.name: case for case in cases}
    if isinstance(schedule, Mapping) and schedule and (schedule.keys() <= named.keys() or is_cec2006(own[0].problem)):
        benchmarks_only = all(is_cec2006(case.problem) for case in cases)
        if benchmarks_only and len(schedule) == 1 and not schedule.keys() & set(ALL_PROBLEMS):
            return {case.name: _schedule_of(case, *schedule.values()) for case in cases}
        for name in named.keys() - schedule.keys() if benchmarks_only else ():
            raise InputError(f"the schedule has nothing for problem {name!r}, only for {', '.join(map(str, schedule))}")
        return {name: _schedule_of(named[name], item) for name, item in schedule.items() if name in named}
    return {case.name: _schedule_of(case, schedule) for case in own}


def _schedule_of(case: Case, item: Any) -> Any:
    if not isinstance(item, str | os.PathLike):
        return item
    path, problem = Path(item), case.problem
    fixed = is_cec2006(problem) and problem.name in PAPER_PROBLEMS
    table = read_schedule(path, inequality_count(str(problem.name)) if fixed else None, problem.parameters)
    if problem.black_box or problem.parameters:
        return table
    if isinstance(table, np.ndarray) and table.ndim == 2 and not _accepts(problem, table[0]):
        found = table.shape[1]
        widths = sorted(range(max(1, found - _WIDTHS_TRIED), found + _WIDTHS_TRIED), key=lambda n: abs(n - found))
        for count in (width for width in widths if _accepts(problem, np.ones(width))):
            raise InputError(
                f"{path}: row 1, column {min(found, count) + 1}: problem {case.name!r} takes {count} columns, "
                f"but the schedule has {found}"
            )
    return table


def _accepts(problem: Problem, row: np.ndarray) -> bool:
    """Whether the problem can be traced with this row. A fault in its code fails for every row."""
    try:
        prepare(problem, row)
    except (TypeError, ValueError, IndexError):
        return False
    return True
