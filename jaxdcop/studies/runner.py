"""`run`: a whole study, chunk by chunk."""

import dataclasses
import json
import os
import time
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxdcop._support.compilation.executables import ExecutableCache
from jaxdcop._support.compilation.jaxprs import is_key
from jaxdcop._support.compilation.snapshot import working_precision
from jaxdcop._support.draws import name_tag
from jaxdcop._support.errors import InputError, InputTypeError, checked_integer, one_of
from jaxdcop._support.progress import progress_bar
from jaxdcop._support.trees import PRECISIONS, take, working_dtype
from jaxdcop.engine.budget import Plan, make_plan
from jaxdcop.engine.environment import ProblemSequence
from jaxdcop.engine.method import Outcome
from jaxdcop.engine.methods import method_for
from jaxdcop.engine.solver import is_built_in, ready_to_trace
from jaxdcop.model.black_box import original_exceptions
from jaxdcop.studies import hosts
from jaxdcop.studies.batch import Shape, shape_of, size_classes, unpadded
from jaxdcop.studies.cases import make_cases
from jaxdcop.studies.description import Study, make_solvers, make_study
from jaxdcop.studies.devices import (
    CHUNK_SECONDS,
    ClassExecutable,
    TooLarge,
    describe_devices,
    find_devices,
    plan_chunks,
    shortened,
    shrunk,
)
from jaxdcop.studies.manifest import make_manifest, schedule_arrays, warn_of_another_search
from jaxdcop.studies.outcomes import Chunk, Results
from jaxdcop.studies.references import find_references
from jaxdcop.studies.storage import Store, read_references
from jaxdcop.studies.user_code import forget_files

_STORED_FIELDS = ("x", "f", "violation", "feasible", "converged", "changed", "sensitive", "alarms", "delay")


def run(
    problems: Any = "paper",
    solvers: Any = "mode",
    *,
    runs: int = 25,
    environments: int | None = None,
    evaluations: int | Sequence[int] | str | None = None,
    seed: int = 0,
    schedule_seed: int = 0,
    schedule: Any = None,
    changes: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Any] | None = None,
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
    workers: Any = 1,
) -> Results:
    """Run every solver on every problem, as batched computations on all of JAX's devices.

    Run r of a problem has the same key in every solver, whatever else is in the study.

    Args:
        problems: `"paper"`, `"all"`, names such as `"g06"`, `"peaks10"` or `"gmpb2"`, `"FILE.py:NAME"`,
            `Problem`s or pairs `(problem, schedule)`; in a list, or in a dict by name.
        solvers: names, `"FILE.py:NAME"` or `Solver`s; in a list, or in a dict by label.
        runs: independent runs of each.
        environments: of a generated schedule; 7 by default, and 100 for GMPB.
        evaluations: the budget of each environment, or several budgets. By default 1,000, or GMPB's own;
            `newton` then has none, which results show as 0.
        seed: drives the search.
        schedule_seed: drives the generated schedules.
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
        wide: evolve problems side by side. The default on a GPU.
        progress: show a progress bar.
        workers: how many points of a black box to evaluate at a time, in threads; or an `Executor` of your own.
    """
    one_of("precision", precision, PRECISIONS)
    switches = {
        "announced": announced,
        "references": references,
        "overwrite": overwrite,
        "progress": progress,
        "wide": wide or False,
    }
    for name in (name for name, value in switches.items() if not isinstance(value, bool)):
        raise InputTypeError(f"{name} must be true or false, got {switches[name]!r}")
    if not isinstance(out, str | os.PathLike | None) or not isinstance(changes, Mapping | None):
        raise InputTypeError(f"out must be a path and changes a table of options, got {out!r} and {changes!r}")
    for option in changes or {}:
        one_of("option of changes", option, ("kind", "severity", "period", "moving"))
    chunk = None if chunk is None else checked_integer("chunk", chunk, 1)
    schedule_seed = checked_integer("schedule_seed", schedule_seed, 0)
    devices = find_devices(device)
    # The user's files are loaded in the study's precision, so that their constants have it.
    forget_files()
    with working_precision(precision), original_exceptions(), jax.numpy_dtype_promotion("standard"):
        labelled = make_solvers(solvers, sweep)
        cases = make_cases(problems, schedule, environments, schedule_seed, dict(changes or {}), workers)
        black_box = any(case.problem.black_box for case in cases)
        if black_box and jax.process_count() > 1:
            raise InputError(
                "a study of a black box runs in one process. Use `workers` to evaluate points side by side."
            )
        devices = devices[:1] if black_box else devices
        local = jax.local_devices(backend=devices[0].platform)[0]
        study = make_study(cases, labelled, evaluations, runs, seed, history, announced, precision)
        job = _Job(study, devices, chunk, wide)
        origin = {"schedule_seed": schedule_seed, "changes": dict(changes or {})}
        manifest = make_manifest(
            study, job.shapes, describe_devices(devices), origin, None if title is None else str(title)
        )
        store = Store(Path(out)) if out is not None and hosts.leads() else None
        try:
            results = job.execute(manifest, store, overwrite, progress and hosts.leads())
            with hosts.others_wait(), jax.default_device(local):
                if store:
                    store.finish()
                if hosts.leads():
                    find_references(results, cases, search=references, progress=progress)
            return results
        finally:
            if store:
                store.close()


class _Job:
    """Everything that can be checked is checked on construction, before any work is done."""

    def __init__(self, study: Study, devices: list[Any], chunk: int | None, wide: bool | None) -> None:
        self.study, self.devices, self.adapts = study, devices, chunk is None
        self.sequences = [ProblemSequence(case.prepared, case.schedule, take(case.schedule, 0)) for case in study.cases]
        self.shapes: list[Shape] = [shape_of(sequence.problem) for sequence in self.sequences]
        self.chunkings = {
            label: plan_chunks(study, solver, self.shapes, devices, chunk, wide)
            for label, solver in study.solvers.items()
        }
        self.plans = {
            (label, budget): self._plans(label, budget) for label in study.solvers for budget in study.budgets(label)
        }

    def _plans(self, label: str, budget: int) -> list[Plan]:
        solver, study = self.study.solvers[label], self.study
        plans = [
            make_plan(solver, size, solver.optimizer.members(size, 0), budget or None, study.history, study.announced)
            for size, _, _ in self.shapes
        ]
        averages_best = any(case.optima is not None for case in study.cases)
        return [dataclasses.replace(plan, averages_best=averages_best) for plan in plans]

    def execute(self, manifest: dict[str, Any], store: Store | None, overwrite: bool, progress: bool) -> Results:
        study, cells = self.study, list(self.plans)
        chunks: list[Chunk] = []

        def find_finished() -> np.ndarray:
            finished = np.zeros((len(cells), study.runs), bool)
            if store:
                schedules = {
                    f"{i}{name}": leaf
                    for i, case in enumerate(study.cases)
                    for name, leaf in schedule_arrays(case).items()
                }
                store.open(manifest, study.cases, schedules, overwrite)
                chunks.extend(
                    chunk for chunk in store.chunks if chunk[:2] in self.plans and chunk.runs.start < study.runs
                )
            for chunk in chunks:
                finished[cells.index(chunk[:2]), chunk.runs.start : chunk.runs.stop] = True
            return finished

        shared = json.dumps(
            {name: value for name, value in manifest.items() if name != "versions"} | {"chunkings": str(self.chunkings)}
        )
        finished = hosts.agree_on_finished(shared, (len(cells), study.runs), find_finished)
        manifest, seconds = store.manifest if store else manifest, {"compile": 0.0, "run": 0.0}
        with progress_bar(finished.size, "run", progress, initial=int(finished.sum())) as bar:
            for (label, budget), done in zip(cells, finished, strict=True):
                if not done.all():
                    warn_of_another_search(manifest, label)
                left = ~done
                while left.any():
                    bar.set_description(f"{label}, {budget} evaluations")
                    before = seconds["run"]
                    chunk = self._next_chunk(label, budget, left, seconds)
                    runs = chunk.runs
                    left[runs.start : runs.stop] = False
                    so_far, count = manifest["seconds"].setdefault(label, {}).get(str(budget), (0.0, 0))
                    manifest["seconds"][label][str(budget)] = [so_far + seconds["run"] - before, count + len(runs)]
                    chunks.append(store.add(chunk) if store else chunk)
                    bar.update(len(runs))
        # Only process 0 reads the runs that were stored before.
        manifest["complete"] = bool(hosts.leads() or not finished.any())
        if not manifest["complete"]:
            warnings.warn(
                "these results lack the runs that were resumed. Use process 0's, or `load` the folder.", stacklevel=3
            )
        results = Results(manifest, chunks, store.folder if store else None, study.runs)
        results.seconds, results.references = seconds, read_references(store.folder) if store else {}
        return results

    def _next_chunk(self, label: str, budget: int, left: np.ndarray, seconds: dict[str, float]) -> Chunk:
        """The first runs that are left. Chunks shrink if the device's memory is short, or if they take too long."""
        first, alone = int(np.argmax(left)), jax.process_count() == 1  # processes must not decide apart
        while True:
            chunking, before = self.chunkings[label], seconds["run"]
            runs = range(first, first + int(np.argmin(np.append(left[first : first + chunking.runs], False))))
            try:
                chunk = self._compute(label, budget, runs, seconds)
            except TooLarge as error:
                excess = error.excess
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) or not alone:
                    raise
                excess = 2.0
            else:
                if alone and self.adapts and (slowness := (seconds["run"] - before) / CHUNK_SECONDS) > 2:
                    self.chunkings[label] = shortened(chunking, slowness, len(self.devices))
                return chunk
            self.chunkings[label] = shrunk(chunking, excess, len(self.devices))

    def _compute(self, label: str, budget: int, runs: range, seconds: dict[str, float]) -> Chunk:
        solver = ready_to_trace(self.study.solvers[label])
        cache = ExecutableCache(self.devices)
        started = time.perf_counter()
        classes = size_classes(solver, self.sequences, self.study.announced)
        classes.sort(key=lambda indices: -sum(sum(self.shapes[i]) for i in indices))  # so that the cores end together
        with cache.in_parallel():
            executables = [self._executable(cache, label, budget, indices) for indices in classes]
        for executable in executables:
            executable.check_memory()
        compiled = time.perf_counter()
        solved: dict[int, Outcome] = {}
        for indices, executable in zip(classes, executables, strict=True):
            outcomes = executable(runs)
            solved |= {i: unpadded(outcomes, place, self.shapes[i]) for place, i in enumerate(indices)}
        seconds["compile"] += compiled - started
        seconds["run"] += time.perf_counter() - compiled
        arrays = {f"{i}.{field}": array for i in sorted(solved) for field, array in _fields(solved[i]).items()}
        return Chunk(label, budget, runs, arrays)

    def _executable(self, cache: ExecutableCache, label: str, budget: int, indices: list[int]) -> ClassExecutable:
        """For the problems of these numbers, which are one size class."""
        solver = ready_to_trace(self.study.solvers[label])
        first, *others = (jax.tree.map(_as_input, self.sequences[i]) for i in indices)
        method, problem = method_for(solver, self.plans[label, budget][indices[0]], first.problem, first.previous)
        sequences = [first._replace(problem=problem), *others]
        tags = np.array([name_tag(self.study.cases[i].name) for i in indices], np.uint32)
        arguments = (jax.tree.map(_as_input, method), sequences, tags, np.uint32(self.study.seed))
        on_disk = is_built_in(solver) and not any(sequence.problem.calls_python for sequence in sequences)
        return ClassExecutable(cache, self.chunkings[label], arguments, on_disk)


def _as_input(leaf: Any) -> Any:
    return leaf if is_key(leaf) else np.asarray(leaf, working_dtype(leaf))


def _fields(outcome: Outcome) -> dict[str, Any]:
    """The arrays that a study stores."""
    result = outcome.result
    fields = {name: getattr(result, name) for name in _STORED_FIELDS} | {"spent": result.evaluations}
    fields |= {f"history_{name}": array for name, array in result.history._asdict().items()}
    return fields if outcome.mean_best is None else fields | {"mean_best": outcome.mean_best}
