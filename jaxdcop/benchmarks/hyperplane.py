"""A classic function under one moving linear constraint (Hasani-Shoreh, Ameca-Alducin and others, 2019).

    minimise f(x) on [−5, 5]^D    subject to    Σ xᵢ / √D ≤ b.

    sphere        Σ xᵢ²
    rastrigin     Σ (xᵢ² + 10 − 10 cos 2πxᵢ)
    rosenbrock    Σ (100 (xᵢ₊₁ − xᵢ²)² + (1 − xᵢ)²)

b starts at 0, and takes a uniform step at each change. It is reflected at −5√D, below which no point is feasible.
The problem was read from a public implementation, and the steps of b are recalled: see docs/methods/benchmarks.md.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdcop._support.errors import checked_integer, one_of
from jaxdcop._support.settings import check_number
from jaxdcop._support.trees import working_precision
from jaxdcop.benchmarks.dynamic import DynamicBenchmark
from jaxdcop.benchmarks.right_hand_sides import MOST_ENVIRONMENTS
from jaxdcop.compilation.executables import ExecutableCache
from jaxdcop.methods.solver import Solver
from jaxdcop.problem.points import Population, best_of
from jaxdcop.problem.prepared import PreparedProblem, prepare
from jaxdcop.problem.problem import Problem
from jaxdcop.solving.solve import solve_prepared

_BOUND = 5.0
_BUDGET = 1000
_MOST_VARIABLES = 1000


def moving_hyperplane(
    objective: str = "sphere", dimension: int = 30, environments: int = 100, severity: float = 1, seed: int = 0
) -> DynamicBenchmark:
    """A classic function on [-5, 5]^D, subject to sum(x) / sqrt(D) <= b, where b takes a random walk from 0.

    Args:
        objective: `"sphere"`, `"rastrigin"` or `"rosenbrock"`.
        dimension: the number of variables D.
        environments: the length of the schedule. A longer schedule begins with the shorter one of the same seed.
        severity: each step of b is uniform between minus this and this.
        seed: the seed of the steps.

    Returns:
        The `problem`, its `schedule` of b, the optimum `x` and `f` of each environment, and a budget of `evaluations`.
        Rosenbrock's optima are the best of a few local searches, and the others are exact.

    Examples:
        >>> benchmark = moving_hyperplane(environments=5)
        >>> np.allclose(benchmark.f, np.maximum(0, -benchmark.schedule) ** 2)
        True
    """
    one_of("objective", objective, _OBJECTIVES)
    dimension = checked_integer("dimension", dimension, 2 if objective == "rosenbrock" else 1, _MOST_VARIABLES)
    environments = checked_integer("environments", environments, 1, MOST_ENVIRONMENTS)
    check_number("severity", severity, 0)
    lowest = -_BOUND * np.sqrt(dimension)
    b = [0.0]
    for step in np.random.default_rng(checked_integer("seed", seed, 0)).uniform(-1, 1, environments - 1):
        moved = b[-1] + severity * step
        b.append(max(moved, 2 * lowest - moved))
    x, f = _optima(objective, dimension, np.array(b))
    return DynamicBenchmark(_problem(objective, dimension), np.array(b), x, f, _BUDGET)


_OBJECTIVES: dict[str, Callable[..., jax.Array]] = {
    "sphere": lambda x, _: jnp.sum(x**2),
    "rastrigin": lambda x, _: jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x)),
    "rosenbrock": lambda x, _: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
}


@functools.cache
def _problem(objective: str, dimension: int) -> Problem:
    return Problem(
        _OBJECTIVES[objective],
        inequalities=lambda x, b: jnp.sum(x) / dimension**0.5 - b,
        bounds=(np.full(dimension, -_BOUND), np.full(dimension, _BOUND)),
        name="hyperplane",
        optimum=lambda b: _optima(objective, dimension, np.asarray(b, float).reshape(1))[1][0],
    )


def _optima(objective: str, dimension: int, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x and f for each b, or NaN if no point is feasible."""
    is_feasible = b >= -_BOUND * np.sqrt(dimension)
    b = np.where(is_feasible, b, 0)
    if objective == "sphere":
        x, f = np.outer(np.minimum(b, 0), np.full(dimension, dimension**-0.5)), np.minimum(b, 0) ** 2
    else:
        x, f = (_rastrigin_optima if objective == "rastrigin" else _rosenbrock_optima)(dimension, b)
    return np.where(is_feasible[:, None], x, np.nan), np.where(is_feasible, f, np.nan)


# ----------------------------------------------------------------------------------------------------------------------
# Rastrigin's function is Σ φ(xᵢ), where φ has a basin around each integer.
#
# At the optimum, each xᵢ is within ¼ of an integer, where φ is convex: from any further, going on to the next lower
# integer would gain 10 and cost at most 9. The basins' minima are convex in the integer, so those of the optimum differ
# by at most 1, and their sum decides them. For a given sum, φ'(xᵢ) = −λ gives x, and bisection finds the multiplier λ.

_LARGEST_MULTIPLIER = 20 * np.pi + 2 * _BOUND  # the largest |φ'|
_BISECTIONS = 55  # to the last bit of λ
_FIXED_POINT_STEPS = 8  # each gains two digits of x
_VARIABLES_FOR_EACH_SUM = 100  # so many can together make up for one unit of the sum more cheaply than a lower basin


def _rastrigin_optima(dimension: int, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Arrays have the axes (environment, candidate sum, the lower basin and the upper)."""
    limit = np.minimum(b, 0)[:, None] * np.sqrt(dimension)
    reach = 2 + dimension // _VARIABLES_FOR_EACH_SUM
    sums = np.clip(np.round(limit) + np.arange(-reach, reach + 1), -_BOUND * dimension, 0)
    lower_basin, in_upper = np.divmod(sums, dimension)
    basins = np.stack([lower_basin, lower_basin + 1], axis=-1)
    counts = np.stack([dimension - in_upper, in_upper], axis=-1)

    def stationary(multiplier: np.ndarray) -> np.ndarray:
        x = basins
        for _ in range(_FIXED_POINT_STEPS):
            sine = np.minimum((multiplier[..., None] + 2 * x) / (20 * np.pi), 1)
            x = basins - np.arcsin(sine) / (2 * np.pi)
        return np.maximum(x, -_BOUND)

    def is_feasible(multiplier: np.ndarray) -> np.ndarray:
        return np.sum(counts * stationary(multiplier), axis=-1) <= np.maximum(limit, -_BOUND * dimension)

    low, high = np.zeros_like(sums), np.full_like(sums, _LARGEST_MULTIPLIER)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        suffices = is_feasible(middle)
        low, high = np.where(suffices, low, middle), np.where(suffices, middle, high)
    values = stationary(high)
    f = np.where(is_feasible(high), np.sum(counts * (values**2 + 10 - 10 * np.cos(2 * np.pi * values)), -1), np.inf)
    best = np.arange(len(b)), np.argmin(f, axis=1)
    return np.where(np.arange(dimension) < counts[best][:, :1], values[best][:, :1], values[best][:, 1:]), f[best]


# ----------------------------------------------------------------------------------------------------------------------
# Rosenbrock's function has no such formula. Its valley runs through the points (1, ..., 1, 0, ..., 0), so `newton`
# starts from those whose sum is near the limit. The tests compare the result with SLSQP's best from random starts.

_ONES_FROM_LIMIT = np.array([-2, -1, 0, 1])


def _rosenbrock_optima(dimension: int, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with working_precision("float64"):
        problem = prepare(_problem("rosenbrock", dimension), b[0])
        search = ExecutableCache().get(_best_local_minimum, problem, np.asarray(b[0]))
        found = [jax.device_get(search(problem, np.asarray(each))) for each in b]
    return np.array([best.x for best in found]), np.array([best.f for best in found])


def _best_local_minimum(problem: PreparedProblem, b: jax.Array) -> Population:
    def from_start(ones: jax.Array) -> Population:
        x0 = 1.0 * (jnp.arange(problem.dimension) < ones)
        result = solve_prepared(problem, b[None], Solver("newton"), None, None, x0=x0)
        return Population(result.x[0], result.f[0], result.violation[0])

    return best_of(lax.map(from_start, jnp.floor(b * problem.dimension**0.5) + _ONES_FROM_LIMIT))
