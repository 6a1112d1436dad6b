"""The loop that runs a `Method` as one JAX computation: under transformations, for large calls, and in studies."""

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdcop._support import loops
from jaxdcop._support.trees import PyTree, tree_where
from jaxdcop.methods.step import Environment, Method, Outcome, Run, State, step
from jaxdcop.solving.watching import CompiledLog


def run_schedule(
    method: Method[State, Run],
    environment_at: Callable[[jax.Array], Environment],
    state: State,
    environments: int,
    log: CompiledLog | None = None,
    steps_differ: bool = False,
    count: jax.Array | None = None,
    to_store: Callable[[Outcome], PyTree] = lambda outcome: outcome,
) -> tuple[State, PyTree]:
    """The state after the last environment, and the outcomes with a leading axis of environments.

    The method and the environments may be of a batch of runs. `steps_differ` says whether the budget then covers more
    steps of some than of others. With a traced `count`, only that many environments run, and the other outcomes are 0.
    What is stored of an outcome takes two kernels for each array, so `to_store` may pack it.
    """

    def run_environment(state: State, t: jax.Array) -> tuple[State, PyTree]:
        environment = environment_at(t)
        run = method.enter(state, environment.space(), jnp.asarray(environment.repeats()))
        for _ in range(method.opening_steps):
            run = step(method, environment, run)
        outcome, state = method.leave(_take_steps(method, environment, run, t, log, steps_differ))
        return state, to_store(outcome)

    if count is None:
        return loops.scan(run_environment, state, jnp.arange(environments))

    traced = loops.traced_once(run_environment)
    _, shapes = jax.eval_shape(traced, state, jnp.int32(0))
    zeros = jax.tree.map(lambda leaf: jnp.zeros((environments, *leaf.shape), leaf.dtype), shapes)

    def run_and_store(t: jax.Array, carry: tuple[State, PyTree]) -> tuple[State, PyTree]:
        state, outcomes = carry
        state, outcome = traced(state, jnp.int32(t))
        return state, jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, t, 0), outcomes, outcome
        )

    return loops.fori_loop(count, run_and_store, (state, zeros))


class _Carry(NamedTuple, Generic[Run]):
    steps: jax.Array  # taken so far
    run: Run
    logged_x: jax.Array | None


def _take_steps(
    method: Method[State, Run],
    environment: Environment,
    run: Run,
    t: jax.Array,
    log: CompiledLog | None,
    steps_differ: bool,
) -> Run:
    own_steps = method.most_steps(run)
    steps = jnp.max(own_steps)

    def goes_on(carry: _Carry[Run]) -> jax.Array:
        finished = method.finished(carry.run)
        return (carry.steps < steps) & (True if finished is None else ~jnp.all(finished))

    def next_step(carry: _Carry[Run]) -> _Carry[Run]:
        index, run, logged_x = carry
        # `is_last` is that of the longest run. Steps differ only for `hybrid`, which takes no partial batch.
        advanced = step(method, environment, run, is_last=index == steps - 1)
        # In a batch, the runs that have ended wait for the others.
        if steps_differ:
            advanced = tree_where(index < own_steps, advanced, run)
        if (finished := method.finished(run)) is not None and finished.ndim:
            advanced = tree_where(finished, run, advanced)
        if log is not None and logged_x is not None:
            # Under `vmap`, the body also runs for the elements that have finished.
            logged_x = log.write(t, index, method.report(advanced), logged_x, was_running=goes_on(carry))
        return _Carry(index + 1, advanced, logged_x)

    first_x = None if log is None else log.first_x(method.report(run))
    return loops.while_loop(goes_on, next_step, _Carry(jnp.int32(0), run, first_x)).run
