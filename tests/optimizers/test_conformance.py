"""What every solver must do. Each solver's tests run on one worker, to share its programs."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import BELOW, FAMILY, KEY, OPTIMIZERS, SOLVERS, schedule, solve, tracing_events

import jaxdcop as jd
from jaxdcop._support.trees import take
from jaxdcop.methods import search as searching
from jaxdcop.methods.solver import ready_to_trace
from jaxdcop.problem.points import better
from jaxdcop.problem.prepared import evaluate_batch, prepare

close = np.testing.assert_allclose
# The tests that compile anew cost as much as all others together. They check the loops, so they take one
# solver of each kind: with a response, with its own, with derivatives, and one that calls the problem itself.
KINDS = ["mode", "niching", "hybrid", "newton"]
ASK_TELL_FAMILIES = ["mode", "cpso", "niching", "hybrid"]  # differential evolution, a swarm, an ES, and SQP


def pytest_generate_tests(metafunc):
    mark = metafunc.definition.get_closest_marker("solvers")
    solvers = mark.args[0] if mark else [*SOLVERS, "newton"]
    metafunc.parametrize("solver", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in solvers])


def test_moving_right_hand_sides(solver):
    result = solve(solver, BELOW | {"b": [1, 3]}, BELOW | {"b": [0.5, 1.5]}, BELOW | {"b": [3, -1]})
    close(result.x, [[1, 2], [0.5, 1.5], [2, -1]], atol=0.1)
    assert result.feasible.all() and result.changed.tolist() == [False, True, True]
    assert result.sensitive[0].tolist() == [False, False] and result.sensitive[1].tolist() == [True, False]


def test_moving_coefficients(solver):
    result = solve(solver, *({"a": [[k, k], [0, 0]], "b": [2, 1]} for k in (1, 2, 4)))
    close(result.f, [2, 4.5, 6.125], rtol=0.02)


def test_a_converged_population_follows_a_moving_objective(solver):
    result = solve(solver, *({"centre": [t, t], "offset": 10 * t} for t in range(3)), evaluations=30_000)
    close(result.f, [0, 10, 20], atol=1e-3)
    close(result.f, np.sum((result.x - np.arange(3)[:, None]) ** 2, axis=1) + 10 * np.arange(3), atol=1e-12)


def test_a_converged_population_follows_a_constraint_that_was_not_sensitive(solver):
    result = solve(solver, BELOW | {"b": [1, 4]}, BELOW | {"b": [1, -3]}, evaluations=50_000)
    close(result.x[1], [1, -3], atol=0.05)


def test_moving_bounds(solver):
    boxes = [([-5, -5], [1, 1]), ([3, 3], [4, 4]), ([-9, -9], [9, 9])]
    result = solve(solver, *({"lower": lower, "upper": upper} for lower, upper in boxes))
    close(result.x, [[1, 1], [3, 3], [2, 2]], atol=0.02)
    assert all(
        (lower <= x).all() and (x <= upper).all() for x, (lower, upper) in zip(np.asarray(result.x), boxes, strict=True)
    )


def test_moving_equality(solver):
    result = solve(solver, *({"centre": [0, 0], "c": [1, 1], "d": d} for d in (1, 2, -1)), evaluations=100_000)
    assert result.feasible.all()
    close(result.x.sum(axis=1), [1, 2, -1], atol=1.0001e-4)
    if solver == "mqso":
        pytest.xfail("the published method's small swarms stall on an equality, short of its optimum")
    close(result.x, [[0.5, 0.5], [1, 1], [-0.5, -0.5]], atol=0.02)


@pytest.mark.solvers([*OPTIMIZERS, "newton"])
def test_one_variable_and_no_constraints(solver):
    line = jd.Problem(objective=lambda x, t: (x[0] - t) ** 2 + 10 * t, bounds=([-5], [5]))
    result = jd.solve(line, np.arange(3.0), key=KEY, solver=solver, evaluations=5000)
    close(result.f, [0, 10, 20], atol=1e-3)
    assert result.sensitive.shape == (3, 0) and result.feasible.all()


def test_the_tolerance_is_for_equalities_only(solver):
    assert solve(solver, {"b": [-5e-5, 1]}, {"b": [0, 1]}, {"d": 5e-5}, evaluations=200).feasible.tolist() == [
        False,
        True,
        True,
    ]
    result = solve(solver, {"d": -5e-5}, {"d": 2e-4}, evaluations=200)
    close(result.violation[:2], [0, 1e-4], atol=1e-15)


def test_a_nan_constraint_is_violated(solver):
    result = solve(solver, {"weight": [0, 1], "slope": [1, 0], "root": 1, "b": [-1, 1]})
    close(result.x[0, 0], 1, atol=0.02)


def test_failures_on_half_of_the_box_are_avoided(solver):
    result = solve(solver, *({"fails_below": 0, "failure": bad} for bad in (np.nan, np.inf, -np.inf)))
    close(result.x, 2, atol=0.02)


def test_failure_everywhere_is_reported_and_survived(solver):
    result = solve(solver, {"fails_below": 99}, {})
    assert result.violation[0] == np.inf and not result.feasible[0] and not result.converged[0]
    close(result.x[1], 2, atol=0.02)


def test_least_violation_where_nothing_is_feasible(solver):
    result = solve(solver, {"bowl": 1, "b": [-1, 1], "lower": [-1, -1], "upper": [1, 1]})
    assert not result.feasible.any() and not result.converged.any()
    close(result.violation, 1, atol=1e-3)


def test_a_fixed_variable_stays_exactly_there(solver):
    result = solve(
        solver, {"lower": [0.3, -5], "upper": [0.3, 5]}, {"lower": [0.3, -5], "upper": [0.3, 5], "centre": [0, 1]}
    )
    assert (result.x[:, 0] == 0.3).all() and not any(
        np.isnan(leaf).any() for leaf in jax.tree.leaves(result._replace(multipliers=None, state=None))
    )
    close(result.x[:, 1], [2, 1, 1], atol=0.01)


def test_an_optimal_x0_is_never_lost(solver):
    assert solve(solver, {}, x0=[2.0, 2.0], evaluations=300).f.tolist() == [0, 0, 0]
    assert solve(solver, {"centre": [6, 5]}, x0=[5.0, 5.0], evaluations=300).f.tolist() == [1, 1, 1]


def test_an_equal_environment_is_no_change_and_the_search_goes_on(solver):
    result = solve(solver, BELOW, evaluations=1000)
    assert not result.changed.any() and not result.sensitive.any()
    assert (np.diff(result.f) <= 0).all() and (result.f[2] < result.f[0] or result.converged[0])


def test_one_key_gives_one_result(solver):
    flat = {"weight": [0, 0]}
    first, again, other = (solve(solver, flat, key=jax.random.key(seed), evaluations=300) for seed in (0, 0, 1))
    chex.assert_trees_all_equal(first[:-1], again[:-1])
    assert np.array_equal(first.x, other.x) == (solver == "newton") and not first.converged.any()  # it draws nothing


@pytest.mark.parametrize("seed", range(4))
def test_random_problems_keep_the_box_the_budget_and_the_best_so_far(solver, seed):
    rng = np.random.default_rng(seed)
    shapes = {"centre": 2, "weight": 2, "a": (2, 2), "b": 2, "lower": 2}
    environments = [
        {name: rng.normal(size=shape) for name, shape in shapes.items()} | {"upper": [4, 4]} for _ in range(3)
    ]
    budget = 100 * int(rng.integers(1, 20))
    result = solve(solver, *environments, evaluations=budget)
    least = {"hybrid": budget - 5, "newton": 1}.get(solver, budget)
    assert (least <= result.evaluations).all() and (result.evaluations <= budget).all()
    for t, environment in enumerate(environments):
        assert (environment["lower"] <= result.x[t]).all() and (result.x[t] <= 4).all()
        assert FAMILY.evaluate(result.x[t], take(schedule(*environments), t)).f == pytest.approx(
            float(result.f[t]), abs=1e-12
        )
        history = take(result.history, t)
        assert not better(take(history, slice(-1)), take(history, slice(1, None))).any()
        assert [field[-1] for field in history] == [result.f[t], result.violation[t], result.evaluations[t]]


def test_new_keys_schedules_budgets_and_equal_solvers_compile_nothing(solver):
    solve(solver, {}, evaluations=1000)  # a much larger budget would take the other loop
    key = jax.random.key(5)
    setting = "accuracy" if solver == "newton" else "tolerance"
    with tracing_events() as events:
        solve(jd.Solver(solver).replace(**{setting: np.float64(1e-9)}), BELOW, key=key, evaluations=700)
    assert not events and hash(jd.Solver(solver)) == hash(jd.Solver(solver))


@pytest.mark.slow
@pytest.mark.solvers(KINDS)
def test_continuing_gives_what_one_long_call_gives(solver):
    environments = schedule(BELOW, BELOW | {"centre": [0, 3]}, BELOW | {"b": [0, 0]})
    first = jd.solve(FAMILY, environments, key=KEY, solver=solver, evaluations=300)
    second = jd.solve(FAMILY, environments, state=first.state, solver=solver, evaluations=300)
    whole = jd.solve(
        FAMILY, jax.tree.map(lambda a: np.concatenate([a, a]), environments), key=KEY, solver=solver, evaluations=300
    )
    chex.assert_trees_all_close(
        jax.tree.map(lambda *a: np.concatenate(a), first[:-1], second[:-1]), whole[:-1], atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.solvers(ASK_TELL_FAMILIES)
def test_a_step_keeps_its_state_and_is_the_same_eagerly_and_under_jit_and_vmap(solver):
    search = solve(solver, BELOW, evaluations=200).state.solver_state
    solver, params = ready_to_trace(jd.Solver(solver)), take(schedule(BELOW), 0)

    def step(search):
        search, x = searching.ask(solver, search)
        return searching.tell(solver, search, evaluate_batch(prepare(FAMILY, params), params, x))

    eager = step(search)
    batched = take(jax.jit(jax.vmap(step))(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), search)), 1)
    chex.assert_trees_all_equal_shapes_and_dtypes(search, eager, batched)
    chex.assert_trees_all_close(eager.population, batched.population, atol=1e-5)


@pytest.mark.parametrize("announced", [True, False])
@pytest.mark.slow
@pytest.mark.solvers(ASK_TELL_FAMILIES)
def test_every_evaluation_is_counted_and_in_the_space_in_float32(solver, announced):
    """NP = D = K = 5, a budget that ends within a generation, moving bounds and integer variables."""
    log = []

    def logged(x, p):
        jax.debug.callback(lambda x, p: log.append((float(p), np.array(x))), x, p)
        return jnp.sum((x - 1.3) ** 2)

    with jax.enable_x64(False):
        problem = jd.Problem(
            objective=logged,
            inequalities=lambda x, p: x - p - 3,
            bounds=lambda p: (jnp.full(5, p), jnp.full(5, p + 4)),
            integers=[True, True, False, False, False],
        )
        solver = jd.Solver(solver).replace(
            population_size=5, **({"finite_differences": True} if solver == "hybrid" else {})
        )
        result = jd.solve(problem, np.array([-1.5, 0.5]), key=KEY, solver=solver, evaluations=158, announced=announced)
        jax.effects_barrier()
    assert result.x.dtype == result.f.dtype == np.float32 and result.changed.tolist() == [False, True]
    for t, lower in enumerate([-1.5, 0.5]):
        x = np.array([point for p, point in log if p == lower])
        assert len(x) == result.evaluations[t] and (150 <= len(x) <= 158 if "hybrid" in solver.name else len(x) == 158)
        assert (lower <= x).all() and (x <= lower + 4).all() and (x[:, :2] == np.round(x[:, :2])).all()
        assert (x == np.asarray(result.x[t])).all(axis=1).any()
