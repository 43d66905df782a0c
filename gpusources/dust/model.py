"""Optically thin dust: I = B(T) kappa mu m_H N. Wavelengths are in microns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from gpusources.backends.protocol.dust import LEAST_COLDNESS, MOST_COLDNESS
from gpusources.errors import InputError
from gpusources.sky.frame import HYDROGEN_MASS
from gpusources.sky.spectra import HC_OVER_K, TWO_HC, Values

SOLAR_MASS = 1.98841e33  # g
PARSEC = 3.0856776e18  # cm
OPACITY_WAVELENGTH = 300.0
#: A fit that ends on one of these temperatures has failed.
TEMPERATURE_LIMITS = 1 / MOST_COLDNESS, 1 / LEAST_COLDNESS
#: Small, warm grains outshine the rest below the first wavelength, and free electrons may beyond the second.
DUST_WAVELENGTHS = (90.0, 3500.0)
#: Beyond this, dust of any temperature has nearly one colour, and no band shows whether a core has a protostar.
MILLIMETRE = 600.0
LONGEST_WITH_COLOUR = 1000.0  # a temperature needs a band below this


def split_opacity(opacity: float | str) -> tuple[float, float]:
    """Return the value and the wavelength of an opacity as the settings hold it: a number, or like 0.01@1300um."""
    value, _, wavelength = str(opacity).removesuffix("um").partition("@")
    return float(value), float(wavelength or OPACITY_WAVELENGTH)


@dataclass(frozen=True)
class Dust:
    """An opacity that goes as the frequency to the power `beta`, and the mass that goes with an H2 molecule."""

    opacity: float = 0.1  # cm2 per gram of gas and dust, at 300 microns
    beta: float = 2.0
    mu: float = 2.8  # hydrogen masses per H2 molecule

    @classmethod
    def of(cls, opacity: float | str = opacity, beta: float = beta, mu: float = mu) -> Self:
        """Return the model that the options of these names give."""
        value, wavelength = split_opacity(opacity)
        return cls(value * (wavelength / OPACITY_WAVELENGTH) ** beta, beta, mu)

    def gain(self, wavelength: Values) -> Values:
        """Return the `brightness` without its factor 1 / expm1(hc / k wavelength T), which holds the temperature."""
        kappa = self.opacity * (OPACITY_WAVELENGTH / wavelength) ** self.beta
        return TWO_HC / wavelength**3 * kappa * self.mu * HYDROGEN_MASS

    def brightness(self, wavelength: Values, temperature: Values) -> np.ndarray:
        """Return the MJy/sr that one H2 molecule per cm2 gives: B(T) kappa mu m_H.

        The wavelength is in microns and the temperature in K. The result has their broadcast shape.
        """
        return self.gain(wavelength) / np.expm1(HC_OVER_K / (wavelength * temperature))

    def flux(self, wavelength: Values, temperature: Values, distance: float) -> np.ndarray:
        """Return the Jy that one solar mass gives, at a distance in parsecs."""
        molecules = SOLAR_MASS / (self.mu * HYDROGEN_MASS)
        return 1e6 * self.brightness(wavelength, temperature) * molecules / (distance * PARSEC) ** 2

    def mass(self, column: Values, distance: float) -> Values:
        """Return the solar masses in a column density that is summed over square arcsec, at a distance in parsecs."""
        return column * (np.radians(1 / 3600) * distance * PARSEC) ** 2 * self.mu * HYDROGEN_MASS / SOLAR_MASS


def calibration_error(wavelength: Values) -> np.ndarray:
    """Return the usual calibration error as a share: that of PACS below 200 microns, and of SPIRE beyond."""
    return np.where(np.asarray(wavelength) < 200, 0.2, 0.1)


def calibration_errors(bands: list[tuple[str, float]], given: Mapping[str, float]) -> dict[str, float]:
    """Return the calibration error of each band (name, wavelength), by name.

    `given` has the user's, by name or for "all".
    """
    names = [name for name, _ in bands]
    if unknown := [name for name in given if name not in (*names, "all")]:
        raise InputError(f"--calibration names {unknown[0]!r}, but the bands are: {', '.join(names)}.")
    return {name: given.get(name, given.get("all", float(calibration_error(at)))) for name, at in bands}


def fitted_bands(wavelengths: list[float | None]) -> list[int]:
    """Return the numbers of the bands that show cold dust.

    100 microns counts only where there would be no pair without it.
    """
    usable = {n: w for n, w in enumerate(wavelengths) if w and DUST_WAVELENGTHS[0] <= w <= DUST_WAVELENGTHS[1]}
    cold = [n for n, wavelength in usable.items() if wavelength > 130]
    return cold if gives_temperature([usable[n] for n in cold]) else list(usable)


def gives_temperature(wavelengths: list[float]) -> bool:
    """Return whether the ratios of these bands change enough with the temperature to measure it."""
    if len(wavelengths) < 2 or min(wavelengths) >= LONGEST_WITH_COLOUR:
        return False
    return 1 / min(wavelengths) - 1 / max(wavelengths) >= 1 / 3000
