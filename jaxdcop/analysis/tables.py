"""The table that a paper reports: means over runs, with a test of each solver against a baseline.

Run r of every solver meets the same schedule, so the runs are paired. In each row, Wilcoxon's signed-rank test is
applied to the differences between a solver's runs and the baseline's. With the row's k p-values in rising order,
Holm's correction replaces the i-th by

    max over j ≤ i of  min(1, (k − j + 1) pⱼ).

Source: Holm, "A Simple Sequentially Rejective Multiple Test Procedure", Scandinavian Journal of Statistics, 1979.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from jaxdcop._support.errors import one_of
from jaxdcop._support.settings import check_number
from jaxdcop.analysis import document
from jaxdcop.analysis.scores import Measure, by_run, chosen, default_measure, measure_name, measures
from jaxdcop.analysis.statistics import compared_budgets, fewest_for_significance
from jaxdcop.studies.outcomes import NEED_OPTIMA, Results

BETTER, WORSE, NEITHER = "+", "−", "≈"
_HIGHER_IS_BETTER = ("feasibility rate", "solved", "recovery rate")
_FLATTERED = ("mean f", "offline error", "whole-run error")  # these take f whether it is feasible or not


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Table:
    """The result of `table`. Each DataFrame has a row for each problem, and a column for each solver.

    Attributes:
        mean: the mean over runs.
        std: the standard deviation over runs, with n − 1 in its denominator.
        verdict: "+" if the solver is significantly better than the baseline, "−" if worse, and "≈" if neither.
            It is empty for the baseline.
        p: the p-values, after Holm's correction within the row.
        caption: what the table shows.
        notes: what a reader has to know of it.
        higher_is_better: whether the best mean is the largest.
    """

    mean: pd.DataFrame
    std: pd.DataFrame
    verdict: pd.DataFrame
    p: pd.DataFrame
    caption: str
    notes: tuple[str, ...]
    higher_is_better: bool

    def to_latex(self) -> str:
        """A `tabular` that needs no package, followed by any notes. The best mean of each row is bold."""
        notes = "".join(f"\\par{{\\footnotesize {document.latex_text(note)}\\par}}\n" for note in self.notes)
        return f"% {document.latex_text(self.caption)}\n{document.to_latex(*self._cells())}{notes}"

    def to_markdown(self) -> str:
        """The table, followed by its caption and notes. The best mean of each row is bold."""
        paragraphs = map(document.markdown_text, (self.caption, *self.notes))
        return "\n".join([document.to_markdown(*self._cells()), *(each + "\n" for each in paragraphs)])

    def _repr_html_(self) -> str:
        cells, bold = self._cells()
        return document.to_html(cells, self.caption, bold) + "".join(map(document.paragraph, self.notes))

    def __repr__(self) -> str:
        return "\n".join([self.caption, self._cells()[0].to_string(index=False), *self.notes])

    def _cells(self) -> tuple[pd.DataFrame, np.ndarray]:
        """The text of each cell, and a mask of the bold ones."""
        labels = self.mean.index.to_frame(index=False).astype(str)
        spreads = self.std.map(lambda spread: "" if np.isnan(spread) else f" ({_number_text(spread)})")
        texts = (self.mean.map(_number_text) + spreads + " " + self.verdict).map(str.strip)
        rows = np.hstack([labels.to_numpy(), texts.to_numpy()]).tolist()
        best = self.mean.max(axis=1) if self.higher_is_better else self.mean.min(axis=1)
        is_best = self.mean.eq(best, axis=0).to_numpy() & (self.mean.shape[1] > 1)
        bold = np.pad(is_best, [(0, 0), (labels.shape[1], 0)])
        if self.mean.shape[1] > 1:
            counts = [
                " / ".join(str(np.sum(column == mark)) for mark in (BETTER, WORSE, NEITHER))
                if all(column)
                else "baseline"
                for column in self.verdict.to_numpy().T
            ]
            rows.append([f"{BETTER} / {WORSE} / {NEITHER}", *[""] * (labels.shape[1] - 1), *counts])
            bold = np.pad(bold, [(0, 1), (0, 0)])
        return pd.DataFrame(rows, columns=[*labels.columns, *self.mean.columns]), bold


def _number_text(value: float) -> str:
    """With three significant digits, of which the last may be zeros."""
    text = document.number_text(value)
    return f"{value:#.3g}".rstrip(".") if 0 < abs(value) < 100 else text


def table(
    results: Results,
    measure: Measure | None = None,
    baseline: str | None = None,
    *,
    problems: Sequence[str] | None = None,
    solvers: Sequence[str] | None = None,
    evaluations: int | None = None,
    alpha: float = 0.05,
    higher_is_better: bool | None = None,
) -> Table:
    """The mean and standard deviation of a measure over runs, with a test of each solver against a baseline.

    The test is Wilcoxon's signed-rank test over the runs, two-sided, with Holm's correction within each row.

    Args:
        results: a study's results.
        measure: a column of `measures`, or a function that gives a number for one run. The function gets that run's
            part of `Results.arrays`, and `"optimum"`, the f* of each environment. By default it is the study's
            `measure`, or else the modified offline error if the study has it, or else the offline error.
        baseline: the label of the solver to compare with. By default it is the study's `baseline`, or the first.
        problems: the names of the rows; by default all.
        solvers: the labels of the columns; by default all.
        evaluations: the budget. By default, a study with several has a row for each problem and budget.
        alpha: the significance level of each row.
        higher_is_better: by default it is true only for the feasibility rate, `solved` and the recovery rate.

    Returns:
        A table with `to_latex()` and `to_markdown()`, which also shows in Jupyter. It has the numbers as DataFrames
        `mean`, `std`, `verdict` and `p`.

    Examples:
        >>> import jaxdcop as jd
        >>> results = jd.run("g06,g24", runs=5, evaluations=200, chunk=2, progress=False)
        >>> table(results, "feasibility rate").mean.loc["g24"].to_dict()
        {'mode': 1.0}
    """
    problems, solvers = chosen(results, problems, solvers)
    if baseline is None:
        baseline = next((solver for solver in solvers if solver == results.manifest.get("baseline")), solvers[0])
    one_of("baseline", baseline, solvers)
    check_number("alpha", alpha, np.finfo(float).tiny, 1)
    measure = default_measure(results, problems, solvers) if measure is None else measure
    if higher_is_better is None:
        higher_is_better = measure in _HIGHER_IS_BETTER
    budgets = compared_budgets(results.evaluations) if evaluations is None else [evaluations]
    if evaluations is None:  # a study that has been extended may lack a solver at some budget
        budgets = [budget for budget in budgets if all(results._has(solver, budget) for solver in solvers)] or budgets

    by_budget = {budget: by_run(results, measure, problems, solvers, budget) for budget in budgets}
    rows = {(problem, budget): by_budget[budget][problem] for problem in problems for budget in budgets}
    index = pd.MultiIndex.from_tuples(rows, names=["problem", "evaluations"])
    index = index if len(budgets) > 1 else index.droplevel("evaluations")

    def frame(of_each_row: list[pd.Series]) -> pd.DataFrame:
        return pd.DataFrame(of_each_row).set_axis(index).reindex(columns=pd.Index(solvers, name="solver"))

    tests = [_against_baseline(values, baseline) for values in rows.values()]
    p, is_higher = (frame([test[part] for test in tests]).astype(float) for part in ("p", "higher"))
    marks = np.where(p < alpha, np.where(is_higher == higher_is_better, BETTER, WORSE), NEITHER)
    verdict = pd.DataFrame(marks, p.index, p.columns)
    verdict[baseline] = ""

    counts = pd.concat([values.count() for values in rows.values()])
    runs = str(counts.max()) if counts.min() == counts.max() else f"{counts.min()} to {counts.max()}"
    caption = f"Mean (s.d.) of {measure_name(measure)} over {runs} runs."
    notes = _notes_on_measure(results, measure, problems, solvers)
    if len(solvers) > 1:
        caption += (
            f" Against {baseline}: {BETTER} better, {WORSE} worse, {NEITHER} neither, by Wilcoxon's signed-rank test"
            f" at {100 * alpha:g}% with Holm's correction."
        )
        if counts.min() < (fewest := fewest_for_significance(alpha / (len(solvers) - 1))):
            notes.append(
                f"Too few runs: with fewer than {fewest}, no difference can be significant, so {NEITHER} is no "
                "evidence that two solvers are equal."
            )
    with np.errstate(invalid="ignore"):  # a measure may be infinite
        mean, std = (frame([getattr(values, name)() for values in rows.values()]) for name in ("mean", "std"))
    return Table(mean, std, verdict, p, caption, tuple(notes), higher_is_better)


def _against_baseline(values: pd.DataFrame, baseline: str) -> pd.DataFrame:
    """From a row for each run: each other solver's corrected `p`, and whether its values rank `higher`."""
    tests = {}
    for solver in values.columns.drop(baseline):
        own, other = values[[solver, baseline]].dropna().to_numpy().T
        differences = np.subtract(own, other, out=np.zeros_like(own), where=own != other)  # ∞ − ∞ is a tie
        nonzero = differences[differences != 0]
        p = stats.wilcoxon(differences).pvalue if len(nonzero) else 1.0
        tests[solver] = p, np.sum(np.sign(nonzero) * stats.rankdata(np.abs(nonzero))) > 0
    found = pd.DataFrame.from_dict(tests, orient="index", columns=["p", "higher"]).sort_values("p")
    return found.assign(p=np.minimum(np.maximum.accumulate(found.p.to_numpy(float) * np.arange(len(found), 0, -1)), 1))


def _has_earlier_runs(results: Results, problem: str, solvers: list[str]) -> bool:
    """Those that stored only `mean_best`, of a problem with constraints."""
    entry = results.manifest["problems"][problem]
    each = [
        results.arrays(problem, *configuration)
        for configuration in results._configurations()
        if configuration[0] in solvers
    ]
    lacks = [
        np.isnan(fields.get("per_evaluation_error", np.nan)) & ~np.isnan(fields.get("mean_best", np.nan))
        for fields in each
    ]
    return bool(entry.get("inequalities") or entry.get("equalities")) and any(map(np.any, lacks))


def _notes_on_measure(results: Results, measure: Measure, problems: list[str], solvers: list[str]) -> list[str]:
    """Each names the problems to which it applies."""
    by_problem = measures(results).loc[solvers].groupby("problem")
    applies = {}
    if measure in _FLATTERED:
        applies["Some results are infeasible, and their f may flatter this measure"] = (
            by_problem["feasibility rate"].min() < 1
        )
    if measure == "per-evaluation error":
        applies["Some runs are from an earlier release, in which an infeasible point could lower this measure"] = {
            problem: _has_earlier_runs(results, problem, solvers) for problem in problems
        }
    if measure in NEED_OPTIMA:
        applies["The optima are unknown, and the study's best feasible run stands in"] = {
            problem: problem not in results.references for problem in problems
        }
        applies["Environments that have no optimum are left out"] = by_problem["left out"].max() > 0
        applies["Some results are below the optimum, so that it is not exact"] = by_problem["beat reference"].max() > 0
    names = {note: [problem for problem in problems if each[problem]] for note, each in applies.items()}
    return [f"{note}: {', '.join(each)}." for note, each in names.items() if each]
