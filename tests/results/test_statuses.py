"""Each status means what it says, and `explain` names what is involved and a remedy that works."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import BELOW, FAMILY, KEY, schedule

import jaxdcop as jd
from jaxdcop import Status

close = np.testing.assert_allclose
LOCAL = "hybrid[local=true]"
STATIC = np.zeros(1)
local_solvers = pytest.mark.parametrize("name", ["newton", LOCAL])
all_solvers = pytest.mark.parametrize("name", ["newton", LOCAL, "hybrid"])
pytestmark = pytest.mark.xdist_group("statuses")


def solve(problem, environments=STATIC, name="newton", **options):
    return jd.solve(problem, environments, solver=name, key=KEY, **options)


def family(name, *environments, **options):
    return solve(FAMILY, schedule(*environments), name, **options)


# One program for the problems in two variables: f = x·Q x + c·x + k Σ x⁴, and a quadratic inequality and equality.
QUADRATIC = jd.Problem(
    lambda x, p: x @ p["q"] @ x + p["c"] @ x + p["k"] * jnp.sum(x**4),
    inequalities=lambda x, p: x @ p["g"] @ x + p["a"] @ x - p["b"],
    equalities=lambda x, p: p["h"] * (x @ x - 1),
    bounds=lambda p: (p["lower"], p["upper"]),
    x0=np.zeros(2),
)
NOTHING = {"q": np.zeros((2, 2)), "c": [0, 0], "k": 0, "g": np.zeros((2, 2)), "a": [0, 0], "b": 1, "h": 0}
NOTHING |= {"lower": [-np.inf] * 2, "upper": [np.inf] * 2}
START_AT_A_STATIONARY_POINT = {
    "a maximum": ({"q": -np.eye(2), "g": np.eye(2)}, -1),
    "a saddle": ({"q": np.diag([1, -1]), "g": np.eye(2)}, -1),
    "a saddle without a diagonal": ({"q": [[0, 1], [1, 0]], "g": np.eye(2)}, -1),
    "a saddle that the steps lead to": ({"q": np.diag([1, -1]), "c": [-2, 0], "g": np.diag([0, 1])}, -2),
    "a weak saddle": ({"q": np.diag([1, -1e-3]), "c": [-2, 0], "g": np.diag([0, 1])}, -1.001),
    "a maximum without curvature": ({"k": -1, "lower": [-1, -1], "upper": [1, 1]}, -2),
    "a saddle on a bound": ({"q": np.diag([1, -1]), "c": [-2, 0], "lower": [-9, 0], "upper": [9, 1]}, -2),
    "an equality without a gradient": ({"q": np.diag([1, 2]), "h": 1}, 1),
    "an inequality without a gradient": ({"q": np.diag([1, 2]), "g": -np.eye(2), "b": -1}, 1),
}


@all_solvers
@pytest.mark.parametrize("case", START_AT_A_STATIONARY_POINT)
def test_a_search_leaves_a_stationary_point_that_is_no_minimum(name, case):
    params, least = START_AT_A_STATIONARY_POINT[case]
    result = solve(QUADRATIC, {key: np.array([value], float) for key, value in (NOTHING | params).items()}, name)
    assert result.success[0], result.explain()
    close(result.f, least, atol=2e-4)  # an equality has a tolerance


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_newton_leaves_a_large_saddle_and_stays_in_a_large_flat_valley(x64):
    def objective(x, p):
        return jnp.sum((x[2:] - 1) ** 2) + p[0] * (x[0] ** 2 - 1) ** 2 + p[1] * (x[0] ** 2 + x[1] ** 2 - 1) ** 2

    problem = jd.Problem(objective, equalities=lambda x, p: x[2] - x[3], x0=np.zeros(80))
    with jax.enable_x64(x64):
        for weights, flat in [([1.0, 0.0], "x[1]"), ([0.0, 1.0], "x[")]:
            result = solve(problem, np.array([weights]))
            assert result.status[0] == Status.DEGENERATE and result.success[0] and result.f[0] < 1e-6
            assert f"along: {flat}" in result.explain() and "x[2]" not in result.explain()


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.slow)])
@all_solvers
def test_a_huge_or_infinite_limit_switches_its_constraint_off(name, x64):
    with jax.enable_x64(x64):
        for off in (1e12, 1e20, np.inf):
            for limits in ([2, off, 2], [off, 2, 3]):
                result = family(name, *({"a": [[1, 1], [-1, -1]], "b": [limit, -1]} for limit in limits))
                close(result.f, [max(4 - limit, 0) ** 2 / 2 for limit in limits], atol=1e-6 if x64 else 1e-3)
                assert result.converged.all() and (result.changed[1:].all() or off < 1e18)


def test_an_infinite_limit_holds_for_populations_trackers_and_derivatives():
    limits = [{"a": np.eye(2), "b": [1, np.inf]}]
    close(family("mode", *limits, evaluations=10_000).f, 1, atol=1e-4)
    tracker = jd.Tracker(([-5.0], [5.0]), "mode")
    tracker.tell(tracker.ask()[:, 0], np.full(len(tracker.pending), -np.inf))
    assert tracker.best.feasible
    first = {key: leaf[0] for key, leaf in schedule(*limits).items()}
    close(jd.sensitivity(FAMILY, first, [1.0, 2.0]).multipliers.inequalities, [2, 0])


def control(horizon, ceiling=1.0):
    """A double integrator goes from rest at 0 to rest at `target`, and its position may not pass the ceiling."""

    def model(x, target):
        position, velocity = (jnp.append(0.0, x[name]) for name in ("position", "velocity"))
        dynamics = [jnp.diff(position) - velocity[:-1] / 10, jnp.diff(velocity) - x["force"] / 10]
        equalities = {"dynamics": jnp.stack(dynamics), "arrival": position[-1] - target, "rest": velocity[-1]}
        return jnp.sum(x["force"] ** 2), None, equalities

    x0 = dict.fromkeys(("position", "velocity", "force"), np.zeros(horizon))
    lower = {"position": None, "velocity": None, "force": -1}
    return jd.Problem.from_function(model, x0=x0, bounds=(lower, {"position": ceiling, "velocity": None, "force": 1}))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "horizon"), [("newton", 4), ("newton", 30), (LOCAL, 4)])
def test_a_boundary_condition_that_repeats_a_bound_is_named_with_it(name, horizon):
    target = horizon**2 / 1000
    result = solve(control(horizon, ceiling=target), [target], name)
    assert result.success[0], result.explain()
    if name == "newton":  # `hybrid` ends at the edge of the equality's tolerance, where the bound is inactive
        dependent = re.search("linearly dependent: (.*)", result.explain())[1]
        assert result.status[0] == Status.DEGENERATE and "equalities['arrival']" in dependent
        assert f"the upper bound of x['position'][{horizon - 1}]" in dependent and "force" not in dependent
        assert solve(control(horizon, ceiling=2 * target), [target], name).converged[0]


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [6, 30])
def test_an_infeasible_linear_problem_ends_at_the_least_violation_of_a_linear_program(horizon):
    problem, targets = control(horizon, ceiling=np.inf), np.array([1.05, 1.5, 4, 30]) * horizon**2 / 400
    size = 3 * horizon

    def residuals(x, target):
        point = dict(zip(("force", "position", "velocity"), jnp.split(x, 3), strict=True))
        return jnp.hstack([leaf.ravel() for leaf in jax.tree.leaves(problem.evaluate(point, target).equalities)])

    def least_violation(target):
        matrix, offset = jax.jacfwd(residuals)(np.zeros(size), target), residuals(np.zeros(size), target)
        identity = np.eye(len(offset))
        return optimize.linprog(
            np.repeat([0, 1], [size, len(offset)]),
            np.block([[matrix, -identity], [-matrix, -identity]]),
            problem.equality_tolerance + np.concatenate([-offset, offset]),
            bounds=[(-1, 1)] * horizon + [(None, None)] * (2 * horizon) + [(0, None)] * len(offset),
        ).fun

    result = solve(problem, targets)
    assert (result.status == Status.INFEASIBLE).all()
    close(result.violation, [least_violation(target) for target in targets], rtol=1e-4)


def test_a_limit_on_iterations_is_told_from_a_budget():
    text = family("newton[iterations=2]", BELOW).explain()
    assert "`iterations`" in text and "`evaluations`" not in text
    text = family("newton", BELOW, evaluations=12).explain()
    assert "`evaluations`" in text and "`iterations`" not in text
    assert family("newton", BELOW).explain().startswith("Every environment is CONVERGED")


@pytest.mark.parametrize("name", ["newton", "hybrid"])
def test_a_tolerance_of_another_library_suggests_accuracy(name):
    with pytest.raises(ValueError, match="set 'accuracy'"):
        jd.Solver(f"{name}[tol=1e-6]")
    with pytest.raises(ValueError, match="accuracy must be"):
        jd.Solver(f"{name}[accuracy=-1]")


def test_the_detectors_tolerance_warns_for_newton_alone(recwarn):
    jd.Solver("hybrid[tolerance=1e-6]")
    assert not recwarn
    with pytest.warns(UserWarning, match="noise level.*`accuracy`"):
        jd.Solver("newton[tolerance=1e-6]")


# An environment of `FAMILY`, its status, what the explanation names and does not, and the advised change.
REMEDIES = {
    "dependent": (
        {"a": [[1, 0], [2, 0]], "b": [1, 2]},
        Status.DEGENERATE,
        r"dependent: inequalities\[0\], inequalities\[1\]\.\n  Remove or loosen",
        {"b": [1, 3]},
    ),
    "weakly active": (
        BELOW | {"b": [1, 2]},
        Status.DEGENERATE,
        r"multiplier of 0: inequalities\[1\]\.\n.*move their limits",
        {"b": [1, 2.1]},
    ),
    "flat": ({"weight": [1, 0]}, Status.DEGENERATE, r"along: x\[1\]\.\n.*quadratic term", {"weight": [1, 1e-3]}),
    "infeasible": (
        BELOW | {"b": [1, -7]},
        Status.INFEASIBLE,
        r"Violated: inequalities\[1\] by 2\.\n.*the lower bound of x\[1\]\.\n  Relax",
        {"b": [1, -4.9]},
    ),
    "unbounded": (
        {"weight": [1, 0], "slope": [0, 1], "lower": [-5, -np.inf]},
        Status.UNBOUNDED,
        r"as x\[1\] falls\.\n  Add the bound",
        {"lower": [-5, -5]},
    ),
    "not finite": (
        BELOW | {"b": [1, np.nan]},
        Status.NOT_FINITE,
        r"at x: inequalities\[1\]\.\n.*parameters",
        {"b": [1, 1]},
    ),
}


@all_solvers
@pytest.mark.parametrize("case", REMEDIES)
def test_the_explanation_names_the_cause_and_a_remedy_that_works(name, case):
    environment, status, pattern, remedy = REMEDIES[case]
    result = family(name, environment)
    assert result.status[0] == status and result.success[0] == (status == Status.DEGENERATE), result.explain()
    assert re.search(f"^Environments? 0.*: {status.name}\n(.*\n)*.*{pattern}", result.explain()), result.explain()
    assert np.isnan(result.multipliers.inequalities[0]).all() != result.success[0]
    assert family(name, environment | remedy).converged.all()


@pytest.mark.slow
@local_solvers
def test_a_kink_is_named_and_its_reformulation_converges(name):
    result = family(name, {"kink": [0, 1], "slope": [0, 0.3]})
    assert result.status[0] == Status.STALLED and not result.success[0]
    assert re.search(r"largest in: x\[1\]\.\n.*new variable with two inequalities", result.explain()), result.explain()
    smooth = jd.Problem(
        lambda x, p: jnp.sum((x[:2] - 2) ** 2) + 0.3 * x[1] + x[2],
        inequalities=lambda x, p: [x[1] - 2 - x[2], 2 - x[1] - x[2]],
        x0=np.zeros(3),
    )
    assert solve(smooth, name=name).converged[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", [LOCAL, "hybrid"])
def test_a_point_that_the_budget_cannot_check_is_a_success_with_the_cost_of_the_check(name):
    problem = jd.Problem(lambda x, p: jnp.sum((x - 2) ** 2), inequalities=lambda x, p: x[0] - 1, x0=np.zeros(40))
    result = solve(problem, name=name, evaluations=800)
    assert result.status[0] == Status.OUT_OF_BUDGET and result.success[0] and not result.converged[0]
    close(result.multipliers.inequalities, [[2]], rtol=1e-5)
    enough = int(re.search(r"The check needs \d+ evaluations.* to (\d+)", result.explain())[1])
    assert solve(problem, name=name, evaluations=enough).converged[0]


def test_a_population_has_no_success_and_no_multipliers():
    result = family("mode", BELOW, evaluations=10_000)
    assert not result.success.any() and all(np.isnan(leaf).all() for leaf in result.multipliers)
    assert result.explain().startswith("Environments 0, 1, 2: OUT_OF_BUDGET\n  This solver has no test of optimality")
    assert family("hybrid", BELOW, x0=result.x[0]).converged.all()


@all_solvers
def test_the_multipliers_of_a_worked_example(name):
    """∇f = 2 (x − 2) at the vertices (1, 0.5), (3, −1) and (1, 1)."""
    one_of_each = {"a": [[1, 0], [0, 0]], "upper": [5, 0.5]}
    result = family(name, one_of_each, {"lower": [3, -5], "c": [0, 1], "d": -1}, BELOW)
    close(result.multipliers.inequalities, [[2, 0], [0, 0], [2, 2]], atol=1e-6)
    close(result.multipliers.equalities, [[0], [6], [0]], atol=3e-4)  # which has a tolerance
    close(result.multipliers.lower, [[0, 0], [2, 0], [0, 0]], atol=1e-6)
    close(result.multipliers.upper, [[0, 3], [0, 0], [0, 0]], atol=1e-6)


def test_newton_has_the_multipliers_of_a_fixed_variable():
    result = family("newton", {"lower": [3, -5], "upper": [3, 5]}, {"lower": [1, -5], "upper": [1, 5]})
    close(result.multipliers.lower[:2, 0], [2, 0], atol=1e-6)
    close(result.multipliers.upper[:2, 0], [0, 2], atol=1e-6)


@pytest.mark.slow
@local_solvers
def test_a_coarse_accuracy_is_met_with_fewer_evaluations(name):
    """Convex problems whose condition numbers are up to 1e6, against the certified optimum."""
    problem = jd.Problem(
        lambda x, p: p["offset"] + jnp.sum(p["weights"] * jnp.cosh(p["axes"] @ x - p["centre"]) - p["weights"]),
        inequalities=lambda x, p: jnp.stack([x @ x - p["radius"] ** 2, jnp.sum(x) - 1]),
        x0=np.zeros(6),
    )
    spent = np.zeros(2)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        params = {"axes": np.linalg.qr(rng.normal(size=(6, 6)))[0], "centre": rng.normal(size=6)}
        params |= {
            "weights": 10 ** rng.uniform(-3, 3, 6),
            "radius": rng.uniform(0.5, 4),
            "offset": 10.0 ** (seed % 5 - 2),
        }
        params = jax.tree.map(lambda leaf: np.asarray(leaf)[None], params)
        exact, coarse = (solve(problem, params, jd.Solver(name).replace(accuracy=each)) for each in (0.0, 1e-3))
        assert exact.converged[0] and coarse.success[0] and coarse.f[0] - exact.f[0] <= 1e-3 * abs(exact.f[0])
        assert coarse.evaluations[0] <= exact.evaluations[0]
        spent += exact.evaluations[0], coarse.evaluations[0]
    assert spent[1] < 0.9 * spent[0]
    assert coarse.status[0] == Status.ACCEPTABLE and "set `accuracy` to 0" in coarse.explain()
    assert solve(problem, params, jd.Solver(name).replace(accuracy=0.0), x0=coarse.x[0]).converged[0]


def test_the_table_has_the_index_of_the_schedule():
    problem = jd.Problem(lambda x, p: (x[0] - p["load"]) ** 2, bounds=(-5, 5), parameters=["load"])
    hours = pd.date_range("2030-03-31", periods=3, freq="h", tz="Europe/Paris", name="time")
    loads = pd.DataFrame({"load": [1.0, 2.0, 3.0]}, hours)
    result = solve(problem, loads, "mode")
    pd.testing.assert_index_equal(result.to_frame().index, hours)
    close(result.to_frame()["x[0]"], loads.load, atol=0.01)
    assert solve(problem, loads, "mode", runs=2).to_frame().loc[hours[1], "environment"].tolist() == [1, 1]
    both = jax.tree.map(
        jnp.append, *(each._replace(state=None) for each in (result, solve(problem, loads[::-1], "mode")))
    )
    assert both.to_frame().index.tolist() == list(range(6))


@pytest.mark.slow
def test_newton_passes_a_point_of_inflection():
    problem = jd.Problem(lambda x, p: (x[0] - 2) ** 3 + x[1] ** 2, bounds=([0.0, -1.0], [np.inf, 1.0]), x0=[3.0, 0.5])
    for start in (3.0, 2.1, 4.7, 30.0):
        result = solve(problem, x0=[start, 0.5])
        assert result.converged[0]
        close(result.f, -8, atol=1e-6)


@pytest.mark.slow
def test_newton_ends_inside_many_nearly_parallel_inequalities():
    """The best uniform approximation of t² by a t + b eᵗ on a fine grid, against a linear program."""
    t = np.linspace(0, 2, 501)
    basis = np.column_stack([t, np.exp(t)])
    rows = np.block([[-np.ones((501, 1)), basis], [-np.ones((501, 1)), -basis]])
    limits = np.concatenate([t**2, -(t**2)])
    problem = jd.Problem(lambda x, p: x[0], inequalities=lambda x, p: rows @ x - limits, x0=np.zeros(3))
    result = solve(problem, name="newton[iterations=100]")
    assert result.success[0], result.explain()
    close(result.f, optimize.linprog([1, 0, 0], rows, limits, bounds=(None, None)).fun, rtol=1e-7)


@pytest.mark.slow
def test_a_population_that_misses_an_equality_does_not_blame_the_model():
    problem = jd.Problem(lambda x, _: x @ x, equalities=lambda x, _: 1e6 * (x[0] - x[1] - 1), bounds=(-5, [5, 5]))
    text = jd.solve(problem, np.zeros(1), key=jax.random.key(0), solver="mode", evaluations=200).explain()
    assert "INFEASIBLE" in text and "'hybrid' can" in text and "Relax" not in text
