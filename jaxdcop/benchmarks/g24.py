"""The 18 dynamic G24 problems of Nguyen and Yao ("Continuous Dynamic Constrained Optimization: The Challenges", 2012).

The box is [0, 3] × [0, 4], and an environment is (p, q, s). The objective reads X = p (x + q), and the constraints
read Y = (x₁, x₂ + s):

    fA = −(X₁ + X₂)                  fB = −3 exp(−(X₁² + X₂²)^¼)

    g1 = Y₂ − (2 Y₁⁴ − 8 Y₁³ + 8 Y₁² + 2)
    g2 = Y₂ − (4 Y₁⁴ − 32 Y₁³ + 88 Y₁² − 96 Y₁ + 36)
    g3 = 2 Y₁ + 3 Y₂ − 9
    g4 = −1 if Y₁ is in [0, 1] or [2, 3], and else 1
    g5 = −1 if Y₁ is in [0, 0.5] or [2, 2.5], and else 1
    g6 = −1 if Y is in [0, 1] × [2, 3], or Y₁ is in [2, 3], and else 1

Problems u, 1, 3 and 4 were read from a public implementation. The others are recalled from the paper, and have not been
checked against it: see docs/methods/benchmarks.md.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import polynomial

from jaxdcop._support.errors import checked_integer, one_of
from jaxdcop._support.settings import check_number
from jaxdcop._support.trees import AnyArray
from jaxdcop.benchmarks.dynamic import DynamicBenchmark
from jaxdcop.benchmarks.peaks import safe_sqrt
from jaxdcop.benchmarks.right_hand_sides import MOST_ENVIRONMENTS
from jaxdcop.problem.problem import Problem

Params = dict[str, AnyArray]  # p and q of shape (2,), and the scalar s

# These constants are part of the benchmark's definition.
_BUDGET = 1000
_LOWER = np.array([0.0, 0.0])
_UPPER = np.array([3.0, 4.0])
_CIRCLE_CENTRE = np.array([1.470561702, 3.442094786232])
_CIRCLE_RADIUS = 0.858958496


class _Constraint(NamedTuple):
    value: Callable[[AnyArray, AnyArray], AnyArray]  # of Y₁ and Y₂
    curves: tuple[tuple[float, ...], ...] = ()  # its boundary: polynomials Y₂(Y₁), from the constant term up
    edges: tuple[float, ...] = ()  # and lines of constant Y₁


def _within(y: AnyArray, low: float, high: float) -> AnyArray:
    return (low <= y) & (y <= high)


def _step(is_feasible: AnyArray) -> AnyArray:
    return 1.0 - 2.0 * is_feasible


# The quartics are factorised, since their terms would cancel to a thousandth of their size.
_G1 = _Constraint(lambda y1, y2: y2 - 2 * (y1 * (y1 - 2)) ** 2 - 2, curves=((2, 0, 8, -8, 2),))
_G2 = _Constraint(lambda y1, y2: y2 - 4 * ((y1 - 1) * (y1 - 3)) ** 2, curves=((36, -96, 88, -32, 4),))
_G3 = _Constraint(lambda y1, y2: 2 * y1 + 3 * y2 - 9, curves=((3, -2 / 3),))
_G4 = _Constraint(lambda y1, _: _step(_within(y1, 0, 1) | _within(y1, 2, 3)), edges=(1, 2))
_G5 = _Constraint(lambda y1, _: _step(_within(y1, 0, 0.5) | _within(y1, 2, 2.5)), edges=(0.5, 2, 2.5))
_G6 = _Constraint(
    lambda y1, y2: _step((_within(y1, 0, 1) & _within(y2, 2, 3)) | _within(y1, 2, 3)), curves=((2,), (3,)), edges=(1, 2)
)


class _Definition(NamedTuple):
    motion: str  # of p and q: see `_objective_parameters`. Motion D has fB, and the others have fA
    constraints: tuple[_Constraint, ...] = ()
    first_s: float = 0
    s_range: float = 0  # by how much s changes in S environments


_DEFINITIONS = {
    "u": _Definition("A"),
    "1": _Definition("A", (_G1, _G2)),
    "f": _Definition("fixed", (_G1, _G2)),
    "uf": _Definition("fixed"),
    "2": _Definition("B", (_G1, _G2)),
    "2u": _Definition("B"),
    "3": _Definition("fixed", (_G1, _G2), first_s=2, s_range=-4),
    "3b": _Definition("A", (_G1, _G2), first_s=2, s_range=-4),
    "3f": _Definition("fixed", (_G1, _G2), first_s=2),
    "4": _Definition("A", (_G1, _G2), s_range=4),
    "5": _Definition("B", (_G1, _G2), s_range=4),
    "6a": _Definition("C", (_G3, _G6)),
    "6b": _Definition("C", (_G3,)),
    "6c": _Definition("C", (_G3, _G4)),
    "6d": _Definition("C", (_G5, _G6)),
    "7": _Definition("fixed", (_G1, _G2), s_range=4),
    "8a": _Definition("D"),
    "8b": _Definition("D", (_G1, _G2)),
}
NAMES = tuple(_DEFINITIONS)


def dynamic_g24(name: str, environments: int = 12, speed: float = 0.5, steps: float = 20) -> DynamicBenchmark:
    """One of Nguyen and Yao's 18 dynamic G24 problems, in two variables. Its schedule has nothing random.

    Args:
        name: one of `u 1 f uf 2 2u 3 3b 3f 4 5 6a 6b 6c 6d 7 8a 8b`, as a string.
        environments: the length of the schedule.
        speed: k, by which the objective moves. Larger is more severe.
        steps: S, the number of environments in which the constraints cross the box. Smaller is more severe.

    Returns:
        The `problem`, its `schedule`, the exact optimum `x` and `f` of each environment, and the customary budget of
        `evaluations`. `x` and `f` are NaN once the constraints have left no feasible point.

    Examples:
        >>> dynamic_g24("4", environments=3).f.round(3).tolist()
        [-5.508, -3.242, -2.431]
    """
    name = str(name).lower()
    one_of("dynamic G24 problem", name, NAMES)
    t = np.arange(checked_integer("environments", environments, 1, MOST_ENVIRONMENTS))
    check_number("speed", speed, 0)
    check_number("steps", steps, 1)
    definition = _DEFINITIONS[name]
    p, q = _objective_parameters(definition.motion, t, speed)
    schedule = {"p": p, "q": q, "s": definition.first_s + definition.s_range * t / steps}
    x, f = zip(*(_optimum(definition, {key: leaf[i] for key, leaf in schedule.items()}) for i in t), strict=True)
    return DynamicBenchmark(_problem(name), schedule, np.array(x), np.array(f), _BUDGET)


def _objective_parameters(motion: str, t: np.ndarray, speed: float) -> tuple[np.ndarray, np.ndarray]:
    """p and q, each of shape (T, 2)."""
    p = np.ones((len(t), 2))
    q = np.zeros((len(t), 2))
    angle = speed * np.pi * t
    if motion == "A":
        p[:, 0] = np.cos(angle)
    elif motion == "B":
        last_odd = t - 1 + t % 2
        p[:, 0] = np.cos(angle / 2)
        p[:, 1] = np.where(t > 0, np.cos(speed * np.pi * (last_odd - 1) / 2), 0)
    elif motion == "C":
        p[:, 0] = np.cos(np.pi * t)
    elif motion == "D":
        p = -p
        q = -(_CIRCLE_CENTRE + _CIRCLE_RADIUS * np.column_stack([np.cos(angle), np.sin(angle)]))
    return p, q


def _linear_objective(x: jax.Array, params: Params) -> jax.Array:
    return -jnp.sum(params["p"] * (x + params["q"]))


def _peak_objective(x: jax.Array, params: Params) -> jax.Array:
    return -3 * jnp.exp(-safe_sqrt(safe_sqrt(jnp.sum((params["p"] * (x + params["q"])) ** 2))))


@functools.cache
def _problem(name: str) -> Problem:
    definition = _DEFINITIONS[name]

    def inequalities(x: jax.Array, params: Params) -> jax.Array:
        return jnp.stack([each.value(x[0], x[1] + params["s"]) for each in definition.constraints])

    return Problem(
        _peak_objective if definition.motion == "D" else _linear_objective,
        inequalities=inequalities if definition.constraints else None,
        bounds=(_LOWER, _UPPER),
        name=f"g24_{name}",
        optimum=lambda params: _optimum(definition, {key: np.asarray(leaf) for key, leaf in params.items()})[1],
    )


# ----------------------------------------------------------------------------------------------------------------------
# The exact optimum. The feasible region lies between vertical lines and graphs of polynomials x₂(x₁). So the optimum is
# where two of these meet, where f is stationary along one, or at the peak of fB. Each is a root of a polynomial.

_ROOT_ERROR = 1e-11  # by which a point on a boundary may be infeasible, since its root has been rounded
_NEGLIGIBLE_COEFFICIENT = 1e-12  # such as cos(π/2). As a leading one, it would ruin the accuracy of the other roots


def _optimum(definition: _Definition, params: Params) -> tuple[np.ndarray, float]:
    p, q, s = (np.asarray(params[key], float) for key in "pqs")
    curves = [np.array([_LOWER[1]]), np.array([_UPPER[1]])]
    curves += [polynomial.polysub(curve, [s]) for each in definition.constraints for curve in each.curves]
    has_peak = definition.motion == "D"

    def slope_along(curve: np.ndarray) -> np.ndarray:
        """Of X₁ + X₂, or for fB of (X₁² + X₂²) / 2."""
        first, second = p[0] * np.array([q[0], 1]), p[1] * polynomial.polyadd(curve, [q[1]])
        if has_peak:
            first, second = polynomial.polymul(first, first) / 2, polynomial.polymul(second, second) / 2
        return polynomial.polyder(polynomial.polyadd(first, second))

    equations = [*itertools.starmap(polynomial.polysub, itertools.combinations(curves, 2)), *map(slope_along, curves)]
    # A complex root only adds a candidate, and a double root may have been rounded to one.
    roots = [polynomial.polyroots(polynomial.polytrim(each, _NEGLIGIBLE_COEFFICIENT)).real for each in equations]
    edges = [edge for each in definition.constraints for edge in each.edges]
    x1 = np.clip(np.hstack([_LOWER[0], _UPPER[0], -q[0], *edges, *roots]), _LOWER[0], _UPPER[0])
    x2 = np.clip([polynomial.polyval(x1, curve) for curve in (*curves, -q[1:])], _LOWER[1], _UPPER[1])
    x = np.stack(np.broadcast_arrays(x1, x2), axis=-1).reshape(-1, 2)

    for constraint in definition.constraints:
        x = x[constraint.value(x[:, 0], x[:, 1] + s) <= _ROOT_ERROR]
    if not len(x):
        return np.full(2, np.nan), np.nan
    moved = p * (x + q)
    f = -3 * np.exp(-(np.sum(moved**2, axis=1) ** 0.25)) if has_peak else -np.sum(moved, axis=1)
    return x[np.argmin(f)], float(np.min(f))
