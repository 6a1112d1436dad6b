"""Statistics of solution quality, over many runs. `make quality` runs these, and `make test` leaves them out."""

import numpy as np
import pandas as pd
import pytest
from paper_figures import OFFLINE_ERRORS
from support import CARRY, CHECK, check_schedule

import jaxdcop as jd
from jaxdcop.benchmarks.cec.suite import PAPER_PROBLEMS

pytestmark = pytest.mark.quality
CHECK_SCHEDULE = {name: check_schedule(name)[0] for name in PAPER_PROBLEMS}


@pytest.fixture(scope="module")
def sensitivity():
    return jd.run(solvers="mode", schedule=CHECK_SCHEDULE, evaluations=[500, 1000, 1500])


@pytest.mark.parametrize("other", [CARRY, "mode:restart"])
def test_sensitivity_wins_most_environments(sensitivity, other):
    rival = jd.run(solvers={"other": other}, schedule=CHECK_SCHEDULE, evaluations=500)
    both = pd.concat([sensitivity.to_frame(), rival.to_frame()])
    counts = jd.analysis.compare(both, "mode", "other", evaluations=500)
    assert counts.better > 91 / 2 and counts.equal >= 13 and sum(counts[:3]) == 91 and counts.decision == "+"


@pytest.mark.parametrize("name", ["g02", "g04", "g06", "g07", "g09", "g19", "g24"])
def test_offline_errors_are_within_three_times_the_papers(sensitivity, name):
    for budget, printed in OFFLINE_ERRORS.items():
        errors = np.abs(sensitivity.arrays(name, "mode", budget)["f"] - check_schedule(name)[1])
        assert np.nanmean(errors) <= 3 * printed["mode"][name]


def test_mode_really_optimises():
    pygmo = pytest.importorskip("pygmo")
    names = ["g01", "g04", "g06", "g08", "g09", "g12", "g24"]
    results = jd.run(names, runs=9, evaluations=200_000, environments=1, changes={"severity": 0})
    for name in names:
        source, found = pygmo.cec2006(int(name[1:])), results.arrays(name)
        median = np.median(np.where(found["feasible"], found["f"], np.inf))
        assert median == pytest.approx(pygmo.problem(source).fitness(source.best_known())[0], rel=1e-4)


def test_hybrid_solves_the_check_schedule():
    """The problems that it finds hardest. experiments/quality.py has them all."""
    names = ["g01", "g08", "g10", "g18"]
    results = jd.run(names, "hybrid", schedule={name: CHECK_SCHEDULE[name] for name in names}, evaluations=1500)
    for name in names:
        found, optimum = results.arrays(name), check_schedule(name)[1]
        solved = found["feasible"] & (found["f"] - optimum <= 1e-4 * np.maximum(1, np.abs(optimum)))
        assert solved[:, ~np.isnan(optimum)].mean() >= 0.95
        for t in np.flatnonzero(np.isnan(optimum)):
            assert np.median(found["violation"][:, t]) <= 1.01 * CHECK[name][t]["violation"]
