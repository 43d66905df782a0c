"""The scales of the default preset, and what a Gaussian looks like in them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpusources.backends.protocol import Array, Backend
from gpusources.method import ellipses
from gpusources.method.data import Plane
from gpusources.method.decomposition import SAMPLES_PER_SCALE, Decomposition
from gpusources.method.lattice import Lattice, grid_step

#: A source's significance varies so slowly with scale that steps of this ratio lose at most 2% of it.
RATIO = math.sqrt(2)
FIRST_SCALE = 1 / RATIO  # beams


@dataclass(frozen=True)
class Scale:
    """One single scale of one band: the difference of the Gaussians `fine` and `coarse`."""

    number: int
    fwhm: float
    beam: float

    @property
    def fine(self) -> float:
        """Return the FWHM of the narrower Gaussian, in pixels."""
        return self.fwhm / math.sqrt(RATIO)

    @property
    def coarse(self) -> float:
        """Return the FWHM of the wider Gaussian, in pixels."""
        return self.fwhm * math.sqrt(RATIO)

    @property
    def width(self) -> float:
        """Return the resolution of the single-scale image, in pixels."""
        return math.hypot(self.fwhm, self.beam)

    def lattice(self, plane: Plane) -> Lattice:
        """Return the coarsest lattice that holds this scale of a plane.

        It runs through the plane's anchor, so a map that is cut or mirrored gives the same samples.
        """
        return lattice_of(plane, grid_step(self.fine * 1.001, SAMPLES_PER_SCALE))

    @property
    def context(self) -> float:
        """Return the FWHM that smooths the map which is read beside this scale. Several scales share one."""
        return self.beam * (0.7 if self.number < 4 else 1.5 * 2.0 ** max((self.number - 5) // 2, 0))


def lattice_of(plane: Plane, step: int) -> Lattice:
    """Return the lattice of this step through a plane's anchor, or the plane's own if that is no finer."""
    if step <= plane.lattice.step:
        return plane.lattice
    return Lattice.of_points(plane.grid_shape, step, (plane.anchor[0] % step, plane.anchor[1] % step))


def response(size: np.ndarray, scale: np.ndarray | float) -> np.ndarray:
    """Return the height that Gaussians of unit peak and the given `size` matrices have in a single scale."""
    area, trace = ellipses.determinant(size), size[..., 0, 0] + size[..., 1, 1]

    def peak_when_smoothed(square: np.ndarray | float) -> np.ndarray:
        return np.sqrt(area / (area + square * (trace + square)))

    return peak_when_smoothed(scale**2 / RATIO) - peak_when_smoothed(scale**2 * RATIO)


def scales_of(beam: float, max_size: float) -> list[Scale]:
    """Return scales that meet without gaps, from below the beam up to the maximum size."""
    steps = math.floor(math.log(max_size / (FIRST_SCALE * beam), RATIO) + 1e-6)
    count = max(steps, 1) + 1
    return [Scale(number, FIRST_SCALE * beam * RATIO**number, beam) for number in range(count)]


@dataclass(frozen=True)
class SingleScale:
    """A scale's image and mask."""

    scale: Scale
    lattice: Lattice
    image: Array
    valid: Array
    parts: Decomposition  # from which it came


def single_scales(
    backend: Backend, plane: Plane, image: Array = None, within: tuple[float, float] | None = None, stride: int = 1
) -> Iterator[SingleScale]:
    """Yield the single scales of a plane, from the finest on.

    The single scale of the FWHM s is the difference of two smoothings of the image I, by Gaussians G::

        G(s / sqrt(RATIO)) * I - G(s * sqrt(RATIO)) * I

    Edges are mirrored: repeating them draws noise into streaks.

    Parameters
    ----------
    image : float32 array, optional
        An image on the plane's lattice, to be decomposed in place of the plane's own.
    within : (float, float), optional
        Other least and greatest scales, in beams.
    stride : int
        Only every so many scales are made, from the finest on.

    Yields
    ------
    SingleScale
        A float32 image in the plane's normalised unit, on the coarsest lattice that holds it.
    """
    scales = scales_of(plane.beam, plane.max_size)
    if within:
        least, greatest = within
        scales = [scale for scale in scales_of(plane.beam, greatest * plane.beam) if scale.fwhm > least * plane.beam]
    parts = Decomposition(backend, plane, scales[-1].coarse, mirror=True, image=image)
    del image  # its spectrum is all that is needed
    for scale in scales[::stride]:
        lattice = scale.lattice(plane)
        yield SingleScale(scale, lattice, parts.between(scale.fine, scale.coarse, lattice), parts.valid(lattice), parts)
