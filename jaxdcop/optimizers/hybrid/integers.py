"""The search over the integer variables of a mixed-integer problem. It is our own.

A local search keeps the integer variables fixed. A *neighbour* of the best minimum has one of them changed by 1. Local
searches start from each neighbour in turn, until one finds a better minimum. The next step then goes the same way,
twice as far, and so on until that fails. The minimum is reported as converged only once all its neighbours have failed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support import loops
from jaxdcop._support.draws import Draws
from jaxdcop._support.trees import safe_divide, take, take_rows, tree_where
from jaxdcop.linalg.matrices import matmul, matvec
from jaxdcop.optimizers.hybrid import tuning
from jaxdcop.problem.points import Evaluated, best_index
from jaxdcop.problem.space import Space

_NONE = -1


class Neighbours(NamedTuple):
    """Direction 2i lowers variable i, and direction 2i + 1 raises it."""

    centre: jax.Array  # (D,) the integer variables of the minimum whose neighbours these are, and 0 for the others
    tried: jax.Array  # (D, 2) the directions in which the neighbour is no better
    direction: jax.Array  # () that of the running local search, or of the last one; -1 if it had another start
    stride: jax.Array  # () how far from the centre that search has started


def initial_neighbours(space: Space) -> Neighbours | None:
    """None for a problem without integer variables."""
    if space.integers is None:
        return None
    return Neighbours(
        jnp.zeros(space.dimension), jnp.zeros((space.dimension, 2), bool), jnp.int32(_NONE), jnp.ones((), float)
    )


def untried(neighbours: Neighbours, x: jax.Array, space: Space) -> jax.Array:
    """A mask of the directions in which x has a neighbour that is yet to be searched."""
    assert space.integers is not None
    # Without continuous variables no point is certified, and the population's trials search the neighbours sooner.
    is_mixed = jnp.any(space.continuous)
    exists = space.integers[:, None] & jnp.stack([x > space.lower, x < space.upper], axis=1)
    return exists.ravel() & is_mixed & ~(neighbours.tried.ravel() & _is_centre(neighbours, x, space))


def after_search(neighbours: Neighbours) -> Neighbours:
    """Note that the running local search has come to its end."""
    is_direction = jnp.arange(neighbours.tried.size).reshape(-1, 2) == neighbours.direction
    return neighbours._replace(tried=neighbours.tried | (is_direction & (neighbours.stride == 1)))


def next_start(neighbours: Neighbours, x: jax.Array, space: Space) -> tuple[Neighbours, jax.Array, jax.Array]:
    """For the best minimum x: the state if the next search starts from a neighbour, that point, and if there is one."""
    assert space.integers is not None
    has_moved = ~_is_centre(neighbours, x, space)
    candidates = untried(neighbours, x, space)
    directions = jnp.arange(len(candidates), dtype=jnp.int32)
    last = neighbours.direction
    goes_on = has_moved & (last != _NONE) & take_rows(candidates, jnp.maximum(last, 0))
    # Another variable's turn comes first, since the last one has just been brought to its best value.
    comes_later = directions // 2 > last // 2
    in_turn = jnp.argmax(candidates * (1 + comes_later)).astype(jnp.int32)
    direction = jnp.where(goes_on, last, in_turn)
    stride = jnp.where(goes_on, 2 * neighbours.stride, 1)

    came_from_neighbour = has_moved & (last != _NONE) & _is_centre(neighbours, x - _unit_step(last, x), space)
    tried = jnp.where(has_moved, came_from_neighbour & (directions.reshape(-1, 2) == last ^ 1), neighbours.tried)
    started = Neighbours(jnp.where(space.integers, x, 0), tried, direction, stride)
    return started, space.project(x + stride * _unit_step(direction, x)), jnp.any(candidates)


def with_start(neighbours: Neighbours, started: Neighbours, from_neighbour: jax.Array) -> Neighbours:
    """The state once a local search has started, whether from a neighbour or not."""
    return tree_where(from_neighbour, started, neighbours._replace(direction=jnp.int32(_NONE)))


def is_searching(neighbours: Neighbours | None) -> jax.Array | bool:
    """Whether the running local search has started from a neighbour."""
    return neighbours is not None and neighbours.direction != _NONE


def _unit_step(direction: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.where(jnp.arange(len(x)) == direction // 2, 2 * (direction % 2) - 1, 0)


def _is_centre(neighbours: Neighbours, x: jax.Array, space: Space) -> jax.Array:
    assert space.integers is not None
    return jnp.all(~space.integers | (x == neighbours.centre))


# ----------------------------------------------------------------------------------------------------------------------
# Rounding of integer variables that keeps a trial on the equalities, which plain rounding would leave.
#
# A linear model h(x) ≈ h₀ + (x − x₀) S is fitted to the points that were evaluated anyway. With their offsets from x₀
# as the rows of X, and the model's errors there as the rows of R, the least change of S that interpolates them is
#
#     S ← S + Xᵀ (X Xᵀ)⁻¹ R
#
# as in Broyden's update, for several secants at once. A trial is then repaired one variable at a time. With the model's
# residual r, and the rows S_F of S for the variables that have not been set yet, variable i becomes
#
#     xᵢ − r (S_Fᵀ S_F)⁻¹ Sᵢᵀ
#
# rounded and clipped. That is its value in the projection onto the model's zeros, so the later variables make up for
# each rounding. Variables are scaled by the width of the box throughout. The heuristic is our own.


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
