"""The observed and the derived table of a census paper."""

import numpy as np
from astropy.table import Column, Table

from gpusources.dust.model import PARSEC
from gpusources.outputs.catalog import column, declared, filled, words
from gpusources.sky.constants import GAUSSIAN_AREA

OF_EACH_BAND = "significance", "peak", "peak_err", "flux", "flux_err", "fwhm_major", "fwhm_minor", "pa", "flag"
DERIVED = (
    *("radius", "radius_observed", "mass", "mass_err", "mass_from", "temperature", "temperature_err"),
    *("mass_temperature", "background_density", "peak_density", "mean_column_density", "peak_volume_density"),
    *("mean_density", "alpha_be", "kind", "luminosity", "bolometric_temperature", "filament"),
)


def _chosen(catalog: Table, names: np.ndarray, wanted: list[str]) -> Table:
    """The names, the positions, those of the `wanted` columns that the catalog has, and the user's own words."""
    table = Table({"name": Column(names, description="IAU name")})
    for name in ("id", "ra", "dec", "glon", "glat", *wanted, "edited", "comment"):
        if name in catalog.colnames:
            table[name] = catalog[name]
    if "name" in catalog.colnames:
        table["other_name"] = declared("name", words(catalog, "name"))
    return table


def observed_table(catalog: Table, names: np.ndarray) -> Table:
    by_band = [f"{key}_{band['name']}" for band in catalog.meta["bands"] for key in OF_EACH_BAND]
    return _chosen(catalog, names, ["significance", "flag", *by_band, "peak_density", "background_density"])


def derived_table(catalog: Table, names: np.ndarray) -> Table:
    """The mean column density and the peak volume density are those of Konyves et al. (2015, A&A 584, A91)."""
    catalog, about = catalog.copy(), catalog.meta["cores"]
    radius, observed = (PARSEC * filled(catalog, name) for name in ("radius", "radius_observed"))
    catalog["mean_column_density"] = column(
        4 / 3 * radius * filled(catalog, "mean_density"), "cm-2", "Mean column density of H2, within the radius"
    )
    if "peak_density" in catalog.colnames:
        peak = filled(catalog, "peak_density")
        catalog["peak_volume_density"] = column(
            np.where(peak > 0, peak, np.nan) / observed / GAUSSIAN_AREA**0.5,
            "cm-3",
            "Peak density of H2, for a Gaussian sphere of the observed FWHM",
        )
    if "luminosity" in catalog.colnames:
        bands = ", ".join(about["luminosity_bands"])
        catalog["luminosity"].description = f"Luminosity of a protostar, over the bands {bands}"
    return _chosen(catalog, names, list(DERIVED))
