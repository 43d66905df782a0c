"""Tables in the journals' formats: machine-readable, and a sample in LaTeX. Users' text stays text."""

import io
import unicodedata
import warnings

import numpy as np
from astropy import units
from astropy.table import MaskedColumn, Table

from gpusources.outputs.catalog import filled, words
from gpusources.outputs.images import header_text
from gpusources.publishing.tables import OF_EACH_BAND

SAMPLE_ROWS, SAMPLE_COLUMNS = 10, 7
COORDINATES = "ra", "dec", "glon", "glat"
LONGEST_CELL = 30  # characters, in a sample
_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {sign: f"{{{sign}}}" for sign in "[]*-`'"}
_LATEX |= {sign: f"\\texttt{{\\char{ord(sign)}}}" for sign in '\\^~<>|"'}
_DOCUMENT = r"""\documentclass{article}
\setlength{\oddsidemargin}{-2cm}
\setlength{\textwidth}{20cm}
\pagestyle{empty}
\begin{document}
\noindent %s
\scriptsize
%s
\end{document}
"""


def latex_text(text: object) -> str:
    """What plain LaTeX has no letter for is written as an escape, as in the machine-readable tables."""

    def is_letter(sign: str) -> bool:
        return sign <= "\xff" and sign.isalpha() and unicodedata.normalize("NFD", sign)[0].isascii()

    return "".join(_LATEX.get(c, c) for sign in str(text) for c in (sign if is_letter(sign) else header_text(sign)))


def mrt_text(table: Table, title: str) -> str:
    """The format has no unit for a beam, so peaks are in Jy, and their descriptions give the beam's area."""
    plain, formats = Table(), dict[str, str]()
    for name, old in table.columns.items():
        if old.dtype.kind in "US":
            texts = np.array([header_text(text) for text in words(table, name)], str)
            values = np.ma.masked_equal(texts, "")
        else:
            style = "d" if old.dtype.kind != "f" else ".6f" if name in COORDINATES else ".3e"
            numbers, formats[name] = np.ma.masked_invalid(filled(table, name)), style
            known = numbers.filled(0)
            rounded = known.astype(int) if style == "d" else np.char.mod(f"%{style}", known).astype(float)
            values = np.ma.array(rounded, mask=numbers.mask)
        unit = old.unit * units.beam if old.unit and units.beam in old.unit.bases else old.unit
        if not np.ma.getmaskarray(values).all():  # the format cannot state a column with no value
            plain[name] = MaskedColumn(values, unit=unit, description=header_text(old.description or name))
    text = io.StringIO()
    with warnings.catch_warnings(action="ignore"):
        plain.write(
            text, format="ascii.mrt", formats={name: formats[name] for name in formats if name in plain.colnames}
        )
    return text.getvalue().replace("Table:", f"Table: {header_text(title)}", 1)


def _cells(table: Table, name: str) -> list[str]:
    if table[name].dtype.kind in "US":
        most = None if name == "name" else LONGEST_CELL
        return [latex_text(text[:most]) + r"\ldots" * (text[:most] != text) for text in words(table, name)]
    style = ".5f" if name in COORDINATES else ".3g" if table[name].dtype.kind == "f" else ".0f"
    cells = []
    for value in filled(table, name):
        digits, _, power = f"{value:{style}}".partition("e")
        cells.append(
            r"\ldots" if np.isnan(value) else f"${digits}$" if not power else rf"${digits}\times10^{{{int(power)}}}$"
        )
    return cells


def latex_sample(table: Table, caption: str) -> str:
    """A document with the first rows, in blocks of columns that fit a page. Each block starts with the id."""
    sample, blocks = table[:SAMPLE_ROWS], []
    names = [name for name in table.colnames if name != "id"]
    groups: list[list[str]] = [[]]
    for name in names:
        most = len(OF_EACH_BAND) if "".join(groups[-1]).startswith("significance_") else SAMPLE_COLUMNS
        if len(groups[-1]) >= most or name.startswith("significance_"):
            groups.append([])
        groups[-1].append(name)
    for group in filter(None, groups):
        part = Table({latex_text(name): np.array(_cells(sample, name), str) for name in ("id", *group)})
        stated = {latex_text(name): f"{sample[name].unit:latex_inline}" for name in group if sample[name].unit}
        text, rules = io.StringIO(), {"header_start": r"\hline\hline", "header_end": r"\hline", "data_end": r"\hline"}
        part.write(text, format="ascii.latex", latexdict={"tabletype": None, "units": stated, **rules})
        blocks.append(f"\n\\medskip\\noindent\n{text.getvalue()}")
    return _DOCUMENT % (latex_text(caption), "".join(blocks))
