"""Rounding of integer variables that keeps a trial on the equalities, which plain rounding would leave.

A linear model h(x) ≈ h₀ + (x − x₀) S is fitted to the points that were evaluated anyway. With their offsets from x₀ as
the rows of X, and the model's errors there as the rows of R, the least change of S that interpolates them is

    S ← S + Xᵀ (X Xᵀ)⁻¹ R

as in Broyden's update, for several secants at once. A trial is then repaired one variable at a time. With the model's
residual r, and the rows S_F of S for the variables that have not been set yet, variable i becomes

    xᵢ − r (S_Fᵀ S_F)⁻¹ Sᵢᵀ

rounded and clipped. That is its value in the projection onto the model's zeros, so the later variables make up for each
rounding. Variables are scaled by the width of the box throughout. The heuristic is our own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support import loops
from jaxdcop._support.draws import Draws
from jaxdcop._support.trees import safe_divide, take, tree_where
from jaxdcop.linalg.matrices import matmul, matvec
from jaxdcop.optimizers.hybrid import tuning
from jaxdcop.problem.points import Evaluated, best_index
from jaxdcop.problem.space import Space


class EqualityModel(NamedTuple):
    """The linear model of the E equalities."""

    base: jax.Array  # (D,) x₀
    values: jax.Array  # (E,) h₀
    slopes: jax.Array  # (D, E) S


class _Repair(NamedTuple):
    x: jax.Array  # (trials, D)
    residuals: jax.Array  # (trials, E) r
    gram: jax.Array  # (E, E) S_Fᵀ S_F


def initial_equality_model(x: jax.Array, space: Space) -> EqualityModel | None:
    """A model that is 0 everywhere, or None unless the problem has both integer variables and equalities."""
    if space.integers is None or not space.equalities:
        return None
    return EqualityModel(
        base=x,
        values=jnp.zeros(space.equalities),
        slopes=jnp.zeros((space.dimension, space.equalities)),
    )


def _regularised(gram: jax.Array) -> jax.Array:
    return gram + jnp.finfo(gram.dtype).eps ** tuning.RIDGE_EXPONENT * jnp.eye(len(gram))


def update_equality_model(model: EqualityModel, points: Evaluated, space: Space) -> EqualityModel:
    """Move x₀ to the best of these points, and interpolate those that have finite values."""
    base = take(points, best_index(points))
    finite = jnp.isfinite(points.violation)[:, None]
    scale = space.width[None]
    offsets = points.x - base.x[None]
    errors = points.equalities - base.equalities[None] - matmul(offsets, model.slopes)

    # Offsets of unit length let one regularisation serve all problems.
    offsets = safe_divide(offsets, scale)
    weights = finite * safe_divide(1.0, jnp.linalg.norm(offsets, axis=1, keepdims=True))
    offsets = weights * offsets
    errors = jnp.where(weights > 0, weights * errors, 0)

    gram = _regularised(matmul(offsets, offsets.T))
    change = matmul(offsets.T, jnp.linalg.solve(gram, errors))
    updated = EqualityModel(base=base.x, values=base.equalities, slopes=model.slopes + safe_divide(change, scale.T))
    return tree_where(jnp.any(finite), updated, model)


def repair_trials(draws: Draws, model: EqualityModel, trials: jax.Array, best: jax.Array, space: Space) -> jax.Array:
    """Replace most trials by a repair, either of the trial or of a random neighbour of the best point."""
    integers = space.integers
    assert integers is not None
    repair_draw, neighbour_draw = draws.uniform(2, len(trials))
    steps = tuning.NEIGHBOUR_DEVIATION * integers[None] * draws.normal(*trials.shape)
    x = tree_where(neighbour_draw < tuning.NEIGHBOUR_PROBABILITY, best[None] + steps, trials)

    # Each equality is scaled to a gradient of unit length.
    slopes = model.slopes * space.width[:, None]
    inverse_norms = safe_divide(1.0, jnp.linalg.norm(slopes, axis=0))[None]
    slopes = slopes * inverse_norms
    residuals = (model.values[None] + matmul(x - model.base[None], model.slopes)) * inverse_norms
    # A random order, but integers first, so that continuous variables can take up what is left. Fixed ones come last.
    order = jnp.argsort(draws.uniform(space.dimension) + ~integers + 2 * (space.width == 0))

    def set_variable(position: jax.Array, repair: _Repair) -> _Repair:
        i = order[position]
        direction = jnp.linalg.solve(_regularised(repair.gram), slopes[i])
        projected = repair.x[:, i] - space.width[i] * matvec(repair.residuals, direction)
        value = jnp.where(integers[i], jnp.round(projected), projected)
        value = jnp.clip(value, space.lower[i], space.upper[i])
        scaled_change = safe_divide(value - repair.x[:, i], space.width[i])
        return _Repair(
            x=repair.x.at[:, i].set(value),
            residuals=repair.residuals + scaled_change[:, None] * slopes[i][None],
            gram=repair.gram - jnp.outer(slopes[i], slopes[i]),
        )

    start = _Repair(x=x, residuals=residuals, gram=matmul(slopes.T, slopes))
    repaired = loops.fori_loop(space.dimension, set_variable, start).x
    uses_repair = (repair_draw < tuning.REPAIR_PROBABILITY) & jnp.all(jnp.isfinite(repaired), axis=1)
    return tree_where(uses_repair, repaired, trials)
