"""A study's folder: written chunk by chunk, atomically, by one writer at a time.

The chunk files themselves record which runs are done. The manifest lists them only when the folder is opened or
finished, so a process can be killed at any moment without losing a finished chunk.
docs/reference/formats.md has the formats.
"""

import csv
import io
import itertools
import json
import os
import re
import warnings
from pathlib import Path

import filelock
import numpy as np

from jaxdcop._support.errors import InputError
from jaxdcop._support.files import (
    PARTIAL_SUFFIX,
    Json,
    JsonObject,
    as_text,
    atomically,
    check_format,
    read_text,
    write_arrays,
    write_json,
)
from jaxdcop.studies.cases import Case
from jaxdcop.studies.manifest import FIRST_RELEASE, FORMAT, FORMAT_VERSION, extend, release_of, schedule_arrays
from jaxdcop.studies.outcomes import TABLE_COLUMNS, Chunk, Results, reference_of
from jaxdcop.version import __version__

MANIFEST = "manifest.json"
TABLE = "results.csv"
SCHEDULES = "schedules.npz"
REFERENCES = "references.json"
_LARGEST_MANIFEST = 256 * 2**20  # bytes; a damaged file must not exhaust the memory
_SAME_OPTIMUM = 1e-6  # relative to max(1, |f*|). A stated optimum may come from a numerical search
_CHUNK_NAME = re.compile(r"solver(\d+)-evaluations(\d+)-runs(\d+)-(\d+)\.npz")
_REQUIRED_KEYS: dict[str, type] = {
    **dict.fromkeys(("seed", "history", "announced", "precision", "complete", "title", "devices"), object),
    **dict.fromkeys(("solvers", "problems", "versions", "chunks", "seconds"), dict),
    "evaluations": list,
    "runs": int,
}


def load(folder: str | os.PathLike[str]) -> Results:
    """Open the results that `run` saved.

    Args:
        folder: the `out` argument of `run`.

    Returns:
        All `Results` in the folder. For an unfinished study these are the finished runs, and there is a warning.

    Examples:
        >>> import tempfile
        >>> import jaxdcop as jd
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     results = jd.run("g06,g24", runs=5, evaluations=200, chunk=2, progress=False, out=folder)
        ...     jd.load(folder).to_frame().equals(results.to_frame())
        True
    """
    folder = Path(folder)
    manifest = _read_manifest(folder)
    for name in manifest["chunks"]:
        if not (folder / name).exists():
            raise InputError(f"{folder / name}: missing. Run the study again to redo just that part.")
    chunks = _find_chunks(folder, manifest)
    for chunk in chunks:
        chunk.read(range(len(manifest["problems"])))  # raises if the file is damaged
    if not manifest["complete"]:
        warnings.warn(f"the study in {folder} is unfinished; run it again to resume", stacklevel=2)
    results = Results(manifest, chunks, folder)
    results.references = read_references(folder)
    return results


def read_references(folder: Path) -> JsonObject:
    path = folder / REFERENCES
    return read_json(path) if path.exists() else {}


def read_json(path: Path) -> Json:
    try:
        return json.loads(read_text(path, _LARGEST_MANIFEST))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: damaged ({error}). Restore it from a copy; nothing was changed.") from None


def _read_manifest(folder: Path) -> JsonObject:
    path = folder / MANIFEST
    if not path.exists():
        cause = f"holds no study (no {MANIFEST})" if folder.is_dir() else "no such folder"
        raise InputError(f"{folder}: {cause}")
    manifest = read_json(path)
    check_format(path, manifest, FORMAT, FORMAT_VERSION)
    for key, required_type in _REQUIRED_KEYS.items():
        if key not in manifest or not isinstance(manifest[key], required_type):
            raise InputError(f"{path}: damaged: {key} is missing or of the wrong type")
    return manifest


def _chunk_files(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.glob("solver*.npz")) if _CHUNK_NAME.fullmatch(path.name)]


def _find_chunks(folder: Path, manifest: JsonObject) -> list[Chunk]:
    """The chunks that the file names describe, whether or not the manifest lists them."""
    labels = list(manifest["solvers"])
    chunks = []
    for path in _chunk_files(folder):
        solver_index, budget, first, last = map(int, re.findall(r"\d+", path.name))
        if solver_index >= len(labels):
            raise InputError(f"{path}: is of a solver that {MANIFEST} does not have. Move it out of the folder.")
        chunks.append(Chunk(solver=labels[solver_index], evaluations=budget, runs=range(first, last + 1), source=path))
    ordered = sorted(chunks, key=lambda chunk: (chunk.configuration, chunk.runs.start))
    for earlier, later in itertools.pairwise(ordered):
        if earlier.configuration == later.configuration and later.runs.start < earlier.runs.stop:
            raise InputError(
                f"{earlier.source} and {later.source} hold some of the same runs. Move one out of the folder."
            )
    return chunks


def _check_same_optima(case: Case, stored: JsonObject | None) -> None:
    """The stored measures were accumulated from the stored optima, and cannot be corrected."""
    if case.optima is None:
        return
    stated = np.atleast_2d(case.optima)
    old = reference_of(stored, np.arange(len(stated)), stated.shape[1]).f
    if np.any(np.isfinite(old) & ~np.isclose(old, stated, _SAME_OPTIMUM, _SAME_OPTIMUM)):
        raise InputError(f"problem {case.name} has another optimum")


class Store:
    """The writer of a study's folder. Call `open`, `add` for each chunk, `finish`, and in any case `close`.

    It holds a file lock, which the operating system releases however the process ends.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.chunks: list[Chunk] = []
        self.manifest: JsonObject = {}
        self._added_files: set[str] = set()
        self._previous_release = __version__  # that last wrote the manifest
        self._lock = filelock.FileLock(folder / ".lock", timeout=0)

    def open(self, requested: JsonObject, cases: list[Case], overwrite: bool) -> None:
        """Lock the folder, merge the `requested` manifest with any stored one, and find the finished chunks."""
        self._acquire_lock()
        if overwrite:
            for path in self._study_files():
                path.unlink(missing_ok=True)
        self.manifest = self._merged_manifest(requested, cases)
        for interrupted_write in self.folder.glob(f"*.*.*[0-9]{PARTIAL_SUFFIX}"):
            interrupted_write.unlink()
        self.chunks = self._set_aside_damaged(_find_chunks(self.folder, self.manifest))
        self._write_manifest(complete=False)
        has_every_run = requested["runs"] == self.manifest["runs"] or all(case.run_schedules is None for case in cases)
        if has_every_run:
            stored = (case.schedule if case.run_schedules is None else case.run_schedules for case in cases)
            arrays = {
                f"{i}{path}": leaf for i, each in enumerate(stored) for path, leaf in schedule_arrays(each).items()
            }
            write_arrays(self.folder / SCHEDULES, arrays)

    def add(self, chunk: Chunk) -> Chunk:
        """Save a chunk. The returned one refers to the file, so that the arrays can be freed."""
        assert not isinstance(chunk.source, Path)
        index = list(self.manifest["solvers"]).index(chunk.solver)
        path = self.folder / f"solver{index}-evaluations{chunk.evaluations}-runs{chunk.runs[0]}-{chunk.runs[-1]}.npz"
        write_arrays(path, chunk.source)
        saved = chunk._replace(source=path)
        self._added_files.add(path.name)
        self.chunks.append(saved)
        return saved

    def finish(self) -> None:
        """Write the table of all results, and mark the study as complete."""
        with atomically(self.folder / TABLE) as file:
            text = io.TextIOWrapper(file, encoding="utf-8", newline="")  # type: ignore[type-var]
            writer = csv.writer(text, lineterminator="\n")
            writer.writerow(TABLE_COLUMNS)
            for columns in Results(self.manifest, self.chunks)._table_blocks():
                for name in ("solver", "problem"):
                    escaped = as_text(str(columns[name][0]))
                    columns[name] = np.broadcast_to(escaped, columns[name].shape)
                writer.writerows(zip(*(column.tolist() for column in columns.values()), strict=True))
            text.detach()  # flushes, and leaves the file for `atomically` to close
        self._write_manifest(complete=True)

    def close(self) -> None:
        self._lock.release()

    def _acquire_lock(self) -> None:
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder}: is a file, but results need a folder")
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"{self.folder}: another process is writing to this study. Wait for it, or choose another folder."
            ) from None

    def _study_files(self) -> list[Path]:
        """In the order of deletion. The manifest is last, so that an interruption leaves no chunks without one."""
        return [*_chunk_files(self.folder), *(self.folder / name for name in (TABLE, SCHEDULES, REFERENCES, MANIFEST))]

    def _merged_manifest(self, requested: JsonObject, cases: list[Case]) -> JsonObject:
        folder = self.folder
        advice = "Choose another folder (--out), or replace them (--overwrite)."
        if not (folder / MANIFEST).exists():
            # Results of unknown settings must never be mixed into a new study.
            if existing := [path.name for path in self._study_files() if path.exists()]:
                raise InputError(f"{folder}: holds other results ({existing[0]}) with no {MANIFEST}. {advice}")
            return requested
        stored = _read_manifest(folder)
        self._previous_release = stored.get("written_by", FIRST_RELEASE)
        references = read_references(folder)
        try:
            extended = extend(stored, requested, cases)
            for case in cases:
                if stored["problems"][case.name].get("measured"):
                    _check_same_optima(case, references.get(case.name))
            return extended
        except InputError as difference:
            raise InputError(f"{folder}: holds results with other settings: {difference}. {advice}") from None

    def _set_aside_damaged(self, chunks: list[Chunk]) -> list[Chunk]:
        """Rename the files that cannot be read, and return the other chunks."""
        intact = []
        for chunk in chunks:
            try:
                chunk.read(range(len(self.manifest["problems"])))
            except InputError as error:
                path = Path(str(chunk.source))
                renamed = path.replace(path.with_suffix(".damaged"))
                warnings.warn(f"{error}. It is kept as {renamed.name}, and its runs are done again.", stacklevel=2)
            else:
                intact.append(chunk)
        return intact

    def _release_of(self, file_name: str) -> str:
        if file_name in self._added_files:
            return __version__
        if file_name in self.manifest["chunks"]:
            return release_of(self.manifest, file_name)
        return self._previous_release  # which was killed before it could list this chunk

    def _write_manifest(self, complete: bool) -> None:
        listing = {}
        for chunk in self.chunks:
            file_name = Path(str(chunk.source)).name
            listing[file_name] = {
                "solver": chunk.solver,
                "evaluations": chunk.evaluations,
                "runs": [chunk.runs[0], chunk.runs[-1]],
                "release": self._release_of(file_name),
            }
        self.manifest |= {"complete": complete, "written_by": __version__, "chunks": dict(sorted(listing.items()))}
        write_json(self.folder / MANIFEST, self.manifest)
