"""Splitting the text of a table into cells, when the delimiter is not known."""

import csv
import io
import re
from pathlib import Path

from jaxdcop._support.errors import InputError
from jaxdcop.studies.cells import GROUPED_NUMBER, NUMBER, NUMBER_LIKE, TIME, Row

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
