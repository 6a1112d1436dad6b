"""A small dense quadratic program with elastic constraints, by a dual active-set method.

    minimise    g·d + d·B d / 2 + Σ cap_i dist(a_i·d, [low_i, high_i])

It is Goldfarb and Idnani's method on the swept tableau of A B⁻¹ Aᵀ: each iteration is one
rank-one update, with fixed shapes and no factorisation. Unlike an interior-point or first-order
method, it ends with an exact active set, which the multipliers and derivatives need.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdcop._support import loops
from jaxdcop._support.sparse import matvec
from jaxdcop._support.trees import take_rows, tree_where

_MOST_ROWS_PER_VARIABLE = 10  # beyond this, the tableau is cheaper to keep in factors


class QPSolution(NamedTuple):
    step: jax.Array
    multipliers: jax.Array  # positive at `high`, negative at `low`
    active: jax.Array  # rows held at a limit; they are linearly independent
    saturated: jax.Array  # rows left outside their limits, with multipliers at their caps
    normal_step: (
        jax.Array
    )  # the shortest, in the metric of B, that mends the active rows that are violated, and holds the others


class _Pivoting(NamedTuple):
    tableau: Any
    value: jax.Array  # a_i·d
    size: jax.Array  # |multiplier|
    side: jax.Array  # its sign
    active: jax.Array
    entering: jax.Array  # the row being brought to its limit, or -1 at the solution
    turns: jax.Array


def solve_qp(
    inverse_hessian: jax.Array, gradient: jax.Array, matrix: jax.Array, low: jax.Array, high: jax.Array, cap: jax.Array
) -> QPSolution:
    """Solve the program above. `inverse_hessian` is B⁻¹, and each `cap` is finite."""
    eps = jnp.finfo(gradient.dtype).eps
    pulled = jnp.matmul(matrix, inverse_hessian, precision="highest")
    squares = jnp.sum(pulled * matrix, axis=1)
    movable = squares > 0
    norm = jnp.sqrt(jnp.where(movable, squares, 1))
    pulled, matrix = pulled / norm[:, None], matrix / norm[:, None]
    start: Any = _Factored(inverse_hessian, 0 * matrix, 0 * matrix)
    if len(matrix) <= _MOST_ROWS_PER_VARIABLE * len(gradient):
        start = _Swept(jnp.matmul(pulled, matrix.T, precision="highest"))
    low, high, cap = low / norm, high / norm, cap * norm
    unconstrained = -matvec(pulled, gradient)
    slack = 8 * eps * jnp.max(jnp.abs(unconstrained))
    index = jnp.arange(len(low), dtype=jnp.int32)

    def worst(value: jax.Array, size: jax.Array, side: jax.Array, active: jax.Array) -> jax.Array:
        inside = jnp.where(side > 0, high - value, value - low)
        wrong = jnp.where(size > 0, inside, jnp.maximum(value - high, low - value))
        wrong = jnp.where(movable & ~active, wrong, 0)
        return jnp.where(jnp.max(wrong) > slack, lax.argmax(wrong, 0, jnp.int32), -1)

    def pivot(state: _Pivoting) -> _Pivoting:
        tableau, value, size, side, active, p, turns = state
        own = index == p
        side = jnp.where(own & (size == 0), jnp.where(value > high, 1.0, -1.0), side)
        gap = take_rows(value - jnp.where(side > 0, high, low), p)
        column = jnp.sign(gap) * tableau.column(matrix, p, active)
        curvature = jnp.sign(gap) * take_rows(column, p)
        rate = side * jnp.where(own, jnp.sign(gap), jnp.where(active, -column, 0))
        room = jnp.where(rate > 0, cap - size, size) / jnp.abs(rate)
        room = jnp.where(jnp.abs(rate) > 100 * eps, room, jnp.inf)
        blocker = lax.argmin(room, 0, jnp.int32)
        full = jnp.where(curvature > 100 * eps, jnp.abs(gap) / curvature, jnp.inf)
        arrives = full <= take_rows(room, blocker)
        length = jnp.minimum(full, take_rows(room, blocker))
        blocked = ~arrives & (index == blocker)
        size = jnp.where(blocked, jnp.where(rate > 0, cap, 0), jnp.clip(size + length * rate, 0, cap))
        value = jnp.where(active, value, value - length * column)
        swept = jnp.where(arrives, p, blocker)
        pivots = arrives | (blocker != p)
        tableau = tree_where(pivots, tableau.swept(matrix, swept, arrives), tableau)
        active ^= pivots & (index == swept)
        entering = jnp.where(arrives | (blocker == p), worst(value, size, side, active), p)
        return _Pivoting(tableau, value, size, side, active, entering, turns + 1)

    zeros, none = jnp.zeros_like(low), jnp.zeros(len(low), bool)
    first = _Pivoting(start, unconstrained, zeros, zeros, none, worst(unconstrained, zeros, zeros, none), jnp.int32(0))
    most_turns = 4 * min(len(low), 4 * _MOST_ROWS_PER_VARIABLE * len(gradient)) + 8  # it may cycle by rounding
    end = loops.while_loop(lambda state: (state.entering >= 0) & (state.turns < most_turns), pivot, first)

    multipliers = end.side * end.size
    step = -matvec(inverse_hessian, gradient) - matvec(pulled.T, multipliers)
    # One refinement puts the active rows on their limits to rounding, however large B⁻¹ g is.
    miss = jnp.where(end.active, matvec(matrix, step) - jnp.where(end.side > 0, high, low), 0)
    correction = jnp.where(end.active, end.tableau.multipliers_for(miss), 0)
    step -= matvec(pulled.T, correction)
    saturated = jnp.where(movable, ~end.active & (end.size > 0), (high < 0) | (low > 0))
    multipliers = jnp.where(movable, multipliers + correction, cap * jnp.where(high < 0, 1.0, -1.0) * saturated)
    restored = (high < 0) | (low > 0)
    targets = jnp.where(end.active, jnp.where(end.side > 0, high, low), 0) * restored
    normal_step = matvec(pulled.T, jnp.where(end.active, end.tableau.multipliers_for(targets), 0))
    return QPSolution(step, multipliers / norm, end.active, saturated, normal_step)


class _Swept(NamedTuple):
    """The whole tableau, of size rows²."""

    entries: jax.Array

    def column(self, matrix: jax.Array, p: jax.Array, active: jax.Array) -> jax.Array:
        """For each unit of row p's multiplier, the fall of an active row's multiplier, and of another row's value."""
        return take_rows(self.entries, p)

    def swept(self, matrix: jax.Array, k: jax.Array, inward: jax.Array) -> "_Swept":
        """With row k made active, or released: the symmetric sweep operator, or its inverse."""
        own = jnp.arange(len(self.entries)) == k
        column = take_rows(self.entries, k)
        inverse = 1 / take_rows(column, k)
        edge = jnp.where(own, -inverse, jnp.where(inward, inverse, -inverse) * column)
        inner = self.entries - (column[:, None] * column[None]) * inverse
        return _Swept(jnp.where(own[:, None], edge[None], jnp.where(own[None], edge[:, None], inner)))

    def multipliers_for(self, miss: jax.Array) -> jax.Array:
        """S miss, where S is the inverse of A B⁻¹ Aᵀ over the active rows A."""
        return -matvec(self.entries, miss)


class _Factored(NamedTuple):
    """The same tableau in matrices of size rows × variables. Their rows are 0 except where active."""

    projected: jax.Array  # B⁻¹ within the null space of the active rows
    pseudo_inverse: jax.Array  # S A B⁻¹
    dual: jax.Array  # S A

    def column(self, matrix: jax.Array, p: jax.Array, active: jax.Array) -> jax.Array:
        normal = take_rows(matrix, p)
        return jnp.where(active, matvec(self.pseudo_inverse, normal), matvec(matrix, matvec(self.projected, normal)))

    def swept(self, matrix: jax.Array, k: jax.Array, inward: jax.Array) -> "_Factored":
        own, normal, own_inverse = jnp.arange(len(matrix)) == k, take_rows(matrix, k), take_rows(self.pseudo_inverse, k)
        shares = jnp.where(inward, matvec(self.pseudo_inverse, normal) - own, matvec(self.dual, own_inverse))
        step = jnp.where(inward, matvec(self.projected, normal), own_inverse)
        force = jnp.where(inward, -matvec(matrix.T, shares), take_rows(self.dual, k))
        pivot, stays = jnp.sum(step * force), (inward | ~own)[:, None]
        return _Factored(
            self.projected + jnp.where(inward, -1, 1) * step[:, None] * step[None] / pivot,
            jnp.where(stays, self.pseudo_inverse - shares[:, None] * step[None] / pivot, 0),
            jnp.where(stays, self.dual - shares[:, None] * force[None] / pivot, 0),
        )

    def multipliers_for(self, miss: jax.Array) -> jax.Array:
        return matvec(self.dual, matvec(self.pseudo_inverse.T, miss))
