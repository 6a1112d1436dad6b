"""The built-in responses to a change. In a solver's name, each is written in lower case, as in "mode:carry"."""

from jaxdcop.change.responses import Carry, Restart, Sensitivity

__all__ = ["Carry", "Restart", "Sensitivity"]
