"""A sparsity pattern misses no entry, and nothing rests on one that does."""

import dataclasses

import families
import generated
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import KEY, empty_cache

import jaxdcop as jd
from jaxdcop.compilation import dependence
from jaxdcop.derivatives import sparse as sparsity
from jaxdcop.linalg.matrices import Pattern
from jaxdcop.problem.prepared import prepare

close = np.testing.assert_allclose


def sparsity_of(problem, params=0.0):
    return sparsity.with_sparsity(prepare(problem, params), params).sparsity


def dense_mask(pattern):
    mask = np.zeros(pattern.shape, bool)
    mask[pattern.row, pattern.column] = True
    return mask


@pytest.mark.parametrize("make", generated.BLOCKS, ids=lambda make: make.__name__)
def test_the_pattern_of_each_operation_is_complete_and_sparse(make, monkeypatch):
    monkeypatch.setattr(dependence, "_INPUTS_PER_PASS", 25)
    rng = np.random.default_rng(0)
    function = make(rng, 64, rng.uniform(0.5, 1.5, 64))
    problem = jd.Problem(lambda x, p: jnp.sum(function(x, p) ** 2), inequalities=function, x0=np.zeros(64))
    masks = list(map(dense_mask, sparsity.patterns(prepare(problem, np.zeros(3)), np.zeros(3), 64**2)))
    dense = jax.jit(lambda x, p: (jax.jacfwd(function)(x, p), jax.hessian(problem.objective)(x, p)))
    for _ in range(8):
        for matrix, mask in zip(dense(rng.normal(size=64), rng.normal(size=3)), masks, strict=True):
            assert not np.asarray(matrix)[~mask].any() and mask.mean() < 0.15


@pytest.mark.slow
def test_random_models_have_complete_patterns():
    """`experiments/random_models.py` runs thousands."""
    assert [generated.missed_entries(seed)[0] for seed in range(10_000, 10_012)] == [0] * 12


@pytest.mark.slow
def test_a_random_model_is_solved_and_differentiated_before_and_after_an_edit():
    rows = generated.audit(10_000, 64, "newton", empty_cache)
    assert [(row["converged"], row["wrong"]) for row in rows] == [(True, False)] * 2


def test_a_long_scan_is_followed_to_a_fixed_point(monkeypatch):
    monkeypatch.setattr(dependence, "_MOST_UNROLLED", 0)

    def shifted(x, _):
        return jnp.append(lax.scan(lambda v, _: (jnp.roll(v, 1), None), x[:4], length=2)[0], x[4:])

    found = sparsity_of(jd.Problem(lambda x, _: x @ x, inequalities=shifted, x0=np.zeros(60)))
    expected = np.eye(60, dtype=bool)
    expected[:4, :4] = True
    np.testing.assert_array_equal(dense_mask(found.jacobian), expected)


def test_least_squares_and_an_operation_without_a_rule_are_dense():
    matrix = np.random.default_rng(0).normal(size=(1000, 1000))
    assert sparsity_of(jd.Problem(lambda x, p: jnp.sum((matrix @ x - p) ** 2), x0=np.zeros(1000))) is None
    assert sparsity_of(jd.Problem(lambda x, p: jnp.sum(jnp.fft.fft(x).real ** 4), x0=np.zeros(64))) is None


def test_an_edited_mask_gets_a_new_pattern():
    mask = np.zeros(60)
    problem = jd.Problem(lambda x, _: x @ x, inequalities=lambda x, _: x + mask * x[::-1], x0=np.zeros(60))
    before = len(sparsity_of(problem).jacobian.row)
    mask[:7] = 1
    assert (before, len(sparsity_of(problem).jacobian.row)) == (60, 67)


def test_a_chain_has_exactly_the_entries_of_its_dense_jacobian():
    family = families.control(30)
    problem, params = family.problem(), family.schedule[0]
    x = np.random.default_rng(0).normal(size=90)
    dense = jax.jacfwd(lambda x: jnp.concatenate(problem.evaluate(x, params)[1:]))(x)
    np.testing.assert_array_equal(dense_mask(sparsity_of(problem, params).jacobian), dense != 0)


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "x64"), [("newton", False), ("hybrid[local=true]", True)])
def test_a_second_where_has_a_mask_of_its_own(solver, x64):
    def inequalities(x, p):
        return p - jnp.where(jnp.arange(60) == 0, x, 0.0) - jnp.where(p > 0, x, 0.0)

    def second_variable(p):
        problem = jd.Problem(lambda x, _: x @ x, inequalities=inequalities, x0=np.zeros(60))
        result = jd.solve(problem, p[None], solver=solver, key=KEY, evaluations=20_000)
        return result.x[0, 1], result

    with jax.enable_x64(x64):
        slope, result = jax.grad(second_variable, has_aux=True)(jnp.ones(()))
    close([slope, result.f[0]], [1, 59.25], rtol=1e-4)
    assert result.converged[0]


@pytest.mark.slow
def test_pairs_behind_two_wheres():
    mask = np.arange(30) < 3

    def inequalities(x, p):
        return jnp.append(jnp.where(mask, x[0], 0.0) - 9, x[0] + jnp.where(p > 0, x[1], 0.0) - 1)

    upper = np.tile([[5], [0.8]], 30)
    problem = jd.Problem(
        lambda x, _: -jnp.sum(x[0] + x[1] / 2), inequalities=inequalities, bounds=(0, upper), x0=0 * upper
    )
    with jax.enable_x64(False):
        close(jd.solve(problem, np.ones(1), solver="newton").f, -30, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("part", ["jacobian", "hessian"])
def test_nothing_rests_on_a_corrupted_pattern(part, monkeypatch):
    """The pattern lacks one pair of entries, of a weak coupling, so that the search still comes to an end."""
    size, true_patterns = 210, sparsity.patterns

    def corrupted(*arguments, **options):
        found = true_patterns(*arguments, **options)
        row, column, shape = dataclasses.astuple(getattr(found, part))
        kept = (row + column != 9) | (row == column)
        assert 0 < np.sum(~kept) <= 2
        return found._replace(**{part: Pattern(row[kept], column[kept], shape)})

    problem = jd.Problem(
        lambda x, p: jnp.sum((x - 2) ** 2) + 0.01 * jnp.sum(x[1:] * x[:-1]),
        inequalities=lambda x, p: (x[:-1] + 0.01 * x[1:])[:20] - p,
        x0=np.zeros(size),
    )

    def total(p, solver, x0=None):
        result = jd.solve(problem, p[None], solver=solver, key=KEY, x0=x0)
        return jnp.sum(result.x), result

    sound = total(jnp.ones(()), "newton")[1]
    assert sound.converged[0]
    with empty_cache():
        monkeypatch.setattr(sparsity, "patterns", corrupted)
        slope, result = jax.grad(total, has_aux=True)(jnp.ones(()), "newton")
        assert result.status[0] not in (jd.Status.CONVERGED, jd.Status.DEGENERATE) and np.isnan(slope)
        assert not jd.sensitivity(problem, 1.0, sound.x[0]).converged
        assert np.isnan(jax.grad(total, has_aux=True)(jnp.ones(()), "mode", sound.x)[0])


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "size"), [("newton", 70), ("mode", 210)])
def test_the_gradient_of_the_least_violation_of_a_sparse_problem(solver, size):
    """x <= 0 and 3 x >= 3 p: the least violation is p for each variable, at x = p."""
    problem = jd.Problem(lambda x, p: x @ x, inequalities=lambda x, p: jnp.append(x, 3 * (p - x)), x0=np.ones(size))
    gradient = jax.grad(lambda p: jd.solve(problem, p[None], solver=solver, key=KEY).violation[0])(jnp.ones(size))
    close(gradient, 1, rtol=1e-6)
