"""A problem's Jacobian and Hessian as sparse matrices, where that is faster.

The patterns are read from the traced Jacobian-vector and Hessian-vector products, and hold for every x and every
environment. Columns that share no row get one colour, and one product then gives all columns of that colour (Curtis,
Powell and Reid, On the estimation of sparse Jacobian matrices, 1974).

A pattern is an inference, so whatever relies on one has to call `matches_products` too.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.draws import generic_vector
from jaxdcop._support.tracers import is_traced
from jaxdcop._support.trees import PyTree, real_dtype, take_rows
from jaxdcop.compilation.dependence import TooDense, dependence
from jaxdcop.compilation.identity import data_digest
from jaxdcop.compilation.memory import LRUCache
from jaxdcop.derivatives.dense import VectorFunction, gradient_at, hessian_at, jacobian_at, products_with, vector_at
from jaxdcop.linalg.matrices import Matrix, Pattern, Sparse, matvec
from jaxdcop.problem.prepared import PreparedProblem, Sparsity

FEWEST_VARIABLES = 25  # below this, dense matrices are as fast, and compile sooner
_MOST_COLOURS = 1 / 2  # as a share of the variables; with more, a pattern saves too little

_found: LRUCache[Sparsity | None] = LRUCache(most_entries=32)


def with_sparsity(problem: PreparedProblem, params: PyTree) -> PreparedProblem:
    """The problem with its sparsity, unless it is small or dense. Only the shapes of `params` matter."""
    if problem.dimension < FEWEST_VARIABLES or problem.sparsity or not problem.modes.is_unrestricted:
        return problem
    # Captured data takes part: it may hold indices, masks, or matrices with zeros.
    data = tuple(None if is_traced(leaf) else data_digest([leaf]) for leaf in jax.tree.leaves(problem.data))
    sparsity = _found.get_or_compute((problem.code, data), lambda: _sparsity(problem, params))
    return dataclasses.replace(problem, sparsity=sparsity)


def _sparsity(problem: PreparedProblem, params: PyTree) -> Sparsity | None:
    size = problem.dimension
    try:
        jacobian, hessian = patterns(problem, params, most_entries=int(_MOST_COLOURS * size**2))
    except TooDense:
        return None
    full_rows = max(np.sum(jacobian.full), np.sum(hessian.full))
    return Sparsity(jacobian, hessian) if full_rows <= _MOST_COLOURS * size else None


def patterns(problem: PreparedProblem, params: PyTree, most_entries: int) -> Sparsity:
    """Raises `TooDense` if either pattern has more than `most_entries`."""
    size = problem.dimension
    constraints = problem.inequalities + problem.equalities
    vector = jax.ShapeDtypeStruct((size,), real_dtype())
    weights = jax.ShapeDtypeStruct((1 + constraints,), real_dtype())

    def pattern(function: Callable[..., jax.Array]) -> tuple[np.ndarray, np.ndarray]:
        def product(data: PyTree, params: PyTree, weights: jax.Array, x: jax.Array, direction: jax.Array) -> jax.Array:
            with_data = dataclasses.replace(problem, data=data)
            return jax.jvp(lambda x: function(with_data, params, x, weights), (x,), (direction,))[1]

        jaxpr = jax.make_jaxpr(product)(problem.data, params, weights, vector, vector)
        return dependence(jaxpr, jax.tree.leaves(problem.data), most_entries)

    row, column = pattern(gradient_at)
    both_triangles = np.unique(np.append(row, column) * np.int64(size) + np.append(column, row))
    hessian = Pattern((both_triangles // size).astype(np.int32), (both_triangles % size).astype(np.int32), (size, size))
    row, column = pattern(lambda problem, params, x, _: vector_at(problem, params, x)[1:])
    return Sparsity(Pattern(row, column, (constraints, size)), hessian)


@functools.lru_cache(maxsize=32)
def _colours(pattern: Pattern, symmetric: bool) -> np.ndarray:
    """A colour for each column, which serves all but the full rows. It is greedy, with the fullest columns first.

    A full row of a symmetric matrix is also a column, which gets a colour of its own.
    """
    is_alone = pattern.full if symmetric else np.zeros(pattern.shape[1], bool)
    kept = ~pattern.full[pattern.row] & ~is_alone[pattern.column]
    row = pattern.row[kept]
    column = pattern.column[kept]
    counts = np.bincount(column, minlength=pattern.shape[1])
    rows_of = np.split(row[np.argsort(column, kind="stable")], np.cumsum(counts)[:-1])
    colours_in_row = [0] * pattern.shape[0]  # as the bits of a number
    colours = np.zeros(pattern.shape[1], np.int32)
    for index in np.argsort(-counts, kind="stable"):
        own_rows = rows_of[index].tolist()
        taken = functools.reduce(int.__or__, (colours_in_row[each] for each in own_rows), 0)
        lowest_free = ~taken & (taken + 1)
        colours[index] = lowest_free.bit_length() - 1
        for each in own_rows:
            colours_in_row[each] |= lowest_free
    colours[is_alone] = colours.max() + 1 + np.arange(np.sum(is_alone))
    return colours


def _compressed(
    function: VectorFunction, x: jax.Array, colours: np.ndarray
) -> tuple[jax.Array, VectorFunction, jax.Array]:
    """The function's value, its linear map, and that map's product with each colour's columns."""
    seeds = (jnp.asarray(colours)[None] == jnp.arange(colours.max() + 1)[:, None]).astype(x.dtype)
    return products_with(function, x, seeds)


def first_derivatives(problem: PreparedProblem, params: PyTree, x: jax.Array) -> tuple[jax.Array, jax.Array, Matrix]:
    """f, g and h as one vector, the gradient of f, and the Jacobian of g and h."""
    if problem.sparsity is None:
        values, jacobian = jacobian_at(problem, params, x)
        return values, jacobian[0], jacobian[1:]
    pattern = problem.sparsity.jacobian
    colours = _colours(pattern, symmetric=False)
    values, push, compressed = _compressed(functools.partial(vector_at, problem, params), x, colours)
    # The gradient of f and the full rows would need a colour for each column, so reverse mode gives them.
    full = np.flatnonzero(pattern.full)
    selectors = (jnp.arange(len(values))[None] == np.append(0, 1 + full)[:, None]) + jnp.zeros_like(values)[None]
    (whole_rows,) = jax.vmap(jax.linear_transpose(push, x))(selectors)
    in_compressed = colours[pattern.column] * len(values) + 1 + pattern.row
    in_whole_rows = compressed.size + (1 + np.searchsorted(full, pattern.row)) * len(x) + pattern.column
    places = np.where(pattern.full[pattern.row], in_whole_rows, in_compressed).astype(np.int32)
    entries = take_rows(jnp.concatenate([compressed.ravel(), whole_rows.ravel()]), places)
    return values, whole_rows[0], Sparse(entries, pattern)


def second_derivatives(problem: PreparedProblem, params: PyTree, x: jax.Array, weights: jax.Array) -> Matrix:
    """The Hessian of the weighted sum of f, g and h."""
    if problem.sparsity is None:
        return hessian_at(problem, params, x, weights)
    pattern = problem.sparsity.hessian
    colours = _colours(pattern, symmetric=True)
    compressed = _compressed(lambda x: gradient_at(problem, params, x, weights), x, colours)[2]
    in_full_row = pattern.full[pattern.row]
    row, column = np.where(in_full_row, [pattern.column, pattern.row], [pattern.row, pattern.column])
    return Sparse(take_rows(compressed.ravel(), colours[column] * len(x) + row), pattern)


def matches_products(
    problem: PreparedProblem,
    params: PyTree,
    x: jax.Array,
    weights: jax.Array,
    derivatives: tuple[Matrix, Matrix],
    scales: tuple[jax.Array, jax.Array],
) -> jax.Array:
    """Whether a sparse Jacobian and Hessian give the same products with a generic vector as JAX does.

    Args:
        problem: without sparsity, the answer is always true.
        params: the environment.
        x: the point.
        weights: of f, g and h in the Hessian.
        derivatives: the Jacobian of g and h, and the Hessian.
        scales: the typical size of each variable, or 0 for one that is left out; and that of the Lagrangian.
    """
    if problem.sparsity is None:
        return jnp.bool(True)
    jacobian, hessian = derivatives
    assert isinstance(jacobian, Sparse) and isinstance(hessian, Sparse)
    variable_scales, objective_scale = scales
    direction = generic_vector(len(x)) * variable_scales

    def values_and_gradient(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return vector_at(problem, params, x)[1:], gradient_at(problem, params, x, weights)

    def agrees(matrix: Sparse, true_product: jax.Array, other_terms: jax.Array) -> jax.Array:
        # Half of the digits may be lost to cancellation inside the user's function.
        tolerance = jnp.finfo(x.dtype).eps ** 0.5 * (matvec(abs(matrix), jnp.abs(direction)) + other_terms)
        return jnp.abs(matvec(matrix, direction) - true_product) <= tolerance

    (constraints, _), (jacobian_product, hessian_product) = jax.jvp(values_and_gradient, (x,), (direction,))
    return jnp.all(agrees(jacobian, jacobian_product, jnp.abs(constraints))) & jnp.all(
        agrees(hessian, hessian_product, objective_scale / variable_scales) | (variable_scales == 0)
    )


def colour_counts(sparsity: Sparsity) -> tuple[int, int]:
    """How many products give the Jacobian, not counting its full rows, and how many give the Hessian."""
    of_jacobian = _colours(sparsity.jacobian, symmetric=False)
    of_hessian = _colours(sparsity.hessian, symmetric=True)
    return int(of_jacobian.max()) + 1, int(of_hessian.max()) + 1


def derivative_costs(problem: PreparedProblem) -> tuple[int, int]:
    """Of a Jacobian and of a Hessian: the evaluations that their finite differences would take."""
    size = problem.dimension
    if problem.sparsity is None:
        return size, size * (size + 1) // 2
    # The gradient of f is a full row, and differences have no reverse mode. A second difference gives one entry.
    return size, int(np.sum(problem.sparsity.hessian.row >= problem.sparsity.hessian.column))
