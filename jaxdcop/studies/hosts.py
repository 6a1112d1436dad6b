"""Coordinating the processes of one study, on one host or many.

All processes compute every chunk together. Only the leader, process 0, reads and writes the study's folder.
"""

import contextlib
import threading
import zlib
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import ArrayLike

from jaxdcop._support.errors import InputError

_HEARTBEAT_SECONDS = 1.0  # far below JAX's time limits


def is_leader() -> bool:
    return jax.process_index() == 0


def _all_gather(values: ArrayLike) -> np.ndarray:
    """Every process's integers, stacked along a new first axis.

    JAX's own helpers use every device, and return before all of them are done. On a CPU the next exchange can
    then deadlock with the last. This uses one device of each process, and blocks until it is done.
    """
    first_device = {device.process_index: device for device in reversed(jax.devices())}
    mesh = Mesh(np.array([first_device[process] for process in range(jax.process_count())]), ("processes",))
    by_process = NamedSharding(mesh, PartitionSpec("processes"))
    replicated = NamedSharding(mesh, PartitionSpec())
    sharded = jax.make_array_from_process_local_data(by_process, np.asarray(values, np.uint32)[None])
    return np.asarray(jax.jit(_identity, out_shardings=replicated)(sharded))


def _identity(array: jax.Array) -> jax.Array:
    return array


def from_leader(array: np.ndarray) -> np.ndarray:
    """The leader's array of float64, in every process. The others give one of the same shape."""
    if jax.process_count() == 1:
        return array
    return np.ascontiguousarray(_all_gather(np.ascontiguousarray(array).view(np.uint32))[0]).view(np.float64)


def agree_on_finished(description: str, shape: tuple[int, ...], find: Callable[[], np.ndarray]) -> np.ndarray:
    """Find out on the leader which runs are already stored, and tell every process.

    Args:
        description: the study as text, which must be the same in all processes.
        shape: the shape of the mask.
        find: returns the mask of finished runs. Only the leader calls it. If it raises, so do all processes.

    Returns:
        The leader's mask.
    """
    if jax.process_count() == 1:
        return find()
    checksums = _all_gather(zlib.crc32(description.encode()))
    if len(set(checksums.tolist())) > 1:
        raise InputError("the processes were started with different studies; give each the same settings")
    finished = np.zeros(shape, bool)
    succeeded = False
    try:
        with others_wait():
            if is_leader():
                finished = find()
                succeeded = True
    finally:
        # The leader takes part even after an exception, or the others would block here.
        of_leader = _all_gather(np.append(finished.ravel(), succeeded))[0]
    leader_succeeded = of_leader[-1]
    if not leader_succeeded:
        raise InputError("process 0 could not open the study's folder; see its message")
    return np.asarray(of_leader[:-1], bool).reshape(shape)


@contextlib.contextmanager
def others_wait() -> Iterator[None]:
    """Hold the other processes at the end of this block until the leader has reached it too.

    They would otherwise go on to JAX's shutdown barrier, or to a collective, whose time limit aborts them all.
    A thread of the leader tells them each second whether it is done, so no single exchange takes long.
    """
    done = threading.Event()

    def exchange_heartbeats() -> None:
        while not _all_gather(done.is_set())[0]:
            if is_leader():
                done.wait(_HEARTBEAT_SECONDS)

    if jax.process_count() == 1:
        yield
    elif not is_leader():
        yield
        exchange_heartbeats()
    else:
        heartbeat = threading.Thread(target=exchange_heartbeats, daemon=True)
        heartbeat.start()
        try:
            yield
        finally:
            done.set()
            heartbeat.join()
