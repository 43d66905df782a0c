"""The whole-image operations that every algorithm uses.

An `Array` lives on the device: a C-contiguous float32 image or a boolean mask. The method touches it only through
these operations and through arithmetic, comparison and slicing, which NumPy and CuPy share. A `np.ndarray` is on the
host. No result depends on the number or the order of threads.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpusources.backends.protocol.later import Later

Array = Any
Shape = tuple[int, int]
Point = tuple[float, float]  # x, y

#: Histogram bins are the leading bits of a float32: 64 to an octave, from 2^-44 to 2^20, for each sign.
HISTOGRAM_SHIFT = 17
HISTOGRAM_FIRST = (127 - 44) << 6
HISTOGRAM_BINS = 4096
#: The least sigma, in units of an image's own scatter. Below it lie the rounding errors of float32.
SIGMA_FLOOR = 2e-6
NEGLIGIBLE = 1e-9  # a smaller filter gain is set to zero, which also keeps slow denormal numbers out
MIDWAY = 0.501  # a place lies midway between two pixels if both are within this distance


class Spectrum(NamedTuple):
    """The Fourier transform of an image of `shape` that was padded to `padded`."""

    modes: Array
    shape: Shape
    padded: Shape
    mirror: bool
    image: Array = None  # a backend may keep it, to convolve it directly with narrow Gaussians


class ImageOperations(Protocol):
    """The operations that move, smooth, count and read whole images."""

    def upload(self, host: np.ndarray) -> Array:
        """Return an image or mask on the device. The host's array may share its memory, and must not be changed."""

    def upload_all(self, tables: Sequence[np.ndarray]) -> list[Array]:
        """Return what `upload` gives for each of some small tables, which are sent in one piece."""

    def full(self, shape: tuple[int, ...], value: float, dtype: Any) -> Array:
        """Return a new array on the device that has one value everywhere."""

    def fetch(self, array: Array) -> Later[np.ndarray]:
        """Return, for later, an array of the device on the host."""

    def download(self, array: Array) -> np.ndarray:
        """Return an array of the device on the host, and wait for it."""

    def thin(self, array: Array, step: int) -> Array:
        """Return every `step`-th row and column of an array."""

    def move_mask(self, mask: Array, first: Point, spacing: float, shape: Shape) -> Array:
        """Return a mask at `shape` points that lie `spacing` pixels apart from the position `first`.

        A point is true if all its nearest pixels are: one, or two or four if it lies midway between them.
        """

    def count(self, mask: Array) -> Later[int]:
        """Return, for later, the number of a mask's true pixels."""

    def maximum(self, one: Array, other: Array) -> Array:
        """Return the greater of two images' values at each pixel."""

    def as_bytes(self, image: Array) -> Array:
        """Return an image of counts as uint8. Those above 255 become 255."""

    def enlarge(self, image: Array, step: int, shape: Shape, first: Point = (0, 0)) -> Array:
        """Return the bilinear values of an image whose pixels lie `step` apart from the position `first`.

        Beyond its outer pixels, their values are repeated.
        """

    def fill(self, image: Array, valid: Array, mirror: bool) -> Array:
        """Return the image with each masked pixel set to the nearest valid one, or to its mirror image in that one."""

    def spectrum(self, image: Array, padded: Shape, mirror: bool) -> Spectrum:
        """Return the Fourier transform of an image that is padded with repeated or mirrored edges."""

    def band_pass(self, spectrum: Spectrum, fine: float, coarse: float, step: int, first: Point, shape: Shape) -> Array:
        """Return G(fine) * image - G(coarse) * image (Eq. 1), as a float32 image in the image's own unit.

        Parameters
        ----------
        fine, coarse : float
            The FWHM of the Gaussians G, in pixels. An infinite one subtracts nothing. A negative one undoes a smoothing
            of that size.
        step, first, shape
            The result has `shape` points, which lie `step` pixels apart from the position `first`.
        """

    def histogram(self, image: Array, valid: Array) -> Later[np.ndarray]:
        """Return, for later, the counts of valid pixels, in an array of shape (2, HISTOGRAM_BINS).

        The first axis is the sign, with positive values first. The last bin holds what is not finite.
        """

    def sample(self, images: Sequence[Array], x: np.ndarray, y: np.ndarray) -> Later[np.ndarray]:
        """Return, for later, bilinear values by image or mask, and by position. Beyond an edge they are the edge's."""
