"""Running one study in several processes, on one host or many."""

import contextlib
import threading
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdcop._support.errors import InputError

_WAITING_SECONDS = 1.0


def leads() -> bool:
    """Whether this is the one process that reads and writes the results."""
    return jax.process_index() == 0


def _from_all(values: Any) -> np.ndarray:
    """Each process's integers, as rows.

    JAX's own helpers use every device, and return before all of them are done. On a CPU the next exchange can
    then deadlock with the last. This uses one device of each process, and waits for it.
    """
    first_devices = {device.process_index: device for device in reversed(jax.devices())}
    mesh = Mesh(np.array([first_devices[index] for index in range(jax.process_count())]), ("processes",))
    by_process = NamedSharding(mesh, PartitionSpec("processes"))
    rows = jax.make_array_from_process_local_data(by_process, np.asarray(values, np.uint32)[None])
    return np.asarray(jax.jit(_unchanged, out_shardings=NamedSharding(mesh, PartitionSpec()))(rows))


def _unchanged(rows: jax.Array) -> jax.Array:
    return rows


def agree_on_finished(description: str, shape: tuple[int, ...], find: Callable[[], np.ndarray]) -> np.ndarray:
    """The leader's mask of finished runs, on every process. If it fails to find it, all stop."""
    if jax.process_count() == 1:
        return find()
    checksums = _from_all(zlib.crc32(description.encode()))
    if len(set(checksums.tolist())) > 1:
        raise InputError("the processes were started with different studies; give each the same settings")
    finished, opened = np.zeros(shape, bool), False
    try:
        with others_wait():
            if leads():
                finished, opened = find(), True
    finally:
        shared = _from_all(np.append(finished.ravel(), opened))[0]
    if not shared[-1]:
        raise InputError("process 0 could not open the study's folder; see its message")
    return np.asarray(shared[:-1], bool).reshape(shape)


@contextlib.contextmanager
def others_wait() -> Iterator[None]:
    """While process 0 works alone within this, it tells the others each second to go on waiting.

    They would otherwise reach JAX's shutdown barrier, or a collective, whose time limit aborts them all.
    """
    ended = threading.Event()

    def keep_in_touch() -> None:
        while not _from_all(ended.is_set())[0]:
            ended.wait(_WAITING_SECONDS * leads())

    if jax.process_count() == 1 or not leads():
        yield
        if jax.process_count() > 1:
            keep_in_touch()
        return
    messenger = threading.Thread(target=keep_in_touch, daemon=True)
    messenger.start()
    try:
        yield
    finally:
        ended.set()
        messenger.join()
