"""The manifest: a study's settings as JSON data, which is stored with its results and checked when it is resumed."""

import importlib.metadata
import json
import platform
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np

from jaxdcop._support.draws import generic_vector
from jaxdcop._support.errors import InputError
from jaxdcop._support.files import Json, JsonObject
from jaxdcop._support.trees import PyTree, take
from jaxdcop.compilation.executables import ExecutableCache
from jaxdcop.compilation.jaxprs import constants_and_literals
from jaxdcop.derivatives.dense import vector_at
from jaxdcop.methods.solver import describe
from jaxdcop.problem.bounds import checked_bounds
from jaxdcop.problem.functions import evaluate_functions
from jaxdcop.problem.identity import digest, identity
from jaxdcop.problem.points import Values
from jaxdcop.problem.prepared import PreparedProblem, space_at
from jaxdcop.problem.problem import Problem, functions_of, metadata_of
from jaxdcop.problem.schedule import in_working_precision, length_of
from jaxdcop.solving.padding import Shape
from jaxdcop.studies.cases import Case
from jaxdcop.studies.description import Study
from jaxdcop.version import __version__

FORMAT = "jaxdcop study"
FORMAT_VERSION = 3
_VERSION_WITHOUT_RUN_SCHEDULES = 2  # so that release 0.3 can open every study that it would not misread
FIRST_RELEASE = "0.1.0"  # its files do not say which release wrote them
_MUST_MATCH = ("seed", "history", "announced", "precision")
# The last release (major, minor) that changed an optimizer's results.
_LAST_ALGORITHM_CHANGE = {"hybrid": (0, 4), "newton": (0, 4), "niching": (0, 4)}
_LARGEST_LISTED_SCHEDULE = 10_000  # numbers; a larger schedule is stored only in schedules.npz
_CHECKSUM_DIGITS = 12  # of each run's schedule
_MOST_DIFFERENCES_SHOWN = 2  # so that the error stays short


def schedule_arrays(schedule: PyTree) -> dict[str, np.ndarray]:
    """The leaves of the schedule by their path in the pytree. The path of a single array is ""."""
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(schedule)}


def make_manifest(
    study: Study, shapes: list[Shape], devices: str, options: JsonObject, measured: list[str]
) -> JsonObject:
    """The manifest of a study with no results yet.

    `options` say how its schedules were generated and what its report shows. `measured` names the problems whose optima
    are known before the run.
    """
    problems = {
        case.name: _problem_entry(case, shape) | {"measured": case.name in measured}
        for case, shape in zip(study.cases, shapes, strict=True)
    }
    has_run_schedules = any(case.run_schedules is not None for case in study.cases)
    versions = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION if has_run_schedules else _VERSION_WITHOUT_RUN_SCHEDULES,
        "complete": False,
        **{name: getattr(study, name) for name in ("runs", "evaluations", *_MUST_MATCH)},
        **options,
        "solvers": {label: describe(solver) for label, solver in study.solvers.items()},
        "versions": {"jaxdcop": __version__, "python": platform.python_version(), **versions},
        "devices": devices,
        "seconds": {},
        "chunks": {},
        "problems": problems,
    }
    # The round trip turns tuples and arrays into lists, so that this compares equal to a stored copy.
    return json.loads(json.dumps(manifest, default=lambda value: np.asarray(value).tolist()))


def _problem_entry(case: Case, shape: Shape) -> JsonObject:
    arrays = schedule_arrays(case.schedule)
    variables = case.prepared.variables
    # Files hold x as a vector. If the user's x is a pytree, this description restores it.
    structure = {} if variables.is_vector else {"variables": variables.describe()}
    entry = {
        **shape._asdict(),
        **structure,
        "environments": length_of(case.schedule),
        "repeated": _repeated_environments(list(arrays.values())),
        **describe_problem(case),
        "schedule_checksum": digest(*arrays, *arrays.values()),
        "schedule": _listed_schedule(arrays if case.run_schedules is None else schedule_arrays(case.run_schedules)),
        "benchmark": case.benchmark,
        "states_optima": case.optima is not None,
    }
    if case.run_schedules is not None:
        entry["runs"] = [
            {"checksum": digest(*leaves)[:_CHECKSUM_DIGITS], "repeated": _repeated_environments(leaves)}
            for leaves in map(jax.tree.leaves, case.schedules)
        ]
    return entry


def _repeated_environments(leaves: list[np.ndarray]) -> list[int]:
    """The indices of the environments that equal the one before."""
    unchanged = [(leaf[1:] == leaf[:-1]).all(axis=tuple(range(1, leaf.ndim))) for leaf in leaves]
    return (1 + np.flatnonzero(np.all(unchanged, axis=0))).tolist()


def _listed_schedule(arrays: dict[str, np.ndarray]) -> list[Json] | JsonObject | None:
    if sum(array.size for array in arrays.values()) > _LARGEST_LISTED_SCHEDULE:
        return None
    lists = {path: array.tolist() for path, array in arrays.items()}
    return lists.get("", lists)


def extend(stored: JsonObject, requested: JsonObject, cases: list[Case]) -> JsonObject:
    """The stored manifest with the requested runs, solvers and budgets added. Any other difference is an error."""
    differences = [
        f"{name} is {stored[name]}, not {requested[name]}" for name in _MUST_MATCH if stored[name] != requested[name]
    ]
    problem_differences, caveats = _compare_problems(stored, requested, cases)
    differences += problem_differences
    for label, settings in requested["solvers"].items():
        if label in stored["solvers"] and not _same_solver(stored["solvers"][label], settings):
            differences.append(f"solver {label} has other settings")
    if differences:
        raise InputError("; ".join(differences[:_MOST_DIFFERENCES_SHOWN]))
    for caveat in caveats:
        warnings.warn(caveat, stacklevel=2)

    first_setup = {name: stored[name] for name in ("versions", "devices")}
    this_setup = {name: requested[name] for name in ("versions", "devices")}
    other_setups = stored.get("also_run_with", [])
    if this_setup not in [first_setup, *other_setups]:
        stored = stored | {"also_run_with": [*other_setups, this_setup]}
    new_solvers = {label: entry for label, entry in requested["solvers"].items() if label not in stored["solvers"]}
    return stored | {
        "format_version": requested["format_version"],
        **{name: requested[name] or stored.get(name) for name in ("title", "measure", "baseline")},
        "problems": {
            name: _extended_problem(old, requested["problems"][name]) for name, old in stored["problems"].items()
        },
        "runs": max(stored["runs"], requested["runs"]),
        "evaluations": sorted({*stored["evaluations"], *requested["evaluations"]}),
        "solvers": stored["solvers"] | new_solvers,
    }


def _extended_problem(old: JsonObject, new: JsonObject) -> JsonObject:
    has_more_runs = len(new.get("runs", ())) > len(old.get("runs", ()))
    longer = {name: new[name] for name in ("runs", "schedule") if has_more_runs}
    return old | longer | {name: old.get(name, False) or new[name] for name in ("measured", "states_optima")}


def _compare_problems(stored: JsonObject, requested: JsonObject, cases: list[Case]) -> tuple[list[str], list[str]]:
    """Messages for the problems that differ, and for those whose equality could not be checked."""
    if list(stored["problems"]) != list(requested["problems"]):
        return [f"problems are {','.join(stored['problems'])}, not {','.join(requested['problems'])}"], []
    same_jax = stored["versions"]["jax"] == requested["versions"]["jax"]
    differences = []
    caveats = []
    for case in cases:
        old = stored["problems"][case.name]
        new = requested["problems"][case.name]
        same_functions, caveat = compare_problem(case, old, new, same_jax)
        pairs = enumerate(zip(old.get("runs", ()), new.get("runs", ()), strict=False))
        differing_runs = [run for run, (one, other) in pairs if one["checksum"] != other["checksum"]]
        if ("runs" in old) != ("runs" in new):
            kind = "a schedule for each run" if "runs" in old else "one schedule for all runs"
            differences.append(f"{case.name} has {kind} (see schedule_per_run)")
        elif old["schedule_checksum"] != new["schedule_checksum"]:
            differences.append(f"{case.name} has another schedule (see schedule, schedule_seed and environments)")
        elif old.get("states_optima") and not new["states_optima"]:
            differences.append(f"problem {case.name} had an optimum, and now has none")
        elif differing_runs:
            differences.append(f"{case.name} has another schedule in run {differing_runs[0]}")
        elif not same_functions or any(old[size] != new[size] for size in Shape._fields):
            differences.append(f"problem {case.name} is defined differently")
        elif caveat:
            caveats.append(caveat)
    return differences, caveats


def _same_solver(old: JsonObject, new: JsonObject) -> bool:
    """Only the stored settings are compared. A later release may add others, whose defaults keep the old behaviour."""
    if old.keys() != new.keys():
        return False
    return all(settings == {name: new[part].get(name) for name in settings} for part, settings in old.items())


def release_of(manifest: JsonObject, chunk_name: str) -> str:
    """The release of jaxdcop that computed this chunk."""
    return manifest["chunks"].get(chunk_name, {}).get("release", FIRST_RELEASE)


def releases(manifest: JsonObject) -> dict[str, dict[str, list[str]]]:
    """By solver and then by release, descriptions of the runs that the release computed."""
    by_solver: dict[str, dict[str, list[str]]] = {}
    for name, chunk in manifest["chunks"].items():
        first, last = chunk["runs"]
        by_release = by_solver.setdefault(chunk["solver"], {})
        descriptions = by_release.setdefault(release_of(manifest, name), [])
        descriptions.append(f"runs {first} to {last} at {chunk['evaluations']} evaluations")
    return by_solver


def warn_if_algorithm_changed(manifest: JsonObject, label: str) -> None:
    """Warn if this solver's stored runs come from a release in which its algorithm was different."""
    kind = manifest["solvers"][label]["optimizer"]["kind"]
    last_change = _LAST_ALGORITHM_CHANGE.get(kind, (0, 0))
    for release in releases(manifest).get(label, ()):
        major_minor = tuple(map(int, release.split(".")[:2]))
        if major_minor < last_change:
            warnings.warn(
                f"the search of {label} has changed since release {release}, which made its stored runs, so the study "
                "will mix two methods. Its manifest and report say which release made which runs.",
                stacklevel=2,
            )


# ----------------------------------------------------------------------------------------------------------------------
# Whether a study's problem is still the one that its stored results are of.
#
# Under the same releases of JAX and jaxdcop, the digest of what JAX lowers settles it exactly. That digest changes
# with an upgrade, so the manifest also has the problem's values at a few fixed points, which do not.

_SAMPLES = 8


def describe_problem(case: Case) -> JsonObject:
    """The entries of the manifest that identify a problem."""
    if (benchmark := metadata_of(case.problem).benchmark) is not None:
        return {"fingerprint": benchmark.name, "calls_python": False}
    problem = case.prepared
    samples = None
    if not problem.calls_python:
        schedule = in_working_precision(case.schedule)
        samples = np.asarray(ExecutableCache()(_samples, problem, schedule, holds_python=problem.holds_python)).tolist()
    return {
        "fingerprint": identity(problem),
        "traced_with": f"jaxdcop {__version__}, jax {jax.__version__}, {jax.default_backend()}",
        "calls_python": problem.calls_python,
        "samples": samples,
    }


def compare_problem(case: Case, old: JsonObject, new: JsonObject, same_jax: bool) -> tuple[bool, str | None]:
    """Whether the problem may be the stored one, and if that could not be checked, a warning."""
    if any(" " in entry["fingerprint"] for entry in (old, new)):  # a benchmark's name
        return old["fingerprint"] == new["fingerprint"], None
    if "traced_with" not in old:
        if not same_jax:
            return True, f"JAX's version differs, so it could not be checked that problem {case.name} is the same"
        same = old["fingerprint"] == _fingerprint_of_format_1(case)
    elif old["traced_with"] == new["traced_with"]:
        same = old["fingerprint"] == new["fingerprint"]
    else:
        same = _same_samples(old["samples"], new["samples"])
    return same, f"problem {case.name} calls plain Python, so it could not be checked that it is the same" if new[
        "calls_python"
    ] else None


def _samples(problem: PreparedProblem, schedule: PyTree) -> jax.Array:
    """For each of some points and environments: f, a combination of g and h, and one of x; then their sizes."""

    def sample(fractions: jax.Array, environment: PyTree) -> jax.Array:
        params = take(schedule, environment)
        space = space_at(problem, params)
        x = (space if problem.starts is None else space.around(problem.starts[0])).at(fractions)
        values = vector_at(problem, params, x)
        parts = [
            jnp.where(jnp.isfinite(part), part, 0) * generic_vector(len(part)) for part in (values[:1], values[1:], x)
        ]
        return jnp.array([[jnp.sum(part) for part in parts], [jnp.sum(jnp.abs(part)) for part in parts]])

    fractions = jnp.asarray(generic_vector(_SAMPLES * problem.dimension).reshape(_SAMPLES, -1) % 1, float)
    environments = np.linspace(0, length_of(schedule) - 1, _SAMPLES).astype(np.int32)
    return jax.vmap(sample)(fractions, environments)


def _same_samples(old: Json, new: Json) -> bool:
    if old is None or new is None:
        return old is new
    old = np.array(old)
    new = np.array(new)
    # Another compiler may round differently, and a long formula may lose up to half of the digits.
    tolerance = np.finfo(jnp.result_type(float)).eps ** 0.5 * (old[:, 1] + np.median(old[:, 1], axis=0))
    return bool(np.all(np.abs(old[:, 0] - new[:, 0]) <= tolerance))


def _fingerprint_of_format_1(case: Case) -> str:
    """What releases 0.1 and 0.2 stored: a digest of the jaxpr's text and constants. It only opens their studies."""
    problem = case.problem
    variables = case.prepared.variables
    if problem.black_box:
        return ""

    def everything(problem: Problem, params: PyTree) -> tuple[Values, PyTree]:
        lower, upper = checked_bounds(problem.bounds(params), variables) if callable(problem.bounds) else problem.bounds
        x = jnp.asarray(lower, float)
        return evaluate_functions(functions_of(problem), variables, x, params), upper

    traced = jax.make_jaxpr(everything)(problem, take(case.schedule, 0))
    text = re.sub(r"0x[0-9a-f]+| at [^\s]+:\d+", "", str(traced))
    return digest(text, str(problem.integers), *jax.tree.leaves(problem), *constants_and_literals(traced))
