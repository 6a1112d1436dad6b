"""The optimizers. A name such as "mode" selects one with its default settings, and its class takes other settings."""

from jaxdcop.optimizers.base import Optimizer
from jaxdcop.optimizers.cpso import CPSO
from jaxdcop.optimizers.dycode import DyCODE
from jaxdcop.optimizers.evosax import from_evosax
from jaxdcop.optimizers.ga_mpc import GAMPC
from jaxdcop.optimizers.hybrid.optimizer import Hybrid
from jaxdcop.optimizers.mode import DE1, DE2, MODE
from jaxdcop.optimizers.mqso import MQSO
from jaxdcop.optimizers.newton.optimizer import Newton
from jaxdcop.optimizers.niching.optimizer import Niching
from jaxdcop.optimizers.shade import SHADE

__all__ = [
    "CPSO",
    "DE1",
    "DE2",
    "GAMPC",
    "MODE",
    "MQSO",
    "SHADE",
    "DyCODE",
    "Hybrid",
    "Newton",
    "Niching",
    "from_evosax",
]

# These are trusted more than a user's optimizer: they must never ask for NaN, and may be given an unevaluated member.
BY_NAME: dict[str, type[Optimizer]] = {
    "hybrid": Hybrid,
    "newton": Newton,
    "niching": Niching,
    "mode": MODE,
    "de1": DE1,
    "de2": DE2,
    "shade": SHADE,
    "ga-mpc": GAMPC,
    "dycode": DyCODE,
    "cpso": CPSO,
    "mqso": MQSO,
}

# Fixed variables and constraints that never bind leave the search of these as it is, so their problems may be padded.
# A user's subclass may search in another way, and so is not among them.
SAFE_TO_PAD = frozenset({Hybrid, MODE, DE1, DE2, SHADE, GAMPC, DyCODE, CPSO, MQSO})
# Some trials of these are replaced by far jumps (`operators.with_long_mutations`), if a variable is unbounded.
TAKE_LONG_MUTATIONS = (MODE, SHADE, GAMPC, DyCODE, CPSO, MQSO)
