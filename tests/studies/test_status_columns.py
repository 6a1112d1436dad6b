"""`status` and `success` in studies, new and old, and solvers without a budget."""

import shutil

import numpy as np
import pandas as pd
import pytest
from support import ROOT

import jaxdcop as jd
from jaxdcop.studies import outcomes as statuses


@pytest.mark.slow
def test_newton_is_compared_with_solvers_that_have_a_budget(tmp_path):
    problem = jd.Problem(lambda x, p: (x[0] - 2) ** 2, inequalities=lambda x, p: x - p, bounds=(-5, 5), name="own")
    results = jd.run((problem, [1.0, 0.0, -6.0, 2.0]), "newton,hybrid,mode", runs=2, out=tmp_path / "study")
    expected = ["CONVERGED", "CONVERGED", "INFEASIBLE", "DEGENERATE"] * 2
    for frame in (
        results.to_frame(),
        pd.read_csv(tmp_path / "study/results.csv"),
        jd.load(tmp_path / "study").to_frame(),
    ):
        for solver in ("newton", "hybrid"):
            assert frame.status[frame.solver == solver].tolist() == expected
            assert frame.success[frame.solver == solver].tolist() == [True, True, False, True] * 2
    summary = results.summary().droplevel(["evaluations", "problem"])
    assert summary["success rate"].to_dict() == {"newton": 0.75, "hybrid": 0.75, "mode": 0}
    assert summary.loc["mode", ["CONVERGED", "OUT_OF_BUDGET", "INFEASIBLE"]].tolist() == [0, 0.75, 0.25]
    assert results.arrays("own", "newton")["status"][0].tolist() == [0, 0, 4, 1]

    assert sum(jd.analysis.compare(results, "newton", "hybrid")[:3]) == 4
    assert jd.analysis.compare(results, "newton", "mode", evaluations=1000).better >= 2
    assert list(jd.analysis.friedman(results).mean_ranks.index) == ["newton", "hybrid", "mode"]
    page = jd.analysis.report(results, tmp_path / "report").read_text()
    assert ">0 evaluations" not in page and "newton ran without a budget" in page and "DEGENERATE" in page
    assert "newton" in pd.read_csv(tmp_path / "report/tables/comparisons-1000.csv")["first"].tolist()


@pytest.mark.parametrize("release", ["format-1", "release-0.2"])
def test_an_old_study_has_the_statuses_that_can_be_derived(release, tmp_path):
    folder = shutil.copytree(ROOT / "tests/data" / release / "study", tmp_path / "study")
    chunk = next(folder.glob("solver1-*.npz"))  # of `hybrid`, which converged everywhere
    arrays = dict(np.load(chunk))
    arrays["0.converged"][0, 0] = False
    np.savez(chunk, **arrays)
    results = jd.load(folder)
    frame = results.to_frame()
    mode, hybrid = (frame[frame.solver == solver] for solver in ("mode", "hybrid"))
    assert mode.status.tolist() == np.where(mode.feasible, "OUT_OF_BUDGET", "INFEASIBLE").tolist()
    assert hybrid.status.tolist() == np.where(hybrid.converged, "CONVERGED", "UNKNOWN").tolist()
    assert not mode.success.any() and hybrid.success.isna().tolist() == (~hybrid.converged).tolist()
    assert hybrid.converged.any() and not hybrid.converged.all()
    assert results.summary()["success rate"]["hybrid"].isna().any()
    assert "UNKNOWN" in jd.analysis.report(results, tmp_path / "report").read_text()


def test_a_diverged_run_of_an_old_study_is_unknown():
    fields = {"f": np.array([-1e18, -1.0, 1.0, np.nan]), "x": np.array([[1.0], [1e18], [1e18], [0.0]])}
    fields |= {"violation": np.array([0, 0, 0, np.inf]), "converged": np.zeros(4, bool)}
    found = statuses.derived(fields | {"feasible": fields["violation"] == 0}, "mode")
    assert found["status"].tolist() == [statuses.UNKNOWN] * 2 + [jd.Status.OUT_OF_BUDGET, jd.Status.NOT_FINITE]
