"""What the interior-point method carries from one iteration to the next.

In the shapes, n, m and p count the variables, the inequalities g and the equalities h.
"""

from typing import NamedTuple

import jax

from jaxdcop._support.trees import tree_where
from jaxdcop.optimality.linearisation import Linearisation
from jaxdcop.problem.points import Evaluated, better
from jaxdcop.results.result import History

RUNNING = -1  # in place of a `Status`, until the search has ended


class Limits(NamedTuple):
    """The settings of `Newton` that end a search."""

    iterations: int
    accuracy: jax.Array | float


class PrimalDual(NamedTuple):
    """A point (x, s, z, y), or a direction (Δx, Δs, Δz, Δy)."""

    x: jax.Array  # (n,)
    slacks: jax.Array  # (m + 2n,) s
    duals: jax.Array  # (m + 2n,) z, the multipliers of the inequalities and the bounds
    multipliers: jax.Array  # (p,) y, the multipliers of the equalities


class IterationState(NamedTuple):
    """The state within one environment. An array without a stated shape is a scalar."""

    iterate: PrimalDual
    point: Linearisation  # the values and derivatives at the iterate from which the last iteration started
    barrier: jax.Array  # μ
    final_gap_share: jax.Array  # sets the least μ; see `tuning.FINAL_GAP_SHARE`
    regularisation: jax.Array  # δ of the last step, or 0 if it needed none
    penalty_factor: jax.Array  # by which P exceeds its usual value
    back_off_factor: jax.Array  # by which the back-off of `Subproblem` exceeds the rounding error
    constraint_scale: jax.Array  # (m + p,) the weights of g and h in the infeasibility
    funnel: jax.Array  # the largest infeasibility that a trial point may have; infinite until it has been chosen
    step_limit: jax.Array  # in variable scales
    active: jax.Array  # (m + 2n,) the estimated active set: inequalities whose slacks fall faster than their duals
    checked_multipliers: jax.Array  # (m + p + n,) of g, h and x, as the last optimality check corrected them
    fixed_multipliers: jax.Array  # (n,) minus the gradient of L in the fixed variables, at the last check
    needs_initialisation: jax.Array  # the slacks and duals have yet to be chosen for this phase
    warm: jax.Array  # they are to be chosen from the duals that the iterate has
    started_warm: jax.Array  # the search started from the solution of the last environment
    restoring: jax.Array  # the phase is feasibility restoration
    was_restored: jax.Array  # restoration has reached its target at least once
    smoothing: jax.Array  # σ of `restoration.py`
    dual_slopes: jax.Array  # (2, m + p) u of `restoration.py`
    restoration_target: jax.Array  # the violation at which restoration ends
    short_steps: jax.Array  # how many came in a row
    last_step_norm: jax.Array  # of the last full Δx, in the measure of the optimality check's step tolerance
    last_decrease_negligible: jax.Array  # the last step was not short, and predicted no decrease that matters
    wants_check: jax.Array  # the main iteration has converged, or has stalled at a feasible point
    ready_for_check: jax.Array  # and `point` now holds the derivatives at that iterate
    status: jax.Array
    cause: jax.Array  # a `Cause` of that status
    roles: jax.Array  # (m + p + n,) the `Role` of each constraint and variable at a degenerate point
    flat_start: jax.Array  # this is a cold start, and the gradient of f was 0 in its first iteration
    perturbations: jax.Array  # how many restarts there have been; see `restart.py`
    checks: jax.Array  # how many optimality checks have run
    iterations: jax.Array
    evaluations: jax.Array
    best: Evaluated
    history: History  # an entry for each of the first iterations

    @property
    def has_multipliers(self) -> jax.Array:
        """Whether the iterate's duals and multipliers are estimates, and not placeholders."""
        return self.warm | ~self.needs_initialisation


def with_best(state: IterationState, candidate: Evaluated) -> IterationState:
    """The state with `candidate` as its best point, if that is strictly better."""
    return state._replace(best=tree_where(better(candidate, state.best), candidate, state.best))
