"""Variables as any pytree, and the vector of D numbers that solvers see in its place."""

import dataclasses
import math
import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from jaxdcop._support.errors import InputError, InputTypeError
from jaxdcop._support.files import JsonObject
from jaxdcop._support.tracers import is_traced
from jaxdcop._support.trees import AnyArray, PyTree


def is_array_like(node: object) -> bool:
    """Lists and tuples of numbers are arrays, though JAX would take them for trees of scalars."""
    if type(node) is list or type(node) is tuple:
        return all(map(is_array_like, node))
    return isinstance(node, numbers.Number | np.generic | range) or hasattr(node, "__array__")


def is_list_of_numbers(node: object) -> bool:
    """Within a tree, a list of plain numbers is one array. A tuple, or a list of arrays, is a subtree."""
    return type(node) is list and all(isinstance(item, numbers.Real) or is_list_of_numbers(item) for item in node)


def _as_floats(what: str, value: PyTree) -> AnyArray:
    try:
        return jnp.asarray(value, float) if is_traced(value) else np.array(value, float)
    except (TypeError, ValueError):
        raise InputTypeError(f"{what} must hold real numbers in rectangular arrays, got {value!r}") from None


def checked_tree(x0: PyTree) -> PyTree:
    """`x0` with arrays of floats for leaves."""
    tree = jax.tree.map(lambda leaf: _as_floats("x0", leaf), x0, is_leaf=is_list_of_numbers)
    if sum(leaf.size for leaf in jax.tree.leaves(tree)) == 0:
        raise InputError(f"x0 must have at least one variable, got {x0!r}")
    return tree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Variables:
    """The structure of x. The leaves lie in the vector in JAX's order, which for a dict is that of its sorted keys.

    It also describes constraints that are a pytree. In these methods, `what` names the argument in an error message.
    """

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]  # of each leaf

    @classmethod
    def like(cls, tree: PyTree) -> "Variables":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves))

    @classmethod
    def vector(cls, size: int) -> "Variables":
        return cls(jax.tree.structure(0), ((size,),))

    @property
    def size(self) -> int:
        """D, the number of variables."""
        return sum(map(math.prod, self.shapes))

    @property
    def is_vector(self) -> bool:
        return self == Variables.vector(self.size)

    def __str__(self) -> str:
        return str(self.structure.unflatten(map(list, self.shapes)))

    def names(self, root: str = "x") -> list[str]:
        """A label for each entry of the vector, such as `x['angle'][0, 1]`."""
        tree = self.structure.unflatten(range(len(self.shapes)))
        names = []
        for (path, _), shape in zip(jax.tree.leaves_with_path(tree), self.shapes, strict=True):
            leaf_name = root + jax.tree_util.keystr(path)
            names += [f"{leaf_name}{list(index)}" if index else leaf_name for index in np.ndindex(shape)]
        return names

    def name(self, index: int) -> str:
        """What an error message calls this entry of the vector."""
        return f"variable {index if self.is_vector else self.names()[index]}"

    def unravel(self, x: AnyArray) -> PyTree:
        """An array of shape (..., D) as a tree, whose leaves get the same leading axes."""
        if self.is_vector:
            return x
        leaves = []
        start = 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(x[..., start:stop].reshape(x.shape[:-1] + shape))
            start = stop
        return self.structure.unflatten(leaves)

    def ravel(self, tree: PyTree, what: str = "x", batch: bool = False) -> AnyArray:
        """One point as a vector; or with `batch`, one or several points as the rows of a matrix.

        It is a JAX array if the tree is traced, and otherwise a NumPy array.
        """
        try:
            leaves = [_as_floats(what, leaf) for leaf in self.structure.flatten_up_to(tree)]
        except (TypeError, ValueError):
            raise InputTypeError(f"{what} must be like the variables, {self}, got {tree!r}") from None
        is_batch = batch and leaves[0].ndim > len(self.shapes[0])
        batch_shape = leaves[0].shape[:1] if is_batch else ()
        expected_shapes = [batch_shape + shape for shape in self.shapes]
        if [leaf.shape for leaf in leaves] != expected_shapes or batch_shape == (0,):
            raise self._shape_error(leaves, what, batch)
        if batch and not is_batch:
            batch_shape = (1,)
        sizes = map(math.prod, self.shapes)
        return _concatenate([leaf.reshape(*batch_shape, size) for leaf, size in zip(leaves, sizes, strict=True)])

    def _shape_error(self, leaves: list[AnyArray], what: str, batch: bool) -> InputError:
        if not self.is_vector:
            given = Variables.like(self.structure.unflatten(leaves))
            return InputError(f"{what} must have the variables' shapes, {self}, got {given}")
        if batch:
            return InputError(f"{what} must have shape ({self.size},) or (points, {self.size}), got {leaves[0].shape}")
        return InputError(f"{what} must be one point of shape ({self.size},), got shape {leaves[0].shape}")

    def broadcast(self, value: PyTree, what: str, missing: float) -> AnyArray:
        """Broadcast a value for each variable, such as a bound, to a vector of shape (D,).

        `value` is that vector already, or a tree like x in which one number may stand for a whole subtree. None stands
        for `missing`.
        """
        x_is_one_array = self.structure.num_nodes == 1
        if is_array_like(value) and (x_is_one_array or not isinstance(value, list | tuple)):
            value = _as_floats(what, value)
            if value.shape == (self.size,):
                return value

        prefix: PyTreeDef
        entries, prefix = jax.tree.flatten(value, is_leaf=lambda node: node is None or is_list_of_numbers(node))
        try:
            subtrees = prefix.flatten_up_to(self.unravel(np.zeros(self.size)))
        except ValueError:
            raise InputError(f"{what} must be one value, or match the variables, {self}, got {value!r}") from None
        parts = []
        for entry, subtree in zip(entries, subtrees, strict=True):
            entry = _as_floats(what, missing if entry is None else entry)
            numpy = jnp if is_traced(entry) else np
            for leaf in jax.tree.leaves(subtree):
                if entry.shape not in ((), leaf.shape):
                    raise InputError(f"{what} has shape {entry.shape} where x has shape {leaf.shape}")
                parts.append(numpy.broadcast_to(entry, leaf.shape).reshape(-1))
        return _concatenate(parts)

    def describe(self) -> JsonObject | None:
        """The structure as JSON data; or None if it has other nodes than tuples, lists and dicts with string keys."""

        def encode(node: PyTree) -> JsonObject:
            if isinstance(node, np.ndarray):
                return {"shape": list(node.shape)}
            if type(node) is dict and all(isinstance(key, str) for key in node):
                return {"dict": {key: encode(child) for key, child in node.items()}}
            if type(node) in (list, tuple):
                return {type(node).__name__: list(map(encode, node))}
            raise TypeError

        try:
            return encode(self.unravel(np.zeros(self.size)))
        except TypeError:
            return None

    @classmethod
    def from_description(cls, description: JsonObject) -> "Variables":
        """The inverse of `describe`."""

        def decode(node: JsonObject) -> PyTree:
            ((kind, content),) = node.items()
            if kind == "shape":
                return jax.ShapeDtypeStruct(tuple(content), float)
            if kind == "dict":
                return {key: decode(child) for key, child in content.items()}
            container = {"list": list, "tuple": tuple}[kind]
            return container(map(decode, content))

        return cls.like(decode(description))


def _concatenate(parts: list[AnyArray]) -> AnyArray:
    """Along the last axis. Known values stay on the host."""
    if len(parts) == 1:
        return parts[0]
    return jnp.concatenate(parts, axis=-1) if is_traced(parts) else np.concatenate(parts, axis=-1)
