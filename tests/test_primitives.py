"""The feasibility order, the random numbers and the quadratic program, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from support import KEY

from jaxdcop import ranking
from jaxdcop.draws import Draws, key_at, seed_of
from jaxdcop.gradients.qp import solve_qp
from jaxdcop.ranking import Population, Values


@jax.jit
def ranked(values):
    points = Population(values.f, values.f, ranking.violation(values, 1e-4))
    pairs = ranking.better(jax.tree.map(lambda a: a[:, None], points), jax.tree.map(lambda a: a[None], points))
    return points.order(), ranking.elite(points, 7), ranking.best_index(points), pairs


@pytest.mark.parametrize("size", [30, 450])
@pytest.mark.parametrize("seed", range(12))
def test_the_order_is_that_of_sorted_tuples(seed, size):
    rng = np.random.default_rng(seed)
    # Differences far below float32's, exact ties, and values that are not finite.
    f = rng.choice([-30665.5, 0.0, 1e300], size, p=[0.8, 0.1, 0.1]) + 1e-9 * rng.integers(9, size=size)
    f[0] = -1e9
    g = rng.choice([-1.0, 0.0, 1e-60, 2.0, 2 + 1e-12], (size, 2)) + (seed % 3 == 0) * 3
    h = rng.choice([0.0, 5e-5, -2e-4], (size, 1), p=[0.6, 0.3, 0.1])
    for array in (f, g, h):
        array[rng.integers(size)] = rng.choice([np.nan, np.inf, -np.inf])

    def key(i):
        if not np.isfinite([f[i], *g[i], *h[i]]).all():
            return (np.inf, 0)
        excess = np.maximum(g[i], 0).sum() + np.maximum(np.abs(h[i]) - 1e-4, 0).sum()
        return (excess, f[i] if excess == 0 else 0)

    order, elite, best, pairs = ranked(Values(f, g, h))
    keys = [key(i) for i in range(size)]
    truth = sorted(range(size), key=keys.__getitem__)
    assert order.tolist() == truth and sorted(elite.tolist()) == sorted(truth[:7]) and best == truth[0]
    assert pairs.tolist() == [[a < b for b in keys] for a in keys]


def test_draws_have_their_distributions_and_are_independent():
    draws = Draws(KEY)
    u, v = np.asarray(draws.uniform(2000, 50)), np.asarray(draws.uniform(2000, 50))
    assert stats.kstest(u.ravel(), "uniform").pvalue > 0.001
    assert stats.kstest(np.asarray(draws.normal(50_000)), "norm").pvalue > 0.001
    assert stats.chisquare(np.bincount(draws.integers(7, 50_000), minlength=7)).pvalue > 0.001
    steps = np.asarray(jax.vmap(lambda n: Draws(key_at(seed_of(KEY), n, 1)).uniform(50))(jnp.arange(2000)))
    for a, b in ((u, v), (u[1:], u[:-1]), (u[:, 1:], u[:, :-1]), (steps[1:], steps[:-1])):
        assert stats.chisquare(np.histogram2d(a.ravel(), b.ravel(), 16)[0].ravel()).pvalue > 0.001


def test_draws_depend_on_neither_shape_nor_precision():
    wide = np.asarray(Draws(KEY).uniform(9, 20))
    with jax.enable_x64(False):
        np.testing.assert_array_equal(Draws(KEY).uniform(4, 3), wide[:4, :3])


@pytest.mark.parametrize("size", [1, 7, 100])
def test_shuffles_are_permutations_that_part_neighbours(size):
    places = np.asarray(jax.vmap(lambda key: Draws(key).shuffle(jnp.arange(size), size))(jax.random.split(KEY, 4000)))
    assert (np.sort(places, axis=1) == np.arange(size)).all()
    np.testing.assert_allclose(places.mean(axis=0), (size - 1) / 2, rtol=0.05)
    if size == 100:
        assert np.mean((places[:, 1:] < 50) == (places[:, :-1] < 50)) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("seed", range(30))
def test_the_elastic_qp_matches_scipy(seed):
    rng = np.random.default_rng(seed)
    root, gradient, matrix = rng.normal(size=(4, 4)), 3 * rng.normal(size=4), rng.normal(size=(7, 4))
    hessian = root @ root.T + 0.1 * np.eye(4)
    matrix[1], matrix[2] = 2 * matrix[0], matrix[2] * (seed % 2)  # dependent and empty rows
    high = rng.normal(size=7)
    low, cap = high - rng.choice([0, 0.5, np.inf], 7), rng.choice([0.5, 50.0], 7)

    def cost(step):
        outside = np.maximum(0, np.maximum(matrix @ step - high, low - matrix @ step))
        return gradient @ step + step @ hessian @ step / 2 + cap @ outside

    finite_low = np.maximum(low, -1e6)
    oracle = optimize.minimize(
        lambda z: gradient @ z[:4] + z[:4] @ hessian @ z[:4] / 2 + cap @ z[4:],
        np.r_[np.zeros(4), np.full(7, 9)],
        jac=lambda z: np.r_[gradient + hessian @ z[:4], cap],
        method="SLSQP",
        bounds=[(None, None)] * 4 + [(0, None)] * 7,
        constraints=optimize.LinearConstraint(
            np.block([[matrix, -np.eye(7)], [-matrix, -np.eye(7)]]), ub=np.r_[high, -finite_low]
        ),
        options={"ftol": 1e-13, "maxiter": 500},
    )
    found = jax.device_get(jax.jit(solve_qp)(np.linalg.inv(hessian), gradient, matrix, low, high, cap))
    assert cost(found.step) <= cost(oracle.x[:4]) + 1e-8
    np.testing.assert_allclose(found.step, oracle.x[:4], atol=1e-4)
    np.testing.assert_allclose(gradient + hessian @ found.step + found.multipliers @ matrix, 0, atol=1e-8)
