"""A value for each constraint and bound, in the structures that the user gave them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.trees import PyTree
from jaxdcop.model.prepared import PreparedProblem
from jaxdcop.model.space import Space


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
