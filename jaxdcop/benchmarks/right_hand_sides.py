"""Seeded schedules of right-hand sides."""

from functools import partial
from typing import Any

import jax
import numpy as np

from jaxdcop._support.draws import name_tag
from jaxdcop._support.errors import InputError, InputTypeError, checked_integer, one_of
from jaxdcop._support.settings import check_number
from jaxdcop.benchmarks.cec.suite import inequality_count, is_cec2006
from jaxdcop.model.bounds import checked_bounds
from jaxdcop.model.problem import Problem, evaluate_functions, functions_of, metadata_of

KINDS = ("uniform", "walk", "periodic")
MOST_ENVIRONMENTS = 100_000


def random_schedule(
    problem: Problem | int,
    environments: int = 7,
    seed: int = 0,
    *,
    kind: str = "uniform",
    severity: float = 1.0,
    period: int = 4,
    moving: Any = None,
) -> np.ndarray:
    """A matrix b of shape (environments, K), for constraints g(x) <= b.

    The defaults are the paper's: every entry from U(-1, 1). A longer schedule begins with the
    shorter one of the same seed.

    Args:
        problem: a problem with a right-hand side for each inequality, or just their number K.
        environments: the number of rows.
        seed: an integer.
        kind: `"uniform"` draws each row anew from U(-severity, severity), `"walk"` adds such a
            draw to the row before, and `"periodic"` follows a sine of that amplitude with a
            random phase for each constraint.
        severity: the size of the changes.
        period: the environments in one cycle of `"periodic"`.
        moving: the numbers, or a mask, of the constraints that move. The others stay at 0.

    >>> random_schedule(2, environments=3, moving=[1])[:, 0].tolist()
    [0.0, 0.0, 0.0]
    """
    if not isinstance(problem, Problem):
        count, tag = checked_integer("the number of right-hand sides", problem, 0, 1_000_000), 0
    elif is_cec2006(problem):
        count, tag = inequality_count(str(problem.name)), name_tag(str(problem.name))
    else:
        count, tag = _right_hand_sides(problem), 0
    environments = checked_integer("environments", environments, 1, MOST_ENVIRONMENTS)
    one_of("kind of schedule", kind, KINDS)
    check_number("severity", severity, 0)
    period = checked_integer("period", period, 2)
    b = np.random.default_rng([checked_integer("seed", seed, 0), tag]).uniform(-1, 1, (environments, count))
    if kind == "walk":
        b = np.cumsum(b, axis=0)
    elif kind == "periodic":
        b = np.sin(np.pi * (2 * (np.arange(environments) % period)[:, None] / period + b[:1]))
    return np.where(_mask(moving, count), severity * b, 0.0)


def _right_hand_sides(problem: Problem) -> int:
    """K, for a problem whose `params` has an entry for each inequality, as in `g(x) - params`."""
    try:
        variables = metadata_of(problem).variables
        size = variables.size if variables else len(checked_bounds(problem.bounds(np.zeros(1)))[0])
        values = partial(evaluate_functions, functions_of(problem), variables)
        count = jax.eval_shape(values, np.zeros(size), np.zeros(1)).inequalities.size
        jax.eval_shape(values, np.zeros(size), np.zeros(count))
    except (TypeError, ValueError, IndexError, AttributeError):
        count = 0
    if not count:
        raise InputTypeError(f"the params of {problem!r} are not one for each inequality: pass their number instead")
    return count


def _mask(moving: Any, count: int) -> np.ndarray:
    given = np.ones(count, bool) if moving is None else np.atleast_1d(moving)
    if given.dtype == bool and given.shape == (count,):
        return given
    if given.dtype == bool or given.ndim != 1 or not np.isin(given, np.arange(count)).all():
        raise InputError(
            f"moving must be a mask of {count}, or constraint numbers from 0 to {count - 1}, got {moving!r}"
        )
    return np.isin(np.arange(count), given)
