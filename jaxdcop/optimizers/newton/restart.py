"""Starting again beside a point at which the iteration has ended, though it may be no minimum. See `perturbation`."""

import jax
import jax.numpy as jnp

from jaxdcop.optimizers.newton import tuning
from jaxdcop.optimizers.newton.barrier import cold_start_point
from jaxdcop.optimizers.newton.state import RUNNING, IterationState
from jaxdcop.optimizers.perturbation import perturbed
from jaxdcop.problem.space import Space
from jaxdcop.results.status import Cause


def restarted(state: IterationState, x: jax.Array, scales: jax.Array, space: Space) -> IterationState:
    """A cold start of the current phase, from a perturbation of x."""
    start = cold_start_point(perturbed(x, scales, state.perturbations, space), space)
    return state._replace(
        iterate=state.iterate._replace(x=start),
        perturbations=state.perturbations + 1,
        needs_initialisation=jnp.bool(True),
        warm=jnp.bool(False),
        final_gap_share=jnp.full_like(state.final_gap_share, tuning.FINAL_GAP_SHARE),
        regularisation=jnp.zeros_like(state.regularisation),
        dual_slopes=jnp.zeros_like(state.dual_slopes),
        short_steps=jnp.int32(0),
        last_decrease_negligible=jnp.bool(False),
        checks=jnp.int32(0),
        status=jnp.int32(RUNNING),
        cause=jnp.int32(Cause.NONE.value),
    )
