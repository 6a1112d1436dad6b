"""Which `Method` runs a solver."""

import dataclasses

import jax

from jaxdcop._support.trees import PyTree
from jaxdcop.derivatives.sparse import with_sparsity
from jaxdcop.methods.announced import AnnouncedChanges
from jaxdcop.methods.newton import NewtonMethod, check_suitable
from jaxdcop.methods.noisy import NoisyChanges
from jaxdcop.methods.plan import Plan
from jaxdcop.methods.solver import Solver, is_built_in
from jaxdcop.methods.solver_code import solver_code, unidentified_code
from jaxdcop.methods.step import Method
from jaxdcop.methods.unannounced import UnannouncedChanges
from jaxdcop.optimizers import Hybrid, Newton
from jaxdcop.problem.prepared import PreparedProblem, space_at


def method_for(solver: Solver, plan: Plan, problem: PreparedProblem, params: PyTree) -> tuple[Method, PreparedProblem]:
    """The method, and the problem as that needs it. Only the shapes of `params`, one environment, matter."""
    optimizer = solver.optimizer
    if isinstance(optimizer, Newton):
        check_suitable(solver, problem)
        plan = dataclasses.replace(plan, solver_code=unidentified_code(solver))  # its methods need the problem
        return NewtonMethod(solver, plan), with_sparsity(problem, params)
    if not is_built_in(solver):
        space = jax.eval_shape(space_at, problem, params)
        plan = dataclasses.replace(plan, solver_code=solver_code(solver, space, plan.members))
    if not plan.announced:
        return UnannouncedChanges(solver, plan), problem
    is_hybrid = isinstance(optimizer, Hybrid)
    order = problem.modes.order if is_hybrid and not optimizer.finite_differences else 0
    if solver.detector.learns_noise:
        return NoisyChanges(solver, plan, order), problem
    # `hybrid` evaluates its best member again anyway.
    return AnnouncedChanges(solver, plan, order, repeats_a_point=bool(problem.black_box) and not is_hybrid), problem
