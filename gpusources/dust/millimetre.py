"""What matters beyond 600 microns: the spectral index, free-free emission, and dust that is not thin.

The rules are those of the surveys of cores with ALMA, such as Louvet et al. (2024, A&A 690, A33).
"""

from typing import NamedTuple

import numpy as np

from gpusources.sky.spectra import planck

OPAQUE_INDEX = 2.0  # no dust has a lower spectral index
UPPER_LIMIT = 2.0  # errors: what a flux that is not seen may be at most
#: At this optical depth the mass of thin dust is a tenth too low.
NOTABLE_DEPTH = 0.2


class Flux(NamedTuple):
    """The fluxes of all sources in one band, in Jy, at a wavelength in microns."""

    wavelength: float
    values: np.ndarray
    errors: np.ndarray
    calibration: float  # its error, as a share


def spectral_index(short: Flux, long: Flux) -> tuple[np.ndarray, np.ndarray]:
    """Return the power of the frequency that each source's flux goes as, and its error.

    It is ln(short flux / long flux) / ln(long wavelength / short wavelength). Both arrays have the shape (sources,),
    and are NaN where a flux is within its error.
    """
    span = np.log(long.wavelength / short.wavelength)
    first, second = (np.where(band.values > band.errors, band.values, np.nan) for band in (short, long))
    variance = (short.errors / first) ** 2 + (long.errors / second) ** 2 + short.calibration**2 + long.calibration**2
    return np.log(first / second) / span, np.sqrt(variance) / span


def is_ionised(short: Flux, long: Flux) -> np.ndarray:
    """Return whether each spectrum is flatter than any dust's by more than its error.

    A source that only the long band shows is judged by the upper limit of the other.
    """
    unseen = short.values <= short.errors
    limits = short._replace(values=np.where(unseen, UPPER_LIMIT * short.errors, short.values))
    index, error = spectral_index(limits, long)
    return index + error < OPAQUE_INDEX


def optical_depth(brightness: np.ndarray, wavelength: np.ndarray, temperature: np.ndarray) -> np.ndarray:
    """Return the optical depth of dust with a brightness in MJy/sr: -ln(1 - brightness / blackbody's).

    It is infinite if dust of this temperature is never so bright.
    """
    share = brightness / planck(wavelength, temperature)
    with np.errstate(divide="ignore"):
        return -np.log1p(-np.clip(share, 0, 1))


def depth_correction(depth: np.ndarray) -> np.ndarray:
    """Return the true mass over that of thin dust. It is 1 where the depth is not known, or infinite."""
    known = np.where(np.isfinite(depth) & (depth > 0), depth, 1e-30)
    return known / -np.expm1(-known)
