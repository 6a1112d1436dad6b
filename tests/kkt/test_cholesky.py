"""Sparse factors against NumPy's dense solution, for each way in which a pattern is ordered."""

import jax
import numpy as np
import pytest

from jaxdcop._support.sparse import Pattern, Sparse
from jaxdcop.kkt.cholesky import cholesky
from jaxdcop.kkt.ordering import ordering

RNG = np.random.default_rng(0)


def sparse(matrix):
    row, column = (each.astype(np.int32) for each in np.nonzero(matrix))
    return Sparse(jax.numpy.asarray(matrix[row, column]), Pattern(row, column, matrix.shape))


def chain(size):
    return (np.eye(size - 2, size) + np.eye(size - 2, size, 1) + np.eye(size - 2, size, 2))[:, RNG.permutation(size)]


PATTERNS = {  # of J; and the eliminations, whether blocks are left, and the full rows that it should get
    "diagonal": (np.ones((2, 100)), (1, 0, 2)),
    "chain": (np.vstack([chain(403), np.ones(403)]), (0, 2, 1)),
    "network": (RNG.random((120, 150)) < 0.02, (2, 1, 0)),
    "small": (chain(20), (0, 1, 0)),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_a_solution_and_a_lack_of_curvature(name):
    mask, expected_ordering = PATTERNS[name]
    rng = np.random.default_rng(1)
    jacobian = mask * rng.normal(size=mask.shape)
    size = mask.shape[1]
    hessian = np.diag(rng.uniform(1, 2, size))
    weights = rng.uniform(0, 1e3, len(mask))
    right_hand_side = rng.normal(size=size)
    w = sparse(hessian)
    j = sparse(jacobian)
    order = ordering(w.pattern, j.pattern)
    assert (len(order.eliminations), min(order.band.count, 2), len(order.full_rows)) == expected_ordering

    @jax.jit
    def solve(diagonal):
        factors = cholesky(w, j, jax.numpy.asarray(weights), diagonal)
        return factors.solve(jax.numpy.asarray(right_hand_side)), factors.definite

    x, definite = solve(np.ones(size))
    expected = np.linalg.solve(hessian + jacobian.T @ np.diag(weights) @ jacobian + np.eye(size), right_hand_side)
    np.testing.assert_allclose(x, expected, atol=1e-9)
    assert definite and not any(solve(-1e6 * row)[1] for row in np.eye(size))
