"""Newton's direction for the barrier problem, or while restoring, for the smoothed violation.

Inequalities are g, lower - x and x - upper, each with a slack and a dual variable. The system is
condensed to the variables, and regularised until it has the inertia of a minimum.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support import loops
from jaxdcop._support.sparse import matvec
from jaxdcop._support.trees import safe_divide
from jaxdcop.kkt import condensed
from jaxdcop.kkt.certificate import Linearisation, Scaling
from jaxdcop.kkt.cholesky import Cholesky, cholesky
from jaxdcop.model.space import Space

# Added to the curvature, relative to the Lagrangian's size over the variables' natural lengths.
_FIRST_REGULARISATION, _LARGEST_REGULARISATION = 1e-4, 1e20
_GROWTH, _DECAY = 8.0, 4.0
_RESTORATION_REGULARISATION = 1e-6  # the violation has no curvature along the constraints


class PrimalDual(NamedTuple):
    """A point, or a direction."""

    x: jax.Array
    slacks: jax.Array
    duals: jax.Array  # of the inequalities
    multipliers: jax.Array  # of the equalities


def present(space: Space) -> jax.Array:
    """The inequalities that exist: a bound may be infinite, and a fixed variable has none."""
    bounds = (space.continuous & jnp.isfinite(side) for side in (space.lower, space.upper))
    return jnp.concatenate([jnp.ones(space.inequalities, bool), *bounds])


def inequalities(x: jax.Array, values: jax.Array, space: Space) -> jax.Array:
    return jnp.where(
        present(space), jnp.concatenate([values[1 : 1 + space.inequalities], space.lower - x, x - space.upper]), -1
    )


def by_row(on_inequalities: jax.Array, on_equalities: jax.Array, space: Space, sign: int = -1) -> jax.Array:
    """For the rows g, h and the variables. `sign` is that of a lower bound's entry."""
    g, lower, upper = jnp.split(on_inequalities, [space.inequalities, space.inequalities + space.dimension])
    return jnp.concatenate([g, on_equalities, upper + sign * lower])


def by_kind(on_rows: jax.Array, space: Space, sign: int = -1) -> tuple[jax.Array, jax.Array]:
    g, h, x = jnp.split(on_rows, [space.inequalities, space.inequalities + space.equalities])
    return jnp.concatenate([g, sign * x, x]), h


class Residuals(NamedTuple):
    inequalities: jax.Array  # with their slacks
    equalities: jax.Array


class Restoration(NamedTuple):
    """The smoothed violation's derivatives by g and h. Curvatures are those of a quadratic that lies above it."""

    slopes: jax.Array
    curvatures: jax.Array


class Directions(NamedTuple):
    """Newton's direction is linear in the barrier parameter μ: it is `affine` + μ `centring`."""

    affine: PrimalDual
    centring: PrimalDual
    regularisation: jax.Array
    definite: jax.Array


def directions(
    point: Linearisation,
    iterate: PrimalDual,
    residuals: Residuals,
    scaling: Scaling,
    restoring: jax.Array,
    restoration: Restoration,
    last_regularisation: jax.Array,
    space: Space,
) -> Directions:
    (_, slacks, duals, multipliers), dtype, count = iterate, point.x.dtype, len(point.values) - 1
    free, general = space.continuous, jnp.arange(len(slacks)) < space.inequalities
    used = present(space) & ~(restoring & general)
    # No row may be stiffer than rounding allows. This also gives dependent rows multipliers of finite size.
    squares = jnp.concatenate([condensed.squared_row_norms(point.jacobian, scaling.variables), scaling.variables**2])
    stiffest, on_equalities = by_kind(
        safe_divide(condensed.penalty_parameter(dtype) * scaling.objective, squares), space, 1
    )
    barrier_weights = jnp.where(used, duals / slacks, 0)
    on_inequalities = jnp.where(general & (stiffest > 0), 1 / (1 / barrier_weights + 1 / stiffest), barrier_weights)
    weights = by_row(on_inequalities, on_equalities, space, 1)
    weights = weights.at[:count].set(jnp.where(restoring, restoration.curvatures, weights[:count]))
    unit = scaling.objective / scaling.variables**2

    def attempt(regularisation: jax.Array) -> Cholesky:
        diagonal = jnp.where(free, weights[count:] + (regularisation + 10 * jnp.finfo(dtype).eps) * unit, 1)
        return cholesky(point.hessian, point.jacobian, weights[:count], diagonal)

    def again(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, regularisation, tried = carry
        first = jnp.where(last_regularisation > 0, last_regularisation / _DECAY, _FIRST_REGULARISATION)
        later = jnp.where(regularisation > least, _GROWTH * regularisation, jnp.maximum(first, _GROWTH * least))
        return attempt(regularisation := jnp.where(tried, later, least)), regularisation, jnp.bool(True)

    least = jnp.where(restoring, _RESTORATION_REGULARISATION, 0).astype(dtype)
    blank = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), jax.eval_shape(attempt, least))
    factors, regularisation, _ = loops.while_loop(
        lambda carry: ~carry[2] | (~carry[0].definite & (carry[1] < _LARGEST_REGULARISATION)),
        again,
        (blank, least, jnp.bool(False)),
    )

    def solve(affine: jax.Array) -> PrimalDual:
        """With `affine` 1, the direction for μ = 0; with 0, its derivative by μ."""
        # A slack's own equation, s Δz + z Δs = μ - s z, makes this the change that its row has to make.
        gaps = jnp.where(used, affine * (residuals.inequalities - slacks) + (1 - affine) / duals, 0)
        misses = affine * residuals.equalities
        known = by_row(jnp.where(used, affine * duals, 0), affine * multipliers, space)
        known = known.at[:count].set(jnp.where(restoring, affine * restoration.slopes, known[:count]))
        pulls = by_row(on_inequalities * gaps, jnp.where(restoring, 0, on_equalities * misses), space)
        forces = point._replace(gradient=affine * point.gradient).lagrangian_gradient(known + pulls)

        def refine(_: Any, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            """An equality's weight is only a device: each round adds what the last one left of its miss."""
            forces, step, change = carry
            step += factors.solve(jnp.where(free, -forces, 0))
            missed = jnp.where(restoring, 0, on_equalities * (misses + by_kind(point.normals_times(step), space)[1]))
            return matvec(point.jacobian.T, by_row(0 * slacks, missed, space)[:count]), step, change + missed

        _, step, change = loops.fori_loop(1 + (space.equalities > 0), refine, (forces, 0 * forces, 0 * misses))
        moved = by_kind(point.normals_times(step), space)[0]
        d_duals = on_inequalities * (gaps + moved)
        d_slacks = jnp.where(used, (1 - affine) / duals - slacks * (affine + d_duals / duals), 0)
        return PrimalDual(step, d_slacks, d_duals, change)

    both = jax.vmap(solve)(jnp.array([1.0, 0.0]))
    affine, centring = (jax.tree.map(lambda leaf, index=index: leaf[index], both) for index in range(2))
    return Directions(affine, centring, jnp.where(regularisation > least, regularisation, 0), factors.definite)
