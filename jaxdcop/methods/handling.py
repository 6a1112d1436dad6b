"""Constraint handling: how a population method ranks points while it searches.

An optimizer always compares in the feasibility order. Another handling shows it other values of f and of the
violation ψ, under which that order is the handling's:

    feasibility    f and ψ as they are
    epsilon        ψ is shown as 0 if ψ ≤ ε
    penalty        f + r ψ² is shown as f, and ψ as 0

The search keeps the true values, and its best point and its response go by those.

The ε level is that of Takahama and Sakai ("Constrained Optimization by the ε Constrained Differential Evolution with
Gradient-Based Mutation and Feasible Elites", 2006). After the share u of an environment's steps,

    ε = ε₀ (1 − u)^c  while u < p,  and then 0.

ε₀ is a high quantile of the violations of the environment's first population. c is such that ε reaches 1e-5 at u = p.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdcop._support.trees import take_rows
from jaxdcop.problem.points import Population

HANDLINGS = ("feasibility", "epsilon", "penalty")
# From the literature.
DEFAULT_PENALTY_WEIGHT = 10.0  # r
DEFAULT_EPSILON_SPAN = 0.5  # p. Papers take from 0.2 to 0.85
_FIRST_LEVEL_QUANTILE = 0.9
_LAST_LEVEL = 1e-5
_LEAST_EXPONENT = 3  # so that a level which starts near the last one falls too


class Level(NamedTuple):
    """The state of the ε level. All are scalars."""

    first: jax.Array  # ε₀
    steps: jax.Array  # that have been taken since the change
    expected_steps: jax.Array  # of the environment

    def epsilon(self, span: float) -> jax.Array:
        elapsed = self.steps / self.expected_steps
        exponent = jnp.maximum(jnp.log(_LAST_LEVEL / self.first) / jnp.log1p(-span), _LEAST_EXPONENT)
        return jnp.where(elapsed < span, self.first * (1 - elapsed) ** exponent, 0)


def first_level(members: Population, expected_steps: ArrayLike) -> Level:
    """Members whose evaluation has failed are left out of the quantile."""
    violation = members.violation
    count = jnp.sum(jnp.isfinite(violation))
    rank = jnp.maximum(jnp.ceil(_FIRST_LEVEL_QUANTILE * count).astype(jnp.int32) - 1, 0)
    first = jnp.where(count > 0, take_rows(violation, take_rows(members.order(), rank)), 0)
    return Level(first, jnp.zeros_like(first), jnp.maximum(jnp.asarray(expected_steps, first.dtype), 1))


def within_level(points: Population, epsilon: jax.Array) -> Population:
    return points._replace(violation=jnp.where(points.violation <= epsilon, 0, points.violation))


def penalised(points: Population, weight: ArrayLike) -> Population:
    """A point keeps its violation if its penalised f is not finite, and so ranks after all others."""
    f = points.f + weight * points.violation**2
    is_finite = jnp.isfinite(f)
    return Population(points.x, jnp.where(is_finite, f, points.f), jnp.where(is_finite, 0, points.violation))
