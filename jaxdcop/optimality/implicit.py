"""Derivatives of a solution, by the implicit function theorem on its KKT conditions.

Let θ be the parameters, c the active constraints with Jacobian A, and L = f + λ·c the Lagrangian with Hessian W.
Differentiating ∇ₓL = 0 and c = 0 along dθ gives the linear system

    ⎡ W  Aᵀ ⎤ ⎡ dx ⎤     ⎡ ∂(∇ₓL)/∂θ dθ ⎤
    ⎣ A  0  ⎦ ⎣ dλ ⎦ = − ⎣   ∂c/∂θ dθ   ⎦

and the envelope theorem gives the derivative of the optimal value f* without it:

    df* = ∂L/∂θ dθ = ∂f/∂θ dθ + λ·∂c/∂θ dθ

(Fiacco, Introduction to Sensitivity and Stability Analysis in Nonlinear Programming, 1983). Both hold under the
conditions that `certificate` tests. A variable on an active bound follows that bound, and is eliminated from the
system. At an infeasible solution the violation is what was minimised, so f has weight 0 in L, and the envelope
theorem gives the derivative of the violation.

The search is never differentiated. The rules below run only under differentiation, at the solution alone, so their
cost and memory do not depend on the budget. They are written in terms of the differentiable point and multipliers,
so they can be differentiated again.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxdcop._support import loops
from jaxdcop._support.errors import InputError
from jaxdcop._support.trees import PyTree, as_batch, take
from jaxdcop.compilation.batches import in_turn_on_cpu
from jaxdcop.compilation.modes import Transform, reason_of
from jaxdcop.derivatives.dense import check_second_derivatives, gradient_at, guarded, vector_at
from jaxdcop.derivatives.sparse import first_derivatives, matches_products, second_derivatives
from jaxdcop.linalg.matrices import Matrix, Sparse, finite, masked, matvec
from jaxdcop.optimality import dense
from jaxdcop.optimality.active_set import find_active_set, from_solver
from jaxdcop.optimality.certificate import Factors, factoriser
from jaxdcop.optimality.linearisation import linearise, scaling_at
from jaxdcop.problem.prepared import PreparedProblem, space_at

Solution = tuple[jax.Array, jax.Array, jax.Array]  # x, f and the violation


class _KKTSystem(NamedTuple):
    """The active set and the factors at the solution. They are constants of the differentiation."""

    working_set: jax.Array  # (m + n,)
    at_upper: jax.Array  # (n,): which of its bounds a variable in the working set follows
    objective_weight: jax.Array  # (): 0 if the violation is what was minimised, and else 1
    factors: Factors
    converged: jax.Array  # ()
    sparsity_correct: jax.Array  # (): false if the sparse derivatives disagree with JAX's own


class _Tangents(NamedTuple):
    x: jax.Array  # (n,)
    multipliers: jax.Array  # (m,)
    optimal_value: jax.Array  # (): of f or the violation, whichever was minimised, by the envelope theorem
    f: jax.Array  # (): by the chain rule


@jax.custom_jvp
def differentiable(
    problem: PreparedProblem, params: PyTree, solution: Solution, converged: jax.Array, multipliers: jax.Array | None
) -> Solution:
    """`solution` itself, with its derivatives with respect to `params` and the problem's leaves.

    `multipliers` are the solver's, if it has any. The nonzero ones give the active set that it certified.
    """
    return solution


def _solution_jvp(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[Solution, Solution]:
    problem, params, solution, converged, solver_multipliers = primals
    if problem.black_box:
        raise InputError("a black box has no derivatives, so neither has its solution")
    check_second_derivatives(problem, "the derivative of a solution", "Take finite differences of whole solves.")
    x, _, violation = solution
    # The guarded problem has the same leaves, so `tangents` serves for it too.
    problem = guarded(problem)
    with loops.varying_like(primals), jax.numpy_dtype_promotion("standard"):
        infeasible = violation > 0
        constants = lax.stop_gradient((problem, params, x, infeasible, converged, solver_multipliers))
        multipliers, system = (_kkt_system if solver_multipliers is None else partial(in_turn_on_cpu, _kkt_system))(
            *constants
        )
        evaluated = jnp.isfinite(violation)
        system = system._replace(sparsity_correct=system.sparsity_correct | ~evaluated)
        x, multipliers = _kkt_point(problem, params, lax.stop_gradient(x), multipliers, system)
        d = _tangents((problem, params), tangents[:2], x, multipliers, system)
        df = jnp.where(infeasible, d.f, d.optimal_value)
        d_violation = jnp.where(infeasible, d.optimal_value, 0)
        # The derivative is 0 if the violation is not finite. Any other point is treated as a KKT point, converged or
        # not. A wrong sparsity pattern gives NaN.
        factor = jnp.where(system.sparsity_correct, 1, jnp.nan)
        derivatives = jax.tree.map(lambda tangent: jnp.where(evaluated, factor * tangent, 0), (d.x, df, d_violation))
    return differentiable(*primals), derivatives


differentiable.defjvp(_solution_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _kkt_point(
    problem: PreparedProblem, params: PyTree, x: jax.Array, multipliers: jax.Array, system: _KKTSystem
) -> tuple[jax.Array, jax.Array]:
    """x and the multipliers as differentiable functions of the parameters, for derivatives of higher order."""
    return x, multipliers


def _kkt_point_jvp(
    primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
    problem, params, _, _, system = primals
    x, multipliers = _kkt_point(*primals)
    with loops.varying_like(primals), jax.numpy_dtype_promotion("standard"):
        d = _tangents((problem, params), tangents[:2], x, multipliers, system)
    return (x, multipliers), (d.x, d.multipliers)


_kkt_point.defjvp(_kkt_point_jvp, symbolic_zeros=True)


def _kkt_system(
    problem: PreparedProblem,
    params: PyTree,
    x: jax.Array,
    infeasible: jax.Array,
    converged: jax.Array,
    solver_multipliers: jax.Array | None,
) -> tuple[jax.Array, _KKTSystem]:
    """The multipliers of g and h at the solution, and the factorised system."""
    space = space_at(problem, params)
    m = space.inequalities + space.equalities
    if solver_multipliers is None:
        multipliers, working_set, _ = find_active_set(problem, params, x, infeasible=infeasible)
    else:
        multipliers = solver_multipliers
    objective_weight = jnp.where(infeasible, 0.0, 1.0)
    weights = jnp.concatenate([objective_weight[None], multipliers[:m]])
    full = linearise(problem, params, x, weights, jnp.ones(len(x), bool))
    if solver_multipliers is not None:
        multipliers, working_set, _ = from_solver(full, solver_multipliers, infeasible, space)

    free = ~working_set[m:]
    reduced = full._replace(
        gradient=full.gradient * space.continuous,
        jacobian=masked(full.jacobian, None, space.continuous),
        hessian=masked(full.hessian, free, free),
    )
    scaling = scaling_at(reduced, multipliers, space)
    factorise: Callable[..., Factors] = factoriser(reduced) if isinstance(reduced.hessian, Sparse) else dense.factorise
    factors = factorise(reduced.hessian, reduced.jacobian, working_set, scaling.variables, scaling.objective)
    if solver_multipliers is not None:
        # Those of the violation come from its smoothed form, and have been through no KKT system.
        _, change = factors.solve(reduced.lagrangian_gradient(multipliers), jnp.zeros_like(multipliers))
        multipliers = jnp.where(infeasible & working_set, jnp.clip(multipliers + finite(change), -1, 1), multipliers)

    scales = (scaling_at(full, multipliers, space).variables, scaling.objective)
    return multipliers[:m], _KKTSystem(
        working_set=working_set,
        # A variable follows its upper bound if L falls as it rises. This also decides for a fixed variable.
        at_upper=full.lagrangian_gradient(multipliers.at[m:].set(0)) < 0,
        objective_weight=objective_weight,
        factors=finite(factors),
        converged=converged,
        sparsity_correct=matches_products(problem, params, x, weights, (full.jacobian, full.hessian), scales),
    )


def _tangents(
    inputs: tuple[PreparedProblem, PyTree], tangents: PyTree, x: jax.Array, multipliers: jax.Array, system: _KKTSystem
) -> _Tangents:
    """Solve the linear system above. `inputs` are θ, that is the problem and its params, and `tangents` are dθ."""
    problem, params = inputs
    space = space_at(problem, params)
    weights = jnp.concatenate([system.objective_weight[None], multipliers])
    d_gradient, d_values, d_bounds = _partial_derivatives(inputs, tangents, x, weights, system)
    _, gradient, jacobian = finite(first_derivatives(problem, params, x))
    hessian = finite(second_derivatives(problem, params, x, weights))

    # The variables on bounds have known tangents, which go to the right-hand side.
    free = ~system.working_set[len(multipliers) :]
    follows_bound = ~free if space.integers is None else ~free & ~space.integers
    dx_on_bounds = jnp.where(follows_bound, d_bounds, 0)
    d_values += jnp.concatenate([jnp.sum(gradient * dx_on_bounds)[None], matvec(jacobian, dx_on_bounds)])
    right_hand_side = -jnp.concatenate([d_gradient + matvec(hessian, dx_on_bounds), d_values[1:]])

    dx_free, d_multipliers = _solve(hessian, jacobian, right_hand_side, system)
    return _Tangents(
        x=dx_free + dx_on_bounds,
        multipliers=d_multipliers,
        optimal_value=jnp.sum(weights * d_values),
        f=d_values[0] + jnp.sum(gradient * dx_free),
    )


def _partial_derivatives(
    inputs: tuple[PreparedProblem, PyTree], tangents: PyTree, x: jax.Array, weights: jax.Array, system: _KKTSystem
) -> list[jax.Array]:
    """The tangents along dθ, at fixed x and λ, of ∇ₓL, of f, g and h, and of the active bounds."""
    leaves, structure = jax.tree.flatten(inputs)
    directions = jax.tree.leaves(tangents)
    perturbed = [i for i, direction in enumerate(directions) if not isinstance(direction, SymbolicZero)]
    m = len(weights) - 1
    free = ~system.working_set[m:]

    def with_leaves(perturbed_leaves: Sequence[jax.Array]) -> tuple[PreparedProblem, PyTree]:
        replaced = dict(zip(perturbed, perturbed_leaves, strict=True))
        return jax.tree.unflatten(structure, [replaced.get(i, leaf) for i, leaf in enumerate(leaves)])

    # Whatever is inactive is masked, since its derivative may not be finite.
    def gradient(*theta: jax.Array) -> jax.Array:
        return jnp.where(free, gradient_at(*with_leaves(theta), x, weights), 0)

    def values(*theta: jax.Array) -> jax.Array:
        needed = (weights != 0).at[0].set(True) | jnp.append(False, system.working_set[:m])
        return jnp.where(needed, vector_at(*with_leaves(theta), x), 0)

    def bounds(*theta: jax.Array) -> jax.Array:
        space = space_at(*with_leaves(theta))
        return jnp.where(free, 0, jnp.where(system.at_upper, space.upper, space.lower))

    # `_solve` removes NaN from what passes through it. So in reverse mode, a wrong pattern has to show at this end.
    marked = [directions[i] * jnp.where(system.sparsity_correct, 1, jnp.nan).astype(leaves[i].dtype) for i in perturbed]
    return _masked_jvp((gradient, values, bounds), [leaves[i] for i in perturbed], marked, system.converged)


def _solve(hessian: Matrix, jacobian: Matrix, right_hand_side: jax.Array, system: _KKTSystem) -> list[jax.Array]:
    """dx of the free variables, and dλ. JAX differentiates the product with the matrix, and never the factors."""
    m, n = jacobian.shape
    is_unknown = jnp.concatenate([~system.working_set[m:], system.working_set[:m]])

    def kkt_times(unknowns: jax.Array) -> jax.Array:
        dx, d_multipliers = jnp.split(jnp.where(is_unknown, unknowns, 0), [n])
        dual_part = matvec(hessian, dx) + matvec(jacobian.T, d_multipliers)
        return jnp.where(is_unknown, jnp.concatenate([dual_part, matvec(jacobian, dx)]), 0)

    def kkt_solve(_: Callable[[jax.Array], jax.Array], vector: jax.Array) -> jax.Array:
        dual_part, primal_part = jnp.split(jnp.where(is_unknown, vector, 0), [n])
        targets = jnp.concatenate([primal_part, jnp.zeros_like(dual_part)])
        dx, d_multipliers = system.factors.solve(-dual_part, targets)
        solution = jnp.concatenate([dx, d_multipliers[:m]])
        # An environment that has not converged must not put NaN into the derivatives of the others.
        return jnp.where(is_unknown & (jnp.isfinite(solution) | system.converged), solution, 0)

    return jnp.split(lax.custom_linear_solve(kkt_times, right_hand_side, kkt_solve, symmetric=True), [n])


def _masked_jvp(
    terms: Sequence[Callable[..., jax.Array]],
    primals: list[jax.Array],
    tangents: list[jax.Array],
    converged: jax.Array,
) -> list[jax.Array]:
    """The tangent of each term, in a form that can be transposed, with zero where a derivative is not finite.

    So an environment that failed affects no other. Zero times NaN is NaN, so both ends are masked: the tangents that
    go in, for reverse mode, and those that come out, for forward mode. If the solve has `converged`, nothing is
    masked, since a zero would pass for the true derivative.
    """

    def mask(derivative: jax.Array, value: jax.Array) -> jax.Array:
        return jnp.where(jnp.isfinite(derivative) | converged, value, 0)

    def by_products(function: Callable[..., PyTree], primals: list[jax.Array], tangents: list[jax.Array]) -> PyTree:
        # A sum over a row or a column of the Jacobian is finite only if all of its entries are.
        outputs, jvp = jax.linearize(function, *primals)
        column_sums = jax.linear_transpose(jvp, *primals)(jax.tree.map(jnp.ones_like, outputs))
        # Without `vmap`, forward mode on a `custom_vjp` would fail only when it is lowered.
        row_sums = take(jax.vmap(jvp)(*as_batch(list(map(jnp.ones_like, primals)))), 0)
        return jax.tree.map(mask, row_sums, jvp(*map(mask, column_sums, tangents)))

    def by_jacobian(
        transform: Transform, function: Callable[..., jax.Array], primals: list[jax.Array], tangents: list[jax.Array]
    ) -> jax.Array:
        """With one mode only, the whole Jacobian is formed, since a matrix can be applied either way."""
        blocks = transform(function, tuple(range(len(primals))))(*primals)
        pairs = zip(blocks, tangents, strict=True)
        return sum(jnp.tensordot(mask(block, block), tangent, tangent.ndim) for block, tangent in pairs)  # type: ignore[return-value]

    def in_one_mode(term: Callable[..., jax.Array]) -> jax.Array:
        for transform in (jax.jacfwd, jax.jacrev):
            try:
                return jax.jit(partial(by_jacobian, transform, term))(primals, tangents)
            except Exception as error:
                obstacle = error
        raise InputError(
            "the derivative of a solution needs those of the problem's functions, and of their gradients in x, with "
            f"respect to what you differentiate by. JAX cannot take them ({reason_of(obstacle)})."
        ) from obstacle

    # Which modes work is found by trying. A jitted function that fails leaves nothing in the trace around it.
    try:
        return jax.jit(partial(by_products, lambda *primals: [term(*primals) for term in terms]))(primals, tangents)
    except Exception:  # a missing rule can raise anything
        return [in_one_mode(term) for term in terms]
