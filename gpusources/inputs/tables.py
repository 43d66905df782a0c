"""Tables as people have them: from VizieR, a spreadsheet, a paper or DS9."""

import csv
import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Table

from gpusources.errors import InputError
from gpusources.inputs.parsing import decode

#: What columns are called, in lower case and with letters and digits only. The first that a table has is taken.
ALIASES = {
    "ra": r"ra|ra(icrs|j?2000)?(deg)?|alpha(j?2000)?|rightascension|ra(hms|hhmmss)",
    "dec": r"dec|(de|dec|decl)(icrs|j?2000)?(deg)?|delta(j?2000)?|declination|dec?(dms|ddmmss)",
    "glon": r"glon(deg)?|l|lii",
    "glat": r"glat(deg)?|b|bii",
    "name": r"name|source(name)?|designation|object|label|core(name)?|target",
}
_MINUS = dict.fromkeys(map(ord, "\u2212\u2013\u2014\u2010\u2011"), "-") | dict.fromkeys(
    map(ord, "\u00a0\u2009\u202f"), " "
)


def plain_signs(text: str) -> str:
    """With the minus signs and spaces of typeset text as ASCII."""
    return text.translate(_MINUS)


def _key(name: str) -> str:
    if name.strip() == "DE-":  # the sign, in tables of the CDS
        return "de-"
    bare = re.sub(r"[^a-z0-9]", "", re.sub(r"\[.*\]|\((?!j?2000).*\)", "", name.lower()))
    return next((key for key, pattern in ALIASES.items() if re.fullmatch(pattern, bare)), name.strip().lower())


def read_table(source: Any) -> tuple[Table, str]:
    """A table with column names in lower case, from a table, a run's folder, or any file that holds one."""
    label = str(source) if isinstance(source, str | os.PathLike) else "the table"
    try:
        with warnings.catch_warnings(action="ignore"):
            table = _read_file(Path(source)) if isinstance(source, str | os.PathLike) else Table(source)
    except (OSError, ValueError, TypeError, IndexError, csv.Error) as error:
        cause = str(getattr(error, "strerror", None) or error).strip().partition("\n")[0]
        remedy = "Give an ECSV, CSV, FITS, VOTable or DS9 region file."
        raise InputError(f"{label}: cannot be read as a table ({cause}). {remedy}") from None
    exact_first = sorted(table.colnames, key=lambda name: name.strip().lower() not in ALIASES)
    return Table({_key(name): table[name] for name in reversed(exact_first)}), label


def _read_file(path: Path) -> Table:
    path = path / "catalog.ecsv" if path.is_dir() else path
    data = path.read_bytes()
    if data.startswith((b"SIMPLE  =", b"\x1f\x8b")) or b"<VOTABLE" in data[:2000]:
        return Table.read(path, format="votable" if b"<VOTABLE" in data[:2000] else "fits")
    lines = [line for line in decode(data, "replace").splitlines() if line.strip(" \t,;")]
    if lines and "%ECSV" in lines[0]:
        return Table.read(lines, format="ascii.ecsv")
    if path.suffix.lower() == ".reg" or (lines and "Region file format" in lines[0]):
        return _read_regions("\n".join(lines))
    return _read_text(lines)


def _read_regions(text: str) -> Table:
    from regions import Regions  # slow to import

    shapes = [shape for shape in Regions.parse(plain_signs(text), format="ds9") if hasattr(shape, "center")]
    if not shapes or not all(hasattr(shape.center, "icrs") for shape in shapes):
        raise ValueError("it needs points, circles or ellipses, saved in sky coordinates")
    places, names = [shape.center.icrs for shape in shapes], [str(shape.meta.get("text", "")) for shape in shapes]
    table = Table({"ra": [place.ra.deg for place in places], "dec": [place.dec.deg for place in places]})
    if any(names):
        table["id" if all(name.isdecimal() for name in names) else "name"] = names
    return table


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ").strip() if delimiter == " " else line.strip("|") if delimiter == "|" else line
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _read_text(lines: list[str]) -> Table:
    """The header is the last line before the data that names known columns. It may be a comment, or under a title."""
    found = None
    for number, line in enumerate(lines[:300]):
        for delimiter in ";\t,| ":
            names = _cells(line.lstrip("#"), delimiter)
            keys = set(map(_key, names))
            if any(keys >= pair for pair in ({"ra", "dec"}, {"glon", "glat"}, {"flux", "fwhm"}, {"rah", "ded"})):
                found = number, delimiter, names
                break
    if found is None:
        raise ValueError("no line names its columns, such as ra and dec")
    number, delimiter, names = found
    body = [
        line for line in lines[number + 1 :] if not line.lstrip().startswith("#") and re.search(r"[^\s;,|=+-]", line)
    ]
    rows = [_cells(line, delimiter) for line in body]
    stated = rows.pop(0) if rows and not any(re.match(r"[-+.]*[0-9]", plain_signs(cell)) for cell in rows[0]) else []
    for place, row in enumerate(rows, 1):
        if any(row[len(names) :]):
            raise ValueError(f"row {place} has more cells than the header: put quotes round values that have spaces")
    table = Table(
        {
            name or f"column {k}": np.array([row[k] if k < len(row) else "" for row in rows], str)
            for k, name in enumerate(names)
        }
    )
    for k, name in enumerate(table.colnames):
        within = re.findall(r"[\[(](.*)[\])]", name)
        text = (stated[k] if len(stated) == len(names) else "".join(within)).strip("[]() ")
        unit = units.Unit({"degree": "deg", "degrees": "deg", "h": "hourangle"}.get(text, text), parse_strict="silent")
        table[name].unit = None if not text or isinstance(unit, units.UnrecognizedUnit) else unit
    return table


def cells(table: Table, name: str, label: str, unit: str) -> list[str]:
    """A column as text, with plain signs and decimal points. Every row must have a value."""
    if name not in table.colnames:
        raise InputError(f"{label}: has no column {name!r}. Add it, in {unit}.")
    texts = [plain_signs(text).replace(",", ".").strip() for text in texts_of(table, name)]
    for row, text in enumerate(texts, 1):
        if text.lower() in ("", "nan", "inf", "-inf", "--"):
            raise InputError(
                f"{label}: the column {name!r} cannot be used (row {row} is blank). Give numbers in {unit}."
            )
    return texts


def texts_of(table: Table, name: str) -> list[str]:
    values = np.ma.asarray(table[name]).tolist()
    return ["" if v is None else v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values]


def numbers(table: Table, name: str, label: str, unit: str) -> np.ndarray:
    """A column of finite numbers in `unit`, which is assumed where the column has none."""
    values = []
    for row, text in enumerate(cells(table, name, label, unit), 1):
        try:
            values.append(float(text))
        except ValueError:
            cause = f"row {row} has {text!r}"
            raise InputError(
                f"{label}: the column {name!r} cannot be used ({cause}). Give numbers in {unit}."
            ) from None
    own = table[name].unit
    if own is not None and not own.is_equivalent(unit):
        raise InputError(f"{label}: the column {name!r} is in {own}. Give numbers in {unit}.")
    return np.array(values) * (1 if own is None else own.to(unit))
