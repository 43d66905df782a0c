"""What a survey needs of one field. It is kept beside the field, so that a large survey is put together quickly."""

import json
import math
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpusources import __version__
from gpusources.dust.census import pictured_band
from gpusources.errors import stored_warnings
from gpusources.outputs import strips
from gpusources.outputs.catalog import filled
from gpusources.results.files import read_run
from gpusources.results.record import Run
from gpusources.run.folder import atomic
from gpusources.run.locks import STATE, reading
from gpusources.sky.pairing import unit_vectors

FILE = "brief.json"
THUMBNAIL = 112  # pixels
MOST_MARKS = 150  # of the reliable sources on a thumbnail


class Brief(NamedTuple):
    """Plain values only."""

    #: Those of its catalog: the `values` with None for masked, and the `kind`, `unit` and `description`.
    columns: dict[str, dict[str, Any]]
    meta: dict[str, Any]  # of its catalog
    warnings: dict[str, list[str]]  # see `stored_warnings`
    picture: str  # a small map as a data URL, or ""
    marks: list[list[float]]  # the reliable sources on that, in shares of its width and height from the top left
    false_sources: int | None  # see `count_false`. None if it has no trials, or shows a cloud.
    circle: list[float]  # that holds its map: the unit vector of the centre, and the chord to the rim
    asked: dict[str, Any] | None = None  # by the batch that last found this run to be the one that it wants

    def values(self, name: str) -> list[Any]:
        """Return a column of its catalog."""
        return self.columns[name]["values"]


def brief_of(run: Run) -> Brief:
    """Return the brief of a field's run."""
    catalog, trials = run.catalog, run.record.trials
    columns = {
        column.name: {
            "values": np.ma.asarray(column).tolist(),
            "kind": column.dtype.kind,
            "unit": column.unit and column.unit.to_string(),
            "description": column.description,
        }
        for column in catalog.itercols()
    }
    rows, columns_of_grid = run.images.grid.shape
    points = run.images.grid.wcs.pixel_to_world(
        *np.meshgrid(np.linspace(-1, columns_of_grid, 3), np.linspace(-1, rows, 3))
    ).icrs
    vectors = unit_vectors(points.ra.deg.ravel(), points.dec.deg.ravel())
    x, y = (filled(catalog, axis)[np.asarray(catalog["reliable"])][:MOST_MARKS] for axis in "xy")
    marks = np.c_[(x + 0.5) / columns_of_grid, 1 - (y + 0.5) / rows]
    return Brief(
        columns=columns,
        meta=json.loads(json.dumps(catalog.meta)),
        warnings=stored_warnings(run.extraction.log["warnings"]),
        picture=_picture(run),
        marks=marks.round(3).tolist(),
        false_sources=trials.injected.meta.get("false_sources") if trials else None,
        circle=np.nan_to_num([*vectors[4], 1.1 * np.linalg.norm(vectors - vectors[4], axis=1).max()], nan=2).tolist(),
    )


def _picture(run: Run) -> str:
    """Return the column density or else the middle band, over its relative noise, so that no rim outshines the rest."""
    images = run.images
    bands = [band for band in run.catalog.meta["bands"] if images.has_map(band["name"])]
    if not bands:
        return ""
    name = pictured_band(bands)["name"]
    window = (slice(None, None, math.ceil(max(images.grid.shape) / THUMBNAIL)),) * 2
    image = images.map(name, window)
    if images.is_there(f"noise-{name}"):
        image = (image - np.nanmedian(image)) / images.pixels(f"noise-{name}")[window]
    return strips.data_url(strips.stretch(image[::-1].astype(np.float32), *strips.display_range(image)), 70)


def stamp(*paths: Path) -> list[Any]:
    """Return what changes with the contents of some files: their sizes and times. A missing file gives None."""
    found: list[Any] = []
    for path in paths:
        try:
            status = path.stat()
            found.append([status.st_size, status.st_mtime_ns])
        except OSError:
            found.append(None)
    return found


def keep_brief(folder: Path, brief: Brief) -> None:
    """Keep a brief in the folder of the run that it is of, or in an update of that folder."""
    about = {"format": [__version__, *Brief._fields], "catalog": stamp(folder / "catalog.ecsv"), "brief": brief}
    with atomic(folder / STATE / FILE) as path:
        path.write_text(json.dumps(about))


def kept_brief(folder: Path) -> Brief | None:
    """Return the brief in a folder, or None if it has none, or if its run has changed since."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        about = json.loads((folder / STATE / FILE).read_text())
        if (about["format"], about["catalog"]) == ([__version__, *Brief._fields], stamp(folder / "catalog.ecsv")):
            return Brief(*about["brief"])
    return None


def read_brief(folder: Path) -> Brief:
    """Return the brief of the run in a folder."""
    if brief := kept_brief(folder):
        return brief
    with reading(folder):
        return brief_of(read_run(folder))
