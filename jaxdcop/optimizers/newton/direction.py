"""Newton's direction, from the condensed system that the package's docstring derives:

    (W + Aᵀ D A + Eᵀ P E + δ M) Δx = −(∇L + Aᵀ D (c + μ/z) + Eᵀ P h).

The right-hand side is linear in μ. So two solves with one factorisation give the direction for every μ, and μ can be
chosen afterwards. In restoration, the curvatures of the smoothed violation replace D and P for g and h, and its slopes
replace their multipliers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxdcop._support import loops
from jaxdcop._support.trees import safe_divide, take
from jaxdcop.linalg.cholesky import Cholesky, cholesky, first_definite
from jaxdcop.linalg.matrices import matvec
from jaxdcop.optimality import condensed
from jaxdcop.optimizers.newton import tuning
from jaxdcop.optimizers.newton.constraints import (
    Residuals,
    barrier_inequalities,
    general_inequalities,
    to_barrier_layout,
    to_kkt_layout,
)
from jaxdcop.optimizers.newton.state import IterationState, PrimalDual
from jaxdcop.optimizers.newton.subproblem import Subproblem
from jaxdcop.problem.space import Space


class Directions(NamedTuple):
    """Newton's direction for the barrier parameter μ is `affine` + μ `centring`."""

    affine: PrimalDual
    centring: PrimalDual
    regularisation: jax.Array  # δ, or 0 if the first factorisation succeeded

    def at(self, barrier: jax.Array) -> PrimalDual:
        return jax.tree.map(lambda affine, centring: affine + barrier * centring, self.affine, self.centring)


class _Weights(NamedTuple):
    inequalities: jax.Array  # (m + 2n,) the diagonal of D
    equalities: jax.Array  # (p,) the diagonal of P


def newton_directions(state: IterationState, subproblem: Subproblem, residuals: Residuals, space: Space) -> Directions:
    weights = _weights(state, subproblem, space)
    factors, regularisation = _factorise(state, subproblem, weights, space)

    def solve(affine: jax.Array) -> PrimalDual:
        return _solve(affine, factors, weights, state, subproblem, residuals, space)

    both = jax.vmap(solve)(jnp.array([1.0, 0.0]))
    return Directions(affine=take(both, 0), centring=take(both, 1), regularisation=regularisation)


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


def _solve(
    affine: jax.Array,
    factors: Cholesky,
    weights: _Weights,
    state: IterationState,
    subproblem: Subproblem,
    residuals: Residuals,
    space: Space,
) -> PrimalDual:
    """With `affine` = 1, the direction for μ = 0. With `affine` = 0, its derivative by μ."""
    _, slacks, duals, multipliers = state.iterate
    point = subproblem.point
    restoring = state.restoring
    has_barrier = barrier_inequalities(restoring, space)
    count = space.inequalities + space.equalities
    centring = 1 - affine

    shifted_c = jnp.where(has_barrier, affine * (residuals.inequalities - slacks) + centring / duals, 0)  # c + μ/z
    h = affine * residuals.equalities

    # ∇L + Aᵀ D (c + μ/z) + Eᵀ P h is the gradient of the Lagrangian at shifted multipliers.
    current = to_kkt_layout(jnp.where(has_barrier, affine * duals, 0), affine * multipliers, space)
    current = current.at[:count].set(jnp.where(restoring, affine * subproblem.violation.slopes, current[:count]))
    shift = to_kkt_layout(weights.inequalities * shifted_c, jnp.where(restoring, 0, weights.equalities * h), space)
    dual_residual = point._replace(gradient=affine * point.gradient).lagrangian_gradient(current + shift)

    def refine(_: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        """A finite P leaves a residual in E Δx = −h. Each round moves it into Δy, and the next one solves for it."""
        dual_residual, d_x, d_multipliers = carry
        d_x += factors.solve(jnp.where(space.continuous, -dual_residual, 0))
        d_h = to_barrier_layout(point.constraint_change(d_x), space)[1]
        correction = jnp.where(restoring, 0, weights.equalities * (h + d_h))
        dual_residual = matvec(point.jacobian.T, to_kkt_layout(0 * slacks, correction, space)[:count])
        return dual_residual, d_x, d_multipliers + correction

    rounds = 2 if space.equalities else 1
    _, d_x, d_multipliers = loops.fori_loop(rounds, refine, (dual_residual, 0 * dual_residual, 0 * h))

    d_c, _ = to_barrier_layout(point.constraint_change(d_x), space)
    # The weight z / s of a huge slack may underflow, though its product with the slack is just z.
    underflows = has_barrier & (weights.inequalities == 0)
    d_duals = jnp.where(underflows, duals * ((shifted_c + d_c) / slacks), weights.inequalities * (shifted_c + d_c))
    d_slacks = jnp.where(has_barrier, centring / duals - slacks * (affine + d_duals / duals), 0)
    return PrimalDual(x=d_x, slacks=d_slacks, duals=d_duals, multipliers=d_multipliers)
