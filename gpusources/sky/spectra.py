"""The spectra of a blackbody and of optically thin dust. Wavelengths are in microns, and temperatures in K."""

import numpy as np

HC_OVER_K = 14387.77  # micron K
TWO_HC = 3.97289e13  # micron^3 MJy/sr
USUAL_INDEX = 2.0  # of the emissivity of dust
Values = float | np.ndarray


def planck(wavelength: Values, temperature: Values) -> np.ndarray:
    """Return the brightness of a blackbody, in MJy/sr."""
    return TWO_HC / wavelength**3 / np.expm1(HC_OVER_K / (wavelength * temperature))


def greybody(
    wavelength: Values, temperature: Values, reference: float = 250.0, index: float = USUAL_INDEX
) -> np.ndarray:
    """Return the brightness of optically thin dust at `wavelength`, relative to that at `reference`."""
    return (reference / wavelength) ** index * planck(wavelength, temperature) / planck(reference, temperature)
