"""Splitting blended pixels between sources, and the shapes that follow (Sect. 2.6, Eqs. 14-15, App. F)."""

from dataclasses import dataclass

import numpy as np

from gpusources.backends.protocol import Array, Backend
from gpusources.method import ellipses
from gpusources.method.data import require_finite
from gpusources.method.ellipses import MOFFAT_WING
from gpusources.sky.constants import FWHM_PER_SIGMA

MOST_ITERATIONS = 100
TOLERANCE = 1e-3


@dataclass(frozen=True)
class Deblended:
    peak: np.ndarray
    flux: np.ndarray
    size: np.ndarray
    converged: np.ndarray


def deblend_peaks(
    blended: np.ndarray, x: np.ndarray, y: np.ndarray, size: np.ndarray, footprint: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Peaks, and whether they converged, from the blended value of the pixel nearest to each source."""
    column, row = np.rint(x), np.rint(y)
    i, k = ellipses.neighbours(x, y, ellipses.axes(footprint)[0] / 2 + 1)
    dx, dy = column[k] - x[i], row[k] - y[i]
    reach = ellipses.profile(ellipses.distance_squared(size[i], dx, dy), MOFFAT_WING)
    reach *= ellipses.distance_squared(footprint[i], dx, dy) <= 1
    own = ellipses.profile(ellipses.distance_squared(size, column - x, row - y), MOFFAT_WING)
    peak = blended / own
    for _ in range(MOST_ITERATIONS):
        total = abs(peak) * own + np.bincount(k, abs(peak[i]) * reach, len(x))
        previous, peak = peak, blended * abs(peak) / np.maximum(total, 1e-300)
        converged = abs(peak - previous) <= TOLERANCE * np.maximum(abs(peak), 0.1 * abs(blended))
        if converged.all():
            break
    return peak, converged


def deblend(
    backend: Backend,
    subtracted: Array,
    valid: Array,
    x: np.ndarray,
    y: np.ndarray,
    size: np.ndarray,
    footprint: np.ndarray,
) -> Deblended:
    """Measure sources in a background-subtracted image. One with no positive pixel keeps its size."""
    peak, converged = deblend_peaks(backend.sample([subtracted], np.rint(x), np.rint(y))[0], x, y, size, footprint)
    shapes = ellipses.table(x, y, footprint, np.maximum(abs(peak), 1e-12), size, MOFFAT_WING)
    total = backend.paint(subtracted.shape, shapes)
    flux, positive, *moments = require_finite(backend.deblend(subtracted, valid, total, shapes), "deblending").T
    mx, my, xx, xy, yy = moments / np.where(positive > 0, positive, 1)
    measured = FWHM_PER_SIGMA**2 * ellipses.symmetric(xx - mx * mx, xy - mx * my, yy - my * my)
    large, small, angle = ellipses.eigen(measured)
    measured = ellipses.from_eigen(np.maximum(large, 1), np.maximum(small, 1), angle)
    return Deblended(peak, flux, np.where(positive[:, None, None] > 0, measured, size), converged)
