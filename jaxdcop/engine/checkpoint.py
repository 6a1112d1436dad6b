"""`Result.state`: what a later call of `solve` needs to go on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.errors import InputError
from jaxdcop._support.tracers import is_traced
from jaxdcop._support.trees import real_dtype, signature
from jaxdcop.compilation.jaxprs import is_key
from jaxdcop.compilation.memory import LRUCache
from jaxdcop.engine.method import Method
from jaxdcop.engine.methods import NewRuns, first_state
from jaxdcop.problem.prepared import PreparedProblem, space_at
from jaxdcop.problem.variables import Variables

_signatures: LRUCache[Any] = LRUCache(most_entries=64)


class Checkpoint(NamedTuple):
    """Every array has a leading axis of runs, if the result has one."""

    solver_state: Any
    params: Any  # the last environment
    variables: Variables

    @property
    def runs(self) -> int | None:
        runs = np.shape(self.solver_state.space.lower)[:-1]
        return runs[0] if runs else None


def make_checkpoint(problem: PreparedProblem, solver_state: Any, params: Any) -> Checkpoint:
    runs = solver_state.space.lower.shape[:-1]

    def for_each_run(leaf: Any) -> Any:
        numbers = jnp if is_key(leaf) or is_traced((leaf, solver_state)) else np
        return numbers.broadcast_to(leaf, runs + leaf.shape)

    return Checkpoint(solver_state, jax.tree.map(for_each_run, params), problem.variables)


def check_fits(state: Checkpoint, method: Method, problem: PreparedProblem, params: Any, runs: int | None) -> None:
    """Refuse a state of another kind of call. `params` has the shapes of one environment."""
    size = state.solver_state.population_size

    def new_state(method: Method, problem: PreparedProblem, params: Any) -> Checkpoint:
        enlarged_by_x0 = size > method.solver.optimizer.members(problem.dimension, 0)
        new = NewRuns(jax.random.key(0), jnp.zeros((size, problem.dimension)) if enlarged_by_x0 else None, runs)
        return make_checkpoint(problem, first_state(method, new, space_at(problem, params)), params)

    arguments = (method, problem, params)
    key = (jax.tree.structure(arguments), tuple(jax.tree.leaves(signature(arguments))), size, runs, real_dtype())
    if signature(state) != _signatures.get_or_compute(key, lambda: signature(jax.eval_shape(new_state, *arguments))):
        raise InputError(
            f"state does not fit this call with solver {method.solver.name!r}: pass the same solver, runs and "
            "announced as before, in the same precision, with a problem and environments of the same shapes"
        )
