"""The whole-image operations that every algorithm uses.

An `Array` lives on the device: a C-contiguous float32 image or a boolean mask. The method touches it only through
these operations and through arithmetic, comparison and slicing, which NumPy and CuPy share. A `np.ndarray` is on the
host. No result depends on the number or the order of threads.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

Array = Any
Shape = tuple[int, int]
Point = tuple[float, float]  # x, y

#: Histogram bins are the leading bits of a float32: 64 to an octave, from 2^-44 to 2^20, for each sign.
HISTOGRAM_SHIFT = 17
HISTOGRAM_FIRST = (127 - 44) << 6
HISTOGRAM_BINS = 4096
#: The least sigma, in units of an image's own scatter. Below it lie the rounding errors of float32.
SIGMA_FLOOR = 2e-6


class Spectrum(NamedTuple):
    """The Fourier transform of an image of `shape` that was padded to `padded`."""

    modes: Array
    shape: Shape
    padded: Shape


class ImageOperations(Protocol):
    def upload(self, host: np.ndarray) -> Array:
        """Put an image or mask on the device. Neither side may change it afterwards."""

    def download(self, array: Array) -> np.ndarray:
        """Bring an array to the host."""

    def thin(self, array: Array, step: int) -> Array:
        """Every `step`-th row and column."""

    def count(self, mask: Array) -> int:
        """Of its true pixels."""

    def maximum(self, one: Array, other: Array) -> Array:
        """The greater value at each pixel."""

    def enlarge(self, image: Array, step: int, shape: Shape) -> Array:
        """Undo `thin` by bilinear interpolation."""

    def fill(self, image: Array, valid: Array, mirror: bool) -> Array:
        """Give each masked pixel the value of the nearest valid one, or of its mirror image in that one."""

    def spectrum(self, image: Array, padded: Shape, mirror: bool) -> Spectrum:
        """Pad with repeated or mirrored edges, and transform."""

    def band_pass(self, spectrum: Spectrum, fine: float, coarse: float, step: int, first: Point = (0, 0)) -> Array:
        """G(fine) * image - G(coarse) * image (Eq. 1), at every `step`-th pixel from the position `first`.

        An infinite FWHM subtracts nothing.
        """

    def histograms(self, images: Sequence[Array], valids: Sequence[Array]) -> np.ndarray:
        """Counts of valid pixels by image, sign (positive first) and bin. The last bin holds what is not finite."""

    def sample(self, images: Sequence[Array], x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Bilinear values by image and position. Positions beyond an edge take the edge's value."""
