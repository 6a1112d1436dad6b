"""Measures, statistical tests, plots and reports of a study's results."""

from jaxdcop.analysis.animation import animate
from jaxdcop.analysis.distributions import plot_ecdf, plot_runs
from jaxdcop.analysis.plots import plot_convergence, plot_move, plot_ranks
from jaxdcop.analysis.reporting import report
from jaxdcop.analysis.scores import detection, measures, normalised_score
from jaxdcop.analysis.statistics import compare, friedman
from jaxdcop.analysis.tables import table

__all__ = [
    "animate",
    "compare",
    "detection",
    "friedman",
    "measures",
    "normalised_score",
    "plot_convergence",
    "plot_ecdf",
    "plot_move",
    "plot_ranks",
    "plot_runs",
    "report",
    "table",
]
