"""Simulators as they really are: ones that hold resources, crash, hang, round, fail in a region, or are noisy."""

import dataclasses
import os
import signal
import sqlite3
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY

import jaxdcop as jd

close = np.testing.assert_allclose
pytestmark = pytest.mark.xdist_group("black box")
BOX = ([-5, -5], [5, 5])
ONCE = np.zeros(1)
SEEDS = range(5000, 5020)  # no constant of a solver may be tuned on these
KEYS = [jax.random.key(seed) for seed in SEEDS]


def bowl(x, _):
    return float(np.sum((x - 2) ** 2))


def solve(function, schedule=ONCE, *, solver="niching", key=KEY, timeout=None, inequalities=None, **options):
    problem = jd.Problem(function, inequalities=inequalities, bounds=BOX, black_box=True, timeout=timeout)
    return jd.solve(problem, schedule, key=key, solver=solver, **options)


@pytest.mark.parametrize("study", [False, True])
def test_a_simulator_may_use_jax_a_connection_and_signals(study):
    connection = sqlite3.connect(":memory:")
    model = jax.jit(lambda x: jnp.sum((jnp.ones((300, 1)) @ (x[None] - 2)) ** 2) / 300)
    threads = set()

    def simulator(x, _):
        threads.add(threading.get_ident())
        signal.signal(signal.SIGINT, signal.getsignal(signal.SIGINT)) if is_main else None
        return connection.execute("select ?", (float(model(x)),)).fetchone()[0]

    is_main = threading.current_thread() is threading.main_thread()
    if study:
        problem = jd.Problem(simulator, bounds=BOX, black_box=True)
        f = jd.run((problem, ONCE), "niching", runs=2, progress=False).to_frame().f
    else:
        f = solve(simulator).f
    connection.close()
    assert np.max(f) < 1e-3 and threads == {threading.get_ident()}


@pytest.mark.parametrize("workers", [1, 3])
def test_no_call_starts_after_an_interrupt(workers):
    calls = []

    def simulator(x, params):
        calls.append(x)
        if len(calls) == 20:
            raise KeyboardInterrupt
        time.sleep(0.005)
        return bowl(x, params)

    with pytest.raises(KeyboardInterrupt):
        solve(simulator, solver="mode", workers=workers)
    time.sleep(0.1)
    assert 20 <= len(calls) <= 20 + 3 * (workers - 1)


def test_each_function_gets_its_own_parameters_in_their_own_types():
    seen = set()

    def objective(x, params):
        params["limits"] += 100
        return bowl(x, params)

    def inequalities(x, params):
        seen.add((int(params["stamp"]), params["stamp"].dtype, float(params["limits"][0])))
        return x - params["limits"]

    stamps = 1_700_000_000_000 + np.array([0, 2**32])
    schedule = {"stamp": stamps, "limits": np.full((2, 2), 0.1)}
    with jax.enable_x64(False):
        result = solve(objective, schedule, inequalities=inequalities)
    assert seen == {(stamp, np.dtype("int64"), 0.1) for stamp in stamps.tolist()} and (schedule["limits"] == 0.1).all()
    close(result.x, 0.1, atol=0.02)


def test_integers_that_jax_would_wrap_are_warned_of():
    problem = jd.Problem(lambda x, p: x[0] * p, bounds=BOX)
    with jax.enable_x64(False), pytest.warns(UserWarning, match="beyond 32 bits"):
        jax.eval_shape(lambda: jd.solve(problem, np.array([2**40]), key=KEY, solver="mode").f)


@pytest.mark.slow
def test_under_jit_a_callback_gives_the_same_result():
    plain, jitted = (each(lambda key: solve(bowl, key=key, evaluations=200).x)(KEY) for each in (lambda f: f, jax.jit))
    close(plain, jitted, atol=1e-9)


def has_ended(process):
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return True
    return False


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_with_a_timeout_a_crash_or_a_hang_is_a_failed_evaluation(workers, tmp_path):
    folder = str(tmp_path)

    def simulator(x, _):
        open(os.path.join(folder, str(os.getpid())), "w").close()
        if x[0] < -4:
            os.kill(os.getpid(), signal.SIGKILL)
        if x[1] < -4.5:
            time.sleep(600)
        return float(sum((x - 2) ** 2)), [x[0] - 1], None

    problem = jd.Problem.from_function(simulator, bounds=BOX, black_box=True, timeout=1)
    starts = [[-4.5, 0.0], [0.0, -4.8], [0.0, 0.0]]
    result = jd.solve(problem, ONCE, key=KEY, solver="niching", evaluations=300, x0=starts, workers=workers)
    close(result.x[0], [1, 2], atol=0.2)
    processes = list(map(int, os.listdir(folder)))
    assert len(processes) >= 3 and os.getpid() not in processes and all(map(has_ended, processes))


def test_what_a_timeout_cannot_do_is_refused():
    for options, message in [({"timeout": 1}, "black_box=True"), ({"timeout": 0, "black_box": True}, "more than 0")]:
        with pytest.raises(ValueError, match=message):
            jd.Problem(bowl, **options)
    lock = threading.Lock()
    with pytest.raises(ValueError, match="could not load its functions"):
        solve(lambda x, _: lock and 0.0, timeout=5)
    with pytest.raises(ZeroDivisionError):
        solve(lambda x, _: 1 // 0, timeout=60)


def noisy_limit(seed, dimension=1, f_noise=0.0):
    """min −x₀ + |the others|² subject to x₀ ≤ 1, with noise of 0.3 in the constraint."""
    rng = np.random.default_rng(seed)

    def simulator(x, _):
        return x[1:] @ x[1:] - x[0] + f_noise * rng.normal(), [x[0] - 1 + 0.3 * rng.normal()], None

    return jd.Problem.from_function(simulator, bounds=(-5, [5] * dimension), black_box=True)


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "least"), [("niching", 0.6), ("mode", 0.2)])
def test_under_noise_the_answer_is_a_little_inside_and_its_f_is_a_fresh_mean(solver, least):
    results = [
        jd.solve(noisy_limit(seed, 2, 0.1), ONCE, key=key, solver=f"{solver}[tolerance=auto]")
        for seed, key in zip(SEEDS, KEYS, strict=True)
    ]
    x, f, feasible, evaluations = (
        np.concatenate([getattr(r, n) for r in results]) for n in ("x", "f", "feasible", "evaluations")
    )
    assert np.sum(feasible & (least < x[:, 0]) & (x[:, 0] <= 1)) >= 18 and (evaluations == 1000).all()
    assert abs(np.mean(f - (x[:, 1] ** 2 - x[:, 0]))) < 0.015


@pytest.mark.slow
def test_under_noise_a_tracker_is_a_little_inside_too():
    inside = 0
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        tracker = jd.Tracker(([-5.0], [5.0]), "niching[tolerance=auto]", seed)
        for _ in range(200):
            x = tracker.ask()
            tracker.tell(-x[:, 0], x - 1 + 0.3 * rng.normal(size=x.shape))
        inside += tracker.best.feasible and 0.6 < tracker.best.x[0] <= 1
    assert inside >= 18


def test_without_noise_the_repetitions_take_one_step():
    calls = []
    result = solve(lambda x, p: calls.append(x.tobytes()) or bowl(x, p), solver="niching[tolerance=auto]")
    assert result.f[0] < 1e-3 and len(calls) == 1000 and len(set(calls)) > 950


@pytest.mark.parametrize("solver", ["mode", "niching", "hybrid"])
def test_noise_that_was_not_asked_for_is_warned_of_once(solver):
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="noisy.*tolerance=auto") as caught:
        solve(lambda x, p: bowl(x, p) + rng.normal(), np.arange(2.0), solver=solver)
    assert len(caught) == 1


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["hybrid[local=true]", "hybrid"])
@pytest.mark.parametrize(("digits", "accuracy"), [(7, 0.02), (6, 0.06), (10, 1e-3)])
def test_a_simulator_that_prints_few_digits_needs_no_setting(solver, digits, accuracy):
    def printed(x, _):
        return float(f"{100 + (x[0] - 1) ** 2:.{digits}g}")

    for start in (3.0, -0.7, 11.3):
        result = jd.solve(jd.Problem(printed, x0=[start], black_box=True), ONCE, key=KEY, solver=solver)
        close(result.x, 1, atol=accuracy)


@pytest.mark.slow
def test_niching_converges_along_the_edge_of_a_region_that_fails():
    def simulator(x, _):
        return None if x[0] + x[1] > 2 else (x[0] - 3) ** 2 + (x[1] - 1) ** 2

    assert sum(solve(simulator, key=key).f[0] < 2 + 1e-3 for key in KEYS) >= 18


@pytest.mark.slow
def test_niching_keeps_a_rotated_valley_across_changes():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    problem = jd.Problem(lambda x, c: jnp.sum(np.logspace(0, 4, 5) * (rotation @ (x - c)) ** 2), bounds=(-5, [5] * 5))
    result = jd.solve(problem, np.linspace(0, 2, 8), key=KEY, solver="niching", runs=5)
    assert np.median(result.f[:, -3:]) < 0.05


@pytest.mark.slow
def test_hybrid_finds_the_best_plate_thicknesses_of_the_pressure_vessel():
    def vessel(x, _):
        shell, head, radius, length = 0.0625 * x[0], 0.0625 * x[1], x[2], x[3]
        cost = (
            0.6224 * shell * radius * length + 1.7781 * head * radius**2 + shell**2 * (3.1661 * length + 19.84 * radius)
        )
        volume = np.pi * radius**2 * (length + 4 / 3 * radius)
        return cost, [0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume, length - 240], None

    problem = jd.Problem.from_function(
        vessel, bounds=([1, 1, 10, 10], [99, 99, 200, 200]), integers=[True, True, False, False], black_box=True
    )
    found = [jd.solve(problem, ONCE, key=key, evaluations=10_000).f[0] for key in KEYS[:10]]
    assert np.sum(np.isclose(found, 6059.714, rtol=1e-5)) >= 9


@pytest.mark.parametrize(("workers", "timeout"), [(2, None), (1, 60)])
@pytest.mark.parametrize("x64", [False, True])
def test_a_worker_has_the_callers_precision(workers, timeout, x64):
    box = jd.Problem(lambda x, _: jnp.ones(()).dtype.itemsize, bounds=([0], [1]), black_box=True, timeout=timeout)
    with jax.enable_x64(x64):
        result = jd.solve(box, ONCE, key=KEY, solver="de1[population_size=4]", evaluations=8, workers=workers)
    assert result.f[0] == (8 if x64 else 4)


@pytest.mark.slow
def test_a_small_bowl_on_a_large_offset_is_solved_in_another_process():
    problem = jd.Problem(
        lambda x, p: 1e4 + 1e-3 * jnp.sum((x - jnp.array([1.0, 2.0])) ** 2),
        bounds=(-5, [5, 5]),
        black_box=True,
        timeout=60,
    )
    np.testing.assert_allclose(jd.solve(problem, ONCE, key=KEY, evaluations=400).x, [[1, 2]], atol=1e-2)


def test_callable_objects_that_hold_arrays_run_under_a_timeout():
    @dataclasses.dataclass
    class Linear:
        weights: np.ndarray

        def __call__(self, x, _):
            return self.weights @ x

    problem = jd.Problem(
        Linear(np.ones(2)), inequalities=Linear(-np.ones(2)), bounds=([1, 2], [1, 2]), black_box=True, timeout=60
    )
    result = jd.solve(problem, ONCE, key=KEY, solver="de1[population_size=4]", evaluations=8)
    assert result.f[0] == 3 and result.feasible[0]
