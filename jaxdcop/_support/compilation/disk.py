"""The folder that keeps compiled programs. They are machine code, so it is private, checked and bounded."""

import contextlib
import hashlib
import os
import stat
import time
import warnings
import zlib
from pathlib import Path

from jaxdcop._support.errors import InputError
from jaxdcop._support.files import PARTIAL_SUFFIX, atomically, cache_folder

_DEFAULT_MEGABYTES = 1000
_SUFFIX = ".program"
_FORMAT = b"2"  # part of each checksum, so that the entries of release 0.2, some of which are wrong, fail theirs
_ABANDONED_AFTER = 3600  # seconds, after which a partial file has lost its writer


def _limit() -> float:
    text = os.environ.get("JAXDCOP_CACHE_MB") or str(_DEFAULT_MEGABYTES)
    if not text.strip().replace(".", "", 1).isdecimal():
        raise InputError(f"JAXDCOP_CACHE_MB must be a number of megabytes, or 0 for no cache, got {text!r}")
    return float(text) * 1e6


def _is_private(status: os.stat_result) -> bool:
    return not hasattr(os, "geteuid") or (status.st_uid == os.geteuid() and not stat.S_IMODE(status.st_mode) & 0o022)


def _folder() -> Path | None:
    """None if the cache is off or cannot be used."""
    if not _limit():
        return None
    try:
        folder = cache_folder() / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()):
            return folder
        fault = f"others can write to {folder}"
    except OSError as error:
        fault = str(error)
    warnings.warn(f"compiled programs are not cached on disk: {fault}", stacklevel=2)
    return None


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(_FORMAT + key.encode() + content).digest()


def read(key: str) -> bytes | None:
    """The entry, unless it is missing or damaged."""
    if (folder := _folder()) is None:
        return None
    with contextlib.suppress(OSError), (folder / (key + _SUFFIX)).open("rb") as file:
        checksum, content = file.read(32), file.read()
        if _is_private(os.fstat(file.fileno())) and checksum == _checksum(key, content):
            with contextlib.suppress(OSError):
                os.utime(file.name)  # the least recently used go first
            return zlib.decompress(content)
    return None


def write(key: str, content: bytes) -> None:
    """Keep an entry if possible. Without it, the program is only compiled again."""
    if (folder := _folder()) is None:
        return
    content = zlib.compress(content, 1)
    with contextlib.suppress(OSError):
        with atomically(folder / (key + _SUFFIX), private=True) as file:
            file.write(_checksum(key, content) + content)
        _trim(folder)


def _trim(folder: Path) -> None:
    entries, room = [], _limit()
    for entry in os.scandir(folder):
        with contextlib.suppress(OSError):  # another process may be trimming too
            status = entry.stat()
            if entry.name.endswith(_SUFFIX):
                entries.append((status.st_mtime_ns, status.st_size, entry.path))
            elif entry.name.endswith(PARTIAL_SUFFIX) and time.time() - status.st_mtime > _ABANDONED_AFTER:
                os.unlink(entry)
    for _, size, path in sorted(entries, reverse=True):
        if (room := room - size) < 0:
            Path(path).unlink(missing_ok=True)
