"""What a survey needs of one field. It is kept beside the field, so that a large survey is put together quickly."""

import json
import math
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

from gpusources import __version__
from gpusources.dust.census import pictured_band
from gpusources.outputs import strips
from gpusources.outputs.catalog import filled
from gpusources.results.result import Result, opened
from gpusources.run.folder import STATE, atomic

FILE = "brief.json"
THUMBNAIL = 112  # pixels
MOST_MARKS = 150  # of the reliable sources on a thumbnail


class Brief(NamedTuple):
    """Plain values only."""

    columns: dict[
        str, dict[str, Any]
    ]  # of its catalog: the `values` with None for masked, `kind`, `unit`, `description`
    meta: dict[str, Any]  # of its catalog
    warnings: list[str]
    picture: str  # a small map as a data URL, or ""
    marks: list[list[float]]  # the reliable sources on that, in shares of its width and height from the top left
    false_sources: int | None  # see `count_false`. None if it has no trials, or shows a cloud.

    def values(self, name: str) -> list[Any]:
        """Return a column of its catalog."""
        return self.columns[name]["values"]


def brief_of(result: Result) -> Brief:
    """Return the brief of a field's run."""
    catalog, trials = Table(result.catalog), result.record.trials
    columns = {
        column.name: {
            "values": np.ma.asarray(column).tolist(),
            "kind": column.dtype.kind,
            "unit": column.unit and column.unit.to_string(),
            "description": column.description,
        }
        for column in catalog.itercols()
    }
    rows, columns_of_grid = result.images.grid.shape
    marked = catalog[np.asarray(catalog["reliable"])][:MOST_MARKS]
    marks = np.c_[(filled(marked, "x") + 0.5) / columns_of_grid, 1 - (filled(marked, "y") + 0.5) / rows]
    return Brief(
        columns=columns,
        meta=json.loads(json.dumps(catalog.meta)),
        warnings=list(result.warnings),
        picture=_picture(result),
        marks=marks.round(3).tolist(),
        false_sources=trials.injected.meta.get("false_sources") if trials else None,
    )


def _picture(result: Result) -> str:
    """Return the column density or else the middle band, over its relative noise, so that no rim outshines the rest."""
    images = result.images
    bands = [band for band in result.catalog.meta["bands"] if images.has_map(band["name"])]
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


def keep_brief(folder: Path, brief: Brief, **more: Any) -> None:
    """Keep a brief in the folder of the run that it is of, with `more` plain values."""
    about = {"version": __version__, "catalog": stamp(folder / "catalog.ecsv"), "brief": brief, "more": more}
    with atomic(folder / STATE / FILE) as path:
        path.write_text(json.dumps(about))


def kept(folder: Path) -> tuple[Brief | None, dict[str, Any]]:
    """Return the brief in a folder, unless its run has changed since, and the further values that were kept with it."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        about = json.loads((folder / STATE / FILE).read_text())
        is_current = (about["version"], about["catalog"]) == (__version__, stamp(folder / "catalog.ecsv"))
        return Brief(*about["brief"]) if is_current else None, about["more"]
    return None, {}


def read_brief(field: Result | Path) -> Brief:
    """Return the brief of a result, or of the run in a folder."""
    if isinstance(field, Path) and (brief := kept(field)[0]):
        return brief
    with opened(field) as result:
        return brief_of(result)


def renew_brief(folder: Path, result: Result) -> None:
    """Keep the brief of a run that has just been revised in its folder."""
    keep_brief(folder, brief_of(result), **kept(folder)[1])
