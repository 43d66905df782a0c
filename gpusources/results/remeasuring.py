"""Some sources of a finished run, measured again in its own images. The maps that it was made from are not needed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table, vstack

from gpusources.config.settings import Settings
from gpusources.errors import InputError
from gpusources.inputs.request import Band
from gpusources.method.neighbours import pairs_within
from gpusources.method.tiles import Tile, lay_tiles
from gpusources.outputs.catalog import filled, stored_correction
from gpusources.outputs.extraction import Extraction
from gpusources.outputs.image_set import Images
from gpusources.outputs.kinds import kinds_of
from gpusources.results.record import Record
from gpusources.run.monitor import Monitor
from gpusources.run.pipeline import extract
from gpusources.run.setup import Setup
from gpusources.run.windows import WholeField
from gpusources.sky.frame import HALO
from gpusources.sky.grid import Window

LARGEST_TILE = 2048  # pixels
MOST_OVERLAP = 0.5  # the correlation of two sources' images, from which they cannot be told apart
#: The further tables that have a row for each source.
BY_SOURCE = "colours", "intensities", "profiles"


@dataclass(frozen=True)
class Discs:
    """Where sources were added, dropped or measured again, in pixels of the field."""

    x: np.ndarray
    y: np.ndarray
    radius: np.ndarray

    def mask(self, tile: Tile) -> np.ndarray:
        """Return the pixels of a tile's core that lie in any of them."""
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


def positions_of(catalog: Table) -> Table:
    """Return the ids, places and models of a catalog's sources, in the order of their ids."""
    columns = [name for name in catalog.colnames if name in ("id", "x", "y", "ra", "dec") or name.startswith("model_")]
    return catalog[columns][np.argsort(catalog["id"])]


def with_knots(positions: Table, run: Extraction, record: Record) -> Table:
    """Return the positions with those of the dropped sources that count as knots of the background, as `unlisted`.

    A knot's light is still in the map. Unless it is fitted, it passes for noise, and spoils its neighbours' errors and
    kinds. A dropped source that even the sharpest band cannot tell from another is no knot: its light goes to that one.
    """
    positions = Table(positions)
    positions["unlisted"] = False
    if record.replaced is None:
        return positions
    knots = positions_of(record.replaced[~np.isin(record.replaced["id"], positions["id"])])
    beam = min(axes[0] for axes in record.beams.values())
    widths = [
        np.hypot(
            np.nan_to_num(filled(table, "model_major")) if "model_major" in table.colnames else 0 * filled(table, "x"),
            beam,
        )
        for table in (knots, positions)
    ]
    places = [[run.images.grid.pixel * filled(table, axis) for axis in ("x", "y")] for table in (knots, positions)]
    knot, other = pairs_within(
        places[0][0], places[0][1], 4 * widths[0], *places[1]
    )  # a source further off cannot overlap it so far
    gap = np.hypot(*(own[knot] - others[other] for own, others in zip(*places, strict=True)))
    squares = widths[0][knot] ** 2 + widths[1][other] ** 2
    overlap = 2 * widths[0][knot] * widths[1][other] / squares * np.exp2(-4 * gap**2 / squares)
    knots["unlisted"] = np.ones(len(knots), bool)
    is_apart = ~np.isin(np.arange(len(knots)), knot[overlap >= MOST_OVERLAP])
    return vstack([positions, knots[is_apart]], metadata_conflicts="silent")


def remeasure(run: Extraction, record: Record, positions: Table, wanted: np.ndarray, changed: Discs) -> Iterator[Part]:
    """Yield what changes in each tile. `positions` has all the sources, with any models, and `wanted` has ids."""
    grid, settings = run.images.grid, record.search
    bands = [band for band in run.catalog.meta["bands"] if "dust" not in band or run.images.has_map(band["name"])]
    halo = int(HALO * max(band["max_size"] for band in settings["band"]) / grid.pixel)
    x, y = grid.nearest(filled(positions, "x"), filled(positions, "y"))
    products = [*kinds_of("always"), *kinds_of("product", tuple(settings["save"]))]
    for tile in lay_tiles(grid.shape, settings.get("tile") or LARGEST_TILE, halo):
        if not (inside := changed.mask(tile)).any():
            continue
        own = np.intersect1d(wanted, positions["id"][tile.depth(x, y) >= 0])
        again = measure_again(run, record, tile.window, bands, positions[tile.holds(x, y)], {"density": False})
        catalog = Table(again.catalog)[np.isin(again.catalog["id"], own)]
        catalog["x"], catalog["y"] = catalog["x"] + tile.origin[1], catalog["y"] + tile.origin[0]
        rows, columns = np.nonzero(inside)
        places, names = (rows + tile.core[0].start, columns + tile.core[1].start), {f"SOURCE{n}" for n in own}
        shared = [name for name in again.images if name in run.images]
        yield Part(
            catalog=catalog,
            tables={
                name: table[np.isin(table["id"], own)]
                for name, table in again.tables().items()
                if "id" in table.colnames
            },
            patches={
                name: (places, again.images.pixels(name)[tile.own()][inside])
                for name in shared
                if name.partition("-")[0] in products and not name.startswith("observed")
            },
            cutouts={
                name: [hdu for hdu in again.images[name] if hdu.name in names]
                for name in shared
                if name.startswith("cutouts")
            },
        )


def measure_again(
    run: Extraction,
    record: Record,
    window: Window,
    bands: list[dict[str, Any]],
    positions: Table,
    options: dict[str, Any],
) -> Extraction:
    """Return an extraction at given positions, in a window of some of a run's own maps and under its own beams.

    The positions are those of `with_knots`.
    A column density that the run made has no say in a shape, so the shapes do not depend on the dust model.
    """
    monitor, grid = Monitor(), run.images.grid
    given = {band["name"]: band for band in record.search["band"]}
    largest, wcs = max(band["max_size"] for band in given.values()), grid.part(window).wcs
    only_density = not any(facts["detect"] and "dust" not in facts for facts in bands)
    maps = []
    for facts in bands:
        if not run.images.has_map(facts["name"]):
            raise InputError(f"The run's images of band {facts['name']} are gone. Run the extraction again.")
        pixels, own = run.images.map(facts["name"], window), given.get(facts["title"], {})
        if np.isfinite(pixels).any():
            band = Band(
                (pixels, wcs),
                name=facts["title"],
                wavelength=facts["wavelength"],
                unit=facts["unit"],
                telescope=own.get("telescope", None if own else "other"),
                beam=(*facts["beam"][:2], run.images.header(f"background-{facts['name']}")["BPA"]),
                beam_area=facts["beam_area"],
                max_size=own.get("max_size", largest),
                offset=own.get("offset"),
                detect="dust" not in facts and (facts["detect"] or only_density),
            )
            maps.append(band)
    kept = {
        name: record.search[name]
        for name in ("preset", "method", "aperture_correction", "point_sources", "save")
        if name in record.search
    }
    setup = Setup.open(Settings(bands=tuple(maps), positions=positions, pixel=grid.pixel, **kept, **options), monitor)
    stored = {facts["name"]: facts for facts in bands}
    setup = _as_stored(setup, stored, galactic="glon" in run.catalog.colnames)
    corrections = [  # the run's own images lie where they should
        stored_correction(stored[band.name], band)._replace(shift=(0.0, 0.0))
        if band.name in stored
        else band.correction
        for band in setup.frame.bands
    ]
    unlisted = tuple(positions["id"][positions["unlisted"]].tolist())
    setup = replace(setup.corrected(corrections), unlisted=unlisted, all_given=True)
    if options["density"]:  # its filaments are found without the sources that the run calls reliable
        setup = replace(setup, accepted=frozenset(run.catalog["id"][np.asarray(run.catalog["reliable"])].tolist()))
    with WholeField(setup, monitor, None) as windows:
        windows.open()
        return extract(setup, windows, monitor)


def _as_stored(setup: Setup, stored: dict[str, dict[str, Any]], galactic: bool) -> Setup:
    """Return the setup with the origins of the run's own bands, so that what was derived stays so."""
    bands = [
        replace(band, origins=band.origins | {"unit": stored[band.name]["origins"]["unit"]})
        if band.name in stored
        else band
        for band in setup.frame.bands
    ]
    return replace(setup, frame=replace(setup.frame, bands=bands, galactic=galactic))


def patched_images(images: Images, parts: list[Part], gone: np.ndarray) -> Images:
    """Return the images with what the parts changed. `gone` has the ids whose old cut-outs no longer hold."""

    def patched(name: str) -> Any:
        old = images[name]
        if name.startswith("cutouts"):
            stale = {f"SOURCE{n}" for n in gone}
            new = [hdu for part in parts for hdu in part.cutouts.get(name, [])]
            return fits.HDUList([hdu for hdu in old if hdu.name not in stale] + new)
        pixels = old.data.copy()
        for places, values in (part.patches[name] for part in parts if name in part.patches):
            pixels[places] = values
        return fits.PrimaryHDU(pixels, old.header)

    touched = {name for part in parts for name in (*part.patches, *part.cutouts)}
    return images.changed({name: cache(partial(patched, name)) for name in touched})
