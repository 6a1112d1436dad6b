"""Immutable settings that are pytrees: integers, flags and names are static, and real numbers are traced."""

import dataclasses
import json
import math
import numbers
import re
from collections.abc import Sequence
from typing import Any, Self, dataclass_transform

import jax
import numpy as np

from jaxdcop._support.errors import InputError, InputTypeError, unknown_name
from jaxdcop._support.tracers import is_traced
from jaxdcop._support.trees import PyTree


def static(*, default: Any) -> Any:
    """Mark a field on which the executable depends, such as the length of an array."""
    return dataclasses.field(default=default, metadata={"static": True})


def check_number(name: str, value: object, low: float, high: float = math.inf) -> None:
    """Raise unless `value` is a finite number in [low, high]. A traced one has no value to check."""
    if is_traced(value):
        return
    span = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or array.ndim:
        raise InputTypeError(f"{name} must be one number {span}, got {value!r}")
    if not (low <= array <= high and np.isfinite(array)):
        raise InputError(f"{name} must be a finite number {span}, got {value}")


def split_settings(text: str) -> tuple[str, dict[str, Any]]:
    """`mode[step=0.1, fixed_step=true]` as the name and a dict."""
    name, bracket, rest = text.strip().partition("[")
    if bracket and not rest.endswith("]"):
        raise InputError(f"settings are written as name[setting=value], got {text!r}")
    settings: dict[str, Any] = {}
    for item in filter(str.strip, rest.removesuffix("]").split(",")):
        setting, equals, value = (part.strip() for part in item.partition("="))
        if not equals:
            raise InputError(f"a setting is written name=value, got {item.strip()!r}")
        try:
            settings[setting] = json.loads(value.lower())
        except ValueError:
            is_number = re.fullmatch(r"[+-]?(\d+\.|\.\d+)", value)  # such as `1.` and `.5`, which JSON refuses
            settings[setting] = float(value) if is_number else value
    return name.strip(), settings


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Settings:
    """Makes each subclass a frozen dataclass and a pytree.

    Equal settings compare and hash equal. Fields declared `int`, `bool` or `str`, or with
    `static`, are static; all others are leaves, so changing them compiles nothing.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)
        _register_pytree(cls)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if field.type in (bool, "bool") and not isinstance(value, bool):
                raise InputTypeError(f"{field.name} must be true or false, got {value!r}")
            # 1, 1.0 and np.float64(1) would otherwise need three executables.
            if field.type in (float, "float", float | str) and _is_plain_number(value):
                object.__setattr__(self, field.name, float(value))
        self.check()

    def check(self) -> None:
        """Raise if a setting is out of range."""

    def replace(self, **changes: object) -> Self:
        """Copy the settings with some of them changed.

        Args:
            **changes: the new value of each, by its name.

        Returns:
            The copy, which has been checked.

        Examples:
            >>> import jaxdcop as jd
            >>> jd.Detector().replace(tolerance=0.1)
            Detector(tolerance=0.1, inequalities_only=False)
        """
        unknown = [name for name in changes if name not in vars(self)]
        if unknown:
            raise unknown_name(f"{type(self).__name__} setting", unknown[0], vars(self))
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def _register_pytree(cls: type) -> None:
    fields = dataclasses.fields(cls)
    static_names = [field.name for field in fields if _is_static(field)]
    traced_names = [field.name for field in fields if not _is_static(field)]

    def flatten(settings: Settings) -> tuple[list[PyTree], tuple[PyTree, ...]]:
        static_values = tuple(getattr(settings, name) for name in static_names)
        values = [getattr(settings, name) for name in traced_names]
        # A traced field may hold a string such as "auto", which cannot be a leaf.
        strings = tuple(value if isinstance(value, str) else None for value in values)
        children = [None if isinstance(value, str) else value for value in values]
        return children, (*static_values, strings)

    def unflatten(metadata: tuple[PyTree, ...], children: Sequence[PyTree]) -> Settings:
        *static_values, strings = metadata
        values = [child if string is None else string for child, string in zip(children, strings, strict=True)]
        # JAX rebuilds pytrees from placeholders, which `check` would refuse.
        settings: Settings = object.__new__(cls)
        vars(settings).update(zip(static_names, static_values, strict=True))
        vars(settings).update(zip(traced_names, values, strict=True))
        return settings

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)


def _is_static(field: dataclasses.Field[Any]) -> bool:
    return bool(field.metadata.get("static")) or field.type in (int, bool, str, "int", "bool", "str")


def _is_plain_number(value: object) -> bool:
    if isinstance(value, jax.Array | np.ndarray) and not is_traced(value):
        return value.ndim == 0
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
