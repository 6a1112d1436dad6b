"""Failed and noisy evaluations are no change, and a real change is still found."""

import numpy as np
import pytest

import jaxdcop as jd

pytestmark = pytest.mark.xdist_group("monitor")


def new_tracker(seed=0, **options):
    return jd.Tracker(([-5.0], [5.0]), "mode[population_size=20]", seed, **options)


def step(tracker, perturb=lambda f, x: f):
    x = tracker.ask()[:, 0]
    tracker.tell(perturb((x - 2) ** 2, x))


@pytest.mark.parametrize("mark", [np.nan, None])
@pytest.mark.parametrize("indices", [[-1], [0], [0, -1], range(22)])
def test_a_failed_probe_is_no_change_and_erases_nothing(mark, indices):
    def fail(f, _):
        f = f.tolist()
        for index in indices:
            f[index] = mark
        return f

    tracker = new_tracker()
    for perturb in [lambda f, _: f] * 10 + [fail, lambda f, _: f]:
        before = tracker.best.f
        step(tracker, perturb)
        assert tracker.changes == 0 and tracker.best.f <= before


@pytest.mark.parametrize("tolerance", [0, "auto"])
def test_changes_are_found_among_failures_and_noise_with_no_false_alarm(tolerance):
    tracker = new_tracker(tolerance=tolerance)
    rng = np.random.default_rng(0)
    noise = 0.1 if tolerance == "auto" else 0.0
    for change in range(20):
        level = change % 2 * 1.2

        def perturb(f, _, level=level):
            return np.where(rng.random(len(f)) < 0.1, np.nan, f + level + noise * rng.normal(size=len(f)))

        for batch in range(40):
            step(tracker, perturb)
            assert batch < 2 or tracker.changes == change
        assert abs(tracker.best.f - level) < 0.5 and abs(tracker.best.x[0] - 2) < 0.7


def test_a_change_that_only_a_failed_last_probe_would_have_shown():
    tracker = new_tracker()
    for _ in range(10):
        step(tracker)
    step(tracker, lambda f, _: np.concatenate([f[:5], f[5:-1] - 1, [np.nan]]))
    step(tracker, lambda f, _: f - 1)
    assert tracker.changes == 1


def test_a_best_point_that_fails_permanently_is_a_change():
    tracker = new_tracker()
    for batch in range(80):
        step(tracker, lambda f, x, batch=batch: np.where((x > 1) & (batch >= 10), np.nan, f))
        assert batch < 12 or tracker.changes == 1
    assert 0.9 < tracker.best.x[0] <= 1


def test_an_outlier_does_not_stay_the_best_and_the_noise_is_saved(tmp_path):
    tracker = new_tracker(tolerance="auto")
    rng = np.random.default_rng(1)
    for batch in range(40):
        step(
            tracker,
            lambda f, _, batch=batch: f + 0.1 * rng.normal(size=22) - 0.6 * (batch == 20) * (np.arange(22) == 5),
        )
        tracker.save(tmp_path / "tracker.npz")
        tracker = jd.Tracker.load(tmp_path / "tracker.npz") if batch == 25 else tracker
    assert tracker.changes == 0 and tracker.best.f > -0.4
