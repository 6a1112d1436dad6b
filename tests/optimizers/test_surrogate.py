"""The surrogate of `niching`, against quadratics whose coefficients are known, and against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxdcop as jd
from jaxdcop.optimizers.niching import surrogate
from jaxdcop.optimizers.niching import surrogate as surrogate_step
from jaxdcop.problem.space import make_space

D = 6
fitted = jax.jit(surrogate.fitted)
steps = jax.jit(surrogate_step.trust_region_steps, static_argnums=1)


def space():
    return make_space((jnp.full(D, -9.0), jnp.full(D, 9.0)), None, 1e-4, 0, 0, False)


def rotated(rng, condition, dimension=D):
    rotation = np.linalg.qr(rng.normal(size=(dimension, dimension)))[0]
    return rotation * np.geomspace(1, condition, dimension) @ rotation.T


def fit(known, x, f, repeats=1):
    known = surrogate.in_new_environment(known, x, f, space())
    for _ in range(repeats):
        known, models = fitted(known, jnp.zeros(D), jnp.eye(D))
    return known, models


def quadratic(x, hessian, minimum):
    return np.sum((x - minimum) @ hessian * (x - minimum), axis=1) / 2


@pytest.mark.parametrize("seed", range(4))
def test_it_learns_a_quadratic_and_then_follows_it_with_few_points(seed):
    rng = np.random.default_rng(seed)
    hessian, (before, after) = 10.0 ** rng.uniform(-6, 6) * rotated(rng, 1e3), rng.normal(size=(2, D)) / 2
    with jax.enable_x64(True):
        x = rng.normal(size=(56, D)) / D**0.5
        known, models = fit(
            surrogate.first_surrogate(space(), wanted=True), x, quadratic(x, hessian, before), repeats=4
        )
        assert np.allclose(models.hessian, hessian, atol=1e-5 * np.abs(hessian).max(), rtol=0)

        _, models = fit(known, x[: D + 2], quadratic(x[: D + 2], hessian, after) + 3 * hessian.max())
        assert models.determined
        assert np.allclose(-np.linalg.solve(models.hessian, models.gradient), after, atol=0.02)
        assert not fit(known, x[:D], quadratic(x[:D], hessian, after))[1].determined


def test_noise_raises_the_ridge_parameter():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(56, D)) / D**0.5
    with jax.enable_x64(True):
        first = surrogate.first_surrogate(space(), wanted=True)
        smooth, _ = fit(first, x, quadratic(x, rotated(rng, 10), 0), repeats=4)
        noisy, _ = fit(first, x, rng.normal(size=len(x)), repeats=4)
        assert smooth.ridge < 1e-5 and noisy.ridge > 0.1


@pytest.mark.parametrize("seed", range(4))
def test_a_step_solves_the_qp(seed):
    """One inequality that is active, one that is not, and an equality."""
    rng = np.random.default_rng(seed)
    hessian, gradient, jacobian = rotated(rng, 10), rng.normal(size=D) / 2, np.linalg.qr(rng.normal(size=(D, 3)))[0].T
    values = np.array([1.0, -9.0, 0.3])
    constraints = [
        optimize.LinearConstraint(jacobian[:2], ub=-values[:2]),
        optimize.LinearConstraint(jacobian[2], -values[2], -values[2]),
    ]
    expected = optimize.minimize(lambda u: gradient @ u + u @ hessian @ u / 2, np.zeros(D), constraints=constraints).x
    with jax.enable_x64(True):
        long, short = np.asarray(steps(surrogate.Models(gradient, hessian, values, jacobian, np.zeros(3), True), 2))
    assert np.allclose(long, expected, atol=5e-3)
    assert np.linalg.norm(short) < np.linalg.norm(long)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_niching_follows_a_narrow_valley(x64):
    rng = np.random.default_rng(1)
    hessian, minima = rotated(rng, 1e4, 10), np.cumsum(rng.normal(size=(5, 10)) / 3, axis=0)
    problem = jd.Problem(lambda x, minimum: (x - minimum) @ hessian @ (x - minimum), bounds=(-10, np.full(10, 10)))
    with jax.enable_x64(x64):
        result = jd.solve(problem, minima, key=jax.random.key(0), solver="niching", evaluations=600, runs=8)
    assert np.median(result.f[:, -1]) < 1e-3


@pytest.mark.slow
def test_without_the_surrogate_niching_fits_nothing_and_still_finds_the_minimum():
    problem = jd.Problem(lambda x, minimum: jnp.sum((x - minimum) ** 2), bounds=(-10, np.full(2, 10)))

    def solve(solver):
        return jd.solve(problem, np.array([1.0, 1.5]), key=jax.random.key(0), solver=solver)

    assert "eigh" in str(jax.make_jaxpr(lambda: solve("niching").x)())
    assert "eigh" not in str(jax.make_jaxpr(lambda: solve("niching[surrogate=false]").x)())
    np.testing.assert_allclose(solve("niching[surrogate=false]").x, [[1, 1], [1.5, 1.5]], atol=1e-2)
