"""Mehrotra's predictor-corrector method (1992): the barrier parameter μ, and a target tᵢ for each product sᵢzᵢ.

The predictor, or affine direction, aims at sᵢzᵢ = 0. If the longest step along it that keeps s and z nonnegative would
bring the mean of sᵢzᵢ from κ to κ_affine, then

    μ = κ (κ_affine / κ)³.

Newton's method linearises sᵢzᵢ, so the predictor misses 0. Along it, the first of sᵢ and zᵢ reaches 0 at the length

    λᵢ = 1 / max(−Δsᵢ/sᵢ, −Δzᵢ/zᵢ).

The corrected direction aims at tᵢ = μ − (λᵢ − 1) sᵢzᵢ, which alone would scale that pair's step by λᵢ. To second order,
this is Mehrotra's tᵢ = μ − ΔsᵢΔzᵢ. It differs in two cases. After a poor predictor it stays within sᵢzᵢ of μ. And where
sᵢ and zᵢ both approach 0, so that Newton's step only halves them, it doubles that step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdcop._support.trees import safe_divide
from jaxdcop.linalg.matrices import max_norm
from jaxdcop.optimality.certificate import tolerances
from jaxdcop.optimizers.newton import tuning
from jaxdcop.optimizers.newton.direction import Subproblem, newton_direction, newton_system
from jaxdcop.optimizers.newton.state import IterationState, PrimalDual, Residuals, count_at_least_one
from jaxdcop.problem.space import Space


class Directions(NamedTuple):
    affine: PrimalDual
    corrected: PrimalDual
    barrier: jax.Array  # μ
    targets: jax.Array  # (m + 2n,) t
    regularisation: jax.Array  # δ, or 0 if the first factorisation succeeded


def predict_and_correct(
    state: IterationState, subproblem: Subproblem, residuals: Residuals, space: Space
) -> Directions:
    _, slacks, duals, _ = state.iterate
    count = count_at_least_one(subproblem.has_barrier)
    system = newton_system(state, subproblem, space)
    is_regularised = system.regularisation > 0
    affine = newton_direction(system, jnp.zeros_like(slacks), None, state, subproblem, residuals, space)
    lengths = step_to_boundary(slacks, affine.slacks, 1), step_to_boundary(duals, affine.duals, 1)

    barrier = _falling_barrier(state, subproblem, residuals, affine, lengths, is_regularised)
    # After a large change, a tiny μ keeps the iterate so near the boundary that it blocks step after step.
    is_large = max_norm(affine.x / subproblem.scaling.reference) >= tuning.LARGE_CHANGE
    rises = state.follows_change & is_large & (jnp.minimum(*lengths) < tuning.BLOCKED_STEP)
    barrier = jnp.maximum(barrier, rises * tuning.RAISED_BARRIER * subproblem.scaling.objective / count)
    barrier = jnp.maximum(barrier, final_gap(state, subproblem) / count)
    barrier = jnp.where(state.restoring, state.smoothing / count, barrier)

    # In these cases the predictor says little of the step that will be taken.
    weight = tuning.CORRECTOR_WEIGHT * ~(is_regularised | rises | state.restoring)
    root_lengths = 1 / jnp.maximum(-affine.slacks / slacks, -affine.duals / duals)  # λ
    targets = jnp.where(subproblem.has_barrier, barrier - weight * (root_lengths - 1) * slacks * duals, 0)
    corrected = newton_direction(system, targets, affine, state, subproblem, residuals, space)
    return Directions(affine, corrected, barrier, targets, system.regularisation)


def step_to_boundary(values: jax.Array, changes: jax.Array, fraction: ArrayLike) -> jax.Array:
    """The largest α ≤ 1 with values + α changes ≥ (1 − fraction) values, for positive `values`."""
    return jnp.minimum(1, fraction / jnp.max(-changes / values, initial=0))


def final_gap(state: IterationState, subproblem: Subproblem) -> jax.Array:
    """The duality gap at the least μ. It is well within both tolerances of the optimality check."""
    tolerance = tolerances(state.barrier.dtype)
    of_objective = tolerance.objective * jnp.maximum(jnp.abs(subproblem.point.values[0]), 1)
    return state.final_gap_share * jnp.minimum(of_objective, tolerance.step**2 * subproblem.scaling.objective)


def _falling_barrier(
    state: IterationState,
    subproblem: Subproblem,
    residuals: Residuals,
    affine: PrimalDual,
    lengths: tuple[jax.Array, jax.Array],
    is_regularised: jax.Array,
) -> jax.Array:
    """μ by Mehrotra's rule, with the lower limits that a nonlinear problem needs. `lengths` are those of s and z."""
    _, slacks, duals, multipliers = state.iterate
    has_barrier = subproblem.has_barrier
    count = count_at_least_one(has_barrier)

    affine_products = (slacks + lengths[0] * affine.slacks) * (duals + lengths[1] * affine.duals)
    complementarity = jnp.sum(slacks * duals, where=has_barrier) / count
    affine_complementarity = jnp.sum(affine_products, where=has_barrier) / count
    centring = safe_divide(affine_complementarity, complementarity) ** tuning.CENTRING_EXPONENT
    barrier = complementarity * jnp.clip(centring, tuning.MIN_CENTRING, 1)

    # μ does not fall far below the change in f that removing the primal residuals would cause.
    residual_effect = jnp.sum(jnp.abs(duals * residuals.inequalities))
    residual_effect += jnp.sum(jnp.abs(multipliers * residuals.equalities))
    barrier = jnp.maximum(barrier, jnp.minimum(state.barrier, tuning.MIN_CENTRING * residual_effect / count))

    # A regularised step is not Newton's, so it says little of how near the minimum is.
    cautious = jnp.maximum(barrier, complementarity / tuning.REGULARISED_BARRIER_DIVISOR)
    return jnp.where(is_regularised, cautious, barrier)
