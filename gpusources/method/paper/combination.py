"""Clean single scales, combined over bands (Sect. 2.4, Eqs. 5-9)."""

import math
from dataclasses import dataclass

import numpy as np

from gpusources.backends.protocol import Array, Backend, Shape
from gpusources.method.paper.cleaning import Cut
from gpusources.method.paper.parameters import PaperParameters

LEAST_CLUSTER = 4


@dataclass(frozen=True)
class Combined:
    """The pixels of one scale that are above the threshold in some band, on a grid thinned by `step`."""

    scale: float
    step: int
    shape: Shape
    index: np.ndarray
    value: np.ndarray  # Eq. 6
    floor: float  # its value at every other pixel
    weighted: np.ndarray  # Eq. 8

    def dense(self, values: np.ndarray, elsewhere: float = 0.0) -> np.ndarray:
        image = np.full(self.shape, elsewhere, np.float32)
        image.ravel()[self.index] = values
        return image


def smallest_cluster(beam: float) -> float:
    """Eq. 5, in pixels."""
    return max(math.pi / 3 * (beam / 2) ** 2, LEAST_CLUSTER)


def turn_on(scale: float, beam: float) -> float:
    """Eq. 7."""
    return min(scale / beam, 1.0) ** 3


class Combiner:
    """Combines the detection bands, whose beams are given by band number."""

    def __init__(self, backend: Backend, beams: dict[int, float], parameters: PaperParameters) -> None:
        self._backend, self._beams, self.parameters = backend, beams, parameters
        self._mean_beam = sum(beams.values()) / len(beams)
        self._maxima = dict.fromkeys(beams, 0.0)

    def takes(self, band: int, scale: float) -> bool:
        return band in self._beams and scale >= self.parameters.least_scale * self._beams[band]

    def clean(self, band: int, image: Array, valid: Array, threshold: float, step: int) -> Array:
        smallest = math.ceil(smallest_cluster(self._beams[band]) / step**2)
        return self._backend.clean(image, valid, threshold, smallest)

    def combine(self, scale: float, step: int, cleans: dict[int, Array], cuts: dict[int, Cut]) -> Combined:
        factors, floor = [], 0.0
        for band in cleans:
            cut = cuts[band]
            if not self._maxima[band] and cut.maximum > cut.threshold:  # Eq. 8 needs the first scale that is not empty
                self._maxima[band] = cut.maximum
            share = turn_on(scale, self._beams[band]) / len(self._beams)
            weight = (self._mean_beam / self._beams[band]) ** self.parameters.weight_exponent / (
                self._maxima[band] or 1.0
            )
            factors.append((cut.threshold, share / cut.threshold, weight))
            floor += share
        images = list(cleans.values())
        index, excess, weighted = self._backend.combine(images, np.array(factors))
        return Combined(scale, step, images[0].shape, index, floor + excess.astype(float), floor, weighted)
