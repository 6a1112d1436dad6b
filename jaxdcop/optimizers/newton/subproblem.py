"""The problem that one step works on: the user's, or in restoration, that of the least violation within the bounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop.optimality.linearisation import Linearisation, Scaling, scaling_at
from jaxdcop.optimizers.newton import tuning
from jaxdcop.optimizers.newton.constraints import (
    Residuals,
    barrier_inequalities,
    existing_inequalities,
    general_inequalities,
    inequality_values,
    kkt_multipliers,
    to_barrier_layout,
)
from jaxdcop.optimizers.newton.restoration import SmoothedViolation, smoothed_violation
from jaxdcop.optimizers.newton.state import IterationState
from jaxdcop.problem.space import Space


class Subproblem(NamedTuple):
    point: Linearisation  # in restoration, f is the smoothed violation, and `gradient` is 0
    scaling: Scaling
    violation: SmoothedViolation
    back_off: jax.Array  # (m + 2n,) how far inside each inequality the step aims
    has_barrier: jax.Array  # (m + 2n,) the inequalities with a barrier term; in restoration, only the bounds

    def inequalities(self, x: jax.Array, values: jax.Array, space: Space) -> jax.Array:
        """c(x) with the back-off, from the vector (f, g, h) at x."""
        return inequality_values(x, values, space) + self.back_off

    def residuals(self, x: jax.Array, values: jax.Array, slacks: jax.Array, space: Space) -> Residuals:
        return Residuals(
            inequalities=jnp.where(self.has_barrier, self.inequalities(x, values, space) + slacks, 0),
            equalities=values[1 + space.inequalities :],
        )


def subproblem_at(state: IterationState, space: Space) -> Subproblem:
    point = state.point
    restoring = state.restoring
    count = space.inequalities + space.equalities

    # In restoration the slopes of the violation act as the multipliers of g and h, which gives its gradient.
    violation = smoothed_violation(point.values, state.smoothing, state.dual_slopes, space)
    multipliers = kkt_multipliers(state.iterate, existing_inequalities(space), space) * state.has_multipliers
    multipliers = multipliers.at[:count].set(jnp.where(restoring, violation.slopes, multipliers[:count]))
    objective = jnp.where(restoring, violation.value, point.values[0])
    point = point._replace(gradient=point.gradient * ~restoring, values=point.values.at[0].set(objective))

    # Aiming inside by the rounding error of its terms leaves an inequality satisfied.
    terms, _ = to_barrier_layout(point.absolute().constraint_change(jnp.abs(point.x)), space, signed=False)
    eps = float(jnp.finfo(violation.value.dtype).eps)
    relative_back_off = state.back_off_factor * max(tuning.INTERIOR_ROUNDINGS * eps, tuning.MIN_BACK_OFF)
    return Subproblem(
        point=point,
        scaling=scaling_at(point, multipliers, space),
        violation=violation,
        back_off=jnp.where(general_inequalities(space), relative_back_off * terms, 0),
        has_barrier=barrier_inequalities(restoring, space),
    )
