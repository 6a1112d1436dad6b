"""Keeping a false message of a C++ library from the user, without changing what the process logs."""

import contextlib
import os
import tempfile
import threading
from collections.abc import Iterator

_STDERR = 2
_lock = threading.Lock()


@contextlib.contextmanager
def without_lines(part: bytes) -> Iterator[None]:
    """Hold back standard error meanwhile, and then pass on every line that lacks `part`."""
    with _lock, contextlib.ExitStack() as stack:
        try:
            original = stack.enter_context(open(os.dup(_STDERR), "wb"))
            held = stack.enter_context(tempfile.TemporaryFile())
        except OSError:  # there is no standard error, or no place for a file
            yield
            return
        os.dup2(held.fileno(), _STDERR)
        try:
            yield
        finally:
            os.dup2(original.fileno(), _STDERR)
            held.seek(0)
            original.writelines(line for line in held if part not in line)
