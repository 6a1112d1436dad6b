"""Whether a study's problem is still the one that its stored results are of.

Under the same releases of JAX and jaxdcop, the digest of what JAX lowers settles it exactly. That digest changes
with an upgrade, so the manifest also has the problem's values at a few fixed points, which do not.
"""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.draws import generic_vector
from jaxdcop._support.trees import take
from jaxdcop.compilation.executables import ExecutableCache
from jaxdcop.compilation.jaxprs import constants_and_literals
from jaxdcop.derivatives.dense import vector_at
from jaxdcop.problem.bounds import checked_bounds
from jaxdcop.problem.functions import evaluate_functions
from jaxdcop.problem.identity import digest, identity
from jaxdcop.problem.points import Values
from jaxdcop.problem.prepared import PreparedProblem, space_at
from jaxdcop.problem.problem import Problem, functions_of, metadata_of
from jaxdcop.problem.schedule import in_working_precision, length_of
from jaxdcop.studies.cases import Case
from jaxdcop.version import __version__

_SAMPLES = 8


def describe_problem(case: Case) -> dict[str, Any]:
    """The entries of the manifest that identify a problem."""
    if (benchmark := metadata_of(case.problem).benchmark) is not None:
        return {"fingerprint": benchmark.name, "calls_python": False}
    problem = case.prepared
    samples = None
    if not problem.calls_python:
        schedule = in_working_precision(case.schedule)
        samples = np.asarray(ExecutableCache()(_samples, problem, schedule, holds_python=problem.holds_python)).tolist()
    return {
        "fingerprint": identity(problem),
        "traced_with": f"jaxdcop {__version__}, jax {jax.__version__}, {jax.default_backend()}",
        "calls_python": problem.calls_python,
        "samples": samples,
    }


def compare_problem(case: Case, old: dict[str, Any], new: dict[str, Any], same_jax: bool) -> tuple[bool, str | None]:
    """Whether the problem may be the stored one, and if that could not be checked, a warning."""
    if any(" " in entry["fingerprint"] for entry in (old, new)):  # a benchmark's name
        return old["fingerprint"] == new["fingerprint"], None
    if "traced_with" not in old:
        if not same_jax:
            return True, f"JAX's version differs, so it could not be checked that problem {case.name} is the same"
        same = old["fingerprint"] == _fingerprint_of_format_1(case)
    elif old["traced_with"] == new["traced_with"]:
        same = old["fingerprint"] == new["fingerprint"]
    else:
        same = _same_samples(old["samples"], new["samples"])
    return same, f"problem {case.name} calls plain Python, so it could not be checked that it is the same" if new[
        "calls_python"
    ] else None


def _samples(problem: PreparedProblem, schedule: Any) -> jax.Array:
    """For each of some points and environments: f, a combination of g and h, and one of x; then their sizes."""

    def sample(fractions: jax.Array, environment: Any) -> jax.Array:
        params = take(schedule, environment)
        space = space_at(problem, params)
        x = (space if problem.starts is None else space.around(problem.starts[0])).at(fractions)
        values = vector_at(problem, params, x)
        parts = [
            jnp.where(jnp.isfinite(part), part, 0) * generic_vector(len(part)) for part in (values[:1], values[1:], x)
        ]
        return jnp.array([[jnp.sum(part) for part in parts], [jnp.sum(jnp.abs(part)) for part in parts]])

    fractions = jnp.asarray(generic_vector(_SAMPLES * problem.dimension).reshape(_SAMPLES, -1) % 1, float)
    environments = np.linspace(0, length_of(schedule) - 1, _SAMPLES).astype(np.int32)
    return jax.vmap(sample)(fractions, environments)


def _same_samples(old: Any, new: Any) -> bool:
    if old is None or new is None:
        return old is new
    old = np.array(old)
    new = np.array(new)
    # Another compiler may round differently, and a long formula may lose up to half of the digits.
    tolerance = np.finfo(jnp.result_type(float)).eps ** 0.5 * (old[:, 1] + np.median(old[:, 1], axis=0))
    return bool(np.all(np.abs(old[:, 0] - new[:, 0]) <= tolerance))


def _fingerprint_of_format_1(case: Case) -> str:
    """What releases 0.1 and 0.2 stored: a digest of the jaxpr's text and constants. It only opens their studies."""
    problem = case.problem
    variables = case.prepared.variables
    if problem.black_box:
        return ""

    def everything(problem: Problem, params: Any) -> tuple[Values, Any]:
        lower, upper = checked_bounds(problem.bounds(params), variables) if callable(problem.bounds) else problem.bounds
        x = jnp.asarray(lower, float)
        return evaluate_functions(functions_of(problem), variables, x, params), upper

    traced = jax.make_jaxpr(everything)(problem, take(case.schedule, 0))
    text = re.sub(r"0x[0-9a-f]+| at [^\s]+:\d+", "", str(traced))
    return digest(text, str(problem.integers), *jax.tree.leaves(problem), *constants_and_literals(traced))
