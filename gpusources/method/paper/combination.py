"""Clean single scales, combined over bands (Sect. 2.4, Eqs. 5-9)."""

import math
from dataclasses import dataclass

import numpy as np

from gpusources.backends.protocol import Array, Backend, Later, Shape
from gpusources.backends.protocol.cleaning import Share
from gpusources.method.paper.cleaning import Cut
from gpusources.method.paper.parameters import PaperParameters

LEAST_CLUSTER = 4  # pixels: fewer are noise, however small the beam (Eq. 5)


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
        """Return an image that has the `values` at its pixels, and another value `elsewhere`."""
        image = np.full(self.shape, elsewhere, np.float32)
        image.ravel()[self.index] = values
        return image


def smallest_cluster(beam: float) -> float:
    """Return the fewest pixels that a cluster needs to outlast the cleaning (Eq. 5)."""
    return max(math.pi / 3 * (beam / 2) ** 2, LEAST_CLUSTER)


def turn_on(scale: float, beam: float) -> float:
    """Return the factor by which a band fades in as the scale grows toward its beam (Eq. 7)."""
    return min(scale / beam, 1.0) ** 3


class Combiner:
    """Combines the detection bands, whose beams are given by band number."""

    def __init__(self, backend: Backend, beams: dict[int, float], parameters: PaperParameters) -> None:
        self._backend, self._beams, self.parameters = backend, beams, parameters
        self._mean_beam = sum(beams.values()) / len(beams)
        self._maxima = dict.fromkeys(beams, 0.0)

    def takes(self, band: int, scale: float) -> bool:
        """Return whether a band takes part in the combined images of a scale."""
        return band in self._beams and scale >= self.parameters.least_scale * self._beams[band]

    def _smallest(self, band: int, step: int) -> int:
        """Return the size of a band's smallest cluster, on a grid thinned by `step`."""
        return math.ceil(smallest_cluster(self._beams[band]) / step**2)

    def clean(self, band: int, image: Array, valid: Array, threshold: float, step: int) -> Array:
        """Return a band's clean single scale, as it enters the combined images."""
        return self._backend.clean(image, valid, threshold, self._smallest(band, step))

    def combine(
        self, scale: float, step: int, images: dict[int, Array], valids: dict[int, Array], cuts: dict[int, Cut]
    ) -> Later[Combined] | None:
        """Return, for later, one scale of the bands that take part in it, cleaned and combined, or None if none does.

        Eq. 6 is the mean over bands of turn_on * max(value, threshold) / threshold, which has no unit.

        Parameters
        ----------
        scale : float
            Its FWHM, in pixels of the working grid.
        images, valids, cuts : dicts by band number
            The single scales, each of one shape on a grid thinned by `step`, their masks, and their thresholds.
        """
        bands = [band for band in images if self.takes(band, scale)]
        if not bands:
            return None
        shares, floor = [], 0.0
        for band in bands:
            cut, beam = cuts[band], self._beams[band]
            if not self._maxima[band] and cut.maximum > cut.threshold:  # Eq. 8 needs the first scale that is not empty
                self._maxima[band] = cut.maximum
            part = turn_on(scale, beam) / len(self._beams)
            weight = (self._mean_beam / beam) ** self.parameters.weight_exponent / (self._maxima[band] or 1.0)
            shares.append(Share(cut.threshold, self._smallest(band, step), gain=part / cut.threshold, weight=weight))
            floor += part
        shape = images[bands[0]].shape

        def as_combined(pixels: tuple[np.ndarray, np.ndarray, np.ndarray]) -> Combined:
            index, excess, weighted = pixels
            return Combined(scale, step, shape, index, floor + excess.astype(float), floor, weighted)

        return self._backend.combine([images[b] for b in bands], [valids[b] for b in bands], shares).then(as_combined)
