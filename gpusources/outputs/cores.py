"""A catalog's physical columns, from its fluxes and sizes, so that any finished run can have them."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table

from gpusources.dust import census, millimetre
from gpusources.dust.census import Physics
from gpusources.dust.cores import ALL_KINDS, CLUMP, CORE, IONISED, KINDS, MILLIMETRE_KINDS, is_upper_limit
from gpusources.dust.limits import COMPLETE
from gpusources.dust.mass_function import Completeness, Slope, fit_complete_slope, fit_lognormal, fit_slope
from gpusources.dust.model import Dust
from gpusources.dust.protostars import WARM_DUST
from gpusources.errors import ThickDust
from gpusources.outputs.catalog import declared, filled, is_fitted, used_beam, words
from gpusources.outputs.columns import CORE_COLUMNS, INDEX_COLUMNS, OPTIONAL

SAMPLES: dict[str, tuple[str, ...]] = {
    "prestellar": ("prestellar", "candidate"),
    "starless": ("prestellar", "candidate", "unbound"),
}
SAMPLES |= {"cores": (*KINDS, CORE), "clumps": (CLUMP,)}
#: What figures and summaries call them. A sample is more than the kind that has its name.
SAMPLE_TITLES = {"prestellar": "prestellar + candidate", "starless": "all starless", "cores": "all cores"}
SAMPLE_TITLES["clumps"] = "clumps"
#: Free-free emission has none of these.
OF_THE_DUST: tuple[str, ...] = (
    "mass",
    "mass_err",
    "mass_temperature",
    "warm_mass",
    "optical_depth",
    "mean_density",
    "alpha_be",
    "survey_mass",
)
OF_THE_DUST += "temperature", "temperature_err", "sed_chi2"
#: A key of `meta["cores"]`: its masses are not of this method, so an edit leaves those of the other rows alone.
FROZEN = "frozen"
BLIND = "No band between 20 and 90 microns could show a protostar, so the kinds cannot tell protostellar from starless"


def measured_of(catalog: Table, more: dict[str, np.ndarray]) -> census.Measured:
    """Return what the census reads of a catalog. `more` has columns that it may lack."""

    def column(name: str) -> np.ndarray:
        if name in more:
            return more[name]
        return filled(catalog, name) if name in catalog.colnames else np.full(len(catalog), np.nan)

    settings = catalog.meta["settings"]
    cameras = {band["name"]: band.get("telescope") for band in settings["band"]}
    bands = [band | {"camera": cameras.get(band["title"]), "beam": used_beam(band)} for band in catalog.meta["bands"]]
    return census.Measured(bands, is_fitted(catalog), column)


def with_cores(
    catalog: Table,
    physics: Physics,
    surroundings: dict[str, np.ndarray],
    population: census.Population | None,
    kinds: dict[int, str],
) -> tuple[Table, census.Population]:
    """Return a copy with the CORE_COLUMNS, and the population that they rest on.

    `surroundings` has the columns that come from maps, and `kinds` has by row those that the user set. Without a
    `population`, it is that of the catalog.
    """
    catalog, measured = Table(catalog), measured_of(catalog, surroundings)
    values, population = census.census(measured, physics, population)
    typical = population.typical.source
    values["kind"] = values["kind"].astype("U12")
    for row, kind in kinds.items():
        values["kind"][row] = kind
    values |= census.luminosities(measured, values["kind"] == "protostellar", physics.distance)
    for name in values.keys() & set(OF_THE_DUST):
        values[name] = np.where(values["kind"] == IONISED, np.nan, values[name])
    values["mass_from"] = np.where(values["kind"] == IONISED, "", values["mass_from"])
    catalog.remove_columns([name for name in OPTIONAL if name in catalog.colnames])
    for name in (name for name in CORE_COLUMNS if name in values or name not in OPTIONAL):
        catalog[name] = declared(name, values[name] if name in values else measured.column(name))
    about: dict[str, Any] = {"distance": physics.distance, **asdict(physics.dust)}
    about["gas_temperature"] = physics.gas_temperature
    about["assumed_temperature"] = float(typical) if typical > 0 else None
    fitted = census.dust_bands(measured.bands, physics.sed_bands)
    about["sed_bands"] = [band["name"] for band in fitted]
    about["passbands"] = [band["name"] for band in fitted if census.corrected_passband(band, physics)]
    about["luminosity_bands"] = [band["name"] for band in census.flux_bands(measured.bands)]
    about["protostar_bands"] = [band["name"] for band in census.warm_bands(measured.bands)]
    about["millimetre"] = census.is_millimetre(measured.bands)
    if is_blind(about):
        catalog["kind"].description += f". {BLIND}"
    catalog.meta["cores"] = about
    return catalog, population


def with_spectral_index(catalog: Table, calibration: Mapping[str, float]) -> Table:
    """Return a catalog with the INDEX_COLUMNS, if it has two bands beyond 600 microns."""
    if not (pair := census.index_fluxes(measured_of(catalog, {}), calibration)):
        return catalog
    catalog = Table(catalog)
    for name, values in zip(INDEX_COLUMNS, millimetre.spectral_index(*pair), strict=True):
        catalog[name] = declared(name, values)
    return catalog


def distance_text(about: Mapping[str, Any]) -> str:
    """Return the distance of a run, or the range of those of a survey, given `meta["cores"]`."""
    return f"At {about['distance']:g} pc" if about["distance"] else "At {:g} to {:g} pc".format(*about["distances"])


def is_blind(about: Mapping[str, Any]) -> bool:
    """Return whether a run, by its `meta["cores"]`, calls cores starless without having looked for a protostar."""
    return about.get("protostar_bands") == [] and not about.get("millimetre")


def is_unresolved(catalog: Table) -> np.ndarray:
    """Return, for each source, whether its radius is only an upper limit."""
    bands, chosen = catalog.meta["bands"], catalog.meta["cores"].get("sed_bands")
    fitted = [band for band in bands if band["name"] in chosen] if chosen else census.dust_bands(bands)
    band = census.sizing_band(bands, fitted)
    name, axes = band["name"], np.array(used_beam(band)[:2])
    if f"beam_major_{name}" in catalog.colnames:  # each field of a survey has its own
        axes = np.array([filled(catalog, f"beam_{axis}_{name}") for axis in ("major", "minor")])
    return is_upper_limit(filled(catalog, f"fwhm_minor_{name}"), *axes)


def has_only_clumps(catalog: Table) -> bool:
    """Return whether a catalog has clumps, and no core."""
    kinds = words(catalog, "kind")
    return CLUMP in kinds and not np.isin(kinds, SAMPLES["cores"]).any()


def kinds_of(catalog: Table) -> list[str]:
    """Return the kinds that a catalog's bands can give, and any other that it has."""
    possible: tuple[str, ...] = MILLIMETRE_KINDS if catalog.meta["cores"]["millimetre"] else KINDS
    possible = () if has_only_clumps(catalog) else possible
    return [kind for kind in ALL_KINDS if kind in possible or kind in words(catalog, "kind")]


def main_samples(catalog: Table) -> list[str]:
    """Return the SAMPLES that figures and summaries show. The fits that they show are those of the first."""
    if has_only_clumps(catalog):
        return ["clumps"]
    return ["cores"] if catalog.meta["cores"]["millimetre"] else ["prestellar", "starless"]


def depth_warnings(catalog: Table, is_corrected: bool) -> list[str]:
    """Return what is to be said of the reliable cores whose dust is not thin."""
    if "optical_depth" not in catalog.colnames:
        return []
    depth = filled(catalog, "optical_depth")
    counted = (
        np.asarray(catalog["reliable"]) & (words(catalog, "kind") != "") & (filled(catalog, "mass_temperature") > 0)
    )

    def some(rows: np.ndarray) -> str:
        ids = catalog["id"][rows].tolist()
        return f"The dust of {len(ids)} core(s) (id {', '.join(map(str, ids[:8]))}{', ...' * (len(ids) > 8)})"

    messages = []
    if (thick := counted & (depth > millimetre.NOTABLE_DEPTH)).any() and not is_corrected:
        most = millimetre.depth_correction(depth[thick]).max()
        messages.append(
            f"{some(thick)} has an optical depth above {millimetre.NOTABLE_DEPTH:g}, so their masses are too low,"
            f" by up to {most:.2g} times. --optical-depth corrects them."
        )
    if (too_bright := counted & np.isnan(depth)).any():
        messages.append(
            f"{some(too_bright)} is brighter than a blackbody of its temperature, so that is too low, and their optical"
            " depths and masses are not known. Give their own with `gpusources edit --temperature ID=K`."
        )
    return list(map(ThickDust, messages))


def mass_functions(catalog: Table, found: Completeness | None) -> dict[str, Any]:
    """Return, for the catalog's metadata, the slope and the lognormal of each of the SAMPLES, and the completeness.

    `found` is the mean over the field. The slopes rest on each core's own `mass_limit`, if the catalog has that.
    """
    is_local = "mass_limit" in catalog.colnames
    about: dict[str, Any] = {
        "limit_from": "injection" if is_local else "masses",
        "limit": found and found.limit(COMPLETE),
    }
    about["completeness"] = found and {"masses": found.masses.tolist(), "shares": found.shares.tolist()}
    for name in SAMPLES:
        slope, lognormal = sample_slope(catalog, name), fit_lognormal(sample(catalog, name), found)
        about |= {name: slope and slope._asdict(), f"{name}_lognormal": lognormal and lognormal._asdict()}
    return about


def sample_slope(catalog: Table, name: str) -> Slope | None:
    """Return the power law of one of the SAMPLES, or None if it has too few cores."""
    if "mass_limit" not in catalog.colnames:
        return fit_slope(sample(catalog, name))
    noise = np.full(len(masses := sample(catalog, name)), np.nan)
    for band in census.dust_bands(catalog.meta["bands"]):  # a mass is about as noisy as its best flux
        flux, error = (sample(catalog, name, f"{key}_{band['name']}") for key in ("flux", "flux_err"))
        noise = np.fmin(noise, error / np.where(flux > 0, flux, np.nan))
    limits, shares = (sample(catalog, name, key) for key in ("mass_limit", "completeness"))
    return fit_complete_slope(masses, limits, shares, noise)


def completeness_of(catalog: Table) -> Completeness | None:
    """Return the completeness that a catalog's mass function was corrected for, or None."""
    stored = catalog.meta["cores"].get("completeness")
    return stored and Completeness(np.array(stored["masses"]), np.array(stored["shares"]))


def sample(catalog: Table, name: str, column: str = "mass") -> np.ndarray:
    """Return the masses, or another column, of the reliable cores of one of the SAMPLES."""
    is_member = np.isin(words(catalog, "kind"), SAMPLES[name]) & np.asarray(catalog["reliable"])
    return filled(catalog, column)[is_member & (filled(catalog, "mass") > 0)]


def fitted_spectra(catalog: Table, wavelengths: np.ndarray) -> np.ndarray:
    """Return the fitted fluxes in Jy, by source and wavelength. They are NaN where no spectrum gave the mass."""
    about, column = catalog.meta["cores"], partial(filled, catalog)
    dust, mass = Dust(about["opacity"], about["beta"], about["mu"]), column("mass")
    warm = np.nan_to_num(column("warm_mass")) if "warm_mass" in catalog.colnames else np.zeros(len(catalog))
    thin_mass = mass - warm  # that which gives the fluxes
    if catalog.meta["settings"].get("optical_depth") and "optical_depth" in catalog.colnames:
        thin_mass /= millimetre.depth_correction(column("optical_depth"))
    cold = thin_mass[:, None] * dust.flux(wavelengths, column("mass_temperature")[:, None], about["distance"])
    return cold + warm[:, None] * dust.flux(wavelengths, WARM_DUST, about["distance"])
