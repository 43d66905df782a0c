"""The drop D: how steeply the map itself falls away from a fitted source, in its flattest direction.

A core falls to all sides. A stretch of a filament between two cores does not, though their negative rings make a peak
of it in the single scales. Nor does a bright source's faint companion, until that source is taken out.
"""

import numpy as np

from gpusources.backends.protocol import Array, Backend, Later
from gpusources.method import ellipses
from gpusources.method.data import Plane
from gpusources.method.default import profiles
from gpusources.method.default.shapes import Fits
from gpusources.sky.constants import FWHM_PER_SIGMA

RADIUS = 0.6  # of the source's minor FWHM: where the map is read
SMOOTHING = 0.5  # beams
DIRECTIONS = 8
UNCOVERED = 0.35  # neighbours' fits take some of a filament too, and so make a drop of up to this much


def map_drops(backend: Backend, planes: list[Plane], fits: Fits) -> np.ndarray:
    """Return each source's drop D, in the one of the fitted `planes` that shows it best.

    D is the least drop from the centre to the mean of two opposite points, over the fitted peak. A round Gaussian has
    about 0.6. It is read in the map, and also, less UNCOVERED, in the map without the other sources. The higher counts.
    """
    drops, best = np.zeros(len(fits)), fits.significance.argmax(axis=1)

    async def read(number: int) -> None:
        rows, plane, fluxes = best == number, planes[number], fits.fluxes[:, number]
        residual = profiles.residual(backend, plane, fits, fluxes)
        own = fits[rows]
        size = profiles.half_maximum(plane, own, fluxes[rows])
        peak = np.maximum((fluxes[rows] * profiles.peak_per_flux(plane, own)).sum(axis=1), 1e-30)[:, None]
        offsets = _centre_and_ring(plane, size)
        points = (own.x + 1j * own.y)[:, None] + offsets
        in_map, left = await _smoothed_at(backend, plane, [plane.image, residual], points) / peak
        alone = left + np.exp2(-ellipses.distance_squared(size[:, None], offsets.real, offsets.imag))
        drops[rows] = np.maximum(_least_fall(in_map), _least_fall(alone) - UNCOVERED)

    backend.in_turns(read, np.unique(best).tolist(), max(plane.image.size for plane in planes))
    return drops


def _centre_and_ring(plane: Plane, size: np.ndarray) -> np.ndarray:
    """Return, for sources of these size matrices, the offsets x + iy at which the map is read."""
    # Lengths are counted where the beam is round, or a point under a long beam would seem to be a ridge.
    to_grid = ellipses.root(plane.beam_size)
    from_grid = np.linalg.inv(to_grid)
    _, minor, _ = ellipses.axes(from_grid @ size @ from_grid.T)
    ring = np.exp(1j * np.pi * np.arange(2 * DIRECTIONS) / DIRECTIONS)
    along, across = to_grid @ [1, 1j]
    return RADIUS * minor[:, None] * np.r_[0, ring.real * along + ring.imag * across]


def _smoothed_at(backend: Backend, plane: Plane, images: list[Array], points: np.ndarray) -> Later[np.ndarray]:
    """Return, for later, the values of images on a plane's lattice at the points x + iy, smoothed by SMOOTHING."""
    # The mean of the four corners of a square has the variance of the smoothing, less what the lattice has added.
    # Bilinear values add a sixth of the square of its step.
    variance = ((SMOOTHING * plane.beam) ** 2 - plane.blur) / FWHM_PER_SIGMA**2 - plane.lattice.step**2 / 6
    corners = np.sqrt(max(variance, 0)) * np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])
    places = (points[..., None] + corners).ravel()
    asked = backend.sample(images, *plane.lattice.to_nodes(places.real, places.imag))
    return asked.then(lambda values: values.reshape(len(images), *points.shape, -1).mean(axis=-1))


def _least_fall(values: np.ndarray) -> np.ndarray:
    """Return, for each row of values at a centre and a ring, the least fall to the mean of two opposite points."""
    return values[:, 0] - values[:, 1:].reshape(-1, 2, DIRECTIONS).mean(axis=1).max(axis=1)
