"""The barrier problem: a start near its central path, the fall of its parameter, and restoration's objective."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdcop._support.trees import safe_divide
from jaxdcop.kkt.certificate import Scaling
from jaxdcop.model.space import Space
from jaxdcop.optimizers.newton.direction import (
    Directions,
    PrimalDual,
    Residuals,
    Restoration,
    by_kind,
    present,
)
from jaxdcop.optimizers.newton.state import Search

# The first barrier parameter, as a share of the Lagrangian's size over all inequalities.
COLD_BARRIER, WARM_BARRIER = 0.1, 1e-7
_PUSH = 1e-2  # of a cold start away from its limits, in natural lengths
_FASTEST_FALL = 1e-4  # of the barrier parameter, in one iteration


def pushed_inside(x: jax.Array, distance: jax.Array, space: Space) -> jax.Array:
    room = jnp.minimum(jnp.maximum(distance, 4 * jnp.finfo(x.dtype).eps * jnp.abs(x)), (space.upper - space.lower) / 4)
    return jnp.clip(x, space.lower + room, space.upper - room)


def cold_point(x: jax.Array, space: Space) -> jax.Array:
    return pushed_inside(x, _PUSH * jnp.minimum(jnp.where(x == 0, 1, jnp.abs(x)), space.upper - space.lower), space)


def initialised(search: Search, limits: jax.Array, scaling: Scaling, space: Space) -> Search:
    """Slacks and duals near the central path. A warm start keeps the larger of each pair, and raises the other."""
    point, exists, (x, _, duals, multipliers) = search.point, present(space), search.iterate
    spans = point.absolute().normals_times(scaling.variables)
    span = by_kind(jnp.where(spans > 0, spans, 1), space, 1)[0]
    share = jnp.where(search.warm, WARM_BARRIER, COLD_BARRIER)
    barrier = share * scaling.objective / jnp.maximum(jnp.sum(exists), 1)
    least = jnp.where(
        search.warm, jnp.minimum(barrier / duals, jnp.sqrt(barrier / scaling.objective) * span), _PUSH * span / len(x)
    )
    slacks = jnp.where(jnp.arange(len(span)) < space.inequalities, jnp.maximum(-limits, least), -limits)
    duals = jnp.where(exists, jnp.maximum(jnp.where(search.warm, duals, 0), barrier / slacks), 1)
    row_scale = safe_divide(1.0, spans[: len(point.values) - 1], 1.0)
    iterate = PrimalDual(x, jnp.where(exists, slacks, 1), duals, jnp.where(search.warm, multipliers, 0))
    return search._replace(iterate=iterate, barrier=barrier, row_scale=row_scale, funnel=jnp.inf + barrier)


def smoothed(values: jax.Array, smoothing: jax.Array, space: Space) -> tuple[jax.Array, Restoration]:
    """The violation, with |c| taken as the root of c² + smoothing², and its derivatives by g and h."""
    c, is_inequality = values[1:], jnp.arange(len(values) - 1) < space.inequalities
    root = jnp.hypot(c, smoothing)
    rises = jnp.where(c > 0, root + c, smoothing * (smoothing / (root - c)))  # root + c, without cancellation
    slopes = jnp.where(is_inequality, rises / (2 * root), c / root)
    curvatures = jnp.where(is_inequality, slopes / root, 1 / root)
    return jnp.sum(jnp.where(is_inequality, rises / 2, root)), Restoration(slopes, curvatures)


def to_boundary(values: jax.Array, changes: jax.Array, fraction: Any) -> jax.Array:
    return jnp.minimum(1, fraction / jnp.max(-changes / values, initial=0))


def next_barrier(search: Search, found: Directions, residuals: Residuals, floor: jax.Array, space: Space) -> jax.Array:
    """Mehrotra's rule: as low as a step toward μ = 0 suggests, but not far below what infeasibility is worth."""
    (_, slacks, duals, multipliers), affine, exists = search.iterate, found.affine, present(space)
    count = jnp.maximum(jnp.sum(exists), 1)
    primal, dual = to_boundary(slacks, affine.slacks, 1), to_boundary(duals, affine.duals, 1)
    gap = jnp.sum(slacks * duals, where=exists) / count
    reached = jnp.sum((slacks + primal * affine.slacks) * (duals + dual * affine.duals), where=exists) / count
    worth = jnp.sum(jnp.abs(duals * residuals.inequalities)) + jnp.sum(jnp.abs(multipliers * residuals.equalities))
    barrier = gap * jnp.clip(safe_divide(reached, gap) ** 3, _FASTEST_FALL, 1)
    barrier = jnp.maximum(barrier, jnp.minimum(search.barrier, _FASTEST_FALL * worth / count))
    # A regularised step is not Newton's, so it says little of how near the minimum is.
    return jnp.maximum(jnp.where(found.regularisation > 0, jnp.maximum(barrier, gap / 2), barrier), floor)
