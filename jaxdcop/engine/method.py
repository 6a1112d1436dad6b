"""The interface between the engine's loops and every solver.

Both loops do the same for each environment of a schedule:

    run = method.start(runner, state, repeats)
    while not method.finished(run), and for at most method.most_steps(run) steps:
        run = method.step(runner, run, is_last)
        if the user asks: log method.report(run), and pass it to the callback
    outcome, state = method.outcome(run)

An environment is one value of the problem's parameters. `state` lasts from one environment to the next, and the
variable `run` is the loop's state within one. Elsewhere, "each run" and `runs` mean independent repetitions of a solve.

A method computes nothing in `start` and `step` itself. It hands pure functions to a `Runner`, and says of each whether
it needs the problem. The compiled loop just calls them. The Python loop compiles each by itself, so that the solver's
part, which is slow to compile, is reused for every problem of the same size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxdcop.engine.budget import Plan
from jaxdcop.engine.solver import Solver
from jaxdcop.optimizers.base import Report
from jaxdcop.problem.prepared import PreparedProblem
from jaxdcop.problem.space import Space
from jaxdcop.results.result import Result


class Runner(Protocol):
    """Calls a function for each run. A method may only pass on what it returns, and not look inside.

    If the function returns a plain tuple, so does the call.
    """

    def solver_part(self, function: Callable[..., Any], *values: Any) -> Any:
        """`function(method, *values)`."""

    def problem_part(self, function: Callable[..., Any], *values: Any, shared: Any = None) -> Any:
        """`function(environment, shared, *values)`, for the current `Environment`. `shared` is the same in all runs."""


class Detection(NamedTuple):
    """What the change detector has found in one environment."""

    alarms: jax.Array
    delay: jax.Array  # evaluations up to the first alarm, or -1
    sensitive: jax.Array
    repeats: jax.Array  # whether the environment is in fact the same as the one before


class Outcome(NamedTuple):
    """Of one environment, or of a schedule with an axis of environments."""

    result: Result  # x and each field of the multipliers are vectors, and there is no state
    checked_multipliers: jax.Array | None = None  # of g, h and the bounds, if they name the active set of the check
    mean_best: jax.Array | None = None  # the mean over every evaluation of the best f so far, if the plan asks


class Method(Protocol):
    """A solver with its budget, as a pytree. All but `start` and `step` are pure functions of one run."""

    @property
    def solver(self) -> Solver: ...

    @property
    def plan(self) -> Plan: ...

    def init(self, key: jax.Array, space: Space, starts: jax.Array | None) -> Any:
        """The state before the first environment. It has a property `population_size`."""

    def describe(self, problem: PreparedProblem) -> str:
        """Lines for the head of the log, on what the method has found out about the problem. There may be none."""

    def start(self, runner: Runner, state: Any, repeats: Any) -> Any:
        """Detect a change, respond to it, and give the first `run`."""

    def step(self, runner: Runner, run: Any, is_last: Any) -> Any: ...

    def most_steps(self, run: Any) -> jax.Array: ...

    def finished(self, run: Any) -> jax.Array | None:
        """None if it always takes every step."""

    def report(self, run: Any) -> Report:
        """Where the search stands, for the log and the callback."""

    def outcome(self, run: Any) -> tuple[Outcome, Any]:
        """What to report of the environment, and the state for the next."""


def detection_at_start(changed: jax.Array, sensitive: jax.Array, repeats: jax.Array) -> Detection:
    """When changes are announced, an environment's first evaluation decides."""
    delay = jnp.where(changed, 1, -1).astype(jnp.int32)
    return Detection(changed.astype(jnp.int32), delay, changed & sensitive, repeats)
