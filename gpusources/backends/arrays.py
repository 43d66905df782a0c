"""The operations that are the same array code in NumPy and in CuPy."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from types import ModuleType
from typing import Self

import numpy as np

from gpusources.backends import network
from gpusources.backends.protocol import Array, Item, Made, Point, Shape
from gpusources.sky.constants import FWHM_PER_SIGMA

NEGLIGIBLE = 1e-9  # a smaller filter gain is set to zero, which also keeps slow denormal numbers out


class ArrayOperations:
    """The base of both backends. `xp` is the array library."""

    xp: ModuleType
    peaks_at_once: int
    constant: Callable[[np.ndarray], Array]
    download: Callable[[Array], np.ndarray]
    histogram: Callable[[Array, Array], Array]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        """The host lends nothing."""

    def each(self, work: Callable[[Item], Made], items: Sequence[Item], pixels: int) -> list[Made]:
        return [work(item) for item in items]

    def stream(self, work: Callable[[Item], Made], items: Iterable[Item], pixels: int) -> Iterator[Made]:
        return map(work, items)

    def upload(self, host: np.ndarray) -> Array:
        return self.xp.asarray(np.ascontiguousarray(host))

    def thin(self, array: Array, step: int) -> Array:
        return self.xp.ascontiguousarray(array[::step, ::step])

    def count(self, mask: Array) -> int:
        return int(self.xp.count_nonzero(mask))

    def maximum(self, one: Array, other: Array) -> Array:
        return self.xp.maximum(one, other)

    def histograms(self, images: Sequence[Array], valids: Sequence[Array]) -> np.ndarray:
        return self.gather([self.histogram(image, valid) for image, valid in zip(images, valids, strict=True)])

    def gather(self, arrays: Sequence[Array]) -> np.ndarray:
        return self.download(self.xp.stack(arrays))

    def classify(self, patches: Array, rows: np.ndarray, numbers: np.ndarray, weights: list[np.ndarray]) -> np.ndarray:
        if not len(rows):
            return np.empty((0, 4), np.float32)
        tables = [self.constant(weight) for weight in weights], self.constant(network.DIRECTIONS)
        chosen, numbers = self.upload(rows), self.upload(numbers.astype(np.float32))
        parts = (slice(first, first + self.peaks_at_once) for first in range(0, len(rows), self.peaks_at_once))
        made = [
            network.outputs(self.xp, *tables, self.xp.take(patches, chosen[some], axis=0), numbers[some])
            for some in parts
        ]
        return self.download(self.xp.concatenate(made, 0))

    def pick(self, array: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
        return self.xp.take(self.xp.take(array, self.upload(rows), axis=0), self.upload(columns), axis=1)


def between_nodes(length: int, count: int, step: int, first: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return, for each pixel of a line, the nodes before and after it, and the weight of the one after it."""
    place = np.clip((np.arange(length) - first) / step, 0, count - 1)
    before = place.astype(np.uint32)
    after = np.minimum(before + 1, count - 1)
    return before, after, (place - before).astype(np.float32)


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
    rows, columns = (
        np.array([_gains(length, step, real, fwhm) for fwhm in (fine, coarse)])
        for length, real in zip(padded, (False, True), strict=True)
    )
    return rows, columns


@lru_cache(maxsize=64)
def _gains(length: int, step: int, real: bool, fwhm: float) -> np.ndarray:
    """Return one Gaussian's gains along one axis, over `step`."""
    frequency = (np.fft.rfftfreq if real else np.fft.fftfreq)(length // step, step)
    if not math.isfinite(fwhm):
        return np.zeros(len(frequency))
    steepness = 2 * fwhm * abs(fwhm) * (np.pi / FWHM_PER_SIGMA) ** 2
    gains = np.exp(-steepness * frequency**2)
    return np.where(gains > NEGLIGIBLE, gains, 0) / step


@lru_cache(maxsize=64)
def shift_factors(padded: Shape, step: int, first: Point) -> list[np.ndarray]:
    """The phases, by row and by column of those modes, that make the grid start at `first`.

    On a grid that is thinned or shifted the highest modes have no opposite ones, so they are left out. The inverse real
    transform is defined only for what is then left, which is Hermitian.
    """
    frequencies = np.fft.fftfreq(padded[0] // step, step), np.fft.rfftfreq(padded[1] // step, step)
    factors = []
    for frequency, shift in zip(frequencies, first[::-1], strict=True):
        kept = (abs(frequency) * step < 0.5 - 1e-9) | (step == 1 and shift == 0)
        factors.append((np.exp(2j * np.pi * frequency * shift) * kept).astype(np.complex64))
    return factors


def thinned(shape: Shape, step: int, first: Point = (0, 0)) -> Shape:
    """The shape of an image's every `step`-th pixel, from the position `first`."""
    return max(int((shape[0] - 1 - first[1]) // step), 0) + 1, max(int((shape[1] - 1 - first[0]) // step), 0) + 1
