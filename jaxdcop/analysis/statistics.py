"""Nonparametric tests that compare solvers, with each environment of each problem as one observation.

Comparing two solvers in one environment. Let r be a solver's fraction of feasible runs. Let v be the mean f of its
feasible runs or, if r = 0, its mean violation; so an infeasible run's f never counts. The advantage of solver 1 is

    d = sign(r₁ − r₂) + (r₁ − r₂)      if r₁ ≠ r₂,
    d = (v₂ − v₁) / (|v₂ − v₁| + s)    if r₁ = r₂,

and d = 0 if v₁ and v₂ are equal within a tolerance. The scale s is the median absolute deviation of the problem's
feasible f, or min(v₁, v₂) for violations. So |d| > 1 exactly when the numbers of feasible runs differ.

Two solvers. Wilcoxon's signed-rank test is applied to the nonzero d. It is usually applied to v₂ − v₁ itself, but
then a problem would count for more just because its f is larger.

k solvers in N environments. Solver i has the rank (k + 1)/2 − ½ Σⱼ sign dᵢⱼ in each, and the mean rank Rᵢ. Friedman's
statistic, which SciPy also corrects for ties, has approximately a χ² distribution with k − 1 degrees of freedom:

    χ² = 12N / (k(k + 1)) · Σᵢ (Rᵢ − (k + 1)/2)².

Nemenyi's test refers |Rᵢ − Rⱼ| / σ, where σ = √(k(k + 1) / (12N)), to the studentised range distribution for k groups
and infinite degrees of freedom. Its upper α quantile times σ is the critical difference.

All three tests assume independent observations, which the environments of one problem are not. Read p as a guide.

Sources:
    Wilcoxon, "Individual Comparisons by Ranking Methods", Biometrics Bulletin, 1945.
    Friedman, "The Use of Ranks to Avoid the Assumption of Normality Implicit in the Analysis of Variance", JASA, 1937.
    Demšar, "Statistical Comparisons of Classifiers over Multiple Data Sets", JMLR, 2006, for Nemenyi's test.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from jaxdcop._support.errors import InputError, one_of
from jaxdcop.studies.outcomes import NO_BUDGET, Results

SMALLEST_P = 1e-300  # stands for any smaller p, which might underflow to 0
# Two means are equal if they are within either tolerance.
_ABSOLUTE_TOLERANCE = 1e-8  # as in the CEC competitions. It is absolute, so that adding a constant to f changes nothing
_ROUNDING_TOLERANCE = 4  # in units of machine epsilon × |f|, to allow for rounding errors
# SciPy computes the studentised range's tail as 1 minus an integral, which loses its digits below about this p.
_ACCURATE_TAIL = 1e-10
_SHORT_MANTISSA_BITS = 16  # a number with so few bits, such as 0.75, is exact in float32 whatever computed it
_REQUIRED_COLUMNS = ("solver", "problem", "f", "violation")


class Comparison(NamedTuple):
    """The result of `compare`.

    Attributes:
        better: the number of environments in which the first solver is better.
        equal: the number in which the two are equal.
        worse: the number in which the first is worse.
        p: the two-sided p-value of Wilcoxon's signed-rank test.
        decision: "+" if the first solver is significantly better, "−" if it is significantly worse, and otherwise "≈".
    """

    better: int
    equal: int
    worse: int
    p: float
    decision: str


class Ranking(NamedTuple):
    """The result of `friedman`.

    Attributes:
        mean_ranks: each solver's mean rank; 1 is best.
        statistic: Friedman's χ².
        p: its p-value, for the hypothesis that all solvers are equally good.
        post_hoc: the p-value of Nemenyi's test for each pair of solvers, which corrects for the number of pairs.
        critical_difference: mean ranks further apart than this differ significantly.
    """

    mean_ranks: pd.Series
    statistic: float
    p: float
    post_hoc: pd.DataFrame
    critical_difference: float


def fewest_for_significance(alpha: float) -> int:
    """With fewer pairs that differ, the signed-rank test cannot reach this level. Its least p for n is 2 / 2ⁿ."""
    return math.floor(math.log2(2 / alpha)) + 1


def p_text(p: float) -> str:
    return f"< {SMALLEST_P:g}" if p <= SMALLEST_P else f"{p:.3g}"


def compare(
    results: Results | pd.DataFrame, first: str, second: str, *, evaluations: int | None = None, alpha: float = 0.05
) -> Comparison:
    """Compare two solvers over all environments by Wilcoxon's signed-rank test.

    In one environment, the solver with more feasible runs is better. With equally many, the mean f of the feasible
    runs decides, and with none, the mean violation. The test ranks differences relative to the spread of their
    problem's values, since problems differ in scale. A difference in feasible runs outranks them all.

    Args:
        results: a study's `Results`, or a table with the columns `solver`, `problem`, `f` and `violation`, and
            optionally `environment` and `evaluations`.
        first: the label of one solver.
        second: the label of the other.
        evaluations: the budget at which to compare. It may be left out if there is only one. A solver that ran
            without a budget, as `newton` does by default, is compared at any.
        alpha: the significance level.

    Returns:
        The numbers of environments in which `first` is `better`, `equal` and `worse`, the test's `p`, and a `decision`.

    Examples:
        >>> f = pd.DataFrame({"a": range(10), "b": range(1, 11)}).reset_index(names="problem")
        >>> table = f.melt("problem", var_name="solver", value_name="f").assign(violation=0.0)
        >>> compare(table, "a", "b")
        Comparison(better=10, equal=0, worse=0, p=0.001953125, decision='+')
    """
    means = _environment_means(results, [first, second], evaluations)
    advantage = _advantage(means, first, second)
    nonzero = advantage[advantage != 0]
    p = max(float(stats.wilcoxon(nonzero).pvalue), SMALLEST_P) if len(nonzero) else 1.0
    signed_rank_sum = np.sum(np.sign(nonzero) * stats.rankdata(np.abs(nonzero)))
    direction = "+" if signed_rank_sum > 0 else "−"
    return Comparison(
        better=int(np.sum(advantage > 0)),
        equal=int(np.sum(advantage == 0)),
        worse=int(np.sum(advantage < 0)),
        p=p,
        decision="≈" if p >= alpha else direction,
    )


def friedman(
    results: Results | pd.DataFrame,
    solvers: Sequence[str] | None = None,
    *,
    evaluations: int | None = None,
    alpha: float = 0.05,
) -> Ranking:
    """Rank three or more solvers in every environment, and apply Friedman's and Nemenyi's tests.

    Args:
        results: a study's `Results`, or a table as for `compare`, which also says how two solvers are ordered.
        solvers: the labels of the solvers to rank; by default all.
        evaluations: the budget at which to compare. It may be left out if there is only one.
        alpha: the significance level of the critical difference.

    Returns:
        The `mean_ranks`, Friedman's `statistic` and `p`, and Nemenyi's `post_hoc` p-values and `critical_difference`.

    Examples:
        >>> f = pd.DataFrame({"a": range(10), "b": range(1, 11), "c": range(2, 12)}).reset_index(names="problem")
        >>> table = f.melt("problem", var_name="solver", value_name="f").assign(violation=0.0)
        >>> ranking = friedman(table)
        >>> ranking.mean_ranks.tolist(), round(ranking.statistic), round(ranking.critical_difference, 2)
        ([1.0, 2.0, 3.0], 20, 1.05)
    """
    means = _environment_means(results, solvers, evaluations)
    names = list(means.runs.columns)
    environments, k = means.runs.shape
    if k < 3:
        raise InputError(f"Friedman's test needs at least 3 solvers, got {k}. For two, use compare.")
    ranks = np.full((environments, k), (k + 1) / 2)
    for (i, first), (j, second) in itertools.combinations(enumerate(names), 2):
        half_sign = np.sign(_advantage(means, first, second)) / 2
        ranks[:, i] -= half_sign
        ranks[:, j] += half_sign
    all_tied = np.ptp(ranks) == 0  # the correction for ties would then divide by zero
    statistic, p = (0.0, 1.0) if all_tied else stats.friedmanchisquare(*ranks.T)

    mean_ranks = ranks.mean(axis=0)
    sigma = np.sqrt(k * (k + 1) / (12 * environments))
    post_hoc = _studentised_range_tail(np.abs(mean_ranks[:, None] - mean_ranks) / sigma, k)
    return Ranking(
        mean_ranks=pd.Series(mean_ranks, names, name="mean rank"),
        statistic=float(statistic),
        p=float(max(p, SMALLEST_P)),
        post_hoc=pd.DataFrame(post_hoc, names, names).clip(lower=SMALLEST_P),
        critical_difference=float(sigma * stats.studentized_range.isf(alpha, k, np.inf)),
    )


def _studentised_range_tail(q: np.ndarray, k: int) -> np.ndarray:
    """The probability that the range of k standard normal variables exceeds q."""
    distinct, inverse = np.unique(q, return_inverse=True)  # each value costs a numerical integration
    # Bonferroni's bound over the k(k − 1) ordered pairs is asymptotically exact.
    bound = k * (k - 1) * stats.norm.sf(distinct / np.sqrt(2))
    tail = np.where(bound < _ACCURATE_TAIL, bound, stats.studentized_range.sf(distinct, k, np.inf))
    return tail[inverse]


class _EnvironmentMeans(NamedTuple):
    """The inputs of the advantage d, for N environments and k solvers."""

    runs: pd.DataFrame  # (N, k) how many there are
    feasible_runs: pd.DataFrame  # (N, k) r is their share of the runs
    values: pd.DataFrame  # (N, k) v, the mean f of the feasible runs, or with none the mean violation
    f_scale: np.ndarray  # (N,) s, the median absolute deviation of the feasible f of the environment's problem
    eps: float  # the machine epsilon of the precision that f was computed in


def _advantage(means: _EnvironmentMeans, first: str, second: str) -> np.ndarray:
    """d for each environment. It is positive where `first` is better."""
    v1 = means.values[first].to_numpy()
    v2 = means.values[second].to_numpy()
    # Unlike f, a violation has a natural zero, so its own size is a scale.
    scale = np.where(means.feasible_runs[first] > 0, means.f_scale, np.minimum(v1, v2))
    with np.errstate(invalid="ignore"):  # v may be infinite
        difference = v2 - v1
        relative = difference / (np.abs(difference) + scale)
        rounding_error = _ROUNDING_TOLERANCE * means.eps * np.minimum(np.abs(v1), np.abs(v2))
        equal = np.abs(difference) < np.maximum(_ABSOLUTE_TOLERANCE, rounding_error)
    sign = 1.0 * (v1 < v2) - (v1 > v2)
    # Rounding to float32 makes equal differences tie in rank, whatever constant is added to f.
    relative = np.where(np.isnan(relative), sign, relative.astype(np.float32))
    relative = np.where(equal, 0, relative)
    # One division of integers, so that equal leads tie in rank. A difference of two fractions would round apart.
    feasible_runs = means.feasible_runs
    runs = means.runs
    cross_difference = feasible_runs[first] * runs[second] - feasible_runs[second] * runs[first]
    feasibility_lead = (cross_difference / (runs[first] * runs[second])).to_numpy()
    return np.where(feasibility_lead != 0, np.sign(feasibility_lead) + feasibility_lead, relative)


def _environment_means(
    results: Results | pd.DataFrame, solvers: Sequence[str] | None, evaluations: int | None
) -> _EnvironmentMeans:
    frame, solvers = _select(results, solvers, evaluations)
    eps = _machine_epsilon(frame.f)
    frame = frame.astype({"f": float, "violation": float})
    if (negative := frame.violation < 0).any():
        raise InputError(
            f"the column 'violation' must not be negative, got {frame.violation[negative].iloc[0]:g}. "
            "It is 0 for a feasible run: pass max(0, g), and not a constraint's value g."
        )
    # A run whose values are not finite counts as infinitely infeasible.
    violation = frame.violation.where(np.isfinite(frame.f) & frame.violation.notna(), np.inf)
    feasible = violation == 0
    frame = frame.assign(feasible=feasible, f=frame.f.where(feasible), violation=violation)
    groups = frame.groupby(["problem", "environment", "solver"], sort=False)
    means = groups[["f", "violation"]].mean()
    feasible_runs = groups.feasible.sum()

    runs = groups.size().unstack().reindex(columns=solvers)
    missing = np.argwhere(runs.isna().to_numpy())
    if len(missing):
        row, column = missing[0]
        problem, environment = runs.index[row]
        raise InputError(
            f"missing result: solver {solvers[column]!r} has none for {problem}, environment {environment}"
        )
    values = means.f.where(feasible_runs > 0, means.violation.fillna(np.inf)).unstack()[solvers]
    deviations = (frame.f - frame.f.groupby(frame.problem).transform("median")).abs()
    scale_by_problem = deviations.groupby(frame.problem).median()
    f_scale = scale_by_problem.reindex(runs.index.get_level_values("problem")).to_numpy()
    return _EnvironmentMeans(
        runs=runs, feasible_runs=feasible_runs.unstack()[solvers], values=values, f_scale=f_scale, eps=eps
    )


def _select(
    results: Results | pd.DataFrame, solvers: Sequence[str] | None, evaluations: int | None
) -> tuple[pd.DataFrame, list[str]]:
    """The table's rows for these solvers at this budget, and the solvers' distinct labels."""
    frame = results if isinstance(results, pd.DataFrame) else results.to_frame()
    for column in _REQUIRED_COLUMNS:
        if column not in frame:
            raise InputError(f"the results have no column {column!r}; they need {', '.join(_REQUIRED_COLUMNS)}")
    frame = frame.assign(**{column: 0 for column in ("evaluations", "environment") if column not in frame})

    all_solvers = list(frame.solver.unique())
    for solver in solvers or ():
        one_of("solver", solver, all_solvers)
    solvers = list(dict.fromkeys(solvers or all_solvers))

    budgets = compared_budgets(frame.evaluations.unique().tolist())
    if evaluations is None and len(budgets) == 1:
        evaluations = budgets[0]
    if evaluations not in frame.evaluations.unique().tolist():
        raise InputError(f"evaluations must be one of the study's budgets {budgets}, got {evaluations}")
    return at_budget(frame[frame.solver.isin(solvers)], evaluations), solvers


def compared_budgets(budgets: list[int]) -> list[int]:
    """The budgets at which solvers are compared. One that has no budget takes part at each."""
    return [budget for budget in budgets if budget != NO_BUDGET] or budgets


def at_budget(frame: pd.DataFrame, budget: int | None) -> pd.DataFrame:
    """The rows of a table at this budget, and those without a budget of the solvers that have none at it."""
    has_budget = frame.evaluations == budget
    return frame[has_budget | ((frame.evaluations == NO_BUDGET) & ~frame.solver.isin(frame.solver[has_budget]))]


def _machine_epsilon(f: pd.Series) -> float:
    """That of the precision in which f was computed, even if f has since been converted from float32 to float64."""
    values = f.to_numpy(float)
    values = values[np.abs(values) < np.finfo(np.float32).max]
    mantissas, _ = np.frexp(values)
    is_informative = (mantissas * 2.0**_SHORT_MANTISSA_BITS % 1 != 0) & (values % 1 != 0)
    all_fit_float32 = np.all(values.astype(np.float32) == values)
    is_float32 = f.dtype == np.float32 or (all_fit_float32 and np.any(is_informative))
    return float(np.finfo(np.float32 if is_float32 else np.float64).eps)
