"""A value for each constraint and bound, in the structures that the user gave them."""

from typing import NamedTuple

from jaxdcop._support.trees import AnyArray, PyTree
from jaxdcop.model.prepared import PreparedProblem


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


def per_constraint(problem: PreparedProblem, of_g_and_h: AnyArray, lower: AnyArray, upper: AnyArray) -> PerConstraint:
    """From arrays whose last axis runs over g and h, or over the variables."""
    return PerConstraint(
        inequalities=problem.constraints.inequalities.unravel(of_g_and_h[..., : problem.inequalities]),
        equalities=problem.constraints.equalities.unravel(of_g_and_h[..., problem.inequalities :]),
        lower=problem.variables.unravel(lower),
        upper=problem.variables.unravel(upper),
    )


def multipliers_by_constraint(problem: PreparedProblem, multipliers: AnyArray) -> PerConstraint:
    """From multipliers whose last axis runs over g, h and x. One of x is positive at its upper bound."""
    count = problem.inequalities + problem.equalities
    of_bounds = multipliers[..., count:]
    return per_constraint(problem, multipliers[..., :count], (-of_bounds).clip(0), of_bounds.clip(0))
