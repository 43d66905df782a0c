"""The drop D: how steeply the map itself falls away from a fitted source, in its flattest direction.

A core falls to all sides. A stretch of a filament, or a shoulder of a brighter source, stays level in one direction.
"""

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.method import ellipses
from gpusources.method.data import Plane
from gpusources.method.default import profiles
from gpusources.method.default.shapes import Fits
from gpusources.sky.constants import FWHM_PER_SIGMA

RADIUS = 0.6  # of the source's minor FWHM: where the map is read
SMOOTHING = 0.5  # beams
DIRECTIONS = 8
MOST_DROP = 0.6  # a Gaussian falls by this much there, so more is no better


def map_drops(backend: Backend, planes: list[Plane], fits: Fits) -> np.ndarray:
    """Return each source's drop D, in the one of the fitted `planes` that shows it best.

    D is the least drop from the centre to the mean of two opposite points, over the fitted peak. The array has the
    shape (sources,), and runs from 0 to `MOST_DROP`.
    """
    drops, best = np.zeros(len(fits)), fits.significance.argmax(axis=1)
    for number in np.unique(best):
        rows = best == number
        drops[rows] = _drops_in(backend, planes[number], fits[rows], fits.fluxes[rows, number])
    return drops.clip(0, MOST_DROP)


def _drops_in(backend: Backend, plane: Plane, fits: Fits, fluxes: np.ndarray) -> np.ndarray:
    """Return the drops of sources in one plane, given the fluxes of their bodies and points there."""
    # Lengths are counted where the beam is round, or a point under a long beam would seem to be a ridge.
    squares, axes = np.linalg.eigh(plane.beam_size)
    to_grid = (axes * np.sqrt(squares)) @ axes.T
    from_grid = np.linalg.inv(to_grid)
    size_in_beams = from_grid @ profiles.half_maximum(plane, fits, fluxes) @ from_grid.T
    _, minor, _ = ellipses.axes(size_in_beams)
    ring = np.exp(1j * np.pi * np.arange(2 * DIRECTIONS) / DIRECTIONS)
    along, across = to_grid @ [1, 1j]
    centre_and_ring = np.r_[0, ring.real * along + ring.imag * across]
    points = (fits.x + 1j * fits.y)[:, None] + RADIUS * minor[:, None] * centre_and_ring

    # The mean of the four corners of a square has the variance of the smoothing, less what the lattice has added.
    # Bilinear values add a sixth of the square of its step.
    variance = ((SMOOTHING * plane.beam) ** 2 - plane.blur) / FWHM_PER_SIGMA**2 - plane.lattice.step**2 / 6
    corners = np.sqrt(max(variance, 0)) * np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])
    values = plane.sample(backend, points[..., None] + corners).mean(axis=-1)

    opposite_means = values[:, 1:].reshape(-1, 2, DIRECTIONS).mean(axis=1)
    least_fall = values[:, 0] - opposite_means.max(axis=1)
    peak = (fluxes * profiles.peak_per_flux(plane, fits)).sum(axis=1)
    return np.where(peak > 0, least_fall / np.maximum(peak, 1e-30), 0)
