"""Each call sees the user's functions, data and rules as they are at that moment."""

import gc
import os
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.tree_util import Partial
from support import KEY, tracing_events

import jaxdcop as jd
from jaxdcop.compilation import memory
from jaxdcop.problem.prepared import prepare

close = np.testing.assert_allclose
pytestmark = pytest.mark.xdist_group("edits")
ONCE = np.zeros(1)


def minimum(objective, solver="hybrid[local=true]", schedule=ONCE):
    result = jd.solve(jd.Problem(objective, bounds=([-9.0], [9.0])), schedule, key=KEY, solver=solver)
    return result.x[0, 0]


def with_rule(target):
    loss = jax.custom_jvp(lambda x: jnp.sum((x - target) ** 2))
    loss.defjvps(lambda tangent, _, x: jnp.sum(2 * (x - target) * tangent))
    return lambda x, _: loss(x)


def with_reverse_rule(target):
    loss = jax.custom_vjp(lambda x: jnp.sum((x - target) ** 2))
    loss.defvjp(lambda x: (jnp.sum((x - target) ** 2), x), lambda x, cotangent: (2 * (x - target) * cotangent,))
    return lambda x, _: loss(x)


def in_a_loop(target):
    def objective(x, _):
        distance = jax.jit(lambda x: jnp.sum((x - target) ** 2))
        return lax.fori_loop(0, 2, lambda _, total: total + distance(x), 0.0)

    return objective


CAPTURES = {
    "directly": lambda target: lambda x, _: jnp.sum((x - target) ** 2),
    "beside a library's rule": lambda target: lambda x, _: jnp.sum((x - target) ** 2) + jax.nn.relu(x[0] - 8),
    "in a rule": with_rule,
    "in a reverse rule": with_reverse_rule,
    "in a loop": in_a_loop,
    "in a Partial": lambda target: Partial(lambda target, x, _: jnp.sum((x - target) ** 2), target),
}


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(("how", "shape"), [*((how, (300,)) for how in CAPTURES), ("directly", ())])
def test_an_array_that_is_edited_in_place(how, shape, x64):
    target = np.ones(shape)
    objective = CAPTURES[how](target)
    with jax.enable_x64(x64):
        found = [minimum(objective)]
        target[...] = 3
        found += [minimum(objective), minimum(CAPTURES[how](target)), minimum(CAPTURES[how](np.ones(shape)))]
    close(found, [1, 3, 3, 1], rtol=1e-3)


def test_an_edited_array_that_the_users_own_jit_has_seen():
    target = np.ones(2)
    objective = CAPTURES["directly"](target)
    with jax.enable_x64(False):
        jitted = jax.jit(objective)
        jitted(jnp.ones(1), None)
        target[:] = 3
        close(minimum(objective), 3, rtol=1e-3)


@pytest.mark.slow
def test_no_cache_aliases_an_array_and_new_data_compiles_nothing():
    data = {"target": np.ones(1)}

    def objective(x, _):
        return jnp.sum((x - data["target"]) ** 2)

    minimum(objective)
    data["target"] *= 3
    with tracing_events() as events:
        close(minimum(objective), 3)
    assert not events
    data["target"] = np.ones(1)
    close(minimum(objective, "newton"), 1)


@pytest.mark.parametrize("how", ["directly", "in a loop"])
def test_captured_data_is_not_kept_alive(how):
    target = np.ones(1000)
    reference = weakref.ref(target)
    minimum(CAPTURES[how](target))
    del target
    gc.collect()
    assert reference() is None


def test_constants_inside_cached_code_are_bounded_and_jax_can_clear_our_caches(monkeypatch):
    monkeypatch.setattr(memory, "_MOST_CONSTANT_BYTES", 10**6)
    monkeypatch.setattr(memory, "_clearers", [])
    monkeypatch.setattr(memory, "_constant_bytes", memory.LRUCache(100))
    cache, rng = memory.LRUCache(10), np.random.default_rng(0)
    cache.put("entry", 1)
    for _ in range(4):
        prepare(jd.Problem(in_a_loop(rng.normal(size=40_000)), x0=[0.0]), 0.0)
    assert cache.get("entry") is None
    cache.put("entry", 1)
    jax.clear_caches()
    assert cache.get("entry") is None


def test_a_corrected_rule_runs_in_the_same_problem():
    square = jax.custom_jvp(lambda x: x**2)
    problem = jd.Problem(lambda x, p: square(x[0]) + x[0], inequalities=lambda x, p: p - x, x0=[1.0])
    prices = []
    for slope in (5.0, 2.0):
        square.defjvps(lambda tangent, _, x, slope=slope: slope * x * tangent)
        prices.append(jd.sensitivity(problem, 1.0, [1.0]).multipliers.inequalities[0])
    close(prices, [6, 3])


def test_a_stopped_gradient_is_other_code():
    codes = [
        prepare(jd.Problem(lambda x, _, f=f: x[0] * f(x[0]), x0=[0.0]), 0.0).code
        for f in (lax.stop_gradient, lambda x: x)
    ]
    assert codes[0] != codes[1]


@pytest.mark.slow
def test_a_replaced_method_of_an_optimizer_runs():
    class Fixed(jd.Optimizer):
        population_size: int = 4

    problem = jd.Problem(lambda x, _: jnp.sum(jnp.where(x % 1 == 0, -x, 0)), bounds=([-9.0], [9.0]))
    for value in (1.0, 2.0):
        Fixed.ask = lambda self, key, population, memory, space, value=value: (0 * population.x + value, memory)

        def solve(key):
            return jd.solve(problem, ONCE, key=key, solver=Fixed(), evaluations=8).x[0, 0]

        tracker = jd.Tracker(([-9.0], [9.0]), Fixed())
        tracker.tell(tracker.ask()[:, 0])
        state = jd.tracking.init(Fixed(), KEY, bounds=([-9.0], [9.0]))
        state = jd.tracking.tell(state, jd.tracking.ask(state)[:, 0])
        assert solve(KEY) == jax.jit(solve)(KEY) == tracker.ask()[1, 0] == jd.tracking.ask(state)[1, 0] == value


ITERATIVE = """
import sys, jax, jax.numpy as jnp, numpy as np, jaxdcop as jd
K = float(sys.argv[1]) * np.eye(20)
product = jax.jit(lambda u: K @ u)
objective = lambda x, _: jnp.sum((jax.scipy.sparse.linalg.cg(product, x * jnp.ones(20))[0] - 1) ** 2)
problem = jd.Problem(objective, bounds=([0.5], [9.0]))
print(jd.solve(problem, np.zeros(1), key=jax.random.key(0), solver="de1[population_size=20]").x[0, 0])
"""


@pytest.mark.slow
def test_another_process_has_another_matrix_inside_an_iterative_solve():
    found = [subprocess.check_output([sys.executable, "-c", ITERATIVE, scale]) for scale in "25"]
    close(list(map(float, found)), [2, 5], rtol=1e-2)


@pytest.mark.slow
def test_vmap_and_grad_over_a_captured_value():
    def closure(c):
        return minimum(lambda x, _: (x[0] - c) ** 2)

    def inside_a_partial(c):
        return minimum(Partial(lambda scale, x, _: (x[0] - scale * c) ** 2, 2.0))

    with jax.enable_x64(False):
        close(jax.vmap(closure)(jnp.array([1.0, 2.0])), [1, 2], rtol=1e-4)
        close(jax.grad(inside_a_partial)(1.0), 2, rtol=1e-4)


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["plain", "jit"])
@pytest.mark.slow
def test_a_schedule_of_keys_an_empty_scan_and_strict_promotion(transform):
    def objective(x, key):
        offset = lax.scan(lambda total, value: (total + value, None), jnp.zeros(()), jnp.zeros(0))[0]
        return (x[0] - jax.random.uniform(key) - offset) ** 2

    keys = jax.random.split(KEY, 2)
    with jax.numpy_dtype_promotion("strict"):
        found = transform(lambda keys: minimum(objective, schedule=keys))(keys)
        slope = transform(jax.grad(lambda p: minimum(lambda x, p: (x[0] - p) ** 2, "newton", p)))(jnp.ones(1))
    close([found, slope[0]], [jax.random.uniform(keys[0]), 1], rtol=1e-6)


def test_no_home_directory(monkeypatch):
    def no_home():
        raise RuntimeError("Could not determine home directory.")

    monkeypatch.setattr("pathlib.Path.home", no_home)
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    assert "JAXDCOP_CACHE_DIR" in os.environ
    close(minimum(lambda x, _: (x[0] - 1.25) ** 2), 1.25)
    monkeypatch.delenv("JAXDCOP_CACHE_DIR")
    with pytest.warns(UserWarning, match="set JAXDCOP_CACHE_DIR"):
        close(minimum(lambda x, _: (x[0] - 1.75) ** 2), 1.75)


@pytest.mark.slow
def test_newton_on_a_model_that_is_linear_in_an_iterative_solve():
    close(minimum(lambda x, _: x[0] ** 2 - jax.scipy.sparse.linalg.cg(lambda u: 2 * u, x + 1)[0][0], "newton"), 0.25)


@pytest.mark.slow
def test_a_callback_with_a_rule_of_its_own_in_the_other_precision():
    """The tests' process is in float64, and so is the thread on which XLA runs a callback."""

    def on_host(function, x):
        return jax.pure_callback(function, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential")

    square = jax.custom_jvp(lambda x: on_host(lambda x: np.float64(x) ** 2, x))
    square.defjvps(lambda tangent, _, x: on_host(lambda x: 2 * np.float64(x), x) * tangent)
    with jax.enable_x64(False):
        problem = jd.Problem(lambda x, p: square(x[0] - 1), x0=[0.0])
        assert prepare(problem, 0.0).modes.order == 1
        close(minimum(problem.objective), 1, rtol=1e-3)
