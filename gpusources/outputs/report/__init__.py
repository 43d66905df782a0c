"""report.html: one file, with its data, pictures, style and scripts inside."""

import base64
import json
import math
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from astropy.wcs import WCS
from jinja2 import Environment, FileSystemLoader

from gpusources.method.flags import DOUBTS, GLOBAL_MEANINGS, MEANINGS
from gpusources.outputs import core_plots, strips
from gpusources.outputs.cards import Cards
from gpusources.outputs.catalog import filled, words
from gpusources.outputs.charts import on_page
from gpusources.outputs.cores import fitted_spectra
from gpusources.outputs.extraction import Extraction
from gpusources.outputs.filaments import crest_lines

MAP_PIXELS = 6_300_000  # for one view of all the bands, which bounds the size of the file
LONGEST_SIDE = 1600
MOST_STAMPS = 24_000  # of all bands together; fainter sources get only their images, from the reduced maps
MESH = 17
BANDS_AT_ONCE = 2
OF_EACH_BAND = "significance", "flag", "peak", "peak_err", "flux", "flux_err", "fwhm_major", "fwhm_minor", "pa"
WORDS = "doubt", "kind", "name", "edited", "comment"
TEMPLATES = Environment(loader=FileSystemLoader(Path(__file__).parent), autoescape=True)
CHARTS = {"Mass and radius": core_plots.mass_radius, "Mass function": core_plots.mass_function}


def report_html(run: Extraction, settings: str, threads: int = 1) -> str:
    """Return the page of a run, whose `settings` are given as text."""
    catalog, images, tables, record = run.catalog, run.images, run.tables(), run.log
    wcs, plane = images.grid.wcs, images.rows
    meta, cards, shape = catalog.meta, Cards(catalog, images), images.grid.shape
    factor = math.ceil(max(max(shape) / LONGEST_SIDE, math.sqrt(math.prod(shape) * len(meta["bands"]) / MAP_PIXELS)))
    stamped = np.arange(min(len(catalog), MOST_STAMPS // len(meta["bands"])))

    def band_data(band: dict[str, Any]) -> dict[str, Any]:
        """Return a band's facts, pictures and columns."""
        name = band["name"]
        views = _views(*(strips.reduced(image, factor) for image in cards.planes(name)))
        panels = cards.stamps(name, stamped, strips.STAMP).grey()
        cards.release(name)
        views["stamps"] = [strips.data_url(strips.sheet(grey), 75) for grey in panels]
        columns = {key: filled(catalog, f"{key}_{name}") for key in OF_EACH_BAND}
        columns |= dict(zip(("major", "minor", "angle"), cards.axes[name], strict=True))
        return band | views | {"columns": {key: _packed(values) for key, values in columns.items()}}

    with ThreadPoolExecutor(min(threads, BANDS_AT_ONCE)) as pool:
        bands = list(pool.map(band_data, meta["bands"]))
    general = {
        key: filled(catalog, key)
        for key in ("id", "x", "y", "ra", "dec", "significance", "goodness", "flag", "reliable")
    }
    cores = meta.get("cores")
    if cores:
        general |= {key: filled(catalog, key) for key in ("mass", "mass_err", "temperature", "temperature_err")}
    if "filament" in catalog.colnames:
        general["filament"] = filled(catalog, "filament")
    data = {
        "words": {key: words(catalog, key).tolist() for key in WORDS if key in catalog.colnames},
        "doubts": {doubt.name.lower(): meaning for doubt, meaning in DOUBTS.items()},
        "filaments": _filaments(tables) if "filaments" in tables else None,
        "spectra": cores and _spectra(catalog),
        "temperature": _temperature(plane("temperature"), factor) if "temperature" in images else None,
        "shape": shape,
        "factor": factor,
        "mesh": _mesh(wcs, shape, wcs.wcs.lngtyp == "GLON"),
        "icrsMesh": _mesh(wcs, shape, False),
        "bands": bands,
        "columns": {key: _packed(values, "<f8") for key, values in (general | {"side": cards.side}).items()},
        "stamp": {"size": strips.STAMP, "perRow": strips.STAMPS_PER_ROW, "count": len(stamped), "blank": strips.BLANK},
        "flags": {int(flag): words for flag, words in MEANINGS.items()},
        "globalFlags": GLOBAL_MEANINGS,
        "thresholds": _curves(tables["thresholds"], "scale", "threshold"),
        "convergence": _curves(tables["convergence"], "iteration", "change"),
    }
    return TEMPLATES.get_template("page.html").render(
        data=json.dumps(data, allow_nan=False, sort_keys=True).replace("<", "\\u003c"),  # so no text ends the script
        title=record["title"] or "Source extraction",
        meta=meta,
        record=record,
        shape=shape,
        reliable=int(general["reliable"].sum()),
        total=len(catalog),
        settings=settings,
        filaments="filaments" in tables,
        plots=chart_pictures(catalog),
    )


def _views(background: np.ndarray, subtracted: np.ndarray) -> dict[str, Any]:
    """Return the pictures of a band's reduced images, and the ranges of their stretches."""
    observed = background + subtracted
    whole = strips.display_range(observed)
    sample = subtracted.ravel()[:: observed.size // 200_000 | 1]
    top = float(np.percentile(sample[sample > 0], 99.5)) if (sample > 0).any() else 1.0
    ranges = {"observed": whole, "background": whole, "subtracted": (0.0, top / 30, top)}
    images = {"observed": observed, "background": background, "subtracted": subtracted}
    views = {key: strips.data_url(strips.stretch(images[key], *ranges[key]), 82) for key in images}
    return {"views": views, "ranges": ranges}


def _temperature(image: Any, factor: int) -> dict[str, Any]:
    reduced = image[::factor][:, ::factor]
    low, _, high = strips.display_range(reduced)
    return {"range": (low, high, high), "view": strips.data_url(strips.stretch(reduced, low, high, high), 82)}


def _filaments(tables: Mapping[str, Table]) -> dict[str, Any]:
    table, profiles = tables["filaments"], tables["filament_profiles"]
    names = [
        name for name in ("id", "length", "width", "crest", "contrast", "cut", "line_mass") if name in table.colnames
    ]
    return {
        "unit": table.meta["band"]["unit"],
        "columns": {name: _packed(filled(table, name)) for name in names},
        "profiles": {name: _packed(filled(profiles, name)) for name in ("offset", "height")},
        "lines": [line.round(1).tolist() for line in crest_lines(tables["crests"], ("x", "y"), 3).values()],
    }


def _spectra(catalog: Table) -> dict[str, Any]:
    known = [band["wavelength"] for band in catalog.meta["bands"] if band["is_flux"] and band["wavelength"]] or [250]
    along = np.geomspace(0.9 * min(known), 1.1 * max(known), 20)
    return {"at": along.tolist(), "flux": _packed(fitted_spectra(catalog, along))}


def chart_pictures(catalog: Table) -> dict[str, str]:
    """Return the charts of a catalog's cores as data URLs, by their titles. One without masses has none."""
    charts = CHARTS.items() if "cores" in catalog.meta else ()
    drawn = {title: TEMPLATES.get_template("chart.svg").render(on_page(chart(catalog))) for title, chart in charts}
    return {
        title: "data:image/svg+xml;base64," + base64.b64encode(text.encode()).decode() for title, text in drawn.items()
    }


def _packed(values: np.ndarray, dtype: str = "<f4") -> str:
    return base64.b64encode(np.asarray(values, dtype).tobytes()).decode()


def _mesh(wcs: WCS, shape: tuple[int, int], galactic: bool) -> dict[str, Any]:
    """Return the longitude and latitude at points over the grid, for the page to interpolate.

    Longitudes do not wrap.
    """
    place = wcs.pixel_to_world(*np.meshgrid(np.linspace(0, shape[1] - 1, MESH), np.linspace(0, shape[0] - 1, MESH)))
    sphere = (place if galactic else place.icrs).spherical
    centre = sphere.lon.deg[MESH // 2, MESH // 2]
    longitude = centre + (sphere.lon.deg - centre + 180) % 360 - 180
    return {"size": MESH, "galactic": galactic, "lon": _packed(longitude, "<f8"), "lat": _packed(sphere.lat.deg, "<f8")}


def _curves(table: Table, across: str, up: str) -> dict[str, list[list[float]]]:
    """Return a table's points by band, from the last stage that has any."""
    curves: dict[str, list[list[float]]] = {}
    stages, bands = (np.asarray(table[key]).astype(str) for key in ("stage", "band"))
    for stage, band, a, b in zip(stages, bands, filled(table, across), filled(table, up), strict=True):
        if stage == stages[-1] and 0 < b < math.inf:
            curves.setdefault(band, []).append([a, b])
    return curves
