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
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxdcop._support.sparse import matvec
from jaxdcop._support.trees import safe_divide
from jaxdcop.kkt.linearisation import Constraints, Linearisation, Scaling, constraints_at, scaling_at
from jaxdcop.kkt.newton_step import Factorise, NewtonStep, factoriser, newton_step, relative_length
from jaxdcop.kkt.probes import place_probes
from jaxdcop.model.space import Space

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
