"""`Tracker`: asking for points and telling their values from plain NumPy, for a black box or a running system."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxdcop._support.errors import InputError, InputTypeError, checked_integer, one_of
from jaxdcop._support.files import check_format, read_arrays, write_arrays
from jaxdcop._support.trees import PRECISIONS, PyTree, working_precision
from jaxdcop.change.monitor import confirmed_best
from jaxdcop.compilation.executables import ExecutableCache
from jaxdcop.methods import unannounced
from jaxdcop.methods.solver import (
    Solver,
    as_solver,
    describe,
    from_description,
    is_built_in,
    ready_to_trace,
    warn_of_nan_points,
)
from jaxdcop.methods.solver_code import unidentified_code
from jaxdcop.methods.unannounced import Best, TrackingState
from jaxdcop.problem.bounds import checked_bounds, checked_box
from jaxdcop.problem.points import SWITCHED_OFF
from jaxdcop.problem.problem import EQUALITY_TOLERANCE
from jaxdcop.solving.padded_state import padded_state, unpadded_state
from jaxdcop.solving.padding import Padding, Shape, pad, padded_space, padded_values, padding_of_one
from jaxdcop.tracking.file_format import FORMAT, FORMAT_VERSION, restored_state, stored_arrays, stored_variables
from jaxdcop.tracking.functions import announce, as_columns, checked_start, checked_values, tell

_MAX_FILE_BYTES = 2**31

_confirmed_best = jax.jit(confirmed_best)


class Tracker:
    """Follows the optimum of a black box that may change at any time, unannounced.

    You evaluate the points yourself: call `ask` and `tell` in turn, and read `best`.

    Args:
        bounds: `(lower, upper)`, as for `Problem`.
        solver: a `Solver` or its name. `hybrid` uses finite differences here.
        seed: an integer, which determines the random numbers.
        tolerance: differences up to this between two evaluations of a point are noise, or `"auto"`: see `Detector`.
            By default, the solver's.
        x0: a point to start from, or several with a leading axis. If it is a pytree, `ask` gives such a tree.
        integers: a mask of the variables that take integer values.
        equality_tolerance: an equality holds where `|h|` is at most this.
        precision: `"float64"` or `"float32"`, whatever JAX's own setting is.

    Examples:
        Minimise (x − 2)² subject to x ≤ limit, where the limit drops from 1 to 0.

        >>> tracker = Tracker(bounds=([-5.0], [5.0]), solver="mode", seed=0)
        >>> for limit in [1.0] * 30 + [0.0] * 30:
        ...     x = tracker.ask()
        ...     tracker.tell((x[:, 0] - 2) ** 2, inequalities=x - limit)
        >>> tracker.changes, round(tracker.best.f, 2)
        (1, 4.0)
    """

    def __init__(
        self,
        bounds: tuple[PyTree, PyTree] | None = None,
        solver: Solver | str = "hybrid",
        seed: int = 0,
        *,
        tolerance: float | str | None = None,
        x0: PyTree = None,
        integers: PyTree = None,
        equality_tolerance: float = EQUALITY_TOLERANCE,
        precision: str = "float64",
    ) -> None:
        one_of("precision", precision, PRECISIONS)
        self._precision = precision
        self._solver = as_solver(solver) if tolerance is None else as_solver(solver).replace(tolerance=tolerance)
        self._seed = checked_integer("seed", seed, 0, 2**32 - 1)
        box = checked_box(bounds, integers, x0)
        self._variables = box.variables  # everything else holds x as a vector
        self._options: dict[str, PyTree] = {
            "bounds": box.bounds,
            "x0": box.starts,
            "integers": box.integers,
            "equality_tolerance": equality_tolerance,
        }
        self._evaluations = 0
        self._asked = False  # `ask` has given points, whose values `tell` has yet to take
        self._stale = False  # a change has been announced since it gave them
        self._start()

    def _call_compiled(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        with working_precision(self._precision):
            return ExecutableCache()(
                function, *arguments, holds_python=not is_built_in(self._solver), fast_compile=True
            )

    def _padding_for(self, inequalities: int, equalities: int) -> Padding:
        """The state is kept padded, so that trackers of similar sizes share their executables."""
        own = Shape(self._variables.size, inequalities, equalities)
        return padding_of_one(self._solver, own, announced=False)

    def _first_state(self, padding: Padding) -> TrackingState:
        with working_precision(self._precision):
            solver = ready_to_trace(self._solver)
            key = jax.random.key(self._seed, impl="threefry2x32")
            _, inequalities, equalities = padding.own
            space, starts, _ = checked_start(inequalities=inequalities, equalities=equalities, **self._options)
            space = padded_space(space, padding)
            starts = None if starts is None else pad(starts, space.dimension)
            return self._call_compiled(unannounced.start, solver, key, space, starts, unidentified_code(solver))

    def _set_state(self, state: TrackingState, padding: Padding) -> None:
        self._points = self._call_compiled(_ask, state)
        self._state = state
        self._padding = padding

    def _start(self) -> None:
        padding = self._padding_for(0, 0)  # the numbers of constraints come with the first `tell`
        self._set_state(self._first_state(padding), padding)

    def ask(self) -> PyTree:
        """Get the next points. Evaluate them in order, since the first and the last serve to detect a change.

        Returns:
            A NumPy array of N points in D variables, shape (N, D); or if `x0` is a pytree, such a tree with a leading
            axis of length N in each leaf. N never changes.

        Examples:
            >>> Tracker(([-5.0], [5.0]), "mode").ask().shape
            (102, 1)
        """
        if self._asked and not self._stale:
            raise InputError(
                "ask() was called twice: tell() the values of the last points first. They are in `pending`."
            )
        if self._state.search.asked_nan:
            warn_of_nan_points(self._solver)
        self._asked = True
        self._stale = False
        return self.pending

    def tell(self, f: ArrayLike, inequalities: PyTree = None, equalities: PyTree = None) -> None:
        """Report the values at the N points of the last `ask`. NaN or None marks a failed evaluation.

        Args:
            f: the objective values, shape (N,).
            inequalities: the values of the K inequalities g ≤ 0, shape (N, K), or None if there are none. They may
                also be a dict of arrays with a leading axis of length N, with the same keys each time.
            equalities: the same for the E equalities h = 0.

        Examples:
            >>> tracker = Tracker(([-5.0], [5.0]), "mode")
            >>> x = tracker.ask()
            >>> tracker.tell((x[:, 0] - 2) ** 2, inequalities=x - 1)
            >>> tracker.evaluations, tracker.best.feasible
            (102, True)
        """
        if not self._asked:
            raise InputError("tell() needs points to tell about: call ask() first")
        objective = _as_array("f", f, self._precision)
        g = _as_array("inequalities", as_columns(inequalities, np), self._precision)
        h = _as_array("equalities", as_columns(equalities, np), self._precision)
        if objective is None:
            raise InputTypeError("f must be an array of numbers, got None")

        is_first = self._evaluations == 0
        padding = self._padding_for(_constraint_count(g), _constraint_count(h)) if is_first else self._padding
        state = self._first_state(padding) if is_first else self._state
        count = len(self._points)
        g = _expand_failed_batch(g, count, padding.own.inequalities)
        h = _expand_failed_batch(h, count, padding.own.equalities)
        values = padded_values(checked_values(count, padding.own, objective, g, h), padding)
        if not self._stale:
            self._state, self._points = self._call_compiled(_tell_and_ask, state, *values)
            self._padding = padding
        elif is_first:
            self._set_state(state, padding)  # stale values still give the numbers of constraints
        self._evaluations += count
        self._asked = False
        self._stale = False

    def announce(self, bounds: tuple[PyTree, PyTree] | None = None) -> None:
        """Report a change of the environment, which need not show at the best point.

        The values of points that were asked before this are discarded, as they may be of the old environment.

        Args:
            bounds: the new `(lower, upper)`, if the bounds have moved.

        Examples:
            >>> tracker = Tracker(([-5.0], [5.0]), "mode")
            >>> tracker.announce(bounds=([0.0], [1.0]))
            >>> bool(tracker.ask().min() >= 0)
            True
        """
        padded_bounds = None
        if bounds is not None:
            bounds = checked_bounds(bounds, self._variables)
            lower, upper = (pad(np.asarray(side), self._padding.padded.dimension) for side in bounds)
            padded_bounds = lower, upper
        with working_precision(self._precision):
            state = announce(self._state, padded_bounds)
        if self._evaluations == 0:
            # There is nothing to respond to yet, so start again within the new bounds.
            if bounds is not None:
                self._options["bounds"] = bounds
                if self._options["x0"] is not None:
                    self._options["x0"] = np.clip(self._options["x0"], *bounds)
            self._start()
        else:
            self._set_state(state, self._padding)
        self._stale = self._asked

    @property
    def pending(self) -> PyTree:
        """The points of the last `ask` while `tell` has yet to take their values, and otherwise None."""
        if not self._asked or self._stale:
            return None
        return self._variables.unravel(np.array(self._points)[:, : self._padding.own.dimension])

    @property
    def best(self) -> Best:
        """The best point since the last change: `x`, `f`, `violation` and `feasible`.

        With `tolerance="auto"` and noisy values, it is the best point that repeated evaluations have confirmed.
        Before the first `tell`, and from `announce` to the next, `f` and `violation` are infinite.
        """
        space = self._state.space
        best = self._state.search.best
        if self._solver.detector.learns_noise:
            with working_precision(self._precision):
                best = _confirmed_best(self._state.monitor, best, space)
        x = np.clip(np.asarray(best.x), np.asarray(space.lower), np.asarray(space.upper))
        x = x[: self._padding.own.dimension]
        f = np.inf if self._state.announced else float(best.f)
        violation = np.inf if self._state.announced else float(best.violation)
        return Best(x=self._variables.unravel(x), f=f, violation=violation, feasible=violation == 0)

    @property
    def changes(self) -> int:
        """How many changes were detected or announced."""
        return int(self._state.changes) + int(self._state.announced)

    @property
    def evaluations(self) -> int:
        """How many points `tell` has had values for."""
        return self._evaluations

    def __repr__(self) -> str:
        best = self.best
        return (
            f"Tracker({self._solver.name!r}, {self.evaluations} evaluations, {self.changes} changes, "
            f"best f={best.f:.8g}, violation={best.violation:.3g})"
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the tracker to one `.npz` file, atomically. You may do so between `ask` and `tell`.

        Args:
            path: the file, which is replaced if it exists.

        Examples:
            >>> import tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     Tracker(([-5.0], [5.0]), "mode").save(f"{folder}/tracker.npz")
            ...     os.listdir(folder)
            ['tracker.npz']
        """
        with working_precision(self._precision):
            state = unpadded_state(self._state.solver, self._state, self._padding)
        header = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "solver": describe(self._solver),
            "seed": self._seed,
            "precision": self._precision,
            "options": self._options,
            "variables": self._variables.describe(),
            "unbounded": state.space.unbounded,
            "constraints": [state.space.inequalities, state.space.equalities],
            "progress": [self._evaluations, self._asked, self._stale],
        }
        text = json.dumps(header, default=lambda array: array.tolist())
        write_arrays(Path(path), {"header": np.array(text), **stored_arrays(state)})

    @classmethod
    def load(cls, path: str | os.PathLike[str], solver: Solver | None = None, *, like: PyTree = None) -> Self:
        """Read a tracker that `save` wrote.

        Args:
            path: the file.
            solver: the solver, which has to be passed again if it has parts of your own.
            like: any point, which is needed if x is a pytree with other nodes than dicts, lists and tuples.

        Returns:
            A tracker that goes on where the saved one was.

        Examples:
            >>> import tempfile
            >>> tracker = Tracker(([-5.0], [5.0]), "mode")
            >>> x = tracker.ask()
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     tracker.save(f"{folder}/tracker.npz")
            ...     np.array_equal(Tracker.load(f"{folder}/tracker.npz").pending, x)
            True
        """
        arrays = read_arrays(Path(path), _MAX_FILE_BYTES)
        try:
            header = json.loads(str(arrays.pop("header", "null")))
            check_format(Path(path), header, FORMAT, FORMAT_VERSION)
            solver = from_description(header["solver"]) if solver is None else solver
            tracker = cls(solver=solver, seed=header["seed"], precision=header["precision"], **header["options"])
            padding = tracker._padding_for(*header["constraints"])
            first = tracker._first_state(padding)
            with working_precision(tracker._precision):
                template = unpadded_state(first.solver, first, padding)
                if header.get("unbounded"):  # bounds may have been removed since the start
                    template = announce(template, (None, None))
            tracker._variables = stored_variables(path, header, like, tracker._variables)
            tracker._evaluations, tracker._asked, tracker._stale = header["progress"]
        except (KeyError, json.JSONDecodeError) as error:
            raise InputError(f"{path}: damaged tracker file ({error!r})") from None
        with working_precision(tracker._precision):
            state = restored_state(path, arrays, header["format_version"], template, solver)
            # `tell` raises every inequality to this value. Any other in the state would look like a change.
            state = jax.device_put(padded_state(first.solver, state, padding, never_binds=SWITCHED_OFF))
        tracker._set_state(state, padding)
        return tracker


def _ask(state: TrackingState) -> jax.Array:
    return unannounced.ask(state).points


def _tell_and_ask(state: TrackingState, f: jax.Array, g: jax.Array, h: jax.Array) -> tuple[TrackingState, jax.Array]:
    state = tell(state, f, g, h)
    return state, _ask(state)


def _as_array(name: str, values: ArrayLike | None, precision: str) -> np.ndarray | None:
    if values is None:
        return None
    try:
        array = _with_nan_for_none(values)
    except ValueError as error:
        raise InputError(f"{name} must be a rectangular array: {error}") from None
    if array.dtype.kind not in "iuf":
        raise InputTypeError(f"{name} must hold real numbers, got {array.dtype}")
    return array.astype(precision)


def _with_nan_for_none(values: PyTree) -> np.ndarray:
    """None may stand for one value or for all the constraints of a point, and so may NaN."""
    may_hold_none = isinstance(values, list | tuple) or getattr(values, "dtype", None) == np.dtype(object)
    if not may_hold_none:
        return np.asarray(values)
    items = [np.asarray(np.nan) if item is None else _with_nan_for_none(item) for item in values]
    shape = max((item.shape for item in items), key=len, default=())
    # `item != item` finds NaN, and unlike `isnan` accepts text, which the caller refuses with a better message.
    return np.asarray([np.full(shape, item) if item.ndim == 0 and item != item else item for item in items])


def _constraint_count(values: np.ndarray | None) -> int:
    if values is None:
        return 0
    return 1 if values.ndim < 2 else values.shape[1]


def _expand_failed_batch(values: np.ndarray | None, points: int, constraints: int) -> np.ndarray | None:
    """If every evaluation failed, there may be just one NaN for each point. Repeat it for each constraint."""
    if constraints > 0 and values is not None and values.shape == (points,) and np.isnan(values).all():
        return np.full((points, constraints), np.nan, values.dtype)
    return values
