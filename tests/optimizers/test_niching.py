"""GMPB against its definition, the error over every evaluation against a log of calls, and `niching` on both."""

import jax
import numpy as np
import pytest
from support import KEY

import jaxdcop as jd
from jaxdcop.benchmarks import gmpb


def height(x, p):
    """Straight from the formula, a peak and a variable at a time."""
    tops = []
    for c, h, w, tau, eta, rotation in zip(
        *(p[n] for n in ("centres", "heights", "widths", "tau", "eta", "rotations")), strict=True
    ):
        t = [
            y * np.exp(tau * np.sin(eta[:2] * np.log(y) if y > 0 else eta[2:] * np.log(-y)).sum())
            for y in rotation @ (x - c)
        ]
        tops.append(h - np.sqrt(w @ np.square(t)))
    return max(tops)


def test_gmpb_follows_its_definition():
    problem, schedule, x, f, _ = gmpb(11, 200)
    points = np.random.default_rng(0).uniform(-50, 50, (200, 5))
    objective = jax.jit(jax.vmap(problem.objective))
    values = objective(points, schedule)
    np.testing.assert_allclose(
        values[:5], [-height(points[t], {n: a[t] for n, a in schedule.items()}) for t in range(5)]
    )
    np.testing.assert_array_equal(objective(x, schedule), f)
    assert np.mean(values - f) == pytest.approx(130, rel=0.15)  # the published check
    assert np.median(np.linalg.norm(np.diff(schedule["centres"], axis=0), axis=2)) == pytest.approx(2)
    turns = schedule["rotations"]
    np.testing.assert_allclose(turns @ turns.swapaxes(2, 3) - np.eye(5), 0, atol=1e-12)
    np.testing.assert_array_equal(gmpb(11, 3).schedule["rotations"], turns[:3])


@pytest.mark.slow
def test_the_error_over_every_evaluation_equals_a_log_of_the_calls():
    benchmark = gmpb(8, 3)
    log = []

    def logged(x, p):
        log.append(-height(x, p))
        return log[-1]

    problem = jd.Problem(logged, bounds=benchmark.problem.bounds, black_box=True)
    results = jd.run(benchmark._replace(problem=problem), "mode[population_size=30]", runs=1, progress=False)
    errors = np.minimum.accumulate(np.reshape(log, (3, 500)), axis=1) - benchmark.f[:, None]
    assert jd.analysis.measures(results)["per-evaluation error"].item() == pytest.approx(errors.mean())


@pytest.mark.slow
def test_niching_beats_the_best_published_error_with_few_evaluations():
    results = jd.run("gmpb8", "niching", runs=2, schedule_seed=7, progress=False)
    assert results.evaluations == [500] and jd.analysis.measures(results)["per-evaluation error"].item() < 5.612


@pytest.mark.slow
def test_a_steep_peak_that_has_grown_beyond_the_typical_change_is_followed():
    """In these landscapes the best peak changes to a steep one, whose mean has poor values just after the shift."""
    for seed in (5, 12):
        peaks = jd.benchmarks.moving_peaks(10, seed=seed)
        result = jd.solve(peaks.problem, peaks.schedule, key=KEY, solver="niching", evaluations=5000, runs=5)
        assert np.max((result.f - peaks.f[None])[:, 2:]) < 0.3
