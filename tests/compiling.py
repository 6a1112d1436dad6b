"""Nearly all of the suite's time is compiling, so it turns XLA's optimisation down."""

import jax

# Each option's value for a quick compilation, and its default.
_OPTIONS = {"xla_cpu_parallel_codegen_split_count": (1, 32)}
if jax.__version_info__ < (0, 11):
    _OPTIONS["xla_cpu_use_fusion_emitters"] = (False, True)

_FLAGS = [f"--{name}={quick}".lower() for name, (quick, _) in _OPTIONS.items()]
_FLAGS.append("--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000")  # a loop as one kernel

# Environment variables, so that subprocesses compile alike. The workers already use every core.
QUICK = {"XLA_FLAGS": " ".join(_FLAGS), "JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "PJRT_NPROC": "1"}
DEFAULT_OPTIONS = {name: default for name, (_, default) in _OPTIONS.items()}
