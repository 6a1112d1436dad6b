"""The loop of one environment: take the derivatives, step, and once the steps have converged, check optimality."""

import jax
import jax.numpy as jnp

from jaxdcop._support import loops
from jaxdcop._support.sparse import finite, masked
from jaxdcop._support.trees import tree_where
from jaxdcop.kkt.certificate import confirmed_by_probes, examine
from jaxdcop.kkt.linearisation import Linearisation
from jaxdcop.model.evaluation import Evaluated, evaluated_from_vector
from jaxdcop.model.result import History
from jaxdcop.model.space import Space
from jaxdcop.model.status import Status
from jaxdcop.optimizers.base import Oracle
from jaxdcop.optimizers.newton import tuning
from jaxdcop.optimizers.newton.constraints import existing_inequalities, kkt_multipliers
from jaxdcop.optimizers.newton.restoration import smoothed_violation
from jaxdcop.optimizers.newton.state import RUNNING, IterationState, PrimalDual, with_best
from jaxdcop.optimizers.newton.step import take_step


def initial_state(
    iterate: PrimalDual, warm: jax.Array, first: Evaluated, history_length: int, oracle: Oracle, max_iterations: int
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
    state = IterationState(
        iterate=iterate,
        point=placeholder,
        barrier=zero,
        final_gap_share=zero + tuning.FINAL_GAP_SHARE,
        regularisation=zero,
        constraint_scale=placeholder.values[1:],
        funnel=zero,
        step_limit=zero + tuning.STEP_LIMIT,
        active=jnp.zeros(len(iterate.slacks), bool),
        checked_multipliers=jnp.zeros(len(placeholder.values) - 1 + len(iterate.x)),
        needs_initialisation=~false,
        warm=warm,
        restoring=false,
        smoothing=zero + 1,
        restoration_target=zero,
        short_steps=zero_count,
        wants_check=false,
        ready_for_check=false,
        status=jnp.int32(RUNNING),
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
    return _stop_if_out_of_budget(state, oracle, max_iterations)


def advance(state: IterationState, oracle: Oracle, max_iterations: int, space: Space, single: bool) -> IterationState:
    """Iterate until the point is ready for the optimality check, and check it. If `single`, iterate only once.

    With the check outside the loop, under `vmap` it runs when all runs are ready, and not whenever one is.
    """
    if single:
        state = _iterate(state, oracle, space)
        state = loops.cond(state.ready_for_check, lambda: _check_optimality(state, oracle, space), lambda: state)
    else:
        state = loops.while_loop(
            lambda current: _can_continue(current, oracle, max_iterations) & ~current.ready_for_check,
            lambda current: _iterate(current, oracle, space),
            state,
        )
        state = tree_where(state.ready_for_check, _check_optimality(state, oracle, space), state)
    return _stop_if_out_of_budget(state, oracle, max_iterations)


def _iterate(state: IterationState, oracle: Oracle, space: Space) -> IterationState:
    """Take the derivatives at the iterate, and step unless they are wanted for the optimality check."""
    point = _linearise(state, oracle, space)
    first_order = jax.tree.leaves((point.values, point.gradient, point.jacobian))
    is_finite = jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in first_order]))
    state = with_best(state, evaluated_from_vector(point.x, point.values, space))
    state = state._replace(
        point=point,
        ready_for_check=state.wants_check & is_finite,
        evaluations=state.evaluations + oracle.derivative_cost,
        iterations=state.iterations + 1,
        status=jnp.where(is_finite, state.status, Status.STALLED).astype(jnp.int32),
    )
    state = loops.cond(state.ready_for_check | ~is_finite, lambda: state, lambda: take_step(state, oracle, space))
    return _record_history(state)


def _linearise(state: IterationState, oracle: Oracle, space: Space) -> Linearisation:
    """The values and first derivatives at the iterate, and the Hessian of the current phase's Lagrangian."""
    x = state.iterate.x
    values, gradient, jacobian = oracle.first(x)
    multipliers = _multipliers_of_g_and_h(state, space) * state.has_multipliers
    slopes = smoothed_violation(values, state.smoothing, space).slopes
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


def _multipliers_of_g_and_h(state: IterationState, space: Space) -> jax.Array:
    multipliers = kkt_multipliers(state.iterate, existing_inequalities(space), space)
    return multipliers[: space.inequalities + space.equalities]


def _record_history(state: IterationState) -> IterationState:
    """Write this iteration's entry, and all later ones in case it is the last."""
    latest = History(state.best.f, state.best.violation, state.evaluations)
    from_now_on = jnp.arange(len(state.history.f)) >= state.iterations - 1
    history = jax.tree.map(lambda new, old: jnp.where(from_now_on, new, old), latest, state.history)
    return state._replace(history=history)


def _check_optimality(state: IterationState, oracle: Oracle, space: Space) -> IterationState:
    """Test the second-order sufficient conditions on the estimated active set. If they fail, let μ fall further."""
    point = state.point
    examination = examine(point, kkt_multipliers(state.iterate, state.active, space), space, oracle.smooth)
    confirmed, has_kink = confirmed_by_probes(point, examination, oracle.gradient, space, oracle.smooth)

    # A wrong sparsity pattern must not lead to a certificate.
    weights = jnp.concatenate([jnp.ones(1), _multipliers_of_g_and_h(state, space)])
    scales = (examination.scaling.variables * space.continuous, examination.scaling.objective)
    derivatives_match = oracle.matches_products(point.x, weights, (point.jacobian, point.hessian), scales)
    certified = confirmed & derivatives_match
    stationary = examination.kkt_point & derivatives_match & ~has_kink

    checks = state.checks + 1
    is_last = (checks >= tuning.MAX_CHECKS) | (stationary & (checks >= tuning.MAX_CHECKS_IF_STATIONARY))
    if_uncertified = jnp.where(is_last, jnp.where(stationary, Status.DEGENERATE, Status.STALLED), RUNNING)
    return state._replace(
        status=jnp.where(certified, Status.CONVERGED, if_uncertified).astype(jnp.int32),
        checks=checks,
        checked_multipliers=finite(examination.multipliers),
        final_gap_share=state.final_gap_share / tuning.FINAL_GAP_DIVISOR,
        evaluations=state.evaluations + oracle.check_cost,
        wants_check=jnp.bool(False),
        ready_for_check=jnp.bool(False),
    )


def _can_continue(state: IterationState, oracle: Oracle, max_iterations: int) -> jax.Array:
    """Whether another iteration is allowed. It must leave enough of the budget for the optimality check."""
    within_budget = state.evaluations <= oracle.budget - oracle.derivative_cost - oracle.check_cost
    return (state.status == RUNNING) & (state.iterations < max_iterations) & within_budget


def _stop_if_out_of_budget(state: IterationState, oracle: Oracle, max_iterations: int) -> IterationState:
    out_of_budget = (state.status == RUNNING) & ~_can_continue(state, oracle, max_iterations)
    return state._replace(status=jnp.where(out_of_budget, Status.OUT_OF_BUDGET, state.status).astype(jnp.int32))
