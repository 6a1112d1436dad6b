"""The public interface as plain data. `python tests/release/surface.py` prints that of the importable jaxdcop."""

import dataclasses
import importlib
import inspect
import json

import typer

import jaxdcop as jd
from jaxdcop.cli import app

MODULES = [
    "jaxdcop",
    *(f"jaxdcop.{name}" for name in ("optimizers", "responses", "benchmarks", "tracking", "analysis")),
]
METHODS = {
    "Problem": ["evaluate", "from_function"],
    "Result": ["explain", "to_frame", "plot"],
    "Solver": ["replace"],
    "Optimizer": ["init", "ask", "tell", "members", "rows"],
    "Response": ["respond", "sensitive"],
    "Tracker": ["ask", "tell", "announce", "save", "load"],
    "Results": ["to_frame", "summary", "arrays"],
}


def arguments(function):
    """Name, kind and default of each. A required argument has no default."""
    return [
        [name, parameter.kind.name] + [repr(parameter.default)] * (parameter.default is not parameter.empty)
        for name, parameter in inspect.signature(function).parameters.items()
    ]


def signatures():
    modules = {name: importlib.import_module(name) for name in MODULES}
    found = {}
    for prefix, module in modules.items():
        for name in module.__all__:
            value = getattr(module, name)
            # Only the library makes results, so their constructors are no part of the interface.
            built_by_users = callable(value) and name not in ("Result", "Results")
            found[f"{prefix}.{name}"] = arguments(value) if built_by_users else []
            for method in METHODS.get(name, ()):
                found[f"{prefix}.{name}.{method}"] = arguments(getattr(value, method))
    return found


def flags():
    group = typer.main.get_command(app)
    return {
        name: {flag: repr(option.default) for option in command.params for flag in option.opts + option.secondary_opts}
        for name, command in {"jaxdcop": group, **group.commands}.items()
    }


def settings():
    kinds = [getattr(module, name) for module in (jd.optimizers, jd.responses) for name in module.__all__]
    return {kind.__name__: dataclasses.asdict(kind()) for kind in (*kinds, jd.Detector) if isinstance(kind, type)}


if __name__ == "__main__":
    parts = {"signatures": signatures(), "flags": flags(), "settings": settings()}
    blocks = (
        f'"{part}": {{\n' + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()) + "\n}"
        for part, entries in parts.items()
    )
    print("{" + ",\n".join(blocks) + "}")
