"""Single-scale images by successive unsharp masking (Sect. 2.2, Eqs. 1-2)."""

import math
import operator
from functools import reduce

import numpy as np
from scipy.fft import next_fast_len

from gpusources.backends.arrays import thinned
from gpusources.backends.protocol import Array, Backend, Point, Shape
from gpusources.method.data import Plane

MAX_STEP = 32
#: A single scale has no detail finer than its smaller Gaussian, so a grid with this many samples across that holds it.
SAMPLES_PER_SCALE = 2.5


def grid_step(fine: float, samples: float = SAMPLES_PER_SCALE) -> int:
    """The coarsest grid, a power of two, that holds an image smoothed to the FWHM `fine`."""
    return min(2 ** int(math.log2(max(fine / samples, 1))), MAX_STEP)


def thin_mask(backend: Backend, valid: Array, step: int, first: Point) -> Array:
    """Where a coarse grid that starts at `first` has data in all the pixels that its points touch."""
    rows, columns = thinned(valid.shape, step, first)
    corners = {
        (down(first[1]), across(first[0])) for down in (math.floor, math.ceil) for across in (math.floor, math.ceil)
    }
    parts = [valid[top::step, left::step][:rows, :columns] for top, left in corners]
    return backend.thin(reduce(operator.and_, parts), 1)


def padded_shape(shape: Shape, largest: float) -> Shape:
    """A fast FFT shape with a margin of the largest scale on every side, that every coarse grid divides."""
    rows, columns = (MAX_STEP * next_fast_len(math.ceil((n + 2 * largest) / MAX_STEP), real=True) for n in shape)
    return rows, columns


class Decomposition:
    """One forward FFT, from which any scale is one inverse FFT.

    Masked areas and margins repeat the edge pixels, as in the paper, or mirror the image.
    """

    def __init__(self, backend: Backend, plane: Plane, largest: float, *, mirror: bool, image: Array = None) -> None:
        image = plane.image if image is None else image
        if not plane.complete:
            image = backend.fill(image, plane.valid, mirror)
        self._backend = backend
        self._spectrum = backend.spectrum(image, padded_shape(image.shape, largest), mirror)
        self._valid = {1: plane.valid}

    def between(self, fine: float, coarse: float, step: int = 1, first: Point = (0, 0)) -> Array:
        """The single scale between two FWHM, at every `step`-th pixel from the position `first`."""
        return self._backend.band_pass(self._spectrum, fine, coarse, step, first)

    def smoothed(self, fwhm: float) -> Array:
        return self.between(fwhm, np.inf)

    def valid(self, step: int) -> Array:
        if step not in self._valid:
            self._valid[step] = self._backend.thin(self._valid[1], step)
        return self._valid[step]
