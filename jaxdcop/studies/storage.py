"""A study's folder: written chunk by chunk, atomically, by one writer at a time."""

import csv
import io
import itertools
import json
import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from jaxdcop._support.errors import InputError
from jaxdcop._support.files import (
    PARTIAL_SUFFIX,
    as_text,
    atomically,
    check_format,
    read_text,
    write_arrays,
    write_json,
)
from jaxdcop.studies.cases import Case
from jaxdcop.studies.manifest import FORMAT, FORMAT_VERSION, extend, release_of
from jaxdcop.studies.outcomes import KEY_COLUMNS, VALUE_COLUMNS, Chunk, Results
from jaxdcop.version import __version__

MANIFEST, TABLE, SCHEDULES, REFERENCES = "manifest.json", "results.csv", "schedules.npz", "references.json"
_LARGEST_MANIFEST = 256 * 2**20
_CHUNK_NAME = re.compile(r"solver(\d+)-evaluations(\d+)-runs(\d+)-(\d+)\.npz")
_MANIFEST_TYPES = {
    "solvers": dict,
    "problems": dict,
    "versions": dict,
    "chunks": dict,
    "seconds": dict,
    "evaluations": list,
    "runs": int,
}


def read_json(path: Path) -> Any:
    try:
        return json.loads(read_text(path, _LARGEST_MANIFEST))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: damaged ({error}). Restore it from a copy; nothing was changed.") from None


def _read_manifest(folder: Path) -> dict[str, Any]:
    if not (folder / MANIFEST).exists():
        raise InputError(f"{folder}: " + (f"holds no study (no {MANIFEST})" if folder.is_dir() else "no such folder"))
    manifest = read_json(folder / MANIFEST)
    check_format(folder / MANIFEST, manifest, FORMAT, FORMAT_VERSION)
    for key in ("seed", "history", "announced", "precision", "complete", "title", "devices", *_MANIFEST_TYPES):
        if key not in manifest or not isinstance(manifest[key], _MANIFEST_TYPES.get(key, object)):
            raise InputError(f"{folder / MANIFEST}: damaged: {key} is missing or of the wrong type")
    return manifest


def _chunk_files(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.glob("solver*.npz")) if _CHUNK_NAME.fullmatch(path.name)]


def _find_chunks(folder: Path, manifest: dict[str, Any]) -> list[Chunk]:
    """The files are the record of what is done, so no moment of a kill can lose a finished chunk."""
    labels, chunks = list(manifest["solvers"]), []
    for path in _chunk_files(folder):
        solver, budget, first, last = map(int, re.findall(r"\d+", path.name))
        if solver >= len(labels):
            raise InputError(f"{path}: is of a solver that {MANIFEST} does not have. Move it out of the folder.")
        chunks.append(Chunk(labels[solver], budget, range(first, last + 1), path))
    ordered = sorted(chunks, key=lambda chunk: (chunk.solver, chunk.evaluations, chunk.runs.start))
    for a, b in itertools.pairwise(ordered):
        if a[:2] == b[:2] and b.runs.start < a.runs.stop:
            raise InputError(f"{a.source} and {b.source} hold some of the same runs. Move one out of the folder.")
    return chunks


def load(folder: str | os.PathLike[str]) -> Results:
    """The results that `run` saved in a folder. An unfinished study gives what it has, with a warning."""
    folder = Path(folder)
    manifest = _read_manifest(folder)
    for name in (name for name in manifest["chunks"] if not (folder / name).exists()):
        raise InputError(f"{folder / name}: missing. Run the study again to redo just that part.")
    chunks = _find_chunks(folder, manifest)
    for chunk in chunks:
        chunk.read(range(len(manifest["problems"])))
    if not manifest["complete"]:
        warnings.warn(f"the study in {folder} is unfinished; run it again to resume", stacklevel=2)
    results = Results(manifest, chunks, folder)
    results.references = read_references(folder)
    return results


def read_references(folder: Path) -> dict[str, Any]:
    return read_json(folder / REFERENCES) if (folder / REFERENCES).exists() else {}


class Store:
    """The writer of a folder. The operating system frees its lock however the process ends."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.chunks: list[Chunk] = []
        self.manifest: dict[str, Any] = {}
        self._added: set[str] = set()
        self._last_writer = __version__
        self._lock = filelock.FileLock(folder / ".lock", timeout=0)

    def open(
        self, asked: dict[str, Any], cases: list[Case], schedules: Mapping[str, np.ndarray], overwrite: bool
    ) -> None:
        folder = self.folder
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: is a file, but results need a folder")
        folder.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"{folder}: another process is writing to this study. Wait for it, or choose another folder."
            ) from None
        # The manifest goes last: chunks without it would be refused, never mixed into a new study.
        ours = [*_chunk_files(folder), *(folder / name for name in (TABLE, SCHEDULES, REFERENCES, MANIFEST))]
        if overwrite:
            for path in ours:
                path.unlink(missing_ok=True)
        advice = "Choose another folder (--out), or replace them (--overwrite)."
        if (folder / MANIFEST).exists():
            stored = _read_manifest(folder)
            self._last_writer = stored.get("written_by", "0.1.0")
            try:
                self.manifest = extend(stored, asked, cases)
            except InputError as difference:
                raise InputError(f"{folder}: holds results with other settings: {difference}. {advice}") from None
        elif foreign := [path.name for path in ours if path.exists()]:
            raise InputError(f"{folder}: holds other results ({foreign[0]}) with no {MANIFEST}. {advice}")
        else:
            self.manifest = asked
        for leftover in folder.glob(f"*.*.*[0-9]{PARTIAL_SUFFIX}"):
            leftover.unlink()
        self.chunks = [chunk for chunk in _find_chunks(folder, self.manifest) if self._is_sound(chunk)]
        self._write_manifest(complete=False)
        write_arrays(folder / SCHEDULES, schedules)

    def _is_sound(self, chunk: Chunk) -> bool:
        try:
            chunk.read(range(len(self.manifest["problems"])))
        except InputError as error:
            path = Path(str(chunk.source))
            kept = path.replace(path.with_suffix(".damaged"))
            warnings.warn(f"{error}. It is kept as {kept.name}, and its runs are done again.", stacklevel=2)
            return False
        return True

    def add(self, chunk: Chunk) -> Chunk:
        """Save a chunk, and give it back as a reference to its file."""
        assert not isinstance(chunk.source, Path)
        number = list(self.manifest["solvers"]).index(chunk.solver)
        path = self.folder / f"solver{number}-evaluations{chunk.evaluations}-runs{chunk.runs[0]}-{chunk.runs[-1]}.npz"
        write_arrays(path, chunk.source)
        self._added.add(path.name)
        self.chunks.append(chunk._replace(source=path))
        return self.chunks[-1]

    def finish(self) -> None:
        with atomically(self.folder / TABLE) as file:
            text = io.TextIOWrapper(file, encoding="utf-8", newline="")  # type: ignore[type-var]
            writer = csv.writer(text, lineterminator="\n")
            writer.writerow(KEY_COLUMNS + VALUE_COLUMNS)
            for columns in Results(self.manifest, self.chunks)._columns():
                for name in ("solver", "problem"):
                    columns[name] = np.broadcast_to(as_text(str(columns[name][0])), columns[name].shape)
                writer.writerows(zip(*(column.tolist() for column in columns.values()), strict=True))
            text.detach()
        self._write_manifest(complete=True)

    def _release_of(self, name: str) -> str:
        """A chunk that is not listed was made by the release that last wrote the manifest, before it was killed."""
        if name in self._added:
            return __version__
        return release_of(self.manifest, name) if name in self.manifest["chunks"] else self._last_writer

    def _write_manifest(self, complete: bool) -> None:
        listing = {
            (name := Path(str(chunk.source)).name): {
                "solver": chunk.solver,
                "evaluations": chunk.evaluations,
                "runs": [chunk.runs[0], chunk.runs[-1]],
                "release": self._release_of(name),
            }
            for chunk in self.chunks
        }
        self.manifest |= {"complete": complete, "written_by": __version__, "chunks": dict(sorted(listing.items()))}
        write_json(self.folder / MANIFEST, self.manifest)

    def close(self) -> None:
        self._lock.release()
