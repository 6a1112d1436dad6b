"""The one certificate of optimality: is x a strict local minimum whose derivatives can be trusted?

It takes Newton's step on the KKT conditions of a proposed active set, and accepts if the step is
negligible, every held inequality pushes, every other one is clear, and the reduced Hessian is
positive definite and all but constant along the step. No other active set can then pass, so a poor
proposal can only turn a yes into a no. All sizes come from the point and its derivatives, never from the box.

Rows are g, h, and then the variables. A multiplier is positive at a row's upper limit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.draws import irregular
from jaxdcop._support.sparse import matvec
from jaxdcop._support.trees import safe_divide
from jaxdcop.kkt import condensed, dense
from jaxdcop.model.space import Space

_MOST_FOR_NULL_SPACE = 24  # variables
_LONGEST_LENGTH = 30.0  # times 1 + |x|: of a variable on which nothing depends, so that its column swamps no other
_NOISE_MARGIN = 30.0  # a slack or a multiplier counts if it is this many times its estimated rounding error
_PROBE_DISTANCE = 100.0  # times the rounding error of x, so that rounding is 1% of what the probe measures
_CURVATURE_CHANGE = 2e-3  # allowed along Newton's step; it bounds the relative error of the derivatives
_PROBE_ERROR = 0.1  # allowed over the probe's whole distance
_KINK_DISTANCE = 10.0  # times the resolution of x: how far beyond rounding the probes look for a kink
_MULTIPLIER_JUMP = 0.01  # allowed between x and a probe, as a share of the multiplier
_MULTIPLIER_CHANGE = 0.1  # allowed along Newton's step; at a cusp it is of order 1 however near the point is


class Tolerances(NamedTuple):
    gain: float  # in f that a step may still promise, relative to max(1, |f|)
    step: float  # its length in each variable, relative to `Scaling.reference`


def tolerances(dtype: Any, exact: bool = True) -> Tolerances:
    """A tenth to a hundredth of what the docs promise. Finite differences resolve x no better than float32."""
    if jnp.finfo(dtype).bits < 64:
        return Tolerances(1e-4, 2e-3)
    return Tolerances(1e-8, 1e-5 if exact else 2e-3)


class Linearisation(NamedTuple):
    """A point with f, g and h as one vector, and their derivatives. Columns of integer and fixed variables are 0."""

    x: jax.Array
    values: jax.Array
    gradient: jax.Array
    jacobian: Any  # of g and h
    hessian: Any  # of the Lagrangian. Entries of variables that lie on a bound are not needed

    def normals_times(self, step: jax.Array) -> jax.Array:
        return jnp.concatenate([matvec(self.jacobian, step), step])

    def lagrangian_gradient(self, multipliers: jax.Array) -> jax.Array:
        count = len(self.values) - 1
        return self.gradient + matvec(self.jacobian.T, multipliers[:count]) + multipliers[count:]

    def absolute(self) -> "Linearisation":
        return Linearisation(*map(abs, self))


class Scaling(NamedTuple):
    objective: jax.Array  # the size of the terms of the Lagrangian, in the units of f
    gradient: jax.Array  # the size of the terms of its gradient
    variables: jax.Array  # over which each variable changes it by `objective`
    reference: jax.Array  # what an error in each variable is measured against


def scaling_at(point: Linearisation, multipliers: jax.Array, space: Space) -> Scaling:
    absolute, count = point.absolute(), len(point.values) - 1
    forces = absolute.gradient + matvec(absolute.jacobian.T, jnp.abs(multipliers[:count]))
    forces += matvec(absolute.hessian, absolute.x * space.continuous)
    # An offset in f says nothing of the problem, so f counts only up to 1. The last term serves x = f = 0.
    size = jnp.sum(absolute.x * forces) + jnp.minimum(absolute.values[0], 1) + jnp.finfo(point.x.dtype).eps ** 0.5
    forces += jnp.sqrt(size) * jnp.sqrt(absolute.hessian.diagonal())
    lengths = jnp.minimum(size / forces, _LONGEST_LENGTH * (1 + absolute.x))
    return Scaling(size, forces, lengths, absolute.x + jnp.minimum(lengths, 1))


class Rows(NamedTuple):
    level: jax.Array
    low: jax.Array
    high: jax.Array
    two_sided: jax.Array  # equalities, and integer and fixed variables


def limits_at(x: jax.Array, values: jax.Array, space: Space) -> Rows:
    band, count = jnp.full(space.equalities, space.equality_tolerance), space.inequalities
    return Rows(
        jnp.concatenate([values[1:], x]),
        jnp.concatenate([jnp.full(count, -jnp.inf), -band, space.lower]),
        jnp.concatenate([jnp.zeros(count), band, space.upper]),
        jnp.concatenate([jnp.arange(count + space.equalities) >= count, ~space.continuous]),
    )


def off_bounds(x: jax.Array, space: Space) -> jax.Array:
    """The variables whose second derivatives the certificate needs."""
    return space.continuous & (x > space.lower) & (x < space.upper)


class Examination(NamedTuple):
    factors: Any
    scaling: Scaling
    working_set: jax.Array
    at_limit: jax.Array  # rows that are held, or too near their limits to tell
    step: jax.Array
    multipliers: jax.Array  # at the end of the step
    resolution: jax.Array  # no point nearby can be told from x by a smaller difference in f
    stationary: jax.Array
    negligible_step: jax.Array  # the step is so short that another would change no verdict
    sufficient: jax.Array  # all holds that can be seen at x; `confirms` does the rest
    probes: jax.Array  # where `confirms` needs the gradient. The second is needed only if there may be a kink
    allowances: jax.Array  # for the error of Newton's model at each probe, relative to `Scaling.reference`
    multiplier_allowance: jax.Array  # for the change of each multiplier there
    largest_miss: jax.Array  # a larger error of the model is a jump of the gradient


def factoriser(point: Linearisation) -> Callable[..., Any]:
    """The null-space method copes with worse conditioning, and Cholesky factors with more variables."""
    return dense.factorise if len(point.x) <= _MOST_FOR_NULL_SPACE else condensed.factorise


def examine(
    point: Linearisation,
    multipliers: jax.Array,
    space: Space,
    smooth: Any,
    gradient_error: jax.Array | None = None,
    factorise: Callable[..., Any] | None = None,
) -> Examination:
    """Judge the active set that has nonzero `multipliers`.

    `smooth` says that the functions are known to have no kink. `gradient_error` is that of finite differences.
    """
    x, eps, count = point.x, jnp.finfo(point.x.dtype).eps, len(point.values) - 1
    tolerance, rows = tolerances(x.dtype, gradient_error is None), limits_at(x, point.values, space)
    scaling, absolute = scaling_at(point, multipliers, space), point.absolute()
    held, side = rows.two_sided | (multipliers != 0), jnp.sign(multipliers)
    one_sided = held & ~rows.two_sided
    # An equality stays at its level: a solver may aim at 0, or at the edge of the band.
    targets = jnp.where(one_sided, jnp.where(side > 0, rows.high, rows.low) - rows.level, 0)
    residual = point.lagrangian_gradient(multipliers)
    factors = (factorise or factoriser(point))(
        point.hessian, point.jacobian, held, scaling.variables, scaling.objective, residual
    )

    noise = eps * scaling.gradient + (0 if gradient_error is None else gradient_error)
    row_noise = (eps * absolute.normals_times(absolute.x)).at[count:].set(0)
    is_equality = rows.two_sided & (jnp.arange(len(held)) < count)
    # Newton's step; the same without moving any row; what rounding does; what the place within the bands does.
    (step, _, error, drift), changes = jax.vmap(factors.solve)(
        jnp.stack([residual, residual, noise * irregular(len(x)), 0 * x]),
        jnp.stack([targets, 0 * targets, row_noise * irregular(len(held)), jnp.where(is_equality, -rows.level, 0)]),
    )
    found = jnp.where(held, multipliers + changes[0], 0)
    length, blur = (jnp.max(jnp.abs(each) / scaling.reference) for each in (step, error))

    to_edge = jnp.abs(jnp.where(found > 0, rows.high, rows.low) - rows.level)
    slack = jnp.where(is_equality, jnp.minimum(to_edge, jnp.abs(rows.level)), jnp.abs(targets))
    gain = jnp.sum(jnp.abs(found) * slack) + jnp.abs(jnp.sum(step * point.lagrangian_gradient(found)))
    enough = tolerance.gain * jnp.maximum(absolute.values[0], 1)

    # Newton's step leaves errors of the order of its square, in the multipliers and in the slacks.
    doubt = _NOISE_MARGIN * eps + 10 * length**2
    least_push = _NOISE_MARGIN * jnp.abs(changes[2]) + safe_divide(
        doubt * scaling.objective, absolute.normals_times(scaling.variables)
    )
    pushes = side * found + 2 * jnp.minimum(side * changes[3], 0) > least_push
    pushes &= jnp.abs(changes[0] - changes[1]) <= _MULTIPLIER_CHANGE * side * found
    moved, spans = point.normals_times(step), absolute.normals_times(scaling.reference)
    ends = rows.level[None] + jnp.stack([moved, moved + 2 * point.normals_times(drift)])
    clearance = jnp.min(jnp.minimum(rows.high[None] - ends, ends - rows.low[None]), axis=0)
    clear = clearance > jnp.abs(moved) + _NOISE_MARGIN * jnp.abs(point.normals_times(error)) + doubt * spans
    if space.integers is not None:
        clear |= spans == 0  # a constraint on integers alone

    feasible = jnp.all((rows.low <= rows.level) & (rows.level <= rows.high)) & jnp.isfinite(point.values[0])
    pulls_away = one_sided & (side * found < -least_push)
    stationary = feasible & (gain <= jnp.minimum(enough, tolerance.step * scaling.objective)) & ~jnp.any(pulls_away)
    strict = jnp.all(jnp.where(held, pushes | rows.two_sided, clear)) & jnp.any(space.continuous)
    regular = stationary & factors.nonsingular & strict & (jnp.maximum(length, blur) <= tolerance.step)
    # Backwards, since the curvature of x⁴ or exp(-x) then changes monotonically.
    error *= jnp.where(jnp.sum((error / scaling.reference) * (step / scaling.reference)) < 0, -1, 1)
    # The probes lie on opposite sides of the end of Newton's step, so one of them is across any kink there.
    beyond_rounding = jnp.where(smooth, 0, _KINK_DISTANCE * (eps if gradient_error is None else eps**0.5))
    offset = 2 * step + _PROBE_DISTANCE * error + beyond_rounding * scaling.reference * irregular(len(x))
    # A variable on a bound steps just inside, as finite differences have done already.
    inward = jnp.where(smooth | (gradient_error is not None), 0, 2 * eps * side[count:] * scaling.reference)
    probes = jnp.where(held[None, count:], (x - inward)[None], (x + step)[None] + jnp.stack([-offset, offset]))
    rounding_distance = _PROBE_DISTANCE * blur + beyond_rounding
    allowances = _CURVATURE_CHANGE * length * jnp.array([1, 3]) + _PROBE_ERROR * rounding_distance + eps
    # The Hessian may lack the variables on bounds, so it does not predict how their multipliers change.
    smooth_change = safe_divide(
        10 * (length + rounding_distance) * scaling.objective, absolute.normals_times(scaling.variables)
    )
    has_multiplier = (one_sided | is_equality) & (spans > 0) & ~jnp.asarray(smooth)
    return Examination(
        factors=factors,
        scaling=scaling,
        working_set=held,
        at_limit=held | ~clear,
        step=step,
        multipliers=found,
        resolution=jnp.minimum(enough, 4 * gain + _NOISE_MARGIN * eps * (absolute.values[0] + scaling.objective)),
        stationary=stationary,
        negligible_step=length <= tolerance.step / 100,
        sufficient=regular,
        probes=space.project(jnp.where(space.continuous[None], probes, x[None])),
        allowances=allowances,
        multiplier_allowance=jnp.where(
            has_multiplier, _MULTIPLIER_JUMP * jnp.abs(found) + least_push + smooth_change, jnp.inf
        ),
        largest_miss=jnp.where(smooth, jnp.inf, tolerance.step + allowances[1]),
    )


def confirms(
    point: Linearisation, examined: Examination, probe: Any, gradient_change: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Whether the certificate holds at the probe of this number, and whether the gradient jumps on the way there.

    `gradient_change` is that of the Lagrangian, with the examined multipliers, from x to the probe.
    """
    surprise = gradient_change - matvec(point.hessian, examined.probes[probe] - point.x)
    step, multiplier_change = examined.factors.solve(surprise, jnp.zeros_like(examined.multipliers))
    miss = jnp.max(jnp.abs(step) / examined.scaling.reference)
    jumps = (miss > examined.largest_miss) | jnp.any(jnp.abs(multiplier_change) > examined.multiplier_allowance)
    return examined.sufficient & (miss <= examined.allowances[probe]) & ~jumps, examined.sufficient & jumps


def confirmed_by_probes(
    point: Linearisation, examined: Examination, gradient: Callable[..., jax.Array], space: Space, smooth: bool
) -> tuple[jax.Array, jax.Array]:
    """`confirms` at each probe that is needed. `gradient(x, weights)` is that of the weighted sum of f, g and h."""
    count = len(point.values) - 1
    weights = jnp.concatenate([jnp.ones(1), examined.multipliers[:count]])
    at_x = point.lagrangian_gradient(examined.multipliers.at[count:].set(0))

    def at_probe(probe: Any) -> tuple[jax.Array, jax.Array]:
        change = gradient(examined.probes[probe], weights) - at_x
        return confirms(point, examined, probe, jnp.where(space.continuous, change, 0))

    if smooth:
        return at_probe(0)
    holds, jumps = jax.vmap(at_probe)(jnp.arange(2))
    return jnp.all(holds), jnp.any(jumps)
