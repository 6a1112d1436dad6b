"""Checksums that tell whether a problem or a schedule is the one that stored results are of."""

import hashlib
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.compilation.jaxprs import is_key
from jaxdcop.model.problem import Problem, altered, bounds_at, form_of, values_as_written


def declare(problem: Problem, identity: str, counts: tuple[int, int]) -> Problem:
    """Give a smooth benchmark, which captures no NumPy array, a fingerprint that no release of JAX alters."""
    assert " " in identity, "a space tells it from a checksum"
    return altered(problem, revision=identity, counts=counts, plain=True, transparent=True)


def declared(problem: Problem) -> str:
    """The declared fingerprint, or an empty text."""
    revision = form_of(problem).revision
    return revision if " " in revision else ""


def digest(*parts: Any) -> str:
    """A checksum of texts and arrays that is the same on every machine."""
    total = hashlib.sha256()
    for part in parts:
        if not isinstance(part, str):
            array = np.asarray(part, "<f8") + 0.0  # -0.0 is 0.0
            part = f"{array.shape}{array.tobytes().hex()}"
        total.update(part.encode() + b"\0")
    return total.hexdigest()[:32]


def identity(problem: Problem) -> str | None:
    """Of a prepared problem: the checksum that keys its programs, with its arrays. None if it calls Python."""
    if declared(problem) or not form_of(problem).transparent:
        return declared(problem) or None
    return outline(problem)


def outline(problem: Problem) -> str:
    """All that can be seen of a prepared problem. It may change with JAX's version."""
    leaves = (jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in jax.tree.leaves(problem))
    return declared(problem) or digest(form_of(problem).revision, str(problem.integers), *leaves)


def fingerprint(problem: Problem, params: Any) -> str:
    """What release 0.1 stored in place of `outline`. It misses captured keys."""
    if declared(problem) or problem.black_box:
        return declared(problem)
    traced = _trace(problem, params)
    text = re.sub(r"0x[0-9a-f]+| at [^\s]+:\d+", "", str(traced))
    return digest(text, str(problem.integers), *jax.tree.leaves(problem), *_constants(traced))


def captures_numpy_arrays(problem: Problem, params: Any) -> bool:
    if declared(problem) or problem.black_box:
        return False
    try:
        constants = _constants(_trace(problem, params))
    except TypeError:
        return True  # it may be the very fault that the caller guards against
    return any(np.ndim(value) and not isinstance(value, jax.Array) for value in constants)


def _trace(problem: Problem, params: Any) -> Any:
    def everything(problem: Problem, params: Any) -> Any:
        lower, upper = bounds_at(problem, params)
        return values_as_written(problem, jnp.asarray(lower, float), params), upper

    return jax.make_jaxpr(everything)(altered(problem, revision=""), params)


def _constants(closed: Any) -> list[Any]:
    found = [
        value for value in getattr(closed, "consts", ()) if not jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    ]
    for equation in closed.eqns:
        found += [variable.val for variable in equation.invars if hasattr(variable, "val")]
        for inner in jax.tree.leaves(list(equation.params.values())):
            found += _constants(inner) if hasattr(inner, "eqns") else []
    return found
