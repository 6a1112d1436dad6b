"""Identifying the code of a solver that has parts of the user's own, which may be edited between two calls."""

import dataclasses
from collections.abc import Hashable
from functools import partial

import jax
import jax.numpy as jnp

from jaxdcop._support.tracers import is_traced
from jaxdcop.compilation import memory
from jaxdcop.compilation.identity import data_digest
from jaxdcop.compilation.snapshot import take_snapshot
from jaxdcop.methods import search
from jaxdcop.methods.solver import Solver, is_built_in
from jaxdcop.problem.points import unevaluated
from jaxdcop.problem.space import Space


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SolverCode:
    """A static argument that makes an executable, or a trace, belong to one version of the solver's methods."""

    digest: str
    python: tuple[Hashable, ...]  # as for `Code`
    captures_tracers: bool = False


def unidentified_code(solver: Solver) -> SolverCode | None:
    """One that equals no other, so that the programs of a user's solver are traced again."""
    return None if is_built_in(solver) else SolverCode("", (object(),))


def solver_code(solver: Solver, space: Space, members: int) -> SolverCode | None:
    """Of its methods at these sizes. None for a built-in solver, which the digest of this package's source covers."""
    if is_built_in(solver):
        return None
    snapshot = take_snapshot(partial(_every_method, members), jax.random.key(0), space, data=solver)
    captured = snapshot.jaxpr.consts  # the solver's programs have them as constants
    if is_traced(captured):
        return SolverCode(snapshot.code.digest, (object(),), captures_tracers=True)
    code = SolverCode(snapshot.code.digest + data_digest(captured), snapshot.code.python)
    memory.account_for(code, sum(array.nbytes for array in captured))
    return code


def _every_method(members: int, solver: Solver, key: jax.Array, space: Space) -> list[jax.Array]:
    first = search.init(solver, key, space, multiple_of=members)
    changed, change = search.detect(solver, first, first.best.values, first.best.values, space)
    opened = search.respond(solver, first, changed, change, space)
    begun = search.begin(solver, opened, unevaluated(opened.population.x, space), changed, jnp.int32(1))
    asked, x = search.ask(solver, begun)
    told = search.tell(solver, asked, unevaluated(x, space))
    return jax.tree.leaves((first, opened, begun, asked, x, told, search.sensitive(solver, change)))
