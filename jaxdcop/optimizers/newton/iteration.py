"""The loop of one environment: take the derivatives, step, and once the steps have converged, check optimality."""

import jax
import jax.numpy as jnp

from jaxdcop._support import loops
from jaxdcop._support.trees import tree_where
from jaxdcop.linalg.matrices import Matrix, finite, masked, matvec
from jaxdcop.optimality.linearisation import Linearisation
from jaxdcop.optimizers.base import Oracle
from jaxdcop.optimizers.newton import tuning
from jaxdcop.optimizers.newton.check import check_optimality
from jaxdcop.optimizers.newton.constraints import multipliers_of_g_and_h, with_gradient
from jaxdcop.optimizers.newton.restart import restarted
from jaxdcop.optimizers.newton.restoration import smoothed_violation
from jaxdcop.optimizers.newton.state import RUNNING, IterationState, Limits, PrimalDual, with_best
from jaxdcop.optimizers.newton.step import take_step
from jaxdcop.optimizers.perturbation import MAX_PERTURBATIONS
from jaxdcop.problem.points import Evaluated, evaluated_from_vector
from jaxdcop.problem.space import Space
from jaxdcop.results.result import History
from jaxdcop.results.status import Cause, Status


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
        ready_for_check=false,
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
    """Iterate until the point is ready for the optimality check, and check it. If `single`, iterate only once.

    With the check outside the loop, under `vmap` it runs when all runs are ready, and not whenever one is.
    """
    if single:
        state = _iterate(state, oracle, limits, space)
        state = loops.cond(state.ready_for_check, lambda: check_optimality(state, oracle, space), lambda: state)
    else:
        state = loops.while_loop(
            lambda current: _can_continue(current, oracle, limits) & ~current.ready_for_check,
            lambda current: _iterate(current, oracle, limits, space),
            state,
        )
        state = tree_where(state.ready_for_check, check_optimality(state, oracle, space), state)
    return _stop_if_out_of_budget(state, oracle, limits)


def _iterate(state: IterationState, oracle: Oracle, limits: Limits, space: Space) -> IterationState:
    """Take the derivatives at the iterate, and step unless they are wanted for the optimality check."""
    values, gradient, jacobian = oracle.first(state.iterate.x)
    point = _linearise(state, values, gradient, jacobian, oracle, space)
    first_order = jax.tree.leaves((point.values, point.gradient, point.jacobian))
    is_finite = jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in first_order]))
    state = with_best(state, evaluated_from_vector(point.x, point.values, space))
    state = state._replace(
        point=point,
        ready_for_check=state.wants_check & is_finite,
        evaluations=state.evaluations + oracle.derivative_cost,
        iterations=state.iterations + 1,
        flat_start=state.flat_start & ((state.iterations > 0) | jnp.all(point.gradient == 0)),
        status=jnp.where(is_finite, state.status, Status.STALLED).astype(jnp.int32),
        cause=jnp.where(is_finite, state.cause, Cause.DERIVATIVES_NOT_FINITE).astype(jnp.int32),
    )

    def without_step() -> IterationState:
        # `point` lacks the derivatives by the fixed variables, whose bounds cancel them.
        multipliers = with_gradient(multipliers_of_g_and_h(state.iterate, space), point)
        updated = state._replace(fixed_multipliers=-gradient - matvec(jacobian.T, multipliers))
        # A derivative is often infinite just at the start, as that of a square root or a norm is at 0.
        at_start = state.iterations == state.perturbations + 1
        restarts = ~is_finite & at_start & (state.perturbations < MAX_PERTURBATIONS)
        return tree_where(restarts, restarted(state, state.best.x, 1 + jnp.abs(state.best.x), space), updated)

    state = loops.cond(
        state.ready_for_check | ~is_finite, without_step, lambda: take_step(state, oracle, limits.accuracy, space)
    )
    return _record_history(state)


def _linearise(
    state: IterationState, values: jax.Array, gradient: jax.Array, jacobian: Matrix, oracle: Oracle, space: Space
) -> Linearisation:
    """The values and first derivatives at the iterate, and the Hessian of the current phase's Lagrangian."""
    x = state.iterate.x
    multipliers = multipliers_of_g_and_h(state.iterate, space) * state.has_multipliers
    slopes = smoothed_violation(values, state.smoothing, state.dual_slopes, space).slopes
    objective_weight = 1.0 - state.restoring[None]
    constraint_weights = jnp.where(state.restoring, slopes, multipliers)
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
