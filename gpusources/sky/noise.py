"""How a band's noise varies over the working grid."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

_RING = np.r_[0, np.exp(2j * np.pi * np.arange(6) / 6)]


@dataclass(frozen=True, eq=False)
class NoiseMap:
    """The noise over its typical value, at every `step`-th pixel of a window of the working grid. It has no gaps."""

    values: np.ndarray  # float32
    step: int

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return its bilinear values at positions on the grid."""
        return ndimage.map_coordinates(self.values, np.array([y, x]) / self.step, order=1, mode="nearest")

    def around(self, x: np.ndarray, y: np.ndarray, radius: float) -> np.ndarray:
        """Return its root mean square within a radius of each position: smoothing mixes in a noisier neighbourhood."""
        points = (x + 1j * y)[:, None] + radius * _RING
        return np.sqrt((self.at(points.real, points.imag).astype(float) ** 2).mean(axis=1))


def noisiest(maps: list[NoiseMap | None]) -> NoiseMap | None:
    """Return the noise of an image that is made from several: at each place the greatest. None is even noise."""
    uneven = sorted(filter(None, maps), key=lambda item: item.step)
    if not uneven:
        return None
    finest, *others = uneven
    x, y = np.meshgrid(*(finest.step * np.arange(length) for length in finest.values.shape[::-1]))
    greatest = np.maximum.reduce([finest.values, *(item.at(x, y) for item in others)])
    return NoiseMap(greatest if all(maps) else np.maximum(greatest, 1), finest.step)
