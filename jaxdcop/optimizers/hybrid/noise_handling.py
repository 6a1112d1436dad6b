"""When `hybrid` measures the noise of a black box, and what follows from it. `noise` has the measurement."""

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdcop._support.trees import tree_where
from jaxdcop.optimizers.hybrid import noise, tuning
from jaxdcop.optimizers.hybrid.local_search import Observation
from jaxdcop.optimizers.hybrid.minima import best_minimum, remove_minima
from jaxdcop.optimizers.hybrid.state import HybridState
from jaxdcop.results.status import Status, is_success


def after_step(before: HybridState, state: HybridState, observed: Observation, is_enabled: ArrayLike) -> HybridState:
    """Measure the noise once a search has failed. If there is any, the minima so far are dropped."""
    was_measuring = before.noise.measuring & (before.pause == 0)
    measured = noise.measured(state.noise, observed.values, observed.point_count, state.sqp.model.scale)
    minimum = best_minimum(state.minima)
    is_solved = is_success(minimum.status, minimum.findings.cause) & (minimum.status != Status.DEGENERATE)
    has_failed = before.running & ~state.running & ~is_solved & is_enabled
    state = state._replace(noise=tree_where(was_measuring, measured, noise.requested(state.noise, has_failed)))

    anew = state._replace(
        minima=remove_minima(state.minima, ~state.minima.stale),
        used_as_start=jnp.zeros_like(state.used_as_start),
        escaping=jnp.bool(False),
        gradient_failures=jnp.int32(0),
    )
    state = tree_where(was_measuring & jnp.any(measured.steps > 0), anew, state)
    merit_noise = tuning.MERIT_NOISE_FACTOR * jnp.sum(state.noise.deviations * jnp.append(1, state.sqp.penalties))
    return state._replace(sqp=state.sqp._replace(merit_noise=jnp.maximum(state.sqp.merit_noise, merit_noise)))
