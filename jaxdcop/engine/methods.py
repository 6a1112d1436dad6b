"""Which `Method` runs a solver, and its state before the first environment."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxdcop._support.draws import folded
from jaxdcop.derivatives.sparse import with_sparsity
from jaxdcop.engine.ask_tell import AnnouncedChanges, UnannouncedChanges
from jaxdcop.engine.budget import Plan
from jaxdcop.engine.method import Method
from jaxdcop.engine.noisy import NoisyChanges
from jaxdcop.engine.oracle import OracleMethod, check_suitable
from jaxdcop.engine.solver import Solver, is_built_in
from jaxdcop.engine.solver_code import solver_code, unidentified_code
from jaxdcop.problem.prepared import PreparedProblem, space_at
from jaxdcop.problem.space import Space


def method_for(solver: Solver, plan: Plan, problem: PreparedProblem, params: Any) -> tuple[Method, PreparedProblem]:
    """The method, and the problem as that needs it. Only the shapes of `params`, one environment, matter."""
    optimizer = solver.optimizer
    if optimizer.calls_problem:
        plan = dataclasses.replace(plan, solver_code=unidentified_code(solver))  # its methods need the problem
        check_suitable(solver, problem)
        return OracleMethod(solver, plan), with_sparsity(problem, params)
    if not is_built_in(solver):
        space = jax.eval_shape(space_at, problem, params)
        plan = dataclasses.replace(plan, solver_code=solver_code(solver, space, plan.members))
    if not plan.announced:
        return UnannouncedChanges(solver, plan), problem
    order = problem.modes.order if optimizer.wants_exact_derivatives() else 0
    if solver.detector.learns_noise:
        return NoisyChanges(solver, plan, order), problem
    # An optimizer that uses derivatives evaluates its best member again anyway.
    repeats_a_point = problem.black_box is not None and not optimizer.uses_derivatives
    return AnnouncedChanges(solver, plan, order, repeats_a_point), problem


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NewRuns:
    """What a call has in place of a state, if it does not go on from an earlier one."""

    key: jax.Array
    starts: Any  # points as rows, or None
    runs: int | None = dataclasses.field(metadata={"static": True})


def first_state(method: Method, new: NewRuns, space: Space) -> Any:
    """With a leading axis of runs, if their number is given."""
    if new.runs is None:
        return method.init(new.key, space, new.starts)
    numbers = jnp.arange(new.runs, dtype=jnp.uint32)
    return jax.vmap(lambda run: method.init(folded(new.key, run), space, new.starts))(numbers)
