"""What a solver has found out about the point that it reports, beside its `Status`.

There are m constraints g and h, and n variables. Saved trackers store the numbers of both enums.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop.model.space import Space
from jaxdcop.model.status import Status


class Cause(enum.IntEnum):
    """Tells apart the cases of one status that need different remedies."""

    NONE = 0
    NO_OPTIMALITY_TEST = 1  # the solver uses no derivatives
    UNCHECKED = 2  # the first-order conditions hold, and the second-order check has yet to be made
    ITERATION_LIMIT = 3
    NEGATIVE_CURVATURE = 4
    KINK = 5
    DERIVATIVES_NOT_FINITE = 6
    WRONG_SPARSITY = 7
    INVALID_BOUNDS = 8
    NEIGHBOURS_UNTRIED = 9  # x is certified for its integer values, and a neighbouring value may be better
    PROPOSES_NAN = 10  # a user's optimizer


class Role(enum.IntEnum):
    """The part that one constraint, or one variable or its bound, has in a failure."""

    NONE = 0
    DEPENDENT = 1  # it is active, and its gradient is a combination of those of other active constraints
    WEAKLY_ACTIVE = 2  # it is at its limit, with a multiplier of 0
    FLAT = 3  # the Lagrangian has no curvature along a direction that moves this variable
    NOT_STATIONARY = 4  # the gradient of the Lagrangian is among the largest in this variable
    AT_LIMIT = 5  # it holds with equality at an infeasible point


class Findings(NamedTuple):
    multipliers: jax.Array  # (m + n,) of g, h and x, positive at an upper limit; 0 without success
    cause: jax.Array  # () a `Cause`
    roles: jax.Array  # (m + n,) a `Role` for each
    check_evaluations: jax.Array  # () what the second-order check would cost, if the cause is UNCHECKED


def no_findings(space: Space, cause: Cause = Cause.NONE) -> Findings:
    size = space.inequalities + space.equalities + space.dimension
    return Findings(
        multipliers=jnp.zeros(size),
        cause=jnp.int32(cause.value),
        roles=jnp.zeros(size, jnp.int32),
        check_evaluations=jnp.int32(0),
    )


def is_success(status: jax.Array, cause: jax.Array) -> jax.Array:
    """Whether the point is feasible and satisfies the first-order conditions, with no known direction of descent."""
    solved = (status == Status.CONVERGED) | (status == Status.DEGENERATE) | (status == Status.ACCEPTABLE)
    return solved | (
        (status == Status.OUT_OF_BUDGET) & ((cause == Cause.UNCHECKED) | (cause == Cause.NEIGHBOURS_UNTRIED))
    )


@jax.tree_util.register_pytree_node_class
class Diagnosis:
    """What `Result.explain` and `Result.to_frame` read. Each array has the leading axes of the result.

    `index` is that of a pandas schedule. It is not part of the pytree, so results of different schedules have one
    structure, and a result whose environments `jax.tree.map` may have rearranged has no index.
    """

    def __init__(
        self,
        cause: jax.Array,
        roles: jax.Array,
        check_evaluations: jax.Array,
        violations: jax.Array,
        nearer_lower_bound: jax.Array,
    ) -> None:
        self.cause = cause
        self.roles = roles
        self.check_evaluations = check_evaluations
        self.violations = violations  # (m,) of each constraint; infinite if its value is not finite
        self.nearer_lower_bound = nearer_lower_bound  # (n,)
        self.index: object = None

    def tree_flatten(self) -> tuple[tuple[jax.Array, ...], None]:
        return (self.cause, self.roles, self.check_evaluations, self.violations, self.nearer_lower_bound), None

    @classmethod
    def tree_unflatten(cls, _: None, arrays: tuple[jax.Array, ...]) -> "Diagnosis":
        return cls(*arrays)
