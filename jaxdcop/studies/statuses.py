"""`status` and `success` in a study's results, including those of format 1, which did not store them."""

from typing import TYPE_CHECKING

import numpy as np

from jaxdcop._support.errors import InputError
from jaxdcop.problem.space import DIVERGENCE_LIMIT
from jaxdcop.results.status import Status

if TYPE_CHECKING:
    import pandas as pd

UNKNOWN = -1
_NAMES = np.array([*(status.name for status in Status), "UNKNOWN"])
# Those of releases 0.1 and 0.2 that have no test of optimality, and so never have success.
_DERIVATIVE_FREE = ("mode", "de1", "de2", "shade", "ga-mpc", "dycode", "cpso", "niching")


def derived(fields: dict[str, np.ndarray], optimizer: str | None) -> dict[str, np.ndarray]:
    """What the other fields of format 1 show of `status` and `success`, for the optimizer of this name."""
    converged = fields["converged"].astype(bool)
    status = np.full(fields["f"].shape, UNKNOWN, np.int32)
    if optimizer in _DERIVATIVE_FREE:
        status[~fields["feasible"]] = Status.INFEASIBLE
        # UNBOUNDED depended on a typical f that was not stored. It needs a negative f, and a huge f or x.
        largest = np.maximum(np.abs(fields["x"]).max(axis=-1), np.abs(fields["f"]))
        may_be_unbounded = (fields["f"] < 0) & (largest >= DIVERGENCE_LIMIT)
        status[fields["feasible"] & ~may_be_unbounded] = Status.OUT_OF_BUDGET
    status[~np.isfinite(fields["violation"])] = Status.NOT_FINITE
    status[converged] = Status.CONVERGED
    return {"status": status, "success": converged}


def as_columns(status: np.ndarray, success: np.ndarray) -> dict[str, np.ndarray]:
    """The status by its name, and `success` with None where it is unknown."""
    if np.any((status < UNKNOWN) | (status >= len(Status))):
        raise InputError(f"the results have a status that this release does not know: {status.min()} to {status.max()}")
    is_unknown = status == UNKNOWN
    return {"status": _NAMES[status], "success": np.where(is_unknown, None, success) if is_unknown.any() else success}  # type: ignore[call-overload]


def shares(frame: "pd.DataFrame", keys: list[str]) -> "pd.DataFrame":
    """For each group of a study's table, the `success rate` and the share of each status that occurs anywhere."""
    occurring = [name for name in _NAMES.tolist() if (frame.status == name).any()]
    indicators = {"success rate": frame.success.astype(float)} | {name: frame.status == name for name in occurring}
    return frame[keys].assign(**indicators).groupby(keys, sort=False).mean(skipna=False)
