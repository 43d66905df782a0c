"""Tables that users give: positions to measure at, and sources to inject."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from gpusources.errors import InputError
from gpusources.inputs.parsing import decode
from gpusources.sky.grid import Grid


def read_table(source: Any) -> tuple[Table, str]:
    """A table with column names in lower case, from a table, a run's folder, or a FITS, VOTable or text file."""
    label = str(source) if isinstance(source, str | os.PathLike) else "the table"
    try:
        with warnings.catch_warnings(action="ignore"):
            table = _read_file(Path(source)) if isinstance(source, str | os.PathLike) else Table(source)
    except (OSError, ValueError, TypeError, IndexError) as error:
        cause = str(getattr(error, "strerror", None) or error).strip().splitlines()[0]
        raise InputError(
            f"{label}: cannot be read as a table ({cause}). Give an ECSV, CSV, FITS or VOTable file."
        ) from None
    return Table({name.strip().lower(): table[name] for name in table.colnames}), label


def _read_file(path: Path) -> Table:
    path = path / "catalog.ecsv" if path.is_dir() else path
    data = path.read_bytes()
    if data.startswith((b"SIMPLE  =", b"\x1f\x8b")) or b"<VOTABLE" in data[:2000]:
        return Table.read(path, format="votable" if b"<VOTABLE" in data[:2000] else "fits")
    lines = [line for line in decode(data, "replace").splitlines() if line.strip(" \t,;")]
    if lines and "%ECSV" in lines[0]:
        return Table.read(lines, format="ascii.ecsv")
    names = next((line for line in lines if not line.startswith("#")), "")
    delimiter = next((mark for mark in ";\t," if mark in names), " ")
    if delimiter in ";\t":  # spreadsheets that separate so may write decimal commas
        lines = [line.replace(",", ".") for line in lines]
    return Table.read(lines, format="ascii.basic", delimiter=delimiter, guess=False)


def numbers(table: Table, name: str, label: str, unit: str) -> np.ndarray:
    """A column of finite numbers in `unit`, which is assumed where the column has none."""
    try:
        column = table[name]
        values = np.ma.filled(np.ma.asarray(column).astype(float), np.nan)
        values = values if column.unit is None else np.asarray(column.unit.to(unit, values))
        if not np.isfinite(values).all():
            raise ValueError(f"row {np.argmin(np.isfinite(values)) + 1} is blank")
    except KeyError:
        raise InputError(f"{label}: has no column {name!r}. Add it, in {unit}.") from None
    except (ValueError, TypeError) as error:
        raise InputError(f"{label}: the column {name!r} cannot be used ({error}). Give numbers in {unit}.") from None
    return values


def pixel_positions(table: Table, label: str, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Positions on the grid, from ICRS `ra` and `dec`, or else `glon` and `glat`."""
    names, frame = (
        (("glon", "glat"), "galactic")
        if "glon" in table.colnames and "ra" not in table.colnames
        else (("ra", "dec"), "icrs")
    )
    lon, lat = (numbers(table, name, label, "deg") for name in names)
    if (abs(lat) > 90).any():
        raise InputError(f"{label}: has a {names[1]} beyond 90 degrees. Check the order and the units of its columns.")
    x, y = grid.wcs.world_to_pixel(SkyCoord(lon, lat, unit="deg", frame=frame))
    inside = (abs(x - grid.shape[1] / 2) <= grid.shape[1] / 2) & (abs(y - grid.shape[0] / 2) <= grid.shape[0] / 2)
    if not np.isfinite(x + y).all() or (len(x) and not inside.any()):
        raise InputError(f"{label}: its positions are not in this field. Give {names[0]} and {names[1]} in degrees.")
    return x, y


def read_positions(source: Any, grid: Grid) -> np.ndarray:
    """Rows of x, y and id. The table's own ids are kept if they are distinct whole numbers."""
    table, label = read_table(source)
    ids = np.arange(1, len(table) + 1)
    if "id" in table.colnames and table["id"].dtype.kind in "iu" and len(set(np.asarray(table["id"]))) == len(table):
        ids = np.asarray(table["id"]) if abs(np.asarray(table["id"])).max(initial=0) < 2**53 else ids
    return np.c_[*pixel_positions(table, label, grid), ids]
