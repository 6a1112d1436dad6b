"""Nearly all of the suite's time is compiling, so it turns XLA's optimisation down."""

import jax

# Each option's value for a quick compilation, and its default.
_OPTIONS = {"xla_cpu_parallel_codegen_split_count": (1, 32)}
if jax.__version_info__ < (0, 11):
    _OPTIONS["xla_cpu_use_fusion_emitters"] = (False, True)

QUICK_FLAGS = " ".join(f"--{name}={quick}".lower() for name, (quick, _) in _OPTIONS.items())
DEFAULT_OPTIONS = {name: default for name, (_, default) in _OPTIONS.items()}
