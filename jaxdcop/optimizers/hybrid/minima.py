"""The distinct local optima that `hybrid` keeps, since a change can reorder them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.trees import as_row, safe_divide, take, tree_where
from jaxdcop.kkt.certificate import tolerances
from jaxdcop.model.ranking import Population, best_index, better
from jaxdcop.model.space import Space
from jaxdcop.model.status import Status
from jaxdcop.optimizers.hybrid.sqp_step import Model, blank_model

SAME_BASIN = 1e-2  # points closer than this, in scaled variables, count as one optimum


class Basins(NamedTuple):
    points: Population  # an empty slot has infinite violation
    models: Model
    stale: jax.Array  # found before the last change, and not solved again since
    stationary: jax.Array  # the descent settled there
    status: jax.Array  # OUT_OF_BUDGET until it has been checked, or the descent could not go on
    resolution: jax.Array  # a smaller difference in f is rounding


def unchecked(point: Population, model: Model) -> Basins:
    return Basins(point, model, jnp.bool(False), jnp.bool(False), jnp.int32(Status.OUT_OF_BUDGET), jnp.zeros((), float))


def no_basins(count: int, x: jax.Array, space: Space) -> Basins:
    worst = jnp.full((), jnp.inf, float)
    one = unchecked(Population(x, worst, worst), blank_model(x, space))
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), one)


def separation(basins: Basins, x: jax.Array) -> jax.Array:
    """The largest scaled difference in any variable, along the last axis. Integer variables are not scaled."""
    gap = jnp.abs(jnp.broadcast_to(basins.points.x, x.shape[:-2] + basins.points.x.shape) - x)
    return jnp.max(safe_divide(gap, jnp.broadcast_to(basins.models.scale, gap.shape), gap), axis=-1)


def current(basins: Basins) -> jax.Array:
    return ~basins.stale & jnp.isfinite(basins.points.violation)


def to_beat(basins: Basins) -> Population:
    """What a point must be better than, to be more than a rounding of the same optimum."""
    return basins.points._replace(f=basins.points.f - basins.resolution)


def leading(basins: Basins) -> Basins:
    """The best optimum of this environment. Without one, its violation is infinite."""
    basins = basins._replace(
        points=basins.points._replace(violation=jnp.where(basins.stale, jnp.inf, basins.points.violation))
    )
    return take(basins, best_index(to_beat(basins)))


def add_basin(basins: Basins, found: Basins) -> Basins:
    """Keep one more optimum, in place of the same one or else of the worst."""
    points = basins.points
    same = jnp.isfinite(points.violation) & (separation(basins, found.points.x[None]) < SAME_BASIN)
    # A stale optimum's values are out of date, so it is dropped only for want of another.
    standing = points._replace(
        violation=jnp.where(basins.stale, 0, points.violation), f=jnp.where(basins.stale, -jnp.inf, points.f)
    )
    behind = jnp.sum(better(as_row(standing), jax.tree.map(lambda leaf: leaf[:, None], standing)), axis=1)
    slot = jnp.where(jnp.any(same), jnp.argmax(same), jnp.argmax(behind))
    old = take(basins._replace(models=None), slot)  # type: ignore[arg-type]
    checked, was_checked = (each.status != Status.OUT_OF_BUDGET for each in (found, old))
    certified, was_certified = (each.status == Status.CONVERGED for each in (found, old))
    proves_more = certified > was_certified
    proves_more |= ~was_checked & (checked | (found.stationary > old.stationary))
    keeps = old.stale | (proves_more & jnp.any(same)) | better(to_beat(found), to_beat(old))
    return tree_where(
        keeps & jnp.isfinite(found.points.violation) & (jnp.arange(len(same)) == slot), as_row(found), basins
    )


def conclusion(basins: Basins, best: Any) -> tuple[Population, jax.Array]:
    """The point to report, and its status. A certified point stands for one that beats it by rounding alone."""
    leader, best = leading(basins), Population(best.x, best.f, best.violation)
    distance, tolerance = separation(as_row(leader), best.x[None])[0], tolerances(best.x.dtype)
    hidden_rounding = (distance <= tolerance.step) * tolerance.gain * jnp.abs(best.f).clip(1) / 10
    ties = (leader.points.violation == 0) & (
        leader.points.f - best.f <= jnp.maximum(leader.resolution, hidden_rounding)
    )
    certified = leader.status == Status.CONVERGED
    describes_best = ties | (~certified & jnp.isfinite(leader.points.violation) & (distance < SAME_BASIN))
    describes_best |= (best.violation > 0) & jnp.any(current(basins) & (basins.status == Status.STALLED))
    status = jnp.where(
        describes_best, jnp.where(best.violation > 0, Status.STALLED, leader.status), Status.OUT_OF_BUDGET
    )
    return tree_where(certified & ties, leader.points, best), status.astype(jnp.int32)
