"""Modified blackbodies, fitted to all sources at once. Fluxes are by source and band, in Jy, with NaN for none."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpusources.dust.model import TEMPERATURE_LIMITS, Dust, calibration_error

TEMPERATURES = np.geomspace(*TEMPERATURE_LIMITS, 125)
#: What errors have in common fades between bands as the ratio of their wavelengths to this power. For injected cores
#: adjacent bands correlate at about 0.9, and 160 and 500 microns at 0.63.
FADING = 0.25
TEMPERATURE_SCATTER = 0.2  # of the logarithm, among the cores of a cloud
GOOD = 0.85  # a fit counts for the typical temperature if its own error is under this share of that scatter
LEAST_FITTED = 5  # sources, for a typical temperature


@dataclass(frozen=True)
class Photometry:
    wavelengths: np.ndarray
    spectra: np.ndarray  # by TEMPERATURES and band: what a solar mass at 1 pc gives
    calibration: np.ndarray  # by band: its error, as a share
    flux: np.ndarray
    error: np.ndarray
    shared: np.ndarray  # the correlation of each error with what all have in common

    def covariance(self) -> np.ndarray:
        """A band with no flux gets the variance 1, and no covariance."""
        known, each = np.isfinite(self.flux), np.arange(len(self.wavelengths))
        common = np.where(known, self.error * self.shared, 0)
        fading = np.exp(-FADING * abs(np.log(self.wavelengths[:, None] / self.wavelengths)))
        covariance = common[:, :, None] * common[:, None] * fading
        covariance[:, each, each] = np.where(known, self.error**2 + (self.calibration * self.flux) ** 2, 1)
        return covariance


class Seds(NamedTuple):
    """Masses are in solar masses at 1 pc."""

    mass: np.ndarray
    mass_err: np.ndarray
    temperature: np.ndarray  # NaN where it is assumed
    temperature_err: np.ndarray
    chi_square: np.ndarray
    used: np.ndarray  # the temperature that the mass rests on
    typical: float  # that of the cloud's cores


def _on_the_grid(spectra: np.ndarray, flux: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, ...]:
    """By source and temperature: the best mass, its variance, and chi square."""
    known = np.isfinite(flux)
    precision, flux = precision * known[:, None] * known[..., None], np.nan_to_num(flux)
    weighted = (precision @ flux[..., None])[..., 0]
    pairs = (spectra[:, :, None] * spectra[:, None]).reshape(len(spectra), -1)
    variance = 1 / np.maximum(precision.reshape(len(flux), pairs.shape[1]) @ pairs.T, 1e-100)
    mass = np.maximum(weighted @ spectra.T, 0) * variance
    return mass, variance, (weighted * flux).sum(axis=1)[:, None] - mass**2 / variance


def _independent(variance: np.ndarray) -> np.ndarray:
    return np.nan_to_num(1 / variance)[..., None] * np.eye(variance.shape[1])


def _moments(weight: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = (weight * values).sum(axis=1)
    return mean, np.sqrt((weight * (values - mean[:, None]) ** 2).sum(axis=1))


def _posterior(chi_square: np.ndarray) -> np.ndarray:
    weight = np.exp((chi_square.min(axis=1, keepdims=True) - chi_square) / 2)
    return weight / weight.sum(axis=1, keepdims=True)


def fit_seds(data: Photometry, assumed: float | None, surroundings: np.ndarray) -> Seds:
    """Faint and negative fluxes count like any other. The temperature is drawn to an expected one.

    That is the `assumed`, or else the median of the good fits, raised by as much as the temperature of a source's
    `surroundings` is above theirs. The colours take the full covariance. The mass takes the variances alone: with
    errors that follow the fluxes, a covariance would put the curve below all the points.
    """
    logs, covariance = np.log(TEMPERATURES), data.covariance()
    chi_square = _on_the_grid(data.spectra, data.flux, np.linalg.inv(covariance))[2]
    misfit = np.maximum(chi_square.min(axis=1) / np.maximum(np.isfinite(data.flux).sum(axis=1) - 2, 1), 1)
    least, chi_square = chi_square.min(axis=1), chi_square / misfit[:, None]  # a poor fit has larger errors than stated
    free, spread = _moments(_posterior(chi_square), logs)
    best = chi_square.argmin(axis=1)
    inside = (best > 0) & (best < len(logs) - 1)
    good = inside & (spread < GOOD * TEMPERATURE_SCATTER)
    typical = assumed or (float(np.exp(np.median(free[good]))) if good.sum() >= LEAST_FITTED else np.nan)
    expected = np.full(len(free), typical)
    if not assumed and np.isfinite(surroundings[good]).any():
        warmer = np.nan_to_num(surroundings - np.nanmedian(surroundings[good]))
        expected += np.maximum(warmer, 0)

    # The warm tail is heavy, so that a source that is plainly warm stays so. Nothing makes dust far colder.
    above = np.nan_to_num((logs - np.log(expected)[:, None]) / TEMPERATURE_SCATTER)
    prior = 5 * np.where(above > 0, np.log1p(above**2 / 4), above**2 / 4)
    weight = _posterior(chi_square + prior)
    log_temperature, scatter = _moments(weight, logs)
    alone = np.isfinite(data.flux).sum(axis=1) == 1  # one band says nothing of the temperature
    # The fluxes say something if they narrow the expected temperature, or else contradict it.
    telling = (scatter < TEMPERATURE_SCATTER) | (abs(log_temperature - np.log(expected)) > scatter)
    fitted = telling & ~alone & (inside | np.isfinite(typical))
    used = np.where(fitted, np.exp(log_temperature), expected)

    variances = np.diagonal(covariance, axis1=1, axis2=2)
    masses = _on_the_grid(data.spectra, data.flux, _independent(variances))[0]
    spectrum = np.exp([np.interp(np.log(used), logs, np.log(band)) for band in data.spectra.T]).T
    shares = spectrum * np.isfinite(data.flux) / variances
    shares /= np.maximum((shares * spectrum).sum(axis=1, keepdims=True), 1e-100)
    mass = (shares * np.nan_to_num(data.flux)).sum(axis=1)
    from_fluxes = np.sqrt(misfit * np.einsum("ni,nij,nj->n", shares, covariance, shares))
    from_temperature = _moments(weight, np.log(np.maximum(masses, 0.1 * abs(mass[:, None]) + 1e-60)))[1]
    mass[~(mass > np.sqrt((shares**2 * variances).sum(axis=1)))] = np.nan
    measured = np.where(fitted & np.isfinite(mass), 1, np.nan)
    return Seds(
        mass=mass,
        mass_err=np.hypot(from_fluxes, mass * from_temperature),
        temperature=used * measured,
        temperature_err=used * scatter * measured,
        chi_square=least * measured,
        used=np.where(np.isfinite(mass), used, np.nan),
        typical=typical,
    )


def survey_masses(
    dust: Dust, wavelengths: np.ndarray, flux: np.ndarray, significance: np.ndarray, assumed: float | None
) -> np.ndarray:
    """At 1 pc, by the rules of Konyves et al. (2015, A&A 584, A91). The bands are in order of wavelength."""
    spectra = dust.flux(wavelengths, TEMPERATURES[:, None], 1.0)
    seen, rows = (significance > 5) & (flux > 0), np.arange(len(flux))
    used = np.where((significance > 0) & (flux > 0), flux, np.nan)
    error = used * np.hypot(1 / np.maximum(significance, 1e-3), calibration_error(wavelengths))
    mass, _, chi_square = _on_the_grid(spectra, used, _independent(error**2))
    best, fitted = chi_square.argmin(axis=1), (seen.sum(axis=1) >= 3) & (flux[:, -2:][:, 0] > flux[:, -1])
    typical = assumed or (np.median(TEMPERATURES[best[fitted]]) if fitted.any() else np.nan)
    longest = len(wavelengths) - 1 - seen[:, ::-1].argmax(axis=1)
    single = np.where(seen.any(axis=1), flux[rows, longest] / dust.flux(wavelengths[longest], typical, 1.0), np.nan)
    return np.where(fitted, mass[rows, best], single)
