"""`Newton`: where each environment's search starts, and which point it reports."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.errors import checked_integer
from jaxdcop._support.settings import check_number
from jaxdcop._support.trees import tree_where
from jaxdcop.linalg.matrices import max_norm
from jaxdcop.optimality.certificate import residual_roles, tolerances
from jaxdcop.optimality.linearisation import Scaling, scaling_at
from jaxdcop.optimizers.base import LocalSolution, Optimizer, Oracle, OracleOptimizer, Report
from jaxdcop.optimizers.newton import tuning
from jaxdcop.optimizers.newton.barrier import cold_start_point, pushed_inside
from jaxdcop.optimizers.newton.constraints import (
    count_at_least_one,
    existing_inequalities,
    kkt_multipliers,
    to_kkt_layout,
    with_gradient,
)
from jaxdcop.optimizers.newton.iteration import advance, initial_state
from jaxdcop.optimizers.newton.state import RUNNING, IterationState, Limits, PrimalDual
from jaxdcop.problem.points import Evaluated, better, evaluated_from_vector
from jaxdcop.problem.space import Space
from jaxdcop.results.result import History
from jaxdcop.results.status import Findings, Status


class WarmStart(NamedTuple):
    """What one environment's solution passes to the next, for n variables, m inequalities and p equalities."""

    duals: jax.Array  # (m + 2n,) z
    multipliers: jax.Array  # (p,) y
    variable_scales: jax.Array  # (n,)
    objective_scale: jax.Array
    valid: jax.Array  # whether that search succeeded


class Newton(Optimizer):
    """A primal-dual interior-point method with exact, sparse second derivatives. It finds a local minimum.

    After a change it starts from the last solution and its multipliers, so its first step is the KKT system's
    prediction of the new solution. It stops when the optimality certificate holds, and draws no random numbers.
    The problem's functions must be differentiable by JAX.

    It calls the problem itself, through the `OracleOptimizer` protocol, and so has no `ask` or `tell`.
    The docstring of `jaxdcop.optimizers.newton` gives the equations.

    Args:
        population_size: must be 1, since the method has a single iterate.
        iterations: the largest number of iterations in one environment.
        accuracy: the error in f, relative to max(|f|, `accuracy`), at which it may stop with the status `ACCEPTABLE`.
            With 0 it goes on until it can certify the point.

    Examples:
        >>> import jaxdcop as jd
        >>> problem = jd.Problem(lambda x, p: (x[0] - 2) ** 2, inequalities=lambda x, p: x - p, bounds=([-5.0], [5.0]))
        >>> result = jd.solve(problem, [1.0, 3.0], solver=jd.optimizers.Newton(iterations=50))
        >>> result.x.round(3).tolist()
        [[1.0], [2.0]]
    """

    population_size: int = 1
    iterations: int = 500
    accuracy: float = 0.0

    default_evaluations = None
    has_own_response = True
    uses_derivatives = True
    calls_problem = True

    def check(self) -> None:
        checked_integer("population_size (NP)", self.population_size, 1, 1)
        checked_integer("iterations", self.iterations, 1, 1_000_000)
        check_number("accuracy", self.accuracy, 0, 1)

    @property
    def _limits(self) -> Limits:
        return Limits(self.iterations, self.accuracy)

    def initial_memory(self, space: Space) -> WarmStart:
        """Placeholders, which lead to a cold start."""
        ones = jnp.ones(space.inequalities + 2 * space.dimension)
        return WarmStart(
            duals=ones,
            multipliers=jnp.zeros(space.equalities),
            variable_scales=jnp.ones(space.dimension),
            objective_scale=ones[0],
            valid=jnp.bool(False),
        )

    def start(self, oracle: Oracle, first: Evaluated, memory: WarmStart, space: Space, history: int) -> IterationState:
        """Start from the point `first`, moved strictly inside the bounds."""
        warm = memory.valid & jnp.isfinite(first.violation)
        iterate = PrimalDual(
            x=jnp.where(warm, _warm_start_point(first.x, memory, space), cold_start_point(first.x, space)),
            slacks=jnp.ones_like(memory.duals),
            duals=memory.duals,
            multipliers=memory.multipliers,
        )
        return initial_state(iterate, warm, first, history, oracle, self._limits)

    def step(self, oracle: Oracle, iteration: IterationState, space: Space, single: bool) -> IterationState:
        """Take one iteration if `single`, and otherwise all up to and including the next optimality check."""
        return advance(iteration, oracle, self._limits, space, single)

    def finished(self, iteration: IterationState) -> jax.Array:
        return iteration.status != RUNNING

    def report(self, iteration: IterationState, space: Space) -> Report:
        """The log shows the iterate whose derivatives the last iteration took."""
        point = iteration.point
        return Report(
            best=iteration.best.population,
            iterate=evaluated_from_vector(point.x, point.values, space).population,
            optimality_error=max_norm(_dual_residual(iteration, space)),
            evaluations=iteration.evaluations,
        )

    def solution(self, iteration: IterationState, first: Evaluated, space: Space) -> tuple[LocalSolution, WarmStart]:
        """Report the last iterate if it is stationary, and otherwise the best point that was evaluated."""
        point = iteration.point
        iterate = iteration.iterate
        stationary = (iteration.status == Status.CONVERGED) | (iteration.status == Status.DEGENERATE)
        estimates = kkt_multipliers(iterate, iteration.active, space)
        multipliers = jnp.where(stationary, iteration.checked_multipliers, estimates)
        scaling = scaling_at(point, multipliers, space)
        best = tree_where(stationary, evaluated_from_vector(point.x, point.values, space), iteration.best)

        # A better start is reported instead, unless its f is lower only by its use of the equality tolerance.
        penalty = tuning.EQUALITY_PENALTY_FACTOR * jnp.sum(jnp.abs(iterate.multipliers * first.equalities))
        keeps_start = stationary & better(first._replace(f=first.f + penalty), best)
        # The status and the multipliers hold for the start only if it is the same point, within the tolerance.
        same_point = jnp.all(jnp.abs(first.x - best.x) <= tolerances(first.x.dtype).step * scaling.reference)
        reports_other_point = keeps_start & ~same_point
        best = tree_where(keeps_start, first, best)

        # A restoration that has failed says nothing of a feasible point from before it.
        lost_feasibility = (iteration.status == Status.INFEASIBLE) & (best.violation == 0)
        status = jnp.where(reports_other_point | lost_feasibility, Status.STALLED, iteration.status)
        final_entry = History(best.f, best.violation, iteration.evaluations)
        solution = LocalSolution(
            best=best,
            status=status.astype(jnp.int32),
            evaluations=iteration.evaluations,
            history=jax.tree.map(lambda entries, final: entries.at[-1:].set(final), iteration.history, final_entry),
            findings=_findings(iteration, multipliers, scaling, space),
            checked_multipliers=multipliers,
        )
        warm_start = WarmStart(
            duals=iterate.duals,
            multipliers=iterate.multipliers,
            variable_scales=scaling.variables,
            objective_scale=scaling.objective,
            valid=(stationary & ~reports_other_point) | (iteration.status == Status.ACCEPTABLE),
        )
        return solution, warm_start


def _dual_residual(iteration: IterationState, space: Space) -> jax.Array:
    multipliers = kkt_multipliers(iteration.iterate, existing_inequalities(space), space)
    return iteration.point.lagrangian_gradient(multipliers)


def _findings(iteration: IterationState, multipliers: jax.Array, scaling: Scaling, space: Space) -> Findings:
    count = space.inequalities + space.equalities
    of_bounds = jnp.where(space.continuous, multipliers[count:], iteration.fixed_multipliers)
    if_stalled = residual_roles(_dual_residual(iteration, space) * scaling.variables, count)
    return Findings(
        multipliers=jnp.concatenate([with_gradient(multipliers[:count], iteration.point), of_bounds]),
        cause=iteration.cause,
        roles=jnp.where(iteration.status == Status.STALLED, if_stalled, iteration.roles),
        check_evaluations=jnp.int32(0),
    )


def _warm_start_point(x: jax.Array, last: WarmStart, space: Space) -> jax.Array:
    """Move each variable off its bound as far as the central path is, μ / z, for the dual that it had."""
    exists = existing_inequalities(space)
    barrier = tuning.WARM_BARRIER * last.objective_scale / count_at_least_one(exists)
    duals = jnp.where(exists, last.duals, 0)
    bound_duals = to_kkt_layout(duals, last.multipliers, space, signed=False)[-len(x) :]
    largest = jnp.sqrt(barrier / last.objective_scale) * last.variable_scales
    return pushed_inside(x, jnp.minimum(barrier / bound_duals, largest), space)


if TYPE_CHECKING:
    _implements_protocol: type[OracleOptimizer] = Newton
