"""The clipped step, which lets many constraints enter or leave the active set in one iteration after a small change.

A warm start has a tiny μ. So the fraction-to-boundary rule stops the whole step at the first constraint that it meets,
and each such constraint costs an iteration. The clipped step is the full Newton step, in which only the slacks, duals
and variables that would cross the boundary stop short of it. This resembles the primal-dual active-set method of
Hintermüller, Ito and Kunisch (SIAM Journal on Optimization, 2002).

Where a slack and its dual both approach 0, their product has a double root, and each of Newton's steps only halves the
error. If the steps do that, a step of about twice the length is clipped.

It is the line search's first trial, and has to pass the same test as the others.
"""

import jax
import jax.numpy as jnp

from jaxdcop.linalg.matrices import max_norm
from jaxdcop.optimizers.newton import tuning
from jaxdcop.optimizers.newton.state import IterationState, PrimalDual
from jaxdcop.optimizers.newton.subproblem import Subproblem
from jaxdcop.problem.space import Space


def clipped_length(
    state: IterationState, subproblem: Subproblem, direction: PrimalDual, length: jax.Array
) -> jax.Array:
    """The multiple of Newton's step to clip, or 0 for none. The fraction-to-boundary rule allows only `length`."""
    norm = max_norm(direction.x / subproblem.scaling.reference)
    is_early = state.started_warm & (state.iterations <= tuning.CLIPPED_ITERATIONS) & ~state.restoring
    is_halving = jnp.abs(norm / state.last_step_norm - 1 / 2) < tuning.HALVING_TOLERANCE
    multiple = jnp.where(length < tuning.NEARLY_FULL_STEP, 1, jnp.where(is_halving, tuning.DOUBLED_STEP, 0))
    return jnp.where(is_early & (norm < tuning.MAX_CLIPPED_STEP), multiple, 0).astype(norm.dtype)


def clipped_step(
    iterate: PrimalDual, direction: PrimalDual, fraction: jax.Array, has_barrier: jax.Array, space: Space
) -> PrimalDual:
    """The full step, except that no slack or dual falls by more than this fraction of its value."""
    m = space.inequalities
    to_lower, to_upper = jnp.where(has_barrier, fraction * iterate.slacks, jnp.inf)[m:].reshape(2, -1)
    d_x = jnp.clip(direction.x, -to_lower, to_upper)
    # The slacks of both bounds follow their variable.
    cut = direction.x - d_x
    d_slacks = direction.slacks + has_barrier * jnp.concatenate([jnp.zeros(m), -cut, cut])
    return PrimalDual(
        x=iterate.x + d_x,
        slacks=jnp.maximum(iterate.slacks + d_slacks, (1 - fraction) * iterate.slacks),
        duals=jnp.maximum(iterate.duals + direction.duals, (1 - fraction) * iterate.duals),
        multipliers=iterate.multipliers + direction.multipliers,
    )
