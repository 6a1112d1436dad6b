"""Whatever a user's function captures, and however that is changed, a solve answers for the function as it is now."""

import json
import os
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from support import KEY, ROOT, tracing_events

import jaxdcop as jd
from jaxdcop.problem.prepared import prepare

close = np.testing.assert_allclose
pytestmark = pytest.mark.xdist_group("edits")
ONCE = np.zeros(1)
LOCAL = "hybrid[local=true]"
GLOBAL_TARGET = None


def solved(objective, solver=LOCAL, dimension=1):
    bounds = (np.full(dimension, -9.0), np.full(dimension, 9.0))
    return jd.solve(jd.Problem(objective, bounds=bounds), ONCE, key=KEY, solver=solver)


def loss(x, target):
    """Its minimum moves with the target, and so does its least value."""
    return jnp.sum((x[0] - target) ** 2) + jnp.sum(target * x[0] ** 0)


# Each place gives a function that reads the target, and one that rebinds it.


def in_closure():
    target = None

    def rebind(value):
        nonlocal target
        target = value

    return lambda: target, rebind


def in_global():
    return lambda: GLOBAL_TARGET, lambda value: globals().update(GLOBAL_TARGET=value)


def in_attribute():
    model = types.SimpleNamespace()
    return lambda: model.target, lambda value: setattr(model, "target", value)


# Each way gives the objective. In all but the first, what the solver runs is a rule.


def directly(read):
    return lambda x, _: loss(x, read())


def in_forward_rule(read, symbolic_zeros=False):
    function = jax.custom_jvp(lambda x: loss(x, read()))
    function.defjvp(lambda *both: jax.jvp(lambda x: loss(x, read()), *both), symbolic_zeros=symbolic_zeros)
    return lambda x, _: function(x)


def in_reverse_rule(read):
    function = jax.custom_vjp(lambda x: loss(x, read()))
    function.defvjp(lambda x: (loss(x, read()), x), lambda x, cotangent: (cotangent * jax.grad(loss)(x, read()),))
    return lambda x, _: function(x)


def in_batching_rule(read):
    function = custom_vmap(lambda x: loss(x, read()))
    function.def_vmap(lambda _, __, xs: (jax.vmap(lambda x: loss(x, read()))(xs), True))
    return lambda x, _: function(x)


def in_primitive(read):
    primitive = Primitive("loss")
    primitive.def_abstract_eval(lambda x: jax.core.ShapedArray((), x.dtype))
    mlir.register_lowering(primitive, mlir.lower_fun(lambda x: loss(x, read()), False), cacheable=False)
    ad.primitive_jvps[primitive] = lambda *both: jax.jvp(lambda x: loss(x, read()), *map(tuple, both))
    batching.primitive_batchers[primitive] = lambda xs, axes: (jax.vmap(lambda x: loss(x, read()), axes[0])(*xs), 0)
    return lambda x, _: primitive.bind(x)


PLACES = [in_closure, in_global, in_attribute]
WAYS = [
    directly,
    in_forward_rule,
    lambda read: in_forward_rule(read, symbolic_zeros=True),
    in_reverse_rule,
    in_batching_rule,
    in_primitive,
]
SHAPES = [None, (), (1,), (3,), (2, 2), (2, 1, 2)]  # None is a Python number


def random_case(seed):
    """An objective, and a function that gives its target these numbers. The seeds take every way and shape in turn."""
    rng = np.random.default_rng(seed)
    read, rebind = PLACES[rng.integers(3)]()
    shape = SHAPES[(seed + seed // len(WAYS)) % len(SHAPES)]
    dtype = rng.choice([float, int])
    in_place = shape is not None and rng.random() < 0.7
    rebind(dtype(0) if shape is None else np.zeros(shape, dtype))

    def assign(value):
        if in_place:
            read()[...] = value
        else:
            rebind(dtype(value) if shape is None else np.full(shape, value, dtype))

    return WAYS[seed % len(WAYS)](read), read, assign


def error_of_reported_f(seed, values):
    """The largest difference from NumPy's f at the reported x, and from the true minimiser."""
    objective, read, assign = random_case(seed)
    errors = []
    jitted = []  # the user's own programs, which keep JAX's conversion of the target alive
    with jax.enable_x64(seed % 5 == 0):
        for value in values:
            assign(value)
            jitted.append(jax.jit(lambda x: (x + read(), jnp.asarray(read()))))
            jitted[-1](1.0)
            result = solved(objective)
            x = float(result.x[0, 0])
            errors += [abs(float(result.f[0]) - np.sum((x - read()) ** 2) - np.sum(read())), abs(x - value)]
    return float(max(errors))


@pytest.mark.parametrize("seed", range(18))
def test_the_reported_f_is_that_of_the_function_as_it_is(seed):
    assert error_of_reported_f(seed, [1, 3, 1]) < 2e-3


@pytest.mark.slow
def test_so_it_is_in_a_second_process_that_shares_the_disk_cache():
    script = (
        "import sys, test_captured as t; print([t.error_of_reported_f(s, [int(sys.argv[1])]) for s in range(1, 9)])"
    )
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(str(ROOT / path) for path in ("tests", "tests/compilation"))
    }
    for value in "13":
        errors = json.loads(subprocess.check_output([sys.executable, "-c", script, value], env=environment))
        assert len(errors) == 8 and max(errors) < 2e-3


@pytest.mark.parametrize("solver", [LOCAL, "mode"])
def test_a_function_that_is_batched_by_a_rule(solver):
    def minimum(target):
        distance = sequential_vmap(lambda x: jnp.sum((x - target) ** 2))
        return solved(lambda x, _: distance(x), solver, 2).x[0]

    close([minimum(np.array([1.0, 2.0])), minimum(np.array([-3.0, 4.0]))], [[1, 2], [-3, 4]], atol=0.2)


@pytest.mark.slow
def test_a_changed_batching_rule_under_vmap_and_in_a_study():
    for value in (1.0, 3.0):
        problem = jd.Problem(in_batching_rule(lambda value=value: value), bounds=([-9.0], [9.0]))
        options = {"solver": "de1[population_size=20]", "evaluations": 600}
        batched = jax.vmap(lambda key, problem=problem, options=options: jd.solve(problem, ONCE, key=key, **options).f)
        study = jd.run((problem, ONCE), options["solver"], evaluations=600, runs=2, progress=False)
        close([batched(jax.random.split(KEY)), study.arrays("problem0")["f"]], value, rtol=1e-3)


@pytest.mark.parametrize("way", [in_forward_rule, in_reverse_rule, in_batching_rule])
def test_an_unchanged_function_with_rules_compiles_nothing(way):
    solved(way(lambda: 2.0))
    with tracing_events() as events:
        solved(way(lambda: 2.0))
    assert not [name for event, name in events if "backend_compile" in event]


def test_a_rule_that_can_be_traced_in_advance_leaves_no_python():
    def holds_python(objective):
        return prepare(jd.Problem(objective, x0=[0.0]), 0.0).holds_python

    def library_functions(x, _):
        noise = jax.random.normal(KEY) * jnp.interp(x[0], jnp.arange(3.0), jnp.ones(3))
        return jax.nn.softplus(x[0]) + jnp.linalg.solve(jnp.eye(1), x)[0] + jnp.linalg.det(jnp.eye(4) * x[0]) + noise

    assert [holds_python(way(lambda: 1.0)) for way in WAYS] == [False, False, True, False, True, True]
    assert not holds_python(library_functions)


def test_a_derivative_beyond_those_that_were_traced_is_right_and_warns():
    def fourth_derivative(function):
        return jax.grad(jax.grad(jax.grad(jax.grad(function))))(0.3)

    problem = prepare(jd.Problem(lambda x, _: jax.nn.softplus(x[0]), x0=[0.0]), 0.0)
    with pytest.warns(UserWarning, match="more than 3 derivatives"):
        found = fourth_derivative(lambda x: problem.code.function(problem.data, x[None], jnp.zeros(())).f)
    close(found, fourth_derivative(jax.nn.softplus))


def test_an_array_that_a_jitted_function_has_read_in_the_other_precision():
    target = np.array([1 / 3])
    traces = []
    helper = jax.jit(lambda x: traces.append(x) or jnp.sum((x - target) ** 2))
    with jax.enable_x64(False):
        helper(jnp.ones(1))
        results = jd.run((jd.Problem(lambda x, _: helper(x), bounds=([0.0], [0.0])), ONCE), runs=1, progress=False)
        traces.clear()
        helper(jnp.ones(1))
    assert results.arrays("problem0")["f"].item() == (1 / 3) ** 2 and not traces


def test_a_wrong_model_leaves_the_users_programs_cached():
    traces = []
    own = jax.jit(lambda x: traces.append(x) or x + 1)
    with jax.enable_x64(False):
        own(1.0)
        with pytest.raises(TypeError, match="incompatible shapes"):
            jd.run((jd.Problem(lambda x, _: jnp.sum(x + jnp.ones(3)), x0=np.zeros(2)), ONCE), progress=False)
        own(1.0)
    assert len(traces) == 1


@pytest.mark.parametrize("solver", [LOCAL, "mode", "newton"])
def test_a_captured_reference_is_read_at_each_call(solver):
    target = jax.new_ref(jnp.ones(1))
    for value in (1.0, 3.0):
        target[...] = jnp.full(1, value)
        close(solved(lambda x, _: jnp.sum((x - target[...]) ** 2), solver).x, value, rtol=1e-2)


def test_a_captured_reference_cannot_be_written_to():
    calls = jax.new_ref(jnp.zeros(()))

    def counting(x, _):
        calls[...] += 1
        return x[0]

    with pytest.raises(ValueError, match=r"writes to a jax\.Ref"):
        solved(counting)
