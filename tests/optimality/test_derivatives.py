"""Derivatives through `solve`, against worked examples and central differences of SciPy's solutions."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import BELOW, CHECK, FAMILY, KEY, schedule

import jaxdcop as jd
from jaxdcop._support.trees import take

close = np.testing.assert_allclose
family = pytest.mark.xdist_group("derivatives")


def outputs(environments):
    result = jd.solve(FAMILY, environments, key=KEY)
    return {"x": result.x, "f": result.f, "violation": result.violation}, result.converged


REVERSE, FORWARD = (jax.jit(transform(outputs, has_aux=True)) for transform in (jax.jacrev, jax.jacfwd))


def derivatives(*environments):
    """Those of each environment by its own params. Both modes agree, and nothing leaks or is NaN."""
    (reverse, converged), (forward, _) = (function(schedule(*environments)) for function in (REVERSE, FORWARD))
    own = {}
    for output, by_input in jax.device_get(reverse).items():
        for name, jacobian in by_input.items():
            close(jacobian, forward[output][name], atol=1e-9, equal_nan=False)
            blocks = np.moveaxis(jacobian, 2 if output == "x" else 1, 1)
            assert not blocks[~np.eye(3, dtype=bool)].any()
            own[output, name] = blocks[range(3), range(3)]
    return own, converged.tolist()


@family
def test_an_inactive_an_active_and_a_weakly_active_constraint():
    d, converged = derivatives(*(BELOW | {"centre": [p, 0]} for p in (0.5, 2, 1)))
    close(d["x", "centre"][:2, 0, 0], [1, 0], atol=1e-6)
    assert converged == [True, True, False]


@family
def test_a_limit_as_a_constraint_a_bound_and_a_constraint_listed_twice():
    d, converged = derivatives(BELOW | {"b": [1, 9]}, {"upper": [1, 5]}, {"a": [[1, 0], [1, 0]]})
    for output, expected in (("x", [1, 0]), ("f", -2)):
        for derivative in (d[output, "b"][0, ..., 0], d[output, "upper"][1, ..., 0], d[output, "b"][2].sum(axis=-1)):
            close(derivative, expected, atol=1e-6)
    assert converged == [True, True, False]


@family
def test_an_equality_a_fixed_variable_and_nan_elsewhere():
    fixed = {"lower": [1, -5], "upper": [1, 5]}
    d, converged = derivatives({"centre": [0, 0], "c": [1, 1], "d": 1}, fixed, BELOW | {"fails_below": 0})
    close(d["x", "d"][0], [0.5, 0.5], rtol=1e-6)
    close(d["f", "d"][0], 1, rtol=1e-3)
    close(d["x", "lower"][1] + d["x", "upper"][1], [[1, 0], [0, 0]], atol=1e-9)
    close(d["f", "b"][2], [-2, -2], rtol=1e-6)
    assert all(converged)


@family
def test_infeasible_and_failed_environments_are_flagged_and_spoil_nothing():
    d, converged = derivatives(BELOW | {"b": [-7, 1]}, {"fails_below": 99}, BELOW)
    assert converged == [False, False, True]
    close(d["violation", "b"], [[-1, 0], [0, 0], [0, 0]], atol=1e-9)
    close(d["violation", "lower"][0], [1, 0], atol=1e-9)
    close(d["f", "b"][2], [-2, -2], rtol=1e-6)


@family
def test_conflicting_constraints_and_a_minimum_that_is_not_unique():
    conflict = {"a": [[1, 0], [-3, 0]], "b": [0, -3]}  # x <= 0 and 3 x >= 3: the least violation is at x = 1
    d, converged = derivatives(conflict, {"weight": [1, 0]}, {"weight": [0, 0], "kink": 1})
    close(d["violation", "b"][0], [-1, -1 / 3], rtol=1e-6)
    assert converged == [False, False, False]


def test_values_captured_in_closures():
    def solution(p):
        problem = jd.Problem(
            objective=lambda x, _: jnp.sum((x - p[0]) ** 2),
            inequalities=lambda x, _: x[0] - p[1],
            bounds=(jnp.full(3, -5.0), jnp.array([5.0, p[2], 5.0])),
        )
        return jd.solve(problem, np.zeros(1), key=KEY).x[0]

    close(jax.jacrev(solution)(jnp.array([2.0, 1.0, 0.5])), [[0, 1, 0], [0, 0, 1], [1, 0, 0]], atol=1e-6)


@pytest.mark.slow
def test_a_nan_derivative_of_a_shared_parameter_stays_in_its_environment():
    problem = jd.Problem(
        objective=lambda x, p: (x[0] - 2) ** 2, inequalities=lambda x, p: x - jnp.sqrt(p), bounds=([-5], [5])
    )
    gradient = jax.grad(lambda p: jd.solve(problem, jnp.stack([p, -p]), key=KEY, runs=2).f[:, 0].mean())(1.0)
    assert gradient == pytest.approx(-1, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["hybrid", "newton"])
def test_second_derivatives_against_closed_forms(solver):
    """min exp(x0) - p0 x0 + x1⁴ with x1 >= p1 has x = (log p0, p1) and f = p0 - p0 log p0 + p1⁴."""
    problem = jd.Problem(
        lambda x, p: jnp.exp(x[0]) - p[0] * x[0] + x[1] ** 4, inequalities=lambda x, p: p[1] - x[1], x0=np.zeros(2)
    )

    def outputs(p):
        result = jd.solve(problem, p[None], key=KEY, solver=solver)
        return result.f[0], result.x[0, 0]

    of_f, of_x = jax.jit(jax.hessian(outputs))(jnp.array([2.0, 0.5]))
    close(of_f, np.diag([-1 / 2, 12 * 0.5**2]), atol=1e-6)
    close(of_x, np.diag([-1 / 4, 0]), atol=1e-6)


def test_only_a_differentiated_call_pays_and_not_by_the_budget():
    def program(transform, budget):
        function = transform(lambda s: jd.solve(FAMILY, s, key=KEY, evaluations=budget).f.sum())
        return str(jax.make_jaxpr(function)(schedule(BELOW)))

    small, large = program(jax.grad, 1000), program(jax.grad, 1_000_000)
    assert "custom_linear_solve" in small and "custom_linear_solve" not in program(lambda f: f, 1000)
    assert small.count("\n") == pytest.approx(large.count("\n"), abs=5) and "199996]" not in large


def scipy_solution(problem, params, start):
    """SLSQP, in box-scaled variables. Equalities are exact here."""
    lower, width = problem.bounds[0], problem.bounds[1] - problem.bounds[0]
    u = (start - lower) / width
    values, jacobian = partial(_values, problem), partial(_jacobian, problem)
    sizes = [np.maximum(np.abs(part).max(axis=-1), 1e-9) for part in jacobian(u, params)]

    def part(index, sign):
        return {
            "fun": lambda u: sign * np.array(values(u, params)[index]) / sizes[index],
            "jac": lambda u: sign * np.array(jacobian(u, params)[index]) / np.asarray(sizes[index])[..., None],
        }

    constraints = [{"type": kind, **part(i, -1)} for i, kind in ((1, "ineq"), (2, "eq")) if len(sizes[i])]
    u = optimize.minimize(
        x0=u,
        **part(0, 1),
        method="SLSQP",
        bounds=optimize.Bounds(0, 1),
        constraints=constraints,
        options={"ftol": 1e-16, "maxiter": 1000},
    ).x
    return np.append(lower + width * u, values(u, params).f)


def _scaled(problem, u, params):
    return problem.evaluate(problem.bounds[0] + u * (problem.bounds[1] - problem.bounds[0]), params)


_values, _jacobian = jax.jit(_scaled), jax.jit(jax.jacfwd(_scaled, 1))


@pytest.mark.parametrize("name", ["g04", "g06", "g07", "g09", "g10", "g24", "g05"])
@pytest.mark.slow
def test_against_central_differences_of_scipy(name):
    problem = jd.benchmarks.cec2006(name)
    if name == "g05":  # two inequalities, then three equalities
        b, start = np.array([0.1, 0.2, 1.0, -2.0, 0.5]), np.array([680, 1026, 0.1, -0.4])
    else:
        b, start = next((np.array(e["b"]), np.array(e["x"])) for e in CHECK[name] if e["status"] == "feasible")

    def solution(b):
        result = jd.solve(problem, b[None], key=KEY, evaluations=3000)
        return jnp.append(result.x[0], result.f[0]), result.converged[0]

    found, converged = jax.jit(jax.jacfwd(solution, has_aux=True))(b)
    assert converged
    # Each step moves its constraint by about the same share of the box.
    normals = np.vstack(_jacobian(problem, (start - problem.bounds[0]) / np.diff(problem.bounds, axis=0)[0], b)[1:])
    steps = (1e-6 if name == "g06" else 1e-4) * np.abs(normals).max(axis=1)
    for k, step in enumerate(np.diag(steps)):
        up, down = (scipy_solution(problem, b + sign * step, start) for sign in (1, -1))
        expected = (up - down) / (2 * steps[k])
        noise = 1e-9 * np.append(np.diff(problem.bounds, axis=0), abs(up[-1])) / steps[k]
        assert np.abs(found[:-1, k] - expected[:-1]).max() <= 1e-3 * np.abs(expected[:-1]).max() + noise[:-1].max()
        assert abs(found[-1, k] - expected[-1]) <= 1e-3 * abs(expected[-1]) + noise[-1]


@family
def test_multipliers_of_each_kind():
    params = take(
        schedule({"a": [[2, 0], [0, 1]], "b": [2, 9], "lower": [-5, 3]}, {"c": [1, 1], "d": 1, "upper": [0, 5]}),
        slice(2),
    )
    first, second = jd.sensitivity(FAMILY, take(params, 0), [1, 3]), jd.sensitivity(FAMILY, take(params, 1), [0, 1])
    close(np.concatenate(first.multipliers), [1, 0, 0, 0, 2, 0, 0], atol=1e-12)
    close(np.concatenate(second.multipliers), [0, 0, 2, 0, 0, 2, 0], atol=1e-12)
    assert np.concatenate(first.active).tolist() == [True, False, True, False, True, False, False]
    assert max(first.residual, second.residual) < 1e-12
    # On the constraint, but the objective pulls away from it: no multiplier of the wrong sign may hide that.
    assert jd.sensitivity(FAMILY, take(schedule(BELOW | {"b": [3, 9]}), 0), [3, 2]).residual == pytest.approx(2)
    with pytest.raises(ValueError, match=r"\(2,\), got shape \(3,\)"):
        jd.sensitivity(FAMILY, take(params, 0), [1, 2, 3])


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "x64"), [("hybrid", False), ("newton", True)])
def test_a_non_finite_derivative_of_something_inactive_has_no_effect(solver, x64):
    """An infinite bound that is scaled, and slack constraints with √p at p = 0, also inside a loop."""

    def inequalities(x, p):
        looped = jax.lax.fori_loop(0, 2, lambda _, total: total + jnp.sqrt(p - 1) * x[1], 0.0)
        return jnp.stack([x[0] * jnp.sqrt(p - 1) - 9, looped - 9])

    problem = jd.Problem(
        lambda x, p: jnp.sum((x - 2) ** 2),
        inequalities=inequalities,
        bounds=lambda p: (-5, p * jnp.array([1, jnp.inf])),
        x0=np.zeros(2),
    )

    def outputs(p):
        result = jd.solve(problem, p[None], key=KEY, solver=solver)
        return jnp.append(result.x[0], result.f[0]), result.converged[0]

    with jax.enable_x64(x64):
        for transform in (jax.jacrev, jax.jacfwd):
            slopes, converged = transform(outputs, has_aux=True)(jnp.ones(()))
            close(slopes, [1, 0, -2], atol=1e-3)
            assert converged


@pytest.mark.slow
def test_an_infinite_derivative_of_something_active_is_not_zero():
    problem = jd.Problem(lambda x, p: (x[0] - 2) ** 2, inequalities=lambda x, p: x - jnp.sqrt(p), x0=[0.0])
    assert jax.grad(lambda p: jd.solve(problem, p[None], key=KEY).x[0, 0])(0.0) > 1e15


def test_an_infinite_derivative_of_the_minimiser_is_not_zero_in_forward_mode():
    problem = jd.Problem(lambda x, p: (x[0] - jnp.sqrt(p)) ** 2, x0=[1.0])
    assert jax.jacfwd(lambda p: jd.solve(problem, p[None], solver="newton").x[0, 0])(0.0) > 1e15


@pytest.mark.slow
def test_a_cond_on_a_parameter():
    problem = jd.Problem(lambda x, p: jax.lax.cond(p > 0, lambda: x[0] - p, lambda: x[0] - 2 * p) ** 2, x0=[0.0])
    close(jax.grad(lambda s: jd.solve(problem, s, key=KEY).x.sum())(jnp.array([1.0, -1.0])), [1, 2], rtol=1e-6)
