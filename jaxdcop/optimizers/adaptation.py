"""Success-history adaptation of the scale F and the crossover rate Cr."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.draws import Draws
from jaxdcop._support.trees import fusion_barrier, real_dtype, safe_divide, take_rows


class Controls(NamedTuple):
    """F and Cr: of each member, or of each memory slot."""

    scale: jax.Array
    rate: jax.Array


class SuccessHistory(NamedTuple):
    means: Controls
    next_slot: jax.Array


def even_controls(count: int) -> Controls:
    half = jnp.full(count, 0.5, real_dtype())
    return Controls(half, half)


def new_history(slots: int) -> SuccessHistory:
    return SuccessHistory(even_controls(slots), jnp.int32(0))


def draw_controls(draws: Draws, history: SuccessHistory, count: int) -> Controls:
    """From a random slot, Cr = clip(N(M_Cr, 0.1), 0, 1) and F = min(1, Cauchy(M_F, 0.1) given F > 0)."""
    scale, rate = history.means
    slot = draws.integers(len(scale), count)
    # A Cauchy variable is the tangent of a uniform angle, so F > 0 only narrows the angles.
    lowest = take_rows(fusion_barrier(jnp.arctan(-10 * scale.astype(jnp.float32))), slot)
    angle = lowest + draws.uniform(count, dtype=jnp.float32) * (jnp.pi / 2 - lowest)
    cauchy = take_rows(scale, slot) + 0.1 * _tan(angle).astype(scale.dtype)
    normal = take_rows(rate, slot) + 0.1 * draws.normal(count)
    return fusion_barrier(Controls(jnp.clip(cauchy, 1e-6, 1), jnp.clip(normal, 0, 1)))


def _tan(angle: jax.Array) -> jax.Array:
    """Lambert's continued fraction, which vectorises where XLA's tangent calls the C library.

    Above 1.5 the tangent exceeds 14, where F is 1 anyway.
    """
    angle = jnp.minimum(angle, 1.5)
    square = angle * angle
    numerator = 135135 + square * (-17325 + square * (378 - square))
    return angle * numerator / (135135 + square * (-62370 + square * (3150 - 28 * square)))


def lehmer_mean(values: jax.Array, weights: jax.Array) -> jax.Array:
    return safe_divide(jnp.sum(weights * values**2), jnp.sum(weights * values))


def remember(history: SuccessHistory, means: Controls, any_success: jax.Array) -> SuccessHistory:
    """Write `means` to the next slot. Without a success nothing changes."""
    slots = len(history.means.scale)
    written = any_success & (jnp.arange(slots) == history.next_slot)
    updated = jax.tree.map(lambda new, old: jnp.where(written, new, old), means, history.means)
    return SuccessHistory(updated, (history.next_slot + any_success) % slots)
