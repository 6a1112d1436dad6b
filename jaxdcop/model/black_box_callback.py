"""Calling a black box from compiled code. Only a solve under the user's own `jit`, `vmap` or `scan` needs this."""

import collections
import contextlib
import uuid
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdcop._support.compilation.callbacks import call_python
from jaxdcop._support.trees import PyTree, real_dtype
from jaxdcop.model.black_box import BlackBox
from jaxdcop.model.functions import ConstraintTrees
from jaxdcop.model.ranking import Values

# JAX turns an exception in a callback into text. So the last few are stored here, each with a token from that text.
_recent_exceptions: collections.deque[tuple[str, BaseException]] = collections.deque(maxlen=8)


@contextlib.contextmanager
def original_exceptions() -> Iterator[None]:
    """Raise what a black box raised, in place of JAX's report of it."""
    try:
        yield
    except (RuntimeError, ValueError) as report:
        original = next((error for token, error in tuple(_recent_exceptions) if token in str(report)), None)
        if original is None:
            raise
    else:
        return
    raise original  # outside the handler, so that JAX's report is not chained to it


def _on_host(evaluate_batch: Callable[[list[PyTree]], list[np.ndarray]], arguments: PyTree, size: int) -> jax.Array:
    """Call Python from traced code, with one callback for a whole `vmap`.

    `evaluate_batch` gets a list with the `arguments` of each element of the batch, and gives a vector of length `size`
    for each.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, lax.stop_gradient(arguments)))
    shapes = [leaf.shape for leaf in leaves]

    def call(*arrays: np.ndarray) -> list[np.ndarray]:
        pairs = list(zip(arrays, shapes, strict=True))
        batch_shape = np.broadcast_shapes(*(array.shape[: array.ndim - len(shape)] for array, shape in pairs))
        batched = [np.broadcast_to(array, batch_shape + shape) for array, shape in pairs]
        try:
            elements = [[array[index].copy() for array in batched] for index in np.ndindex(batch_shape)]
            outputs = evaluate_batch([jax.tree.unflatten(structure, element) for element in elements])
        except BaseException as error:
            token = uuid.uuid4().hex
            _recent_exceptions.append((token, error))
            raise RuntimeError(f"the black box raised {error!r} [{token}]") from error
        return [np.reshape(outputs, (*batch_shape, size))]

    return call_python(call, [jax.ShapeDtypeStruct((size,), real_dtype())], leaves, "expand_dims")[0]


def values_by_callback(box: BlackBox, trees: ConstraintTrees, data: None, x: jax.Array, params: PyTree) -> Values:
    """f, g and h at a point."""

    def evaluate_batch(batch: list[PyTree]) -> list[np.ndarray]:
        with box.started() as workers:
            return box.evaluate(workers, trees, batch)

    inequalities = trees.inequalities.size
    vector = _on_host(evaluate_batch, (x, params), 1 + inequalities + trees.equalities.size)
    f, g, h = jnp.split(vector, [1, 1 + inequalities])
    return Values(f[0], g, h)


def bounds_by_callback(box: BlackBox, data: None, params: PyTree) -> tuple[jax.Array, jax.Array]:
    """The moving bounds, as two vectors."""

    def evaluate_batch(batch: list[PyTree]) -> list[np.ndarray]:
        return [np.concatenate(box.bounds_at(params)) for params in batch]

    lower, upper = jnp.split(_on_host(evaluate_batch, params, 2 * box.variables.size), 2)
    return lower, upper
