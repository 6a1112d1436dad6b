"""Parsing the cells of a table: numbers in the notations of different locales, dates and labels.

The difficulty is that "." and "," each mark decimals in some locales and separate thousands in others, so "1,250" has
two readings. The decimal mark is inferred from the whole table. If that leaves a cell ambiguous, it is an error.
"""

import math
import re
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from jaxdcop._support.errors import InputError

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
