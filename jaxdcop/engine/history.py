"""What an ask/tell method records of its progress through one environment."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdcop.problem.points import Evaluated
from jaxdcop.results.result import History


class Progress(NamedTuple):
    steps: jax.Array  # taken so far
    history: History
    sum_of_best: jax.Array | None  # over every evaluation, of the best f so far; None unless the plan asks


def first_history(best: Evaluated, evaluations: int, slots: int) -> History:
    return History(jnp.full(slots, best.f), jnp.full(slots, best.violation), jnp.full(slots, evaluations, jnp.int32))


def recorded(history: History, best: Evaluated, evaluations: jax.Array, index: Any, count: Any) -> History:
    """The history after batch number `index` of `count`.

    Each batch overwrites every slot that it has not passed yet. So slot i of H ends up with the best point after
    batch ceil((i + 1) count / H) - 1, or after the last batch if the search stops early.
    """
    slots = len(history.f)
    overwritten = jnp.arange(1.0, slots + 1) * count > jnp.asarray(index, float) * slots
    overwritten |= jnp.arange(slots) == slots - 1
    latest = History(best.f, best.violation, evaluations)
    return jax.tree.map(lambda new, old: jnp.where(overwritten, new, old), latest, history)


def sum_of_best(best: Evaluated, points: Evaluated, count: Any) -> jax.Array:
    """The sum of the best f so far, in the feasibility order, after each of the first `count` points."""
    f = jnp.concatenate([best.f[None], points.f])
    violation = jnp.concatenate([best.violation[None], points.violation])
    index = jnp.arange(len(f))
    least_violation = lax.cummin(violation)
    least_violating = lax.cummax(jnp.where(violation < jnp.roll(least_violation, 1), index, 0))
    best_feasible_f = lax.cummin(jnp.where(violation == 0, f, jnp.inf))
    so_far = jnp.where(least_violation == 0, best_feasible_f, f[least_violating])
    return jnp.sum(so_far, where=(index > 0) & (index <= count))
