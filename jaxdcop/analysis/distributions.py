"""Plots of how results vary: box plots over runs, and the share of targets reached against evaluations."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from jaxdcop._support.errors import InputError
from jaxdcop.analysis.plots import escaped, new_axes, solver_style
from jaxdcop.analysis.scores import SOLVED_WITHIN, Measure, References, by_run, chosen, default_measure, measure_name
from jaxdcop.studies.description import HOW_TO_KNOW_OPTIMA
from jaxdcop.studies.outcomes import Fields, Results

_TARGETS = np.geomspace(1, SOLVED_WITHIN, 21)  # five for each power of ten
_LOGARITHMIC_FROM = 100  # the ratio of the largest value to the least


def plot_runs(
    results: Results,
    problem: str | None = None,
    measure: Measure | None = None,
    *,
    solvers: Sequence[str] | None = None,
    evaluations: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a measure over the runs, as a box for each solver. Infinite values are left out.

    Args:
        results: a study's results.
        problem: the problem's name. It may be left out if the study has only one.
        measure: as for `table`.
        solvers: the labels of the solvers to show; by default all.
        evaluations: the budget to show; by default the largest.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import jaxdcop as jd
        >>> import matplotlib.pyplot as plt
        >>> results = jd.run("g06,g24", runs=5, evaluations=200, chunk=2, progress=False)
        >>> ax = plot_runs(results, "g24", "recovery rate")
        >>> ax.get_xlabel()
        'recovery rate'
        >>> plt.close(ax.figure)
    """
    problems, solvers = chosen(results, problem, solvers)
    if len(problems) > 1:
        raise InputError(f"say which problem to plot: {', '.join(problems)}")
    measure = default_measure(results, problems, solvers) if measure is None else measure
    budget = results.evaluations[-1] if evaluations is None else evaluations
    (values,) = by_run(results, measure, problems, solvers, budget).values()
    finite = [column[np.isfinite(column)] for column in values.to_numpy().T]

    ax = ax or new_axes((7, 1.2 + 0.35 * len(solvers)))
    for index, column in enumerate(finite):
        colour = solver_style(index)["color"]
        ax.boxplot(
            column,
            positions=[-index],
            widths=0.6,
            orientation="horizontal",
            manage_ticks=False,
            patch_artist=True,
            boxprops={"facecolor": (colour, 0.35), "edgecolor": colour},
            medianprops={"color": "black"},
            flierprops={"markeredgecolor": colour, "markersize": 3},
        )
    everything = np.concatenate(finite)
    if everything.size and 0 < _LOGARITHMIC_FROM * everything.min() < everything.max():
        ax.set_xscale("log")
    else:
        ax.locator_params(axis="x", nbins=5)  # so that long labels do not touch in a small panel
    ax.set_yticks(-np.arange(len(solvers)), map(escaped, solvers))
    label = measure_name(measure).removeprefix("the ")
    ax.set(title=escaped(problems[0]), xlabel=escaped(label), ylim=(0.5 - len(solvers), 0.5))
    ax.grid(axis="x", color="0.9")
    return ax


def plot_ecdf(
    results: Results,
    problems: Sequence[str] | None = None,
    *,
    solvers: Sequence[str] | None = None,
    evaluations: int | None = None,
    targets: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the share of targets that have been reached, against the evaluations since the last change.

    This is the empirical cumulative distribution function (ECDF) of the time to a target. Each run has the same targets
    in each environment that has an optimum f*. It has reached a target τ once it has a feasible point with
    f - f* <= τ max(1, |f*|). The curves have a step for each point of the study's `history`.

    Args:
        results: a study's results, which must have a history.
        problems: the names of the problems to pool; by default all.
        solvers: the labels of the solvers to show; by default all.
        evaluations: the budget to show; by default the largest.
        targets: the values of τ; by default 21, from 1 to 1e-4.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import jaxdcop as jd
        >>> import matplotlib.pyplot as plt
        >>> results = jd.run("g06,g24", runs=5, evaluations=200, chunk=2, progress=False)
        >>> ax = plot_ecdf(results)
        >>> ax.lines[0].get_xdata().tolist()
        [0, 100, 200]
        >>> plt.close(ax.figure)
    """
    problems, solvers = chosen(results, problems, solvers)
    if not results.manifest["history"]:
        raise InputError("this study kept no history (history = 0), so it does not show when a target was reached")
    targets = np.sort(np.ravel(_TARGETS if targets is None else targets).astype(float))
    if not targets.size or np.isnan(targets).any():
        raise InputError(f"targets must be one or more numbers, got {targets}")
    budget = results.evaluations[-1] if evaluations is None else evaluations
    references = References(results)

    curves = []
    for solver in solvers:
        configuration = results._configuration(solver, budget)
        each = [
            _newly_reached(results.arrays(problem, *configuration), references.of(problem, configuration).f, targets)
            for problem in problems
        ]
        spent, counts = (np.concatenate(part) for part in zip(*each, strict=True))
        if not len(counts):
            raise InputError(f"the targets need optima, and no problem has any. {HOW_TO_KNOW_OPTIMA}")
        moments, index = np.unique(np.append([0], spent), return_inverse=True)
        curves.append((moments, np.cumsum(np.bincount(index, np.append([0], counts))) / (len(counts) * len(targets))))

    ax = ax or new_axes((8, 3.8))
    end = max(moments[-1] for moments, _ in curves)
    lines: list[Line2D] = []
    for number, (moments, shares) in enumerate(curves):
        if moments[-1] < end:  # a solver that has stopped keeps what it has reached
            moments, shares = np.append(moments, end), np.append(shares, shares[-1])
        lines += ax.step(moments, shares, where="post", markevery=0.1, **solver_style(number))
    ax.set(
        xlabel="evaluations since the change", ylabel="share of targets reached", xlim=(0, 1.02 * end), ylim=(0, 1.02)
    )
    ax.legend(lines, list(map(escaped, solvers)), loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    ax.grid(color="0.9")
    return ax


def _newly_reached(fields: Fields, optimum: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each environment with an optimum and each point of its history: the evaluations, and the new targets."""
    known = ~np.isnan(optimum)
    optimum = optimum[known, None]
    errors = (fields["history_f"][known] - optimum) / np.maximum(1, np.abs(optimum))
    errors = np.where(fields["history_violation"][known] == 0, errors, np.inf)
    reached = np.maximum.accumulate(len(targets) - np.searchsorted(targets, errors), axis=1)
    return fields["history_evaluations"][known], np.diff(reached, axis=1, prepend=0)
