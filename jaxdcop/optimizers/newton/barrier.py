"""A start near the central path sᵢzᵢ = μ, and the choice of the barrier parameter μ.

Mehrotra's rule (1992) takes the longest step towards μ = 0 that keeps s and z nonnegative. If that would bring the mean
of sᵢzᵢ from κ to κ_affine, then

    μ = κ (κ_affine / κ)³.

`next_barrier` adds lower limits, which a nonlinear problem needs.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdcop._support.trees import safe_divide
from jaxdcop.optimality.linearisation import Scaling
from jaxdcop.optimizers.newton import tuning
from jaxdcop.optimizers.newton.constraints import (
    Residuals,
    count_at_least_one,
    existing_inequalities,
    general_inequalities,
    to_barrier_layout,
)
from jaxdcop.optimizers.newton.direction import Directions, max_penalty_factor
from jaxdcop.optimizers.newton.state import IterationState, PrimalDual
from jaxdcop.problem.space import Space


def pushed_inside(x: jax.Array, distance: jax.Array, space: Space) -> jax.Array:
    """The point nearest x that is about `distance` from its bounds."""
    rounding = tuning.INTERIOR_ROUNDINGS * jnp.finfo(x.dtype).eps * jnp.abs(x)
    largest = (space.upper - space.lower) / tuning.PUSH_WIDTH_DIVISOR
    distance = jnp.minimum(jnp.maximum(distance, rounding), largest)
    return jnp.clip(x, space.lower + distance, space.upper - distance)


def cold_start_point(x: jax.Array, space: Space) -> jax.Array:
    magnitude = jnp.where(x == 0, 1, jnp.abs(x))
    return pushed_inside(x, tuning.COLD_PUSH * jnp.minimum(magnitude, space.upper - space.lower), space)


def initialise(state: IterationState, c: jax.Array, scaling: Scaling, space: Space) -> IterationState:
    """Choose μ, and slacks and duals near the central path, for the inequality values `c`.

    A warm start keeps the larger of each pair of slack and dual, and raises the other.
    """
    old = state.iterate
    exists = existing_inequalities(space)
    # How much each constraint can change when every variable moves by its scale.
    ranges = state.point.absolute().constraint_change(scaling.variables)
    inequality_ranges, _ = to_barrier_layout(jnp.where(ranges > 0, ranges, 1), space, signed=False)

    gap_share = jnp.where(state.warm, tuning.WARM_BARRIER, tuning.COLD_BARRIER)
    barrier = gap_share * scaling.objective / count_at_least_one(exists)

    warm_slacks = jnp.minimum(barrier / old.duals, jnp.sqrt(barrier / scaling.objective) * inequality_ranges)
    cold_slacks = tuning.COLD_PUSH * inequality_ranges / space.dimension
    least_slacks = jnp.where(state.warm, warm_slacks, cold_slacks)
    # x is strictly inside its bounds, so those take their true slacks.
    slacks = jnp.where(general_inequalities(space), jnp.maximum(-c, least_slacks), -c)
    # An inequality whose limit has moved far away would bring a duality gap that dwarfs the objective.
    keeps_dual = state.warm & (slacks <= tuning.FAR_SLACK * inequality_ranges)
    duals = jnp.maximum(jnp.where(keeps_dual, old.duals, 0), barrier / slacks)
    return state._replace(
        iterate=PrimalDual(
            x=old.x,
            slacks=jnp.where(exists, slacks, 1),
            duals=jnp.where(exists, duals, 1),
            multipliers=jnp.where(state.warm, old.multipliers, 0),
        ),
        barrier=barrier,
        penalty_factor=jnp.where(state.warm | state.restoring, 1, max_penalty_factor(c.dtype)).astype(c.dtype),
        constraint_scale=safe_divide(1.0, ranges[: space.inequalities + space.equalities], 1.0),
        funnel=jnp.inf + barrier,  # the sum has the type of the other scalars
    )


def step_to_boundary(values: jax.Array, changes: jax.Array, fraction: ArrayLike) -> jax.Array:
    """The largest α ≤ 1 with values + α changes ≥ (1 − fraction) values, for positive `values`."""
    return jnp.minimum(1, fraction / jnp.max(-changes / values, initial=0))


def next_barrier(
    state: IterationState, directions: Directions, residuals: Residuals, floor: jax.Array, space: Space
) -> jax.Array:
    """μ by Mehrotra's rule, and at least `floor`."""
    _, slacks, duals, multipliers = state.iterate
    affine = directions.affine
    exists = existing_inequalities(space)
    count = count_at_least_one(exists)

    affine_slacks = slacks + step_to_boundary(slacks, affine.slacks, 1) * affine.slacks
    affine_duals = duals + step_to_boundary(duals, affine.duals, 1) * affine.duals
    complementarity = jnp.sum(slacks * duals, where=exists) / count
    affine_complementarity = jnp.sum(affine_slacks * affine_duals, where=exists) / count
    centring = safe_divide(affine_complementarity, complementarity) ** tuning.CENTRING_EXPONENT
    barrier = complementarity * jnp.clip(centring, tuning.MIN_CENTRING, 1)

    # μ does not fall far below the change in f that removing the primal residuals would cause.
    residual_effect = jnp.sum(jnp.abs(duals * residuals.inequalities))
    residual_effect += jnp.sum(jnp.abs(multipliers * residuals.equalities))
    barrier = jnp.maximum(barrier, jnp.minimum(state.barrier, tuning.MIN_CENTRING * residual_effect / count))

    # A regularised step is not Newton's, so it says little of how near the minimum is.
    cautious = jnp.maximum(barrier, complementarity / tuning.REGULARISED_BARRIER_DIVISOR)
    barrier = jnp.where(directions.regularisation > 0, cautious, barrier)
    return jnp.maximum(barrier, floor)
