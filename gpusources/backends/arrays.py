"""The operations that are the same array code in NumPy and in CuPy."""

import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Self

import numpy as np

from gpusources.backends.protocol import FIT_SOLUTION, PEAK_PIXEL, Array, Item, Made, Point, Shape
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
    """The phases, by row and by column of those modes, that make the grid start at `first`."""
    frequencies = np.fft.fftfreq(padded[0] // step, step), np.fft.rfftfreq(padded[1] // step, step)
    return [
        np.exp(2j * np.pi * f * shift).astype(np.complex64) for f, shift in zip(frequencies, first[::-1], strict=True)
    ]


def thinned(shape: Shape, step: int, first: Point = (0, 0)) -> Shape:
    """The shape of an image's every `step`-th pixel, from the position `first`."""
    return max(int((shape[0] - 1 - first[1]) // step), 0) + 1, max(int((shape[1] - 1 - first[0]) // step), 0) + 1


def first_solutions(problems: np.ndarray) -> np.ndarray:
    """The state in which fits start."""
    solutions = np.zeros(problems.shape, FIT_SOLUTION)
    solutions["value"], solutions["damping"], solutions["change"] = problems["start"], problems["damping"], 1e9
    return solutions


def in_row_order(rows: np.ndarray, given: int) -> np.ndarray:
    """Rows of `Backend.peaks`, with all but the first `given` sorted by their nearest pixel."""
    found = rows[given:]
    return np.r_[rows[:given], found[np.lexsort((found[:, 0], found[:, PEAK_PIXEL], found[:, PEAK_PIXEL + 1]))]]


def lattice_shape(shape: Shape, lattice: tuple[int, int, int]) -> Shape:
    """The rows and columns of the nodes that enclose an image."""
    left, top, spacing = lattice
    return (shape[0] - 1 - top) // spacing + 2, (shape[1] - 1 - left) // spacing + 2
