"""What is recorded of one environment, step by step, and the `Outcome` that is made of it at the end."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdcop.methods.plan import Plan
from jaxdcop.methods.search import SearchState, conclude
from jaxdcop.methods.step import Method, Outcome
from jaxdcop.optimizers import Hybrid
from jaxdcop.problem.points import Evaluated, Population, Values
from jaxdcop.problem.space import Space
from jaxdcop.results.result import History, Report, Result, split_multipliers
from jaxdcop.results.status import Cause, Diagnosis, Findings, Role, Status, is_success

# At an infeasible point, a message names the constraints and bounds that are this near their limits, relative to the
# violation or to 1 + |x|. A least violation is found to about this accuracy.
_NEAR_LIMIT = 1e-4


class Detection(NamedTuple):
    """What the change detector has found in one environment."""

    alarms: jax.Array
    delay: jax.Array  # evaluations up to the first alarm, or -1
    sensitive: jax.Array
    repeats: jax.Array  # whether the environment is in fact the same as the one before


def detection_at_start(changed: jax.Array, sensitive: jax.Array, repeats: jax.Array) -> Detection:
    """When changes are announced, an environment's first evaluation decides."""
    delay = jnp.where(changed, 1, -1).astype(jnp.int32)
    return Detection(changed.astype(jnp.int32), delay, changed & sensitive, repeats)


class Record(NamedTuple):
    """Of an ask/tell optimizer in one environment."""

    steps: jax.Array  # taken so far, without the opening ones
    detection: Detection
    history: History


def first_record(plan: Plan, detection: Detection, best: Evaluated, evaluations: int) -> Record:
    """After the opening steps, which have made so many evaluations."""
    slots = plan.history
    history = History(jnp.full(slots, best.f), jnp.full(slots, best.violation), jnp.full(slots, evaluations, jnp.int32))
    return Record(jnp.int32(0), detection, history)


def recorded(method: Method, record: Record, search: SearchState, best: Evaluated) -> Record:
    """The record after one more step."""
    steps, detection, history = record
    evaluations = evaluations_after(method, search, steps + 1)

    # Each batch overwrites every slot of the history that it has not passed yet. So slot i of H ends up with the best
    # point after batch ceil((i + 1) count / H) - 1, or after the last batch if the search stops early.
    opening = int(method.plan.announced)  # the population's evaluation counts as the first batch
    count = method.plan.steps(method.solver, search.space.unpadded_dimension) + opening
    slots = len(history.f)
    overwritten = jnp.arange(1.0, slots + 1) * count > jnp.asarray(steps + opening, float) * slots
    overwritten |= jnp.arange(slots) == slots - 1
    latest = History(best.f, best.violation, evaluations)
    history = jax.tree.map(lambda new, old: jnp.where(overwritten, new, old), latest, history)
    return Record(steps + 1, detection, history)


def evaluations_after(method: Method, search: SearchState, steps: jax.Array) -> jax.Array:
    """How many have been spent in this environment after so many steps."""
    plan = method.plan
    dimension = search.space.unpadded_dimension
    full_steps = plan.full_steps(method.solver, dimension)
    on_population = search.population_size if plan.announced else 0
    on_full_steps = jnp.minimum(steps, full_steps) * plan.batch_size(method.solver, dimension)
    return (on_population + on_full_steps + (steps > full_steps) * plan.remainder).astype(jnp.int32)


def report_of(method: Method, record: Record, search: SearchState, best: Evaluated) -> Report:
    optimizer = method.solver.optimizer
    error = jnp.full((), jnp.nan, float)
    if isinstance(optimizer, Hybrid):
        error = optimizer.optimality_error(search.optimizer_state)
    return Report(best.population, best.population, error, evaluations_after(method, search, record.steps))


def outcome_of(
    method: Method, record: Record, search: SearchState, space: Space, best: Evaluated, up_to_date: ArrayLike = True
) -> Outcome:
    """`up_to_date` is false if what the optimizer knows of optimality does not hold for `best`."""
    conclusion = Conclusion(*conclude(method.solver, search, best, up_to_date), best.values)
    evaluations = evaluations_after(method, search, record.steps)
    return Outcome(result_of(space, conclusion, evaluations, record.history, record.detection))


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
