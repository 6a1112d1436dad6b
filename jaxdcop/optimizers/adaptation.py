"""Success-history adaptation of differential evolution's scale factor F and crossover rate Cr.

The history has H slots, each with a pair of means (M_F, M_Cr). Each member picks a random slot, and draws

    F  = min(1, Cauchy(M_F, 0.1)), given that this is positive,
    Cr = clip(Normal(M_Cr, 0.1), 0, 1).

After each generation, the next slot in turn takes weighted means of the values whose trials beat their parents.
The method and its constants are from Tanabe and Fukunaga, "Success-history based parameter adaptation for differential
evolution", IEEE CEC, 2013. They redraw F until it is positive. We draw once, from the same truncated distribution.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.draws import Draws
from jaxdcop._support.kernels import fusion_barrier
from jaxdcop._support.trees import real_dtype, safe_divide, take_rows

# From the literature.
_FIRST_MEAN = 0.5
_SPREAD = 0.1  # the scale of the Cauchy distribution, and the standard deviation of the normal one
# From error analysis.
_MIN_SCALE_FACTOR = 1e-6  # keeps F positive despite rounding in float32
_MAX_ANGLE = 1.5  # above this the tangent exceeds 14, where F is 1 anyway


class ControlParameters(NamedTuple):
    """F and Cr: of each member, with shape (NP,), or of each slot of the history, with shape (H,)."""

    scale_factor: jax.Array
    crossover_rate: jax.Array


class SuccessHistory(NamedTuple):
    means: ControlParameters
    next_slot: jax.Array  # scalar


def initial_controls(count: int) -> ControlParameters:
    values = jnp.full(count, _FIRST_MEAN, real_dtype())
    return ControlParameters(values, values)


def new_history(slots: int) -> SuccessHistory:
    return SuccessHistory(initial_controls(slots), jnp.int32(0))


def draw_controls(draws: Draws, history: SuccessHistory, count: int) -> ControlParameters:
    """F and Cr for `count` members."""
    mean_f, mean_cr = history.means
    slot = draws.integers(len(mean_f), count)
    # A Cauchy variable is the tangent of a uniform angle, so F > 0 only narrows the range of the angle.
    least_angles = fusion_barrier(jnp.arctan(-1 / _SPREAD * mean_f.astype(jnp.float32)))
    least_angle = take_rows(least_angles, slot)
    angle = least_angle + draws.uniform(count, dtype=jnp.float32) * (jnp.pi / 2 - least_angle)
    cauchy = take_rows(mean_f, slot) + _SPREAD * _tan(angle).astype(mean_f.dtype)
    normal = take_rows(mean_cr, slot) + _SPREAD * draws.normal(count)
    return fusion_barrier(ControlParameters(jnp.clip(cauchy, _MIN_SCALE_FACTOR, 1), jnp.clip(normal, 0, 1)))


def _tan(angle: jax.Array) -> jax.Array:
    """The tangent by Lambert's continued fraction, which vectorises where XLA's tangent calls the C library."""
    angle = jnp.minimum(angle, _MAX_ANGLE)
    square = angle * angle
    numerator = 135135 + square * (-17325 + square * (378 - square))
    denominator = 135135 + square * (-62370 + square * (3150 - 28 * square))
    return angle * numerator / denominator


def lehmer_mean(values: jax.Array, weights: jax.Array) -> jax.Array:
    """Σ w v² / Σ w v, which favours the larger values."""
    return safe_divide(jnp.sum(weights * values**2), jnp.sum(weights * values))


def update_history(history: SuccessHistory, means: ControlParameters, any_success: jax.Array) -> SuccessHistory:
    """Write `means` to the next slot. Without a success nothing changes."""
    slots = len(history.means.scale_factor)
    written = any_success & (jnp.arange(slots) == history.next_slot)
    return SuccessHistory(
        means=jax.tree.map(lambda new, old: jnp.where(written, new, old), means, history.means),
        next_slot=(history.next_slot + any_success) % slots,
    )
