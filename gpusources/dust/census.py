"""From a catalog's fluxes and sizes to masses, temperatures and kinds.

A `Band` is a dict, as the catalog's metadata has it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from gpusources.dust import cores, millimetre, protostars, seds
from gpusources.dust.model import (
    DUST_WAVELENGTHS,
    MILLIMETRE,
    OPACITY_WAVELENGTH,
    Dust,
    calibration_errors,
    fitted_bands,
    gives_temperature,
)
from gpusources.dust.passbands import passband_of, quoted_over_true
from gpusources.errors import InputError
from gpusources.method import ellipses
from gpusources.sky.constants import JY_PER_ARCSEC2
from gpusources.sky.frame import density_factor

Band = dict[str, Any]
SEEN = 3.5  # sigma: from this on a band shows a source, as for the flag INSIGNIFICANT
#: Konyves et al. (2015) ask of a core this global significance, and this in the column density and in two bands.
SURVEY_GLOBAL, SURVEY_IN_BAND = 10.0, 5.0
#: For catalogs that do not say how their errors correlate.
USUAL_SHARED = 0.95
#: Eq. 16 leaves out the errors of the background and of deblending. For injected cores the true ones are this many
#: times as large, and less of them is shared, as each band has its own footprint.
BEYOND_EQUATION_16, SUMMED_SHARED = 1.6, 0.75
#: The fields of `Physics` that turn a correction of the masses on.
CORRECTIONS = "colour_correction", "optical_depth", "warm_dust"


@dataclass(frozen=True)
class Physics:
    """What turns fluxes into masses. The options of the same names say what each is."""

    distance: float  # pc
    dust: Dust
    temperature: float | None
    gas_temperature: float
    calibration: Mapping[str, float] = field(default_factory=dict)
    sed_bands: tuple[str, ...] | None = None
    colour_correction: bool = True
    optical_depth: bool = True
    warm_dust: bool = True
    opacity_wavelength: float = OPACITY_WAVELENGTH  # at which the user stated it


@dataclass(frozen=True)
class Measured:
    """What a catalog has measured, and in which bands."""

    bands: list[Band]
    fitted: bool  # the fluxes are of fits, and not sums over footprints
    column: Callable[[str], np.ndarray]  # by name, as floats, with NaN for what is masked or missing

    def by_band(self, key: str, bands: list[Band]) -> np.ndarray:
        """Return the columns `key`_BAND of some bands, in an array of shape (sources, bands)."""
        values = [self.column(f"{key}_{band['name']}") for band in bands]
        return np.reshape(values, (len(bands), len(self.column("ra")))).T


class Population(NamedTuple):
    """What a field's sources have in common, and so what is expected of one whose own fluxes say little."""

    typical: seds.Typical
    survey_temperature: float


def dust_bands(bands: list[Band], chosen: tuple[str, ...] | None = None) -> list[Band]:
    """Return the bands that go into a fit, in order of wavelength: the `chosen` ones, or else those of cold dust."""
    wavelengths = [band["wavelength"] if band["is_flux"] else None for band in bands]
    usable = {band["name"]: band for band, wavelength in zip(bands, wavelengths, strict=True) if wavelength}
    if unknown := [name for name in chosen or () if name not in usable]:
        raise InputError(f"--sed-bands names {unknown[0]!r}, but the flux bands are: {', '.join(usable) or 'none'}.")
    if chosen:
        picked = [usable[name] for name in dict.fromkeys(chosen)]
    else:
        picked = [bands[number] for number in fitted_bands(wavelengths)]
    return sorted(picked, key=lambda band: band["wavelength"])


def warm_bands(bands: list[Band]) -> list[Band]:
    """Return the bands that show protostars and no starless core."""
    low, high = protostars.WARM_WAVELENGTHS
    return [band for band in bands if band["is_flux"] and low <= (band["wavelength"] or 0) < high]


def flux_bands(bands: list[Band]) -> list[Band]:
    """Return the bands that have fluxes at a known wavelength, in order of that."""
    return sorted((band for band in bands if band["is_flux"] and band["wavelength"]), key=lambda b: b["wavelength"])


def density_band(bands: list[Band]) -> Band | None:
    """Return the first band that is a column density, or None."""
    return next((band for band in bands if density_factor(band["unit"])), None)


def pictured_band(bands: list[Band]) -> Band:
    """Return the band that a picture of the field shows: the column density, or else the middle one."""
    return density_band(bands) or bands[(len(bands) - 1) // 2]


def sizing_band(bands: list[Band], fitted: list[Band]) -> Band:
    """Return the band that gives the radii: the column density, or else the `fitted` one nearest to 250 microns."""
    return density_band(bands) or min(fitted, key=lambda band: abs(np.log(band["wavelength"] / 250)))


def is_millimetre(bands: list[Band]) -> bool:
    """Return whether all that can give a mass are bands beyond 600 microns."""
    fluxes = flux_bands(bands)
    return bool(fluxes) and fluxes[0]["wavelength"] > MILLIMETRE and not density_band(bands)


def _calibration_errors(bands: list[Band], given: Mapping[str, float]) -> dict[str, float]:
    """Return each band's calibration error as a share, by name."""
    return calibration_errors([(band["name"], band["wavelength"] or 0) for band in bands], given)


def index_fluxes(
    measured: Measured, calibration: Mapping[str, float]
) -> tuple[millimetre.Flux, millimetre.Flux] | None:
    """Return the fluxes of the shortest and the longest band beyond 600 microns, if there are two."""
    bands = [band for band in flux_bands(measured.bands) if band["wavelength"] > MILLIMETRE]
    if not bands or bands[0]["wavelength"] == bands[-1]["wavelength"]:
        return None
    errors = _calibration_errors(measured.bands, calibration)
    short, long = (
        millimetre.Flux(
            wavelength=band["wavelength"],
            values=measured.column(f"flux_{band['name']}"),
            errors=measured.column(f"flux_err_{band['name']}"),
            calibration=errors[band["name"]],
        )
        for band in (bands[0], bands[-1])
    )
    return short, long


def _leading_band(measured: Measured, bands: list[Band], physics: Physics) -> np.ndarray:
    """Return, by source, which of the `bands` with a flux is nearest to the wavelength of the stated opacity."""
    gaps = [abs(np.log(band["wavelength"] / physics.opacity_wavelength)) for band in bands]
    return np.where(np.isfinite(measured.by_band("flux", bands)), gaps, np.inf).argmin(axis=1)


def _optical_depths(measured: Measured, bands: list[Band], physics: Physics, temperature: np.ndarray) -> np.ndarray:
    """Return the optical depth at each source's peak, in its leading band."""
    rows, leading = np.arange(len(temperature)), _leading_band(measured, bands, physics)
    wavelengths, areas = (np.array([band[key] for band in bands], float) for key in ("wavelength", "beam_area"))
    brightness = measured.by_band("peak", bands) / areas / JY_PER_ARCSEC2
    return millimetre.optical_depth(brightness[rows, leading], wavelengths[leading], temperature)


def column_scale(band: Band, dust: Dust) -> float:
    """Return the H2 molecules per cm2 in the unit of a column density band."""
    return density_factor(band["unit"], dust.mu) or np.nan


def require_masses(bands: list[Band], physics: Physics) -> None:
    """Refuse bands that can give no mass."""
    usable = [band["wavelength"] for band in dust_bands(bands, physics.sed_bands)]
    _calibration_errors(bands, physics.calibration)  # it refuses the name of an unknown band
    files = ", ".join(band["file"] for band in bands)
    if density_band(bands) or gives_temperature(usable) or (usable and physics.temperature):
        return
    if usable:
        raise InputError(f"{files}: cannot give a temperature, which a mass needs. Give --temperature in K.")
    shortest, longest = DUST_WAVELENGTHS
    raise InputError(
        f"{'; '.join(map(_why_no_mass, bands))}. A mass needs a flux map between {shortest:g} and {longest:g} microns,"
        " or a column density in H2/cm2. Put a missing or wrong wavelength or unit right with --wavelength or --unit."
    )


def _why_no_mass(band: Band) -> str:
    """Return a band's file, with what keeps it from giving a mass."""
    if not band["is_flux"]:
        cause = f"its unit is {band['unit'] or 'not stated'}"
    elif not band["wavelength"]:
        cause = "its wavelength is not stated"
    else:
        cause = f"it is at {band['wavelength']:g} microns"
    return f"{band['file']}: cannot give a mass, as {cause}"


def corrected_passband(band: Band, physics: Physics) -> int | None:
    """Return the name of the passband that a band's fluxes are corrected for, or None."""
    return passband_of(band.get("camera"), band["wavelength"]) if physics.colour_correction else None


def quoted_spectra(bands: list[Band], physics: Physics, temperature: np.ndarray) -> np.ndarray:
    """Return, by temperature and band, the flux in Jy that the maps quote for a solar mass at 1 pc."""
    spectra = physics.dust.flux(np.array([band["wavelength"] for band in bands], float), temperature[:, None], 1.0)
    for number, band in enumerate(bands):
        if passband := corrected_passband(band, physics):
            spectra[:, number] *= quoted_over_true(physics.dust, passband, temperature)
    return spectra


def photometry(measured: Measured, bands: list[Band], physics: Physics) -> seds.Photometry:
    """Return the fluxes of some bands, with the errors and correlations that a fit is to assume."""
    flux, error, shared = (measured.by_band(key, bands) for key in ("flux", "flux_err", "shared_err"))
    if not measured.fitted:
        error, shared = BEYOND_EQUATION_16 * error, np.full(flux.shape, SUMMED_SHARED)
    calibration = _calibration_errors(measured.bands, physics.calibration)
    return seds.Photometry(
        wavelengths=np.array([band["wavelength"] for band in bands], float),
        spectra=quoted_spectra(bands, physics, seds.TEMPERATURES),
        calibration=np.array([calibration[band["name"]] for band in bands]),
        flux=np.where(error > 0, flux, np.nan),
        error=error,
        shared=np.nan_to_num(shared, nan=USUAL_SHARED),
    )


def _without_warm_dust(
    measured: Measured, bands: list[Band], physics: Physics, data: seds.Photometry, fit: seds.Seds
) -> tuple[seds.Photometry, np.ndarray] | None:
    """Return the fluxes less what the dust near each protostar gives, and that dust's mass at 1 pc.

    `fit` is that of one spectrum to the `data` of the `bands`. It is None if no other band shows such dust.
    """
    low, high = protostars.HEATED_WAVELENGTHS
    unfitted = [band for band in flux_bands(measured.bands) if band not in bands]
    heated = [band for band in unfitted if low <= band["wavelength"] < high][-1:]  # the longest
    if not heated or not physics.warm_dust:
        return None
    [[in_heated, *spectrum]] = quoted_spectra([*heated, *bands], physics, np.array([protostars.WARM_DUST]))
    envelope = fit.mass * quoted_spectra(heated, physics, np.nan_to_num(fit.used, nan=protostars.WARM_DUST))[:, 0]
    excess = (measured.by_band("flux", heated)[:, 0] - envelope) * _is_star(measured, heated)
    clear = np.where(data.flux > data.error, data.flux, np.nan)
    mass = protostars.warm_mass(excess / in_heated, clear / spectrum, fit.used)
    light = np.outer(mass, spectrum)
    error = np.hypot(data.error, protostars.WARM_DOUBT * light)
    shared = data.shared * np.divide(data.error, error, out=np.ones(error.shape), where=light > 0)
    return replace(data, flux=data.flux - light, error=error, shared=shared), mass


def _masses(measured: Measured, physics: Physics, known: Population | None) -> tuple[dict[str, np.ndarray], Population]:
    """Return the columns that follow from the fluxes, with masses at 1 pc, and the population that they rest on."""
    bands, density, dust = dust_bands(measured.bands, physics.sed_bands), density_band(measured.bands), physics.dust
    names = "mass", "mass_err", "temperature", "temperature_err", "sed_chi2", "mass_temperature"
    values = {name: np.nan * measured.column("ra") for name in (*names, "survey_mass")}
    population = Population(seds.Typical(np.nan, np.nan), np.nan)
    if bands:
        data = photometry(measured, bands, physics)
        flux = data.flux
        if physics.temperature and is_millimetre(measured.bands):
            # The colour says more of the opacity than of the heat, so one band gives the mass.
            is_leading = _leading_band(measured, bands, physics)[:, None] == np.arange(len(bands))
            data = replace(data, flux=np.where(is_leading, flux, np.nan))
        around, given = measured.column("background_temperature"), measured.column("given_temperature")
        fit = seds.fit_seds(data, physics.temperature, around, known and known.typical, given)
        if parted := _without_warm_dust(measured, bands, physics, data, fit):
            cold = seds.fit_seds(parted[0], physics.temperature, around, fit.typical, given)
            has_both = (parted[1] > 0) & np.isfinite(cold.mass)
            fit = seds.Seds._make([*np.where(has_both, cold[:-1], fit[:-1]), fit.typical])
        values = dict(zip(names, fit[:-1], strict=True))
        values["optical_depth"] = _optical_depths(measured, bands, physics, fit.used)
        if physics.optical_depth:
            factor = millimetre.depth_correction(values["optical_depth"])
            values |= {name: values[name] * factor for name in ("mass", "mass_err")}
        if parted:
            values["warm_mass"] = np.where(has_both, parted[1], np.nan)
            values["mass"] = values["mass"] + has_both * parted[1]
        values["optical_depth"][np.isinf(values["optical_depth"])] = np.nan
        significance = measured.by_band("significance", bands)
        assumed = known.survey_temperature if known else physics.temperature
        values["survey_mass"], assumed = seds.survey_masses(dust, data.wavelengths, flux, significance, assumed)
        population = Population(fit.typical, assumed)
    origin = np.select([np.isfinite(values["temperature"]), np.isfinite(values["mass"])], ["sed", "assumed"], "")
    if density:
        summed = np.array([measured.column(f"{key}_{density['name']}") for key in ("flux", "flux_err")])
        mass, error = np.asarray(dust.mass(summed * column_scale(density, dust), 1.0))
        rows = (origin == "") & (measured.column(f"significance_{density['name']}") >= SEEN) & (mass > 0)
        values["mass"][rows], values["mass_err"][rows] = mass[rows], error[rows]
        origin = np.where(rows, "density", origin)
    return values | {"mass_from": origin}, population


def _on_sky(major: Any, minor: Any, position_angle: Any) -> np.ndarray:
    """Return the size matrices of ellipses, toward the east and the north. The angle is in degrees."""
    return ellipses.from_eigen(major**2, minor**2, np.radians(90 - position_angle))


def _sizes(measured: Measured, band: Band) -> np.ndarray:
    """Return the size matrices of the sources at half maximum in a band, in square arcsec."""
    return _on_sky(*(measured.column(f"{key}_{band['name']}") for key in ("fwhm_major", "fwhm_minor", "pa")))


def _is_star(measured: Measured, warm: list[Band]) -> np.ndarray:
    """Return whether each source is a compact one in any of these warm bands."""
    keys = "significance", "peak", "peak_err", "fwhm_major", "fwhm_minor"
    significance, peak, error, major, minor = (measured.by_band(key, warm) for key in keys)
    beam_major, beam_minor, _ = np.array([band["beam"] for band in warm]).reshape(-1, 3).T
    return protostars.is_compact(significance, peak / error, major / beam_major, minor / beam_minor).sum(axis=1) > 0


def _has_protostar(measured: Measured, sized: Band, is_core: np.ndarray) -> np.ndarray:
    """Return whether each source is, or holds, a compact source of a warm band. `sized` gives the cores' ellipses."""
    warm = warm_bands(measured.bands)
    is_lit = (measured.by_band("peak", warm) > measured.by_band("peak_err", warm)).sum(axis=1) > 0
    ra, dec = np.radians([measured.column("ra"), measured.column("dec")])
    east, north = cores.RADIAN * np.sin(ra - ra[:1]) * np.cos(dec), cores.RADIAN * dec
    size = _sizes(measured, sized)
    return protostars.owners(_is_star(measured, warm), is_core & np.isfinite(size[:, 0, 0]), is_lit, east, north, size)


def _millimetre_kinds(measured: Measured, physics: Physics, is_core: np.ndarray) -> np.ndarray:
    """Return CORE, IONISED, or "" for a source that no band shows."""
    pair = index_fluxes(measured, physics.calibration)
    seen = (measured.by_band("significance", flux_bands(measured.bands)) >= SEEN).any(axis=1)
    ionised = seen & (millimetre.is_ionised(*pair) if pair else False)
    return np.select([ionised, is_core], [cores.IONISED, cores.CORE], "")


def population_of(measured: Measured, physics: Physics) -> Population:
    """Return what these sources have in common."""
    return _masses(measured, physics, None)[1]


def census(
    measured: Measured, physics: Physics, known: Population | None = None
) -> tuple[dict[str, np.ndarray], Population]:
    """Return the physical columns of a catalog by name, and the population that they rest on.

    Parameters
    ----------
    measured : Measured
        The catalog, with fluxes in Jy and sizes in arcsec.
    physics : Physics
        The distance, the dust and the temperatures that are assumed.
    known : Population, optional
        What the field's sources have in common. Without it, it is found from these.

    Returns
    -------
    columns : dict of (sources,) arrays
        Masses are in solar masses, temperatures in K, radii in pc, and densities in H2 per cm3. NaN is not known.
    population : Population
        The one that was `known`, or their own.
    """
    require_masses(measured.bands, physics)
    fitted, distance = dust_bands(measured.bands, physics.sed_bands), physics.distance
    sized = sizing_band(measured.bands, fitted)
    values, population = _masses(measured, physics, known)
    at_one_parsec = values["mass"]
    values |= {name: values[name] * distance**2 for name in values if name.endswith(("mass", "mass_err"))}

    beam = float(np.prod(sized["beam"][:2]) ** 0.5)
    major, minor = (measured.column(f"fwhm_{axis}_{sized['name']}") for axis in ("major", "minor"))
    fwhm = np.sqrt(major * minor)
    beam_size = _on_sky(sized["beam"][0], sized["beam"][1], sized.get("beam_pa", sized["beam"][2]))
    values["radius"] = distance / cores.RADIAN * cores.deconvolved(_sizes(measured, sized), beam_size)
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
    if is_millimetre(measured.bands):
        values["kind"] = _millimetre_kinds(measured, physics, is_core=seen & np.isfinite(values["mass"]))
    else:
        values["kind"] = cores.kinds(physics.dust, beam, evidence)
    if beam * distance / cores.RADIAN > cores.WIDEST_CORE:
        is_dust = seen & np.isfinite(values["mass"]) & (values["kind"] != cores.IONISED)
        values["kind"] = np.where(is_dust, cores.CLUMP, np.where(values["kind"] == cores.IONISED, cores.IONISED, ""))
    shown = measured.by_band("significance", [sized, *fitted]) > SURVEY_IN_BAND
    in_enough_bands = shown[:, 0] & (shown[:, 1:].sum(axis=1) >= 2)
    values["survey_core"] = (measured.column("significance") > SURVEY_GLOBAL) & in_enough_bands
    return values, population


def luminosities(measured: Measured, rows: np.ndarray, distance: float) -> dict[str, np.ndarray]:
    """Return the luminosities and bolometric temperatures of the sources in the mask `rows`, and NaN elsewhere."""
    bands = flux_bands(measured.bands)
    wavelengths, values = np.array([band["wavelength"] for band in bands], float), np.full((2, len(rows)), np.nan)
    values[:, rows] = protostars.bolometric(wavelengths, measured.by_band("flux", bands)[rows])
    return {"luminosity": values[0] * distance**2, "bolometric_temperature": values[1]}
