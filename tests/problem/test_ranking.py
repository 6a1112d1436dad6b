"""The feasibility order, against sorted tuples."""

import jax
import numpy as np
import pytest

from jaxdcop.problem import points as ranking
from jaxdcop.problem.points import Population, Values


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
