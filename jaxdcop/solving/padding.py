"""Padding, by which problems of similar size share one compiled copy of a solver.

A problem gets more variables, which are fixed, and more constraints, which never bind. Random numbers depend on
position and not on shape, so that changes no result. The problem itself is always evaluated at its own size.
A user's optimizer or response never sees padding.
"""

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxdcop._support.trees import AnyArray
from jaxdcop.derivatives.dense import Derivatives
from jaxdcop.methods.solver import RESPONSES, Solver
from jaxdcop.methods.step import Answer, Environment, Functions, Outcome, Query
from jaxdcop.optimizers import CPSO, SAFE_TO_PAD, Hybrid
from jaxdcop.problem.prepared import PreparedProblem
from jaxdcop.problem.space import Space
from jaxdcop.solving.environments import with_unevaluated

_SMALLEST_CLASS = 6  # variables; each doubling is another class
_FEW_CONSTRAINTS = 16  # likewise, for `hybrid`, whose cost grows fast with their number
_NEVER_BINDS = -1e30


class Shape(NamedTuple):
    dimension: int
    inequalities: int
    equalities: int


def shape_of(problem: PreparedProblem | Space) -> Shape:
    return Shape(problem.dimension, problem.inequalities, problem.equalities)


def can_pad(solver: Solver, announced: bool) -> bool:
    is_built_in_response = solver.response is None or type(solver.response) in RESPONSES.values()
    # The batch of `hybrid` grows with the dimension. Padding would put idle points at its end, where without
    # announcements a probe has to be.
    keeps_probes = announced or not isinstance(solver.optimizer, Hybrid)
    return type(solver.optimizer) in SAFE_TO_PAD and is_built_in_response and keeps_probes


def size_class(solver: Solver, shape: Shape, announced: bool) -> Hashable:
    """Problems for which this is equal may be padded to one size."""
    if not can_pad(solver, announced):
        return shape
    by_variables = ((shape.dimension - 1) // _SMALLEST_CLASS).bit_length()
    if isinstance(solver.optimizer, Hybrid):
        return by_variables, ((shape.inequalities + shape.equalities) // _FEW_CONSTRAINTS).bit_length()
    # With equalities, `cpso` updates its velocities in another way.
    return by_variables, isinstance(solver.optimizer, CPSO) and shape.equalities > 0


def pad(array: AnyArray, length: int, filling: float = 0) -> jax.Array:
    """Along the last axis."""
    widths = [(0, 0, 0)] * (array.ndim - 1) + [(0, length - array.shape[-1], 0)]
    return lax.pad(array, jnp.asarray(filling, array.dtype), widths)


class Padded(NamedTuple):
    """An `Environment` of the size `own`, as a method of the size `padded` sees it."""

    environment: Environment
    own: Shape
    padded: Shape
    # How many points at the end of the optimizer's batch are only there for the added variables. It is None if that
    # is 0 for every problem that shares the program.
    idle_points: int | None

    def space(self) -> Space:
        space = self.environment.space()
        size = self.padded.dimension
        return dataclasses.replace(
            space,
            lower=pad(space.lower, size),
            upper=pad(space.upper, size),
            centre=pad(space.centre, size),
            integers=None if space.integers is None else pad(space.integers, size),
            inequalities=self.padded.inequalities,
            equalities=self.padded.equalities,
            unpadded=None if self.idle_points is None else jnp.int32(self.own.dimension),
        )

    def repeats(self) -> ArrayLike:
        return self.environment.repeats()

    def answer(self, query: Query, is_last: ArrayLike) -> Answer | Functions:
        if self.own == self.padded:
            return self.environment.answer(query, is_last)
        dimension, inequalities, equalities = self.own
        idle = 0 if query.is_opening else self.idle_points or 0
        rows = len(query.points) - idle
        own_outputs = np.r_[: 1 + inequalities, 1 + self.padded.inequalities + np.arange(equalities)].astype(int)
        request = query.request and query.request._replace(weights=query.request.weights[own_outputs])
        own_query = dataclasses.replace(query, x=query.points[:rows, :dimension], request=request)

        answer = self.environment.answer(own_query, is_last)
        assert isinstance(answer, Answer)
        answer = with_unevaluated(answer, rows, idle)
        return answer._replace(
            inequalities=pad(answer.inequalities, self.padded.inequalities, _NEVER_BINDS),
            equalities=pad(answer.equalities, self.padded.equalities),
            derivatives=self._padded_derivatives(answer.derivatives),
        )

    def _padded_derivatives(self, derivatives: Derivatives) -> Derivatives:
        if derivatives.jacobian is None:
            return derivatives
        transposed = pad(derivatives.jacobian, self.padded.dimension).T
        of_f_and_g, of_h = jnp.split(transposed, [1 + self.own.inequalities], axis=1)
        jacobian = jnp.hstack([pad(of_f_and_g, 1 + self.padded.inequalities), pad(of_h, self.padded.equalities)]).T
        extra = self.padded.dimension - self.own.dimension
        hessian = None if derivatives.hessian is None else jnp.pad(derivatives.hessian, (0, extra))
        return derivatives._replace(jacobian=jacobian, hessian=hessian)


def unpadded(outcome: Outcome, own: Shape) -> Outcome:
    """The outcome at the problem's own size. It may have leading axes."""
    result = outcome.result
    x = result.x[..., : own.dimension]
    return outcome._replace(result=result._replace(x=x, sensitive=result.sensitive[..., : own.inequalities]))
