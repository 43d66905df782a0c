"""Tables as people have them: from VizieR, a spreadsheet, a paper or DS9."""

import csv
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Column, Table

from gpusources.errors import InputError
from gpusources.inputs.table_cells import BLANKS, decimal_mark, read_numbers
from gpusources.inputs.table_files import MOST_ROWS, TooLarge, read_file
from gpusources.inputs.table_names import GALACTIC, ICRS, column_key, coordinate_columns, plain_signs, stated_frame
from gpusources.inputs.table_units import is_understood, table_unit


def as_it_stands(source: Any) -> tuple[Table, str]:
    """Return a table with its own column names, and what messages call it, given a table or any file that holds one.

    A `SkyCoord` and a result count as tables too.
    """
    source = {"place": source.reshape(-1)} if isinstance(source, SkyCoord) else getattr(source, "catalog", source)
    label = str(source) if isinstance(source, str | os.PathLike) else "the table"
    try:
        with warnings.catch_warnings(action="ignore"):
            table = read_file(Path(source)) if isinstance(source, str | os.PathLike) else Table(source)
        if len(table) > MOST_ROWS:
            raise TooLarge(f"it has more than {MOST_ROWS:,} rows")
    except TooLarge as error:
        raise InputError(f"{label}: is beyond the limits of a table, as {error}. Give a part of it.") from None
    except (OSError, ValueError, TypeError, LookupError, OverflowError, RecursionError, EOFError, csv.Error) as error:
        cause = str(getattr(error, "strerror", None) or error).strip().partition("\n")[0][:200]
        remedy = "Give an ECSV, CSV, FITS, VOTable, IPAC, CDS, DS9 or CASA region file."
        raise InputError(f"{label}: cannot be read as a table ({cause}). {remedy}") from None
    for column in table.itercols():
        if isinstance(column, Column) and not is_understood(column.unit):
            column.unit = table_unit(column.unit.name)
    return table, label


class Located(NamedTuple):
    """A table with its own column names, and which of them give the positions."""

    table: Table
    label: str  # what messages call it
    coordinates: dict[str, str]  # by key, such as `ra`, the name of the column. It is empty if there is no pair.
    frame: tuple[str, str]  # with the equinox, as `stated_frame` gives them

    @property
    def said(self) -> str:
        """Return the columns that give the positions, and their frame, in words."""
        names = list(self.coordinates.values())
        columns = " and ".join(names) if len(names) == 2 else f"{names[0]} to {names[-1]}"
        frame = "Galactic" if self.frame == GALACTIC else " ".join(self.frame).strip().upper()
        return f"{columns} ({frame})"

    def keyed(self) -> Table:
        """Return the table as this package looks its columns up: the coordinates by their keys, the rest in lower case.

        A name that would then stand twice stays as it is. The metadata has the `frame`.
        """
        names = dict(self.coordinates)
        others = [name for name in self.table.colnames if name not in names.values()]
        for name in sorted(others, key=lambda name: (name != name.strip().lower(), name.strip().lower() != "name")):
            wanted = "name" if column_key(name) == "name" else name.strip().lower()
            taken = {*names, *(("ra", "dec") if self.coordinates else ())}
            names[next(key for key in (wanted, name, f"{name} (own)") if key not in taken)] = name
        keys = {name: key for key, name in names.items()}
        columns = {keys[name]: self.table[name] for name in self.table.colnames}
        return Table(columns, meta={"frame": self.frame}, copy=False)


def locate(source: Any) -> Located:
    """Return a table, a run's catalog, or any file that holds a table, with its coordinates chosen as a pair."""
    table, label = as_it_stands(source)
    for name in [name for name in table.colnames if isinstance(table[name], SkyCoord)][:1]:
        place = table[name].icrs
        table["ra"], table["dec"] = place.ra.deg, place.dec.deg
        return Located(table, label, {"ra": "ra", "dec": "dec"}, ICRS)
    coordinates = coordinate_columns(table.colnames)
    return Located(table, label, coordinates, _frame(table, coordinates))


def read_table(source: Any) -> tuple[Table, str]:
    """Return a table as `Located.keyed` gives it, and what messages call it."""
    located = locate(source)
    return located.keyed(), located.label


def _frame(table: Table, coordinates: dict[str, str]) -> tuple[str, str]:
    """Return the frame of the coordinates. What their columns say comes before what the file says."""
    if not coordinates or "glon" in coordinates:
        return GALACTIC if coordinates else ICRS
    names = list(coordinates.values())
    info, meta = table[names[0]].info, {str(key).upper(): value for key, value in table.meta.items()}
    description = re.sub(r"(?i)\bep(och)?\b.*", "", info.description or "")  # an epoch of observation is no equinox
    described = re.findall(r"ICRS|FK[45]|\b[BJ][12][0-9]{3}\b", description)
    in_file = [str(meta.get(key, "")) for key in ("RADESYS", "RADECSYS", "FRAME", "EQUINOX")]
    sayings = *names[:2], (info.meta or {}).get("frame", ""), " ".join(described), " ".join(in_file)
    return next(filter(None, map(stated_frame, sayings)), ICRS)


def is_text(column: Any) -> bool:
    """Return whether a column holds texts, and not numbers."""
    return column.dtype.kind in "USO"


def texts_of(table: Table, name: str) -> list[str]:
    """Return a column's cells as texts, with nothing where one is masked."""
    values = np.ma.asarray(table[name]).tolist()
    if set(map(type, values)) <= {str}:
        return values
    return ["" if v is None else v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values]


def mark_of(table: Table) -> str:
    """Return the `decimal_mark` that a table's columns of text prove."""
    return decimal_mark(texts_of(table, name) for name in table.colnames if is_text(table[name]))


def require_column(table: Table, name: str, label: str, unit: str) -> None:
    """Refuse a table that lacks a column."""
    if name not in table.colnames:
        raise InputError(f"{label}: has no column {name!r}. Add it, in {unit}.")


def numbers(table: Table, name: str, label: str, unit: str, *, has_thousands: bool = True) -> np.ndarray:
    """Return a column as finite numbers in `unit`, which is assumed where the column has none.

    Every row must have a value. Without `has_thousands`, as for coordinates, a comma is always a decimal mark.
    """
    require_column(table, name, label, unit)

    def refusal(cause: str) -> InputError:
        return InputError(
            f"{label}: the column {name!r} cannot be used ({cause}). Give numbers{unit and ' in '}{unit}."
        )

    values: Any = np.ma.asarray(table[name])
    texts: list[str] = []
    if is_text(values):
        texts = texts_of(table, name)
        values = _floats(texts, mark_of(table) if has_thousands and "," in "".join(texts) else ",", refusal)
    values = np.ma.filled(values.astype(float), np.nan)
    if values.ndim != 1:
        raise refusal("its cells are arrays")
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        is_blank = not texts or plain_signs(texts[row]).strip().lower() in BLANKS
        raise refusal(f"row {row + 1} is blank" if is_blank else f"row {row + 1} has {texts[row][:40]!r}")
    own = table[name].unit
    if not is_understood(own):
        raise refusal(f"its unit {own.name!r} is not understood")
    if own is not None and not own.is_equivalent(unit):
        raise InputError(f"{label}: the column {name!r} is in {own}. Give numbers in {unit}.")
    return values * (1 if own is None else own.to(unit))


def _floats(texts: list[str], mark: str, refusal: Callable[[str], InputError]) -> np.ndarray:
    """Return the numbers of a column that must hold numbers, with NaN or a mask for a cell that holds none."""
    found = read_numbers(texts, mark)
    if found.fault:
        raise refusal(found.fault)
    if found.values is not None:
        return found.values
    cells = [plain_signs(text).strip() for text in texts]  # such as 007, which elsewhere would be a label
    return np.array([float(cell) if re.fullmatch(r"[-+]?[0-9]+(\.[0-9]*)?", cell) else np.nan for cell in cells])
