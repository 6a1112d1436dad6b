"""A problem as the engine takes it: of known sizes, with x as one vector, and with snapshots of its functions."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax

from jaxdcop._support import loops
from jaxdcop._support.compilation import memory
from jaxdcop._support.compilation.modes import Modes
from jaxdcop._support.compilation.snapshot import Code
from jaxdcop._support.sparse import Pattern
from jaxdcop.model.black_box import BlackBox
from jaxdcop.model.functions import ConstraintTrees
from jaxdcop.model.ranking import Values, with_finite_slacks
from jaxdcop.model.space import Space, make_space
from jaxdcop.model.variables import Variables


class Sparsity(NamedTuple):
    """Where the derivatives may be nonzero, for any x and in any environment."""

    jacobian: Pattern  # of g and h
    hessian: Pattern  # of any weighted sum of f, g and h


_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class PreparedProblem:
    """A pytree whose leaves are the problem's numbers, and whose static part identifies its code."""

    data: Any  # what the functions capture
    bounds: Any  # (lower, upper); or if they move, what `bounds_code` captures
    equality_tolerance: Any
    starts: Any  # the problem's `x0` as a row, or None

    code: Code = field(metadata=_STATIC)  # (data, x, params) -> Values
    bounds_code: Code | None = field(metadata=_STATIC)  # (bounds, params) -> (lower, upper)
    variables: Variables = field(metadata=_STATIC)
    integers: tuple[bool, ...] | bool | None = field(metadata=_STATIC)
    constraints: ConstraintTrees = field(metadata=_STATIC)
    unbounded: bool = field(metadata=_STATIC)  # false if all bounds are known to be finite
    smooth: bool = field(metadata=_STATIC)  # true only if the functions can have no kink
    black_box: BlackBox | None = field(default=None, metadata=_STATIC)
    operations: int = field(default=0, metadata=_STATIC)  # about how many one evaluation takes
    sparsity: Sparsity | None = field(default=None, metadata=_STATIC)  # None if it is dense, or has not been looked for
    # The axes of a `shard_map` over which x and params vary.
    mesh_axes: frozenset[Hashable] = field(default=frozenset(), metadata=_STATIC)

    @property
    def dimension(self) -> int:
        return self.variables.size

    @property
    def inequalities(self) -> int:
        return self.constraints.inequalities.size

    @property
    def equalities(self) -> int:
        return self.constraints.equalities.size

    @property
    def modes(self) -> Modes:
        """The derivatives with respect to x that JAX can take."""
        return self.code.modes()

    @property
    def calls_python(self) -> bool:
        """Whether its values depend on more than its digests and its leaves."""
        return any(code.calls_python for code in (self.code, self.bounds_code) if code is not None)

    @property
    def holds_python(self) -> bool:
        """Whether its programs do. That includes the rules that `vmap` and `grad` may run."""
        return any(code.python for code in (self.code, self.bounds_code) if code is not None)


@memory.jit  # so that it is traced once, however often a program calls it
def _values(problem: PreparedProblem, x: jax.Array, params: Any) -> Values:
    return with_finite_slacks(problem.code.function(problem.data, x, params))


def values_at(problem: PreparedProblem, x: jax.Array, params: Any) -> Values:
    """f, g and h at the vector x, in the environment `params`."""
    return _values(problem, *loops.vary((x, params), problem.mesh_axes))


def bounds_at(problem: PreparedProblem, params: Any) -> tuple[Any, Any]:
    if problem.bounds_code is None:
        return problem.bounds
    return problem.bounds_code.function(problem.bounds, loops.vary(params, problem.mesh_axes))


def space_at(problem: PreparedProblem, params: Any) -> Space:
    """The search space in one environment."""
    return make_space(
        bounds_at(problem, params),
        problem.integers,
        problem.equality_tolerance,
        problem.inequalities,
        problem.equalities,
        problem.unbounded,
    )
