"""Run every study of the paper, and two of ours, and write one report with its figures beside ours.

python experiments/paper.py [FOLDER]
"""

import itertools
import sys
import time
from pathlib import Path
from typing import Any

import pandas as pd
import paper_figures as printed
from matplotlib.figure import Figure

import jaxdcop as jd
from jaxdcop import analysis
from jaxdcop.analysis import reporting
from jaxdcop.analysis.document import Document
from jaxdcop.cli import process
from jaxdcop.cli.commands import STUDY_KEYS
from jaxdcop.studies.description import read_study

# In this order, studies that share compiled programs follow one another.
STUDIES = ("responses", "step", "share", "copies", "selection", "timing", "ablation", "optimizers", "rivals", "hybrid")
OUR_PAIRS = {
    "ablation": list(itertools.combinations(["both", "copying alone", "moving alone", "neither"], 2)),
    "rivals": [("mode", "dycode"), ("mode", "cpso"), ("cpso", "dycode")],
    "hybrid": [("hybrid", other) for other in ("mode", "de1", "de2", "shade", "ga-mpc", "dycode", "cpso")],
}
CONVERGENCE = {"responses": "Fig. 2", "step": "Fig. 3", "share": "Fig. 4", "hybrid": "Ours"}
PLOTTED = ("g04", "g06", "g07")


def beside(figures: dict[Any, Any], key: Any, budget: int) -> Any:
    return figures[key][printed.BUDGETS.index(budget)] if key in figures else float("nan")


def add_comparisons(document: Document, name: str, frame: pd.DataFrame) -> None:
    theirs = printed.COMPARISONS.get(name, {})
    rows = []
    for pair, budget in itertools.product(theirs or OUR_PAIRS.get(name, []), printed.BUDGETS):
        row = {"first": pair[0], "second": pair[1], "evaluations": budget}
        row |= analysis.compare(frame, *pair, evaluations=budget)._asdict()
        rows.append(row | ({"paper": beside(theirs, pair, budget)} if theirs else {}))
    if rows:
        document.table(
            f"{name}-comparisons", "Better, equal and worse over 91 environments; Wilcoxon's test", pd.DataFrame(rows)
        )


def add_summary(
    document: Document, name: str, results: jd.Results, frame: pd.DataFrame, measures: pd.DataFrame
) -> None:
    table = reporting.summary(results, measures)

    def from_paper(figures: dict[str, Any], scale: float = 1) -> list[float]:
        return [scale * beside(figures, row.solver, row.evaluations) for row in table.itertuples()]

    columns = ["evaluations", "solver", "feasibility rate", "feasibility rate, paper", "ceiling", "solved"]
    table["feasibility rate, paper"] = from_paper(printed.FEASIBILITY.get(name, {}), 0.01)
    ranked = list(printed.RANKS.get(name, results.solvers))
    if len(ranked) > 2 and name != "timing":
        rankings = {budget: analysis.friedman(frame, ranked, evaluations=budget) for budget in printed.BUDGETS}
        table["mean rank"] = [
            rankings[row.evaluations].mean_ranks.get(row.solver, float("nan")) for row in table.itertuples()
        ]
        table["mean rank, paper"] = from_paper(printed.RANKS.get(name, {}))
        columns += ["mean rank", "mean rank, paper"]
        caption = "Mean ranks at 1,000 evaluations. Two solvers differ by Nemenyi's test if their bars do not overlap."
        document.figure(reporting.rank_figure(rankings[1000]), caption)
    if name in ("rivals", "hybrid"):
        table["normalised score, paper"] = from_paper(printed.SCORES if name == "rivals" else {})
        columns += ["normalised score", "normalised score, paper"]
    if name == "timing":
        table["ms, paper"] = from_paper(printed.SECONDS, 1000)
        columns = ["evaluations", "solver", "ms per run and problem", "ms, paper"]
    document.table(f"{name}-summary", "Over all problems", table[columns].dropna(axis=1, how="all"))


def add_offline_errors(document: Document, measures: pd.DataFrame) -> None:
    for budget in printed.BUDGETS:
        columns = {}
        for solver in printed.RIVALS:
            ours = measures.loc[solver].loc[budget]
            columns[solver] = ours["offline error"]
            columns[f"{solver}, paper"] = pd.Series(printed.OFFLINE_ERRORS[budget][solver])
            columns[f"feasibility rate, {solver}"] = ours["feasibility rate"]
        table = pd.DataFrame(columns | {"left out": ours["left out"]}).rename_axis("problem").reset_index()
        document.table(f"rivals-errors-{budget}", f"Offline errors at {budget} evaluations (Table 19)", table)


def add_move(document: Document) -> None:
    problem, figure = jd.benchmarks.cec2006("g06"), Figure(figsize=(10, 4.6), layout="constrained")
    schedule = jd.benchmarks.random_schedule(problem, 2)
    analysis.plot_move(problem, schedule, evaluations=1500, axes=figure.subplots(1, 2, sharex=True, sharey=True))
    document.figure(
        figure, "Fig. 1: the first change of G06. The move has no direction of its own: it adds to every variable."
    )


def main(folder: Path) -> None:
    started = time.perf_counter()
    process.use_all_cores()
    process.collect_garbage_less_often()
    document = Document("Hamza, Sarker and Essam (2020), redone")
    document.text(
        "13 problems, 25 runs and 7 environments. The authors' schedule is not published, so their figures "
        "can be met in size and order but not in digits. In the paper's counts, ? is what our copy does not show."
    )
    document.text(" ".join(reporting.RECONSTRUCTIONS.values()))
    document.text(reporting.INFEASIBLE_RUNS)
    every_measure = {}
    for number, name in enumerate(STUDIES, 1):
        settings = read_study(Path(__file__).with_name(f"{name}.toml"), STUDY_KEYS)
        print(f"[{number}/{len(STUDIES)}] {settings['title']}", flush=True)
        results = jd.run(**settings, out=folder / name, references=True)
        frame, measures = results.to_frame(), analysis.measures(results)
        every_measure[name] = measures
        document.heading(settings["title"])
        add_comparisons(document, name, frame)
        add_summary(document, name, results, frame, measures)
        if name == "responses":
            add_move(document)
        if name == "rivals":
            add_offline_errors(document, measures)
        shown = ["hybrid", "mode", "ga-mpc", "dycode", "cpso"] if name == "hybrid" else results.solvers[:5]
        for budget in () if name not in CONVERGENCE else printed.BUDGETS if name == "responses" else [1000]:
            caption = f"{CONVERGENCE[name]}: convergence at {budget} evaluations; the median run, and the quartiles."
            document.figure(reporting.convergence_figure(results, PLOTTED, shown, budget), caption)
    reporting.describe_references(document, results, pd.concat(every_measure, names=["study"]))
    print(f"Wrote {document.write(folder)} in {time.perf_counter() - started:.0f} s")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "paper"))
