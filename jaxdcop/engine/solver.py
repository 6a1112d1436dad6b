"""A solver is an optimizer, a response to change, and a change detector."""

import json
import re
from typing import Any, Self

import numpy as np

from jaxdcop._support.errors import InputError, InputTypeError, one_of, unknown_name
from jaxdcop._support.settings import Settings
from jaxdcop.change.detection import Detector
from jaxdcop.change.move import check_move, default_copies
from jaxdcop.change.responses import Carry, Response, Restart, Sensitivity
from jaxdcop.optimizers import BY_NAME as OPTIMIZERS
from jaxdcop.optimizers.base import Optimizer

RESPONSES: dict[str, type[Response]] = {"sensitivity": Sensitivity, "carry": Carry, "restart": Restart}
_KINDS: dict[str, Any] = {**OPTIMIZERS, **RESPONSES, "detector": Detector}
_PARTS = ("optimizer", "response", "detector")


class Solver(Settings):
    """An optimizer with a response to change.

    Args:
        optimizer: an `Optimizer`, or a name: `"mode"`, `"mode:carry"` or `"mode[step=0.1]"`.
        response: a `Response` or its name; by default `"sensitivity"`. The complete solvers
            `hybrid`, `dycode` and `cpso` have their own.
        detector: a `Detector`.

    >>> Solver("mode").replace(population_size=50, step=0.1)
    Solver('mode[population_size=50, step=0.1]')
    """

    optimizer: Any = "hybrid"
    response: Any = None
    detector: Detector = Detector()

    def check(self) -> None:
        optimizer, response = self.optimizer, self.response
        if isinstance(optimizer, str) and optimizer.rstrip().endswith("]"):
            name, _, settings = optimizer.rstrip()[:-1].partition("[")
            vars(self).update(vars(Solver(name, response, self.detector).replace(**_parse_settings(settings))))
            return
        if isinstance(optimizer, str):
            name, colon, named = optimizer.strip().lower().partition(":")
            if colon and response is not None:
                raise InputError(f"{optimizer!r} already names a response, so response must be None")
            one_of("solver", name, OPTIMIZERS)
            optimizer, response = OPTIMIZERS[name](), named if colon else response
        _check_type("optimizer", optimizer, Optimizer)
        if optimizer.has_own_response:
            if response is not None:
                raise InputError(f"{_name(optimizer)} has its own response to change, and takes no response")
        else:
            response = "sensitivity" if response is None else response
            if isinstance(response, str):
                one_of("response", response, RESPONSES)
                response = RESPONSES[response]()
            _check_type("response", response, Response)
        _check_type("detector", self.detector, Detector)
        if isinstance(response, Sensitivity):
            check_move(optimizer.population_size, response.share, response.copies, response.step)
        vars(self).update(optimizer=optimizer, response=response)

    def replace(self, **changes: Any) -> Self:
        """A copy with other parts, or with other settings of its parts, by their names."""
        parts = {part: changes.pop(part, getattr(self, part)) for part in _PARTS}
        parts = vars(type(self)(**parts))
        owners = {name: part for part in reversed(_PARTS) if parts[part] for name in vars(parts[part])}
        for name in changes.keys() - owners.keys():
            raise unknown_name(f"setting of {self.name}", name, sorted(owners))
        for part in set(map(owners.__getitem__, changes)):
            parts[part] = parts[part].replace(**{n: v for n, v in changes.items() if owners[n] == part})
        return type(self)(**parts)

    @property
    def settings(self) -> dict[str, Any]:
        """The settings of all its parts, by name."""
        return {name: value for part in filter(None, vars(self).values()) for name, value in vars(part).items()}

    @property
    def name(self) -> str:
        """The solver's name, followed by every setting that is not the default."""
        name = _name(self.optimizer)
        if self.response is not None and type(self.response) is not Sensitivity:
            name += ":" + _name(self.response)
        changed = [
            f"{setting}={value}"
            for part in filter(None, vars(self).values())
            for setting, value in vars(part).items()
            if str(value) != str(getattr(type(part), setting, None))
        ]
        return f"{name}[{', '.join(changed)}]" if changed else name

    def __repr__(self) -> str:
        return f"Solver({self.name!r})"


def _name(part: Any) -> str:
    return next((name for name, kind in _KINDS.items() if type(part) is kind), type(part).__name__)


def _parse_settings(text: str) -> dict[str, Any]:
    """`step=0.1, fixed_step=true` as a dict."""
    settings: dict[str, Any] = {}
    for item in filter(str.strip, text.split(",")):
        name, equals, value = (part.strip() for part in item.partition("="))
        if not equals:
            raise InputError(f"a solver's setting is written name=value, got {item.strip()!r}")
        try:
            settings[name] = json.loads(value.lower())
        except ValueError:
            settings[name] = float(value) if re.fullmatch(r"[+-]?(\d+\.|\.\d+)", value) else value
    return settings


def _check_type(role: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputTypeError(f"{role} must be an instance of jaxdcop.{kind.__name__}, got {value!r}")


def as_solver(solver: Any) -> Solver:
    if not isinstance(solver, Solver | Optimizer | str):
        raise InputTypeError(f"solver must be a name or a jaxdcop.Solver, got {solver!r}")
    return solver if isinstance(solver, Solver) else Solver(solver)


def ready_to_trace(solver: Solver) -> Solver:
    """The same solver with Γ as a number, so that the default shares a program with a sweep."""
    response = solver.response
    if isinstance(response, Sensitivity) and response.copies is None:
        return solver.replace(copies=default_copies(solver.optimizer.population_size, response.share))
    return solver


def describe(solver: Solver) -> dict[str, Any]:
    """Every part's kind and settings, as plain data."""
    return {
        role: {"kind": _name(part), **{name: _plain(value) for name, value in vars(part).items()}}
        for role in _PARTS
        if (part := getattr(solver, role)) is not None
    }


def _plain(value: Any) -> Any:
    array = np.asarray(value)
    return array.tolist() if value is None or array.dtype.kind in "biufU" else getattr(value, "__name__", str(value))


def from_description(description: dict[str, Any]) -> Solver:
    parts = {}
    for role, settings in description.items():
        if settings["kind"] not in _KINDS:
            raise InputError(f"the {role} {settings['kind']} is not part of jaxdcop, so pass the solver that has it")
        parts[role] = _KINDS[settings["kind"]](**{name: value for name, value in settings.items() if name != "kind"})
    return Solver(**parts)


def ignores_padding(solver: Solver) -> bool:
    """Whether each part's own class says so: a user's subclass may search in another way than its base."""
    parts = filter(None, (solver.optimizer, solver.response))
    return all(vars(type(part)).get("ignores_padding", False) for part in parts)


def is_built_in(solver: Solver) -> bool:
    """Whether all of its code is this package's."""
    return all(type(part) in _KINDS.values() for part in filter(None, vars(solver).values()))
