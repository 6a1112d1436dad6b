"""How `hybrid` buys second derivatives, to certify a point or to rescue a quasi-Newton model that fails.

The Hessian over n variables costs n (n + 1) / 2 evaluations, in steps of D + 1. Those rows are its
finite differences, which a driver that can differentiate the problem leaves out. One more
Jacobian, at the certificate's probe, completes a check; or two, if the functions may have a kink.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.sparse import matvec
from jaxdcop._support.trees import safe_divide
from jaxdcop.kkt import dense
from jaxdcop.kkt.certificate import Linearisation, confirms, examine, off_bounds
from jaxdcop.model.evaluation import Derivatives
from jaxdcop.model.space import Space
from jaxdcop.optimizers.hybrid import scaling
from jaxdcop.optimizers.hybrid.sqp_step import Descent, Model

SEARCHING, MEASURING, PROBING, PROBING_OTHER_SIDE = range(4)


class Check(NamedTuple):
    phase: jax.Array
    paid: jax.Array  # evaluations toward the Hessian
    hessian: jax.Array  # while it is measured by differences, the Lagrangian's values
    probe: jax.Array
    differences: jax.Array  # the steps behind the accepted point's Jacobian; 0 if it is exact
    started_at: jax.Array  # the descent's age when the last one began
    settled: jax.Array  # whether it had come to an end by then
    moved: jax.Array  # whether it has moved since
    failures: jax.Array  # checks that it has failed at such an end


class Verdict(NamedTuple):
    model: Model
    probe: jax.Array
    resolution: jax.Array
    stationary: jax.Array
    exact: jax.Array
    regular: jax.Array  # but for the probes that are still to come
    certified: jax.Array


def no_check(x: jax.Array) -> Check:
    zero, no, square = jnp.int32(0), jnp.bool(False), jnp.zeros((len(x),) * 2, x.dtype)
    return Check(jnp.int32(SEARCHING), zero, square, x, jnp.zeros_like(x), zero, no, no, zero)


def is_smooth(exact: Derivatives) -> jax.Array:
    return jnp.bool(False) if exact.smooth is None else exact.smooth


def evaluations_for(x: jax.Array, space: Space) -> jax.Array:
    count = jnp.sum(off_bounds(x, space), dtype=jnp.int32)
    return count * (count + 1) // 2


def weights_of(descent: Descent) -> jax.Array:
    return jnp.concatenate([jnp.ones(1), descent.multipliers[: len(descent.margin)]])


def _second_differences(descent: Descent, check: Check, space: Space) -> jax.Array:
    """A step for each variable, toward its farther bound."""
    usual = jnp.finfo(descent.x.dtype).eps ** 0.25 * descent.model.scale  # it balances rounding and truncation
    up, down = space.upper - descent.x, descent.x - space.lower
    length = jnp.minimum(jnp.maximum(usual, 8 * jnp.abs(check.differences)), jnp.maximum(up, down))
    return (descent.x + jnp.where(up >= down, length, -length)) - descent.x


def stencil(descent: Descent, check: Check, rows: int, space: Space) -> jax.Array:
    """The next rows of the Hessian's stencil. Row k = i (i + 1) / 2 + j moves variables i and j of those off bounds."""
    free, number = off_bounds(descent.x, space), check.paid + jnp.arange(rows, dtype=jnp.int32)
    first = ((jnp.sqrt(8.0 * number + 1.5) - 1) / 2).astype(jnp.int32)
    rank = (jnp.cumsum(free, dtype=jnp.int32) - 1)[None]
    moves = free[None] & ((rank == first[:, None]) | (rank == (number - first * (first + 1) // 2)[:, None]))
    return descent.x[None] + jnp.where(moves, _second_differences(descent, check, space)[None], 0)


def measured(
    descent: Descent, check: Check, values: jax.Array, exact: Derivatives, rows: Any, space: Space
) -> tuple[Check, jax.Array]:
    """Take a step's `rows` of the stencil, or the exact Hessian. Also says whether it is now whole."""
    free, paid = off_bounds(descent.x, space), check.paid + rows
    whole, hessian = paid >= evaluations_for(descent.x, space), exact.hessian
    if hessian is None:
        weights, rank = weights_of(descent), jnp.cumsum(free, dtype=jnp.int32) - 1
        first, second = jnp.maximum(rank[:, None], rank[None]), jnp.minimum(rank[:, None], rank[None])
        row = first * (first + 1) // 2 + second - check.paid
        rises = matvec(values - descent.values[None], weights)
        rises = jnp.where((row >= 0) & (row < rows), jnp.take(rises, row, mode="clip"), check.hessian)
        steps, alone = _second_differences(descent, check, space), jnp.diagonal(rises)
        mixed = (rises - alone[:, None] - alone[None]) / (steps[:, None] * steps[None])
        pure = 2 * (alone / steps - matvec(descent.jacobian.T, weights)) / (steps - check.differences)
        hessian = jnp.where(whole, jnp.where(jnp.eye(len(steps), dtype=bool), pure[None], mixed), rises)
    return check._replace(paid=paid, hessian=jnp.where(free[:, None] & free[None], hessian, 0)), whole


def verdict(descent: Descent, check: Check, at_probe: jax.Array, exact: Derivatives, space: Space) -> Verdict:
    """`certified` counts only if `at_probe` is the Jacobian at the probe that an earlier verdict gave."""
    x, jacobian, gradient, error = descent.x, descent.jacobian, descent.jacobian[0], None
    if exact.jacobian is None:
        gradient -= check.differences * jnp.diagonal(check.hessian) / 2  # the bias of forward differences
        terms = jnp.sum(
            jnp.abs(weights_of(descent)) * (jnp.abs(descent.values) + matvec(jnp.abs(jacobian), jnp.abs(x)))
        )
        terms += jnp.sum(jnp.abs(x) * matvec(jnp.abs(check.hessian), jnp.abs(check.differences)))
        error = safe_divide(jnp.finfo(x.dtype).eps * terms, jnp.abs(check.differences))
    point = Linearisation(x, descent.values, gradient, jacobian[1:], check.hessian)
    examined = examine(point, descent.multipliers, space, is_smooth(exact), error, dense.factorise)
    weights = jnp.concatenate([jnp.ones(1), examined.multipliers[: len(descent.margin)]])
    change = jnp.where(space.continuous, matvec((at_probe - jacobian).T, weights), 0)
    at_vertex = jnp.sum(examined.working_set) >= len(x) + jnp.sum(
        examined.working_set[: -len(x)] & jnp.all(jacobian[1:] == 0, axis=1)
    )
    regular = examined.sufficient & check.settled  # a descent that was still under way has digits left to gain
    probing, other_side = check.phase >= PROBING, check.phase == PROBING_OTHER_SIDE
    holds, kink = confirms(point, examined, other_side.astype(jnp.int32), change)
    regular &= holds | ~probing
    certified = regular & (other_side | (is_smooth(exact) & (probing | at_vertex)))
    stationary = examined.stationary & ~(probing & kink)

    scale = scaling.limited(examined.scaling.variables, x, space)
    inverse = examined.factors.convex_inverse(scale)
    usable = jnp.all(jnp.isfinite(inverse))
    model = Model(
        jnp.where(usable, inverse, descent.model.inverse_hessian), jnp.where(usable, scale, descent.model.scale), usable
    )
    resolution = jnp.where(usable, examined.resolution, 0)
    next_probe = examined.probes[probing.astype(jnp.int32)]
    return Verdict(model, next_probe, resolution, stationary, examined.negligible_step, regular, certified)
