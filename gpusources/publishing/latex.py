"""The first rows of a table as a LaTeX document that fits the page. Users' text stays text."""

import math
import unicodedata
from typing import NamedTuple

import numpy as np
from astropy import units

from gpusources.outputs.images import header_text
from gpusources.publishing.tables import Published, errors_of

SAMPLE_ROWS = 10
LONGEST_CELL = 30  # characters of a user's text
DIGITS = 3  # significant ones, of a value that has no error
#: Widths, in digits of the table's type: of the page, between two columns, and of the widest letters and signs.
PAGE, GAP, CAPITAL, PLUS_MINUS = 120, 1.9, 2.2, 2.8
_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {sign: f"{{{sign}}}" for sign in "[]*-`'"}
_LATEX |= {sign: f"\\texttt{{\\char{ord(sign)}}}" for sign in '\\^~<>|"'}
#: The text is 18 cm wide, like that of the journals.
_DOCUMENT = r"""\documentclass[a4paper]{article}
\setlength{\textwidth}{18cm}
\setlength{\oddsidemargin}{-1.04cm}
\setlength{\textheight}{25cm}
\setlength{\topmargin}{-1.5cm}
\setlength{\parindent}{0pt}
\setlength{\tabcolsep}{4pt}
\pagestyle{empty}
\begin{document}
\raggedright
%s
\footnotesize
%s
\end{document}
"""


class Printed(NamedTuple):
    """A column of the sample, in LaTeX."""

    item: Published
    unit: str
    cells: list[str]
    width: float  # about that of so many digits


def latex_text(text: object) -> str:
    """Return text that LaTeX prints as it is. What plain LaTeX has no letter for is written as an escape."""

    def is_letter(sign: str) -> bool:
        return sign <= "\xff" and sign.isalpha() and unicodedata.normalize("NFD", sign)[0].isascii()

    return "".join(_LATEX.get(c, c) for sign in str(text) for c in (sign if is_letter(sign) else header_text(sign)))


def latex_sample(columns: list[Published], notes: dict[str, list[str]], caption: str) -> str:
    """Return a document with the first rows, in blocks of columns that each start with the number of the source."""
    shown = [item for item in columns if item.heading.symbol]  # errors and limits stand beside their values
    printed = [_printed_text(item) if item.is_text else _printed_numbers(item, columns) for item in shown]
    number = next(column for column in printed if column.item.key == "id")
    blocks: list[list[Printed]] = []
    for column in (column for column in printed if column is not number):
        is_same_band = bool(blocks) and blocks[-1][-1].item.band is column.item.band
        if not is_same_band or sum(other.width + GAP for other in [*blocks[-1], column]) > PAGE:
            blocks.append([number])
        blocks[-1].append(column)
    parts = [*map(_tabular, blocks), _legend(columns, notes)]
    return _DOCUMENT % (latex_text(caption), "".join(f"\n\\medskip\n{part}\n" for part in parts))


def _tabular(block: list[Printed]) -> str:
    """Return one block of columns, under their symbols and units."""
    rows = [[column.item.heading.symbol for column in block], [column.unit for column in block]]
    rows += map(list, zip(*(column.cells for column in block), strict=True))
    symbols, stated, *data = (" & ".join(row) + r" \\" for row in rows)
    alignment = "".join("l" if column.item.is_text else "r" for column in block)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline\hline\noalign{\smallskip}", symbols, stated]
    return "\n".join([*lines, r"\hline\noalign{\smallskip}", *data, r"\hline", r"\end{tabular}"])


def _legend(columns: list[Published], notes: dict[str, list[str]]) -> str:
    """Return what each symbol means, with the notes. Of the bands' columns, only the peaks are explained in each."""
    entries, seen, cited = [], set(), set()
    for item in columns:
        if not item.heading.symbol or (item.key in seen and item.band and item.key != "peak"):
            continue
        entry = f"{item.heading.symbol}: {latex_text(item.heading.explanation)}."
        if item.heading.note and item.heading.note not in cited:
            opening, *definitions = notes[item.heading.note]
            entry += " " + latex_text(f"{opening} {'; '.join(definitions)}." if definitions else opening)
            cited.add(item.heading.note)
        entries.append(entry)
        seen |= {item.key} if item.band else set()
    return "\n".join([r"\textbf{Notes.}", *entries])


def _printed_text(item: Published) -> Printed:
    """Return a column of text. All but the names are cut short."""
    most = None if item.key == "name" else LONGEST_CELL
    texts = [text if max(text, default="") <= "\xff" else header_text(text) for text in item.texts()[:SAMPLE_ROWS]]
    cells = [latex_text(text[:most]) + r"\ldots" * (text[:most] != text) if text else r"\ldots" for text in texts]
    plain = [item.heading.symbol, *(header_text(text[:most]) for text in texts)]
    width = max(sum(CAPITAL if sign.isupper() or sign in "mw&%#@" else 1.15 for sign in text) for text in plain)
    return Printed(item, "", cells, width + 3)


def _printed_numbers(item: Published, columns: list[Published]) -> Printed:
    """Return a column of numbers, with their errors and limits. A power of ten goes into the unit if they need one."""
    values, of_errors = item.numbers()[:SAMPLE_ROWS], errors_of(item, columns)
    errors = of_errors.numbers()[:SAMPLE_ROWS] if of_errors else np.full(len(values), np.nan)
    decimals = 0 if item.values.dtype.kind != "f" else item.heading.decimals
    power = _common_power(values) if decimals is None else 0
    texts = [
        _number(value, error, decimals) for value, error in zip(values / 10.0**power, errors / 10.0**power, strict=True)
    ]
    if limits := next((other for other in columns if other.key == f"{item.key}_limit" and other.is_text), None):
        texts = [limit + text for limit, text in zip(limits.texts(), texts, strict=False)]
    unit, unit_width = _unit(item.values.unit, power)
    widest = max(len(text.replace(r"\pm", "")) + PLUS_MINUS * (r"\pm" in text) + text.count("-") for text in texts)
    symbol_width = 6 + (0.75 * len(item.band["name"]) if item.band else 0)
    cells = [f"${text}$" if text else r"\ldots" for text in texts]
    return Printed(item, unit, cells, max(widest, unit_width, symbol_width))


def _common_power(values: np.ndarray) -> int:
    """Return the power of ten, a multiple of three, that gives a column's usual value few digits."""
    sizes = abs(values[np.isfinite(values) & (values != 0)])
    usual = float(np.median(sizes)) if len(sizes) else 1.0
    return 0 if 0.01 <= usual < 1e4 else 3 * math.floor(math.log10(usual) / 3)


def _number(value: float, error: float, decimals: int | None) -> str:
    """Return a value as far as the second digit of its error, or else with `decimals`, or else with a few digits."""
    if not np.isfinite(value):
        return ""
    if error > 0:
        decimals = max(1 - math.floor(math.log10(error)), 0)
        return rf"{value:.{decimals}f}\pm{error:.{decimals}f}"
    if decimals is None:
        decimals = max(DIGITS - 1 - math.floor(math.log10(abs(value) or 1)), 0)
    return f"{value:.{decimals}f}"


def _unit(unit: units.UnitBase | None, power: int) -> tuple[str, float]:
    """Return a unit with its power of ten in brackets, and about its width."""
    factor = f"$10^{{{power}}}$" if power else ""
    name = "" if not unit else str(unit) if unit in (units.deg, units.arcsec) else f"{unit:latex_inline}"
    text = r"\,".join(filter(None, [factor, name]))
    return (f"({text})" if text else ""), 2 + 4 * bool(power) + len(str(unit or "").replace(" ", ""))
