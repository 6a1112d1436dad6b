"""The table over runs against SciPy, and the plots of runs, on results that are made up."""

import html

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from support import KEY, ROOT

import jaxdcop as jd
from jaxdcop import analysis
from jaxdcop.studies.outcomes import FIELDS, Chunk

close = np.testing.assert_allclose


def results_of(errors, problems=("p",), budgets=(100,)):
    """`errors` has, for each solver, f by problem and run. Each run has one environment, whose optimum is 0."""
    chunks = []
    for solver, by_problem in errors.items():
        arrays = {}
        for index, f in enumerate(np.atleast_2d(by_problem).astype(float)[..., None]):
            fields = dict.fromkeys((*FIELDS, "status", "success"), np.zeros(f.shape, int))
            fields |= {
                "f": f,
                "feasible": np.ones(f.shape, bool),
                "recovery_rate": f,
                "history_f": np.dstack([9 * f, f]),
            }
            fields |= {
                "history_violation": np.zeros((*f.shape, 2)),
                "history_evaluations": np.tile([50, 100], (*f.shape, 1)),
            }
            arrays |= {f"{index}.{name}": array for name, array in fields.items()}
        chunks += [Chunk(solver, budget, range(len(f)), arrays) for budget in budgets]
    manifest = {"solvers": {key: {} for key in errors}, "problems": {name: {} for name in problems}, "history": 2}
    results = jd.Results(manifest, chunks)
    results.references = {name: {"f": [0.0], "status": ["feasible"]} for name in problems}
    return results


@pytest.mark.parametrize("seed", range(8))
def test_the_tests_are_scipys_with_holms_correction(seed):
    rng = np.random.default_rng(seed)
    runs = [31, 60][seed % 2]
    errors = {name: 5 + rng.normal(rng.normal(0, 0.5, (3, 1)), size=(3, runs)) for name in "abcd"}
    errors = {name: each.round(1) if seed > 3 else each for name, each in errors.items()}  # with ties
    table = analysis.table(results_of(errors, "pqr"), "offline error", baseline="b")
    for row, problem in enumerate("pqr"):
        close(table.mean.loc[problem], [each[row].mean() for each in errors.values()])
        close(table.std.loc[problem], [each[row].std(ddof=1) for each in errors.values()])
        p = {name: stats.wilcoxon(errors[name][row], errors["b"][row]).pvalue for name in "acd"}
        rejects = True
        for rank, name in enumerate(sorted(p, key=p.get)):  # Holm's procedure, as he states it
            rejects &= p[name] < 0.05 / (3 - rank)
            is_less = stats.wilcoxon(errors[name][row], errors["b"][row], alternative="less").pvalue < 0.5
            assert table.verdict.loc[problem, name] == ("≈" if not rejects else "+" if is_less else "−")
            assert rank or table.p.loc[problem, name] == pytest.approx(min(1, 3 * p[name]))


def test_a_worked_example_in_each_form():
    base = np.arange(1.0, 9)
    results = results_of({"base": [base, base], "mine": [base / 2, 2 * base], "twin": [base, base]}, ("p", "q"))
    table = analysis.table(results, "offline error")
    assert table.to_markdown().splitlines()[:5] == [
        "| problem | base | mine | twin |",
        "| --- | --- | --- | --- |",
        "| p | 4.50 (2.45) | **2.25 (1.22) +** | 4.50 (2.45) ≈ |",
        "| q | **4.50 (2.45)** | 9.00 (4.90) − | **4.50 (2.45) ≈** |",
        "| + / − / ≈ | baseline | 1 / 1 / 0 | 0 / 0 / 2 |",
    ]
    assert r"q & \textbf{4.50 (2.45)} & 9.00 (4.90) $-$ & \textbf{4.50 (2.45) $\approx$} \\" in table.to_latex()
    assert "<b>2.25 (1.22) +</b>" in table._repr_html_() and not table.notes
    assert analysis.table(results, "recovery rate").verdict.mine.tolist() == ["−", "+"]


def test_a_users_measure_gets_one_run_and_its_optimum():
    results = results_of({"a": np.arange(8), "b": np.arange(8) + 1})
    table = analysis.table(results, lambda run: run["history_f"][0, 0] - run["optimum"][0], higher_is_better=True)
    assert table.mean.loc["p"].tolist() == [31.5, 40.5] and table.verdict.loc["p", "b"] == "+"
    with pytest.raises(TypeError, match="one number for a run"):
        analysis.table(results, lambda run: run["history_f"])
    with pytest.raises(ValueError, match="NaN for a run of a on p"):
        analysis.table(results, lambda run: np.nan)


@pytest.mark.parametrize(("others", "fewest"), [(1, 6), (2, 7), (4, 8)])
def test_a_table_says_when_it_has_too_few_runs_for_any_significance(others, fewest):
    for runs in (1, fewest - 1, fewest):
        errors = {str(index): np.arange(1, runs + 1) * (1 + index) for index in range(1 + others)}
        table = analysis.table(results_of(errors), "offline error")
        assert (table.verdict.iloc[0, 1:] == ("−" if runs == fewest else "≈")).all()
        for text in (repr(table), table.to_latex(), table.to_markdown(), table._repr_html_()):
            assert (f"with fewer than {fewest}" in text) == (runs < fewest)


def test_runs_are_paired_by_number_and_an_infinite_error_ranks_last():
    table = analysis.table(results_of({"a": np.arange(20), "b": [*np.arange(7) + 0.5, np.inf]}), "offline error")
    assert table.verdict.b.item() == "−" and table.p.b.item() == 2 / 2**8 and "over 8 to 20 runs" in table.caption
    assert table.mean.loc["p"].tolist() == [9.5, np.inf]


def test_several_budgets_give_a_row_each():
    results = results_of({"a": [[1, 2], [3, 4]], "b": [[1, 2], [5, 6]]}, "pq", (100, 200))
    assert analysis.table(results).mean.index.tolist() == [("p", 100), ("p", 200), ("q", 100), ("q", 200)]
    assert "| q | 200 | **3.50 (0.707)** |" in analysis.table(results).to_markdown()
    assert analysis.table(results, evaluations=200).mean.index.tolist() == ["p", "q"]


def test_a_table_says_when_an_earlier_release_measured_otherwise():
    table = analysis.table(jd.load(ROOT / "tests/data/release-0.3/peaks-study"), "per-evaluation error")
    assert np.isfinite(table.mean).all(axis=None) and "from an earlier release" in table.to_latex()


def test_names_stay_text():
    name = "<b>a_b|$x^$ & 50%\\ --ε\n"
    table = analysis.table(results_of({name: [1, 2], "problem": [2, 3]}, (name,)), "offline error")
    assert table._repr_html_().count(html.escape(name.strip())) == 3 and "<b>a" not in table._repr_html_()
    assert table.to_markdown().count(r"&lt;b&gt;a\_b\|\$x^\$ &amp; 50%\\ --ε") == 3
    assert table.to_latex().count(r"a\_b\textbar{}\$x\textasciicircum{}\$ \& 50\%\textbackslash{} -{}-$\epsilon$") == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"baseline": "c"}, "unknown baseline 'c'"),
        ({"measure": "error"}, "unknown measure 'error'"),
        ({"measure": "modified offline error"}, "the optima were unknown when a ran"),
        ({"problems": ["q"]}, "unknown problem 'q'"),
        ({"evaluations": 7}, "no results at evaluations=7"),
        ({"alpha": 5}, "alpha must be"),
    ],
)
def test_wrong_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        analysis.table(results_of({"a": [1, 2], "b": [2, 3]}), **arguments)


def test_the_box_plots_and_the_ecdf_show_their_numbers():
    results = results_of({"a": [0.1, 0.2, 0.3, 2], "b": [1, 2, 3, 4]})
    medians = [line.get_xdata()[0] for line in analysis.plot_runs(results).lines[4::6]]
    close(medians, [0.25, 2.5])
    results._chunks[0].source["0.history_violation"][0] = 1  # run 0 of a reaches nothing
    a, b = analysis.plot_ecdf(results, targets=[0.25, 2]).lines
    assert a.get_xydata().tolist() == [[0, 0], [50, 1 / 8], [100, 4 / 8]] and b.get_ydata().tolist() == [0, 0, 2 / 8]
    plt.close("all")


@pytest.mark.slow
def test_the_animation_shows_the_run_of_solve(tmp_path):
    problem, schedule, *_ = jd.benchmarks.dynamic_g24("4", environments=2)
    animation = analysis.animate(problem, schedule, evaluations=300)
    animation.save(tmp_path / "run.gif", writer="pillow")
    members, best = animation._fig.axes[0].lines
    result = jd.solve(problem, schedule, key=KEY, solver="mode", evaluations=300)
    close(best.get_xydata()[0], result.x[-1], rtol=1e-5)
    close(members.get_xydata(), result.state.solver_state.population.x, rtol=1e-5)
    with pytest.raises(ValueError, match="for 2 variables, got 3"):
        analysis.animate(*jd.benchmarks.moving_peaks(3)[:2])
