"""The CEC2006 problems with moving right-hand sides."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdcop._support.errors import InputError, one_of
from jaxdcop.benchmarks.cec import mixed, plain
from jaxdcop.model.problem import Benchmark, Problem, as_benchmark, metadata_of

PAPER_PROBLEMS = ("g01", "g02", "g04", "g06", "g07", "g08", "g09", "g10", "g12", "g16", "g18", "g19", "g24")

# The formulas, the number of inequalities, and the lower and upper bounds.
_DEFINITIONS: dict[str, tuple[Callable[[jax.Array], Any], int, list[Any], list[Any]]] = {
    "g01": (plain.g01, 9, [0] * 13, [1] * 9 + [100] * 3 + [1]),
    "g02": (plain.g02, 2, [0] * 20, [10] * 20),
    "g03": (mixed.g03, 0, [0] * 10, [1] * 10),
    "g04": (plain.g04, 6, [78, 33, 27, 27, 27], [102, 45, 45, 45, 45]),
    "g05": (mixed.g05, 2, [0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55]),
    "g06": (plain.g06, 2, [13, 0], [100, 100]),
    "g07": (plain.g07, 8, [-10] * 10, [10] * 10),
    "g08": (plain.g08, 2, [0, 0], [10, 10]),
    "g09": (plain.g09, 4, [-10] * 7, [10] * 7),
    "g10": (plain.g10, 6, [100, 1000, 1000] + [10] * 5, [10000] * 3 + [1000] * 5),
    "g11": (mixed.g11, 0, [-1, -1], [1, 1]),
    "g12": (plain.g12, 1, [0] * 3, [10] * 3),
    "g13": (mixed.g13, 0, [-2.3] * 2 + [-3.2] * 3, [2.3] * 2 + [3.2] * 3),
    "g14": (mixed.g14, 0, [0] * 10, [10] * 10),
    "g15": (mixed.g15, 0, [0] * 3, [10] * 3),
    "g16": (plain.g16, 38, [704.4148, 68.6, 0, 193, 25], [906.3855, 288.88, 134.75, 287.0966, 84.1988]),
    "g17": (mixed.g17, 0, [0, 0, 340, 340, -1000, 0], [400, 1000, 420, 420, 1000, 0.5236]),
    "g18": (plain.g18, 13, [-10] * 8 + [0], [10] * 8 + [20]),
    "g19": (plain.g19, 5, [0] * 15, [10] * 15),
    "g20": (mixed.g20, 6, [0] * 24, [10] * 24),
    "g21": (mixed.g21, 1, [0, 0, 0, 100, 6.3, 5.9, 4.5], [1000, 40, 40, 300, 6.7, 6.4, 6.25]),
    "g22": (
        mixed.g22,
        1,
        [0] * 7 + [100, 100, 100.01, 100, 100, 0, 0, 0, 0.01, 0.01] + [-4.7] * 5,
        [2e4] + [1e6] * 3 + [4e7] * 3 + [299.99, 399.99, 300, 400, 600, 500, 500, 500, 300, 400] + [6.25] * 5,
    ),
    "g23": (mixed.g23, 2, [0] * 8 + [0.01], [300, 300, 100, 200, 100, 300, 100, 200, 0.03]),
    "g24": (plain.g24, 2, [0, 0], [3, 4]),
}
_EQUALITIES = {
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
_MAY_HAVE_KINKS = ("g02", "g12", "g17")
ALL_PROBLEMS = tuple(_DEFINITIONS)


def cec2006(name: str) -> Problem:
    """One of the problems `"g01"` to `"g24"`. Its `params` is b, shape (K,), in g(x) <= b.

    b = 0 is the published problem. Equalities stay h(x) = 0, unless `params` has K + E entries:
    then the last E are their right-hand sides.

    >>> cec2006("g06")
    Problem('g06', 2 variables, inequalities)
    """
    name = str(name).lower()
    one_of("CEC2006 problem", name, ALL_PROBLEMS)
    return _build(name)


@functools.cache
def _build(name: str) -> Problem:
    formulas, count, lower, upper = _DEFINITIONS[name]
    terms = jax.jit(formulas)  # traced once, though f, g and h each call it

    def stacked(parts: list[Any]) -> jax.Array:
        return jnp.concatenate([jnp.atleast_1d(part) for part in parts] or [jnp.zeros(0)])

    def sides(x: jax.Array, params: Any) -> jax.Array:
        b, total = jnp.asarray(params), count + sum(part.size for h in terms(x)[2:] for part in h)
        if b.shape not in ((count,), (total,)):
            raise InputError(
                f"{name} has {count} inequalities, so b must have shape ({count},) and its schedule "
                f"(environments, {count}), but b has shape {b.shape}"
            )
        return jnp.pad(b, (0, total - len(b)))

    problem = Problem(
        objective=lambda x, params: terms(x)[0],
        inequalities=(lambda x, params: stacked(terms(x)[1]) - sides(x, params)[:count]) if count else None,
        equalities=None
        if name in PAPER_PROBLEMS
        else lambda x, params: stacked(terms(x)[2]) - sides(x, params)[count:],
        bounds=(lower, upper),
        name=name,
    )
    return as_benchmark(
        problem, Benchmark(f"cec2006 {name}", count, _EQUALITIES.get(name, 0), name not in _MAY_HAVE_KINKS)
    )


def is_cec2006(problem: Problem) -> bool:
    return metadata_of(problem).benchmark is not None


def inequality_count(name: str) -> int:
    return _DEFINITIONS[name][1]
