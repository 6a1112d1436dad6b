"""Hiding one spurious message of a C++ library, without changing what else the process logs."""

import contextlib
import os
import tempfile
import threading
from collections.abc import Iterator

_STDERR = 2
_lock = threading.Lock()


@contextlib.contextmanager
def without_lines(part: bytes) -> Iterator[None]:
    """Capture standard error within this context, and then pass on every line that does not contain `part`."""
    with _lock, contextlib.ExitStack() as stack:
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
