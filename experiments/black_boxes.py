"""The measurements of black boxes in docs/methods/quality.md: GMPB, detection among noise and losses, and calls."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import optimize

import jaxdcop as jd

# The best of seven entries to the CEC 2025 competition: see docs/methods/quality.md for their source.
BEST_PUBLISHED = (1.102, 1.274, 1.769, 1.962, 2.165, 1.850, 3.355, 5.612, 4.183, 16.376, 2.140, 4.093)
FIRST_UNTUNED_SEED = 1000


def by_study(benchmarks: list[Any]) -> np.ndarray:
    results = jd.run({str(n): each for n, each in enumerate(benchmarks)}, "niching", runs=1, history=0, progress=False)
    return jd.analysis.measures(results)["per-evaluation error"].to_numpy()


def by_tracker(benchmark: Any, seed: int) -> float:
    """Changes are announced, and a batch is cut at a change."""
    evaluate = jax.jit(jax.vmap(benchmark.problem.objective, (0, None)))
    tracker, errors = jd.Tracker(benchmark.problem.bounds, "niching", seed), []
    for t, optimum in enumerate(benchmark.f):
        params, seen = {name: jnp.asarray(leaf[t]) for name, leaf in benchmark.schedule.items()}, []
        while len(seen) < benchmark.evaluations:
            seen.extend(f := np.asarray(evaluate(tracker.ask(), params)))
            if len(seen) <= benchmark.evaluations:
                tracker.tell(f)
        tracker.announce()
        errors.append(np.mean(np.minimum.accumulate(seen[: benchmark.evaluations])) - optimum)
    return float(np.mean(errors))


def gmpb(runs: int, through_tracker: bool = False) -> pd.DataFrame:
    """Each run has a landscape of its own."""
    rows = []
    for instance, best in enumerate(BEST_PUBLISHED, 1):
        landscapes = [jd.benchmarks.gmpb(instance, seed=FIRST_UNTUNED_SEED + run) for run in range(runs)]
        if through_tracker:
            errors = np.array([by_tracker(each, run) for run, each in enumerate(landscapes)])
        else:
            errors = np.concatenate([by_study([each]) for each in landscapes])
        spread = errors.std(ddof=1) / runs**0.5 if runs > 1 else np.nan
        rows.append({"F": instance, "error": errors.mean(), "s.e.": spread, "best published": best})
    table = pd.DataFrame(rows)
    return table.assign(ratio=table.error / table["best published"])


def constrained_peaks() -> pd.DataFrame:
    names = ["niching", "hybrid[finite_differences=true]", "mode", "de1", "de2", "shade", "ga-mpc", "dycode", "cpso"]
    tables = [
        jd.analysis.measures(jd.run("peaks10", names, runs=5, evaluations=5000, schedule_seed=seed, progress=False))
        for seed in range(FIRST_UNTUNED_SEED, FIRST_UNTUNED_SEED + 5)
    ]
    return pd.concat(tables).groupby("solver", sort=False)[["offline error", "feasibility rate"]].mean().reset_index()


def detection(noise: float, losses: float, runs: int = 20, changes: int = 25, between: int = 40) -> dict[str, Any]:
    """A change moves one of f, g and h by 10 standard deviations, up or down. Their scales differ by 1e4."""
    scales, solver = jnp.array([1.0, 100.0, 0.01]), "mode[population_size=10" + ", tolerance=auto]" * bool(noise)

    def one_run(key: jax.Array) -> jax.Array:
        def batch(carry: Any, inputs: Any) -> Any:
            (state, levels), (index, key) = carry, inputs
            which, sign, draw, loss = jax.random.split(key, 4)
            jump = (jnp.arange(3) == jax.random.randint(which, (), 0, 3)) * jax.random.rademacher(sign, ())
            levels += 0.1 * jump * ((index % between == 0) & (index > 0))
            x = jd.tracking.ask(state)
            values = jnp.stack([jnp.sum((x - 2) ** 2, axis=1), x[:, 0] - 1, x[:, 1] - x[:, 2]], axis=1) + levels
            values = scales * (values + noise * jax.random.normal(draw, values.shape))
            values = jnp.where(jax.random.uniform(loss, (len(x), 1)) < losses, jnp.nan, values)
            new = jd.tracking.tell(state, *values.T)
            return (new, levels), new.changes - state.changes

        state = jd.tracking.init(
            solver.removesuffix("]") + "]", key, bounds=(-5, [5] * 3), inequalities=1, equalities=1
        )
        count = between * (changes + 1)
        return jax.lax.scan(batch, (state, jnp.zeros(3)), (jnp.arange(count), jax.random.split(key, count)))[1]

    alarms = np.array(jax.lax.map(one_run, jax.random.split(jax.random.key(1), runs))).reshape(runs, -1, between)
    found = alarms[:, 1:, :3].any(axis=2)
    false = (alarms.sum() - alarms[:, 1:].any(axis=2).sum()) / alarms.size
    return {"noise": noise, "lost": losses, "batches": alarms.size, "false alarms": false, "found in 3": found.mean()}


def noisy_constraints(runs: int = 200) -> dict[str, Any]:
    """A bowl in 2 or 5 variables under two constraints that are active at its minimum. f and g have Gaussian noise."""

    def truth(x: np.ndarray) -> tuple[float, np.ndarray]:
        return np.sum((x - 2) ** 2), np.array([x[0] - 1, x[0] + x[1] - 2.5])

    rows = []
    for run in range(runs):
        rng = np.random.default_rng(run)
        deviation = (0.3, 0.05)[run // 2 % 2]

        def simulator(x: np.ndarray, _: Any, rng: Any = rng, deviation: float = deviation) -> Any:
            f, g = truth(x)
            return f + deviation * rng.normal(), g + deviation * rng.normal(size=2), None

        problem = jd.Problem.from_function(simulator, bounds=(-5, [5] * (2, 5)[run % 2]), black_box=True)
        result = jd.solve(problem, np.zeros(1), key=jax.random.key(run), solver="niching[tolerance=auto]")
        f, g = truth(np.asarray(result.x[0]))
        rows.append(
            {
                "reported": bool(result.feasible[0]),
                "wrong": g.max() > 0,
                "error": float(result.f[0]) - f,
                "gap": f - 1.25,
            }
        )
    table = pd.DataFrame(rows)
    return {
        "report feasible": table.reported.mean(),
        "of those, infeasible": table.wrong[table.reported].mean(),
        "bias of f": table.error.mean(),
        "its s.e.": table.error.sem(),
        "median gap": table.gap.median(),
    }


def calls(dimension: int, environments: int = 25) -> dict[str, Any]:
    """A chain of quartic valleys within a ball whose radius drifts. Both start warm, with finite differences."""
    radii, seen = dimension * (0.5 + 0.1 * np.sin(np.arange(environments) / 8)), set()

    def f(x: np.ndarray, radius: float) -> float:
        seen.add((x.tobytes(), float(radius)))
        return np.sum(10 * (x[1:] - x[:-1] ** 2) ** 2) + np.sum((1 - x) ** 2)

    def slsqp(x: np.ndarray, radius: float, tolerance: float) -> Any:
        ball = {"type": "ineq", "fun": lambda x: radius - x @ x}
        return optimize.minimize(f, x, (radius,), "SLSQP", constraints=ball, tol=tolerance, options={"maxiter": 500})

    problem = jd.Problem(f, inequalities=lambda x, radius: x @ x - radius, x0=np.zeros(dimension), black_box=True)
    ours = jd.solve(problem, radii, key=jax.random.key(0), solver="hybrid[local=true]", evaluations=5000)
    exact = np.array([slsqp(np.array(x), radius, 1e-14).fun for x, radius in zip(ours.x, radii, strict=True)])
    row = {"D": dimension, "calls": ours.evaluations[1:].mean(), "error": np.max(np.abs(ours.f - exact))}
    for tolerance in (1e-6, 1e-9):
        answers = [slsqp(np.zeros(dimension), radii[0], tolerance)]
        seen.clear()
        answers += (slsqp(answers[-1].x, radius, tolerance) for radius in radii[1:])
        error = np.max(np.abs([answer.fun for answer in answers] - exact))
        row |= {f"SLSQP {tolerance:g}": len(seen) / (environments - 1), f"its error, {tolerance:g}": error}
    return row | {"certified": ours.converged.mean()}


def workers() -> float:
    """How many times as fast 4 workers are, on a function that sleeps for 20 ms."""
    problem = jd.Problem(lambda x, _: time.sleep(0.02) or x @ x, bounds=(-1, [1, 1]), black_box=True)
    seconds, answers = [], []
    for count in (1, 4, 1, 4):  # the first two compile
        started = time.perf_counter()
        answers.append(
            jd.solve(problem, np.zeros(1), key=jax.random.key(0), solver="mode", evaluations=200, workers=count).x
        )
        seconds.append(time.perf_counter() - started)
    assert np.array_equal(*answers[2:])
    return seconds[2] / seconds[3]
