"""The generated pages of the reference: each public name from its docstring, and each command from its help."""

import inspect
import re
import subprocess
import sys
from types import ModuleType
from typing import Any

import jaxdcop as jd
from jaxdcop.change.detection import Change
from jaxdcop.problem.points import Population
from jaxdcop.problem.space import Space

_LONGEST_SIGNATURE = 72  # characters on one line; a longer one gets a line for each parameter


def _top_level(names: str) -> dict[str, Any]:
    return {f"jaxdcop.{name}": getattr(jd, name) for name in names.split()}


def _exported(name: str) -> dict[str, Any]:
    module: ModuleType = getattr(jd, name)
    return {f"jaxdcop.{name}.{each}": getattr(module, each) for each in module.__all__}


# For each page: its title, and its objects by their public names.
PAGES = {
    "solving": ("Problems and solutions", _top_level("Problem solve Result Status sensitivity")),
    "parts": (
        "Solvers and their parts",
        _top_level("Solver Detector") | _exported("optimizers") | _exported("responses"),
    ),
    "tracking": ("Tracking", _top_level("Tracker") | _exported("tracking")),
    "studies": ("Studies", _top_level("run load Results")),
    "benchmarks": ("Benchmarks", _exported("benchmarks")),
    "analysis": ("Analysis", _exported("analysis")),
    "extending": (
        "Building blocks",
        _top_level("Optimizer Response")
        | {each.__name__: each for each in (Space, Population, Change)}
        | _top_level("detect_change sensitive_constraints sensitivity_move"),
    ),
}
PUBLIC_MEMBERS = {
    "Problem": "from_function evaluate",
    "Result": "explain to_frame plot",
    "Solver": "replace name settings",
    "Tracker": "ask tell announce best changes evaluations pending save load",
    "Results": "to_frame summary arrays solvers problems evaluations",
    "Optimizer": "init ask tell on_change",
    "Response": "init remember respond",
    "Space": "dimension window width sample project",
    "Population": "order keep_better",
}
_MADE_ONLY_BY_US = (jd.Result, jd.Results, jd.Status, Space, Population, Change)


def pages() -> dict[str, str]:
    """Markdown by its path in the site."""
    contents = {
        f"reference/{page}.md": "\n".join([f"# {title}\n", *(_entry(*item) for item in objects.items())])
        for page, (title, objects) in PAGES.items()
    }
    return contents | {"reference/commands.md": "\n".join(["# Commands\n", *map(_command, ("run", "report"))])}


def with_links(markdown: str) -> str:
    """The page, with each public name that stands alone in backticks as a link to its entry."""
    paths = {path.rpartition(".")[2]: path for _, objects in PAGES.values() for path in objects}

    def linked(name: re.Match[str]) -> str:
        path = paths.get(name[1])
        # The functions of `tracking` have the names of an optimizer's methods, so they count only in that module's row.
        line_so_far = name.string[: name.start()].rpartition("\n")[2]
        if path is None or (path.startswith("jaxdcop.tracking.") and "jaxdcop.tracking" not in line_so_far):
            return name[0]
        return f"[{name[0]}][{path}]"

    parts = markdown.split("```")
    parts[::2] = [re.sub(r"`(\w+)`", linked, prose) for prose in parts[::2]]
    return "```".join(parts)


def _entry(path: str, obj: Any) -> str:
    members = PUBLIC_MEMBERS.get(obj.__name__, "").split()
    signature = "" if obj in _MADE_ONLY_BY_US else f"```python\n{_signature(path, obj)}\n```\n\n"
    directive = f"::: {obj.__module__}.{obj.__name__}\n    options:\n      members: {members}\n"
    return f"## {path.removeprefix('jaxdcop.')} {{#{path}}}\n\n{signature}{directive}"


def _signature(path: str, obj: Any) -> str:
    """From the running code, since a solver's part gets its constructor only when its class is made."""
    parameters = [each.replace(annotation=each.empty) for each in inspect.signature(obj).parameters.values()]
    texts = list(map(str, parameters))
    kinds = [each.kind for each in parameters]
    if inspect.Parameter.KEYWORD_ONLY in kinds:
        texts.insert(kinds.index(inspect.Parameter.KEYWORD_ONLY), "*")
    line = f"{path}({', '.join(texts)})"
    return line if len(line) <= _LONGEST_SIGNATURE else "\n".join([f"{path}(", *(f"    {t}," for t in texts), ")"])


def _command(name: str) -> str:
    text = subprocess.check_output([sys.executable, "-m", "jaxdcop", name, "--help"], encoding="utf-8")
    return f"## jaxdcop {name}\n\n```text\n{text}```\n"
