"""Some sources of a finished run, measured again in its own images. The maps that it was made from are not needed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from gpusources.config.settings import Settings
from gpusources.inputs.request import Band
from gpusources.method.tiles import Tile, lay_tiles
from gpusources.outputs.catalog import filled
from gpusources.outputs.kinds import kinds_of
from gpusources.run.monitor import Monitor
from gpusources.run.pipeline import extract_field
from gpusources.run.setup import Setup
from gpusources.sky.frame import HALO
from gpusources.store.result import ImageSource, Result

LARGEST_TILE = 2048  # pixels


@dataclass(frozen=True)
class Discs:
    """Where sources were added, dropped or measured again, in pixels of the field."""

    x: np.ndarray
    y: np.ndarray
    radius: np.ndarray

    def mask(self, tile: Tile) -> np.ndarray:
        """On the tile's core."""
        rows, columns = (np.arange(side.start, side.stop) for side in tile.core)
        inside = np.zeros((len(rows), len(columns)), bool)
        for x, y, radius in zip(self.x, self.y, self.radius, strict=True):
            down, across = abs(rows - y) <= radius, abs(columns - x) <= radius
            inside[np.ix_(down, across)] |= np.hypot(rows[down, None] - y, columns[across] - x) <= radius
        return inside


@dataclass(frozen=True)
class Part:
    """What one tile gave."""

    catalog: Table  # the wanted rows in its core
    tables: dict[str, Table]
    patches: dict[str, tuple[tuple[np.ndarray, np.ndarray], np.ndarray]]  # by image: rows and columns, and their values
    cutouts: dict[str, list[Any]]  # by file: the HDUs of the wanted rows


def remeasure(result: Result, positions: Table, wanted: np.ndarray, changed: Discs) -> Iterator[Part]:
    """`positions` has all the sources, with the models of those that have one, and `wanted` has ids."""
    grid, settings = result._grid, result.catalog.meta["settings"]
    halo = int(HALO * max(band["max_size"] for band in settings["band"]) / grid.pixel)
    x, y = grid.nearest(filled(positions, "x"), filled(positions, "y"))
    products = [*kinds_of("always"), *kinds_of("product", tuple(settings["save"]))]
    for tile in lay_tiles(grid.shape, settings.get("tile") or LARGEST_TILE, halo):
        if not (inside := changed.mask(tile)).any():
            continue
        own = np.intersect1d(wanted, positions["id"][tile.depth(x, y) >= 0])
        again = _measured(result, tile, positions[tile.holds(x, y)])
        catalog = Table(again.catalog)[np.isin(again.catalog["id"], own)]
        catalog["x"], catalog["y"] = catalog["x"] + tile.origin[1], catalog["y"] + tile.origin[0]
        rows, columns = np.nonzero(inside)
        places, names = (rows + tile.core[0].start, columns + tile.core[1].start), {f"SOURCE{n}" for n in own}
        shared = [name for name in again.images if name in result.images]
        yield Part(
            catalog=catalog,
            tables={
                name: table[np.isin(table["id"], own)] for name, table in again.tables.items() if "id" in table.colnames
            },
            patches={
                name: (places, again._pixels(name)[tile.own()][inside])
                for name in shared
                if name.partition("-")[0] in products and not name.startswith("observed")
            },
            cutouts={
                name: [hdu for hdu in again.images[name] if hdu.name in names]
                for name in shared
                if name.startswith("cutouts")
            },
        )


def _measured(result: Result, tile: Tile, positions: Table) -> Result:
    """A run at given positions, whose maps are a window of the result's."""
    meta, monitor = result.catalog.meta, Monitor()
    stored, given = meta["settings"], {band["name"]: band for band in meta["settings"]["band"]}
    largest, wcs = max(band["max_size"] for band in given.values()), result._grid.part(tile.window).wcs
    kept, bands = ("preset", "method", "aperture_correction", "save"), []
    for facts in meta["bands"]:
        names = [f"{kind}-{facts['name']}" for kind in ("background", "subtracted")]
        pixels, own = np.add(*(result._pixels(name)[tile.window] for name in names)), given.get(facts["title"], {})
        if np.isfinite(pixels).any():
            band = Band(
                (pixels, wcs),
                name=facts["title"],
                wavelength=facts["wavelength"],
                unit=facts["unit"],
                telescope=own.get("telescope", None if own else "other"),
                beam=(*facts["beam"][:2], result._header(names[0])["BPA"]),
                beam_area=facts["beam_area"],
                max_size=own.get("max_size", largest),
                detect=facts["detect"],
            )
            bands.append(band)
    options = {name: stored[name] for name in kept if name in stored}
    settings = Settings(bands=tuple(bands), positions=positions, density=False, pixel=result._grid.pixel, **options)
    setup = Setup.open(settings, monitor)
    origins = {facts["name"]: {"unit": facts["origins"]["unit"]} for facts in meta["bands"]}  # what is derived stays so
    field = replace(setup.field, maps=[replace(m, origins=m.origins | origins[m.name]) for m in setup.field.maps])
    frame = replace(field.frame(), galactic="glon" in result.catalog.colnames)
    again = extract_field(replace(setup, field=field, frame=frame), monitor)
    assert again is not None
    return again


def patched_images(result: Result, parts: list[Part], gone: np.ndarray) -> dict[str, ImageSource]:
    """The result's images, with what the parts changed. `gone` has the ids whose old cut-outs no longer hold."""

    def patched(name: str) -> Any:
        old = result.images[name]
        if name.startswith("cutouts"):
            stale = {f"SOURCE{n}" for n in gone}
            new = [hdu for part in parts for hdu in part.cutouts.get(name, [])]
            return fits.HDUList([hdu for hdu in old if hdu.name not in stale] + new)
        pixels = old.data.copy()
        for places, values in (part.patches[name] for part in parts if name in part.patches):
            pixels[places] = values
        return fits.PrimaryHDU(pixels, old.header)

    touched = {name for part in parts for name in (*part.patches, *part.cutouts)}
    return result._sources | {name: partial(patched, name) for name in touched}
