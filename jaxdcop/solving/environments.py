"""Who answers a method's queries in `solve`: a problem that JAX traces, or a black box that Python calls."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxdcop._support import loops
from jaxdcop._support.tracers import is_traced
from jaxdcop._support.trees import AnyArray, PyTree, real_dtype, take
from jaxdcop._support.workers import Workers
from jaxdcop.derivatives.dense import evaluate_with_derivatives
from jaxdcop.methods.step import Answer, Functions, Query, answer_from_values, answer_of
from jaxdcop.problem.points import Values
from jaxdcop.problem.prepared import PreparedProblem, evaluate_batch, space_at
from jaxdcop.problem.space import Space, make_space

_MOST_REMEMBERED = 1000  # points of an environment. A solver repeats a point among its first
_ROUNDING = 1e-10  # a smaller relative difference comes from the order of a parallel sum, and does no harm

_make_space = jax.jit(make_space, static_argnums=(1, 3, 4, 5))


class TracedEnvironment(NamedTuple):
    """A problem with the parameters of one environment."""

    problem: PreparedProblem
    params: PyTree
    is_repeated: ArrayLike = False

    def space(self) -> Space:
        return space_at(self.problem, self.params)

    def repeats(self) -> ArrayLike:
        return self.is_repeated

    def answer(self, query: Query, is_last: ArrayLike) -> Answer | Functions:
        if query.x is None:
            return Functions(self.problem, self.params)
        x = query.x
        if query.request is not None:
            order = self.problem.modes.order
            return answer_of(*evaluate_with_derivatives(self.problem, self.params, x, query.request, order))
        if query.is_idle is not None and self.problem.black_box:
            x = jnp.where(query.is_idle, jnp.nan, x)
        if query.cut is None:
            return self._evaluate(x)
        return loops.cond(is_last, lambda: _answer_in_part(self._evaluate, query), lambda: self._evaluate(x))

    def _evaluate(self, x: AnyArray) -> Answer:
        return answer_of(evaluate_batch(self.problem, self.params, jnp.asarray(x)))


class ProblemSequence(NamedTuple):
    """One problem with its schedule. `previous` is the environment before the first."""

    problem: PreparedProblem
    schedule: PyTree
    previous: PyTree

    def at(self, t: jax.Array) -> TracedEnvironment:
        def is_same(previous: jax.Array, leaf: jax.Array) -> jax.Array:
            return jnp.all(lax.select(t == 0, previous, take(leaf, jnp.maximum(t - 1, 0))) == take(leaf, t))

        is_repeated = jnp.all(jnp.array(jax.tree.leaves(jax.tree.map(is_same, self.previous, self.schedule)), bool))
        return TracedEnvironment(self.problem, take(self.schedule, t), is_repeated)


def _answer_in_part(evaluate: Callable[[AnyArray], Answer], query: Query) -> Answer:
    """Evaluate only the points that the query's `cut` leaves."""
    assert query.cut is not None
    head, tail = query.cut
    size = len(query.points)
    covered = query.points[np.array([*range(head), *range(size - tail, size)])]
    return with_unevaluated(evaluate(covered), head, size - head - tail)


def with_unevaluated(answer: Answer, position: int, count: int) -> Answer:
    """With `count` more points from this position on, which have no values and so rank last."""

    def inserted(values: jax.Array, filling: float) -> jax.Array:
        numbers = jnp if is_traced(values) else np  # for a black box, JAX would dispatch each operation
        values = numbers.asarray(values)
        new = numbers.full((count, *values.shape[1:]), filling, values.dtype)
        return numbers.concatenate([values[:position], new, values[position:]])

    if not count:
        return answer
    return answer._replace(
        f=inserted(answer.f, jnp.inf),
        violation=inserted(answer.violation, jnp.inf),
        inequalities=inserted(answer.inequalities, 0),
        equalities=inserted(answer.equalities, 0),
    )


class NoiseCheck:
    """Warns once if a black box gives different values at one point of one environment."""

    def __init__(self) -> None:
        self._seen: dict[bytes, np.ndarray] = {}
        self._has_warned = False

    def start_environment(self) -> None:
        self._seen.clear()

    def compare(self, x: np.ndarray, vectors: list[np.ndarray]) -> None:
        for point, values in zip(x, vectors, strict=True):
            if self._has_warned or len(self._seen) >= _MOST_REMEMBERED:
                return
            if not np.isfinite(values).all():
                continue
            earlier = self._seen.setdefault(point.tobytes(), values)
            if earlier is not values and not np.allclose(earlier, values, rtol=_ROUNDING, atol=0):
                self._has_warned = True
                index = np.argmax(np.abs(earlier - values))
                warnings.warn(
                    f"the black box is noisy: at one point, a value was {earlier[index]:.9g} and then "
                    f"{values[index]:.9g}. The result will be the luckiest evaluation, and may be infeasible in truth. "
                    "For means of repeated evaluations, use a solver such as 'niching[tolerance=auto]'.",
                    stacklevel=2,
                )


class HostEnvironment(NamedTuple):
    """An environment of a black box that Python calls directly, with no callback from compiled code."""

    problem: PreparedProblem
    params: PyTree  # NumPy arrays, in the dtypes that the user gave
    workers: Workers
    noise_check: NoiseCheck | None
    is_repeated: ArrayLike = False

    def space(self) -> Space:
        problem = self.problem
        assert problem.black_box is not None
        bounds = problem.bounds if problem.bounds_code is None else problem.black_box.bounds_at(self.params)
        sizes = problem.inequalities, problem.equalities
        return _make_space(bounds, problem.integers, problem.equality_tolerance, *sizes, problem.unbounded)

    def repeats(self) -> ArrayLike:
        return self.is_repeated

    def answer(self, query: Query, is_last: ArrayLike) -> Answer:
        if query.cut is not None and is_last:
            return _answer_in_part(self._evaluate, query)
        return self._evaluate(np.full_like(query.points, np.nan) if query.is_idle else query.points)

    def _evaluate(self, x: AnyArray) -> Answer:
        problem = self.problem
        assert problem.black_box is not None
        points = [(row, self.params) for row in np.asarray(x)]
        vectors = problem.black_box.evaluate(self.workers, problem.constraints, points)
        if self.noise_check is not None:
            self.noise_check.compare(np.asarray(x), vectors)
        with np.errstate(over="ignore"):  # a value beyond float32 is infinite, and so a failure
            matrix = np.array(vectors, real_dtype()).reshape(len(x), 1 + problem.inequalities + problem.equalities)
        return _answer_from_rows(matrix, problem.equality_tolerance, problem.inequalities)


@partial(jax.jit, static_argnames="inequalities")
def _answer_from_rows(matrix: jax.Array, equality_tolerance: jax.Array, inequalities: int) -> Answer:
    """From a row of f, g and h for each point."""
    f, g, h = jnp.split(matrix, [1, 1 + inequalities], axis=1)
    return answer_from_values(Values(f[:, 0], g, h), equality_tolerance)
