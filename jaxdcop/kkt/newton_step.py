"""Newton's step on the KKT conditions of a working set, with estimates of its errors.

With A the Jacobian of the constraints in the working set, and b their limits, it solves

    ⎡ W  Aᵀ ⎤ ⎡ p  ⎤     ⎡ ∇f + Aᵀλ ⎤
    ⎣ A  0  ⎦ ⎣ Δλ ⎦ = − ⎣  c − b   ⎦

(Nocedal and Wright, Numerical Optimization, 2006). Further right-hand sides show how far p and Δλ depend on
rounding, and on where each equality lies within its tolerance.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxdcop._support.draws import generic_vector
from jaxdcop.kkt import condensed, dense
from jaxdcop.kkt.linearisation import Constraints, Linearisation, Scaling

Factors: TypeAlias = dense.DenseFactors | condensed.CondensedFactors
Factorise: TypeAlias = Callable[..., Factors]

# The null-space method copes with worse conditioning, and Cholesky factors with more variables.
_MAX_VARIABLES_FOR_NULL_SPACE = 24


def factoriser(point: Linearisation) -> Factorise:
    """The factorisation of the KKT matrix that suits the number of variables."""
    return dense.factorise if len(point.x) <= _MAX_VARIABLES_FOR_NULL_SPACE else condensed.factorise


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
