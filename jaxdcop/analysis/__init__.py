"""Measures, statistical tests, plots and reports of a study's results."""

from jaxdcop.analysis.plots import plot_convergence, plot_move, plot_ranks
from jaxdcop.analysis.reporting import report
from jaxdcop.analysis.scores import detection, measures, normalised_score
from jaxdcop.analysis.statistics import compare, friedman

__all__ = [
    "compare",
    "detection",
    "friedman",
    "measures",
    "normalised_score",
    "plot_convergence",
    "plot_move",
    "plot_ranks",
    "report",
]
