"""What repeated probes say when evaluations may be lost or noisy.

Each batch ends with the watched point, whose values are on record. That is the best point, once a
closing probe has confirmed that it was found in this environment. With `tolerance="auto"` the record
is a mean of fresh evaluations, never the lucky draw that made a point the best.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.trees import tree_where
from jaxdcop.model.evaluation import Evaluated, evaluated
from jaxdcop.model.ranking import Values

_CHANCE_OF_LOSSES = 1e-5  # so unlikely a streak of lost probes means that the point fails for good
_FEWEST_LOSSES = 4
_DEVIATIONS = 4.0  # of known noise, beyond which one value has changed: 1 in 16,000 by chance
_LUCK = 4.0  # deviations by which the best of many draws may be too good
_REMEMBERED = 64  # squared differences, from which the noise is estimated
_OUTLIER = 12.0  # times their mean: such a square was a change that went unnoticed
_EFFICIENCY = 0.7  # degrees of freedom for each, since successive differences share a value
_CONFIRMATIONS = 3  # fresh evaluations of the best point before it is watched


class Noise(NamedTuple):
    squares: Values  # the latest first; NaN where there is none yet
    previous: Values  # the last evaluation of the watched point
    samples: jax.Array  # in its record
    best_samples: jax.Array  # fresh ones in the best point's


class Watch(NamedTuple):
    point: Evaluated
    streak: jax.Array  # probes lost in a row
    lost: jax.Array  # and before that
    answered: jax.Array
    noise: Noise | None


def start(point: Evaluated, learns_noise: bool) -> Watch:
    zero, blank = jnp.zeros(()), jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), point.values)
    squares = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (_REMEMBERED, *leaf.shape)), blank)
    return Watch(point, zero, zero, zero, Noise(squares, blank, zero, zero) if learns_noise else None)


def is_lost(values: Values) -> jax.Array:
    return jnp.isnan(values.f) | jnp.any(jnp.isnan(values.inequalities)) | jnp.any(jnp.isnan(values.equalities))


def filled(values: Values, otherwise: Values) -> Values:
    return jax.tree.map(lambda value, other: jnp.where(jnp.isnan(value), other, value), values, otherwise)


def with_losses(watch: Watch, first: Values, last: Values) -> tuple[Watch, jax.Array]:
    """Count the lost probes. Also says whether the point has begun to fail for good."""
    first_lost, last_lost = is_lost(first), is_lost(last)
    first_counts = first_lost | (watch.noise is None)  # with noise, the first row may be another point
    goes_on = first_lost | ~first_counts
    streak = jnp.where(last_lost, watch.streak * goes_on + first_lost + 1, 0)
    lost = watch.lost + watch.streak + first_lost + last_lost - streak
    answered = watch.answered + 2 - first_lost - last_lost
    rate = (lost + 1) / (lost + answered + 10)
    gone = (streak >= _FEWEST_LOSSES) & (rate**streak < _CHANCE_OF_LOSSES) & ~is_lost(watch.point.values)
    return watch._replace(streak=jnp.where(gone, 0, streak), lost=lost, answered=answered), gone


def _deviation(squares: jax.Array) -> jax.Array:
    mean = jnp.nanmean(squares, axis=0)
    for _ in range(3):
        mean = jnp.mean(squares, axis=0, where=squares <= _OUTLIER * mean[None])
    return jnp.sqrt(jnp.nan_to_num(mean))


def allowances(noise: Noise) -> tuple[Values, Values]:
    """How far a new evaluation may be from the watched point's record, and from the best point's."""
    deviations = jax.tree.map(_deviation, noise.squares)
    noisy = sum(jnp.sum(leaf > 0) for leaf in deviations)
    freedom = _EFFICIENCY * jnp.sum(~jnp.isnan(noise.squares.f))
    normal = _DEVIATIONS**2 + 2 * jnp.log(jnp.maximum(noisy, 1))
    student = jnp.sqrt(freedom * jnp.expm1(jnp.minimum(normal / jnp.maximum(freedom - 0.5, 0.1), 80)))

    def allowance(samples: jax.Array) -> Values:
        factor = student * jnp.sqrt(1 + 1 / jnp.maximum(samples, 1)) + _LUCK * (samples == 0)
        return jax.tree.map(lambda each: jnp.where(freedom > 0, factor * each, jnp.inf), deviations)

    return allowance(noise.samples), allowance(noise.best_samples)


def lucky_margin(noise: Noise, rows: int) -> jax.Array:
    """By how much the best f of so many rows would beat an equally good point."""
    return jnp.sqrt(2 * jnp.log(rows + 1.0)) * _deviation(noise.squares.f)


def averaged(record: Evaluated, samples: jax.Array, new: Evaluated, tolerance: Any) -> tuple[Evaluated, jax.Array]:
    """The record with one more evaluation. With no samples, that replaces it."""

    def mean(old: jax.Array, value: jax.Array) -> jax.Array:
        return jnp.where((samples > 0) & jnp.isfinite(old), old + (value - old) / (samples + 1), value)

    merged = evaluated(record.x, jax.tree.map(mean, record.values, new.values), tolerance)
    return tree_where(is_lost(new.values), (record, samples), (merged, samples + 1))


def _with_difference(squares: Values, a: Values, b: Values, valid: jax.Array) -> Values:
    new = jax.tree.map(lambda a, b: jnp.where(a == b, 0, (a - b) ** 2 / 2), a, b)
    valid &= jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in new]))
    return tree_where(
        valid, jax.tree.map(lambda one, old: jnp.concatenate([one[None], old[:-1]]), new, squares), squares
    )


def with_noise(
    watch: Watch,
    noise: Noise,
    probes: tuple[Evaluated, Evaluated],
    best: Evaluated,
    best_samples: jax.Array,
    changed: jax.Array,
    alarmed_before: jax.Array,
    tolerance: Any,
) -> Watch:
    """Learn from a batch's probes, and choose the point to watch."""
    first, last = probes
    squares = _with_difference(noise.squares, last.values, noise.previous, ~changed)
    # Alarms in a row may mean that the noise has grown, which only they can teach.
    squares = _with_difference(
        squares, first.values, last.values, jnp.all(first.x == last.x) & (~changed | alarmed_before)
    )
    point, samples = averaged(watch.point, noise.samples, last, tolerance)
    previous = filled(last.values, noise.previous)
    confirmed = (best_samples >= _CONFIRMATIONS) & jnp.any(best.x != point.x) & ~is_lost(last.values)
    anew = tree_where(is_lost(first.values), last, first)
    point, samples, previous = tree_where(confirmed, (best, best_samples, first.values), (point, samples, previous))
    point, samples, previous = tree_where(
        is_lost(point.values), (best, best_samples, first.values), (point, samples, previous)
    )
    point, samples, previous = tree_where(
        changed, (anew, jnp.ones_like(samples), anew.values), (point, samples, previous)
    )
    return watch._replace(point=point, noise=Noise(squares, previous, samples, best_samples))
