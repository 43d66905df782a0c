"""A catalog's physical columns, from its fluxes and sizes alone, so that any finished run can have them."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from gpusources.dust import cores, seds
from gpusources.dust.mass_function import fit_slope
from gpusources.dust.model import DUST_WAVELENGTHS, Dust, fitted_bands, gives_temperature
from gpusources.errors import InputError
from gpusources.method import ellipses
from gpusources.outputs.catalog import column, filled, words
from gpusources.sky.frame import is_density_unit

Bands = list[dict[str, Any]]
CORE_COLUMNS = {
    "mass": ("solMass", "Of gas and dust"),
    "mass_err": ("solMass", "Its error, with calibration and temperature, without opacity and distance"),
    "mass_from": (None, "sed, assumed (fluxes at an assumed temperature) or density (a column density map)"),
    "temperature": ("K", "Of the dust, where the fluxes give it"),
    "temperature_err": ("K", "Its error"),
    "sed_chi2": (None, "Chi square of the fit, with two parameters"),
    "radius": ("pc", "The mean FWHM without the beam, which counts as the outer radius; at least half a beam"),
    "radius_observed": ("pc", "The mean FWHM with the beam"),
    "mean_density": ("cm-3", "Of H2, within the radius"),
    "alpha_be": (None, "The critical Bonnor-Ebert mass over the mass"),
    "kind": (None, "protostellar, prestellar, candidate or unbound; masked for what is no core"),
    "survey_mass": ("solMass", "The mass by the rules of Konyves et al. (2015)"),
    "survey_core": (None, "It passes their selection of cores"),
}
SAMPLES = {"prestellar": ("prestellar", "candidate"), "starless": ("prestellar", "candidate", "unbound")}
SEEN = 3.5  # sigma


@dataclass(frozen=True)
class Physics:
    """What turns fluxes into masses."""

    distance: float  # pc
    dust: Dust
    temperature: float | None  # of the dust, where it cannot be fitted
    gas_temperature: float


def dust_bands(bands: Bands) -> Bands:
    """Those that go into a fit, in order of wavelength."""
    chosen = fitted_bands([band["wavelength"] if band["is_flux"] else None for band in bands])
    return sorted((bands[n] for n in chosen), key=lambda band: band["wavelength"])


def density_band(bands: Bands) -> dict[str, Any] | None:
    return next((band for band in bands if is_density_unit(band["unit"])), None)


def column_scale(band: dict[str, Any], dust: Dust) -> float:
    """What a column density that the run made becomes under another dust model, at 350 microns and its temperature."""
    return float(Dust(**band["dust"]).gain(350.0) / dust.gain(350.0)) if "dust" in band else 1.0


def require_masses(bands: Bands, temperature: float | None) -> None:
    """Refuse bands that can give no mass."""
    usable, files = [band["wavelength"] for band in dust_bands(bands)], ", ".join(band["file"] for band in bands)
    if density_band(bands) or gives_temperature(usable) or (usable and temperature):
        return
    if usable:
        raise InputError(f"{files}: cannot give a temperature, which a mass needs. Give --temperature in K.")
    raise InputError(
        f"{files}: cannot give a mass. That takes a flux map between {DUST_WAVELENGTHS[0]:g} and"
        f" {DUST_WAVELENGTHS[1]:g} microns, or a column density in H2/cm2. Check --wavelength and --unit."
    )


def _by_band(catalog: Table, key: str, bands: Bands) -> np.ndarray:
    return np.array([filled(catalog, f"{key}_{band['name']}") for band in bands]).reshape(len(bands), len(catalog)).T


def _masses(catalog: Table, physics: Physics) -> tuple[dict[str, np.ndarray], float]:
    """The columns that follow from the fluxes, with masses at 1 pc, and the assumed temperature."""
    bands, density, dust = dust_bands(catalog.meta["bands"]), density_band(catalog.meta["bands"]), physics.dust
    names = "mass", "mass_err", "temperature", "temperature_err", "sed_chi2"
    values, assumed = {name: np.full(len(catalog), np.nan) for name in (*names, "survey_mass")}, np.nan
    if bands:
        wavelengths = np.array([band["wavelength"] for band in bands], float)
        flux, error, significance = (_by_band(catalog, key, bands) for key in ("flux", "flux_err", "significance"))
        fit = seds.fit_seds(dust, wavelengths, flux, error, physics.temperature)
        values, assumed = dict(zip(names, fit[:-1], strict=True)), fit.assumed
        values["survey_mass"] = seds.survey_masses(dust, wavelengths, flux, significance, physics.temperature)
    origin = np.select([np.isfinite(values["temperature"]), np.isfinite(values["mass"])], ["sed", "assumed"], "")
    if density:
        summed = np.array([filled(catalog, f"{key}_{density['name']}") for key in ("flux", "flux_err")])
        mass, error = np.asarray(dust.mass(summed * column_scale(density, dust), 1.0))
        rows = (origin == "") & (filled(catalog, f"significance_{density['name']}") >= SEEN) & (mass > 0)
        values["mass"][rows], values["mass_err"][rows] = np.array([mass, error])[:, rows]
        origin = np.where(rows, "density", origin)
    return values | {"mass_from": origin}, assumed


def _has_protostar(catalog: Table, sized: dict[str, Any]) -> np.ndarray:
    """Whether a compact source of warm dust is the source itself, or lies in its ellipse and no other's centre."""
    warm = [b for b in catalog.meta["bands"] if b["is_flux"] and 20 <= (b["wavelength"] or 0) < DUST_WAVELENGTHS[0]]
    keys = "significance", "peak", "peak_err", "fwhm_major", "fwhm_minor"
    significance, peak, error, major, minor = (_by_band(catalog, key, warm) for key in keys)
    beams = np.array([band["beam"] for band in warm]).reshape(-1, 3).T
    star = cores.is_protostar(significance, peak / error, major / beams[0], minor / beams[1]).any(axis=1)
    alone = np.flatnonzero(
        star & ~(filled(catalog, f"significance_{sized['name']}") >= SEEN)
    )  # with no core of its own
    ra, dec = np.radians([filled(catalog, "ra"), filled(catalog, "dec")])
    axes = [filled(catalog, f"{key}_{sized['name']}") for key in ("fwhm_major", "fwhm_minor", "pa")]
    size = ellipses.from_eigen(axes[0] ** 2, axes[1] ** 2, np.radians(90 - axes[2]))
    for row in alone:
        east, north = np.sin(ra[row] - ra) * np.cos(dec), dec[row] - dec
        star |= ellipses.distance_squared(size, cores.RADIAN * east, cores.RADIAN * north) <= 1
    return np.asarray(star)


def with_cores(catalog: Table, physics: Physics, limit: float | None = None) -> Table:
    """A copy with the CORE_COLUMNS. `limit` is the mass above which it is complete, at 1 pc, if that is known."""
    catalog, bands = Table(catalog), catalog.meta["bands"]
    require_masses(bands, physics.temperature)
    fitted, density = dust_bands(bands), density_band(bands)
    sized = density or min(fitted, key=lambda band: abs(np.log(band["wavelength"] / 250)))
    values, assumed = _masses(catalog, physics)
    mass, scale, beam = values["mass"], physics.distance / cores.RADIAN, float(np.prod(sized["beam"][:2]) ** 0.5)
    values |= {name: values[name] * physics.distance**2 for name in ("mass", "mass_err", "survey_mass")}
    major, minor = (filled(catalog, f"fwhm_{axis}_{sized['name']}") for axis in ("major", "minor"))
    radius, fwhm = scale * cores.deconvolved(major, minor, beam), np.sqrt(major * minor)
    alpha = cores.critical_mass(radius, physics.gas_temperature) / values["mass"]
    values |= {"radius": radius, "radius_observed": scale * fwhm, "alpha_be": alpha}
    values["mean_density"] = cores.mean_density(physics.dust, values["mass"], radius)
    cold = [band for band in fitted if band["wavelength"] > 200] or fitted
    seen = (_by_band(catalog, "significance", [*cold, sized]) >= SEEN).any(axis=1)
    evidence = cores.Evidence(
        np.asarray(seen), _has_protostar(catalog, sized), mass, values["temperature"], alpha, fwhm
    )
    values["kind"] = cores.kinds(physics.dust, beam, evidence)
    clear = _by_band(catalog, "significance", [sized, *fitted]) > 5
    values["survey_core"] = (filled(catalog, "significance") > 10) & clear[:, 0] & (clear[:, 1:].sum(axis=1) >= 2)
    for name, (unit, description) in CORE_COLUMNS.items():
        if values[name].dtype.kind == "U":
            catalog[name] = MaskedColumn(values[name], mask=values[name] == "", description=description, fill_value="")
        elif values[name].dtype == bool:
            catalog[name] = Column(values[name], description=description)
        else:
            catalog[name] = column(values[name], unit, description)
    about: dict[str, Any] = {"distance": physics.distance, **asdict(physics.dust)}
    about |= {
        "gas_temperature": physics.gas_temperature,
        "assumed_temperature": float(assumed) if assumed > 0 else None,
    }
    slopes = {name: fit_slope(sample(catalog, name), limit and limit * physics.distance**2) for name in SAMPLES}
    about |= {"limit_from": "injection" if limit else "masses"}
    catalog.meta["cores"] = about | {name: slope and slope._asdict() for name, slope in slopes.items()}
    return catalog


def sample(catalog: Table, name: str) -> np.ndarray:
    """The masses of the reliable cores of one of the SAMPLES."""
    return filled(catalog, "mass")[np.isin(words(catalog, "kind"), SAMPLES[name]) & np.asarray(catalog["reliable"])]


def fitted_spectra(catalog: Table, wavelengths: np.ndarray) -> np.ndarray:
    """In Jy, by source and wavelength. NaN where no spectrum gave the mass."""
    about = catalog.meta["cores"]
    assumed = np.where(words(catalog, "mass_from") == "assumed", about["assumed_temperature"] or np.nan, np.nan)
    temperature = np.fmax(filled(catalog, "temperature"), assumed)[:, None]
    dust = Dust(about["opacity"], about["beta"], about["mu"])
    return filled(catalog, "mass")[:, None] * dust.flux(wavelengths, temperature, about["distance"])
