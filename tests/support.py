"""One family of problems for most tests, so that each solver compiles once."""

import contextlib
import json
import os
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxdcop as jd

ROOT = Path(__file__).parent.parent
CHECK = json.loads((ROOT / "tests/data/check-schedule.json").read_text())
OPTIMIZERS = ["hybrid", "mode", "de1", "de2", "shade", "ga-mpc", "dycode", "cpso", "mqso", "niching"]
SOLVERS = [*OPTIMIZERS, "mode:carry", "mode:restart"]
CARRY = "mode[share=0, copies=0]"  # equals mode:carry, and shares the programs of mode
KEY = jax.random.key(0)

DEFAULTS = {
    "centre": [2.0, 2.0],
    "weight": [1.0, 1.0],
    "slope": [0.0, 0.0],
    "offset": 0.0,
    "stairs": 0.0,
    "kink": 0.0,
    "a": [[0.0, 0.0], [0.0, 0.0]],
    "b": [1.0, 1.0],
    "bowl": 0.0,
    "root": 0.0,
    "c": [0.0, 0.0],
    "d": 0.0,
    "lower": [-5.0, -5.0],
    "upper": [5.0, 5.0],
    "fails_below": -99.0,
    "failure": np.nan,
}


def objective(x, p):
    away = x - p["centre"]
    f = jnp.sum(
        p["weight"] * away**2 + p["slope"] * x + p["stairs"] * jnp.floor(jnp.abs(away)) + p["kink"] * jnp.abs(away)
    )
    return jnp.where(x[0] < p["fails_below"], p["failure"], f + p["offset"])


def inequalities(x, p):
    root = jnp.where(p["root"] > 0, jnp.sqrt(jnp.where(p["root"] > 0, x[0], 1)), 0)
    return p["a"] @ x - p["b"] + jnp.array([p["bowl"] * x[0] ** 2 - root, 0])


FAMILY = jd.Problem(
    objective=objective,
    inequalities=inequalities,
    equalities=lambda x, p: p["c"] @ x - p["d"],
    bounds=lambda p: (p["lower"], p["upper"]),
)
BELOW = {"a": np.eye(2)}  # x <= b


def schedule(*environments):
    """Always three environments: the last given one is repeated."""
    environments = (*environments, *environments[-1:] * 2)[:3]
    return {name: np.array([e.get(name, default) for e in environments], float) for name, default in DEFAULTS.items()}


def solve(solver, *environments, evaluations=10_000, key=KEY, **options):
    return jd.solve(FAMILY, schedule(*environments), key=key, solver=solver, evaluations=evaluations, **options)


def check_schedule(name):
    """b, and f* where there is one."""
    entries = CHECK[name]
    return np.array([e["b"] for e in entries]), np.array(
        [e["f"] if e["status"] == "feasible" else np.nan for e in entries]
    )


@contextlib.contextmanager
def empty_cache():
    """A scope that uses nothing that was cached before it, and leaves nothing behind."""
    jax.clear_caches()
    try:
        with mock.patch.dict(os.environ, JAXDCOP_CACHE_MB="0"):
            yield
    finally:
        jax.clear_caches()


@contextlib.contextmanager
def tracing_events():
    """What JAX lowers or compiles meanwhile, beside the lowering by which each call identifies a user's code."""
    events = []

    def listen(event, duration, fun_name=None, **details):
        if "compile" in event and "trace" not in event and (fun_name != "jit(identified_code)" or "backend" in event):
            events.append((event, fun_name))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
