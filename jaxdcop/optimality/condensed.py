"""The KKT system of a working set, for large problems, by Cholesky factors of a condensed matrix.

    W p + Aᵀλ = −g,    A p = t

is solved by iterative refinement. With a large diagonal penalty C, and residuals r = g + W p + Aᵀλ and s = A p − t,

    (W + Aᵀ C A) Δp = −r − Aᵀ C s,    Δλ = C (s + A Δp).

This is the method of multipliers (Hestenes 1969; Powell 1969) on a quadratic program. For C large enough, the matrix
is positive definite if the reduced Hessian is. It needs no pivoting, so dependent equalities do no harm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxdcop._support import loops
from jaxdcop._support.draws import generic_vector
from jaxdcop._support.trees import safe_divide
from jaxdcop.linalg.cholesky import Cholesky, cholesky, first_definite
from jaxdcop.linalg.matrices import Matrix, matvec

_REFINEMENTS = 2  # each divides the residual of a well-conditioned system by about the penalty parameter
_MAX_TEST_RESIDUAL = 1e-2  # the fraction of a generic right-hand side that may remain, if the system is nonsingular
_REGULARISATION = 10  # times eps, on the scaled diagonal, so that a direction without curvature gives no NaN


def penalty_parameter(dtype: DTypeLike) -> float:
    """The entry of C for a constraint with a unit gradient. Rounding perturbs the curvature by this times eps."""
    return float(jnp.finfo(dtype).eps) ** -0.5 / 2


def curvature_noise(dtype: DTypeLike) -> float:
    """A scaled curvature down to minus this may be 0 at the exact minimum. It is well above the penalty's rounding."""
    return 1e-5 if jnp.finfo(dtype).bits == 64 else 2e-3


def squared_row_norms(jacobian: Matrix, variable_scales: jax.Array) -> jax.Array:
    """The squared norm of each row of the Jacobian, for variables divided by `variable_scales`."""
    return matvec(jax.tree.map(jnp.square, jacobian), variable_scales**2)


class CondensedFactors(NamedTuple):
    """The counterpart of `dense.DenseFactors` for large problems.

    Unless the curvature is positive, nothing is known of LICQ, and `licq` is true. If the curvature is clearly
    negative, the factors are NaN.
    """

    hessian: Matrix  # (n, n): W
    jacobian: Matrix  # (m, n): J
    penalties: jax.Array  # (m + n,): the diagonal of C, which is 0 outside the working set
    factors: Cholesky
    licq: jax.Array  # (): refinement meets generic targets t
    positive_curvature: jax.Array  # (): Cholesky's method has succeeded, and refinement cancels a generic gradient g
    negative_curvature: jax.Array  # (): infinite if Cholesky's method fails even with a shift, and otherwise 0

    @loops.traced_once
    def solve(self, gradient: jax.Array, targets: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The p and λ for which W p + Aᵀλ = -gradient and A p = targets, over the working set."""

        def refine(_: jax.Array, solution: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            step, multipliers = solution
            dual_residual, primal_residual = self.residuals(gradient, targets, step, multipliers)
            change = self.factors.solve(-dual_residual - self._transposed_times(self.penalties * primal_residual))
            multiplier_change = self.penalties * (primal_residual + self._times(change))
            return step + change, multipliers + multiplier_change

        return loops.fori_loop(1 + _REFINEMENTS, refine, (jnp.zeros_like(gradient), jnp.zeros_like(targets)))

    def residuals(
        self, gradient: jax.Array, targets: jax.Array, step: jax.Array, multipliers: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The dual residual r and the primal residual s."""
        dual_residual = gradient + matvec(self.hessian, step) + self._transposed_times(multipliers)
        primal_residual = self._times(step) - targets
        return dual_residual, primal_residual

    def _times(self, step: jax.Array) -> jax.Array:
        """A p."""
        return jnp.concatenate([matvec(self.jacobian, step), step])

    def _transposed_times(self, multipliers: jax.Array) -> jax.Array:
        """Aᵀλ."""
        m = self.jacobian.shape[0]
        return matvec(self.jacobian.T, multipliers[:m]) + multipliers[m:]


def factorise(
    hessian: Matrix,
    jacobian: Matrix,
    working_set: jax.Array,
    variable_scales: jax.Array,
    objective_scale: jax.Array,
    gradient: jax.Array | None = None,
) -> CondensedFactors:
    """Factors for a working set. `gradient` is unused: it is there to match `dense.factorise`."""
    n = len(variable_scales)
    m = len(working_set) - n
    dtype = variable_scales.dtype
    squared_norms = jnp.concatenate([squared_row_norms(jacobian, variable_scales), variable_scales**2])
    penalties = jnp.where(working_set, safe_divide(penalty_parameter(dtype) * objective_scale, squared_norms), 0)
    metric = objective_scale / variable_scales**2
    factors, is_shifted = _shifted_cholesky(hessian, jacobian, penalties, metric)
    untested = CondensedFactors(
        hessian=hessian,
        jacobian=jacobian,
        penalties=penalties,
        factors=factors,
        licq=jnp.bool(True),
        positive_curvature=factors.definite & ~is_shifted,
        negative_curvature=jnp.where(factors.definite, 0, jnp.inf).astype(dtype),
    )

    # If the rows of A are dependent, A p = t has no solution for a generic t.
    norms = jnp.sqrt(squared_norms)
    test_gradient = generic_vector(n) * objective_scale / variable_scales
    test_targets = generic_vector(m + n) * norms
    step, multipliers = untested.solve(test_gradient, test_targets)
    dual_residual, primal_residual = untested.residuals(test_gradient, test_targets, step, multipliers)
    dual_error = jnp.max(jnp.abs(dual_residual) * variable_scales / objective_scale)
    primal_error = jnp.max(jnp.where(penalties > 0, safe_divide(jnp.abs(primal_residual), norms), 0))
    # Curvature that is exactly 0 survives Cholesky's method because of the regularisation, and shows only here.
    positive_curvature = untested.positive_curvature & (dual_error <= _MAX_TEST_RESIDUAL)
    licq = (primal_error <= _MAX_TEST_RESIDUAL) | ~positive_curvature
    return untested._replace(licq=licq, positive_curvature=positive_curvature)


def _shifted_cholesky(
    hessian: Matrix, jacobian: Matrix, penalties: jax.Array, metric: jax.Array
) -> tuple[Cholesky, jax.Array]:
    """The factors of W + Aᵀ C A, and whether it took a shift of the diagonal to get them.

    In a direction without curvature, rounding makes the matrix indefinite as often as not.
    """
    m = jacobian.shape[0]
    least = jnp.asarray(_REGULARISATION * jnp.finfo(metric.dtype).eps, metric.dtype)
    largest = jnp.asarray(curvature_noise(metric.dtype), metric.dtype)

    def factors_for(shift: jax.Array) -> Cholesky:
        return cholesky(hessian, jacobian, penalties[:m], penalties[m:] + shift * metric)

    factors, shift = first_definite(factors_for, least, lambda _: largest, largest)
    return factors, shift > least
