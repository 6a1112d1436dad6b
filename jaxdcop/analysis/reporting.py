"""The report of one study."""

import itertools
import math
import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from jaxdcop._support.errors import InputError
from jaxdcop.analysis.document import Document
from jaxdcop.analysis.plots import COLOURS, convergence_legend, plot_convergence, plot_ranks
from jaxdcop.analysis.scores import detection, measures, normalised_score, references
from jaxdcop.analysis.statistics import Ranking, compare, friedman, p_text
from jaxdcop.studies.manifest import releases
from jaxdcop.studies.outcomes import Results

_MOST_PLOTTED_PROBLEMS = 24
_MOST_FOR_ALL_PAIRS = 5
_MOST_RANKED = 50

RECONSTRUCTIONS = {
    "dycode": "dycode is a reconstruction from its paper's abstract, with unverified details.",
    "cpso": "cpso is a reconstruction: the constrained version that the paper ran was not available.",
    "ga-mpc": "ga-mpc is a reconstruction from two third-party ports.",
    "mode": "mode, de1 and de2 are reconstructions from the same group's later EnMODE.",
}
INFEASIBLE_RUNS = (
    "In counts, tests and ranks, the solver with more feasible runs in an environment is better; with equally "
    "many, the mean f of the feasible runs decides, and with none, the mean violation. Mean f, the offline errors "
    "and the normalised score take f whether it is feasible or not, as the paper does. That can flatter an "
    "infeasible point, so read them beside the feasibility rate. An infeasible run is never solved."
)


def report(results: Results, folder: str | os.PathLike[str]) -> Path:
    """Write one self-contained `report.html`, and its tables as CSV, Markdown and LaTeX in `tables/`."""
    if not results.solvers:
        raise InputError("the study has no results yet; run it first")
    document, table, frame = (
        Document(results.manifest["title"] or "jaxdcop report"),
        measures(results),
        results.to_frame(),
    )
    _introduce(document, results)
    document.heading("Summary")
    document.table("summary", "Over all problems", summary(results, table))
    document.text(INFEASIBLE_RUNS)
    for budget in results.evaluations:
        solvers = [solver for solver, own in results._configurations() if own == budget]
        document.heading(f"{budget} evaluations")
        _compare(document, frame[frame.evaluations == budget], solvers, budget)
        if results.manifest["history"]:
            shown, problems = solvers[: len(COLOURS)], results.problems[:_MOST_PLOTTED_PROBLEMS]
            caption = "Error of the best so far: the median run and the quartiles. Vertical lines are changes."
            if (shown, problems) != (solvers, results.problems):
                caption += f" Only the first {len(shown)} solvers and {len(problems)} problems are shown."
            document.figure(convergence_figure(results, problems, shown, budget), caption)
        by_problem = table.xs(budget, level="evaluations").reset_index().set_index("problem").loc[results.problems]
        document.table(f"problems-{budget}", "By problem", by_problem.reset_index())
    if not results.manifest["announced"]:
        document.heading("Detection")
        document.table(
            "detection",
            "Misses, false alarms per environment, and delay in evaluations",
            detection(results).reset_index(),
        )
    describe_references(document, results, table)
    return document.write(Path(folder))


def _introduce(document: Document, results: Results) -> None:
    manifest = results.manifest
    versions = ", ".join(f"{name} {version}" for name, version in manifest["versions"].items())
    document.text(
        f"{results._headline()}. Seed {manifest['seed']}, {manifest['precision']}, changes "
        f"{'announced' if manifest['announced'] else 'unannounced'}. Run on {manifest['devices']} with {versions}."
    )
    made = releases(manifest)
    if len({release for own in made.values() for release in own}) > 1:
        for solver, own in made.items():
            document.text(" ".join(f"Release {name} made {', '.join(runs)} of {solver}." for name, runs in own.items()))
    if not manifest["complete"]:
        document.text("This study is unfinished: some runs are missing.")
    kinds = {manifest["solvers"][solver]["optimizer"]["kind"] for solver in results.solvers}
    kinds |= {"mode"} if kinds & {"de1", "de2"} else set()
    if notes := [note for kind, note in RECONSTRUCTIONS.items() if kind in kinds]:
        document.text(" ".join(notes))


def summary(results: Results, table: pd.DataFrame) -> pd.DataFrame:
    """A row for each budget and solver. `table` is `measures(results)`."""
    lengths = {name: problem["environments"] for name, problem in results.manifest["problems"].items()}
    rows = []
    for budget, part in table.reset_index().groupby("evaluations"):
        scores = normalised_score(part.pivot(index="problem", columns="solver", values="offline error"))
        for solver, own in part.groupby("solver", sort=False):
            total = own.problem.map(lengths)
            judged = total - own["left out"]
            row = {"evaluations": budget, "solver": solver}
            row |= {name: (own[name] * total).sum() / total.sum() for name in ("feasibility rate", "ceiling")}
            row["solved"] = (own.solved * judged).sum() / judged.sum() if judged.sum() else math.nan
            row["normalised score"] = scores[solver] if len(scores) > 1 else math.nan
            seconds, runs = results.manifest["seconds"].get(solver, {}).get(str(budget), (math.nan, 1))
            rows.append(row | {"ms per run and problem": 1000 * seconds / runs / len(lengths)})
    return pd.DataFrame(rows)


def comparisons(frame: pd.DataFrame, pairs: Sequence[tuple[str, str]], budget: int) -> pd.DataFrame:
    return pd.DataFrame(
        {"first": a, "second": b, **compare(frame, a, b, evaluations=budget)._asdict()} for a, b in pairs
    )


def _compare(document: Document, frame: pd.DataFrame, solvers: list[str], budget: int) -> None:
    if len(solvers) < 2:
        return
    few = len(solvers) <= _MOST_FOR_ALL_PAIRS
    pairs = list(itertools.combinations(solvers, 2)) if few else [(solvers[0], other) for other in solvers[1:]]
    caption = "Environments where the first is better, equal or worse; Wilcoxon's test at 5%"
    document.table(f"comparisons-{budget}", caption, comparisons(frame, pairs, budget))
    if not 3 <= len(solvers) <= _MOST_RANKED:
        return
    ranking = friedman(frame, solvers)
    best = ranking.mean_ranks.idxmin()
    ranks = pd.DataFrame({"mean rank": ranking.mean_ranks, "corrected p against the best": ranking.post_hoc[best]})
    caption = f"Friedman ranks (statistic {ranking.statistic:.4g}, p: {p_text(ranking.p)}) and Nemenyi's test"
    document.table(f"ranks-{budget}", caption, ranks.sort_values("mean rank").rename_axis("solver").reset_index())
    document.figure(rank_figure(ranking), "Two solvers differ at 5% by Nemenyi's test if their bars do not overlap.")


def rank_figure(ranking: Ranking) -> Figure:
    longest = max(len(str(name)) for name in ranking.mean_ranks.index)
    figure = Figure(figsize=(5.5 + 0.08 * longest, 1.0 + 0.3 * len(ranking.mean_ranks)), layout="constrained")
    plot_ranks(ranking, ax=figure.subplots())
    return figure


def convergence_figure(results: Results, problems: Sequence[str], solvers: Sequence[str], budget: int) -> Figure:
    columns = min(3, len(problems))
    rows = math.ceil(len(problems) / columns)
    figure = Figure(figsize=(max(8, 3.8 * columns), 0.8 + 2.6 * rows), layout="constrained")
    for number, problem in enumerate(problems, 1):
        ax = figure.add_subplot(rows, columns, number)
        plot_convergence(results, problem, solvers=solvers, evaluations=budget, ax=ax, legend=False)
    figure.legend(
        **convergence_legend(solvers), loc="outside upper center", ncols=2 if max(map(len, solvers)) > 24 else 5
    )
    return figure


def describe_references(document: Document, results: Results, table: pd.DataFrame) -> None:
    document.heading("Reference optima")
    known = references(results)
    counts = pd.crosstab([known.index.get_level_values("problem"), known.source], known.status)
    counts = counts.reindex(columns=["feasible", "none-found", "unbounded"], fill_value=0).rename_axis(
        ["problem", "source"]
    )
    document.table("references", "Environments by the status of their reference", counts.reset_index())
    document.text("Only a feasible reference gives an f*. Errors and the solved share leave the others out.")
    if (known.source == "best run").any():
        document.text(
            "Where the source is 'best run', no reference search was made, and f* is only the study's best "
            "feasible run. Run the study again with --references to search for them."
        )
    beaten = table.loc[table["beat reference"] > 0, "beat reference"].reset_index()
    if len(beaten):
        document.table("beaten", "Runs that beat a reference, which is therefore not the optimum", beaten)
    else:
        document.text("No run beat a reference.")
