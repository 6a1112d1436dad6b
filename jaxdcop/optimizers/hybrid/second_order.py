"""The second-order check: the Hessian of the Lagrangian L, and the certificate of `optimality` that uses it.

A check either certifies the iterate, or gives SQP an exact Hessian in place of its BFGS model.

The Hessian over the n variables that are off their bounds costs n (n + 1) / 2 evaluations, at D + 1 in each step. These
are the points of the stencil below. If the caller can differentiate the problem, it charges for them and leaves them
out. With steps hᵢ, and the gradient G of L from forward differences with steps δᵢ (δ = 0 if G is exact):

    rᵢᵢ = L(x + hᵢeᵢ) − L(x)              ∇²Lᵢᵢ ≈ 2 (rᵢᵢ / hᵢ − Gᵢ) / (hᵢ − δᵢ)
    rᵢⱼ = L(x + hᵢeᵢ + hⱼeⱼ) − L(x)       ∇²Lᵢⱼ ≈ (rᵢⱼ − rᵢᵢ − rⱼⱼ) / (hᵢ hⱼ)

The mixed formula is the usual one (Nocedal and Wright, Numerical Optimization, 2006). The diagonal one reuses G in
place of a second point on each axis.

One more Jacobian completes a check. It is taken at a *probe*, a point near x where the certificate compares the
gradient with what the Hessian predicts. If the functions may have a kink, a second probe lies on the other side.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.trees import safe_divide
from jaxdcop.derivatives.dense import Derivatives
from jaxdcop.linalg.matrices import matvec
from jaxdcop.optimality import dense
from jaxdcop.optimality.certificate import Differences, Examination, confirms, degeneracy_roles, examine, off_bounds
from jaxdcop.optimality.linearisation import Linearisation
from jaxdcop.optimizers.hybrid import tuning
from jaxdcop.optimizers.hybrid.sqp import QuadraticModel, SQPState, clip_scale, lagrangian_weights
from jaxdcop.problem.space import Space


class Phase(enum.IntEnum):
    """What the local search evaluates next. `local_search` has the transitions. Saved trackers store these values.

    Array code uses a member's `value`: JAX takes a plain int as weakly typed, but would promote int32 with a member.
    """

    SQP_ITERATION = 0
    MEASURING_HESSIAN = 1
    FIRST_PROBE = 2
    OPPOSITE_PROBE = 3


class CheckState(NamedTuple):
    """The phase of a local search, and its current or last second-order check. Fields without a shape are scalars."""

    phase: jax.Array  # a `Phase`, as int32
    hessian_evaluations: jax.Array  # spent on the Hessian so far
    hessian: jax.Array  # (D, D) of L; while the stencil is incomplete, it holds r
    probe: jax.Array  # (D,)
    difference_steps: jax.Array  # (D,) δ of the iterate's Jacobian
    started_at: jax.Array  # the SQP iteration at which the check began; 0 before the first
    sqp_had_ended: jax.Array  # whether SQP had converged or stalled by then
    moved: jax.Array  # whether SQP has accepted a trial since
    failures: jax.Array  # checks that have failed although SQP had ended

    def in_phase(self, phase: Phase) -> jax.Array:
        return self.phase == phase.value

    @property
    def probing(self) -> jax.Array:
        return self.phase >= Phase.FIRST_PROBE.value


class CheckResult(NamedTuple):
    """What the Hessian and the probes so far show of the iterate."""

    model: QuadraticModel  # from the Hessian, if that gives a finite one
    next_probe: jax.Array  # (D,)
    resolution: jax.Array  # a smaller difference in f is rounding
    stationary: jax.Array
    negligible_step: jax.Array  # Newton's step is so short that another would not change the result
    sufficient: jax.Array  # LICQ, strict complementarity and second-order sufficiency hold, as far as is known yet
    certified: jax.Array  # they hold, and no probe remains
    negative_curvature: jax.Array
    has_kink: jax.Array
    multipliers: jax.Array  # (m + D,) after Newton's step
    roles: jax.Array  # (m + D,) the `Role` of each constraint and variable, if the point is degenerate


def initial_check(x: jax.Array) -> CheckState:
    return CheckState(
        phase=jnp.int32(Phase.SQP_ITERATION.value),
        hessian_evaluations=jnp.int32(0),
        hessian=jnp.zeros((len(x), len(x)), x.dtype),
        probe=x,
        difference_steps=jnp.zeros_like(x),
        started_at=jnp.int32(0),
        sqp_had_ended=jnp.bool(False),
        moved=jnp.bool(False),
        failures=jnp.int32(0),
    )


def no_result(sqp: SQPState) -> CheckResult:
    """The result of a step in which nothing is checked. It leaves the model as it is."""
    return CheckResult(
        model=sqp.model,
        next_probe=sqp.x,
        resolution=sqp.merit_noise,
        stationary=jnp.bool(False),
        negligible_step=jnp.bool(False),
        sufficient=jnp.bool(False),
        certified=jnp.bool(False),
        negative_curvature=jnp.bool(False),
        has_kink=jnp.bool(False),
        multipliers=sqp.multipliers,
        roles=jnp.zeros(len(sqp.multipliers), jnp.int32),
    )


def is_smooth(exact: Derivatives) -> jax.Array:
    """Whether the functions are known to have no kink."""
    return jnp.bool(False) if exact.smooth is None else exact.smooth


def hessian_cost(x: jax.Array, space: Space) -> jax.Array:
    """The cost of the Hessian at x, in evaluations."""
    return _triangular(jnp.sum(off_bounds(x, space), dtype=jnp.int32))


def hessian_steps(x: jax.Array, points_per_step: int | jax.Array, space: Space) -> jax.Array:
    """The cost of the Hessian at x in steps, rounded up, and at least 1."""
    return jnp.maximum(-(-hessian_cost(x, space) // points_per_step), 1)


def _triangular(n: jax.Array) -> jax.Array:
    return n * (n + 1) // 2


def _stencil_steps(sqp: SQPState, check: CheckState, space: Space) -> jax.Array:
    """h: a step for each variable, toward its farther bound."""
    length = jnp.finfo(sqp.x.dtype).eps ** 0.25 * sqp.model.scale  # it balances rounding and truncation
    length = jnp.maximum(length, tuning.MIN_SECOND_OVER_FIRST_DIFFERENCE * jnp.abs(check.difference_steps))
    to_upper = space.upper - sqp.x
    to_lower = sqp.x - space.lower
    length = jnp.minimum(length, jnp.maximum(to_upper, to_lower))
    step = jnp.where(to_upper >= to_lower, length, -length)
    return (sqp.x + step) - sqp.x  # the step that is taken after rounding


def stencil_points(sqp: SQPState, check: CheckState, count: int, space: Space) -> jax.Array:
    """The next `count` points of the stencil.

    Point k = i (i + 1) / 2 + j, with j ≤ i, moves the i-th and the j-th of the variables that are off their bounds.
    """
    free = off_bounds(sqp.x, space)
    k = check.hessian_evaluations + jnp.arange(count, dtype=jnp.int32)
    # The exact inverse has 8 k + 1. The extra half keeps rounding from taking the root below an integer.
    i = ((jnp.sqrt(8.0 * k + 1.5) - 1) / 2).astype(jnp.int32)
    j = k - _triangular(i)
    rank = (jnp.cumsum(free, dtype=jnp.int32) - 1)[None]
    moves = free[None] & ((rank == i[:, None]) | (rank == j[:, None]))
    return sqp.x[None] + jnp.where(moves, _stencil_steps(sqp, check, space)[None], 0)


def accumulate_hessian(
    sqp: SQPState, check: CheckState, values: jax.Array, exact: Derivatives, count: int | jax.Array, space: Space
) -> tuple[CheckState, jax.Array]:
    """Take the `values` at the next `count` points of the stencil, or the exact Hessian. Also say if it is complete."""
    free = off_bounds(sqp.x, space)
    evaluations = check.hessian_evaluations + count
    complete = evaluations >= hessian_cost(sqp.x, space)
    hessian = exact.hessian
    if hessian is None:
        increments = _record_increments(sqp, check, values, count, free)
        hessian = jnp.where(complete, _difference_quotients(sqp, check, increments, space), increments)
    hessian = jnp.where(free[:, None] & free[None], hessian, 0)
    return check._replace(hessian_evaluations=evaluations, hessian=hessian), complete


def _record_increments(
    sqp: SQPState, check: CheckState, values: jax.Array, count: int | jax.Array, free: jax.Array
) -> jax.Array:
    """The matrix r, with the entries of this step's points filled in."""
    rank = jnp.cumsum(free, dtype=jnp.int32) - 1
    i = jnp.maximum(rank[:, None], rank[None])
    j = jnp.minimum(rank[:, None], rank[None])
    index = _triangular(i) + j - check.hessian_evaluations
    in_this_step = (index >= 0) & (index < count)
    increments = matvec(values - sqp.values[None], lagrangian_weights(sqp.constraint_multipliers))
    return jnp.where(in_this_step, jnp.take(increments, index, mode="clip"), check.hessian)


def _difference_quotients(sqp: SQPState, check: CheckState, increments: jax.Array, space: Space) -> jax.Array:
    """∇²L from the complete matrix r."""
    steps = _stencil_steps(sqp, check, space)
    along_axes = jnp.diagonal(increments)
    gradient = matvec(sqp.jacobian.T, lagrangian_weights(sqp.constraint_multipliers))
    mixed = (increments - along_axes[:, None] - along_axes[None]) / (steps[:, None] * steps[None])
    diagonal = 2 * (along_axes / steps - gradient) / (steps - check.difference_steps)
    return jnp.where(jnp.eye(len(steps), dtype=bool), diagonal[None], mixed)


def check_optimality(
    sqp: SQPState, check: CheckState, probe_jacobian: jax.Array, exact: Derivatives, space: Space
) -> CheckResult:
    """Apply the certificate to the iterate, whose Hessian is complete.

    In the two probe phases, `probe_jacobian` is the Jacobian at `check.probe`. Before them it has no effect.
    """
    gradient = sqp.jacobian[0]
    differences = None
    if exact.jacobian is None:
        gradient -= check.difference_steps * jnp.diagonal(check.hessian) / 2  # the bias of forward differences
        differences = Differences(check.difference_steps, _forward_difference_error(sqp, check))
    smooth = is_smooth(exact)
    point = Linearisation(sqp.x, sqp.values, gradient, sqp.jacobian[1:], check.hessian)
    examined = examine(point, sqp.multipliers, space, smooth, differences, dense.factorise)

    probing = check.probing
    at_opposite_probe = check.in_phase(Phase.OPPOSITE_PROBE)
    weights = lagrangian_weights(examined.multipliers[: sqp.constraint_count])
    gradient_change = jnp.where(space.continuous, matvec((probe_jacobian - sqp.jacobian).T, weights), 0)
    probe_agrees, has_kink = confirms(point, examined, at_opposite_probe.astype(jnp.int32), gradient_change)

    sufficient = examined.sufficient & check.sqp_had_ended  # an SQP that was still under way has digits left to gain
    sufficient &= probe_agrees | ~probing
    # Smooth functions need one probe, or none at a vertex, where the constraints alone determine x.
    probes_done = at_opposite_probe | (smooth & (probing | _at_vertex(sqp, examined)))

    model = _model_from_hessian(sqp, examined, space)
    return CheckResult(
        model=model,
        next_probe=examined.probes[probing.astype(jnp.int32)],
        resolution=jnp.where(model.trusted, examined.resolution, 0),
        stationary=examined.kkt_point & ~(probing & has_kink),
        negligible_step=examined.negligible_step,
        sufficient=sufficient,
        certified=sufficient & probes_done,
        negative_curvature=examined.negative_curvature,
        has_kink=probing & has_kink,
        multipliers=examined.multipliers,
        roles=degeneracy_roles(point, examined, space),
    )


def _forward_difference_error(sqp: SQPState, check: CheckState) -> jax.Array:
    """The rounding error of each entry of G: eps times the size of the terms of L, over δ."""
    weights = jnp.abs(lagrangian_weights(sqp.constraint_multipliers))
    magnitudes = jnp.abs(sqp.x)
    steps = jnp.abs(check.difference_steps)
    terms = jnp.sum(weights * (jnp.abs(sqp.values) + matvec(jnp.abs(sqp.jacobian), magnitudes)))
    terms += jnp.sum(magnitudes * matvec(jnp.abs(check.hessian), steps))
    return safe_divide(jnp.finfo(sqp.x.dtype).eps * terms, steps)


def _at_vertex(sqp: SQPState, examined: Examination) -> jax.Array:
    """Whether the working set has D members, not counting constraints without a gradient."""
    dimension = len(sqp.x)
    without_gradient = examined.working_set[:-dimension] & jnp.all(sqp.jacobian[1:] == 0, axis=1)
    return jnp.sum(examined.working_set) >= dimension + jnp.sum(without_gradient)


def _model_from_hessian(sqp: SQPState, examined: Examination, space: Space) -> QuadraticModel:
    """A convex model that gives Newton's step. If there is none, it is the old model, and is not trusted."""
    scale = clip_scale(examined.scaling.variables, sqp.x, space)
    inverse_hessian = examined.factors.convex_inverse(scale)
    # Without curvature or an active constraint, as on a plateau, the model would have only rounding to go by.
    # The bounds of a fixed or integer variable are always active, and say nothing of the others.
    is_constrained = jnp.any(space.continuous[:, None] & (examined.factors.pseudo_inverse != 0))
    is_informed = jnp.any(examined.factors.hessian != 0) | is_constrained
    usable = is_informed & jnp.all(jnp.isfinite(inverse_hessian))
    return QuadraticModel(
        inverse_hessian=jnp.where(usable, inverse_hessian, sqp.model.inverse_hessian),
        scale=jnp.where(usable, scale, sqp.model.scale),
        trusted=usable,
    )
