"""Modified blackbodies, fitted to all sources at once. Fluxes are by source and band, in Jy, with NaN for none."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpusources.dust.model import TEMPERATURE_LIMITS, Dust, calibration_error
from gpusources.sky.spectra import planck

TEMPERATURES = np.geomspace(*TEMPERATURE_LIMITS, 125)
#: What errors have in common fades between bands as the ratio of their wavelengths to this power. For injected cores
#: adjacent bands correlate at about 0.9, and 160 and 500 microns at 0.63.
FADING = 0.25
TEMPERATURE_SCATTER = 0.2  # of the logarithm, among the cores of a cloud
GOOD = 0.85  # a fit counts for the typical temperature if its own error is under this share of that scatter
SURVEY_SEEN, SURVEY_BANDS = 5.0, 3  # Konyves et al. (2015) fit a source that has so many sigma in so many bands
LEAST_FITTED = 5  # sources, for a typical temperature


@dataclass(frozen=True)
class Photometry:
    """The fluxes and errors to which spectra are fitted, at wavelengths in microns."""

    wavelengths: np.ndarray
    spectra: np.ndarray  # by TEMPERATURES and band: what a solar mass at 1 pc gives
    calibration: np.ndarray  # by band: its error, as a share
    flux: np.ndarray
    error: np.ndarray
    shared: np.ndarray  # the correlation of each error with what all have in common

    def covariance(self) -> np.ndarray:
        """Return the covariance of each source's fluxes, of shape (sources, bands, bands) in Jy squared.

        A band with no flux gets the variance 1, and no covariance.
        """
        known, each = np.isfinite(self.flux), np.arange(len(self.wavelengths))
        common = np.where(known, self.error * self.shared, 0)
        fading = np.exp(-FADING * abs(np.log(self.wavelengths[:, None] / self.wavelengths)))
        covariance = common[:, :, None] * common[:, None] * fading
        covariance[:, each, each] = np.where(known, self.error**2 + (self.calibration * self.flux) ** 2, 1)
        return covariance


class Seds(NamedTuple):
    """The fitted spectrum of each source. Masses are in solar masses at 1 pc, and temperatures in K."""

    mass: np.ndarray
    mass_err: np.ndarray
    temperature: np.ndarray  # NaN where it is assumed
    temperature_err: np.ndarray
    chi_square: np.ndarray
    used: np.ndarray  # the temperature that the mass rests on
    typical: "Typical"


class Typical(NamedTuple):
    """The median temperatures of the sources that have a good fit, and of the dust round them. NaN if too few have."""

    source: float
    surroundings: float


def _on_the_grid(spectra: np.ndarray, flux: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return, by source and temperature, the best mass, its variance, and chi square."""
    known = np.isfinite(flux)
    precision, flux = precision * known[:, None] * known[..., None], np.nan_to_num(flux)
    weighted = (precision @ flux[..., None])[..., 0]
    pairs = (spectra[:, :, None] * spectra[:, None]).reshape(len(spectra), -1)
    variance = 1 / np.maximum(precision.reshape(len(flux), pairs.shape[1]) @ pairs.T, 1e-100)
    mass = np.maximum(weighted @ spectra.T, 0) * variance
    return mass, variance, (weighted * flux).sum(axis=1)[:, None] - mass**2 / variance


def _independent(variance: np.ndarray) -> np.ndarray:
    """Return the inverse covariances of fluxes that have these variances and no correlation."""
    return np.nan_to_num(1 / variance)[..., None] * np.eye(variance.shape[1])


def _moments(weight: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each source's mean and standard deviation of some values, under its weights, which add up to 1."""
    mean = (weight * values).sum(axis=1)
    return mean, np.sqrt((weight * (values - mean[:, None]) ** 2).sum(axis=1))


def _posterior(chi_square: np.ndarray) -> np.ndarray:
    """Return, by source and temperature, the weights exp(-chi square / 2), scaled to add up to 1."""
    weight = np.exp((chi_square.min(axis=1, keepdims=True) - chi_square) / 2)
    return weight / weight.sum(axis=1, keepdims=True)


def _spectra_at(data: Photometry, temperature: np.ndarray) -> np.ndarray:
    """Return, by source and band, what a solar mass at 1 pc gives. Beyond TEMPERATURES it follows a blackbody."""
    within = np.clip(temperature, *TEMPERATURE_LIMITS)
    spectra = np.exp([np.interp(np.log(within), np.log(TEMPERATURES), np.log(band)) for band in data.spectra.T]).T
    return spectra * planck(data.wavelengths, temperature[:, None]) / planck(data.wavelengths, within[:, None])


def fit_seds(
    data: Photometry,
    assumed: float | None,
    surroundings: np.ndarray,
    known: Typical | None = None,
    given: np.ndarray | None = None,
) -> Seds:
    """Return each source's mass and temperature, from the fit of F = mass * kappa * B(T) / distance^2 to its fluxes.

    Faint and negative fluxes count like any other. The temperature is drawn to an expected one. That is the `assumed`,
    or else the median of the good fits, raised by as much as the temperature of a source's `surroundings` is above
    theirs.

    Parameters
    ----------
    data : Photometry
        Fluxes of shape (sources, bands), in Jy.
    assumed : float or None
        The user's temperature for all sources, in K.
    surroundings : (sources,) array
        The temperature of the dust round each source in K, or NaN.
    known : Typical, optional
        What is typical, if that is known from other sources than these.
    given : (sources,) array, optional
        The temperature in K that a source is to keep, or NaN.

    Returns
    -------
    Seds
        Arrays of shape (sources,), with masses in solar masses at 1 pc. A mass within its error is NaN.
    """
    given = np.full(len(data.flux), np.nan) if given is None else given
    covariance = data.covariance()
    temperatures = _fit_temperatures(data, covariance, assumed, surroundings, known, given)
    mass, mass_err = _fit_masses(data, covariance, temperatures, is_given=np.isfinite(given))
    measured = np.where(temperatures.fitted & np.isfinite(mass), 1, np.nan)
    return Seds(
        mass=mass,
        mass_err=mass_err,
        temperature=temperatures.used * measured,
        temperature_err=temperatures.used * temperatures.scatter * measured,
        chi_square=temperatures.chi_square * measured,
        used=np.where(np.isfinite(mass), temperatures.used, np.nan),
        typical=temperatures.typical,
    )


class _Temperatures(NamedTuple):
    """What the colours say of each source's temperature."""

    used: np.ndarray  # in K: the fitted one, or else the given or the expected one
    fitted: np.ndarray  # the fluxes say something of it
    scatter: np.ndarray  # of its logarithm
    posterior: np.ndarray  # by TEMPERATURES
    chi_square: np.ndarray  # the least, without the prior
    misfit: np.ndarray  # that for each degree of freedom, and at least 1
    typical: Typical


def _fit_temperatures(
    data: Photometry,
    covariance: np.ndarray,
    assumed: float | None,
    surroundings: np.ndarray,
    known: Typical | None,
    given: np.ndarray,
) -> _Temperatures:
    """Return the temperatures that the colours give under their full covariance. `fit_seds` has the arguments."""
    logs, bands = np.log(TEMPERATURES), np.isfinite(data.flux).sum(axis=1)
    _, _, chi_square = _on_the_grid(data.spectra, data.flux, np.linalg.inv(covariance))
    least = chi_square.min(axis=1)
    misfit = np.maximum(least / np.maximum(bands - 2, 1), 1)
    chi_square = chi_square / misfit[:, None]  # a poor fit has larger errors than stated
    free, spread = _moments(_posterior(chi_square), logs)
    best = chi_square.argmin(axis=1)
    inside = (best > 0) & (best < len(logs) - 1)

    if known is None:
        good = inside & (spread < GOOD * TEMPERATURE_SCATTER)
        known = Typical(
            source=float(np.exp(np.median(free[good]))) if good.sum() >= LEAST_FITTED else np.nan,
            surroundings=float(np.nanmedian(surroundings[good])) if np.isfinite(surroundings[good]).any() else np.nan,
        )
    typical = assumed or known.source
    expected = np.full(len(free), typical)
    if not assumed:
        expected += np.maximum(np.nan_to_num(surroundings - known.surroundings), 0)

    # The warm tail is heavy, so that a source that is plainly warm stays so. Nothing makes dust far colder.
    above = np.nan_to_num((logs - np.log(expected)[:, None]) / TEMPERATURE_SCATTER)
    prior = 5 * np.where(above > 0, np.log1p(above**2 / 4), above**2 / 4)
    posterior = _posterior(chi_square + prior)
    log_temperature, scatter = _moments(posterior, logs)

    # The fluxes say something if they narrow the expected temperature, or else contradict it. One band says nothing.
    telling = (scatter < TEMPERATURE_SCATTER) | (abs(log_temperature - np.log(expected)) > scatter)
    is_given = np.isfinite(given)
    fitted = telling & (bands != 1) & (inside | np.isfinite(typical)) & ~is_given
    used = np.select([fitted, is_given], [np.exp(log_temperature), given], expected)
    return _Temperatures(used, fitted, scatter, posterior, least, misfit, known._replace(source=typical))


def _fit_masses(
    data: Photometry, covariance: np.ndarray, temperatures: _Temperatures, is_given: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each source's mass at its temperature, and the error of that from its fluxes and its temperature.

    The mass takes the variances alone: with errors that follow the fluxes, a covariance would put the curve below all
    the points.
    """
    variances = np.diagonal(covariance, axis1=1, axis2=2)
    spectrum = _spectra_at(data, temperatures.used)
    mass_per_flux = spectrum * np.isfinite(data.flux) / variances
    mass_per_flux /= np.maximum((mass_per_flux * spectrum).sum(axis=1, keepdims=True), 1e-100)
    mass = (mass_per_flux * np.nan_to_num(data.flux)).sum(axis=1)
    from_fluxes = np.sqrt(temperatures.misfit * np.einsum("ni,nij,nj->n", mass_per_flux, covariance, mass_per_flux))

    by_temperature, _, _ = _on_the_grid(data.spectra, data.flux, _independent(variances))
    log_masses = np.log(np.maximum(by_temperature, 0.1 * abs(mass[:, None]) + 1e-60))
    _, from_temperature = _moments(temperatures.posterior, log_masses)
    # A given temperature, or one beyond the grid, is as uncertain as the temperatures of a cloud's cores scatter.
    warmer = (mass_per_flux * _spectra_at(data, temperatures.used * np.exp(TEMPERATURE_SCATTER))).sum(axis=1)
    has_no_posterior = is_given | (temperatures.used > TEMPERATURES[-1])
    from_temperature = np.where(has_no_posterior, np.log(np.maximum(warmer, 1)), from_temperature)

    noise = np.sqrt((mass_per_flux**2 * variances).sum(axis=1))
    mass[~(mass > noise)] = np.nan
    return mass, np.hypot(from_fluxes, mass * from_temperature)


def survey_masses(
    dust: Dust, wavelengths: np.ndarray, flux: np.ndarray, significance: np.ndarray, assumed: float | None
) -> tuple[np.ndarray, float]:
    """Return masses at 1 pc by the rules of Konyves et al. (2015, A&A 584, A91), and the temperature of the unfitted.

    The bands are in order of wavelength.
    """
    spectra = dust.flux(wavelengths, TEMPERATURES[:, None], 1.0)
    seen, rows = (significance > SURVEY_SEEN) & (flux > 0), np.arange(len(flux))
    used = np.where((significance > 0) & (flux > 0), flux, np.nan)
    error = used * np.hypot(1 / np.maximum(significance, 1e-3), calibration_error(wavelengths))
    mass, _, chi_square = _on_the_grid(spectra, used, _independent(error**2))
    best = chi_square.argmin(axis=1)
    falls_at_the_end = flux[:, -2:][:, 0] > flux[:, -1]
    fitted = (seen.sum(axis=1) >= SURVEY_BANDS) & falls_at_the_end
    typical = assumed or (np.median(TEMPERATURES[best[fitted]]) if fitted.any() else np.nan)
    longest = len(wavelengths) - 1 - seen[:, ::-1].argmax(axis=1)
    single = np.where(seen.any(axis=1), flux[rows, longest] / dust.flux(wavelengths[longest], typical, 1.0), np.nan)
    return np.where(fitted, mass[rows, best], single), float(typical)
