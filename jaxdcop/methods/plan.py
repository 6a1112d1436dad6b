"""How one environment's evaluations are spent."""

import dataclasses
import warnings
from typing import TypeAlias

import jax

from jaxdcop._support.errors import InputError, checked_integer
from jaxdcop.methods.search import rounded_up
from jaxdcop.methods.solver import Solver
from jaxdcop.methods.solver_code import SolverCode
from jaxdcop.optimizers import Hybrid, Newton

LARGEST_BUDGET = 2_000_000_000  # evaluations are counted in 32 bits
LONGEST_HISTORY = 100_000
DEFAULT_BUDGET = 1000  # of all solvers but `newton`, which has a limit on its iterations
PROBES = 2  # known points that each batch evaluates again, to detect a change that is not announced
_ADVISED_STEPS = 3  # times the fewest that an optimizer can work with

Count: TypeAlias = int | jax.Array  # it is traced within a program

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plan:
    """The budget of an environment, and what to record of it.

    The budget is traced, so budgets that leave the same `remainder` share an executable.
    """

    for_steps: Count  # evaluations; if changes are announced, those that are left after the population's
    remainder: int = dataclasses.field(metadata=_STATIC)  # evaluations of a last, partial step
    history: int = dataclasses.field(metadata=_STATIC)
    announced: bool = dataclasses.field(metadata=_STATIC)
    members: int = dataclasses.field(default=0, metadata=_STATIC)  # of the population
    solver_code: SolverCode | None = None

    def batch_size(self, solver: Solver, dimension: Count) -> Count:
        """The evaluations of a full step."""
        return solver.optimizer.rows(dimension) + (0 if self.announced else PROBES)

    def full_steps(self, solver: Solver, dimension: Count) -> Count:
        return self.for_steps // self.batch_size(solver, dimension)

    def steps(self, solver: Solver, dimension: Count) -> Count:
        return self.full_steps(solver, dimension) + (self.remainder > 0)


def check_can_probe(solver: Solver) -> None:
    if isinstance(solver.optimizer, Newton):
        raise InputError(
            f"{solver.name} needs exact derivatives, and to be told of changes. "
            "For a black box or unannounced changes, use the solver 'hybrid'."
        )


def make_plan(
    solver: Solver, dimension: int, members: int, evaluations: int | None, history: int, announced: bool
) -> Plan:
    """Check the budget, for a population of `members`. If it is None, the optimizer's default applies."""
    optimizer = solver.optimizer
    if evaluations is None:
        evaluations = LARGEST_BUDGET if isinstance(optimizer, Newton) else DEFAULT_BUDGET
    evaluations = checked_integer("evaluations", evaluations, 1, LARGEST_BUDGET)
    history = checked_integer("history", history, 0, LONGEST_HISTORY)
    if not announced:
        check_can_probe(solver)
    if isinstance(optimizer, Newton):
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
    if isinstance(optimizer, Hybrid) and steps < (fewest := optimizer.fewest_steps(dimension)):
        warnings.warn(
            f"{evaluations:,} evaluations give {solver.name} only {steps} steps in an environment, since a step with "
            f"its Jacobian costs {trials + probes} at {dimension} variables. Raise `evaluations` to at least "
            f"{members + _ADVISED_STEPS * fewest * (trials + probes):,}.",
            stacklevel=4,
        )
    if isinstance(optimizer, Hybrid) or remainder <= probes:  # a part of a Jacobian is of no use
        remainder = 0
    in_whole_batches = members if announced else rounded_up(members, trials)
    return Plan(for_steps, remainder, history, announced, members=in_whole_batches)
