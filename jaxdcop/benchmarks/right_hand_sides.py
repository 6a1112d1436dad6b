"""Seeded schedules of right-hand sides b, for constraints g(x) ≤ b.

With independent draws uₜₖ from U(−1, 1) and a severity s, constraint k has in environment t

    uniform     bₜₖ = s uₜₖ
    walk        bₜₖ = s (u₀ₖ + ... + uₜₖ)
    periodic    bₜₖ = s sin(2πt / period + π u₀ₖ)

The uniform schedule with s = 1 is that of Hamza, Sarker and Essam, "Sensitivity-Based Change Detection for Dynamic
Constrained Optimization", IEEE Access 8, 2020.
"""

from functools import partial

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxdcop._support.draws import name_tag
from jaxdcop._support.errors import InputError, InputTypeError, checked_integer, one_of
from jaxdcop._support.settings import check_number
from jaxdcop.benchmarks.cec.suite import inequality_count, is_cec2006
from jaxdcop.problem.bounds import checked_bounds
from jaxdcop.problem.functions import evaluate_functions
from jaxdcop.problem.problem import Problem, functions_of, metadata_of

KINDS = ("uniform", "walk", "periodic")
MOST_ENVIRONMENTS = 100_000  # so that a mistyped length gives an error, and does not exhaust the memory


def random_schedule(
    problem: Problem | int,
    environments: int = 7,
    seed: int = 0,
    *,
    kind: str = "uniform",
    severity: float = 1.0,
    period: int = 4,
    moving: ArrayLike | None = None,
) -> np.ndarray:
    """Draw a schedule of right-hand sides b, for K constraints g(x) <= b.

    The defaults are those of Hamza, Sarker and Essam (2020): every entry is drawn from U(-1, 1).
    A longer schedule begins with the shorter one of the same seed.

    Args:
        problem: a problem with a right-hand side for each inequality, or just their number K.
        environments: the number of rows.
        seed: the seed of the draws.
        kind: `"uniform"` draws each row anew from U(-severity, severity), `"walk"` adds such a
            draw to the row before, and `"periodic"` follows a sine of that amplitude with a
            random phase for each constraint.
        severity: the size of the changes.
        period: the environments in one cycle of `"periodic"`.
        moving: the indices, or a mask, of the constraints that move. The others stay at 0.

    Returns:
        The matrix b, of shape (environments, K).

    Examples:
        >>> random_schedule(2, environments=3, moving=[1])[:, 0].tolist()
        [0.0, 0.0, 0.0]
    """
    tag = 0  # for a CEC2006 problem, this makes its draws independent of the other problems'
    if not isinstance(problem, Problem):
        count = checked_integer("the number of right-hand sides", problem, 0, 1_000_000)
    elif is_cec2006(problem):
        count = inequality_count(str(problem.name))
        tag = name_tag(str(problem.name))
    else:
        count = _count_right_hand_sides(problem)
    environments = checked_integer("environments", environments, 1, MOST_ENVIRONMENTS)
    one_of("kind of schedule", kind, KINDS)
    check_number("severity", severity, 0)
    period = checked_integer("period", period, 2)
    rng = np.random.default_rng([checked_integer("seed", seed, 0), tag])
    b = rng.uniform(-1, 1, (environments, count))
    if kind == "walk":
        b = np.cumsum(b, axis=0)
    elif kind == "periodic":
        phase = b[:1]
        time_in_cycle = (np.arange(environments) % period)[:, None]
        b = np.sin(np.pi * (2 * time_in_cycle / period + phase))
    return np.where(_moving_mask(moving, count), severity * b, 0.0)


def _count_right_hand_sides(problem: Problem) -> int:
    """K, for a problem whose `params` has an entry for each inequality, as in `g(x) - params`."""
    try:
        variables = metadata_of(problem).variables
        size = variables.size if variables else len(checked_bounds(problem.bounds(np.zeros(1)))[0])
        values = partial(evaluate_functions, functions_of(problem), variables)
        # One parameter broadcasts against all K inequalities. The second trace checks that K parameters fit too.
        count = jax.eval_shape(values, np.zeros(size), np.zeros(1)).inequalities.size
        jax.eval_shape(values, np.zeros(size), np.zeros(count))
    except (TypeError, ValueError, IndexError, AttributeError):
        count = 0
    if not count:
        raise InputTypeError(f"the params of {problem!r} are not one for each inequality: pass their number instead")
    return count


def _moving_mask(moving: ArrayLike | None, count: int) -> np.ndarray:
    given = np.ones(count, bool) if moving is None else np.atleast_1d(moving)
    if given.dtype == bool and given.shape == (count,):
        return given
    if given.dtype == bool or given.ndim != 1 or not np.isin(given, np.arange(count)).all():
        raise InputError(
            f"moving must be a mask of {count}, or constraint numbers from 0 to {count - 1}, got {moving!r}"
        )
    return np.isin(np.arange(count), given)
