"""Modified blackbodies, fitted to all sources at once. Fluxes are by source and band, in Jy, with NaN for none."""

from typing import NamedTuple

import numpy as np

from gpusources.dust.model import TEMPERATURE_LIMITS, Dust, calibration_error

TEMPERATURES = np.geomspace(*TEMPERATURE_LIMITS, 125)
#: The bands share a source's size, so this much of the variance of its fluxes is common, and spares its colours.
SHARED = 0.3
TEMPERATURE_SCATTER = 0.2  # of the logarithm, among the cores of a cloud
WELL_FITTED = 0.85  # a temperature is measured if its error is under this share of that scatter
LEAST_FITTED = 5  # sources, for a typical temperature


class Seds(NamedTuple):
    """Masses are in solar masses at 1 pc."""

    mass: np.ndarray
    mass_err: np.ndarray
    temperature: np.ndarray  # NaN where it is assumed
    temperature_err: np.ndarray
    chi_square: np.ndarray
    assumed: float  # the temperature of the others


def _on_the_grid(spectra: np.ndarray, flux: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, ...]:
    """By source and temperature: the best mass, its variance, and chi square."""
    weight, flux = np.where(np.isfinite(flux), 1 / variance, 0), np.nan_to_num(flux)
    of_mass = 1 / np.maximum(weight @ spectra.T**2, 1e-100)
    mass = np.maximum((weight * flux) @ spectra.T, 0) * of_mass
    return mass, of_mass, (weight * flux**2).sum(axis=1)[:, None] - mass**2 / of_mass


def _moments(weight: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = (weight * values).sum(axis=1)
    return mean, np.sqrt((weight * (values - mean[:, None]) ** 2).sum(axis=1))


def _posterior(chi_square: np.ndarray) -> np.ndarray:
    weight = np.exp((chi_square.min(axis=1, keepdims=True) - chi_square) / 2)
    return weight / weight.sum(axis=1, keepdims=True)


def fit_seds(dust: Dust, wavelengths: np.ndarray, flux: np.ndarray, error: np.ndarray, assumed: float | None) -> Seds:
    """Faint and negative fluxes count like any other. Masses are averaged over the temperatures that the fluxes allow.

    Where they allow many, the temperature is drawn to the `assumed` one, by default the median of the good fits.
    """
    spectra, logs = dust.flux(wavelengths, TEMPERATURES[:, None], 1.0), np.log(TEMPERATURES)
    flux = np.where(error > 0, flux, np.nan)
    variance = (1 - SHARED) * error**2 + (calibration_error(wavelengths) * flux) ** 2
    mass, variance, chi_square = _on_the_grid(spectra, flux, variance)
    common = np.sqrt(SHARED) * np.fmin.reduce(error / np.maximum(flux, 1e-30), axis=1)
    best = chi_square.argmin(axis=1)
    free, spread = _moments(_posterior(chi_square), logs)
    fitted = (spread < WELL_FITTED * TEMPERATURE_SCATTER) & (best > 0) & (best < len(logs) - 1)
    if assumed is None:
        assumed = float(np.exp(np.median(free[fitted]))) if fitted.sum() >= LEAST_FITTED else np.nan
    # The tails are heavy, so that a source that is plainly warm or cold stays so.
    prior = 5 * np.log1p(np.nan_to_num((logs - np.log(assumed)) / TEMPERATURE_SCATTER) ** 2 / 4)
    weight = _posterior(chi_square + prior)
    (temperature, scatter), (log_mass, mass_scatter) = _moments(weight, logs), _moments(weight, np.log(mass + 1e-30))
    share = np.sqrt((weight * variance / (mass**2 + 1e-60)).sum(axis=1))
    alone = np.isfinite(flux).sum(axis=1) == 1  # one band says nothing of the temperature, so it is just the assumed
    exact = np.nansum(flux / dust.flux(wavelengths, assumed, 1.0), axis=1)
    mass = np.where(alone, exact, np.exp(log_mass))
    mass[~((fitted | np.isfinite(assumed)) & (share < 1) & (mass > 0))] = np.nan
    temperature = np.where(fitted & np.isfinite(mass), np.exp(temperature), np.nan)
    quality = np.where(np.isfinite(temperature), chi_square.min(axis=1), np.nan)
    return Seds(
        mass,
        mass * np.sqrt(share**2 + mass_scatter**2 + common**2),
        temperature,
        temperature * scatter,
        quality,
        assumed,
    )


def survey_masses(
    dust: Dust, wavelengths: np.ndarray, flux: np.ndarray, significance: np.ndarray, assumed: float | None
) -> np.ndarray:
    """At 1 pc, by the rules of Konyves et al. (2015, A&A 584, A91). The bands are in order of wavelength."""
    spectra, seen, rows = (
        dust.flux(wavelengths, TEMPERATURES[:, None], 1.0),
        (significance > 5) & (flux > 0),
        np.arange(len(flux)),
    )
    used = np.where((significance > 0) & (flux > 0), flux, np.nan)
    error = used * np.hypot(1 / np.maximum(significance, 1e-3), calibration_error(wavelengths))
    mass, _, chi_square = _on_the_grid(spectra, used, error**2)
    best, fitted = chi_square.argmin(axis=1), (seen.sum(axis=1) >= 3) & (flux[:, -2:][:, 0] > flux[:, -1])
    typical = assumed or (np.median(TEMPERATURES[best[fitted]]) if fitted.any() else np.nan)
    longest = len(wavelengths) - 1 - seen[:, ::-1].argmax(axis=1)
    single = np.where(seen.any(axis=1), flux[rows, longest] / dust.flux(wavelengths[longest], typical, 1.0), np.nan)
    return np.where(fitted, mass[rows, best], single)
