"""The operations that flatten, clean and combine single scales (Sects. 2.3-2.4 and 2.8)."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from gpusources.backends.protocol.images import Array

MEDIAN_SIZE = 21


class CleaningOperations(Protocol):
    def clean(self, image: Array, valid: Array, threshold: float, smallest: int) -> Array:
        """Zero all but the 4-connected clusters of at least `smallest` valid pixels at or above a threshold > 0."""

    def combine(self, cleans: Sequence[Array], factors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rising flat indices of the pixels that any clean image has, and two sums there (Eqs. 6 and 8).

        `factors` has a row (threshold, gain, weight) per image. The sums are of gain * (value - threshold) and of
        weight * value, over the images that have the pixel.
        """

    def median_deviation(self, image: Array, valid: Array, step: int) -> Array:
        """The 21x21 median of the 3x3 standard deviation, at every `step`-th pixel; 0 where no pixel is valid."""
