"""Test problems and their schedules."""

from jaxdcop.benchmarks.cec import cec2006
from jaxdcop.benchmarks.peaks import moving_peaks
from jaxdcop.benchmarks.reference import reference_optima
from jaxdcop.benchmarks.schedules import random_schedule

__all__ = ["cec2006", "moving_peaks", "random_schedule", "reference_optima"]
