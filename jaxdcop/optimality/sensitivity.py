"""`sensitivity`: the active set, the multipliers and the certificate at any point."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support import loops
from jaxdcop._support.settings import check_number
from jaxdcop._support.trees import PyTree
from jaxdcop.compilation import memory
from jaxdcop.derivatives.dense import check_second_derivatives, gradient_at, guarded
from jaxdcop.derivatives.sparse import matches_products, with_sparsity
from jaxdcop.optimality.active_set import MAX_VARIABLES_FOR_QP, Evidence, find_active_set
from jaxdcop.optimality.certificate import confirmed_by_probes
from jaxdcop.problem.points import violation
from jaxdcop.problem.prepared import PreparedProblem, prepare, space_at, values_at
from jaxdcop.problem.problem import Problem
from jaxdcop.problem.schedule import in_working_precision
from jaxdcop.problem.space import Space
from jaxdcop.results.result import PerConstraint, split, split_multipliers, structured


class KKTPoint(NamedTuple):
    """What `sensitivity` finds.

    Attributes:
        active: masks of the constraints and bounds that hold with equality, or are violated.
        multipliers: λ, μ, ν_lower and ν_upper in ∇f + λ·∇g + μ·∇h - ν_lower + ν_upper = 0. At an
            optimum each is the fall in f for each unit that its constraint is relaxed.
        residual: how far the point is from a KKT point: the larger of the violation and the
            largest entry of that equation's left side.
        converged: whether the point passes the certificate behind `Result.converged`.
    """

    active: PerConstraint
    multipliers: PerConstraint
    residual: jax.Array
    converged: jax.Array


def sensitivity(problem: Problem, params: PyTree, x: PyTree, *, tolerance: float | None = None) -> KKTPoint:
    """Find the active set and the Lagrange multipliers (shadow prices) at a point, and check its optimality.

    Args:
        problem: a problem that JAX can differentiate.
        params: the parameters of one environment.
        x: the point, in the structure of the problem's variables. It may come from any solver.
        tolerance: for a rough optimum: a constraint or bound is active within this distance, as a
            fraction of the box. By default the certificate decides, and the box plays no part.

    Returns:
        A `KKTPoint`, with the `active` constraints, their `multipliers`, the KKT `residual`, and `converged`, which
        says whether x is certified as a strict local minimum.

    Raises:
        ValueError: if JAX cannot differentiate the problem, x has the wrong shape, or `tolerance` is out of range.

    Examples:
        The minimum of (x - 2)² subject to x ≤ p is (p - 2)², which at p = 1 falls by 2 for each unit of p.

        >>> import jaxdcop as jd
        >>> problem = jd.Problem(lambda x, p: (x[0] - 2) ** 2, inequalities=lambda x, p: x - p, bounds=([-5.0], [5.0]))
        >>> point = jd.sensitivity(problem, 1.0, [1.0])
        >>> point.multipliers.inequalities.round(3).tolist(), bool(point.converged)
        ([2.0], True)
    """
    if tolerance is not None:
        check_number("tolerance", tolerance, 0, 1)
    params = jax.tree.map(lambda leaf: np.asarray(leaf) if np.isscalar(leaf) else leaf, params)
    params = in_working_precision(params)
    prepared = prepare(problem, params, x, mesh_axes=loops.axes_of(x))
    check_second_derivatives(prepared, "sensitivity", "The solver 'hybrid' estimates `multipliers` without them.")
    with jax.numpy_dtype_promotion("standard"):
        if prepared.dimension > MAX_VARIABLES_FOR_QP:
            prepared = with_sparsity(prepared, params)
        x = loops.vary(jnp.asarray(prepared.variables.ravel(x), float), prepared.mesh_axes)
        return _sensitivity(prepared, params, x, tolerance)


@memory.jit
def _sensitivity(
    problem: PreparedProblem, params: PyTree, x: jax.Array, tolerance: float | jax.Array | None
) -> KKTPoint:
    problem = guarded(problem)
    space = space_at(problem, params)
    m = space.inequalities + space.equalities
    multipliers, _, evidence = find_active_set(problem, params, x, tolerance=tolerance)
    assert evidence is not None

    gradient = gradient_at(problem, params, x, jnp.concatenate([jnp.ones(1), multipliers[:m]]))
    # The bounds of a fixed variable cancel its whole gradient.
    bound_multipliers = jnp.where(space.upper == space.lower, -gradient, multipliers[m:] * space.continuous)
    dual_residual = jnp.max(jnp.abs(jnp.where(space.continuous, gradient + bound_multipliers, 0)))
    primal_residual = violation(values_at(problem, x, params), space.equality_tolerance)
    primal_residual += jnp.sum(jnp.abs(x - space.project(x)))

    active = split(evidence.at_upper[:m], evidence.at_lower[m:], evidence.at_upper[m:], space)
    return KKTPoint(
        active=structured(active, problem),
        multipliers=structured(split_multipliers(multipliers.at[m:].set(bound_multipliers), space), problem),
        residual=jnp.maximum(dual_residual, primal_residual),
        converged=(primal_residual == 0) & _certified(problem, params, evidence, space),
    )


def _certified(problem: PreparedProblem, params: PyTree, evidence: Evidence, space: Space) -> jax.Array:
    """Whether the probes confirm the examination, and any sparse derivatives agree with JAX's own."""
    point = evidence.point
    scaling = evidence.examination.scaling
    gradient = partial(gradient_at, problem, params)
    with loops.varying_like(problem, params, point.x):
        confirmed, _ = confirmed_by_probes(point, evidence.examination, gradient, space, problem.smooth)
    derivatives = (point.jacobian, point.hessian)
    scales = (scaling.variables * space.continuous, scaling.objective)
    return confirmed & matches_products(problem, params, point.x, evidence.weights, derivatives, scales)
