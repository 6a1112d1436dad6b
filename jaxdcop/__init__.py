"""Dynamic constrained optimization in JAX.

The public interface is the names below, and those that `benchmarks`, `optimizers`, `responses`,
`tracking` and `analysis` list in their `__all__`.
"""

import importlib

from jaxdcop import benchmarks, optimizers, responses, tracking
from jaxdcop.change.detection import Detector, detect_change, sensitive_constraints
from jaxdcop.change.move import sensitivity_move
from jaxdcop.change.responses import Response
from jaxdcop.methods.solver import Solver
from jaxdcop.optimality.sensitivity import sensitivity
from jaxdcop.optimizers.base import Optimizer
from jaxdcop.problem.problem import Problem
from jaxdcop.results.result import Result
from jaxdcop.results.status import Status
from jaxdcop.solving.solve import solve
from jaxdcop.studies.outcomes import Results
from jaxdcop.studies.runner import run
from jaxdcop.studies.storage import load
from jaxdcop.tracking.tracker import Tracker
from jaxdcop.version import __version__

__all__ = [
    "Detector",
    "Optimizer",
    "Problem",
    "Response",
    "Result",
    "Results",
    "Solver",
    "Status",
    "Tracker",
    "__version__",
    "benchmarks",
    "detect_change",
    "load",
    "optimizers",
    "responses",
    "run",
    "sensitive_constraints",
    "sensitivity",
    "sensitivity_move",
    "solve",
    "tracking",
]


def __getattr__(name: str) -> object:
    # `analysis` needs pandas, SciPy and Matplotlib, which are slow to import.
    if name == "analysis":
        return importlib.import_module("jaxdcop.analysis")
    raise AttributeError(f"module 'jaxdcop' has no attribute {name!r}")
