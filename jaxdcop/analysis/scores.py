"""How well each solver did on each problem."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxdcop._support.errors import InputError
from jaxdcop.studies.outcomes import UNBOUNDED_BELOW, Results

SOLVED_WITHIN = 1e-4
BEATEN_BY = 1e-6
_INDEX = ["solver", "evaluations", "problem"]


def references(results: Results) -> pd.DataFrame:
    """For each problem and environment, `f` (NaN unless `status` is feasible) and its `source`.

    Where no reference search was made, the study's own best feasible run stands in.
    """
    frame = None if results.references.keys() >= set(results.problems) else results.to_frame()
    tables = {}
    for problem in results.problems:
        if frame is None or problem in results.references:
            known = results.references[problem]
            table = pd.DataFrame({"f": np.array(known["f"], float), "status": known["status"], "source": "reference"})
        else:
            own = frame[frame.problem == problem]
            f = own.f.where(own.feasible).groupby(own.environment).min()
            status = np.where(f.isna(), "none-found", np.where(f < UNBOUNDED_BELOW, "unbounded", "feasible"))
            table = pd.DataFrame({"f": f.where(status == "feasible"), "status": status, "source": "best run"})
        tables[problem] = table
    return pd.concat(tables, names=["problem", "environment"])


def _cells(results: Results) -> Iterator[tuple[tuple[str, int, str], dict[str, np.ndarray]]]:
    for solver, budget in results._configurations():
        for problem, fields in results._fields_by_problem((solver, budget), results.problems).items():
            yield (solver, budget, problem), fields


def _mean(values: np.ndarray) -> float:
    return float(np.mean(values)) if values.size else np.nan


def measures(results: Results) -> pd.DataFrame:
    """A row for each solver, budget and problem.

    Columns:
        mean f, mean violation, feasibility rate: over all runs and environments. Mean f leaves out
            those in which f has no minimum.
        ceiling: the share of environments with a known feasible point.
        offline error: the paper's, the mean of |f* - f| at each environment's end, feasible or not.
        whole-run error: the same mean over the whole history.
        per-evaluation error: the field's offline error, the mean over every evaluation of the best f
            so far minus f*. It is kept in studies with moving peaks or GMPB, whose f* is exact.
        solved: the share that is feasible with f - f* <= 1e-4 max(1, |f*|).
        left out: environments with no f*, which the errors and the solved share leave out.
        beat reference: runs of an environment that are better than its reference.
    """
    known, rows = references(results), {}
    for cell, fields in _cells(results):
        reference = known.loc[cell[2]]
        has_optimum, none_found = (
            (reference.status == "feasible").to_numpy(),
            (reference.status == "none-found").to_numpy(),
        )
        optimum = reference.f.to_numpy()[has_optimum]
        feasible, gap = fields["feasible"][:, has_optimum], fields["f"][:, has_optimum] - optimum
        scale = np.maximum(1, np.abs(optimum))
        rows[cell] = {
            "mean f": _mean(fields["f"][:, (reference.status != "unbounded").to_numpy()]),
            "mean violation": _mean(fields["violation"]),
            "feasibility rate": _mean(fields["feasible"]),
            "ceiling": _mean(~none_found),
            "offline error": _mean(np.abs(gap)),
            "whole-run error": _mean(np.abs(fields["history_f"][:, has_optimum] - optimum[:, None])),
            "per-evaluation error": _mean(fields["mean_best"][:, has_optimum] - optimum)
            if "mean_best" in fields
            else np.nan,
            "solved": _mean(feasible & (gap <= SOLVED_WITHIN * scale)),
            "left out": int(np.sum(~has_optimum)),
            "beat reference": int(
                np.sum(feasible & (gap < -BEATEN_BY * scale)) + np.sum(fields["feasible"][:, none_found])
            ),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(_INDEX)
    return table.drop(columns=[name for name in ["per-evaluation error"] if name in table and table[name].isna().all()])


def normalised_score(errors: Any) -> pd.Series:
    """The paper's score of each solver: 1 if it has the least error on every problem, 0 if the most.

    `errors` has a row for each problem and a column for each solver. A problem on which all tie
    gives each 1, and one with no error at all is left out.

    >>> normalised_score(pd.DataFrame({"a": [1.0, 5.0], "b": [2.0, 1.0], "c": [3.0, 9.0]})).tolist()
    [0.75, 0.75, 0.0]
    """
    errors = pd.DataFrame(errors).astype(float).dropna(how="all")
    errors = errors.where(np.isfinite(errors))  # a failed solver scores 0
    worst, best = errors.max(axis=1), errors.min(axis=1)
    scores = errors.rsub(worst, axis=0).div(worst - best, axis=0)
    return scores.mask(errors.eq(best, axis=0), 1.0).fillna(0.0).mean()


def detection(results: Results) -> pd.DataFrame:
    """For each solver, budget and problem: the share of `misses`, `false alarms` per environment, and mean `delay`.

    An environment counts as a change if its params differ from the last one's. The delay is in
    evaluations, over the changes that were detected.
    """
    rows = {}
    for cell, fields in _cells(results):
        changed = np.ones(fields["f"].shape, bool)
        changed[:, [0, *results.manifest["problems"][cell[2]]["repeated"]]] = False
        found = changed & (fields["alarms"] > 0)
        rows[cell] = {
            "misses": _mean(~found[changed]),
            "false alarms": _mean(fields["alarms"] - found),
            "delay": _mean(fields["delay"][found]),
        }
    if not rows:
        raise InputError("the study has no results yet")
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(_INDEX)
