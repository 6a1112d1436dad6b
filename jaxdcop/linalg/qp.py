"""A small dense quadratic program with elastic constraints, by a dual active-set method.

    minimise    g·d + ½ d·B d + Σ cap_i dist(a_i·d, [low_i, high_i])

The method is Goldfarb and Idnani's (Mathematical Programming, 1983). It starts from the unconstrained minimum, and
keeps d = −B⁻¹(g + Aᵀλ). It picks the most violated constraint, and changes its multiplier until either the constraint
reaches its limit and becomes active, or some multiplier reaches an end of its range and its constraint is released.

We depart from it in two ways. The ℓ1 penalty gives the multipliers the range |λ_i| ≤ cap_i, so there is always a
solution. And the linear algebra is the sweep operator on the tableau A B⁻¹ Aᵀ: each iteration is one rank-one
update, with fixed shapes and no factorisation. Unlike an interior-point or first-order method, it ends with an exact
active set, which the multipliers and derivatives need.

Shapes are for k constraints and n variables.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdcop._support import loops
from jaxdcop._support.trees import take_rows, tree_where
from jaxdcop.linalg.matrices import matmul, matvec

_MAX_CONSTRAINTS_PER_VARIABLE = 10  # beyond this, the tableau is cheaper to keep in factors
# Safety factors on rounding errors, times eps.
_FEASIBILITY_TOLERANCE = 8  # relative to the largest constraint value at the unconstrained minimum
_PIVOT_TOLERANCE = 100  # a smaller entry of the tableau, whose diagonal starts at 1, counts as 0
# Rounding can make the method cycle, so its iterations are limited.
_ITERATIONS_PER_CONSTRAINT = 4
_MAX_COUNTED_PER_VARIABLE = 40  # constraints beyond these add no iterations, since at most n can be active
_EXTRA_ITERATIONS = 8


class QPSolution(NamedTuple):
    step: jax.Array  # (n,): d
    multipliers: jax.Array  # (k,): positive at `high`, negative at `low`
    active: jax.Array  # (k,): the constraints at a limit; their normals are linearly independent
    saturated: jax.Array  # (k,): the constraints left outside their limits, with multipliers at their caps
    # (n,): the shortest step, in the metric of B, that takes the active constraints that are violated at d = 0 to
    # their limits, and does not change the other active ones.
    normal_step: jax.Array


class _FullTableau(NamedTuple):
    """A B⁻¹ Aᵀ, swept on the active constraints. Below, S is the inverse of its active block."""

    entries: jax.Array  # (k, k)

    def column(self, normals: jax.Array, index: jax.Array, active: jax.Array) -> jax.Array:
        """For each unit of one multiplier, the fall of each active constraint's multiplier, or of another's value."""
        return take_rows(self.entries, index)

    def swept(self, normals: jax.Array, index: jax.Array, activate: jax.Array) -> "_FullTableau":
        """With one constraint made active, or released: the symmetric sweep operator, or its inverse."""
        is_pivot = jnp.arange(len(self.entries)) == index
        column = take_rows(self.entries, index)
        reciprocal = 1 / take_rows(column, index)
        pivot_row = jnp.where(is_pivot, -reciprocal, jnp.where(activate, reciprocal, -reciprocal) * column)
        others = self.entries - (column[:, None] * column[None]) * reciprocal
        with_pivot_column = jnp.where(is_pivot[None], pivot_row[:, None], others)
        return _FullTableau(jnp.where(is_pivot[:, None], pivot_row[None], with_pivot_column))

    def multipliers_for(self, residual: jax.Array) -> jax.Array:
        """S times a residual of the active constraints."""
        return -matvec(self.entries, residual)


class _FactoredTableau(NamedTuple):
    """The same tableau, with the same methods, in smaller matrices. Rows of inactive constraints are 0."""

    reduced_inverse: jax.Array  # (n, n): B⁻¹ within the null space of the active constraints
    pseudo_inverse: jax.Array  # (k, n): S A B⁻¹
    dual: jax.Array  # (k, n): S A

    def column(self, normals: jax.Array, index: jax.Array, active: jax.Array) -> jax.Array:
        normal = take_rows(normals, index)
        of_multipliers = matvec(self.pseudo_inverse, normal)
        of_values = matvec(normals, matvec(self.reduced_inverse, normal))
        return jnp.where(active, of_multipliers, of_values)

    def swept(self, normals: jax.Array, index: jax.Array, activate: jax.Array) -> "_FactoredTableau":
        is_pivot = jnp.arange(len(normals)) == index
        normal = take_rows(normals, index)
        inverse_row = take_rows(self.pseudo_inverse, index)
        coefficients = jnp.where(
            activate, matvec(self.pseudo_inverse, normal) - is_pivot, matvec(self.dual, inverse_row)
        )
        # The direction changes this constraint and no other active one. The dual direction is B times it.
        direction = jnp.where(activate, matvec(self.reduced_inverse, normal), inverse_row)
        dual_direction = jnp.where(activate, -matvec(normals.T, coefficients), take_rows(self.dual, index))
        pivot = jnp.sum(direction * dual_direction)
        sign = jnp.where(activate, -1, 1)
        remains = (activate | ~is_pivot)[:, None]
        return _FactoredTableau(
            reduced_inverse=self.reduced_inverse + sign * direction[:, None] * direction[None] / pivot,
            pseudo_inverse=jnp.where(remains, self.pseudo_inverse - coefficients[:, None] * direction[None] / pivot, 0),
            dual=jnp.where(remains, self.dual - coefficients[:, None] * dual_direction[None] / pivot, 0),
        )

    def multipliers_for(self, residual: jax.Array) -> jax.Array:
        return matvec(self.dual, matvec(self.pseudo_inverse.T, residual))


class _ScaledQP(NamedTuple):
    """The constraints, each divided by the norm of a_i in the metric of B⁻¹."""

    normals: jax.Array  # (k, n): A
    low: jax.Array  # (k,)
    high: jax.Array  # (k,)
    cap: jax.Array  # (k,)
    nonzero: jax.Array  # (k,): whether d can change the constraint at all
    tolerance: jax.Array  # (): a smaller violation is rounding


class _State(NamedTuple):
    tableau: _FullTableau | _FactoredTableau
    value: jax.Array  # (k,): a_i·d
    magnitude: jax.Array  # (k,): |λ|
    side: jax.Array  # (k,): the sign of λ
    active: jax.Array  # (k,)
    entering: jax.Array  # (): the index of the constraint that is being brought to its limit, or -1 at the solution
    iterations: jax.Array  # ()


def solve_qp(
    inverse_hessian: jax.Array, gradient: jax.Array, matrix: jax.Array, low: jax.Array, high: jax.Array, cap: jax.Array
) -> QPSolution:
    """Solve the program above. `inverse_hessian` is B⁻¹, the rows of `matrix` are the a_i, and each `cap` is finite."""
    k, n = matrix.shape
    directions = matmul(matrix, inverse_hessian)  # A B⁻¹: the fall of d for each unit of each multiplier
    squared_norms = jnp.sum(directions * matrix, axis=1)
    nonzero = squared_norms > 0
    norms = jnp.sqrt(jnp.where(nonzero, squared_norms, 1))
    directions /= norms[:, None]
    unconstrained = -matvec(directions, gradient)
    qp = _ScaledQP(
        normals=matrix / norms[:, None],
        low=low / norms,
        high=high / norms,
        cap=cap * norms,
        nonzero=nonzero,
        tolerance=_FEASIBILITY_TOLERANCE * jnp.finfo(gradient.dtype).eps * jnp.max(jnp.abs(unconstrained)),
    )

    tableau: _FullTableau | _FactoredTableau
    if k <= _MAX_CONSTRAINTS_PER_VARIABLE * n:
        tableau = _FullTableau(matmul(directions, qp.normals.T))
    else:
        tableau = _FactoredTableau(inverse_hessian, 0 * qp.normals, 0 * qp.normals)
    zeros = jnp.zeros_like(qp.low)
    none_active = jnp.zeros(k, bool)
    start = _State(
        tableau=tableau,
        value=unconstrained,
        magnitude=zeros,
        side=zeros,
        active=none_active,
        entering=_most_violated(qp, unconstrained, zeros, zeros, none_active),
        iterations=jnp.int32(0),
    )
    max_iterations = _ITERATIONS_PER_CONSTRAINT * min(k, _MAX_COUNTED_PER_VARIABLE * n) + _EXTRA_ITERATIONS
    end = loops.while_loop(
        lambda state: (state.entering >= 0) & (state.iterations < max_iterations), partial(_iterate, qp), start
    )
    solution = _solution(qp, end, directions, unconstrained_step=-matvec(inverse_hessian, gradient))
    return solution._replace(multipliers=solution.multipliers / norms)


def _most_violated(
    qp: _ScaledQP, value: jax.Array, magnitude: jax.Array, side: jax.Array, active: jax.Array
) -> jax.Array:
    """The index of the next constraint to enter, or -1. One at its cap is in error if it is inside its limits."""
    slack = jnp.where(side > 0, qp.high - value, value - qp.low)
    error = jnp.where(magnitude > 0, slack, jnp.maximum(value - qp.high, qp.low - value))
    error = jnp.where(qp.nonzero & ~active, error, 0)
    return jnp.where(jnp.max(error) > qp.tolerance, lax.argmax(error, 0, jnp.int32), -1)


def _iterate(qp: _ScaledQP, state: _State) -> _State:
    """Change the entering constraint's multiplier until the constraint is at its limit, or a multiplier blocks."""
    entering = state.entering
    min_pivot = _PIVOT_TOLERANCE * jnp.finfo(state.value.dtype).eps
    index = jnp.arange(len(qp.low), dtype=jnp.int32)
    is_entering = index == entering
    side = jnp.where(is_entering & (state.magnitude == 0), jnp.where(state.value > qp.high, 1.0, -1.0), state.side)
    residual = take_rows(state.value - jnp.where(side > 0, qp.high, qp.low), entering)
    sign = jnp.sign(residual)
    column = sign * state.tableau.column(qp.normals, entering, state.active)

    # The full step takes the constraint to its limit. There is none if it depends on the active ones.
    curvature = sign * take_rows(column, entering)
    full_step = jnp.where(curvature > min_pivot, jnp.abs(residual) / curvature, jnp.inf)

    # The ratio test: the partial step takes the first |λ| to 0 or to its cap.
    slope = side * jnp.where(is_entering, sign, jnp.where(state.active, -column, 0))
    ratios = jnp.where(slope > 0, qp.cap - state.magnitude, state.magnitude) / jnp.abs(slope)
    ratios = jnp.where(jnp.abs(slope) > min_pivot, ratios, jnp.inf)
    blocking = lax.argmin(ratios, 0, jnp.int32)
    partial_step = take_rows(ratios, blocking)

    reaches_limit = full_step <= partial_step
    length = jnp.minimum(full_step, partial_step)
    is_blocking = ~reaches_limit & (index == blocking)
    magnitude = jnp.clip(state.magnitude + length * slope, 0, qp.cap)
    magnitude = jnp.where(is_blocking, jnp.where(slope > 0, qp.cap, 0), magnitude)
    value = jnp.where(state.active, state.value, state.value - length * column)

    # If the entering constraint's own multiplier blocks, the active set stays as it is.
    pivot = jnp.where(reaches_limit, entering, blocking)
    active_set_changes = reaches_limit | (blocking != entering)
    active = state.active ^ (active_set_changes & (index == pivot))
    finished = reaches_limit | (blocking == entering)
    return _State(
        tableau=tree_where(active_set_changes, state.tableau.swept(qp.normals, pivot, reaches_limit), state.tableau),
        value=value,
        magnitude=magnitude,
        side=side,
        active=active,
        entering=jnp.where(finished, _most_violated(qp, value, magnitude, side, active), entering),
        iterations=state.iterations + 1,
    )


def _solution(qp: _ScaledQP, end: _State, directions: jax.Array, unconstrained_step: jax.Array) -> QPSolution:
    """From the last state, with multipliers for the scaled constraints."""
    multipliers = end.side * end.magnitude
    step = unconstrained_step - matvec(directions.T, multipliers)
    limits = jnp.where(end.side > 0, qp.high, qp.low)

    # One refinement puts the active constraints on their limits to rounding, however large B⁻¹ g is.
    residual = jnp.where(end.active, matvec(qp.normals, step) - limits, 0)
    correction = jnp.where(end.active, end.tableau.multipliers_for(residual), 0)
    step -= matvec(directions.T, correction)

    # A constraint with a zero normal stays as violated as it is at d = 0.
    violated_at_zero = (qp.high < 0) | (qp.low > 0)
    saturated = jnp.where(qp.nonzero, ~end.active & (end.magnitude > 0), violated_at_zero)
    at_cap = qp.cap * jnp.where(qp.high < 0, 1.0, -1.0) * saturated

    targets = jnp.where(end.active, limits, 0) * violated_at_zero
    return QPSolution(
        step=step,
        multipliers=jnp.where(qp.nonzero, multipliers + correction, at_cap),
        active=end.active,
        saturated=saturated,
        normal_step=matvec(directions.T, jnp.where(end.active, end.tableau.multipliers_for(targets), 0)),
    )
