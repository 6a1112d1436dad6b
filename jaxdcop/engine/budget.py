"""How one environment's evaluations are spent."""

import dataclasses
import warnings
from typing import Any

import jax

from jaxdcop._support.errors import InputError, whole_number
from jaxdcop.engine.probing import PROBES, check_probing
from jaxdcop.engine.solver import Solver
from jaxdcop.engine.solver_code import SolverCode
from jaxdcop.optimizers.base import DirectOptimizer, GradientOptimizer

LARGEST_BUDGET = 2_000_000_000  # evaluations are counted in 32 bits
LONGEST_HISTORY = 100_000
DEFAULT_BUDGET = 1000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plan:
    """The budget is traced, so that budgets with one remainder share a program."""

    for_steps: Any  # evaluations, after the population's if changes are announced
    remainder: int = dataclasses.field(metadata={"static": True})  # rows of a last, partial step
    history: int = dataclasses.field(metadata={"static": True})
    announced: bool = dataclasses.field(metadata={"static": True})
    tallies: bool = dataclasses.field(default=False, metadata={"static": True})  # the best f at every evaluation
    solver_code: SolverCode | None = None

    def rows(self, solver: Solver, dimension: Any) -> Any:
        return solver.optimizer.rows(dimension) + (0 if self.announced else PROBES)

    def whole_steps(self, solver: Solver, dimension: Any) -> Any:
        return self.for_steps // self.rows(solver, dimension)

    def steps(self, solver: Solver, dimension: Any) -> Any:
        return self.whole_steps(solver, dimension) + (self.remainder > 0)


def default_budget(solver: Solver) -> int | None:
    """None for a solver that has a limit of its own."""
    return None if isinstance(solver.optimizer, DirectOptimizer) else DEFAULT_BUDGET


def make_plan(
    solver: Solver, dimension: int, members: int, evaluations: int | None, history: int, announced: bool
) -> Plan:
    evaluations = (default_budget(solver) or LARGEST_BUDGET) if evaluations is None else evaluations
    evaluations, optimizer = whole_number("evaluations", evaluations, 1, LARGEST_BUDGET), solver.optimizer
    history = whole_number("history", history, 0, LONGEST_HISTORY)
    if isinstance(optimizer, DirectOptimizer):
        check_probing(solver, announced)
        return Plan(evaluations, 0, history, announced)
    rows, probes = optimizer.rows(dimension), 0 if announced else PROBES
    least = members if announced else -(-members // rows) * (rows + probes)
    if evaluations < least:
        raise InputError(
            f"evaluations must be at least {least}, to evaluate the population (NP = {members}) of "
            f"{solver.name} once in each environment, got {evaluations}"
        )
    for_steps = evaluations - members * announced
    steps, remainder = divmod(for_steps, rows + probes)
    if isinstance(optimizer, GradientOptimizer) and steps < (fewest := optimizer.fewest_steps(dimension)):
        warnings.warn(
            f"{evaluations:,} evaluations buy {solver.name} only {steps} steps in an environment, since a step with "
            f"its Jacobian costs {rows + probes} at {dimension} variables. Raise `evaluations` to at least "
            f"{members + 3 * fewest * (rows + probes):,}.",
            stacklevel=3,
        )
    if isinstance(optimizer, GradientOptimizer) or remainder <= probes:
        remainder = 0
    return Plan(for_steps, remainder, history, announced)
