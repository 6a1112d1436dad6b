"""The results of a study, in memory or on disk."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxdcop._support.errors import InputError, one_of
from jaxdcop._support.files import Json, JsonObject, read_arrays
from jaxdcop.benchmarks.optima import UNBOUNDED
from jaxdcop.methods.step import Measures, Outcome
from jaxdcop.problem.space import DIVERGENCE_LIMIT
from jaxdcop.problem.variables import Variables
from jaxdcop.results.status import Status

if TYPE_CHECKING:
    import pandas as pd

Fields = dict[str, np.ndarray]  # one problem's results by name, with axes (run, environment, ...)
Configuration = tuple[str, int]  # a solver's label and a budget

LARGEST_CHUNK = 8 * 2**30  # bytes; a damaged file must not ask for any amount of memory
KEY_COLUMNS = ("solver", "problem", "evaluations", "run", "environment")
VALUE_COLUMNS = ("f", "violation", "feasible", "converged", "spent", "changed", "alarms", "delay")
FIELDS = (*VALUE_COLUMNS, "x", "sensitive", "history_f", "history_violation", "history_evaluations")
STATUS_COLUMNS = ("status", "success")  # format 1 did not store these
TABLE_COLUMNS = (*KEY_COLUMNS, *VALUE_COLUMNS, *STATUS_COLUMNS)
_OPTIONAL_FIELDS = (*STATUS_COLUMNS, *Measures._fields)
_COPIED_FIELDS = ("x", "f", "violation", "feasible", "converged", "changed", "sensitive", "alarms", "delay")
NO_BUDGET = 0  # the `evaluations` of a solver that stops by itself
UNBOUNDED_BELOW = -1e18  # without a reference optimum, a feasible f below this is taken to mean that f has no minimum
_MOST_ROWS_SHOWN = 60
NO_REFERENCE = "unknown"  # in place of a reference's status

# The measures of `analysis.measures` that compare solvers.
ACCUMULATED_MEASURES = ("per-evaluation error", "modified offline error", "recovery rate")  # these need f* in the run
NEED_OPTIMA = ("offline error", "whole-run error", "solved", *ACCUMULATED_MEASURES)
MEASURES = ("mean f", "mean violation", "feasibility rate", *NEED_OPTIMA)


class Reference(NamedTuple):
    """Of one problem, with the axes (run, environment)."""

    f: np.ndarray  # f*, which is NaN unless the status is feasible
    status: np.ndarray


def reference_of(stored: JsonObject | None, runs: np.ndarray, environments: int) -> Reference:
    """For the runs with these numbers, from an entry of `Results.references`."""
    shape = (len(runs), environments)
    if stored is None:
        return Reference(np.full(shape, np.nan), np.full(shape, NO_REFERENCE))
    f, status = np.array(stored["f"], float), np.array(stored["status"])
    if f.ndim == 1:
        return Reference(np.broadcast_to(f, shape), np.broadcast_to(status, shape))
    is_known, rows = (runs < len(f))[:, None], np.minimum(runs, len(f) - 1)
    return Reference(np.where(is_known, f[rows], np.nan), np.where(is_known, status[rows], NO_REFERENCE))


def stored_fields(outcome: Outcome) -> Fields:
    """The arrays that a study stores for one problem, under their stored names."""
    result = outcome.result
    fields = {name: getattr(result, name) for name in (*_COPIED_FIELDS, *STATUS_COLUMNS)}
    fields["spent"] = result.evaluations
    for name, array in result.history._asdict().items():
        fields[f"history_{name}"] = array
    if outcome.measures is not None:
        fields |= outcome.measures._asdict()
    return {name: np.asarray(array) for name, array in fields.items()}


class Chunk(NamedTuple):
    """Consecutive runs of one solver at one budget, on every problem."""

    solver: str
    evaluations: int
    runs: range
    source: Path | Mapping[str, np.ndarray]  # arrays named "{problem's index}.{field}", or their file

    @property
    def configuration(self) -> Configuration:
        return self.solver, self.evaluations

    def read(self, problems: Iterable[int], fields: Iterable[str] = FIELDS) -> Mapping[str, np.ndarray]:
        """At least these fields of these problems. Raises `InputError` if the file is damaged."""
        if not isinstance(self.source, Path):
            return self.source
        names = {f"{problem}.{field}" for problem in problems for field in fields}
        arrays = read_arrays(self.source, LARGEST_CHUNK, names)
        for name in names:
            if name not in arrays and name.endswith(_OPTIONAL_FIELDS):
                continue
            if name not in arrays or arrays[name].shape[:1] != (len(self.runs),):
                raise InputError(f"{self.source}: damaged: array {name} is missing or has the wrong size")
        return arrays


class Results:
    """The results of a study, as `run` and `load` return them. Saved results are read from disk when needed.

    Attributes:
        manifest: all settings, the schedules, versions and devices, as JSON data.
        references: by problem, the `status`, `f` and `violation` of each environment's reference optimum. If
            each run has its own schedule, they have a row for each run.
        seconds: the time that this call spent to `"compile"` and to `"run"`.

    Examples:
        >>> import jaxdcop as jd
        >>> results = jd.run("g06,g24", runs=5, evaluations=200, chunk=2, progress=False)
        >>> results.solvers, results.problems, results.evaluations
        (['mode'], ['g06', 'g24'], [200])
    """

    def __init__(
        self, manifest: JsonObject, chunks: list[Chunk], folder: Path | None = None, runs: int | None = None
    ) -> None:
        self.manifest = manifest
        self.references: dict[str, dict[str, list[Json]]] = {}
        self.seconds = {"compile": 0.0, "run": 0.0}
        self._folder = folder
        self._run_limit = runs  # a stored chunk may hold more runs than this call asked for
        labels = list(manifest["solvers"])
        self._chunks = sorted(
            chunks, key=lambda chunk: (labels.index(chunk.solver), chunk.evaluations, chunk.runs.start)
        )

    @property
    def solvers(self) -> list[str]:
        """The labels of the solvers that have results, in the study's order."""
        return list(dict.fromkeys(chunk.solver for chunk in self._chunks))

    @property
    def problems(self) -> list[str]:
        """The names of the problems, in the study's order."""
        return list(self.manifest["problems"])

    @property
    def evaluations(self) -> list[int]:
        """The budgets per environment that have results, in increasing order. 0 stands for no budget."""
        return sorted({chunk.evaluations for chunk in self._chunks})

    def to_frame(self) -> "pd.DataFrame":
        """All results that are one number per environment, as a table.

        Returns:
            A row for each `solver`, `problem`, budget (`evaluations`), `run` and `environment`, in that order.
            `spent` is the number of evaluations used. `f`, `violation`, `feasible`, `converged`, `changed`, `alarms`
            and `delay` are as in `Result`, and so are `status`, by its name, and `success`. Releases 0.1 and 0.2
            did not store these two. If they cannot be derived, `status` is "UNKNOWN" and `success` is missing.

        Examples:
            >>> import jaxdcop as jd
            >>> results = jd.run("g06,g24", runs=5, evaluations=200, chunk=2, progress=False)
            >>> len(results.to_frame())  # 2 problems × 5 runs × 7 environments
            70
        """
        import pandas as pd

        def position(block: dict[str, np.ndarray]) -> tuple[int, int]:
            return self.solvers.index(block["solver"][0]), self.problems.index(block["problem"][0])

        blocks = sorted(self._table_blocks(), key=position)
        columns = {name: np.concatenate([block[name] for block in blocks] or [np.empty(0)]) for name in TABLE_COLUMNS}
        frame = pd.DataFrame(columns)
        return frame.astype({"success": "boolean" if frame.success.isna().any() else bool})

    def arrays(self, problem: str, solver: str | None = None, evaluations: int | None = None) -> dict[str, np.ndarray]:
        """All results of one solver at one budget on one problem.

        Args:
            problem: the problem's name.
            solver: the solver's label. It may be left out if the study has only one.
            evaluations: the budget. It may be left out if the solver has only one. A solver without a budget has the
                same results at each of the study's.

        Returns:
            Arrays with axes (run, environment, ...): the value columns of `to_frame`, and `x`, `sensitive`,
            `history_f`, `history_violation` and `history_evaluations`. `status` is the integer of a `Status`. Where it
            is unknown it is -1, and `success` is false. If the optima were known before the run, there are also
            `per_evaluation_error`, `modified_offline_error`, `recovery_rate` and `mean_best`.

        Examples:
            >>> import jaxdcop as jd
            >>> results = jd.run("g06,g24", runs=5, evaluations=200, chunk=2, progress=False)
            >>> results.arrays("g24")["x"].shape
            (5, 7, 2)
        """
        one_of("problem", problem, self.problems)
        fields = self._fields_by_problem(self._configuration(solver, evaluations), [problem])[problem]
        if structure := self.manifest["problems"][problem].get("variables"):
            fields["x"] = Variables.from_description(structure).unravel(fields["x"])
        return fields

    def summary(self) -> "pd.DataFrame":
        """Means over runs and environments.

        Returns:
            `mean f`, `mean violation`, `feasibility rate` and `success rate` for each solver, budget and problem, and
            the share of each status that occurs, under its name. `mean f` leaves out the environments in which f has
            no minimum. If there are any, a column `left out` counts them. `success rate` is NaN if any is unknown.

        Examples:
            >>> import jaxdcop as jd
            >>> results = jd.run("g06,g24", runs=5, evaluations=200, chunk=2, progress=False)
            >>> results.summary().columns.tolist()
            ['mean f', 'mean violation', 'feasibility rate', 'success rate', 'OUT_OF_BUDGET', 'INFEASIBLE']
        """
        frame = self.to_frame()
        keys = ["solver", "evaluations", "problem"]
        unbounded = self._is_unbounded(frame)
        means = frame.groupby(keys, sort=False)[["violation", "feasible"]].mean(skipna=False)
        means.insert(0, "f", frame[~unbounded].groupby(keys).f.mean(skipna=False))
        means = means.set_axis(["mean f", "mean violation", "feasibility rate"], axis=1)
        if unbounded.any():
            left_out = frame[unbounded].groupby(keys).environment.nunique()
            means["left out"] = left_out.reindex(means.index, fill_value=0)
        return means.join(shares(frame, keys))

    def _is_unbounded(self, frame: "pd.DataFrame") -> "pd.Series":
        """For each row, whether f has no minimum in its environment: by the reference, or else by any run."""
        diverged = frame.feasible.astype(bool) & (frame.f < UNBOUNDED_BELOW)
        schedule = frame.run * frame.problem.map({name: self._has_run_schedules(name) for name in self.problems})
        unbounded = diverged.groupby([frame.problem, schedule, frame.environment]).transform("any")
        for problem, stored in self.references.items():
            rows = frame[frame.problem == problem]
            runs, environments = rows.run.to_numpy(int), rows.environment.to_numpy(int)
            reference = reference_of(stored, np.arange(runs.max(initial=0) + 1), np.shape(stored["f"])[-1])
            unbounded[frame.problem == problem] = reference.status[runs, environments] == UNBOUNDED
        return unbounded

    def _configuration(self, solver: str | None, evaluations: int | None) -> Configuration:
        """The one that these arguments of `arrays` stand for."""
        if solver is None and len(self.solvers) == 1:
            solver = self.solvers[0]
        own_budgets = [budget for label, budget in self._configurations() if label == solver]
        if evaluations is None and len(own_budgets) == 1:
            evaluations = own_budgets[0]
        if evaluations in self.evaluations and evaluations not in own_budgets and NO_BUDGET in own_budgets:
            evaluations = NO_BUDGET
        one_of("solver", solver, self.solvers)
        if solver is None or evaluations is None or (solver, evaluations) not in self._configurations():
            raise InputError(f"{solver!r} has no results at evaluations={evaluations}. The budgets: {self.evaluations}")
        return solver, evaluations

    def _has(self, solver: str, evaluations: int) -> bool:
        """Whether the solver has results at this budget, or without one."""
        return any((solver, budget) in self._configurations() for budget in (evaluations, NO_BUDGET))

    def _has_run_schedules(self, problem: str) -> bool:
        return "runs" in self.manifest["problems"][problem]

    def _runs(self, configuration: Configuration) -> np.ndarray:
        """The numbers of those that it has. An unfinished study may lack some between them."""
        runs = np.hstack([chunk.runs for chunk in self._chunks if chunk.configuration == configuration])
        return runs[runs < (self._run_limit or np.inf)]

    def _configurations(self) -> list[Configuration]:
        return list(dict.fromkeys(chunk.configuration for chunk in self._chunks))

    def _read(
        self, chunks: list[Chunk], problems: list[str], names: tuple[str, ...]
    ) -> Iterator[tuple[Chunk, str, Fields]]:
        """The named fields for each chunk and problem. Only one chunk is read at a time."""
        indices = {problem: self.problems.index(problem) for problem in problems}
        for chunk in chunks:
            arrays = chunk.read(indices.values(), names)
            stop = min(chunk.runs.stop, self._run_limit or chunk.runs.stop)
            runs = range(chunk.runs.start, stop)
            for problem, index in indices.items():
                present = [name for name in names if f"{index}.{name}" in arrays]
                fields = {name: arrays[f"{index}.{name}"][: len(runs)] for name in present}
                if "status" not in fields:  # format 1
                    x = chunk.read([index], ["x"])[f"{index}.x"][: len(runs)]
                    optimizer = self.manifest["solvers"][chunk.solver].get("optimizer", {}).get("kind")
                    fields |= derived(fields | {"x": x}, optimizer)
                yield chunk._replace(runs=runs), problem, fields

    def _table_blocks(self) -> Iterator[dict[str, np.ndarray]]:
        """The columns of `to_frame`, in one block for each chunk and problem."""
        for chunk, problem, fields in self._read(self._chunks, self.problems, VALUE_COLUMNS + STATUS_COLUMNS):
            run, environment = np.indices(fields["f"].shape).reshape(2, -1)
            keys: tuple[str | int | np.ndarray, ...] = (
                chunk.solver,
                problem,
                chunk.evaluations,
                run + chunk.runs.start,
                environment,
            )
            key_columns = {name: np.broadcast_to(key, run.shape) for name, key in zip(KEY_COLUMNS, keys, strict=True)}
            value_columns = {name: fields[name].ravel() for name in VALUE_COLUMNS}
            yield key_columns | value_columns | as_columns(fields["status"].ravel(), fields["success"].ravel())

    def _fields_by_problem(self, configuration: Configuration, problems: list[str]) -> dict[str, Fields]:
        """All runs of each problem. A measure that only some chunks have is NaN for the others."""
        chunks = [chunk for chunk in self._chunks if chunk.configuration == configuration]
        names = FIELDS + _OPTIONAL_FIELDS
        parts_of: dict[str, list[Fields]] = {problem: [] for problem in problems}
        for _, problem, fields in self._read(chunks, problems, names):
            parts_of[problem].append(fields)

        def concatenated(parts: list[Fields]) -> Fields:
            found = [name for name in names if any(name in part for part in parts)]
            return {
                name: np.concatenate([part.get(name, np.full_like(part["f"], np.nan)) for part in parts])
                for name in found
            }

        return {problem: concatenated(parts) for problem, parts in parts_of.items()}

    def _headline(self) -> str:
        stored_runs = max((chunk.runs.stop for chunk in self._chunks), default=0)
        runs = min(stored_runs, self._run_limit or stored_runs)
        sizes = f"solvers: {len(self.solvers)}, problems: {len(self.problems)}, runs: {runs}"
        budgets = ", ".join("no budget" if budget == NO_BUDGET else str(budget) for budget in self.evaluations)
        note = "" if self.manifest.get("complete", True) else "; incomplete"
        return f"Results ({sizes}, evaluations: {budgets}{note})"

    def __repr__(self) -> str:
        table = self.summary().to_string(max_rows=_MOST_ROWS_SHOWN, float_format="{:.6g}".format)
        return f"{self._headline()}\n{table}"

    def _repr_html_(self) -> str:
        table = self.summary().to_html(max_rows=_MOST_ROWS_SHOWN, float_format="{:.6g}".format)
        return f"<p>{self._headline()}</p>{table}"


# ----------------------------------------------------------------------------------------------------------------------
# `status` and `success` in a study's results, including those of format 1, which did not store them.

UNKNOWN = -1
_NAMES = np.array([*(status.name for status in Status), "UNKNOWN"])
# Those of releases 0.1 and 0.2 that have no test of optimality, and so never have success.
_DERIVATIVE_FREE = ("mode", "de1", "de2", "shade", "ga-mpc", "dycode", "cpso", "niching")


def derived(fields: dict[str, np.ndarray], optimizer: str | None) -> dict[str, np.ndarray]:
    """What the other fields of format 1 show of `status` and `success`, for the optimizer of this name."""
    converged = fields["converged"].astype(bool)
    status = np.full(fields["f"].shape, UNKNOWN, np.int32)
    if optimizer in _DERIVATIVE_FREE:
        status[~fields["feasible"]] = Status.INFEASIBLE
        # UNBOUNDED depended on a typical f that was not stored. It needs a negative f, and a huge f or x.
        largest = np.maximum(np.abs(fields["x"]).max(axis=-1), np.abs(fields["f"]))
        may_be_unbounded = (fields["f"] < 0) & (largest >= DIVERGENCE_LIMIT)
        status[fields["feasible"] & ~may_be_unbounded] = Status.OUT_OF_BUDGET
    status[~np.isfinite(fields["violation"])] = Status.NOT_FINITE
    status[converged] = Status.CONVERGED
    return {"status": status, "success": converged}


def as_columns(status: np.ndarray, success: np.ndarray) -> dict[str, np.ndarray]:
    """The status by its name, and `success` with None where it is unknown."""
    if np.any((status < UNKNOWN) | (status >= len(Status))):
        raise InputError(f"the results have a status that this release does not know: {status.min()} to {status.max()}")
    is_unknown = status == UNKNOWN
    return {"status": _NAMES[status], "success": np.where(is_unknown, None, success) if is_unknown.any() else success}  # type: ignore[call-overload]


def shares(frame: "pd.DataFrame", keys: list[str]) -> "pd.DataFrame":
    """For each group of a study's table, the `success rate` and the share of each status that occurs anywhere."""
    occurring = [name for name in _NAMES.tolist() if (frame.status == name).any()]
    indicators = {"success rate": frame.success.astype(float)} | {name: frame.status == name for name in occurring}
    return frame[keys].assign(**indicators).groupby(keys, sort=False).mean(skipna=False)
