"""The loop that runs a `Method` as one JAX computation: under transformations, for large calls, and in studies."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxdcop._support import loops
from jaxdcop._support.trees import tree_where
from jaxdcop.engine.method import Method, Outcome
from jaxdcop.engine.watching import CompiledLog


class Problems(Protocol):
    """One problem with its schedule, or in a study several runs and problems at once. `t` numbers the environment."""

    @property
    def steps_differ(self) -> bool:
        """Whether the budget covers more steps of some problems than of others."""

    def for_each_run(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The function of one run, mapped over all."""

    def apply(self, t: Any, function: Callable[..., Any], shared: Any, *values: Any) -> Any:
        """`function(environment, shared, *values)` for each run."""

    def repeats(self, t: Any) -> jax.Array:
        """For each run, whether environment t is the same as the one before it."""


class CompiledRunner(NamedTuple):
    method: Method
    problems: Problems
    t: Any

    def solver_part(self, function: Callable[..., Any], *values: Any) -> Any:
        return self.problems.for_each_run(partial(function, self.method))(*values)

    def problem_part(self, function: Callable[..., Any], *values: Any, shared: Any = None) -> Any:
        return self.problems.apply(self.t, function, shared, *values)


def run_schedule(
    method: Method, problems: Problems, state: Any, environments: int, log: CompiledLog | None = None
) -> tuple[Any, Outcome]:
    """The state after the last environment, and the outcomes with a leading axis of environments."""
    return loops.scan(partial(_run_environment, method, problems, log), state, jnp.arange(environments))


class _Carry(NamedTuple):
    steps: jax.Array  # taken so far
    run: Any
    logged_x: jax.Array | None


def _run_environment(
    method: Method, problems: Problems, log: CompiledLog | None, state: Any, t: jax.Array
) -> tuple[Any, Outcome]:
    runner = CompiledRunner(method, problems, t)
    kind = type(method)
    run = method.start(runner, state, problems.repeats(t))
    own_steps = runner.solver_part(kind.most_steps, run)
    steps = jnp.max(own_steps)

    def goes_on(carry: _Carry) -> jax.Array:
        finished = runner.solver_part(kind.finished, carry.run)
        return (carry.steps < steps) & (True if finished is None else ~jnp.all(finished))

    def step(carry: _Carry) -> _Carry:
        index, run, logged_x = carry
        # `is_last` is that of the longest run. Steps differ only for `hybrid`, which takes no partial batch.
        advanced = method.step(runner, run, is_last=index == steps - 1)
        if problems.steps_differ:
            advanced = tree_where(index < own_steps, advanced, run)
        if log is not None and logged_x is not None:
            # Under `vmap`, the body also runs for the elements that have finished.
            logged_x = log.write(t, index, method.report(advanced), logged_x, was_running=goes_on(carry))
        return _Carry(index + 1, advanced, logged_x)

    first_x = None if log is None else log.first_x(method.report(run))
    last = loops.while_loop(goes_on, step, _Carry(jnp.int32(0), run, first_x))
    outcome, state = runner.solver_part(kind.outcome, last.run)
    return state, outcome
