"""Newton's direction, from the condensed system that the package's docstring derives:

    (W + Aᵀ D A + Eᵀ P E + δ M) Δx = −(∇L + Aᵀ D (c + t/z) + Eᵀ P h).

One factorisation serves any targets t. In restoration, the curvatures of the smoothed violation replace D and P for g
and h, and its slopes replace their multipliers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxdcop._support import loops
from jaxdcop._support.trees import safe_divide
from jaxdcop.linalg.cholesky import Cholesky, cholesky, first_definite
from jaxdcop.optimality import condensed
from jaxdcop.optimality.linearisation import Linearisation, Scaling, scaling_at
from jaxdcop.optimizers.newton import tuning
from jaxdcop.optimizers.newton.state import (
    IterationState,
    PrimalDual,
    Residuals,
    barrier_inequalities,
    existing_inequalities,
    general_inequalities,
    inequality_values,
    kkt_multipliers,
    to_barrier_layout,
    to_kkt_layout,
)
from jaxdcop.problem.space import Space

# ----------------------------------------------------------------------------------------------------------------------
# The objective of feasibility restoration.
#
# The violation is Σ max(0, t), with a term t = gᵢ for each inequality, and two terms t = ±hᵢ − δ for each equality with
# the tolerance δ. It has kinks. With r = √(t² + σ²), each term is replaced by the smooth function
#
#     (r + t) / 2,    whose slope is  s = (1 + t/r) / 2.
#
# Restoration minimises their sum within the bounds, for a falling smoothing parameter σ.
#
# The second derivative is almost 0 unless |t| ≲ σ, so Newton's step would overshoot every kink. As in the primal-dual
# method of Chan, Golub and Mulet ("A nonlinear primal-dual method for total variation-based image restoration", 1999),
# the slope is taken as an unknown u in [0, 1] of its own. Linearising its equation gives the curvature and the update
#
#     κ = (u (1 − s) + (1 − u) s) / r,        u ← s + κ Δt.
#
# With u = s that is the second derivative. With u = 0 the step aims at t = 0, as a Gauss-Newton step does, which is the
# quickest way back to a feasible point. So u stays 0 until the smoothed violation has been minimised once.


class SmoothedViolation(NamedTuple):
    """A field of shape (2, m + p) has an entry for each term. The second term of an inequality does not exist."""

    value: jax.Array
    term_slopes: jax.Array  # (2, m + p) s
    term_curvatures: jax.Array  # (2, m + p) κ

    @property
    def slopes(self) -> jax.Array:
        """The derivatives by g and h."""
        return self.term_slopes[0] - self.term_slopes[1]

    @property
    def curvatures(self) -> jax.Array:
        return self.term_curvatures[0] + self.term_curvatures[1]


def smoothed_violation(
    values: jax.Array, smoothing: jax.Array, dual_slopes: jax.Array, space: Space
) -> SmoothedViolation:
    """For the vector (f, g, h), σ and u."""
    constraints = values[1:]
    is_equality = jnp.arange(len(constraints)) >= space.inequalities
    exists = jnp.stack([jnp.ones_like(is_equality), is_equality])
    terms = jnp.stack([constraints, -constraints]) - jnp.where(is_equality, space.equality_tolerance, 0)[None]
    root = jnp.hypot(terms, smoothing)
    # r + |t|, and r − |t| in a form that has no cancellation.
    larger = root + jnp.abs(terms)
    smaller = smoothing * (smoothing / larger)
    root_plus_term = jnp.where(terms > 0, larger, smaller)
    slopes = root_plus_term / (2 * root)
    complements = jnp.where(terms > 0, smaller, larger) / (2 * root)  # 1 − s
    curvatures = (dual_slopes * complements + (1 - dual_slopes) * slopes) / root
    return SmoothedViolation(
        value=jnp.sum(root_plus_term / 2, where=exists),
        term_slopes=jnp.where(exists, slopes, 0),
        term_curvatures=jnp.where(exists, curvatures, 0),
    )


def violation_to_restore(state: IterationState, values: jax.Array, space: Space) -> SmoothedViolation:
    """At the iterate, which has these values. It is 0 in the main iteration."""
    zeros = jnp.zeros_like(state.dual_slopes)
    return loops.cond(
        state.restoring,
        lambda: smoothed_violation(values, state.smoothing, state.dual_slopes, space),
        lambda: SmoothedViolation(jnp.zeros_like(state.smoothing), zeros, zeros),
    )


def next_dual_slopes(violation: SmoothedViolation, dual_slopes: jax.Array, constraint_change: jax.Array) -> jax.Array:
    """u after a step that changes g and h by so much. Each stays short of 0 and 1, by the fraction-to-boundary rule."""
    newton = violation.term_slopes + violation.term_curvatures * jnp.stack([constraint_change, -constraint_change])
    remainder = 1 - tuning.MIN_FRACTION_TO_BOUNDARY
    return jnp.clip(newton, remainder * dual_slopes, 1 - remainder * (1 - dual_slopes))


# ----------------------------------------------------------------------------------------------------------------------
# The problem that one step works on: the user's, or in restoration, that of the least violation within the bounds.


class Subproblem(NamedTuple):
    point: Linearisation  # in restoration, f is the smoothed violation, and `gradient` is 0
    scaling: Scaling
    violation: SmoothedViolation
    back_off: jax.Array  # (m + 2n,) how far inside each inequality the step aims
    has_barrier: jax.Array  # (m + 2n,) the inequalities with a barrier term; in restoration, only the bounds

    def inequalities(self, x: jax.Array, values: jax.Array, space: Space) -> jax.Array:
        """c(x) with the back-off, from the vector (f, g, h) at x."""
        return inequality_values(x, values, space) + self.back_off

    def residuals(self, x: jax.Array, values: jax.Array, slacks: jax.Array, space: Space) -> Residuals:
        return Residuals(
            inequalities=jnp.where(self.has_barrier, self.inequalities(x, values, space) + slacks, 0),
            equalities=values[1 + space.inequalities :],
        )


def start_magnitudes(x: jax.Array, space: Space) -> jax.Array:
    """|x|, with a guess in place of 0."""
    return jnp.where(x == 0, jnp.minimum(1, space.upper - space.lower), jnp.abs(x))


def subproblem_at(state: IterationState, violation: SmoothedViolation, space: Space) -> Subproblem:
    point = state.point
    restoring = state.restoring
    count = space.inequalities + space.equalities

    # In restoration the slopes of the violation act as the multipliers of g and h, which gives its gradient.
    multipliers = kkt_multipliers(state.iterate, existing_inequalities(space), space) * state.has_multipliers
    multipliers = multipliers.at[:count].set(jnp.where(restoring, violation.slopes, multipliers[:count]))
    objective = jnp.where(restoring, violation.value, point.values[0])
    point = point._replace(gradient=point.gradient * ~restoring, values=point.values.at[0].set(objective))

    # Aiming inside by the rounding error of its terms leaves an inequality satisfied.
    terms, _ = to_barrier_layout(point.absolute().constraint_change(jnp.abs(point.x)), space, signed=False)
    eps = float(jnp.finfo(violation.value.dtype).eps)
    relative_back_off = state.back_off_factor * max(tuning.INTERIOR_ROUNDINGS * eps, tuning.MIN_BACK_OFF)
    # A variable that starts at 0 says nothing of its scale.
    is_cold_start = state.needs_initialisation & ~state.warm
    magnitudes = jnp.where(is_cold_start, start_magnitudes(point.x, space), point.x)
    return Subproblem(
        point=point,
        scaling=scaling_at(point._replace(x=magnitudes), multipliers, space),
        violation=violation,
        back_off=jnp.where(general_inequalities(space), relative_back_off * terms, 0),
        has_barrier=barrier_inequalities(restoring, space),
    )


class _Weights(NamedTuple):
    inequalities: jax.Array  # (m + 2n,) the diagonal of D
    equalities: jax.Array  # (p,) the diagonal of P


class NewtonSystem(NamedTuple):
    factors: Cholesky
    weights: _Weights
    regularisation: jax.Array  # δ, or 0 if the first factorisation succeeded


def newton_system(state: IterationState, subproblem: Subproblem, space: Space) -> NewtonSystem:
    weights = _weights(state, subproblem, space)
    factors, regularisation = _factorise(state, subproblem, weights, space)
    return NewtonSystem(factors, weights, regularisation)


def max_penalty_factor(dtype: DTypeLike) -> float:
    """In float64 the usual P is large enough."""
    return tuning.MAX_PENALTY_FACTOR if jnp.finfo(dtype).bits < 64 else 1.0


def _weights(state: IterationState, subproblem: Subproblem, space: Space) -> _Weights:
    """D and P. No weight of g or h exceeds the penalty parameter, which is the most that rounding allows.

    This also gives linearly dependent constraints multipliers of finite size.
    """
    point = subproblem.point
    scaling = subproblem.scaling
    squared_norms = jnp.concatenate(
        [condensed.squared_row_norms(point.jacobian, scaling.variables), scaling.variables**2]
    )
    penalty = state.penalty_factor * condensed.penalty_parameter(point.x.dtype)
    penalties = safe_divide(penalty * scaling.objective, squared_norms)
    inequality_penalties, equality_penalties = to_barrier_layout(penalties, space, signed=False)

    has_barrier = barrier_inequalities(state.restoring, space)
    barrier_weights = jnp.where(has_barrier, state.iterate.duals / state.iterate.slacks, 0)
    limited_weights = 1 / (1 / barrier_weights + 1 / inequality_penalties)
    is_limited = general_inequalities(space) & (inequality_penalties > 0)
    return _Weights(jnp.where(is_limited, limited_weights, barrier_weights), equality_penalties)


def _factorise(
    state: IterationState, subproblem: Subproblem, weights: _Weights, space: Space
) -> tuple[Cholesky, jax.Array]:
    """Inertia correction: raise δ until the condensed matrix is positive definite.

    Returns the factors, and δ if it had to be raised or else 0.
    """
    point = subproblem.point
    dtype = point.x.dtype
    count = space.inequalities + space.equalities
    diagonal = to_kkt_layout(weights.inequalities, weights.equalities, space, signed=False)
    diagonal = diagonal.at[:count].set(jnp.where(state.restoring, subproblem.violation.curvatures, diagonal[:count]))
    metric = subproblem.scaling.objective / subproblem.scaling.variables**2  # M
    least = jnp.where(state.restoring, tuning.RESTORATION_REGULARISATION, 0).astype(dtype)

    def factors_for(regularisation: jax.Array) -> Cholesky:
        shift = (regularisation + tuning.DIAGONAL_ROUNDINGS * jnp.finfo(dtype).eps) * metric
        on_variables = jnp.where(space.continuous, diagonal[count:] + shift, 1)
        return cholesky(point.hessian, point.jacobian, diagonal[:count], on_variables)

    def raised(regularisation: jax.Array) -> jax.Array:
        decayed = state.regularisation / tuning.REGULARISATION_DECAY
        first_raise = jnp.where(state.regularisation > 0, decayed, tuning.FIRST_REGULARISATION)
        first_raise = jnp.maximum(first_raise, tuning.REGULARISATION_GROWTH * least)
        return jnp.where(regularisation > least, tuning.REGULARISATION_GROWTH * regularisation, first_raise)

    factors, regularisation = first_definite(factors_for, least, raised, tuning.MAX_REGULARISATION)
    return factors, jnp.where(regularisation > least, regularisation, 0)


def newton_direction(
    system: NewtonSystem,
    targets: jax.Array,
    earlier: PrimalDual | None,
    state: IterationState,
    subproblem: Subproblem,
    residuals: Residuals,
    space: Space,
) -> PrimalDual:
    """The direction that aims at sᵢzᵢ = tᵢ, for these `targets` t.

    A finite P leaves a residual of P⁻¹Δy in E Δx = −h. With the Δy of an `earlier` direction, only the difference
    between the two is left. That is one round of iterative refinement, at no cost.
    """
    _, slacks, duals, multipliers = state.iterate
    point = subproblem.point
    weights = system.weights
    has_barrier = subproblem.has_barrier
    count = space.inequalities + space.equalities
    h = residuals.equalities
    d_multipliers = jnp.zeros_like(h) if earlier is None else earlier.multipliers

    # The right-hand side is the gradient of the Lagrangian at shifted multipliers.
    shifted_c = jnp.where(has_barrier, residuals.inequalities - slacks + targets / duals, 0)  # c + t/z
    shifted_duals = jnp.where(has_barrier, duals, 0) + weights.inequalities * shifted_c
    shifted = to_kkt_layout(shifted_duals, multipliers + d_multipliers + weights.equalities * h, space)
    shifted = shifted.at[:count].set(jnp.where(state.restoring, subproblem.violation.slopes, shifted[:count]))
    d_x = system.factors.solve(jnp.where(space.continuous, -point.lagrangian_gradient(shifted), 0))

    d_c, d_h = to_barrier_layout(point.constraint_change(d_x), space)
    d_multipliers += jnp.where(state.restoring, 0, weights.equalities * (h + d_h))
    # The weight z / s of a huge slack may underflow, though its product with the slack is just z.
    underflows = has_barrier & (weights.inequalities == 0)
    d_duals = jnp.where(underflows, duals * ((shifted_c + d_c) / slacks), weights.inequalities * (shifted_c + d_c))
    d_slacks = jnp.where(has_barrier, targets / duals - slacks * (1 + d_duals / duals), 0)
    return PrimalDual(x=d_x, slacks=d_slacks, duals=d_duals, multipliers=d_multipliers)
