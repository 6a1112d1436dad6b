"""The numerical part of a sparse Cholesky factorisation, which runs the tables of `structure.SparseFactor`.

With the tiles Mᵢⱼ of the matrix, those of the factor are

    Lⱼⱼ = chol(Mⱼⱼ − Σₖ Lⱼₖ Lⱼₖᵀ),        Lᵢⱼ = (Mᵢⱼ − Σₖ Lᵢₖ Lⱼₖᵀ) Lⱼⱼ⁻ᵀ.

Tiles are small, so their arithmetic is written out here and not left to a library. XLA can then join the whole loop.
Each tile is stored by columns, that is, as its transpose.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdcop._support import loops
from jaxdcop._support.kernels import fused_sum, fusion_barrier, unjoined
from jaxdcop._support.trees import take_rows
from jaxdcop.kkt import tasks
from jaxdcop.kkt.structure import SparseFactor

_MAX_JOINED_ENTRIES = 2500  # of the factor. Beyond this, a solver's time goes to arithmetic and not to calling kernels


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseCholesky:
    entries: jax.Array  # those that `tasks.substitution` indexes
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
    definite = jnp.all(jnp.isfinite(factor[: tasks.FIRST_INPUT + len(tables.order)]))  # of the reciprocal pivots
    return SparseCholesky(factor, unjoined(definite) if len(factor) > _MAX_JOINED_ENTRIES else definite, tables)


def _run(schedule: tasks.Schedule, inputs: jax.Array, results: Callable[..., jax.Array]) -> jax.Array:
    """The entries of the work array that are the schedule's outputs. `inputs` are scalars or tiles.

    `results(work, start, scale, left, right)` gives those of one step's tasks, from the indices of their operands.
    """
    steps, _, width = schedule.table.shape
    table = jnp.asarray(schedule.table)
    one = jnp.eye(inputs.shape[1]) if inputs.ndim > 1 else jnp.ones(())
    first_result = tasks.FIRST_INPUT + len(inputs)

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
    return jnp.where(scale == tasks.PIVOT, 1 / jnp.sqrt(bracket), bracket * take_rows(work, jnp.abs(scale)))


def _factor_tiles(
    pivots: int, work: jax.Array, start: jax.Array, scale: jax.Array, left: jax.Array, right: jax.Array
) -> jax.Array:
    def side_by_side(indices: jax.Array) -> jax.Array:
        return take_rows(work, indices.T).reshape(len(start), -1, work.shape[1])

    operands = take_rows(work, start), take_rows(work, jnp.abs(scale)), side_by_side(left), side_by_side(right)
    starts, scales, lefts, rights = fusion_barrier(operands)
    brackets = fusion_barrier(starts - _times_transpose(lefts, rights))
    scaled = _times_transpose(brackets, scales)
    is_pivot = scale[:pivots, None, None] == tasks.PIVOT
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
