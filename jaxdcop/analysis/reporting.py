"""The contents of a study's report. `document` turns them into files."""

import itertools
import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdcop._support.errors import InputError, one_of
from jaxdcop._support.trees import take
from jaxdcop.analysis.animation import animate
from jaxdcop.analysis.distributions import plot_ecdf, plot_runs
from jaxdcop.analysis.document import Document, to_csv
from jaxdcop.analysis.plots import COLOURS, convergence_legend, plot_convergence, plot_ranks
from jaxdcop.analysis.scores import (
    Measure,
    References,
    default_measure,
    detection,
    measure_name,
    measures,
    normalised_score,
)
from jaxdcop.analysis.statistics import (
    Ranking,
    at_budget,
    compare,
    compared_budgets,
    fewest_for_significance,
    friedman,
    p_text,
)
from jaxdcop.analysis.tables import table as table_over_runs
from jaxdcop.benchmarks.optima import FEASIBLE, NONE_FOUND, UNBOUNDED
from jaxdcop.methods.handling import HANDLINGS
from jaxdcop.methods.solver import BUILT_IN, from_description
from jaxdcop.studies.manifest import releases
from jaxdcop.studies.named_problems import Generation, named_problem
from jaxdcop.studies.outcomes import ACCUMULATED_MEASURES, NO_BUDGET, Results, shares

# These limits keep the report of a large study readable.
_MOST_PLOTTED_PROBLEMS = 24
_MOST_SOLVERS_FOR_ALL_PAIRS = 5  # with more, each is compared only with the first
_MOST_RANKED_SOLVERS = 50
_FEWEST_RUNS_PLOTTED = 3  # fewer have no distribution to show
_MOST_ANIMATED_ENVIRONMENTS = 6

RECONSTRUCTIONS = {
    "dycode": "dycode is a reconstruction from its paper's abstract, with unverified details.",
    "cpso": "cpso is a reconstruction: the constrained version that the paper ran was not available.",
    "mqso": "mqso evaluates all swarms at once, and so differs a little from its paper.",
    "ga-mpc": "ga-mpc is a reconstruction from two third-party ports.",
    "mode": "mode, de1 and de2 are reconstructions from EnMODE (Sallam et al. 2020).",
}
INFEASIBLE_RUNS = (
    "In counts, tests and ranks over environments, the solver with more feasible runs in an environment is better; "
    "with equally many, the mean f of the feasible runs decides, and with none, the mean violation. Mean f, the "
    "offline and whole-run errors and the normalised score take f whether it is feasible or not, as the paper does. "
    "That can flatter an infeasible point, so read them beside the feasibility rate. An infeasible run is never solved."
)


def report(
    results: Results, folder: str | os.PathLike[str], *, measure: Measure | None = None, baseline: str | None = None
) -> Path:
    """Write a report with a study's measures, statistical tests and plots.

    Args:
        results: a study's results.
        folder: where to write `report.html`, which is self-contained, and `tables/`, which has each of its tables as
            CSV, Markdown and LaTeX.
        measure: that of the table over runs, as for `table`. By default it is the study's, or else there is a table
            for each of the measures that need every evaluation.
        baseline: the solver with which those tables compare the others, as for `table`.

    Returns:
        The path of `report.html`.

    Examples:
        >>> import tempfile
        >>> import jaxdcop as jd
        >>> results = jd.run("g06,g24", runs=5, evaluations=200, chunk=2, progress=False)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     page = report(results, folder)
        ...     sorted(path.name for path in page.parent.iterdir())
        ['report.html', 'tables']
    """
    if not results.solvers:
        raise InputError("the study has no results yet; run it first")
    if baseline is not None:
        one_of("baseline", baseline, results.solvers)
    document = Document(results.manifest["title"] or "jaxdcop report")
    measured = measures(results)
    frame = results.to_frame()
    _add_introduction(document, results)

    document.heading("Summary")
    document.table("summary", "Over all problems", summary(results, measured))
    document.text(INFEASIBLE_RUNS)

    by_status = shares(frame, ["solver", "evaluations"]).rename(index={NO_BUDGET: "no budget"}).reset_index()
    document.table("statuses", "The share of successes and of each status", by_status)

    for budget in compared_budgets(results.evaluations):
        rows = at_budget(frame, budget)
        solvers = list(rows.solver.unique())
        document.heading("No budget" if budget == NO_BUDGET else f"{budget} evaluations")
        if budget != NO_BUDGET and (without := rows.solver[rows.evaluations == NO_BUDGET].unique().tolist()):
            document.text(f"{', '.join(without)} ran without a budget, and may have spent more evaluations.")
        _add_runs(document, results, measured, solvers, budget, measure or results.manifest.get("measure"), baseline)
        if len(solvers) >= 2:
            _add_comparisons(document, rows, solvers, budget)
        if 3 <= len(solvers) <= _MOST_RANKED_SOLVERS:
            _add_ranks(document, rows, solvers, budget)
        if results.manifest["history"]:
            _add_convergence(document, results, solvers, budget)
        by_problem = at_budget(measured.reset_index(), budget).drop(columns="evaluations").set_index("problem")
        document.table(f"problems-{budget}", "By problem", by_problem.loc[results.problems].reset_index())

    _add_animation(document, results)
    if not results.manifest["announced"]:
        document.heading("Detection")
        caption = "Misses, false alarms per environment, and delay in evaluations"
        document.table("detection", caption, detection(results).reset_index())
    describe_references(document, results, measured)
    return document.write(Path(folder))


def _add_introduction(document: Document, results: Results) -> None:
    manifest = results.manifest
    versions = ", ".join(f"{name} {version}" for name, version in manifest["versions"].items())
    changes = "announced" if manifest["announced"] else "unannounced"
    document.text(
        f"{results._headline()}. Seed {manifest['seed']}, {manifest['precision']}, changes {changes}. "
        f"Run on {manifest['devices']} with {versions}."
    )
    if own_schedules := [name for name in results.problems if results._has_run_schedules(name)]:
        document.text(f"Each run has its own schedule, which all solvers meet, in: {', '.join(own_schedules)}.")
    by_solver = releases(manifest)
    all_releases = {release for by_release in by_solver.values() for release in by_release}
    if len(all_releases) > 1:
        for solver, by_release in by_solver.items():
            sentences = [f"Release {name} made {', '.join(runs)} of {solver}." for name, runs in by_release.items()]
            document.text(" ".join(sentences))
    if not manifest["complete"]:
        document.text("This study is unfinished: some runs are missing.")
    kinds = {manifest["solvers"][solver]["optimizer"]["kind"] for solver in results.solvers}
    if kinds & {"de1", "de2"}:
        kinds.add("mode")  # one note covers all three
    if notes := [note for kind, note in RECONSTRUCTIONS.items() if kind in kinds]:
        document.text(" ".join(notes))


def summary(results: Results, measured: pd.DataFrame) -> pd.DataFrame:
    """A row for each budget and solver, from `measures(results)`. Rates weight each environment equally."""
    lengths = _lengths(results)
    rows = []
    for compared_at in compared_budgets(results.evaluations):
        table = at_budget(measured.reset_index(), compared_at)
        scores = normalised_score(table.pivot(index="problem", columns="solver", values="offline error"))
        for solver, by_problem in table.groupby("solver", sort=False):
            budget = by_problem.evaluations.iloc[0]
            environments = by_problem.problem.map(lengths)
            with_optimum = environments - by_problem["left out"]
            seconds, runs = results.manifest["seconds"].get(solver, {}).get(str(budget), (math.nan, 1))
            row = {
                "evaluations": "no budget" if budget == NO_BUDGET else budget,
                "solver": solver,
                "feasibility rate": _weighted_mean(by_problem["feasibility rate"], environments),
                "ceiling": _weighted_mean(by_problem["ceiling"], environments),
                "solved": _weighted_mean(by_problem["solved"], with_optimum),
                "normalised score": scores[solver] if len(scores) > 1 else math.nan,
                "ms per run and problem": 1000 * seconds / runs / len(lengths),
            }
            rows.append(row)
    return pd.DataFrame(rows)


def _weighted_mean(values: pd.Series, weights: pd.Series) -> float:
    return (values * weights).sum() / weights.sum() if weights.sum() else math.nan


def _add_runs(
    document: Document,
    results: Results,
    measured: pd.DataFrame,
    solvers: list[str],
    budget: int,
    measure: Measure | None,
    baseline: str | None,
) -> None:
    """The tables over runs, the box plots of the first, and the share of targets reached."""
    rows = at_budget(measured.reset_index(), budget)
    shown: dict[Measure, list[str]] = {}  # the problems of each measure
    for name in ACCUMULATED_MEASURES if measure is None else ():
        lacking = set(rows.problem[rows[name].isna()] if name in rows else rows.problem)
        if problems := [problem for problem in results.problems if problem not in lacking]:
            shown[name] = problems
    shown = shown or {measure or default_measure(results, results.problems, solvers): results.problems}

    for each, problems in shown.items():
        table = table_over_runs(
            results,
            each,
            baseline if baseline in solvers else None,
            problems=problems,
            solvers=solvers,
            evaluations=budget,
        )
        numbers = pd.concat({name: getattr(table, name).stack() for name in ("mean", "std", "verdict", "p")}, axis=1)
        name = f"{each.replace(' ', '-') if isinstance(each, str) else 'measure'}-{budget}"
        document.rendered(
            name, table._repr_html_(), csv=to_csv(numbers.reset_index()), md=table.to_markdown(), tex=table.to_latex()
        )

    if min(len(results._runs(results._configuration(solver, budget))) for solver in solvers) < _FEWEST_RUNS_PLOTTED:
        return
    first, problems = next(iter(shown.items()))
    solvers = solvers[: len(COLOURS)]
    figure, axes = _grid_of_axes(problems[:_MOST_PLOTTED_PROBLEMS], 0.7 + 0.25 * len(solvers), sharey=True)
    for problem, ax in axes.items():
        plot_runs(results, problem, first, solvers=solvers, evaluations=budget, ax=ax).set_xlabel("")
    document.figure(
        figure,
        f"Box plots of {measure_name(first)} over the runs. A box lies between the quartiles, and has the median."
        + _shown_in_part(results, problems, solvers),
    )
    if results.manifest["history"] and (rows["left out"] < rows.problem.map(_lengths(results))).any():
        figure = Figure(figsize=(8, 3.8), layout="constrained")
        plot_ecdf(results, solvers=solvers, evaluations=budget, ax=figure.subplots())
        document.figure(
            figure,
            "The share of targets that a feasible point has reached, over all problems, runs and environments. "
            "The targets are errors from 1 to 0.0001, relative to max(1, |f*|).",
        )


def _lengths(results: Results) -> dict[str, int]:
    return {name: problem["environments"] for name, problem in results.manifest["problems"].items()}


def _shown_in_part(results: Results, problems: list[str], solvers: list[str]) -> str:
    if len(problems) <= _MOST_PLOTTED_PROBLEMS and len(results.solvers) <= len(COLOURS):
        return ""
    return (
        f" Only the first {len(solvers)} solvers and {min(len(problems), _MOST_PLOTTED_PROBLEMS)} problems are shown."
    )


def _grid_of_axes(problems: Sequence[str], height: float, sharey: bool = False) -> tuple[Figure, dict[str, Axes]]:
    """A panel of this height for each problem."""
    columns = min(3, len(problems))
    rows = math.ceil(len(problems) / columns)
    figure = Figure(figsize=(max(8, 3.8 * columns), 0.8 + height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, sharey=sharey, squeeze=False).ravel()
    for unused in axes[len(problems) :]:
        unused.remove()
    return figure, dict(zip(problems, axes, strict=False))


def _add_animation(document: Document, results: Results) -> None:
    """A new run on one dynamic benchmark in two variables. A user's code is never run from a stored study."""
    manifest = results.manifest
    entries = [
        entry
        for entry in manifest["problems"].values()
        if entry.get("benchmark") and entry["dimension"] == 2 and not entry["fingerprint"].startswith("cec2006 ")
    ]
    kinds = {solver: {part["kind"] for part in manifest["solvers"][solver].values()} for solver in results.solvers}
    solvers = [solver for solver, each in kinds.items() if each <= {*BUILT_IN, *HANDLINGS} - {"newton"}]
    if not entries or not solvers:
        return
    entry = max(entries, key=lambda entry: (entry["inequalities"] > 0, -len(entry["repeated"])))
    generation = Generation(entry["environments"], manifest["schedule_seed"], {}, per_run=False)
    problem, generator, _ = named_problem(entry["benchmark"], generation)
    budget = max(budget for solver, budget in results._configurations() if solver == solvers[0])
    animation = animate(
        problem,
        take(generator(0).schedule, slice(_MOST_ANIMATED_ENVIRONMENTS)),
        solver=from_description(manifest["solvers"][solvers[0]]),
        evaluations=budget,
        announced=manifest["announced"],
    )
    document.heading("Animation")
    document.image(
        animation._repr_html_(), f"The first environments of one more run of {solvers[0]} on {entry['benchmark']}."
    )


def comparisons(frame: pd.DataFrame, pairs: Sequence[tuple[str, str]], budget: int) -> pd.DataFrame:
    """A row with the result of `compare` for each pair of solvers."""
    return pd.DataFrame(
        {"first": first, "second": second, **compare(frame, first, second, evaluations=budget)._asdict()}
        for first, second in pairs
    )


def _add_comparisons(document: Document, frame: pd.DataFrame, solvers: list[str], budget: int) -> None:
    if len(solvers) <= _MOST_SOLVERS_FOR_ALL_PAIRS:
        pairs = list(itertools.combinations(solvers, 2))
    else:
        pairs = [(solvers[0], other) for other in solvers[1:]]
    caption = "Environments where the first is better, equal or worse; Wilcoxon's test at 5%"
    table = comparisons(frame, pairs, budget)
    document.table(f"comparisons-{budget}", caption, table)
    fewest = fewest_for_significance(0.05)
    if (table.better + table.worse < fewest).any():
        document.text(
            f"Where two solvers differ in fewer than {fewest} environments, this test cannot be significant, however "
            "large the differences are. There, ≈ is no evidence that they are equal."
        )


def _add_ranks(document: Document, frame: pd.DataFrame, solvers: list[str], budget: int) -> None:
    ranking = friedman(frame, solvers)
    best = ranking.mean_ranks.idxmin()
    ranks = pd.DataFrame({"mean rank": ranking.mean_ranks, "corrected p against the best": ranking.post_hoc[best]})
    caption = f"Friedman ranks (statistic {ranking.statistic:.4g}, p: {p_text(ranking.p)}) and Nemenyi's test"
    document.table(f"ranks-{budget}", caption, ranks.sort_values("mean rank").rename_axis("solver").reset_index())
    document.figure(rank_figure(ranking), "Two solvers differ at 5% by Nemenyi's test if their bars do not overlap.")


def _add_convergence(document: Document, results: Results, solvers: list[str], budget: int) -> None:
    shown_solvers = solvers[: len(COLOURS)]
    shown_problems = results.problems[:_MOST_PLOTTED_PROBLEMS]
    caption = "Error of the best so far: the median run and the quartiles. Vertical lines are changes."
    caption += _shown_in_part(results, results.problems, shown_solvers)
    document.figure(convergence_figure(results, shown_problems, shown_solvers, budget), caption)


def rank_figure(ranking: Ranking) -> Figure:
    longest_label = max(len(str(name)) for name in ranking.mean_ranks.index)
    figure = Figure(figsize=(5.5 + 0.08 * longest_label, 1.0 + 0.3 * len(ranking.mean_ranks)), layout="constrained")
    plot_ranks(ranking, ax=figure.subplots())
    return figure


def convergence_figure(results: Results, problems: Sequence[str], solvers: Sequence[str], budget: int) -> Figure:
    figure, axes = _grid_of_axes(problems, 2.6)
    for problem, ax in axes.items():
        plot_convergence(results, problem, solvers=solvers, evaluations=budget, ax=ax, legend=False)
    has_long_labels = max(map(len, solvers)) > 24
    figure.legend(**convergence_legend(solvers), loc="outside upper center", ncols=2 if has_long_labels else 5)
    return figure


def describe_references(document: Document, results: Results, measured: pd.DataFrame) -> None:
    """Add a section on where the reference optima come from, and on the runs in `measured` that beat them."""
    document.heading("Reference optima")
    references = References(results)
    sources = dict.fromkeys(results.references, "reference") | dict.fromkeys(references.from_best_run, "best run")
    counts = pd.DataFrame(
        {"problem": problem, "source": sources.get(problem, "none")}
        | {status: np.sum(references.statuses(problem) == status) for status in (FEASIBLE, NONE_FOUND, UNBOUNDED)}
        for problem in results.problems
    )
    document.table("references", "Environments by the status of their reference", counts)
    document.text("Only a feasible reference gives an f*. Errors and the solved share leave the others out.")
    if references.from_best_run:
        document.text(
            "Where the source is 'best run', no reference search was made, and f* is only the study's best "
            "feasible run. Run the study again with --references to search for them."
        )
    if (counts.source == "none").any():
        document.text("Where it is 'none', each run has its own schedule, so no other run can stand in for f*.")
    beaten = measured.loc[measured["beat reference"] > 0, "beat reference"].reset_index()
    if len(beaten):
        document.table("beaten", "Runs that beat a reference, which is therefore not the optimum", beaten)
    else:
        document.text("No run beat a reference.")
