"""The order of a niche's trials, from which its mean and its shape learn.

In the feasibility order, an evolution strategy shrinks its steps at an active inequality before it has moved along it.
So near the feasible set, trials are ranked by a smooth augmented Lagrangian (after Atamna, Auger and Hansen 2016):

    f + Σₖ max(0, γₖ + ωₖ gₖ)² / (2 ωₖ).

Each generation chooses ωₖ so that the penalty varies over the trials about as much as the Lagrangian does. The
multiplier γₖ rises or falls until the mean lies a little inside the constraint. That also averages over noise in gₖ.
"""

import jax
import jax.numpy as jnp

from jaxdcop._support.trees import safe_divide
from jaxdcop.optimizers.niching import tuning
from jaxdcop.problem.points import Evaluated, Population
from jaxdcop.problem.space import Space, free_count


def ranked(trials: Evaluated, multipliers: jax.Array, space: Space) -> tuple[jax.Array, jax.Array]:
    """The indices of the trials from best to worst, and the next multipliers γ."""
    if space.equalities:
        return _order_near_equalities(trials.population), multipliers
    if not space.inequalities:
        return trials.population.order(), multipliers
    usable = jnp.isfinite(trials.violation)
    g = trials.inequalities
    g_means = jnp.mean(g, axis=0, where=usable[:, None])
    g_spreads = jnp.std(g, axis=0, where=usable[:, None])
    lagrangian = trials.f + jnp.sum(jnp.where(multipliers[None] > 0, multipliers[None] * g, 0), axis=1)
    # With few variables the step size grows quickly, and a weak penalty lets the mean swing across the constraint.
    stiffening = jnp.clip(tuning.FEW_VARIABLES / free_count(space), 1, tuning.MAX_STIFFENING)
    penalties = safe_divide(stiffening**2 * tuning.PENALTY_RATIO * jnp.std(lagrangian, where=usable), g_spreads**2)

    shifted = jnp.maximum(multipliers[None] + penalties[None] * g, 0)
    merits = trials.f + jnp.sum(safe_divide(shifted**2, 2 * penalties[None]), axis=1)
    # If all trials violate one constraint, the violation is the better guide. A plateau has no scale for ω.
    is_near = jnp.all(jnp.any(usable[:, None] & (g <= 0), axis=0)) & jnp.any(penalties > 0)
    by_merit = Population(trials.x, merits, jnp.where(usable, 0, trials.violation))
    keys = jax.tree.map(lambda near, far: jnp.where(is_near, near, far), by_merit, trials.population)

    limit = tuning.MAX_MULTIPLIER_STEP * g_spreads
    excess = jnp.clip(g_means + jnp.sqrt(stiffening) * tuning.MARGIN * g_spreads, -limit, limit)
    updated = jnp.maximum(multipliers + tuning.MULTIPLIER_LEARNING_RATE / stiffening * penalties * excess, 0)
    return keys.order(), jnp.where(is_near & jnp.isfinite(updated), updated, multipliers)


def _order_near_equalities(trials: Population) -> jax.Array:
    """Few trials meet an equality. So the violation selects the parents, and f sets their weights."""
    is_near = (ranks(trials.violation) < tuning.PARENT_SHARE * len(trials.f)) & jnp.isfinite(trials.violation)
    return trials._replace(violation=jnp.where(is_near, 0, trials.violation)).order()


def ranks(values: jax.Array) -> jax.Array:
    """For each value, how many are smaller."""
    return jnp.sum(values[None] < values[:, None], axis=1)
