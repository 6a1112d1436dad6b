"""Digests that tell whether a problem or a schedule is the one that stored results are of."""

import hashlib

import jax
import numpy as np

from jaxdcop._support.trees import PyTree
from jaxdcop.compilation.identity import data_digest
from jaxdcop.problem.prepared import PreparedProblem


def digest(*parts: PyTree) -> str:
    """Of texts and arrays. It is the same on every machine and in every release."""
    total = hashlib.sha256()
    for part in parts:
        if not isinstance(part, str):
            array = np.asarray(part, "<f8") + 0.0  # -0.0 is 0.0
            part = f"{array.shape}{array.tobytes().hex()}"
        total.update(part.encode() + b"\0")
    return total.hexdigest()[:32]


def identity(problem: PreparedProblem) -> str:
    """Of the problem's code and numbers. It may change with JAX's version, and cannot see into Python callbacks."""
    numbers = data_digest(jax.tree.leaves(problem))
    return digest(str((problem.code, problem.bounds_code, problem.integers)), numbers)


def benchmark_name(problem: PreparedProblem) -> str | None:
    """Of one of this package's own problems, whose code is known by name. No release of JAX alters it."""
    return problem.code.digest if problem.code.digest.startswith("cec2006 ") else None
