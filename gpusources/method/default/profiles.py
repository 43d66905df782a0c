"""What a source looks like in a band: the model of `FitOperations`, as sums of Gaussians on the host.

Throughout, `fluxes` has the shape (sources, 2): the flux of the body, and that of the point within it.
"""

from dataclasses import replace

import numpy as np

from gpusources.backends.protocol import Array, Backend
from gpusources.backends.protocol.fits import PROFILE, PROFILE_PARTS
from gpusources.method import ellipses
from gpusources.method.data import Plane, Shapes
from gpusources.sky.beams import BeamParts
from gpusources.sky.constants import GAUSSIAN_AREA

PAINTED = 3.4  # FWHM: the full axis within which a Gaussian is drawn. It holds all but 0.03% of the flux.


def gaussians(beam: BeamParts, shapes: Shapes) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gaussians whose sum is each source under a beam.

    They are the body's four under the beam's core, the body under the beam's other parts, and the point under all.

    Returns
    -------
    sizes : (sources, gaussians, 2, 2) array
        The size matrices, in square pixels.
    peaks : (sources, gaussians, 2) array
        The peak of each Gaussian for a unit flux of the body, and for one of the point, in 1 / pixel.
    """
    core, count = beam.shares[0], len(beam.shares)
    multiples = np.r_[PROFILE[0], np.ones(count - 1), np.zeros(count)]
    beams = np.concatenate([beam.sizes[[0] * PROFILE_PARTS], beam.sizes[1:], beam.sizes])
    sizes = multiples[:, None, None] * shapes.model[:, None] + beams
    fluxes = np.zeros((*sizes.shape[:2], 2))
    fluxes[:, :PROFILE_PARTS, 0] = core * PROFILE[1] + min(core, 1) * shapes.profile @ PROFILE[2:]
    fluxes[:, PROFILE_PARTS:-count, 0] = beam.shares[1:]
    fluxes[:, -count:, 1] = beam.shares
    areas = GAUSSIAN_AREA * np.sqrt(ellipses.determinant(sizes))
    return sizes, fluxes / areas[..., None]


def peak_per_flux(plane: Plane, shapes: Shapes) -> np.ndarray:
    """Return each source's peak for a unit flux of its body, and for one of its point."""
    return gaussians(plane.beam_parts, shapes)[1].sum(axis=1)


def mixture(fluxes: np.ndarray) -> np.ndarray:
    """Return the shares of the body and the point in each flux. A source with no flux counts as all body."""
    total = fluxes.sum(axis=1, keepdims=True)
    return np.where(total > 0, fluxes / np.maximum(total, 1e-300), [1, 0])


def wing_factor(plane: Plane, shapes: Shapes, fluxes: np.ndarray) -> np.ndarray:
    """Return each source's flux over that which would give the same peak if the beam were a Gaussian of its FWHM."""
    plain = replace(plane, real_beam=None)
    under_gaussian, under_beam = ((mixture(fluxes) * peak_per_flux(one, shapes)).sum(axis=1) for one in (plain, plane))
    return under_gaussian / under_beam


def flux_within(plane: Plane, shapes: Shapes, fluxes: np.ndarray, ellipse: np.ndarray) -> np.ndarray:
    """Return each source's flux within an ellipse of about its own form, given as a size matrix."""
    sizes, peaks = gaussians(plane.blurred_beam_parts, shapes)
    squares = ellipses.width(sizes) ** 2
    shares = 1 - np.exp2(-(ellipses.width(ellipse)[:, None] ** 2) / squares)
    return (np.einsum("ngc,nc->ng", peaks, fluxes) * GAUSSIAN_AREA * squares * shares).sum(axis=1)


def half_maximum(plane: Plane, shapes: Shapes, fluxes: np.ndarray) -> np.ndarray:
    """Return the size matrix of each source at half of its peak, found by bisection along the body's axes."""
    sizes, peaks = gaussians(plane.beam_parts, shapes)
    peaks = np.einsum("ngc,nc->ng", peaks, mixture(fluxes))
    major, _, angle = ellipses.axes(shapes.model + plane.beam_size)
    turns = (angle + np.array([[0], [np.pi / 2]]))[..., None]
    steepness = ellipses.distance_squared(sizes, np.cos(turns) / 2, np.sin(turns) / 2)
    fwhm = np.array([major, major])
    for step in 0.5 ** np.arange(1, 13):
        level = (peaks * np.exp2(-steepness * fwhm[..., None] ** 2)).sum(axis=-1)
        above = level > peaks.sum(axis=-1) / 2
        fwhm += np.where(above, step, -step) * major
    return ellipses.from_eigen(fwhm[0] ** 2, fwhm[1] ** 2, angle)


def table(beam: BeamParts, shapes: Shapes, fluxes: np.ndarray) -> np.ndarray:
    """Return, for each source, the ellipse table of its Gaussians under a beam."""
    sizes, peaks = gaussians(beam, shapes)
    peaks = np.einsum("ngc,nc->ng", peaks, fluxes)
    return ellipses.table(shapes.x[:, None], shapes.y[:, None], PAINTED**2 * sizes, peaks, sizes)


def residual(backend: Backend, plane: Plane, shapes: Shapes, fluxes: np.ndarray) -> Array:
    """Return a plane's image less the sources."""
    rows = table(plane.blurred_beam_parts, shapes, -fluxes)
    with_light = rows[rows[..., 2] != 0]
    return backend.paint(plane.image.shape, plane.lattice.ellipses(with_light), plane.image)
