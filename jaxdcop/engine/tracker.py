"""`Tracker`: the step-by-step driver, for black boxes and live use from plain NumPy."""

import json
import os
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from jaxdcop._support.compilation.executables import ExecutableCache
from jaxdcop._support.errors import InputError, InputTypeError, checked_integer, one_of
from jaxdcop._support.files import check_format, read_arrays, write_arrays
from jaxdcop._support.trees import PRECISIONS
from jaxdcop.engine import probing
from jaxdcop.engine.probing import Best
from jaxdcop.engine.solver import Solver, as_solver, describe, from_description, is_built_in, ready_to_trace
from jaxdcop.engine.solver_code import solver_code
from jaxdcop.engine.tracker_format import FORMAT, FORMAT_VERSION, from_version_1, stored_arrays
from jaxdcop.model.bounds import checked_bounds, checked_box
from jaxdcop.model.problem import EQUALITY_TOLERANCE
from jaxdcop.model.variables import Variables, checked_tree

_LARGEST_FILE = 2**31


def _ask(state: probing.TrackingState) -> jax.Array:
    return probing.points(state)


def _tell_and_ask(state: probing.TrackingState, *values: Any) -> tuple[probing.TrackingState, jax.Array]:
    state = probing.tell(state, *values)
    return state, probing.points(state)


def _with_nan_for_none(values: Any) -> np.ndarray:
    """None may stand for one value or for a whole row, and so may NaN."""
    if not isinstance(values, list | tuple) and getattr(values, "dtype", None) != np.dtype(object):
        return np.asarray(values)
    rows = [np.asarray(np.nan) if row is None else _with_nan_for_none(row) for row in values]
    shape = max((row.shape for row in rows), key=len, default=())
    return np.asarray([np.full(shape, row) if not row.ndim and row != row else row for row in rows])


class Tracker:
    """Follows the optimum of a black box that may change at any time, unannounced.

    Args:
        bounds: `(lower, upper)`, as for `Problem`.
        solver: a `Solver` or its name. `hybrid` uses finite differences here.
        seed: an integer.
        tolerance: differences up to this between two evaluations of a point are noise, or
            `"auto"`: see `Detector`. By default, the solver's.
        x0: a point, or points as rows, to start from. If it is a pytree, `ask` gives that tree, with
            a row for each point in every leaf.
        integers: a mask of the variables that take integer values.
        equality_tolerance: an equality holds where `|h|` is at most this.
        precision: `"float64"` or `"float32"`, whatever JAX's own setting is.

    >>> tracker = Tracker(bounds=([-5.0], [5.0]), solver="mode", seed=0)
    >>> for limit in [1.0] * 30 + [0.0] * 30:
    ...     x = tracker.ask()
    ...     tracker.tell((x[:, 0] - 2) ** 2, inequalities=x - limit)
    >>> tracker.changes, round(tracker.best.f, 2)
    (1, 4.0)
    """

    def __init__(
        self,
        bounds: tuple[Any, Any] | None = None,
        solver: Solver | str = "hybrid",
        seed: int = 0,
        *,
        tolerance: float | str | None = None,
        x0: Any = None,
        integers: Any = None,
        equality_tolerance: float = EQUALITY_TOLERANCE,
        precision: str = "float64",
    ) -> None:
        one_of("precision", precision, PRECISIONS)
        self._solver = as_solver(solver) if tolerance is None else as_solver(solver).replace(tolerance=tolerance)
        self._seed, self._precision = checked_integer("seed", seed, 0, 2**32 - 1), precision
        box = checked_box(bounds, integers, x0)
        self._variables = box.variables  # all else is kept as vectors
        self._options: dict[str, Any] = {
            "bounds": box.bounds,
            "x0": box.starts,
            "integers": box.integers,
            "equality_tolerance": equality_tolerance,
        }
        self._evaluations = 0
        self._asked = False  # points are out, and `tell` is due
        self._overtaken = False  # a change was announced while they were out
        self._set(self._start(0, 0))  # the numbers of constraints come with the first `tell`

    def _scope(self) -> Any:
        return jax.enable_x64(self._precision == "float64")

    def _run(self, function: Any, *arguments: Any) -> Any:
        return ExecutableCache()(function, *arguments, on_disk=is_built_in(self._solver), fast_compile=True)

    def _start(self, inequalities: int, equalities: int) -> probing.TrackingState:
        with self._scope():
            solver = ready_to_trace(self._solver)
            key = jax.random.key(self._seed, impl="threefry2x32")
            space, starts, _ = probing.checked_start(inequalities=inequalities, equalities=equalities, **self._options)
            return self._run(probing.start, solver, key, space, starts, solver_code(solver, space))

    def _set(self, state: probing.TrackingState) -> None:
        with self._scope():
            self._state, self._points = state, self._run(_ask, state)

    def ask(self) -> Any:
        """The points to evaluate, in order, as rows."""
        if self._asked and not self._overtaken:
            raise InputError(
                "ask() was called twice: tell() the values of the last points first. They are in `pending`."
            )
        self._asked, self._overtaken = True, False
        return self._variables.unravel(np.array(self._points))

    def tell(self, f: Any, inequalities: Any = None, equalities: Any = None) -> None:
        """Take the values at the asked points: f (N,), g (N, K) and h (N, E). NaN or None marks a failure."""
        if not self._asked:
            raise InputError("tell() needs points to tell about: call ask() first")
        f, g, h = (
            self._array(*named) for named in (("f", f), ("inequalities", inequalities), ("equalities", equalities))
        )
        if f is None:
            raise InputTypeError("f must be an array of numbers, got None")
        state = self._state
        if not self._evaluations:
            state = self._start(*(0 if v is None else 1 if v.ndim < 2 else v.shape[1] for v in (g, h)))
        count = len(f) if f.ndim else 0
        g, h = (
            np.full((count, width), np.nan, self._precision)
            if width and each is not None and each.shape == (count,) and np.isnan(each).all()
            else each
            for each, width in ((g, state.space.inequalities), (h, state.space.equalities))
        )  # every row was lost
        values = probing.told_values(len(self._points), state.space, f, g, h)
        if not self._overtaken:
            with self._scope():
                self._state, self._points = self._run(_tell_and_ask, state, *values)
        elif not self._evaluations:
            self._set(state)
        self._evaluations += len(f)
        self._asked = self._overtaken = False

    def _array(self, name: str, values: Any) -> np.ndarray | None:
        if values is None:
            return None
        try:
            array = _with_nan_for_none(values)
        except ValueError as error:
            raise InputError(f"{name} must be a rectangular array: {error}") from None
        if array.dtype.kind not in "iuf":
            raise InputTypeError(f"{name} must hold real numbers, got {array.dtype}")
        return array.astype(self._precision)

    def announce(self, bounds: tuple[Any, Any] | None = None) -> None:
        """Say that the world has changed, and with `bounds`, that the box has moved.

        Values told for points that were asked before this are dropped, as they may be stale.
        """
        bounds = bounds if bounds is None else checked_bounds(bounds, self._variables)
        with self._scope():
            state = probing.announce(self._state, bounds)
        if not self._evaluations and bounds is not None:
            lower, upper = self._options["bounds"] = bounds
            if self._options["x0"] is not None:
                self._options["x0"] = np.clip(self._options["x0"], lower, upper)
        self._set(state if self._evaluations else self._start(0, 0))
        self._overtaken = self._asked

    @property
    def pending(self) -> Any:
        """The points of the last `ask`, while their values are due."""
        return self._variables.unravel(np.array(self._points)) if self._asked and not self._overtaken else None

    @property
    def best(self) -> Best:
        """The best point since the last change: `x`, `f`, `violation` and `feasible`.

        Before the first `tell`, and from `announce` to the next, `f` and `violation` are infinite.
        """
        best = self._state.search.best
        f, violation = (np.inf, np.inf) if self._state.announced else (float(best.f), float(best.violation))
        space = self._state.space
        x = np.clip(np.asarray(best.x), np.asarray(space.lower), np.asarray(space.upper))
        return Best(self._variables.unravel(x), f, violation, violation == 0)

    @property
    def changes(self) -> int:
        """How many changes were detected or announced."""
        return int(self._state.changes) + int(self._state.announced)

    @property
    def evaluations(self) -> int:
        """How many points have been told."""
        return self._evaluations

    def __repr__(self) -> str:
        best = self.best
        return (
            f"Tracker({self._solver.name!r}, {self.evaluations} evaluations, {self.changes} changes, "
            f"best f={best.f:.8g}, violation={best.violation:.3g})"
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to one `.npz` file, atomically. It may be between `ask` and `tell`."""
        header = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "solver": describe(self._solver),
            "seed": self._seed,
            "precision": self._precision,
            "options": self._options,
            "variables": self._variables.describe(),
            "unbounded": self._state.space.unbounded,
            "constraints": [self._state.space.inequalities, self._state.space.equalities],
            "progress": [self._evaluations, self._asked, self._overtaken],
        }
        text = json.dumps(header, default=lambda array: array.tolist())
        write_arrays(Path(path), {"header": np.array(text), **stored_arrays(self._state)})

    @classmethod
    def load(cls, path: str | os.PathLike[str], solver: Solver | None = None, *, like: Any = None) -> Self:
        """Go on from a saved tracker. A solver with parts of your own has to be passed again.

        So does a point, as `like`, if x is a tree of other nodes than dicts, lists and tuples.
        """
        arrays = read_arrays(Path(path), _LARGEST_FILE)
        try:
            header = json.loads(str(arrays.pop("header", "null")))
            check_format(Path(path), header, FORMAT, FORMAT_VERSION)
            solver = from_description(header["solver"]) if solver is None else solver
            tracker = cls(solver=solver, seed=header["seed"], precision=header["precision"], **header["options"])
            blank = tracker._start(*header["constraints"])
            if header.get("unbounded"):
                with tracker._scope():
                    blank = probing.announce(blank, (None, None))  # the box may have opened since the start
            tracker._variables = _stored_variables(path, header, like, tracker._variables)
            tracker._evaluations, tracker._asked, tracker._overtaken = header["progress"]
        except (KeyError, json.JSONDecodeError) as error:
            raise InputError(f"{path}: damaged tracker file ({error!r})") from None
        wanted = stored_arrays(blank)
        if header["format_version"] == 1:
            arrays = from_version_1(arrays, wanted)
        for name, leaf in wanted.items():
            if name not in arrays or (arrays[name].shape, arrays[name].dtype) != (leaf.shape, leaf.dtype):
                raise InputError(
                    f"{path}: damaged, or saved with another solver than {solver.name!r}: {name} does not fit"
                )
        with tracker._scope():
            leaves = jax.device_put([arrays[name] for name in wanted])
        state = jax.tree.unflatten(jax.tree.structure(_without_solver(blank)), leaves)
        tracker._set(state._replace(solver=blank.solver))
        return tracker


def _stored_variables(path: Any, header: dict[str, Any], like: Any, vector: Variables) -> Variables:
    description = header.get("variables", vector.describe())
    if like is None and description is None:
        raise InputError(f"{path}: x is a tree of a kind that a file cannot hold, so pass a point of it as `like`")
    variables = Variables.from_description(description) if like is None else Variables.like(checked_tree(like))
    if variables.size != vector.size:
        raise InputError(f"{path}: has {vector.size} variables, but x has {variables.size}")
    return variables


def _without_solver(state: Any) -> Any:
    return state._replace(solver=None)
