"""One of the two catalogs of a match: its columns as numbers, its places, and the radius of each source."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Column, MaskedColumn, Table

from gpusources.errors import InputError
from gpusources.inputs.positions import sky_positions
from gpusources.inputs.table_cells import read_numbers, text_array
from gpusources.inputs.table_names import column_key
from gpusources.inputs.table_units import is_understood
from gpusources.inputs.tables import Located, is_text, locate, mark_of, texts_of
from gpusources.outputs.catalog import filled
from gpusources.results.finished import Finished
from gpusources.results.opening import opened
from gpusources.sky.pairing import Places

#: Sizes are refused if the median radius is over this many times the sources' spacing, or one radius over that many.
TYPICAL_REACH, FURTHEST_REACH = 2.0, 30.0
_IDENTIFIER = re.compile(r"(?i)(.*[_ ])?id")


class Side(NamedTuple):
    """A catalog that is ready to be paired."""

    table: Table  # with its own names, but for `ra` and `dec`, which are in ICRS
    sky: SkyCoord
    places: Places
    said: str  # which columns gave the positions
    notes: list[str]  # what was not understood, or was masked


def plain_name(name: str) -> str:
    """Return a column's name in lower case, with underscores between its words."""
    return re.sub(r"[ -]+", "_", name.strip().lower())


def _located(source: Any) -> Located:
    """Return the table of a result, a survey, a folder or a file."""
    is_path = isinstance(source, str | os.PathLike)
    if not (isinstance(source, Finished) or (is_path and Path(source).is_dir())):
        return locate(source)
    with opened(source) as finished:
        located = locate(Table(finished.catalog))
    return located._replace(label=str(source)) if is_path else located


def read_side(source: Any, radius: float | None, reliable: bool) -> Side:
    """Return one catalog of a match. Without a `radius` in arcsec, each source has half its own FWHM."""
    located = _located(source)
    keyed = located.keyed()
    if reliable and "reliable" in keyed.colnames:
        rows = np.array([text.lower() in ("true", "t", "1") for text in texts_of(keyed, "reliable")], bool)
        located, keyed = located._replace(table=located.table[rows]), keyed[rows]
    sky = sky_positions(keyed, located.label).icrs
    table, notes = _with_numbers(located)
    for name, degrees in (("ra", sky.ra.deg), ("dec", sky.dec.deg)):
        table[name] = Column(degrees, unit="deg", description="ICRS")
    radii = np.full(len(table), radius) if radius else _sizes(table, located.label) / 2
    places = Places.at(located.label, sky.cartesian.xyz.value.T, radii)
    if not radius:
        _require_credible(places)
    return Side(table, sky, places, located.said, notes)


def _with_numbers(located: Located) -> tuple[Table, list[str]]:
    """Return the table with its columns of numbers read, and a note for each that could not be read whole."""
    own, mark = located.table, mark_of(located.table)
    keys = {name: key for key, name in located.coordinates.items()} if len(located.coordinates) == 2 else {}
    table, notes = Table(), []
    for name in (name for name in own.colnames if isinstance(own[name], Column) and own[name].ndim == 1):
        column, key = own[name], keys.get(name, f"{name} (own)" if name in ("ra", "dec") else name)
        about = f"{located.label}: the column {name!r}"
        if is_text(column) and key not in ("ra", "dec"):
            column, note = _as_numbers(column, texts_of(own, name), mark)
            notes += [f"{about} {note}"] * bool(note)
        if not is_understood(column.unit) and not is_text(column):
            notes.append(f"{about} has the unit {column.unit.name!r}, which is not understood, so it is not compared.")
        table.add_column(column, name=key, copy=False)
    return table, notes


def _as_numbers(column: Column, texts: list[str], mark: str) -> tuple[Column, str]:
    """Return a column of text as numbers if that is what it holds, and the end of a sentence on what went amiss."""
    about = {"unit": column.unit, "description": column.description}
    as_text = column if column.dtype.kind != "O" else Column(text_array(texts), **about)
    if column_key(column.name) == "name":
        return as_text, ""
    values, limits, fault = read_numbers(texts, mark)
    if _IDENTIFIER.fullmatch(column.name) and (values is None or values.dtype.kind == "f"):  # 1.10 is not 1.1
        return as_text, ""
    if values is None:
        return as_text, fault and f"stays text, and is not compared: {fault}."
    note = f"has {limits} limit(s), which are masked." * bool(limits)
    if not np.ma.is_masked(values):
        return Column(values.data, **about), note
    return MaskedColumn(values, fill_value=np.nan if values.dtype.kind == "f" else 0, **about), note


def _sizes(table: Table, label: str) -> np.ndarray:
    """Return the median of each row's FWHM in arcsec, over its axes and bands. It is 0 where a row has none."""
    sizes = [np.full(len(table), np.nan)]
    for name in table.colnames:
        unit = table[name].unit or units.arcsec
        if name.lower().startswith("fwhm") and "err" not in name.lower() and table[name].dtype.kind in "fi":
            if not is_understood(unit):
                raise InputError(f"{label}: the unit {unit.name!r} of {name!r} is not understood. Give --radius.")
            if unit.is_equivalent("deg"):
                sizes.append(filled(table, name) * unit.to("arcsec"))
    rising = np.sort(np.where((np.array(sizes) > 0) & np.isfinite(sizes), sizes, np.inf), axis=0)
    count, rows = np.isfinite(rising).sum(axis=0), np.arange(len(table))
    return np.where(count > 0, (rising[(count - 1) // 2, rows] + rising[count // 2, rows]) / 2, 0.0)


def _require_credible(places: Places) -> None:
    """Refuse sizes that would pair sources far beyond their spacing, as those in another unit or placeholders do."""
    radii, spacing = places.radii[places.radii > 0], places.spacing()
    if not len(radii):
        return
    typical = float(np.median(radii))
    if typical > TYPICAL_REACH * spacing or radii.max() > FURTHEST_REACH * max(spacing, typical):
        raise InputError(
            f"{places.label}: has sizes of {2 * typical:.3g} arcsec, and up to {2 * radii.max():.3g}, but its sources"
            f" are {spacing:.3g} arcsec apart. Check the unit of its fwhm, or give --radius in arcsec."
        )
