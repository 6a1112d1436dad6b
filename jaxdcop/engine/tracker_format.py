"""The arrays of a saved `Tracker`, and which part of the state each holds.

An array is stored under a dotted name, such as `state.search.best.x`. The tables map each part of such a name to a
field of the state. The stored names are fixed for good, so renaming a field changes only the right side of a table.

| Version | Release | Difference from the one before |
|---|---|---|
| 1 | 0.1 | |
| 2 | 0.2 | the centre of the search space, the reference point of the change detector, and a new state of `hybrid` |
| 3 | 0.3 | new settings of the solvers in the header |
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxdcop.change import stored_names as of_change
from jaxdcop.engine.probing import TrackingState
from jaxdcop.engine.search import SearchState
from jaxdcop.model.evaluation import Evaluated
from jaxdcop.model.ranking import Population, Values
from jaxdcop.model.space import Space
from jaxdcop.optimizers import stored_names as of_optimizers
from jaxdcop.optimizers.hybrid import stored_names as of_hybrid

FORMAT = "jaxdcop tracker"
FORMAT_VERSION = 3
_MEMORY = "state.search.memory."

# For each class of the state: {stored name: field}.
STORED_NAMES: dict[type, dict[str, str]] = {
    TrackingState: {
        "search": "search",
        "space": "space",
        "batch": "batch",
        "members": "members",
        "cursor": "members_done",
        "changes": "changes",
        "sensitive": "sensitive",
        "announced": "announced",
        "on_record": "on_record",
        "age": "age",
        "last_age": "last_age",
        "watch": "watch",
    },
    SearchState: {
        "seed": "seed",
        "step": "step",
        "space": "space",
        "population": "population",
        "memory": "optimizer_state",
        "best": "best",
        "scale": "typical_values",
        "started": "started",
    },
    Space: {
        "lower": "lower",
        "upper": "upper",
        "integers": "integers",
        "equality_tolerance": "equality_tolerance",
        "centre": "centre",
        "unpadded": "unpadded",
    },
    Population: {"x": "x", "f": "f", "violation": "violation"},
    Evaluated: {
        "x": "x",
        "f": "f",
        "violation": "violation",
        "inequalities": "inequalities",
        "equalities": "equalities",
    },
    Values: {"f": "f", "inequalities": "inequalities", "equalities": "equalities"},
    **of_change.STORED_NAMES,
    **of_optimizers.STORED_NAMES,
    **of_hybrid.STORED_NAMES,
}


def stored_arrays(state: TrackingState) -> dict[str, Any]:
    """The state's arrays by their stored names, in the order of its leaves. The solver's settings are left out."""
    state = state._replace(solver=None)  # type: ignore[arg-type]
    return {_stored_name(state, path): leaf for path, leaf in jax.tree.leaves_with_path(state)}


def _stored_name(node: Any, path: tuple[Any, ...]) -> str:
    name = "state"
    for depth, key in enumerate(path):
        if type(node) not in STORED_NAMES:
            # Only the state of a user's own optimizer may go by its field names.
            is_ours = type(node).__module__.startswith("jaxdcop.")
            assert not is_ours, f"{type(node).__name__} has no table of stored names"
            return name + jax.tree_util.keystr(path[depth:])
        name += "." + {field: stored for stored, field in STORED_NAMES[type(node)].items()}[key.name]
        node = getattr(node, key.name)
    return name


def from_version_1(arrays: Mapping[str, np.ndarray], blank: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The arrays of today's version from those of version 1. `blank` has a new tracker's, for what is missing.

    Version 1 had no centre, and always probed the best point. Its `hybrid` scaled every quasi-Newton model by the box.
    That `hybrid` keeps its population, and its local minima with their models. Its local search starts again from the
    pending point. The minima are checked anew, since the old flags were not reliable.
    """
    new = {name: np.asarray(leaf) for name, leaf in blank.items() if name.endswith(".centre")} | dict(arrays)
    for name in (name for name in blank if name.startswith("state.watch.")):
        new[name] = arrays.get(name.replace("watch.point", "search.best"), np.asarray(blank[name]))
    if _MEMORY + "descent.reach" not in arrays:
        return new
    old = {name.removeprefix(_MEMORY): array for name, array in arrays.items() if name.startswith(_MEMORY)}
    memory = {name.removeprefix(_MEMORY): np.asarray(leaf) for name, leaf in blank.items() if name.startswith(_MEMORY)}
    width = arrays["state.search.space.upper"] - arrays["state.search.space.lower"]
    scale = np.where(arrays.get("state.search.space.integers", False), 0, width)
    kept = (name for name in memory.keys() & old.keys() if not name.startswith("descent."))
    memory |= {name: old[name] for name in kept} | {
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
    return new | {_MEMORY + name: array for name, array in memory.items()}
