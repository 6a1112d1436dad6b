"""The names under which a saved `Tracker` stores the state of `hybrid`. See `engine/tracker_format.py`."""

from jaxdcop.optimizers.hybrid.integer_repair import Lattice
from jaxdcop.optimizers.hybrid.local_search import HybridMemory
from jaxdcop.optimizers.hybrid.minima import Basins
from jaxdcop.optimizers.hybrid.second_order import Check
from jaxdcop.optimizers.hybrid.sqp_step import Descent, Model

# For each class: {stored name: field}. The stored names never change.
STORED_NAMES: dict[type, dict[str, str]] = {
    HybridMemory: {
        "descent": "descent",
        "check": "check",
        "position": "position",
        "running": "running",
        "polishing": "polishing",
        "member": "member",
        "basins": "basins",
        "tried": "tried",
        "curved": "curved",
        "turn": "turn",
        "cursor": "cursor",
        "rest": "rest",
        "failures": "failures",
        "repeats": "repeats",
        "steps": "steps",
        "steps_left": "steps_left",
        "lattice": "lattice",
    },
    Descent: {
        "x": "x",
        "values": "values",
        "jacobian": "jacobian",
        "previous_values": "previous_values",
        "model": "model",
        "trial": "trial",
        "multipliers": "multipliers",
        "penalties": "penalties",
        "margin": "margin",
        "predicted_gradient_change": "predicted_gradient_change",
        "predicted_decrease": "predicted_decrease",
        "noise": "noise",
        "trust_radius": "trust_radius",
        "first_gradient_norm": "first_gradient_norm",
        "nudges": "nudges",
        "rejections": "rejections",
        "restoring": "restoring",
        "pinched": "pinched",
        "interior": "interior",
        "untrained": "untrained",
        "age": "age",
    },
    Model: {"inverse_hessian": "inverse_hessian", "scale": "scale", "trusted": "trusted"},
    Check: {
        "phase": "phase",
        "paid": "paid",
        "hessian": "hessian",
        "probe": "probe",
        "differences": "differences",
        "started_at": "started_at",
        "settled": "settled",
        "moved": "moved",
        "failures": "failures",
    },
    Basins: {
        "points": "points",
        "models": "models",
        "stale": "stale",
        "stationary": "stationary",
        "status": "status",
        "resolution": "resolution",
    },
    Lattice: {"base": "base", "levels": "levels", "slopes": "slopes"},
}
