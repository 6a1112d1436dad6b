"""Making JAX read a NumPy array as it is now.

JAX converts a NumPy array to the working precision once, and reuses that conversion for as long as anything holds it,
such as the cache of some jitted function. A later trace then gets the old numbers of an array that was edited in place,
or the numbers of another precision. JAX has no call that empties this cache, but it lets the converter be replaced.
So we register one that works as JAX's own does, and whose cache we can empty. No compiled program is touched.
"""

import functools
import weakref

import jax
import numpy as np
from jax.interpreters.xla import canonicalize_dtype_handlers

from jaxdcop.compilation.jaxprs import Jaxpr

# By the array's address and the dtype of its conversion: the array and the conversion, both held weakly.
_conversions: dict[tuple[int, np.dtype], tuple[weakref.ref[np.ndarray], weakref.ref[np.ndarray]]] = {}


def forget_conversions() -> None:
    """Make JAX convert each NumPy array anew when it next meets it."""
    _register_converter()
    _conversions.clear()


@functools.cache
def _register_converter() -> None:
    jaxpr: Jaxpr = jax.make_jaxpr(lambda: np.zeros(2))()
    (example,) = jaxpr.consts or [literal.val for literal in jaxpr.jaxpr.outvars]
    canonicalize_dtype_handlers[np.ndarray] = functools.partial(_converted, type(example))


def _converted(typed_array: type, array: np.ndarray) -> np.ndarray:
    """One array gives one conversion, so that a program which uses it twice holds it once."""
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(array.dtype))
    key = (id(array), dtype)
    if (entry := _conversions.get(key)) is not None:
        source, conversion = (reference() for reference in entry)
        if source is array and conversion is not None:
            return conversion
    conversion = typed_array(np.asarray(array, dtype))
    forget = _conversions.pop  # at exit, this module's names may be gone before the conversion is
    _conversions[key] = weakref.ref(array), weakref.ref(conversion, lambda _: forget(key, None))
    return conversion
