"""A problem's Jacobian and Hessian as sparse matrices, where that pays.

`asdex` reads the patterns from the traced functions, for every x and every environment. Columns that
share no row then get one colour, and one derivative gives them all (Curtis, Powell and Reid 1974).
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.compilation.jaxprs import equations_of
from jaxdcop._support.sparse import Pattern, Sparse
from jaxdcop._support.trees import real_dtype, rows
from jaxdcop.model.derivatives import differentiation, hessian_at, jacobian_at, vector_at
from jaxdcop.model.problem import Problem, variables_of

_FEWEST_VARIABLES = 60  # below this, dense matrices are as fast, and compile sooner
# XLA takes these for cheap, and would compute them again for each colour. It never repeats a division.
_REPEATED = ("sin", "cos", "tan")
_MOST_COLOURS = 1 / 2  # as a share of the variables; with more, the pattern saves too little


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    jacobian: Pattern  # of g and h
    hessian: Pattern
    full_rows: np.ndarray  # of g and h. They would need a colour for each column, so reverse mode gives them
    jacobian_colours: np.ndarray
    hessian_colours: np.ndarray


def structure_of(problem: Problem, params: Any) -> Structure | None:
    """None for a problem that is small or dense, or whose operations `asdex` does not know."""
    if variables_of(problem).size < _FEWEST_VARIABLES:
        return None
    leaves, tree = jax.tree.flatten((problem, params))
    shapes = tuple(jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    return _structure(tree, shapes, real_dtype())


@functools.lru_cache(maxsize=32)
def _structure(tree: Any, shapes: tuple[Any, ...], dtype: Any) -> Structure | None:
    import asdex  # slow to import

    size = variables_of(tree.unflatten(shapes)[0]).size
    x, inputs = np.zeros(size, dtype), [np.zeros(shape.shape, shape.dtype) for shape in shapes]

    def vector(x: jax.Array, inputs: list[Any]) -> jax.Array:
        problem, params = tree.unflatten(inputs)
        return vector_at(problem, params, x)

    def gradient(x: jax.Array, inputs: list[Any], weights: jax.Array) -> jax.Array:
        return jax.grad(lambda x: jnp.sum(weights * vector(x, inputs)))(x)

    problem, params = tree.unflatten(inputs)
    if differentiation(problem, params, x) != (2, True, True):
        return None
    try:
        first = asdex.jacobian_sparsity(lambda x, inputs: vector(x, inputs)[1:], x, inputs)
        second = asdex.jacobian_sparsity(gradient, x, inputs, np.zeros(1 + first.shape[0], dtype))
    except (NotImplementedError, ValueError, TypeError, IndexError):
        return None
    jacobian = Pattern(np.asarray(first.rows, np.int32), np.asarray(first.cols, np.int32), (first.shape[0], size))
    both = np.unique(
        np.concatenate([second.rows, second.cols]) * np.int64(size) + np.concatenate([second.cols, second.rows])
    )
    hessian = Pattern((both // size).astype(np.int32), (both % size).astype(np.int32), (size, size))
    full = jacobian.full
    if max(np.sum(full), np.bincount(hessian.row, minlength=1).max()) > _MOST_COLOURS * size:
        return None
    short = ~full[jacobian.row]
    colours = _colours(jacobian.row[short], jacobian.column[short], size), _colours(hessian.row, hessian.column, size)
    return Structure(jacobian, hessian, np.flatnonzero(full), *colours)


def _colours(row: np.ndarray, column: np.ndarray, size: int) -> np.ndarray:
    """Greedy, with the fullest columns first. Each row has the colours that it has met, as the bits of a number."""
    counts, met, colours = np.bincount(column, minlength=size), [0] * (row.max(initial=0) + 1), np.zeros(size, np.int32)
    rows_of = np.split(row[np.argsort(column, kind="stable")], np.cumsum(counts)[:-1])
    for index in np.argsort(-counts, kind="stable"):
        own = rows_of[index].tolist()
        taken = functools.reduce(int.__or__, (met[each] for each in own), 0)
        lowest = ~taken & (taken + 1)
        colours[index] = lowest.bit_length() - 1
        for each in own:
            met[each] |= lowest
    return colours


def _compressed(function: Any, x: jax.Array, colours: np.ndarray) -> tuple[jax.Array, Any, jax.Array]:
    """The function's value, its linear map, and that map's product with each colour's columns."""
    value, push = jax.linearize(function, x)
    if any(equation.primitive.name in _REPEATED for equation in equations_of(jax.make_jaxpr(function)(x))):
        one = jnp.where(jnp.isnan(x[0]), 2, 1).astype(x.dtype)  # XLA must not see that it is 1
        push = jax.tree.map(lambda leaf: leaf / one if jnp.result_type(leaf) == x.dtype else leaf, push)
    seeds = (jnp.asarray(colours)[None] == jnp.arange(colours.max() + 1)[:, None]).astype(x.dtype)
    return value, push, jax.vmap(push)(seeds)


def first_derivatives(problem: Problem, params: Any, x: jax.Array) -> tuple[jax.Array, jax.Array, Any]:
    """f, g and h as one vector, the gradient of f, and the Jacobian of g and h."""
    if (structure := structure_of(problem, params)) is None:
        values, jacobian = jacobian_at(problem, params, x)
        return values, jacobian[0], jacobian[1:]
    (pattern, full), vector = (structure.jacobian, structure.full_rows), functools.partial(vector_at, problem, params)
    values, push, compressed = _compressed(vector, x, structure.jacobian_colours)
    pull = jax.linear_transpose(push, x)
    (whole,) = jax.vmap(pull)((jnp.arange(len(values))[None] == np.append(0, 1 + full)[:, None]).astype(x.dtype))
    places = structure.jacobian_colours[pattern.column] * len(values) + 1 + pattern.row
    in_whole = compressed.size + (1 + np.searchsorted(full, pattern.row)) * len(x) + pattern.column
    places = np.where(np.isin(pattern.row, full), in_whole, places).astype(np.int32)
    return values, whole[0], Sparse(rows(jnp.concatenate([compressed.ravel(), whole.ravel()]), places), pattern)


def second_derivatives(problem: Problem, params: Any, x: jax.Array, weights: jax.Array) -> Any:
    """The Hessian of the weighted sum of f, g and h."""
    if (structure := structure_of(problem, params)) is None:
        return hessian_at(problem, params, x, weights)
    gradient, pattern = jax.grad(lambda x: jnp.sum(weights * vector_at(problem, params, x))), structure.hessian
    compressed = _compressed(gradient, x, structure.hessian_colours)[2]
    return Sparse(rows(compressed.ravel(), structure.hessian_colours[pattern.column] * len(x) + pattern.row), pattern)


def prices(problem: Problem, params: Any) -> tuple[int, int]:
    """Of a Jacobian and of a Hessian: the evaluations that their finite differences would take."""
    size, structure = variables_of(problem).size, structure_of(problem, params)
    if structure is None:
        return size, size * (size + 1) // 2
    # The gradient of f is a full row, and differences have no reverse mode. A second difference gives one entry.
    return size, int(np.sum(structure.hessian.row >= structure.hessian.column))
