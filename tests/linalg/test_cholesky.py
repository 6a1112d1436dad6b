"""Sparse factors against NumPy's dense solution, for each kind of pattern and each size of tile."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdcop.linalg.analysis import SparseFactor, elimination_tree, structure, tiling
from jaxdcop.linalg.cholesky import cholesky, sparse_cholesky
from jaxdcop.linalg.matrices import Pattern, Sparse, Summation

RNG = np.random.default_rng(0)


def sparse(matrix):
    row, column = (each.astype(np.int32) for each in np.nonzero(matrix))
    return Sparse(jnp.asarray(matrix[row, column]), Pattern(row, column, matrix.shape))


def chain(size):
    return (np.eye(size - 2, size) + np.eye(size - 2, size, 1) + np.eye(size - 2, size, 2))[:, RNG.permutation(size)]


def mesh(side):
    line = np.eye(side, k=-1) + np.eye(side) + np.eye(side, k=1)
    return np.kron(line, np.eye(side)) + np.kron(np.eye(side), line) > 0


PATTERNS = {  # of J; and whether the factor should be sparse, and how many rows of J are full
    "diagonal": (np.ones((2, 100)), (True, 2)),
    "chain with a budget": (np.vstack([chain(403), np.ones(403)]), (True, 1)),
    "chain with a shared variable": (np.column_stack([np.ones(401), chain(403)]), (True, 0)),
    "network": (RNG.random((120, 150)) < 0.02, (True, 0)),
    "mesh": (mesh(16), (True, 0)),
    "almost full": (RNG.random((400, 400)) < 0.04, (False, 0)),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_a_solution_and_a_lack_of_curvature(name):
    mask, expected_structure = PATTERNS[name]
    rng = np.random.default_rng(1)
    jacobian = mask * rng.normal(size=mask.shape)
    size = mask.shape[1]
    hessian = np.diag(rng.uniform(1, 2, size))
    weights = rng.uniform(0, 1e3, len(mask))
    right_hand_side = rng.normal(size=size)
    w = sparse(hessian)
    j = sparse(jacobian)
    found = structure(w.pattern, j.pattern)
    assert (found.tiled is not None, len(found.full_rows)) == expected_structure

    @jax.jit
    def solve(diagonal):
        factors = cholesky(w, j, jnp.asarray(weights), diagonal)
        return factors.solve(jnp.asarray(right_hand_side)), factors.definite

    x, definite = solve(np.ones(size))
    expected = np.linalg.solve(hessian + jacobian.T @ np.diag(weights) @ jacobian + np.eye(size), right_hand_side)
    np.testing.assert_allclose(x, expected, atol=1e-9)
    assert definite and not any(solve(-1e6 * row)[1] for row in np.eye(size)[::7])


@pytest.mark.parametrize("size", [1, 4, 8, 16])
def test_each_size_of_tile_on_separate_parts_under_vmap(size):
    rng = np.random.default_rng(size)
    mask = np.zeros((140, 140))
    mask[:81, :81] = mesh(9)
    mask[81:135, 81:135] = rng.random((54, 54)) < 0.03
    halves = mask * rng.normal(size=(3, 140, 140))
    matrices = halves @ halves.mT + np.eye(140)
    lower = sparse(np.tril(matrices[0])).pattern
    tables = SparseFactor(lower, tiling(lower, elimination_tree(lower), size, np.inf))
    vectors = rng.normal(size=(3, 140))
    solve = jax.vmap(lambda entries, vector: sparse_cholesky(entries, tables).solve(vector))
    found = jax.jit(solve)(matrices[:, lower.row, lower.column], vectors)
    np.testing.assert_allclose(found, np.linalg.solve(matrices, vectors[..., None])[..., 0], atol=1e-12)


def factor_nonzeros(jacobian):
    return structure(sparse(np.eye(jacobian.shape[1])).pattern, sparse(jacobian).pattern).factor.nonzeros


def test_the_order_keeps_the_fill_small():
    links = chain(1500)
    assert factor_nonzeros(np.column_stack([np.ones(1498), links])) <= factor_nonzeros(links) + 2 * 1500
    band = 40**2 * 2 * 40
    assert factor_nonzeros(mesh(40)) < 0.6 * band


def test_a_segment_sum_with_bins_of_very_different_sizes():
    rng = np.random.default_rng(2)
    bins = rng.permutation(np.repeat(np.arange(3000), rng.choice([0, 2, 30, 900], 3000, p=[0.1, 0.8, 0.098, 0.002])))
    terms = rng.normal(size=len(bins))
    found = Summation(bins, 3000)((jnp.asarray(terms), np.arange(len(bins))))
    np.testing.assert_allclose(found, np.bincount(bins, terms, 3000), atol=1e-12)
