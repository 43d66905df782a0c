"""The operations that are the same array code in NumPy and in CuPy."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from types import ModuleType
from typing import Any, Self

import numpy as np

from gpusources.backends import network
from gpusources.backends.protocol import Array, Item, Later, Made, Point, Shape, Work
from gpusources.backends.protocol.later import side_by_side
from gpusources.sky.constants import FWHM_PER_SIGMA


class ArrayOperations:
    """The base of both backends. `xp` is the array library."""

    xp: ModuleType
    peaks_at_once: int

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        """Give back nothing, as the host lends nothing."""

    def each(self, work: Callable[[Item], Made], items: Sequence[Item], pixels: int) -> list[Made]:
        return [work(item) for item in items]

    def in_turns(self, work: Callable[[Item], Work[Made]], items: Sequence[Item], pixels: int) -> list[Made]:
        return side_by_side([work(item) for item in items])

    def stream(self, work: Callable[[Item], Made], items: Iterable[Item], pixels: int) -> Iterator[Made]:
        return map(work, items)

    def upload(self, host: np.ndarray) -> Array:
        return self.xp.asarray(np.ascontiguousarray(host))

    def upload_all(self, tables: Sequence[np.ndarray]) -> list[Array]:
        return [self.upload(table) for table in tables]

    def constants(self, *tables: np.ndarray) -> list[Array]:
        """Return tables that never change on the device."""
        return list(tables)

    def full(self, shape: tuple[int, ...], value: float, dtype: Any) -> Array:
        return self.xp.full(shape, value, dtype)

    def fetch(self, array: Array) -> Later[np.ndarray]:
        return Later.known(array)

    def download(self, array: Array) -> np.ndarray:
        return self.fetch(array).get()

    def thin(self, array: Array, step: int) -> Array:
        return self.xp.ascontiguousarray(array[::step, ::step])

    def count(self, mask: Array) -> Later[int]:
        return self.fetch(self.xp.count_nonzero(mask)).then(int)

    def maximum(self, one: Array, other: Array) -> Array:
        return self.xp.maximum(one, other)

    def classify(self, patches: Array, rows: np.ndarray, numbers: np.ndarray, weights: list[np.ndarray]) -> np.ndarray:
        if not len(rows):
            return np.empty((0, 4), np.float32)
        directions, *layers = self.constants(network.DIRECTIONS, *weights)
        chosen, numbers = self.upload_all([rows, numbers.astype(np.float32)])
        parts = (slice(first, first + self.peaks_at_once) for first in range(0, len(rows), self.peaks_at_once))
        made = [
            network.outputs(self.xp, layers, directions, self.xp.take(patches, chosen[some], axis=0), numbers[some])
            for some in parts
        ]
        return self.download(self.xp.concatenate(made, 0))


def steepness(fwhm: float) -> float:
    """Return s such that a Gaussian's gain at the frequency f is exp(-s f^2). A negative FWHM undoes a smoothing."""
    return 2 * fwhm * abs(fwhm) * (np.pi / FWHM_PER_SIGMA) ** 2


def thinned(shape: Shape, step: int, first: Point = (0, 0)) -> Shape:
    """Return the shape of an image's every `step`-th pixel, from the position `first`."""
    return max(int((shape[0] - 1 - first[1]) // step), 0) + 1, max(int((shape[1] - 1 - first[0]) // step), 0) + 1
