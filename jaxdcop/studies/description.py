"""A study's description, from Python arguments, flags or a TOML file."""

import itertools
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxdcop._support.errors import InputError, InputTypeError, checked_integer, unknown_name
from jaxdcop._support.files import read_text
from jaxdcop.engine.budget import DEFAULT_BUDGET, LARGEST_BUDGET, LONGEST_HISTORY
from jaxdcop.engine.solver import Solver, as_solver
from jaxdcop.model.schedule import length_of
from jaxdcop.studies.cases import Case, listed
from jaxdcop.studies.user_code import load_object, names_a_file

LARGEST_STUDY_FILE = 2**20
MOST_RUNS = 1_000_000
MOST_SOLVERS = 10_000
MOST_ROWS = 100_000_000


class Study(NamedTuple):
    cases: list[Case]
    solvers: dict[str, Solver]
    evaluations: list[int]
    runs: int
    seed: int
    history: int
    announced: bool
    precision: str
    defaulted: bool  # no budget was given, so each solver has its own default

    def budgets(self, label: str) -> list[int]:
        return [self.solvers[label].optimizer.default_evaluations or 0] if self.defaulted else self.evaluations


def make_study(
    cases: list[Case],
    solvers: dict[str, Solver],
    evaluations: Any,
    runs: int,
    seed: int,
    history: int,
    announced: bool,
    precision: str,
) -> Study:
    if evaluations is None and any(case.budget for case in cases):
        if len(prescribed := {case.budget or DEFAULT_BUDGET for case in cases}) > 1:
            raise InputError(
                f"these problems have different budgets, {sorted(prescribed)}. Give evaluations, or split the study."
            )
        evaluations = prescribed.pop()
    budgets = [
        int(item) if isinstance(item, str) and item.isdecimal() else item
        for item in listed([] if evaluations is None else evaluations)
    ]
    budgets = list(dict.fromkeys(checked_integer("evaluations", item, 1, LARGEST_BUDGET) for item in budgets))
    budgets = (
        budgets
        if evaluations is not None
        else sorted({each.optimizer.default_evaluations or 0 for each in solvers.values()})
    )
    if not budgets:
        raise InputError("evaluations must name at least one budget")
    runs = checked_integer("runs", runs, 1, MOST_RUNS)
    rows = len(solvers) * len(budgets) * runs * sum(length_of(case.schedule) for case in cases)
    if rows > MOST_ROWS:
        raise InputError(f"the study has {rows:,} rows of results, over the limit of {MOST_ROWS:,}. Split it.")
    seed, history = checked_integer("seed", seed, 0, 2**32 - 1), checked_integer("history", history, 0, LONGEST_HISTORY)
    return Study(cases, solvers, budgets, runs, seed, history, announced, precision, evaluations is None)


def make_solvers(solvers: Any, sweep: Mapping[str, Any] | None) -> dict[str, Solver]:
    """The solvers by label. Each is tried with every combination of the swept settings that it has."""
    labelled = solvers.items() if isinstance(solvers, Mapping) else [(None, item) for item in listed(solvers)]
    if sweep is not None and not isinstance(sweep, Mapping):
        raise InputTypeError(f"sweep must map settings to lists of values, got {sweep!r}")
    grid = {name: listed(values) for name, values in (sweep or {}).items()}
    for name in (name for name, values in grid.items() if not values):
        raise InputError(f"the sweep over {name} has no values")
    found: dict[str, Solver] = {}
    settings: set[str] = set()
    for label, item in labelled:
        if names_a_file(item):
            name, item = load_object(item)
            label = label or name
        solver = as_solver(item)
        settings |= solver.settings.keys()
        own = {name: values for name, values in grid.items() if name in solver.settings}
        for values in itertools.product(*own.values()):
            changes = dict(zip(own, values, strict=True))
            name = solver.replace(**changes).name if label is None and not changes else _label(label, solver, changes)
            if name in found:
                raise InputError(f"solver {name!r} is in the study twice")
            if len(found) == MOST_SOLVERS:
                raise InputError(f"the study has more than the limit of {MOST_SOLVERS:,} solvers. Split the sweep.")
            found[name] = solver.replace(**changes)
    if not found:
        raise InputError("solvers must name at least one solver")
    for name in grid.keys() - settings:
        raise unknown_name("setting to sweep", name, sorted(settings))
    return found


def _label(label: Any, solver: Solver, changes: dict[str, Any]) -> str:
    """A swept setting is always shown, also at its default."""
    base, swept = str(solver.name if label is None else label), ", ".join(f"{n}={v}" for n, v in changes.items())
    if not swept:
        return base
    return f"{base[:-1]}, {swept}]" if base.endswith("]") else f"{base}[{swept}]"


def read_study(path: Path, keys: list[str]) -> dict[str, Any]:
    """The arguments of `run` in a TOML file. Paths in it are relative to the file."""
    try:
        settings = tomllib.loads(read_text(path, LARGEST_STUDY_FILE))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    if not settings:
        raise InputError(f"{path}: has no settings. For the default study, give no file.")
    for key in settings.keys() - set(keys):
        raise InputError(f"{path}: {unknown_name('key', key, keys)}")

    def beside(item: Any, always: bool = False) -> Any:
        if isinstance(item, dict):
            return {name: beside(value, always) for name, value in item.items()}
        if isinstance(item, list):
            return [beside(value, always) for value in item]
        return str(path.parent / item) if isinstance(item, str) and (always or names_a_file(item)) else item

    for key in settings.keys() & {"problems", "solvers"}:
        settings[key] = beside(listed(settings[key]) if isinstance(settings[key], str) else settings[key])
    for key in settings.keys() & {"schedule", "out"}:
        settings[key] = beside(settings[key], always=True)
    return settings
