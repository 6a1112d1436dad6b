"""How one environment's evaluations are spent."""

import dataclasses
import warnings
from typing import Any

import jax

from jaxdcop._support.errors import InputError, checked_integer
from jaxdcop.engine.probing import PROBES, check_can_probe
from jaxdcop.engine.solver import Solver
from jaxdcop.engine.solver_code import SolverCode

LARGEST_BUDGET = 2_000_000_000  # evaluations are counted in 32 bits
LONGEST_HISTORY = 100_000
DEFAULT_BUDGET = 1000
_ADVISED_STEPS = 3  # times the fewest that an optimizer can work with

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plan:
    """The budget of an environment, and what to record of it.

    The budget is traced, so budgets that leave the same `remainder` share an executable.
    """

    for_steps: Any  # evaluations; if changes are announced, those that are left after the population's
    remainder: int = dataclasses.field(metadata=_STATIC)  # evaluations of a last, partial step
    history: int = dataclasses.field(metadata=_STATIC)
    announced: bool = dataclasses.field(metadata=_STATIC)
    averages_best: bool = dataclasses.field(default=False, metadata=_STATIC)  # see `Outcome.mean_best`
    is_watched: bool = dataclasses.field(default=False, metadata=_STATIC)  # each iteration must be a step of its own
    members: int = dataclasses.field(default=0, metadata=_STATIC)  # of the population
    solver_code: SolverCode | None = None

    def batch_size(self, solver: Solver, dimension: Any) -> Any:
        """The evaluations of a full step."""
        return solver.optimizer.rows(dimension) + (0 if self.announced else PROBES)

    def full_steps(self, solver: Solver, dimension: Any) -> Any:
        return self.for_steps // self.batch_size(solver, dimension)

    def steps(self, solver: Solver, dimension: Any) -> Any:
        return self.full_steps(solver, dimension) + (self.remainder > 0)


def make_plan(
    solver: Solver, dimension: int, members: int, evaluations: int | None, history: int, announced: bool
) -> Plan:
    """Check the budget, for a population of `members`. If it is None, the optimizer's default applies."""
    optimizer = solver.optimizer
    if evaluations is None:
        evaluations = optimizer.default_evaluations or LARGEST_BUDGET
    evaluations = checked_integer("evaluations", evaluations, 1, LARGEST_BUDGET)
    history = checked_integer("history", history, 0, LONGEST_HISTORY)
    if not announced:
        check_can_probe(solver)
    if optimizer.calls_problem:
        return Plan(evaluations, 0, history, announced)

    trials = optimizer.rows(dimension)
    probes = 0 if announced else PROBES
    least = members if announced else -(-members // trials) * (trials + probes)
    if evaluations < least:
        raise InputError(
            f"evaluations must be at least {least}, to evaluate the population (NP = {members}) of "
            f"{solver.name} once in each environment, got {evaluations}"
        )
    for_steps = evaluations - members if announced else evaluations
    steps, remainder = divmod(for_steps, trials + probes)
    if steps < (fewest := optimizer.fewest_steps(dimension)):
        warnings.warn(
            f"{evaluations:,} evaluations give {solver.name} only {steps} steps in an environment, since a step with "
            f"its Jacobian costs {trials + probes} at {dimension} variables. Raise `evaluations` to at least "
            f"{members + _ADVISED_STEPS * fewest * (trials + probes):,}.",
            stacklevel=4,
        )
    if optimizer.uses_derivatives or remainder <= probes:
        remainder = 0
    in_whole_batches = members if announced else members + -members % trials
    return Plan(for_steps, remainder, history, announced, members=in_whole_batches)
