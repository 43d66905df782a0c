"""From a catalog's fluxes and sizes to masses, temperatures and kinds. Bands are as the catalog's metadata has them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpusources.dust import cores, protostars, seds
from gpusources.dust.model import DUST_WAVELENGTHS, Dust, calibration_errors, fitted_bands, gives_temperature
from gpusources.dust.passbands import PASSBANDS, quoted_over_true
from gpusources.errors import InputError
from gpusources.method import ellipses
from gpusources.sky.frame import density_factor

Band = dict[str, Any]
SEEN = 3.5  # sigma
#: For catalogs that do not say how their errors correlate.
USUAL_SHARED = 0.95
#: Eq. 16 leaves out the errors of the background and of deblending. For injected cores the true ones are this many
#: times as large, and less of them is shared, as each band has its own footprint.
BEYOND_EQUATION_16, SUMMED_SHARED = 1.6, 0.75


@dataclass(frozen=True)
class Physics:
    """What turns fluxes into masses. The options of the same names say what each is."""

    distance: float  # pc
    dust: Dust
    temperature: float | None
    gas_temperature: float
    calibration: Mapping[str, float] = field(default_factory=dict)
    sed_bands: tuple[str, ...] | None = None
    colour_correction: bool = False


@dataclass(frozen=True)
class Measured:
    bands: list[Band]
    fitted: bool  # the fluxes are of fits, and not sums over footprints
    column: Callable[[str], np.ndarray]  # by name, as floats, with NaN for what is masked or missing

    def by_band(self, key: str, bands: list[Band]) -> np.ndarray:
        values = [self.column(f"{key}_{band['name']}") for band in bands]
        return np.reshape(values, (len(bands), len(self.column("ra")))).T


def dust_bands(bands: list[Band], chosen: tuple[str, ...] | None = None) -> list[Band]:
    """Those that go into a fit, in order of wavelength."""
    wavelengths = [band["wavelength"] if band["is_flux"] else None for band in bands]
    usable = {band["name"]: band for band, wavelength in zip(bands, wavelengths, strict=True) if wavelength}
    if unknown := [name for name in chosen or () if name not in usable]:
        raise InputError(f"--sed-bands names {unknown[0]!r}, but the flux bands are: {', '.join(usable) or 'none'}.")
    picked = (
        [usable[name] for name in dict.fromkeys(chosen)] if chosen else [bands[n] for n in fitted_bands(wavelengths)]
    )
    return sorted(picked, key=lambda band: band["wavelength"])


def warm_bands(bands: list[Band]) -> list[Band]:
    low, high = protostars.WARM_WAVELENGTHS
    return [band for band in bands if band["is_flux"] and low <= (band["wavelength"] or 0) < high]


def flux_bands(bands: list[Band]) -> list[Band]:
    return sorted((band for band in bands if band["is_flux"] and band["wavelength"]), key=lambda b: b["wavelength"])


def density_band(bands: list[Band]) -> Band | None:
    return next((band for band in bands if density_factor(band["unit"])), None)


def column_scale(band: Band, dust: Dust) -> float:
    """From the unit of a column density to H2 per cm2.

    One that the run made is also brought to this dust model, at 350 microns and its temperature.
    """
    made = float(Dust(**band["dust"]).gain(350.0) / dust.gain(350.0)) if "dust" in band else 1.0
    return made * (density_factor(band["unit"], dust.mu) or np.nan)


def require_masses(bands: list[Band], physics: Physics) -> None:
    """Refuse bands that can give no mass."""
    usable = [band["wavelength"] for band in dust_bands(bands, physics.sed_bands)]
    calibration_errors([(band["name"], band["wavelength"] or 0) for band in bands], physics.calibration)
    files = ", ".join(band["file"] for band in bands)
    if density_band(bands) or gives_temperature(usable) or (usable and physics.temperature):
        return
    if usable:
        raise InputError(f"{files}: cannot give a temperature, which a mass needs. Give --temperature in K.")
    raise InputError(
        f"{files}: cannot give a mass. That takes a flux map between {DUST_WAVELENGTHS[0]:g} and"
        f" {DUST_WAVELENGTHS[1]:g} microns, or a column density in H2/cm2. Check --wavelength and --unit."
    )


def quoted_spectra(bands: list[Band], physics: Physics, temperature: np.ndarray) -> np.ndarray:
    """By temperature and band, the flux that the maps quote for a solar mass at 1 pc."""
    spectra = physics.dust.flux(np.array([band["wavelength"] for band in bands], float), temperature[:, None], 1.0)
    for number, band in enumerate(bands if physics.colour_correction else []):
        nearest = min(PASSBANDS, key=lambda wavelength: abs(wavelength - band["wavelength"]))
        if band.get("camera") == "Herschel" and abs(band["wavelength"] / nearest - 1) < 0.03:
            spectra[:, number] *= quoted_over_true(physics.dust, nearest, temperature)
    return spectra


def photometry(measured: Measured, bands: list[Band], physics: Physics) -> seds.Photometry:
    flux, error, shared = (measured.by_band(key, bands) for key in ("flux", "flux_err", "shared_err"))
    if not measured.fitted:
        error, shared = BEYOND_EQUATION_16 * error, np.full(flux.shape, SUMMED_SHARED)
    every = calibration_errors(
        [(band["name"], band["wavelength"] or 0) for band in measured.bands], physics.calibration
    )
    return seds.Photometry(
        wavelengths=np.array([band["wavelength"] for band in bands], float),
        spectra=quoted_spectra(bands, physics, seds.TEMPERATURES),
        calibration=np.array([every[band["name"]] for band in bands]),
        flux=np.where(error > 0, flux, np.nan),
        error=error,
        shared=np.nan_to_num(shared, nan=USUAL_SHARED),
    )


def _masses(measured: Measured, physics: Physics) -> tuple[dict[str, np.ndarray], float]:
    """The columns that follow from the fluxes, with masses at 1 pc, and the typical temperature."""
    bands, density, dust = dust_bands(measured.bands, physics.sed_bands), density_band(measured.bands), physics.dust
    names = "mass", "mass_err", "temperature", "temperature_err", "sed_chi2", "mass_temperature"
    values, typical = {name: np.nan * measured.column("ra") for name in (*names, "survey_mass")}, np.nan
    if bands:
        data = photometry(measured, bands, physics)
        fit = seds.fit_seds(data, physics.temperature, measured.column("background_temperature"))
        values, typical = dict(zip(names, fit[:-1], strict=True)), fit.typical
        significance = measured.by_band("significance", bands)
        values["survey_mass"] = seds.survey_masses(dust, data.wavelengths, data.flux, significance, physics.temperature)
    origin = np.select([np.isfinite(values["temperature"]), np.isfinite(values["mass"])], ["sed", "assumed"], "")
    if density:
        summed = np.array([measured.column(f"{key}_{density['name']}") for key in ("flux", "flux_err")])
        mass, error = np.asarray(dust.mass(summed * column_scale(density, dust), 1.0))
        rows = (origin == "") & (measured.column(f"significance_{density['name']}") >= SEEN) & (mass > 0)
        values["mass"][rows], values["mass_err"][rows] = mass[rows], error[rows]
        origin = np.where(rows, "density", origin)
    return values | {"mass_from": origin}, typical


def _has_protostar(measured: Measured, sized: Band, is_core: np.ndarray) -> np.ndarray:
    warm = warm_bands(measured.bands)
    keys = "significance", "peak", "peak_err", "fwhm_major", "fwhm_minor"
    significance, peak, error, major, minor = (measured.by_band(key, warm) for key in keys)
    beams = np.array([band["beam"] for band in warm]).reshape(-1, 3).T
    star = protostars.is_compact(significance, peak / error, major / beams[0], minor / beams[1]).sum(axis=1) > 0
    ra, dec = np.radians([measured.column("ra"), measured.column("dec")])
    east, north = cores.RADIAN * np.sin(ra - ra[:1]) * np.cos(dec), cores.RADIAN * dec
    major, minor, angle = (measured.column(f"{key}_{sized['name']}") for key in ("fwhm_major", "fwhm_minor", "pa"))
    size = ellipses.from_eigen(major**2, minor**2, np.radians(90 - angle))
    return protostars.owners(star, is_core & np.isfinite(major), (peak > error).sum(axis=1) > 0, east, north, size)


def census(measured: Measured, physics: Physics) -> tuple[dict[str, np.ndarray], float]:
    """The physical columns by name, and the typical temperature of the cores."""
    require_masses(measured.bands, physics)
    fitted, distance = dust_bands(measured.bands, physics.sed_bands), physics.distance
    sized = density_band(measured.bands) or min(fitted, key=lambda band: abs(np.log(band["wavelength"] / 250)))
    values, typical = _masses(measured, physics)
    at_one_parsec = values["mass"]
    values |= {name: values[name] * distance**2 for name in ("mass", "mass_err", "survey_mass")}

    beam = float(np.prod(sized["beam"][:2]) ** 0.5)
    major, minor = (measured.column(f"fwhm_{axis}_{sized['name']}") for axis in ("major", "minor"))
    fwhm = np.sqrt(major * minor)
    values["radius"] = distance / cores.RADIAN * cores.deconvolved(major, minor, beam)
    values["radius_observed"] = distance / cores.RADIAN * fwhm
    values["mean_density"] = cores.mean_density(physics.dust, values["mass"], values["radius"])
    values["alpha_be"] = cores.critical_mass(values["radius"], physics.gas_temperature) / values["mass"]

    cold = [band for band in fitted if band["wavelength"] > 200] or fitted
    seen = (measured.by_band("significance", [*cold, sized]) >= SEEN).sum(axis=1) > 0
    evidence = cores.Evidence(
        seen=seen,
        protostar=_has_protostar(measured, sized, seen & np.isfinite(values["alpha_be"])),
        mass=at_one_parsec,
        temperature=values["temperature"],
        alpha=values["alpha_be"],
        fwhm=fwhm,
    )
    values["kind"] = cores.kinds(physics.dust, beam, evidence)
    clear = measured.by_band("significance", [sized, *fitted]) > 5
    values["survey_core"] = (measured.column("significance") > 10) & clear[:, 0] & (clear[:, 1:].sum(axis=1) >= 2)
    return values, typical


def luminosities(measured: Measured, rows: np.ndarray, distance: float) -> dict[str, np.ndarray]:
    """Of the sources in the mask `rows`, and NaN for the others."""
    bands = flux_bands(measured.bands)
    wavelengths, values = np.array([band["wavelength"] for band in bands], float), np.full((2, len(rows)), np.nan)
    values[:, rows] = protostars.bolometric(wavelengths, measured.by_band("flux", bands)[rows])
    return {"luminosity": values[0] * distance**2, "bolometric_temperature": values[1]}
