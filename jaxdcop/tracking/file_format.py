"""The arrays of a saved `Tracker`, and which part of the state each holds.

An array is stored under a dotted name, such as `state.search.best.x`, whose parts are the fields that lead to it. The
stored names are fixed for good, so a field that is renamed needs an entry in `_STORED_AS`.

| Version | Release | Difference from the one before |
|---|---|---|
| 1 | 0.1 | |
| 2 | 0.2 | the centre of the search space, the reference point of the change detector, and a new state of `hybrid` |
| 3 | 0.3 | `accuracy`; `hybrid`'s findings, escapes and noise; `niching`'s correlations, multipliers, surrogate |
| 4 | 0.4 | the integer neighbours that `hybrid` has tried |
"""

import os
from collections.abc import Mapping

import jax
import numpy as np

from jaxdcop._support.errors import InputError
from jaxdcop._support.files import Json, JsonObject
from jaxdcop._support.trees import PyTree
from jaxdcop.change.monitor import Monitor, Noise
from jaxdcop.methods.search import SearchState
from jaxdcop.methods.solver import Solver
from jaxdcop.methods.unannounced import TrackingState
from jaxdcop.optimizers.cpso import CpsoState
from jaxdcop.optimizers.dycode import DycodeState
from jaxdcop.optimizers.hybrid.integers import EqualityModel
from jaxdcop.optimizers.hybrid.second_order import CheckState
from jaxdcop.optimizers.hybrid.sqp import SQPState
from jaxdcop.optimizers.hybrid.state import HybridState
from jaxdcop.optimizers.mode import ModeState
from jaxdcop.optimizers.niching.niche import Niche
from jaxdcop.optimizers.niching.optimizer import NichingState
from jaxdcop.optimizers.operators import ControlParameters
from jaxdcop.problem.variables import Variables, checked_tree

FORMAT = "jaxdcop tracker"
FORMAT_VERSION = 4
_OPTIMIZER_PREFIX = "state.search.memory."
_NEW_IN_VERSION_3 = tuple(
    _OPTIMIZER_PREFIX + name
    for name in (
        "escaping",
        "escapes",
        "basins.findings.",
        "noise.",
        "surrogate.",
        "niches.shape",
        "niches.multipliers",
        "niches.previous_f",
        "niches.at_boundary",
        "height_change",
    )
)
_NEW_IN_VERSION_4 = (_OPTIMIZER_PREFIX + "neighbours.",)

# For each class of the state: {field: stored name}, where the two differ.
_STORED_AS: dict[type, dict[str, str]] = {
    TrackingState: {
        "members_evaluated": "cursor",
        "started": "on_record",
        "batches_since_change": "age",
        "last_duration": "last_age",
        "monitor": "watch",
    },
    SearchState: {"optimizer_state": "memory", "typical_values": "scale"},
    Monitor: {"reference": "point", "failure_streak": "streak", "earlier_failures": "lost", "successes": "answered"},
    Noise: {"variance_samples": "squares", "reference_samples": "samples"},
    NichingState: {"expected_steps": "steps", "step": "clock"},
    Niche: {
        "evolution_path": "path",
        "relative_spreads": "slopes",
        "previous_mean": "anchor",
        "previous_mean_accurate": "anchored",
        "in_use": "alive",
        "on_peak": "settled",
    },
    ModeState: {"de1_count": "first_size", "uses_de1": "in_first"},
    ControlParameters: {"scale_factor": "scale", "crossover_rate": "rate"},
    DycodeState: {"selected": "chosen", "saved_x": "remembered", "merged": "united"},
    CpsoState: {
        "learning_variable": "lesson",
        "initial_radii": "first_radii",
        "archive": "stored",
        "archived_count": "stored_count",
        "elapsed_per_step": "pace",
    },
    HybridState: {
        "sqp": "descent",
        "iterate": "position",
        "refining": "polishing",
        "minima": "basins",
        "used_as_start": "tried",
        "nonlinear": "curved",
        "perturbations": "turn",
        "next_target": "cursor",
        "pause": "rest",
        "gradient_failures": "failures",
        "unimproved_searches": "repeats",
        "expected_steps": "steps",
        "equality_model": "lattice",
    },
    SQPState: {
        "backoff": "margin",
        "merit_noise": "noise",
        "backoff_increases": "nudges",
        "empty_interior": "pinched",
        "avoids_bounds": "interior",
        "model_is_initial": "untrained",
        "iterations": "age",
    },
    CheckState: {"hessian_evaluations": "paid", "difference_steps": "differences", "sqp_had_ended": "settled"},
    EqualityModel: {"values": "levels"},
}


def stored_arrays(state: TrackingState) -> dict[str, jax.Array]:
    """The state's arrays by their stored names, in the order of its leaves."""
    state = _without_solver(state)
    return {_stored_name(state, path): leaf for path, leaf in jax.tree.leaves_with_path(state)}


def _without_solver(state: TrackingState) -> TrackingState:
    """The solver's settings are stored in the header, and not as arrays. `asked_nan` serves only for a warning."""
    return state._replace(solver=None, search=state.search._replace(asked_nan=None))  # type: ignore[arg-type]


def _stored_name(node: PyTree, path: jax.tree_util.KeyPath) -> str:
    name = "state"
    for depth, key in enumerate(path):
        if not isinstance(key, jax.tree_util.GetAttrKey):  # within the state of a user's own optimizer
            return name + jax.tree_util.keystr(path[depth:])
        name += "." + _STORED_AS.get(type(node), {}).get(key.name, key.name)
        node = getattr(node, key.name)
    return name


def stored_variables(path: str | os.PathLike[str], header: JsonObject, like: PyTree, flat: Variables) -> Variables:
    """The structure of x: that of the point `like`, or else the header's. `flat` is that of the stored vectors."""
    description: Json = header.get("variables", flat.describe())
    if like is None and description is None:
        raise InputError(f"{path}: x is a tree of a kind that a file cannot hold, so pass a point of it as `like`")
    variables = Variables.from_description(description) if like is None else Variables.like(checked_tree(like))
    if variables.size != flat.size:
        raise InputError(f"{path}: has {flat.size} variables, but x has {variables.size}")
    return variables


def restored_state(
    path: str | os.PathLike[str], arrays: dict[str, np.ndarray], version: int, template: TrackingState, solver: Solver
) -> TrackingState:
    """The state that a file's arrays hold. `template` is a new tracker's, whose shapes and dtypes they must have."""
    expected = stored_arrays(template)
    defaults = {name: np.asarray(leaf) for name, leaf in expected.items()}
    if version == 1:
        arrays = _from_version_1(arrays, defaults)
    if version <= 2:
        arrays = arrays | {name: array for name, array in defaults.items() if name.startswith(_NEW_IN_VERSION_3)}
    if version <= 3:
        arrays = arrays | {name: array for name, array in defaults.items() if name.startswith(_NEW_IN_VERSION_4)}
    for name, leaf in expected.items():
        if name not in arrays or (arrays[name].shape, arrays[name].dtype) != (leaf.shape, leaf.dtype):
            raise InputError(f"{path}: damaged, or saved with another solver than {solver.name!r}: {name} does not fit")
    leaves = jax.device_put([arrays[name] for name in expected])
    state = jax.tree.unflatten(jax.tree.structure(_without_solver(template)), leaves)
    return state._replace(solver=template.solver, search=state.search._replace(asked_nan=template.search.asked_nan))


def _from_version_1(arrays: Mapping[str, np.ndarray], defaults: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays of the current version from those of version 1. `defaults` has a new tracker's, for what is missing.

    Version 1 had no centre, and its reference point was always the best point.
    """
    upgraded = {name: array for name, array in defaults.items() if name.endswith(".centre")} | dict(arrays)
    for name, default in defaults.items():
        if name.startswith("state.watch."):
            upgraded[name] = arrays.get(name.replace("watch.point", "search.best"), default)
    is_hybrid = _OPTIMIZER_PREFIX + "descent.reach" in arrays
    if is_hybrid:
        upgraded |= _hybrid_from_version_1(arrays, defaults)
    return upgraded


def _hybrid_from_version_1(
    arrays: Mapping[str, np.ndarray], defaults: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The state of `hybrid`, which in version 1 scaled every quasi-Newton model by the box.

    It keeps its population, and its local minima with their models. Its local search starts again from the pending
    point. The minima are checked anew, since the old flags were not reliable.
    """
    old = _optimizer_arrays(arrays)
    new = _optimizer_arrays(defaults)
    new |= {name: old[name] for name in new.keys() & old.keys() if not name.startswith("descent.")}

    width = arrays["state.search.space.upper"] - arrays["state.search.space.lower"]
    scale = np.where(arrays.get("state.search.space.integers", False), 0, width)
    new |= {
        "member": old["seat"],
        "steps_left": np.array(-1, np.int32),
        "basins.models.scale": np.tile(scale, (len(old["basins.stale"]), 1)),
        "basins.models.trusted": old["basins.models.exact"],
        "descent.x": old["descent.trial"],
        "descent.trial": old["descent.trial"],
        "descent.untrained": old["descent.untrained"],
        "descent.model.scale": scale,
        "descent.model.inverse_hessian": old["descent.model.inverse_hessian"],
    }
    return {_OPTIMIZER_PREFIX + name: array for name, array in new.items()}


def _optimizer_arrays(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays of the optimizer's state, without the prefix of their names."""
    prefix = _OPTIMIZER_PREFIX
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
