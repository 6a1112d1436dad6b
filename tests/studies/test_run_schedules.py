"""A schedule for each run, settings in a problem's name, and stated optima."""

import errno
import json
import os

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdcop as jd
from jaxdcop.benchmarks import cec2006, moving_peaks, random_schedule
from jaxdcop.cli import main
from jaxdcop.studies import references, runner
from jaxdcop.studies.batch import BatchLayout
from jaxdcop.studies.cases import make_cases
from jaxdcop.studies.devices import Chunking
from jaxdcop.studies.named_problems import Generation

pytestmark = pytest.mark.xdist_group("run schedules")
same = np.testing.assert_array_equal
OPTIONS = {"environments": 3, "evaluations": 200, "chunk": 2, "schedule_per_run": True, "progress": False}


def bowl(optimum=lambda p: jnp.maximum(0, -p) ** 2):
    return jd.Problem(
        lambda x, p: x @ x, inequalities=lambda x, p: x[0] - p, bounds=([-5, -5], [5, 5]), optimum=optimum
    )


def limits(run):
    """Run 1 repeats an environment."""
    return np.array([-1.0, -1.0 if run == 1 else 1.0, -run / 2])


def study(runs=5, optimum=lambda p: jnp.maximum(0, -p) ** 2, source=limits, **options):
    problems = {"mine": (bowl(optimum), source), "far": "peaks2[shift=5]", "g24_4": "g24_4"}
    return jd.run(problems, runs=runs, **OPTIONS | options)


def cases(problems, runs=3, per_run=True, seed=7, schedule=None):
    return make_cases(problems, schedule, Generation(None, seed, {"kind": "walk"}, per_run), runs, 1)


@pytest.fixture
def nothing_runs(monkeypatch):
    monkeypatch.setattr(runner._Job, "execute", None)


def test_each_run_has_the_schedule_of_its_seed_and_run_0_the_shared_one():
    names = "peaks3[shift=5, peaks=4],g06[severity=0.1],g24_4[speed=1],hyperplane[dimension=3, seed=1],gmpb1"
    peaks, g06, g24, hyperplane, _ = own = cases(names)
    assert [case.name for case in own][:2] == ["peaks3[shift=5, peaks=4]", "g06[severity=0.1]"]
    for run in range(3):
        expected = moving_peaks(3, seed=7 + run * 2**32, shift=5, peaks=4)
        same(peaks.schedule_of(run)["centres"], expected.schedule["centres"])
        same(peaks.optima[run], expected.f)
        same(g06.schedule_of(run), random_schedule(cec2006("g06"), 7, 7 + run * 2**32, kind="walk", severity=0.1))
        same(hyperplane.schedule_of(run), jd.benchmarks.moving_hyperplane(dimension=3, seed=1 + run * 2**32).schedule)
    assert g24.run_schedules is None and g24.schedule["p"][:3, 0].tolist() == [1, -1, 1] and len(g24.optima) == 12
    for with_own, shared in zip(own, cases(names, per_run=False), strict=True):
        np.testing.assert_equal(with_own.schedule_of(0), shared.schedule)
        assert shared.run_schedules is None


def test_a_benchmark_keeps_its_budget_and_its_optima_with_another_schedule():
    other = jd.benchmarks.gmpb(8, 2, seed=3)
    for problem in ("gmpb8", jd.benchmarks.gmpb(8)):
        (case,) = cases(problem, per_run=False, schedule=other.schedule)
        assert case.budget == 500 and case.optima.tolist() == other.f.tolist()


def test_a_study_whose_optima_were_searched_for_stays_measured(tmp_path, monkeypatch):
    monkeypatch.setattr(references, "searched_optimum", lambda *_: {"status": "feasible", "f": 0.0, "violation": 0.0})
    study(3, optimum=None, references=True, out=tmp_path)
    assert np.isfinite(study(5, optimum=None, out=tmp_path).arrays("mine")["recovery_rate"]).all()


def test_a_suite_passes_its_settings_on():
    suite = cases("dynamic_g24[steps=10]")
    assert len(suite) == 18 and suite[9].name == "g24_4[steps=10]" and suite[9].schedule["s"][1] == 0.4


def test_a_function_may_fill_one_array_again_and_may_give_a_benchmark():
    buffer = np.zeros(3)
    (filled,) = cases((bowl(), lambda run: np.add(0, -run, out=buffer)), per_run=False)
    same(filled.optima[:, 0], [0, 1, 4])
    same(filled.run_schedules[:, 0], [0, -1, -2])
    (drawn,) = cases((moving_peaks(2).problem, lambda run: moving_peaks(2, seed=run)))
    same(drawn.optima[2], moving_peaks(2, seed=2).f)


def test_each_run_solves_its_own_schedule_and_is_measured_by_its_own_optima():
    results = study()
    mine, optima = results.arrays("mine"), np.maximum(0, -np.array(list(map(limits, range(5))))) ** 2
    same(results.references["mine"]["f"], optima)
    assert (mine["x"][..., 0] <= np.array(list(map(limits, range(5))))).all() and (mine["f"] >= optima).all()
    assert mine["changed"][:, 1].tolist() == [True, False, True, True, True]
    assert jd.analysis.detection(results).loc["mode", 200, "mine"]["misses"] == 0

    by_run = jd.analysis.measures(results, per_run=True)
    assert by_run.index.names == ["solver", "evaluations", "problem", "run"]
    np.testing.assert_allclose(by_run.loc["mode", 200, "mine"]["offline error"], np.mean(mine["f"] - optima, axis=1))
    means = by_run.groupby(["solver", "evaluations", "problem"], sort=False).mean()
    np.testing.assert_allclose(means, jd.analysis.measures(results))


def test_a_run_is_the_same_however_many_there_are():
    many, few = study(5), study(3)
    for problem in many.problems:
        for name, array in few.arrays(problem).items():
            same(many.arrays(problem)[name][:3], array)


@pytest.mark.slow
def test_problems_of_the_same_code_share_a_branch_and_keep_their_own_numbers(monkeypatch):
    problems = "g24_1,peaks2,g24_u,g24_3,peaks2[shift=9],g24_f"
    together = jd.run(problems, runs=2, **OPTIONS)
    monkeypatch.setattr(runner, "plan_chunks", lambda *_: Chunking(2, BatchLayout(1, wide=True)))
    apart = jd.run(problems, runs=2, **OPTIONS)
    np.testing.assert_allclose(jd.analysis.measures(together), jd.analysis.measures(apart), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["mode", "newton"])
def test_the_layout_of_a_gpu_gives_the_same_results(solver, monkeypatch):
    problems = {"mine": (bowl(), limits)}
    run = (lambda: study(4)) if solver == "mode" else lambda: jd.run(problems, solver, runs=4, progress=False)
    narrow = run()
    monkeypatch.setattr(runner, "plan_chunks", lambda *_: Chunking(4, BatchLayout(2, wide=True)))
    wide = run()
    for problem in narrow.problems:
        for name in ("f", "changed", "per_evaluation_error", "modified_offline_error"):
            np.testing.assert_allclose(wide.arrays(problem)[name], narrow.arrays(problem)[name], rtol=1e-6, atol=1e-9)


def test_a_study_is_resumed_and_extended_and_loses_nothing_to_a_shorter_one(tmp_path, monkeypatch):
    def fail_after_a_chunk(descriptor, fsync=os.fsync):
        if list(tmp_path.glob("solver*.npz")):
            raise OSError(errno.ENOSPC, "No space left")
        fsync(descriptor)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", fail_after_a_chunk)
        study(3, out=tmp_path)
    whole = jd.analysis.measures(study(5), per_run=True)
    with pytest.warns(UserWarning, match="unfinished"):
        begun = jd.analysis.measures(jd.load(tmp_path), per_run=True)
    assert len(begun) == 3 * 2 and begun.equals(whole.loc[begun.index])

    for runs in (3, 5, 2):
        study(runs, out=tmp_path)
    assert jd.analysis.measures(jd.load(tmp_path), per_run=True).equals(whole)
    with np.load(tmp_path / "schedules.npz") as schedules:
        same(schedules["0"], list(map(limits, range(5))))
    assert json.loads((tmp_path / "manifest.json").read_text())["format_version"] == 3

    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for other, message in [
        ({"source": lambda run: limits(run) + (run == 2)}, "mine has another schedule in run 2"),
        ({"schedule_per_run": False}, "far has a schedule for each run"),
        ({"optimum": lambda p: -1.0}, "mine has another optimum"),
        ({"optimum": None}, "mine had an optimum"),
    ]:
        with pytest.raises(ValueError, match=message):
            study(out=tmp_path, **other)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_result_below_the_stated_optimum_is_reported():
    with pytest.warns(UserWarning, match="environment 0 of 'mine', below the stated optimum of 50"):
        results = study(optimum=lambda p: 50)
    assert jd.analysis.measures(results)["beat reference"].tolist() == [15, 0, 0]
    assert "below the optimum, so that it is not exact: mine." in jd.analysis.table(results).to_markdown()


def test_unknown_optima_give_no_error_that_looks_good():
    results = study(optimum=None)
    row = jd.analysis.measures(results).loc["mode", 200, "mine"]
    assert row[["offline error", "solved", "recovery rate"]].isna().all() and row["left out"] == 3
    assert "recovery_rate" not in results.arrays("mine")
    for measure in ("offline error", "modified offline error"):
        with pytest.raises(ValueError, match=f"'mine' has no {measure}.*unknown"):
            jd.analysis.table(results, measure)
    assert jd.analysis.table(results, "recovery rate", problems=["far"]).mean.shape == (1, 1)


def test_an_environment_without_an_optimum_is_left_out():
    results = study(optimum=lambda p: np.nan if p > 0 else p**2)
    rows = jd.analysis.measures(results, per_run=True).loc["mode", 200, "mine"]
    assert rows["left out"].tolist() == [1, 0, 1, 1, 1]
    np.testing.assert_allclose(rows["recovery rate"], np.nanmean(results.arrays("mine")["recovery_rate"], axis=1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"problems": (bowl(), lambda run: np.ones(3 + (run == 4)))}, r"run 4: .* shapes .*float64\[3\].*float64\[4\]"),
        ({"problems": (bowl(), lambda run: np.ones(3, int if run else float))}, "run 1: .* types of run 0"),
        ({"problems": (bowl(), lambda run: None if run else [1.0])}, "run 1: schedule has no arrays"),
        ({"problems": (bowl(lambda p: [1, 2]), [1.0])}, "optimum of 'problem0' must give one number"),
        ({"problems": "peaks10[shfit=5]"}, "unknown setting of peaks10 'shfit'. Did you mean 'shift'"),
        ({"problems": "peaks10[shift=far]"}, r"peaks10\[shift=far\]: shift must be one number"),
        ({"problems": "peaks10[shift=5"}, "written as name"),
        ({"problems": "g24_9"}, "unknown problem 'g24_9'"),
        ({"problems": "gmpb5", "runs": 10**5, "schedule_per_run": True}, "GiB, over the limit"),
        ({"problems": (bowl(None), [1.0]), "measure": "recovery rate"}, "needs the optima of 'problem0'"),
        ({"problems": "g06", "schedule_per_run": True, "measure": "solved"}, "needs the optima of 'g06'"),
        ({"measure": "recovery"}, "unknown measure 'recovery'. Did you mean 'recovery rate'"),
        ({"baseline": "shade"}, "unknown baseline 'shade'"),
        ({"schedule_per_run": "yes"}, "schedule_per_run must be true or false"),
    ],
)
def test_bad_input_is_named_before_anything_runs(arguments, message, nothing_runs):
    with pytest.raises(ValueError, match=message):
        jd.run(**arguments)


def test_an_optimum_is_a_function_and_a_given_benchmark_is_not_drawn_again():
    with pytest.raises(TypeError, match="optimum must be a function"):
        bowl(0.0)
    with pytest.warns(UserWarning, match="all runs share the schedule"):
        assert cases(moving_peaks(2))[0].run_schedules is None


MODEL = """
import jax.numpy as jnp, jaxdcop as jd
mine = jd.Problem(
    lambda x, p: x @ x, inequalities=lambda x, p: x[0] - p, bounds=([-5, -5], [5, 5]), optimum=lambda p: p**2
)
def limits(run): return [-1.0, -2.0, -run / 2]
def last_error(run): return run["f"][-1] - run["optimum"][-1]
"""
FILE = """
problems = { mine = "model.py:mine", far = "peaks2[shift=5]", g24_4 = "g24_4" }
solvers = { fast = "mode", slow = "mode[step=0]" }
schedule = "model.py:limits"
schedule_per_run = true
runs = 5
environments = 3
evaluations = 200
chunk = 2
measure = "recovery rate"
baseline = "slow"
"""


@pytest.mark.slow
def test_all_of_it_from_a_file_and_the_command_line(tmp_path, capsys):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "study.toml").write_text(FILE)
    out = tmp_path / "out"
    assert main(["run", str(tmp_path / "study.toml"), "--out", str(out)]) == 0
    printed = capsys.readouterr().out
    assert repr(jd.analysis.table(jd.load(out), "recovery rate", "slow")) in printed and "Too few runs" in printed

    assert main(["report", str(out), "--baseline", "other"]) == 2 and not (out / "report.html").exists()
    assert main(["report", str(out), "--measure", f"{tmp_path}/model.py:last_error"]) == 0
    page = (out / "report.html").read_text()
    assert "of last_error over 5 runs. Against slow" in page and "Box plots of last_error" in page
    assert "share of targets" in page and page.count("data:image/gif") == 1
    assert r"\textbf{" in (out / "tables/measure-200.tex").read_text()
