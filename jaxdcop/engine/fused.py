"""The stages and the problem as one program: for `solve` under JAX's transformations, large calls, and studies."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from jaxdcop._support import loops
from jaxdcop._support.trees import choose, take
from jaxdcop.engine import direct, stages
from jaxdcop.engine.budget import Plan
from jaxdcop.engine.solver import Solver
from jaxdcop.engine.stages import Query, Run
from jaxdcop.model.evaluation import Derivatives, Evaluated, evaluate_rows, evaluate_with_derivatives
from jaxdcop.model.prepared import PreparedProblem, space_at
from jaxdcop.model.result import Result
from jaxdcop.model.space import Space
from jaxdcop.optimizers.base import DirectOptimizer

Lift = Callable[[Callable[..., Any]], Callable[..., Any]]


class World(Protocol):
    """One problem with its schedule, or several side by side. `t` numbers the environment."""

    def space(self, t: Any) -> Space: ...

    def repeats(self, t: Any) -> jax.Array:
        """Whether environment t is the same as the one before it."""

    def order(self) -> int:
        """Of the exact derivatives that `answer` can give."""

    def evaluate(self, t: Any, x: jax.Array) -> Evaluated: ...

    def answer(self, t: Any, query: Query) -> tuple[Evaluated, Derivatives | None]:
        """The values of a whole step's rows, or the derivatives that are asked for in their place."""

    def apply(self, t: Any, function: Callable[..., Any], state: Any) -> Any:
        """`function(problem, params, repeats, state)`, for an optimizer that runs its own loop."""


class Scheduled(NamedTuple):
    """The world of one problem. `previous` is the environment before the first."""

    problem: PreparedProblem
    schedule: Any
    previous: Any

    def space(self, t: Any) -> Space:
        return space_at(self.problem, take(self.schedule, t))

    def repeats(self, t: Any) -> jax.Array:
        before = jax.tree.map(
            lambda first, leaf: lax.select(t == 0, first, leaf[jnp.maximum(t - 1, 0)]), self.previous, self.schedule
        )
        same = jax.tree.map(lambda a, b: jnp.all(a == b), before, take(self.schedule, t))
        return jnp.all(jnp.array(jax.tree.leaves(same), bool))

    def order(self) -> int:
        return self.problem.differentiability.order

    def evaluate(self, t: Any, x: jax.Array) -> Evaluated:
        return evaluate_rows(self.problem, take(self.schedule, t), x)

    def answer(self, t: Any, query: Query) -> tuple[Evaluated, Derivatives | None]:
        if query.idle is not None and self.problem.black_box:
            return self.evaluate(t, jnp.where(query.idle, jnp.nan, query.x)), None
        if query.request is None:
            return self.evaluate(t, query.x), None
        return evaluate_with_derivatives(self.problem, take(self.schedule, t), query.x, query.request, self.order())

    def apply(self, t: Any, function: Callable[..., Any], state: Any) -> Any:
        return function(self.problem, take(self.schedule, t), self.repeats(t), state)


def follow(
    solver: Solver, world: World, state: Any, plan: Plan, environments: int, lift: Lift = lambda step: step
) -> Result:
    """Go through the environments. With several runs or problems side by side, `lift` maps over them."""

    def environment(state: Any, t: jax.Array) -> tuple[Any, Result]:
        result = _environment(solver, world, plan, lift, state, t)
        return result.state, result._replace(state=None)

    state, result = loops.scan(environment, state, jnp.arange(environments))
    return result._replace(state=state)


def _environment(solver: Solver, world: World, plan: Plan, lift: Lift, state: Any, t: jax.Array) -> Result:
    if isinstance(solver.optimizer, DirectOptimizer):
        return world.apply(t, partial(direct.environment, solver, plan), state)
    space, repeats, order = world.space(t), world.repeats(t), stages.exact_order(solver, plan, world.order())
    if plan.announced:
        probe = world.evaluate(t, lift(lambda search, space: space.project(search.best.x[None]))(state, space))
        opened, others = lift(partial(stages.open_, solver))(state, space, probe, repeats)
        run = lift(partial(stages.begin, solver, plan))(opened, world.evaluate(t, others))
    else:
        run = lift(partial(stages.enter, solver, plan))(state, space, repeats)
    steps = jnp.asarray(plan.steps(solver, space.own_dimension), jnp.int32)
    uneven = steps.size > 1  # problems that are side by side may take different numbers of steps

    def step(index: jax.Array, old: Run) -> Run:
        run, query = lift(partial(stages.ask, solver, order))(old)

        def partial_step() -> tuple[Evaluated, None]:
            done = world.evaluate(t, stages.covered(plan, query.x))
            return lift(partial(stages.filled, plan))(done, query.x, space), None

        whole = partial(world.answer, t, query)
        reply = loops.cond(index < jnp.max(steps) - 1, whole, partial_step) if plan.remainder else whole()
        run = lift(partial(stages.tell, solver, plan, index))(run, *reply)
        return choose(index < steps, run, old) if uneven else run

    def goes_on(carry: tuple[jax.Array, Run]) -> jax.Array:
        finished = lift(partial(stages.finished, solver))(carry[1].state)
        return (carry[0] < jnp.max(steps)) & (True if finished is None else ~jnp.all(finished))

    _, run = loops.while_loop(goes_on, lambda carry: (carry[0] + 1, step(*carry)), (jnp.int32(0), run))
    return lift(partial(stages.close, solver, plan))(run)
