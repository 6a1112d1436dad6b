"""Test problems and their schedules."""

from jaxdcop.benchmarks.cec.suite import cec2006
from jaxdcop.benchmarks.g24 import dynamic_g24
from jaxdcop.benchmarks.generalized_peaks import gmpb
from jaxdcop.benchmarks.hyperplane import moving_hyperplane
from jaxdcop.benchmarks.optima import reference_optima
from jaxdcop.benchmarks.peaks import moving_peaks
from jaxdcop.benchmarks.right_hand_sides import random_schedule

__all__ = ["cec2006", "dynamic_g24", "gmpb", "moving_hyperplane", "moving_peaks", "random_schedule", "reference_optima"]
