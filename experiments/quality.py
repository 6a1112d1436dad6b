"""Solution quality: the figures of docs/methods/quality.md, each beside its target.

python experiments/quality.py [mode|hybrid|rugged|static|float32|references|certificate|cutest|multipliers|gmpb|...]
"""

import itertools
import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import black_boxes
import jax
import numpy as np
import pandas as pd
import pygmo
from paper_figures import OFFLINE_ERRORS
from peers import pygmo_problem, restarted_slsqp, shifted

import jaxdcop as jd
from jaxdcop.benchmarks.cec.suite import ALL_PROBLEMS, PAPER_PROBLEMS, inequality_count
from jaxdcop.cli import process
from jaxdcop.cli.commands import STUDY_KEYS
from jaxdcop.studies.description import read_study

CHECK = json.loads((Path(__file__).parent.parent / "tests/data/check-schedule.json").read_text())
CHECK_SCHEDULE = {name: np.array([entry["b"] for entry in entries]) for name, entries in CHECK.items()}
BUDGETS = [500, 1000, 1500]
UNTUNED_SEEDS = (2001, 2002)
SLSQP_RUNS = 5
LOCAL_SOLVERS = ["hybrid", "newton"]

Optima = dict[str, tuple[np.ndarray, np.ndarray]]  # f* (NaN where there is none) and the least violation


def check_optima() -> Optima:
    return {
        name: (
            np.array([entry["f"] if entry["status"] == "feasible" else np.nan for entry in entries]),
            np.array([entry["violation"] if entry["status"] == "none-found" else 0 for entry in entries]),
        )
        for name, entries in CHECK.items()
    }


def show(title: str, rows: Any) -> None:
    print(f"\n{title}\n{pd.DataFrame(rows).to_string(index=False, float_format='{:.4g}'.format)}", flush=True)


def solved(f: np.ndarray, violation: np.ndarray, optimum: np.ndarray) -> np.ndarray:
    return ((violation == 0) & (f - optimum <= 1e-4 * np.maximum(1, np.abs(optimum))))[:, ~np.isnan(optimum)]


def slsqp_runs(name: str, schedule: np.ndarray, budget: int) -> tuple[np.ndarray, np.ndarray]:
    problem = pygmo_problem(name)
    found = np.array(
        [
            restarted_slsqp([shifted(problem, b) for b in schedule], problem.get_bounds(), run, budget)
            for run in range(SLSQP_RUNS)
        ]
    )
    return found[..., 0], found[..., 1]


def our_runs(results: jd.Results, name: str, solver: str, budget: int) -> tuple[np.ndarray, np.ndarray]:
    arrays = results.arrays(name, solver, budget)
    return arrays["f"], arrays["violation"]


def mode() -> None:
    results = jd.run(solvers="mode,mode:carry,mode:restart", schedule=CHECK_SCHEDULE, evaluations=BUDGETS)
    pairs = [(other, budget) for other in results.solvers[1:] for budget in BUDGETS]
    show(
        "sensitivity against the other responses (target: better in most of the 91 at 500)",
        [
            {"against": o, "evaluations": b, **jd.analysis.compare(results, "mode", o, evaluations=b)._asdict()}
            for o, b in pairs
        ],
    )
    optima = check_optima()
    show(
        "offline error over Table 19's (target: at most 3)",
        [
            {"problem": name}
            | {
                b: np.nanmean(np.abs(our_runs(results, name, "mode", b)[0] - optima[name][0]))
                / OFFLINE_ERRORS[b]["mode"][name]
                for b in BUDGETS
            }
            for name in ("g02", "g04", "g06", "g07", "g09", "g19", "g24")
        ],
    )


def _hybrid_row(results: jd.Results, optima: Optima, budget: int) -> dict[str, Any]:
    runs = {name: our_runs(results, name, "hybrid", budget) for name in PAPER_PROBLEMS}
    hits = np.hstack([solved(*runs[name], optima[name][0]) for name in PAPER_PROBLEMS if name != "g02"])
    violation, least = (
        np.hstack([runs[name][1] for name in PAPER_PROBLEMS]),
        np.hstack([optima[name][1] for name in PAPER_PROBLEMS]),
    )
    excess = violation[:, least > 0] / least[least > 0] - 1
    return {
        "evaluations": budget,
        "solved": hits.mean(),
        "feasible": np.mean(violation[:, least == 0] == 0),
        "median excess violation": np.median(excess),
        "within 1%": f"{np.sum(np.median(excess, axis=0) <= 0.01)} of {excess.shape[1]}",
    }


def hybrid() -> None:
    cases = {"check": (CHECK_SCHEDULE, check_optima())}
    for seed in UNTUNED_SEEDS:
        schedules = {
            name: jd.benchmarks.random_schedule(jd.benchmarks.cec2006(name), seed=seed) for name in PAPER_PROBLEMS
        }
        found = {name: jd.benchmarks.reference_optima(jd.benchmarks.cec2006(name), b) for name, b in schedules.items()}
        cases[f"seed {seed}"] = (schedules, {name: (each.f, each.violation) for name, each in found.items()})
    rows = []
    for label, (schedules, optima) in cases.items():
        results = jd.run(solvers="hybrid", schedule=schedules, evaluations=BUDGETS)
        for budget in BUDGETS:
            peer = [
                solved(*slsqp_runs(name, schedules[name], budget), optima[name][0])
                for name in PAPER_PROBLEMS
                if name != "g02"
            ]
            rows.append(
                {"schedule": label, **_hybrid_row(results, optima, budget), "SLSQP solved": np.hstack(peer).mean()}
            )
    show("hybrid without G02 (targets: solved 0.975, 0.993, 0.993; feasible 0.99; excess 0.01)", rows)


def _peaks_in_numpy(schedule: dict[str, np.ndarray], t: int) -> Callable[[np.ndarray], np.ndarray]:
    centres, heights, widths, radii = (schedule[name][t] for name in ("centres", "heights", "widths", "radii"))

    def values(x: np.ndarray) -> np.ndarray:
        distances = np.linalg.norm(x - centres, axis=1)
        return np.array([-np.max(heights - widths * distances), np.min(distances[: len(radii)] - radii)])

    return values


def rugged() -> None:
    """G02, and the moving peaks over five landscapes that were not tuned on."""
    rows = []
    for seed in range(5):
        peaks = {f"peaks{size}": jd.benchmarks.moving_peaks(size, seed=seed) for size in (10, 30)}
        optima = {"g02": check_optima()["g02"][0]} | {name: each.f for name, each in peaks.items()}
        results = jd.run(
            {"g02": ("g02", CHECK_SCHEDULE["g02"]), **peaks}, "hybrid,mode", evaluations=BUDGETS, seed=seed
        )
        for name, budget in ((name, budget) for name in (peaks if seed else optima) for budget in BUDGETS):
            runs = {solver: our_runs(results, name, solver, budget) for solver in results.solvers}
            if name == "g02":
                runs["SLSQP"] = slsqp_runs(name, CHECK_SCHEDULE[name], budget)
            else:
                environments = [_peaks_in_numpy(peaks[name].schedule, t) for t in range(7)]
                found = np.array(
                    [
                        restarted_slsqp(environments, peaks[name].problem.bounds, run, budget)
                        for run in range(SLSQP_RUNS)
                    ]
                )
                runs["SLSQP"] = found[..., 0], found[..., 1]
            rows.append(
                {"problem": name, "evaluations": budget}
                | {who: np.nanmean(np.abs(f - optima[name])) for who, (f, _) in runs.items()}
            )
    show(
        "offline error (target: hybrid's is the least)",
        pd.DataFrame(rows).groupby(["problem", "evaluations"]).mean().reset_index(),
    )


def static() -> None:
    schedules = {name: np.zeros((1, inequality_count(name))) for name in ALL_PROBLEMS}
    known = {name: pygmo_problem(name).fitness(pygmo.cec2006(int(name[1:])).best_known())[0] for name in ALL_PROBLEMS}
    rows = {name: {"problem": name, "known f*": known[name]} for name in ALL_PROBLEMS}
    for solver, budget in (("hybrid", 20_000), ("mode", 200_000)):
        results = jd.run("all", solver, schedule=schedules, evaluations=budget)
        for name in ALL_PROBLEMS:
            f, violation = (array[:, 0] for array in our_runs(results, name, solver, budget))
            median = np.lexsort((f, violation))[len(f) // 2]
            gap = (f[median] - known[name]) / abs(known[name]) if violation[median] == 0 else np.nan
            rows[name] |= {f"{solver} gap": gap, f"{solver} feasible": np.mean(violation == 0)}
    show("b = 0: the median run's relative gap; hybrid at 20,000 and mode at 200,000", list(rows.values()))


def float32() -> None:
    optima, rows = check_optima(), []
    for precision in ("float64", "float32"):
        results = jd.run(solvers="hybrid,mode", schedule=CHECK_SCHEDULE, precision=precision)
        for solver in results.solvers:
            runs = {name: our_runs(results, name, solver, 1000) for name in PAPER_PROBLEMS if name != "g02"}
            hits = {name: solved(*runs[name], optima[name][0]) for name in runs}
            gaps = np.hstack([np.abs(runs[n][0] - optima[n][0]) / np.maximum(1, np.abs(optima[n][0])) for n in runs])
            feasible = np.hstack([runs[name][1][:, optima[name][1] == 0] == 0 for name in runs])
            worst = min((name for name in hits if hits[name].size), key=lambda name: hits[name].mean())
            row = {
                "solved": np.hstack(list(hits.values())).mean(),
                "feasible": feasible.mean(),
                "median gap": np.nanmedian(gaps),
            }
            rows.append(
                {"solver": solver, "precision": precision, **row, "least solved": f"{worst} {hits[worst].mean():.2f}"}
            )
    show("precision, on the check schedule at 1,000 evaluations, without G02", rows)


def references() -> None:
    """The search sees only b. The file's own points may violate a constraint by 1e-7."""
    rows = []
    for name, (optimum, least) in check_optima().items():
        found = jd.benchmarks.reference_optima(jd.benchmarks.cec2006(name), CHECK_SCHEDULE[name])
        same = list(found.status) == [entry["status"] for entry in CHECK[name]]
        gap = np.max((found.f - optimum) / np.abs(optimum), where=~np.isnan(optimum), initial=-np.inf)
        excess = np.max(found.violation[least > 0] / least[least > 0] - 1, initial=-np.inf)
        rows.append({"problem": name, "same status": same, "worst gap": gap, "worst excess violation": excess})
    show("reference search against the check schedule (target: gap at most 1e-6; G02 0.02)", rows)


def certificate() -> None:
    """The tests' planted problems, with seeds that nothing was tuned on."""
    sys.path.append(str(Path(__file__).parent.parent / "tests"))
    import planted

    for solver, single in itertools.product(LOCAL_SOLVERS, (False, True)):
        table = pd.concat(planted.audit(solver, range(5000, 5560), dimension, single) for dimension in (2, 4, 8))
        certified, precision = table[table.certified], "float32" if single else "float64"
        show(
            f"{solver}, {precision}: {len(table)} solves, {len(certified)} certified, "
            f"{table.wrong.sum()} wrongly (target 0), "
            f"{np.sum(~certified.agrees)} not by sensitivity; worst gain {certified.gain.max():.1e}, and error of a "
            f"derivative {certified.error.max():.1e}. The regular ones (float64 targets: 0.98, 0.95)",
            table[table.regular].groupby("box")[["solved", "certified"]].mean().reset_index(),
        )
        share, false = table.success[table.solved].mean(), table["false success"].sum()
        print(f"success for {share:.1%} of the solved, and {false} false successes (float64 targets: 97%, 0)")
        if table.wrong.any():
            show("certified wrongly", table[table.wrong])


def cutest() -> None:
    """Only the half of the problems that no constant was tuned on, unless CUTEST_ALL is set."""
    import cutest

    with jax.enable_x64(True):
        cases = [case for case in cutest.cases() if case.half == "held out" or "CUTEST_ALL" in os.environ]
        found = {case.name: cutest.outcomes(case, [*LOCAL_SOLVERS, "SLSQP", "IPOPT"]) for case in cases}
    table = cutest.verdicts(found)
    table = table.assign(problems=1, half=pd.Series({case.name: case.half for case in cases}))
    for solver in table.columns[:-2]:
        print(solver, "misses", *table.index[~table[solver]])
    print("unbounded or too long:", *(name for name in found if name not in table.index))
    show("CUTEst problems solved", table.groupby("half").sum().reset_index())
    for solver in LOCAL_SOLVERS:
        answers = {name: each[solver] for name, each in found.items() if each}
        share = np.mean([answers[name].success for name in table.index[table[solver]]])
        wrong = [name for name, answer in answers.items() if answer.gain > 1e-6]
        print(f"{solver}: success for {share:.1%} of the solved (target 97%), and wrongly (target: never) for", *wrong)


def multipliers() -> None:
    import against_ipopt
    import families

    rows = []
    with jax.enable_x64(True):
        for name in (name for name in families.MODELS if name.startswith(("control", "grid", "portfolio"))):
            family = families.MODELS[name]()
            result = jd.solve(family.problem(), family.schedule, solver="newton")
            rows.append({"model": name, "error": against_ipopt.multiplier_error(result, family)})
    show("multipliers against IPOPT's, over the largest (target: 1e-5)", rows)


def _gmpb(runs: int, through_tracker: bool) -> None:
    with jax.enable_x64(True):
        table = black_boxes.gmpb(runs, through_tracker)
    mean, how = np.exp(np.log(table.ratio).mean()), "Tracker" if through_tracker else "a study"
    show(f"niching on GMPB through {how}, {runs} runs: geometric mean {mean:.3f} (target: at most 1.15)", table)


def gmpb() -> None:
    """The competition has 31 runs. Set GMPB_RUNS for more or fewer than 5."""
    _gmpb(int(os.environ.get("GMPB_RUNS", 5)), through_tracker=False)


def gmpb_tracker() -> None:
    _gmpb(1, through_tracker=True)


def simulators() -> None:
    with jax.enable_x64(True):
        rows = [black_boxes.detection(*case) for case in ((0, 0.1), (0.01, 0), (0.01, 0.1))]
        show("detection (targets: under 0.001, and 0.99)", rows)
        show("calls an environment of hybrid[local=true] (target: fewer)", list(map(black_boxes.calls, (2, 5, 10, 20))))
        show("noisy constraints (targets: 0.9, 0.05, within its s.e.)", [black_boxes.noisy_constraints()])
        show("4 workers (target: 3)", [{"speed-up": black_boxes.workers()}])
        show("moving peaks, D = 10, 5,000 evaluations (target: niching's is least)", black_boxes.constrained_peaks())


def valleys() -> None:
    import landscapes

    with jax.enable_x64(True):
        table = landscapes.comparison()
    show("offline errors on moving landscapes", table)
    by_kind = np.exp(np.log(table.ratio).groupby([table["shape"], table.variant]).mean()).reset_index()
    mean = np.exp(np.log(table.ratio).mean())
    show(f"niching over CMA-ES: geometric mean {mean:.2f} (targets: 0.8, and 1.5 for each kind)", by_kind)


def solvers() -> None:
    import four_solvers

    with jax.enable_x64(True):
        show("the median error of each solver on the same problems", four_solvers.comparison())


def parts() -> None:
    """The field's standard algorithms: all on the G24 problems, three on moving peaks, and `mqso` beside EDOLAB's."""
    study = read_study(Path(__file__).parent / "dynamic_g24_parts.toml", STUDY_KEYS)
    print(jd.analysis.table(jd.run(**study)).to_markdown(), flush=True)

    options: dict[str, Any] = {"runs": 31, "environments": 20, "schedule_per_run": True, "schedule_seed": 1000}
    rivals = {"niching": "niching", "mqso": "mqso", "CMA-ES": "evosax.CMA_ES"}
    results = jd.run("gmpb7,peaks5,peaks10", rivals, evaluations=1000, **options)
    print(jd.analysis.table(results, "per-evaluation error").to_markdown())
    errors = jd.analysis.measures(results, per_run=True).loc["mqso", 1000, "gmpb7"]["per-evaluation error"]
    print(f"mqso on gmpb7: {errors.mean():.1f} (s.e. {errors.sem():.1f}). EDOLAB's mQSO: 8.2 (s.e. 0.8)")


_ALL = (
    solvers,
    mode,
    hybrid,
    rugged,
    static,
    float32,
    references,
    certificate,
    cutest,
    multipliers,
    gmpb,
    gmpb_tracker,
    simulators,
    valleys,
    parts,
)
PARTS = {part.__name__: part for part in _ALL}

if __name__ == "__main__":
    process.use_all_cores()
    process.collect_garbage_less_often()
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
