"""What `solve` returns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.trees import PyTree
from jaxdcop.problem.points import Population
from jaxdcop.problem.prepared import PreparedProblem
from jaxdcop.problem.space import Space
from jaxdcop.results import display, explanation
from jaxdcop.results.status import Diagnosis

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# ----------------------------------------------------------------------------------------------------------------------
# A value for each constraint and bound, in the structures that the user gave them.


class PerConstraint(NamedTuple):
    """A value for each constraint and bound.

    Attributes:
        inequalities: one for each entry of g, in the structure and shape of g.
        equalities: the same for h.
        lower: one for each lower bound, in the structure and shape of x.
        upper: the same for the upper bounds.
    """

    inequalities: PyTree
    equalities: PyTree
    lower: PyTree
    upper: PyTree


def split(of_g_and_h: jax.Array, lower: jax.Array, upper: jax.Array, space: Space) -> PerConstraint:
    """As four vectors."""
    return PerConstraint(of_g_and_h[: space.inequalities], of_g_and_h[space.inequalities :], lower, upper)


def split_multipliers(multipliers: jax.Array, space: Space) -> PerConstraint:
    """As four vectors, from one over g, h and x, in which a variable's multiplier is positive at its upper bound."""
    of_g_and_h, of_bounds = jnp.split(multipliers, [space.inequalities + space.equalities])
    return split(of_g_and_h, jnp.maximum(-of_bounds, 0), jnp.maximum(of_bounds, 0), space)


def structured(vectors: PerConstraint, problem: PreparedProblem) -> PerConstraint:
    """In the structures of g, h and x. The vectors may have leading axes."""
    trees = (*problem.constraints, problem.variables, problem.variables)
    return PerConstraint(*(tree.unravel(vector) for tree, vector in zip(trees, vectors, strict=True)))


class History(NamedTuple):
    """The best point so far, at H evenly spaced moments of an environment. Each field has a last axis of length H.

    For `newton`, the moments are the ends of its first H − 1 iterations, and of its last.

    Attributes:
        f: its objective value.
        violation: its violation.
        evaluations: how many evaluations the environment had spent by then.
    """

    f: jax.Array
    violation: jax.Array
    evaluations: jax.Array


class Report(NamedTuple):
    """The state of a search after a step, for the log and the callback."""

    best: Population  # of this environment
    iterate: Population  # the point that the log shows; the best one, unless the method has a single iterate
    optimality_error: jax.Array  # the max norm of the gradient of the Lagrangian, or NaN
    evaluations: jax.Array  # in this environment


class Result(NamedTuple):
    """The outcome of each of T environments, for a problem with D variables and K inequalities.

    A field has shape (T,) unless it says otherwise. With `runs=N`, every array has one more leading axis, of length N.
    Read fields by name, as more may be added.

    Attributes:
        x: the best point, shape (T, D); or with the structure of the problem's `x0`, each leaf with that first axis.
        f: its objective value.
        violation: its violation; infinite if no point had finite values.
        feasible: whether the violation is 0.
        converged: whether x is a certified strict local minimum, so that derivatives can be trusted.
        evaluations: how many evaluations were spent.
        changed: whether a change was detected.
        sensitive: a mask of the inequalities that were sensitive at that change, shape (T, K). See
            `sensitive_constraints`.
        alarms: how many changes were detected. It is above 1 only with `announced=False`.
        delay: the evaluations spent up to the first detection, or -1 without one.
        history: the best point so far at H moments of each environment, with fields of shape (T, H). They are
            evenly spaced, except that those of `newton` are the ends of its first H − 1 iterations and of its last.
        status: why the search ended, as the integer of a `Status`.
        success: whether x is feasible and satisfies the first-order conditions, with no direction of descent found.
            It is always false for a solver that uses no derivatives, since such a solver cannot tell.
        multipliers: the Lagrange multipliers `inequalities`, `equalities`, `lower` and `upper`, as in `sensitivity`.
            They have the structures of g, h and x, with a leading axis of length T. They are NaN without `success`,
            and count as constants under differentiation.
        diagnosis: what `explain` reads. Its contents are private.
        state: pass it to `solve` to go on with more environments. Its contents are private.

    Examples:
        >>> import jaxdcop as jd
        >>> problem = jd.Problem(lambda x, p: (x[0] - 2) ** 2, inequalities=lambda x, p: x - p, bounds=([-5.0], [5.0]))
        >>> result = jd.solve(problem, [1.0, 3.0], key=jax.random.key(0))
        >>> result.f.round(3).tolist(), result.feasible.tolist()
        ([1.0, 0.0], [True, True])
    """

    x: PyTree
    f: jax.Array
    violation: jax.Array
    feasible: jax.Array
    converged: jax.Array
    evaluations: jax.Array
    changed: jax.Array
    sensitive: jax.Array
    alarms: jax.Array
    delay: jax.Array
    history: History
    status: jax.Array
    success: jax.Array
    multipliers: PerConstraint
    diagnosis: Diagnosis
    state: PyTree

    def explain(self) -> str:
        """Say why each environment that is not `CONVERGED` ended as it did.

        Returns:
            Text that names the condition that failed, the constraints or variables involved, and what to try.

        Examples:
            >>> import jaxdcop as jd
            >>> problem = jd.Problem(
            ...     lambda x, p: (x[0] - 2) ** 2, inequalities=lambda x, p: x - p, bounds=([-5.0], [5.0])
            ... )
            >>> print(jd.solve(problem, [1.0, -6.0], key=jax.random.key(0)).explain())
            Environment 1: INFEASIBLE
              No feasible point was found. x is at a local minimum of the violation.
              Violated: inequalities[0] by 1.
              At their limits: the lower bound of x[0].
              Relax one of these. If the constraints are not convex, another x0 may lead to a feasible point.
        """
        return explanation.explain(self)

    def to_frame(self) -> "pd.DataFrame":
        """Convert the result to a table.

        Returns:
            A DataFrame with a row for each run and environment, the status by name, and a column for each variable.
            If the schedule was a DataFrame, the table has its index.

        Examples:
            >>> import jaxdcop as jd
            >>> problem = jd.Problem(
            ...     lambda x, p: (x[0] - 2) ** 2, inequalities=lambda x, p: x - p, bounds=([-5.0], [5.0])
            ... )
            >>> table = jd.solve(problem, [1.0, 3.0], key=jax.random.key(0)).to_frame()
            >>> table["x[0]"].round(3).tolist()
            [1.0, 2.0]
        """
        return display.frame(self)

    def plot(self, axes: "Sequence[Axes] | None" = None) -> "Sequence[Axes]":
        """Plot f and x against the environment. Of several runs, it shows the median and the range.

        Args:
            axes: two Matplotlib axes, for f and for x. By default, those of a new figure.

        Returns:
            The two axes.

        Examples:
            >>> import jaxdcop as jd
            >>> problem = jd.Problem(
            ...     lambda x, p: (x[0] - 2) ** 2, inequalities=lambda x, p: x - p, bounds=([-5.0], [5.0])
            ... )
            >>> axes = jd.solve(problem, [1.0, 3.0], key=jax.random.key(0)).plot()
            >>> [each.get_ylabel() for each in axes]
            ['f', 'x']
        """
        return display.plot(self, axes)

    def __repr__(self) -> str:
        return display.text(self)
