"""The objective of feasibility restoration.

The violation Σ max(0, gᵢ) + Σ |hᵢ| has kinks. With |t| replaced by r(t) = √(t² + σ²), it becomes the smooth function

    Σ (r(gᵢ) + gᵢ) / 2 + Σ r(hᵢ).

Restoration minimises this within the bounds, for a falling smoothing parameter σ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop.model.space import Space


class SmoothedViolation(NamedTuple):
    value: jax.Array
    slopes: jax.Array  # (m + p,) its derivatives by g and h
    curvatures: jax.Array  # (m + p,) of a quadratic model: 1 / r for h, and slope / r for g


def smoothed_violation(values: jax.Array, smoothing: jax.Array, space: Space) -> SmoothedViolation:
    """The smoothed violation for the vector (f, g, h)."""
    constraints = values[1:]
    is_inequality = jnp.arange(len(constraints)) < space.inequalities
    root = jnp.hypot(constraints, smoothing)
    # r(t) + t. For t < 0 it equals σ² / (r(t) − t), which has no cancellation.
    root_plus_value = jnp.where(constraints > 0, root + constraints, smoothing * (smoothing / (root - constraints)))
    slopes = jnp.where(is_inequality, root_plus_value / (2 * root), constraints / root)
    return SmoothedViolation(
        value=jnp.sum(jnp.where(is_inequality, root_plus_value / 2, root)),
        slopes=slopes,
        curvatures=jnp.where(is_inequality, slopes / root, 1 / root),
    )
