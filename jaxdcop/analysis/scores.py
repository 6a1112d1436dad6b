"""Performance measures of each solver on each problem.

Let f* be an environment's reference optimum, and f the solver's best value at the environment's end. Means are over
runs and over the environments that have an f*.

    offline error         mean |f − f*|
    whole-run error       the same, over every point of the stored best-so-far history
    solved                the fraction that is feasible with f − f* ≤ 10⁻⁴ max(1, |f*|)
    normalised score      the mean over problems of (e_max − e) / (e_max − e_min)

Here e is a solver's offline error, and e_max and e_min are the extremes among the solvers. The measures that need every
evaluation are accumulated during a run, and `methods/measured.py` defines them.

The offline error and the normalised score are as in Hamza, Sarker and Essam, "Sensitivity-Based Change Detection for
Dynamic Constrained Optimization", IEEE Access 8, 2020. What the rest of the literature calls offline error (Branke,
"Evolutionary Optimization in Dynamic Environments", 2002) is the per-evaluation error here.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdcop._support.errors import InputError, InputTypeError, one_of
from jaxdcop._support.trees import PyTree, take
from jaxdcop.benchmarks.optima import FEASIBLE, NONE_FOUND, UNBOUNDED
from jaxdcop.studies.description import HOW_TO_KNOW_OPTIMA
from jaxdcop.studies.outcomes import (
    ACCUMULATED_MEASURES,
    MEASURES,
    NEED_OPTIMA,
    NO_REFERENCE,
    UNBOUNDED_BELOW,
    Configuration,
    Fields,
    Reference,
    Results,
    reference_of,
)

Measure = str | Callable[[dict[str, PyTree]], float]  # a column's name, or a function of one run's arrays

# Both are relative to max(1, |f*|).
SOLVED_WITHIN = 1e-4  # the threshold of success in CEC2006, where it is absolute
BEATEN_BY = 1e-6  # a smaller improvement on a reference is put down to the reference's own inaccuracy
_INDEX = ["solver", "evaluations", "problem"]


class References:
    """Those of a study. For a problem that has none, its best feasible run stands in, if all runs share a schedule."""

    def __init__(self, results: Results) -> None:
        self._results = results
        self._stored = dict(results.references)
        lacking = [name for name in results.problems if name not in self._stored]
        self.from_best_run = [name for name in lacking if not results._has_run_schedules(name)]
        frame = results.to_frame() if self.from_best_run else None
        for name in self.from_best_run:
            rows = frame[frame.problem == name]  # type: ignore[index, union-attr]
            best_f = rows.f.where(rows.feasible).groupby(rows.environment).min()
            status = np.where(best_f.isna(), NONE_FOUND, np.where(best_f < UNBOUNDED_BELOW, UNBOUNDED, FEASIBLE))
            self._stored[name] = {"f": best_f.where(status == FEASIBLE), "status": status.tolist()}

    def of(self, problem: str, configuration: Configuration) -> Reference:
        """For each run that the configuration has."""
        environments = self._results.manifest["problems"][problem].get("environments")
        stored = self._stored.get(problem)
        environments = environments if stored is None else np.shape(stored["f"])[-1]
        return reference_of(stored, self._results._runs(configuration), environments)

    def statuses(self, problem: str) -> np.ndarray:
        """Of the environments of all of its schedules."""
        return np.ravel(self._stored.get(problem, {}).get("status", []))


def _grouped_fields(results: Results) -> Iterator[tuple[Configuration, str, Fields]]:
    """The arrays of each solver and budget on each problem."""
    for configuration in results._configurations():
        for problem, fields in results._fields_by_problem(configuration, results.problems).items():
            yield configuration, problem, fields


def _mean(values: np.ndarray) -> float:
    return float(np.mean(values)) if values.size else np.nan


def measures(results: Results, per_run: bool = False) -> pd.DataFrame:
    """How well each solver did on each problem, relative to each environment's reference optimum f*.

    Args:
        results: a study's results. For a problem without reference optima, its best feasible run gives f*,
            unless each run has its own schedule.
        per_run: whether to give a row for each run, and not the means over runs.

    Returns:
        A row for each solver, budget and problem, with these columns.

        - mean f, mean violation, feasibility rate: over all runs and environments. Mean f leaves out the
          environments in which f has no minimum.
        - ceiling: the fraction of environments with a known feasible point, which bounds the feasibility rate.
        - offline error: the mean of |f* - f| at each environment's end, feasible or not.
        - whole-run error: the same mean over the whole history.
        - per-evaluation error: the mean over every evaluation of the best f so far minus f*. This is the usual
          offline error of the literature.
        - modified offline error: the mean over generations of |f* - f|, where f is the best point's if that is
          feasible, and otherwise the worst member's.
        - recovery rate: how soon the best feasible f nears f* after a change, from 0 to 1. This and the last two
          exist where the optima were known before the run.
        - solved: the fraction that is feasible with f - f* <= 1e-4 max(1, |f*|).
        - left out: the number of environments with no f*, which the errors and `solved` leave out.
        - beat reference: how often a run was better than the reference of an environment.

    Examples:
        >>> import jaxdcop as jd
        >>> results = jd.run("g06,g24", runs=5, evaluations=200, chunk=2, progress=False)
        >>> measures(results).loc[("mode", 200), "ceiling"].to_dict()
        {'g06': 1.0, 'g24': 1.0}
    """
    references = References(results)
    blocks = {}
    for configuration, problem, fields in _grouped_fields(results):
        columns = _measures_of(fields, references.of(problem, configuration), per_run)
        blocks[*configuration, problem] = pd.DataFrame(columns, results._runs(configuration) if per_run else [0])
    if not blocks:
        raise InputError("the study has no results yet")
    table = pd.concat(blocks, names=[*_INDEX, "run"])
    # With its levels in the order of the rows, pandas takes the index as sorted, and selects from it without warning.
    levels = [results.solvers, results.evaluations, results.problems, np.unique(table.index.get_level_values("run"))]
    codes = [pd.Index(level).get_indexer(table.index.get_level_values(i)) for i, level in enumerate(levels)]
    table.index = pd.MultiIndex(levels, codes, names=table.index.names)
    table = table if per_run else table.droplevel("run")
    return table.drop(columns=[name for name in ACCUMULATED_MEASURES if table[name].isna().all()])


class _Terms(NamedTuple):
    """Of a mean, with the axes (run, environment)."""

    values: np.ndarray
    included: np.ndarray | bool = True


def _measures_of(fields: Fields, reference: Reference, per_run: bool) -> dict[str, np.ndarray]:
    axis = 1 if per_run else None
    optimum, status = reference
    has_optimum = status == FEASIBLE
    scale = np.maximum(1, np.abs(optimum))
    feasible = fields["feasible"]
    error = fields["f"] - optimum
    history_errors = np.abs(fields["history_f"] - np.expand_dims(optimum, -1))
    missing = np.full(optimum.shape, np.nan)

    # Releases 0.2 and 0.3 stored only `mean_best`, which takes an infeasible f as it is.
    per_evaluation = fields.get("per_evaluation_error", missing)
    per_evaluation = np.where(np.isnan(per_evaluation), fields.get("mean_best", missing) - optimum, per_evaluation)
    terms = {
        "mean f": _Terms(fields["f"], status != UNBOUNDED),
        "mean violation": _Terms(fields["violation"]),
        "feasibility rate": _Terms(feasible),
        "ceiling": _Terms(status != NONE_FOUND, status != NO_REFERENCE),
        "offline error": _Terms(np.abs(error), has_optimum),
        "whole-run error": _Terms(history_errors.mean(axis=-1) if history_errors.size else missing, has_optimum),
        "per-evaluation error": _Terms(per_evaluation, has_optimum),
        "modified offline error": _Terms(fields.get("modified_offline_error", missing), has_optimum),
        "recovery rate": _Terms(fields.get("recovery_rate", missing), has_optimum),
        "solved": _Terms(feasible & (error <= SOLVED_WITHIN * scale), has_optimum),
    }
    with np.errstate(invalid="ignore"):  # a mean of nothing is NaN
        means = {
            name: np.sum(values, axis, float, where=included) / np.broadcast_to(included, values.shape).sum(axis)
            for name, (values, included) in terms.items()
        }
    left_out = np.sum(~has_optimum, axis=1)
    beats_reference = feasible & ((error < -BEATEN_BY * scale) | (status == NONE_FOUND))
    return means | {
        "left out": left_out if per_run else left_out[0] if np.ptp(left_out) == 0 else left_out.mean(),
        "beat reference": np.sum(beats_reference, axis),
    }


def chosen(
    results: Results, problems: Sequence[str] | None, solvers: Sequence[str] | None
) -> tuple[list[str], list[str]]:
    """These problems and solvers, checked; by default all."""
    if not results.solvers:
        raise InputError("the study has no results yet; run it first")

    def checked(kind: str, names: Sequence[str] | None, valid: list[str]) -> list[str]:
        names = [names] if isinstance(names, str) else list(dict.fromkeys(names or valid))
        for name in names:
            one_of(kind, name, valid)
        return names

    return checked("problem", problems, results.problems), checked("solver", solvers, results.solvers)


def measure_name(measure: Measure) -> str:
    if isinstance(measure, str):
        return measure if measure in ("mean f", "solved") else f"the {measure}"
    name = getattr(measure, "__name__", "<lambda>")
    return "the measure" if name == "<lambda>" else name


def default_measure(results: Results, problems: list[str], solvers: list[str]) -> str:
    if results.manifest.get("measure"):
        return results.manifest["measure"]
    rows = measures(results).loc[solvers, :, problems]
    preferred = ("modified offline error", "offline error")
    return next((name for name in preferred if name in rows and rows[name].notna().all()), "mean f")


def by_run(
    results: Results, measure: Measure, problems: list[str], solvers: list[str], evaluations: int
) -> dict[str, pd.DataFrame]:
    """For each problem, the measure with a row for each run and a column for each solver."""
    if not callable(measure):
        one_of("measure", measure, MEASURES)
    references = References(results)
    columns: dict[str, dict[str, pd.Series]] = {problem: {} for problem in problems}
    for solver in solvers:
        configuration = results._configuration(solver, evaluations)
        for problem in problems:
            fields, reference = results.arrays(problem, *configuration), references.of(problem, configuration)
            if callable(measure):
                values = _own_measure(measure, fields | {"optimum": reference.f}, f"{solver} on {problem}")
            else:
                values = _measures_of(fields, reference, per_run=True)[measure]
                _check_known(measure, values, reference, solver, problem)
            columns[problem][solver] = pd.Series(values, results._runs(configuration))
    return {problem: pd.DataFrame(each) for problem, each in columns.items()}


def _own_measure(measure: Callable[..., float], fields: Fields, where: str) -> np.ndarray:
    values = [measure(take(fields, run)) for run in range(len(fields["f"]))]
    for value in values:
        if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf":
            raise InputTypeError(f"a measure must give one number for a run, got {value!r}")
        if np.isnan(value):
            hint = (
                f" Its optimum is NaN where it is unknown. {HOW_TO_KNOW_OPTIMA}"
                * np.isnan(fields["optimum"]).any().item()
            )
            raise InputError(f"the measure is NaN for a run of {where}.{hint}")
    return np.array(values, float)


def _check_known(measure: str, values: np.ndarray, reference: Reference, solver: str, problem: str) -> None:
    """A run in which no environment has an optimum is left out. Any other NaN is an error."""
    could_be_known = np.any(np.isin(reference.status, [FEASIBLE, NO_REFERENCE]), axis=1)
    if not np.any(np.isnan(values) & could_be_known):
        return
    if measure in ACCUMULATED_MEASURES:
        cause = f"the optima were unknown when {solver} ran, or an earlier release ran it. {HOW_TO_KNOW_OPTIMA}"
    elif measure in NEED_OPTIMA and np.any(reference.status == NO_REFERENCE):
        cause = f"its optima are unknown. {HOW_TO_KNOW_OPTIMA}"
    else:
        cause = f"{solver} has a result that is NaN" + ", or the study kept no history" * (measure == "whole-run error")
    raise InputError(f"problem {problem!r} has no {measure}: {cause}")


def normalised_score(errors: pd.DataFrame | Mapping[str, Sequence[float]] | np.ndarray) -> pd.Series:
    """Each solver's mean over problems of (worst error - its error) / (worst error - best error).

    Args:
        errors: a row for each problem and a column for each solver. A problem on which all tie gives each 1.
            An error that is not finite gives 0, and a problem with only NaN is left out.

    Returns:
        The score of each solver: 1 if it has the least error on every problem, and 0 if it has the greatest.

    Examples:
        >>> normalised_score(pd.DataFrame({"a": [1.0, 5.0], "b": [2.0, 1.0], "c": [3.0, 9.0]})).tolist()
        [0.75, 0.75, 0.0]
    """
    table = pd.DataFrame(errors).astype(float).dropna(how="all")
    table = table.where(np.isfinite(table))
    worst = table.max(axis=1)
    best = table.min(axis=1)
    scores = table.rsub(worst, axis=0).div(worst - best, axis=0)
    scores = scores.mask(table.eq(best, axis=0), 1.0)  # a tie would otherwise be 0/0
    return scores.fillna(0.0).mean()


def detection(results: Results) -> pd.DataFrame:
    """How well the solvers detected changes. An environment is a change if its params differ from the last one's.

    Args:
        results: a study's results, usually of one with `announced=False`.

    Returns:
        For each solver, budget and problem: `misses`, the fraction of changes that were not detected;
        `false alarms` per environment; and the mean `delay` of the detected changes, in evaluations.

    Examples:
        >>> import jaxdcop as jd
        >>> results = jd.run("g06,g24", runs=5, evaluations=200, chunk=2, progress=False)
        >>> detection(results)["misses"].tolist()
        [0.0, 0.0]
    """
    rows = {}
    for configuration, problem, fields in _grouped_fields(results):
        entry = results.manifest["problems"][problem]
        is_change = np.ones(fields["f"].shape, bool)
        for row, run in zip(is_change, results._runs(configuration), strict=True):
            row[[0, *(entry["runs"][run] if "runs" in entry else entry)["repeated"]]] = False
        detected = is_change & (fields["alarms"] > 0)
        rows[*configuration, problem] = {
            "misses": _mean(~detected[is_change]),
            "false alarms": _mean(fields["alarms"] - detected),  # every alarm but the first after a change
            "delay": _mean(fields["delay"][detected]),
        }
    if not rows:
        raise InputError("the study has no results yet")
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(_INDEX)
