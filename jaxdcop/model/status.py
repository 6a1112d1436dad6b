"""Why a solve ended."""

import enum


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
