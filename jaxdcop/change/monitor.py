"""Telling a change from a failed or noisy evaluation. These tests are our own, and not the paper's.

A *probe* is a new evaluation of a point whose values are recorded. Each batch has a probe at both ends (see
`methods/unannounced.py`). The last is of the *reference point*. That is the best point, once a probe has confirmed
that it was found in the current environment.

**Failures.** A probe that gives NaN is no evidence of a change. But let q be the estimated rate of failures. If s ≥ 4
probes fail in a row and qˢ < 10⁻⁵, the point now fails permanently, and that is a change.

**Noise**, with `tolerance="auto"`. Two evaluations a and b of one point give the sample (a − b)² / 2 of the noise's
variance σ². Each of f, g and h has its own estimate of σ², the mean of its latest samples without outliers. A recorded
value is the mean of n evaluations, and a probe shows a change if it differs from that by more than

    t σ √(1 + 1/n),        t² = ν (exp(z² / (ν − ½)) − 1),        z² = 4² + 2 ln m.

This is a prediction interval. z is the normal quantile of 4 standard deviations, raised so that m noisy values together
give about as few false alarms as one. t approximates the matching quantile of Student's distribution with ν degrees of
freedom (Wallace, "Bounds on normal approximations to Student's and the chi-square distributions", 1959).

The evaluation that made a point the best is biased, since it was selected as the least of many. So it does not count
in the mean, and the point becomes the reference only once several new evaluations show that it is better. Its
constraints count at their confidence bounds, as in `selection`. The reference point is the one that is reported.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdcop._support.trees import tree_where
from jaxdcop.change.selection import CONFIDENCE, tightened
from jaxdcop.problem.points import Evaluated, Values, as_vector, better, evaluated
from jaxdcop.problem.space import Space

# The significance levels of the two tests.
_STREAK_PROBABILITY = 1e-5  # a less likely streak of failures is a change
_NORMAL_QUANTILE = 4.0  # one value with known noise exceeds it by chance 1 time in 16,000

# Heuristics for failures.
_MIN_STREAK = 4  # the probes of two batches
_PRIOR_PROBES = 10  # the estimate of q starts as if 1 of this many probes had failed

# Heuristics for noise.
_TOWARD_REFERENCE = 0.4  # the share of the way from the optimizer's estimate
_VARIANCE_SAMPLES = 64  # how many of the latest samples give the estimate of σ²
_OUTLIER_RATIO = 12.0  # a sample above this many times the mean comes from a change that went unnoticed
_OUTLIER_PASSES = 3  # of dropping outliers and taking the mean again
_FREEDOM_PER_SAMPLE = 0.7  # below 1, since successive differences share an evaluation
_SELECTION_BIAS = 4.0  # times σ: by how much the best of many evaluations may be too good
_CONFIRMATIONS = 3  # new evaluations of the best point before it becomes the reference
_MAX_CONFIRMATIONS = 36  # after which it is given up. They resolve 0.6 σ with confidence
_ADMISSION_CONFIDENCE = 3.5  # above `CONFIDENCE`, so that a new reference point stays feasible as its means move
_OPTIMISM = 0.7  # standard errors by which a mean may yet improve

# These keep t finite when there are few samples.
_MIN_DENOMINATOR = 0.1
_MAX_EXPONENT = 80  # its exponential still fits in float32


class Noise(NamedTuple):
    """What is known of the noise."""

    variance_samples: Values  # each with a first axis of _VARIANCE_SAMPLES: the latest first, and NaN for none yet
    previous: Values  # the last evaluation of the reference point
    reference_samples: jax.Array  # (): n of the reference point's recorded values
    best_samples: jax.Array  # (): n of the best point's; 0 if it has only the evaluation that selected it


class Monitor(NamedTuple):
    """The reference point, and the statistics of the probes so far."""

    reference: Evaluated
    failure_streak: jax.Array  # (): how many of the latest probes have failed in a row
    earlier_failures: jax.Array  # (): how many failed before that streak
    successes: jax.Array  # ()
    noise: Noise | None  # None unless the tolerance is "auto"


def init(reference: Evaluated, learns_noise: bool) -> Monitor:
    zero = jnp.zeros(())
    noise = None
    if learns_noise:
        unknown = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), reference.values)
        no_samples = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (_VARIANCE_SAMPLES, *leaf.shape)), unknown)
        noise = Noise(variance_samples=no_samples, previous=unknown, reference_samples=zero, best_samples=zero)
    return Monitor(reference=reference, failure_streak=zero, earlier_failures=zero, successes=zero, noise=noise)


def has_failed(values: Values) -> jax.Array:
    """Whether any value of one evaluation is NaN."""
    return jnp.isnan(values.f) | jnp.any(jnp.isnan(values.inequalities)) | jnp.any(jnp.isnan(values.equalities))


def fill_nan(values: Values, otherwise: Values) -> Values:
    """`values`, with each NaN replaced by its entry of `otherwise`."""
    return jax.tree.map(lambda value, other: jnp.where(jnp.isnan(value), other, value), values, otherwise)


def count_failures(monitor: Monitor, first: Values, last: Values) -> tuple[Monitor, jax.Array]:
    """Count a batch's two probes. Also says whether the reference point has begun to fail permanently."""
    first_failed = has_failed(first)
    last_failed = has_failed(last)
    # With noise the first probe may be of another point, so its success does not end the streak.
    first_is_evidence = first_failed | (monitor.noise is None)
    streak_continues = first_failed | ~first_is_evidence
    streak = jnp.where(last_failed, monitor.failure_streak * streak_continues + first_failed + 1, 0)
    earlier_failures = monitor.earlier_failures + monitor.failure_streak + first_failed + last_failed - streak
    successes = monitor.successes + 2 - first_failed - last_failed

    failure_rate = (earlier_failures + 1) / (earlier_failures + successes + _PRIOR_PROBES)
    is_significant = (streak >= _MIN_STREAK) & (failure_rate**streak < _STREAK_PROBABILITY)
    fails_permanently = is_significant & ~has_failed(monitor.reference.values)
    monitor = monitor._replace(
        failure_streak=jnp.where(fails_permanently, 0, streak), earlier_failures=earlier_failures, successes=successes
    )
    return monitor, fails_permanently


def _standard_deviation(variance_samples: jax.Array) -> jax.Array:
    """The estimate of σ, or 0 without samples."""
    variance = jnp.nanmean(variance_samples, axis=0)
    for _ in range(_OUTLIER_PASSES):
        variance = jnp.mean(variance_samples, axis=0, where=variance_samples <= _OUTLIER_RATIO * variance[None])
    return jnp.sqrt(jnp.nan_to_num(variance))


def noise_tolerances(noise: Noise) -> tuple[Values, Values]:
    """How far a probe may be from the recorded values of the reference point, and from those of the best point."""
    sigmas = jax.tree.map(_standard_deviation, noise.variance_samples)
    noisy_values = sum(jnp.sum(sigma > 0) for sigma in sigmas)
    freedom = _FREEDOM_PER_SAMPLE * jnp.sum(~jnp.isnan(noise.variance_samples.f))
    z_squared = _NORMAL_QUANTILE**2 + 2 * jnp.log(jnp.maximum(noisy_values, 1))
    exponent = jnp.minimum(z_squared / jnp.maximum(freedom - 0.5, _MIN_DENOMINATOR), _MAX_EXPONENT)
    t = jnp.sqrt(freedom * jnp.expm1(exponent))

    def tolerance(samples: jax.Array) -> Values:
        bias = _SELECTION_BIAS * (samples == 0)
        factor = t * jnp.sqrt(1 + 1 / jnp.maximum(samples, 1)) + bias
        return jax.tree.map(lambda sigma: jnp.where(freedom > 0, factor * sigma, jnp.inf), sigmas)

    return tolerance(noise.reference_samples), tolerance(noise.best_samples)


def deviations(noise: Noise) -> jax.Array:
    """σ of f, g and h, as one vector."""
    return as_vector(jax.tree.map(_standard_deviation, noise.variance_samples))


def at_bound(point: Evaluated, samples: jax.Array, noise: Noise, space: Space, z: float = CONFIDENCE) -> Evaluated:
    """A point whose values are means, with the violation at their confidence bounds.

    A point that has only the evaluation that selected it ranks last, unless there is no noise.
    """
    sigma = deviations(noise)
    bound = tightened(point.x, as_vector(point.values), z * sigma / jnp.sqrt(jnp.maximum(samples, 1)), space)
    is_known = (samples > 0) | jnp.all(sigma == 0)
    return point._replace(violation=jnp.where(is_known, bound.violation, jnp.inf))


def confirmed_best(monitor: Monitor, best: Evaluated, space: Space) -> Evaluated:
    """The point to report: `best`, or if there is noise the reference point, with the violation at its bounds."""
    noise = monitor.noise
    if noise is None:
        return best
    reference = at_bound(monitor.reference, noise.reference_samples, noise, space)
    return tree_where(jnp.any(deviations(noise) > 0), reference, best)


def is_still_testing(monitor: Monitor, best: Evaluated, samples: jax.Array, noise: Noise, space: Space) -> jax.Array:
    """Whether further evaluations may yet show that the best point should replace the reference point."""
    reference = at_bound(monitor.reference, noise.reference_samples, noise, space)
    error = _OPTIMISM / jnp.sqrt(jnp.maximum(samples, 1))  # in σ
    sigma = deviations(noise)
    # Its means may still improve by their error, and it has to pass its test by its last evaluation.
    optimistic = tightened(
        best.x, as_vector(best.values), (_ADMISSION_CONFIDENCE / _MAX_CONFIRMATIONS**0.5 - error) * sigma, space
    )
    optimistic = optimistic._replace(f=best.f - error * sigma[0])
    is_open = (samples < _MAX_CONFIRMATIONS) & jnp.any(best.x != reference.x) & better(optimistic, reference)
    return is_open & jnp.isfinite(best.violation)


def cautious_challenger(estimate: jax.Array, reference: Evaluated, batch_index: jax.Array) -> jax.Array:
    """The optimizer's estimate of the minimum, or in every second batch a point between it and a feasible reference.

    An estimate on a constraint's boundary can never be shown to be feasible, but such a point can.
    """
    is_cautious = (batch_index % 2 == 1) & (reference.violation == 0)
    return jnp.where(is_cautious, estimate + _TOWARD_REFERENCE * (reference.x - estimate), estimate)


def selection_bias(noise: Noise, batch_size: int) -> jax.Array:
    """σ √(2 ln(N + 1)): about how far the least f of N equally good points falls below their true f."""
    return jnp.sqrt(2 * jnp.log(batch_size + 1.0)) * _standard_deviation(noise.variance_samples.f)


def update_mean(
    mean: Evaluated, samples: jax.Array, new: Evaluated, equality_tolerance: ArrayLike
) -> tuple[Evaluated, jax.Array]:
    """The mean of a point's evaluations, and their number, with one more. A failed evaluation changes neither."""

    def update(old: jax.Array, value: jax.Array) -> jax.Array:
        return jnp.where((samples > 0) & jnp.isfinite(old), old + (value - old) / (samples + 1), value)

    updated = evaluated(mean.x, jax.tree.map(update, mean.values, new.values), equality_tolerance)
    return tree_where(has_failed(new.values), (mean, samples), (updated, samples + 1))


def _add_variance_sample(variance_samples: Values, a: Values, b: Values, valid: jax.Array) -> Values:
    """Add (a − b)² / 2 and drop the oldest sample, if `valid` and all values are finite."""
    # Two equal infinities differ by 0, and not by NaN.
    sample = jax.tree.map(lambda a, b: jnp.where(a == b, 0, (a - b) ** 2 / 2), a, b)
    is_finite = jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in sample]))
    shifted = jax.tree.map(lambda new, old: jnp.concatenate([new[None], old[:-1]]), sample, variance_samples)
    return tree_where(valid & is_finite, shifted, variance_samples)


class _Reference(NamedTuple):
    """A candidate for the reference point."""

    point: Evaluated
    samples: jax.Array  # (): how many evaluations its values are the mean of
    latest: Values  # the last of those


def update_with_noise(
    monitor: Monitor,
    noise: Noise,
    *,
    first: Evaluated,
    last: Evaluated,
    best: Evaluated,
    best_samples: jax.Array,
    changed: jax.Array,
    changed_last_batch: jax.Array,
    space: Space,
) -> Monitor:
    """Update the estimate of the noise from a batch's two probes, and choose the next reference point."""
    variance_samples = _add_variance_sample(noise.variance_samples, last.values, noise.previous, ~changed)
    # Alarms in a row may mean that the noise has grown. Only the batches that raised them can show that.
    probes_differ_by_noise = jnp.all(first.x == last.x) & (~changed | changed_last_batch)
    variance_samples = _add_variance_sample(variance_samples, first.values, last.values, probes_differ_by_noise)

    mean, samples = update_mean(monitor.reference, noise.reference_samples, last, space.equality_tolerance)
    reference = _Reference(mean, samples, fill_nan(last.values, noise.previous))

    # The best point takes over once it is confirmed, or if the reference point has no values.
    best_as_reference = _Reference(best, best_samples, first.values)
    is_confirmed = (best_samples >= _CONFIRMATIONS) & jnp.any(best.x != mean.x) & ~has_failed(last.values)
    challenger = at_bound(best, best_samples, noise, space, _ADMISSION_CONFIDENCE)
    is_confirmed &= better(challenger, at_bound(mean, samples, noise, space))
    reference = tree_where(is_confirmed, best_as_reference, reference)
    reference = tree_where(has_failed(reference.point.values), best_as_reference, reference)

    # After a change, the mean starts again from one probe.
    probe = tree_where(has_failed(first.values), last, first)
    reference = tree_where(changed, _Reference(probe, jnp.ones_like(reference.samples), probe.values), reference)

    noise = Noise(
        variance_samples=variance_samples,
        previous=reference.latest,
        reference_samples=reference.samples,
        best_samples=best_samples,
    )
    return monitor._replace(reference=reference.point, noise=noise)
