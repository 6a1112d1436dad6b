"""What the interior-point method carries from one iteration to the next.

In the shapes, n, m and p count the variables, the inequalities g and the equalities h.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.trees import tree_where
from jaxdcop.linalg.matrices import Matrix, matvec
from jaxdcop.optimality.linearisation import Linearisation
from jaxdcop.optimizers.newton import tuning
from jaxdcop.problem.points import Evaluated, better
from jaxdcop.problem.space import Space
from jaxdcop.results.result import History
from jaxdcop.results.status import Findings

# In place of a `Status`, until the search has ended. The last two stop the loop of iterations for a rare phase.
RUNNING = -1
READY_FOR_CHECK = -2  # `point` holds the derivatives at an iterate that wants the optimality check
WANTS_RESTART = -3  # the search is to start again, from a perturbation of the iterate


class Oracle(NamedTuple):
    """One environment's functions of x, and what they cost in evaluations."""

    values: Callable[..., jax.Array]  # x -> f, g and h as one vector, for 1 evaluation
    first: Callable[
        ..., tuple[jax.Array, jax.Array, Matrix]
    ]  # x -> those, the gradient of f, and the Jacobian of g and h
    second: Callable[..., Matrix]  # (x, weights) -> the Hessian of their weighted sum
    gradient: Callable[..., jax.Array]  # (x, weights) -> the gradient of that sum
    matches_products: Callable[..., jax.Array]  # the check of sparse derivatives
    smooth: bool  # whether the functions are known to have no kink
    derivative_cost: int  # of `first` and `second`
    check_cost: int  # of the gradients that complete an optimality check
    budget: int | jax.Array


class LocalSolution(NamedTuple):
    best: Evaluated
    status: jax.Array
    evaluations: jax.Array
    history: History
    findings: Findings
    checked_multipliers: jax.Array  # of g, h and the bounds, finite; the nonzero ones give the active set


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
    rejected_trials: jax.Array  # of a line search that the next turn of the loop resumes; see `loops.until_done`
    reference: jax.Array  # (n,) `Scaling.reference` at `point`, in which a restart perturbs x
    active: jax.Array  # (m + 2n,) the estimated active set: inequalities whose slacks fall faster than their duals
    checked_multipliers: jax.Array  # (m + p + n,) of g, h and x, as the last optimality check corrected them
    fixed_multipliers: jax.Array  # (n,) minus the gradient of L in the fixed variables, at the last check
    needs_initialisation: jax.Array  # the slacks and duals have yet to be chosen for this phase
    warm: jax.Array  # they are to be chosen from the duals that the iterate has
    started_warm: jax.Array  # the search started from the solution of the last environment
    restoring: jax.Array  # the phase is feasibility restoration
    was_restored: jax.Array  # restoration has reached its target at least once
    smoothing: jax.Array  # σ of `smoothed_violation`
    dual_slopes: jax.Array  # (2, m + p) u of `smoothed_violation`
    restoration_target: jax.Array  # the violation at which restoration ends
    short_steps: jax.Array  # how many came in a row
    last_step_norm: jax.Array  # of the last full Δx, in the measure of the optimality check's step tolerance
    last_decrease_negligible: jax.Array  # the last step was not short, and predicted no decrease that matters
    wants_check: jax.Array  # the main iteration has converged, or has stalled at a feasible point
    status: jax.Array
    cause: jax.Array  # a `Cause` of that status
    roles: jax.Array  # (m + p + n,) the `Role` of each constraint and variable at a degenerate point
    flat_start: jax.Array  # this is a cold start, and the gradient of f was 0 in its first iteration
    perturbations: jax.Array  # how many restarts there have been
    checks: jax.Array  # how many optimality checks have run
    iterations: jax.Array
    evaluations: jax.Array
    best: Evaluated
    history: History  # an entry for each of the first iterations

    @property
    def has_multipliers(self) -> jax.Array:
        """Whether the iterate's duals and multipliers are estimates, and not placeholders."""
        return self.warm | ~self.needs_initialisation

    @property
    def follows_change(self) -> jax.Array:
        """Whether this is one of the first main iterations from the solution of the last environment."""
        return self.started_warm & (self.iterations <= tuning.EARLY_ITERATIONS) & ~self.restoring


def with_best(state: IterationState, candidate: Evaluated) -> IterationState:
    """The state with `candidate` as its best point, if that is strictly better."""
    return state._replace(best=tree_where(better(candidate, state.best), candidate, state.best))


# ----------------------------------------------------------------------------------------------------------------------
# The inequalities c(x) ≤ 0 of the barrier problem, and the two layouts of a vector over the constraints.
#
# For n variables, m inequalities g and p equalities h:
#
# - The barrier layout is a pair: m + 2n entries for c = (g, lower − x, x − upper), and p entries for h.
# - The KKT layout, which the package `optimality` uses, has m + p + n entries, for g, h and x. Both bounds of a
#   variable share one entry, and a multiplier there is positive at the upper bound.
#
# A `signed` quantity, such as a multiplier or a change of value, has the opposite sign at a lower bound. A weight or a
# norm does not.


class Residuals(NamedTuple):
    """The primal residuals."""

    inequalities: jax.Array  # (m + 2n,) c + s
    equalities: jax.Array  # (p,) h


def existing_inequalities(space: Space) -> jax.Array:
    """A mask of the entries of c that exist: a bound may be infinite, and a fixed variable has none."""
    has_lower = space.continuous & jnp.isfinite(space.lower)
    has_upper = space.continuous & jnp.isfinite(space.upper)
    return jnp.concatenate([jnp.ones(space.inequalities, bool), has_lower, has_upper])


def general_inequalities(space: Space) -> jax.Array:
    """A mask of the entries of c that are g, and not bounds."""
    return jnp.arange(space.inequalities + 2 * space.dimension) < space.inequalities


def barrier_inequalities(restoring: jax.Array, space: Space) -> jax.Array:
    """A mask of the entries of c that have a barrier term. In restoration, only the bounds do."""
    return existing_inequalities(space) & ~(restoring & general_inequalities(space))


def count_at_least_one(mask: jax.Array) -> jax.Array:
    """The number of marked entries, as a divisor that is safe for a problem without inequalities."""
    return jnp.maximum(jnp.sum(mask), 1)


def inequality_values(x: jax.Array, values: jax.Array, space: Space) -> jax.Array:
    """c(x), from the vector (f, g, h) at x. An entry that does not exist is -1."""
    g = values[1 : 1 + space.inequalities]
    c = jnp.concatenate([g, space.lower - x, x - space.upper])
    return jnp.where(existing_inequalities(space), c, -1)


def to_kkt_layout(on_inequalities: jax.Array, on_equalities: jax.Array, space: Space, signed: bool = True) -> jax.Array:
    sign = -1 if signed else 1
    g, lower, upper = jnp.split(on_inequalities, [space.inequalities, space.inequalities + space.dimension])
    return jnp.concatenate([g, on_equalities, upper + sign * lower])


def to_barrier_layout(vector: jax.Array, space: Space, signed: bool = True) -> tuple[jax.Array, jax.Array]:
    sign = -1 if signed else 1
    g, h, x = jnp.split(vector, [space.inequalities, space.inequalities + space.equalities])
    return jnp.concatenate([g, sign * x, x]), h


def kkt_multipliers(iterate: PrimalDual, included: jax.Array, space: Space) -> jax.Array:
    """The iterate's z and y in the KKT layout, with 0 for the inequalities that are not `included`."""
    return to_kkt_layout(jnp.where(included, iterate.duals, 0), iterate.multipliers, space)


def multipliers_of_g_and_h(iterate: PrimalDual, space: Space) -> jax.Array:
    return kkt_multipliers(iterate, existing_inequalities(space), space)[: space.inequalities + space.equalities]


def has_gradient(point: Linearisation) -> jax.Array:
    """A mask of g and h."""
    return matvec(point.absolute().jacobian, jnp.ones_like(point.x)) > 0


def with_gradient(multipliers: jax.Array, point: Linearisation) -> jax.Array:
    """The multipliers of g and h, with 0 for a constraint without a gradient, which would keep any earlier value."""
    return jnp.where(has_gradient(point), multipliers, 0)
