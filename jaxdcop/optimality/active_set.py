"""The active set and the multipliers at a given point. `find_active_set` searches, and `from_solver` need not.

The point stays where it is. In the notation of `linearisation`, the rule is that of a primal active-set method
(Nocedal and Wright, Numerical Optimization, 2006), except that it releases many constraints at once:

1. Take a working set from among the constraints that are near their limits (`_near_limits`).
2. Solve its KKT system for the multipliers λ.
3. Release the constraints whose λ has the wrong sign (`_release`), and go back to 2.

The first guess of the working set is one of two:

- For a dense or small problem, those of the QP  min ∇f·p + ½ p·B p  subject to the near constraints, linearised.
  B is a positive definite model of W, or the scaled identity. The QP picks an independent subset at a degenerate
  vertex. Steps 2 and 3 replace its multipliers only if `Examination.sufficient` holds.
- All near constraints: for a large sparse problem, and where the QP has failed, as at an ill-conditioned vertex.

At an infeasible point the ℓ1 violation takes the place of f. A violated constraint then has λ = ±1, and |λ| ≤ 1 for
all of g and h, so step 3 also releases a constraint whose multiplier passes ±1.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support import loops
from jaxdcop._support.trees import PyTree, safe_divide, tree_where
from jaxdcop.derivatives.dense import hessian_at, jacobian_at
from jaxdcop.derivatives.sparse import first_derivatives
from jaxdcop.linalg.matrices import Pattern, Sparse, finite, masked, matvec
from jaxdcop.linalg.qp import solve_qp
from jaxdcop.optimality import condensed, dense
from jaxdcop.optimality.certificate import Examination, examine, off_bounds, tolerances
from jaxdcop.optimality.linearisation import Constraints, Linearisation, Scaling, constraints_at, linearise, scaling_at
from jaxdcop.problem.prepared import PreparedProblem, space_at
from jaxdcop.problem.space import Space

MAX_VARIABLES_FOR_QP = 200  # the QP is dense, so a larger sparse problem does without it
_QP_ROUNDS = 3  # W depends on λ, and the QP that gives λ takes its scaling and B from W. So we iterate from λ = 0
_MAX_ROUNDS = 6  # including those of the QP


class Evidence(NamedTuple):
    """What the certificate made of a working set, and the derivatives that it used."""

    at_lower: jax.Array  # (m + n,): the constraints that are at their lower limits, or beyond them
    at_upper: jax.Array  # (m + n,)
    point: Linearisation
    weights: jax.Array  # (1 + m,): of f, g and h in the Hessian of `point`
    examination: Examination


class ActiveSet(NamedTuple):
    multipliers: jax.Array  # (m + n,)
    working_set: jax.Array  # (m + n,): the constraints that stay at their limits as the problem changes
    evidence: Evidence | None = None


def find_active_set(
    problem: PreparedProblem,
    params: PyTree,
    x: jax.Array,
    *,
    infeasible: jax.Array | None = None,
    tolerance: float | jax.Array | None = None,
) -> ActiveSet:
    """The multipliers, of the right signs, that best cancel the gradient of f, and their working set.

    Args:
        problem: the problem.
        params: one environment.
        x: the point.
        infeasible: whether x minimises the violation, whose gradient is then the one to cancel.
        tolerance: the fraction of the box within which a constraint is near its limit. By default the
            certificate's tolerance decides.

    Returns:
        The active set. It has `evidence` unless `infeasible` is given.
    """
    if infeasible is None:
        return _iterate(problem, params, x, tolerance, jnp.bool(False))
    # A dense problem's QP serves both f and the violation, so that it is compiled once.
    if problem.sparsity is None:
        return finite(_iterate(problem, params, x, tolerance, infeasible)._replace(evidence=None))
    found = _iterate(problem, params, x, tolerance, jnp.bool(False))._replace(evidence=None)
    return finite(loops.when(infeasible, partial(_of_sparse_violation, problem, params), x, found))


def from_solver(point: Linearisation, multipliers: jax.Array, infeasible: jax.Array, space: Space) -> ActiveSet:
    """The active set of a solver's multipliers. If x is infeasible, they are estimates for the violation."""
    constraints = constraints_at(point.x, point.values, space)
    near = _near_limits(point, constraints, scaling_at(point, multipliers, space), space, tolerance=None)
    is_near = (near.at_lower | near.at_upper) & (near.violated == 0)
    of_violation = ActiveSet(jnp.where(is_near, multipliers, near.violated), is_near)
    return tree_where(infeasible, of_violation, ActiveSet(multipliers, constraints.working_set(multipliers)))


class _Near(NamedTuple):
    """Where each constraint is, relative to its limits. Each field has shape (m + n,)."""

    at_lower: jax.Array  # within the tolerance of the lower limit, or beyond it
    at_upper: jax.Array
    violated: jax.Array  # 1 if further than the tolerance above the upper limit, -1 if below the lower, and else 0


def _near_limits(
    point: Linearisation, constraints: Constraints, scaling: Scaling, space: Space, tolerance: float | jax.Array | None
) -> _Near:
    """A constraint is near a limit if, to first order, a negligible change of x would take it there.

    With a `tolerance`, that change is this fraction of the box: in any one variable if the Jacobian is dense, and
    in all of them at once if it is sparse.
    """
    radius = tolerances(point.x.dtype).step * scaling.reference if tolerance is None else tolerance * space.width
    if isinstance(point.jacobian, Sparse):
        distance = point.absolute().constraint_change(radius)
    else:
        changes = jnp.abs(_dense_normals(point, space)) * radius[None]
        distance = jnp.sum(changes, axis=1) if tolerance is None else jnp.max(changes, axis=1)
    lower_slack = constraints.value - constraints.lower
    upper_slack = constraints.upper - constraints.value
    return _Near(
        at_lower=lower_slack <= distance,
        at_upper=upper_slack <= distance,
        violated=1.0 * (upper_slack < -distance) - (lower_slack < -distance),
    )


def _release(
    guess: ActiveSet,
    estimate: jax.Array,
    may_be_negative: jax.Array,
    may_be_positive: jax.Array,
    max_magnitude: float | jax.Array = jnp.inf,
) -> ActiveSet:
    """Take the KKT system's `estimate` of the multipliers. One that is out of its range is clipped, and released."""
    lowest = jnp.where(may_be_negative, -max_magnitude, 0)
    highest = jnp.where(may_be_positive, max_magnitude, 0)
    in_range = (lowest <= estimate) & (estimate <= highest)
    multipliers = jnp.where(guess.working_set, jnp.clip(estimate, lowest, highest), guess.multipliers)
    return ActiveSet(multipliers, guess.working_set & in_range)


def _iterate(
    problem: PreparedProblem, params: PyTree, x: jax.Array, tolerance: float | jax.Array | None, infeasible: jax.Array
) -> ActiveSet:
    """Rounds of the rule, each with the Hessian of the last multipliers. The first start from the QP, if it is used."""
    space = space_at(problem, params)
    m = space.inequalities + space.equalities
    uses_qp = problem.sparsity is None or len(x) <= MAX_VARIABLES_FOR_QP
    qp_rounds = _QP_ROUNDS if uses_qp else 0
    linearisation = _lineariser(problem, params, x, space, as_dense=uses_qp)
    # The certificate does not apply to a minimum of the violation, or to an x known only to the caller's `tolerance`.
    certifiable = ~infeasible & (tolerance is None)

    def one_round(index: jax.Array, last: ActiveSet) -> ActiveSet:
        from_qp = index < qp_rounds
        from_all_near = index == qp_rounds
        previous = jnp.where(from_all_near, 0, last.multipliers)
        weights = jnp.concatenate([jnp.where(infeasible, 0.0, 1.0)[None], previous[:m]])
        point = linearisation(weights)
        constraints = constraints_at(x, point.values, space)
        scaling = scaling_at(point, previous, space)
        near = _near_limits(point, constraints, scaling, space, tolerance)
        equality = constraints.is_equality & ~infeasible
        near = _Near(
            at_lower=near.at_lower | equality,
            at_upper=near.at_upper | equality,
            violated=jnp.where(constraints.is_general & infeasible, near.violated, 0),
        )

        guess = jnp.where(from_all_near, _all_near(point, near, scaling, space), previous)
        if uses_qp:
            metric = _qp_metric(last.evidence, scaling, space, infeasible)
            qp = _qp_guess(point, constraints, near, scaling, space, metric, infeasible, tolerance is None)
            guess = jnp.where(from_qp, qp.multipliers, guess)

        factorise = dense.factorise if uses_qp else condensed.factorise
        examination = examine(point, guess, space, problem.smooth, factorise=factorise)
        multipliers = _release(
            ActiveSet(guess, examination.working_set),
            finite(examination.multipliers),
            may_be_negative=constraints.always_active | (guess < 0),
            may_be_positive=constraints.always_active | (guess > 0),
        ).multipliers
        working_set = constraints.working_set(multipliers)
        at_limit = examination.at_limit
        if uses_qp:
            refined = ~from_qp | (examination.sufficient & certifiable)
            multipliers = jnp.where(refined, multipliers, qp.multipliers + near.violated)
            working_set = jnp.where(from_qp, qp.working_set, working_set)
            # Away from a KKT point, Newton's step cannot show that a near constraint is inactive.
            at_limit |= ~(examination.kkt_point & certifiable)
        evidence = Evidence(
            at_lower=near.at_lower & at_limit,
            at_upper=near.at_upper & at_limit,
            point=point,
            weights=weights,
            examination=examination,
        )
        return ActiveSet(multipliers, working_set, evidence)

    def advance(carry: tuple[jax.Array, ActiveSet, ActiveSet]) -> tuple[jax.Array, ActiveSet, ActiveSet]:
        index, last, accepted = carry
        found = one_round(index, last)
        if not uses_qp:
            return index + 1, found, found
        # Only a certified answer replaces the QP's.
        return index + 1, found, tree_where((index < qp_rounds) | _certified(found), found, accepted)

    def continues(carry: tuple[jax.Array, ActiveSet, ActiveSet]) -> jax.Array:
        index, _, accepted = carry
        if not uses_qp:
            return index < _MAX_ROUNDS
        qp_failed = certifiable & ~_certified(accepted)
        return index < jnp.where(qp_failed, _MAX_ROUNDS, qp_rounds)

    with loops.varying_like(problem, params, x):
        empty = ActiveSet(jnp.zeros(m + len(x)), jnp.zeros(m + len(x), bool))
        shapes = jax.eval_shape(one_round, jnp.int32(0), empty)
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return loops.while_loop(continues, advance, (jnp.int32(0), zeros, zeros))[2]


def _certified(found: ActiveSet) -> jax.Array:
    assert found.evidence is not None
    return found.evidence.examination.sufficient


def _of_sparse_violation(problem: PreparedProblem, params: PyTree, x: jax.Array) -> ActiveSet:
    """The rule at a minimum of the violation, from all near constraints.

    The violation may have no curvature, so a diagonal metric replaces W, and λ is a least-squares estimate.
    """
    space = space_at(problem, params)
    n = len(x)
    values, _, jacobian = first_derivatives(problem, params, x)
    index = np.arange(n, dtype=np.int32)
    diagonal = Pattern(index, index, (n, n))
    point = Linearisation(
        x=x,
        values=values.at[0].set(0),
        gradient=jnp.zeros(n),
        jacobian=masked(finite(jacobian), None, space.continuous),
        hessian=Sparse(jnp.zeros(n), diagonal),
    )
    constraints = constraints_at(x, values, space)
    scaling = scaling_at(point, 1.0 * constraints.is_general, space)
    metric = Sparse(scaling.objective / scaling.variables**2, diagonal)
    near = _near_limits(point, constraints, scaling, space, tolerance=None)
    may_be_negative = near.at_lower | constraints.always_active
    may_be_positive = near.at_upper | constraints.always_active
    max_magnitude = jnp.where(constraints.is_general, 1, jnp.inf)

    def advance(carry: tuple[jax.Array, ActiveSet, jax.Array]) -> tuple[jax.Array, ActiveSet, jax.Array]:
        rounds, last, _ = carry
        factors = condensed.factorise(metric, point.jacobian, last.working_set, scaling.variables, scaling.objective)
        _, change = factors.solve(point.lagrangian_gradient(last.multipliers), 0 * last.multipliers)
        found = _release(last, last.multipliers + finite(change), may_be_negative, may_be_positive, max_magnitude)
        return rounds + 1, found, jnp.any(found.working_set != last.working_set)

    def continues(carry: tuple[jax.Array, ActiveSet, jax.Array]) -> jax.Array:
        rounds, _, any_released = carry
        return any_released & (rounds < _MAX_ROUNDS)

    guess = ActiveSet(near.violated, (may_be_negative | may_be_positive) & (near.violated == 0))
    return loops.while_loop(continues, advance, (jnp.int32(0), guess, jnp.bool(True)))[1]


def _lineariser(
    problem: PreparedProblem, params: PyTree, x: jax.Array, space: Space, as_dense: bool
) -> Callable[[jax.Array], Linearisation]:
    """The linearisation at x, as a function of the weights of f, g and h."""
    if not as_dense:
        return partial(linearise, problem, params, x, variables=space.continuous)
    values, jacobian = jacobian_at(problem, params, x)
    jacobian = finite(jacobian) * space.continuous[None]
    interior = off_bounds(x, space)

    def with_weights(weights: jax.Array) -> Linearisation:
        hessian = masked(finite(hessian_at(problem, params, x, weights)), interior, interior)
        return Linearisation(x, values, jacobian[0] * weights[0], jacobian[1:], hessian)

    return with_weights


def _dense_normals(point: Linearisation, space: Space) -> jax.Array:
    """A = [J; I], with zero columns for integer and fixed variables."""
    assert not isinstance(point.jacobian, Sparse)
    return jnp.concatenate([point.jacobian, jnp.diag(space.continuous * 1.0)])


def _all_near(point: Linearisation, near: _Near, scaling: Scaling, space: Space) -> jax.Array:
    """Multipliers of negligible magnitude, whose signs select each constraint that is near exactly one limit."""
    signed_eps = jnp.finfo(point.x.dtype).eps * (1.0 * near.at_upper - near.at_lower)
    if isinstance(point.jacobian, Sparse):
        return signed_eps
    norms = jnp.max(jnp.abs(_dense_normals(point, space)) * scaling.variables[None], axis=1)
    return signed_eps * safe_divide(scaling.objective, norms)


def _qp_metric(last: Evidence | None, scaling: Scaling, space: Space, infeasible: jax.Array) -> jax.Array:
    """B⁻¹, from the last round's Hessian if possible: only Newton's step tells if a near constraint will be reached."""
    identity = jnp.eye(len(scaling.variables))
    if last is None:
        return identity
    factors = last.examination.factors
    assert isinstance(factors, dense.DenseFactors)
    inverse_hessian = finite(factors.convex_inverse(scaling.variables * space.continuous)) * scaling.objective
    return jnp.where(factors.licq & factors.positive_curvature & ~infeasible, inverse_hessian, identity)


def _qp_guess(
    point: Linearisation,
    constraints: Constraints,
    near: _Near,
    scaling: Scaling,
    space: Space,
    metric: jax.Array,
    infeasible: jax.Array,
    true_slacks: bool,
) -> ActiveSet:
    """The QP's multipliers and working set. Violated constraints enter its gradient, and are not among them."""
    equality = constraints.is_equality & ~infeasible
    # With their true slacks, the nearer of two parallel constraints gets the multiplier.
    keeps_slack = ~equality & true_slacks
    to_lower = jnp.minimum(constraints.lower - constraints.value, 0) * keeps_slack
    to_upper = jnp.maximum(constraints.upper - constraints.value, 0) * keeps_slack
    lower = jnp.where(near.at_lower & (near.violated == 0), to_lower, -jnp.inf)
    upper = jnp.where(near.at_upper & (near.violated == 0), to_upper, jnp.inf)

    variable_scales = scaling.variables * space.continuous
    normals = _dense_normals(point, space)
    gradient = (point.gradient + matvec(normals.T, near.violated)) * variable_scales / scaling.objective
    normals *= variable_scales[None]
    norms = jnp.max(jnp.abs(normals), axis=1)
    # The QP needs finite penalties. Beyond this one, the gradient would be lost in rounding.
    largest_penalty = safe_divide(jnp.max(jnp.abs(gradient)), norms) / jnp.finfo(point.x.dtype).eps
    penalties = jnp.where(constraints.is_general & infeasible, 1 / scaling.objective, largest_penalty)

    solution = solve_qp(metric, gradient, normals, lower, upper, penalties)
    fixed = constraints.always_active & ~constraints.is_general
    return ActiveSet(
        multipliers=jnp.where(norms > 0, solution.multipliers * scaling.objective, 0),
        working_set=solution.active | equality | fixed,
    )
