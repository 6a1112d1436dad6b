"""The names under which a saved `Tracker` stores the population optimizers' states. See `engine/tracker_format.py`."""

from jaxdcop.optimizers.cpso import CpsoState
from jaxdcop.optimizers.dycode import DycodeState
from jaxdcop.optimizers.mode import ModeState
from jaxdcop.optimizers.niching.niche import Niche
from jaxdcop.optimizers.niching.optimizer import NichingState
from jaxdcop.optimizers.niching.surrogate import Surrogate
from jaxdcop.optimizers.operators import Archive, ControlParameters, SuccessHistory
from jaxdcop.optimizers.shade import ShadeState

# For each class: {stored name: field}. The stored names never change.
STORED_NAMES: dict[type, dict[str, str]] = {
    NichingState: {
        "niches": "niches",
        "surrogate": "surrogate",
        "task": "task",
        "current": "current",
        "shift": "shift",
        "height_change": "height_change",
        "steps": "expected_steps",
        "clock": "step",
    },
    Niche: {
        "mean": "mean",
        "step_size": "step_size",
        "scales": "scales",
        "shape": "shape",
        "path": "evolution_path",
        "multipliers": "multipliers",
        "f": "f",
        "violation": "violation",
        "slopes": "relative_spreads",
        "previous_f": "previous_f",
        "at_boundary": "at_boundary",
        "anchor": "previous_mean",
        "anchored": "previous_mean_accurate",
        "alive": "in_use",
        "settled": "on_peak",
        "stale": "stale",
        "generations": "generations",
    },
    Surrogate: {"x": "x", "f": "f", "constraints": "constraints", "hessian": "hessian", "ridge": "ridge"},
    ModeState: {
        "archive": "archive",
        "history": "history",
        "first_size": "de1_count",
        "in_first": "uses_de1",
        "controls": "controls",
    },
    Archive: {"x": "x", "size": "size"},
    SuccessHistory: {"means": "means", "next_slot": "next_slot"},
    ControlParameters: {"scale": "scale_factor", "rate": "crossover_rate"},
    ShadeState: {"archive": "archive", "history": "history", "controls": "controls"},
    DycodeState: {
        "groups": "groups",
        "chosen": "selected",
        "remembered": "saved_x",
        "united": "merged",
        "cursor": "cursor",
    },
    CpsoState: {
        "position": "position",
        "velocity": "velocity",
        "labels": "labels",
        "lesson": "learning_variable",
        "gbest": "gbest",
        "first_radii": "initial_radii",
        "stored": "archive",
        "stored_count": "archived_count",
        "elapsed": "elapsed",
        "pace": "elapsed_per_step",
    },
}
