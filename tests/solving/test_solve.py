"""The interface of `solve`: shapes, composition with JAX, and bad input."""

import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from support import BELOW, CARRY, FAMILY, KEY, schedule, solve, tracing_events

import jaxdcop as jd

pytestmark = pytest.mark.xdist_group("mode")
LINE = jd.Problem(objective=lambda x, p: (x[0] - 2) ** 2, inequalities=lambda x, p: x[0] - p, bounds=([-5], [5]))
LIMITS = np.array([1.0, 3.0])


def problem_with(**changes):
    return jd.Problem(**{"objective": lambda x, p: x[0], "bounds": ([0, 0], [1, 1])} | changes)


@pytest.mark.parametrize("solver", ["mode", "hybrid"])
@pytest.mark.slow
def test_one_variable_a_scalar_constraint_and_integer_typed_bounds(solver):
    result = jd.solve(LINE, LIMITS, key=KEY, solver=solver, runs=3, evaluations=2000)
    np.testing.assert_allclose(result.x, np.tile([[1], [2]], (3, 1, 1)), atol=1e-3)
    assert result.sensitive.shape == (3, 2, 1) and result.history.f.shape == (3, 2, 10)
    assert all(len(leaf) == 3 for leaf in jax.tree.leaves(result)) and len(set(result.history.f[:, 0, 0].tolist())) == 3
    assert "2 environments" in repr(result)
    assert jd.solve(LINE, LIMITS, state=result.state, solver=solver, evaluations=2000).changed.all()


@pytest.mark.parametrize("solver", ["mode", "hybrid"])
@pytest.mark.slow
def test_no_constraints_and_a_population_to_start_from(solver):
    free = jd.Problem(objective=lambda x, p: jnp.sum((x - p) ** 2), bounds=([-5.0] * 2, [5.0] * 2))
    result = jd.solve(
        free,
        [[1.0, 2.0], [0.0, -1.0]],
        key=KEY,
        solver=solver,
        x0=np.linspace(0, 3, 100).reshape(50, 2),
        evaluations=4000,
    )
    np.testing.assert_allclose(result.x, [[1, 2], [0, -1]], atol=1e-3)
    assert result.sensitive.shape == (2, 0)


def test_a_sweep_over_the_move_compiles_once():
    changing = (BELOW, BELOW | {"b": [0, 0]})
    plain = solve("mode", *changing, evaluations=200)
    with tracing_events() as events:
        swept = solve(jd.Solver("mode").replace(step=1, share=0.3, copies=7), *changing, evaluations=200)
    assert (
        not events
        and swept.f[0] == plain.f[0]
        and not np.array_equal(swept.state.solver_state.population.x, plain.state.solver_state.population.x)
    )


def test_the_program_does_not_grow_with_the_budget():
    def size(budget):
        return len(
            jax.jit(lambda key: jd.solve(LINE, LIMITS, key=key, solver="mode", evaluations=budget).f)
            .lower(KEY)
            .as_text()
            .splitlines()
        )

    assert size(10_000) == size(1_000_000)


def test_under_vmap_scan_and_shard_map():
    def run(key, step, copies):
        return jd.solve(
            LINE, LIMITS, key=key, solver=jd.Solver("mode").replace(step=step, copies=copies), evaluations=300
        ).f

    inputs = (jax.random.split(KEY, 2), jnp.array([0.1, 0.9]), jnp.array([5, 20]))
    mesh, split = Mesh(np.array(jax.devices()), ("runs",)), PartitionSpec("runs")
    scanned = jax.lax.scan(lambda _, row: (None, run(*row)), None, inputs)[1]
    sharded = jax.jit(jax.shard_map(jax.vmap(run), mesh=mesh, in_specs=split, out_specs=split))(*inputs)
    np.testing.assert_allclose(sharded, scanned, atol=1e-12)


@pytest.mark.parametrize("solver", sorted(set(jd.optimizers.BY_NAME) - {"mode"}))
def test_every_solver_can_be_traced_under_shard_map(solver):
    """JAX checks while it traces that each carry and branch varies over the right mesh axes."""
    mesh, split = Mesh(np.array(jax.devices()), ("runs",)), PartitionSpec("runs")

    def run(keys, limits):
        return jd.solve(LINE, limits[0], key=keys[0], solver=solver).f[None]

    sharded = jax.shard_map(run, mesh=mesh, in_specs=split, out_specs=split)
    assert jax.eval_shape(sharded, jax.random.split(KEY, 2), np.stack([LIMITS] * 2)).shape == (2, len(LIMITS))


@pytest.mark.slow
def test_a_batch_of_newton_solves_runs_under_an_unchecked_shard_map():
    problem = jd.Problem(lambda x, _: (x[0] - 2) ** 2, inequalities=lambda x, p: x - p, bounds=([-5.0], [5.0]))
    mesh, split = Mesh(np.array(jax.devices()), ("runs",)), PartitionSpec("runs")
    run = jax.vmap(lambda limits: jd.solve(problem, limits, solver="newton").x[:, 0])
    limits = np.linspace(-1.0, 3.0, 8).reshape(4, 2)
    x = jax.jit(jax.shard_map(run, mesh=mesh, in_specs=split, out_specs=split, check_vma=False))(limits)
    np.testing.assert_allclose(x, np.minimum(limits, 2), atol=1e-6)


def test_progress_changes_no_result():
    plain, shown = (jd.solve(LINE, LIMITS, key=KEY, solver="mode", runs=3, progress=show) for show in (False, True))
    chex.assert_trees_all_close(plain, shown, atol=1e-12)


def test_restart_forgets_and_the_others_remember():
    for solver, remembers in (("mode", True), ("mode:restart", False)):
        result = solve(solver, {}, {"b": [2, 2]}, x0=[2.0, 2.0], evaluations=100)
        assert result.changed[1] and (result.f[1] == 0) == remembers


def test_carrying_equals_a_move_of_no_member():
    changing = (BELOW, BELOW | {"b": [0, 0]}, BELOW | {"b": [3, -1]})
    carried, unmoved = (solve(solver, *changing, evaluations=500) for solver in ("mode:carry", CARRY))
    chex.assert_trees_all_close(carried, unmoved, atol=1e-12)


@pytest.mark.slow
def test_importing_is_quiet_and_another_process_gets_the_same_result():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxdcop as jd
assert before.items() <= jax.config.values.items() and not {"pandas", "matplotlib", "scipy.stats"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
jax.config.update("jax_enable_x64", True)
flat = jd.Problem(objective=lambda x, p: 0.0, inequalities=lambda x, p: -1.0, bounds=([0], [1]))
print(jd.solve(flat, [0.0, 1.0], key=jax.random.key(0), solver="mode", runs=2).x.tolist())
"""
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    flat = jd.Problem(objective=lambda x, p: 0.0, inequalities=lambda x, p: -1.0, bounds=([0], [1]))
    x = jd.solve(flat, [0.0, 1.0], key=KEY, solver="mode", runs=2).x.tolist()
    assert printed.strip() == str(x) and x[0] != x[1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: problem_with(bounds=([0, 2], [1, 1])), "variable 1 .* lower 2.0 and upper 1.0"),
        (lambda: problem_with(bounds=([0, np.nan], [1, 1])), "variable 1 must be finite"),
        (lambda: problem_with(bounds=([0, 0], [1, 1, 1])), r"\(2,\) and upper \(3,\), so variable 2"),
        (lambda: problem_with(bounds=[(0, 1)] * 2), r"pair \(lower, upper\)"),
        (lambda: problem_with(bounds=([0, 0.2], [1, 0.8]), integers=[True, True]), "integer variable 1"),
        (lambda: problem_with(integers=[0, 1]), "mask of True and False"),
        (lambda: problem_with(inequalities=[abs]), "one function"),
        (lambda: jd.solve(problem_with(objective=lambda x, p: x), LIMITS, key=KEY), r"shape \(\), got shape \(2,\)"),
        (
            lambda: jd.solve(problem_with(inequalities=lambda x, p: jnp.outer(x, x)), LIMITS, key=KEY),
            r"\(K,\), got shape \(2, 2\)",
        ),
        (lambda: jd.solve(problem_with(inequalities=lambda x, p: x <= 1), LIMITS, key=KEY), "real numbers, got bool"),
        (
            lambda: jd.solve(LINE, {"a": np.zeros(2), "b": np.zeros(3)}, key=KEY),
            r"\['a'\] has 2, schedule\['b'\] has 3",
        ),
        (lambda: jd.solve(LINE, 1.0, key=KEY), "leading axis"),
        (lambda: jd.solve(LINE, [{"a": 1.0}, {"a": 2.0}], key=KEY), "not a list of dicts"),
        (lambda: jd.solve(LINE, LIMITS, key=0), "jax.random.key"),
        (lambda: jd.solve(LINE, LIMITS, key=KEY, runs=0), "runs must be from 1"),
        (lambda: jd.solve(LINE, LIMITS, key=KEY, evaluations=1e3), "evaluations must be an integer"),
        (lambda: jd.solve(LINE, LIMITS, key=KEY, solver="mode", evaluations=99), "evaluations must be at least 100"),
        (lambda: jd.solve(LINE, LIMITS, key=KEY, x0=[6.0]), "variable 0 of point 0 is 6.0"),
        (lambda: jd.solve(LINE, LIMITS, key=KEY, x0=[1.0, 2.0]), r"\(1,\) or \(points, 1\), got \(2,\)"),
        (lambda: solve("mode", {}, {"upper": [5, -6]}), "variable 1 in environment 1"),
        (lambda: jd.solve(FAMILY, schedule({}), solver="shade", state=solve("mode", {}).state), "same solver"),
        (
            lambda: jd.solve(FAMILY, schedule({}) | {"b": np.ones((3, 2), int)}, state=solve("mode", {}).state),
            r"schedule\['b'\] was float64 before, and is int64 now",
        ),
        (lambda: jd.Solver("mdoe"), "Did you mean 'mode'"),
        (lambda: jd.Solver("mode:cary"), "Did you mean 'carry'"),
        (lambda: jd.Solver("hybrid:carry"), "takes no response"),
        (lambda: jd.Solver("mode[stepp=1]"), "Did you mean 'step'"),
        (lambda: jd.Solver("mode[population_size=3]"), r"population_size \(NP\) must be from 4"),
        (lambda: jd.Solver("mode[copies=51]"), r"copies \(Γ\) must be from 0 to P .* 50, got 51"),
        (lambda: jd.Solver("mode[share=1.5]"), "share .* from 0 to 1"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_traced_bounds_that_are_invalid_fail_as_data():
    traced = jax.jit(lambda s: jd.solve(FAMILY, s, key=KEY, solver="mode"))
    for invalid in ({"upper": [5, -6]}, {"lower": [np.nan, -5]}, {"upper": [5, np.nan]}, {"lower": [np.inf, -5]}):
        result = traced(schedule({}, invalid, {}))
        assert result.feasible.tolist() == [True, False, True] and result.status[1] == jd.Status.NOT_FINITE
        assert np.isfinite(result.x).all()


def test_a_solvers_name_rebuilds_it():
    solver = jd.Solver("shade").replace(population_size=30, step=0.1, fixed_step=True, rank_by="change", tolerance=1e-3)
    assert jd.Solver(solver.name) == solver


class WeightedMean(jd.Optimizer):
    population_size: int = 20

    def ask(self, key, population, memory, space):
        weights = population.f.max() - population.f + 1e-30
        mean = weights @ population.x / weights.sum()
        return mean[None] + 1.5 * population.x.std(0)[None] * jax.random.normal(key, population.x.shape), memory


class GivesNaN(jd.Optimizer):
    population_size: int = 4

    def ask(self, key, population, memory, space):
        return population.x * jnp.nan, memory


SPHERE = jd.Problem(lambda x, p: jnp.sum((x - p) ** 2), bounds=(-5, [5, 5]))


@pytest.mark.slow
def test_every_member_has_values_when_a_users_optimizer_is_asked():
    result = jd.solve(SPHERE, [0.0, 1.0, -2.0], key=KEY, solver=jd.Solver(WeightedMean(), "restart"), runs=5)
    assert result.f.max() < 1e-6


@pytest.mark.slow
def test_an_optimizer_that_asks_for_nan_is_reported():
    with pytest.warns(UserWarning, match="GivesNaN.ask has given only points with NaN"):
        result = jd.solve(SPHERE, [0.0], key=KEY, solver=GivesNaN(), evaluations=12)
    assert result.status[0] == jd.Status.STALLED and "had a NaN" in result.explain()
    tracker = jd.Tracker(SPHERE.bounds, GivesNaN())
    tracker.tell(tracker.ask()[:, 0])
    with pytest.warns(UserWarning, match="only points with NaN"):
        tracker.ask()


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["de1[population_size=4]", "newton[iterations=1]"])
def test_a_solve_without_jit_gives_the_same_result(solver):
    options = {"key": KEY, "solver": solver, "evaluations": 12}
    with jax.disable_jit():
        plain = jd.solve(SPHERE, np.array([1.0, 2.0]), **options)
    np.testing.assert_allclose(plain.x, jd.solve(SPHERE, np.array([1.0, 2.0]), **options).x, atol=1e-9)
