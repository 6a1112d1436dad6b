"""Cholesky factors of the condensed matrix W + Jᵀ C J + D, dense or sparse, where C and D are diagonal.

A sparse matrix is factorised in the order that `ordering` gives, in up to three stages:

1. Full rows of J would fill the matrix. With U those rows of √C J, and M the matrix without them, they enter by
   Woodbury's identity:  (M + UᵀU)⁻¹ = M⁻¹ − M⁻¹Uᵀ (I + U M⁻¹Uᵀ)⁻¹ U M⁻¹.
2. Variables whose block P of M = [P E; Eᵀ R] is diagonal are eliminated, leaving the Schur complement R − Eᵀ P⁻¹ E.
3. The rest is block tridiagonal, with blocks M_i on the diagonal and N_i left of them. Its factor has the blocks
   K_i = N_i L_{i−1}⁻ᵀ and L_i = chol(M_i − K_i K_iᵀ).

See Golub and Van Loan, Matrix Computations. The factors are NaN unless the matrix is positive definite.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax

from jaxdcop._support import loops
from jaxdcop._support.sparse import Matrix, Sparse, matmul, matvec
from jaxdcop._support.trees import fusion_barrier, take_rows
from jaxdcop.kkt.ordering import Band, Elimination, Ordering, ordering

# The diagonal of M is at least eps to this power, times that of UᵀU. That leaves as many correct digits in the
# curvature as in the solution.
_WOODBURY_EXPONENT = 0.75


# In an executable with empty arrays, XLA may lose the calling convention of a LAPACK call that is not under `jit`.
@jax.jit
def _dense_cholesky(matrix: jax.Array) -> jax.Array:
    """It reads only the lower triangle."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


@functools.partial(jax.jit, static_argnames="transposed")
def _triangular_solve(factor: jax.Array, right_hand_sides: jax.Array, transposed: bool = False) -> jax.Array:
    return lax.linalg.triangular_solve(factor, right_hand_sides, left_side=True, lower=True, transpose_a=transposed)


def _cholesky_solve(factor: jax.Array, right_hand_sides: jax.Array) -> jax.Array:
    return _triangular_solve(factor, _triangular_solve(factor, right_hand_sides), transposed=True)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Dense:
    factor: jax.Array  # (n, n): L

    @property
    def definite(self) -> jax.Array:
        return jnp.isfinite(self.factor[-1, -1])

    def solve(self, right_hand_side: jax.Array) -> jax.Array:
        return _cholesky_solve(self.factor, right_hand_side[:, None])[:, 0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Banded:
    inverses: jax.Array  # (blocks, width, width): L_i⁻¹
    couplings: jax.Array  # (blocks, width, width): L_i⁻¹ K_i
    band: Band = dataclasses.field(metadata={"static": True})

    @property
    def definite(self) -> jax.Array:
        return jnp.isfinite(self.inverses[-1, -1, -1])  # a failure spreads to the last block

    def solve(self, right_hand_side: jax.Array) -> jax.Array:
        def forward(previous: jax.Array, block: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            coupling, vector = block
            solution = vector - matvec(coupling, previous)
            return solution, solution

        def backward(correction: jax.Array, block: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            coupling, vector = block
            solution = vector - correction
            return matvec(coupling.T, solution), solution

        blocks = take_rows(jnp.append(right_hand_side, 0), self.band.order).reshape(self.inverses.shape[:2])
        zero = jnp.zeros_like(blocks[0])
        blocks = jax.vmap(matvec)(self.inverses, blocks)
        _, blocks = loops.scan(forward, zero, (self.couplings, blocks))
        _, blocks = loops.scan(backward, zero, (self.couplings, blocks), reverse=True)
        blocks = jax.vmap(matvec)(self.inverses.mT, blocks)
        return take_rows(blocks.ravel(), self.band.position)


def _factorise_band(entries: jax.Array, band: Band) -> _Dense | _Banded | None:
    if band.count == 0:
        return None
    entries = fusion_barrier(jnp.concatenate([entries, jnp.arange(2.0)]))  # `band.blocks` also indexes a 0 and a 1
    if band.count == 1:
        transposed = take_rows(entries, band.blocks[0, 0].T.copy())  # LAPACK stores by columns
        return _Dense(_dense_cholesky(transposed.T))

    def eliminate(previous_inverse: jax.Array, blocks: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        left = matmul(blocks[1], previous_inverse.T)
        factor = _dense_cholesky(blocks[0] - matmul(left, left.T))
        inverse = _triangular_solve(factor, jnp.eye(len(left)))
        return inverse, (inverse, matmul(inverse, left))

    zero = jnp.zeros((band.width, band.width))
    _, (inverses, couplings) = loops.scan(eliminate, zero, take_rows(entries, band.blocks))
    return _Banded(inverses, couplings, band)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Eliminated:
    reciprocals: jax.Array  # (eliminated,): the diagonal of P⁻¹
    coupling: Sparse  # (eliminated, remaining): E
    rest: "_Dense | _Banded | _Eliminated | None"  # factors of the Schur complement, or None if nothing remains
    elimination: Elimination = dataclasses.field(metadata={"static": True})

    @property
    def definite(self) -> jax.Array:
        return jnp.all(jnp.isfinite(self.reciprocals)) & (self.rest is None or self.rest.definite)

    def solve(self, right_hand_side: jax.Array) -> jax.Array:
        if self.rest is None:
            return right_hand_side * self.reciprocals
        eliminated = take_rows(right_hand_side, self.elimination.eliminated) * self.reciprocals
        reduced = take_rows(right_hand_side, self.elimination.remaining) - matvec(self.coupling.T, eliminated)
        remaining = self.rest.solve(reduced)
        eliminated -= matvec(self.coupling, remaining) * self.reciprocals
        return take_rows(jnp.concatenate([eliminated, remaining]), self.elimination.position)


def _factorise_sparse(
    entries: jax.Array, eliminations: tuple[Elimination, ...], band: Band
) -> _Dense | _Banded | _Eliminated | None:
    """From the entries of the lower triangle. None stands for a matrix with no rows."""
    if not eliminations:
        return _factorise_band(entries, band)
    elimination = eliminations[0]
    entries = fusion_barrier(entries)
    pivots = take_rows(entries, elimination.pivot_entries)
    reciprocals = jnp.where(pivots > 0, 1 / pivots, jnp.nan)
    coupling = Sparse(take_rows(entries, elimination.coupling_entries), elimination.coupling)
    reciprocals, coupling = fusion_barrier((reciprocals, coupling))
    schur_complement = elimination.schur_complement(entries, coupling.entries, -reciprocals)
    rest = _factorise_sparse(schur_complement, eliminations[1:], band)
    return _Eliminated(reciprocals, coupling, rest, elimination)


def _factorise_in_order(entries: jax.Array, order: Ordering) -> _Dense | _Banded | _Eliminated:
    factors = _factorise_sparse(entries, order.eliminations, order.band)
    assert factors is not None  # a problem has at least one variable
    return factors


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Woodbury:
    """Of M + UᵀU."""

    factors: _Dense | _Banded | _Eliminated  # of M
    solved_rows: jax.Array  # (full rows, n): U M⁻¹
    weighted_rows: jax.Array  # (full rows, n): (I + U M⁻¹ Uᵀ)⁻¹ U

    @property
    def definite(self) -> jax.Array:
        return self.factors.definite

    def solve(self, right_hand_side: jax.Array) -> jax.Array:
        x = self.factors.solve(right_hand_side)
        return x - matvec(self.solved_rows.T, matvec(self.weighted_rows, x))


Cholesky = _Dense | _Banded | _Eliminated | _Woodbury


def cholesky(hessian: Matrix, jacobian: Matrix, weights: jax.Array, diagonal: jax.Array) -> Cholesky:
    """Factors of W + Jᵀ diag(weights) J + diag(diagonal). W and J are both dense, or both sparse."""
    if not isinstance(hessian, Sparse):
        assert not isinstance(jacobian, Sparse)
        return _Dense(_dense_cholesky(hessian + matmul(jacobian.T * weights[None], jacobian) + jnp.diag(diagonal)))
    assert isinstance(jacobian, Sparse)
    order = ordering(hessian.pattern, jacobian.pattern)
    weights, diagonal = fusion_barrier((weights, diagonal))
    entries = order.condensation(hessian.entries, jacobian.entries, weights) + order.condensation.on_diagonal(diagonal)
    if len(order.full_rows) == 0:
        return _factorise_in_order(entries, order)

    full_rows = take_rows(jnp.append(jacobian.entries, 0), order.full_entries)
    full_rows *= jnp.sqrt(weights[order.full_rows])[:, None]
    # Woodbury's identity fails where only full rows give a variable any curvature.
    min_diagonal = jnp.finfo(full_rows.dtype).eps ** _WOODBURY_EXPONENT * jnp.sum(full_rows**2, axis=0)
    min_entries = order.condensation.on_diagonal(min_diagonal)
    factors = _factorise_in_order(jnp.where(jnp.abs(entries) < min_entries, min_entries, entries), order)
    solved_rows = jax.vmap(factors.solve)(full_rows)
    capacitance_factor = _dense_cholesky(jnp.eye(len(full_rows)) + matmul(full_rows, solved_rows.T))
    return _Woodbury(factors, solved_rows, _cholesky_solve(capacitance_factor, full_rows))
