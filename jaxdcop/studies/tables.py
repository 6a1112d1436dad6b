"""Reading a schedule from a text table, as people and spreadsheets save it, or from NumPy's files.

A table is split into cells by `delimiters`. This module finds its header and its columns of data, and `cells` parses
the numbers. Wherever two readings are plausible, the error names the row and the column; nothing is guessed.
"""

import itertools
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxdcop._support.errors import InputError
from jaxdcop._support.files import read_arrays, read_text
from jaxdcop.benchmarks.right_hand_sides import MOST_ENVIRONMENTS
from jaxdcop.problem.schedule import columns_of
from jaxdcop.studies.cells import Row, cell_error, is_label, normalise_typography, parse_numbers
from jaxdcop.studies.delimiters import is_data, split_table

# In bytes. A wrong file should give an error, and not exhaust the memory.
LARGEST_TABLE = 32 * 2**20
LARGEST_ARRAYS = 512 * 2**20

_INDEX_COLUMN_NAME = re.compile(r"(unnamed: 0)?", re.IGNORECASE)  # what pandas and R call a column of row numbers
_REMARKS_COLUMN_NAME = re.compile(r"(remark|comment|note)s?", re.IGNORECASE)
_DATE_COLUMN_NAME = re.compile(
    r"(?<![^\W_])(date|datetime|day|week|month|period|time|timestamp|datum|tag|fecha|jour|日期|日付)(?![^\W_])",
    re.IGNORECASE,
)
_DATE_AS_NUMBER = re.compile(r"[2-6]\d{4}([.,]\d+)?|(19|20)\d\d[01]\d[0-3]\d|[12]\d{9}(\d{3})?")
_SUMMARY_LABEL = re.compile(r"((grand |sub-?)?totals?|sum|mean|average):?", re.IGNORECASE)


def read_schedule(
    path: Path, columns: int | None = None, names: Sequence[str] | None = None
) -> np.ndarray | dict[str, np.ndarray]:
    """Read a schedule from a file.

    Args:
        path: an `.npy` or `.npz` file, or else a text table.
        columns: the number of columns that a table must have, if known.
        names: the columns to take from a table, in this order.

    Returns:
        An array with a row for each environment, or for an `.npz` file with named arrays, a dict of them.
    """
    if path.suffix.lower() in (".npy", ".npz"):
        return _read_numpy_file(path)
    return _read_table(path, columns, names)


def _read_numpy_file(path: Path) -> np.ndarray | dict[str, np.ndarray]:
    arrays = read_arrays(path, LARGEST_ARRAYS)
    if not arrays:
        raise InputError(f"{path}: holds no arrays")
    for name, array in arrays.items():
        _check_array(f"{path}: array {name}" if name else f"{path}: the array", array)
    # JAX takes only the machine's own byte order.
    arrays = {name: array.astype(array.dtype.newbyteorder("=")) for name, array in arrays.items()}
    if set(arrays) in ({""}, {"arr_0"}):  # one unnamed array, from `np.save` or `np.savez`
        (array,) = arrays.values()
        return array
    return arrays


def _check_array(where: str, array: np.ndarray) -> None:
    is_real = array.dtype.kind in "biuf"
    if not is_real or not array.ndim or not 0 < len(array) <= MOST_ENVIRONMENTS:
        raise InputError(
            f"{where} must hold real numbers for 1 to {MOST_ENVIRONMENTS:,} environments, "
            f"got {array.dtype} of shape {array.shape}"
        )
    non_finite = np.argwhere(~np.isfinite(array))
    if len(non_finite):
        index = non_finite[0]
        raise InputError(f"{where} has {array[tuple(index)]} at index {index.tolist()}")


def _read_table(path: Path, columns: int | None, names: Sequence[str] | None) -> np.ndarray:
    text = normalise_typography(read_text(path, LARGEST_TABLE, any_code_page=True))
    rows, delimiter = split_table(path, text, columns)

    # The header is the row above the first row of data. Anything above the header is ignored.
    start = _first_data_row(path, rows)
    header_line, header = rows[start - 1] if start else (0, [])
    body = rows[start:]
    if len(body) > MOST_ENVIRONMENTS:
        raise InputError(f"{path}: {len(body):,} rows are over the limit of {MOST_ENVIRONMENTS:,} environments")
    _check_no_numeric_header(path, header, body)
    _check_no_summary_row(path, body)
    if _header_omits_row_numbers(header, body):
        header = ["", *header]

    # Columns are selected by name if possible. Otherwise all are taken, except those of labels.
    has_column_names = len(header) > 1  # one cell above a wider table is a title
    first_cells = body[0][1]
    if names is not None and (has_column_names or len(header) == len(first_cells)):
        width = len(header if has_column_names else first_cells) if columns is None else columns
        selected = columns_of(names, header, f"{path}: row {header_line}")
        labels = []
    else:
        expected = columns if names is None else len(names)
        labels = _label_columns(path, header if has_column_names else [], body, expected)
        if expected is None:
            given = len(header if has_column_names else first_cells)
            expected = given - sum(column < given for column in labels)
        width = expected + len(labels)
        selected = [column for column in range(width) if column not in labels][:expected]

    full_rows = [*body, (header_line, header)] if has_column_names else body
    _check_row_lengths(path, full_rows, selected, width, len(labels))
    if width == 1:
        _check_single_column(path, rows[max(start - 1, 0) :], has_header=start > 0)
    return np.array(parse_numbers(path, body, selected, delimiter))


def _first_data_row(path: Path, rows: list[Row]) -> int:
    for index, (_, cells) in enumerate(rows):
        if is_data(cells) and not _is_default_header(cells):
            return index
    raise InputError(f"{path}: no row of numbers. A schedule has a row for each environment.")


def _is_default_header(cells: list[str]) -> bool:
    """Whether this is ",0,1,...", which pandas writes for row numbers followed by unnamed columns."""
    return cells == ["", *map(str, range(len(cells) - 1))]


def _header_omits_row_numbers(header: list[str], body: list[Row]) -> bool:
    """Whether the rows start with 1, 2, ... and the header has no cell for that column, as from R's `write.table`."""
    return (
        len(header) > 1
        and all(len(cells) == len(header) + 1 for _, cells in body)
        and all(cells[0] == str(number) for number, (_, cells) in enumerate(body, 1))
    )


def _label_columns(path: Path, header: list[str], body: list[Row], expected: int | None) -> list[int]:
    """The columns to skip. A warning names each, unless it is an unnamed first column of row numbers."""
    width = max(len(header), *(len(cells) for _, cells in body))
    names = [*header, *[""] * (width - len(header))]
    columns = [[cells[i] if i < len(cells) else "" for _, cells in body] for i in range(width)]
    is_unnamed = bool(header) and _INDEX_COLUMN_NAME.fullmatch(header[0]) is not None
    row_numbers = [0] if is_unnamed and all(cell.isdigit() for cell in columns[0]) else []

    # A column of numbers is taken for dates only if the problem has no use for it.
    has_spare_column = expected is None or width - len(row_numbers) > expected
    labels = [
        i
        for i in range(len(row_numbers), width)
        if _holds_labels(names[i], columns[i]) or (has_spare_column and _holds_day_numbers(names[i], columns[i]))
    ]
    if len(labels) + len(row_numbers) == width:
        labels = []  # the error then names a cell
    if is_unnamed and 0 not in row_numbers + labels:
        raise InputError(
            f"{path}: column 1 has no name, and holds neither row numbers nor labels. Name it or remove it."
        )
    for i in labels:
        name = f" ({names[i][:40]!r})" if names[i] else ""
        example = next(filter(None, columns[i]), "")[:40]
        warnings.warn(
            f"{path}: column {i + 1}{name} holds dates or labels, such as {example!r}, and is skipped", stacklevel=2
        )
    return row_numbers + labels


def _holds_labels(name: str, cells: list[str]) -> bool:
    """Remarks may be missing, or start with a digit. One number among them may be a value among mistyped ones."""
    others = [cell for cell in cells if cell and not is_label(cell)]
    has_label = len(others) < sum(map(bool, cells)) or _REMARKS_COLUMN_NAME.fullmatch(name) is not None
    return has_label and not is_data(others)


def _holds_day_numbers(name: str, cells: list[str]) -> bool:
    """Whether the header says dates, and the cells are a spreadsheet's days, or 20260301, or seconds since 1970."""
    return _DATE_COLUMN_NAME.search(name) is not None and all(_DATE_AS_NUMBER.fullmatch(cell) for cell in cells)


def _check_no_numeric_header(path: Path, header: list[str], body: list[Row]) -> None:
    """A first row of 0, 1, ... above non-integers may be the header that pandas writes for unnamed columns."""
    line, first_cells = body[0]
    counts_columns = len(first_cells) > 1 and first_cells == list(map(str, range(len(first_cells))))
    if header or not counts_columns:
        return
    if not all(cell.lstrip("+-").isdigit() for _, cells in body for cell in cells):
        raise InputError(f"{path}: row {line} is 0, 1, ...: a header, or an environment? Name the columns.")


def _check_no_summary_row(path: Path, body: list[Row]) -> None:
    """A spreadsheet's row of totals would otherwise be read as an environment with a label."""
    for line, cells in body:
        for column, cell in enumerate(cells, 1):
            if _SUMMARY_LABEL.fullmatch(cell):
                raise cell_error(path, line, column, f"{cell!r} marks a summary, not an environment. Remove the row.")


def _check_row_lengths(path: Path, rows: list[Row], selected: list[int], width: int, label_count: int) -> None:
    """Each row must reach the last selected column, and have at most `width` cells."""
    for line, cells in rows:
        if not max(selected) < len(cells) <= width:
            cause = "is empty or missing" if len(cells) < width else "is one too many"
            counts = f"expected {width - label_count} columns, found {len(cells) - label_count}"
            raise cell_error(path, line, min(len(cells), width) + 1, f"{cause}; {counts}")


def _check_single_column(path: Path, rows: list[Row], has_header: bool) -> None:
    """In a single column, a mistyped first value looks like a header, and a missing value like a blank line."""
    line, cells = rows[0]
    header_resembles_number = has_header and re.search(r"(?<!\w)\d+\W\d|^\d+$", cells[0])
    if header_resembles_number:
        message = f"{cells[0][:40]!r} is ambiguous: a header, or a mistyped number? Use a plain name."
        raise cell_error(path, line, 1, message)
    blank_lines = [line + 1 for (line, _), (next_line, _) in itertools.pairwise(rows) if next_line > line + 1]
    is_double_spaced = len(blank_lines) == len(rows) - 1
    if blank_lines and not is_double_spaced:
        raise cell_error(path, blank_lines[0], 1, "is empty: a missing value, or a blank line? Fill it or remove it.")
