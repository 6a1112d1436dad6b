"""One step: a direction, a line search that lowers the barrier function or the infeasibility, and what follows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support import loops
from jaxdcop._support.sparse import matvec, max_norm
from jaxdcop._support.trees import safe_divide, tree_where
from jaxdcop.kkt.certificate import Linearisation, Scaling, scaling_at, tolerances
from jaxdcop.model.evaluation import evaluated_from_vector
from jaxdcop.model.space import FARTHEST, Space
from jaxdcop.model.status import Status
from jaxdcop.optimizers.base import Oracle
from jaxdcop.optimizers.newton.barrier import initialised, next_barrier, smoothed, to_boundary
from jaxdcop.optimizers.newton.direction import (
    Directions,
    PrimalDual,
    Residuals,
    Restoration,
    by_kind,
    by_row,
    directions,
    inequalities,
    present,
)
from jaxdcop.optimizers.newton.state import RUNNING, Search, with_best

_FRACTION_TO_BOUNDARY = 0.99  # at least; it nears 1 as the barrier falls
_ARMIJO = 1e-4
_MOST_HALVINGS = 24
LONGEST_STEP = 10.0  # in natural lengths, unless the last step was as long and was taken whole
_SHORT_STEP, _MOST_SHORT_STEPS = 1e-2, 5  # so many such step lengths in a row call for restoration
_CONFLICT = 0.2  # a whole step leaves more than this share of the equalities' linearised miss
_SLACK_RESET = 0.5  # of the slack that the step predicts
_RESTORED = 0.1  # restoration ends when this share of the violation is left
_RESTORATION_GAIN = 1e-7  # or when a step promises this share of it
_ROUNDINGS = 30  # within which two values of a measure are equal


class _Subproblem(NamedTuple):
    """The problem at the iterate: the user's, or while restoring, that of the least violation."""

    point: Linearisation
    scaling: Scaling
    restoration: Restoration
    margin: jax.Array  # how far inside each inequality is aimed
    used: jax.Array  # inequalities with a barrier


class _Line(NamedTuple):
    step: PrimalDual
    barrier: jax.Array
    enough: jax.Array  # a duality gap, or a gain, that is small enough for the certificate
    row_scale: jax.Array
    conflict: jax.Array  # among the linearised equalities
    value: jax.Array  # of the barrier function at the iterate
    infeasibility: jax.Array
    slope: jax.Array
    noise: jax.Array
    funnel: jax.Array
    reach: jax.Array  # of the whole step, in natural lengths
    length: jax.Array  # of the first trial
    dual_length: jax.Array


class _Trial(NamedTuple):
    number: jax.Array
    length: jax.Array
    x: jax.Array
    values: jax.Array
    slacks: jax.Array
    infeasibility: jax.Array
    lowers: jax.Array  # the barrier function
    accepted: jax.Array


def advanced(search: Search, oracle: Oracle, space: Space) -> Search:
    search, sub, residuals = _subproblem(search, space)
    iterate = search.iterate
    found = directions(
        sub.point, iterate, residuals, sub.scaling, search.restoring, sub.restoration, search.regularisation, space
    )
    line = _line(search, sub, residuals, found, space)

    def again(last: _Trial) -> _Trial:
        length = line.length * jnp.exp2(-1.0 * last.number)
        x = space.project(iterate.x + length * line.step.x)
        trial = last._replace(number=last.number + 1, length=length, x=x, values=oracle.values(x))
        return _judged(trial, search, sub, line, space)

    def goes_on(last: _Trial) -> jax.Array:
        return ~last.accepted & (last.number < _MOST_HALVINGS) & (search.evaluations + last.number < oracle.budget)

    no = jnp.bool(False)
    none = _Trial(jnp.int32(0), line.length, iterate.x, search.point.values, iterate.slacks, line.funnel, no, no)
    return _concluded(search, sub, found, line, loops.while_loop(goes_on, again, none), space)


def _residuals(sub: _Subproblem, x: jax.Array, values: jax.Array, slacks: jax.Array, space: Space) -> Residuals:
    gaps = jnp.where(sub.used, inequalities(x, values, space) + sub.margin + slacks, 0)
    return Residuals(gaps, values[1 + space.inequalities :])


def _subproblem(search: Search, space: Space) -> tuple[Search, _Subproblem, Residuals]:
    point, exists, restoring = search.point, present(space), search.restoring
    general, count = jnp.arange(len(exists)) < space.inequalities, len(point.values) - 1
    total, restoration = smoothed(point.values, search.smoothing, space)
    weights = by_row(jnp.where(exists, search.iterate.duals, 0), search.iterate.multipliers, space)
    weights *= search.warm | ~search.fresh
    weights = weights.at[:count].set(jnp.where(restoring, restoration.slopes, weights[:count]))
    values = point.values.at[0].set(jnp.where(restoring, total, point.values[0]))
    point = point._replace(gradient=point.gradient * ~restoring, values=values)
    scaling = scaling_at(point, weights, space)
    # Aiming inside by the rounding of its terms leaves an inequality satisfied.
    terms = by_kind(point.absolute().normals_times(jnp.abs(point.x)), space, 1)[0]
    margin = jnp.where(general, max(4 * float(jnp.finfo(total.dtype).eps), 1e-14) * terms, 0)
    fresh = initialised(search, inequalities(point.x, values, space) + margin, scaling, space)
    search = tree_where(search.fresh, fresh, search)
    sub = _Subproblem(point, scaling, restoration, margin, exists & ~(restoring & general))
    return search, sub, _residuals(sub, point.x, values, search.iterate.slacks, space)


def _infeasibility(residuals: Residuals, row_scale: jax.Array, search: Search, space: Space) -> jax.Array:
    return jnp.sum(jnp.abs(by_row(*residuals, space)[: len(row_scale)]) * row_scale) * ~search.restoring


def _line(search: Search, sub: _Subproblem, residuals: Residuals, found: Directions, space: Space) -> _Line:
    (point, scaling, restoration, _, used), iterate, restoring = sub, search.iterate, search.restoring
    tolerance, sides, eps = tolerances(point.x.dtype), jnp.maximum(jnp.sum(used), 1), jnp.finfo(point.x.dtype).eps
    gain = jnp.minimum(tolerance.gain * jnp.maximum(jnp.abs(point.values[0]), 1), tolerance.step**2 * scaling.objective)
    floor = search.last_barrier_share * gain / sides
    barrier = jnp.where(restoring, search.smoothing / sides, next_barrier(search, found, residuals, floor, space))
    step = jax.tree.map(lambda affine, centring: affine + barrier * centring, found.affine, found.centring)
    # The first lengths may have been far too short.
    spans = point.absolute().normals_times(scaling.variables)[: len(search.row_scale)]
    row_scale = jnp.minimum(search.row_scale, safe_divide(1.0, spans, jnp.inf))
    # Where the linearised equalities conflict, their multipliers would grow without end.
    misses = residuals.equalities[None] + jnp.stack(
        [0 * step.multipliers, by_kind(point.normals_times(step.x), space)[1]]
    )
    before, after = jnp.sum(jnp.abs(misses) * row_scale[None, space.inequalities :], axis=1)
    infeasibility, reach = _infeasibility(residuals, row_scale, search, space), max_norm(step.x / scaling.variables)
    descent = jnp.where(restoring, matvec(point.jacobian.T, restoration.slopes), point.gradient)
    fraction = jnp.clip(1 - barrier * sides / scaling.objective, _FRACTION_TO_BOUNDARY, 1 - 100 * eps)
    return _Line(
        step=step,
        barrier=barrier,
        enough=10 * floor * sides,
        row_scale=row_scale,
        conflict=~restoring & (after > _CONFLICT * before) & (before > tolerance.step),
        value=point.values[0],
        infeasibility=infeasibility,
        slope=jnp.sum(descent * step.x) - barrier * jnp.sum(step.slacks / iterate.slacks, where=used),
        noise=_ROUNDINGS * eps * (jnp.abs(point.values[0]) + scaling.objective),
        funnel=jnp.where(jnp.isfinite(search.funnel), search.funnel, 10 * infeasibility + 1),
        reach=reach,
        length=jnp.minimum(to_boundary(iterate.slacks, step.slacks, fraction), search.longest / reach),
        dual_length=to_boundary(iterate.duals, step.duals, fraction),
    )


def _judged(trial: _Trial, search: Search, sub: _Subproblem, line: _Line, space: Space) -> _Trial:
    (_, length, x, values, *_), old = trial, search.iterate.slacks
    slacks, general = old + length * line.step.slacks, jnp.arange(len(old)) < space.inequalities
    # A row that is well inside takes its true slack, so that its curvature does not count as infeasibility.
    inside = -inequalities(x, values, space) - sub.margin
    slacks = jnp.where(sub.used & general & (inside > _SLACK_RESET * slacks), inside, slacks)
    value = jnp.where(search.restoring, smoothed(values, search.smoothing, space)[0], values[0])
    value -= line.barrier * jnp.sum(jnp.log(slacks / old), where=sub.used)
    infeasibility = _infeasibility(_residuals(sub, x, values, slacks, space), line.row_scale, search, space)
    lowers = value <= line.value + _ARMIJO * length * jnp.minimum(line.slope, 0) + line.noise
    mends = line.infeasibility > _ROUNDINGS * jnp.finfo(x.dtype).eps * len(line.row_scale)
    mends &= infeasibility <= (1 - _ARMIJO * length) * line.infeasibility
    accepted = jnp.all(jnp.isfinite(values)) & (infeasibility <= line.funnel) & (lowers | mends)
    return trial._replace(slacks=slacks, infeasibility=infeasibility, lowers=lowers, accepted=accepted)


def _concluded(search: Search, sub: _Subproblem, found: Directions, line: _Line, trial: _Trial, space: Space) -> Search:
    """Take the step. The search may then be ready for the certificate, or enter or leave restoration."""
    old, step, restoring, accepted, length = search.iterate, line.step, search.restoring, trial.accepted, trial.length
    multipliers = old.multipliers + length * ~line.conflict * step.multipliers
    moved = PrimalDual(trial.x, trial.slacks, old.duals + line.dual_length * step.duals, multipliers)
    iterate, values = tree_where(accepted, (moved, trial.values), (old, search.point.values))
    latest, eps = evaluated_from_vector(iterate.x, values, space), jnp.finfo(length.dtype).eps
    feasible, size = latest.violation == 0, max_norm(step.x / sub.scaling.reference)

    # After a whole Newton step the error is of the order of its square, or of the fall in μ if that is more.
    negligible = (size <= jnp.where(search.checks > 0, 0.1, 10) * tolerances(length.dtype).step) & (length > 0.9)
    promised, flat = jnp.abs(line.slope) <= line.enough + line.noise, (search.checks > 0) | (search.short_steps < 0)
    closed = jnp.sum(iterate.slacks * iterate.duals, where=sub.used) <= line.enough
    settled = accepted & closed & feasible & (negligible | (promised & flat))
    short = ~accepted | line.conflict | (length < _SHORT_STEP) & (length < search.longest / line.reach)
    short_steps = jnp.where(short, jnp.maximum(search.short_steps, 0) + 1, -1 * (promised & accepted))
    stuck = ~accepted | (short_steps >= jnp.where(feasible, 4, 1) * _MOST_SHORT_STEPS)
    stuck |= ~restoring & ~feasible & (size <= 10 * eps)

    enters, leaves = ~restoring & stuck & ~feasible, restoring & (latest.violation <= search.to_restore)
    converges = restoring & (stuck | (-line.slope <= search.smoothing))
    least_violation = converges & ~leaves & (search.smoothing <= jnp.maximum(_RESTORATION_GAIN, 10 * eps) * line.value)
    smoothing = jnp.where(converges, search.smoothing / 10, search.smoothing)
    status = jnp.where(least_violation, Status.INFEASIBLE, RUNNING)
    status = jnp.where(max_norm(iterate.x) >= FARTHEST, jnp.where(feasible, Status.STALLED, Status.INFEASIBLE), status)
    narrower = jnp.maximum(line.funnel / 2, (line.infeasibility + trial.infeasibility) / 2)
    went_far = (trial.number == 1) & (length * line.reach >= 0.9 * search.longest)
    to_restore = _RESTORED * jnp.minimum(latest.violation, search.best.violation)
    return with_best(search, latest)._replace(
        iterate=iterate,
        barrier=line.barrier,
        regularisation=jnp.where(enters | leaves, 0, found.regularisation),
        row_scale=line.row_scale,
        funnel=jnp.where(accepted & ~trial.lowers, narrower, line.funnel),
        longest=jnp.where(went_far, 10 * search.longest, LONGEST_STEP),
        active=present(space) & (found.affine.slacks / old.slacks < found.affine.duals / old.duals),
        fresh=enters | leaves,
        warm=jnp.bool(False),
        restoring=(restoring | enters) & ~leaves,
        smoothing=jnp.where(enters, latest.violation / (10 * max(len(line.row_scale), 1)), smoothing),
        to_restore=jnp.where(enters, to_restore, search.to_restore),
        short_steps=jnp.where(enters | leaves | converges, 0, short_steps).astype(jnp.int32),
        settled=~restoring & (settled | (stuck & ~enters)),
        status=status.astype(jnp.int32),
        evaluations=search.evaluations + trial.number,
    )
