"""Tables as people have them: from VizieR, a spreadsheet, a paper or DS9."""

import csv
import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from gpusources.errors import InputError
from gpusources.inputs.table_files import MOST_ROWS, TooLarge, read_file
from gpusources.inputs.table_names import ALIASES, column_key, plain_signs, stated_frame

ICRS = "icrs", ""


def read_table(source: Any) -> tuple[Table, str]:
    """A table with column names in lower case, from a table, a run's folder, or any file that holds one.

    Its metadata has the `frame` of its right ascension and declination, as `stated_frame` gives it.
    """
    label = str(source) if isinstance(source, str | os.PathLike) else "the table"
    try:
        with warnings.catch_warnings(action="ignore"):
            table = read_file(Path(source)) if isinstance(source, str | os.PathLike) else Table(source)
        if len(table) > MOST_ROWS:
            raise TooLarge(f"it has more than {MOST_ROWS:,} rows")
    except TooLarge as error:
        raise InputError(f"{label}: is beyond the limits of a table, as {error}. Give a part of it.") from None
    except (OSError, ValueError, TypeError, LookupError, OverflowError, RecursionError, csv.Error) as error:
        cause = str(getattr(error, "strerror", None) or error).strip().partition("\n")[0][:200]
        remedy = "Give an ECSV, CSV, FITS, VOTable, IPAC, CDS or DS9 region file."
        raise InputError(f"{label}: cannot be read as a table ({cause}). {remedy}") from None
    for name in [name for name in table.colnames if isinstance(table[name], SkyCoord)][:1]:
        place = table[name].icrs
        table["ra"], table["dec"] = place.ra.deg, place.dec.deg

    def rank(name: str) -> tuple[bool, bool]:
        """Of several pairs of coordinates, those in ICRS are taken."""
        return (stated_frame(name) or ICRS) != ICRS, name.strip().lower() not in ALIASES

    names = {column_key(name): name for name in sorted(table.colnames, key=rank)[::-1]}
    frame = _frame(table, names.get("ra", names.get("rah")))
    keys = {name: key for key, name in names.items()}
    return Table({keys[name]: table[name] for name in table.colnames if name in keys}, meta={"frame": frame}), label


def _frame(table: Table, longitude: str | None) -> tuple[str, str]:
    """What the column says of itself comes before what the file says. An epoch of observation is no equinox."""
    if longitude is None:
        return ICRS
    info, meta = table[longitude].info, {str(key).upper(): value for key, value in table.meta.items()}
    described = re.findall(
        r"ICRS|FK[45]|\b[BJ][12][0-9]{3}\b", re.sub(r"(?i)\bep(och)?\b.*", "", info.description or "")
    )
    in_file = [str(meta.get(key, "")) for key in ("RADESYS", "RADECSYS", "FRAME", "EQUINOX")]
    sayings = longitude, (info.meta or {}).get("frame", ""), " ".join(described), " ".join(in_file)
    return next(filter(None, map(stated_frame, sayings)), ICRS)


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
