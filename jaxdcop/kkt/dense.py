"""The KKT system of an active set, by the null-space method, for small dense problems.

Both eliminations are loops of rank-one updates. So they batch well, reveal dependent rows and
directions without curvature, and give a useful answer in spite of either.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdcop._support import loops
from jaxdcop._support.sparse import matmul, matvec
from jaxdcop._support.trees import safe_divide, take_rows

_DEPENDENT = 200  # a unit row is dependent if this many roundings of it remain, outside the span of the others
_FLAT = 20  # a curvature below this many roundings of the scaled problem's is none
_LONGEST_STEP = 100.0  # in natural lengths: where curvature is lacking, enough is added to keep a step this short
_LEAST_NORMAL_CURVATURE = 0.1  # across the active constraints, of a model that has to be positive definite


class DenseFactors(NamedTuple):
    """Rows are g, h and then the variables. All matrices are for variables divided by `lengths`, and f by `size`."""

    hessian: jax.Array
    reduced_inverse: jax.Array  # Z (Zᵀ W Z)⁻¹ Zᵀ, for a basis Z of the held rows' null space
    pseudo_inverse: jax.Array  # of the held rows
    row_norms: jax.Array
    lengths: jax.Array
    size: jax.Array
    nonsingular: jax.Array  # the held rows are independent, and the reduced Hessian is positive definite

    def solve(self, gradient: jax.Array, targets: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The p and λ for which W p + Aᵀ λ = -gradient and A p = targets, over the held rows A."""
        gradient = gradient * self.lengths / self.size
        normal = matvec(self.pseudo_inverse, targets / self.row_norms)
        step = normal - matvec(self.reduced_inverse, gradient + matvec(self.hessian, normal))
        multipliers = -matvec(self.pseudo_inverse.T, gradient + matvec(self.hessian, step))
        return step * self.lengths, multipliers * self.size / self.row_norms

    def convex_inverse(self, scale: jax.Array) -> jax.Array:
        """A positive definite B⁻¹, for variables divided by `scale`, that gives Newton's step on this active set."""
        conjugate = self.pseudo_inverse - matmul(self.reduced_inverse, matmul(self.hessian, self.pseudo_inverse))
        curvature = jnp.abs(jnp.sum(conjugate * matmul(self.hessian, conjugate), axis=0))
        least = _LEAST_NORMAL_CURVATURE * jnp.sum(self.pseudo_inverse**2, axis=0)
        across = matmul(conjugate * safe_divide(1.0, jnp.maximum(curvature, least))[None], conjugate.T)
        units = safe_divide(self.lengths, scale)
        return (self.reduced_inverse + across) * (units[:, None] * units[None] / self.size)


def factorise(
    hessian: jax.Array,
    jacobian: jax.Array,
    held: jax.Array,
    lengths: jax.Array,
    size: jax.Array,
    gradient: jax.Array | None = None,
) -> DenseFactors:
    """Factors for the `held` rows of g, h and the variables.

    With the Lagrangian's `gradient`, missing curvature is made up so that a step goes downhill.
    Without it, flat directions are left out, as in a generalised inverse.
    """
    count, eps = len(jacobian), jnp.finfo(hessian.dtype).eps
    free = ~held[count:]
    hessian = hessian * (lengths[:, None] * lengths[None] / size)
    normals = jnp.concatenate([jacobian * lengths[None], jnp.diag(lengths)])
    row_norms = jnp.max(jnp.abs(normals), axis=1)
    wanted, row_norms = held & (row_norms > 0), jnp.where(row_norms > 0, row_norms, 1)
    normals = jnp.where(wanted[:, None], normals / row_norms[:, None], 0)

    projector, inverse, independent = _orthogonalise(normals[:count] * free[None], free)
    at_bounds = jnp.diag(~free * 1.0) - matmul(inverse, normals[:count] * ~free[None])
    reduced = matmul(projector, matmul(hessian, projector))
    least = _FLAT * eps * jnp.maximum(jnp.max(jnp.abs(hessian * free[None] * free[:, None])), 1)
    if gradient is not None:
        least = jnp.maximum(least, jnp.max(jnp.abs(matvec(projector, gradient * lengths / size))) / _LONGEST_STEP)
    # Outside the null space any curvature will do, since it is projected away again.
    filled = reduced + jnp.maximum(2 * least, 1) * (jnp.eye(len(free)) - projector)
    inverted, definite = _invert(filled, least, drop=gradient is None)
    return DenseFactors(
        hessian=hessian,
        reduced_inverse=matmul(projector, matmul(inverted, projector)),
        pseudo_inverse=jnp.concatenate([inverse, at_bounds], axis=1),
        row_norms=row_norms,
        lengths=lengths,
        size=size,
        nonsingular=definite & (independent == jnp.sum(wanted[:count])),
    )


def _orthogonalise(normals: jax.Array, free: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Gram-Schmidt with pivoting: the projector onto the null space, the pseudo-inverse, and the rank."""
    count, eps = len(normals), jnp.finfo(normals.dtype).eps
    start = (normals, jnp.diag(free * 1.0).astype(normals.dtype), jnp.zeros_like(normals.T), jnp.int32(0))
    if not count:
        return start[1:]

    def eliminate(_: Any, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        remainder, projector, inverse, rank = carry
        pivot = lax.argmax(jnp.sum(remainder**2, axis=1), 0, jnp.int32)
        direction = matvec(projector, take_rows(remainder, pivot))  # once more, for orthogonality
        square, own = jnp.sum(direction**2), jnp.arange(count) == pivot
        usable = square > (_DEPENDENT * eps) ** 2
        dual = jnp.where(usable, direction / square, 0)
        inverse += dual[:, None] * (own - matvec(inverse.T, take_rows(normals, pivot)))[None]
        remainder = jnp.where(own[:, None], 0, remainder - matvec(remainder, direction)[:, None] * dual[None])
        return remainder, projector - direction[:, None] * dual[None], inverse, rank + usable

    return loops.fori_loop(min(count, len(free)), eliminate, start)[1:]


def _invert(matrix: jax.Array, least: jax.Array, drop: bool) -> tuple[jax.Array, jax.Array]:
    """The inverse by pivoted sweeps, and whether every pivot was at least `least`.

    Other pivots are dropped, or raised as in Gill and Murray's modified Cholesky factorisation.
    """
    index, largest = jnp.arange(len(matrix)), jnp.max(jnp.abs(matrix))

    def sweep(_: Any, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        tableau, pending, definite = carry
        diagonal = jnp.sum(jnp.where(index[:, None] == index[None], tableau, 0), axis=1)
        k = lax.argmax(jnp.where(pending, jnp.abs(diagonal), -1), 0, jnp.int32)
        own, column, pivot = index == k, take_rows(tableau, k), take_rows(diagonal, k)
        bounded = jnp.max(jnp.where(pending & ~own, column**2, 0)) / largest
        raised = jnp.maximum(jnp.maximum(jnp.abs(pivot), bounded), least)
        reciprocal = jnp.where(jnp.abs(pivot) > least, 1 / pivot, 0) if drop else 1 / raised
        edge = jnp.where(own, -reciprocal, reciprocal * column)
        inner = tableau - column[:, None] * column[None] * reciprocal
        tableau = jnp.where(own[:, None], edge[None], jnp.where(own[None], edge[:, None], inner))
        return tableau, pending & ~own, definite & (pivot >= raised * (1 - 1e-3))

    tableau, _, definite = loops.fori_loop(len(matrix), sweep, (matrix, index >= 0, jnp.bool(True)))
    return -tableau, definite
