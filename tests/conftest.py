import ctypes
import gc
import os
import platform
from pathlib import Path

import jax
import matplotlib
import pytest

os.environ.setdefault("PJRT_NPROC", "1")  # the workers already use every core
# Compiling is most of the suite's time, and XLA's optimisations are a third of that. `make smoke` keeps them, and so
# does `JAX_DISABLE_MOST_OPTIMIZATIONS=0 make test`. The variable also reaches subprocesses.
jax.config.update("jax_disable_most_optimizations", os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1") == "1")
gc.set_threshold(200_000, 50, 100)  # tracing makes many objects and little garbage
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")
_MOST_MEMORY_MAPS = 25_000


@pytest.fixture(scope="session", autouse=True)
def cache(tmp_path_factory):
    """One cache of compiled programs for all workers and subprocesses, and never the user's."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    os.environ["JAXDCOP_CACHE_DIR"] = str(folder)
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    return folder


@pytest.fixture(autouse=True)
def bounded_memory():
    """JAX keeps every executable of a live function, which would add up to many gigabytes in one worker."""
    yield
    if _memory_maps() > _MOST_MEMORY_MAPS:
        jax.clear_caches()
        gc.collect()
    if platform.libc_ver()[0] == "glibc":  # it keeps what the compiler has freed, which is half of a worker's memory
        ctypes.CDLL(None).malloc_trim(0)


def _memory_maps():
    """Compiled code takes most of them, and Linux allows a process 65,530."""
    maps = Path("/proc/self/maps")
    return maps.read_bytes().count(b"\n") if maps.exists() else 0


def pytest_collection_modifyitems(items):
    """`make quick` takes tests that run for every solver with `mode` and `hybrid` alone."""
    for item in items:
        solver = getattr(item, "callspec", None) and item.callspec.params.get("solver")
        if isinstance(solver, str) and solver not in ("mode", "hybrid"):
            item.add_marker(pytest.mark.slow)
