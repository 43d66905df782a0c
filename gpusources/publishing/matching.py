"""Two catalogs, paired one to one. Angles are in arcsec."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord, search_around_sky
from astropy.table import Column, Table, hstack
from scipy.spatial import KDTree
from scipy.stats import median_abs_deviation

from gpusources.errors import InputError
from gpusources.inputs import quantities
from gpusources.inputs.parsing import checked
from gpusources.inputs.positions import sky_positions
from gpusources.inputs.tables import read_table, texts_of
from gpusources.outputs.catalog import column, filled
from gpusources.outputs.plotting import rendered
from gpusources.publishing.files import write_files
from gpusources.publishing.match_plot import match_figure
from gpusources.store.result import Result

MOST_NEIGHBOURS = 100  # of a source, on average
#: For the pairs that chance gives, one catalog is moved by this many typical radii, in so many directions.
SHIFT, DIRECTIONS = 6.0, 8
#: Columns whose ratio says nothing.
NO_RATIO = re.compile(
    r"(id|name|[xy]|ra|dec|glon|glat|rah|ram|ras|ded|dem|des|reliable|goodness|filament|filament_offset|sed_chi2)$"
    r"|(flag|pa|shared_err|aperture_correction|model)(_|$)|.*_err(_|$)"
)


class Side(NamedTuple):
    table: Table
    label: str
    places: SkyCoord
    radii: np.ndarray  # within which each source may have its counterpart


class Pairs(NamedTuple):
    first: np.ndarray  # rows
    second: np.ndarray


@dataclass(frozen=True, eq=False)
class Match:
    """What `match` returns.

    Attributes:
        pairs: The `separation` and offsets of each pair, and the columns of both sides, ending in `_1` and `_2`. Its
            `meta` has the counts, the pairs expected by `chance`, and the median offsets with their scatter.
        only_first, only_second: The rows that found no counterpart.
        ratios: For each column that both have, the median and the 16th and 84th percentiles of second over first.
    """

    pairs: Table
    only_first: Table
    only_second: Table
    ratios: Table
    _values: dict[str, np.ndarray]
    _inputs: list[Path]

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write all that the command writes."""
        tables = {"pairs": self.pairs, "only-first": self.only_first, "only-second": self.only_second}
        files: dict[str, Any] = {f"{name}.ecsv": table for name, table in (tables | {"ratios": self.ratios}).items()}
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
        return text


def _numeric(values: Column) -> Column:
    """A column of text as numbers, if that is what it holds."""
    if values.dtype.kind in "US":
        with suppress(ValueError):
            texts = texts_of(Table({"it": values}), "it")
            numbers = np.array([float(text.replace(",", ".") or "nan") for text in texts])
            whole = all(re.fullmatch("-?[0-9]{1,15}", text) for text in texts)
            return Column(numbers.astype(int), unit=values.unit) if whole else column(numbers, values.unit, "")
    return values


def _side(source: Any, radius: float | None, reliable: bool) -> Side:
    table, label = read_table(Table(source.catalog) if isinstance(source, Result) else source)
    if reliable and "reliable" in table.colnames:
        table = table[np.array([text.lower() in ("true", "t", "1") for text in texts_of(table, "reliable")], bool)]
    places = sky_positions(table, label).icrs
    table = Table({name: table[name] if name == "name" else _numeric(table[name]) for name in table.colnames})
    table = table[[name for name in table.colnames if table[name].ndim == 1]]
    for name, degrees in (("ra", places.ra.deg), ("dec", places.dec.deg)):
        table[name] = Column(degrees, unit="deg", description="ICRS")
    return Side(table, label, places, np.full(len(table), radius) if radius else _sizes(table) / 2)


def _sizes(table: Table) -> np.ndarray:
    """The median of a row's FWHM, over its axes and bands. 0 where it has none."""
    sizes = [np.full(len(table), np.nan)]
    for name in table.colnames:
        unit = table[name].unit or units.arcsec
        if (
            name.startswith("fwhm")
            and "err" not in name
            and table[name].dtype.kind in "fi"
            and unit.is_equivalent("deg")
        ):
            sizes.append(filled(table, name) * unit.to("arcsec"))
    return np.ma.filled(np.ma.median(np.ma.masked_where(~(np.array(sizes) > 0), sizes), axis=0), 0.0)


def _near(one: Side, other: Side) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs within the radii of `one`, and their separations."""
    tree, angles = KDTree(other.places.cartesian.xyz.value.T), np.radians(np.minimum(one.radii / 3600, 180))
    counts = tree.query_ball_point(one.places.cartesian.xyz.value.T, 2 * np.sin(angles / 2), return_length=True)
    if counts.sum() > MOST_NEIGHBOURS * max(len(one.table), len(other.table), 1000):
        raise InputError(
            f"{other.label}: has up to {counts.max()} sources within the radius of one in {one.label}."
            " Give a smaller --radius, or remove repeated rows."
        )
    own, its, gap, _ = search_around_sky(one.places, other.places, angles * units.rad)
    return own, its, gap.arcsec


def _paired(first: Side, second: Side) -> Pairs:
    """The nearest pair is made first."""
    if not len(first.table) or not len(second.table):
        return Pairs(np.empty(0, int), np.empty(0, int))
    (i, k, gap), (back_k, back_i, back_gap) = _near(first, second), _near(second, first)
    order = np.argsort(np.r_[gap, back_gap], kind="stable")
    partners: dict[int, int] = {}
    taken: set[int] = set()
    for one, other in np.c_[np.r_[i, back_i], np.r_[k, back_k]][order].tolist():
        if one not in partners and other not in taken:
            partners[one] = other
            taken.add(other)
    rows = np.array(sorted(partners.items()), int).reshape(-1, 2)
    return Pairs(rows[:, 0], rows[:, 1])


def _by_chance(first: Side, second: Side) -> float:
    """The shift is small, so that clustered sources stay over their clusters."""
    if not len(first.table) or not len(second.table):
        return 0.0
    shift = SHIFT * max(np.median(first.radii), np.median(second.radii)) * units.arcsec
    turns = np.arange(DIRECTIONS) * 360 / DIRECTIONS * units.deg
    moved = (second._replace(places=second.places.directional_offset_by(turn, shift)) for turn in turns)
    return float(np.mean([len(_paired(first, side).first) for side in moved]))


def _compared(first: Table, second: Table) -> dict[str, np.ndarray]:
    """By column that both have: the pairs of positive values, in the unit of the first."""
    values = {}
    for name in first.colnames:
        if (
            name in second.colnames
            and not NO_RATIO.match(name)
            and {first[name].dtype.kind, second[name].dtype.kind} <= set("fi")
        ):
            one, other = first[name].unit, second[name].unit
            with suppress(ValueError):  # units that cannot be converted
                both = np.array([filled(first, name), filled(second, name) * (other.to(one) if one and other else 1)])
                if (usable := ((both > 0) & np.isfinite(both)).all(axis=0)).any():
                    values[name] = both[:, usable]
    return values


def match_catalogs(first: Any, second: Any, radius: object, reliable: bool) -> Match:
    arcsec = checked("--radius", radius, quantities.angle)
    one, other = (_side(source, arcsec, reliable) for source in (first, second))
    if len(one.table) and len(other.table) and not (one.radii.any() or other.radii.any()):
        raise InputError(
            f"{one.label} and {other.label}: neither has sizes, in a column fwhm. Give --radius in arcsec."
        )
    rows = _paired(one, other)
    left, right = one.table[rows.first], other.table[rows.second]
    here, there = one.places[rows.first], other.places[rows.second]
    east, north = (offset.arcsec for offset in here.spherical_offsets_to(there))
    offsets = {
        "separation": column(here.separation(there).arcsec, "arcsec", "Between the two"),
        "offset_east": column(east, "arcsec", "Of the second from the first"),
        "offset_north": column(north, "arcsec", "Of the second from the first"),
    }
    sides = [Table({f"{name}_{n}": part[name] for name in part.colnames}) for n, part in enumerate((left, right), 1)]
    pairs = hstack([Table(offsets), *sides])
    pairs.meta = {"first": Path(one.label).name, "second": Path(other.label).name, "radius": arcsec}
    pairs.meta |= {"pairs": len(pairs), "chance": _by_chance(one, other)}
    for name, gaps in {"east": east, "north": north}.items() if len(pairs) else ():
        pairs.meta[f"offset_{name}"] = float(np.median(gaps))
        pairs.meta[f"scatter_{name}"] = float(median_abs_deviation(gaps, scale="normal"))
    values = _compared(left, right)
    ratios = Table(
        rows=[(name, len(a), *np.percentile(b / a, (50, 16, 84))) for name, (a, b) in values.items()] or None,
        names=("column", "pairs", "median", "low", "high"),
        dtype=(str, int, float, float, float),
    )
    alone = [
        side.table[~np.isin(np.arange(len(side.table)), taken)] for side, taken in zip((one, other), rows, strict=True)
    ]
    inputs = [Path(source) for source in (first, second) if isinstance(source, str | os.PathLike)]
    return Match(pairs, alone[0], alone[1], ratios, values, inputs)
