"""`verbose`, `callback` and `time_limit`."""

import time

import jax
import numpy as np
import pytest
from support import BELOW, FAMILY, KEY, schedule

import jaxdcop as jd

ENVIRONMENTS = schedule(BELOW, BELOW | {"b": [0, 3]}, BELOW | {"b": [3, -1]})
each_solver = pytest.mark.parametrize("solver", ["mode", "hybrid", "hybrid[local=true]", "newton", "niching"])
pytestmark = pytest.mark.xdist_group("statuses")


def solve(solver, environments=ENVIRONMENTS, **options):
    return jd.solve(FAMILY, environments, key=KEY, solver=solver, **options)


def log_of(text):
    """For each environment, a row of numbers for each line."""
    blocks = [block.replace(" - ", " nan ").splitlines()[2:] for block in text.split("Environment ")[1:]]
    return [np.array([line.split() for line in lines], float) for lines in blocks]


@each_solver
def test_the_callback_sees_each_step_and_changes_nothing(solver):
    seen = []
    result, unwatched = solve(solver, callback=seen.append), solve(solver)
    np.testing.assert_allclose(result.x, unwatched.x, atol=1e-9)
    np.testing.assert_array_equal([result.status, result.evaluations], [unwatched.status, unwatched.evaluations])
    for t in range(3):
        steps = [step for step in seen if step.environment == t]
        assert [step.step for step in steps] == list(range(len(steps))) and len(steps) > 1
        assert np.all(np.diff([step.evaluations for step in steps]) > 0)
        assert steps[-1].evaluations == result.evaluations[t] and steps[-1].f == pytest.approx(
            float(result.f[t]), abs=1e-6
        )
        ranks = [(step.violation, step.f * (step.violation == 0)) for step in steps]
        assert ranks == sorted(ranks, reverse=True)
        assert steps[1].f == pytest.approx(np.sum((steps[1].x - 2) ** 2))


@each_solver
def test_the_callback_ends_one_environment(solver):
    seen = []
    result = solve(solver, callback=lambda step: seen.append(step) or (step.environment, step.step) == (0, 1))
    assert [step.step for step in seen if step.environment == 0] == [0, 1]
    assert (result.status == jd.Status.STOPPED).tolist() == [True, False, False] and not result.converged[0]
    assert (result.evaluations[0], result.f[0]) == (seen[1].evaluations, seen[1].f)
    assert result.history.evaluations[0, -1] == result.evaluations[0] and result.feasible[1:].all()
    assert "Environment 0: STOPPED\n  The `callback`" in result.explain()


@pytest.mark.parametrize("solver", ["newton", "hybrid"])
def test_both_remedies_for_a_stopped_search_work(solver):
    once = schedule(BELOW)
    stopped = solve(solver, once, callback=lambda step: True)
    assert not stopped.converged.any()
    assert "let the callback return false, or go on from `result.state`" in stopped.explain()
    assert solve(solver, once, callback=lambda step: False).converged.all()
    assert solve(solver, once, state=stopped.state).converged.all()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"runs": 3}, {"announced": False}])
def test_the_callback_with_runs_and_with_unannounced_changes(options):
    seen = []
    result = solve("mode", callback=lambda step: seen.append(step) or step.step == 2, **options)
    assert (result.status == jd.Status.STOPPED).all() and len(seen) == 9
    np.testing.assert_array_equal(seen[-1].x, result.x[..., -1, :])


@pytest.mark.slow
def test_runs_that_have_finished_wait_unchanged_for_the_others():
    state = jax.vmap(lambda x0: solve("newton", schedule(BELOW), x0=x0, evaluations=1).state)(np.diag([1.0, -4.0]))
    watched, unwatched = (solve("newton", state=state, callback=each) for each in (lambda step: False, None))
    np.testing.assert_array_equal(watched.evaluations, unwatched.evaluations)
    assert watched.converged.all() and watched.evaluations[0, 0] != watched.evaluations[1, 0]


@each_solver
def test_a_time_limit_ends_each_environment(solver):
    steps = []
    result = solve(solver, time_limit=0.01, callback=lambda step: steps.append(step.step) or time.sleep(0.011))
    assert steps == [0, 0, 0] and (result.status == jd.Status.STOPPED).all()
    np.testing.assert_array_equal(solve(solver, time_limit=1e3).status, solve(solver).status)


def test_a_time_limit_does_not_count_compilation(monkeypatch):
    """The compiler is made to take longer than the limit, by a clock that only it advances."""
    clock, compile_now = [0.0], jax.stages.Lowered.compile

    def slow_compile(*arguments, **options):
        compiled = compile_now(*arguments, **options)
        clock[0] += 100
        return compiled

    monkeypatch.setattr(jax.stages.Lowered, "compile", slow_compile)
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    problem = jd.Problem(lambda x, p: (x[0] - p) ** 2 + 0.123, bounds=(-5, 5))
    assert jd.solve(problem, [1.0], key=KEY, time_limit=1).converged[0] and clock[0] > 0


@pytest.mark.parametrize("solver", ["mode", "newton", pytest.param("hybrid[local=true]", marks=pytest.mark.slow)])
def test_the_log_has_a_line_for_each_step_also_under_jit(solver, capsys):
    seen = []
    result = solve(solver, verbose=True, callback=seen.append)
    plain = log_of(capsys.readouterr().out)
    assert sum(map(len, plain)) == len(seen)
    for t, lines in enumerate(plain):
        step, f, violation, _, length, evaluations = lines[-1]
        assert (step, violation, evaluations) == (len(lines) - 1, 0, result.evaluations[t]) and length >= 0
        assert f == pytest.approx(float(result.f[t]), abs=1e-6)
        assert np.isnan(lines[:, 3]).all() if solver == "mode" else np.nanmin(lines[:, 3]) < 1e-6
    jax.block_until_ready(jax.jit(lambda environments: solve(solver, environments, verbose=True).f)(ENVIRONMENTS))
    jax.effects_barrier()
    for compiled, lines in zip(log_of(capsys.readouterr().out), plain, strict=True):
        np.testing.assert_allclose(compiled, lines, rtol=0.02, atol=1e-6)


@pytest.mark.parametrize("options", [{"callback": print}, {"time_limit": 1.0}])
@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda f: lambda b: jax.vmap(f)(b[None])])
def test_a_transformation_refuses_what_it_cannot_do(options, transform):
    with pytest.raises(ValueError, match=r"outside jit.*`evaluations`.*`accuracy`.*verbose"):
        transform(lambda b: solve("mode", ENVIRONMENTS | {"b": b}, **options).f.sum())(ENVIRONMENTS["b"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_limit": -1}, "time_limit must be"),
        ({"time_limit": "1s"}, "time_limit must be"),
        ({"callback": 3}, "callback must be a function"),
        ({"callback": lambda step: step.x > 0}, "one truth value"),
        ({"verbose": "yes"}, "verbose must be"),
    ],
)
def test_wrong_options(options, message):
    with pytest.raises(ValueError, match=message):
        solve("mode", **options)
