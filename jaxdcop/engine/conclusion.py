"""The `Result` of one environment, from what a solver reports."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop.engine.method import Detection
from jaxdcop.problem.points import Population, Values
from jaxdcop.problem.space import Space
from jaxdcop.results.result import History, Result, split_multipliers
from jaxdcop.results.status import Cause, Diagnosis, Findings, Role, Status, is_success

# At an infeasible point, a message names the constraints and bounds that are this near their limits, relative to the
# violation or to 1 + |x|. A least violation is found to about this accuracy.
_NEAR_LIMIT = 1e-4


class Conclusion(NamedTuple):
    point: Population
    status: jax.Array
    findings: Findings
    values: Values  # at the point, if it is infeasible


def result_of(
    space: Space, conclusion: Conclusion, evaluations: jax.Array, history: History, detection: Detection
) -> Result:
    best, status, findings, _ = conclusion
    violation = jnp.where(space.valid, best.violation, jnp.inf)  # traced bounds could not be checked before
    status = jnp.where(jnp.isfinite(violation), status, Status.NOT_FINITE).astype(jnp.int32)
    success = is_success(status, findings.cause)
    changed = detection.alarms > 0
    # A certified point is reported in place of one that was better by rounding alone, so the history must agree.
    history_f = jnp.where(history.violation == 0, jnp.maximum(history.f, best.f), history.f)
    return Result(
        x=best.x,
        f=best.f,
        violation=violation,
        feasible=violation == 0,
        converged=status == Status.CONVERGED,
        evaluations=evaluations,
        changed=changed,
        sensitive=detection.sensitive & changed,
        alarms=detection.alarms,
        delay=detection.delay,
        history=history._replace(f=history_f),
        status=status,
        success=success,
        multipliers=split_multipliers(jnp.where(success, findings.multipliers, jnp.nan), space),
        diagnosis=_diagnosis(conclusion, space),
        state=None,
    )


def _diagnosis(conclusion: Conclusion, space: Space) -> Diagnosis:
    point, _, findings, (_, g, h) = conclusion
    infeasible = point.violation > 0
    beyond_limits = jnp.concatenate([g, jnp.abs(h) - space.equality_tolerance])
    violations = jnp.where(jnp.isfinite(beyond_limits), jnp.maximum(beyond_limits, 0), jnp.inf)

    to_lower = point.x - space.lower
    to_upper = space.upper - point.x
    at_bound = jnp.minimum(to_lower, to_upper) <= _NEAR_LIMIT * (1 + jnp.abs(point.x))
    at_limit = jnp.concatenate([jnp.abs(g) <= _NEAR_LIMIT * point.violation, jnp.zeros(len(h), bool), at_bound])
    return Diagnosis(
        cause=jnp.where(space.valid, findings.cause, Cause.INVALID_BOUNDS).astype(jnp.int32),
        roles=jnp.where(infeasible, jnp.where(at_limit, Role.AT_LIMIT, Role.NONE), findings.roles).astype(jnp.int32),
        check_evaluations=findings.check_evaluations,
        violations=jnp.where(infeasible, violations, 0),
        nearer_lower_bound=to_lower <= to_upper,
    )
