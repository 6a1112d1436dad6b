import gc
import os

import jax
import matplotlib
import pytest
from compiling import QUICK_FLAGS

os.environ.setdefault("XLA_FLAGS", QUICK_FLAGS)  # `XLA_FLAGS= make test` compiles as users do
gc.set_threshold(200_000, 50, 100)  # tracing makes many objects and little garbage
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")


@pytest.fixture(scope="session", autouse=True)
def cache(tmp_path_factory):
    """One cache of compiled programs for all workers and subprocesses, and never the user's."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    os.environ["JAXDCOP_CACHE_DIR"] = str(folder)
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    jax.config.update("jax_compilation_cache_dir", str(folder / "programs"))
    return folder
