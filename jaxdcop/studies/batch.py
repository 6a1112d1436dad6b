"""Many runs of the problems of one size class, as one executable.

Compiling the solver takes seconds, so problems of similar size share one copy of it. They are
padded with fixed variables and with constraints that never bind, which change no result.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxdcop.derivatives.dense import Derivatives
from jaxdcop.engine import compiled_loop
from jaxdcop.engine.environment import Answers, Environment, ProblemSequence, Query, with_unevaluated
from jaxdcop.engine.method import Method, Outcome
from jaxdcop.engine.solver import Solver, ignores_padding
from jaxdcop.problem.prepared import PreparedProblem
from jaxdcop.problem.schedule import length_of
from jaxdcop.problem.space import Space

_SMALLEST_CLASS = 6  # variables; each doubling is another class
_FEW_CONSTRAINTS = 16  # likewise, for a solver whose cost grows fast with their number
_NEVER_BINDS = -1e30


class Shape(NamedTuple):
    dimension: int
    inequalities: int
    equalities: int


@dataclasses.dataclass(frozen=True)
class Layout:
    """`runs` of a problem are evolved together; if `wide`, so are the problems of a size class."""

    runs: int
    wide: bool


def shape_of(problem: PreparedProblem) -> Shape:
    return Shape(problem.dimension, problem.inequalities, problem.equalities)


def run_key(seed: ArrayLike, tag: ArrayLike, run: ArrayLike) -> jax.Array:
    """The key of one run of one problem, whatever else is in the batch."""
    return jax.random.fold_in(jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), tag), run)


def size_classes(solver: Solver, sequences: Sequence[ProblemSequence], announced: bool) -> list[list[int]]:
    """Which problems share a copy of the solver. A user's own parts never see padding."""
    optimizer = solver.optimizer
    # An optimizer that uses derivatives has a batch that grows with the dimension. Padding would then put unused
    # points at its end, where without announcements a probe has to be.
    pads = ignores_padding(solver) and (announced or not optimizer.uses_derivatives)
    classes = defaultdict(list)
    for index, (problem, schedule, _) in enumerate(sequences):
        shape = shape_of(problem)
        key: list[Hashable] = [problem.integers is None, problem.starts is None, problem.unbounded, length_of(schedule)]
        if pads:
            key.append(((shape.dimension - 1) // _SMALLEST_CLASS).bit_length())
            key.append(optimizer.padding_class(shape.inequalities, shape.equalities))
        else:
            key.append(shape)
        if optimizer.uses_derivatives:
            key.append(problem.modes.order)
            key.append(((shape.inequalities + shape.equalities) // _FEW_CONSTRAINTS).bit_length())
        # One is compiled with its problem, and the other is called from Python.
        if optimizer.calls_problem or problem.black_box:
            key.append(("alone", index))
        classes[tuple(key)].append(index)
    return list(classes.values())


def _pad(array: jax.Array, length: int, filling: Any = 0) -> jax.Array:
    """Along the last axis."""
    widths = [(0, 0, 0)] * (array.ndim - 1) + [(0, length - array.shape[-1], 0)]
    return lax.pad(array, jnp.asarray(filling, array.dtype), widths)


class _PaddedEnvironment(NamedTuple):
    """An `Environment`, seen at the size of its class."""

    own: Environment
    padded: Shape
    batch_size: int  # of a step, at the problem's own size
    batch_sizes_differ: bool  # within the class

    @property
    def problem(self) -> PreparedProblem:
        return self.own.problem

    @property
    def params(self) -> Any:
        return self.own.params

    def space(self) -> Space:
        space = self.own.space()
        size = self.padded.dimension
        return dataclasses.replace(
            space,
            lower=_pad(space.lower, size),
            upper=_pad(space.upper, size),
            centre=_pad(space.centre, size),
            integers=None if space.integers is None else _pad(space.integers, size),
            inequalities=self.padded.inequalities,
            equalities=self.padded.equalities,
            unpadded=jnp.int32(self.problem.dimension) if self.batch_sizes_differ else None,
        )

    def evaluate(self, x: jax.Array) -> Answers:
        return self._padded_answers(self.own.evaluate(x[:, : self.problem.dimension]))

    def answer(self, query: Query) -> tuple[Answers, Derivatives]:
        dimension, inequalities, equalities = shape_of(self.problem)
        own_outputs = np.r_[: 1 + inequalities, 1 + self.padded.inequalities + np.arange(equalities)].astype(int)
        request = query.request and query.request._replace(weights=query.request.weights[own_outputs])
        answers, derivatives = self.own.answer(Query(query.x[: self.batch_size, :dimension], request, query.finished))
        answers = with_unevaluated(answers, self.batch_size, len(query.x) - self.batch_size)
        return self._padded_answers(answers), self._padded_derivatives(derivatives)

    def _padded_answers(self, answers: Answers) -> Answers:
        return answers._replace(
            inequalities=_pad(answers.inequalities, self.padded.inequalities, _NEVER_BINDS),
            equalities=_pad(answers.equalities, self.padded.equalities),
        )

    def _padded_derivatives(self, derivatives: Derivatives) -> Derivatives:
        if derivatives.jacobian is None:
            return derivatives
        transposed = _pad(derivatives.jacobian, self.padded.dimension).T
        of_f_and_g, of_h = jnp.split(transposed, [1 + self.problem.inequalities], axis=1)
        jacobian = jnp.hstack([_pad(of_f_and_g, 1 + self.padded.inequalities), _pad(of_h, self.padded.equalities)]).T
        extra = self.padded.dimension - self.problem.dimension
        hessian = None if derivatives.hessian is None else jnp.pad(derivatives.hessian, (0, extra))
        return derivatives._replace(jacobian=jacobian, hessian=hessian)


class _SizeClass(NamedTuple):
    """The problems of a size class as `compiled_loop.Problems`: the `current` one, or without one all side by side.

    With a number of `runs`, every array has a leading axis of runs before that of problems.
    """

    sequences: Sequence[ProblemSequence]
    batch_sizes: list[int]
    padded: Shape
    current: jax.Array | None
    runs: int | None

    @property
    def steps_differ(self) -> bool:
        return self.current is None and len(set(self.batch_sizes)) > 1

    def for_each_run(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Mapping each part, and not the whole loop, spares JAX from batching the loops again and again."""
        function = jax.vmap(function) if self.current is None else function
        return jax.vmap(function) if self.runs else function

    def apply(self, t: Any, function: Callable[..., Any], shared: Any, *values: Any) -> Any:
        def of_problem(index: int, *values: Any) -> Any:
            sizes_differ = len(set(self.batch_sizes)) > 1
            own = self.sequences[index].at(t)
            return function(
                _PaddedEnvironment(own, self.padded, self.batch_sizes[index], sizes_differ), shared, *values
            )

        return self._for_each_problem(of_problem, *values)

    def repeats(self, t: Any) -> jax.Array:
        return self._for_each_problem(lambda index: self.sequences[index].repeats(t))

    def _for_each_problem(self, function: Callable[..., Any], *values: Any) -> Any:
        """`function(index, *values)`, where `index` is the problem's number as a Python integer."""
        functions: list[Any] = [partial(function, index) for index in range(len(self.sequences))]
        if self.runs:
            functions = [jax.vmap(each, axis_size=self.runs) for each in functions]
        if self.current is not None:
            return lax.switch(self.current, functions, *values)
        axis = 1 if self.runs else 0
        results = (
            each(*jax.tree.map(partial(jnp.take, indices=index, axis=axis), values))
            for index, each in enumerate(functions)
        )
        return jax.tree.map(lambda *leaves: jnp.stack(leaves, axis), *results)


def _space_and_starts(environment: _PaddedEnvironment, _: None) -> tuple[Space, jax.Array | None]:
    starts = environment.problem.starts
    return environment.space(), None if starts is None else _pad(starts, environment.padded.dimension)


def solve_class(
    layout: Layout,
    method: Method,
    sequences: Sequence[ProblemSequence],
    tags: jax.Array,
    seed: jax.Array,
    runs: jax.Array,
) -> Outcome:
    """The outcomes of the numbered `runs`, with the axes (run, problem, environment). `unpadded` takes a problem's."""
    shapes = [shape_of(sequence.problem) for sequence in sequences]
    padded = Shape(*map(max, zip(*shapes, strict=True)))
    batch_sizes = [method.plan.batch_size(method.solver, shape.dimension) for shape in shapes]
    environments = length_of(sequences[0].schedule)
    keys = jax.vmap(jax.vmap(run_key, (None, 0, None)), (None, None, 0))(seed, tags, runs)

    def runs_together(current: jax.Array | None, keys: jax.Array) -> Outcome:
        problems = _SizeClass(sequences, batch_sizes, padded, current, layout.runs if layout.runs > 1 else None)
        space, starts = problems.apply(jnp.int32(0), _space_and_starts, None)
        state = problems.for_each_run(method.init)(keys if problems.runs else keys[0], space, starts)
        _, outcome = compiled_loop.run_schedule(method, problems, state, environments)
        result = outcome.result._replace(multipliers=None, diagnosis=None)  # type: ignore[arg-type]
        outcome = outcome._replace(result=result, checked_multipliers=None)  # a study stores none of these
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, 1) if problems.runs else leaf[None], outcome)

    def all_runs(current: jax.Array | None, keys: jax.Array) -> Outcome:
        outcomes = lax.map(partial(runs_together, current), keys.reshape(-1, layout.runs, *keys.shape[1:]))
        return jax.tree.map(lambda leaf: leaf.reshape(len(keys), *leaf.shape[2:]), outcomes)

    if layout.wide:
        return jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 1, 2), all_runs(None, keys))
    outcomes = lax.map(lambda pair: all_runs(*pair), (jnp.arange(len(sequences)), keys.T))
    return jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), outcomes)


def unpadded(outcomes: Outcome, index: int, shape: Shape) -> Outcome:
    """Those of the class's problem of this number, at its own size."""
    outcome = jax.tree.map(lambda leaf: leaf[:, index], outcomes)
    result = outcome.result
    x = result.x[..., : shape.dimension]
    return outcome._replace(result=result._replace(x=x, sensitive=result.sensitive[..., : shape.inequalities]))
