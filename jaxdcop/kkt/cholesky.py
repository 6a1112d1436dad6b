"""Cholesky factors of the condensed matrix W + Jᵀ C J + D, dense or sparse, where C and D are diagonal.

A sparse matrix is factorised by `sparse_cholesky`, unless its factor would be almost full.

Full rows of J would fill the matrix. With U those rows of √C J, and M the matrix without them, they enter by
Woodbury's identity:  (M + UᵀU)⁻¹ = M⁻¹ − M⁻¹Uᵀ (I + U M⁻¹Uᵀ)⁻¹ U M⁻¹.

See Golub and Van Loan, Matrix Computations. The factors are not finite unless the matrix is positive definite.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxdcop._support import loops
from jaxdcop._support.kernels import fusion_barrier
from jaxdcop._support.sparse import Matrix, Sparse, matmul, matvec
from jaxdcop._support.trees import take_rows
from jaxdcop.kkt.sparse_cholesky import SparseCholesky, sparse_cholesky
from jaxdcop.kkt.structure import Structure, structure

# The diagonal of M is at least eps to this power, times that of UᵀU. That leaves as many correct digits in the
# curvature as in the solution.
_WOODBURY_EXPONENT = 0.75


# Under `jit`, a LAPACK call is in a function of its own, and less exposed to the fault described at `concatenate`.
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


def _factorise_entries(entries: jax.Array, found: Structure) -> _Dense | SparseCholesky:
    """From the entries of the lower triangle."""
    if found.tiled is not None:
        return sparse_cholesky(entries, found.factor)
    lower = found.condensation.lower
    return _Dense(_dense_cholesky(jnp.zeros(lower.shape).at[lower.row, lower.column].set(entries)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Woodbury:
    """Of M + UᵀU."""

    factors: _Dense | SparseCholesky  # of M
    solved_rows: jax.Array  # (full rows, n): U M⁻¹
    weighted_rows: jax.Array  # (full rows, n): (I + U M⁻¹ Uᵀ)⁻¹ U

    @property
    def definite(self) -> jax.Array:
        return self.factors.definite

    def solve(self, right_hand_side: jax.Array) -> jax.Array:
        x = self.factors.solve(right_hand_side)
        return x - matvec(self.solved_rows.T, matvec(self.weighted_rows, x))


Cholesky = _Dense | SparseCholesky | _Woodbury


@loops.traced_once
def cholesky(hessian: Matrix, jacobian: Matrix, weights: jax.Array, diagonal: jax.Array) -> Cholesky:
    """Factors of W + Jᵀ diag(weights) J + diag(diagonal). W and J are both dense, or both sparse."""
    if not isinstance(hessian, Sparse):
        assert not isinstance(jacobian, Sparse)
        return _Dense(_dense_cholesky(hessian + matmul(jacobian.T * weights[None], jacobian) + jnp.diag(diagonal)))
    assert isinstance(jacobian, Sparse)
    found = structure(hessian.pattern, jacobian.pattern)
    weights, diagonal = fusion_barrier((weights, diagonal))
    entries = found.condensation(hessian.entries, jacobian.entries, weights) + found.condensation.on_diagonal(diagonal)
    if len(found.full_rows) == 0:
        return _factorise_entries(entries, found)

    full_rows = take_rows(jnp.append(jacobian.entries, 0), found.full_entries)
    full_rows *= jnp.sqrt(weights[found.full_rows])[:, None]
    # Woodbury's identity fails where only full rows give a variable any curvature.
    min_diagonal = jnp.finfo(full_rows.dtype).eps ** _WOODBURY_EXPONENT * jnp.sum(full_rows**2, axis=0)
    min_entries = found.condensation.on_diagonal(min_diagonal)
    factors = _factorise_entries(jnp.where(jnp.abs(entries) < min_entries, min_entries, entries), found)
    solved_rows = jax.vmap(factors.solve)(full_rows)
    capacitance_factor = _dense_cholesky(jnp.eye(len(full_rows)) + matmul(full_rows, solved_rows.T))
    return _Woodbury(factors, solved_rows, _cholesky_solve(capacitance_factor, full_rows))


def first_definite(
    factors_for: Callable[[jax.Array], Cholesky],
    shift: jax.Array,
    next_shift: Callable[[jax.Array], jax.Array],
    max_shift: ArrayLike,
) -> tuple[Cholesky, jax.Array]:
    """Raise a shift of the diagonal until the factors are definite or it reaches `max_shift`. Gives both."""

    def needs_attempt(last: tuple[Cholesky, jax.Array, jax.Array]) -> jax.Array:
        factors, shift, is_first = last
        return is_first | (~factors.definite & (shift < max_shift))

    def attempt(last: tuple[Cholesky, jax.Array, jax.Array]) -> tuple[Cholesky, jax.Array, jax.Array]:
        _, shift, is_first = last
        shift = jnp.where(is_first, shift, next_shift(shift))
        return factors_for(shift), shift, jnp.bool(False)

    # The first attempt is inside the loop too, so that the factorisation is compiled only once.
    placeholder = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(factors_for, shift))
    return loops.while_loop(needs_attempt, attempt, (placeholder, shift, jnp.bool(True)))[:2]
