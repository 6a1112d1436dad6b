"""A solver is an optimizer, a response to change, a change detector, and a way to handle constraints."""

import difflib
import inspect
import warnings
from typing import Any, Self

import numpy as np

from jaxdcop._support.errors import InputError, InputTypeError, one_of, unknown_name
from jaxdcop._support.files import JsonObject
from jaxdcop._support.settings import Settings, check_number, split_settings
from jaxdcop._support.tracers import is_traced
from jaxdcop._support.trees import PyTree
from jaxdcop.change.detection import Detector
from jaxdcop.change.move import check_move, default_copies
from jaxdcop.change.responses import Carry, Response, Restart, Sensitivity
from jaxdcop.change.standard import Hypermutation, Immigrants, Memory, Prediction
from jaxdcop.methods.handling import HANDLINGS
from jaxdcop.optimizers import BY_NAME as OPTIMIZERS
from jaxdcop.optimizers import Hybrid, Newton, Niching, evosax
from jaxdcop.optimizers.base import Optimizer, SelfResponding

# Their problems may be padded, so each must treat fixed variables and constraints that never bind as absent.
RESPONSES: dict[str, type[Response]] = {
    "sensitivity": Sensitivity,
    "carry": Carry,
    "restart": Restart,
    "immigrants": Immigrants,
    "hypermutation": Hypermutation,
    "memory": Memory,
    "prediction": Prediction,
}
BUILT_IN: dict[str, type[Settings]] = {**OPTIMIZERS, **RESPONSES, "detector": Detector}
# What SciPy and IPOPT call it. By spelling alone, these would be taken for the detector's `tolerance`.
_NAMES_OF_ACCURACY = ("tol", "ftol", "xtol", "gtol", "rtol", "atol", "acceptable_tol", "acc", "eps")
_ROLES = ("optimizer", "response", "detector")
_HANDLING_SETTINGS = ("handling", "epsilon_span", "penalty_weight")  # the solver's own
_HOOKS = {Optimizer: ("on_change",), Response: ("init", "remember")}  # optional methods that 0.3 did not have
_SAME_SPELLING = 0.85  # the similarity from which a method's name is taken for a misspelt one
_LONGEST_SPAN = 0.99  # ε could not fall to its last level by the very end


class Solver(Settings):
    """An optimizer, its response to a change of the environment, and the detector of such changes.

    Args:
        optimizer: an `Optimizer`, or a name such as `"mode"`. A name may add a response, as in `"mode:carry"`, and
            settings of any part, as in `"mode[step=0.1]"`.
        response: a `Response` or its name; by default `"sensitivity"`. An optimizer that has its own response to a
            change, such as `hybrid`, `dycode` or `cpso`, takes none.
        detector: a `Detector`.
        handling: how a population method ranks points while it searches. With `"feasibility"`, feasible points come
            first. With `"epsilon"`, a violation up to a falling level counts as none. With `"penalty"`, it ranks by
            f + r ψ², where ψ is the violation. Results are always chosen and reported in the feasibility order.
        epsilon_span: the share of an environment's steps after which that level is 0; by default 0.5.
        penalty_weight: r; by default 10.

    Examples:
        >>> solver = Solver("mode:carry[population_size=50]")
        >>> solver.response, solver.settings["population_size"]
        (Carry(), 50)
    """

    # These may be given as names, which `check` replaces by an `Optimizer`, and by a `Response` or None.
    optimizer: Any = "hybrid"
    response: Any = None
    detector: Detector = Detector()
    handling: str = "feasibility"
    epsilon_span: float | None = None
    penalty_weight: float | None = None

    def check(self) -> None:
        optimizer = self.optimizer
        response = self.response
        if isinstance(optimizer, str) and "[" in optimizer:
            name, settings = split_settings(optimizer)
            solver = Solver(name, response, self.detector).replace(**_given_handling(self) | settings)
            vars(self).update(vars(solver))
            return
        if isinstance(optimizer, str):
            optimizer, response = _parse_name(optimizer, response)
        _check_type("optimizer", optimizer, Optimizer)
        response = _checked_response(response, optimizer)
        _check_type("detector", self.detector, Detector)
        if isinstance(response, Sensitivity):
            check_move(optimizer.population_size, response.share, response.copies, response.step)
        vars(self).update(optimizer=optimizer, response=response)
        _check_handling(self)
        _warn_of_misread_settings(self)
        for part in (optimizer, response):
            _warn_of_unused_methods(part)

    def replace(self, **changes: object) -> Self:
        """Copy the solver with other parts, or with other settings of its parts.

        Args:
            **changes: a new `optimizer`, `response` or `detector`, or a new value for any of their settings. If
                several parts have a setting of that name, it goes to the first.

        Returns:
            The new solver.

        Examples:
            >>> Solver("mode").replace(population_size=50, step=0.1)
            Solver('mode[population_size=50, step=0.1]')
        """
        new_parts: dict[str, PyTree] = {role: changes.pop(role, getattr(self, role)) for role in _ROLES}
        parts = _parts(type(self)(**new_parts))
        role_of = {setting: role for role, part in reversed(parts.items()) for setting in vars(part)}
        own = {name: changes.pop(name) for name in _HANDLING_SETTINGS if name in changes and name not in role_of}
        unknown = [setting for setting in changes if setting not in role_of]
        if unknown and unknown[0] in _NAMES_OF_ACCURACY and "accuracy" in role_of:
            raise InputError(f"unknown setting of {self.name} {unknown[0]!r}. To stop sooner, set 'accuracy'.")
        if unknown:
            raise unknown_name(f"setting of {self.name}", unknown[0], sorted([*role_of, *_HANDLING_SETTINGS]))
        for role, part in parts.items():
            own_changes = {setting: value for setting, value in changes.items() if role_of[setting] == role}
            new_parts[role] = part.replace(**own_changes) if own_changes else part
        new_parts |= _handling_of(self) | own
        return type(self)(**new_parts)

    @property
    def settings(self) -> dict[str, PyTree]:
        """The settings of all its parts, by name. If several parts have a setting of one name, it is the first's."""
        settings: dict[str, PyTree] = {}
        for part in _parts(self).values():
            settings |= {setting: value for setting, value in vars(part).items() if setting not in settings}
        if not _has_own_handling(self.optimizer):
            applies = {
                "handling": True,
                "epsilon_span": self.handling == "epsilon",
                "penalty_weight": self.handling == "penalty",
            }
            settings |= {name: getattr(self, name) for name in applies if applies[name] and name not in settings}
        return settings

    @property
    def name(self) -> str:
        """The solver's name, followed by every setting that is not the default."""
        name = _name(self.optimizer)
        if self.response is not None and type(self.response) is not Sensitivity:
            name += ":" + _name(self.response)
        changed = [
            f"{setting}={value}"
            for part in _parts(self).values()
            for setting, value in vars(part).items()
            if str(value) != str(getattr(type(part), setting, None))
        ]
        changed += [f"{setting}={value}" for setting, value in _given_handling(self).items()]
        return f"{name}[{', '.join(changed)}]" if changed else name

    def __repr__(self) -> str:
        return f"Solver({self.name!r})"


def _parts(solver: Solver) -> dict[str, Settings]:
    """The parts that the solver has, by their roles."""
    return {role: getattr(solver, role) for role in _ROLES if getattr(solver, role) is not None}


def _handling_of(solver: Solver) -> dict[str, PyTree]:
    return {name: getattr(solver, name) for name in _HANDLING_SETTINGS}


def _given_handling(solver: Solver) -> dict[str, PyTree]:
    """The settings that are not the default."""
    return {name: value for name, value in _handling_of(solver).items() if str(value) != str(getattr(Solver, name))}


def _has_own_handling(optimizer: Optimizer) -> bool:
    return isinstance(optimizer, Hybrid | Newton | Niching)


def _check_handling(solver: Solver) -> None:
    one_of("handling", solver.handling, HANDLINGS)
    if solver.handling != "feasibility" and _has_own_handling(solver.optimizer):
        raise InputError(
            f"{_name(solver.optimizer)} follows each constraint by its multiplier, and does not rank a population by "
            f"their sum. So it takes no handling={solver.handling!r}."
        )
    for setting, handling, largest in (
        ("epsilon_span", "epsilon", _LONGEST_SPAN),
        ("penalty_weight", "penalty", np.inf),
    ):
        value = getattr(solver, setting)
        if value is None:
            continue
        if solver.handling != handling:
            raise InputError(f"{setting} is a setting of handling={handling!r}, but handling is {solver.handling!r}")
        check_number(setting, value, 0, largest)
        vars(solver)[setting] = value if is_traced(value) else float(value)


def _name(part: Settings) -> str:
    return next((name for name, kind in BUILT_IN.items() if type(part) is kind), type(part).__name__)


def _parse_name(text: str, response: Response | str | None) -> tuple[Optimizer, Response | str | None]:
    """The optimizer of `mode` or `mode:carry`, and the response that the text names, or else the given one."""
    optimizer_name, colon, response_name = text.strip().lower().partition(":")
    if colon and response is not None:
        raise InputError(f"{text!r} already names a response, so response must be None")
    if optimizer_name.startswith(evosax.PREFIX):
        kind: type[Optimizer] = evosax.evosax_class(optimizer_name.removeprefix(evosax.PREFIX))
    elif optimizer_name in OPTIMIZERS:
        kind = OPTIMIZERS[optimizer_name]
    else:
        raise unknown_name("solver", optimizer_name, [*OPTIMIZERS, evosax.PREFIX + "CMA_ES"])
    return kind(), response_name if colon else response


def _checked_response(response: Response | str | None, optimizer: Optimizer) -> Response | None:
    if isinstance(optimizer, SelfResponding | Newton):
        if response is not None:
            raise InputError(f"{_name(optimizer)} has its own response to change, and takes no response")
        return None
    if response is None:
        return Sensitivity()
    if isinstance(response, str):
        one_of("response", response, RESPONSES)
        return RESPONSES[response]()
    _check_type("response", response, Response)
    return response


def _check_type(role: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputTypeError(f"{role} must be an instance of jaxdcop.{kind.__name__}, got {value!r}")


def as_solver(solver: Solver | Optimizer | str) -> Solver:
    if not isinstance(solver, Solver | Optimizer | str):
        raise InputTypeError(f"solver must be a name or a jaxdcop.Solver, got {solver!r}")
    return solver if isinstance(solver, Solver) else Solver(solver)


def _warn_of_misread_settings(solver: Solver) -> None:
    tolerance = solver.detector.tolerance
    if isinstance(solver.optimizer, Newton) and (is_traced(tolerance) or tolerance != Detector.tolerance):
        warnings.warn(
            "`tolerance` is the noise level of the change detector, and does not change when "
            f"{_name(solver.optimizer)} stops. For that, set `accuracy`.",
            stacklevel=2,
        )


def _base_of(part: object) -> type:
    return Optimizer if isinstance(part, Optimizer) else Response


def _overrides(part: object, method: str) -> bool:
    return getattr(type(part), method, None) is not getattr(_base_of(part), method) or method in vars(part)


def _arguments_of(part: object, method: str) -> list[str]:
    return list(inspect.signature(getattr(_base_of(part), method)).parameters)[1:]


def _fits(part: object, name: str, method: str) -> bool:
    """Whether its attribute of this name can be called as that method of its base."""
    try:
        inspect.signature(getattr(part, name)).bind(*_arguments_of(part, method))
    except (TypeError, ValueError):
        return False
    return True


def defines(part: Optimizer | Response, method: str) -> bool:
    """Whether it has this optional method. A part for 0.3 may have a setting or a helper of that name."""
    return _overrides(part, method) and _fits(part, method, method)


def has_state(response: Response | None) -> bool:
    if response is None:
        return False
    overridden = [method for method in _HOOKS[Response] if _overrides(response, method)]
    return bool(overridden) and all(defines(response, method) for method in overridden)


def _warn_of_unused_methods(part: Optimizer | Response | None) -> None:
    """Of one that has the name of an optional method or its arguments, but not both. It would silently do nothing."""
    if part is None or type(part) in BUILT_IN.values():
        return
    own = [name for name, _ in inspect.getmembers(type(part), inspect.isfunction) if not name.startswith("_")]
    for method in _HOOKS[_base_of(part)]:
        if defines(part, method):
            continue
        similar = [name for name in difflib.get_close_matches(method, own, cutoff=_SAME_SPELLING) if name != method]
        misnamed = [name for name in similar if _fits(part, name, method)]
        has_other_arguments = method in own and _overrides(part, method) and method not in vars(part)
        for name in misnamed + [method] * has_other_arguments:
            warnings.warn(
                f"jaxdcop does not call {type(part).__name__}.{name}. The method that it would call is "
                f"{method}(self, {', '.join(_arguments_of(part, method))}).",
                stacklevel=2,
            )


def ready_to_trace(solver: Solver) -> Solver:
    """The same solver with a number for `copies`, so that the default shares an executable with a sweep over it."""
    response = solver.response
    if isinstance(response, Sensitivity) and response.copies is None:
        copies = default_copies(solver.optimizer.population_size, response.share)
        return solver.replace(response=response.replace(copies=copies))
    return solver


def describe(solver: Solver) -> dict[str, JsonObject]:
    """Every part's kind and settings, as JSON data."""
    description = {
        role: {"kind": _name(part), **{setting: _as_json(value) for setting, value in vars(part).items()}}
        for role, part in _parts(solver).items()
    }
    if handling := _given_handling(solver):
        description["handling"] = {"kind": handling.pop("handling"), **handling}
    return description


def _as_json(value: object) -> object:
    """A setting of a user's own part may be anything. What JSON cannot hold is stored by its name or text."""
    array = np.asarray(value)
    if value is None or array.dtype.kind in "biufU":
        return array.tolist()
    return getattr(value, "__name__", str(value))


def from_description(description: dict[str, JsonObject]) -> Solver:
    """The inverse of `describe`, for a solver whose parts are built in."""
    parts: dict[str, PyTree] = {}
    for role, entries in description.items():
        settings = dict(entries)
        kind = settings.pop("kind")
        if role == "handling":
            parts |= {"handling": kind, **settings}
        elif kind in BUILT_IN:
            parts[role] = BUILT_IN[kind](**settings)
        else:
            raise InputError(f"the {role} {kind} is not part of jaxdcop, so pass the solver that has it")
    return Solver(**parts)


def has_built_in_optimizer(solver: Solver) -> bool:
    return type(solver.optimizer) in OPTIMIZERS.values()


def warn_of_nan_points(solver: Solver) -> None:
    warnings.warn(
        f"{_name(solver.optimizer)}.ask has given only points with NaN, which were replaced by the lower bounds",
        stacklevel=3,
    )


def is_built_in(solver: Solver) -> bool:
    """Whether all of its code is this package's."""
    return all(type(part) in BUILT_IN.values() for part in _parts(solver).values())
