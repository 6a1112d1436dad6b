"""A batch of `newton` solves and its gradient, in turn as on a CPU and in lockstep as on a GPU."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxdcop as jd
from jaxdcop import Status
from jaxdcop._support import loops
from jaxdcop.compilation.batches import in_turn_on_cpu
from jaxdcop.compilation.jaxprs import primitive_names
from jaxdcop.derivatives.constant import constant_derivatives
from jaxdcop.problem.prepared import prepare

close = np.testing.assert_allclose
N, M, BATCH = 3, 5, 64
COST = 2 + N + N * (N + 1) // 2  # of an iteration with one trial point
QP = jd.Problem(
    lambda x, d: x @ d["Q"] @ x / 2 + d["q"] @ x, inequalities=lambda x, d: d["G"] @ x - d["h"], x0=np.zeros(N)
)


def over_devices(tree):
    """A sharded batch runs in lockstep."""
    return jax.device_put(tree, NamedSharding(Mesh(np.array(jax.devices()), ("batch",)), PartitionSpec("batch")))


def random_qps(seed):
    rng = np.random.default_rng(seed)
    root, g = rng.normal(size=(BATCH, N, N)), rng.normal(size=(BATCH, M, N))
    h = (g @ rng.normal(size=(BATCH, N, 1)))[..., 0] + rng.uniform(0.1, 1, (BATCH, M))
    return {"Q": root @ np.swapaxes(root, 1, 2) + 0.1 * np.eye(N), "q": rng.normal(size=(BATCH, N)), "G": g, "h": h}


def by_enumeration(hessian, q, g, h):
    """x and the gradient of Σ x² by q, from the one active set that meets the KKT conditions."""
    for active in (list(rows) for size in range(N + 1) for rows in itertools.combinations(range(M), size)):
        inverse = np.linalg.inv(np.block([[hessian, g[active].T], [g[active], np.zeros((len(active),) * 2)]]))
        x, multipliers = np.split(inverse @ np.append(-q, h[active]), [N])
        if (multipliers >= 0).all() and (g @ x <= h + 1e-10).all():
            return x, -2 * inverse[:N, :N] @ x
    raise AssertionError("no solution")


@jax.jit
@functools.partial(jax.grad, has_aux=True)
def layer(data):
    result = jax.vmap(lambda each: jd.solve(QP, jax.tree.map(lambda leaf: leaf[None], each), solver="newton"))(data)
    loss = jnp.sum(jnp.where(result.feasible, jnp.sum(result.x**2, axis=-1), result.violation))
    return loss, (result.x[:, 0], result.status[:, 0], result.evaluations[:, 0])


@pytest.mark.slow
@pytest.mark.xdist_group("layers")
@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
def test_every_qp_is_solved_in_few_iterations(scale):
    data = random_qps(0)
    data |= {"q": scale * data["q"], "h": scale * data["h"]}
    gradient, (x, status, evaluations) = layer(data)
    expected_x, expected_gradient = zip(*map(by_enumeration, *(data[name] for name in "QqGh")), strict=True)
    assert (status == Status.CONVERGED).all()
    close(x, expected_x, atol=1e-6 * scale)
    close(gradient["q"], expected_gradient, atol=1e-6 * scale, rtol=1e-6)
    assert np.median(evaluations) <= (8 if scale == 1 else 13) * COST


@pytest.mark.slow
@pytest.mark.xdist_group("layers")
def test_bad_instances_have_their_statuses_and_change_no_other():
    good, bad = random_qps(1), random_qps(1)
    infeasible, unbounded, others = slice(8), slice(8, 24), slice(24, None)
    # 2 G₀ x ≤ 2 h₀ and G₀ x ≥ h₀ + 1. The least violation keeps the first, and misses the second by 1.
    bad["G"][infeasible, 1], bad["h"][infeasible, 1] = -good["G"][infeasible, 0], -good["h"][infeasible, 0] - 1
    bad["G"][infeasible, 0] *= 2
    bad["h"][infeasible, 0] *= 2
    bad["h"][infeasible, 2:] += 1000
    bad["Q"][unbounded], bad["q"][unbounded], bad["G"][unbounded] = 0, 1, np.abs(good["G"][unbounded])
    bad["h"][unbounded] = -np.abs(good["h"][unbounded])  # so that the start is infeasible
    gradient, (_, status, _) = found = layer(bad)
    assert (status[infeasible] == Status.INFEASIBLE).all() and (status[unbounded] == Status.UNBOUNDED).all()
    close(gradient["h"][infeasible], [[-0.5, -1, 0, 0, 0]] * 8, atol=1e-6)
    for with_bad, without in zip(jax.tree.leaves(found), jax.tree.leaves(layer(good)), strict=True):
        np.testing.assert_array_equal(with_bad[others], without[others])


@pytest.mark.slow
def test_lockstep_resumes_line_searches_and_counts_the_same():
    """Newton's step on √(1 + x²) overshoots, the more so the further away it starts."""
    problem = jd.Problem(
        lambda x, p: jnp.sum(jnp.sqrt(1 + (x - p) ** 2)), inequalities=lambda x, p: x[0] + x[1] - 30, x0=np.zeros(2)
    )
    centres = np.outer([0.1, 2, 5, 9, -3, -20, 12, 40], [1, 0.5])[:, None]
    solve = jax.jit(jax.vmap(lambda p: jd.solve(problem, p, solver="newton")._replace(state=None)))
    in_turn, in_lockstep = solve(centres), solve(over_devices(centres))
    assert in_lockstep.converged.all() and len(in_lockstep.x.sharding.device_set) > 1
    close(in_lockstep.x[:-1], centres[:-1], atol=1e-6)
    close(in_lockstep.x[-1, 0], [25, 5], atol=1e-2)
    np.testing.assert_array_equal(in_lockstep.evaluations, in_turn.evaluations)
    assert len(np.unique(in_turn.evaluations % 7)) > 1  # an iteration with one trial costs 7, so some took more


def halvings(limit, x):
    return in_turn_on_cpu(lambda x: jax.lax.while_loop(lambda x: x > limit, lambda x: x / 2, x), x)


@pytest.mark.parametrize("shape", [(1,), (4,), (4, 1), (1, 4), (2, 2), (0,)])
def test_any_nesting_of_batches_gives_the_same(shape):
    x = np.array([3.0, 8.0, 0.5, 100.0])[: np.prod(shape)].reshape(shape)
    function = functools.partial(halvings, 1.0)
    for _ in shape:
        function = jax.vmap(function)
    expected = np.array([0.75, 1, 0.5, 100 / 128])[: x.size].reshape(shape)
    close(function(x), expected)
    close(jax.jit(function)(x), expected)


def test_only_a_cpu_loops_over_the_batch():
    traced = jax.jit(jax.vmap(functools.partial(halvings, 1.0))).trace(np.ones(4))
    loops_on = {
        name: traced.lower(lowering_platforms=(name,)).as_text().count("stablehlo.while") for name in ("cpu", "cuda")
    }
    assert loops_on == {"cpu": 2, "cuda": 1}


def test_a_sum_over_the_batch_stays_in_lockstep():
    function = jax.vmap(lambda x: in_turn_on_cpu(lambda x: jax.lax.psum(x, "batch"), x), axis_name="batch")
    close(function(jnp.arange(3.0)), 3)
    assert "scan" not in primitive_names(jax.make_jaxpr(function)(jnp.arange(3.0)))


def test_a_batch_makes_one_attempt():
    def halve(x):
        return loops.until_done(lambda x: x > 1, lambda x: x / 2, x)

    assert halve(jnp.array(8.0)) == 1 and jax.vmap(halve)(jnp.array([8.0, 2.0])).tolist() == [4, 1]


@pytest.mark.parametrize(
    ("objective", "constraint", "expected"),
    [
        (lambda x, p: jnp.sum((x - p) ** 2), lambda x, p: jnp.sin(p) * x, (True, True)),
        (lambda x, p: x @ x + x[0] * x[1] * p[0], lambda x, p: jnp.cumsum(x) - p, (True, True)),
        (lambda x, p: jnp.sum(x**3), lambda x, p: x - p, (True, False)),
        (lambda x, p: jnp.sum(jnp.maximum(x, 0) ** 2), lambda x, p: x - p, (True, False)),
        (lambda x, p: x @ x, lambda x, p: jnp.abs(x) - p, (False, False)),
        (lambda x, p: x @ x, lambda x, p: jnp.where(x > 0, x, 2 * x), (False, False)),
        (lambda x, p: x @ x, lambda x, p: x[jnp.argmax(x)], (False, False)),
        (lambda x, p: x @ x, lambda x, p: jax.lax.scan(lambda c, each: (c * each, c), 1.0, x)[1], (False, False)),
    ],
)
def test_which_derivatives_are_constant(objective, constraint, expected):
    problem = jd.Problem(objective, inequalities=constraint, x0=np.zeros(3))
    assert constant_derivatives(prepare(problem, np.ones(3)), np.ones(3)) == expected
