"""The operations that are the same array code in NumPy and in CuPy."""

import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Self

import numpy as np

from gpusources.backends.protocol import Array, Item, Made, Point, Shape
from gpusources.sky.constants import FWHM_PER_SIGMA

NEGLIGIBLE = 1e-9  # a smaller filter gain is set to zero, which also keeps slow denormal numbers out


class ArrayOperations:
    """The base of both backends. `xp` is the array library."""

    xp: ModuleType

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        """The host lends nothing."""

    def each(self, work: Callable[[Item], Made], items: Sequence[Item], pixels: int) -> list[Made]:
        return [work(item) for item in items]

    def upload(self, host: np.ndarray) -> Array:
        return self.xp.asarray(np.ascontiguousarray(host))

    def thin(self, array: Array, step: int) -> Array:
        return self.xp.ascontiguousarray(array[::step, ::step])

    def count(self, mask: Array) -> int:
        return int(self.xp.count_nonzero(mask))

    def maximum(self, one: Array, other: Array) -> Array:
        return self.xp.maximum(one, other)

    def enlarge(self, image: Array, step: int, shape: Shape) -> Array:
        for axis in (1, 0):
            below, part = np.divmod(np.arange(shape[axis]), step)
            above = np.minimum(below + 1, image.shape[axis] - 1)
            weight = self.upload(np.expand_dims(part / step, 1 - axis).astype(np.float32))
            low, high = (self.xp.take(image, self.upload(index), axis=axis) for index in (below, above))
            image = low + (high - low) * weight
        return image


def padding(shape: Shape, padded: Shape, mirror: bool) -> list[np.ndarray]:
    """The rows and the columns that make a padded, periodic image.

    Pixel (0, 0) stays first: coarse grids start on it.
    """
    indices = []
    for size, length in zip(shape, padded, strict=True):
        before = (length - size) // 2
        index = np.pad(np.arange(size), (before, length - size - before), "symmetric" if mirror else "edge")
        indices.append(np.roll(index, -before))
    return indices


def filter_factors(padded: Shape, fine: float, coarse: float, step: int) -> tuple[np.ndarray, np.ndarray]:
    """Separable factors of a difference of Gaussians on the modes that a grid thinned by `step` keeps.

    Returns (2, rows) and (2, columns) in float64: the gain is rows[0] x columns[0] - rows[1] x columns[1]. It includes
    the factor 1 / step^2 of the smaller inverse transform.
    """
    factors = []
    for frequency in (np.fft.fftfreq(padded[0] // step, step), np.fft.rfftfreq(padded[1] // step, step)):
        gains = np.zeros((2, len(frequency)))
        for gain, fwhm in zip(gains, (fine, coarse), strict=True):
            if math.isfinite(fwhm):
                gain[:] = np.exp(-2 * (np.pi * frequency * fwhm / FWHM_PER_SIGMA) ** 2)
        factors.append(np.where(gains > NEGLIGIBLE, gains, 0) / step)
    return factors[0], factors[1]


def shift_factors(padded: Shape, step: int, first: Point) -> list[np.ndarray]:
    """The phases, by row and by column of those modes, that make the grid start at `first`.

    On a grid that is thinned or shifted the highest modes have no opposite ones, so they are left out. The inverse real
    transform is defined only for what is then left, which is Hermitian.
    """
    frequencies = np.fft.fftfreq(padded[0] // step, step), np.fft.rfftfreq(padded[1] // step, step)
    factors = []
    for frequency, shift in zip(frequencies, first[::-1], strict=True):
        kept = ~np.isclose(abs(frequency) * step, 0.5) | (step == 1 and shift == 0)
        factors.append((np.exp(2j * np.pi * frequency * shift) * kept).astype(np.complex64))
    return factors


def thinned(shape: Shape, step: int, first: Point = (0, 0)) -> Shape:
    """The shape of an image's every `step`-th pixel, from the position `first`."""
    return max(int((shape[0] - 1 - first[1]) // step), 0) + 1, max(int((shape[1] - 1 - first[0]) // step), 0) + 1
