"""Single-scale images by successive unsharp masking (Sect. 2.2, Eqs. 1-2)."""

import math

from scipy.fft import next_fast_len

from gpusources.backends.protocol import Array, Backend, Shape
from gpusources.method.data import Plane
from gpusources.method.lattice import MAX_STEP, Lattice, move_mask

#: A single scale has no detail finer than its smaller Gaussian, so a grid with this many samples across that holds it.
SAMPLES_PER_SCALE = 2.5
#: All coarse lattices are padded by this share of a tile's halo, so that they share FFT shapes: a GPU plans each anew.
SHARED_MARGIN = 0.25


def padded_shape(shape: Shape, largest: float) -> Shape:
    """Return a fast FFT shape with a margin of the largest scale on every side, that every coarse grid divides."""
    rows, columns = (MAX_STEP * next_fast_len(math.ceil((n + 2 * largest) / MAX_STEP), real=True) for n in shape)
    return rows, columns


class Decomposition:
    """One forward FFT of a plane, or of an `image` in its place, from which any scale is one inverse FFT.

    Masked areas and margins repeat the edge pixels, as in the paper, or mirror the image. Every FWHM is in pixels of
    the working grid. The plane's own blur is counted as a part of it.
    """

    def __init__(self, backend: Backend, plane: Plane, largest: float, *, mirror: bool, image: Array = None) -> None:
        image = plane.image if image is None else image
        if not plane.complete:
            image = backend.fill(image, plane.valid, mirror)
        self._backend, self._lattice, self._blur = backend, plane.lattice, plane.blur
        step = plane.lattice.step
        if step > 1 and math.isfinite(plane.halo):
            largest = max(largest, SHARED_MARGIN * plane.halo)
        rows, columns = padded_shape(plane.grid_shape, largest)
        self._spectrum = backend.spectrum(image, (rows // step, columns // step), mirror)
        self._valid = {plane.lattice: plane.valid}

    def between(self, fine: float, coarse: float, lattice: Lattice | None = None) -> Array:
        """Return the single scale between two FWHM, on the plane's lattice or on a coarser one.

        With Gaussians G and the image I, it is G(fine) * I - G(coarse) * I (Eq. 1). The FWHM are in pixels of the
        working grid. The result is a float32 image of the lattice's shape, in the plane's normalised unit.
        """
        own, lattice = self._lattice, lattice or self._lattice
        fine, coarse = self._left_to_smooth(fine), self._left_to_smooth(coarse)
        first = own.to_nodes(*lattice.first)
        return self._backend.band_pass(self._spectrum, fine, coarse, lattice.step // own.step, first, lattice.shape)

    def _left_to_smooth(self, fwhm: float) -> float:
        """Return the FWHM, in nodes, that takes the plane's own blur to `fwhm`. A negative one undoes a blur."""
        square = fwhm**2 - self._blur
        return math.copysign(math.sqrt(abs(square)), square) / self._lattice.step

    def smoothed(self, fwhm: float, lattice: Lattice | None = None) -> Array:
        """Return the image smoothed by a Gaussian."""
        return self.between(fwhm, math.inf, lattice)

    def valid(self, lattice: Lattice) -> Array:
        """Return the plane's mask on a lattice."""
        if lattice not in self._valid:
            self._valid[lattice] = move_mask(self._backend, self._valid[self._lattice], self._lattice, lattice)
        return self._valid[lattice]
