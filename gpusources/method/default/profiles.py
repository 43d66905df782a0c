"""What a source looks like in a band: the model of `FitOperations`, as sums of Gaussians on the host.

`fluxes` are rows of the body's and the point's.
"""

import numpy as np

from gpusources.backends.protocol import Array, Backend
from gpusources.backends.protocol.fits import PROFILE
from gpusources.method import ellipses
from gpusources.method.data import Plane, Shapes
from gpusources.sky.constants import GAUSSIAN_AREA

PAINTED = 3.4  # FWHM: the full axis within which a Gaussian is drawn. It holds all but 0.03% of the flux.


def gaussians(plane: Plane, shapes: Shapes) -> tuple[np.ndarray, np.ndarray]:
    """By source and Gaussian: the size matrix, and the peaks for a unit flux of the body and of the point."""
    share, core, wing = plane.beam_parts
    weights = PROFILE[1] + shapes.profile @ PROFILE[2:]
    multiples = np.r_[PROFILE[0], 1, 0, 0]
    sizes = multiples[:, None, None] * shapes.model[:, None] + [*[core] * len(PROFILE[0]), wing, core, wing]
    fluxes = np.zeros((*sizes.shape[:2], 2))
    fluxes[:, :-3, 0], fluxes[:, -3, 0] = share * weights, 1 - share
    fluxes[:, -2:, 1] = share, 1 - share
    return sizes, fluxes / (GAUSSIAN_AREA * np.sqrt(ellipses.determinant(sizes)))[..., None]


def peak_per_flux(plane: Plane, shapes: Shapes) -> np.ndarray:
    """Of the body and of the point."""
    return gaussians(plane, shapes)[1].sum(axis=1)


def mixture(fluxes: np.ndarray) -> np.ndarray:
    """The shares of the body and the point. A source with no flux counts as all body."""
    total = fluxes.sum(axis=1, keepdims=True)
    return np.where(total > 0, fluxes / np.maximum(total, 1e-300), [1, 0])


def wing_factor(plane: Plane, shapes: Shapes, fluxes: np.ndarray) -> np.ndarray:
    """The flux over that which would give the same peak if the beam were all core."""
    peaks = np.einsum("ngc,nc->ng", gaussians(plane, shapes)[1], mixture(fluxes))
    in_wing = peaks[:, -3] + peaks[:, -1]
    return (1 - in_wing / peaks.sum(axis=1)) / plane.beam_parts.share


def half_maximum(plane: Plane, shapes: Shapes, fluxes: np.ndarray) -> np.ndarray:
    """The size matrices at half maximum, by bisection along the body's axes."""
    sizes, peaks = gaussians(plane, shapes)
    peaks = np.einsum("ngc,nc->ng", peaks, mixture(fluxes))
    major, _, angle = ellipses.axes(shapes.model + plane.beam_size)
    turns = (angle + np.array([[0], [np.pi / 2]]))[..., None]
    steepness = ellipses.distance_squared(sizes, np.cos(turns) / 2, np.sin(turns) / 2)
    fwhm = np.array([major, major])
    for step in 0.5 ** np.arange(1, 13):
        above = (peaks * np.exp2(-steepness * fwhm[..., None] ** 2)).sum(axis=-1) > peaks.sum(axis=-1) / 2
        fwhm += np.where(above, step, -step) * major
    return ellipses.from_eigen(fwhm[0] ** 2, fwhm[1] ** 2, angle)


def table(plane: Plane, shapes: Shapes, fluxes: np.ndarray) -> np.ndarray:
    """By source, the ellipse table of its Gaussians."""
    sizes, peaks = gaussians(plane, shapes)
    peaks = np.einsum("ngc,nc->ng", peaks, fluxes)
    return ellipses.table(shapes.x[:, None], shapes.y[:, None], PAINTED**2 * sizes, peaks, sizes)


def paint(backend: Backend, plane: Plane, shapes: Shapes, fluxes: np.ndarray) -> Array:
    rows = table(plane, shapes, fluxes)
    return backend.paint(plane.image.shape, rows[rows[..., 2] != 0])
