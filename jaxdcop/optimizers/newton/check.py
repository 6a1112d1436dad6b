"""The optimality check that ends the main iteration, and what follows from it. The first row that fits applies.

| Condition | What comes next |
|---|---|
| the second-order sufficient conditions hold | `CONVERGED` |
| x may be a saddle or a maximum (`_should_perturb`) | a restart from a point nearby |
| x would be `DEGENERATE` after a cold start, and may be a point of inflection | a restart from beyond it |
| few checks have failed so far | the main iteration, with a smaller μ |
| x is a KKT point, and no direction of negative curvature is known to be feasible | `DEGENERATE` |
| otherwise | `STALLED` |
"""

import jax
import jax.numpy as jnp

from jaxdcop._support import loops
from jaxdcop._support.trees import tree_where
from jaxdcop.linalg.matrices import finite
from jaxdcop.optimality.certificate import Examination, confirmed_by_probes, degeneracy_roles, examine, relative_length
from jaxdcop.optimizers.base import Oracle
from jaxdcop.optimizers.newton import tuning
from jaxdcop.optimizers.newton.constraints import kkt_multipliers, multipliers_of_g_and_h
from jaxdcop.optimizers.newton.restart import restarted
from jaxdcop.optimizers.newton.state import RUNNING, IterationState
from jaxdcop.optimizers.perturbation import MAX_PERTURBATIONS
from jaxdcop.problem.space import Space
from jaxdcop.results.status import Cause, Status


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
        ready_for_check=jnp.bool(False),
    )
    perturbs = ~certified & derivatives_match & _should_perturb(state, examination, is_last)
    # The steps shrink as slowly towards the inflection of x³ as towards the minimum of x⁴. Only the far side differs.
    # Once they are negligible, what shows such a point is that the probes do not confirm its positive curvature.
    approaches_slowly = ~examination.negligible_step | examination.sufficient
    may_be_inflection = degenerate & approaches_slowly & ~state.started_warm & (state.perturbations == 0)
    direction = finite(examination.step / relative_length(examination.step, examination.scaling))
    start = point.x + jnp.where(may_be_inflection, tuning.BEYOND_INFLECTION * direction, 0)
    restart = restarted(checked, start, examination.scaling.reference, space)
    return tree_where(perturbs | may_be_inflection, restart, checked)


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
