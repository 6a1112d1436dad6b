"""The quadratic program, against SciPy."""

import jax
import numpy as np
import pytest
from scipy import optimize

from jaxdcop.linalg.qp import solve_qp


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.parametrize("inactive_count", [0, 40], ids=["full", "factored"])
def test_the_elastic_qp_matches_scipy(seed, inactive_count):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(4, 4))
    gradient = 3 * rng.normal(size=4)
    matrix = rng.normal(size=(7, 4))
    hessian = root @ root.T + 0.1 * np.eye(4)
    matrix[1] = 2 * matrix[0]  # a dependent constraint
    matrix[2] *= seed % 2  # a zero normal, for every other seed
    high = rng.normal(size=7)
    low = high - rng.choice([0, 0.5, np.inf], 7)
    cap = rng.choice([0.5, 50.0], 7)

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
    # Many inactive constraints select the factored tableau.
    extended = np.vstack([matrix, rng.normal(size=(inactive_count, 4))])
    far = np.full(inactive_count, 1e6)
    limits = np.r_[low, -far], np.r_[high, far], np.r_[cap, far]
    found = jax.device_get(jax.jit(solve_qp)(np.linalg.inv(hessian), gradient, extended, *limits))
    assert cost(found.step) <= cost(oracle.x[:4]) + 1e-8
    np.testing.assert_allclose(found.step, oracle.x[:4], atol=1e-4)
    np.testing.assert_allclose(gradient + hessian @ found.step + found.multipliers @ extended, 0, atol=1e-8)
