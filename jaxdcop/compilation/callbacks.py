"""Calling Python from compiled code without losing precision.

JAX's choice of precision belongs to a thread, and a callback may run on one of XLA's threads. JAX would there round
64-bit arguments and results to 32 bits. So each 64-bit number is passed as two 32-bit words.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import NoReturn

import jax
import numpy as np
from jax import lax

from jaxdcop.compilation.jaxprs import Value

_WIDE = 8  # bytes


def call_python(
    function: Callable[..., Sequence[Value]],
    results: Sequence[jax.ShapeDtypeStruct],
    arguments: Sequence[jax.Array],
    vmap_method: str | None,
) -> list[jax.Array]:
    """Like `jax.pure_callback`, for lists of real arrays. `function` gets NumPy arrays of its own."""
    # The words are integers, so JAX would take the derivative to be 0, where it should refuse.
    call = jax.custom_jvp(partial(_call_with_words, function, results, vmap_method))
    call.defjvp(_refuse_derivative)
    return call(*arguments)


def _refuse_derivative(*_: object) -> NoReturn:
    raise ValueError("JAX cannot differentiate a pure_callback. Give it a rule with jax.custom_jvp.")


# These two are dataclasses, and not closures, so that two programs which call the same function have the same key.


@dataclasses.dataclass(frozen=True)
class WithJaxArrays:
    """Gives a user's `pure_callback` the JAX arrays that it expects."""

    callback: Callable[..., Sequence[Value]]

    def __call__(self, *arrays: np.ndarray) -> Sequence[Value]:
        return self.callback(*jax.device_put(arrays, jax.local_devices(backend="cpu")[0]))


@dataclasses.dataclass(frozen=True)
class _OnWords:
    function: Callable[..., Sequence[Value]]
    argument_types: tuple[np.dtype, ...]
    result_types: tuple[np.dtype, ...]
    in_float64: bool

    def __call__(self, *words: Value) -> list[np.ndarray]:
        with jax.enable_x64(self.in_float64):
            outputs = self.function(*map(_from_words, words, self.argument_types))
        return [_to_words(output, dtype) for output, dtype in zip(outputs, self.result_types, strict=True)]


def _call_with_words(
    function: Callable[..., Sequence[Value]],
    results: Sequence[jax.ShapeDtypeStruct],
    vmap_method: str | None,
    *arguments: jax.Array,
) -> list[jax.Array]:
    argument_types = tuple(np.dtype(argument.dtype) for argument in arguments)
    result_types = tuple(np.dtype(result.dtype) for result in results)
    on_host = _OnWords(function, argument_types, result_types, jax.config.values["jax_enable_x64"])
    word_arguments = [
        lax.bitcast_convert_type(argument, np.uint32) if dtype.itemsize == _WIDE else argument
        for argument, dtype in zip(arguments, argument_types, strict=True)
    ]
    word_results = [
        jax.ShapeDtypeStruct((*result.shape, 2), np.uint32) if result.dtype.itemsize == _WIDE else result
        for result in results
    ]
    outputs = jax.pure_callback(on_host, word_results, *word_arguments, vmap_method=vmap_method)
    return [
        lax.bitcast_convert_type(output, dtype) if dtype.itemsize == _WIDE else output
        for output, dtype in zip(outputs, result_types, strict=True)
    ]


def _from_words(words: Value, dtype: np.dtype) -> np.ndarray:
    array = np.array(words, order="C")
    return array.view(dtype)[..., 0] if dtype.itemsize == _WIDE else array


def _to_words(output: Value, dtype: np.dtype) -> np.ndarray:
    array = np.asarray(output).astype(dtype, order="C", casting="same_kind")
    return array.reshape(*array.shape, 1).view(np.uint32) if dtype.itemsize == _WIDE else array
