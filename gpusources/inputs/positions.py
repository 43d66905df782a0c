"""Positions that users give: to measure at, or to inject sources at."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from gpusources.errors import InputError, Warn
from gpusources.inputs.celestial import with_colons
from gpusources.inputs.table_names import GALACTIC, PARTS, plain_signs, stated_frame
from gpusources.inputs.tables import is_text, locate, numbers, require_column, texts_of
from gpusources.method import ellipses
from gpusources.method.data import Shapes
from gpusources.sky.grid import Grid, jacobian

FRAME_COLUMNS = "frame", "radesys", "equinox"
MOST_CROWDED = 20  # positions that share a beam, on average
_MARK = r"\s*[\s:hdm'\u00b0\u2032\u2019]\s*"
_SEXAGESIMAL = re.compile(
    rf"([-+]?)\s*([0-9]+){_MARK}([0-5]?[0-9](?:\.[0-9]*)?)(?:{_MARK}([0-5]?[0-9](?:\.[0-9]*)?|60\.?0*))?[sm'\"\u2032\u2033\u201d]*"
)


def _joined(table: Table, name: str, label: str) -> np.ndarray:
    """Return in degrees a coordinate that has a column for each of its sexagesimal parts, as the CDS's have."""
    keys = PARTS[name][-3:]
    bare = Table({key: np.ma.asarray(table[key]) for key in keys}, units=dict.fromkeys(keys, ""))
    whole, minutes, seconds = (numbers(bare, key, label, "", has_thousands=False) for key in keys)
    is_wrong = (np.array([whole, minutes, seconds]) < 0).any(axis=0) | (minutes >= 60) | (seconds > 60)
    for row in np.flatnonzero(is_wrong | (whole >= (24 if name == "ra" else 91)))[:1]:
        raise InputError(f"{label}: row {row + 1} of {', '.join(keys)} is out of range. Correct it.")
    value = whole + minutes / 60 + seconds / 3600
    if name == "ra":
        return 15 * value
    return value * [-1 if plain_signs(sign).strip() == "-" else 1 for sign in texts_of(table, "de-")]


def _degrees(table: Table, name: str, label: str) -> np.ndarray:
    """Return one coordinate in degrees. A sexagesimal right ascension is in hours, unless it is marked as degrees."""
    if set(PARTS.get(name, "?")) <= set(table.colnames) and name not in table.colnames:
        return _joined(table, name, label)
    require_column(table, name, label, "deg")
    texts = texts_of(table, name) if is_text(table[name]) else []
    texts = list(map(with_colons, texts)) if name == "dec" else texts
    if not re.search(rf"[0-9]{_MARK}[0-9]", "|".join(texts)):
        return numbers(table, name, label, "deg", has_thousands=False)
    texts = [plain_signs(text).replace(",", ".").strip() for text in texts]
    matches = [_SEXAGESIMAL.fullmatch(text) for text in texts]
    values = []
    for row, (text, match) in enumerate(zip(texts, matches, strict=True), 1):
        hours = name == "ra" and not re.search("[d\u00b0]", text)
        if not match or (hours and int(match[2]) > 23):
            raise InputError(
                f"{label}: row {row} of {name!r} has {text!r}. Write all rows like 18:30:02.5, or in degrees."
            )
        value = int(match[2]) + float(match[3]) / 60 + float(match[4] or 0) / 3600
        values.append(value * (15 if hours else 1) * (-1 if match[1] == "-" else 1))
    return np.array(values)


def _on_the_map(x: np.ndarray, y: np.ndarray, grid: Grid) -> np.ndarray:
    return (abs(x + 0.5 - grid.shape[1] / 2) <= grid.shape[1] / 2) & (
        abs(y + 0.5 - grid.shape[0] / 2) <= grid.shape[0] / 2
    )


def sky_positions(table: Table, label: str) -> SkyCoord:
    """Return the positions in a table that `read_table` gave: Galactic if they are so stated, and else in ICRS."""
    frame, equinox = table.meta["frame"]
    names = ("glon", "glat") if frame == "galactic" else ("ra", "dec")
    lon, lat = (_degrees(table, name, label) for name in names)
    for name, values, most in zip(names, (lon, lat), (360, 90), strict=True):
        for row in np.flatnonzero(~(abs(values) <= most))[:1]:
            raise InputError(
                f"{label}: row {row + 1} has a {name} beyond {most} degrees. "
                "Correct the row, or check the order and the units of the columns."
            )
    if frame == "galactic":
        return SkyCoord(lon, lat, unit="deg", frame=frame)
    frames, ra, dec = _frames_by_row(table, label), lon.copy(), lat.copy()
    for frame, equinox in set(frames) - {("icrs", "")}:
        rows = np.array([own == (frame, equinox) for own in frames])
        icrs = SkyCoord(lon[rows], lat[rows], unit="deg", frame=frame, **({"equinox": equinox} if equinox else {})).icrs
        ra[rows], dec[rows] = icrs.ra.deg, icrs.dec.deg
    return SkyCoord(ra, dec, unit="deg")


def _frames_by_row(table: Table, label: str) -> list[tuple[str, str]]:
    """Return the frame and the equinox of each row: those in its own cells, or else the table's."""
    columns = [texts_of(table, name) for name in FRAME_COLUMNS if name in table.colnames]
    if not columns:
        return [table.meta["frame"]] * len(table)
    said = [" ".join(cell for cell in cells if cell != "nan").strip() for cells in zip(*columns, strict=True)]
    frames = {text: stated_frame(text) if text else table.meta["frame"] for text in set(said)}
    for row in (row for row, text in enumerate(said) if frames[text] is None or frames[text] == GALACTIC):
        raise InputError(f"{label}: row {row + 1} has the frame {said[row]!r}. Write ICRS, J2000 or B1950.")
    return [frames[text] for text in said]  # type: ignore[misc]


def pixel_positions(table: Table, label: str, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and y of a table's rows on a grid."""
    places = sky_positions(table, label)
    names = ("glon", "glat") if places.frame.name == "galactic" else ("ra", "dec")
    x, y = grid.wcs.world_to_pixel(places if names[0] == "glon" else places.icrs)
    if not np.isfinite(x + y).all() or (len(x) and not _on_the_map(x, y, grid).any()):
        raise InputError(f"{label}: its positions are not in this field. Give {names[0]} and {names[1]} in degrees.")
    return x, y


@dataclass(frozen=True, eq=False)
class Positions:
    """The rows of a table, on the grid."""

    shapes: Shapes  # known only where the table is one of our catalogs
    ids: np.ndarray
    names: np.ndarray | None
    origin: str  # the table and its columns, in words


def _shapes(table: Table, label: str, x: np.ndarray, y: np.ndarray, grid: Grid) -> Shapes:
    """Return the shapes that a table states. A row with a blank among the columns of the model has none."""
    shapes = Shapes.unknown(x, y)
    known, outline = _stated(table, label, {"model_major": "arcsec", "model_minor": "arcsec", "model_pa": "deg"})
    major, minor, angle = outline.T
    if ((minor < 0) | (minor > major) | (major > 3 * grid.pixel * max(grid.shape))).any():
        raise InputError(f"{label}: has a model_major or model_minor that no source can have. Correct it, or blank it.")
    to_pixels = np.linalg.inv(jacobian(grid.wcs, x[known], y[known]))
    shapes.model[known] = to_pixels @ ellipses.from_eigen(major**2, minor**2, np.radians(90 - angle)) @ to_pixels.mT
    known, profile = _stated(table, label, {"model_edge": "", "model_cusp": ""})
    if (abs(profile) > 2).any():
        raise InputError(f"{label}: has a model_edge or model_cusp beyond 2. Correct it, or blank it.")
    shapes.profile[known] = profile
    if "model_point" in table.colnames:
        shapes.enveloped[:] = [text.lower() in ("true", "t", "1") for text in texts_of(table, "model_point")]
    return shapes


def _stated(table: Table, label: str, units: dict[str, str]) -> tuple[np.ndarray, np.ndarray]:
    """Return which rows have a value in all these columns, and their values."""
    known = np.full(len(table), set(units) <= set(table.colnames))
    for name in units if known.any() else ():
        known &= [text not in ("", "nan") for text in texts_of(table, name)]
    if not known.any():
        return known, np.empty((0, len(units)))
    return known, np.column_stack([numbers(table[known], name, label, unit) for name, unit in units.items()])


def _require_apart(x: np.ndarray, y: np.ndarray, beam: float, label: str) -> None:
    """Refuse crowded positions. Neighbours are measured together, so the work grows as the square of their number."""
    counts = np.unique(x // beam + 1j * (y // beam), return_counts=True)[1]
    if (counts**2).sum() > MOST_CROWDED * max(len(x), 500):
        raise InputError(
            f"{label}: has up to {counts.max()} positions within one beam, which cannot be told apart."
            " Remove the repeated rows."
        )


def read_positions(source: Any, grid: Grid, beam: float, warn: Warn) -> Positions:
    """Return a table's positions on a grid.

    Its own ids stay ids if they are distinct whole numbers, and else are names.

    `beam` is the coarsest, in pixels.
    """
    located = locate(source)
    table, label = located.keyed(), located.label
    x, y = pixel_positions(table, label, grid)
    _require_apart(x, y, beam, label)
    own = texts_of(table, "id") if "id" in table.colnames else []
    whole = (
        bool(own) and all(re.fullmatch("-?[0-9]{1,15}", text) for text in own) and len(set(map(int, own))) == len(own)
    )
    ids = np.array(own, np.int64) if whole else np.arange(1, len(table) + 1)
    names = texts_of(table, "name") if "name" in table.colnames else [] if whole else own
    names = [" ".join(name.split()) for name in names]
    if len(off := np.flatnonzero(~_on_the_map(x, y, grid))):
        listing = ", ".join(names[row] if names else str(ids[row]) for row in off[:5]) + ", ..." * (len(off) > 5)
        warn(f"{label}: {len(off)} of its positions are off the map, and have no measurements: {listing}.")
    return Positions(
        _shapes(table, label, x, y, grid), ids, np.array(names) if names else None, f"{label}, columns {located.said}"
    )
