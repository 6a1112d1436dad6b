"""A study's checked description, from Python arguments, command-line flags or a TOML file."""

import itertools
import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxdcop._support.errors import InputError, InputTypeError, checked_integer, one_of, unknown_name
from jaxdcop._support.files import JsonObject, read_text
from jaxdcop.methods.plan import DEFAULT_BUDGET, LARGEST_BUDGET, LONGEST_HISTORY
from jaxdcop.methods.solver import Solver, as_solver
from jaxdcop.optimizers import Newton
from jaxdcop.optimizers.base import Optimizer
from jaxdcop.problem.schedule import length_of
from jaxdcop.studies.cases import Case, listed
from jaxdcop.studies.outcomes import ACCUMULATED_MEASURES, MEASURES, NEED_OPTIMA, NO_BUDGET
from jaxdcop.studies.user_code import load_object, names_a_file

SolverSpec = str | Solver | Optimizer
SolverSpecs = SolverSpec | Sequence[SolverSpec] | Mapping[str, SolverSpec]
Budgets = int | Sequence[int] | str

# These limits turn a mistyped size into an error before any work is done.
LARGEST_STUDY_FILE = 2**20  # bytes
MOST_RUNS = 1_000_000
MOST_SOLVERS = 10_000
MOST_ROWS = 100_000_000  # in the table of results
_LARGEST_SEED = 2**32 - 1  # the seed is passed to the executable as a uint32
HOW_TO_KNOW_OPTIMA = "Give its Problem an `optimum`, or run the study with references=True (--references)."


class Study(NamedTuple):
    """What to run: each solver at each of its budgets, `runs` times on each case. See `run` for the settings."""

    cases: list[Case]
    solvers: dict[str, Solver]  # by label
    evaluations: list[int]  # every budget per environment in the study; 0 stands for no budget
    runs: int
    seed: int
    history: int
    announced: bool
    precision: str
    uses_default_budgets: bool  # no budget was given, so each solver runs only at its own default

    def budgets(self, label: str) -> list[int]:
        """The budgets at which this solver runs."""
        return [_default_budget(self.solvers[label])] if self.uses_default_budgets else self.evaluations


def check_options(out: object, changes: object, **switches: object) -> None:
    """Check the types of these arguments of `run`, since a TOML file can hold anything."""
    for name, value in switches.items():
        if not isinstance(value, bool):
            raise InputTypeError(f"{name} must be true or false, got {value!r}")
    if not isinstance(out, str | os.PathLike | None) or not isinstance(changes, Mapping | None):
        raise InputTypeError(f"out must be a path and changes a table of options, got {out!r} and {changes!r}")
    for option in changes or {}:
        one_of("option of changes", option, ("kind", "severity", "period", "moving"))


def make_study(
    cases: list[Case],
    solvers: dict[str, Solver],
    evaluations: Budgets | None,
    runs: int,
    seed: int,
    history: int,
    announced: bool,
    precision: str,
) -> Study:
    if evaluations is None:
        evaluations = _prescribed_budget(cases)
    if evaluations is None:
        budgets = sorted({_default_budget(solver) for solver in solvers.values()})
    else:
        budgets = _checked_budgets(evaluations)
    environments = sum(length_of(case.schedule) for case in cases)
    table_rows = len(solvers) * len(budgets) * runs * environments
    if table_rows > MOST_ROWS:
        raise InputError(f"the study has {table_rows:,} rows of results, over the limit of {MOST_ROWS:,}. Split it.")
    return Study(
        cases=cases,
        solvers=solvers,
        evaluations=budgets,
        runs=runs,
        seed=checked_integer("seed", seed, 0, _LARGEST_SEED),
        history=checked_integer("history", history, 0, LONGEST_HISTORY),
        announced=announced,
        precision=precision,
        uses_default_budgets=evaluations is None,
    )


def check_table(study: Study, measure: str | None, baseline: str | None, with_optima: list[str]) -> None:
    """Check that the study can give the table that it asks for. `with_optima` names the problems that know them."""
    if baseline is not None:
        one_of("baseline", baseline, study.solvers)
    if measure is not None:
        one_of("measure", measure, MEASURES)
    if measure == "whole-run error" and not study.history:
        raise InputError("the whole-run error needs a history, but history is 0")
    # For the other errors, the best run stands in for an optimum that all runs share.
    for case in study.cases:
        needs_optima = measure in ACCUMULATED_MEASURES or (measure in NEED_OPTIMA and case.run_schedules is not None)
        if needs_optima and case.name not in with_optima:
            raise InputError(
                f"the {measure} needs the optima of {case.name!r}, which are unknown. {HOW_TO_KNOW_OPTIMA}"
            )


def _default_budget(solver: Solver) -> int:
    return NO_BUDGET if isinstance(solver.optimizer, Newton) else DEFAULT_BUDGET


def _prescribed_budget(cases: list[Case]) -> int | None:
    """The budget that the study's benchmarks prescribe, if any does. It must then suit all problems."""
    if not any(case.budget for case in cases):
        return None
    budgets = {case.budget or DEFAULT_BUDGET for case in cases}
    if len(budgets) > 1:
        raise InputError(
            f"these problems have different budgets, {sorted(budgets)}. Give evaluations, or split the study."
        )
    return budgets.pop()


def _checked_budgets(evaluations: Budgets) -> list[int]:
    """The distinct budgets, in the order given."""
    items = [int(item) if isinstance(item, str) and item.isdecimal() else item for item in listed(evaluations)]
    budgets = [checked_integer("evaluations", item, 1, LARGEST_BUDGET) for item in items]
    if not budgets:
        raise InputError("evaluations must name at least one budget")
    return list(dict.fromkeys(budgets))


def make_solvers(solvers: SolverSpecs, sweep: Mapping[str, object] | None) -> dict[str, Solver]:
    """The solvers by label. Each appears with every combination of the swept settings that it has."""
    labelled = solvers.items() if isinstance(solvers, Mapping) else [(None, item) for item in listed(solvers)]
    grid = _checked_sweep(sweep)
    variants: dict[str, Solver] = {}
    known_settings: set[str] = set()
    for label, item in labelled:
        if names_a_file(item):
            object_name, item = load_object(str(item))
            label = label or object_name
        solver = as_solver(item)
        known_settings |= solver.settings.keys()
        applicable = {setting: values for setting, values in grid.items() if setting in solver.settings}
        for combination in itertools.product(*applicable.values()):
            swept = dict(zip(applicable, combination, strict=True))
            full_label = _full_label(label, solver, swept)
            if full_label in variants:
                raise InputError(f"solver {full_label!r} is in the study twice")
            if len(variants) == MOST_SOLVERS:
                raise InputError(f"the study has more than the limit of {MOST_SOLVERS:,} solvers. Split the sweep.")
            variants[full_label] = solver.replace(**swept)
    if not variants:
        raise InputError("solvers must name at least one solver")
    if unknown := [setting for setting in grid if setting not in known_settings]:
        raise unknown_name("setting to sweep", unknown[0], sorted(known_settings))
    return variants


def _checked_sweep(sweep: Mapping[str, object] | None) -> dict[str, list[object]]:
    if sweep is None:
        return {}
    if not isinstance(sweep, Mapping):
        raise InputTypeError(f"sweep must map settings to lists of values, got {sweep!r}")
    grid = {setting: listed(values) for setting, values in sweep.items()}
    for setting, values in grid.items():
        if not values:
            raise InputError(f"the sweep over {setting} has no values")
    return grid


def _full_label(label: str | None, solver: Solver, swept: dict[str, object]) -> str:
    """A label such as "mode[step=0.1]". A swept setting is always shown, even at its default value."""
    if not swept:
        return solver.replace().name if label is None else str(label)
    base = str(solver.name if label is None else label)
    settings = ", ".join(f"{name}={value}" for name, value in swept.items())
    if base.endswith("]"):
        return f"{base[:-1]}, {settings}]"
    return f"{base}[{settings}]"


def read_study(path: Path, keys: list[str]) -> JsonObject:
    """The arguments of `run` in a TOML file, which may have these `keys`. Paths in it are relative to the file."""
    try:
        settings = tomllib.loads(read_text(path, LARGEST_STUDY_FILE))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    if not settings:
        raise InputError(f"{path}: has no settings. For the default study, give no file.")
    for key in settings:
        if key not in keys:
            raise InputError(f"{path}: {unknown_name('key', key, keys)}")

    for key in settings.keys() & {"problems", "solvers"}:
        value = listed(settings[key]) if isinstance(settings[key], str) else settings[key]
        settings[key] = _resolve_paths(value, path.parent, all_strings=False)
    for key in settings.keys() & {"schedule", "out", "measure"}:
        settings[key] = _resolve_paths(settings[key], path.parent, all_strings=key != "measure")
    return settings


def _resolve_paths(value: object, folder: Path, all_strings: bool) -> object:
    """Prefix `folder` to each `FILE.py:NAME` in a TOML value, or to `all_strings` in it."""
    if isinstance(value, dict):
        return {name: _resolve_paths(item, folder, all_strings) for name, item in value.items()}
    if isinstance(value, list):
        return [_resolve_paths(item, folder, all_strings) for item in value]
    if isinstance(value, str) and (all_strings or names_a_file(value)):
        return str(folder / value)
    return value
