"""`Newton`: where each environment's search starts, and which point it reports."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support import loops
from jaxdcop._support.errors import checked_integer
from jaxdcop._support.settings import check_number
from jaxdcop._support.trees import tree_where
from jaxdcop.linalg.matrices import Matrix, finite, masked, matvec, max_norm
from jaxdcop.optimality.certificate import (
    Examination,
    confirmed_by_probes,
    degeneracy_roles,
    examine,
    relative_length,
    residual_roles,
    tolerances,
)
from jaxdcop.optimality.linearisation import Linearisation, Scaling, scaling_at
from jaxdcop.optimizers.base import Optimizer
from jaxdcop.optimizers.newton import tuning
from jaxdcop.optimizers.newton.direction import SmoothedViolation, violation_to_restore
from jaxdcop.optimizers.newton.state import (
    READY_FOR_CHECK,
    RUNNING,
    WANTS_RESTART,
    IterationState,
    Limits,
    LocalSolution,
    Oracle,
    PrimalDual,
    count_at_least_one,
    existing_inequalities,
    kkt_multipliers,
    multipliers_of_g_and_h,
    to_kkt_layout,
    with_gradient,
)
from jaxdcop.optimizers.newton.step import cold_start_point, pushed_inside, take_step
from jaxdcop.optimizers.perturbation import MAX_PERTURBATIONS, perturbed
from jaxdcop.problem.points import Evaluated, better, evaluated_from_vector
from jaxdcop.problem.space import Space
from jaxdcop.results.result import History, Report
from jaxdcop.results.status import Cause, Findings, Status

# ----------------------------------------------------------------------------------------------------------------------
# The optimality check that ends the main iteration, and what follows from it. The first row that fits applies.
#
# | Condition | What comes next |
# |---|---|
# | the second-order sufficient conditions hold | `CONVERGED` |
# | x may be a saddle or a maximum (`_should_perturb`) | a restart from a point nearby |
# | x would be `DEGENERATE` after a cold start, and may be a point of inflection | a restart from beyond it |
# | few checks have failed so far | the main iteration, with a smaller μ |
# | x is a KKT point, and no direction of negative curvature is known to be feasible | `DEGENERATE` |
# | otherwise | `STALLED` |


def check_optimality(state: IterationState, oracle: Oracle, space: Space) -> IterationState:
    """Test the second-order sufficient conditions on the estimated active set."""
    point = state.point
    examination = examine(point, kkt_multipliers(state.iterate, state.active, space), space, oracle.smooth)
    confirmed, has_kink = confirmed_by_probes(point, examination, oracle.gradient, space, oracle.smooth)

    # A wrong sparsity pattern must not lead to a certificate.
    weights = jnp.concatenate([jnp.ones(1), multipliers_of_g_and_h(state.iterate, space)])
    scales = (examination.scaling.variables * space.continuous, examination.scaling.objective)
    derivatives_match = oracle.matches_products(point.x, weights, (point.jacobian, point.hessian), scales)
    certified = confirmed & derivatives_match
    # Weakly active constraints may block every direction of negative curvature.
    is_saddle = examination.negative_curvature & examination.conditions.strict_complementarity
    stationary = examination.kkt_point & derivatives_match & ~has_kink

    checks = state.checks + 1
    # With a clear active set, another check would see the same if no step is left, or if curvature is lacking again.
    conditions = examination.conditions
    is_settled = examination.negligible_step | (~conditions.positive_curvature & (checks > 1))
    is_settled &= conditions.strict_complementarity & ~examination.sufficient
    is_last = (checks >= tuning.MAX_CHECKS) | (stationary & (is_settled | (checks >= tuning.MAX_CHECKS_IF_STATIONARY)))
    degenerate = is_last & stationary & ~is_saddle & ~certified
    if_uncertified = jnp.where(is_last, jnp.where(degenerate, Status.DEGENERATE, Status.STALLED), RUNNING)
    cause = jnp.where(examination.negative_curvature & ~degenerate, Cause.NEGATIVE_CURVATURE, Cause.NONE)
    cause = jnp.where(has_kink, Cause.KINK, cause)
    cause = jnp.where(derivatives_match, cause, Cause.WRONG_SPARSITY)
    checked = state._replace(
        status=jnp.where(certified, Status.CONVERGED, if_uncertified).astype(jnp.int32),
        cause=jnp.where(is_last, cause, Cause.NONE).astype(jnp.int32),
        roles=loops.when(degenerate, lambda each: degeneracy_roles(each, examination, space), point, state.roles),
        checks=checks,
        checked_multipliers=finite(examination.multipliers),
        final_gap_share=state.final_gap_share / tuning.FINAL_GAP_DIVISOR,
        evaluations=state.evaluations + oracle.check_cost,
        wants_check=jnp.bool(False),
        reference=examination.scaling.reference,
    )
    perturbs = ~certified & derivatives_match & _should_perturb(state, examination, is_last)
    # The steps shrink as slowly towards the inflection of x³ as towards the minimum of x⁴. Only the far side differs.
    # Once they are negligible, what shows such a point is that the probes do not confirm its positive curvature.
    approaches_slowly = ~examination.negligible_step | examination.sufficient
    may_be_inflection = degenerate & approaches_slowly & ~state.started_warm & (state.perturbations == 0)
    direction = finite(examination.step / relative_length(examination.step, examination.scaling))
    return checked._replace(
        iterate=state.iterate._replace(
            x=point.x + jnp.where(may_be_inflection, tuning.BEYOND_INFLECTION * direction, 0)
        ),
        status=jnp.where(perturbs | may_be_inflection, WANTS_RESTART, checked.status),
    )


def _should_perturb(state: IterationState, examination: Examination, is_last: jax.Array) -> jax.Array:
    """Whether the curvature is negative, or the derivatives cannot tell x from a maximum."""
    conditions = examination.conditions
    # Until the last check, a wrong estimate of the active set may explain it, unless the last step saw it too.
    step_saw_it = state.regularisation > 0
    may_be_kkt_point = examination.kkt_point | ~jnp.all(jnp.isfinite(examination.step))
    negative = examination.negative_curvature & conditions.feasible & may_be_kkt_point & (step_saw_it | is_last)

    behind_weak_constraint = examination.kkt_point & ~conditions.strict_complementarity & step_saw_it
    flat_start = state.flat_start & ~conditions.positive_curvature
    suspect = (behind_weak_constraint | flat_start) & (state.perturbations == 0)
    return (negative & (state.perturbations < MAX_PERTURBATIONS)) | suspect


# ----------------------------------------------------------------------------------------------------------------------
# Starting again beside a point at which the iteration has ended, though it may be no minimum. See `perturbation`.


def _restarted(state: IterationState, space: Space) -> IterationState:
    """A cold start of the current phase, from a perturbation of the iterate."""
    start = cold_start_point(perturbed(state.iterate.x, state.reference, state.perturbations, space), space)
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
        wants_check=jnp.bool(False),
        checks=jnp.int32(0),
        status=jnp.int32(RUNNING),
        cause=jnp.int32(Cause.NONE.value),
    )


# ----------------------------------------------------------------------------------------------------------------------
# The loop of one environment: take the derivatives, step, and once the steps have converged, check optimality.


def initial_state(
    iterate: PrimalDual, warm: jax.Array, first: Evaluated, history_length: int, oracle: Oracle, limits: Limits
) -> IterationState:
    """The state before the first iteration. One evaluation has been spent, on `first`."""

    def linearisation(x: jax.Array) -> Linearisation:
        values, gradient, jacobian = oracle.first(x)
        return Linearisation(x, values, gradient, jacobian, oracle.second(x, values))

    shapes = jax.eval_shape(linearisation, iterate.x)
    placeholder = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    zero = jnp.zeros((), float)
    zero_count = jnp.int32(0)
    false = jnp.bool(False)
    evaluations = zero_count + 1
    size = len(placeholder.values) - 1 + len(iterate.x)
    state = IterationState(
        iterate=iterate,
        point=placeholder,
        barrier=zero,
        final_gap_share=zero + tuning.FINAL_GAP_SHARE,
        regularisation=zero,
        constraint_scale=placeholder.values[1:],
        funnel=zero,
        step_limit=zero + tuning.STEP_LIMIT,
        started_warm=warm,
        last_step_norm=zero + jnp.inf,
        last_decrease_negligible=false,
        penalty_factor=zero + 1,
        back_off_factor=zero + 1,
        rejected_trials=zero_count,
        reference=jnp.ones_like(iterate.x),
        active=jnp.zeros(len(iterate.slacks), bool),
        checked_multipliers=jnp.zeros(size),
        fixed_multipliers=jnp.full_like(iterate.x, jnp.nan),
        needs_initialisation=~false,
        warm=warm,
        restoring=false,
        was_restored=false,
        smoothing=zero + 1,
        dual_slopes=jnp.zeros((2, placeholder.constraint_count)),
        restoration_target=zero,
        short_steps=zero_count,
        wants_check=false,
        status=jnp.int32(RUNNING),
        cause=jnp.int32(Cause.NONE.value),
        roles=jnp.zeros(size, jnp.int32),
        flat_start=~warm,
        perturbations=zero_count,
        checks=zero_count,
        iterations=zero_count,
        evaluations=evaluations,
        best=first,
        history=History(
            f=jnp.full(history_length, first.f),
            violation=jnp.full(history_length, first.violation),
            evaluations=jnp.full(history_length, evaluations),
        ),
    )
    return _stop_if_out_of_budget(state, oracle, limits)


def advance(state: IterationState, oracle: Oracle, limits: Limits, space: Space, single: bool) -> IterationState:
    """Iterate until the search ends, or needs the optimality check or a restart. If `single`, iterate only once.

    With those two outside the loop, in lockstep they run when all instances have stopped, and not whenever one has.
    """
    last_iteration = state.iterations + 1

    def continues(current: IterationState) -> jax.Array:
        return _can_continue(current, oracle, limits) & (current.iterations < last_iteration if single else True)

    state = loops.while_loop(continues, lambda current: _iterate(current, oracle, limits, space), state)
    checked = loops.cond(state.status == READY_FOR_CHECK, lambda: check_optimality(state, oracle, space), lambda: state)
    state = loops.cond(checked.status == WANTS_RESTART, lambda: _restarted(checked, space), lambda: checked)
    return _stop_if_out_of_budget(state, oracle, limits)


def _iterate(before: IterationState, oracle: Oracle, limits: Limits, space: Space) -> IterationState:
    """Take the derivatives at the iterate, and step unless they are wanted for the optimality check."""
    values, gradient, jacobian = oracle.first(before.iterate.x)
    violation = violation_to_restore(before, values, space)
    point = _linearise(before, values, gradient, jacobian, violation, oracle, space)
    first_order = jax.tree.leaves((point.values, point.gradient, point.jacobian))
    is_finite = jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in first_order]))
    state = before._replace(
        point=point,
        evaluations=before.evaluations + oracle.derivative_cost,
        iterations=before.iterations + 1,
        flat_start=before.flat_start & ((before.iterations > 0) | jnp.all(point.gradient == 0)),
    )

    def for_check() -> IterationState:
        # `point` lacks the derivatives by the fixed variables, whose bounds cancel them.
        multipliers = with_gradient(multipliers_of_g_and_h(state.iterate, space), point)
        fixed_multipliers = -gradient - matvec(jacobian.T, multipliers)
        return state._replace(fixed_multipliers=fixed_multipliers, status=jnp.int32(READY_FOR_CHECK))

    def without_derivatives() -> IterationState:
        # A derivative is often infinite just at the start, as that of a square root or a norm is at 0.
        at_start = state.iterations == state.perturbations + 1
        restarts = at_start & (state.perturbations < MAX_PERTURBATIONS)
        return state._replace(
            iterate=state.iterate._replace(x=jnp.where(restarts, state.best.x, state.iterate.x)),
            reference=1 + jnp.abs(state.best.x),
            status=jnp.where(restarts, WANTS_RESTART, Status.STALLED).astype(jnp.int32),
            cause=jnp.int32(Cause.DERIVATIVES_NOT_FINITE.value),
        )

    branches = [lambda: take_step(state, violation, oracle, limits.accuracy, space), for_check, without_derivatives]
    after = _record_history(loops.switch(jnp.where(is_finite, state.wants_check * 1, 2), branches))
    # The next turn finds the same direction again, and takes the next trial point along it.
    is_unfinished = loops.in_lockstep(after.rejected_trials) & (after.rejected_trials > 0)
    return loops.cond(is_unfinished, lambda: before._replace(rejected_trials=after.rejected_trials), lambda: after)


def _linearise(
    state: IterationState,
    values: jax.Array,
    gradient: jax.Array,
    jacobian: Matrix,
    violation: SmoothedViolation,
    oracle: Oracle,
    space: Space,
) -> Linearisation:
    """The values and first derivatives at the iterate, and the Hessian of the current phase's Lagrangian."""
    x = state.iterate.x
    multipliers = multipliers_of_g_and_h(state.iterate, space) * state.has_multipliers
    objective_weight = 1.0 - state.restoring[None]
    constraint_weights = jnp.where(state.restoring, violation.slopes, multipliers)
    hessian = oracle.second(x, jnp.concatenate([objective_weight, constraint_weights]))

    free = space.continuous
    return Linearisation(
        x=x,
        values=values,
        gradient=jnp.where(free, gradient, 0),
        jacobian=masked(jacobian, None, free),
        # A second derivative that is not finite, as of x^1.5 at 0, is left to the regularisation.
        hessian=finite(masked(hessian, free, free)),
    )


def _record_history(state: IterationState) -> IterationState:
    """Write this iteration's entry, and all later ones in case it is the last."""
    latest = History(state.best.f, state.best.violation, state.evaluations)
    from_now_on = jnp.arange(len(state.history.f)) >= state.iterations - 1
    history = jax.tree.map(lambda new, old: jnp.where(from_now_on, new, old), latest, state.history)
    return state._replace(history=history)


def _can_continue(state: IterationState, oracle: Oracle, limits: Limits) -> jax.Array:
    """Whether another iteration is allowed. It must leave enough of the budget for the optimality check."""
    within_budget = state.evaluations <= oracle.budget - oracle.derivative_cost - oracle.check_cost
    return (state.status == RUNNING) & (state.iterations < limits.iterations) & within_budget


def _stop_if_out_of_budget(state: IterationState, oracle: Oracle, limits: Limits) -> IterationState:
    out_of_budget = (state.status == RUNNING) & ~_can_continue(state, oracle, limits)
    at_iteration_limit = out_of_budget & (state.iterations >= limits.iterations)
    return state._replace(
        status=jnp.where(out_of_budget, Status.OUT_OF_BUDGET, state.status).astype(jnp.int32),
        cause=jnp.where(at_iteration_limit, Cause.ITERATION_LIMIT, state.cause).astype(jnp.int32),
    )


class WarmStart(NamedTuple):
    """What one environment's solution passes to the next, for n variables, m inequalities and p equalities."""

    duals: jax.Array  # (m + 2n,) z
    multipliers: jax.Array  # (p,) y
    variable_scales: jax.Array  # (n,)
    objective_scale: jax.Array
    valid: jax.Array  # whether that search succeeded


class Newton(Optimizer):
    """A primal-dual interior-point method with exact, sparse second derivatives. It finds a local minimum.

    After a change it starts from the last solution and its multipliers, so its first step is the KKT system's
    prediction of the new solution. It stops when the optimality certificate holds, and draws no random numbers.
    The problem's functions must be differentiable by JAX.

    It calls the problem itself, and so has no `ask` or `tell`.
    The docstring of `jaxdcop.optimizers.newton` gives the equations.

    Args:
        population_size: must be 1, since the method has a single iterate.
        iterations: the largest number of iterations in one environment.
        accuracy: the error in f, relative to max(|f|, `accuracy`), at which it may stop with the status `ACCEPTABLE`.
            With 0 it goes on until it can certify the point.

    Examples:
        >>> import jaxdcop as jd
        >>> problem = jd.Problem(lambda x, p: (x[0] - 2) ** 2, inequalities=lambda x, p: x - p, bounds=([-5.0], [5.0]))
        >>> result = jd.solve(problem, [1.0, 3.0], solver=jd.optimizers.Newton(iterations=50))
        >>> result.x.round(3).tolist()
        [[1.0], [2.0]]
    """

    population_size: int = 1
    iterations: int = 500
    accuracy: float = 0.0

    def check(self) -> None:
        checked_integer("population_size (NP)", self.population_size, 1, 1)
        checked_integer("iterations", self.iterations, 1, 1_000_000)
        check_number("accuracy", self.accuracy, 0, 1)

    @property
    def _limits(self) -> Limits:
        return Limits(self.iterations, self.accuracy)

    def initial_memory(self, space: Space) -> WarmStart:
        """Placeholders, which lead to a cold start."""
        ones = jnp.ones(space.inequalities + 2 * space.dimension)
        return WarmStart(
            duals=ones,
            multipliers=jnp.zeros(space.equalities),
            variable_scales=jnp.ones(space.dimension),
            objective_scale=ones[0],
            valid=jnp.bool(False),
        )

    def start(self, oracle: Oracle, first: Evaluated, memory: WarmStart, space: Space, history: int) -> IterationState:
        """Start from the point `first`, moved strictly inside the bounds."""
        warm = memory.valid & jnp.isfinite(first.violation)
        iterate = PrimalDual(
            x=jnp.where(warm, _warm_start_point(first.x, memory, space), cold_start_point(first.x, space)),
            slacks=jnp.ones_like(memory.duals),
            duals=memory.duals,
            multipliers=memory.multipliers,
        )
        return initial_state(iterate, warm, first, history, oracle, self._limits)

    def step(self, oracle: Oracle, iteration: IterationState, space: Space, single: bool) -> IterationState:
        """Take one iteration if `single`, and otherwise all up to and including the next optimality check."""
        return advance(iteration, oracle, self._limits, space, single)

    def finished(self, iteration: IterationState) -> jax.Array:
        return iteration.status != RUNNING

    def report(self, iteration: IterationState, space: Space) -> Report:
        """The log shows the iterate whose derivatives the last iteration took."""
        point = iteration.point
        return Report(
            best=iteration.best.population,
            iterate=evaluated_from_vector(point.x, point.values, space).population,
            optimality_error=max_norm(_dual_residual(iteration, space)),
            evaluations=iteration.evaluations,
        )

    def solution(self, iteration: IterationState, first: Evaluated, space: Space) -> tuple[LocalSolution, WarmStart]:
        """Report the last iterate if it is stationary, and otherwise the best point that was evaluated."""
        point = iteration.point
        iterate = iteration.iterate
        stationary = (iteration.status == Status.CONVERGED) | (iteration.status == Status.DEGENERATE)
        estimates = kkt_multipliers(iterate, iteration.active, space)
        multipliers = jnp.where(stationary, iteration.checked_multipliers, estimates)
        scaling = scaling_at(point, multipliers, space)
        best = tree_where(stationary, evaluated_from_vector(point.x, point.values, space), iteration.best)

        # A better start is reported instead, unless its f is lower only by its use of the equality tolerance.
        penalty = tuning.EQUALITY_PENALTY_FACTOR * jnp.sum(jnp.abs(iterate.multipliers * first.equalities))
        keeps_start = stationary & better(first._replace(f=first.f + penalty), best)
        # The status and the multipliers hold for the start only if it is the same point, within the tolerance.
        same_point = jnp.all(jnp.abs(first.x - best.x) <= tolerances(first.x.dtype).step * scaling.reference)
        reports_other_point = keeps_start & ~same_point
        best = tree_where(keeps_start, first, best)

        # A restoration that has failed says nothing of a feasible point from before it.
        lost_feasibility = (iteration.status == Status.INFEASIBLE) & (best.violation == 0)
        status = jnp.where(reports_other_point | lost_feasibility, Status.STALLED, iteration.status)
        final_entry = History(best.f, best.violation, iteration.evaluations)
        solution = LocalSolution(
            best=best,
            status=status.astype(jnp.int32),
            evaluations=iteration.evaluations,
            history=jax.tree.map(lambda entries, final: entries.at[-1:].set(final), iteration.history, final_entry),
            findings=_findings(iteration, multipliers, scaling, space),
            checked_multipliers=jnp.where(
                best.violation > 0, _violation_multipliers(iteration, best, space), multipliers
            ),
        )
        warm_start = WarmStart(
            duals=iterate.duals,
            multipliers=iterate.multipliers,
            variable_scales=scaling.variables,
            objective_scale=scaling.objective,
            valid=(stationary & ~reports_other_point) | (iteration.status == Status.ACCEPTABLE),
        )
        return solution, warm_start


def _dual_residual(iteration: IterationState, space: Space) -> jax.Array:
    multipliers = kkt_multipliers(iteration.iterate, existing_inequalities(space), space)
    return iteration.point.lagrangian_gradient(multipliers)


def _violation_multipliers(iteration: IterationState, best: Evaluated, space: Space) -> jax.Array:
    """Estimates at an infeasible point: the slopes that restoration has found, or else the signs of the violations."""
    found = iteration.dual_slopes[0] - iteration.dual_slopes[1]
    signs = jnp.concatenate([1.0 * (best.inequalities > 0), jnp.sign(best.equalities)])
    return jnp.concatenate([jnp.where(jnp.any(found != 0), found, signs), jnp.zeros_like(best.x)])


def _findings(iteration: IterationState, multipliers: jax.Array, scaling: Scaling, space: Space) -> Findings:
    count = space.inequalities + space.equalities
    of_bounds = jnp.where(space.continuous, multipliers[count:], iteration.fixed_multipliers)
    if_stalled = residual_roles(_dual_residual(iteration, space) * scaling.variables, count)
    return Findings(
        multipliers=jnp.concatenate([with_gradient(multipliers[:count], iteration.point), of_bounds]),
        cause=iteration.cause,
        roles=jnp.where(iteration.status == Status.STALLED, if_stalled, iteration.roles),
        check_evaluations=jnp.int32(0),
    )


def _warm_start_point(x: jax.Array, last: WarmStart, space: Space) -> jax.Array:
    """Move each variable off its bound as far as the central path is, μ / z, for the dual that it had."""
    exists = existing_inequalities(space)
    barrier = tuning.WARM_BARRIER * last.objective_scale / count_at_least_one(exists)
    duals = jnp.where(exists, last.duals, 0)
    bound_duals = to_kkt_layout(duals, last.multipliers, space, signed=False)[-len(x) :]
    largest = jnp.sqrt(barrier / last.objective_scale) * last.variable_scales
    return pushed_inside(x, jnp.minimum(barrier / bound_duals, largest), space)
