"""The cloud as a whole: how its column density is distributed, and the census of its cores."""

from typing import NamedTuple

import numpy as np
from astropy.table import Table

from gpusources.dust.census import column_scale, density_band
from gpusources.dust.cores import KINDS
from gpusources.dust.model import Dust
from gpusources.outputs.catalog import column, filled, words
from gpusources.outputs.cores import SAMPLES, kinds_of
from gpusources.outputs.strips import STRIP_PIXELS
from gpusources.results.result import Result
from gpusources.sky.grid import relative_areas

#: Of the bins of column density, in H2 per cm2.
EDGES = 10 ** np.linspace(17, 27, 201)


class Cloud(NamedTuple):
    """By the bins between EDGES."""

    areas: np.ndarray  # square arcsec
    sums: np.ndarray  # the column density times that
    resolution: float  # the map's FWHM in arcsec


def cloud_of(result: Result, dust: Dust) -> Cloud | None:
    """Return the distribution of a run's column density, or None.

    Pixels that are masked or not positive do not count.
    """
    band = density_band(result.catalog.meta["bands"])
    if not band or not result.images.has_map(band["name"]):
        return None
    grid, (major, minor, _) = result.images.grid, band["beam"]
    cloud = Cloud(areas=np.zeros(len(EDGES) - 1), sums=np.zeros(len(EDGES) - 1), resolution=(major * minor) ** 0.5)
    mesh, step = relative_areas(grid.wcs, grid.shape) * grid.pixel**2, max(STRIP_PIXELS // grid.shape[1], 1)
    rows, columns = (np.rint(np.linspace(0, len(mesh) - 1, length)).astype(int) for length in grid.shape)
    for strip in (slice(top, top + step) for top in range(0, grid.shape[0], step)):
        values = result.images.map(band["name"], (strip, slice(None))).astype(float) * column_scale(band, dust)
        areas, values = mesh[np.ix_(rows[strip], columns)][values > 0], values[values > 0]
        bins = np.clip(np.searchsorted(EDGES, values) - 1, 0, len(EDGES) - 2)
        cloud.areas[:] += np.bincount(bins, areas, len(cloud.areas))
        cloud.sums[:] += np.bincount(bins, areas * values, len(cloud.sums))
    return cloud


class Entry(NamedTuple):
    quantity: str
    value: float
    description: str
    unit: str = ""
    error: float = np.nan


def census_table(catalog: Table, cloud: Cloud | None, filaments: Table | None, dust: Dust) -> Table:
    """Return the census, with a row for each quantity. `catalog` has the reliable sources."""
    entries = [Entry("sources", len(catalog), "Reliable sources")]
    if cloud:
        entries.append(Entry("area", cloud.areas.sum() / 3600**2, "Of the column density map", "deg2"))
    if filaments is not None:
        entries.append(Entry("filaments", len(filaments), "Filaments"))
    if about := catalog.meta.get("cores"):
        entries += _masses(catalog, cloud, filaments, dust) + _fits(about)
    table = Table(rows=entries, names=Entry._fields, dtype=(str, float, str, str, float))
    table["error"] = column(np.asarray(table["error"]), None, "One sigma")
    return table["quantity", "value", "error", "unit", "description"]


def _masses(catalog: Table, cloud: Cloud | None, filaments: Table | None, dust: Dust) -> list[Entry]:
    distance, kinds, masses = catalog.meta["cores"]["distance"], words(catalog, "kind"), filled(catalog, "mass")
    entries, totals = [Entry("distance", distance, "As it was given", "pc")] if distance else [], {}
    for name, rows in {kind: kinds == kind for kind in dict.fromkeys([*KINDS, *kinds_of(catalog)])}.items():
        entries.append(Entry(f"count_{name}", rows.sum(), f"Cores of the kind {name}"))
        entries.append(Entry(f"mass_{name}", np.nansum(masses[rows]), "Their mass", "solMass"))
    is_core = np.isin(kinds, SAMPLES["cores"])
    totals["cores"] = np.nansum(masses[is_core])
    entries.append(Entry("count_cores", is_core.sum(), "Cores of all kinds"))
    entries.append(Entry("mass_cores", totals["cores"], "Their mass", "solMass"))
    if filaments is not None and np.isfinite(filled(filaments, "mass")).any():
        totals["filaments"] = np.nansum(filled(filaments, "mass"))
        entries.append(Entry("mass_filaments", totals["filaments"], "Of the filaments, without the sources", "solMass"))
    if cloud and (whole := float(np.asarray(dust.mass(cloud.sums.sum(), distance)))):
        entries.append(Entry("mass_cloud", whole, "Of the whole column density map", "solMass"))
        entries += [Entry(f"share_{name}", mass / whole, f"Of that mass, in {name}") for name, mass in totals.items()]
    return entries


def _fits(about: dict) -> list[Entry]:
    entries = []
    for name, kinds in SAMPLES.items():
        sample = f"of the kinds {', '.join(kinds)}" + ", corrected for completeness" * bool(about.get("completeness"))
        if fit := about.get(name):
            entries += [
                Entry(f"slope_{name}", fit["slope"], f"Minus the index of dN / dlog M, {sample}", error=fit["error"]),
                Entry(f"slope_{name}_limit", fit["limit"], "The least mass in that fit", "solMass"),
                Entry(f"slope_{name}_cores", fit["cores"], "The cores in that fit"),
            ]
        if fit := about.get(f"{name}_lognormal"):
            entries += [
                Entry(f"lognormal_{name}_peak", fit["peak"], f"Of dN / dlog M, {sample}", "solMass", fit["peak_error"]),
                Entry(f"lognormal_{name}_width", fit["width"], "Its standard deviation", "dex", fit["width_error"]),
            ]
    return entries
