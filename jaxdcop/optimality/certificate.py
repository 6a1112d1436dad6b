"""The certificate of optimality: is x a strict local minimum whose derivatives can be trusted?

In the notation of `linearisation`, with A the Jacobian of the active constraints, it tests

    feasibility                 lower ≤ c(x) ≤ upper
    stationarity                ∇f + Aᵀλ = 0
    LICQ                        the rows of A are linearly independent
    strict complementarity      active inequalities have λ ≠ 0 of the right sign, and the others have slack
    second-order sufficiency    Zᵀ W Z is positive definite, for a basis Z of the null space of A

(Nocedal and Wright, Numerical Optimization, 2006). Together they make x a strict local minimum, and a differentiable
function of the parameters (Fiacco, Introduction to Sensitivity and Stability Analysis in Nonlinear Programming, 1983).

A computed x meets none of them exactly. So `examine` takes Newton's step on the KKT conditions of a proposed active
set, requires the step to be negligible, and tests the multipliers and slacks at its end against estimates of their
errors. A constraint that is wrongly included fails the test of its multiplier, and one that is wrongly left out fails
the test of its slack. So a wrong active set can make us reject a minimum, but not accept another point.
`confirms` adds that W is almost constant along the step, and that the gradient does not jump near x.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxdcop._support.draws import generic_vector
from jaxdcop._support.trees import safe_divide
from jaxdcop.linalg.matrices import finite, matvec, max_norm
from jaxdcop.optimality import condensed, dense
from jaxdcop.optimality.linearisation import Constraints, Linearisation, Scaling, constraints_at, scaling_at
from jaxdcop.problem.space import Space
from jaxdcop.results.status import Role

# ----------------------------------------------------------------------------------------------------------------------
# Newton's step on the KKT conditions of a working set, with estimates of its errors.
#
# With A the Jacobian of the constraints in the working set, and b their limits, it solves
#
#     ⎡ W  Aᵀ ⎤ ⎡ p  ⎤     ⎡ ∇f + Aᵀλ ⎤
#     ⎣ A  0  ⎦ ⎣ Δλ ⎦ = − ⎣  c − b   ⎦
#
# (Nocedal and Wright, Numerical Optimization, 2006). Further right-hand sides show how far p and Δλ depend on
# rounding, and on where each equality lies within its tolerance.

Factors: TypeAlias = dense.DenseFactors | condensed.CondensedFactors
Factorise: TypeAlias = Callable[..., Factors]


def factoriser(point: Linearisation) -> Factorise:
    """The factorisation of the KKT matrix that suits the number of variables."""
    return dense.factorise if len(point.x) <= dense.MAX_VARIABLES else condensed.factorise


class NewtonStep(NamedTuple):
    factors: Factors
    working_set: jax.Array  # (m + n,)
    side: jax.Array  # (m + n,): the sign of the proposed multiplier, so 1 at an upper limit and -1 at a lower one
    to_limits: jax.Array  # (m + n,): b − c for the inequalities and bounds in the working set, and 0 elsewhere
    step: jax.Array  # (n,): p
    multipliers: jax.Array  # (m + n,): λ + Δλ
    step_error: jax.Array  # (n,): the change of p for one generic perturbation of the size of rounding; not a bound
    multiplier_error: jax.Array  # (m + n,): the same for Δλ
    step_from_equalities: jax.Array  # (n,): the effect on p of moving the equalities to exactly 0
    multipliers_from_equalities: jax.Array  # (m + n,): the same for Δλ
    multipliers_from_limits: jax.Array  # (m + n,): the part of Δλ that is due to `to_limits`
    length: jax.Array  # (): the max norm of p, relative to `Scaling.reference`
    error_length: jax.Array  # (): the same for `step_error`


def newton_step(
    point: Linearisation,
    multipliers: jax.Array,
    constraints: Constraints,
    scaling: Scaling,
    gradient_error: jax.Array | None,
    factorise: Factorise,
) -> NewtonStep:
    """For the working set that has nonzero `multipliers`. `gradient_error` is that of finite differences."""
    x = point.x
    eps = jnp.finfo(x.dtype).eps
    absolute = point.absolute()
    working_set = constraints.working_set(multipliers)
    side = jnp.sign(multipliers)
    limits = jnp.where(side > 0, constraints.upper, constraints.lower)
    # An equality keeps its value: a solver may aim at 0, or at the edge of the equality tolerance.
    to_limits = jnp.where(working_set & ~constraints.always_active, limits - constraints.value, 0)
    dual_residual = point.lagrangian_gradient(multipliers)
    factors = factorise(point.hessian, point.jacobian, working_set, scaling.variables, scaling.objective, dual_residual)

    dual_error = eps * scaling.gradient + (0 if gradient_error is None else gradient_error)
    primal_error = eps * absolute.constraint_change(absolute.x)
    primal_error = primal_error.at[point.constraint_count :].set(0)  # bounds are evaluated exactly
    right_hand_sides = [
        (dual_residual, to_limits),
        (dual_residual, 0 * to_limits),
        (dual_error * generic_vector(len(x)), primal_error * generic_vector(len(working_set))),
        (0 * x, jnp.where(constraints.is_equality, -constraints.value, 0)),
    ]
    dual_parts, primal_parts = zip(*right_hand_sides, strict=True)
    steps, changes = jax.vmap(factors.solve)(jnp.stack(dual_parts), jnp.stack(primal_parts))
    step, _, step_error, step_from_equalities = steps
    return NewtonStep(
        factors=factors,
        working_set=working_set,
        side=side,
        to_limits=to_limits,
        step=step,
        multipliers=jnp.where(working_set, multipliers + changes[0], 0),
        step_error=step_error,
        multiplier_error=changes[2],
        step_from_equalities=step_from_equalities,
        multipliers_from_equalities=changes[3],
        multipliers_from_limits=changes[0] - changes[1],
        length=relative_length(step, scaling),
        error_length=relative_length(step_error, scaling),
    )


def relative_length(step: jax.Array, scaling: Scaling) -> jax.Array:
    return jnp.max(jnp.abs(step) / scaling.reference)


# ----------------------------------------------------------------------------------------------------------------------
# Where the certificate evaluates the gradient again, and how closely it must agree with Newton's model there.
#
# The derivatives at x cannot show a kink beside x, or curvature that vanishes at the minimum as that of x⁴ does. So at
# a nearby point y, a probe, `certificate.confirms` forms the secant residual
#
#     r = ∇L(y) − ∇L(x) − W (y − x),
#
# and solves the KKT system for the changes that r would make to the step and to the multipliers.

# Safety factors on error estimates.
_PROBE_DISTANCE = 100.0  # times the rounding error of x, so that rounding is 1% of what a probe measures
_KINK_DISTANCE = 10.0  # times the resolution of x: how far beyond rounding the probes look for a kink
_STENCIL_DISTANCE = 3.0  # times a finite difference's step, so that a probe's whole stencil is on one side of a kink
_SMOOTH_CHANGE = 10  # times the change of a multiplier that the scaling predicts over the distance to a probe
# Relative errors that are accepted.
_CURVATURE_CHANGE = 2e-3  # along Newton's step; it bounds the relative error of the solution's derivatives
_MODEL_ERROR = 0.1  # over the part of a probe's distance that is there to exceed rounding
_MULTIPLIER_JUMP = 0.01  # between x and a probe


class Probes(NamedTuple):
    points: jax.Array  # (2, n). The second is needed only if there may be a kink
    step_tolerances: jax.Array  # (2,): for the change of the step, relative to `Scaling.reference`
    multiplier_tolerances: jax.Array  # (m + n,): a larger change of a multiplier means a kink


def place_probes(
    point: Linearisation,
    newton: NewtonStep,
    constraints: Constraints,
    scaling: Scaling,
    space: Space,
    multiplier_threshold: jax.Array,
    smooth: bool | jax.Array,
    difference_steps: jax.Array | None,
) -> Probes:
    """Two points on opposite sides of the end of Newton's step, so that one of them is across any kink there.

    `multiplier_threshold` is the least multiplier that can be told from 0. `difference_steps` are those of the finite
    differences, if the derivatives are not exact.
    """
    x = point.x
    m = point.constraint_count
    eps = jnp.finfo(x.dtype).eps
    absolute = point.absolute()

    # The first probe is near x − p. Beyond the minimum the curvature of x⁴ rises again, which could hide its change.
    alignment = jnp.sum((newton.step_error / scaling.reference) * (newton.step / scaling.reference))
    aligned_error = newton.step_error * jnp.where(alignment < 0, -1, 1)
    finite_differences = difference_steps is not None
    kink_distance = jnp.asarray(_KINK_DISTANCE * (eps**0.5 if finite_differences else eps))
    if difference_steps is not None:
        kink_distance = jnp.maximum(kink_distance, _STENCIL_DISTANCE * relative_length(difference_steps, scaling))
    kink_distance = jnp.where(smooth, 0, kink_distance)
    offset = (
        2 * newton.step + _PROBE_DISTANCE * aligned_error + kink_distance * scaling.reference * generic_vector(len(x))
    )
    around_step = (x + newton.step)[None] + jnp.stack([-offset, offset])
    # A variable on a bound moves just inside, as finite differences have done already.
    outward = jnp.where(smooth | finite_differences, 0, 2 * eps * newton.side[m:] * scaling.reference)
    points = jnp.where(newton.working_set[None, m:], (x - outward)[None], around_step)

    rounding_distance = _PROBE_DISTANCE * newton.error_length + kink_distance
    steps_from_x = jnp.array([1, 3])  # the probes are near x − p and x + 3p
    step_tolerances = _CURVATURE_CHANGE * newton.length * steps_from_x + _MODEL_ERROR * rounding_distance + eps

    # The Hessian may lack the variables on bounds, so it does not predict how their multipliers change.
    smooth_change = safe_divide(
        _SMOOTH_CHANGE * (newton.length + rounding_distance) * scaling.objective,
        absolute.constraint_change(scaling.variables),
    )
    multiplier_tolerances = _MULTIPLIER_JUMP * jnp.abs(newton.multipliers) + multiplier_threshold + smooth_change
    has_multiplier = (newton.working_set & ~constraints.always_active) | constraints.is_equality
    has_gradient = absolute.constraint_change(scaling.reference) > 0
    may_jump = has_multiplier & has_gradient & ~jnp.asarray(smooth)
    return Probes(
        points=space.project(jnp.where(space.continuous[None], points, x[None])),
        step_tolerances=step_tolerances,
        multiplier_tolerances=jnp.where(may_jump, multiplier_tolerances, jnp.inf),
    )


# Safety factors on error estimates.
_ROUNDING_MARGIN = 30.0  # a slack or a multiplier is nonzero if it is this many times its estimated rounding error
_TRUNCATION_MARGIN = 10  # times the square of Newton's step, which is the order of the error that the step leaves
_GAIN_MARGIN = 4  # times the predicted change of f: a smaller difference between two points may be only their error
_NEGLIGIBLE_STEP = 100  # a step this many times below its tolerance cannot change a verdict
# The relative change of a multiplier that is accepted along Newton's step. At a cusp it is of order 1, however near.
_MULTIPLIER_CHANGE = 0.1
# At x = 0, the scaling could be finer than the finite differences. So |x| counts as at least this many of their steps.
_DIFFERENCES_PER_SCALE = 100


class Tolerances(NamedTuple):
    objective: float  # the change of f that Newton's step may still predict, relative to max(1, |f|)
    step: float  # its length in each variable, relative to `Scaling.reference`


def tolerances(dtype: DTypeLike, exact: bool = True) -> Tolerances:
    """A tenth to a hundredth of the accuracy that the docs promise.

    Derivatives that are not `exact` are finite differences, which resolve x no better than float32.
    """
    if jnp.finfo(dtype).bits < 64:
        return Tolerances(objective=1e-4, step=2e-3)
    return Tolerances(objective=1e-8, step=1e-5 if exact else 2e-3)


def off_bounds(x: jax.Array, space: Space) -> jax.Array:
    """The variables whose second derivatives the certificate needs."""
    return space.continuous & (x > space.lower) & (x < space.upper)


class Differences(NamedTuple):
    steps: jax.Array  # (n,)
    gradient_error: jax.Array  # (n,): the rounding error that they give ∇L


class OptimalityConditions(NamedTuple):
    """The second-order sufficient conditions at x, each with a tolerance for rounding. All are boolean scalars.

    The last two come from the factorisation. With `Examination.negative_curvature`, Newton's step may be NaN, and all
    but `feasible` may then be false.
    """

    feasible: jax.Array
    stationary: jax.Array  # ∇f + Aᵀλ = 0, measured by the change of f that Newton's step predicts
    strict_complementarity: jax.Array  # active inequalities have λ ≠ 0 of the right sign, and the others have slack
    licq: jax.Array  # the rows of A are linearly independent. An equality without a gradient is ignored
    positive_curvature: jax.Array  # Zᵀ W Z is positive definite, for a basis Z of the null space of A


class Examination(NamedTuple):
    """All that the derivatives at x show. Fields without a shape are scalars."""

    factors: Any  # `DenseFactors` or `CondensedFactors`, whichever `factorise` gives
    scaling: Scaling
    working_set: jax.Array  # (m + n,)
    at_limit: jax.Array  # (m + n,): constraints in the working set, or too near their limits to count as inactive
    step: jax.Array  # (n,): Newton's step
    multipliers: jax.Array  # (m + n,): at the end of the step
    resolution: jax.Array  # no point nearby can be told from x by a smaller difference in f
    kkt_point: jax.Array  # x is a KKT point: feasible and stationary, with no multiplier of the wrong sign
    negligible_step: jax.Array  # the step is so short that another would change no verdict
    sufficient: jax.Array  # all `conditions` hold, and the step and its error are short. `confirms` does the rest
    probes: jax.Array  # (2, n): where `confirms` needs the gradient. The second is needed only if there may be a kink
    step_tolerances: jax.Array  # (2,): for the error of Newton's model at each probe, relative to `Scaling.reference`
    multiplier_tolerances: jax.Array  # (m + n,): for the change of each multiplier there
    kink_threshold: jax.Array  # a larger error of the model is a jump of the gradient
    conditions: OptimalityConditions
    fails_complementarity: jax.Array  # (m + n,): the constraints that fail strict complementarity
    negative_curvature: jax.Array  # Zᵀ W Z has an eigenvalue that is negative beyond the error of x
    uncertainty: jax.Array  # (n,): Newton's step plus its rounding error, in variable scales


def examine(
    point: Linearisation,
    multipliers: jax.Array,
    space: Space,
    smooth: bool | jax.Array,
    differences: Differences | None = None,
    factorise: Factorise | None = None,
) -> Examination:
    """Test the optimality conditions for a proposed active set.

    Args:
        point: x, with its values and derivatives.
        multipliers: estimates, of shape (m + n,). The nonzero ones propose the active set.
        space: the bounds, the kinds of variable and the equality tolerance.
        smooth: whether the functions are known to have no kink.
        differences: given if the first derivatives are finite differences.
        factorise: the factorisation of the KKT matrix. By default the number of variables decides.
    """
    tolerance = tolerances(point.x.dtype, exact=differences is None)
    constraints = constraints_at(point.x, point.values, space)
    if differences is None:
        difference_steps = gradient_error = None
        scaling = scaling_at(point, multipliers, space)
    else:
        difference_steps, gradient_error = differences
        magnitudes = jnp.maximum(jnp.abs(point.x), _DIFFERENCES_PER_SCALE * jnp.abs(difference_steps))
        scaling = scaling_at(point._replace(x=magnitudes), multipliers, space)
    newton = newton_step(point, multipliers, constraints, scaling, gradient_error, factorise or factoriser(point))

    gain = _predicted_gain(point, newton, constraints)
    gain_tolerance = tolerance.objective * jnp.maximum(jnp.abs(point.values)[0], 1)
    multiplier_threshold = _multiplier_threshold(point, newton, scaling)
    strongly_active = _strongly_active(newton, multiplier_threshold) | constraints.always_active
    inactive = _inactive(point, newton, constraints, scaling, space)
    complementary = jnp.where(newton.working_set, strongly_active, inactive)
    conditions = OptimalityConditions(
        feasible=_feasible(point, constraints),
        stationary=gain <= jnp.minimum(gain_tolerance, tolerance.step * scaling.objective),
        strict_complementarity=jnp.all(complementary),
        licq=newton.factors.licq,
        positive_curvature=newton.factors.positive_curvature,
    )

    wrong_sign = _wrong_sign(newton, constraints, multiplier_threshold)
    kkt_point = conditions.feasible & conditions.stationary & ~jnp.any(wrong_sign)
    # Without a continuous variable the conditions are vacuous, and prove nothing.
    nondegenerate = conditions.strict_complementarity & jnp.any(space.continuous)
    accurate = jnp.maximum(newton.length, newton.error_length) <= tolerance.step
    probes = place_probes(point, newton, constraints, scaling, space, multiplier_threshold, smooth, difference_steps)
    return Examination(
        factors=newton.factors,
        scaling=scaling,
        working_set=newton.working_set,
        at_limit=newton.working_set | ~inactive,
        step=newton.step,
        multipliers=newton.multipliers,
        resolution=jnp.minimum(gain_tolerance, _objective_error(point, gain, scaling)),
        kkt_point=kkt_point,
        negligible_step=newton.length <= tolerance.step / _NEGLIGIBLE_STEP,
        sufficient=kkt_point & (conditions.licq & conditions.positive_curvature) & nondegenerate & accurate,
        probes=probes.points,
        step_tolerances=probes.step_tolerances,
        multiplier_tolerances=probes.multiplier_tolerances,
        kink_threshold=jnp.where(smooth, jnp.inf, tolerance.step + probes.step_tolerances[1]),
        conditions=conditions,
        fails_complementarity=~complementary,
        negative_curvature=newton.factors.negative_curvature > tolerance.step,
        uncertainty=(jnp.abs(newton.step) + jnp.abs(newton.step_error)) / scaling.variables,
    )


def _feasible(point: Linearisation, constraints: Constraints) -> jax.Array:
    within_limits = (constraints.lower <= constraints.value) & (constraints.value <= constraints.upper)
    return jnp.all(within_limits) & jnp.isfinite(point.values[0])


def _predicted_gain(point: Linearisation, newton: NewtonStep, constraints: Constraints) -> jax.Array:
    """Σ |λ| slack + |p·∇L|: by how much f may still fall. An equality may end at 0 or at the edge of its tolerance."""
    limits = jnp.where(newton.multipliers > 0, constraints.upper, constraints.lower)
    equality_slack = jnp.minimum(jnp.abs(limits - constraints.value), jnp.abs(constraints.value))
    slack = jnp.where(constraints.is_equality, equality_slack, jnp.abs(newton.to_limits))
    complementarity_gap = jnp.sum(jnp.abs(newton.multipliers) * slack)
    return complementarity_gap + jnp.abs(jnp.sum(newton.step * point.lagrangian_gradient(newton.multipliers)))


def _objective_error(point: Linearisation, gain: jax.Array, scaling: Scaling) -> jax.Array:
    """A bound on the difference between f at x and at the minimum, including rounding."""
    eps = jnp.finfo(point.x.dtype).eps
    return _GAIN_MARGIN * gain + _ROUNDING_MARGIN * eps * (jnp.abs(point.values)[0] + scaling.objective)


def _relative_error(newton: NewtonStep) -> jax.Array:
    """Of the multipliers and slacks after Newton's step, which leaves errors of the order of its square."""
    return _ROUNDING_MARGIN * jnp.finfo(newton.step.dtype).eps + _TRUNCATION_MARGIN * newton.length**2


def _multiplier_threshold(point: Linearisation, newton: NewtonStep, scaling: Scaling) -> jax.Array:
    """The least magnitude at which each multiplier can be told from 0."""
    constraint_scales = point.absolute().constraint_change(scaling.variables)
    truncation_error = safe_divide(_relative_error(newton) * scaling.objective, constraint_scales)
    return _ROUNDING_MARGIN * jnp.abs(newton.multiplier_error) + truncation_error


def _wrong_sign(newton: NewtonStep, constraints: Constraints, threshold: jax.Array) -> jax.Array:
    """The inequalities and bounds in the working set that f would fall by leaving."""
    return newton.working_set & ~constraints.always_active & (newton.side * newton.multipliers < -threshold)


def _strongly_active(newton: NewtonStep, threshold: jax.Array) -> jax.Array:
    """The multipliers that have the right sign beyond their error, and that Newton's step hardly changes."""
    signed = newton.side * newton.multipliers
    # The sign must also hold if each equality's residual h becomes −h, which is twice the change that takes h to 0.
    worst_case = signed + 2 * jnp.minimum(newton.side * newton.multipliers_from_equalities, 0)
    stable = jnp.abs(newton.multipliers_from_limits) <= _MULTIPLIER_CHANGE * newton.side * newton.multipliers
    return (worst_case > threshold) & stable


def _inactive(
    point: Linearisation, newton: NewtonStep, constraints: Constraints, scaling: Scaling, space: Space
) -> jax.Array:
    """The constraints whose slack after Newton's step exceeds its error, on either side of the equality tolerance."""
    change = point.constraint_change(newton.step)
    change_with_equalities = change + 2 * point.constraint_change(newton.step_from_equalities)
    predicted = constraints.value[None] + jnp.stack([change, change_with_equalities])
    slack = jnp.min(jnp.minimum(constraints.upper[None] - predicted, predicted - constraints.lower[None]), axis=0)

    constraint_scales = point.absolute().constraint_change(scaling.reference)
    rounding_error = _ROUNDING_MARGIN * jnp.abs(point.constraint_change(newton.step_error))
    inactive = slack > jnp.abs(change) + rounding_error + _relative_error(newton) * constraint_scales
    if space.integers is not None:
        inactive |= constraint_scales == 0  # a constraint on integers alone
    return inactive


def confirms(
    point: Linearisation, examined: Examination, probe: int | jax.Array, gradient_change: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Whether the certificate holds at the probe with this index, and whether the gradient jumps on the way there.

    `gradient_change` is that of the Lagrangian, with the examined multipliers, from x to the probe.
    """
    secant_residual = gradient_change - matvec(point.hessian, examined.probes[probe] - point.x)
    step, multiplier_change = examined.factors.solve(secant_residual, jnp.zeros_like(examined.multipliers))
    model_error = relative_length(step, examined.scaling)
    multiplier_jumps = jnp.any(jnp.abs(multiplier_change) > examined.multiplier_tolerances)
    kink = (model_error > examined.kink_threshold) | multiplier_jumps
    certified = examined.sufficient & (model_error <= examined.step_tolerances[probe]) & ~kink
    return certified, examined.sufficient & kink


def confirmed_by_probes(
    point: Linearisation, examined: Examination, gradient: Callable[..., jax.Array], space: Space, smooth: bool
) -> tuple[jax.Array, jax.Array]:
    """`confirms` at each probe that is needed. `gradient(x, weights)` is that of weights·(f, g, h)."""
    m = point.constraint_count
    weights = jnp.concatenate([jnp.ones(1), examined.multipliers[:m]])
    gradient_at_x = point.lagrangian_gradient(examined.multipliers.at[m:].set(0))

    def at_probe(probe: int | jax.Array) -> tuple[jax.Array, jax.Array]:
        change = gradient(examined.probes[probe], weights) - gradient_at_x
        return confirms(point, examined, probe, jnp.where(space.continuous, change, 0))

    if smooth:
        return at_probe(0)
    certified, kink = jax.vmap(at_probe)(jnp.arange(2))
    return jnp.all(certified), jnp.any(kink)


# ----------------------------------------------------------------------------------------------------------------------
# Which constraints and variables are the reason that a point has no certificate.
#
# The notation is that of `linearisation`. For generic weights r on a set of constraints with Jacobian A, solve the KKT
# system with the gradient Aᵀr. If the rows of A are independent, then λ = −r. Otherwise λ + r is in the null space of
# Aᵀ, and its nonzero entries are the dependent constraints. For a generic gradient, the step is longest along the
# directions of least curvature.

# These only choose what a message names. The quantities that they separate are of order 1 or near 0.
_DEPENDENT_SHARE = 1e-2  # of an entry of r, in that of λ + r
_NEGLIGIBLE_MOVE = 1e-3  # in variable scales
_SHARE_OF_LARGEST = 0.1  # a variable is named if its entry is at least this share of the largest


def degeneracy_roles(point: Linearisation, examined: Examination, space: Space) -> jax.Array:
    """The `Role` of each constraint and variable at a KKT point that has failed the check, shape (m + n,)."""
    m = point.constraint_count
    # Integer and fixed variables are in the working set, but are not part of the problem that is checked.
    is_relevant = jnp.concatenate([jnp.ones(m, bool), space.continuous])
    scaling = examined.scaling
    weights = _generic_weights(point, examined)
    of_constraints = point._replace(gradient=0 * point.gradient).lagrangian_gradient(weights)
    generic = generic_vector(len(point.x)) * scaling.objective / scaling.variables
    steps, multipliers = jax.vmap(examined.factors.solve, (0, None))(jnp.stack([of_constraints, generic]), 0 * weights)
    scaled_steps = jnp.abs(steps) / scaling.variables[None]

    # A step shows that a constraint outside the working set is independent of it. λ then says nothing.
    in_span = max_norm(scaled_steps[0]) <= _NEGLIGIBLE_MOVE
    dependent = is_relevant & in_span & (weights != 0) & (jnp.abs(multipliers[0] / weights + 1) > _DEPENDENT_SHARE)
    weakly_active = examined.fails_complementarity & is_relevant
    explained = jnp.any(dependent | weakly_active) & examined.conditions.positive_curvature
    # Curvature that is positive but vanishes at the minimum, as that of x⁴ does, leaves a long Newton step.
    uncertainty = jnp.where(examined.conditions.positive_curvature, examined.uncertainty, scaled_steps[1])
    flat = _largest(uncertainty) & off_bounds(point.x, space) & ~explained

    roles = jnp.where(jnp.concatenate([jnp.zeros(m, bool), flat]), Role.FLAT, Role.NONE)
    roles = jnp.where(weakly_active, Role.WEAKLY_ACTIVE, roles)
    return jnp.where(dependent, Role.DEPENDENT, roles).astype(jnp.int32)


def residual_roles(scaled_residual: jax.Array, constraint_count: int) -> jax.Array:
    """The roles at a point that is not stationary, from the gradient of the Lagrangian in variable scales."""
    of_variables = jnp.where(_largest(jnp.abs(scaled_residual)), Role.NOT_STATIONARY, Role.NONE)
    return jnp.concatenate([jnp.zeros(constraint_count, jnp.int32), of_variables.astype(jnp.int32)])


def _generic_weights(point: Linearisation, examined: Examination) -> jax.Array:
    """r, for constraints scaled to unit norm."""
    # A solver that keeps its working set independent leaves a redundant constraint outside, at its limit.
    tested = jnp.where(examined.conditions.licq, examined.at_limit, examined.working_set)
    norms = point.absolute().constraint_change(examined.scaling.variables)
    return tested * generic_vector(len(tested)) * safe_divide(examined.scaling.objective, norms)


def _largest(magnitudes: jax.Array) -> jax.Array:
    magnitudes = finite(magnitudes)
    return magnitudes > _SHARE_OF_LARGEST * max_norm(magnitudes)
