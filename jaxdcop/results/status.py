"""Why a solve ended."""

import enum
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop.problem.space import Space

if TYPE_CHECKING:
    import pandas as pd


class Status(enum.IntEnum):
    """Why the search of an environment ended, and so what to do next. `Result.explain` gives the details.

    Attributes:
        CONVERGED: x is a certified strict local minimum, and its derivatives can be trusted.
        DEGENERATE: x is a solution, but its derivatives cannot be trusted. It has linearly dependent or weakly
            active constraints, or a direction in which f is flat.
        OUT_OF_BUDGET: x is not known to be optimal. Raise `evaluations` or `iterations`, or go on from `state`.
        STALLED: the local search could not go on from x. Look for a kink, noise, or too little precision.
        INFEASIBLE: nothing feasible was found, and x has the least violation. For `newton` and `hybrid`, that is a
            local minimum of the violation.
        UNBOUNDED: f decreases without limit. Add the bound or constraint that is missing.
        NOT_FINITE: no point had finite values, or traced bounds were invalid.
        STOPPED: a `callback` or a `time_limit` ended the search.
        ACCEPTABLE: f is within the solver's `accuracy` of a local minimum, by its estimate. x is not certified.

    Examples:
        A result holds each status as an integer.

        >>> import jax.numpy as jnp
        >>> [Status(code).name for code in jnp.array([0, 4])]
        ['CONVERGED', 'INFEASIBLE']
    """

    CONVERGED = 0
    DEGENERATE = 1
    OUT_OF_BUDGET = 2
    STALLED = 3
    INFEASIBLE = 4
    UNBOUNDED = 5
    NOT_FINITE = 6
    STOPPED = 7
    ACCEPTABLE = 8

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """So that `Status(result.status[0])` works: a JAX array cannot be looked up by its hash."""
        return cls(value.item()) if getattr(value, "shape", None) == () else None  # type: ignore[attr-defined]


# ----------------------------------------------------------------------------------------------------------------------
# What a solver has found out about the point that it reports, beside its `Status`.
#
# There are m constraints g and h, and n variables. Saved trackers store the numbers of both enums.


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
        self.index: pd.Index | None = None

    def tree_flatten(self) -> tuple[tuple[jax.Array, ...], None]:
        return (self.cause, self.roles, self.check_evaluations, self.violations, self.nearer_lower_bound), None

    @classmethod
    def tree_unflatten(cls, _: None, arrays: tuple[jax.Array, ...]) -> "Diagnosis":
        return cls(*arrays)
