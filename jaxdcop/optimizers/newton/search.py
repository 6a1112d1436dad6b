"""The interior-point iteration: derivatives, a step, and when it has settled, the certificate."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdcop._support import loops
from jaxdcop._support.sparse import finite, masked
from jaxdcop._support.trees import tree_where
from jaxdcop.kkt.certificate import Linearisation, confirmed_by_probes, examine
from jaxdcop.model.evaluation import Evaluated, evaluated_from_vector
from jaxdcop.model.space import Space
from jaxdcop.model.status import Status
from jaxdcop.optimizers.base import Oracle
from jaxdcop.optimizers.newton.barrier import smoothed
from jaxdcop.optimizers.newton.direction import (
    PrimalDual,
    by_row,
    present,
)
from jaxdcop.optimizers.newton.state import RUNNING, Search, with_best
from jaxdcop.optimizers.newton.step import LONGEST_STEP, advanced

_GAP_MARGIN = 0.01  # the last duality gap, as a share of the gain that the certificate allows
_MOST_CHECKS, _CHECKS_OF_DEGENERATE = 6, 3  # after each, the barrier falls further


def _constraint_weights(search: Search, space: Space) -> jax.Array:
    duals = jnp.where(present(space), search.iterate.duals, 0)
    return by_row(duals, search.iterate.multipliers, space)[: space.inequalities + space.equalities]


def _iteration(search: Search, oracle: Oracle, most_iterations: Any, space: Space) -> Search:
    """Take the derivatives at the iterate, and step on unless it is ready for the certificate."""
    iterate, free = search.iterate, space.continuous
    values, gradient, jacobian = oracle.first(iterate.x)
    weights = _constraint_weights(search, space)
    weights = jnp.where(
        search.restoring, smoothed(values, search.smoothing, space)[1].slopes, weights * (search.warm | ~search.fresh)
    )
    hessian = oracle.second(iterate.x, jnp.concatenate([1.0 - search.restoring[None], weights]))
    gradient, jacobian, hessian = (
        jnp.where(free, gradient, 0),
        masked(jacobian, None, free),
        masked(hessian, free, free),
    )
    # A second derivative that is not finite, as of x^1.5 at 0, is left to the regularisation.
    point = Linearisation(iterate.x, values, gradient, jacobian, finite(hessian))
    usable = jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(point[1:4])]))
    search = with_best(search, evaluated_from_vector(iterate.x, values, space))._replace(
        point=point,
        ready=search.settled & usable,
        evaluations=search.evaluations + oracle.derivative_cost,
        iterations=search.iterations + 1,
        status=jnp.where(usable, search.status, Status.STALLED).astype(jnp.int32),
    )
    search = loops.cond(search.ready | ~usable, lambda: search, lambda: advanced(search, oracle, space))
    latest, slots = (search.best.f, search.best.violation, search.evaluations), jnp.arange(len(search.trail[0]))
    trail = tuple(
        jnp.where(slots >= search.iterations - 1, new, old) for new, old in zip(latest, search.trail, strict=True)
    )
    return search._replace(trail=trail)


def _checked(search: Search, oracle: Oracle, space: Space) -> Search:
    point, iterate = search.point, search.iterate
    guess = by_row(jnp.where(search.active, iterate.duals, 0), iterate.multipliers, space)
    examined = examine(point, guess, space, oracle.smooth)
    certified, kink = confirmed_by_probes(point, examined, oracle.gradient, space, oracle.smooth)
    weights = jnp.concatenate([jnp.ones(1), _constraint_weights(search, space)])
    scales = (examined.scaling.variables * space.continuous, examined.scaling.objective)
    true_derivatives = oracle.matches_products(point.x, weights, (point.jacobian, point.hessian), scales)
    certified &= true_derivatives
    stationary = examined.stationary & true_derivatives & ~kink
    checks = search.checks + 1
    last = (checks >= _MOST_CHECKS) | (stationary & (checks >= _CHECKS_OF_DEGENERATE))
    status = jnp.where(last, jnp.where(stationary, Status.DEGENERATE, Status.STALLED), RUNNING)
    return search._replace(
        status=jnp.where(certified, Status.CONVERGED, status).astype(jnp.int32),
        checks=checks,
        certified=finite(examined.multipliers),
        last_barrier_share=search.last_barrier_share / 100,
        evaluations=search.evaluations + oracle.check_cost,
        settled=jnp.bool(False),
        ready=jnp.bool(False),
    )


def started(
    start: PrimalDual,
    warm: jax.Array,
    best: Evaluated,
    slots: int,
    oracle: Oracle,
    most_iterations: Any,
    space: Space,
) -> Search:
    """The state before the first iteration. The evaluation of `best` has been spent."""
    zero, no, none = jnp.zeros((), float), jnp.bool(False), jnp.int32(0)

    def linearised(x: jax.Array) -> Linearisation:
        values, gradient, jacobian = oracle.first(x)
        return Linearisation(x, values, gradient, jacobian, oracle.second(x, values))

    point = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), jax.eval_shape(linearised, start.x))
    search = Search(
        iterate=start,
        point=point,
        barrier=zero,
        last_barrier_share=zero + _GAP_MARGIN,
        regularisation=zero,
        row_scale=point.values[1:],
        funnel=zero,
        longest=zero + LONGEST_STEP,
        active=jnp.zeros(len(start.slacks), bool),
        certified=jnp.zeros(len(point.values) - 1 + len(start.x)),
        fresh=~no,
        warm=warm,
        restoring=no,
        smoothing=zero + 1,
        to_restore=zero,
        short_steps=none,
        settled=no,
        ready=no,
        status=jnp.int32(RUNNING),
        checks=none,
        iterations=none,
        evaluations=none + 1,
        best=best,
        trail=tuple(jnp.full(slots, each) for each in (best.f, best.violation, none + 1)),
    )

    return _ended_if_out_of_budget(search, oracle, most_iterations)


def _goes_on(search: Search, oracle: Oracle, most_iterations: Any) -> jax.Array:
    """The budget always leaves enough for the optimality check."""
    affordable = search.evaluations <= oracle.budget - oracle.derivative_cost - oracle.check_cost
    return (search.status == RUNNING) & (search.iterations < most_iterations) & affordable


def _ended_if_out_of_budget(search: Search, oracle: Oracle, most_iterations: Any) -> Search:
    out_of_budget = (search.status == RUNNING) & ~_goes_on(search, oracle, most_iterations)
    return search._replace(status=jnp.where(out_of_budget, Status.OUT_OF_BUDGET, search.status).astype(jnp.int32))


def stepped(search: Search, oracle: Oracle, most_iterations: Any, space: Space, single: bool) -> Search:
    """Iterate until the point is ready for the optimality check, and check it. If `single`, iterate only once.

    With the check outside the loop, under `vmap` it runs when all runs are ready, and not whenever one is.
    """
    if single:
        search = _iteration(search, oracle, most_iterations, space)
        search = loops.cond(search.ready, lambda: _checked(search, oracle, space), lambda: search)
    else:
        search = loops.while_loop(
            lambda each: _goes_on(each, oracle, most_iterations) & ~each.ready,
            lambda each: _iteration(each, oracle, most_iterations, space),
            search,
        )
        search = tree_where(search.ready, _checked(search, oracle, space), search)
    return _ended_if_out_of_budget(search, oracle, most_iterations)
