"""Measures, statistics, references and the report."""

import csv
import html

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from paper_figures import BUDGETS, OFFLINE_ERRORS, SCORES
from scipy import stats
from support import CHECK, ROOT, check_schedule

import jaxdcop as jd
from jaxdcop import analysis
from jaxdcop.analysis import document
from jaxdcop.benchmarks import cec2006, optima, random_schedule
from jaxdcop.benchmarks.cec.suite import ALL_PROBLEMS
from jaxdcop.problem.prepared import prepare
from jaxdcop.studies.outcomes import FIELDS, Chunk

pytestmark = pytest.mark.xdist_group("analysis")


def frame(**solvers):
    """For each solver, f by problem, or a pair of f and violation by problem and run."""
    rows = []
    for solver, values in solvers.items():
        f, violation = values if isinstance(values, tuple) else (np.array(values)[:, None], 0)
        for (problem, run), value in np.ndenumerate(np.array(f, float)):
            rows.append((solver, problem, run, value, np.broadcast_to(violation, np.shape(f))[problem, run]))
    return pd.DataFrame(rows, columns=["solver", "problem", "run", "f", "violation"])


def test_equal_solvers_tie():
    equal = frame(a=range(10), b=range(10), c=range(10))
    assert analysis.compare(equal, "a", "b") == (0, 10, 0, 1.0, "≈")
    ranking = analysis.friedman(equal)
    assert (ranking.statistic, ranking.p) == (0, 1)
    assert (ranking.mean_ranks == 2).all()
    assert (ranking.post_hoc == 1).all(axis=None)


def test_solvers_always_in_one_order():
    ordered = frame(a=np.arange(1, 11), b=np.arange(2, 12), c=np.arange(3, 13))
    ranking = analysis.friedman(ordered)
    assert ranking.mean_ranks.tolist() == [1, 2, 3]
    assert ranking.statistic == pytest.approx(20)
    assert ranking.p == pytest.approx(4.54e-5, rel=1e-3)
    assert ranking.critical_difference == pytest.approx(2.343 * (3 * 4 / 60) ** 0.5, rel=1e-3)  # Demšar (2006), Table 5
    assert ranking.post_hoc.a.c < 0.05 < ranking.post_hoc.a.b
    assert analysis.compare(ordered, "a", "b") == (10, 0, 0, pytest.approx(2 / 2**10), "+")
    assert analysis.compare(ordered, "c", "b").decision == "−"


def test_wilcoxon_is_scipys_within_a_problem_and_no_problem_counts_more_for_its_scale():
    a, b, c, d = np.random.default_rng(0).uniform(1, 2, (4, 30))
    assert analysis.compare(pair(a, b), "a", "b").p == pytest.approx(stats.wilcoxon(a - b).pvalue)
    both = (pd.concat([pair(a, b), pair(scale * c, scale * d).assign(problem="q")]) for scale in (1, 1e9))
    assert len({analysis.compare(each, "a", "b") for each in both}) == 1


def test_a_feasible_run_beats_an_infeasible_one_with_a_lower_f():
    ones = np.ones((8, 2))
    results = frame(
        feasible=(9 * ones, 0),
        half=(ones, [0, 50]),
        near=(-ones, 1e-9),
        far=(-9 * ones, 1),
        failed=(np.nan * ones, np.inf),
    )
    assert analysis.friedman(results).mean_ranks.tolist() == [1, 2, 3, 4, 5]
    assert analysis.compare(results, "feasible", "near")[:3] == (8, 0, 0)
    assert analysis.compare(results, "half", "near")[:3] == (8, 0, 0)


def test_too_few_solvers_and_missing_results_are_refused():
    with pytest.raises(ValueError, match="at least 3 solvers, got 2"):
        analysis.friedman(frame(a=[1, 2], b=[2, 3]))
    with pytest.raises(ValueError, match="solver 'c' has none for 1"):
        analysis.friedman(frame(a=[1, 2], b=[2, 3], c=[1]))


@pytest.mark.parametrize("budget", BUDGETS)
def test_table_19_gives_table_20(budget):
    printed = {solver: scores[BUDGETS.index(budget)] for solver, scores in SCORES.items()}
    assert analysis.normalised_score(OFFLINE_ERRORS[budget]).to_dict() == pytest.approx(printed, abs=0.002)


def test_measures_of_a_worked_example():
    f = np.array([[10.0005, 5, 7], [8, 6, -99]])
    violation = np.array([[0, 0, 0], [6, 3, 0.0]])
    fields = dict.fromkeys(FIELDS, np.zeros((2, 3))) | {"f": f, "violation": violation, "feasible": violation == 0}
    fields |= {
        "history_f": np.stack([f + 20, f], axis=-1),
        "alarms": np.array([[1, 3, 0], [0, 0, 0]]),
        "delay": np.full((2, 3), 40),
    }
    manifest = {"solvers": {"s": {}}, "problems": {"p": {"repeated": [2]}}}
    results = jd.Results(manifest, [Chunk("s", 100, range(2), {f"0.{name}": array for name, array in fields.items()})])
    results.references["p"] = {"f": [10, None, None], "status": ["feasible", "none-found", "unbounded"]}
    assert analysis.measures(results).iloc[0].tolist() == pytest.approx(
        [f[:, :2].mean(), 1.5, 4 / 6, 2 / 3, 2.0005 / 2, 40.001 / 4, 0.5, 2, 1]
    )
    assert analysis.detection(results).iloc[0].tolist() == [0.5, 3 / 6, 40]


def test_the_shipped_references_cover_the_default_schedules_and_are_what_they_say():
    pygmo = pytest.importorskip("pygmo")
    for name in ALL_PROBLEMS:
        oracle = pygmo.problem(pygmo.cec2006(int(name[1:])))
        for b in random_schedule(cec2006(name)):
            entry = optima.known_optimum(prepare(cec2006(name), b), b)
            f, h, g = np.split(oracle.fitness(entry["x"]), [1, 1 + oracle.get_nec()])
            assert np.maximum(g - b, 0).sum() + np.maximum(abs(h) - 1e-4, 0).sum() == pytest.approx(
                entry["violation"], abs=1e-7
            )
            assert entry["f"] == (pytest.approx(f[0]) if entry["status"] == "feasible" else None)


@pytest.mark.slow
def test_the_reference_search_matches_the_check_schedule_and_is_cached(monkeypatch):
    b, optimum = check_schedule("g12")
    found = jd.benchmarks.reference_optima(cec2006("g12"), b)
    assert found.status.tolist() == [entry["status"] for entry in CHECK["g12"]] and "none-found" in found.status
    np.testing.assert_allclose(found.f, optimum, rtol=1e-6)
    monkeypatch.setattr(optima, "_search", None)
    np.testing.assert_array_equal(jd.benchmarks.reference_optima(cec2006("g12"), b[:2]).x, found.x[:2])


def test_names_stay_plain_text_in_every_form(tmp_path):
    name = "=1+<script>a_b|$x^$ & 50%\\"
    results = jd.run("g06,g24", {name: "mode", "_b": "mode[step=0]", "c": "mode[copies=0]"}, runs=2, evaluations=200)
    page = analysis.report(results, tmp_path).read_text()
    assert html.escape(name) in page and "<script" not in page and "http" not in page and page.count("<img") == 2
    assert "reconstructions" in page and "No run beat a reference" in page
    tables = {suffix: (tmp_path / f"tables/summary.{suffix}").read_text() for suffix in ("csv", "md", "tex")}
    assert list(csv.reader(tables["csv"].splitlines()))[1][1] == "'" + name
    assert r"=1+&lt;script&gt;a\_b\|\$x^\$ &amp; 50%\\" in tables["md"]
    assert (
        r"=1+\textless{}script\textgreater{}a\_b\textbar{}\$x\textasciicircum{}\$ \& 50\%\textbackslash{}"
        in tables["tex"]
    )
    assert "_b" in [text.get_text() for text in analysis.plot_convergence(results, "g06").get_legend().get_texts()]
    plt.close("all")

    results.references["g24"]["f"] = [0.0] * 7
    assert "Runs that beat a reference" in analysis.report(results, tmp_path).read_text()


def test_the_move_is_drawn_as_it_is_made():
    _, after = analysis.plot_move(cec2006("g24"), np.array([[0.0, 0.0], [-0.5, -0.5]]), evaluations=500)
    assert [len(points.get_offsets()) for points in after.collections[-3:]] == [50, 50, 1]
    plt.close("all")


def pair(first, second):
    rows = [(name, t, f) for name, values in (("a", first), ("b", second)) for t, f in enumerate(values)]
    return pd.DataFrame(rows, columns=["solver", "environment", "f"]).assign(problem="p", violation=0.0)


def test_a_constant_in_f_changes_no_verdict():
    frame = pair([1e-29] * 14 + [150] * 6, [1e-23] * 14 + [100] * 6)
    verdicts = {jd.analysis.compare(frame.assign(f=frame.f + c), "a", "b") for c in (0, 1, -125, 1e6)}
    assert [verdict[:3] for verdict in verdicts] == [(0, 14, 6)]
    frame = pair(*np.random.default_rng(0).lognormal(0, 3, (2, 30)))
    assert len({jd.analysis.compare(frame.assign(f=frame.f + c), "a", "b") for c in (0, -3, 1e4)}) == 1


def test_results_one_rounding_apart_are_equal_and_p_is_never_0():
    f = np.random.default_rng(0).uniform(1, 1e4, 3000).astype(np.float32)
    frame = pair(f, np.nextafter(f, np.inf))
    for each in (frame, frame.astype({"f": float})):
        assert jd.analysis.compare(each, "a", "b")[:4] == (0, 3000, 0, 1)
    table = pd.DataFrame({"p": [jd.analysis.compare(pair(f, f + 1), "a", "b").p]})
    assert "< 1e-300" in document.to_csv(table) and "< 1e-300" in document.to_markdown(table).replace("&lt;", "<")


def runs_with_feasible_counts(counts):
    """30 runs of two solvers on each problem, of which so many are feasible."""
    return pd.DataFrame(
        {"solver": solver, "problem": problem, "f": 0.0, "violation": float(run >= count)}
        for problem, pair in enumerate(counts)
        for solver, count in zip("ab", pair, strict=True)
        for run in range(30)
    )


@pytest.mark.parametrize("seed", range(6))
def test_equal_leads_in_feasible_runs_tie(seed):
    rng = np.random.default_rng(seed)
    first = rng.integers(2, 29, 12)
    counts = np.stack([first, first + rng.choice([-2, -1, -1, 1], 12)], 1) if seed else [(4, 3)] * 10 + [(0, 1)] * 2
    expected = stats.wilcoxon(*np.transpose(counts)).pvalue
    comparison = jd.analysis.compare(runs_with_feasible_counts(counts), "a", "b")
    assert comparison.p == pytest.approx(expected)
    assert seed or (round(comparison.p, 4), comparison.decision) == (0.0386, "+")


def test_a_negative_violation_is_refused():
    table = runs_with_feasible_counts([(4, 3)] * 3).assign(violation=-1.0)
    with pytest.raises(ValueError, match="'violation' must not be negative"):
        jd.analysis.compare(table, "a", "b")


def test_the_report_says_when_no_difference_could_be_significant(tmp_path):
    assert stats.wilcoxon(np.arange(1, 6)).pvalue > 0.05 > stats.wilcoxon(np.arange(1, 7)).pvalue
    results = jd.load(ROOT / "tests/data/release-0.3/study")
    note = "differ in fewer than 6 environments"
    assert note not in jd.analysis.report(results, tmp_path / "long").read_text()
    short = results.to_frame().query("environment < 2")
    results.to_frame = lambda: short
    assert note in jd.analysis.report(results, tmp_path / "short").read_text()
