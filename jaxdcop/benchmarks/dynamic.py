"""What the benchmarks with known optima have in common."""

from typing import NamedTuple

import numpy as np

from jaxdcop._support.trees import PyTree
from jaxdcop.problem.problem import Problem


class DynamicBenchmark(NamedTuple):
    """A problem in D variables, with a schedule of T environments and their optima."""

    problem: Problem
    schedule: PyTree
    x: np.ndarray  # (T, D) the optimum of each environment; NaN if it has no feasible point
    f: np.ndarray  # (T,) its value
    evaluations: int  # the customary budget per environment
