"""The objective of feasibility restoration.

The violation is Σ max(0, t), with a term t = gᵢ for each inequality, and two terms t = ±hᵢ − δ for each equality with
the tolerance δ. It has kinks. With r = √(t² + σ²), each term is replaced by the smooth function

    (r + t) / 2,    whose slope is  s = (1 + t/r) / 2.

Restoration minimises their sum within the bounds, for a falling smoothing parameter σ.

The second derivative is almost 0 unless |t| ≲ σ, so Newton's step would overshoot every kink. As in the primal-dual
method of Chan, Golub and Mulet ("A nonlinear primal-dual method for total variation-based image restoration", 1999),
the slope is taken as an unknown u in [0, 1] of its own. Linearising its equation gives the curvature and the update

    κ = (u (1 − s) + (1 − u) s) / r,        u ← s + κ Δt.

With u = s that is the second derivative. With u = 0 the step aims at t = 0, as a Gauss-Newton step does, which is the
quickest way back to a feasible point. So u stays 0 until the smoothed violation has been minimised once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop.optimizers.newton import tuning
from jaxdcop.problem.space import Space


class SmoothedViolation(NamedTuple):
    """A field of shape (2, m + p) has an entry for each term. The second term of an inequality does not exist."""

    value: jax.Array
    term_slopes: jax.Array  # (2, m + p) s
    term_curvatures: jax.Array  # (2, m + p) κ

    @property
    def slopes(self) -> jax.Array:
        """The derivatives by g and h."""
        return self.term_slopes[0] - self.term_slopes[1]

    @property
    def curvatures(self) -> jax.Array:
        return self.term_curvatures[0] + self.term_curvatures[1]


def smoothed_violation(
    values: jax.Array, smoothing: jax.Array, dual_slopes: jax.Array, space: Space
) -> SmoothedViolation:
    """For the vector (f, g, h), σ and u."""
    constraints = values[1:]
    is_equality = jnp.arange(len(constraints)) >= space.inequalities
    exists = jnp.stack([jnp.ones_like(is_equality), is_equality])
    terms = jnp.stack([constraints, -constraints]) - jnp.where(is_equality, space.equality_tolerance, 0)[None]
    root = jnp.hypot(terms, smoothing)
    # r + |t|, and r − |t| in a form that has no cancellation.
    larger = root + jnp.abs(terms)
    smaller = smoothing * (smoothing / larger)
    root_plus_term = jnp.where(terms > 0, larger, smaller)
    slopes = root_plus_term / (2 * root)
    complements = jnp.where(terms > 0, smaller, larger) / (2 * root)  # 1 − s
    curvatures = (dual_slopes * complements + (1 - dual_slopes) * slopes) / root
    return SmoothedViolation(
        value=jnp.sum(root_plus_term / 2, where=exists),
        term_slopes=jnp.where(exists, slopes, 0),
        term_curvatures=jnp.where(exists, curvatures, 0),
    )


def next_dual_slopes(violation: SmoothedViolation, dual_slopes: jax.Array, constraint_change: jax.Array) -> jax.Array:
    """u after a step that changes g and h by so much. Each stays short of 0 and 1, by the fraction-to-boundary rule."""
    newton = violation.term_slopes + violation.term_curvatures * jnp.stack([constraint_change, -constraint_change])
    remainder = 1 - tuning.MIN_FRACTION_TO_BOUNDARY
    return jnp.clip(newton, remainder * dual_slopes, 1 - remainder * (1 - dual_slopes))
