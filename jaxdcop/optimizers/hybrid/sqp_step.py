"""A quasi-Newton SQP search that advances by one evaluated point and Jacobian at a time.

It works in variables divided by a scale of its own (see `scale`), and is invariant to the scale
of f. Where the linearised constraints cannot be met, the step reduces their violation, so the
search ends at a KKT point or at a local minimum of the violation. It only says when it has
settled: whether the point is optimal is for the certificate to say.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.sparse import matvec, max_norm
from jaxdcop._support.trees import safe_divide, tree_where
from jaxdcop.kkt.certificate import tolerances
from jaxdcop.kkt.qp import QPSolution, solve_qp
from jaxdcop.model.space import FARTHEST, Space
from jaxdcop.optimizers.hybrid import scaling
from jaxdcop.optimizers.hybrid.bfgs import updated_inverse

# Lengths are in scaled variables.
_FIRST_STEP = 3.0  # of a model that has learnt nothing, before the trust radius cuts it
_LEAST_FIRST_STEP = 0.01  # of a model that led to no KKT point: at a kink it ends up far too stiff
_LARGEST_RADIUS = 100.0
_SMALL_GAP, _POOR_GAP = 0.1, 0.3  # of the step's length: how far from feasible it may end
_SHORT_STEP = 0.1  # below this, such a gap comes from a row that the step did not see
_RUNAWAY = 2.0
_LEAST_CUT = 0.2  # of a rejected step's length; less after each further rejection
_ARMIJO = 1e-4  # the share of the predicted decrease that a step must achieve
_ELASTIC_PENALTY = 1e3  # how much more violation weighs than f, when both cannot be served
_STEERING = 10.0  # and at least this many times the multiplier that would meet any one row alone
_PENALTY_FACTOR = 1.2  # over the multiplier, which makes the ℓ1 merit function exact
_MULTIPLIER_TRUST = 2.0  # they are scaled down once B p is this many times the gradient of f
_LEAST_PENALTY = 0.01  # of a row without a multiplier, relative to the gradient of f
_FRACTION_TO_BOUNDARY = 0.95  # once something was not finite, as functions often are on a bound
_ERROR_MARGIN, _LARGEST_MARGIN = 0.2, 1e-6  # of the linearisation's last error; of the row's gradient
_RESTORATION_GAIN = 1e-7  # restoration ends when a step promises this share of the violation
_MOST_NUDGES = 8  # each aims four times as far inside, when rounding keeps a settled point infeasible
_ROUNDINGS = 8  # within which two values of the merit function are equal


def _negligible(dtype: jnp.dtype) -> float:
    """A step this short, or a relative gain this small: 12 digits, or what float32 has."""
    return max(4 * float(jnp.finfo(dtype).eps), 2e-12)


def _rounding_margin(dtype: jnp.dtype) -> float:
    """Of a constraint, relative to its terms. float64 can afford what a long formula loses."""
    return max(2 * float(jnp.finfo(dtype).eps), 5e-14)


class Model(NamedTuple):
    """What a search has learnt of its basin. It outlives a change, and predicts the new optimum."""

    inverse_hessian: jax.Array  # zero until the first gradient
    scale: jax.Array
    trusted: jax.Array  # whether it led to a KKT point, or came from second derivatives


class Descent(NamedTuple):
    x: jax.Array  # the last accepted point
    values: jax.Array  # f, g and h there
    jacobian: jax.Array
    previous_values: jax.Array  # at the accepted point before
    model: Model
    trial: jax.Array  # the point to evaluate next
    multipliers: jax.Array  # of g, h and the bounds
    penalties: jax.Array  # of the violations in the merit function
    margin: jax.Array  # how far inside its limit each constraint is aimed
    predicted_gradient_change: jax.Array  # B times the step to the trial
    predicted_decrease: jax.Array  # of the merit function, by the linear model
    noise: jax.Array  # in the merit function, once second derivatives have shown the size of its terms
    trust_radius: jax.Array
    first_gradient_norm: jax.Array
    nudges: jax.Array
    rejections: jax.Array  # of trials in a row
    restoring: jax.Array  # whether the linearised constraints could not be met
    pinched: jax.Array  # whether they could, but not with margins
    interior: jax.Array  # whether to stop short of the bounds
    untrained: jax.Array
    age: jax.Array


class Progress(NamedTuple):
    """What the search knows of its last accepted point."""

    merit: jax.Array  # about the f that it would have if made feasible
    expected_gain: jax.Array
    distance: jax.Array  # the length of the full step
    stationary: jax.Array  # it is feasible, and the steps have died out
    stalled: jax.Array  # they have not, but none succeeds
    finished: jax.Array  # either of these, or it is a local minimum of the violation, or has no gradient
    broken: jax.Array  # the first gradient was not finite


def blank_model(x: jax.Array, space: Space) -> Model:
    return Model(jnp.zeros((space.dimension,) * 2, float), scaling.guessed(x, space), jnp.bool(False))


def start_descent(x: jax.Array, model: Model, space: Space) -> Descent:
    count = space.inequalities + space.equalities
    values, zeros, zero, no = (
        jnp.zeros(1 + count, float),
        jnp.zeros(count, float),
        jnp.zeros((), float),
        jnp.bool(False),
    )
    return Descent(
        x=x,
        values=values,
        jacobian=jnp.zeros((1 + count, space.dimension), float),
        previous_values=values,
        model=model,
        trial=x,
        multipliers=jnp.zeros(count + space.dimension, float),
        penalties=zeros,
        margin=zeros,
        predicted_gradient_change=jnp.zeros_like(x),
        predicted_decrease=zero,
        noise=zero,
        trust_radius=jnp.where(model.trusted, _LARGEST_RADIUS, 1 + zero),
        first_gradient_norm=zero,
        nudges=jnp.int32(0),
        rejections=jnp.int32(0),
        restoring=no,
        pinched=no,
        interior=no,
        untrained=jnp.trace(model.inverse_hessian) == 0,
        age=jnp.int32(0),
    )


def _limits(space: Space, margin: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The range of each of g and h that is feasible by this margin."""
    is_equality = jnp.arange(len(margin)) >= space.inequalities
    band = jnp.maximum(space.equality_tolerance - margin, 0)
    return jnp.where(is_equality, -band, -jnp.inf), jnp.where(is_equality, band, -margin)


def _excess(constraints: jax.Array, space: Space, margin: jax.Array) -> jax.Array:
    low, high = _limits(space, margin)
    return jnp.maximum(jnp.maximum(constraints - high, low - constraints), 0)


def _merit(descent: Descent, values: jax.Array, space: Space) -> jax.Array:
    return values[0] + jnp.sum(descent.penalties * _excess(values[1:], space, descent.margin))


def judge(descent: Descent, values: jax.Array, jacobian: jax.Array, space: Space) -> Descent:
    """Take f, g, h and their Jacobian at the trial. Accept or reject it, and learn from it either way."""
    jacobian = jnp.where(space.continuous[None], jacobian, 0)
    finite = jnp.all(jnp.isfinite(values)) & jnp.all(jnp.isfinite(jacobian))
    values, jacobian = jnp.where(finite, values, 0), jnp.where(finite, jacobian, 0)
    eps, first, restoring = jnp.finfo(values.dtype).eps, descent.age == 0, descent.restoring
    move, decrease = descent.trial - descent.x, descent.predicted_decrease
    length = max_norm(safe_divide(move, descent.model.scale))
    now, tried, previous = (_merit(descent, v, space) for v in (descent.values, values, descent.previous_values))
    # Looking back one point lets a good step along a curved constraint through.
    reference = jnp.where(restoring, now, jnp.maximum(now, (now + previous) / 2))
    rounding = _ROUNDINGS * eps * jnp.abs(now) + descent.noise
    # How far each row is from feasible, to first order.
    norms = max_norm(descent.jacobian[1:] * descent.model.scale[None])
    excess, new_excess = (_excess(each[1:], space, descent.margin) for each in (descent.values, values))
    gap, new_gap = max_norm(safe_divide(excess, norms)), max_norm(safe_divide(new_excess, norms))
    # The merit function refuses two kinds of good step: one along a curved constraint (the Maratos
    # effect), and one toward feasibility while the penalties are still too low.
    multipliers = descent.multipliers[: len(norms)]
    change = values - descent.values
    along = (
        change[0] + jnp.sum(jnp.where(multipliers != 0, multipliers * change[1:], descent.penalties * new_excess)) < 0
    )
    expected = _excess((descent.values + matvec(descent.jacobian, move))[1:], space, descent.margin)
    toward = (gap > _SMALL_GAP * length) & (jnp.sum(excess - new_excess) > _SMALL_GAP * jnp.sum(excess - expected))
    excused = ~restoring & (toward | (along & (new_gap <= _SMALL_GAP * length)))
    runs_away = new_gap > _RUNAWAY * gap + 1  # f may fall faster than any penalty rises
    accepted = first | finite & ~runs_away & (excused | (tried <= reference - _ARMIJO * decrease + rounding))
    to_minimum = jnp.clip(
        safe_divide(decrease, 2 * (tried - now + decrease), 0.5), _LEAST_CUT / (1 + descent.rejections) ** 2, 0.5
    )
    shorter = length * jnp.where(finite, to_minimum, jnp.where(descent.interior, 0.3, 1))
    longer = jnp.clip(
        jnp.where(restoring & (tried > now - 0.9 * decrease), 2, 3) * length, descent.trust_radius, _LARGEST_RADIUS
    )
    poor = jnp.where(restoring, tried > now - decrease / 4, new_gap > jnp.maximum(gap, _POOR_GAP * length))
    longer = jnp.where(poor & (restoring | (length > _SHORT_STEP)), length / 2, longer)
    error = jnp.where(accepted & ~first, jnp.abs(values - descent.values - matvec(descent.jacobian, move))[1:], 0)

    informative = finite & ~first & ~restoring & (length > 100 * eps)
    model, learnt = _learn(descent, values, jacobian, accepted, informative, space)
    previous_values = jnp.where(first, values, descent.values)
    moved = descent._replace(x=descent.trial, values=values, jacobian=jacobian, previous_values=previous_values)
    descent = tree_where(accepted, moved, descent)
    # Aiming inside by the linear model's last error makes the points feasible before they converge.
    normals = jnp.abs(descent.jacobian[1:])
    margin = _rounding_margin(values.dtype) * matvec(normals, jnp.abs(descent.x) + eps**0.5 * model.scale)
    margin = margin * (1 << 2 * descent.nudges)
    widest = jnp.where(
        jnp.arange(len(error)) < space.inequalities,
        _LARGEST_MARGIN * max_norm(normals * model.scale[None]),
        space.equality_tolerance,
    )
    margin += jnp.minimum(_ERROR_MARGIN * error, widest)
    return descent._replace(
        model=model,
        margin=jnp.where(descent.pinched, 0, margin),
        trust_radius=jnp.where(first, descent.trust_radius * finite, jnp.where(accepted, longer, shorter)),
        first_gradient_norm=jnp.where(first, max_norm(jacobian[0] * model.scale), descent.first_gradient_norm),
        rejections=jnp.where(accepted, 0, descent.rejections + 1),
        interior=descent.interior | ~finite,
        untrained=descent.untrained & ~learnt,
        age=descent.age + 1,
    )


def _learn(
    descent: Descent, values: jax.Array, jacobian: jax.Array, accepted: jax.Array, informative: jax.Array, space: Space
) -> tuple[Model, jax.Array]:
    """The model after this step, and whether the step taught it anything."""
    (inverse, old, trusted), untrained, first = descent.model, descent.untrained, descent.age == 0
    multipliers = descent.multipliers[: len(descent.margin)]
    fresh = scaling.from_gradients(descent.trial, values, jacobian, space)
    fresh = jnp.where(untrained, fresh, scaling.limited(jnp.maximum(fresh, old), descent.trial, space))
    later = scaling.followed(old, descent.trial, values, jacobian, multipliers, space)
    scale = jnp.where(first, fresh, jnp.where(accepted, later, old))

    gradient_norm = max_norm(jacobian[0] * scale)
    gradient_norm = jnp.where(gradient_norm > 0, gradient_norm, 1)
    inverse, step = scaling.rescaled(inverse, old, scale), safe_divide(descent.trial - descent.x, scale)
    measured = scale * matvec((jacobian - descent.jacobian).T, jnp.concatenate([jnp.ones(1), multipliers]))
    self_scaling = jnp.where(untrained, 0.01, jnp.where(accepted, 0.5, 0.1)), jnp.where(untrained, 3, 2)
    predicted = scale * descent.predicted_gradient_change
    updated = updated_inverse(inverse, step, predicted, measured, gradient_norm, self_scaling, space.continuous)
    learnt = informative & jnp.all(jnp.isfinite(updated))
    unit = jnp.diag(space.continuous / gradient_norm)
    kept = jnp.where(untrained & accepted, _FIRST_STEP * unit, inverse)
    # A variable that was fixed until now has no model yet.
    kept += jnp.where(first & (~trusted | (jnp.diagonal(kept) == 0))[None], _LEAST_FIRST_STEP, 0) * unit
    return Model(jnp.where(learnt, updated, kept), scale, trusted), learnt


def with_second_derivatives(descent: Descent, model: Model, noise: jax.Array) -> Descent:
    """Go on from the same point with Newton's model."""
    return descent._replace(
        model=model,
        noise=noise,
        trust_radius=jnp.maximum(descent.trust_radius, 1),
        rejections=jnp.zeros_like(descent.rejections),
        untrained=jnp.bool(False),
    )


class _Subproblem(NamedTuple):
    """The QP's rows are g, h, and then the variables."""

    solution: QPSolution
    jacobian: jax.Array  # scaled
    step: jax.Array
    cap: jax.Array
    on_bound: jax.Array  # the step ends on a bound, and not on the trust region's edge


def plan(descent: Descent, space: Space, precise: jax.Array, frugal: bool) -> tuple[Descent, Progress]:
    """Choose the next trial.

    If `precise`, x has to settle too, and not only f. If `frugal`, no more than a certificate by
    finite differences needs.
    """
    subproblem = _solve_subproblem(descent, space)
    descent, progress = _assess(descent, subproblem, precise, frugal, space)
    return _aim(descent, subproblem, progress, space), progress


def _solve_subproblem(descent: Descent, space: Space) -> _Subproblem:
    (inverse, scale, _), eps = descent.model, jnp.finfo(descent.x.dtype).eps
    jacobian = descent.jacobian * scale[None]
    constraints, gradient, normals = descent.values[1:], jacobian[0], jacobian[1:]
    # A full step is shortened afterwards, as in a line search. Restoration has no curvature to
    # go by, so it needs a trust region.
    radius = descent.trust_radius * jnp.where(descent.restoring, 1, 10)
    room = jnp.where(descent.interior, _FRACTION_TO_BOUNDARY, 1)
    down, up = (jnp.where(scale > 0, room * (side - descent.x) / scale, 0) for side in (space.lower, space.upper))
    least, most = jnp.maximum(down, -radius), jnp.minimum(up, radius)
    # One cap for all rows makes the elastic step reduce the violation as the order defines it.
    pull, norms = (
        jnp.maximum(max_norm(gradient), safe_divide(1.0, max_norm(jnp.diagonal(inverse)), 1.0)),
        max_norm(normals),
    )
    flattest = jnp.maximum(jnp.min(norms, initial=jnp.inf, where=norms > 0), eps * max_norm(norms))
    cap = _ELASTIC_PENALTY * pull / jnp.where(max_norm(norms) > 0, flattest, 1)
    # However stiff the model is, a row that can be met within the radius must be.
    compliance = jnp.sum(jnp.matmul(normals, inverse, precision="highest") * normals, axis=1)
    needed = safe_divide(jnp.minimum(_excess(constraints, space, descent.margin), radius * norms), compliance)
    cap = jnp.maximum(cap, _STEERING * max_norm(needed))
    low, high = _limits(space, descent.margin)
    solution = solve_qp(
        inverse,
        gradient,
        jnp.concatenate([normals, jnp.eye(len(gradient))]),
        jnp.concatenate([low - constraints, least]),
        jnp.concatenate([high - constraints, most]),
        jnp.concatenate([jnp.full(len(constraints), cap), jnp.full(len(gradient), pull / eps**2)]),
    )
    at_bounds = solution.multipliers[len(constraints) :]
    on_bound = space.continuous & (at_bounds != 0) & (jnp.where(at_bounds > 0, up, -down) <= radius)
    return _Subproblem(solution, jacobian, jnp.clip(solution.step, least, most), cap, on_bound)


def _assess(
    descent: Descent, subproblem: _Subproblem, precise: jax.Array, frugal: bool, space: Space
) -> tuple[Descent, Progress]:
    """Update the merit function, and say how far the search is from its end."""
    f, count, jacobian, dtype = descent.values[0], len(descent.margin), subproblem.jacobian, descent.x.dtype
    multipliers, at_bounds = jnp.split(subproblem.solution.multipliers, [count])
    predicted, norms = descent.values + matvec(jacobian, subproblem.step), max_norm(jacobian[1:])
    conflict = jnp.any(subproblem.solution.saturated[:count])
    # Two inequalities that stand for an equality leave no room for margins.
    remaining = safe_divide(_excess(predicted[1:], space, descent.margin), norms, jnp.inf * (descent.values[1:] > 0))
    widest = max_norm(safe_divide(descent.margin, norms))
    pinched = conflict & (widest > 0) & ~jnp.any(remaining > 4 * widest)
    restoring = conflict & ~pinched
    multipliers = jnp.where(pinched, descent.multipliers[:count], multipliers)
    # Powell's penalties, which forget the huge multipliers of a restoration at once.
    fading = jnp.where(descent.restoring & ~restoring, 0, (descent.penalties + jnp.abs(multipliers)) / 2)
    penalties = jnp.maximum(_PENALTY_FACTOR * jnp.abs(multipliers), fading)
    penalties = jnp.maximum(penalties, _LEAST_PENALTY * safe_divide(max_norm(jacobian[0]), norms))
    # Far from feasible, the QP's multipliers mostly balance the model's own B p. Weighing the
    # constraints' curvature by them would stiffen B, and so raise them again, without end.
    own = max_norm(jacobian[0] + matvec(jacobian[1:].T, multipliers) + at_bounds)
    trust = jnp.minimum(1, safe_divide(_MULTIPLIER_TRUST * max_norm(jacobian[0]), own, 1))
    multipliers, at_bounds = (each * jnp.maximum(trust, jnp.finfo(dtype).eps) for each in (multipliers, at_bounds))
    at_bounds = jnp.where(subproblem.on_bound, safe_divide(at_bounds, descent.model.scale), 0)
    descent = descent._replace(
        penalties=jnp.minimum(penalties, subproblem.cap),
        multipliers=jnp.concatenate([multipliers, at_bounds]),
        restoring=restoring,
        pinched=descent.pinched | pinched,
    )
    merit, distance = _merit(descent, descent.values, space), max_norm(subproblem.step)
    gain, tiny = merit - _merit(descent, predicted, space), _negligible(dtype)

    feasible = jnp.all(_excess(descent.values[1:], space, jnp.zeros_like(descent.margin)) == 0)
    tolerance = tolerances(dtype, exact=not frugal)
    near_enough = ~precise | (distance <= tolerance.step / 100)
    least_gain = (tolerance.gain / 10 if frugal else tiny) * jnp.abs(f)
    no_gain = jnp.where(restoring, gain <= _RESTORATION_GAIN * (merit - f), (gain <= least_gain) & near_enough)
    settled = ((distance <= tiny) | no_gain) & ~pinched
    broken = descent.interior & (descent.age == 1)
    stalled = (descent.trust_radius <= tiny) | ~jnp.isfinite(distance) | (max_norm(descent.x) >= FARTHEST)
    stationary = settled & feasible & ~(stalled | restoring)
    finished = stalled | (settled & (feasible | restoring | (descent.nudges >= _MOST_NUDGES)))
    descent = descent._replace(nudges=jnp.minimum(descent.nudges + (settled & ~feasible), _MOST_NUDGES))
    return descent, Progress(merit, gain, distance, stationary, stalled, finished, broken)


def _aim(descent: Descent, subproblem: _Subproblem, progress: Progress, space: Space) -> Descent:
    """The next trial: the step, cut to the trust radius, and exactly on the bounds that it runs into."""
    count, scale, jacobian = len(descent.margin), descent.model.scale, subproblem.jacobian
    multipliers, at_bounds = jnp.split(subproblem.solution.multipliers, [count])
    fraction = jnp.minimum(1, safe_divide(descent.trust_radius, progress.distance, 1))
    # What is cut is the way along the constraints, and not the way back to them.
    normal = subproblem.solution.normal_step * ~descent.restoring
    step = fraction * subproblem.step + (1 - fraction) * normal * jnp.minimum(
        1, safe_divide(descent.trust_radius, max_norm(normal), 1)
    )
    trial, gain = (
        descent.x + step * scale,
        progress.merit - _merit(descent, descent.values + matvec(jacobian, step), space),
    )
    lands = subproblem.on_bound & (fraction == 1) & ~descent.interior
    change = -(jacobian[0] + matvec(jacobian[1:].T, multipliers) + at_bounds)
    return descent._replace(
        trial=space.project(jnp.where(lands, jnp.where(at_bounds > 0, space.upper, space.lower), trial)),
        predicted_gradient_change=fraction * safe_divide(change, scale),
        predicted_decrease=jnp.maximum(gain, 0),
        model=descent.model._replace(trusted=progress.stationary),
    )
