"""Finding the active set and the multipliers at a point that comes with neither."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support import loops
from jaxdcop._support.compilation import memory
from jaxdcop._support.errors import InputError
from jaxdcop._support.settings import check_number
from jaxdcop._support.sparse import Pattern, Sparse, finite, masked, matvec
from jaxdcop._support.trees import safe_divide, tree_where
from jaxdcop.kkt import condensed, dense
from jaxdcop.kkt.certificate import (
    Examination,
    Linearisation,
    confirmed_by_probes,
    examine,
    limits_at,
    off_bounds,
    scaling_at,
    tolerances,
)
from jaxdcop.kkt.qp import solve_qp
from jaxdcop.model.derivatives import gradient_at, guarded, hessian_at, jacobian_at
from jaxdcop.model.preparation import prepare
from jaxdcop.model.prepared import PreparedProblem, space_at, values_at
from jaxdcop.model.problem import Problem
from jaxdcop.model.ranking import violation
from jaxdcop.model.schedule import in_working_precision
from jaxdcop.model.space import Space
from jaxdcop.model.sparsity import first_derivatives, matches_products, second_derivatives, with_sparsity

_MOST_FOR_PIVOTING = 200  # variables; beyond this a sparse problem's active set is found without the dense QP
_ROUNDS = 3  # the Hessian needs the multipliers, and they need its scaling; Newton's estimate then settles them


class PerConstraint(NamedTuple):
    """A value for each inequality, equality, lower bound and upper bound. The last two are shaped like x."""

    inequalities: jax.Array
    equalities: jax.Array
    lower: Any
    upper: Any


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


class ActiveSet(NamedTuple):
    """For the rows g, h and then the variables."""

    multipliers: jax.Array
    held: jax.Array  # the rows that stay on their limits as the problem changes
    at_low: jax.Array
    at_high: jax.Array
    point: Linearisation
    weights: jax.Array  # of f, g and h in its Hessian
    examined: Examination


def identify(
    problem: PreparedProblem, params: Any, x: jax.Array, tolerance: Any = None, infeasible: Any = False
) -> ActiveSet:
    """The multipliers, with the right signs, that best cancel the gradient of f, among rows near their limits.

    If `infeasible`, they cancel the gradient of the violation instead, and are at most 1. That is for dense problems:
    see `violation_multipliers`.
    """
    space = space_at(problem, params)
    smooth = problem.differentiability.smooth
    if len(x) > _MOST_FOR_PIVOTING and problem.sparsity is not None:
        return _by_dropping(problem, params, x, tolerance)
    values, jacobian = jacobian_at(problem, params, x)
    jacobian = finite(jacobian) * space.continuous[None]
    inside, count = off_bounds(x, space), len(values) - 1

    def refine(carry: tuple[Any, ActiveSet, ActiveSet]) -> tuple[Any, ActiveSet, ActiveSet]:
        """The QP may fail at an ill-conditioned vertex. Later rounds then start again, and do without it."""
        turn, last, kept = carry
        guess = jnp.where(turn == _ROUNDS, 0, last.multipliers)
        weights = jnp.concatenate([jnp.where(infeasible, 0.0, 1.0)[None], guess[:count]])
        hessian = finite(hessian_at(problem, params, x, weights)) * (inside[:, None] & inside[None])
        point = Linearisation(x, values, jacobian[0] * weights[0], jacobian[1:], hessian)
        found = _balance(point, guess, last.examined.factors, space, tolerance, flag, turn - _ROUNDS, smooth)
        return turn + 1, found, tree_where((turn < _ROUNDS) | found.examined.sufficient, found, kept)

    def goes_on(carry: tuple[Any, ActiveSet, ActiveSet]) -> jax.Array:
        retries = ~carry[2].examined.sufficient & ~flag & (tolerance is None)
        return (carry[0] < _ROUNDS) | (retries & (carry[0] < 2 * _ROUNDS))

    point, flag = (
        Linearisation(x, values, jacobian[0], jacobian[1:], jnp.zeros((len(x), len(x)))),
        jnp.asarray(infeasible),
    )
    with loops.varying_like(problem, params, x):
        shapes = jax.eval_shape(_balance, point, jnp.zeros(count + len(x)), None, space, tolerance, flag, 0, smooth)
        blank = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes)
        return loops.while_loop(goes_on, refine, (jnp.int32(0), blank, blank))[2]


def linearised(
    problem: PreparedProblem, params: Any, x: jax.Array, weights: jax.Array, movable: jax.Array
) -> Linearisation:
    """With the Hessian of this weighted sum of f, g and h, and derivatives by the `movable` variables alone."""
    values, gradient, jacobian = first_derivatives(problem, params, x)
    hessian = masked(finite(second_derivatives(problem, params, x, weights)), movable, movable)
    return Linearisation(
        x, values, finite(gradient) * movable * weights[0], masked(finite(jacobian), None, movable), hessian
    )


def _by_dropping(problem: PreparedProblem, params: Any, x: jax.Array, tolerance: Any) -> ActiveSet:
    """Hold every row that is near a limit, and let go of those that Newton's step shows to pull."""
    space = space_at(problem, params)
    count = space.inequalities + space.equalities

    def refine(turn: Any, last: Any) -> ActiveSet:
        weights = jnp.concatenate([jnp.ones(1), last.multipliers[:count]])
        point = linearised(problem, params, x, weights, space.continuous)
        rows, scaling = limits_at(x, point.values, space), scaling_at(point, last.multipliers, space)
        reach = tolerances(x.dtype).step * scaling.reference if tolerance is None else tolerance * space.width
        near = point.absolute().normals_times(reach)
        at_low, at_high = rows.level - rows.low <= near, rows.high - rows.level <= near
        guess = jnp.where(turn == 0, jnp.finfo(x.dtype).eps * (1.0 * at_high - at_low), last.multipliers)
        examined = examine(point, guess, space, problem.differentiability.smooth)
        found = jnp.where(rows.two_sided | (examined.multipliers * guess > 0), finite(examined.multipliers), 0)
        equality = rows.two_sided & (jnp.arange(len(near)) < count)
        at_low, at_high = ((each & examined.at_limit) | equality for each in (at_low, at_high))
        return ActiveSet(found, rows.two_sided | (found != 0), at_low, at_high, point, weights, examined)

    with loops.varying_like(problem, params, x):
        shapes = jax.eval_shape(refine, 0, ActiveSet(jnp.zeros(count + len(x)), *[None] * 6))  # type: ignore[arg-type]
        return loops.fori_loop(
            2 * _ROUNDS, refine, jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes)
        )


def violation_multipliers(problem: PreparedProblem, params: Any, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For a sparse problem: the multipliers at a local minimum of the violation, and the rows that are held.

    A violated constraint has the multiplier ±1. Those of the rows at their limits cancel the violation's gradient,
    in the sense of least squares. One that leaves its range is fixed at the end of it, and the others are found again.
    """
    space, size = space_at(problem, params), len(x)
    values, _, jacobian = first_derivatives(problem, params, x)
    jacobian = masked(finite(jacobian), None, space.continuous)
    index = np.arange(size, dtype=np.int32)
    diagonal = Pattern(index, index, (size, size))
    point = Linearisation(x, values.at[0].set(0), jnp.zeros(size), jacobian, Sparse(jnp.zeros(size), diagonal))
    rows = limits_at(x, values, space)
    general = jnp.arange(len(rows.level)) < len(values) - 1
    scaling = scaling_at(point, 1.0 * general, space)
    near = tolerances(x.dtype).step * point.absolute().normals_times(scaling.reference)
    at_low, at_high = rows.level - rows.low <= near, rows.high - rows.level <= near
    violated = 1.0 * (rows.level > rows.high + near) - (rows.level < rows.low - near)
    largest = jnp.where(general, 1, jnp.inf)
    least, most = jnp.where(at_low | rows.two_sided, -largest, 0), jnp.where(at_high | rows.two_sided, largest, 0)
    metric = Sparse(scaling.objective / scaling.variables**2, diagonal)

    def refine(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        multipliers, held, turn, _ = carry
        factors = condensed.factorise(metric, jacobian, held, scaling.variables, scaling.objective)
        found = multipliers + finite(factors.solve(point.lagrangian_gradient(multipliers), 0 * multipliers)[1])
        in_range = (least <= found) & (found <= most)
        found = jnp.where(held, jnp.clip(found, least, most), multipliers)
        return found, held & in_range, turn + 1, jnp.any(held & ~in_range)

    first = (violated, (at_low | at_high | rows.two_sided) & (violated == 0), jnp.int32(0), jnp.bool(True))
    return loops.while_loop(lambda carry: carry[3] & (carry[2] < 2 * _ROUNDS), refine, first)[:2]


def _balance(
    point: Linearisation,
    guess: jax.Array,
    factors: Any,
    space: Space,
    tolerance: Any,
    infeasible: jax.Array,
    retry: Any,
    smooth: Any,
) -> ActiveSet:
    """By a QP. From `retry` 0 on, by holding every row that is near a limit, and letting go of those that pull."""
    x, eps, count = point.x, jnp.finfo(point.x.dtype).eps, len(point.values) - 1
    scaling, rows = scaling_at(point, guess, space), limits_at(x, point.values, space)
    normals = jnp.concatenate([point.jacobian, jnp.diag(space.continuous * 1.0)])
    if tolerance is None:
        near = tolerances(x.dtype).step * matvec(jnp.abs(normals), scaling.reference)
    else:
        near = tolerance * jnp.max(jnp.abs(normals) * space.width[None], axis=1)
    general = jnp.arange(len(near)) < count
    equality = general & rows.two_sided & ~infeasible
    down, up = rows.low - rows.level, rows.high - rows.level
    at_low, at_high = equality | (down >= -near), equality | (up <= near)
    outside = jnp.where(general & infeasible, 1.0 * (up < -near) - (down > near), 0)

    # With their true slacks, so that the nearer of two like rows takes the load.
    exact = ~equality & (tolerance is None)
    down = jnp.where(at_low & (outside == 0), jnp.minimum(down, 0) * exact, -jnp.inf)
    up = jnp.where(at_high & (outside == 0), jnp.maximum(up, 0) * exact, jnp.inf)
    lengths = scaling.variables * space.continuous
    gradient, normals = (
        (point.gradient + matvec(normals.T, outside)) * lengths / scaling.objective,
        normals * lengths[None],
    )
    norms = jnp.max(jnp.abs(normals), axis=1)
    cap = jnp.where(general & infeasible, 1 / scaling.objective, safe_divide(jnp.max(jnp.abs(gradient)), norms) / eps)
    metric = jnp.eye(len(x))
    if factors is not None:  # only Newton's step tells whether a row that is a little way off will be reached
        metric = jnp.where(
            factors.nonsingular & ~infeasible, finite(factors.convex_inverse(lengths)) * scaling.objective, metric
        )
    solution = solve_qp(metric, gradient, normals, down, up, cap)
    multipliers = jnp.where(norms > 0, solution.multipliers * scaling.objective, 0)
    nudge = eps * safe_divide(scaling.objective, norms) * (1.0 * at_high - at_low)
    multipliers = jnp.where(retry < 0, multipliers, jnp.where(retry == 0, nudge, guess))

    examined = examine(point, multipliers, space, smooth, factorise=dense.factorise)
    settled = examined.stationary & ~infeasible & (tolerance is None)
    pushing = jnp.where(rows.two_sided | (examined.multipliers * multipliers > 0), finite(examined.multipliers), 0)
    multipliers = jnp.where((examined.sufficient & settled) | (retry >= 0), pushing, multipliers + outside)
    held = jnp.where(retry < 0, solution.active, multipliers != 0) | equality | (~general & rows.two_sided)
    touching = examined.at_limit | ~settled
    weights = jnp.concatenate([jnp.where(infeasible, 0.0, 1.0)[None], guess[:count]])
    return ActiveSet(multipliers, held, at_low & touching, at_high & touching, point, weights, examined)


def sensitivity(problem: Problem, params: Any, x: Any, *, tolerance: float | None = None) -> KKTPoint:
    """The active set, the multipliers (shadow prices) and the KKT residual at the point `x`, and its certificate.

    Args:
        problem: a problem that JAX can differentiate.
        params: one environment.
        x: a point.
        tolerance: for a rough optimum: a constraint or bound is active within this distance, as a
            share of the box. By default the certificate decides, and the box plays no part.

    >>> problem = Problem(objective=lambda x, p: (x[0] - 2) ** 2, inequalities=lambda x, p: x - p,
    ...                   bounds=([-5.0], [5.0]))
    >>> sensitivity(problem, 1.0, [1.0]).multipliers.inequalities.round(3).tolist()
    [2.0]
    """
    if tolerance is not None:
        check_number("tolerance", tolerance, 0, 1)
    params = in_working_precision(jax.tree.map(lambda leaf: np.asarray(leaf) if np.isscalar(leaf) else leaf, params))
    prepared = prepare(problem, params, x, mesh_axes=loops.axes_of(x))
    with jax.numpy_dtype_promotion("standard"):
        if prepared.dimension > _MOST_FOR_PIVOTING:
            prepared = with_sparsity(prepared, params)
        x = loops.vary(jnp.asarray(prepared.variables.ravel(x), float), prepared.mesh_axes)
        return _sensitivity(prepared, params, x, tolerance)


@memory.jit
def _sensitivity(problem: PreparedProblem, params: Any, x: jax.Array, tolerance: Any) -> KKTPoint:
    if problem.differentiability.order < 1:
        raise InputError("JAX cannot differentiate this problem's functions, so it has no sensitivities")
    problem = guarded(problem)
    space, found = space_at(problem, params), identify(problem, params, x, tolerance)
    count, split = space.inequalities + space.equalities, space.inequalities
    gradient = gradient_at(problem, params, x, jnp.concatenate([jnp.ones(1), found.multipliers[:count]]))
    at_bounds = jnp.where(space.upper == space.lower, -gradient, found.multipliers[count:] * space.continuous)
    stationarity = jnp.max(jnp.abs(jnp.where(space.continuous, gradient + at_bounds, 0)))
    excess = violation(values_at(problem, x, params), space.equality_tolerance) + jnp.sum(jnp.abs(x - space.project(x)))
    smooth, point, scaling = problem.differentiability.smooth, found.point, found.examined.scaling
    with loops.varying_like(problem, params, x):
        converged = confirmed_by_probes(point, found.examined, partial(gradient_at, problem, params), space, smooth)[0]
    scales = (scaling.variables * space.continuous, scaling.objective)
    converged &= (excess == 0) & matches_products(problem, params, x, found.weights, point[3:], scales)

    def named(general: jax.Array, lower: jax.Array, upper: jax.Array) -> PerConstraint:
        return PerConstraint(general[:split], general[split:count], *map(problem.variables.unravel, (lower, upper)))

    return KKTPoint(
        named(found.at_high, found.at_low[count:], found.at_high[count:]),
        named(found.multipliers, jnp.maximum(-at_bounds, 0), jnp.maximum(at_bounds, 0)),
        jnp.maximum(stationarity, excess),
        converged,
    )
