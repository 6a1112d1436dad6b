"""A study as plain data: what is stored with its results, and what a resumed study must match."""

import importlib.metadata
import json
import platform
import warnings
from typing import Any

import jax
import numpy as np

from jaxdcop._support.errors import InputError
from jaxdcop.engine.solver import describe
from jaxdcop.model.identity import digest
from jaxdcop.model.schedule import length_of
from jaxdcop.studies.batch import Shape
from jaxdcop.studies.cases import Case
from jaxdcop.studies.description import Study
from jaxdcop.studies.problem_identity import compare_problem, describe_problem
from jaxdcop.version import __version__

FORMAT, FORMAT_VERSION = "jaxdcop study", 2
_MUST_MATCH = ("seed", "history", "announced", "precision")
_SEARCH_CHANGED = {"hybrid": (0, 2)}  # the last release in which each solver's search did
_LARGEST_LISTED_SCHEDULE = 10_000


def schedule_arrays(case: Case) -> dict[str, np.ndarray]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(case.schedule)}


def _repeated(leaves: list[np.ndarray]) -> list[int]:
    """The environments that are the same as the one before."""
    same = [(leaf[1:] == leaf[:-1]).all(axis=tuple(range(1, leaf.ndim))) for leaf in leaves]
    return (1 + np.flatnonzero(np.all(same, axis=0))).tolist()


def _structure(case: Case) -> dict[str, Any]:
    """Files hold x as a vector, and this gives a tree back."""
    variables = case.prepared.variables
    return {} if variables.is_vector else {"variables": variables.describe()}


def make_manifest(
    study: Study, shapes: list[Shape], devices: str, changes: dict[str, Any], title: str | None
) -> dict[str, Any]:
    problems = {}
    for case, shape in zip(study.cases, shapes, strict=True):
        arrays = schedule_arrays(case)
        short = sum(array.size for array in arrays.values()) <= _LARGEST_LISTED_SCHEDULE
        listed = {name: array.tolist() for name, array in arrays.items()} if short else None
        problems[case.name] = {
            **shape._asdict(),
            **_structure(case),
            "environments": length_of(case.schedule),
            "repeated": _repeated(list(arrays.values())),
            **describe_problem(case),
            "schedule_checksum": digest(*arrays, *arrays.values()),
            "schedule": listed and listed.get("", listed),
        }
    versions = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "title": title,
        "complete": False,
        **{name: getattr(study, name) for name in ("runs", "evaluations", *_MUST_MATCH)},
        **changes,
        "solvers": {label: describe(solver) for label, solver in study.solvers.items()},
        "versions": {"jaxdcop": __version__, "python": platform.python_version(), **versions},
        "devices": devices,
        "seconds": {},
        "chunks": {},
        "problems": problems,
    }
    return json.loads(json.dumps(manifest, default=lambda value: np.asarray(value).tolist()))


def extend(stored: dict[str, Any], asked: dict[str, Any], cases: list[Case]) -> dict[str, Any]:
    """The stored study with the asked runs, solvers and budgets added. Any other difference is refused."""
    differences = [
        f"{name} is {stored[name]}, not {asked[name]}" for name in _MUST_MATCH if stored[name] != asked[name]
    ]
    doubts = []
    if list(stored["problems"]) != list(asked["problems"]):
        differences.append(f"problems are {','.join(stored['problems'])}, not {','.join(asked['problems'])}")
    else:
        same_jax = stored["versions"]["jax"] == asked["versions"]["jax"]
        for case in cases:
            old, new = stored["problems"][case.name], asked["problems"][case.name]
            same, doubt = compare_problem(case, old, new, same_jax)
            if old["schedule_checksum"] != new["schedule_checksum"]:
                differences.append(f"{case.name} has another schedule (see schedule, schedule_seed and environments)")
            elif not same or any(old[size] != new[size] for size in Shape._fields):
                differences.append(f"problem {case.name} is defined differently")
            elif doubt:
                doubts.append(doubt)
    for label in stored["solvers"].keys() & asked["solvers"].keys():
        old, new = stored["solvers"][label], asked["solvers"][label]
        # A later release may have added settings, whose defaults keep the old behaviour.
        if old.keys() != new.keys() or any(
            old[role] != {name: new[role].get(name) for name in old[role]} for role in old
        ):
            differences.append(f"solver {label} has other settings")
    if differences:
        raise InputError("; ".join(differences[:2]))
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    environment = {name: asked[name] for name in ("versions", "devices")}
    others = stored.get("also_run_with", [])
    if environment != {name: stored[name] for name in environment} and environment not in others:
        stored = stored | {"also_run_with": [*others, environment]}
    return stored | {
        "format_version": FORMAT_VERSION,
        "title": asked["title"] or stored["title"],
        "runs": max(stored["runs"], asked["runs"]),
        "evaluations": sorted({*stored["evaluations"], *asked["evaluations"]}),
        "solvers": stored["solvers"]
        | {label: settings for label, settings in asked["solvers"].items() if label not in stored["solvers"]},
    }


def release_of(manifest: dict[str, Any], chunk: str) -> str:
    """That made a chunk. Release 0.1 did not say, and was the first."""
    return manifest["chunks"].get(chunk, {}).get("release", "0.1.0")


def releases(manifest: dict[str, Any]) -> dict[str, dict[str, list[str]]]:
    """For each solver and release, the runs that it made."""
    found: dict[str, dict[str, list[str]]] = {}
    for name, chunk in manifest["chunks"].items():
        runs = "runs {} to {} at {} evaluations".format(*chunk["runs"], chunk["evaluations"])
        found.setdefault(chunk["solver"], {}).setdefault(release_of(manifest, name), []).append(runs)
    return found


def warn_of_another_search(manifest: dict[str, Any], label: str) -> None:
    """Before runs are added to those that a release with another search made."""
    changed = _SEARCH_CHANGED.get(manifest["solvers"][label]["optimizer"]["kind"], (0, 0))
    for release in releases(manifest).get(label, ()):
        if tuple(map(int, release.split(".")[:2])) < changed:
            warnings.warn(
                f"the search of {label} has changed since release {release}, which made its stored runs, so the study "
                "will mix two methods. Its manifest and report say which release made which runs.",
                stacklevel=2,
            )
