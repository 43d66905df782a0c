"""Splitting blended pixels between sources, and the shapes that follow (Sect. 2.6, Eqs. 14-15, App. F)."""

from dataclasses import dataclass

import numpy as np

from gpusources.backends.protocol import Array, Backend
from gpusources.method import ellipses
from gpusources.method.data import require_finite
from gpusources.method.ellipses import MOFFAT_WING
from gpusources.method.neighbours import neighbours
from gpusources.sky.constants import FWHM_PER_SIGMA

MOST_ITERATIONS = 100
TOLERANCE = 1e-3


@dataclass(frozen=True)
class Deblended:
    """Each source's own peak, flux and size matrix, and whether its peak has converged."""

    peak: np.ndarray
    flux: np.ndarray
    size: np.ndarray
    converged: np.ndarray


def deblend_peaks(
    blended: np.ndarray, x: np.ndarray, y: np.ndarray, size: np.ndarray, footprint: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each source's own peak and whether it converged, given the `blended` value of its nearest pixel."""
    column, row = np.rint(x), np.rint(y)
    source, neighbour = neighbours(x, y, ellipses.axes(footprint)[0] / 2 + 1)
    dx, dy = column[neighbour] - x[source], row[neighbour] - y[source]
    at_neighbour = ellipses.profile(ellipses.distance_squared(size[source], dx, dy), MOFFAT_WING)
    at_neighbour *= ellipses.distance_squared(footprint[source], dx, dy) <= 1
    at_own_pixel = ellipses.profile(ellipses.distance_squared(size, column - x, row - y), MOFFAT_WING)
    peak = blended / at_own_pixel
    for _ in range(MOST_ITERATIONS):
        from_others = np.bincount(neighbour, abs(peak[source]) * at_neighbour, len(x))
        total = abs(peak) * at_own_pixel + from_others
        previous, peak = peak, blended * abs(peak) / np.maximum(total, 1e-300)
        converged = abs(peak - previous) <= TOLERANCE * np.maximum(abs(peak), 0.1 * abs(blended))
        if converged.all():
            break
    return peak, converged


async def deblend(
    backend: Backend,
    subtracted: Array,
    valid: Array,
    x: np.ndarray,
    y: np.ndarray,
    size: np.ndarray,
    footprint: np.ndarray,
) -> Deblended:
    """Return the peaks, fluxes and sizes of sources in a background-subtracted image.

    Each pixel is split between the sources in proportion to their Moffat profiles there (Eqs. 14-15). A source with no
    positive pixel keeps its size.

    Parameters
    ----------
    subtracted, valid : (rows, columns) arrays
        The image and its mask. Peaks are in its unit, and fluxes in that times pixels.
    x, y : (sources,) arrays
        The positions, in pixels.
    size, footprint : (sources, 2, 2) arrays
        The size matrices at half maximum and of the footprints, in square pixels.
    """
    blended = (await backend.sample([subtracted], np.rint(x), np.rint(y)))[0]
    peak, converged = deblend_peaks(blended, x, y, size, footprint)
    shapes = ellipses.table(x, y, footprint, np.maximum(abs(peak), 1e-12), size, MOFFAT_WING)
    total = backend.paint(subtracted.shape, shapes)
    flux, positive, *moments = require_finite(await backend.deblend(subtracted, valid, total, shapes), "deblending").T
    mx, my, xx, xy, yy = moments / np.where(positive > 0, positive, 1)
    measured = FWHM_PER_SIGMA**2 * ellipses.symmetric(xx - mx * mx, xy - mx * my, yy - my * my)
    large, small, angle = ellipses.eigen(measured)
    measured = ellipses.from_eigen(np.maximum(large, 1), np.maximum(small, 1), angle)
    return Deblended(peak, flux, np.where(positive[:, None, None] > 0, measured, size), converged)
