"""The flux in the wings of Herschel's beams, which a fit takes for background."""

from functools import partial

import numpy as np

from gpusources.method import ellipses
from gpusources.method.data import Sources
from gpusources.sky.constants import GAUSSIAN_AREA

#: By band: the measured FWHM over the beam's, and the factor. `bench/aperture.py` derives them
#: from Gaussian sources under the real point-spread functions.
CORRECTIONS = {
    70: ((1.18, 1.42, 2.0, 2.93), (1.44, 1.33, 1.17, 1.11)),
    100: ((0.92, 1.1, 1.7, 2.76), (1.24, 1.36, 1.22, 1.12)),
    160: ((1.05, 1.29, 1.87, 2.87), (1.39, 1.29, 1.15, 1.07)),
    250: ((0.99, 1.19, 1.75, 2.77), (1.23, 1.25, 1.15, 1.09)),
    350: ((0.98, 1.19, 1.74, 2.75), (1.16, 1.19, 1.12, 1.07)),
    500: ((0.98, 1.18, 1.74, 2.76), (1.14, 1.17, 1.1, 1.05)),
}


def wing_factor(herschel_band: int | None, size_in_beams: np.ndarray | float) -> np.ndarray:
    """For a Gaussian fit. It is 1 for any other beam, which is taken to be Gaussian."""
    return np.asarray(np.interp(size_in_beams, *(CORRECTIONS[herschel_band] if herschel_band else ([1], [1]))))


def aperture_correction(herschel_band: int | None, sources: Sources, band: int, beam: np.ndarray) -> np.ndarray:
    """`beam` is the FWHM in pixels, at each source.

    What a fit has already put into wings is not added twice. An envelope holds the wings of its point, and what it has
    beyond those has lost wings of its own.
    """
    flux, point, wings = sources.flux[:, band], sources.point[:, band], partial(wing_factor, herschel_band)
    whole, body = (ellipses.width(size[:, band]) for size in (sources.size, sources.body))
    plain = GAUSSIAN_AREA * whole**2 * sources.peak[:, band]
    flux = np.where(flux != 0, flux, np.nan)
    factor = wings(whole / beam) * np.fmin(plain / flux, 1)
    beyond = np.maximum(1 - GAUSSIAN_AREA * beam**2 * point * wings(1) / flux, 0) * (point > 0)
    return np.fmax(factor, 1 + np.nan_to_num(beyond) * (wings(body / beam) - 1))
