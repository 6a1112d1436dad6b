"""Cholesky factors of the condensed matrix W + Jᵀ C J + D, dense or sparse, where C and D are diagonal.

A sparse matrix is factorised by the tables of `analysis`, unless its factor would be almost full.

Full rows of J would fill the matrix. With U those rows of √C J, and M the matrix without them, they enter by
Woodbury's identity:  (M + UᵀU)⁻¹ = M⁻¹ − M⁻¹Uᵀ (I + U M⁻¹Uᵀ)⁻¹ U M⁻¹.

See Golub and Van Loan, Matrix Computations. The factors are not finite unless the matrix is positive definite.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxdcop._support import loops
from jaxdcop._support.kernels import fused_sum, fusion_barrier, joins_large_loops, unjoined
from jaxdcop._support.trees import take_rows
from jaxdcop.linalg.analysis import FIRST_INPUT, PIVOT, Schedule, SparseFactor, Structure, structure
from jaxdcop.linalg.matrices import Matrix, Sparse, library_matmul, matmul, matvec

# ----------------------------------------------------------------------------------------------------------------------
# The numerical part of a sparse Cholesky factorisation, which runs the tables of `analysis.SparseFactor`.
#
# With the tiles Mᵢⱼ of the matrix, those of the factor are
#
#     Lⱼⱼ = chol(Mⱼⱼ − Σₖ Lⱼₖ Lⱼₖᵀ),        Lᵢⱼ = (Mᵢⱼ − Σₖ Lᵢₖ Lⱼₖᵀ) Lⱼⱼ⁻ᵀ.
#
# Tiles are small, so their arithmetic is written out here and not left to a library. XLA can then join the whole loop.
# Each tile is stored by columns, that is, as its transpose.

_MAX_JOINED_ENTRIES = 2500  # of the factor. Beyond this, a solver's time goes to arithmetic and not to calling kernels


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseCholesky:
    entries: jax.Array  # those that `analysis.substitution` indexes
    definite: jax.Array
    tables: SparseFactor = dataclasses.field(metadata={"static": True})

    @loops.traced_once
    def solve(self, right_hand_side: jax.Array) -> jax.Array:
        def substitute(work: jax.Array, start: jax.Array, scale: jax.Array, *factors: jax.Array) -> jax.Array:
            return take_rows(self.entries, scale) * _scalar_bracket(self.entries, work, start, *factors)

        return _run(self.tables.substitution, take_rows(right_hand_side, self.tables.order), substitute)


def sparse_cholesky(entries: jax.Array, tables: SparseFactor) -> SparseCholesky:
    """From the entries of the lower triangle."""
    size = tables.tile_size
    if size == 1:
        factor = _run(tables.factorisation, take_rows(entries, np.argsort(tables.places)), _factor_scalars)
    else:
        tiles = jnp.zeros(tables.input_tiles * size**2).at[tables.padding].set(1).at[tables.places].set(entries)
        factor = _run(
            tables.factorisation, tiles.reshape(-1, size, size), functools.partial(_factor_tiles, tables.pivots)
        )
    definite = jnp.all(jnp.isfinite(factor[: FIRST_INPUT + len(tables.order)]))  # of the reciprocal pivots
    return SparseCholesky(factor, unjoined(definite) if len(factor) > _MAX_JOINED_ENTRIES else definite, tables)


def _run(schedule: Schedule, inputs: jax.Array, results: Callable[..., jax.Array]) -> jax.Array:
    """The entries of the work array that are the schedule's outputs. `inputs` are scalars or tiles.

    `results(work, start, scale, left, right)` gives those of one step's tasks, from the indices of their operands.
    """
    steps, _, width = schedule.table.shape
    table = jnp.asarray(schedule.table)
    one = jnp.eye(inputs.shape[1]) if inputs.ndim > 1 else jnp.ones(())
    first_result = FIRST_INPUT + len(inputs)

    def step(index: jax.Array, work: jax.Array) -> jax.Array:
        operands = lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)
        new = results(work, operands[0], operands[1], *jnp.split(operands[2:], 2))
        return lax.dynamic_update_slice_in_dim(work, new, first_result + index * width, 0, allow_negative_indices=False)

    work = jnp.concatenate([jnp.stack([0 * one, one]), inputs, jnp.zeros((steps * width, *one.shape))])
    return take_rows(loops.fori_loop(steps, step, work).ravel(), schedule.outputs)


def _scalar_bracket(
    source: jax.Array, work: jax.Array, start: jax.Array, left: jax.Array, right: jax.Array
) -> jax.Array:
    """start − Σ left × right, where `left` indexes `source`."""
    return take_rows(work, start) - fused_sum(take_rows(source, left) * take_rows(work, right), axis=0)


def _factor_scalars(work: jax.Array, start: jax.Array, scale: jax.Array, *factors: jax.Array) -> jax.Array:
    bracket = _scalar_bracket(work, work, start, *factors)
    return jnp.where(scale == PIVOT, 1 / jnp.sqrt(bracket), bracket * take_rows(work, jnp.abs(scale)))


def _factor_tiles(
    pivots: int, work: jax.Array, start: jax.Array, scale: jax.Array, left: jax.Array, right: jax.Array
) -> jax.Array:
    def side_by_side(indices: jax.Array) -> jax.Array:
        return take_rows(work, indices.T).reshape(len(start), -1, work.shape[1])

    operands = take_rows(work, start), take_rows(work, jnp.abs(scale)), side_by_side(left), side_by_side(right)
    starts, scales, lefts, rights = fusion_barrier(operands)
    brackets = fusion_barrier(starts - _times_transpose(lefts, rights))
    scaled = _times_transpose(brackets, scales)
    is_pivot = scale[:pivots, None, None] == PIVOT
    return scaled.at[:pivots].set(jnp.where(is_pivot, _inverse_factors(brackets[:pivots]), scaled[:pivots]))


def _times_transpose(a: jax.Array, b: jax.Array) -> jax.Array:
    """A Bᵀ for each pair of tiles, as the sum of the outer products of their columns."""
    columns = zip(jnp.unstack(a[:, :, None, :], axis=1), jnp.unstack(b[:, :, :, None], axis=1), strict=True)
    return functools.reduce(jnp.add, (of_a * of_b for of_a, of_b in columns))


def _inverse_factors(tiles: jax.Array) -> jax.Array:
    """L⁻¹ for each tile M = L Lᵀ. Gaussian elimination turns [M I] into [Lᵀ L⁻¹]."""
    size = tiles.shape[1]
    index = jnp.arange(size)[None, :, None]

    def eliminate(k: jax.Array, rows: jax.Array) -> jax.Array:
        row = lax.dynamic_index_in_dim(rows, k, axis=1, allow_negative_indices=False)
        row = fusion_barrier(row / jnp.sqrt(lax.dynamic_index_in_dim(row, k, axis=2, allow_negative_indices=False)))
        return jnp.where(index > k, rows - row[:, :, :size].mT * row, jnp.where(index == k, row, rows))

    augmented = jnp.concatenate([tiles, jnp.broadcast_to(jnp.eye(size), tiles.shape)], axis=2)
    return loops.fori_loop(size, eliminate, augmented)[:, :, size:].mT


# The diagonal of M is at least eps to this power, times that of UᵀU. That leaves as many correct digits in the
# curvature as in the solution.
_WOODBURY_EXPONENT = 0.75
_MAX_SMALL = 24  # variables. Up to here, a joined loop makes up for arithmetic that is slower than LAPACK's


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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Small:
    """Of a matrix so small that calling a library would cost more than the arithmetic."""

    inverse_factor: jax.Array  # (n, n): L⁻ᵀ

    @property
    def definite(self) -> jax.Array:
        return jnp.isfinite(self.inverse_factor[-1, -1])

    def solve(self, right_hand_side: jax.Array) -> jax.Array:
        forward = fused_sum(self.inverse_factor * right_hand_side[:, None], 0)
        return fused_sum(self.inverse_factor * forward[None], 1)


def _factorise_dense(
    hessian: jax.Array, jacobian: jax.Array, weights: jax.Array, diagonal: jax.Array
) -> _Dense | _Small:
    weighted = jacobian.T * weights[None]
    if len(diagonal) > _MAX_SMALL or not joins_large_loops():
        return _Dense(_dense_cholesky(hessian + library_matmul(weighted, jacobian) + jnp.diag(diagonal)))

    def by_library(matrix: jax.Array) -> jax.Array:
        return _triangular_solve(_dense_cholesky(matrix), jnp.eye(len(matrix))).T

    matrix = hessian + matmul(weighted, jacobian) + jnp.diag(diagonal)
    return _Small(
        lax.platform_dependent(matrix, cpu=lambda matrix: _inverse_factors(matrix[None])[0], default=by_library)
    )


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


Cholesky = _Dense | _Small | SparseCholesky | _Woodbury


@loops.traced_once
def cholesky(hessian: Matrix, jacobian: Matrix, weights: jax.Array, diagonal: jax.Array) -> Cholesky:
    """Factors of W + Jᵀ diag(weights) J + diag(diagonal). W and J are both dense, or both sparse."""
    if not isinstance(hessian, Sparse):
        assert not isinstance(jacobian, Sparse)
        return _factorise_dense(hessian, jacobian, weights, diagonal)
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
