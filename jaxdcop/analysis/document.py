"""A page of headings, text, tables and figures, written as HTML, with its tables also as CSV, Markdown and LaTeX."""

import base64
import csv
import html
import io
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxdcop._support.files import as_text, atomically
from jaxdcop.analysis.statistics import SMALLEST_P, p_text


def _greek_command(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    return name.lower() if letter.islower() else name.capitalize()


_PERCENT_COLUMNS = re.compile(r"^(feasibility rate|success rate|ceiling|solved|misses|[A-Z_]{7,}$)")
_P_COLUMNS = re.compile(r"^p$|^corrected p")
_FIGURE_DPI = 130
_CSS_PIXELS_PER_INCH = 96
_LATEX_ESCAPES: dict[str, str | int | None] = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "–": r"\textendash{}",
    "−": "$-$",
    "≈": r"$\approx$",
    "×": r"$\times$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "`": r"\`{}",
    '"': r"\texttt{\char34}",
    **{letter: rf"$\{_greek_command(letter)}$" for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"},
}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff }
body { max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
p { max-width: 52rem } h2 { margin-top: 2.4rem; border-bottom: 1px solid #ddd } img { max-width: 100% }
.table { overflow-x: auto } table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
caption { text-align: left; font-weight: 600; padding-bottom: .3rem; max-width: 52rem }
th, td { padding: .2rem .7rem; text-align: right; vertical-align: top } td:not(.name) { white-space: nowrap }
.name { text-align: left } .means td { white-space: nowrap }
thead th { border-bottom: 2px solid #444; vertical-align: bottom }
tbody tr:nth-child(even) { background: #f4f6f8 } figure { margin: 1.2rem 0 }
figcaption { color: #444; max-width: 52rem }
nav a { margin-right: 1rem; white-space: nowrap; color: #005a8e; display: inline-block }
"""


def _formatted(value: object, column: str) -> str:
    """A cell as text. The column's name selects the format of a float."""
    if not isinstance(value, float | np.floating):
        return " ".join(str(value).split())
    if np.isnan(value):
        return "–"
    if _PERCENT_COLUMNS.search(column):
        return f"{value:.1%}"
    if _P_COLUMNS.search(column):
        return p_text(float(value))
    if column == "mean f":
        return f"{value:.6g}"
    return number_text(float(value))


def number_text(value: float) -> str:
    if np.isnan(value):
        return "–"
    return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"  # which would show 1234 as 1.23e+03


def latex_text(text: str) -> str:
    escaped = " ".join(text.split()).translate(str.maketrans(_LATEX_ESCAPES))
    return re.sub("-(?=-)", "-{}", escaped)  # two hyphens would become a dash


def markdown_text(text: str) -> str:
    return html.escape(re.sub(r"([\\`*_\[\]|~$!])", r"\\\1", " ".join(text.split())), quote=False)


def paragraph(text: str) -> str:
    return f"<p>{html.escape(text)}</p>"


def image(content: bytes, kind: str, inches: float, description: str) -> str:
    """An element that holds the image itself."""
    source = f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
    return f'<img width="{inches * _CSS_PIXELS_PER_INCH:.0f}" alt="{html.escape(description)}" src="{source}">'


def _formatted_rows(
    table: pd.DataFrame, escaped: Callable[[str], str], bold: np.ndarray | None, as_bold: str
) -> list[list[str]]:
    """The header, followed by the rows. A cell of the mask `bold` takes the place of the ellipsis in `as_bold`."""
    columns = [str(column) for column in table.columns]
    header = [escaped(_formatted(column, "")) for column in columns]
    body = [list(map(escaped, map(_formatted, row, columns))) for row in table.itertuples(index=False, name=None)]
    for row, column in np.argwhere(bold) if bold is not None else ():
        body[row][column] = as_bold.replace("...", body[row][column])
    return [header, *body]


def _text_columns(table: pd.DataFrame) -> list[bool]:
    """Which columns hold text. They are aligned left, and numbers right."""
    return [not pd.api.types.is_numeric_dtype(dtype) for dtype in table.dtypes]


def to_html(table: pd.DataFrame, caption: str, bold: np.ndarray | None = None) -> str:
    attributes = [' class="name"' if is_text else "" for is_text in _text_columns(table)]

    def html_row(cells: list[str], tag: str) -> str:
        elements = [f"<{tag}{attribute}>{cell}</{tag}>" for cell, attribute in zip(cells, attributes, strict=True)]
        return f"<tr>{''.join(elements)}</tr>"

    header, *body = _formatted_rows(table, html.escape, bold, "<b>...</b>")
    head_html = html_row(header, "th")
    body_html = "".join(html_row(cells, "td") for cells in body)
    return (
        f'<div class="table{" means" * (bold is not None)}"><table><caption>{html.escape(caption)}</caption>'
        f"<thead>{head_html}</thead><tbody>{body_html}</tbody></table></div>"
    )


def to_markdown(table: pd.DataFrame, bold: np.ndarray | None = None) -> str:
    header, *body = _formatted_rows(table, markdown_text, bold, "**...**")
    alignment = ["---" if is_text else "---:" for is_text in _text_columns(table)]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in (header, alignment, *body))


def to_latex(table: pd.DataFrame, bold: np.ndarray | None = None) -> str:
    rows = _formatted_rows(table, latex_text, bold, r"\textbf{...}")
    header, *body = (" & ".join(cells) + r" \\" for cells in rows)
    alignment = "".join("l" if is_text else "r" for is_text in _text_columns(table))
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}"]
    return "\n".join(lines) + "\n"


def to_csv(table: pd.DataFrame) -> str:
    """Unlike the other formats, this does not round numbers."""

    def cell(value: object, column: object) -> object:
        if _P_COLUMNS.search(str(column)) and isinstance(value, float) and value <= SMALLEST_P:
            return p_text(value)
        if isinstance(value, str):
            return as_text(value)
        return "" if pd.isna(value) else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in (table.columns, *table.itertuples(index=False)):
        writer.writerow(map(cell, row, table.columns))
    return text.getvalue()


class Document:
    """A report under construction. Each method appends one element, and `write` saves them all."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._body: list[str] = []
        self._headings: list[str] = []
        self._files: dict[str, str] = {}  # of the tables, by their names

    def heading(self, text: str) -> None:
        self._headings.append(html.escape(text))
        self._body.append(f'<h2 id="part{len(self._headings)}">{self._headings[-1]}</h2>')

    def text(self, text: str) -> None:
        self._body.append(paragraph(text))

    def table(self, name: str, caption: str, table: pd.DataFrame) -> None:
        """`name` names its files. The index is not shown."""
        self.rendered(name, to_html(table, caption), csv=to_csv(table), md=to_markdown(table), tex=to_latex(table))

    def rendered(self, name: str, as_html: str, **by_suffix: str) -> None:
        """A table that is already text, in each form."""
        self._body.append(as_html)
        self._files |= {f"tables/{name}.{suffix}": text for suffix, text in by_suffix.items()}

    def figure(self, figure: Figure, caption: str) -> None:
        content = io.BytesIO()
        figure.savefig(content, format="png", dpi=_FIGURE_DPI)
        self.image(image(content.getvalue(), "png", figure.get_figwidth(), caption), caption)

    def image(self, element: str, caption: str) -> None:
        self._body.append(f"<figure>{element}<figcaption>{html.escape(caption)}</figcaption></figure>")

    def write(self, folder: Path) -> Path:
        """Write `report.html` and `tables/`, and return the page's path."""
        files = {"report.html": self._page(), **self._files}
        (folder / "tables").mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            with atomically(folder / name) as file:
                file.write(text.encode())
        return folder / "report.html"

    def _page(self) -> str:
        title = html.escape(self._title)
        links = " ".join(f'<a href="#part{n}">{heading}</a>' for n, heading in enumerate(self._headings, 1))
        body = "\n".join(self._body)
        return (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            f'<meta name="viewport" content="width=device-width"><title>{title}</title>'
            f"<style>{_STYLE}</style></head>"
            f"<body><h1>{title}</h1><nav>{links}</nav>\n{body}</body></html>\n"
        )
