"""`newton` on trajectory problems and meshes: dense columns, float32, and the iterations after a small change."""

import re

import families
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxdcop as jd

close = np.testing.assert_allclose
pytestmark = pytest.mark.slow


def least_time(steps):
    """From rest to rest over a distance, with a bounded acceleration and a free final time."""

    def model(x, distance):
        position, velocity = (jnp.append(0.0, x[name]) for name in ("position", "velocity"))
        dt = x["time"] / steps
        moves = jnp.diff(position) - dt * velocity[:-1] - dt**2 * x["push"] / 2
        return x["time"], None, [moves, jnp.diff(velocity) - dt * x["push"], position[-1] - distance, velocity[-1]]

    free = {"position": None, "velocity": None}
    x0 = dict.fromkeys(("position", "velocity", "push"), np.zeros(steps)) | {"time": 1.0}
    bounds = free | {"push": -1, "time": 0}, free | {"push": 1, "time": None}
    return jd.Problem.from_function(model, x0=x0, bounds=bounds)


@pytest.mark.parametrize(("steps", "x64"), [(2, False), (30, False), (30, True)])
def test_the_least_time_from_rest_to_rest(steps, x64):
    with jax.enable_x64(x64):
        for distance in (1.0, 25.0, 400.0):
            result = jd.solve(least_time(steps), np.array([distance]), solver="newton")
            assert result.success[0], result.explain()
            close(result.f, 2 * distance**0.5, rtol=1e-4)


def test_a_free_final_time_keeps_the_sparsity_and_has_its_derivative(capsys):
    problem = least_time(30)
    jd.solve(problem, np.array([25.0]), solver="newton", verbose=True)
    head = capsys.readouterr().out.split("Environment")[0]
    assert "Variables: 91." in head and "2 colours, 1 dense rows" in head and "tiles of size 1" in head
    close(jax.grad(lambda distance: jd.solve(problem, distance[None], solver="newton").f[0])(25.0), 1 / 5, rtol=1e-5)


def test_slack_variables_in_use_at_large_penalties_in_float32():
    def model(x, p):
        position, velocity = jnp.append(p["start"], x["position"]), jnp.append(0.0, x["velocity"])
        cost = jnp.sum(x["position"] ** 2 + x["velocity"] ** 2 + 0.1 * x["push"] ** 2 + p["penalty"] * x["slack"])
        dynamics = [jnp.diff(position) - velocity[:-1] / 10, jnp.diff(velocity) - x["push"] / 10]
        return cost, x["position"] - 1 - x["slack"], dynamics

    free = {"position": None, "velocity": None}
    x0 = dict.fromkeys(("position", "velocity", "push", "slack"), np.zeros(20))
    bounds = free | {"push": -1, "slack": 0}, free | {"push": 1, "slack": None}
    problem = jd.Problem.from_function(model, x0=x0, bounds=bounds)
    starts = np.array([1.5, 1.45, 1.6])
    # With full braking, the position after k steps is start − k (k − 1) / 200.
    least_slack = np.maximum(starts[:, None] - 1 - np.cumsum(np.arange(20)) / 100, 0).sum(axis=1)
    with jax.enable_x64(False):
        for penalty in 10.0 ** np.arange(3, 8):
            result = jd.solve(problem, {"start": starts, "penalty": np.full(3, penalty)}, solver="newton")
            assert result.success.all(), result.explain()
            close(result.x["slack"].sum(axis=1), least_slack, rtol=1e-3)


def test_many_bounds_change_in_few_iterations():
    """A string is pulled onto an obstacle that rises, against SciPy's bounded least squares."""
    n = 200
    problem = jd.Problem(
        lambda x, p: jnp.sum(jnp.diff(x) ** 2) + jnp.sum((x - np.sin(np.linspace(0, 6, n))) ** 2),
        bounds=lambda p: (jnp.full(n, p), jnp.full(n, jnp.inf)),
        x0=np.ones(n),
    )
    floors = np.array([0.3, 0.2])
    steps = []
    result = jd.solve(problem, floors, solver="newton", callback=lambda step: steps.append(step.environment))
    matrix = np.vstack([np.diff(np.eye(n), axis=0), np.eye(n)])
    target = np.append(np.zeros(n - 1), np.sin(np.linspace(0, 6, n)))
    close(result.x[1], optimize.lsq_linear(matrix, target, (floors[1], np.inf), method="bvls").x, atol=1e-5)
    assert result.converged.all() and steps.count(1) < steps.count(0)


def test_a_mesh_is_factorised_in_tiles_and_lowers_for_a_gpu_without_a_callback(capsys):
    family = families.mesh(30)

    def solve(schedule):
        return jd.solve(family.problem(), schedule, solver="newton", verbose=verbose)._replace(state=None)

    verbose = False
    text = jax.jit(solve).trace(family.schedule[:2]).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and "stablehlo.sort" not in text
    verbose = True
    result = solve(family.schedule[:2])
    assert result.converged.all() and re.search("tiles of size [48]", capsys.readouterr().out)
    # The control is the adjoint over the weight of its cost, cut off at its bounds.
    close(result.x[1, 900:], np.clip(1e3 * result.multipliers.equalities[1], -12, 12), atol=1e-3)
