"""Matching the columns of a table to a problem's named parameters."""

import sys
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxdcop._support.errors import InputError, InputTypeError
from jaxdcop._support.trees import PyTree

# How much of a header an error message quotes.
_MAX_QUOTED_COLUMNS = 20
_MAX_QUOTED_CHARACTERS = 40


def _normalised(name: object) -> str:
    """Names match whatever their letter case, surrounding spaces and Unicode form."""
    return unicodedata.normalize("NFKC", str(name)).strip().casefold()


def checked_parameters(names: Iterable[str] | None) -> tuple[str, ...] | None:
    """The `parameters` of a `Problem`, as a tuple of distinct names."""
    if names is None:
        return None
    if isinstance(names, str) or not hasattr(names, "__iter__"):
        raise InputTypeError(f"parameters must be a list of names, got {names!r}")
    names = tuple(names)
    if not all(isinstance(name, str) for name in names):
        raise InputTypeError(f"parameters must be a list of names, got {names!r}")
    if not names or len(set(map(_normalised, names))) < len(names):
        raise InputError(f"parameters must be one or more names that differ in more than letter case, got {names}")
    return tuple(map(str, names))


def columns_of(names: Sequence[str], header: Sequence[object], where: str = "the schedule") -> list[int]:
    """The index of each name in the header. `where` is what an error message calls the table."""
    indices = []
    for name in names:
        matches = [index for index, column in enumerate(header) if _normalised(column) == _normalised(name)]
        if len(matches) != 1:
            quoted = ", ".join(repr(str(column)[:_MAX_QUOTED_CHARACTERS]) for column in header[:_MAX_QUOTED_COLUMNS])
            raise InputError(f"{where} has {len(matches) or 'no'} columns named {name!r}. Its columns: {quoted}")
        indices.append(matches[0])
    return indices


def by_name(schedule: PyTree, names: Sequence[str] | None) -> PyTree:
    """A DataFrame, a mapping or a matrix as a dict of the named columns. Without names, the schedule as it is."""
    if names is None:
        return schedule
    if hasattr(schedule, "columns") or isinstance(schedule, Mapping):
        header = list(schedule.keys() if isinstance(schedule, Mapping) else schedule.columns)
        columns = {}
        for name, index in zip(names, columns_of(names, header), strict=True):
            column = schedule[header[index]]
            columns[name] = column.to_numpy() if hasattr(column, "to_numpy") else column
        return columns

    table = schedule if hasattr(schedule, "shape") else np.asarray(schedule)
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim != 2 or table.shape[1] != len(names):
        raise InputError(f"the schedule needs a column for each of {', '.join(names)}, got shape {table.shape}")
    return {name: table[:, index] for index, name in enumerate(names)}


def index_of(schedule: PyTree) -> object:
    """The index of a schedule that is a pandas DataFrame or Series, unless it just counts from 0. Otherwise None."""
    pandas = sys.modules.get("pandas")  # which is slow to import, and has been imported if the schedule is its
    if pandas is None or not isinstance(schedule, pandas.DataFrame | pandas.Series):
        return None
    just_counts = schedule.index.name is None and schedule.index.equals(pandas.RangeIndex(len(schedule)))
    return None if just_counts else schedule.index
