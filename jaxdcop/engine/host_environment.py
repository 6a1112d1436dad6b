"""An environment of a black box that the Python loop calls directly, with no callback from compiled code."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.trees import real_dtype
from jaxdcop._support.workers import Workers
from jaxdcop.derivatives.dense import Derivatives
from jaxdcop.engine.environment import Answers, Query
from jaxdcop.problem.points import Values, violation, with_finite_slacks
from jaxdcop.problem.prepared import PreparedProblem
from jaxdcop.problem.space import Space, make_space

_MOST_REMEMBERED = 1000  # points of an environment. A solver repeats a point among its first
_ROUNDING = 1e-10  # a smaller relative difference comes from the order of a parallel sum, and does no harm

_make_space = jax.jit(make_space, static_argnums=(1, 3, 4, 5))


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
    """It does what `Environment` does, for points that are not traced."""

    problem: PreparedProblem
    params: Any  # NumPy arrays, in the dtypes that the user gave
    workers: Workers
    noise_check: NoiseCheck | None

    def space(self) -> Space:
        problem = self.problem
        assert problem.black_box is not None
        bounds = problem.bounds if problem.bounds_code is None else problem.black_box.bounds_at(self.params)
        sizes = problem.inequalities, problem.equalities
        return _make_space(bounds, problem.integers, problem.equality_tolerance, *sizes, problem.unbounded)

    def evaluate(self, x: Any) -> Answers:
        problem = self.problem
        assert problem.black_box is not None
        points = [(row, self.params) for row in np.asarray(x)]
        vectors = problem.black_box.evaluate(self.workers, problem.constraints, points)
        if self.noise_check is not None:
            self.noise_check.compare(np.asarray(x), vectors)
        with np.errstate(over="ignore"):  # a value beyond float32 is infinite, and so a failure
            matrix = np.array(vectors, real_dtype()).reshape(len(x), 1 + problem.inequalities + problem.equalities)
        return _answers(matrix, problem.equality_tolerance, problem.inequalities)

    def answer(self, query: Query) -> tuple[Answers, Derivatives]:
        return self.evaluate(np.full_like(query.x, np.nan) if query.finished else query.x), Derivatives()


@partial(jax.jit, static_argnames="inequalities")
def _answers(matrix: jax.Array, equality_tolerance: jax.Array, inequalities: int) -> Answers:
    """From a row of f, g and h for each point."""
    f, g, h = jnp.split(matrix, [1, 1 + inequalities], axis=1)
    values = with_finite_slacks(Values(f[:, 0], g, h))
    return Answers(values.f, violation(values, equality_tolerance), values.inequalities, values.equalities)
