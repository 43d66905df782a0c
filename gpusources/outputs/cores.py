"""A catalog's physical columns, from its fluxes and sizes, so that any finished run can have them."""

from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table

from gpusources.dust import census
from gpusources.dust.census import Physics
from gpusources.dust.mass_function import Completeness, fit_lognormal, fit_slope
from gpusources.dust.model import Dust
from gpusources.outputs.catalog import declared, filled, words
from gpusources.outputs.columns import CORE_COLUMNS

SAMPLES = {"prestellar": ("prestellar", "candidate"), "starless": ("prestellar", "candidate", "unbound")}
COMPLETE = 0.9  # the slope is fitted where this share of cores is found
BLIND = "No band between 20 and 90 microns could show a protostar, so the kinds cannot tell protostellar from starless"


def measured_of(catalog: Table, more: dict[str, np.ndarray]) -> census.Measured:
    """`more` has columns that the catalog may lack. Older catalogs name their cameras only in their settings."""

    def column(name: str) -> np.ndarray:
        if name in more:
            return more[name]
        return filled(catalog, name) if name in catalog.colnames else np.full(len(catalog), np.nan)

    settings = catalog.meta["settings"]
    cameras = {band["name"]: band.get("telescope") for band in settings["band"]}
    bands = [band | {"camera": cameras.get(band["title"])} for band in catalog.meta["bands"]]
    return census.Measured(bands, settings["preset"] != "paper", column)


def with_cores(
    catalog: Table,
    physics: Physics,
    surroundings: dict[str, np.ndarray] | None = None,
    found: Completeness | None = None,
    kinds: dict[int, str] | None = None,
) -> Table:
    """A copy with the CORE_COLUMNS, and its mass function.

    `surroundings` has the columns that come from maps, `found` is the completeness if it was measured, and `kinds`
    has by row those that the user set.
    """
    catalog, measured = Table(catalog), measured_of(catalog, surroundings or {})
    values, typical = census.census(measured, physics)
    values["kind"] = values["kind"].astype("U12")
    for row, kind in (kinds or {}).items():
        values["kind"][row] = kind
    values |= census.luminosities(measured, values["kind"] == "protostellar", physics.distance)
    for name in CORE_COLUMNS:
        catalog[name] = declared(name, values[name] if name in values else measured.column(name))
    about: dict[str, Any] = {"distance": physics.distance, **asdict(physics.dust)}
    about["gas_temperature"] = physics.gas_temperature
    about["assumed_temperature"] = float(typical) if typical > 0 else None
    about["sed_bands"] = [band["name"] for band in census.dust_bands(measured.bands, physics.sed_bands)]
    about["luminosity_bands"] = [band["name"] for band in census.flux_bands(measured.bands)]
    about["protostar_bands"] = [band["name"] for band in census.warm_bands(measured.bands)]
    if not about["protostar_bands"]:
        catalog["kind"].description += f". {BLIND}"
    catalog.meta["cores"] = about | mass_functions(catalog, found)
    return catalog


def mass_functions(catalog: Table, found: Completeness | None) -> dict[str, Any]:
    """For the catalog's metadata: the slope and the lognormal of each of the SAMPLES, and the completeness."""
    limit = found and found.limit(COMPLETE)
    about: dict[str, Any] = {"limit_from": "injection" if limit else "masses"}
    about["completeness"] = found and {"masses": found.masses.tolist(), "shares": found.shares.tolist()}
    for name in SAMPLES:
        slope, lognormal = fit_slope(sample(catalog, name), limit, found), fit_lognormal(sample(catalog, name), found)
        about |= {name: slope and slope._asdict(), f"{name}_lognormal": lognormal and lognormal._asdict()}
    return about


def completeness_of(catalog: Table) -> Completeness | None:
    """As its mass function was corrected for it."""
    stored = catalog.meta["cores"].get("completeness")
    return stored and Completeness(np.array(stored["masses"]), np.array(stored["shares"]))


def sample(catalog: Table, name: str) -> np.ndarray:
    """The masses of the reliable cores of one of the SAMPLES."""
    masses = filled(catalog, "mass")
    return masses[np.isin(words(catalog, "kind"), SAMPLES[name]) & np.asarray(catalog["reliable"]) & (masses > 0)]


def fitted_spectra(catalog: Table, wavelengths: np.ndarray) -> np.ndarray:
    """In Jy, by source and wavelength. NaN where no spectrum gave the mass."""
    about, column = catalog.meta["cores"], partial(filled, catalog)
    if "mass_temperature" in catalog.colnames:
        temperature = column("mass_temperature")
    else:  # an older catalog assumed one temperature for all
        assumed = np.where(words(catalog, "mass_from") == "assumed", about["assumed_temperature"] or np.nan, np.nan)
        temperature = np.fmax(column("temperature"), assumed)
    dust = Dust(about["opacity"], about["beta"], about["mu"])
    return column("mass")[:, None] * dust.flux(wavelengths, temperature[:, None], about["distance"])
