"""Reading a schedule from a text table, as people and spreadsheets save it, or from NumPy's files.

A table is split into cells, its header and its columns of data are found, and the numbers in those are parsed.
Wherever two readings are plausible, the error names the row and the column; nothing is guessed.
"""

import csv
import io
import itertools
import math
import re
import warnings
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxdcop._support.errors import InputError
from jaxdcop._support.files import read_arrays, read_text
from jaxdcop.benchmarks.right_hand_sides import MOST_ENVIRONMENTS
from jaxdcop.problem.schedule import columns_of

# ----------------------------------------------------------------------------------------------------------------------
# Parsing the cells of a table: numbers in the notations of different locales, dates and labels.
#
# The difficulty is that "." and "," each mark decimals in some locales and separate thousands in others, so "1,250" has
# two readings. The decimal mark is inferred from the whole table. If that leaves a cell ambiguous, it is an error.

Row = tuple[int, list[str]]  # the line number in the file, from 1, and the cells
_Position = tuple[int, int]  # the line and the column, both from 1

# A number without thousands separators: "-1.5e3" or "0,5".
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
# A number with thousands separators: "1,250.5", "1 250,5" or "12,34,567".
GROUPED_NUMBER = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<separator>[., '])(\d{2,3}(?P=separator))*\d{3}((?!(?P=separator))[.,]\d*)?", re.ASCII
)
# A number that matches both: "1,250" or "1.250".
_AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
# Anything that was probably meant as a number, valid or not.
NUMBER_LIKE = re.compile(
    r"[-+(]?[.,]?\d[\d.,'+\-eE%) ]*"  # digits and a number's punctuation
    r"|[-+]?\d*[.,]\S+(?<![a-z]{3})"  # a mistyped fraction
    r"|[+-]?(nan|inf|infinity)"
    r"|#.*[!?]|#?n/?a",  # a spreadsheet's error values
    re.IGNORECASE,
)
TIME = re.compile(
    r"(\d{4}[-/]\d\d?([-/]\d\d?)?|\d{4}\.\d\d?\.\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)|\d\d?:\d\d(:\d\d)?)"
    r"([T ]+\d\d?:\d\d(:\d\d(\.\d+)?)?)?( ?[AP]M|Z|[+-]\d\d:?\d\d)?(?!\d)",
    re.IGNORECASE,
)
# Dates with letters in them: "2024-Q1", "2024W07" or "3 Mar 2024".
_DATE_WITH_LETTERS = re.compile(r"\d{4}[- ]?[QW]\d\d?|\d\d?\.?[- ][^\W\d]{3,9}\.?[- ]\d{2,4}")

_OTHER_MARK = {".": ",", ",": "."}
_FULL_WIDTH = {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
_TYPOGRAPHY = {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u200b": "", "\ufeff": ""}
_SPACES = dict.fromkeys("\xa0\u202f\u2009\u3000", " ")
_TO_ASCII = str.maketrans(_FULL_WIDTH | _TYPOGRAPHY | _SPACES)


class _Numeral(NamedTuple):
    """The number `text` × 10^`exponent`."""

    text: str
    exponent: int

    def without(self, separator: str) -> "_Numeral":
        return self._replace(text=self.text.replace(separator, ""))


def normalise_typography(text: str) -> str:
    """The text with typographic digits, signs and spaces replaced by their ASCII forms."""
    return text.translate(_TO_ASCII)


def cell_error(path: Path, line: int, column: int, message: str) -> InputError:
    return InputError(f"{path}: row {line}, column {column}: {message}")


def is_label(cell: str) -> bool:
    """Whether this is a date, a time or a word. A number with a unit or a typo is not, so that it gets reported."""
    is_date = TIME.fullmatch(cell) or _DATE_WITH_LETTERS.fullmatch(cell)
    is_word = cell[:1].isalpha() and not NUMBER_LIKE.fullmatch(cell) and not re.search(r"\d[.,]\d", cell)
    return bool(is_date or is_word)


def parse_numbers(path: Path, body: list[Row], columns: list[int], delimiter: str) -> list[list[float]]:
    """The values in these columns, which count from 0. Exactly one decimal mark must fit all of them."""
    numerals = {(line, i + 1): _numeral(cells[i]) for line, cells in body for i in columns}
    decimal_marks: set[str] = set()
    for position, numeral in numerals.items():
        numerals[position], implied_marks = _read_alone(numeral)
        decimal_marks |= implied_marks

    if len(decimal_marks) == 1:
        separator = _OTHER_MARK[decimal_marks.pop()]
        for position in _positions_with(separator, numerals):
            numerals[position] = numerals[position].without(separator)
    else:
        _check_unambiguous(path, numerals, delimiter)
    return [[_value(path, (line, i + 1), cells[i], numerals[line, i + 1]) for i in columns] for line, cells in body]


def _numeral(cell: str) -> _Numeral:
    """Interpret an accountant's "(5)" as -5, and "5%" as 5 × 10⁻²."""
    if re.fullmatch(r"\([^+-].*\)", cell):
        cell = "-" + cell[1:-1].strip()
    if cell.endswith("%"):
        return _Numeral(cell[:-1].rstrip(), exponent=-2)
    return _Numeral(cell, exponent=0)


def _read_alone(numeral: _Numeral) -> tuple[_Numeral, set[str]]:
    """What one cell shows by itself: it without its thousands separators, and the decimal marks that it implies."""
    if _AMBIGUOUS_NUMBER.fullmatch(numeral.text):
        return numeral, set()
    decimal_marks = set()
    if grouped := GROUPED_NUMBER.fullmatch(numeral.text):
        separator = grouped["separator"]
        numeral = numeral.without(separator)
        if separator in _OTHER_MARK:
            decimal_marks.add(_OTHER_MARK[separator])
    if NUMBER.fullmatch(numeral.text):
        decimal_marks |= set(numeral.text) & set(".,")
    return numeral, decimal_marks


def _positions_with(mark: str, numerals: dict[_Position, _Numeral]) -> list[_Position]:
    return [position for position, (text, _) in numerals.items() if mark in text and NUMBER.fullmatch(text)]


def _check_unambiguous(path: Path, numerals: dict[_Position, _Numeral], delimiter: str) -> None:
    """For a table whose cells imply both decimal marks, or neither."""
    with_point = _positions_with(".", numerals)
    with_comma = _positions_with(",", numerals)
    if with_point and with_comma:
        position = min(with_point, with_comma, key=len)[0]  # the rarer mark is the likelier mistake
        text = numerals[position].text
        raise cell_error(path, *position, f"{text!r} is ambiguous, as both . and , mark decimals in this file")

    # Files with semicolons between cells usually have decimal commas, and others have decimal points.
    with_unusual_mark = with_point if delimiter == ";" else with_comma
    texts = [numerals[position].text for position in with_unusual_mark]
    if texts and all(_AMBIGUOUS_NUMBER.fullmatch(text) for text in texts):
        advice = "Save with commas between cells, decimal points, and no thousands separators."
        raise cell_error(path, *with_unusual_mark[0], f"{texts[0]!r} is ambiguous: decimals, or thousands? {advice}")


def _value(path: Path, position: _Position, cell: str, numeral: _Numeral) -> float:
    value = float(numeral.text.replace(",", ".")) if NUMBER.fullmatch(numeral.text) else math.nan
    if not math.isfinite(value):
        raise cell_error(path, *position, f"{cell[:40]!r} is not a finite number" if cell else "is empty")
    if numeral.exponent:
        # Scaling in decimal avoids a second rounding, so that "1.1%" is the same float as 0.011.
        return float(Decimal(repr(value)).scaleb(numeral.exponent))
    return value


# ----------------------------------------------------------------------------------------------------------------------
# Splitting the text of a table into cells, when the delimiter is not known.

# The delimiter is inferred from a sample, so that a long file is not scanned many times.
_SAMPLED_LINES = 1000
_SAMPLED_LAST_LINES = 10
_QUOTED = re.compile(r'"[^"]*"')
_LETTER_EXCEPT_E = re.compile(r"[^\W\deE]")  # "e" may mark an exponent


def is_data(cells: list[str]) -> bool:
    """Whether any cell resembles a number. A row with a typo is thus reported, and not mistaken for a header."""
    return any(NUMBER_LIKE.fullmatch(cell) for cell in cells)


def split_table(path: Path, text: str, columns: int | None) -> tuple[list[Row], str]:
    """The rows of a table and its delimiter. `columns` is the expected number of columns, if known.

    A single column with decimal commas or with spaces between thousands gets the delimiter ";", which splits nothing.
    """
    delimiter = _infer_delimiter(text.split("\n"), columns)
    rows = _read_rows(path, text, delimiter)
    if delimiter == "," and rows and _is_one_column_with_decimal_commas(path, rows, columns):
        return _read_rows(path, text, ";"), ";"
    return rows, delimiter


def _infer_delimiter(lines: list[str], columns: int | None) -> str:
    sample = _numeric_sample(lines)
    without_trailing_tabs = sample.replace("\t\n", "\n").rstrip("\t")
    for delimiter in ";\t|":  # none of these can be part of a number
        if delimiter in without_trailing_tabs:
            return delimiter

    has_spaces_between_numbers = re.search(r"\d +[-+.\d]", sample) is not None
    if not has_spaces_between_numbers or _has_comma_separated_header(lines):
        return ","
    return ";" if _spaces_separate_thousands(lines, columns) else " "


def _numeric_sample(lines: list[str]) -> str:
    """Some lines without words, with quoted cells and dates masked, since those may contain any punctuation."""
    candidates = lines[:_SAMPLED_LINES] + lines[-_SAMPLED_LAST_LINES:]
    numeric = [line for line in candidates if re.search(r"\d", line) and not _LETTER_EXCEPT_E.search(line)]
    text = "\n".join(numeric or lines[-_SAMPLED_LINES:])
    return TIME.sub("0", _QUOTED.sub("0", text))


def _has_comma_separated_header(lines: list[str]) -> bool:
    """Whether the first line is a header, and all lines have the same positive number of commas."""
    comma_counts = {_QUOTED.sub("", line).count(",") for line in lines[:_SAMPLED_LINES] if line.strip()}
    return len(comma_counts) == 1 and 0 not in comma_counts and not is_data(lines[0].split(","))


def _spaces_separate_thousands(lines: list[str], columns: int | None) -> bool:
    """Whether "1 250,5" is one number. It is if one column is expected, or if the header is a single word."""
    cells = [line.strip() for line in lines if line.strip()]
    data = cells if is_data(cells[:1]) else cells[1:]
    has_one_word_header = len(data) < len(cells) and " " not in cells[0]
    is_one_column = columns == 1 or (columns is None and has_one_word_header)
    return is_one_column and all(GROUPED_NUMBER.fullmatch(cell) or NUMBER.fullmatch(cell) for cell in data)


def _read_rows(path: Path, text: str, delimiter: str) -> list[Row]:
    """The rows without their trailing empty cells. Blank lines and comments are left out."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    rows = []
    try:
        for raw_cells in reader:
            cells = [cell.strip() for cell in raw_cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not _starts_comment(cells[0]):
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise InputError(f"{path}: row {reader.line_num}: {error}") from None
    return rows


def _starts_comment(cell: str) -> bool:
    return cell.startswith("#") and not NUMBER_LIKE.fullmatch(cell)  # "#N/A" is a spreadsheet's error value


def _is_one_column_with_decimal_commas(path: Path, rows: list[Row], columns: int | None) -> bool:
    """Whether "0,5" means one half, and not two columns. `rows` were split at commas."""
    data = [(line, cells) for line, cells in rows if is_data(cells)]
    split_rows = [(line, cells) for line, cells in data if len(cells) > 1]
    each_is_one_number = all(NUMBER.fullmatch(",".join(cells)) and "." not in cells[0] for _, cells in data)
    if not split_rows or not each_is_one_number:
        return False
    if columns is not None:
        return columns == 1
    header_has_several_columns = any(len(cells) > 1 for _, cells in rows if not is_data(cells))
    if header_has_several_columns:
        return False
    line, cells = split_rows[0]
    raise InputError(
        f"{path}: row {line}, column 1: {','.join(cells)!r} is ambiguous: two columns, or one with a decimal "
        "comma? Name both columns in a header, or use a decimal point."
    )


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
