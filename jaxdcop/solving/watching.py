"""Watching a search and cutting it short: `verbose`, `callback` and `time_limit`, for every solver."""

import math
import time
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, SupportsInt

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxdcop._support.errors import InputError, InputTypeError
from jaxdcop._support.settings import check_number
from jaxdcop._support.tracers import is_traced
from jaxdcop._support.trees import AnyArray, PyTree, take
from jaxdcop.problem.variables import Variables
from jaxdcop.results.result import Report

_HEADER = f"{'step':>6} {'f':>16} {'violation':>10} {'optimality':>11} {'step length':>12} {'evaluations':>12}"


class Step(NamedTuple):
    """What a `callback` gets after each step. With `runs=N`, the last four have a leading axis of length N.

    Attributes:
        environment: the index of the environment in this call's schedule.
        step: the number of the step in that environment, from 0.
        x: the best point of the environment so far, as NumPy arrays.
        f: its objective value.
        violation: its violation.
        evaluations: how many evaluations the environment has spent.
    """

    environment: int
    step: int
    x: PyTree
    f: float | np.ndarray
    violation: float | np.ndarray
    evaluations: int | np.ndarray


class WatchOptions(NamedTuple):
    verbose: bool = False
    callback: Callable[[Step], object] | None = None
    time_limit: float | None = None

    @property
    def can_stop(self) -> bool:
        return self.callback is not None or self.time_limit is not None

    @property
    def is_used(self) -> bool:
        return self.verbose or self.can_stop


def checked_options(verbose: bool, callback: Callable[[Step], object] | None, time_limit: float | None) -> WatchOptions:
    if not isinstance(verbose, bool | np.bool | int):
        raise InputTypeError(f"verbose must be true or false, got {verbose!r}")
    if callback is not None and not callable(callback):
        raise InputTypeError(f"callback must be a function of one argument, got {callback!r}")
    if is_traced(time_limit):
        raise under_transformation()
    if isinstance(time_limit, float) and time_limit == math.inf:
        time_limit = None
    if time_limit is not None:
        check_number("time_limit", time_limit, 0)
    return WatchOptions(bool(verbose), callback, time_limit)


def under_transformation() -> InputError:
    return InputError(
        "callback and time_limit need a plain call of solve, outside jit, vmap, scan and grad. Under those, limit "
        "the search by `evaluations` or by the solver's `accuracy`, and watch it with `verbose=True` or `history`."
    )


class Watcher:
    """Does what the options ask between the steps of the Python loop. Reports are on the host."""

    def __init__(self, options: WatchOptions, variables: Variables, runs: int | None) -> None:
        self._options = options
        self._variables = variables
        self._runs = runs

    def start_environment(self, environment: int) -> None:
        self._environment = environment
        self._last_x: AnyArray | float = np.nan
        self._started_at = time.perf_counter()

    def should_stop(self, step: int, report: Report, was_running: np.ndarray) -> bool:
        """Log the step and call the callback. `was_running` is false for the runs that had finished before it."""
        verbose, callback, time_limit = self._options
        if verbose:
            self._log(step, report, was_running)
        if callback is not None:
            best = report.best
            numbers = (np.asarray(each)[()] for each in (best.f, best.violation, report.evaluations))
            seen = Step(self._environment, step, self._variables.unravel(best.x), *numbers)
            if _asks_to_stop(callback(seen)):
                return True
        return time_limit is not None and time.perf_counter() - self._started_at >= time_limit

    def _log(self, step: int, report: Report, was_running: np.ndarray) -> None:
        line = _line(report, self._last_x, np)
        self._last_x = report.iterate.x
        if self._runs is None:
            _print_line(self._environment, None, step, line)
            return
        for run in np.flatnonzero(was_running).tolist():
            _print_line(self._environment, run, step, take(line, run))


def _asks_to_stop(answer: object) -> bool:
    if np.size(answer) > 1:  # type: ignore[arg-type]
        raise InputError(f"callback must return one truth value, which holds for all runs, got {answer!r}")
    return bool(answer)


class _Line(NamedTuple):
    f: AnyArray
    violation: AnyArray
    optimality_error: AnyArray
    step_length: AnyArray  # the max norm of the change of x since the line before
    evaluations: AnyArray


def _line(report: Report, last_x: AnyArray | float, numpy: ModuleType) -> _Line:
    x, f, violation = report.iterate
    return _Line(f, violation, report.optimality_error, numpy.abs(x - last_x).max(axis=-1), report.evaluations)


def _print_line(
    environment: SupportsInt, run: SupportsInt | None, step: SupportsInt, line: _Line, is_wanted: ArrayLike = True
) -> None:
    if not is_wanted:
        return
    prefix = "" if run is None else f"{int(run):>4} "
    if step == 0 and not run:
        print(f"Environment {int(environment)}\n{'' if run is None else ' run '}{_HEADER}")
    error, length = ("-" if np.isnan(value) else f"{value:.2e}" for value in map(float, line[2:4]))
    numbers = f"{float(line.f):>16.9g} {float(line.violation):>10.2e} {error:>11} {length:>12}"
    print(f"{prefix}{int(step):>6} {numbers} {int(line.evaluations):>12}", flush=True)


class CompiledLog(NamedTuple):
    """`verbose` within the compiled loop of one run, which has this number if there are several."""

    run: jax.Array | None

    def first_x(self, report: Report) -> jax.Array:
        return jnp.full_like(report.iterate.x, jnp.nan)

    def write(
        self, environment: jax.Array, step: jax.Array, report: Report, last_x: jax.Array, was_running: jax.Array
    ) -> jax.Array:
        """Print a line, and give the next `last_x`."""
        jax.debug.callback(_print_line, environment, self.run, step, _line(report, last_x, jnp), was_running)
        return report.iterate.x
