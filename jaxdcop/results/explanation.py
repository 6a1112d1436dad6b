"""`Result.explain`: for each environment, which condition failed, what is involved, and what to try."""

import itertools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxdcop._support.trees import PyTree
from jaxdcop.problem.variables import Variables
from jaxdcop.results.display import flat_points, is_rounding_error
from jaxdcop.results.status import Cause, Diagnosis, Role, Status

if TYPE_CHECKING:
    from jaxdcop.results.result import Result

_MAX_NAMES = 8  # in one list
_NEGLIGIBLE_VIOLATION = 1e-4  # of the largest. A constraint with less is just at its limit
_DIVERGING = 1e-3  # of the largest |x|. A variable beyond this has grown with it

_STALLED_BECAUSE = {
    Cause.NEGATIVE_CURVATURE: (
        "The Lagrangian has negative curvature at x, so x may be a saddle, but no search from beside it got lower.",
        "Try another x0, or float64.",
    ),
    Cause.KINK: (
        "The gradient jumps near x, so a function has a kink there.",
        "Write |t| or max(a, b) as a new variable with two inequalities.",
    ),
    Cause.DERIVATIVES_NOT_FINITE: (
        "A derivative is not finite at x, as that of a square root or a norm is at 0.",
        "Try another x0, or add a bound that keeps x away from there.",
    ),
    Cause.PROPOSES_NAN: (
        "Every point that the optimizer's `ask` gave in the last step had a NaN. x is the best point from before.",
        "Look for a division by 0, or a difference of infinities, in `ask`. A failed evaluation has infinite values.",
    ),
    Cause.WRONG_SPARSITY: (
        "The sparse derivatives disagree with JAX's own, so nothing that rests on them can be trusted.",
        "Use the solver 'hybrid', whose derivatives are dense.",
    ),
}
_STALLED_OTHERWISE = (
    "No step made progress, although x is not known to satisfy the first-order conditions.",
    "Look for a kink, and write |t| or max(a, b) as a new variable with two inequalities. "
    "If there is none, try float64, or for noisy values the solver 'niching'.",
)


class _Names(NamedTuple):
    constraints: list[str]
    variables: list[str]


class _Ending(NamedTuple):
    """One environment of one run."""

    status: Status
    success: bool
    x: np.ndarray
    f: float
    violation: np.ndarray
    evaluations: int
    diagnosis: Diagnosis
    names: _Names

    @property
    def cause(self) -> Cause:
        return Cause(int(self.diagnosis.cause))

    def constraints_with(self, role: Role) -> list[str]:
        """The constraints and bounds that have this role."""
        count = len(self.names.constraints)
        return [
            self.names.constraints[index] if index < count else self._bound(index - count)
            for index in np.flatnonzero(self.diagnosis.roles == role).tolist()
        ]

    def variables_with(self, role: Role) -> list[str]:
        roles = self.diagnosis.roles[len(self.names.constraints) :]
        return list(itertools.compress(self.names.variables, roles == role))

    def _bound(self, variable: int) -> str:
        side = "lower" if self.diagnosis.nearer_lower_bound[variable] else "upper"
        return f"the {side} bound of {self.names.variables[variable]}"


def explain(result: "Result") -> str:
    """See `Result.explain`. Environments with the same explanation share it."""
    if np.ndim(result.f) == 0:  # one environment, taken out by `jax.tree.map`
        result = jax.tree.map(lambda leaf: leaf[None], result._replace(state=None))
    places_of: dict[str, dict[int, list[int]]] = {}
    for run, environment, ending in _endings(result):
        lines = [ending.status.name, *_EXPLAINERS[ending.status](ending)]
        places_of.setdefault("\n  ".join(lines), {}).setdefault(environment, []).append(run)
    runs = result.f.size // result.f.shape[-1]
    paragraphs = [f"{_places(places, runs)}: {text}" for text, places in places_of.items()]
    return "\n\n".join(paragraphs) or "Every environment is CONVERGED: each x is a certified strict local minimum."


def _endings(result: "Result") -> Iterator[tuple[int, int, _Ending]]:
    """The run, the environment and the ending of each search that has not converged, by environment."""
    variables, x = flat_points(result)
    batch_axes = result.f.ndim

    def names_in(tree: PyTree, root: str) -> list[str]:
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[batch_axes:], float), tree)
        return Variables.like(shapes).names(root)

    def by_run(leaf: jax.Array) -> np.ndarray:
        return np.asarray(leaf).reshape(x.shape[:2] + leaf.shape[batch_axes:])

    multipliers = result.multipliers
    constraints = names_in(multipliers.inequalities, "inequalities") + names_in(multipliers.equalities, "equalities")
    names = _Names(constraints, variables.names())
    fields = (result.status, result.success, result.f, result.violation, result.evaluations, result.diagnosis)
    status, success, f, violation, evaluations, diagnosis = jax.tree.map(by_run, fields)
    for environment, run in np.argwhere(status.T != Status.CONVERGED).tolist():
        at = (run, environment)
        own = jax.tree.map(lambda leaf, at=at: leaf[at], diagnosis)
        ending = _Ending(Status(status[at]), success[at], x[at], f[at], violation[at], evaluations[at], own, names)
        yield run, environment, ending


def _places(runs_by_environment: dict[int, list[int]], runs: int) -> str:
    places = [
        str(environment) + ("" if len(own) == runs else f" (run{'s' * (len(own) > 1)} {_listed(map(str, own))})")
        for environment, own in runs_by_environment.items()
    ]
    return f"Environment{'s' * (len(places) > 1)} {', '.join(places)}"


def _listed(items: Iterable[str]) -> str:
    names = list(items)
    more = f" and {len(names) - _MAX_NAMES} more" if len(names) > _MAX_NAMES else ""
    return ", ".join(names[:_MAX_NAMES]) + more


def _degenerate(ending: _Ending) -> Iterator[str]:
    yield "x is a solution, but its derivatives and multipliers may not be unique. For x and f alone, it will do."
    dependent = ending.constraints_with(Role.DEPENDENT)
    weakly_active = ending.constraints_with(Role.WEAKLY_ACTIVE)
    flat = ending.variables_with(Role.FLAT)
    if dependent:
        yield f"LICQ fails. These are active, and their gradients are linearly dependent: {_listed(dependent)}."
        yield "Remove or loosen one that repeats the others."
    if weakly_active:
        yield f"Strict complementarity fails. At their limits with a multiplier of 0: {_listed(weakly_active)}."
        yield "Remove them, or move their limits slightly."
    if flat:
        yield f"Second-order sufficiency fails. The curvature is 0, or too small to resolve, along: {_listed(flat)}."
        yield "Fix these variables, or add a small quadratic term in them to f."
    if not (dependent or weakly_active or flat):
        yield "The derivatives do not determine x: no continuous variable is free, or rounding hides the curvature."
        yield "If there are continuous variables, try float64."


def _out_of_budget(ending: _Ending) -> Iterator[str]:
    if ending.cause == Cause.UNCHECKED:
        needed = int(ending.diagnosis.check_evaluations)
        yield "x satisfies the first-order conditions, but the budget did not cover the second-order check."
        enough = ending.evaluations + needed
        yield f"The check needs {needed} evaluations. For a certificate, raise `evaluations` to {enough}."
        return
    if ending.cause == Cause.NEIGHBOURS_UNTRIED:
        yield "x is a minimum for its integer values, but the budget ended before all neighbouring values were tried."
        remedy = "Raise `evaluations`, or go on from `result.state`."
    elif ending.cause == Cause.ITERATION_LIMIT:
        yield "The search reached the solver's limit on iterations."
        remedy = "Raise its setting `iterations`, as in solver='newton[iterations=5000]'."
    elif ending.cause == Cause.NO_OPTIMALITY_TEST:
        yield "This solver has no test of optimality, so it always spends its budget. x is the best point it found."
        remedy = "For a better point, raise `evaluations`. For a certificate, start the solver 'hybrid' from x."
    else:
        yield "The budget ended before x was known to be optimal."
        remedy = "Raise `evaluations`, or go on from `result.state`."
    yield from _violated(ending)
    yield remedy


def _stalled(ending: _Ending) -> Iterator[str]:
    reason, remedy = _STALLED_BECAUSE.get(ending.cause, _STALLED_OTHERWISE)
    yield reason
    if variables := ending.variables_with(Role.NOT_STATIONARY):
        yield f"The gradient of the Lagrangian is largest in: {_listed(variables)}."
    yield from _violated(ending)
    yield remedy


def _violated(ending: _Ending) -> Iterator[str]:
    violations = ending.diagnosis.violations
    worst_first = np.argsort(-violations, kind="stable")
    threshold = _NEGLIGIBLE_VIOLATION * violations.max(initial=0)
    amounts = [
        f"{ending.names.constraints[i]} by {violations[i]:.3g}" for i in worst_first if violations[i] > threshold
    ]
    if amounts:
        yield f"Violated: {_listed(amounts)}."


def _infeasible(ending: _Ending) -> Iterator[str]:
    if ending.cause == Cause.NO_OPTIMALITY_TEST:
        yield "No feasible point was found. x has the least violation seen, and more `evaluations` may lower it."
    else:
        yield "No feasible point was found. x is at a local minimum of the violation."
    yield from _violated(ending)
    if at_limit := ending.constraints_with(Role.AT_LIMIT):
        yield f"At their limits: {_listed(at_limit)}."
    if is_rounding_error(ending.violation, ending.x):
        yield "The violation is only a rounding error. If two inequalities fix one value, write an equality."
    elif ending.cause == Cause.NO_OPTIMALITY_TEST:
        yield "This solver cannot tell whether the constraints conflict. 'hybrid' can, and it suits equalities better."
    else:
        yield "Relax one of these. If the constraints are not convex, another x0 may lead to a feasible point."


def _unbounded(ending: _Ending) -> Iterator[str]:
    diverging = np.flatnonzero(np.abs(ending.x) >= _DIVERGING * np.abs(ending.x).max())
    limits = [f"{ending.names.variables[i]} {'rises' if ending.x[i] > 0 else 'falls'}" for i in diverging]
    yield f"f falls without limit as {_listed(limits)}."
    yield "Add the bound or the constraint that is missing."


def _not_finite(ending: _Ending) -> Iterator[str]:
    if ending.cause == Cause.INVALID_BOUNDS:
        yield "A lower bound exceeds its upper bound, or a bound is NaN."
        yield "Correct the bounds. Outside jit, solve raises an error that names the variable."
        return
    failing = [] if np.isfinite(ending.f) else ["the objective"]
    failing += itertools.compress(ending.names.constraints, np.isinf(np.asarray(ending.diagnosis.violations)))
    yield "No point that was evaluated had finite values."
    if failing:
        yield f"NaN or infinite at x: {_listed(failing)}."
    yield "Check this environment's parameters, and give an x0 or bounds within the functions' domain."


def _stopped(ending: _Ending) -> Iterator[str]:
    yield "The `callback` or the `time_limit` ended the search."
    yield from _violated(ending)
    if ending.success:
        yield "x satisfies the first-order conditions already."
    yield "To search longer, raise `time_limit` or let the callback return false, or go on from `result.state`."


def _acceptable(ending: _Ending) -> Iterator[str]:
    yield "f is within the solver's `accuracy` of a local minimum, by its estimate. No optimality check was made."
    yield "For a certificate, and derivatives that can be trusted, set `accuracy` to 0."


_EXPLAINERS = {
    Status.DEGENERATE: _degenerate,
    Status.OUT_OF_BUDGET: _out_of_budget,
    Status.STALLED: _stalled,
    Status.INFEASIBLE: _infeasible,
    Status.UNBOUNDED: _unbounded,
    Status.NOT_FINITE: _not_finite,
    Status.STOPPED: _stopped,
    Status.ACCEPTABLE: _acceptable,
}
