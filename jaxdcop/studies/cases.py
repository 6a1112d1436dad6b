"""From the `problems` and `schedule` arguments of `run` to a list of problems, each with a checked schedule."""

import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdcop._support.errors import InputError, InputTypeError
from jaxdcop._support.trees import PyTree, signature, take, working_precision
from jaxdcop.benchmarks.cec.suite import ALL_PROBLEMS, PAPER_PROBLEMS, inequality_count, is_cec2006
from jaxdcop.benchmarks.dynamic import DynamicBenchmark
from jaxdcop.benchmarks.peaks import MovingPeaks
from jaxdcop.problem.black_box import checked_workers
from jaxdcop.problem.prepared import prepare
from jaxdcop.problem.problem import Problem
from jaxdcop.problem.schedule import by_name, checked_schedule, first_bounds, first_environment, length_of, on_host
from jaxdcop.studies.named_problems import (
    G24_PROBLEMS,
    Generation,
    Generator,
    members_of,
    named_problem,
    right_hand_sides,
)
from jaxdcop.studies.schedule_files import read_schedule
from jaxdcop.studies.user_code import load_object, names_a_file

Benchmark = MovingPeaks | DynamicBenchmark
# A name, a problem, a pair (problem, schedule), or a benchmark that comes with its schedule.
ProblemSpec = str | Problem | tuple[str | Problem, PyTree] | Benchmark
ProblemSpecs = ProblemSpec | Sequence[ProblemSpec] | Mapping[str, ProblemSpec]

_LARGEST_SCHEDULES = 4 * 2**30  # bytes, of all runs of one problem
# If a table's width does not fit a problem, widths this near to it are tried, so that the error can name the right one.
_WIDTH_SEARCH_RADIUS = 32
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[]*\])")  # "mode[step=0, copies=0]" is one name


class Case(NamedTuple):
    """One problem of a study, with its schedule of T environments, or with one for each of R runs."""

    name: str
    problem: Problem
    schedule: PyTree  # leaves of shape (T, ...). It is that of run 0
    run_schedules: PyTree = None  # leaves of shape (R, T, ...), or None if all runs share the schedule
    optima: np.ndarray | None = None  # (T,) or (R, T): the optimal f, if the problem states it
    budget: int | None = None  # the evaluations per environment that its benchmark prescribes
    benchmark: str | None = None  # the built-in name from which it was made
    prepared: Any = None  # a `PreparedProblem`, in every case that `make_cases` returns

    def schedule_of(self, run: int) -> PyTree:
        return self.schedule if self.run_schedules is None else take(self.run_schedules, run)

    @property
    def schedules(self) -> list[PyTree]:
        """The one that all runs share, or each run's."""
        count = 1 if self.run_schedules is None else length_of(self.run_schedules)
        return [self.schedule_of(run) for run in range(count)]


class _Request(NamedTuple):
    """A problem as the user gave it."""

    name: str
    problem: Problem
    source: PyTree = None  # a schedule, a benchmark with one, or a function of the run's number that gives either
    benchmark: str | None = None
    budget: int | None = None


def listed(items: object) -> list[Any]:
    """One item, a sequence of them, or names with commas between them, as a list."""
    if isinstance(items, str):
        return [item.strip() for item in _COMMA_OUTSIDE_BRACKETS.split(items) if item.strip()]
    if isinstance(items, list | tuple | range | np.ndarray):
        return list(items)
    return [items]


def make_cases(
    problems: ProblemSpecs, schedule: PyTree, generation: Generation, runs: int, workers: int | Executor
) -> list[Case]:
    """The cases for these arguments of `run`. `generation` is for the schedules that are not given."""
    requests = _requests(problems, generation)
    given = _given_schedules(requests, schedule)
    workers = checked_workers(workers, any(request.problem.black_box for request in requests))
    cases = []
    for request in requests:
        if request.name in given:
            request = request._replace(source=given[request.name], benchmark=None)
        elif request.source is None and is_cec2006(request.problem):
            request = request._replace(source=right_hand_sides(request.problem, generation))
        elif request.source is None:
            raise InputError(f"problem {request.name!r} needs a schedule: pass `schedule` (--schedule FILE)")
        cases.append(_case(request, generation, runs, workers))
    return cases


def _requests(problems: ProblemSpecs, generation: Generation) -> list[_Request]:
    """One for each problem, under a unique name."""
    if isinstance(problems, Mapping):
        requests = [_request(item, generation)._replace(name=str(name)) for name, item in problems.items()]
    else:
        requests = []
        for item in [problems] if _is_pair(problems) else listed(problems):
            requests += [_request(each, generation) for each in (members_of(item) if isinstance(item, str) else [item])]
    requests = [request._replace(name=request.name or f"problem{i}") for i, request in enumerate(requests)]
    names = [request.name for request in requests]
    if not names or len(set(names)) < len(names):
        raise InputError(f"problems must be one or more, each with a name of its own, got {names}")
    return requests


def _is_pair(item: object) -> bool:
    """Whether this is a problem with its schedule, as opposed to a tuple of two problems."""
    if isinstance(item, Benchmark):
        return True
    return isinstance(item, tuple) and len(item) == 2 and not isinstance(item[1], Problem | str | tuple)


def _request(item: Any, generation: Generation) -> _Request:
    """That of one `ProblemSpec`, which is checked here."""
    if names_a_file(item):
        name, loaded = load_object(item)
        if not (isinstance(loaded, Problem) or _is_pair(loaded)):
            raise InputTypeError(f"{item} must be a jaxdcop.Problem, got {type(loaded).__name__}")
        request = _request(loaded, generation)
        return request._replace(name=request.name or name)
    if isinstance(item, str):
        problem, generator, budget = named_problem(item, generation)
        _, bracket, settings = item.strip().partition("[")
        name = f"{problem.name}{bracket}{settings}"
        return _Request(name, problem, generator, name, budget)
    if isinstance(item, Problem):
        return _Request(item.name or "", item)
    if _is_pair(item):
        source = item if isinstance(item, Benchmark) else item[1]
        budget = item.evaluations if isinstance(item, DynamicBenchmark) else None
        return _request(item[0], generation)._replace(source=source, benchmark=None, budget=budget)
    raise InputTypeError(f"a problem must be a name, a jaxdcop.Problem or a pair (problem, schedule), got {item!r}")


def _case(request: _Request, generation: Generation, runs: int, workers: int | Executor) -> Case:
    """With its schedules drawn, checked and as NumPy arrays, its problem traced, and its optima evaluated."""
    name, problem, source, benchmark, budget = request
    if isinstance(source, Generator):
        per_run = generation.per_run and source.is_random
    else:
        per_run = callable(source) and jax.tree_util.all_leaves([source])  # a pytree may be callable too
        is_drawn = isinstance(source, Benchmark) and problem.name not in G24_PROBLEMS  # which have nothing random
        if generation.per_run and is_drawn:
            warnings.warn(
                f"all runs share the schedule that {name!r} was given with. For one for each run, give the "
                "benchmark's name, or a function of the run's number.",
                stacklevel=4,
            )
    draw: Callable[[int], PyTree] = source if per_run or isinstance(source, Generator) else lambda _: source

    first = draw(0)
    schedule = _checked_schedule(first, problem)
    if generation.environments not in (None, length := length_of(schedule)):
        raise InputError(f"environments is {generation.environments}, but the schedule of {name!r} has {length}")
    prepared = prepare(problem, first_environment(problem, schedule), workers=workers)
    first_bounds(prepared, schedule)  # raises if the bounds are invalid
    optima = _stated_optima(request, first, schedule)
    case = Case(name, problem, schedule, None, optima, budget, benchmark, prepared)
    return _with_run_schedules(case, request, runs) if per_run else case


def _with_run_schedules(case: Case, request: _Request, runs: int) -> Case:
    size = runs * sum(leaf.nbytes for leaf in jax.tree.leaves(case.schedule))
    if size > _LARGEST_SCHEDULES:
        raise InputError(
            f"the schedules of {runs:,} runs of {case.name!r} take {size / 2**30:,.1f} GiB, over the limit of "
            f"{_LARGEST_SCHEDULES // 2**30}. Split the study, with another schedule_seed for each part."
        )

    def shapes(schedule: PyTree) -> PyTree:
        return jax.tree.structure(schedule), [leaf.shape for leaf in jax.tree.leaves(schedule)]

    schedules, optima = [case.schedule], [case.optima]
    for run in range(1, runs):
        drawn = request.source(run)
        try:
            schedule = _checked_schedule(drawn, case.problem)
            if shapes(schedule) != shapes(case.schedule) or _kinds(schedule) != _kinds(case.schedule):
                raise InputError(
                    f"its schedule must have the shapes and types of run 0's, {signature(case.schedule)}, "
                    f"got {signature(schedule)}"
                )
            first_bounds(case.prepared, schedule)
            optima.append(_stated_optima(request, drawn, schedule))
        except InputError as error:
            raise type(error)(f"problem {case.name!r}, run {run}: {error}") from None
        schedules.append(schedule)
    return case._replace(
        run_schedules=jax.tree.map(lambda *leaves: np.stack(leaves), *schedules),
        optima=None if any(each is None for each in optima) else np.array(optima),
    )


def _kinds(schedule: PyTree) -> list[str]:
    return [leaf.dtype.kind for leaf in jax.tree.leaves(schedule)]


def _checked_schedule(source: PyTree, problem: Problem) -> PyTree:
    """A copy, since a user's function may fill the same array for each run."""
    schedule = source.schedule if isinstance(source, Benchmark) else source
    return jax.tree.map(np.array, checked_schedule(by_name(schedule, problem.parameters))[0])


def _stated_optima(request: _Request, source: PyTree, schedule: PyTree) -> np.ndarray | None:
    """f* of each environment, from the benchmark that the schedule came with, or else from the problem."""
    problem = request.problem
    if isinstance(source, Benchmark) and source.problem is problem:
        return np.asarray(source.f, float)
    if problem.optimum is None:
        return None
    optima = np.empty(length_of(schedule))
    with working_precision("float64"):
        for t in range(len(optima)):
            params = on_host(schedule, t)
            stated = problem.optimum(params if problem.black_box else jax.device_put(params))
            if np.size(stated) != 1 or np.asarray(stated).dtype.kind not in "iuf":
                raise InputError(f"the optimum of {request.name!r} must give one number, f*, got {stated!r}")
            optima[t] = np.asarray(stated).item()
    return optima


def _given_schedules(requests: list[_Request], schedule: PyTree) -> dict[str, PyTree]:
    """The schedules that the `schedule` argument supplies, by problem name.

    A single schedule applies to the user's own problems that lack one or, if there are none, to all problems.
    """
    if schedule is None:
        return {}
    recipients = [
        request for request in requests if request.source is None and not is_cec2006(request.problem)
    ] or requests
    if isinstance(schedule, str | os.PathLike) and Path(schedule).suffix.lower() == ".npz":
        schedule = read_schedule(Path(schedule))
    # A mapping is either one schedule that is a pytree, or a schedule for each problem. A CEC2006 schedule is a matrix.
    if isinstance(schedule, Mapping) and schedule:
        keys_are_problems = schedule.keys() <= {request.name for request in requests}
        if keys_are_problems or is_cec2006(recipients[0].problem):
            return _schedules_by_problem(requests, schedule)
    return {request.name: _schedule_of(request, schedule) for request in recipients}


def _schedules_by_problem(requests: list[_Request], schedules: Mapping[str, PyTree]) -> dict[str, PyTree]:
    request_named = {request.name: request for request in requests}
    if all(is_cec2006(request.problem) for request in requests):
        if len(schedules) == 1 and not schedules.keys() & set(ALL_PROBLEMS):
            (shared,) = schedules.values()  # such as the only array of an .npz file, whatever its name
            return {request.name: _schedule_of(request, shared) for request in requests}
        if missing := [name for name in request_named if name not in schedules]:
            available = ", ".join(map(str, schedules))
            raise InputError(f"the schedule has nothing for problem {missing[0]!r}, only for {available}")
    return {name: _schedule_of(request_named[name], item) for name, item in schedules.items() if name in request_named}


def _schedule_of(request: _Request, schedule_or_path: PyTree) -> PyTree:
    """The schedule itself, read from its file if a path is given."""
    if not isinstance(schedule_or_path, str | os.PathLike):
        return schedule_or_path
    if names_a_file(str(schedule_or_path)):
        return load_object(str(schedule_or_path))[1]
    path = Path(schedule_or_path)
    problem = request.problem
    # A CEC2006 problem with equalities accepts two widths: with and without their right-hand sides.
    width_is_known = is_cec2006(problem) and problem.name in PAPER_PROBLEMS
    columns = inequality_count(str(problem.name)) if width_is_known else None
    schedule = read_schedule(path, columns, problem.parameters)
    is_matrix = isinstance(schedule, np.ndarray) and schedule.ndim == 2
    if is_matrix and not problem.black_box and not problem.parameters:
        _check_width(request, np.asarray(schedule), path)
    return schedule


def _check_width(request: _Request, table: np.ndarray, path: Path) -> None:
    """Raise if the problem rejects the table's rows, but accepts rows of another width.

    If it accepts no width, the fault is in its own code, and that error is raised later with its traceback.
    """
    if _accepts(request.problem, table[0]):
        return
    found = table.shape[1]
    nearby = range(max(1, found - _WIDTH_SEARCH_RADIUS), found + _WIDTH_SEARCH_RADIUS)
    for width in sorted(nearby, key=lambda width: abs(width - found)):
        if _accepts(request.problem, np.ones(width)):
            raise InputError(
                f"{path}: row 1, column {min(found, width) + 1}: problem {request.name!r} takes {width} columns, "
                f"but the schedule has {found}"
            )


def _accepts(problem: Problem, params: np.ndarray) -> bool:
    """Whether the problem can be traced with these parameters."""
    try:
        prepare(problem, params)
    except (TypeError, ValueError, IndexError):
        return False
    return True
