"""Process-wide settings. Only the command line makes them: the library is a guest."""

import contextlib
import gc
import os
import threading

import jax

from jaxdcop._support.errors import InputError, checked_integer

_MOST_CPU_DEVICES = 64


def use_all_cores() -> None:
    """One CPU device for each core, unless the user has chosen a number or JAX has started."""
    if "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", min(cores, _MOST_CPU_DEVICES))


def compile_less() -> None:
    """Speed up tracing."""
    gc.set_threshold(200_000, 50, 100)  # tracing makes many objects and little garbage


def join_processes(coordinator: str | None, processes: int | None, process_id: int | None, timeout: int) -> None:
    """Start `jax.distributed`. What is not given comes from a launcher such as Slurm."""
    timeout = checked_integer("timeout", timeout, 1)
    if processes is not None and process_id is not None:
        checked_integer("process-id", process_id, 0, checked_integer("processes", processes, 1) - 1)
    on_loopback = coordinator is not None and coordinator.startswith(("127.", "localhost:"))

    def give_up() -> None:
        where = f" at {coordinator}" if coordinator else ""
        os.write(2, f"error: timed out after {timeout} s waiting for the other processes to join{where}\n".encode())
        os._exit(1)

    # That service takes SIGTERM for a notice, and goes on running. A study is resumed instead.
    jax.config.update("jax_enable_preemption_service", False)
    # JAX's own time-out aborts the process from C++, so ours comes first.
    watchdog = threading.Timer(timeout, give_up)
    watchdog.daemon = True
    watchdog.start()
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            initialization_timeout=timeout + 30,
            heartbeat_timeout_seconds=max(timeout, 10),
            coordinator_bind_address=coordinator if on_loopback else None,
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"could not join the other processes ({str(error).splitlines()[0]}). Without a launcher, "
            "give --coordinator HOST:PORT, --processes and --process-id."
        ) from None
    finally:
        watchdog.cancel()
