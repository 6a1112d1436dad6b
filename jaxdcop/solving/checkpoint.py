"""`Result.state`: what a later call of `solve` needs to go on."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.draws import folded
from jaxdcop._support.errors import InputError
from jaxdcop._support.tracers import is_traced
from jaxdcop._support.trees import AnyArray, PyTree, PyTreeDef, real_dtype, signature
from jaxdcop.compilation.jaxprs import is_key
from jaxdcop.compilation.memory import LRUCache
from jaxdcop.methods.step import Method, Run, State
from jaxdcop.problem.prepared import PreparedProblem, space_at
from jaxdcop.problem.space import Space
from jaxdcop.problem.variables import Variables

_signatures: LRUCache[PyTree] = LRUCache(most_entries=64)


class Checkpoint(NamedTuple):
    """Every array has a leading axis of runs, if the result has one."""

    solver_state: PyTree  # the `State` of the call's method
    params: PyTree  # the last environment
    variables: Variables

    @property
    def runs(self) -> int | None:
        runs = np.shape(self.solver_state.space.lower)[:-1]
        return runs[0] if runs else None


def make_checkpoint(problem: PreparedProblem, solver_state: PyTree, params: PyTree) -> Checkpoint:
    runs = solver_state.space.lower.shape[:-1]

    def for_each_run(leaf: AnyArray) -> AnyArray:
        numbers = jnp if is_key(leaf) or is_traced((leaf, solver_state)) else np
        return numbers.broadcast_to(leaf, runs + leaf.shape)

    return Checkpoint(solver_state, jax.tree.map(for_each_run, params), problem.variables)


def check_fits(state: Checkpoint, method: Method, problem: PreparedProblem, params: PyTree, runs: int | None) -> None:
    """Refuse a state of another kind of call. `params` has the shapes of one environment."""
    structure: PyTreeDef = jax.tree.structure(state.params)
    if structure == jax.tree.structure(params):
        for (path, new), old in zip(jax.tree.leaves_with_path(params), jax.tree.leaves(state.params), strict=True):
            if new.dtype != old.dtype:
                raise InputError(
                    f"state does not fit this call: schedule{jax.tree_util.keystr(path)} was {old.dtype} before, and "
                    f"is {new.dtype} now. Keep the same precision, and write real numbers as 1.0 and not as 1"
                )
    size = state.solver_state.population_size

    def new_state(method: Method, problem: PreparedProblem, params: PyTree) -> Checkpoint:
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NewRuns:
    """What a call has in place of a state, if it does not go on from an earlier one."""

    key: jax.Array
    starts: jax.Array | None  # points as rows
    runs: int | None = dataclasses.field(metadata={"static": True})


def first_state(method: Method[State, Run], new: NewRuns, space: Space) -> State:
    """With a leading axis of runs, if their number is given."""
    if new.runs is None:
        return method.init(new.key, space, new.starts)
    numbers = jnp.arange(new.runs, dtype=jnp.uint32)
    return jax.vmap(lambda run: method.init(folded(new.key, run), space, new.starts))(numbers)
