"""Performance measures of each solver on each problem.

Let f* be an environment's reference optimum, and f the solver's best value at the environment's end. Means are over
runs and over the environments that have an f*.

    offline error         mean |f − f*|
    whole-run error       the same, over every point of the stored best-so-far history
    per-evaluation error  mean (best f so far − f*), over every evaluation
    solved                the fraction that is feasible with f − f* ≤ 10⁻⁴ max(1, |f*|)
    normalised score      the mean over problems of (e_max − e) / (e_max − e_min)

Here e is a solver's offline error, and e_max and e_min are the extremes among the solvers.

The offline error and the normalised score are as in Hamza, Sarker and Essam, "Sensitivity-Based Change Detection for
Dynamic Constrained Optimization", IEEE Access 8, 2020. What the rest of the literature calls offline error (Branke,
"Evolutionary Optimization in Dynamic Environments", 2002) is the per-evaluation error here.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxdcop._support.errors import InputError
from jaxdcop.benchmarks.optima import FEASIBLE, NONE_FOUND, UNBOUNDED
from jaxdcop.studies.outcomes import UNBOUNDED_BELOW, Fields, Results

# Both are relative to max(1, |f*|).
SOLVED_WITHIN = 1e-4  # the threshold of success in CEC2006, where it is absolute
BEATEN_BY = 1e-6  # a smaller improvement on a reference is put down to the reference's own inaccuracy
_INDEX = ["solver", "evaluations", "problem"]


def references(results: Results) -> pd.DataFrame:
    """For each problem and environment, the reference's `f` (NaN unless its `status` is feasible) and its `source`.

    For a problem without reference optima, the study's own best feasible run is used.
    """
    without_references = [problem for problem in results.problems if problem not in results.references]
    tables = {}
    if without_references:
        frame = results.to_frame()
        tables = {problem: _best_runs(frame[frame.problem == problem]) for problem in without_references}
    for problem, known in results.references.items():
        f = np.array(known["f"], float)
        tables[problem] = pd.DataFrame({"f": f, "status": known["status"], "source": "reference"})
    return pd.concat({problem: tables[problem] for problem in results.problems}, names=["problem", "environment"])


def _best_runs(frame: pd.DataFrame) -> pd.DataFrame:
    """A substitute for the references of one problem, from its rows of the results."""
    best_f = frame.f.where(frame.feasible).groupby(frame.environment).min()
    status = np.where(best_f.isna(), NONE_FOUND, np.where(best_f < UNBOUNDED_BELOW, UNBOUNDED, FEASIBLE))
    return pd.DataFrame({"f": best_f.where(status == FEASIBLE), "status": status, "source": "best run"})


def _grouped_fields(results: Results) -> Iterator[tuple[tuple[str, int, str], Fields]]:
    """The arrays of each solver, budget and problem."""
    for solver, budget in results._configurations():
        for problem, fields in results._fields_by_problem((solver, budget), results.problems).items():
            yield (solver, budget, problem), fields


def _mean(values: np.ndarray) -> float:
    return float(np.mean(values)) if values.size else np.nan


def measures(results: Results) -> pd.DataFrame:
    """How well each solver did on each problem, relative to each environment's reference optimum f*.

    Args:
        results: a study's results. For a problem without reference optima, its best feasible run gives f*.

    Returns:
        A row for each solver, budget and problem, with these columns.

        - mean f, mean violation, feasibility rate: over all runs and environments. Mean f leaves out the
          environments in which f has no minimum.
        - ceiling: the fraction of environments with a known feasible point, which bounds the feasibility rate.
        - offline error: the mean of |f* - f| at each environment's end, feasible or not.
        - whole-run error: the same mean over the whole history.
        - per-evaluation error: the mean over every evaluation of the best f so far minus f*. This is the usual
          offline error of the literature. It is kept in studies with moving peaks or GMPB, whose f* is exact.
        - solved: the fraction that is feasible with f - f* <= 1e-4 max(1, |f*|).
        - left out: the number of environments with no f*, which the errors and `solved` leave out.
        - beat reference: how often a run was better than the reference of an environment.

    Examples:
        >>> import jaxdcop as jd
        >>> results = jd.run("g06,g24", runs=5, evaluations=200, chunk=2, progress=False)
        >>> measures(results).loc[("mode", 200), "ceiling"].to_dict()
        {'g06': 1.0, 'g24': 1.0}
    """
    known = references(results)
    rows = {
        (solver, budget, problem): _measures_of(fields, known.loc[problem])
        for (solver, budget, problem), fields in _grouped_fields(results)
    }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(_INDEX)
    if "per-evaluation error" in table and table["per-evaluation error"].isna().all():
        return table.drop(columns="per-evaluation error")
    return table


def _measures_of(fields: Fields, reference: pd.DataFrame) -> dict[str, float]:
    has_optimum = (reference.status == FEASIBLE).to_numpy()
    none_found = (reference.status == NONE_FOUND).to_numpy()
    is_bounded = (reference.status != UNBOUNDED).to_numpy()

    # These cover only the environments that have an optimum.
    optimum = reference.f.to_numpy()[has_optimum]
    scale = np.maximum(1, np.abs(optimum))
    feasible = fields["feasible"][:, has_optimum]
    error = fields["f"][:, has_optimum] - optimum
    history_error = fields["history_f"][:, has_optimum] - optimum[:, None]
    per_evaluation_error = _mean(fields["mean_best"][:, has_optimum] - optimum) if "mean_best" in fields else np.nan

    below_reference = np.sum(feasible & (error < -BEATEN_BY * scale))
    feasible_unlike_reference = np.sum(fields["feasible"][:, none_found])
    return {
        "mean f": _mean(fields["f"][:, is_bounded]),
        "mean violation": _mean(fields["violation"]),
        "feasibility rate": _mean(fields["feasible"]),
        "ceiling": _mean(~none_found),
        "offline error": _mean(np.abs(error)),
        "whole-run error": _mean(np.abs(history_error)),
        "per-evaluation error": per_evaluation_error,
        "solved": _mean(feasible & (error <= SOLVED_WITHIN * scale)),
        "left out": int(np.sum(~has_optimum)),
        "beat reference": int(below_reference + feasible_unlike_reference),
    }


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
    for (solver, budget, problem), fields in _grouped_fields(results):
        is_change = np.ones(fields["f"].shape, bool)
        is_change[:, [0, *results.manifest["problems"][problem]["repeated"]]] = False
        detected = is_change & (fields["alarms"] > 0)
        rows[solver, budget, problem] = {
            "misses": _mean(~detected[is_change]),
            "false alarms": _mean(fields["alarms"] - detected),  # every alarm but the first after a change
            "delay": _mean(fields["delay"][detected]),
        }
    if not rows:
        raise InputError("the study has no results yet")
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(_INDEX)
