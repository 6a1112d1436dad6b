"""The state and the merit function of a quasi-Newton SQP method that takes one evaluated point and Jacobian at a time.

An iteration has two halves: `sqp_step` computes a trial point, and once that has been evaluated, `sqp_acceptance`
accepts or rejects it. Both use the ℓ1 merit function

    φ(x) = f(x) + Σᵢ μᵢ dist(cᵢ(x), [lᵢ, uᵢ])

with a penalty μᵢ for each constraint (Powell, "A fast algorithm for nonlinearly constrained optimization calculations",
1978; Nocedal and Wright, Numerical Optimization, 2006). We depart from them by a back-off δᵢ ≥ 0, which makes the last
iterates strictly feasible. With the equality tolerance ε,

    [lᵢ, uᵢ] = (−∞, −δᵢ]             for an inequality
    [lᵢ, uᵢ] = ±max(ε − δᵢ, 0)       for an equality

The method works in scaled variables (see `scaling`), and is invariant to the scale of f. It ends at a KKT point or at a
local minimum of the violation. It only reports that it has converged: `second_order` says whether the point is optimal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop.linalg.matrices import matvec
from jaxdcop.optimizers.hybrid import tuning
from jaxdcop.optimizers.hybrid.scaling import default_scale
from jaxdcop.problem.space import Space


class QuadraticModel(NamedTuple):
    """The curvature and the scaling around a point. It is kept across a change, to predict the new minimum."""

    inverse_hessian: jax.Array  # (D, D) B⁻¹ in scaled variables; zero until the first gradient
    scale: jax.Array  # (D,)
    trusted: jax.Array  # whether a search may start from it with the largest radius; SQP sets it at a KKT point


class SQPState(NamedTuple):
    """For D variables and m constraints. Fields without a shape are scalars."""

    x: jax.Array  # (D,) the iterate: the last accepted point
    values: jax.Array  # (1 + m,) f, g and h there
    jacobian: jax.Array  # (1 + m, D) of those, not scaled
    previous_values: jax.Array  # (1 + m,) at the iterate before
    model: QuadraticModel
    trial: jax.Array  # (D,) the point to evaluate next
    multipliers: jax.Array  # (m + D,) of g, h and the bounds
    penalties: jax.Array  # (m,) μ
    backoff: jax.Array  # (m,) δ
    predicted_gradient_change: jax.Array  # (D,) t B p, not scaled. It stands for B s, without the normal step's part
    predicted_decrease: jax.Array  # of φ at the trial, by the linear model
    merit_noise: jax.Array  # the rounding error of φ, once second derivatives have shown the size of its terms
    trust_radius: jax.Array
    first_gradient_norm: jax.Array  # of f at the starting point, scaled
    backoff_increases: jax.Array  # how often rounding has kept a converged point infeasible
    rejections: jax.Array  # of trials in a row
    restoring: jax.Array  # whether the linearised constraints conflict, so that the step only reduces the violation
    empty_interior: jax.Array  # whether they have been found consistent, but only without the back-off
    avoids_bounds: jax.Array  # whether to stop short of the bounds, since a value or a gradient was not finite
    model_is_initial: jax.Array  # whether B has had no update yet
    iterations: jax.Array  # how many points have been evaluated, the starting point included

    @property
    def constraint_count(self) -> int:
        return len(self.backoff)

    @property
    def constraint_multipliers(self) -> jax.Array:
        return self.multipliers[: self.constraint_count]


def initial_model(x: jax.Array, space: Space) -> QuadraticModel:
    return QuadraticModel(
        inverse_hessian=jnp.zeros((space.dimension, space.dimension), float),
        scale=default_scale(x, space),
        trusted=jnp.bool(False),
    )


def start_sqp(x: jax.Array, model: QuadraticModel, space: Space) -> SQPState:
    """The state whose first trial is the starting point x."""
    count = space.inequalities + space.equalities
    values = jnp.zeros(1 + count, float)
    per_constraint = jnp.zeros(count, float)
    zero = jnp.zeros((), float)
    return SQPState(
        x=x,
        values=values,
        jacobian=jnp.zeros((1 + count, space.dimension), float),
        previous_values=values,
        model=model,
        trial=x,
        multipliers=jnp.zeros(count + space.dimension, float),
        penalties=per_constraint,
        backoff=per_constraint,
        predicted_gradient_change=jnp.zeros_like(x),
        predicted_decrease=zero,
        merit_noise=zero,
        # Adding `zero` gives the radius a strong type.
        trust_radius=jnp.where(model.trusted, tuning.MAX_RADIUS, tuning.INITIAL_RADIUS + zero),
        first_gradient_norm=zero,
        backoff_increases=jnp.int32(0),
        rejections=jnp.int32(0),
        restoring=jnp.bool(False),
        empty_interior=jnp.bool(False),
        avoids_bounds=jnp.bool(False),
        model_is_initial=jnp.trace(model.inverse_hessian) == 0,
        iterations=jnp.int32(0),
    )


def reset_model(sqp: SQPState, model: QuadraticModel, merit_noise: jax.Array) -> SQPState:
    """Go on from the same iterate, with a model that comes from second derivatives."""
    return sqp._replace(
        model=model,
        merit_noise=merit_noise,
        trust_radius=jnp.maximum(sqp.trust_radius, tuning.INITIAL_RADIUS),
        rejections=jnp.zeros_like(sqp.rejections),
        model_is_initial=jnp.bool(False),
    )


def lagrangian_weights(constraint_multipliers: jax.Array) -> jax.Array:
    """(1, λ): the weights of f, g and h in the Lagrangian."""
    return jnp.concatenate([jnp.ones(1), constraint_multipliers])


def dual_residual(sqp: SQPState) -> jax.Array:
    """The gradient of the Lagrangian at the iterate, with the last QP's multipliers."""
    of_functions = matvec(sqp.jacobian.T, lagrangian_weights(sqp.constraint_multipliers))
    return of_functions + sqp.multipliers[sqp.constraint_count :]


def constraint_limits(backoff: jax.Array, space: Space) -> tuple[jax.Array, jax.Array]:
    """l and u: the range in which each of g and h is feasible with this back-off."""
    is_equality = jnp.arange(len(backoff)) >= space.inequalities
    tolerance = jnp.maximum(space.equality_tolerance - backoff, 0)
    lower = jnp.where(is_equality, -tolerance, -jnp.inf)
    upper = jnp.where(is_equality, tolerance, -backoff)
    return lower, upper


def violations(values: jax.Array, backoff: jax.Array, space: Space) -> jax.Array:
    """dist(cᵢ, [lᵢ, uᵢ]) for each constraint, from the `values` of f, g and h."""
    constraints = values[1:]
    lower, upper = constraint_limits(backoff, space)
    return jnp.maximum(jnp.maximum(constraints - upper, lower - constraints), 0)


def merit(sqp: SQPState, values: jax.Array, space: Space) -> jax.Array:
    """φ for these `values` of f, g and h."""
    return values[0] + jnp.sum(sqp.penalties * violations(values, sqp.backoff, space))
