"""Process-wide settings. Only the command line changes them, since a library should not alter its caller's process."""

import contextlib
import gc
import os
import threading

import jax

from jaxdcop._support.errors import InputError, checked_integer

_MOST_CPU_DEVICES = 64
_GARBAGE_COLLECTION_THRESHOLDS = (200_000, 50, 100)  # far above Python's defaults
_JAX_TIMEOUT_DELAY = 30  # seconds by which JAX's time limit for joining exceeds ours
_SHORTEST_HEARTBEAT_TIMEOUT = 10  # seconds, so that a short limit for joining does not abort a busy process


def use_all_cores() -> None:
    """One CPU device for each core, unless the user has chosen a number or JAX has started."""
    if "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", min(cores, _MOST_CPU_DEVICES))


def collect_garbage_less_often() -> None:
    """Speed up tracing by collecting garbage less often. Tracing makes many objects and little garbage."""
    gc.set_threshold(*_GARBAGE_COLLECTION_THRESHOLDS)


def join_processes(coordinator: str | None, processes: int | None, process_id: int | None, timeout: int) -> None:
    """Start `jax.distributed`. What is not given comes from a launcher such as Slurm."""
    timeout = checked_integer("timeout", timeout, 1)
    if processes is not None and process_id is not None:
        processes = checked_integer("processes", processes, 1)
        checked_integer("process-id", process_id, 0, processes - 1)
    on_loopback = coordinator is not None and coordinator.startswith(("127.", "localhost:"))

    def exit_on_timeout() -> None:
        where = f" at {coordinator}" if coordinator else ""
        os.write(2, f"error: timed out after {timeout} s waiting for the other processes to join{where}\n".encode())
        os._exit(1)

    # JAX's preemption service would catch SIGTERM and keep running. A study should stop, since it can be resumed.
    jax.config.update("jax_enable_preemption_service", False)
    # JAX's own time-out aborts the process from C++, so ours comes first.
    watchdog = threading.Timer(timeout, exit_on_timeout)
    watchdog.daemon = True
    watchdog.start()
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            initialization_timeout=timeout + _JAX_TIMEOUT_DELAY,
            heartbeat_timeout_seconds=max(timeout, _SHORTEST_HEARTBEAT_TIMEOUT),
            coordinator_bind_address=coordinator if on_loopback else None,
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"could not join the other processes ({str(error).splitlines()[0]}). Without a launcher, "
            "give --coordinator HOST:PORT, --processes and --process-id."
        ) from None
    finally:
        watchdog.cancel()
