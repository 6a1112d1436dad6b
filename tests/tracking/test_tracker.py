"""Black boxes, through `Tracker` and the pure functions beneath it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import BELOW, KEY, solve

import jaxdcop as jd

pytestmark = pytest.mark.xdist_group("tracker")
BOUNDS = (np.full(3, -5.0), np.full(3, 5.0))
MIXING = np.array([[1e3, 1e3, 1e3], [0.3, -0.7, 0.1]])


def simulate(x, state):
    """State 0 moves the objective, and state 1 a constraint. The optimum is (s1, s1, s1), for s1 <= 2."""
    return np.sum((x - 2) ** 2, axis=1) + state[0], x @ MIXING.T - [3e3 * state[1], 9]


def step(tracker, state=(0, 1)):
    x = tracker.ask()
    tracker.tell(*simulate(x, state))
    return x


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("solver", ["mode", "hybrid"])
def test_twenty_changes_at_irregular_times_also_within_a_batch(solver, noise):
    rng = np.random.default_rng(1)
    tracker, state = jd.Tracker(bounds=BOUNDS, solver=solver, seed=0, tolerance=8 * noise), np.array([0.0, 1.0])
    for change in range(21):
        old, state = state, state + np.eye(2)[change % 2] * (change > 0) * (-1) ** (change // 2) * [1, 1e-3 / 3]
        for batch in range(rng.integers(2, 40)):
            x = tracker.ask()
            cut = 0 if batch else rng.integers(len(x) + 1)
            f, g = (np.concatenate(pair) for pair in zip(simulate(x[:cut], old), simulate(x[cut:], state), strict=True))
            tracker.tell(f + noise * rng.normal(size=f.shape), inequalities=g + noise * rng.normal(size=g.shape))
            assert tracker.changes == change or (batch == 0 and cut == len(x) and tracker.changes == change - 1)
            if tracker.changes == change:
                assert tracker.best.f == pytest.approx(
                    simulate(tracker.best.x[None], state)[0][0], abs=6 * noise + 1e-12
                )
    assert tracker.changes == 20


def test_hybrid_solves_by_finite_differences():
    tracker = jd.Tracker(bounds=BOUNDS)
    for limit in (1.0, -0.5):
        for _ in range(25):
            step(tracker, (0, limit))
        assert tracker.best.feasible and tracker.best.x.dtype == np.float64
        np.testing.assert_allclose(tracker.best.x, limit, atol=1e-5)


def test_a_change_before_every_batch_is_counted_and_followed():
    tracker = jd.Tracker(bounds=BOUNDS, solver="mode")
    for t in range(100):
        step(tracker, (t, 1))
    assert tracker.changes == 99 and tracker.best.f == pytest.approx(99 + 3, abs=0.1)


def test_an_announcement_drops_the_best_and_moves_the_box():
    tracker = jd.Tracker(bounds=BOUNDS, solver="mode")
    step(tracker)
    stale = tracker.ask()
    tracker.announce(bounds=(np.full(3, -3.0), np.full(3, -2.0)))
    tracker.tell(*simulate(stale, (-50, 9)))
    assert tracker.changes == 1 and tracker.best.f == np.inf and not tracker.best.feasible
    for _ in range(40):
        x = step(tracker)
        assert (x >= -3).all() and (x <= -2).all()
    assert tracker.changes == 1 and tracker.best.f == pytest.approx(48, abs=0.01)


def test_misuse_is_refused_and_changes_nothing():
    tracker, untouched = (jd.Tracker(bounds=BOUNDS, solver="mode") for _ in range(2))
    for _ in range(3):
        with pytest.raises(ValueError, match=r"call ask\(\) first"):
            tracker.tell(np.zeros(102))
        f, g = simulate(tracker.ask(), (0, 1))
        with pytest.raises(ValueError, match="twice"):
            tracker.ask()
        for wrong, message in (
            ((f[1:], g), r"\(102,\).*\(101,\)"),
            ((f, g.T), r"got shape \(2, 102\)"),
            ((f, g > 0), "real numbers"),
        ):
            with pytest.raises((ValueError, TypeError), match=message):
                tracker.tell(*wrong)
        tracker.tell(f, g)
        step(untouched)
    np.testing.assert_array_equal(tracker.ask(), untouched.ask())
    with pytest.raises(ValueError, match=r"inequalities must have shape \(102, 2\)"):
        tracker.tell(f)


@pytest.mark.parametrize("solver", ["mode", "hybrid"])
@pytest.mark.parametrize("steps", [0, 7])
def test_a_saved_tracker_goes_on_alike(solver, steps, tmp_path):
    tracker = jd.Tracker(bounds=BOUNDS, solver=solver, seed=3, tolerance=1e-6)
    for t in range(steps):
        step(tracker, (t // 4, 1))
    x = tracker.ask()
    tracker.save(tmp_path / "tracker")
    loaded = jd.Tracker.load(tmp_path / "tracker")
    np.testing.assert_array_equal(loaded.pending, x)
    for each in (tracker, loaded):
        each.tell(*simulate(x, (5, 1)))
    for _ in range(8):
        np.testing.assert_array_equal(step(tracker), step(loaded))
    assert repr(loaded) == repr(tracker)


def test_damaged_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "tracker.npz"
    jd.Tracker(bounds=BOUNDS, solver="mode").save(path)
    with np.load(path) as file:
        arrays = dict(file)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="damaged"):
        jd.Tracker.load(path)
    np.savez(path, **arrays | {"header": str(arrays["header"]).replace('"format_version": 4', '"format_version": 5')})
    with pytest.raises(ValueError, match="format version 5"):
        jd.Tracker.load(path)


def test_the_pure_functions_run_under_scan_and_vmap_in_float32():
    def follow(key):
        def step(state, limit):
            x = jd.tracking.ask(state)
            return jd.tracking.tell(state, jnp.sum((x - 2) ** 2, axis=1), x - limit), None

        state = jd.tracking.init("shade", key, bounds=BOUNDS, inequalities=3)
        state, _ = jax.lax.scan(step, state, jnp.repeat(jnp.array([1.0, 0.0, 3.0]), 60))
        return state.changes, state.best

    with jax.enable_x64(False):
        changes, best = jax.vmap(follow)(jax.random.split(KEY, 2))
    assert changes.tolist() == [2, 2] and best.f.dtype == np.float32 and (np.asarray(best.f) < 1e-3).all()


def test_unannounced_changes_in_solve_are_detected_or_missed_but_never_stale():
    environments = (BELOW, BELOW | {"b": [0.5, 1]}, BELOW | {"b": [0.5, 1], "offset": 7})
    found = solve("mode", *environments, announced=False, evaluations=5100)
    assert found.alarms.tolist() == [0, 1, 1] and found.delay.tolist() == [-1, 102, 102]
    blind = solve("mode[tolerance=9]", *environments, announced=False, evaluations=5100)
    assert not blind.changed.any() and blind.violation[1] == pytest.approx(0.5, abs=0.05)
    for result in (found, blind):
        np.testing.assert_allclose(result.f, np.sum((result.x - 2) ** 2, axis=1) + np.array([0, 0, 7]))
    papers = solve("mode[inequalities_only=true]", *environments, announced=False, evaluations=5100)
    assert papers.alarms.tolist() == [0, 1, 0]
