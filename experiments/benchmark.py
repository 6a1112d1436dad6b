"""Speed, as ratios to peers in one run: the figures of docs/methods/speed.md.

python experiments/benchmark.py [waiting|experiment|standard|scaling|costs|tracker|newton|layers|composing ...]

The standard batch is 13 problems × 25 runs × 7 environments × 1,000 evaluations, NP = 100, in
float64. Slow peers do a few runs of each problem, and their time is scaled to 25.
"""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import peers

import jaxdcop as jd
from jaxdcop._support.trees import PRECISIONS, take
from jaxdcop.benchmarks.cec.suite import PAPER_PROBLEMS
from jaxdcop.cli import process
from jaxdcop.optimizers import BY_NAME
from jaxdcop.studies.devices import describe_devices

RUNS, ENVIRONMENTS, EVALUATIONS = 25, 7, 1000
COSTED_DIMENSIONS = (5, 20, 30, 100)
COSTED_EVALUATIONS = 5_000  # enough for the steps of hybrid at 100 variables
PROBLEMS = {name: jd.benchmarks.cec2006(name) for name in PAPER_PROBLEMS}
SCHEDULES = {name: jd.benchmarks.random_schedule(problem) for name, problem in PROBLEMS.items()}


def seconds(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - started


def best_of(repeats: int, work: Callable[[], Any]) -> float:
    return min(seconds(work) for _ in range(repeats))


def batch_seconds(one_run: Callable[[str, int], Any], runs: int) -> float:
    return seconds(lambda: [one_run(name, run) for name in PROBLEMS for run in range(runs)]) * RUNS / runs


def our_seconds(repeats: int = 3, **study: Any) -> float:
    return min(jd.run(**study, progress=False).seconds["run"] for _ in range(repeats + 1))


def command(cache: str, *flags: str) -> tuple[float, float]:
    """The seconds and the peak GB of one `jaxdcop run`, in a process of its own."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    with tempfile.TemporaryDirectory() as out:
        started = time.perf_counter()
        arguments = [sys.executable, "-m", "jaxdcop", "run", "--out", out, "--no-progress", *flags]
        child = subprocess.Popen(arguments, env=environment | {"JAXDCOP_CACHE_DIR": cache}, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode:
            raise subprocess.CalledProcessError(child.returncode, arguments)
        return time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e9


def say(what: str, figure: str) -> None:
    print(f"{what:<58}{figure}", flush=True)


def listed(figures: dict[str, Any]) -> str:
    return ", ".join(
        f"{name} {v:.3g}" if isinstance(v, float | np.floating) else f"{name} {v}" for name, v in figures.items()
    )


def chosen(variable: str, default: Iterable[Any]) -> list[str]:
    """The words of an environment variable, which selects among a part's cases."""
    return os.environ.get(variable, "").split() or list(map(str, default))


_SOLVES = """
import sys, time, jax, jax.numpy as jnp, numpy as np, jaxdcop as jd
jax.config.update("jax_enable_x64", True)
for weight in map(float, sys.argv[1:]):
    started = time.perf_counter()
    problem = jd.Problem(
        lambda x, b: jnp.sum((x - 2) ** 2 + weight * x**4),
        inequalities=lambda x, b: x[:2] * x[2:4] - b, bounds=(-5, [5] * 5)
    )
    jd.solve(problem, np.linspace([1, 2], [2, 1], 7), key=jax.random.key(0)).x.block_until_ready()
    print(time.perf_counter() - started)
"""


def solves(cache: str, *weights: str) -> list[float]:
    """The seconds of a `solve` for each of these objectives, in one new process, after its imports."""
    arguments, environment = [sys.executable, "-c", _SOLVES, *weights], os.environ | {"JAXDCOP_CACHE_DIR": cache}
    return list(map(float, subprocess.check_output(arguments, env=environment).split()))


_VARIATIONS = """
import time, jax, jax.numpy as jnp, numpy as np, jaxdcop as jd
jax.config.update("jax_enable_x64", True)

def solve(variables, constraints, **options):
    problem = jd.Problem(
        lambda x, b: jnp.sum((x - 2) ** 2 + 0.1 * x**4),
        inequalities=lambda x, b: x[:constraints] * x[-constraints:] - b, bounds=(-5, [5] * variables)
    )
    return jd.solve(problem, np.linspace(1, 2, 7), key=jax.random.key(0), **options)

def timed(*sizes, **options):
    started = time.perf_counter()
    solve(*sizes, **options).x.block_until_ready()
    print(time.perf_counter() - started)

solve(8, 3)
timed(10, 5)
first = solve(8, 3, solver="newton")
timed(8, 3, solver="newton", progress=True)
timed(8, 3, solver="newton", state=first.state)
"""


def variations() -> dict[str, tuple[float, float]]:
    """The seconds of calls that differ a little from one before."""
    arguments, environment = [sys.executable, "-c", _VARIATIONS], os.environ | {"JAXDCOP_CACHE_MB": "0"}
    output = subprocess.check_output(arguments, env=environment, stderr=subprocess.DEVNULL)
    names = ("solve of size (10, 5), after one of (8, 3)", "newton again, with progress", "newton again, from a state")
    return {name: (float(taken), 0) for name, taken in zip(names, output.split(), strict=True)}


_REPEATS = """
import time, jax, numpy as np, jaxdcop as jd
from jaxdcop.cli import process
process.use_all_cores()
jax.config.update("jax_enable_x64", True)
g06 = jd.benchmarks.cec2006("g06")
calls = [lambda solver=solver: jd.run(solvers=solver, progress=False) for solver in ("mode", "hybrid")]
calls.append(lambda: jd.solve(g06, jd.benchmarks.random_schedule(g06), key=jax.random.key(0)).f.block_until_ready())
for call in calls:
    moments = [(call(), time.perf_counter())[1] for _ in range(6)]
    print(np.median(np.diff(moments)))
"""


def repeats(cache: str) -> dict[str, tuple[float, float]]:
    """The median seconds of whole calls that find everything compiled."""
    output = subprocess.check_output([sys.executable, "-c", _REPEATS], env=os.environ | {"JAXDCOP_CACHE_DIR": cache})
    names = ("a repeated jd.run with mode", "a repeated jd.run with hybrid", "a repeated plain solve of G06")
    return {name: (float(taken), 0) for name, taken in zip(names, output.split(), strict=True)}


def unit() -> float:
    """Of waiting times: what pygmo takes for the standard batch."""
    run = partial(peers.pygmo_de, environments=ENVIRONMENTS, evaluations=EVALUATIONS)
    return float(np.median([batch_seconds(run, RUNS) for _ in range(3)]))


def waiting() -> None:
    """It and `experiment` come first, before this process grows: a child's peak memory starts at its parent's."""
    with tempfile.TemporaryDirectory() as cache:
        first, edited, _ = solves(cache, "0.1", "0.2", "0.3")
        rows = {
            "the very first solve": (first, 0),
            "solve with an edited function": (edited, 0),
            "solve of a new problem in a new process": (solves(cache, "0.4")[0], 0),
            **variations(),
            "jaxdcop run, the first time": command(cache),
            "jaxdcop run, again": command(cache),
            "jaxdcop run --solvers hybrid, the first time": command(cache, "--solvers", "hybrid"),
            **repeats(cache),
        }
    say("one unit", f"{(one := unit()):.2f} s")
    for what, (taken, memory) in rows.items():
        say(what, f"{taken:.3g} s = {taken / one:.3g} units" + f", {memory:.2f} GB" * bool(memory))


def experiment() -> None:
    """The field's experiment, as medians of three trials. Each time is that of a whole command."""

    def from_nothing_cached(*flags: str) -> float:
        with tempfile.TemporaryDirectory() as cache:
            return command(cache, *flags)[0]

    g24 = ("--problems", "dynamic_g24", "--runs", "31", "--unannounced")
    standard, suite = np.median([(from_nothing_cached(), from_nothing_cached(*g24)) for _ in range(3)], axis=0)
    say("18 G24 problems × 31 runs, from nothing cached", f"{suite:.1f} s, {suite / standard:.2f} × the standard study")
    with tempfile.TemporaryDirectory() as cache:
        for problem in ("gmpb8", "gmpb6"):
            ways = [("--problems", problem, "--runs", "31", way) for way in ("--shared-schedule", "--schedule-per-run")]
            _, *trials = ([command(cache, *flags)[0] for flags in ways] for _ in range(4))  # the first compiles
            shared, own = np.median(trials, axis=0)
            say(f"{problem}, 31 runs, a landscape for each", f"{own:.1f} s, {own / shared:.2f} × with one for all")
        for evaluations in ("1000", "100000"):
            flags = ("--problems", "g24_4", "--runs", "31", "--evaluations", evaluations)
            command(cache, *flags)  # this one compiles, which takes more memory than any run
            _, memory = command(cache, *flags)
            say(f"g24_4, 31 runs of {evaluations} evaluations", f"{memory:.3f} GB")


_FIRST_CALL = """
import sys, time, families, jax, jaxdcop as jd
jax.config.update("jax_enable_x64", True)
family = families.MODELS[sys.argv[1]]()
started = time.perf_counter()
jd.solve(family.problem(), family.schedule[:1], solver="newton").x.block_until_ready()
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(time.perf_counter() - started, int(peak.split()[1]) * 1024 / 1e9)
"""


def first_call(model: str, cache: str) -> list[float]:
    """The seconds and the peak GB of solving a model's first environment, in a process of its own."""
    environment = os.environ | {"JAXDCOP_CACHE_DIR": cache, "PYTHONPATH": os.path.dirname(os.path.abspath(__file__))}
    return list(
        map(float, subprocess.check_output([sys.executable, "-c", _FIRST_CALL, model], env=environment).split())
    )


def newton() -> None:
    """`newton` beside IPOPT and fatrop. Set MODELS to some of the names in `families` to run only those."""
    import against_ipopt
    import families

    say("one unit", f"{(one := unit()):.2f} s")
    cache = tempfile.TemporaryDirectory()  # empty, so that each first call compiles
    os.environ["JAXDCOP_CACHE_DIR"] = cache.name
    for name in chosen("MODELS", families.MODELS | families.LARGE_CHANGES):
        if name in families.LARGE_CHANGES:
            say(name, listed(against_ipopt.whole_schedule(families.LARGE_CHANGES[name]())))
            continue
        taken, memory = first_call(name, cache.name)
        figures = against_ipopt.tracking(families.MODELS[name]()) | {"first call, units": taken / one, "GB": memory}
        say(name, listed(figures))
        jax.clear_caches()
    del os.environ["JAXDCOP_CACHE_DIR"]
    cache.cleanup()


def layers() -> None:
    """It compiles for most of an hour. Set LAYERS, BATCHES or PRECISIONS to run only some cases."""
    import layers

    sizes = list(map(int, chosen("BATCHES", (1, 16, 256, 4096))))
    for name in chosen("LAYERS", layers.LAYERS):
        layer = layers.LAYERS[name]()
        data = layer.sample(np.random.default_rng(0), max(sizes))
        exact = layers.exact_answers(layer, data)
        say(f"{name}, IPOPT in a loop", listed(layers.ipopt_in_a_loop(layer, data, exact[1])))
        for precision, size in itertools.product(chosen("PRECISIONS", PRECISIONS), sizes):
            batch, answers = take((data, exact), slice(size))
            for solver, figures in layers.measure(layer, batch, answers, precision).items():
                say(f"{name}, {precision}, {size} instances, {solver}", listed(figures))
        if layer.is_qp:
            for kind, figures in layers.with_one_bad_instance(layer, take(data, slice(256))).items():
                say(f"{name}, one instance {kind}", listed(figures))


def composing() -> None:
    import against_ipopt

    say("1,000 small instances under vmap", str(against_ipopt.batch()))
    say("nodal prices of the 118-bus grid", str(against_ipopt.nodal_prices()))


def standard() -> None:
    # SciPy gets our jitted problems, which are faster than NumPy's would be.
    evaluate = {name: jax.jit(jax.vmap(problem.evaluate, (0, None))) for name, problem in PROBLEMS.items()}

    def scipy_run(name: str, run: int) -> None:
        def values(x: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
            padded = np.resize(x, (100, x.shape[1]))  # one shape, so that no time goes to compiling
            return [np.asarray(part)[: len(x)] for part in evaluate[name](padded, b)[:2]]

        peers.scipy_de(values, PROBLEMS[name].bounds, SCHEDULES[name], run, EVALUATIONS)

    def slsqp_run(name: str, run: int) -> None:
        problem = peers.pygmo_problem(name)
        peers.restarted_slsqp(
            [peers.shifted(problem, b) for b in SCHEDULES[name]], problem.get_bounds(), run, EVALUATIONS
        )

    batch_seconds(scipy_run, 1)
    scipy = batch_seconds(scipy_run, 5)
    say("SciPy's DE (5 runs)", f"{scipy:.1f} s")
    # Taken in turns, so that both meet the same noise.
    pygmo_run = partial(peers.pygmo_de, environments=ENVIRONMENTS, evaluations=EVALUATIONS)
    pygmo, mode = np.min([(batch_seconds(pygmo_run, RUNS), our_seconds(0)) for _ in range(6)], axis=0)
    say("pygmo's C++ DE, one thread", f"{pygmo:.2f} s")
    say(
        "mode, compiled",
        f"{mode:.3f} s: {pygmo / mode:.1f} × pygmo, {scipy / mode:.0f} × SciPy",
    )
    slsqp, compiling = batch_seconds(slsqp_run, 2), jd.run(solvers="hybrid", progress=False).seconds["compile"]
    hybrid = our_seconds(solvers="hybrid")
    say("restarted SLSQP (2 runs)", f"{slsqp:.1f} s")
    say(
        "hybrid, compiled",
        f"{hybrid:.2f} s: {slsqp / hybrid:.0f} × SLSQP; compiling took {compiling:.0f} s",
    )
    say(
        "pymoo's DE (1 run)",
        f"{batch_seconds(partial(peers.pymoo_de, environments=ENVIRONMENTS, evaluations=EVALUATIONS), 1):.0f} s",
    )
    keys = jax.random.split(jax.random.key(0), RUNS)
    programs = [jax.jit(jax.vmap(peers.evosax_de(PROBLEMS[name], SCHEDULES[name], EVALUATIONS))) for name in PROBLEMS]
    first, again = (seconds(lambda: [program(keys) for program in programs]) for _ in range(2))
    say("evosax's DE, jit and vmap", f"{again:.1f} s; compiling took {first - again:.0f} s")

    for solver in ("mode", "hybrid"):
        single = partial(jd.solve, PROBLEMS["g06"], SCHEDULES["g06"], key=keys[0], solver=solver)
        say(
            f"one run of G06 by solve, {solver}",
            f"{1000 * best_of(10, single):.1f} ms, and under jit {1000 * best_of(10, jax.jit(single)):.1f} ms",
        )
    say("one run of G06 by pygmo", f"{1000 * best_of(10, partial(pygmo_run, 'g06', 0)):.1f} ms")


def bowl(dimension: int, constraints: int = 2, environments: int = ENVIRONMENTS) -> tuple[jd.Problem, np.ndarray]:
    """A quartic bowl under moving half-spaces, at any size."""
    normals = np.random.default_rng(0).normal(size=(constraints, dimension)) / dimension**0.5
    problem = jd.Problem(
        objective=lambda x, b: jnp.sum((x - 2) ** 2 + 0.1 * x**4),
        inequalities=lambda x, b: normals @ x - 1 - b,
        bounds=(np.full(dimension, -5.0), np.full(dimension, 5.0)),
    )
    return problem, jd.benchmarks.random_schedule(constraints, environments)


def scaling() -> None:
    small, long = bowl(10), bowl(10, environments=70)
    larger = {
        "runs": {"runs": 10 * RUNS},
        "environments": {"problems": long},
        "budget": {"evaluations": 10 * EVALUATIONS},
        "D": {"problems": bowl(100)},
    }
    for solver in ("mode", "hybrid"):
        base = {"problems": small, "solvers": solver}
        pairs = {what: (base, base | change) for what, change in larger.items() if (what, solver) != ("D", "hybrid")}
        if solver == "mode":  # the same ten generations, so ten times the evaluations
            pairs["NP"] = (base, base | {"solvers": "mode[population_size=1000]", "evaluations": 10 * EVALUATIONS})
        for what, pair in pairs.items():
            before, after = np.min([[our_seconds(1, **study) for study in pair] for _ in range(3)], axis=0)
            say(f"{solver}, 10 × {what}", f"{after / before:.1f} × the time (at most {15 if what == 'NP' else 12})")
    for dimension, constraints in (
        (10, 10),
        (30, 10),
        (100, 10),
        (300, 10),
        (10, 100),
        (10, 1000),
        (100, 100),
        (300, 300),
    ):
        rows = jd.optimizers.Hybrid().rows(dimension)
        taken = our_seconds(
            1, problems=bowl(dimension, constraints, 2), solvers="hybrid", runs=2, evaluations=32 * rows
        )
        say(f"hybrid, D = {dimension}, K = {constraints}", f"{1000 * taken / 60:.2f} ms a step")


def cost_of_an_evaluation(solver: str, dimension: int) -> float:
    """The seconds of a compiled solve over its evaluations. The bowl is so cheap that this is the solver's own work."""
    problem, schedule = bowl(dimension)
    solve = jax.jit(lambda key: jd.solve(problem, schedule, key=key, solver=solver, evaluations=COSTED_EVALUATIONS))
    evaluations = int(solve(jax.random.key(0)).evaluations.sum())
    return best_of(5, lambda: solve(jax.random.key(0)).f.block_until_ready()) / evaluations


def costs() -> None:
    say("µs for each evaluation, at D =", "".join(f"{dimension:>8}" for dimension in COSTED_DIMENSIONS))
    for solver in (*BY_NAME, "niching[surrogate=false]"):
        row = (cost_of_an_evaluation(solver, dimension) for dimension in COSTED_DIMENSIONS)
        say(solver, "".join(f"{1e6 * cost:8.3g}" for cost in row))


def tracker() -> None:
    for solver in ("mode", "hybrid"):
        live, spent = jd.Tracker(bounds=(np.full(10, -5.0), np.full(10, 5.0)), solver=solver), []
        for turn in range(2100):
            started = time.perf_counter()
            x = live.ask()
            asked = time.perf_counter()
            f, g = np.sum((x - 2) ** 2, axis=1), x[:, :5] - np.sin(turn // 30)
            evaluated = time.perf_counter()
            live.tell(f, inequalities=g)
            spent.append(asked - started + time.perf_counter() - evaluated)
        say(f"Tracker, {solver}, D = 10: one ask and tell", f"{1000 * np.mean(spent[100:]):.2f} ms (mode: under 1)")


PARTS = {
    part.__name__: part for part in (waiting, experiment, standard, scaling, costs, tracker, newton, layers, composing)
}

if __name__ == "__main__":
    process.use_all_cores()
    jax.config.update("jax_enable_x64", True)
    say(f"jax {jax.__version__}", describe_devices(jax.devices()))
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
