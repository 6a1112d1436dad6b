"""`converged` never lies, in any box, and agrees with the derivatives and with `sensitivity`."""

import jax
import jax.numpy as jnp
import numpy as np
import planted
import pytest
from support import FAMILY, KEY, schedule

import jaxdcop as jd
from jaxdcop._support.trees import take

close = np.testing.assert_allclose
KEYS = jax.random.split(KEY, 20)


@pytest.mark.slow
@pytest.mark.xdist_group("planted")
@pytest.mark.parametrize("single", [False, True], ids=["float64", "float32"])
@pytest.mark.parametrize("solver", ["hybrid", "newton"])
def test_planted_problems(solver, single):
    """`make quality` runs thousands."""
    table = planted.audit(solver, range(1000, 1064), 4, single)
    assert not table.wrong.any() and table.agrees[table.certified].all()
    if not single:  # which cannot resolve the gain at a condition number of 1e8
        assert not table["false success"].any() and table.success[table.solved].mean() >= 0.97
    regular = table[table.regular].groupby("box")[["solved", "certified"]].mean()
    assert (regular >= (0.6 if single else 0.95)).all(axis=None)


@pytest.mark.slow
@pytest.mark.xdist_group("planted")
def test_newton_leaves_a_tiny_slack_whose_barrier_is_steep():
    """With the slope of the barrier in Armijo's test, no step passed on these. 64 seeds share the program above."""
    table = planted.audit("newton", np.resize([5049, 5064, 5128], 64), 4)
    assert table.solved.all() and table.certified.all()


def gradients(problem, params, output):
    def one(key):
        def solution(params):
            result = jd.solve(problem, jax.tree.map(lambda leaf: leaf[None], params), key=key)
            return jnp.sum(getattr(result, output)), result

        gradient, result = jax.grad(solution, has_aux=True)(params)
        return gradient, result.converged, jd.sensitivity(problem, params, result.x[0])

    return jax.device_get(jax.lax.map(one, KEYS))


@pytest.mark.slow
@pytest.mark.parametrize(("single", "upper"), [(True, 2000), (False, 1e8)])
def test_the_nearer_of_two_limits_has_the_price(single, upper):
    with jax.enable_x64(not single):
        problem = jd.Problem(lambda x, p: -x[0], inequalities=lambda x, p: x[0] - p, bounds=([0], [upper]))
        gradient, converged, point = gradients(problem, jnp.array([3.0, 2.0]), "f")
    close(gradient, np.tile([0, -1], (20, 1)), atol=1e-5)
    close(point.multipliers.inequalities, -gradient, atol=1e-5)
    assert converged.all() and point.converged.all() and (point.active.inequalities == [False, True]).all()


@pytest.mark.slow
def test_an_optimum_near_a_bound_of_a_wide_box_is_not_on_it():
    with jax.enable_x64(False):
        problem = jd.Problem(lambda x, p: x[0] - p * jnp.log(x[0] + 1), bounds=([0], [1e4]))
        gradient, converged, _ = gradients(problem, jnp.array(3.0), "x")
    close(gradient, 1, rtol=0.01)
    assert converged.all()


AWKWARD = [  # objective, inequality, and the optimum
    (lambda x: (x[0] - 3) ** 2 + (x[1] - 0.7) ** 2, lambda x: jnp.abs(x - 0.5).sum() - 1, [1.5, 0.5]),  # a kink
    (lambda x: jnp.linalg.norm(x) + 0.5 * x[0], lambda x: -1.0, [0, 0]),
    (lambda x: (x[0] - 2) ** 2 + x[1] ** 2, lambda x: jnp.stack([x[1] - (1 - x[0]) ** 3, -x[1]]), [1, 0]),  # a cusp
    (lambda x: (x[0] - 2) ** 2 + x[1] ** 2, lambda x: jnp.abs(x[1]) - (1 - x[0]) ** 3, None),  # one on a kink
    (lambda x: jnp.sum(jnp.abs(x - 1) ** 1.5), lambda x: -1.0, [1, 1]),
    (lambda x: (x[0] - 1) ** 4 + x[1] ** 2, lambda x: -1.0, [1, 0]),
    (lambda x: -(x @ x), lambda x: x @ x - 1, None),  # a circle of optima
    (lambda x: jnp.exp(-x[0]) + x[1] ** 2, lambda x: -1.0, None),  # no minimum
]


@pytest.mark.slow
def test_kinks_cusps_and_vanishing_curvature_are_flagged():
    def part(column, shaped):
        branches = [lambda x, row=row: shaped(row[column](x)) for row in AWKWARD]
        return lambda x, which: jax.lax.switch(which, branches, x)

    two_rows = part(1, lambda g: jnp.append(g, -1.0)[:2])
    problem = jd.Problem(part(0, jnp.asarray), inequalities=two_rows, x0=[0.3, 0.2])
    for which, (*_, optimum) in enumerate(AWKWARD):
        results = [jd.solve(problem, np.array([which]), key=key) for key in KEYS]
        assert all(result.feasible[0] and not result.converged[0] for result in results), which
        assert optimum is None or all(np.abs(result.x[0] - np.array(optimum)).max() < 0.05 for result in results), which


@pytest.mark.xdist_group("derivatives")
def test_any_point_can_be_checked_and_the_box_plays_no_part():
    for side in (5, 1e9, np.inf):
        box = {"lower": [-side] * 2, "upper": [side] * 2}
        bowl, saddle = (take(schedule(box | {"weight": weight}), 0) for weight in ([1, 1], [1, -1]))
        assert [bool(jd.sensitivity(FAMILY, bowl, [2, y]).converged) for y in (2, 2 + 1e-9, 2.01)] == [
            True,
            True,
            False,
        ]
        assert not jd.sensitivity(FAMILY, saddle, [2, 2]).converged


@pytest.mark.slow
def test_a_loop_or_a_reverse_only_rule_in_the_objective_has_derivatives_in_both_modes():
    def root(a):  # Heron's method
        return jax.lax.while_loop(lambda r: jnp.abs(r * r - a) > 1e-13, lambda r: (r + a / r) / 2, a + 1)

    @jax.custom_vjp
    def ruled(a):
        return jnp.sqrt(a)

    ruled.defvjp(lambda a: (jnp.sqrt(a), a), lambda a, cotangent: (cotangent / (2 * jnp.sqrt(a)),))
    for function in (root, ruled):
        problem = jd.Problem(lambda x, p, function=function: x[0] - 2 * function(p * x[0]), bounds=([0.1], [9]))

        def optimum(p, problem=problem):  # x = p
            return jd.solve(problem, p[None], key=KEY).x[0, 0]

        close([transform(optimum)(jnp.array(2.0)) for transform in (jax.jacfwd, jax.grad)], 1, rtol=1e-6)


KINKS = [  # objective, inequality and lower bound. At x = 0, f falls to one side, but JAX's slope is that of the other.
    (lambda x: (jax.nn.relu(x) - 1) ** 2 + x**2, lambda x: x - 9, -9.0),
    (lambda x: (jax.nn.relu(-x) - 1) ** 2 + x**2, lambda x: x - 9, -9.0),
    (lambda x: x - 3 * jax.nn.relu(x) + x**2, lambda x: x - 9, 0.0),
    (lambda x: x - 3 * jax.nn.relu(x) + x**2, lambda x: -x, -9.0),
    (lambda x: 3 * jax.nn.relu(-x) * -1 - x + x**2, lambda x: x, -9.0),
]


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_a_kink_on_either_side_is_never_certified(x64):
    problem = jd.Problem(
        lambda x, which: jax.lax.switch(which, [row[0] for row in KINKS], x[0]),
        inequalities=lambda x, which: jax.lax.switch(which, [row[1] for row in KINKS], x[0]),
        bounds=lambda which: (jnp.array([row[2] for row in KINKS])[which], 9),
        x0=[0.0],
    )
    with jax.enable_x64(x64):
        for which in range(len(KINKS)):
            assert not jd.sensitivity(problem, which, [0.0]).converged, which
            for solver in ("newton", "hybrid[local=true]", "hybrid[local=true, finite_differences=true]"):
                result = jd.solve(problem, np.array([which]), key=KEY, solver=solver)
                at_minimum = abs(result.x[0, 0]) == pytest.approx(0.5 if which < 2 else 1, abs=1e-2)
                stationary = result.status[0] in (jd.Status.CONVERGED, jd.Status.DEGENERATE)
                assert at_minimum or not stationary, (
                    which,
                    solver,
                )
