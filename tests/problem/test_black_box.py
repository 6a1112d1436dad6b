"""Plain Python functions: called once for each evaluation that is charged, and allowed to fail."""

import threading

import jax
import numpy as np
import pytest
from support import KEY

import jaxdcop as jd
from jaxdcop.cli import main

pytestmark = pytest.mark.xdist_group("black box")
LIMITS = np.array([1.0, 0.1 + 1e-12])


class Simulator:
    def __init__(self, fails=lambda x, calls: False):
        self.points, self.params, self.threads, self.fails = [], set(), set(), fails
        self.problem = jd.Problem(
            self.f, inequalities=lambda x, p: [x[0] - p], bounds=([-5, -5], [5, 5]), black_box=True
        )

    def f(self, x, p):
        assert type(x) is np.ndarray and x.dtype == np.float64
        self.points.append(x)
        self.params.add(float(p))
        self.threads.add(threading.get_ident())
        return None if self.fails(x, len(self.points)) else float(np.sum((x - 2) ** 2))


@pytest.mark.parametrize(("solver", "runs"), [("mode", None), ("hybrid", None), ("hybrid[local=true]", 3)])
def test_each_charged_evaluation_is_one_call(solver, runs):
    simulator = Simulator()
    result = jd.solve(simulator.problem, LIMITS, key=KEY, solver=solver, evaluations=2050, runs=runs)
    assert len(simulator.points) == result.evaluations.sum() and simulator.params == set(LIMITS)
    assert np.abs(np.asarray(result.f) - (LIMITS - 2) ** 2).max() < (0.5 if solver == "mode" else 1e-6)
    assert "local" not in solver or (result.converged.all() and result.evaluations.max() < 60)


def test_workers_and_failures_leave_the_result_as_it_is():
    alone, several = (Simulator(lambda x, _: x[1] < 0) for _ in range(2))
    a, b = (jd.solve(s.problem, LIMITS, key=KEY, evaluations=2050, workers=n) for s, n in ((alone, 1), (several, 4)))
    np.testing.assert_array_equal(a.x, b.x)
    assert a.converged.all() and len(several.threads) > len(alone.threads)
    with pytest.raises(ValueError, match="black_box=True"):
        jd.solve(jd.Problem(lambda x, _: x[0], x0=[0.0]), LIMITS, key=KEY, workers=2)


class Crash(Exception):
    pass


def crashing(after):
    def fails(x, calls):
        if calls == after:
            raise Crash("no licence")

    return Simulator(fails)


def test_an_exception_arrives_as_it_was_raised_and_ends_the_calls():
    simulator = crashing(150)
    with pytest.raises(Crash, match="no licence"):
        jd.solve(simulator.problem, LIMITS, key=KEY, solver="mode", evaluations=2050)
    assert len(simulator.points) == 150


@pytest.mark.slow
def test_a_study_keeps_what_it_had_finished_and_says_what_it_could_not_check(tmp_path):
    simulator, options = crashing(1100), {"runs": 3, "evaluations": 250, "out": tmp_path, "progress": False}
    with pytest.raises(Crash):
        jd.run((simulator.problem, LIMITS), **options)
    with pytest.warns(UserWarning, match="could not be checked"):
        results = jd.run((simulator.problem, LIMITS), **options)
    assert len(simulator.points) == 1100 + 500 and results.to_frame().spent.sum() == 1500


@pytest.mark.slow
def test_a_tree_named_parameters_and_moving_bounds_from_the_command_line(tmp_path, capsys):
    (tmp_path / "model.py").write_text(
        "import numpy as np, jaxdcop as jd\n"
        "model = jd.Problem(lambda x, p: float(np.sum(x['a'])) if p['floor'] > 0 else 1 / 0, x0={'a': [3.0, 3.0]},\n"
        "    bounds=lambda p: (max(p['floor'], 0), 9), parameters=['floor'], black_box=True)\n"
    )
    (tmp_path / "plan.csv").write_text("day,FLOOR\nMon,1\nTue,2\n")
    files = f"--problems {tmp_path}/model.py:model --schedule {tmp_path}/plan.csv --out {tmp_path}/out"
    assert main(f"run {files} --runs 1 --workers 2 --evaluations 4000 --no-progress".split()) == 0
    np.testing.assert_allclose(jd.load(tmp_path / "out").to_frame().f, [2, 4], atol=0.01)


@pytest.mark.parametrize("function", [lambda x, _: np.sin(x[0]), lambda x, _: 1 if x[0] > 0 else 0])
def test_jax_s_error_names_the_option(function):
    with pytest.raises(TypeError, match="black_box=True") as caught:
        jd.solve(jd.Problem(function, x0=[0.0]), LIMITS, key=KEY)
    assert type(caught.value).__module__.startswith("jax.")


def test_what_cannot_be_done_is_refused():
    problem = Simulator().problem
    with pytest.raises(ValueError, match="'hybrid'"):
        jd.solve(problem, LIMITS, solver="newton")
    with pytest.raises(ValueError, match="no derivatives"):
        jax.grad(lambda p: jd.solve(problem, p, key=KEY, evaluations=2050).f.sum())(LIMITS)
    with pytest.raises(ValueError, match="objective must return a scalar"):
        jd.solve(jd.Problem(lambda x, _: x, x0=[0.0, 1.0], black_box=True), LIMITS, key=KEY, solver="mode")
