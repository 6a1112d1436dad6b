"""The CEC2006 problems with moving right-hand sides b:

    minimise f(x)    subject to    g(x) ≤ b,  h(x) = 0,  lower ≤ x ≤ upper.

With b = 0 these are the problems of Liang et al., "Problem Definitions and Evaluation Criteria for the CEC 2006 Special
Session on Constrained Real-Parameter Optimization", 2006. Bounds, values and order are those of `pygmo.cec2006`.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdcop._support.errors import InputError, one_of
from jaxdcop.benchmarks.cec import inequality_only, mixed
from jaxdcop.problem.problem import Benchmark, Problem, as_benchmark, metadata_of

# The problems without equalities, which Hamza, Sarker and Essam (2020) use.
PAPER_PROBLEMS = ("g01", "g02", "g04", "g06", "g07", "g08", "g09", "g10", "g12", "g16", "g18", "g19", "g24")

_Formulas = Callable[[jax.Array], inequality_only.Terms | mixed.Terms]

# The formulas, the number of inequalities, and the lower and upper bounds.
_DEFINITIONS: dict[str, tuple[_Formulas, int, Sequence[float], Sequence[float]]] = {
    "g01": (inequality_only.g01, 9, [0] * 13, [1] * 9 + [100] * 3 + [1]),
    "g02": (inequality_only.g02, 2, [0] * 20, [10] * 20),
    "g03": (mixed.g03, 0, [0] * 10, [1] * 10),
    "g04": (inequality_only.g04, 6, [78, 33, 27, 27, 27], [102, 45, 45, 45, 45]),
    "g05": (mixed.g05, 2, [0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55]),
    "g06": (inequality_only.g06, 2, [13, 0], [100, 100]),
    "g07": (inequality_only.g07, 8, [-10] * 10, [10] * 10),
    "g08": (inequality_only.g08, 2, [0, 0], [10, 10]),
    "g09": (inequality_only.g09, 4, [-10] * 7, [10] * 7),
    "g10": (inequality_only.g10, 6, [100, 1000, 1000] + [10] * 5, [10000] * 3 + [1000] * 5),
    "g11": (mixed.g11, 0, [-1, -1], [1, 1]),
    "g12": (inequality_only.g12, 1, [0] * 3, [10] * 3),
    "g13": (mixed.g13, 0, [-2.3] * 2 + [-3.2] * 3, [2.3] * 2 + [3.2] * 3),
    "g14": (mixed.g14, 0, [0] * 10, [10] * 10),
    "g15": (mixed.g15, 0, [0] * 3, [10] * 3),
    "g16": (inequality_only.g16, 38, [704.4148, 68.6, 0, 193, 25], [906.3855, 288.88, 134.75, 287.0966, 84.1988]),
    "g17": (mixed.g17, 0, [0, 0, 340, 340, -1000, 0], [400, 1000, 420, 420, 1000, 0.5236]),
    "g18": (inequality_only.g18, 13, [-10] * 8 + [0], [10] * 8 + [20]),
    "g19": (inequality_only.g19, 5, [0] * 15, [10] * 15),
    "g20": (mixed.g20, 6, [0] * 24, [10] * 24),
    "g21": (mixed.g21, 1, [0, 0, 0, 100, 6.3, 5.9, 4.5], [1000, 40, 40, 300, 6.7, 6.4, 6.25]),
    "g22": (
        mixed.g22,
        1,
        [0] * 7 + [100, 100, 100.01, 100, 100, 0, 0, 0, 0.01, 0.01] + [-4.7] * 5,
        [2e4] + [1e6] * 3 + [4e7] * 3 + [299.99, 399.99, 300, 400, 600, 500, 500, 500, 300, 400] + [6.25] * 5,
    ),
    "g23": (mixed.g23, 2, [0] * 8 + [0.01], [300, 300, 100, 200, 100, 300, 100, 200, 0.03]),
    "g24": (inequality_only.g24, 2, [0, 0], [3, 4]),
}
_EQUALITY_COUNTS = {
    "g03": 1,
    "g05": 3,
    "g11": 1,
    "g13": 3,
    "g14": 3,
    "g15": 2,
    "g17": 4,
    "g20": 14,
    "g21": 5,
    "g22": 19,
    "g23": 4,
}
# The first three have an absolute value, a nearest ball, and a piecewise cost. The others have fractional powers.
_NONSMOOTH = ("g02", "g12", "g17", "g21", "g22")
ALL_PROBLEMS = tuple(_DEFINITIONS)


def cec2006(name: str) -> Problem:
    """A problem of the CEC2006 suite, whose `params` are the right-hand sides b of its K inequalities g(x) <= b.

    b = 0 is the published problem. Its E equalities stay h(x) = 0, unless `params` has K + E entries:
    then the last E are their right-hand sides.

    Args:
        name: one of `"g01"` to `"g24"`.

    Returns:
        The problem. `random_schedule` makes a schedule for it.

    Examples:
        >>> cec2006("g06")
        Problem('g06', 2 variables, inequalities)
    """
    name = str(name).lower()
    one_of("CEC2006 problem", name, ALL_PROBLEMS)
    return _build(name)


@functools.cache
def _build(name: str) -> Problem:
    formulas, inequalities, lower, upper = _DEFINITIONS[name]
    equalities = _EQUALITY_COUNTS.get(name, 0)
    terms = jax.jit(formulas)  # traced once, though f, g and h each call it

    def right_hand_sides(x: jax.Array, params: ArrayLike) -> jax.Array:
        """Those of g and then h. The latter are 0 unless they are given."""
        b = jnp.asarray(params)
        constraints = inequalities + sum(part.size for parts in terms(x)[2:] for part in parts)
        if b.shape not in ((inequalities,), (constraints,)):
            raise InputError(
                f"{name} has {inequalities} inequalities, so b must have shape ({inequalities},) and its schedule "
                f"(environments, {inequalities}), but b has shape {b.shape}"
            )
        return jnp.pad(b, (0, constraints - len(b)))

    def f(x: jax.Array, params: ArrayLike) -> jax.Array:
        return terms(x)[0]

    def g(x: jax.Array, params: ArrayLike) -> jax.Array:
        return _concatenated(terms(x)[1]) - right_hand_sides(x, params)[:inequalities]

    def h(x: jax.Array, params: ArrayLike) -> jax.Array:
        return _concatenated(terms(x)[2]) - right_hand_sides(x, params)[inequalities:]

    problem = Problem(
        objective=f,
        inequalities=g if inequalities else None,
        equalities=h if equalities else None,
        bounds=(lower, upper),
        name=name,
    )
    return as_benchmark(problem, Benchmark(f"cec2006 {name}", inequalities, equalities, name not in _NONSMOOTH))


def _concatenated(parts: list[jax.Array]) -> jax.Array:
    return jnp.concatenate([jnp.atleast_1d(part) for part in parts])


def is_cec2006(problem: Problem) -> bool:
    return metadata_of(problem).benchmark is not None


def inequality_count(name: str) -> int:
    return _DEFINITIONS[name][1]
