"""The disk cache of executables. They are machine code, so the folder is private and each entry has a checksum."""

import contextlib
import copyreg
import hashlib
import os
import stat
import tempfile
import threading
import time
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxdcop._support.errors import InputError
from jaxdcop._support.files import PARTIAL_SUFFIX, atomically, cache_folder
from jaxdcop._support.trees import PyTreeDef

_DEFAULT_MEGABYTES = 1000
_SUFFIX = ".program"
_FORMAT = b"2"  # part of each checksum, so that the entries of release 0.2, some of which are wrong, fail theirs
_CHECKSUM_BYTES = 32  # of SHA-256
_ABANDONED_AFTER = 3600  # seconds, after which the process that was writing a partial file is taken to have died


def _max_bytes() -> float:
    text = os.environ.get("JAXDCOP_CACHE_MB") or str(_DEFAULT_MEGABYTES)
    if not text.strip().replace(".", "", 1).isdecimal():
        raise InputError(f"JAXDCOP_CACHE_MB must be a number of megabytes, or 0 for no cache, got {text!r}")
    return float(text) * 1e6


def _is_private(status: os.stat_result) -> bool:
    """Whether this user owns the file, and nobody else can write to it. On Windows that is not checked."""
    if not hasattr(os, "geteuid"):
        return True
    others_can_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == os.geteuid() and not others_can_write


def _folder() -> Path | None:
    """None if the cache is off or cannot be used."""
    if not _max_bytes():
        return None
    try:
        folder = cache_folder() / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()):
            return folder
        reason = f"others can write to {folder}"
    except OSError as error:
        reason = str(error)
    warnings.warn(f"executables are not cached on disk: {reason}", stacklevel=2)
    return None


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(_FORMAT + key.encode() + content).digest()


def read(key: str) -> bytes | None:
    """The entry, unless it is missing or damaged."""
    folder = _folder()
    if folder is None:
        return None
    with contextlib.suppress(OSError), (folder / (key + _SUFFIX)).open("rb") as file:
        checksum = file.read(_CHECKSUM_BYTES)
        content = file.read()
        if _is_private(os.fstat(file.fileno())) and checksum == _checksum(key, content):
            with contextlib.suppress(OSError):
                os.utime(file.name)  # `_trim` reads this as the time of last use
            return zlib.decompress(content)
    return None


def write(key: str, content: bytes) -> None:
    """Store an entry if possible. A failure is no error, since the executable can be compiled again."""
    folder = _folder()
    if folder is None:
        return
    content = zlib.compress(content, level=1)
    with contextlib.suppress(OSError):
        with atomically(folder / (key + _SUFFIX), private=True) as file:
            file.write(_checksum(key, content) + content)
        _trim(folder)


def _trim(folder: Path) -> None:
    """Delete abandoned partial files, and the least recently used entries that exceed the limit."""
    entries = []
    for entry in os.scandir(folder):
        with contextlib.suppress(OSError):  # another process may be trimming too
            status = entry.stat()
            if entry.name.endswith(_SUFFIX):
                entries.append((status.st_mtime_ns, status.st_size, entry.path))
            elif entry.name.endswith(PARTIAL_SUFFIX) and time.time() - status.st_mtime > _ABANDONED_AFTER:
                os.unlink(entry)
    bytes_left = _max_bytes()
    for _, size, path in sorted(entries, reverse=True):
        bytes_left -= size
        if bytes_left < 0:
            Path(path).unlink(missing_ok=True)


# ----------------------------------------------------------------------------------------------------------------------
# Turning an executable into bytes, and back.

_pickling_lock = threading.Lock()


def serialise(compiled: jax.stages.Compiled) -> tuple[bytes, PyTreeDef, PyTreeDef]:
    with _one_default_layout():
        return serialize_executable.serialize(compiled)


def _default_layout() -> object:
    return getattr(jax.typeof(np.float32(0)), "layout", None)


@contextlib.contextmanager
def _one_default_layout() -> Iterator[None]:
    """Pickle JAX's default memory layout by reference.

    JAX 0.12 compares it by identity, but pickles a copy. The results of a loaded executable would then have types
    that equal no other array's, and `scan` and `cond` would refuse them.
    """
    layout = _default_layout()
    if layout is None:
        yield
        return
    with _pickling_lock:
        copyreg.pickle(type(layout), lambda _: (_default_layout, ()))
        try:
            yield
        finally:
            del copyreg.dispatch_table[type(layout)]


# ----------------------------------------------------------------------------------------------------------------------
# Hiding one spurious message of a C++ library, without changing what else the process logs.

_STDERR = 2
_stderr_lock = threading.Lock()


@contextlib.contextmanager
def without_lines(part: bytes) -> Iterator[None]:
    """Capture standard error within this context, and then pass on every line that does not contain `part`."""
    with _stderr_lock, contextlib.ExitStack() as stack:
        try:
            original = stack.enter_context(open(os.dup(_STDERR), "wb"))
            captured = stack.enter_context(tempfile.TemporaryFile())
        except OSError:  # there is no standard error, or no place for a file
            yield
            return
        os.dup2(captured.fileno(), _STDERR)
        try:
            yield
        finally:
            os.dup2(original.fileno(), _STDERR)
            captured.seek(0)
            original.writelines(line for line in captured if part not in line)
