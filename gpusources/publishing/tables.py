"""The observed and the derived table of a census paper: their columns, each with its heading and its precision."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Column, Table

from gpusources.dust.census import density_band
from gpusources.dust.model import PARSEC
from gpusources.outputs.catalog import column, filled, known_unit, used_beam, words
from gpusources.outputs.columns import INDEX_COLUMNS
from gpusources.outputs.cores import is_unresolved
from gpusources.publishing.headings import BAND_HEADINGS, SOURCE_HEADINGS, Heading
from gpusources.sky.constants import GAUSSIAN_AREA

Band = dict[str, Any]
COORDINATES = "ra", "dec", "glon", "glat"
DERIVED = (
    *("radius_limit", "radius", "radius_observed", "mass", "mass_err", "mass_from", "temperature", "temperature_err"),
    *("mass_temperature", "background_density", "peak_density", "mean_column_density", "peak_volume_density"),
    *("mean_density", "alpha_be", "kind", "luminosity", "bolometric_temperature", "filament"),
    *("optical_depth", "mass_limit", "distance"),
)
#: A position is given to this share of the finest beam, which is about the error of a source of 500 sigma.
POSITION_STEP = 1e-3


@dataclass(frozen=True)
class Published:
    """A column of a published table."""

    name: str  # as in the catalog
    key: str  # that name without its band
    band: Band | None
    heading: Heading  # with the band and the run's facts filled in
    values: Column

    @property
    def is_text(self) -> bool:
        """Return whether its values are words."""
        return self.values.dtype.kind in "US"

    def numbers(self) -> np.ndarray:
        """Return the values as floats, with NaN where they are masked."""
        return np.asarray(np.ma.filled(self.values.astype(float), np.nan))

    def texts(self) -> np.ndarray:
        """Return the values as text, which is empty where they are masked."""
        return np.asarray(np.ma.filled(self.values.astype(str), ""))


def finest_beam(catalog: Table) -> float:
    """Return the least FWHM of any band's beam in any field, in arcsec."""
    return min(min(band.get("beam_range") or used_beam(band)[:2]) for band in catalog.meta["bands"])


def observed_columns(catalog: Table, names: np.ndarray) -> list[Published]:
    """Return what was measured: the positions, and the fluxes and sizes in each band."""
    by_band = [(key, band) for band in catalog.meta["bands"] for key in BAND_HEADINGS]
    after = *INDEX_COLUMNS, "peak_density", "background_density"
    return _chosen(catalog, names, [("significance", None), ("flag", None), *by_band, *((key, None) for key in after)])


def derived_columns(catalog: Table, names: np.ndarray) -> list[Published]:
    """Return what follows with a distance. The densities are those of Konyves et al. (2015, A&A 584, A91)."""
    catalog = catalog.copy()
    radius, observed = (PARSEC * filled(catalog, name) for name in ("radius", "radius_observed"))
    limits = np.where(is_unresolved(catalog), "<", "")
    catalog["radius_limit"] = np.ma.masked_equal(limits, "")
    catalog["mean_column_density"] = column(4 / 3 * radius * filled(catalog, "mean_density"), "cm-2", "")
    if "peak_density" in catalog.colnames:
        peak = filled(catalog, "peak_density")
        depth = observed * GAUSSIAN_AREA**0.5
        catalog["peak_volume_density"] = column(np.where(peak > 0, peak, np.nan) / depth, "cm-3", "")
    return _chosen(catalog, names, [(key, None) for key in DERIVED])


def labelled(columns: list[Published], labels: str) -> dict[str, Published]:
    """Return the columns by their names, or with `labels="cds"` by their standard labels."""
    named: dict[str, Published] = {}
    for item in columns:
        is_standard = labels == "cds" and item.heading.label not in named  # two bands' names can give one label
        named[item.heading.label if is_standard else item.name] = item
    return named


def as_table(columns: dict[str, Published]) -> Table:
    """Return `labelled` columns as a table, with their explanations."""
    table = Table({label: item.values for label, item in columns.items()})
    for label, item in columns.items():
        table[label].description = item.heading.explanation
    return table


def errors_of(item: Published, columns: list[Published]) -> Published | None:
    """Return the column with the errors of one, if there is such."""
    return next((other for other in columns if other.key == f"{item.key}_err" and other.band is item.band), None)


def _chosen(catalog: Table, names: np.ndarray, wanted: list[tuple[str, Band | None]]) -> list[Published]:
    """Return the names, the positions, those of the `wanted` columns that the catalog has, and the user's words."""
    catalog = Table(catalog, copy=False)
    if "name" in catalog.colnames:
        catalog["other_name"] = np.ma.masked_equal(words(catalog, "name"), "")
    catalog["name"] = names
    first = [(key, None) for key in ("name", "id", "field", *COORDINATES)]
    last = [(key, None) for key in ("edited", "comment", "other_name")]
    columns = []
    for key, band in (*first, *wanted, *last):
        name = f"{key}_{band['name']}" if band else key
        if name in catalog.colnames:
            heading = _band_heading(key, band, catalog) if band else _source_heading(key, catalog)
            columns.append(Published(name, key, band, heading, catalog[name]))
    return columns


def _source_heading(key: str, catalog: Table) -> Heading:
    """Return the heading of a column that belongs to no band."""
    about, density = catalog.meta.get("cores", {}), density_band(catalog.meta["bands"])
    heading = SOURCE_HEADINGS[key]
    explanation = heading.explanation.format(
        resolution=f"at a resolution of {beam_text(density)} arcsec" if density else "",
        gas_temperature=f"{about.get('gas_temperature', 0):g}",
        luminosity_bands=", ".join(about.get("luminosity_bands", ())),
    )
    heading = heading._replace(explanation=explanation)
    if key in COORDINATES:
        decimals = math.ceil(-math.log10(POSITION_STEP * finest_beam(catalog) / 3600))
        return heading._replace(decimals=max(decimals, 6))
    return heading


def _band_heading(key: str, band: Band, catalog: Table) -> Heading:
    """Return the heading of one of a band's columns."""
    heading, unit = BAND_HEADINGS[key], band["unit"]
    if is_per_beam(catalog[f"peak_{band['name']}"].unit):
        area = "the field's beam" if "beam_range" in band else f"beam of {band['beam_area']:.5g} square arcsec"
        peak_unit, flux_unit = f", per {area}", ""
    else:
        peak_unit, flux_unit = f", at a resolution of {beam_text(band)} arcsec", ""
        if not known_unit(unit):
            peak_unit, flux_unit = f"{peak_unit}, in {unit}", f", in {unit} times square arcsec"
    where = f"at {band['wavelength']:.4g} microns" if band["wavelength"] else f"in the {band['name']} map"
    explanation = heading.explanation.replace("@", "{where}")
    return heading._replace(
        label=heading.label.replace("@", band["name"]),
        symbol=heading.symbol.replace("@", rf"\mathrm{{{band['name'].replace('_', '.')}}}"),
        explanation=explanation.format(where=where, peak_unit=peak_unit, flux_unit=flux_unit),
    )


def is_per_beam(unit: units.UnitBase | None) -> bool:
    """Return whether a unit is one like Jy/beam."""
    return unit is not None and units.beam in unit.bases


def beam_text(band: Band) -> str:
    """Return the FWHM in arcsec that a band's sources were fitted under, with both axes if they differ."""
    if least_and_most := band.get("beam_range"):  # of a survey's fields
        return " to ".join(dict.fromkeys(f"{axis:.3g}" for axis in least_and_most))
    major, minor = (f"{axis:.3g}" for axis in used_beam(band)[:2])
    return major if major == minor else f"{major} by {minor}"
