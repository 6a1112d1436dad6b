"""The problems against pygmo, the schedules, and the moving peaks."""

import jax
import numpy as np
import pytest

import jaxdcop as jd
from jaxdcop.benchmarks import cec2006, moving_peaks, random_schedule
from jaxdcop.benchmarks.cec.suite import ALL_PROBLEMS
from jaxdcop.compilation.jaxprs import is_smooth
from jaxdcop.problem.points import as_vector
from jaxdcop.problem.prepared import evaluate_batch, prepare

pygmo = pytest.importorskip("pygmo")


@pytest.mark.parametrize("name", ALL_PROBLEMS)
def test_problem_equals_pygmo_in_a_full_batch(name):
    source = pygmo.cec2006(int(name[1:]))
    oracle, problem = pygmo.problem(source), cec2006(name)
    np.testing.assert_array_equal(problem.bounds, oracle.get_bounds())
    prepared = prepare(problem, np.zeros(oracle.get_nic()))
    assert (prepared.inequalities, prepared.equalities) == (oracle.get_nic(), oracle.get_nec())
    traced = jax.make_jaxpr(problem.evaluate)(problem.bounds[0], np.zeros(oracle.get_nic()))
    assert prepared.smooth == is_smooth(traced)
    rng = np.random.default_rng(0)
    x = rng.uniform(*problem.bounds, (32_500, oracle.get_nx()))
    x[0] = source.best_known()
    b = rng.uniform(-1, 1, oracle.get_nic())
    f, h, g = np.split(np.array([oracle.fitness(point) for point in x]), [1, 1 + oracle.get_nec()], axis=1)
    expected = np.hstack([f, g - b, h])
    # A miscompiled batch is among the faults that this looks for.
    evaluate = jax.jit(lambda x: as_vector(evaluate_batch(prepared, b, x).values))
    found = np.asarray(evaluate(x))
    # An active constraint is a difference of large terms, so it is exact only relative to them.
    allowed = 1e-9 * np.abs(expected) + 1e-13 * np.median(np.abs(expected), axis=0)
    assert (np.abs(found - expected) <= allowed).all()


def test_right_hand_sides_of_equalities_may_move():
    values = cec2006("g11").evaluate([0.5, 0.5], np.array([0.1]))
    assert values.equalities.tolist() == pytest.approx([0.5 - 0.25 - 0.1])


def test_wrong_names_and_widths_are_refused():
    with pytest.raises(ValueError, match="Did you mean 'g06'"):
        cec2006("g006")
    with pytest.raises(ValueError, match=r"\(2,\).*\(1,\)"):
        cec2006("g06").evaluate([14.0, 1.0], np.zeros(1))


def test_the_papers_schedule_is_seeded_and_uniform():
    b = random_schedule(cec2006("g16"), 500, seed=3)
    assert b.shape == (500, 38) and -1 <= b.min() < -0.99 and 0.99 < b.max() <= 1 and abs(b.mean()) < 0.02
    np.testing.assert_array_equal(b[:7], random_schedule(cec2006("g16"), seed=3))
    assert not np.array_equal(b[:7], random_schedule(cec2006("g16"), seed=4))
    assert not np.array_equal(random_schedule(cec2006("g06")), random_schedule(cec2006("g24")))


def test_other_schedules():
    walk = random_schedule(3, 200, kind="walk", severity=0.1)
    assert np.abs(np.diff(walk, axis=0)).max() <= 0.1 < np.abs(walk).max()
    cycle = random_schedule(3, 12, kind="periodic", period=5, severity=2)
    np.testing.assert_array_equal(cycle[:7], cycle[5:])
    assert 1 < np.abs(cycle).max() <= 2
    for moving in ([0, 2], [True, False, True]):
        assert random_schedule(3, moving=moving).any(axis=0).tolist() == [True, False, True]
    own = jd.Problem(objective=lambda x, b: x[0], inequalities=lambda x, b: x - b, bounds=([0] * 4, [1] * 4))
    assert random_schedule(own).shape == (7, 4)
    with pytest.raises(ValueError, match="0 to 2"):
        random_schedule(3, moving=[3])


@pytest.mark.parametrize("seed", range(5))
def test_no_grid_point_beats_the_optimum_of_the_moving_peaks(seed):
    benchmark = moving_peaks(2, environments=3, seed=seed)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 100, 501)] * 2), axis=-1).reshape(-1, 2)
    for t in range(3):
        params = {name: leaf[t] for name, leaf in benchmark.schedule.items()}
        at_optimum = benchmark.problem.evaluate(benchmark.x[t], params)
        assert at_optimum.f == pytest.approx(benchmark.f[t]) and at_optimum.inequalities[0] < 1e-9
        points = jax.jit(evaluate_batch)(prepare(benchmark.problem, params), params, grid)
        assert 0 <= np.asarray(points.f)[np.asarray(points.violation) == 0].min() - benchmark.f[t] < 3
