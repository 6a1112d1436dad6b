"""Padding, by which problems of similar size share one compiled copy of a solver.

A problem gets more variables, which are fixed, and more constraints, which never bind. Random numbers depend on
position and not on shape, so that changes no result. The problem itself is always evaluated at its own size.
A user's optimizer or response never sees padding.
"""

import dataclasses
from collections.abc import Hashable, Sequence
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxdcop._support.tracers import is_traced
from jaxdcop._support.trees import AnyArray
from jaxdcop.derivatives.dense import Derivatives
from jaxdcop.methods.solver import RESPONSES, Solver
from jaxdcop.methods.step import Answer, Environment, Functions, Outcome, Query
from jaxdcop.optimizers import CPSO, SAFE_TO_PAD, Hybrid
from jaxdcop.problem.points import Values
from jaxdcop.problem.prepared import PreparedProblem
from jaxdcop.problem.space import Space
from jaxdcop.results.result import PerConstraint
from jaxdcop.results.status import Diagnosis
from jaxdcop.solving.environments import with_unevaluated

Array = TypeVar("Array", bound=AnyArray)

NEVER_BINDS = -1e30  # the value of an added inequality. It is finite in float32

# The size classes of a study.
_SMALLEST_CLASS = 6  # variables; each doubling is another class
_FEW_CONSTRAINTS = 16  # likewise, for `hybrid`, whose cost grows fast with their number

# The sizes to which a problem by itself is padded. Up to the largest, a step is mostly overhead, so padding slows it
# little. The smallest are for the smallest problems, whose programs compile a quarter faster.
# A kind of constraint that a problem lacks is not added, since the code for it would be compiled too.
_PADDED_DIMENSIONS = (3, 6, 12, 24)
_PADDED_INEQUALITIES = (0, 2, 8, 16, 32)
_PADDED_EQUALITIES = (0, 2, 8, 16)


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
    """The problems of a study for which this is equal are padded to the size of the largest."""
    if not can_pad(solver, announced):
        return shape
    by_variables = ((shape.dimension - 1) // _SMALLEST_CLASS).bit_length()
    if isinstance(solver.optimizer, Hybrid):
        return by_variables, ((shape.inequalities + shape.equalities) // _FEW_CONSTRAINTS).bit_length()
    # With equalities, `cpso` updates its velocities in another way.
    return by_variables, isinstance(solver.optimizer, CPSO) and shape.equalities > 0


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Padding:
    """A problem has the size `own`, and its method the size `padded`."""

    own: Shape
    padded: Shape
    # How many points at the end of the optimizer's batch are only there for the added variables. It is None if that
    # is 0 for every problem that shares the program.
    idle_points: int | None = None

    @property
    def is_empty(self) -> bool:
        return self.own == self.padded and self.idle_points is None


def paddings_of_class(solver: Solver, shapes: Sequence[Shape]) -> list[Padding]:
    """For the problems of one size class of a study."""
    padded = Shape(*map(max, zip(*shapes, strict=True)))
    idle_points = [_idle_points(solver, own, padded) for own in shapes]
    return [
        Padding(own, padded, idle if any(idle_points) else None) for own, idle in zip(shapes, idle_points, strict=True)
    ]


def _idle_points(solver: Solver, own: Shape, padded: Shape) -> int:
    return solver.optimizer.rows(padded.dimension) - solver.optimizer.rows(own.dimension)


def padding_of_one(solver: Solver, own: Shape, announced: bool) -> Padding:
    """For a problem by itself, so that the next one of a similar size finds the solver compiled."""
    choices = list(zip(own, (_PADDED_DIMENSIONS, _PADDED_INEQUALITIES, _PADDED_EQUALITIES), strict=True))
    if not can_pad(solver, announced) or any(size > max(sizes) for size, sizes in choices):
        return Padding(own, own)
    padded = Shape(*(min(each for each in sizes if each >= size) for size, sizes in choices))
    return Padding(own, padded, _idle_points(solver, own, padded) if isinstance(solver.optimizer, Hybrid) else None)


def pad(array: Array, length: int, filling: float = 0) -> Array:
    """Along the last axis. An array that is not traced is padded by NumPy, which compiles nothing."""
    numbers: ModuleType = jnp if is_traced(array) else np
    widths = [(0, 0)] * (array.ndim - 1) + [(0, length - array.shape[-1])]
    return numbers.pad(array, widths, constant_values=filling)


def padded_space(space: Space, padding: Padding) -> Space:
    size = padding.padded.dimension
    return dataclasses.replace(
        space,
        lower=pad(space.lower, size),
        upper=pad(space.upper, size),
        centre=pad(space.centre, size),
        integers=None if space.integers is None else pad(space.integers, size),
        inequalities=padding.padded.inequalities,
        equalities=padding.padded.equalities,
        unpadded=None if padding.idle_points is None else np.int32(padding.own.dimension),  # type: ignore[arg-type]
    )


def padded_values(values: Values, padding: Padding) -> Values:
    _, inequalities, equalities = padding.padded
    return Values(values.f, pad(values.inequalities, inequalities, NEVER_BINDS), pad(values.equalities, equalities))


class Padded(NamedTuple):
    """An `Environment` as a method of the padded size sees it."""

    environment: Environment
    padding: Padding

    def space(self) -> Space:
        return padded_space(self.environment.space(), self.padding)

    def repeats(self) -> ArrayLike:
        return self.environment.repeats()

    def answer(self, query: Query, is_last: ArrayLike) -> Answer | Functions:
        own = self.padding.own
        if own == self.padding.padded:
            return self.environment.answer(query, is_last)
        idle = 0 if query.is_opening else self.padding.idle_points or 0
        rows = len(query.points) - idle
        own_outputs = np.r_[0, 1 + _own_constraints(self.padding)]
        request = query.request and query.request._replace(weights=query.request.weights[own_outputs])
        own_query = dataclasses.replace(query, x=query.points[:rows, : own.dimension], request=request)

        answer = self.environment.answer(own_query, is_last)
        assert isinstance(answer, Answer)
        answer = with_unevaluated(answer, rows, idle)
        _, g, h = padded_values(Values(answer.f, answer.inequalities, answer.equalities), self.padding)
        return answer._replace(inequalities=g, equalities=h, derivatives=self._padded_derivatives(answer.derivatives))

    def _padded_derivatives(self, derivatives: Derivatives) -> Derivatives:
        if derivatives.jacobian is None:
            return derivatives
        own, padded = self.padding.own, self.padding.padded
        transposed = pad(derivatives.jacobian, padded.dimension).T
        of_f_and_g, of_h = jnp.split(transposed, [1 + own.inequalities], axis=1)
        jacobian = jnp.hstack([pad(of_f_and_g, 1 + padded.inequalities), pad(of_h, padded.equalities)]).T
        extra = padded.dimension - own.dimension
        hessian = None if derivatives.hessian is None else jnp.pad(derivatives.hessian, (0, extra))
        return derivatives._replace(jacobian=jacobian, hessian=hessian)


def _own_constraints(padding: Padding) -> np.ndarray:
    """Their positions in a padded vector of g and h."""
    own = padding.own
    return np.r_[np.arange(own.inequalities), padding.padded.inequalities + np.arange(own.equalities)]


def unpadded(outcome: Outcome, padding: Padding) -> Outcome:
    """The outcome at the problem's own size. It may have leading axes."""
    own = padding.own
    result = outcome.result
    result = result._replace(x=result.x[..., : own.dimension], sensitive=result.sensitive[..., : own.inequalities])
    if result.diagnosis is None:  # a study keeps neither that nor the multipliers
        return outcome._replace(result=result)

    sizes = own.inequalities, own.equalities, own.dimension, own.dimension
    multipliers = PerConstraint(*(each[..., :size] for each, size in zip(result.multipliers, sizes, strict=True)))
    constraints = _own_constraints(padding)
    variables = padding.padded.inequalities + padding.padded.equalities + np.arange(own.dimension)
    diagnosis = Diagnosis(
        cause=result.diagnosis.cause,
        roles=result.diagnosis.roles[..., np.r_[constraints, variables]],
        check_evaluations=result.diagnosis.check_evaluations,
        violations=result.diagnosis.violations[..., constraints],
        nearer_lower_bound=result.diagnosis.nearer_lower_bound[..., : own.dimension],
    )
    return outcome._replace(result=result._replace(multipliers=multipliers, diagnosis=diagnosis))
