"""Two catalogs, paired one to one. Angles are in arcsec."""

import os
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Table

from gpusources.errors import InputError
from gpusources.inputs import quantities
from gpusources.inputs.parsing import checked
from gpusources.inputs.table_units import is_understood
from gpusources.outputs.catalog import column, filled
from gpusources.outputs.plotting import rendered
from gpusources.publishing.files import write_files
from gpusources.publishing.flux_ratios import flux_lines, flux_ratios
from gpusources.publishing.match_plot import match_figure
from gpusources.publishing.sides import plain_name, read_side
from gpusources.sky.pairing import by_chance, paired

SIGMA_PER_MAD = 1.482602218505602  # of a normal law
#: Columns whose ratio says nothing.
NO_RATIO = re.compile(
    r"((.*[_ ])?id|field|field_id|name|[xy]|ra|dec|glon|glat|rah|ram|ras|ded|dem|des"
    r"|reliable|goodness|filament|filament_offset|sed_chi2)$"
    r"|(flag|pa|shared_err|aperture_correction|model)(_|$)|.*_err(_|$)"
)


@dataclass(frozen=True, eq=False)
class Match:
    """Two catalogs, paired one to one. `match` returns it.

    Attributes:
        pairs: The `separation` and offsets of each pair, and the columns of both sides, ending in `_1` and `_2`. Its
            `meta` has the counts, the pairs expected by `chance`, and the median offsets with their scatter.
        only_first, only_second: The rows that found no counterpart.
        ratios: For each column that both have, the median and the 16th and 84th percentiles of second over first.
        flux_ratios: For each band, the second's `flux` over the first's, and how much of that is due to the `peak`, the
            `size`, the beam's `wings` and the `profile`. `aperture` is the ratio for plain sums.
        warnings: The cells and units that were not understood, and the limits that were masked.
    """

    pairs: Table
    only_first: Table
    only_second: Table
    ratios: Table
    flux_ratios: Table
    warnings: list[str]
    _values: dict[str, np.ndarray]
    _inputs: list[Path]

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write all that the command writes."""
        tables = {"pairs": self.pairs, "only-first": self.only_first, "only-second": self.only_second}
        files: dict[str, Any] = {
            f"{name}.ecsv": table
            for name, table in (tables | {"ratios": self.ratios, "flux-ratios": self.flux_ratios}).items()
        }
        files["match.pdf"] = rendered("pdf", match_figure, self.pairs, self.ratios, self._values)
        write_files(folder, "match", files, self._inputs, overwrite)

    def __str__(self) -> str:
        about = self.pairs.meta
        text = f"{len(self.pairs)} pairs, where chance would give {about['chance']:.1f}."
        text += (
            f" {len(self.only_first)} sources are only in the first, and {len(self.only_second)} only in the second."
        )
        if len(self.pairs):
            text += f"\nThe second lies {about['offset_east']:+.2f} arcsec east and {about['offset_north']:+.2f} north,"
            text += f" with a scatter of {about['scatter_east']:.2f} and {about['scatter_north']:.2f}."
        text += f"\nPositions: {about['first_positions']} in the first, {about['second_positions']} in the second."
        if len(self.flux_ratios):
            heading = f"Median ratios of {self.flux_ratios.meta['ratio']}:"
            text = "\n".join([text, heading, *flux_lines(self.flux_ratios)])
        return text


def _counterparts(first: Table, second: Table) -> dict[str, str]:
    """Return, by column of the first table, that of the second with its name. Case counts only where it must."""
    counts = [Counter(map(plain_name, table.colnames)) for table in (first, second)]
    by_key = {key: name for name in second.colnames if counts[0][key := plain_name(name)] == counts[1][key] == 1}
    found = {name: name if name in second.colnames else by_key.get(plain_name(name)) for name in first.colnames}
    return {name: other for name, other in found.items() if other}


def _compared(first: Table, second: Table) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return, by column that both have, the pairs of positive values in the first one's unit, and notes on units."""
    values, notes = {}, []
    for name, other in _counterparts(first, second).items():
        own_unit, other_unit = first[name].unit, second[other].unit
        is_numeric = {first[name].dtype.kind, second[other].dtype.kind} <= set("fi")
        if NO_RATIO.match(plain_name(name)) or not (
            is_numeric and is_understood(own_unit) and is_understood(other_unit)
        ):
            continue
        try:
            theirs = filled(second, other)
            theirs = other_unit.to(own_unit, theirs) if own_unit and other_unit else theirs
        except units.UnitsError:
            notes.append(f"The column {name!r} is in {own_unit} and in {other_unit}, so it is not compared.")
            continue
        both = np.array([filled(first, name), theirs])
        if (usable := ((both > 0) & np.isfinite(both)).all(axis=0)).any():
            values[name] = both[:, usable]
    stems = {re.sub(r"\s*\(.*", "", name).lower(): name for name in (*first.colnames, *second.colnames) if "(" in name}
    for name in (name for name in (*first.colnames, *second.colnames) if name.lower() in stems.keys() - {"ra", "dec"}):
        notes.append(f"The unit in {stems[name.lower()]!r} is not understood, so it is not compared with {name!r}.")
    return values, list(dict.fromkeys(notes))


def _ratios(values: dict[str, np.ndarray], first: Table, second: Table) -> Table:
    """Return the percentiles of second over first by column, and the units that the two tables state."""
    rows, others = [], _counterparts(first, second)
    for name, (own, theirs) in values.items():
        stated = [str(unit or "none") for unit in (first[name].unit, second[others[name]].unit)]
        rows.append((name, len(own), *np.percentile(theirs / own, (50, 16, 84)), *stated))
    names = "column", "pairs", "median", "low", "high", "unit_1", "unit_2"
    return Table(rows=rows or None, names=names, dtype=(str, int, float, float, float, str, str))


def match_catalogs(first: Any, second: Any, radius: object, reliable: bool) -> Match:
    """Return two catalogs, paired one to one. The arguments are those of `gpusources.match`."""
    arcsec = checked("--radius", radius, quantities.angle)
    one, other = (read_side(source, arcsec, reliable) for source in (first, second))
    labels = one.places.label, other.places.label
    if len(one.table) and len(other.table) and not (one.places.radii.any() or other.places.radii.any()):
        raise InputError(f"{labels[0]} and {labels[1]}: neither has sizes, in a column fwhm. Give --radius in arcsec.")
    rows = paired(one.places, other.places)
    left, right = one.table[rows.first], other.table[rows.second]
    here, there = one.sky[rows.first], other.sky[rows.second]
    east, north = (offset.arcsec for offset in here.spherical_offsets_to(there))
    columns = {
        "separation": column(here.separation(there).arcsec, "arcsec", "Between the two"),
        "offset_east": column(east, "arcsec", "Of the second from the first"),
        "offset_north": column(north, "arcsec", "Of the second from the first"),
    }
    for number, part in enumerate((left, right), 1):
        columns |= {f"{name}_{number}": part[name] for name in part.colnames}
    pairs = Table(columns, meta={"first": Path(labels[0]).name, "second": Path(labels[1]).name, "radius": arcsec})
    pairs.meta |= {"first_positions": one.said, "second_positions": other.said}
    pairs.meta |= {"pairs": len(pairs), "chance": by_chance(one.places, other.places)}
    for name, gaps in {"east": east, "north": north}.items() if len(pairs) else ():
        pairs.meta[f"offset_{name}"] = middle = float(np.median(gaps))
        pairs.meta[f"scatter_{name}"] = SIGMA_PER_MAD * float(np.median(abs(gaps - middle)))
    values, notes = _compared(left, right)
    alone = [
        side.table[~np.isin(np.arange(len(side.table)), taken)] for side, taken in zip((one, other), rows, strict=True)
    ]
    inputs = [Path(source) for source in (first, second) if isinstance(source, str | os.PathLike)]
    warnings = [*one.notes, *other.notes, *notes]
    ratios, of_fluxes = _ratios(values, left, right), flux_ratios(left, right)
    for table in (ratios, of_fluxes):
        table.meta["ratio"] = f"{pairs.meta['second']} (the second) over {pairs.meta['first']} (the first)"
    return Match(pairs, alone[0], alone[1], ratios, of_fluxes, warnings, values, inputs)
