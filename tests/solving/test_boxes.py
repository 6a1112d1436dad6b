"""Right answers in loose boxes and in none, for many keys."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, SOLVERS, solve

import jaxdcop as jd

close = np.testing.assert_allclose
RUNS, STATIC, OPEN = 20, np.zeros(1), {"lower": [-np.inf] * 2, "upper": [np.inf] * 2}
every_solver = pytest.mark.parametrize("solver", [pytest.param(s, marks=pytest.mark.xdist_group(s)) for s in SOLVERS])


def for_each_key(problem, schedule=STATIC, **options):
    """Separate calls, which share one program with each other and not with a batch."""
    results = [jd.solve(problem, schedule, key=jax.random.key(seed), **options) for seed in range(RUNS)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(result._replace(state=None) for result in results))


def test_a_straight_line_fit_in_any_box():
    t = np.arange(100.0, 110)
    problem = jd.Problem(
        lambda x, side: jnp.sum((x[0] + x[1] * t - 2 - t / 2) ** 2), bounds=lambda side: (-side, side), x0=None
    )
    for side in (100, 1e6, np.inf):
        result = for_each_key(problem, np.full((1, 2), side))
        close(result.x, np.broadcast_to([2, 0.5], (RUNS, 1, 2)), rtol=1e-6)
        assert result.converged.all()


@pytest.mark.slow
def test_g09_in_a_widened_box():
    g09 = jd.benchmarks.cec2006("g09")
    problem = jd.Problem(g09.objective, inequalities=g09.inequalities, bounds=(-1e4, 1e4), x0=[1, 2, 0, 4, 0, 1, 1])
    result = for_each_key(problem, np.zeros((1, 4)))
    close(result.f, 680.6300574, rtol=1e-8)
    assert result.converged.all()


@pytest.mark.slow
def test_rosenbrock_and_an_rc_circuit_in_float32():
    with jax.enable_x64(False):
        valley = jd.Problem(lambda x, _: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, bounds=([-10] * 2, [10] * 2))
        assert for_each_key(valley).f.max() < 1e-3

        def gain(x):
            return jnp.log(x[0]) - jnp.log1p((2 * jnp.pi * jnp.logspace(1, 6, 30) * x[0] * x[1]) ** 2) / 2

        fit = jd.Problem(lambda x, _: jnp.sum((gain(x) - gain([4700, 2.2e-8])) ** 2), bounds=([1, 1e-12], [1e7, 1e-3]))
        close(for_each_key(fit).x / np.array([4700, 2.2e-8]), 1, rtol=0.01)


@pytest.mark.xdist_group("hybrid")
@pytest.mark.parametrize("precision", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_two_inequalities_that_pin_a_sum(precision):
    totals = np.array([1.0, 0.3, 4.1])
    pinned = {"weight": [0, 0], "slope": [1, 2], "a": [[-1, -1], [1, 1]], "lower": [0, 0]}
    for seed in range(RUNS):
        with jax.enable_x64(precision == "float64"):
            result = solve(
                "hybrid", *(pinned | {"b": [-p, p]} for p in totals), key=jax.random.key(seed), evaluations=1000
            )
        assert np.all(result.feasible) and not np.any(result.converged)
        close(result.x, np.column_stack([totals, 0 * totals]), atol=1e-6)


@pytest.mark.xdist_group("hybrid")
def test_a_violation_of_mere_rounding_advises_an_equality():
    result = solve("hybrid", {"a": [[-1, -1], [1, 1]], "b": [-1 - 4e-16, 1]}, evaluations=1000)
    assert result.status[0] == jd.Status.INFEASIBLE and "write an equality" in repr(result)


@every_solver
def test_the_search_leaves_the_region_of_its_start(solver):
    for seed in range(3):
        far = ({"centre": [300, -40]}, {"centre": [2000, 0], "lower": [-np.inf, 1]}, {"centre": [1, 1]})
        result = solve(solver, *(OPEN | each for each in far), key=jax.random.key(seed), evaluations=30_000)
        close(result.x, [[300, -40], [2000, 1], [1, 1]], atol=0.05)


@every_solver
def test_a_missing_bound_is_reported_and_a_flat_direction_is_not(solver):
    falls = {"weight": [0, 1], "slope": [-1, 0], "lower": [0, -5], "upper": [np.inf, 5]}
    for seed in range(RUNS if solver == "hybrid" else 2):
        options = {"key": jax.random.key(seed), "evaluations": 300 if solver == "hybrid" else 30_000}
        assert solve(solver, falls, **options).status[0] == jd.Status.UNBOUNDED
        flat = solve(solver, OPEN | {"weight": [0, 1], "offset": -1e9}, **options)
        assert jd.Status.UNBOUNDED not in flat.status.tolist()


@pytest.mark.xdist_group("hybrid")
def test_every_way_to_end_has_its_status():
    smooth, nothing_feasible, nothing_finite = {}, {"bowl": 1, "b": [-1, 1]}, {"fails_below": 99}
    result = solve("hybrid", smooth, nothing_feasible, nothing_finite)
    assert [jd.Status(each).name for each in result.status] == ["CONVERGED", "INFEASIBLE", "NOT_FINITE"]
    assert all(name in repr(result) for name in ("CONVERGED", "INFEASIBLE", "NOT_FINITE"))
    result = solve("hybrid", {"weight": [1, 0]}, {"weight": [0, 0], "kink": 1, "centre": [0.3, 0.7]})
    assert result.status[:2].tolist() == [jd.Status.DEGENERATE, jd.Status.STALLED]
    with pytest.warns(UserWarning, match="only 1 steps.*Raise `evaluations` to at least"):
        assert solve("hybrid", smooth, evaluations=24).status[0] == jd.Status.OUT_OF_BUDGET
    assert solve("mode", smooth).status[0] == jd.Status.OUT_OF_BUDGET


def test_a_function_that_reads_past_the_schedule_or_x_is_refused():
    for objective in (lambda x, p: x[0] * p[2], lambda x, p: x[-3], lambda x, p: x @ p[np.array([0, 2])]):
        with pytest.raises(ValueError, match=r"index (2|-3) of an axis of size 2"):
            jd.solve(jd.Problem(objective, bounds=([0, 0], [1, 1])), np.ones((3, 2)), key=KEY)
