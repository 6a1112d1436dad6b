"""The purpose of each standard response, over many keys, beside `carry`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY

import jaxdcop as jd
from jaxdcop.change.detection import Change
from jaxdcop.problem.points import Population
from jaxdcop.problem.space import make_space

pytestmark = pytest.mark.xdist_group("responses")
RUNS, SIZE = 40, 20
RESPONSES = ["immigrants", "hypermutation", "memory", "prediction"]


def two_basins(x, p):
    """A wide basin at `centre`, and one at `other` whose floor is `depth` lower."""
    return jnp.minimum(jnp.sum((x - p["centre"]) ** 2), jnp.sum((x - p["other"]) ** 2) - p["depth"])


PROBLEM = jd.Problem(two_basins, bounds=(np.full(3, -10.0), np.full(3, 10.0)))


def final_f(response, centres, other=(0, 0, 0), depths=-1e9, evaluations=100, **options):
    centres = np.asarray(centres, float)
    schedule = {"centre": centres, "other": np.broadcast_to(other, centres.shape) * 1.0}
    schedule["depth"] = np.broadcast_to(depths, len(centres)) * 1.0
    solver = f"mode:{response}[population_size={SIZE}]"
    return jd.solve(PROBLEM, schedule, key=KEY, solver=solver, evaluations=evaluations, runs=RUNS, **options).f


def wins(ours, carried):
    return np.mean(ours < carried)


@pytest.mark.slow
@pytest.mark.parametrize("announced", [True, False])
def test_memory_beats_carry_on_a_cycle(announced):
    cycle = np.tile([[6, 6, 0], [-6, 6, 3], [0, -6, -3]], (8, 1))
    errors = functools.partial(final_f, centres=cycle, evaluations=220, announced=announced)
    ours, carried = (errors(response)[:, -6:].mean(axis=1) for response in ("memory", "carry"))
    assert wins(ours, carried) >= 0.95 and np.median(ours) < 0.1 * np.median(carried)


@pytest.mark.slow
def test_prediction_beats_carry_on_a_steady_drift():
    drift = np.linspace([-9, 9, -4], [9, -9, 4], 24)
    ours, carried = (
        final_f(response, drift, evaluations=220)[:, -12:].mean(axis=1) for response in ("prediction", "carry")
    )
    assert wins(ours, carried) >= 0.9 and np.median(ours) < 0.5 * np.median(carried)


@pytest.mark.slow
@pytest.mark.parametrize("response", ["immigrants", "hypermutation"])
def test_new_points_find_an_optimum_that_has_jumped(response):
    """The old basin stays a local minimum. The population is too wide in it to count as collapsed."""
    centres = [[-8, 0, 0], [-8, 0.1, 0], [-8, 0.2, 0]]  # it moves a little, or the change could not be detected
    jump = {"centres": centres, "other": [8, 0, 0], "depths": [-1e9, 150, 150], "evaluations": 160}
    ours, carried = (np.mean(final_f(each, **jump)[:, -1] < -1) for each in (response, "carry"))
    assert ours >= 0.8 and ours > carried + 0.3


@pytest.mark.parametrize("name", RESPONSES)
def test_a_response_keeps_the_best_point_and_fixed_variables_and_fills_no_row_with_nan(name):
    response = jd.Solver(f"mode:{name}").response
    response = response.replace(share=1) if hasattr(response, "share") else response
    space = make_space(([0.0, 2.0, -np.inf], [1.0, 2.0, np.inf]), None, 0, 0, 0, unbounded=True)
    memory = response.init(Population(space.sample(KEY, 4), jnp.zeros(4), jnp.zeros(4)), space)
    for key in jax.random.split(KEY, 3):
        population = Population(space.sample(key, 4), jnp.arange(4.0), jnp.zeros(4))
        memory = response.remember(memory, population, None, space)
        change = type("Told", (Change,), {"memory": memory})(None, None, None, None)
        x = response.respond(jax.random.fold_in(key, 1), population, change, space)
        assert np.isfinite(x).all() and (x[0] == population.x[0]).all() and (x[:, 1] == 2).all()
    assert (x[-1] != population.x[-1]).any()


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["mode:memory[handling=epsilon, epsilon_span=0.3]", "mqso[handling=penalty]"])
def test_a_tracker_is_saved_with_the_state_of_its_parts(solver, tmp_path):
    def go_on(tracker, limits):
        for limit in limits:
            x = tracker.ask()
            tracker.tell(np.sum((x - 2) ** 2, axis=1), x[:, 0] - limit)
        return tracker

    tracker = go_on(jd.Tracker(([-5.0, -5.0], [5.0, 5.0]), solver), np.repeat([1, 0, -1], 4))
    tracker.save(tmp_path / "tracker.npz")
    again = jd.Tracker.load(tmp_path / "tracker.npz")
    assert jd.Solver(solver).name in repr(again)
    for each in (tracker, again):
        go_on(each, np.repeat([-1, 1], 5))
    np.testing.assert_array_equal(again.ask(), tracker.ask())
    assert again.changes == 3 and again.best.feasible
