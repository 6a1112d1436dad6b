"""evosax's strategies as optimizers, against evosax's own loop."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY

import jaxdcop as jd
from jaxdcop.optimizers import from_evosax
from jaxdcop.problem.points import Population
from jaxdcop.problem.space import make_space

close = np.testing.assert_allclose
pytestmark = pytest.mark.slow
BALL = jd.Problem(
    lambda x, p: jnp.sum((x / p["unit"] - p["centre"]) ** 2),
    inequalities=lambda x, p: x[0] / p["unit"] - p["limit"],
    bounds=lambda p: (jnp.full(4, -5 * p["unit"]), jnp.full(4, 5 * p["unit"])),
)


@pytest.fixture
def algorithms():
    return pytest.importorskip("evosax.algorithms")


def test_cma_es_takes_the_steps_of_evosaxs_own_loop(algorithms):
    def rosenbrock(x):
        return jnp.sum(100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2, axis=1)

    start, zeros = jnp.array([-1.0, 2, 0.5]), jnp.zeros(12)
    ours, space = from_evosax(algorithms.CMA_ES, 12, std_init=0.5), make_space(([-99.0] * 3, [99.0] * 3), None, 0, 0, 0)
    population = Population(jnp.tile(start, (12, 1)), zeros + 1e9, zeros)
    memory, ask, tell = ours.init(population, space), jax.jit(ours.ask), jax.jit(ours.tell)
    with jax.numpy_rank_promotion("allow"):
        theirs = algorithms.CMA_ES(12, start)
        params = theirs.default_params.replace(std_init=0.5)
        state = theirs.init(KEY, start, params)
        for key in jax.random.split(KEY, 30):
            expected, state = theirs.ask(key, state, params)
            state, _ = theirs.tell(key, expected, rosenbrock(expected), state, params)
            x, memory = ask(key, population, memory, space)
            population, memory = tell(key, population, memory, Population(x, rosenbrock(x), zeros), space)
            close(x, expected, atol=1e-7)


@pytest.mark.parametrize(("single", "announced"), [(False, True), (True, False)])
def test_a_converged_strategy_moves_again_at_any_scale_and_finds_bounds_and_limits(algorithms, single, announced):
    centres = np.array([[1, 1, 1, 1], [-3, 2, 9, 1], [4, -9, 0, 1]], float)
    expected = [[1, 1, 1, 1], [-3, 2, 5, 1], [2, -5, 0, 1]]
    with jax.enable_x64(not single):
        for unit in (1e-4, 1e4):
            schedule = {"centre": centres, "limit": np.full(3, 2.0), "unit": np.full(3, unit)}
            options = {"solver": "evosax.CMA_ES:carry", "evaluations": 8000, "runs": 5, "announced": announced}
            result = jd.solve(BALL, schedule, key=KEY, **options)
            close(result.x / unit, np.tile(expected, (5, 1, 1)), atol=0.02)
            assert result.feasible.all() and (result.status == jd.Status.OUT_OF_BUDGET).all()


def test_a_strategy_that_compares_with_earlier_generations_still_can(algorithms):
    climber, space = (
        from_evosax("HillClimbing", std_schedule=lambda _: 0.05),
        make_space(([-9.0], [9.0]), None, 0, 0, 0),
    )
    population = Population(jnp.full((16, 1), 2.0), jnp.full(16, 4.0), jnp.zeros(16))
    memory, ask, tell = climber.init(population, space), jax.jit(climber.ask), jax.jit(climber.tell)
    for key in jax.random.split(KEY, 60):
        x, memory = ask(key, population, memory, space)
        population, memory = tell(key, population, memory, Population(x, x[:, 0] ** 2, jnp.zeros(16)), space)
    assert population.f.min() < 1e-4


def test_a_strategy_has_a_name_and_settings_like_any_optimizer(algorithms):
    solver = jd.Solver(from_evosax(algorithms.SNES, population_size=8, std_init=0.5), "memory", handling="epsilon")
    assert solver.name == "evosax.SNES:memory[population_size=8, std_init=0.5, handling=epsilon]"
    assert jd.Solver(solver.name) == solver
    schedule = {"centre": np.ones((2, 4)), "limit": np.array([2.0, 0.0]), "unit": np.ones(2)}
    results = jd.run((BALL, schedule), solver, runs=2, evaluations=4000, progress=False)
    close(results.arrays("problem0")["f"], [[0, 1]] * 2, atol=0.05)


def test_wrong_strategies_and_settings_are_named(algorithms):
    with pytest.raises(TypeError, match="distribution-based strategy"):
        from_evosax(algorithms.PSO)
    with pytest.raises(ValueError, match="Did you mean 'std_init'"):
        from_evosax(algorithms.CMA_ES, std_int=1)
    with pytest.raises(ValueError, match="unknown strategy of evosax 'cma'"):
        jd.Solver("evosax.cma")
    with pytest.raises(ValueError, match=r"Open_ES refuses these settings: .*even"):
        jd.Tracker(([0.0], [1.0]), from_evosax(algorithms.Open_ES, population_size=7)).ask()


def test_its_absence_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "evosax.algorithms.distribution_based", None)
    with pytest.raises(ImportError, match="pip install evosax"):
        jd.Solver("evosax.CMA_ES")
