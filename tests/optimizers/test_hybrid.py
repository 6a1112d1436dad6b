"""What `hybrid` does beyond the other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import BELOW, KEY, check_schedule, solve

import jaxdcop as jd

pytestmark = pytest.mark.xdist_group("hybrid")
close = np.testing.assert_allclose


def test_one_step_predicts_the_new_optimum():
    environments = [{"a": [[1, 2], [0, 0]], "b": [b, 1], "weight": [1, 3]} for b in (1.0, 2.0, 0.5)]
    result = solve("hybrid", *environments, evaluations=60)
    assert result.converged.all()
    close(result.f, [(6 - b) ** 2 / (1 + 4 / 3) for b in (1.0, 2.0, 0.5)], rtol=1e-9)


def test_useless_gradients_fall_back_on_the_population():
    stairs = {"weight": [0, 0], "stairs": 1, "lower": [-50, -50]}
    kink = {"weight": [0, 0], "kink": 1, "centre": [1, -3]}
    environments = stairs, kink, BELOW | stairs | {"b": [-3.5, 9]}
    f = np.array([solve("hybrid", *environments, evaluations=1000, key=key).f for key in jax.random.split(KEY, 15)])
    assert (f[:, 0] == 0).all() and (f[:, 2] == 5).all()
    assert np.median(f[:, 1]) < 5e-5 and f[:, 1].max() < 5e-3


def test_nan_gradients_fall_back_on_the_population():
    problem = jd.Problem(
        objective=lambda x, p: jnp.sum((x - p) ** 2) + jnp.sqrt(0 * x[0]), bounds=([-5.0] * 3, [5.0] * 3)
    )
    close(jd.solve(problem, np.array([1.0, -2.0]), key=KEY, evaluations=2000).f, 0, atol=1e-6)


def test_a_callback_gets_finite_differences_and_exact_counting():
    calls = []

    def simulator(x):
        calls.append(x)
        return np.sum((np.asarray(x) - 2) ** 2)

    def objective(x, p):
        return jax.pure_callback(simulator, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential")

    problem = jd.Problem(objective=objective, inequalities=lambda x, p: x - p, bounds=([-5.0] * 2, [5.0] * 2))
    result = jd.solve(problem, np.array([[1.0, 3.0]]), key=KEY, evaluations=100)
    close(result.x, [[1, 2]], atol=1e-5)
    assert len(calls) == result.evaluations[0]


def test_a_jacobian_is_charged_d_evaluations():
    points = []

    def objective(x, p):
        jax.debug.callback(points.append, x)
        return jnp.sum((x - 1) ** 4)

    problem = jd.Problem(objective=objective, bounds=([-5.0] * 7, [5.0] * 7))
    with pytest.warns(UserWarning, match="only 2 steps"):
        result = jd.solve(problem, np.zeros(1), key=KEY, evaluations=45)
    jax.effects_barrier()
    assert result.evaluations[0] == 36 == len(points) + 2 * 7  # 16 members, and two steps of 1 + 7 + 2


@pytest.mark.slow
def test_integer_variables_are_searched_and_the_others_solved():
    problem = jd.Problem(
        objective=lambda x, p: jnp.sum((x - jnp.array([2.4, -1.6, 0.3])) ** 2),
        inequalities=lambda x, p: x[0] + x[2] - p,
        bounds=([-9.0] * 3, [9.0] * 3),
        integers=[True, True, False],
    )
    close(jd.solve(problem, np.array([2.1, 0.2]), key=KEY).x, [[2, -2, 0.1], [1, -2, -0.8]], atol=1e-6)


@pytest.mark.slow
def test_float32_solves_a_thin_crescent():
    b, optimum = check_schedule("g06")
    with jax.enable_x64(False):
        result = jax.device_get(jd.solve(jd.benchmarks.cec2006("g06"), b, key=KEY, runs=5))
    assert result.feasible.all() and np.median((result.f - optimum) / np.abs(optimum)) < 5e-5


@pytest.mark.slow
def test_a_badly_scaled_problem_with_20_nonlinear_equalities_is_tracked():
    """The optimum is known by construction: the objective's gradient there is a sum of the equalities' gradients."""
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-3, 3, 30)
    constraint_scales = 10 ** rng.uniform(0, 5, 20)
    linear = rng.normal(size=(20, 30))
    frequencies = rng.normal(size=(20, 30)) / 5
    multipliers = rng.normal(size=20)
    optima = rng.uniform(-1, 1, 30) + 0.2 * rng.normal(size=(5, 30)).cumsum(axis=0)

    def constraints(z):
        return linear @ z + jnp.sin(frequencies @ z) + 0.1 * z[:20] ** 2

    def objective(x, best):
        z = x / units
        tangent = jax.jvp(constraints, (best,), (z - best,))[1]
        return 50 + 1e3 * (jnp.sum((z - best) ** 2 + (z - best) ** 4) + 0.3 * multipliers @ tangent)

    problem = jd.Problem(
        objective=objective,
        equalities=lambda x, best: constraint_scales * (constraints(x / units) - constraints(best)),
        bounds=(-5 * units, 5 * units),
    )
    result = jd.solve(problem, optima, key=KEY, evaluations=3000, runs=3)
    assert result.feasible.all() and (result.f - 50 <= 1e-4 * 50).all()
    close(result.x / units[None, None], np.broadcast_to(optima, (3, 5, 30)), atol=1e-4)


@pytest.mark.slow
def test_integers_travel_along_equalities():
    matrix = np.array([[1, 1, 1, 1], [2, 3, 5, 7]])
    right_hand_sides = np.array([[20.0, 90.0]])
    problem = jd.Problem(
        lambda x, _: x @ x, equalities=lambda x, b: matrix @ x - b, bounds=(0, [15] * 4), integers=True
    )
    results = [jd.solve(problem, right_hand_sides, key=jax.random.key(seed)) for seed in range(10)]
    assert sum(bool(result.feasible[0] & (result.f[0] == 102)) for result in results) >= 8


def staffing(x, _):
    """The least f is 45.438, with the integers (1, 9, 8)."""
    a, b, c, r = x
    return 4 * r + 3 * a + 2 * b + c**2 / 8, [300 / (a + b * c) - r], None


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["hybrid", "hybrid[local=true]"])
def test_no_point_beside_a_better_integer_is_converged(solver):
    def best_f(a, b, c):
        return staffing((a, b, c, max(1, 300 / (a + b * c))), None)[0]

    def has_better_neighbour(x):
        neighbours = np.clip(x + np.vstack([np.eye(3), -np.eye(3)]), 1, 30)
        return min(best_f(*each) for each in neighbours) < best_f(*x) - 1e-9

    problem = jd.Problem.from_function(
        staffing, bounds=(1, [30, 30, 30, 150]), integers=[True, True, True, False], black_box=True
    )
    result = jd.solve(problem, np.zeros(1), key=KEY, solver=solver, runs=20)
    assert result.converged.all() and (result.x[:, 0, :3] == np.array([[1, 9, 8]])).all()
    close(result.f, 45.438, atol=1e-3)

    for budget in (100, 150, 200, 300):
        short = jd.solve(problem, np.zeros(1), key=KEY, solver=solver, runs=20, evaluations=budget)
        assert not any(map(has_better_neighbour, np.asarray(short.x[short.converged][:, :3])))
        if solver == "hybrid" and budget == 150:
            assert "before all neighbouring values were tried" in short.explain()


@pytest.mark.parametrize("solver", ["hybrid", "newton"])
def test_a_successful_solve_holds_no_nan(solver):
    problem = jd.Problem(lambda x, p: (x[0] - 2) ** 2, inequalities=lambda x, p: x - p, bounds=([-5.0], [5.0]))
    with jax.debug_nans(True):
        result = jax.jit(lambda key: jd.solve(problem, np.ones(1), key=key, solver=solver))(KEY)
    assert result.success.all() and not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(result))
