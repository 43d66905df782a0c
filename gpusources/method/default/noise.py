"""The fluctuations of each single scale, from place to place.

Both measures come from the rms in cells of three widths. The *local* sigma is a clipped mean over 11 x 11 cells: what
disturbs a source here. The *quiet* sigma is a harmonic mean over 21 x 21, which the emptiest cells rule: the noise and
cirrus that would be here without the cloud. Cell sums add up across tiles, which a clipping of pixels would not.
"""

from typing import NamedTuple

import numpy as np

from gpusources.backends.protocol import Array, Backend, Cells
from gpusources.method.data import SIGMA_FLOOR, Plane, require_finite
from gpusources.method.default.scales import Rung, SingleScale, ladder, single_scales

LEAST_FILL = 0.25  # of a cell's pixels


class Sigmas(NamedTuple):
    local: Array
    quiet: Array


def sigmas_from_power(backend: Backend, power: Array, rung: Rung, floor: float) -> Sigmas:
    least = min(LEAST_FILL * rung.cell**2, float(power[1].max()))  # a field can be smaller than a cell
    return Sigmas(*backend.local_sigma(power, max(least, 1.0), floor))


class Noise:
    """The sigmas of the planes of one image, whose pixel (0, 0) is at `origin` (row, column) of the field."""

    def __init__(self, backend: Backend, origin: tuple[int, int] = (0, 0)) -> None:
        self.backend, self.origin = backend, origin
        self._known: dict[tuple[Plane, int], Sigmas] = {}

    def cells(self, rung: Rung) -> Cells:
        return Cells(rung.cell, *(start // rung.step % rung.cell for start in self.origin))

    def estimate(self, plane: Plane, single: SingleScale) -> Sigmas:
        power = self.backend.cell_power(single.image, single.valid, self.cells(single.rung))
        return sigmas_from_power(self.backend, power, single.rung, SIGMA_FLOOR)

    def learn(self, plane: Plane, single: SingleScale) -> None:
        """Take the sigmas from a single scale of the plane that is at hand anyway."""
        self._known[plane, single.rung.number] = self.estimate(plane, single)

    def of(self, plane: Plane, rung: Rung) -> Sigmas:
        if (plane, rung.number) not in self._known:
            for single in single_scales(self.backend, plane):
                self.learn(plane, single)
        return self._known[plane, rung.number]

    def at(self, plane: Plane, rung: Rung, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The local and the quiet sigma at positions of the full grid."""
        size, top, left = self.cells(rung)
        u, v = ((position / rung.step + offset + 0.5) / size - 0.5 for position, offset in ((x, left), (y, top)))
        return require_finite(self.backend.sample(self.of(plane, rung), u, v), f"the sigma of band {plane.name}")

    def by_rung(self, plane: Plane, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The local sigma by rung and position."""
        return np.array([self.at(plane, rung, x, y)[0] for rung in ladder(plane.beam, plane.max_size)])
