"""The problem's side of a solve: one environment, and a sequence of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdcop._support.trees import take
from jaxdcop.derivatives.dense import Derivatives, Request, evaluate_with_derivatives
from jaxdcop.problem.points import Evaluated
from jaxdcop.problem.prepared import PreparedProblem, evaluate_batch, space_at
from jaxdcop.problem.space import Space


class Query(NamedTuple):
    """What a step wants to know."""

    x: jax.Array  # points as rows
    request: Request | None = None  # asks for exact derivatives, which replace the finite-difference points in x
    finished: jax.Array | None = None  # the run has finished, so a black box is not called


class Answers(NamedTuple):
    """An `Evaluated` without its points, which the solver has already."""

    f: jax.Array
    violation: jax.Array
    inequalities: jax.Array
    equalities: jax.Array

    def at(self, x: jax.Array) -> Evaluated:
        return Evaluated(x, *self)


def answers_of(points: Evaluated) -> Answers:
    return Answers(*points[1:])


def with_unevaluated(answers: Answers, position: int, count: int) -> Answers:
    """With `count` more points from this position on, which have no values and so rank last."""

    def inserted(values: jax.Array, filling: float) -> jax.Array:
        new = jnp.full((count, *values.shape[1:]), filling, values.dtype)
        return jnp.concatenate([values[:position], new, values[position:]])

    return jax.tree.map(inserted, answers, Answers(jnp.inf, jnp.inf, 0.0, 0.0)) if count else answers  # type: ignore[arg-type]


class Environment(NamedTuple):
    """A problem with the parameters of one environment."""

    problem: PreparedProblem
    params: Any

    def space(self) -> Space:
        return space_at(self.problem, self.params)

    def evaluate(self, x: jax.Array) -> Answers:
        return answers_of(evaluate_batch(self.problem, self.params, x))

    def answer(self, query: Query) -> tuple[Answers, Derivatives]:
        if query.finished is not None and self.problem.black_box:
            return self.evaluate(jnp.where(query.finished, jnp.nan, query.x)), Derivatives()
        if query.request is None:
            return self.evaluate(query.x), Derivatives()
        order = self.problem.modes.order
        points, derivatives = evaluate_with_derivatives(self.problem, self.params, query.x, query.request, order)
        return answers_of(points), derivatives


class ProblemSequence(NamedTuple):
    """One problem with its schedule. `previous` is the environment before the first."""

    problem: PreparedProblem
    schedule: Any
    previous: Any

    def at(self, t: Any) -> Environment:
        return Environment(self.problem, take(self.schedule, t))

    def repeats(self, t: Any) -> jax.Array:
        """Whether environment t is the same as the one before it."""

        def same(previous: jax.Array, leaf: jax.Array) -> jax.Array:
            return jnp.all(lax.select(t == 0, previous, leaf[jnp.maximum(t - 1, 0)]) == leaf[t])

        return jnp.all(jnp.array(jax.tree.leaves(jax.tree.map(same, self.previous, self.schedule)), bool))

    # What `compiled_loop.Problems` asks beside `repeats`. There is one run, so nothing is mapped.

    @property
    def steps_differ(self) -> bool:
        return False

    def for_each_run(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return function

    def apply(self, t: Any, function: Callable[..., Any], shared: Any, *values: Any) -> Any:
        return function(self.at(t), shared, *values)
