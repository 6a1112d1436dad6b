"""Turning an executable into bytes, and back."""

import contextlib
import copyreg
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

_lock = threading.Lock()


def serialise(compiled: jax.stages.Compiled) -> tuple[bytes, Any, Any]:
    with _one_default_layout():
        return serialize_executable.serialize(compiled)


def _default_layout() -> Any:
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
    with _lock:
        copyreg.pickle(type(layout), lambda _: (_default_layout, ()))
        try:
            yield
        finally:
            del copyreg.dispatch_table[type(layout)]
