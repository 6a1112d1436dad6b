"""Reading users' files and writing our own, safely."""

import codecs
import io
import json
import os
import re
import threading
import zipfile
import zlib
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxdcop._support.errors import InputError

PARTIAL_SUFFIX = ".partial"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def cache_folder() -> Path:
    """Where compiled programs and reference optima are kept. All of it can be deleted."""
    if chosen := os.environ.get("JAXDCOP_CACHE_DIR"):
        return Path(chosen)
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxdcop"
    except RuntimeError:
        raise FileNotFoundError("there is no home directory, so set JAXDCOP_CACHE_DIR") from None


def checked_size(path: Path, limit: int) -> None:
    if not path.is_file():
        raise InputError(f"{path}: {'not a file' if path.exists() else 'no such file'}")
    if (size := path.stat().st_size) > limit:
        raise InputError(f"{path}: {size / 2**20:,.0f} MiB is over the limit of {limit // 2**20:,} MiB")


def read_text(path: Path, limit: int, any_code_page: bool = False) -> str:
    """Unicode text with any line ends. A code page cannot be known, so allow one only if just ASCII matters."""
    checked_size(path, limit)
    data = path.read_bytes()
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:200]:
        encodings = ["utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"]
    for encoding in encodings or ("utf-8-sig", *("cp1252", "latin-1") * any_code_page):
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text and not data.startswith(b"PK\3\4"):
            return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
    raise InputError(f"{path}: not a text file in UTF-8 or UTF-16. Save it as UTF-8; from a spreadsheet, as CSV.")


def read_arrays(path: Path, limit: int, only: Container[str] | None = None) -> dict[str, np.ndarray]:
    """The arrays of an `.npz` file, or under the name `""` that of an `.npy` file. Never a pickle."""
    checked_size(path, limit)
    try:
        if not zipfile.is_zipfile(path):
            with path.open("rb") as file:
                return {"": _read_array(file, path.stat().st_size)}
        with zipfile.ZipFile(path) as archive:
            entries = [e for e in archive.infolist() if only is None or e.filename.removesuffix(".npy") in only]
            if (size := sum(entry.file_size for entry in entries)) > limit:
                raise InputError(
                    f"{path}: unpacks to {size / 2**20:,.0f} MiB, over the limit of {limit // 2**20:,} MiB"
                )
            return {
                entry.filename.removesuffix(".npy"): _read_array(io.BytesIO(archive.read(entry)), entry.file_size)
                for entry in entries
            }
    except InputError:
        raise
    except (ValueError, EOFError, OSError, RuntimeError, SyntaxError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: damaged, or not a NumPy file of plain arrays ({error})") from None


def _read_array(file: IO[bytes], size: int) -> np.ndarray:
    """Checks the header first, which could otherwise ask for any amount of memory."""
    version = np.lib.format.read_magic(file)
    header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    if not dtype.hasobject and np.prod(shape, dtype=float) * dtype.itemsize > size:
        raise ValueError(f"it is too short for its shape {shape}")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


@contextmanager
def atomically(path: Path, private: bool = False) -> Iterator[IO[bytes]]:
    """A file that appears at `path` whole or not at all, whenever the process dies. If `private`, for its owner."""
    partial = path.with_name(f"{path.name}.{os.getpid()}-{threading.get_ident()}{PARTIAL_SUFFIX}")
    try:
        with open(partial, "wb", opener=lambda name, flags: os.open(name, flags, 0o600 if private else 0o666)) as file:
            yield file
            file.flush()
            if not private:  # that is the cache, which checks what it reads
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with atomically(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def write_json(path: Path, content: Any) -> None:
    with atomically(path) as file:
        file.write(json.dumps(content, indent=1).encode())


def check_format(path: Path, header: Any, kind: str, newest: int) -> None:
    """Refuse a header that is not of this kind, or is from a later release."""
    if (
        not isinstance(header, dict)
        or header.get("format") != kind
        or not isinstance(header.get("format_version"), int)
    ):
        raise InputError(f"{path}: damaged, or not a {kind} file")
    if header["format_version"] > newest:
        raise InputError(
            f"{path}: has format version {header['format_version']}, but this jaxdcop reads up to {newest}. "
            "Upgrade jaxdcop."
        )


def as_text(cell: str) -> str:
    """For a CSV file: a name that a spreadsheet would run as a formula gets an apostrophe."""
    return "'" + cell if re.match(r"\s*[=+\-@].", cell, re.DOTALL) else cell
