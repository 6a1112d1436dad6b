"""The `Method` of `newton`. Its queries have no points, and are answered with the problem's `Functions`.

The opening step evaluates the old best point again, which shows what has changed. Every other step iterates.
"""

import dataclasses
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxdcop._support.errors import InputError
from jaxdcop._support.trees import as_batch, tree_where
from jaxdcop.change.detection import typical_magnitude
from jaxdcop.derivatives.constant import constant_derivatives
from jaxdcop.derivatives.dense import check_second_derivatives, gradient_at, vector_at
from jaxdcop.derivatives.sparse import (
    FEWEST_VARIABLES,
    colour_counts,
    derivative_costs,
    first_derivatives,
    matches_products,
    second_derivatives,
)
from jaxdcop.linalg.analysis import structure
from jaxdcop.linalg.matrices import Matrix
from jaxdcop.methods import search
from jaxdcop.methods.plan import LARGEST_BUDGET, Plan
from jaxdcop.methods.record import Conclusion, Detection, detection_at_start, result_of
from jaxdcop.methods.solver import Solver
from jaxdcop.methods.step import Functions, Method, Outcome, Query
from jaxdcop.optimizers.newton.optimizer import Newton, WarmStart
from jaxdcop.optimizers.newton.state import IterationState, Oracle
from jaxdcop.problem.points import Evaluated, Values, evaluated_from_vector, unevaluated
from jaxdcop.problem.prepared import PreparedProblem
from jaxdcop.problem.space import Space
from jaxdcop.results.result import Report
from jaxdcop.results.status import Status


class NewtonState(NamedTuple):
    space: Space
    best: Evaluated
    optimizer_state: WarmStart
    typical_values: Values  # the size of each of f, g and h, by which rounding is told from change
    started: jax.Array  # whether anything has been evaluated

    @property
    def population_size(self) -> int:
        return 0


class Entered(NamedTuple):
    """Before the old best point has been evaluated again."""

    state: NewtonState  # still in the old space
    space: Space
    repeats: jax.Array


class NewtonRun(NamedTuple):
    state: NewtonState  # in the new space, and with the values there of the old best point
    iteration: IterationState
    detection: Detection


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NewtonMethod(Method[NewtonState, NewtonRun]):
    single: bool = dataclasses.field(default=False, metadata={"static": True})  # each iteration is a step of its own

    opening_steps = 1

    @property
    def optimizer(self) -> Newton:
        return self.solver.optimizer

    def init(self, key: jax.Array, space: Space, starts: jax.Array | None) -> NewtonState:
        search.check_starts_fit(starts, 1)
        space = space.around(space.project(space.centre if starts is None else starts[0]))
        best = unevaluated(space.middle if starts is None else space.centre, space)
        typical_values = jax.tree.map(jnp.zeros_like, best.values)
        return NewtonState(space, best, self.optimizer.initial_memory(space), typical_values, jnp.bool(False))

    def enter(self, state: NewtonState, space: Space, repeats: jax.Array) -> Entered:
        return Entered(state, space.around(state.space.centre), repeats)

    def ask(self, run: Entered | NewtonRun) -> tuple[Entered | NewtonRun, Query]:
        return run, Query(None)

    def tell(self, run: Entered | NewtonRun, query: Query, answer: Functions) -> NewtonRun:
        oracle = _oracle(answer, self.plan)
        if isinstance(run, Entered):
            return self._start(run, oracle)
        oracle = _with_constant_derivatives(oracle, answer, run.iteration.iterate.x)
        iteration = self.optimizer.step(oracle, run.iteration, run.state.space, self.single)
        return run._replace(iteration=iteration)

    def most_steps(self, run: NewtonRun) -> jax.Array:
        return jnp.int32(LARGEST_BUDGET)  # the optimizer keeps to the budget itself

    def finished(self, run: NewtonRun) -> jax.Array:
        return self.optimizer.finished(run.iteration)

    def report(self, run: NewtonRun) -> Report:
        return self.optimizer.report(run.iteration, run.state.space)

    def in_single_iterations(self) -> Self:
        return dataclasses.replace(self, single=True)

    def leave(self, run: NewtonRun) -> tuple[Outcome, NewtonState]:
        solution, optimizer_state = self.optimizer.solution(run.iteration, run.state.best, run.state.space)
        state = run.state._replace(best=solution.best, optimizer_state=optimizer_state)
        point = solution.best.population
        # The iterate that diverged may have been infeasible by rounding, and so not the best.
        furthest = point._replace(x=run.iteration.iterate.x)
        status = search.final_status(state, furthest, solution.status, solution.status == Status.INFEASIBLE)
        conclusion = Conclusion(point, status, solution.findings, solution.best.values)
        result = result_of(state.space, conclusion, solution.evaluations, solution.history, run.detection)
        return Outcome(result, solution.checked_multipliers), state

    def _start(self, run: Entered, oracle: Oracle) -> NewtonRun:
        old, space, repeats = run
        x = space.project(old.best.x)
        probe = evaluated_from_vector(x, oracle.values(x), space)
        changed, change = search.detect(self.solver, old, old.best.values, probe.values, space)
        changed &= old.started & ~repeats
        typical_values = tree_where(old.started, old.typical_values, typical_magnitude(as_batch(probe.values)))
        return NewtonRun(
            state=NewtonState(space, probe, old.optimizer_state, typical_values, jnp.bool(True)),
            iteration=self.optimizer.start(oracle, probe, old.optimizer_state, space, self.plan.history),
            detection=detection_at_start(changed, search.sensitive(self.solver, change), repeats),
        )


def check_suitable(solver: Solver, problem: PreparedProblem) -> None:
    if problem.integers is True or any(problem.integers or ()):
        raise InputError(f"{solver.name} does not take integer variables. Use the solver 'hybrid'.")
    check_second_derivatives(problem, solver.name, "Use the solver 'hybrid'.")


def describe_structure(problem: PreparedProblem) -> str:
    """The head of the log: the problem's sizes, and the sparsity that was found."""
    n = problem.dimension
    sizes = f"Variables: {n}. Inequalities: {problem.inequalities}. Equalities: {problem.equalities}."
    if problem.sparsity is None:
        reason = "the problem is small" if n < FEWEST_VARIABLES else "no useful sparsity was found"
        return f"{sizes}\nThe Jacobian, the Hessian and the factorisation are dense, since {reason}."
    lines = [sizes]
    for name, pattern, colours in zip(
        ("Jacobian", "Hessian"), problem.sparsity, colour_counts(problem.sparsity), strict=True
    ):
        lines.append(f"{name}: {len(pattern.row)} nonzeros, {colours} colours, {pattern.full.sum()} dense rows.")
    found = structure(problem.sparsity.hessian, problem.sparsity.jacobian)
    if found.tiled is None:
        lines.append("Cholesky factor: dense, since it would be almost full.")
    else:
        lines.append(f"Cholesky factor: {found.factor.nonzeros} nonzeros, in tiles of size {found.tiled.size}.")
    return "\n".join(lines)


def _oracle(functions: Functions, plan: Plan) -> Oracle:
    problem, params = functions
    jacobian_cost, hessian_cost = derivative_costs(problem)
    smooth = problem.smooth
    # One gradient beside the point, a second if there may be a kink, and a third to check a sparsity pattern.
    checking_gradients = 1 + (not smooth) + (problem.sparsity is not None)
    return Oracle(
        values=partial(vector_at, problem, params),
        first=partial(first_derivatives, problem, params),
        second=partial(second_derivatives, problem, params),
        gradient=partial(gradient_at, problem, params),
        matches_products=partial(matches_products, problem, params),
        smooth=smooth,
        derivative_cost=1 + jacobian_cost + hessian_cost,
        check_cost=checking_gradients * (1 + jacobian_cost),
        budget=plan.for_steps,
    )


def _with_constant_derivatives(oracle: Oracle, functions: Functions, start: jax.Array) -> Oracle:
    """An oracle that has taken them once, at `start`. It still charges for them in each iteration."""
    constant = constant_derivatives(*functions)
    if not constant.jacobian:
        return oracle
    values, _, jacobian = oracle.first(start)

    def objective(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        values = oracle.values(x)
        return values[0], values

    def first(x: jax.Array) -> tuple[jax.Array, jax.Array, Matrix]:
        gradient, values = jax.grad(objective, has_aux=True)(x)
        return values, gradient, jacobian

    if not constant.hessian:
        return oracle._replace(first=first)
    of_objective = oracle.second(start, jnp.zeros_like(values).at[0].set(1))
    return oracle._replace(
        first=first, second=lambda _, weights: jax.tree.map(lambda leaf: weights[0] * leaf, of_objective)
    )
