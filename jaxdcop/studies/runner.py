"""`run`: computing a study chunk by chunk, where a chunk is some runs of one solver and budget on every problem."""

import dataclasses
import json
import os
import time
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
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
from jaxdcop.methods.plan import Plan, make_plan
from jaxdcop.methods.solver import is_built_in, ready_to_trace
from jaxdcop.methods.step import Outcome
from jaxdcop.problem.black_box import original_exceptions
from jaxdcop.problem.schedule import first_shapes, in_working_precision
from jaxdcop.solving.checkpoint import NewRuns
from jaxdcop.solving.dispatch import Call, run_call
from jaxdcop.solving.environments import ProblemSequence
from jaxdcop.solving.padding import Shape, paddings_of_class, shape_of, unpadded
from jaxdcop.solving.watching import WatchOptions
from jaxdcop.studies import hosts
from jaxdcop.studies.batch import run_key, size_classes
from jaxdcop.studies.cases import ProblemSpecs, make_cases
from jaxdcop.studies.description import SolverSpecs, Study, check_options, make_solvers, make_study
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
from jaxdcop.studies.manifest import make_manifest, schedule_arrays, warn_if_algorithm_changed
from jaxdcop.studies.outcomes import Chunk, Results, stored_fields
from jaxdcop.studies.references import find_references
from jaxdcop.studies.storage import Store, read_references
from jaxdcop.studies.user_code import forget_files

_SLOW_CHUNK_RATIO = 2  # chunks are shortened only if they take this many times too long, since that compiles again
_ASSUMED_MEMORY_RATIO = 2.0  # an out-of-memory error does not say by how much, so the batch is halved


def run(
    problems: ProblemSpecs = "paper",
    solvers: SolverSpecs = "mode",
    *,
    runs: int = 25,
    environments: int | None = None,
    evaluations: int | Sequence[int] | str | None = None,
    seed: int = 0,
    schedule_seed: int = 0,
    schedule: PyTree = None,
    changes: Mapping[str, object] | None = None,
    sweep: Mapping[str, object] | None = None,
    announced: bool = True,
    history: int = 10,
    references: bool = False,
    title: str | None = None,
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
        problems: `"paper"` (the 13 of Hamza, Sarker and Essam, 2020), `"all"` (the 24 of CEC2006), names such as
            `"g06"`, `"peaks10"` or `"gmpb2"`, `"FILE.py:NAME"`, `Problem`s or pairs `(problem, schedule)`;
            in a list, or in a dict by name.
        solvers: names, `"FILE.py:NAME"` or `Solver`s; in a list, or in a dict by label.
        runs: the number of independent runs of each solver on each problem.
        environments: the length of a generated schedule; 7 by default, and 100 for GMPB.
        evaluations: the budget of each environment, or several budgets. By default 1,000, or GMPB's own;
            `newton` then has none, which results show as 0.
        seed: the seed of the solvers' random numbers.
        schedule_seed: the seed of the generated schedules.
        schedule: a schedule or its file, for your own problems, or for all if none is your own;
            or a dict of them by problem name.
        changes: options of `benchmarks.random_schedule`: `kind`, `severity`, `period`, `moving`.
        sweep: values to try for settings of the solvers, such as `{"step": [0.1, 0.5]}`.
        announced: if false, solvers are not told when an environment ends.
        history: how many points of best-so-far history to keep for each environment.
        references: also search for the reference optima that are not known yet.
        title: the heading of the report.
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
        references=references,
        overwrite=overwrite,
        progress=progress,
        wide=wide or False,
    )
    changes = dict(changes or {})
    chunk = None if chunk is None else checked_integer("chunk", chunk, 1)
    schedule_seed = checked_integer("schedule_seed", schedule_seed, 0)
    title = None if title is None else str(title)
    devices = find_devices(device)
    # The user's files are loaded in the study's precision, so that their constants have it.
    forget_files()
    with working_precision(precision), original_exceptions(), jax.numpy_dtype_promotion("standard"):
        solvers_by_label = make_solvers(solvers, sweep)
        cases = make_cases(problems, schedule, environments, schedule_seed, changes, workers)
        if any(case.problem.black_box for case in cases):
            if jax.process_count() > 1:
                raise InputError(
                    "a study of a black box runs in one process. Use `workers` to evaluate points in parallel."
                )
            devices = devices[:1]
        local_device = jax.local_devices(backend=devices[0].platform)[0]
        study = make_study(cases, solvers_by_label, evaluations, runs, seed, history, announced, precision)
        job = _Job(study, devices, chunk, wide)
        schedule_options = {"schedule_seed": schedule_seed, "changes": changes}
        manifest = make_manifest(study, job.shapes, describe_devices(devices), schedule_options, title)
        store = Store(Path(out)) if out is not None and hosts.is_leader() else None
        try:
            results = job.execute(manifest, store, overwrite, progress and hosts.is_leader())
            with hosts.others_wait(), jax.default_device(local_device):
                if store:
                    store.finish()
                if hosts.is_leader():
                    find_references(results, cases, search=references, progress=progress)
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
        averages_best = any(case.optima is not None for case in study.cases)  # for the per-evaluation error
        plans = []
        for shape in self.shapes:
            members = solver.optimizer.members(shape.dimension, 0)
            plan = make_plan(solver, shape.dimension, members, budget or None, study.history, study.announced)
            plans.append(dataclasses.replace(plan, averages_best=averages_best))
        return plans

    def execute(self, manifest: JsonObject, store: Store | None, overwrite: bool, progress: bool) -> Results:
        """Compute the runs that are not yet in `store`."""
        chunks, finished = self._resume(manifest, store, overwrite)
        if store:
            manifest = store.manifest
        with progress_bar(finished.size, "run", progress, initial=int(finished.sum())) as bar:
            for (label, budget), finished_runs in zip(self.configurations, finished, strict=True):
                pending = ~finished_runs
                if pending.any():
                    warn_if_algorithm_changed(manifest, label, any(case.problem.integers for case in self.study.cases))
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
        if store:
            results.references = read_references(store.folder)
        return results

    def _resume(self, manifest: JsonObject, store: Store | None, overwrite: bool) -> tuple[list[Chunk], np.ndarray]:
        """Open the store. Returns the requested chunks that it has, and their runs as a (configuration, run) mask."""
        study = self.study
        shape = (len(self.configurations), study.runs)
        chunks: list[Chunk] = []

        def find_finished() -> np.ndarray:
            finished = np.zeros(shape, bool)
            if not store:
                return finished
            schedules = {
                f"{i}{path}": leaf for i, case in enumerate(study.cases) for path, leaf in schedule_arrays(case).items()
            }
            store.open(manifest, study.cases, schedules, overwrite)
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
        arrays = {f"{i}.{name}": array for i in sorted(outcomes) for name, array in stored_fields(outcomes[i]).items()}
        return Chunk(solver=label, evaluations=budget, runs=runs, source=arrays)

    def _black_box_outcomes(self, label: str, budget: int, index: int, runs: range) -> Outcome:
        """Those of one problem, with the axes (run, environment). It is called from Python, as by `solve`."""
        problem, schedule, _ = self.sequences[index]
        solver = ready_to_trace(self.study.solvers[label])
        method, problem = method_for(solver, self.plans[label, budget][index], problem, first_shapes(schedule))
        tag = np.uint32(name_tag(self.study.cases[index].name))

        def outcome(run: int) -> Outcome:
            key = run_key(np.uint32(self.study.seed), tag, np.uint32(run))
            start = NewRuns(key, in_working_precision(problem.starts), runs=None)
            return run_call(Call(method, problem, schedule, start), progress=False, watch=WatchOptions())[1]

        with jax.default_device(self.devices[0]):
            return jax.tree.map(lambda *leaves: np.stack(leaves), *map(outcome, runs))

    def _executable(self, cache: ExecutableCache, label: str, budget: int, indices: list[int]) -> ClassExecutable:
        """The executable of the problems with these indices, which form one size class."""
        solver = ready_to_trace(self.study.solvers[label])
        first, *others = (as_host_inputs(self.sequences[i]) for i in indices)
        method, problem = method_for(solver, self.plans[label, budget][indices[0]], first.problem, first.previous)
        sequences = [first._replace(problem=problem), *others]
        tags = np.array([name_tag(self.study.cases[i].name) for i in indices], np.uint32)
        arguments = (as_host_inputs(method), sequences, tags, np.uint32(self.study.seed))
        holds_python = not is_built_in(solver) or any(sequence.problem.holds_python for sequence in sequences)
        return ClassExecutable(cache, self.chunkings[label], arguments, holds_python)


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
