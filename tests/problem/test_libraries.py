"""Models as users bring them: with diffrax, Equinox, and functions that have only some of their derivatives."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from jax import lax
from jax.scipy import special
from scipy import optimize
from support import KEY, tracing_events

import jaxdcop as jd
from jaxdcop.problem.prepared import prepare

close = np.testing.assert_allclose
pytestmark = pytest.mark.xdist_group("libraries")
LOCAL = "hybrid[local=true]"
ONCE = np.zeros(1)

# For each adjoint, the order of the derivatives that it has.
ADJOINTS = {
    "checkpoint": (diffrax.RecursiveCheckpointAdjoint(), 1),
    "backsolve": (diffrax.BacksolveAdjoint(), 1),
    "forward": (diffrax.ForwardMode(), 2),
    "direct": (diffrax.DirectAdjoint(), 2),
    "implicit": (diffrax.ImplicitAdjoint(), 2),
}
DECAY = diffrax.ODETerm(lambda t, y, rate: -rate * y)
RELAXATION = diffrax.ODETerm(lambda t, y, rate: jnp.exp(-rate) - y)
STEADY = diffrax.Event(diffrax.steady_state_event(rtol=1e-11, atol=1e-11, norm=jnp.abs))


def decayed(name, rate):
    """exp(-rate), as the end of an ODE. The implicit adjoint is for a steady state."""
    adjoint = ADJOINTS[name][0]
    one = jnp.ones_like(rate)
    if name == "implicit":
        options = {"event": STEADY, "adjoint": adjoint, "max_steps": 256}
        return diffrax.diffeqsolve(RELAXATION, diffrax.Euler(), 0.0, jnp.inf, 0.5, one, rate, **options).ys[0]
    return diffrax.diffeqsolve(DECAY, diffrax.Tsit5(), 0.0, 1.0, 0.1, one, rate, adjoint=adjoint, max_steps=12).ys[0]


def ode_problem(name):
    """With y = exp(-x): the nearest y to 0.2 that is at least the limit. So x = -log(limit) and f = (limit - 0.2)²."""

    def model(x, limit):
        y = decayed(name, x[0])
        return (y - 0.2) ** 2, limit - y, None

    return jd.Problem.from_function(model, bounds=([0.1], [2.0]))


@pytest.mark.slow
@pytest.mark.parametrize("name", ADJOINTS)
def test_an_ode_is_solved_and_differentiated_or_the_error_says_what_it_lacks(name):
    problem = ode_problem(name)
    limits = np.array([0.5, 0.4])
    own_slope = (
        jax.grad(lambda rate: decayed(name, rate))
        if name != "forward"
        else jax.jacfwd(lambda rate: decayed(name, rate))
    )
    close(own_slope(1.0), -np.exp(-1), rtol=1e-6)

    result = jd.solve(problem, limits, key=KEY, solver=LOCAL)
    close(result.x[:, 0], -np.log(limits), rtol=1e-5)
    assert result.converged.all()

    def of_solution(limits):
        result = jd.solve(problem, limits, key=KEY, solver=LOCAL)
        return result.x[0, 0] + result.f[1]

    if ADJOINTS[name][1] == 2:
        close(jax.grad(of_solution)(limits), [-1 / 0.5, 2 * (0.4 - 0.2)], rtol=1e-5)
        close(jd.solve(problem, limits, solver="newton").x, result.x, rtol=1e-5)
    else:
        advice = r"needs second derivatives, but JAX can take only first derivatives.*diffrax\.ForwardMode"
        for call in (
            lambda: jax.grad(of_solution)(limits),
            lambda: jd.solve(problem, limits, solver="newton"),
            lambda: jd.sensitivity(problem, 0.5, result.x[0]),
        ):
            with pytest.raises(ValueError, match=advice):
                call()
    close(own_slope(0.5), -np.exp(-0.5), rtol=1e-6)  # our attempts have broken nothing that diffrax has cached


@pytest.mark.slow
@pytest.mark.parametrize("name", ADJOINTS)
def test_an_ode_in_a_study_and_in_a_tracker(name):
    problem = ode_problem(name)
    solver = "de1[population_size=10]"
    results = jd.run((problem, np.array([0.5, 0.4])), solver, runs=2, evaluations=400, progress=False)
    close(results.arrays("problem0")["f"], [[0.09, 0.04]] * 2, rtol=1e-2)

    tracker = jd.Tracker(problem.bounds, solver)
    evaluate = jax.jit(jax.vmap(problem.evaluate, (0, None)))
    for limit in [0.5] * 40 + [0.4] * 40:
        values = evaluate(tracker.ask(), limit)
        tracker.tell(values.f, values.inequalities)
    assert tracker.changes == 1 and tracker.best.f == pytest.approx(0.04, rel=1e-2)


@pytest.mark.slow
def test_an_ode_compiles_once_and_works_under_jit_and_vmap_in_float32():
    problem = ode_problem("checkpoint")

    def solve(limit):
        return jd.solve(problem, limit[None], key=KEY, solver=LOCAL).x[0, 0]

    with jax.enable_x64(False):
        solve(np.float32(0.5))
        with tracing_events() as events:
            solve(np.float32(0.4))
        assert not [name for event, name in events if "backend_compile" in event]
        close(jax.jit(jax.vmap(solve))(jnp.array([0.5, 0.4])), -np.log([0.5, 0.4]), rtol=1e-3)


@pytest.mark.slow
def test_a_network_is_the_objective_and_is_trained_through_the_solve():
    network = eqx.nn.MLP(1, "scalar", 4, 1, activation=jax.nn.softplus, key=KEY)

    def solution(network):
        problem = jd.Problem(lambda x, _: x[0] ** 2 + network(x), bounds=([-3.0], [3.0]))
        return jd.solve(problem, ONCE, solver="newton").x[0, 0]

    def by_scipy(shift):
        moved = eqx.tree_at(lambda net: net.layers[0].bias, network, network.layers[0].bias.at[0].add(shift))
        slope = jax.grad(lambda x: x**2 + moved(jnp.array([x])))
        return optimize.brentq(slope, -3.0, 3.0, xtol=1e-14)

    value, gradient = eqx.filter_jit(eqx.filter_value_and_grad(solution))(network)
    close(value, by_scipy(0), rtol=1e-6)
    close(gradient.layers[0].bias[0], (by_scipy(1e-4) - by_scipy(-1e-4)) / 2e-4, rtol=1e-5)


@pytest.mark.slow
def test_a_root_that_optimistix_finds_is_differentiated():
    def cube_root(value):
        solver = optimistix.Newton(rtol=1e-12, atol=1e-12)
        return optimistix.root_find(lambda y, value: y**3 - value, solver, jnp.ones(()), value).value

    problem = jd.Problem(lambda x, p: (cube_root(x[0]) - p) ** 2, bounds=([0.5], [9.0]))
    value, slope = jax.value_and_grad(lambda p: jd.solve(problem, p[None], solver="newton").x[0, 0])(jnp.array(1.5))
    close([value, slope], [1.5**3, 3 * 1.5**2], rtol=1e-6)


def largest_eigenvalue(x):
    return jnp.max(jnp.linalg.eigvals(jnp.array([[x, 1.0], [0.5, 0.0]])).real)


@pytest.mark.parametrize(
    ("function", "order"),
    [(largest_eigenvalue, 1), (lambda x: special.gammainc(x, 2.0), 1), (lambda x: special.betainc(x, 2.0, 0.5), 0)],
    ids=["eigvals", "gammainc", "betainc"],
)
@pytest.mark.slow
def test_a_function_that_lacks_a_derivative_is_solved_with_those_that_it_has(function, order):
    level = float(function(jnp.array(1.5)))
    problem = jd.Problem(lambda x, _: (function(x[0]) - level) ** 2, bounds=([0.5], [4.0]))
    assert prepare(problem, 0.0).modes.order == order
    close(jd.solve(problem, ONCE, key=KEY).x, 1.5, rtol=1e-4)
    with pytest.raises(ValueError, match=f"can take {'only first' if order else 'no'} derivatives.*'hybrid'"):
        jd.solve(problem, ONCE, solver="newton")


def square_root_by_a_loop(value):
    def step(root):
        return (root + value / root) / 2

    return lax.while_loop(lambda root: jnp.abs(root**2 - value) > 1e-14 * value, step, value + 1)


@pytest.mark.slow
def test_a_reverse_rule_that_holds_a_loop_has_forward_over_reverse():
    root = jax.custom_vjp(square_root_by_a_loop)
    root.defvjp(
        lambda value: (square_root_by_a_loop(value), value),
        lambda value, cotangent: (cotangent / (2 * square_root_by_a_loop(value)),),
    )
    problem = jd.Problem(lambda x, p: x[0] - 2 * root(p * x[0]), bounds=([0.1], [9.0]))  # least at x = p, with f = -p

    def solution(p):
        result = jd.solve(problem, p[None], solver="newton")
        return jnp.array([result.x[0, 0], result.f[0]])

    close([solution(jnp.array(2.0)), jax.jacrev(solution)(jnp.array(2.0))], [[2, -2], [1, -1]], rtol=1e-6)


def test_a_failed_attempt_leaves_the_users_cached_trace_whole():
    """This rule refuses a derivative in x. JAX then forgets what it knew of the rule's derivative in p."""
    product = jax.custom_vjp(lambda x, p: x * p)

    def forward(x, p):
        if x.perturbed:
            raise TypeError("no derivative in x")
        return x.value * p.value, x.value

    product.defvjp(forward, lambda x, cotangent: (None, x * cotangent), symbolic_zeros=True)
    cached = jax.jit(product)
    two = jnp.array(2.0, float)
    assert jax.grad(cached, 1)(two, two) == 2
    with jax.default_matmul_precision("highest"):  # as when we trace
        assert jax.grad(cached, 1)(two, two) == 2
        assert prepare(jd.Problem(lambda x, p: cached(x[0], p), x0=[0.0]), two).modes.order == 0
        (equation,) = jax.make_jaxpr(cached)(two, two).eqns
        assert jax.grad(lambda p: jax.core.eval_jaxpr(equation.params["jaxpr"].jaxpr, (), two, p)[0])(two) == 2
