"""The names under which a saved `Tracker` stores the population optimizers' states. See `engine/tracker_format.py`."""

from jaxdcop.optimizers.adaptation import Controls, SuccessHistory
from jaxdcop.optimizers.cpso.optimizer import CpsoMemory
from jaxdcop.optimizers.dycode import DycodeMemory
from jaxdcop.optimizers.mode import ModeMemory
from jaxdcop.optimizers.niching.niches import Niche
from jaxdcop.optimizers.niching.scheduling import NichingState
from jaxdcop.optimizers.operators import Archive
from jaxdcop.optimizers.shade import ShadeMemory

# For each class: {stored name: field}. The stored names never change.
STORED_NAMES: dict[type, dict[str, str]] = {
    NichingState: {
        "niches": "niches",
        "task": "task",
        "current": "current",
        "shift": "shift",
        "steps": "expected_steps",
        "clock": "step",
    },
    Niche: {
        "mean": "mean",
        "step_size": "step_size",
        "scales": "scales",
        "path": "evolution_path",
        "f": "f",
        "violation": "violation",
        "slopes": "relative_spreads",
        "anchor": "previous_mean",
        "anchored": "previous_mean_accurate",
        "alive": "in_use",
        "settled": "on_peak",
        "stale": "stale",
        "generations": "generations",
    },
    ModeMemory: {
        "archive": "archive",
        "history": "history",
        "first_size": "first_size",
        "in_first": "in_first",
        "controls": "controls",
    },
    Archive: {"x": "x", "size": "size"},
    SuccessHistory: {"means": "means", "next_slot": "next_slot"},
    Controls: {"scale": "scale", "rate": "rate"},
    ShadeMemory: {"archive": "archive", "history": "history", "controls": "controls"},
    DycodeMemory: {
        "groups": "groups",
        "chosen": "chosen",
        "remembered": "remembered",
        "united": "united",
        "cursor": "cursor",
    },
    CpsoMemory: {
        "position": "position",
        "velocity": "velocity",
        "labels": "labels",
        "lesson": "lesson",
        "gbest": "gbest",
        "first_radii": "first_radii",
        "stored": "stored",
        "stored_count": "stored_count",
        "elapsed": "elapsed",
        "pace": "pace",
    },
}
