"""Comparing solvers over environments, under the feasibility order.

In one environment, the solver with more feasible runs is better. With equally many, the mean f
of the feasible runs decides, and with none, the mean violation. So an infeasible run's f never counts.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from jaxdcop._support.errors import InputError, one_of

SMALLEST_P = 1e-300  # stands for any that is smaller, which might underflow to 0
_EQUAL_WITHIN = 1e-8  # as in the CEC competitions. It is absolute, so that a constant in f changes no verdict
_ROUNDINGS = 4  # of the precision's resolution at the size of f, within which results are equal too
_NEEDED = ("solver", "problem", "f", "violation")


class Comparison(NamedTuple):
    """Counts of environments for the first solver, Wilcoxon's p, and "+", "−" or "≈"."""

    better: int
    equal: int
    worse: int
    p: float
    decision: str


class Ranking(NamedTuple):
    """Friedman's test, with Nemenyi's post-hoc test, which corrects for the number of pairs.

    Attributes:
        mean_ranks: of each solver; 1 is best.
        post_hoc: the corrected p of each pair.
        critical_difference: mean ranks further apart than this differ significantly.
    """

    mean_ranks: pd.Series
    statistic: float
    p: float
    post_hoc: pd.DataFrame
    critical_difference: float


def p_text(p: float) -> str:
    return f"< {SMALLEST_P:g}" if p <= SMALLEST_P else f"{p:.3g}"


def _resolution(f: pd.Series) -> float:
    """Of the precision that f was computed in, also if it has been through a wider type since."""
    values = f.to_numpy(float)
    values = values[np.abs(values) < np.finfo(np.float32).max]
    # Short fractions and integers fit float32 whatever made them.
    long = (np.frexp(values)[0] * 2.0**16 % 1 != 0) & (values % 1 != 0)
    single = f.dtype == np.float32 or (np.all(values.astype(np.float32) == values) and np.any(long))
    return float(np.finfo(np.float32 if single else np.float64).eps)


class _Standings(NamedTuple):
    """`rates` and `values`, the tie-break, have a row for each environment and a column for each solver."""

    rates: pd.DataFrame
    values: pd.DataFrame
    spreads: np.ndarray  # for each row, the median absolute deviation of its problem's feasible f
    eps: float


def _standings(results: Any, solvers: Sequence[str] | None, evaluations: int | None) -> _Standings:
    frame = results if isinstance(results, pd.DataFrame) else results.to_frame()
    for column in (column for column in _NEEDED if column not in frame):
        raise InputError(f"the results have no column {column!r}; they need {', '.join(_NEEDED)}")
    frame = frame.assign(**{column: 0 for column in ("evaluations", "environment") if column not in frame})
    names, budgets = list(frame.solver.unique()), frame.evaluations.unique().tolist()
    for solver in solvers or ():
        one_of("solver", solver, names)
    if evaluations not in budgets and (evaluations is not None or len(budgets) > 1):
        raise InputError(f"evaluations must be one of the study's budgets {budgets}, got {evaluations}")
    solvers = list(dict.fromkeys(solvers or names))
    frame = frame[
        frame.solver.isin(solvers) & (frame.evaluations == (budgets[0] if evaluations is None else evaluations))
    ]
    eps, frame = _resolution(frame.f), frame.astype({"f": float, "violation": float})
    violation = frame.violation.where(np.isfinite(frame.f) & frame.violation.notna(), np.inf)
    frame = frame.assign(rate=violation == 0, f=frame.f.where(violation == 0), violation=violation)
    means = frame.groupby(["problem", "environment", "solver"], sort=False)[["rate", "f", "violation"]].mean()
    rates = means.rate.unstack().reindex(columns=solvers)
    for row, column in np.argwhere(rates.isna().to_numpy()):
        problem, environment = rates.index[row]
        raise InputError(
            f"missing result: solver {solvers[column]!r} has none for {problem}, environment {environment}"
        )
    deviations = (frame.f - frame.f.groupby(frame.problem).transform("median")).abs()
    spreads = deviations.groupby(frame.problem).median().reindex(rates.index.get_level_values("problem"))
    values = means.f.where(means.rate > 0, means.violation.fillna(np.inf)).unstack()[solvers]
    return _Standings(rates, values, spreads.to_numpy(), eps)


def _advantage(standings: _Standings, first: str, second: str) -> np.ndarray:
    """Positive where `first` is better: a relative difference in (0, 1], or above 1 for more feasible runs."""
    rates, values, spreads, eps = standings
    a, b, lead = values[first].to_numpy(), values[second].to_numpy(), (rates[first] - rates[second]).to_numpy()
    spread = np.where(rates[first] > 0, spreads, np.minimum(a, b))  # a violation has a true zero
    with np.errstate(invalid="ignore"):
        relative = (b - a) / (np.abs(b - a) + spread)
        equal = np.abs(b - a) < np.maximum(_EQUAL_WITHIN, _ROUNDINGS * eps * np.minimum(np.abs(a), np.abs(b)))
    # Rounded, so that equal differences tie in rank whatever constant f has.
    relative = np.where(np.isnan(relative), 1.0 * (a < b) - (a > b), relative.astype(np.float32))
    relative = np.where(equal, 0, relative)
    return np.where(lead != 0, np.sign(lead) + lead, relative)


def compare(
    results: Any, first: str, second: str, *, evaluations: int | None = None, alpha: float = 0.05
) -> Comparison:
    """Better, equal and worse counts over all environments, and Wilcoxon's signed-rank test.

    `results` is a `Results` or its frame. The test ranks differences relative to the spread of their
    problem's values, since problems differ in scale. A difference in feasible runs outranks them all.
    """
    advantage = _advantage(_standings(results, [first, second], evaluations), first, second)
    differing = advantage[advantage != 0]
    p = max(float(stats.wilcoxon(differing).pvalue), SMALLEST_P) if len(differing) else 1.0
    leads = np.sum(np.sign(differing) * stats.rankdata(np.abs(differing))) > 0
    counts = (int(np.sum(advantage > 0)), int(np.sum(advantage == 0)), int(np.sum(advantage < 0)))
    return Comparison(*counts, p, "≈" if p >= alpha else "+" if leads else "−")


def friedman(
    results: Any, solvers: Sequence[str] | None = None, *, evaluations: int | None = None, alpha: float = 0.05
) -> Ranking:
    """Rank three or more solvers in every environment. `results` is a `Results` or its frame."""
    standings = _standings(results, solvers, evaluations)
    rates = standings.rates
    names, (blocks, count) = list(rates.columns), rates.shape
    if count < 3:
        raise InputError(f"Friedman's test needs at least 3 solvers, got {count}. For two, use compare.")
    ranks = np.full(rates.shape, (count + 1) / 2)
    for (i, first), (j, second) in itertools.combinations(enumerate(names), 2):
        half = np.sign(_advantage(standings, first, second)) / 2
        ranks[:, i] -= half
        ranks[:, j] += half
    statistic, p = stats.friedmanchisquare(*ranks.T) if np.ptp(ranks) else (0.0, 1.0)
    means, spread = ranks.mean(axis=0), np.sqrt(count * (count + 1) / (12 * blocks))
    distinct, where = np.unique(np.abs(means[:, None] - means) / spread, return_inverse=True)
    # The exact tail is 1 minus an integral, and loses its digits. Far out, Bonferroni's bound is the same.
    bound = count * (count - 1) * stats.norm.sf(distinct / np.sqrt(2))
    tail = np.where(bound < 1e-10, bound, stats.studentized_range.sf(distinct, count, np.inf))
    post_hoc = pd.DataFrame(tail[where], names, names)
    critical = spread * stats.studentized_range.isf(alpha, count, np.inf)
    p, post_hoc = max(p, SMALLEST_P), post_hoc.clip(lower=SMALLEST_P)
    return Ranking(pd.Series(means, names, name="mean rank"), float(statistic), float(p), post_hoc, float(critical))
