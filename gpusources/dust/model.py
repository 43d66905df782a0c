"""Optically thin dust: I = B(T) kappa mu m_H N. Wavelengths are in microns."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gpusources.backends.protocol.dust import LEAST_COLDNESS, MOST_COLDNESS
from gpusources.errors import InputError
from gpusources.sky.frame import HYDROGEN_MASS

HC_OVER_K = 14387.77  # micron K
SOLAR_MASS = 1.98841e33  # g
PARSEC = 3.0856776e18  # cm
OPACITY_WAVELENGTH = 300.0
#: A fit that ends on one of these temperatures has failed.
TEMPERATURE_LIMITS = 1 / MOST_COLDNESS, 1 / LEAST_COLDNESS
#: Small, warm grains outshine the rest below the first wavelength, and free electrons may beyond the second.
DUST_WAVELENGTHS = (90.0, 3500.0)
Values = float | np.ndarray


@dataclass(frozen=True)
class Dust:
    opacity: float = 0.1  # cm2 per gram of gas and dust, at 300 microns
    beta: float = 2.0
    mu: float = 2.8  # hydrogen masses per H2 molecule

    def gain(self, wavelength: Values) -> Values:
        """MJy/sr for each H2 molecule per cm2, times expm1(hc / k wavelength T)."""
        kappa = self.opacity * (OPACITY_WAVELENGTH / wavelength) ** self.beta
        return 3.97289e13 / wavelength**3 * kappa * self.mu * HYDROGEN_MASS

    def brightness(self, wavelength: Values, temperature: Values) -> np.ndarray:
        """MJy/sr for each H2 molecule per cm2."""
        return self.gain(wavelength) / np.expm1(HC_OVER_K / (wavelength * temperature))

    def flux(self, wavelength: Values, temperature: Values, distance: float) -> np.ndarray:
        """Jy for each solar mass, at a distance in parsecs."""
        molecules = SOLAR_MASS / (self.mu * HYDROGEN_MASS)
        return 1e6 * self.brightness(wavelength, temperature) * molecules / (distance * PARSEC) ** 2

    def mass(self, column: Values, distance: float) -> Values:
        """Solar masses in a column density, summed over square arcsec."""
        return column * (np.radians(1 / 3600) * distance * PARSEC) ** 2 * self.mu * HYDROGEN_MASS / SOLAR_MASS


def calibration_error(wavelength: Values) -> np.ndarray:
    """As a share: that of PACS below 200 microns, and that of SPIRE beyond."""
    return np.where(np.asarray(wavelength) < 200, 0.2, 0.1)


def calibration_errors(bands: list[tuple[str, float]], given: Mapping[str, float]) -> dict[str, float]:
    """By band, from their names and wavelengths and what the user gave by name, or for "all"."""
    names = [name for name, _ in bands]
    if unknown := [name for name in given if name not in (*names, "all")]:
        raise InputError(f"--calibration names {unknown[0]!r}, but the bands are: {', '.join(names)}.")
    return {name: given.get(name, given.get("all", float(calibration_error(at)))) for name, at in bands}


def fitted_bands(wavelengths: list[float | None]) -> list[int]:
    """The bands that show cold dust. 100 microns counts only where there would be no pair without it."""
    usable = {n: w for n, w in enumerate(wavelengths) if w and DUST_WAVELENGTHS[0] <= w <= DUST_WAVELENGTHS[1]}
    cold = [n for n, wavelength in usable.items() if wavelength > 130]
    return cold if gives_temperature([usable[n] for n in cold]) else list(usable)


def gives_temperature(wavelengths: list[float]) -> bool:
    """Whether the ratios of these bands change enough with the temperature to measure it."""
    return len(wavelengths) > 1 and 1 / min(wavelengths) - 1 / max(wavelengths) >= 1 / 3000
