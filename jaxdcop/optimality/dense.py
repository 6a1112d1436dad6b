"""The KKT system of a working set, for small dense problems, by the null-space method.

With A⁺ the pseudo-inverse of A, and Z a basis of its null space, W p + Aᵀλ = −g and A p = t have the solution

    p = A⁺t − Z (Zᵀ W Z)⁻¹ Zᵀ (g + W A⁺t),    λ = −A⁺ᵀ (g + W p)

(Nocedal and Wright, Numerical Optimization, 2006). We keep the projector Z Zᵀ in place of Z, whose shape would depend
on the rank. Both eliminations are loops of rank-one updates. So they batch well, reveal dependent constraints and
directions without curvature, and give a useful answer in spite of either.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdcop._support import loops
from jaxdcop._support.trees import safe_divide, take_rows
from jaxdcop.linalg.matrices import library_matmul, matmul, matvec

# For which a solver uses this method. It copes with worse conditioning, and `condensed` with more variables.
MAX_VARIABLES = 24
# Safety factors on rounding errors.
_RANK_TOLERANCE = 200  # times eps: a unit row is dependent if no more of it lies outside the span of the others
_CURVATURE_TOLERANCE = 20  # times eps: a smaller curvature, relative to the scaled problem's, counts as 0
_PIVOT_TOLERANCE = 1e-3  # a pivot that is raised by a smaller fraction counts as unmodified
# Safeguards where curvature is lacking.
_MAX_STEP = 100.0  # in scaled variables: enough curvature is added to keep a step this short
_MIN_NORMAL_CURVATURE = 0.1  # normal to the active constraints, in a model that has to be positive definite


class DenseFactors(NamedTuple):
    """All matrices are for variables divided by `variable_scales`, and f divided by `objective_scale`."""

    hessian: jax.Array  # (n, n): W
    reduced_inverse: jax.Array  # (n, n): Z (Zᵀ W Z)⁻¹ Zᵀ
    pseudo_inverse: jax.Array  # (n, m + n): A⁺, with each row of A divided by its norm
    row_norms: jax.Array  # (m + n,): those max norms
    variable_scales: jax.Array  # (n,)
    objective_scale: jax.Array  # ()
    licq: jax.Array  # (): the nonzero rows of A are linearly independent
    positive_curvature: jax.Array  # (): Zᵀ W Z is positive definite
    negative_curvature: jax.Array  # (): about the magnitude of its most negative eigenvalue, or 0

    def solve(self, gradient: jax.Array, targets: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The p and λ for which W p + Aᵀλ = -gradient and A p = targets, over the working set."""
        gradient = gradient * self.variable_scales / self.objective_scale
        normal_step = matvec(self.pseudo_inverse, targets / self.row_norms)
        step = normal_step - matvec(self.reduced_inverse, gradient + matvec(self.hessian, normal_step))
        multipliers = -matvec(self.pseudo_inverse.T, gradient + matvec(self.hessian, step))
        return step * self.variable_scales, multipliers * self.objective_scale / self.row_norms

    def convex_inverse(self, scale: jax.Array) -> jax.Array:
        """A positive definite B⁻¹, for variables divided by `scale`, that gives Newton's step on this working set."""
        # Each column changes one constraint, and is W-conjugate to the null space.
        conjugate = self.pseudo_inverse - matmul(self.reduced_inverse, matmul(self.hessian, self.pseudo_inverse))
        curvature = jnp.abs(jnp.sum(conjugate * matmul(self.hessian, conjugate), axis=0))
        min_curvature = _MIN_NORMAL_CURVATURE * jnp.sum(self.pseudo_inverse**2, axis=0)
        inverse_curvature = safe_divide(1.0, jnp.maximum(curvature, min_curvature))
        normal_inverse = matmul(conjugate * inverse_curvature[None], conjugate.T)
        rescaling = safe_divide(self.variable_scales, scale)
        return (self.reduced_inverse + normal_inverse) * (rescaling[:, None] * rescaling[None] / self.objective_scale)


def factorise(
    hessian: jax.Array,
    jacobian: jax.Array,
    working_set: jax.Array,
    variable_scales: jax.Array,
    objective_scale: jax.Array,
    gradient: jax.Array | None = None,
) -> DenseFactors:
    """Factors for a working set, which is a mask of shape (m + n,).

    With the Lagrangian's `gradient`, missing curvature is added so that the step is a descent direction.
    Without it, directions without curvature are left out, as in a generalised inverse.
    """
    m = len(jacobian)
    eps = jnp.finfo(hessian.dtype).eps
    free = ~working_set[m:]
    times = matmul if len(free) <= MAX_VARIABLES else library_matmul
    hessian = hessian * (variable_scales[:, None] * variable_scales[None] / objective_scale)
    normals = jnp.concatenate([jacobian * variable_scales[None], jnp.diag(variable_scales)])
    row_norms = jnp.max(jnp.abs(normals), axis=1)
    included = working_set & (row_norms > 0)
    row_norms = jnp.where(row_norms > 0, row_norms, 1)
    normals = jnp.where(included[:, None], normals / row_norms[:, None], 0)

    # An active bound fixes its variable, so only g and h need orthogonalising, over the free variables.
    projector, constraint_columns, rank = _orthogonalise(normals[:m] * free[None], free)
    bound_columns = jnp.diag(~free * 1.0) - times(constraint_columns, normals[:m] * ~free[None])

    reduced_hessian = times(projector, times(hessian, projector))
    largest_curvature = jnp.max(jnp.abs(hessian * free[None] * free[:, None]))
    min_pivot = _CURVATURE_TOLERANCE * eps * jnp.maximum(largest_curvature, 1)
    if gradient is not None:
        reduced_gradient = matvec(projector, gradient * variable_scales / objective_scale)
        min_pivot = jnp.maximum(min_pivot, jnp.max(jnp.abs(reduced_gradient)) / _MAX_STEP)
    # Outside the null space any curvature will do, since it is projected away again.
    completed = reduced_hessian + jnp.maximum(2 * min_pivot, 1) * (jnp.eye(len(free)) - projector)
    inverse, definite, negative_curvature = _invert(completed, min_pivot, drop_small_pivots=gradient is None)
    return DenseFactors(
        hessian=hessian,
        reduced_inverse=times(projector, times(inverse, projector)),
        pseudo_inverse=jnp.concatenate([constraint_columns, bound_columns], axis=1),
        row_norms=row_norms,
        variable_scales=variable_scales,
        objective_scale=objective_scale,
        licq=rank == jnp.sum(included[:m]),
        positive_curvature=definite,
        negative_curvature=negative_curvature,
    )


def _orthogonalise(normals: jax.Array, free: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Gram-Schmidt with pivoting: the projector onto the null space, the pseudo-inverse, and the rank."""
    m = len(normals)
    eps = jnp.finfo(normals.dtype).eps
    identity = jnp.diag(free * 1.0).astype(normals.dtype)
    start = (normals, identity, jnp.zeros_like(normals.T), jnp.int32(0))
    if m == 0:
        return start[1:]

    def eliminate(_: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        remainder, projector, inverse, rank = carry
        pivot = lax.argmax(jnp.sum(remainder**2, axis=1), 0, jnp.int32)
        is_pivot = jnp.arange(m) == pivot
        direction = matvec(projector, take_rows(remainder, pivot))  # projected again, to keep orthogonality
        squared_norm = jnp.sum(direction**2)
        independent = squared_norm > (_RANK_TOLERANCE * eps) ** 2
        dual = jnp.where(independent, direction / squared_norm, 0)
        inverse += dual[:, None] * (is_pivot - matvec(inverse.T, take_rows(normals, pivot)))[None]
        remainder -= matvec(remainder, direction)[:, None] * dual[None]
        projector -= direction[:, None] * dual[None]
        return jnp.where(is_pivot[:, None], 0, remainder), projector, inverse, rank + independent

    return loops.fori_loop(min(m, len(free)), eliminate, start)[1:]


def _invert(matrix: jax.Array, min_pivot: jax.Array, drop_small_pivots: bool) -> tuple[jax.Array, ...]:
    """The inverse by the symmetric sweep operator with pivoting, and whether every pivot was at least `min_pivot`.

    Other pivots are dropped, or raised as in Gill and Murray's modified Cholesky factorisation. The third result is
    about the magnitude of the most negative eigenvalue, from the Schur complements before any pivot was raised.
    """
    index = jnp.arange(len(matrix))
    largest_entry = jnp.max(jnp.abs(matrix))

    def sweep(_: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        tableau, pending, definite, deficit = carry
        diagonal = jnp.sum(jnp.where(index[:, None] == index[None], tableau, 0), axis=1)
        k = lax.argmax(jnp.where(pending, jnp.abs(diagonal), -1), 0, jnp.int32)
        is_pivot = index == k
        column = take_rows(tableau, k)
        pivot = take_rows(diagonal, k)
        # No entry of a positive semidefinite matrix exceeds its largest diagonal entry, and none of those is negative.
        largest_remaining = jnp.max(jnp.where(pending[:, None] & pending[None], jnp.abs(tableau), 0))
        indefiniteness = jnp.maximum(largest_remaining - jnp.abs(pivot), jnp.max(jnp.where(pending, -diagonal, 0)))
        deficit = jnp.where(definite, jnp.maximum(deficit, indefiniteness), deficit)
        pending &= ~is_pivot
        # A pivot of at least this keeps the entries of the factor bounded.
        stable_pivot = safe_divide(jnp.max(jnp.where(pending, column**2, 0)), largest_entry)
        raised = jnp.maximum(jnp.maximum(jnp.abs(pivot), stable_pivot), min_pivot)
        reciprocal = jnp.where(jnp.abs(pivot) > min_pivot, 1 / pivot, 0) if drop_small_pivots else 1 / raised
        pivot_row = jnp.where(is_pivot, -reciprocal, reciprocal * column)
        others = tableau - column[:, None] * column[None] * reciprocal
        tableau = jnp.where(is_pivot[:, None], pivot_row[None], jnp.where(is_pivot[None], pivot_row[:, None], others))
        unmodified = pivot >= raised * (1 - _PIVOT_TOLERANCE)
        return tableau, pending, definite & unmodified, deficit

    start = (matrix, index >= 0, jnp.bool(True), jnp.zeros((), matrix.dtype))
    tableau, _, definite, deficit = loops.fori_loop(len(matrix), sweep, start)
    return -tableau, definite, deficit
