"""Derivatives of a solution, by the implicit function theorem on its KKT conditions.

The search is never differentiated. The rules below run only under differentiation, at the
solution alone, so their cost and memory do not depend on the budget. They are written in terms of
the differentiable point and multipliers, so they can be differentiated again.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxdcop._support import loops
from jaxdcop._support.errors import InputError
from jaxdcop._support.sparse import Sparse, finite, masked, matvec
from jaxdcop._support.trees import tree_where
from jaxdcop.kkt import dense
from jaxdcop.kkt.certificate import factoriser, limits_at, scaling_at
from jaxdcop.kkt.multipliers import identify, linearised, violation_multipliers
from jaxdcop.model.derivatives import can_trace, gradient_at, guarded, has_every_mode, vector_at
from jaxdcop.model.prepared import PreparedProblem, space_at
from jaxdcop.model.sparsity import first_derivatives, matches_products, second_derivatives

Solution = tuple[jax.Array, jax.Array, jax.Array]  # x, f and the violation


class _Anchor(NamedTuple):
    """What stays as it is while the problem changes a little."""

    held: jax.Array
    at_upper: jax.Array  # which of its bounds a held variable follows
    objective_weight: jax.Array  # 0 where the violation is what was minimised
    factors: Any
    converged: jax.Array
    true_derivatives: jax.Array  # false if the sparsity has proved wrong


@jax.custom_jvp
def differentiable(
    problem: PreparedProblem, params: Any, solution: Solution, converged: jax.Array, multipliers: jax.Array | None
) -> Solution:
    """`solution` itself, with its derivatives with respect to `params` and the problem's leaves.

    `multipliers` are the solver's, if it has any. They name the active set that it certified.
    """
    return solution


def _solution_rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Solution, Solution]:
    if primals[0].black_box:
        raise InputError("a black box has no derivatives, so neither has its solution")
    problem, params, (x, _, excess), converged, known = primals
    # The guarded problem has the same leaves, so `tangents` serves for it too.
    problem = guarded(problem)
    with loops.varying_like(primals), jax.numpy_dtype_promotion("standard"):
        multipliers, anchor = _anchor(*lax.stop_gradient((problem, params, x, excess > 0, converged, known)))
        x, multipliers = _kkt_point(problem, params, lax.stop_gradient(x), multipliers, anchor)
        dx, _, d_minimised, df = _tangents((problem, params), tangents[:2], x, multipliers, anchor)
        derivatives = (dx, jnp.where(excess > 0, df, d_minimised), jnp.where(excess > 0, d_minimised, 0))
        factor = jnp.where(anchor.true_derivatives | ~jnp.isfinite(excess), 1, jnp.nan)
        derivatives = jax.tree.map(lambda d: jnp.where(jnp.isfinite(excess), factor * d, 0), derivatives)
    return differentiable(*primals), derivatives


differentiable.defjvp(_solution_rule, symbolic_zeros=True)


@jax.custom_jvp
def _kkt_point(problem: PreparedProblem, params: Any, x: jax.Array, multipliers: jax.Array, anchor: _Anchor) -> Any:
    return x, multipliers


def _kkt_point_rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    point = _kkt_point(*primals)
    with loops.varying_like(primals), jax.numpy_dtype_promotion("standard"):
        return point, _tangents(primals[:2], tangents[:2], point[0], point[1], primals[4])[:2]


_kkt_point.defjvp(_kkt_point_rule, symbolic_zeros=True)


def _anchor(
    problem: PreparedProblem, params: Any, x: jax.Array, infeasible: jax.Array, converged: jax.Array, known: Any
) -> tuple[jax.Array, _Anchor]:
    space, weight = space_at(problem, params), jnp.where(infeasible, 0.0, 1.0)
    count = space.inequalities + space.equalities
    if known is not None:
        multipliers, held = known, limits_at(x, vector_at(problem, params, x), space).two_sided | (known != 0)
    if problem.sparsity is None:
        found = finite(identify(problem, params, x, infeasible=infeasible)[:2])
        multipliers, held = found if known is None else tree_where(infeasible, found, (multipliers, held))
    else:
        feasible_case = finite(identify(problem, params, x)[:2]) if known is None else (multipliers, held)
        of_violation = loops.when(infeasible, partial(violation_multipliers, problem, params), x, feasible_case)
        multipliers, held = finite(of_violation)
    weights = jnp.concatenate([weight[None], multipliers[:count]])
    whole = linearised(problem, params, x, weights, jnp.ones(len(x), bool))
    point, free = whole._replace(jacobian=masked(whole.jacobian, None, space.continuous)), ~held[count:]
    point = point._replace(gradient=point.gradient * space.continuous, hessian=masked(point.hessian, free, free))
    scaling = scaling_at(point, multipliers, space)
    factorise = factoriser(point) if isinstance(point.hessian, Sparse) else dense.factorise
    factors = finite(factorise(point.hessian, point.jacobian, held, scaling.variables, scaling.objective))
    # A fixed variable follows the bound that it is pushed against.
    at_upper = whole.lagrangian_gradient(multipliers.at[count:].set(0)) < 0
    scales = (scaling_at(whole, multipliers, space).variables, scaling.objective)
    true_derivatives = matches_products(problem, params, x, weights, (whole.jacobian, whole.hessian), scales)
    return multipliers[:count], _Anchor(held, at_upper, weight, factors, converged, true_derivatives)


def _tangents(
    inputs: tuple[PreparedProblem, Any], tangents: Any, x: jax.Array, multipliers: jax.Array, anchor: _Anchor
) -> tuple[jax.Array, ...]:
    """Of x, of the multipliers, of the minimised quantity, and of f."""
    leaves, structure = jax.tree.flatten(inputs)
    directions = jax.tree.leaves(tangents)
    moving = [i for i, direction in enumerate(directions) if not isinstance(direction, SymbolicZero)]
    weights, count = jnp.concatenate([anchor.objective_weight[None], multipliers]), len(multipliers)
    space = space_at(*inputs)
    free = ~anchor.held[count:]
    used = jnp.concatenate([free, anchor.held[:count]])

    def conditions(*moved: jax.Array) -> tuple[jax.Array, ...]:
        replaced = dict(zip(moving, moved, strict=True))
        problem, params = jax.tree.unflatten(structure, [replaced.get(i, leaf) for i, leaf in enumerate(leaves)])
        box = space_at(problem, params)
        gradient = jnp.where(free, gradient_at(problem, params, x, weights), 0)
        values = jnp.where(
            (weights != 0).at[0].set(True) | jnp.append(False, anchor.held[:count]), vector_at(problem, params, x), 0
        )
        return gradient, values, jnp.where(free, 0, jnp.where(anchor.at_upper, box.upper, box.lower))

    d_gradient, d_values, d_bounds = _masked_jvp(
        conditions, [leaves[i] for i in moving], [directions[i] for i in moving], anchor.converged
    )
    d_pinned = jnp.where(~free if space.integers is None else ~free & ~space.integers, d_bounds, 0)
    (_, gradient, jacobian), hessian = finite((first_derivatives(*inputs, x), second_derivatives(*inputs, x, weights)))
    d_values += jnp.concatenate([jnp.sum(gradient * d_pinned)[None], matvec(jacobian, d_pinned)])

    def kkt_times(unknowns: jax.Array) -> jax.Array:
        step, change = jnp.split(jnp.where(used, unknowns, 0), [len(x)])
        forces = matvec(hessian, step) + matvec(jacobian.T, change)
        return jnp.where(used, jnp.concatenate([forces, matvec(jacobian, step)]), 0)

    def kkt_solve(_: Any, sides: jax.Array) -> jax.Array:
        forces, targets = jnp.split(jnp.where(used, sides, 0), [len(x)])
        step, change = anchor.factors.solve(-forces, jnp.concatenate([targets, jnp.zeros_like(x)]))
        return jnp.where(used, finite(jnp.concatenate([step, change[:count]])), 0)  # a failed environment spoils none

    sides = -jnp.concatenate([d_gradient + matvec(hessian, d_pinned), d_values[1:]])
    dx, d_multipliers = jnp.split(lax.custom_linear_solve(kkt_times, sides, kkt_solve, symmetric=True), [len(x)])
    # The envelope theorem gives the minimised quantity without second derivatives.
    return dx + d_pinned, d_multipliers, jnp.sum(weights * d_values), d_values[0] + jnp.sum(gradient * dx)


def _masked_jvp(
    function: Callable[..., Any], primals: list[jax.Array], tangents: list[jax.Array], converged: jax.Array
) -> Any:
    """The tangents of `jax.jvp`, in a form that can be transposed, with zero where a derivative is not finite.

    So an environment that failed spoils no other. Zero times NaN is NaN, so both ends are cut: the tangents that go
    in, for reverse mode, and those that come out, for forward mode. If the solve has `converged`, nothing is cut,
    since a zero would pass for the true derivative.
    """

    def cut(trial: jax.Array, value: jax.Array) -> jax.Array:
        return jnp.where(jnp.isfinite(trial) | converged, value, 0)

    every = tuple(range(len(primals)))
    if not has_every_mode(jax.make_jaxpr(function)(*primals)):
        forward = can_trace(lambda *primals: jax.jvp(function, primals, primals), *primals)
        if not (forward and can_trace(lambda *primals: jax.vjp(function, *primals)[1](function(*primals)), *primals)):
            # With one mode only, the whole Jacobian is formed, since a matrix can be applied either way.
            return tuple(
                sum(
                    jnp.tensordot(cut(block, block), tangent, tangent.ndim)
                    for block, tangent in zip(row, tangents, strict=True)
                )
                for row in (jax.jacfwd if forward else jax.jacrev)(function, every)(*primals)
            )
    outputs, push = jax.linearize(function, *primals)
    (*pulled,) = jax.linear_transpose(push, *primals)(jax.tree.map(jnp.ones_like, outputs))
    pushed = push(*map(jnp.ones_like, primals))
    return jax.tree.map(cut, pushed, push(*map(cut, pulled, tangents)))
