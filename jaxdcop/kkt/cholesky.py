"""Cholesky factors of the condensed matrix W + Jᵀ C J + a diagonal, dense or sparse.

A sparse matrix is factorised in the order that `ordering` gives. Full rows of J stay out of it,
and enter by Woodbury's identity. Factors are NaN unless the matrix is positive definite.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxdcop._support import loops
from jaxdcop._support.sparse import Sparse, matmul, matvec
from jaxdcop._support.trees import fusion_barrier, take_rows
from jaxdcop.kkt.ordering import Band, Elimination, ordering

_WOODBURY_FLOOR = 0.75  # the power of eps that leaves as many digits to the curvature as to the solution


# In a program with empty arrays, XLA may lose the calling convention of a LAPACK call that is not under `jit`.
@jax.jit
def _of_lower_triangle(matrix: jax.Array) -> jax.Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


@functools.partial(jax.jit, static_argnames="transposed")
def _by_factor(factor: jax.Array, sides: jax.Array, transposed: bool = False) -> jax.Array:
    return lax.linalg.triangular_solve(factor, sides, left_side=True, lower=True, transpose_a=transposed)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Dense:
    factor: jax.Array

    @property
    def definite(self) -> jax.Array:
        return jnp.isfinite(self.factor[-1, -1])

    def solve(self, side: jax.Array) -> jax.Array:
        return _by_factor(self.factor, _by_factor(self.factor, side[:, None]), transposed=True)[:, 0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Banded:
    inverses: jax.Array  # of the diagonal blocks of L
    couplings: jax.Array  # the block of L left of each, times that inverse
    band: Band = dataclasses.field(metadata={"static": True})

    @property
    def definite(self) -> jax.Array:
        return jnp.isfinite(self.inverses[-1, -1, -1])  # a failure spreads to the last block

    def solve(self, side: jax.Array) -> jax.Array:
        def down(last: jax.Array, block: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            return (block[1] - matvec(block[0], last),) * 2

        def up(pull: jax.Array, block: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            return matvec(block[0].T, block[1] - pull), block[1] - pull

        side = take_rows(jnp.append(side, 0), self.band.order).reshape(self.inverses.shape[:2])
        zero = jnp.zeros_like(side[0])
        middle = loops.scan(down, zero, (self.couplings, jax.vmap(matvec)(self.inverses, side)))[1]
        last = loops.scan(up, zero, (self.couplings, middle), True)[1]
        return take_rows(jax.vmap(matvec)(self.inverses.mT, last).ravel(), self.band.place)


def _of_band(entries: jax.Array, band: Band) -> _Dense | _Banded | None:
    if not band.count:
        return None
    entries = fusion_barrier(jnp.concatenate([entries, jnp.arange(2.0)]))
    if band.count == 1:
        return _Dense(_of_lower_triangle(take_rows(entries, band.blocks[0, 0].T.copy()).T))  # LAPACK goes by columns

    def eliminate(above: jax.Array, block: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        left = matmul(block[1], above.T)
        inverse = _by_factor(_of_lower_triangle(block[0] - matmul(left, left.T)), jnp.eye(len(left)))
        return inverse, (inverse, matmul(inverse, left))

    _, (inverses, couplings) = loops.scan(eliminate, jnp.zeros((band.width,) * 2), take_rows(entries, band.blocks))
    return _Banded(inverses, couplings, band)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Eliminated:
    reciprocals: jax.Array  # of the pivots
    coupling: Sparse
    rest: Any  # factors of the Schur complement, or None if nothing is left
    elimination: Elimination = dataclasses.field(metadata={"static": True})

    @property
    def definite(self) -> jax.Array:
        return jnp.all(jnp.isfinite(self.reciprocals)) & (self.rest is None or self.rest.definite)

    def solve(self, side: jax.Array) -> jax.Array:
        if self.rest is None:
            return side * self.reciprocals
        own = take_rows(side, self.elimination.chosen) * self.reciprocals
        others = self.rest.solve(take_rows(side, self.elimination.rest) - matvec(self.coupling.T, own))
        own -= matvec(self.coupling, others) * self.reciprocals
        return take_rows(jnp.concatenate([own, others]), self.elimination.place)


def _of_sparse(entries: jax.Array, eliminations: tuple[Elimination, ...], band: Band) -> Any:
    if not eliminations:
        return _of_band(entries, band)
    first, entries = eliminations[0], fusion_barrier(entries)
    pivots, coupling = take_rows(entries, first.pivots), Sparse(take_rows(entries, first.links), first.coupling)
    reciprocals, coupling = fusion_barrier((jnp.where(pivots > 0, 1 / pivots, jnp.nan), coupling))
    rest = _of_sparse(first.schur_complement(entries, coupling.entries, -reciprocals), eliminations[1:], band)
    return _Eliminated(reciprocals, coupling, rest, first)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Updated:
    """Of M + Uᵀ U, for the full rows U."""

    factors: Any  # of M
    pulled: jax.Array  # U M⁻¹
    weighted: jax.Array  # (I + U M⁻¹ Uᵀ)⁻¹ U

    @property
    def definite(self) -> jax.Array:
        return self.factors.definite

    def solve(self, side: jax.Array) -> jax.Array:
        x = self.factors.solve(side)
        return x - matvec(self.pulled.T, matvec(self.weighted, x))


Cholesky = _Dense | _Banded | _Eliminated | _Updated


def cholesky(hessian: Any, jacobian: Any, weights: jax.Array, diagonal: jax.Array) -> Cholesky:
    """Of W + Jᵀ diag(weights) J + diag(diagonal)."""
    if not isinstance(hessian, Sparse):
        return _Dense(_of_lower_triangle(hessian + matmul(jacobian.T * weights[None], jacobian) + jnp.diag(diagonal)))
    order = ordering(hessian.pattern, jacobian.pattern)
    weights, diagonal = fusion_barrier((weights, diagonal))
    entries = order.condensation(hessian.entries, jacobian.entries, weights) + order.condensation.on_diagonal(diagonal)
    if not len(order.full_rows):
        return _of_sparse(entries, order.eliminations, order.band)
    full = take_rows(jnp.append(jacobian.entries, 0), order.full_entries) * jnp.sqrt(weights[order.full_rows])[:, None]
    # Woodbury's identity fails where only full rows give a variable any curvature.
    least = order.condensation.on_diagonal(jnp.finfo(full.dtype).eps ** _WOODBURY_FLOOR * jnp.sum(full**2, axis=0))
    factors = _of_sparse(jnp.where(jnp.abs(entries) < least, least, entries), order.eliminations, order.band)
    pulled = jax.vmap(factors.solve)(full)
    inner = _of_lower_triangle(jnp.eye(len(full)) + matmul(full, pulled.T))
    return _Updated(factors, pulled, _by_factor(inner, _by_factor(inner, full), transposed=True))
