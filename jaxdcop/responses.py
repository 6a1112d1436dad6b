"""The built-in responses to a change. In a solver's name, each is written in lower case, as in "mode:carry"."""

from jaxdcop.change.responses import Carry, Restart, Sensitivity
from jaxdcop.change.standard import Hypermutation, Immigrants, Memory, Prediction

__all__ = ["Carry", "Hypermutation", "Immigrants", "Memory", "Prediction", "Restart", "Sensitivity"]
