"""Errors that are caused by wrong input, as opposed to a fault in our code or the user's."""

import difflib
import numbers
from collections.abc import Iterable

_MIN_SIMILARITY = 0.4  # of a name that is suggested, by difflib's ratio


class InputError(ValueError):
    """A wrong value, shape, name or file. The command line shows it without a traceback."""


class InputTypeError(InputError, TypeError):
    """An argument of the wrong type."""


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a name that is not among `valid`, with the nearest one that is."""
    names = list(valid)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=_MIN_SIMILARITY)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"unknown {kind} {name!r}.{hint} Valid: {', '.join(names) or 'none'}")


def checked_integer(name: str, value: object, low: int, high: int | None = None) -> int:
    """`value` as an int, if it is an integer in [low, high]."""
    span = f"at least {low:,}" if high is None else f"from {low:,} to {high:,}"
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputTypeError(f"{name} must be an integer ({span}), got {value!r}")
    if int(value) < low or (high is not None and int(value) > high):
        raise InputError(f"{name} must be {span}, got {value}")
    return int(value)


def one_of(name: str, value: object, valid: Iterable[str]) -> None:
    """Raise unless `value` is among `valid`."""
    names = list(valid)
    if value not in names:
        raise unknown_name(name, value, names)
