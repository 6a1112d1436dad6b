"""The dynamic G24 problems and the moving hyperplane, against their formulas, a grid and SciPy."""

import jax
import numpy as np
import pytest
from scipy import optimize

from jaxdcop.benchmarks import dynamic_g24, gmpb, moving_hyperplane, moving_peaks

close = np.testing.assert_allclose
# The motion, the constraints, and s as (its first value, its change in S environments).
G24 = {
    "u": ("A", "", 0, 0),
    "1": ("A", "12", 0, 0),
    "uf": ("", "", 0, 0),
    "f": ("", "12", 0, 0),
    "2u": ("B", "", 0, 0),
    "2": ("B", "12", 0, 0),
    "3": ("", "12", 2, -4),
    "3b": ("A", "12", 2, -4),
    "3f": ("", "12", 2, 0),
    "7": ("", "12", 0, 4),
    "4": ("A", "12", 0, 4),
    "5": ("B", "12", 0, 4),
    "6a": ("C", "36", 0, 0),
    "6b": ("C", "3", 0, 0),
    "6c": ("C", "34", 0, 0),
    "6d": ("C", "56", 0, 0),
    "8a": ("D", "", 0, 0),
    "8b": ("D", "12", 0, 0),
}


def by_formula(name, t, k, steps, x1, x2):
    motion, constraints, first, change = G24[name]
    p1 = {"A": np.cos(k * np.pi * t), "B": np.cos(k * np.pi * t / 2), "C": np.cos(np.pi * t)}.get(motion, 1)
    p2 = 1
    if motion == "B":
        p2 = 0
        for odd in range(1, t + 1, 2):
            p2 = np.cos(k * np.pi * (odd - 1) / 2)
    f = -(p1 * x1 + p2 * x2)
    if motion == "D":
        centre = 1.470561702 + 3.442094786232j + 0.858958496 * np.exp(1j * k * np.pi * t)
        f = -3 * np.exp(-np.sqrt(np.abs(x1 + 1j * x2 - centre)))
    y = x2 + first + change * t / steps
    formulas = {
        "1": lambda: np.polyval([-2, 8, -8, 0, -2], x1) + y,
        "2": lambda: np.polyval([-4, 32, -88, 96, -36], x1) + y,
        "3": lambda: 2 * x1 + 3 * y - 9,
        "4": lambda: np.where((x1 <= 1) | (x1 >= 2), -1, 1),
        "5": lambda: np.where((x1 <= 0.5) | ((x1 >= 2) & (x1 <= 2.5)), -1, 1),
        "6": lambda: np.where(((x1 <= 1) & (y >= 2) & (y <= 3)) | (x1 >= 2), -1, 1),
    }
    return f, [np.broadcast_to(formulas[each](), f.shape) for each in constraints]


def environment(benchmark, t):
    return jax.tree.map(lambda leaf: leaf[t], benchmark.schedule)


@pytest.mark.parametrize("name", G24)
@pytest.mark.parametrize(("speed", "steps"), [(0.5, 20), (0.3, 10)])
def test_the_g24_optima_are_feasible_and_no_point_of_a_grid_is_better(name, speed, steps):
    benchmark = dynamic_g24(name, 12, speed, steps)

    def least_on_grid(t, lower, upper):
        corners = np.clip([lower, upper], 0, [3, 4])
        f, g = by_formula(name, t, speed, steps, *np.meshgrid(*np.linspace(*corners, 601).T, sparse=True))
        return np.min(f, where=np.all(np.less_equal(g, 0), axis=0), initial=np.inf)

    for t, (x, optimum) in enumerate(zip(benchmark.x, benchmark.f, strict=True)):
        everywhere = least_on_grid(t, [0, 0], [3, 4])
        if np.isnan(optimum):
            assert everywhere == np.inf
            continue
        f, g = by_formula(name, t, speed, steps, *x)
        assert np.all(np.less_equal(g, 1e-9)) and f == pytest.approx(optimum, abs=1e-6)
        nearby = least_on_grid(t, x - 1e-3, x + 1e-3)
        # The peak of fB is a cusp, at which the grid's error in f is the root of its spacing.
        assert optimum - 1e-9 <= min(everywhere, nearby) <= optimum + (1e-2 if name.startswith("8") else 1e-4)


@pytest.mark.parametrize("name", G24)
def test_the_g24_functions_are_their_formulas(name):
    benchmark = dynamic_g24(name)
    x = np.random.default_rng(0).uniform([0, 0], [3, 4], (200, 2))
    values = jax.jit(jax.vmap(jax.vmap(benchmark.problem.evaluate, (0, None)), (None, 0)))(x, benchmark.schedule)
    for t in range(12):
        f, g = by_formula(name, t, 0.5, 20, *x.T)
        close(values.f[t], f, atol=1e-12)
        close(values.inequalities[t].T, np.reshape(g, (-1, 200)), atol=1e-11)


def test_the_static_g24_has_the_optimum_of_cec2006_and_late_environments_have_none():
    close(dynamic_g24("f").f, -5.50801327159536, rtol=1e-12)
    assert np.isnan(dynamic_g24("7", 20).f).tolist() == [False] * 18 + [True] * 2


def test_every_benchmarks_problem_states_its_optima():
    hyperplanes = [moving_hyperplane(objective, 4, 5) for objective in ("sphere", "rastrigin")]
    for benchmark in (dynamic_g24("5", 5), dynamic_g24("8b", 5), gmpb(1, 5), moving_peaks(3, 5), *hyperplanes):
        close([benchmark.problem.optimum(environment(benchmark, t)) for t in range(5)], benchmark.f, atol=1e-12)


def test_the_hyperplane_walks_from_0_and_always_leaves_a_feasible_point():
    b = moving_hyperplane(dimension=2, environments=2000, severity=5, seed=3).schedule
    assert b[0] == 0 and 4.9 < np.abs(np.diff(b)).max() < 5 and -5 * 2**0.5 <= b.min() < -6.9
    close(moving_hyperplane(dimension=2, environments=9, severity=5, seed=3).schedule, b[:9])


def lowest_walk(objective, dimension, environments, severity):
    """That of the seed whose b spans the most."""
    spans = [-moving_hyperplane("sphere", dimension, environments, severity, seed).schedule.min() for seed in range(9)]
    return moving_hyperplane(objective, dimension, environments, severity, int(np.argmax(spans)))


def check_points(benchmark):
    values = jax.vmap(benchmark.problem.evaluate)(benchmark.x, benchmark.schedule)
    close(values.f, benchmark.f, rtol=1e-12, atol=1e-12)
    assert values.inequalities.max() <= 1e-12 and np.abs(benchmark.x).max() <= 5


@pytest.mark.parametrize("dimension", [1, 2, 3, 7, 30])
def test_rastrigins_optima_are_those_of_dynamic_programming(dimension):
    benchmark = lowest_walk("rastrigin", dimension, 60, 3)
    check_points(benchmark)
    steps = np.arange(501)  # of 0.01 down from 0
    cost = (steps / 100) ** 2 + 10 - 10 * np.cos(2 * np.pi * steps / 100)
    least = np.zeros(1)  # by the sum of the steps of the variables so far
    for _ in range(dimension):
        longer = np.full(len(least) + 500, np.inf)
        for step in steps:
            longer[step : step + len(least)] = np.minimum(longer[step : step + len(least)], least + cost[step])
        least = longer
    needed = np.ceil(-100 * np.minimum(benchmark.schedule, 0) * dimension**0.5).astype(int)
    excess = np.array([least[each:].min() for each in needed]) - benchmark.f
    assert excess.min() >= -1e-9 and excess.max() < 0.75  # one step at the steepest slope


@pytest.mark.slow
def test_rosenbrocks_optima_are_the_best_that_slsqp_finds():
    benchmark = lowest_walk("rosenbrock", 8, 25, 3)
    check_points(benchmark)
    rng = np.random.default_rng(0)
    for b in (*benchmark.schedule[:12], *np.linspace(0.1, 3, 12)):
        below = optimize.LinearConstraint(np.ones(8), ub=b * 8**0.5)
        options = {"bounds": [(-5, 5)] * 8, "constraints": below, "method": "SLSQP", "tol": 1e-10}
        ends = [
            optimize.minimize(optimize.rosen, x, jac=optimize.rosen_der, **options) for x in rng.normal(size=(10, 8))
        ]
        least = min(end.fun for end in ends if below.residual(end.x)[1] > -1e-9)
        assert benchmark.problem.optimum(b) <= least + 1e-7 * max(1, least)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dynamic_g24("9"), "unknown dynamic G24 problem '9'"),
        (lambda: dynamic_g24("4", steps=0), "steps must be"),
        (lambda: moving_hyperplane("ackley"), "unknown objective 'ackley'"),
        (lambda: moving_hyperplane(severity=np.nan), "severity must be"),
    ],
)
def test_wrong_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
