"""`run`: computing a study chunk by chunk, where a chunk is some runs of one solver and budget on every problem."""

import json
import os
import time
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from operator import itemgetter
from pathlib import Path

import jax
import numpy as np

from jaxdcop._support.draws import name_tag
from jaxdcop._support.errors import InputError, checked_integer, one_of
from jaxdcop._support.files import JsonObject
from jaxdcop._support.progress import progress_bar
from jaxdcop._support.trees import PRECISIONS, PyTree, take, working_precision
from jaxdcop.compilation.executables import Device, ExecutableCache
from jaxdcop.compilation.packing import as_host_inputs
from jaxdcop.methods.choice import method_for
from jaxdcop.methods.measured import measured
from jaxdcop.methods.plan import Plan, make_plan
from jaxdcop.methods.solver import is_built_in, ready_to_trace
from jaxdcop.methods.step import Outcome
from jaxdcop.problem.black_box import original_exceptions
from jaxdcop.problem.schedule import first_shapes, in_working_precision, length_of
from jaxdcop.solving import python_loop
from jaxdcop.solving.checkpoint import NewRuns
from jaxdcop.solving.environments import ProblemSequence
from jaxdcop.solving.padding import Shape, padding_of_one, paddings_of_class, shape_of, unpadded
from jaxdcop.studies import hosts
from jaxdcop.studies.batch import RunInputs, run_key, size_classes
from jaxdcop.studies.cases import ProblemSpecs, make_cases
from jaxdcop.studies.description import (
    MOST_RUNS,
    SolverSpecs,
    Study,
    check_options,
    check_table,
    make_solvers,
    make_study,
)
from jaxdcop.studies.devices import (
    CHUNK_SECONDS,
    ClassExecutable,
    TooLarge,
    describe_devices,
    find_devices,
    plan_chunks,
    with_less_memory,
    with_less_time,
)
from jaxdcop.studies.manifest import make_manifest, warn_if_algorithm_changed
from jaxdcop.studies.named_problems import Generation
from jaxdcop.studies.outcomes import STATUS_COLUMNS, VALUE_COLUMNS, Chunk, Results, reference_of, stored_fields
from jaxdcop.studies.references import find_references, has_optima
from jaxdcop.studies.storage import Store, read_references
from jaxdcop.studies.user_code import forget_files

_SLOW_CHUNK_RATIO = 2  # chunks are shortened only if they take this many times too long, since that compiles again
_ASSUMED_MEMORY_RATIO = 2.0  # an out-of-memory error does not say by how much, so the batch is halved
# By how much a feasible f may be below the stated optimum, relative to max(1, |f*|).
_BELOW_BY_ROUNDING = 1e-6
_BELOW_BY_TOLERANCE = 1e-3  # in float32, or if the tolerance of equalities admits more points


def run(
    problems: ProblemSpecs = "paper",
    solvers: SolverSpecs = "mode",
    *,
    runs: int = 25,
    environments: int | None = None,
    evaluations: int | Sequence[int] | str | None = None,
    seed: int = 0,
    schedule_seed: int = 0,
    schedule_per_run: bool = False,
    schedule: PyTree = None,
    changes: Mapping[str, object] | None = None,
    sweep: Mapping[str, object] | None = None,
    announced: bool = True,
    history: int = 10,
    references: bool = False,
    title: str | None = None,
    measure: str | None = None,
    baseline: str | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    device: str | None = None,
    precision: str = "float64",
    chunk: int | None = None,
    wide: bool | None = None,
    progress: bool = True,
    workers: int | Executor = 1,
) -> Results:
    """Run every solver on every problem, as batched computations on all of JAX's devices.

    Run r of a problem has the same random key in every solver, whatever else is in the study.

    Args:
        problems: `"paper"` (the 13 of Hamza, Sarker and Essam, 2020), `"all"` (the 24 of CEC2006), `"dynamic_g24"`,
            names such as `"g06"`, `"g24_4"`, `"gmpb2"`, `"hyperplane"` or `"peaks10[shift=5]"`, `"FILE.py:NAME"`,
            `Problem`s, pairs `(problem, schedule)` or what a benchmark's function returns; in a list, or in a dict
            by name. In place of a schedule, a function of the run's number gives each run its own.
        solvers: names, `"FILE.py:NAME"` or `Solver`s; in a list, or in a dict by label.
        runs: the number of independent runs of each solver on each problem.
        environments: the length of a generated schedule; by default the benchmark's own, or 7.
        evaluations: the budget of each environment, or several budgets. By default it is the one that the study's
            benchmarks prescribe. If none does, it is 1,000, and `newton` has none, which results show as 0.
        seed: the seed of the solvers' random numbers.
        schedule_seed: the seed of the generated schedules.
        schedule_per_run: generate a schedule for each run, from the seed `schedule_seed + run * 2**32`. All solvers
            meet the same ones. A schedule that is given, or that has nothing random, is still shared.
        schedule: a schedule, its file or its function, for your own problems, or for all if none is your own;
            or a dict of them by problem name.
        changes: options of `benchmarks.random_schedule`: `kind`, `severity`, `period`, `moving`.
        sweep: values to try for settings of the solvers, such as `{"step": [0.1, 0.5]}`.
        announced: if false, solvers are not told when an environment ends.
        history: how many points of best-so-far history to keep for each environment.
        references: first search for the reference optima that are not known yet.
        title: the heading of the report.
        measure: the column of `analysis.measures` that the report's table shows.
        baseline: the label of the solver with which that table compares the others; by default the first.
        out: a folder to save to. A study that is already there is resumed or extended.
        overwrite: replace the study in `out`.
        device: `"cpu"` or `"gpu"`; by default JAX's choice.
        precision: `"float64"` or `"float32"`, whatever JAX's own setting is.
        chunk: about how many runs to compute and save at a time; by default what fits.
        wide: vectorise over problems of similar size, as well as over runs. This is the default on a GPU.
        progress: show a progress bar.
        workers: how many points of a black box to evaluate at a time, in threads, or with a `timeout` in
            processes; or an `Executor` of your own.

    Returns:
        The `Results` of the requested solvers, budgets and runs, including any that were already in `out`.

    Examples:
        >>> import jaxdcop as jd
        >>> results = jd.run("g06,g24", runs=5, evaluations=200, chunk=2, progress=False)
        >>> results.summary().index.tolist()
        [('mode', 200, 'g06'), ('mode', 200, 'g24')]
    """
    one_of("precision", precision, PRECISIONS)
    check_options(
        out,
        changes,
        announced=announced,
        schedule_per_run=schedule_per_run,
        references=references,
        overwrite=overwrite,
        progress=progress,
        wide=wide or False,
    )
    changes = dict(changes or {})
    chunk = None if chunk is None else checked_integer("chunk", chunk, 1)
    schedule_seed = checked_integer("schedule_seed", schedule_seed, 0)
    runs = checked_integer("runs", runs, 1, MOST_RUNS)
    title = None if title is None else str(title)
    devices = find_devices(device)
    # The user's files are loaded in the study's precision, so that their constants have it.
    forget_files()
    with working_precision(precision), original_exceptions(), jax.numpy_dtype_promotion("standard"):
        solvers_by_label = make_solvers(solvers, sweep)
        generation = Generation(environments, schedule_seed, changes, schedule_per_run)
        cases = make_cases(problems, schedule, generation, runs, workers)
        if any(case.problem.black_box for case in cases):
            if jax.process_count() > 1:
                raise InputError(
                    "a study of a black box runs in one process. Use `workers` to evaluate points in parallel."
                )
            devices = devices[:1]
        study = make_study(cases, solvers_by_label, evaluations, runs, seed, history, announced, precision)
        with_optima = [case.name for case in cases if references or has_optima(case)]
        check_table(study, measure, baseline, with_optima)
        job = _Job(study, devices, chunk, wide)
        options = {"schedule_seed": schedule_seed, "schedule_per_run": schedule_per_run, "changes": changes}
        options |= {"title": title, "measure": measure, "baseline": baseline}
        manifest = make_manifest(study, job.shapes, describe_devices(devices), options, with_optima)
        store = Store(Path(out)) if out is not None and hosts.is_leader() else None
        try:
            results = job.execute(manifest, store, overwrite, references, progress and hosts.is_leader())
            with hosts.others_wait():
                if store:
                    store.finish()
            return results
        finally:
            if store:
                store.close()


class _Job:
    """One execution of a study. The constructor checks budgets and memory, before any work is done."""

    def __init__(self, study: Study, devices: list[Device], chunk: int | None, wide: bool | None) -> None:
        self.study = study
        self.devices = devices
        self.adapts_chunk_size = chunk is None
        self.seconds = {"compile": 0.0, "run": 0.0}
        self.optima: dict[int, np.ndarray] = {}  # f* by run and environment, for the problems that are measured
        self.sequences = [ProblemSequence(case.prepared, case.schedule, take(case.schedule, 0)) for case in study.cases]
        self.shapes: list[Shape] = [shape_of(sequence.problem) for sequence in self.sequences]
        self.chunkings = {
            label: plan_chunks(study, solver, self.shapes, devices, chunk, wide)
            for label, solver in study.solvers.items()
        }
        self.configurations = [(label, budget) for label in study.solvers for budget in study.budgets(label)]
        self.plans = {configuration: self._plans(*configuration) for configuration in self.configurations}

    def _plans(self, label: str, budget: int) -> list[Plan]:
        """How the solver spends this budget, for each problem."""
        study = self.study
        solver = study.solvers[label]
        plans = []
        for shape in self.shapes:
            members = solver.optimizer.members(shape.dimension, 0)
            plans.append(make_plan(solver, shape.dimension, members, budget or None, study.history, study.announced))
        return plans

    def execute(
        self, manifest: JsonObject, store: Store | None, overwrite: bool, search: bool, progress: bool
    ) -> Results:
        """Compute the runs that are not yet in `store`."""
        chunks, finished = self._resume(manifest, store, overwrite)
        references = self._find_optima(manifest, store, search, progress)
        if store:
            manifest = store.manifest
        with progress_bar(finished.size, "run", progress, initial=int(finished.sum())) as bar:
            for (label, budget), finished_runs in zip(self.configurations, finished, strict=True):
                pending = ~finished_runs
                if pending.any():
                    warn_if_algorithm_changed(manifest, label)
                while pending.any():
                    bar.set_description(f"{label}, {budget} evaluations")
                    seconds_before = self.seconds["run"]
                    chunk = self._next_chunk(label, budget, pending)
                    pending[chunk.runs.start : chunk.runs.stop] = False
                    _record_time(manifest, chunk, self.seconds["run"] - seconds_before)
                    chunks.append(store.add(chunk) if store else chunk)
                    bar.update(len(chunk.runs))
        # Only the leader reads the runs that were stored before.
        manifest["complete"] = bool(hosts.is_leader() or not finished.any())
        if not manifest["complete"]:
            warnings.warn(
                "these results lack the runs that were resumed. Use process 0's, or `load` the folder.", stacklevel=3
            )
        results = Results(manifest, chunks, store.folder if store else None, self.study.runs)
        results.seconds = self.seconds
        results.references = references
        self._warn_if_below_optimum(results)
        return results

    def _find_optima(
        self, requested: JsonObject, store: Store | None, search: bool, progress: bool
    ) -> dict[str, JsonObject]:
        """Set `optima` in every process. Returns the references, which only the leader has."""
        cases = self.study.cases
        folder = store.folder if store else None
        references: dict[str, JsonObject] = {}
        # A study whose optima were searched for before its first runs goes on in that way.
        entries = (store.manifest if store else requested)["problems"]
        search |= any(
            entry["measured"] and not requested["problems"][name]["measured"] for name, entry in entries.items()
        )
        is_measured = hosts.from_leader(np.array([entries[case.name]["measured"] for case in cases], float))
        with hosts.others_wait(), jax.default_device(jax.local_devices(backend=self.devices[0].platform)[0]):
            if hosts.is_leader():
                references = read_references(folder) if folder else {}
                find_references(references, folder, cases, search=search, progress=progress)
        for index, case in enumerate(cases):
            if is_measured[index]:
                runs, environments = np.arange(len(case.schedules)), length_of(case.schedule)
                optima = hosts.from_leader(reference_of(references.get(case.name), runs, environments).f)
                self.optima[index] = np.broadcast_to(optima, (self.study.runs, environments))
        return references

    def _warn_if_below_optimum(self, results: Results) -> None:
        cases = {case.name: case for case in self.study.cases if case.optima is not None}
        chunks = results._chunks if cases else []
        for chunk, name, fields in results._read(chunks, list(cases), VALUE_COLUMNS + STATUS_COLUMNS):
            if (case := cases.get(name)) is None:
                continue
            optima = self.optima[results.problems.index(name)][chunk.runs]
            is_exact = self.study.precision == "float64" and not case.prepared.equalities
            margin = (_BELOW_BY_ROUNDING if is_exact else _BELOW_BY_TOLERANCE) * np.maximum(1, np.abs(optima))
            for run, t in np.argwhere(fields["feasible"] & (fields["f"] < optima - margin))[:1]:
                warnings.warn(
                    f"{chunk.solver} found a feasible f of {fields['f'][run, t]:.9g} in environment {t} of {name!r}, "
                    f"below the stated optimum of {optima[run, t]:.9g}. The errors measured from that are wrong. "
                    "The column 'beat reference' of `analysis.measures` counts such results.",
                    stacklevel=4,
                )
                del cases[name]  # one warning for each problem

    def _resume(self, manifest: JsonObject, store: Store | None, overwrite: bool) -> tuple[list[Chunk], np.ndarray]:
        """Open the store. Returns the requested chunks that it has, and their runs as a (configuration, run) mask."""
        study = self.study
        shape = (len(self.configurations), study.runs)
        chunks: list[Chunk] = []

        def find_finished() -> np.ndarray:
            finished = np.zeros(shape, bool)
            if not store:
                return finished
            store.open(manifest, study.cases, overwrite)
            for chunk in store.chunks:
                if chunk.configuration in self.plans and chunk.runs.start < study.runs:
                    chunks.append(chunk)
                    finished[self.configurations.index(chunk.configuration), chunk.runs.start : chunk.runs.stop] = True
            return finished

        must_agree = {name: value for name, value in manifest.items() if name != "versions"}
        must_agree["chunkings"] = str(self.chunkings)
        finished = hosts.agree_on_finished(json.dumps(must_agree), shape, find_finished)
        return chunks, finished

    def _next_chunk(self, label: str, budget: int, pending: np.ndarray) -> Chunk:
        """Compute the first pending runs. The chunk size is reduced if memory runs out, or if they take too long."""
        # Several processes must keep the same chunk size, so none may act on its own clock or its own errors.
        single_process = jax.process_count() == 1
        while True:
            chunking = self.chunkings[label]
            seconds_before = self.seconds["run"]
            try:
                chunk = self._compute(label, budget, _first_pending_runs(pending, chunking.runs))
            except TooLarge as error:
                memory_ratio = error.memory_ratio
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) or not single_process:
                    raise
                memory_ratio = _ASSUMED_MEMORY_RATIO
            else:
                time_ratio = (self.seconds["run"] - seconds_before) / CHUNK_SECONDS
                if single_process and self.adapts_chunk_size and time_ratio > _SLOW_CHUNK_RATIO:
                    self.chunkings[label] = with_less_time(chunking, time_ratio, len(self.devices))
                return chunk
            self.chunkings[label] = with_less_memory(chunking, memory_ratio, len(self.devices))

    def _compute(self, label: str, budget: int, runs: range) -> Chunk:
        solver = ready_to_trace(self.study.solvers[label])
        cache = ExecutableCache(self.devices)
        started = time.perf_counter()
        classes = size_classes(solver, self.sequences, self.study.announced)
        black_boxes = [i for i, sequence in enumerate(self.sequences) if sequence.problem.black_box]
        classes = [indices for indices in classes if indices[0] not in black_boxes]
        # The largest class starts compiling first, so that the cores finish at about the same time.
        classes.sort(key=lambda indices: -sum(sum(self.shapes[i]) for i in indices))
        with cache.in_parallel():
            executables = [self._executable(cache, label, budget, indices) for indices in classes]
        for executable in executables:
            executable.check_memory()
        compiled = time.perf_counter()

        outcomes = {i: self._black_box_outcomes(label, budget, i, runs) for i in black_boxes}
        for indices, executable in zip(classes, executables, strict=True):
            padded = executable(runs)
            paddings = paddings_of_class(solver, [self.shapes[i] for i in indices])
            for index_in_class, (i, padding) in enumerate(zip(indices, paddings, strict=True)):
                outcomes[i] = unpadded(jax.tree.map(itemgetter((slice(None), index_in_class)), padded), padding)
        self.seconds["compile"] += compiled - started
        self.seconds["run"] += time.perf_counter() - compiled
        for i in outcomes.keys() - self.optima.keys():  # it was measured only because another of its class is
            outcomes[i] = outcomes[i]._replace(measures=None)
        arrays = {f"{i}.{name}": array for i in sorted(outcomes) for name, array in stored_fields(outcomes[i]).items()}
        return Chunk(solver=label, evaluations=budget, runs=runs, source=arrays)

    def _black_box_outcomes(self, label: str, budget: int, index: int, runs: range) -> Outcome:
        """Those of one problem, with the axes (run, environment). It is called from Python, as by `solve`."""
        case = self.study.cases[index]
        solver = ready_to_trace(self.study.solvers[label])
        plan = self.plans[label, budget][index]
        method, problem = method_for(solver, plan, case.prepared, first_shapes(case.schedule))
        padding = padding_of_one(solver, self.shapes[index], plan.announced)
        tag = np.uint32(name_tag(case.name))

        def outcome(run: int) -> Outcome:
            key = run_key(np.uint32(self.study.seed), tag, np.uint32(run))
            start = NewRuns(key, in_working_precision(problem.starts), runs=None)
            schedule = case.schedule_of(run)
            sequence = ProblemSequence(problem, schedule, take(schedule, 0))
            of_run = measured(method, self.optima[index][run]) if index in self.optima else method
            return python_loop.run_padded(of_run, sequence, start, None, padding)[1]

        with jax.default_device(self.devices[0]), jax.disable_jit(False):
            return jax.tree.map(lambda *leaves: np.stack(leaves), *map(outcome, runs))

    def _executable(self, cache: ExecutableCache, label: str, budget: int, indices: list[int]) -> ClassExecutable:
        """The executable of the problems with these indices, which form one size class."""
        solver = ready_to_trace(self.study.solvers[label])
        first, *others = (as_host_inputs(self.sequences[i]) for i in indices)
        method, problem = method_for(solver, self.plans[label, budget][indices[0]], first.problem, first.previous)
        sequences = [first._replace(problem=problem), *others]
        if any(i in self.optima for i in indices):
            method = measured(method, np.zeros(length_of(first.schedule)))  # the batch replaces these by each run's own
        tags = np.array([name_tag(self.study.cases[i].name) for i in indices], np.uint32)
        arguments = (as_host_inputs(method), sequences, tags, np.uint32(self.study.seed))
        holds_python = not is_built_in(solver) or any(sequence.problem.holds_python for sequence in sequences)
        return ClassExecutable(cache, self.chunkings[label], arguments, holds_python, partial(self._inputs, indices))

    def _inputs(self, indices: list[int], runs: np.ndarray) -> RunInputs:
        """Of one size class. The runs that only pad a chunk get those of the last."""
        runs = np.minimum(runs, self.study.runs - 1)
        cases = [self.study.cases[i] for i in indices]
        schedules = {
            position: jax.tree.map(itemgetter(runs), case.run_schedules)
            for position, case in enumerate(cases)
            if case.run_schedules is not None
        }
        unknown = np.full((len(runs), length_of(cases[0].schedule)), np.nan)
        optima = np.stack([self.optima[i][runs] if i in self.optima else unknown for i in indices], axis=1)
        return as_host_inputs(RunInputs(schedules, optima if any(i in self.optima for i in indices) else None))


def _first_pending_runs(pending: np.ndarray, most: int) -> range:
    """The first stretch of consecutive pending runs, cut to at most this many."""
    first = int(np.argmax(pending))
    length = int(np.argmin(np.append(pending[first : first + most], False)))
    return range(first, first + length)


def _record_time(manifest: JsonObject, chunk: Chunk, seconds: float) -> None:
    """Add a chunk to the manifest's totals of [seconds, runs] for its solver and budget."""
    by_budget = manifest["seconds"].setdefault(chunk.solver, {})
    total_seconds, total_runs = by_budget.get(str(chunk.evaluations), (0.0, 0))
    by_budget[str(chunk.evaluations)] = [total_seconds + seconds, total_runs + len(chunk.runs)]
