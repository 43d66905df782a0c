"""Iterated thresholds for single-scale images (Sect. 2.3, Eqs. 3-4), read from a histogram.

One pass over the image fills the histogram. Its bins are at most 1.6% wide, and its counts are integers, so every
backend and thread count gives the same thresholds.
"""

import math
from dataclasses import dataclass

import numpy as np

from gpusources.backends.protocol.images import HISTOGRAM_BINS, HISTOGRAM_FIRST, HISTOGRAM_SHIFT, SIGMA_FLOOR
from gpusources.errors import NumericalError
from gpusources.method.paper.parameters import PaperParameters

TOLERANCE = 0.01  # the relative change at which a threshold has converged (Sect. 2.3)
EDGES = ((np.arange(HISTOGRAM_BINS + 1, dtype=np.uint32) + HISTOGRAM_FIRST) << HISTOGRAM_SHIFT).view("f4").astype(float)
_POWERS = np.array([np.diff(EDGES ** (k + 1)) / (k + 1) / np.diff(EDGES) for k in range(5)])  # means over a bin


@dataclass(frozen=True)
class Cut:
    """The threshold of one single scale, and the moments of the pixels that are below it in magnitude."""

    threshold: float
    sigma: float
    factor: float
    skewness: float
    kurtosis: float
    maximum: float  # of all the pixels


class Distribution:
    """The pixel values of one single-scale image."""

    def __init__(self, counts: np.ndarray) -> None:
        if counts[:, -1].any():
            raise NumericalError("A value that is not finite arose in a single-scale image. Please report this.")
        positive, negative = counts.astype(float)
        self._sums = np.zeros((5, HISTOGRAM_BINS + 1))
        np.multiply(_POWERS[0::2], positive + negative, out=self._sums[0::2, 1:])
        np.multiply(_POWERS[1::2], positive - negative, out=self._sums[1::2, 1:])
        np.cumsum(self._sums, axis=1, out=self._sums)
        self.maximum = float(EDGES[np.flatnonzero(counts[0]).max(initial=0)])

    def moments(self, threshold: float) -> tuple[float, float, float]:
        """Return the sigma, skewness and kurtosis of the pixels with a magnitude below the threshold (Eq. 3)."""
        slot = min(max(int(np.searchsorted(EDGES, threshold)) - 1, 0), HISTOGRAM_BINS - 1)
        part = min((threshold - EDGES[slot]) / (EDGES[slot + 1] - EDGES[slot]), 1)
        count, *sums = ((1 - part) * self._sums[:, slot] + part * self._sums[:, slot + 1]).tolist()
        mean, second, third, fourth = (total / max(count, 1) for total in sums)
        variance = second - mean**2
        if variance <= SIGMA_FLOOR**2:
            return SIGMA_FLOOR, 0.0, 0.0
        skewness = (third - 3 * mean * second + 2 * mean**3) / variance**1.5
        kurtosis = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / variance**2 - 3
        return math.sqrt(variance), skewness, kurtosis

    def iterate(self, factor: float) -> Cut:
        """Return the cut that clipping at `factor` sigma reaches, once its threshold changes by less than 1%."""
        threshold = factor * self.moments(math.inf)[0]
        for _ in range(200):
            sigma, skewness, kurtosis = self.moments(threshold)
            previous, threshold = threshold, factor * sigma
            if abs(threshold - previous) < TOLERANCE * previous:
                break
        return Cut(threshold, sigma, factor, skewness, kurtosis, self.maximum)


def shape_limit(contrast: float) -> float:
    """Return the largest skewness and kurtosis allowed, given the first scale's maximum over its sigma (Eq. 4)."""
    return max(2.14 * math.log(contrast + 220) - 11.3, 0.25)


class Cleaner:
    """The thresholds of one band, from its smallest scale to its largest."""

    def __init__(self, parameters: PaperParameters) -> None:
        self.parameters = parameters
        self.factor = self.parameters.first_factor
        self.limit: float | None = None

    def next_cut(self, counts: np.ndarray) -> Cut:
        """Return the cut of the band's next larger scale: n sigma, where n falls until the residual is Gaussian.

        `counts` is the histogram of that scale, of shape (2, HISTOGRAM_BINS). The threshold and the sigma are in the
        plane's normalised unit.
        """
        distribution = Distribution(counts)
        cut = distribution.iterate(self.factor)
        if self.limit is None:
            self.limit = self.parameters.shape_limit or shape_limit(distribution.maximum / cut.sigma)
            return cut
        while max(abs(cut.skewness), cut.kurtosis) > self.limit and self.factor > self.parameters.least_factor:
            self.factor = max(self.factor * self.parameters.factor_step, self.parameters.least_factor)
            cut = distribution.iterate(self.factor)
        return cut
