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
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxdcop._support.errors import InputError

PARTIAL_SUFFIX = ".partial"
_BYTE_ORDER_MARKS = (  # UTF-32 comes first, since its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_BYTES = 200  # in which to look for the zero bytes of UTF-16 that has no byte order mark
_ZIP_SIGNATURE = b"PK\3\4"  # as a spreadsheet begins

# What `json` reads and writes. Its readers check each entry before they use it.
Json: TypeAlias = Any
JsonObject: TypeAlias = dict[str, Json]


def cache_folder() -> Path:
    """Where executables and reference optima are cached. All of it can be deleted."""
    if chosen := os.environ.get("JAXDCOP_CACHE_DIR"):
        return Path(chosen)
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxdcop"
    except RuntimeError:
        raise FileNotFoundError("there is no home directory, so set JAXDCOP_CACHE_DIR") from None


def _check_size(path: Path, limit: int) -> None:
    if not path.is_file():
        raise InputError(f"{path}: {'not a file' if path.exists() else 'no such file'}")
    size = path.stat().st_size
    if size > limit:
        raise InputError(f"{path}: {size / 2**20:,.0f} MiB is over the limit of {limit // 2**20:,} MiB")


def read_text(path: Path, limit: int, any_code_page: bool = False) -> str:
    """The text of a Unicode file of at most `limit` bytes, with its line ends normalised.

    A legacy code page cannot be identified, so allow `any_code_page` only if just the ASCII characters matter.
    """
    _check_size(path, limit)
    data = path.read_bytes()
    for encoding in _possible_encodings(data, any_code_page):
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text and not data.startswith(_ZIP_SIGNATURE):
            text = text.replace("\r\n", "\n").replace("\r", "\n")
            return text.lstrip("\ufeff").rstrip("\x1a")  # a byte order mark, and the end-of-file mark of DOS
    raise InputError(f"{path}: not a text file in UTF-8 or UTF-16. Save it as UTF-8; from a spreadsheet, as CSV.")


def _possible_encodings(data: bytes, any_code_page: bool) -> list[str]:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return [encoding]
    sample = data[:_SAMPLE_BYTES]
    if b"\0" in sample:
        # In UTF-16 the high byte of an ASCII character is zero, and its position gives the byte order.
        is_little_endian = sample[1::2].count(0) > sample[::2].count(0)
        return ["utf-16-le" if is_little_endian else "utf-16-be"]
    return ["utf-8-sig", "cp1252", "latin-1"] if any_code_page else ["utf-8-sig"]


def read_arrays(path: Path, limit: int, only: Container[str] | None = None) -> dict[str, np.ndarray]:
    """The arrays of an `.npz` file, or `only` those named; or under the name `""` the array of an `.npy` file.

    It never unpickles, and reads at most `limit` bytes.
    """
    _check_size(path, limit)
    try:
        if not zipfile.is_zipfile(path):
            with path.open("rb") as file:
                return {"": _read_array(file, path.stat().st_size)}
        with zipfile.ZipFile(path) as archive:
            entries = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
            entries = {name: entry for name, entry in entries.items() if only is None or name in only}
            size = sum(entry.file_size for entry in entries.values())
            if size > limit:
                raise InputError(
                    f"{path}: unpacks to {size / 2**20:,.0f} MiB, over the limit of {limit // 2**20:,} MiB"
                )
            return {
                name: _read_array(io.BytesIO(archive.read(entry)), entry.file_size) for name, entry in entries.items()
            }
    except InputError:
        raise
    except (ValueError, EOFError, OSError, RuntimeError, SyntaxError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: damaged, or not a NumPy file of plain arrays ({error})") from None


def _read_array(file: IO[bytes], size: int) -> np.ndarray:
    """Checks the header first, which could otherwise ask for any amount of memory."""
    version = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if not dtype.hasobject and np.prod(shape, dtype=float) * dtype.itemsize > size:
        raise ValueError(f"it is too short for its shape {shape}")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


@contextmanager
def atomically(path: Path, private: bool = False) -> Iterator[IO[bytes]]:
    """Write a file that appears at `path` complete or not at all, even if the process dies.

    Only its owner can read a `private` file.
    """
    mode = 0o600 if private else 0o666
    partial = path.with_name(f"{path.name}.{os.getpid()}-{threading.get_ident()}{PARTIAL_SUFFIX}")
    try:
        with open(partial, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            if not private:  # private files are those of the cache, whose checksums find an incomplete one
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_arrays(path: Path, arrays: Mapping[str, ArrayLike]) -> None:
    with atomically(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def write_json(path: Path, content: object) -> None:
    with atomically(path) as file:
        file.write(json.dumps(content, indent=1).encode())


def check_format(path: Path, header: object, kind: str, newest: int) -> None:
    """Raise if the header is not of this kind of file, or has a version above `newest`."""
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
