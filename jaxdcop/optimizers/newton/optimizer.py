"""`Newton`: where each environment's search starts, and which point it reports."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.errors import checked_integer
from jaxdcop._support.trees import tree_where
from jaxdcop.kkt.certificate import scaling_at, tolerances
from jaxdcop.model.evaluation import Evaluated, evaluated_from_vector
from jaxdcop.model.ranking import better
from jaxdcop.model.result import History
from jaxdcop.model.space import Space
from jaxdcop.model.status import Status
from jaxdcop.optimizers.base import LocalSolution, Optimizer, Oracle
from jaxdcop.optimizers.newton import search
from jaxdcop.optimizers.newton.barrier import WARM_BARRIER, cold_point, pushed_inside
from jaxdcop.optimizers.newton.direction import PrimalDual, by_row, present
from jaxdcop.optimizers.newton.state import RUNNING, Search


class NewtonMemory(NamedTuple):
    duals: jax.Array
    multipliers: jax.Array
    lengths: jax.Array  # of the variables, and the Lagrangian's size, at the last solution
    size: jax.Array
    warm: jax.Array  # whether that was stationary


class Newton(Optimizer):
    """A primal-dual interior-point method with exact, sparse second derivatives, for one basin.

    After a change it starts from the last solution and its multipliers, so its first step is the KKT
    system's prediction. It stops when the certificate holds, and draws no random numbers.

    Args:
        iterations: the most in one environment.
    """

    population_size: int = 1
    iterations: int = 500

    default_evaluations = None
    has_own_response = True
    uses_derivatives = True
    calls_problem = True

    def check(self) -> None:
        checked_integer("population_size (NP)", self.population_size, 1, 1)
        checked_integer("iterations", self.iterations, 1, 1_000_000)

    def initial_memory(self, space: Space) -> NewtonMemory:
        ones = jnp.ones(space.inequalities + 2 * space.dimension)
        return NewtonMemory(ones, jnp.zeros(space.equalities), jnp.ones(space.dimension), ones[0], jnp.bool(False))

    def start(self, oracle: Oracle, first: Evaluated, memory: NewtonMemory, space: Space, history: int) -> Search:
        x, exists = first.x, present(space)
        warm = memory.warm & jnp.isfinite(first.violation)
        # A variable steps off its bound as far as the central path is, for the multiplier that it had.
        barrier = WARM_BARRIER * memory.size / jnp.maximum(jnp.sum(exists), 1)
        price = by_row(jnp.where(exists, memory.duals, 0), memory.multipliers, space, 1)[-len(x) :]
        distance = jnp.minimum(barrier / price, jnp.sqrt(barrier / memory.size) * memory.lengths)
        inside = jnp.where(warm, pushed_inside(x, distance, space), cold_point(x, space))
        iterate = PrimalDual(inside, jnp.ones_like(memory.duals), memory.duals, memory.multipliers)
        return search.started(iterate, warm, first, history, oracle, self.iterations, space)

    def step(self, oracle: Oracle, iteration: Search, space: Space, single: bool) -> Search:
        return search.stepped(iteration, oracle, self.iterations, space, single)

    def finished(self, iteration: Search) -> jax.Array:
        return iteration.status != RUNNING

    def solution(self, iteration: Search, first: Evaluated, space: Space) -> tuple[LocalSolution, NewtonMemory]:
        end, x = iteration, first.x
        point, (_, _, duals, multipliers) = end.point, end.iterate
        stationary = (end.status == Status.CONVERGED) | (end.status == Status.DEGENERATE)
        found = jnp.where(stationary, end.certified, by_row(jnp.where(end.active, duals, 0), multipliers, space))
        scaling, best = (
            scaling_at(point, found, space),
            tree_where(stationary, evaluated_from_vector(point.x, point.values, space), end.best),
        )
        # The start is never lost, unless its f is lower only by its use of the equalities' bands.
        earned = first._replace(f=first.f + 2 * jnp.sum(jnp.abs(multipliers * first.equalities)))
        keeps_start = stationary & better(earned, best)
        same = jnp.all(jnp.abs(x - best.x) <= tolerances(x.dtype).step * scaling.reference)
        status = jnp.where(keeps_start & ~same, Status.STALLED, end.status)
        best = tree_where(keeps_start, first, best)
        last = (best.f, best.violation, end.evaluations)
        trail = History(*(each.at[-1:].set(new) for each, new in zip(end.trail, last, strict=True)))
        outcome = LocalSolution(best, status.astype(jnp.int32), end.evaluations, trail, found)
        return outcome, NewtonMemory(
            duals, multipliers, scaling.variables, scaling.objective, stationary & ~(keeps_start & ~same)
        )
