"""The names under which a saved `Tracker` stores the state of `hybrid`. See `engine/tracker_format.py`."""

from jaxdcop.optimizers.hybrid.integers import EqualityModel, Neighbours
from jaxdcop.optimizers.hybrid.noise import NoiseState
from jaxdcop.optimizers.hybrid.second_order import CheckState
from jaxdcop.optimizers.hybrid.sqp import QuadraticModel, SQPState
from jaxdcop.optimizers.hybrid.state import HybridState, LocalMinima
from jaxdcop.results.status import Findings

# For each class: {stored name: field}. The stored names never change.
STORED_NAMES: dict[type, dict[str, str]] = {
    HybridState: {
        "descent": "sqp",
        "check": "check",
        "position": "iterate",
        "running": "running",
        "polishing": "refining",
        "escaping": "escaping",
        "escapes": "escapes",
        "member": "member",
        "basins": "minima",
        "tried": "used_as_start",
        "curved": "nonlinear",
        "turn": "perturbations",
        "cursor": "next_target",
        "rest": "pause",
        "failures": "gradient_failures",
        "repeats": "unimproved_searches",
        "steps": "expected_steps",
        "steps_left": "steps_left",
        "noise": "noise",
        "lattice": "equality_model",
        "neighbours": "neighbours",
    },
    SQPState: {
        "x": "x",
        "values": "values",
        "jacobian": "jacobian",
        "previous_values": "previous_values",
        "model": "model",
        "trial": "trial",
        "multipliers": "multipliers",
        "penalties": "penalties",
        "margin": "backoff",
        "predicted_gradient_change": "predicted_gradient_change",
        "predicted_decrease": "predicted_decrease",
        "noise": "merit_noise",
        "trust_radius": "trust_radius",
        "first_gradient_norm": "first_gradient_norm",
        "nudges": "backoff_increases",
        "rejections": "rejections",
        "restoring": "restoring",
        "pinched": "empty_interior",
        "interior": "avoids_bounds",
        "untrained": "model_is_initial",
        "age": "iterations",
    },
    QuadraticModel: {"inverse_hessian": "inverse_hessian", "scale": "scale", "trusted": "trusted"},
    CheckState: {
        "phase": "phase",
        "paid": "hessian_evaluations",
        "hessian": "hessian",
        "probe": "probe",
        "differences": "difference_steps",
        "started_at": "started_at",
        "settled": "sqp_had_ended",
        "moved": "moved",
        "failures": "failures",
    },
    LocalMinima: {
        "points": "points",
        "models": "models",
        "stale": "stale",
        "stationary": "stationary",
        "status": "status",
        "resolution": "resolution",
        "findings": "findings",
    },
    Findings: {
        "multipliers": "multipliers",
        "cause": "cause",
        "roles": "roles",
        "check_evaluations": "check_evaluations",
    },
    Neighbours: {name: name for name in ("centre", "tried", "direction", "stride")},
    NoiseState: {name: name for name in ("measuring", "evaluated", "values", "deviations", "steps")},
    EqualityModel: {"base": "base", "levels": "values", "slopes": "slopes"},
}
