"""Plots of convergence across changes, of the response to a change in two dimensions, and of mean ranks."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxdcop._support.errors import InputError
from jaxdcop._support.trees import PyTree
from jaxdcop.analysis.scores import References
from jaxdcop.analysis.statistics import Ranking
from jaxdcop.methods.solver import Solver
from jaxdcop.problem.problem import Problem
from jaxdcop.studies.outcomes import Fields, Results
from jaxdcop.studies.snapshot import Snapshot, Window, move_snapshot

# Okabe and Ito's palette, which colour-blind readers can tell apart. Markers differ too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>P"
FEASIBLE_COLOUR = "#CFE6F5"
_NO_OPTIMUM_COLOUR = "0.92"
_SENSITIVE_LINE: dict[str, Any] = {"color": "black", "linewidth": 2}
_OTHER_LINE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8}
# Errors are clipped, since a logarithmic axis can show neither 0 nor infinity.
_SMALLEST_ERROR = 1e-9  # relative to max(1, |f*|)
_LARGEST_ERROR = 1e30
# More than this would clutter the plot of a long schedule.
_MARKERS_PER_LINE = 30
_MOST_CHANGE_LINES = 50


def escaped(name: object) -> str:
    """A name that Matplotlib will not read as mathematics."""
    return str(name).replace("$", r"\$")


def new_axes(size: tuple[float, float], columns: int = 1) -> Any:
    """One `Axes`, or an array of several."""
    import matplotlib.pyplot as plt  # only here: a report needs no display

    _, axes = plt.subplots(1, columns, figsize=size, layout="constrained", sharex=True, sharey=True)
    return axes


def solver_style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "marker": _MARKERS[index % len(_MARKERS)], "markersize": 4}


def convergence_legend(solvers: Sequence[str]) -> dict[str, Any]:
    """The arguments of Matplotlib's `legend`, for one or several plots by `plot_convergence`."""
    solver_lines = [Line2D([], [], **solver_style(index)) for index in range(len(solvers))]
    return {
        "handles": [*solver_lines, Line2D([], [], color="0.3", linestyle=":"), Patch(color=_NO_OPTIMUM_COLOUR)],
        "labels": [*map(escaped, solvers), "most runs infeasible", "no optimum"],
        "frameon": False,
    }


def plot_convergence(
    results: Results,
    problem: str,
    *,
    solvers: Sequence[str] | None = None,
    evaluations: int | None = None,
    ax: Axes | None = None,
    legend: bool = True,
) -> Axes:
    """Plot the error |f - f*| of the best point so far against evaluations, through all environments.

    The line is the median over runs, and the band lies between the quartiles. The line is dotted where most runs are
    infeasible.

    Args:
        results: a study's results, which must have a history.
        problem: the problem's name.
        solvers: the labels of the solvers to show; by default all.
        evaluations: the budget to show; by default the largest.
        ax: the axes to draw on; by default those of a new figure.
        legend: whether to add a legend.

    Returns:
        The axes.

    Examples:
        >>> import jaxdcop as jd
        >>> import matplotlib.pyplot as plt
        >>> results = jd.run("g06,g24", runs=5, evaluations=200, chunk=2, progress=False)
        >>> ax = plot_convergence(results, "g24")
        >>> ax.get_title(), ax.get_yscale()
        ('g24', 'log')
        >>> plt.close(ax.figure)
    """
    solvers = solvers or results.solvers
    budget = results.evaluations[-1] if evaluations is None else evaluations
    fields_by_solver = [results.arrays(problem, solver, budget) for solver in solvers]
    if not results.manifest["history"]:
        raise InputError("this study kept no history (history = 0), so it has no convergence to plot")
    references = References(results)
    optima = [references.of(problem, results._configuration(solver, budget)).f for solver in solvers]
    has_no_optimum = np.isnan(np.concatenate(optima)).all(axis=0)
    environments = len(has_no_optimum)
    budget = max(budget, *(int(fields["spent"].max()) for fields in fields_by_solver))  # a solver may have had none

    ax = ax or new_axes((9, 3.8))
    for index, (fields, optimum) in enumerate(zip(fields_by_solver, optima, strict=True)):
        _draw_errors(ax, fields, optimum, budget, solver_style(index))
    for t in np.flatnonzero(has_no_optimum).tolist():
        ax.axvspan(t * budget, (t + 1) * budget, color=_NO_OPTIMUM_COLOUR, linewidth=0, zorder=0)
    if environments <= _MOST_CHANGE_LINES:
        for t in range(1, environments):
            ax.axvline(t * budget, color="0.8", linewidth=0.8, zorder=0)
    if not has_no_optimum.all():
        ax.set_yscale("log")
    ax.set(xlim=(0, 1.01 * environments * budget), xlabel="evaluations", ylabel="|f − f*|", title=escaped(problem))
    if legend:
        ax.legend(**convergence_legend(solvers), loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def _draw_errors(ax: Axes, fields: Fields, optimum: np.ndarray, budget: int, style: dict[str, Any]) -> None:
    """One solver's median and quartiles. The histories have axes (run, environment, point)."""
    _, environments, points = fields["history_f"].shape
    f = np.nan_to_num(fields["history_f"], nan=np.inf, posinf=1e300)
    optimum = optimum[..., None]
    smallest_error = _SMALLEST_ERROR * np.maximum(1, np.abs(optimum))
    error = np.clip(np.abs(f - optimum), smallest_error, _LARGEST_ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of an environment that has an optimum in no run
        lower, median, upper = map(_joined, np.nanquantile(error, [0.25, 0.5, 0.75], axis=0))
    evaluations = _joined(np.arange(environments)[:, None] * budget + fields["history_evaluations"][0])
    mostly_infeasible = _joined(np.mean(fields["history_violation"] > 0, axis=0) > 0.5)

    environment_ends = np.arange(points - 1, len(evaluations), points + 1)
    marked = environment_ends[:: max(1, environments // _MARKERS_PER_LINE)]
    ax.fill_between(evaluations, lower, upper, color=style["color"], alpha=0.15, linewidth=0)
    # A solid line covers the dotted one wherever at least half of the runs are feasible.
    ax.plot(evaluations, median, linestyle=":", linewidth=1.2, markevery=marked.tolist(), **style)
    ax.plot(evaluations, np.where(mostly_infeasible == 0, median, np.nan), linewidth=1.6, color=style["color"])


def _joined(values: np.ndarray) -> np.ndarray:
    """Flatten (environment, point), with a NaN after each environment to break the line at the change."""
    return np.pad(np.asarray(values, float), [(0, 0), (0, 1)], constant_values=np.nan).ravel()


def plot_move(
    problem: Problem,
    schedule: PyTree,
    *,
    solver: Solver | str = "mode",
    evaluations: int = 1000,
    seed: int = 0,
    window: Window | None = None,
    axes: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """Plot the population and the feasible region before and after the last change of a problem in two variables.

    Args:
        problem: a problem with two variables.
        schedule: at least two environments. All but the last are solved first.
        solver: a solver with a population, or its name.
        evaluations: the budget of each environment.
        seed: the seed of the solver's random numbers.
        window: the corners `(lower, upper)` of the region to show; by default it frames the population.
        axes: two axes to draw on; by default those of a new figure.

    Returns:
        The two axes: before the change, and after the change and the solver's response.

    Examples:
        >>> import jaxdcop as jd
        >>> import matplotlib.pyplot as plt
        >>> schedule = np.array([[0.0, 0.0], [-0.5, -0.5]])
        >>> before, after = plot_move(jd.benchmarks.cec2006("g24"), schedule, evaluations=500)
        >>> before.get_title()
        'Before the change'
        >>> plt.close(before.figure)
    """
    snapshot = move_snapshot(problem, schedule, solver, evaluations, seed, window)
    if axes is None:
        axes = new_axes((9, 4.4), columns=2)
    before, after = axes
    old_population, new_population = snapshot.populations
    is_old_member = (new_population[:, None] == old_population[None]).all(axis=2).any(axis=1)
    _draw_population(before, snapshot, 0, np.zeros(len(old_population), bool), "Before the change")
    _draw_population(after, snapshot, 1, ~is_old_member, "After the change and the response")
    handles = {
        "feasible": Patch(color=FEASIBLE_COLOUR),
        "sensitive constraint": Line2D([], [], **_SENSITIVE_LINE),
        "other constraint": Line2D([], [], **_OTHER_LINE),
        "member": Line2D([], [], color=COLOURS[0], marker="o", linestyle="", markersize=4),
        "moved member": Line2D([], [], color=COLOURS[1], marker="^", linestyle=""),
        "old best": Line2D([], [], color=COLOURS[4], marker="*", markeredgecolor="black", linestyle="", markersize=11),
    }
    before.figure.legend(
        list(handles.values()), list(handles), loc="outside lower center", ncols=6, frameon=False, fontsize=9
    )
    return axes


def _draw_population(ax: Axes, snapshot: Snapshot, panel: int, moved: np.ndarray, title: str) -> None:
    """Panel 0 is before the change, and panel 1 after it. `moved` marks the members to highlight."""
    x1, x2 = snapshot.grid
    ax.contourf(x1, x2, snapshot.feasible[panel], levels=[0.5, 1.5], colors=[FEASIBLE_COLOUR])
    for g, sensitive in zip(snapshot.inequalities[panel].transpose(2, 0, 1), snapshot.sensitive, strict=True):
        boundary_is_visible = np.nanmin(g) < 0 < np.nanmax(g)
        if boundary_is_visible:
            line = _SENSITIVE_LINE if sensitive else _OTHER_LINE
            ax.contour(x1, x2, g, levels=[0], colors=line["color"], linewidths=line["linewidth"])
    population = snapshot.populations[panel]
    ax.scatter(population[~moved, 0], population[~moved, 1], s=14, color=COLOURS[0])
    ax.scatter(population[moved, 0], population[moved, 1], s=22, color=COLOURS[1], marker="^")
    ax.scatter(snapshot.best[0], snapshot.best[1], s=150, marker="*", color=COLOURS[4], edgecolor="black", zorder=3)
    ax.set(title=title, xlabel="$x_1$", ylabel="$x_2$", xlim=x1[0, [0, -1]], ylim=x2[[0, -1], 0])


def plot_ranks(ranking: Ranking, *, ax: Axes | None = None) -> Axes:
    """Plot mean ranks with bars as long as the critical difference. Solvers differ if their bars do not overlap.

    Args:
        ranking: the result of `friedman`.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import jaxdcop as jd
        >>> import matplotlib.pyplot as plt
        >>> import pandas as pd
        >>> table = pd.DataFrame({"solver": ["a", "b", "c"], "problem": "p", "f": [1, 2, 3], "violation": 0})
        >>> ax = plot_ranks(jd.analysis.friedman(table))
        >>> [label.get_text() for label in ax.get_yticklabels()]  # from the bottom up
        ['c', 'b', 'a']
        >>> plt.close(ax.figure)
    """
    ranks = ranking.mean_ranks.sort_values(ascending=False)
    ax = ax or new_axes((7, 1.2 + 0.32 * len(ranks)))
    ax.errorbar(ranks, range(len(ranks)), xerr=ranking.critical_difference / 2, fmt="o", color=COLOURS[0], capsize=3)
    ax.set_yticks(range(len(ranks)), [escaped(name) for name in ranks.index])
    ax.set(xlabel="mean rank (lower is better)", ylim=(-0.6, len(ranks) - 0.4))
    ax.grid(axis="x", color="0.9")
    return ax
