"""`newton` against closed forms and SciPy, dense and sparse."""

import families
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import BELOW, FAMILY, schedule

import jaxdcop as jd
from jaxdcop import Status

close = np.testing.assert_allclose
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("newton")]


def solve(*environments, **options):
    return jd.solve(FAMILY, schedule(*environments), solver="newton", **options)


def test_limits_an_equality_and_moving_bounds():
    result = solve(BELOW, {"c": [1, 1], "d": 1}, {"lower": [3, -np.inf], "upper": [3, np.inf]})
    close(result.x, [[1, 1], [0.5, 0.5], [3, 2]], atol=1e-7)
    assert result.feasible.all() and result.converged.all() and result.changed.tolist() == [False, True, True]


@pytest.mark.parametrize("bounds", [None, (-9, 9)])
def test_no_constraints(bounds):
    problem = jd.Problem(lambda x, p: (x[0] - p) ** 2, bounds=bounds, x0=[0.0])
    with jax.enable_x64(False):
        result = jd.solve(problem, np.array([1.0, -2.0]), solver="newton")
    close(result.x[:, 0], [1, -2], rtol=1e-4)
    assert Status(result.status[0]) is Status.CONVERGED


def test_each_way_to_end_spoils_no_later_environment():
    unbounded = {"weight": [0, 1], "slope": [1, 0], "lower": [-np.inf] * 2, "fails_below": -np.inf}
    for environment, status in [
        (BELOW | {"b": [-7, 1]}, Status.INFEASIBLE),
        (unbounded, Status.UNBOUNDED),
        ({"fails_below": 99}, Status.NOT_FINITE),
        ({"a": [[1, 0], [1, 0]]}, Status.DEGENERATE),
    ]:
        result = solve(BELOW, environment, BELOW)
        assert result.status.tolist() == [Status.CONVERGED, status, Status.CONVERGED]
    close(solve({"a": [[1, 0], [-3, 0]], "b": [0, -3]}).violation, 1, rtol=1e-4)


def test_a_saddle_is_left_and_nan_is_stepped_around():
    result = solve({"weight": [1, -1], "centre": [0, 0.1]}, {"centre": [-1, 0], "fails_below": -1.001})
    close(np.abs(result.x[:2]), [[0, 5], [1, 0]], atol=1e-6)


def test_a_budget_is_never_exceeded_and_a_small_change_is_cheap():
    environments = (BELOW, BELOW | {"b": [1.01, 1]})
    first, later, _ = solve(*environments).evaluations.tolist()
    for budget in (1, 7, 20, first - 1, first + 10):
        result = solve(*environments, evaluations=budget)
        assert result.evaluations.max() <= budget
        assert result.status[0] == (Status.CONVERGED if budget >= first else Status.OUT_OF_BUDGET)
    assert later < first and later <= 40


@pytest.mark.parametrize("family", [families.control(40), families.portfolio(150)], ids=["banded", "full rows"])
def test_sparse_problems_and_their_derivatives_against_scipy(family):
    problem, params = family.problem(), family.schedule[0]

    def optimum(params):
        result = jd.solve(problem, params[None], solver="newton")
        return (result.f[0], result.x[0]), result.converged[0]

    direction = np.random.default_rng(0).normal(size=len(params))
    along = jax.jit(lambda params: jax.jvp(optimum, (params,), (direction,), has_aux=True))
    (f, _), tangents, converged = along(params)
    for tangent, up, down in zip(
        tangents, along(params + 1e-5 * direction)[0], along(params - 1e-5 * direction)[0], strict=True
    ):
        close(tangent, (up - down) / 2e-5, atol=2e-3 * np.abs(tangent).max())

    def part(index, sign=1):
        def function(x):
            return sign * family.model(families.JAX, x, params)[index]

        return {"fun": jax.jit(function), "jac": jax.jit(jax.jacrev(function))}

    constraints = [part(1, -1) | {"type": "ineq"}, part(2) | {"type": "eq"}]
    options = {"bounds": np.transpose(family.bounds), "tol": 1e-12, "options": {"maxiter": 1000}}
    peer = optimize.minimize(**part(0), x0=family.x0, constraints=constraints, **options)
    assert peer.success and converged and f == pytest.approx(peer.fun, abs=1e-7)
    lowered = along.trace(params).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in lowered


def test_a_study_without_a_budget_in_float32():
    results = jd.run("g04", "newton", runs=2, precision="float32", progress=False)
    frame, best = results.to_frame(), results.references["g04"]["f"]
    close(frame.f[frame.run == 1], best, rtol=1e-3)
    assert frame.feasible.all() and results.evaluations == [0]


def test_what_it_cannot_serve_names_the_solver_that_can():
    with pytest.raises(ValueError, match="'hybrid'"):
        jd.solve(jd.Problem(lambda x, _: jnp.sum(x), bounds=([0], [3]), integers=True), np.zeros(1), solver="newton")
    with pytest.raises(ValueError, match="'hybrid'"):
        jd.Tracker(([0], [1]), "newton")
