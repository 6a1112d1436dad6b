"""A result as text, as a table and as a plot."""

from collections import Counter
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxdcop._support.errors import InputError
from jaxdcop._support.tracers import is_traced
from jaxdcop.problem.variables import Variables
from jaxdcop.results.status import Status

if TYPE_CHECKING:
    from collections.abc import Sequence

    import pandas as pd
    from matplotlib.axes import Axes

    from jaxdcop.results.result import Result

_MAX_SHOWN = 12  # environments in the text, and variables in a plot
_MAX_MARKERS = 50  # a line through more environments has no markers, which would overlap
_COLUMNS = ("f", "violation", "feasible", "converged", "status", "evaluations", "changed", "success")
_STATUS_NAMES = np.array([status.name for status in Status])
# A violation below this many times ε ‖x‖∞ probably comes from an equality that is written as two inequalities.
_ROUNDING_FACTOR = 1000


def flat_points(result: "Result") -> tuple[Variables, np.ndarray]:
    """The structure of x, and its entries with the axes (run, environment, variable)."""
    if is_traced(result.f) or np.ndim(result.f) == 0:
        raise InputError("this needs a whole result with values, so call it outside jit, vmap and grad")
    batch_axes = result.f.ndim
    environments = result.f.shape[-1]
    runs = result.f.size // environments
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[batch_axes:], float), result.x)
    columns = [np.reshape(leaf, (runs, environments, -1)) for leaf in jax.tree.leaves(result.x)]
    return Variables.like(shapes), np.concatenate(columns, axis=-1)


def text(result: "Result") -> str:
    """The `repr` of a result. It must also work on one whose leaves a transformation has replaced."""
    arrays = jax.tree.leaves((result.x, result.f, result.violation, result.feasible, result.status))
    if is_traced(arrays) or not all(isinstance(array, jax.Array | np.ndarray) and array.size for array in arrays):
        return f"Result(x={result.x!r}, f={result.f!r}, ...)"
    has_status = result.status.dtype.kind == "i"
    if result.f.ndim == 0 or not has_status:
        status = Status(int(result.status)).name if has_status else result.status
        return f"Result(x={result.x}, f={result.f}, violation={result.violation}, status={status})"
    return _table(result)


def _table(result: "Result") -> str:
    _, x = flat_points(result)
    runs, environments, dimension = x.shape
    f = _by_run(result.f)
    violation = _by_run(result.violation)
    feasible = _by_run(result.feasible)
    status = _by_run(result.status)

    title = f"Result: {environments} environments, {dimension} variables"
    if runs > 1:
        title += f", medians and shares over {runs} runs"
    lines = [title, f"{'environment':>11} {'f':>14} {'violation':>10} {'feasible':>9}  status"]
    for t in range(min(environments, _MAX_SHOWN)):
        medians = f"{np.median(f[:, t]):>14.8g} {np.median(violation[:, t]):>10.3g}"
        lines.append(f"{t:>11} {medians} {feasible[:, t].mean():>9.0%}  {_status_summary(status[:, t])}")
    if environments > _MAX_SHOWN:
        lines.append(f"... and {environments - _MAX_SHOWN} more")

    if np.any((status == Status.INFEASIBLE) & is_rounding_error(violation, x)):
        lines.append("A violation is only a rounding error. If two inequalities fix one value, write an equality.")
    if np.any(status != Status.CONVERGED):
        lines.append("For the reasons and what to try: print(result.explain())")
    return "\n".join(lines)


def is_rounding_error(violation: np.ndarray, x: np.ndarray) -> np.ndarray:
    return violation <= _ROUNDING_FACTOR * np.finfo(x.dtype).eps * np.abs(x).max(axis=-1)


def _by_run(field: jax.Array) -> np.ndarray:
    """A field of a result with the axes (run, environment)."""
    return np.asarray(field).reshape(-1, field.shape[-1])


def _status_summary(statuses: np.ndarray) -> str:
    """The name of the runs' status; or if they differ, each name with its share."""
    counts = Counter(_STATUS_NAMES[statuses].tolist()).most_common()
    if len(counts) == 1:
        return counts[0][0]
    return ", ".join(f"{name} {count / len(statuses):.0%}" for name, count in counts)


def frame(result: "Result") -> "pd.DataFrame":
    """See `Result.to_frame`."""
    import pandas as pd

    variables, x = flat_points(result)
    run, environment = np.indices(x.shape[:2]).reshape(2, -1)
    columns = {"run": run} if result.f.ndim > 1 else {}
    columns["environment"] = environment
    columns |= {name: np.ravel(getattr(result, name)) for name in _COLUMNS}
    columns["status"] = _STATUS_NAMES[columns["status"]]
    columns |= dict(zip(variables.names(), x.reshape(len(run), -1).T, strict=True))
    index = result.diagnosis.index
    if index is not None and len(x) > 1:
        index = index[environment]
    return pd.DataFrame(columns, index=index)


def plot(result: "Result", axes: "Sequence[Axes] | None") -> "Sequence[Axes]":
    """See `Result.plot`."""
    import matplotlib.pyplot as plt
    from matplotlib.ticker import MaxNLocator

    variables, x = flat_points(result)
    if axes is None:
        _, axes = plt.subplots(2, 1, figsize=(8, 5.5), layout="constrained", sharex=True)
    f_axes = axes[0]
    x_axes = axes[1]

    median = _plot_median_and_range(f_axes, _by_run(result.f), "f")
    infeasible = np.flatnonzero(_by_run(result.feasible).mean(axis=0) <= 0.5)  # in at least half of the runs
    if infeasible.size:
        crosses = f_axes.plot(infeasible, median[infeasible], "x", color="black", markersize=9)
        f_axes.legend(crosses, ["infeasible"])
    f_axes.set(ylabel="f")

    for index, name in enumerate(variables.names()[:_MAX_SHOWN]):
        _plot_median_and_range(x_axes, x[..., index], name.replace("$", r"\$"))
    title = f"the first {_MAX_SHOWN} of {variables.size}" if variables.size > _MAX_SHOWN else None
    x_axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small", title=title)
    x_axes.set(xlabel="environment", ylabel="x")
    x_axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return axes


def _plot_median_and_range(axes: "Axes", values: np.ndarray, label: str) -> np.ndarray:
    """Draw values of shape (runs, environments), and return their median over the runs."""
    t = np.arange(values.shape[1])
    median = np.median(values, axis=0)
    marker = "o" if len(t) <= _MAX_MARKERS else ""
    (line,) = axes.plot(t, median, marker=marker, markersize=4, label=label)
    axes.fill_between(t, values.min(axis=0), values.max(axis=0), color=line.get_color(), alpha=0.2, linewidth=0)
    return median
