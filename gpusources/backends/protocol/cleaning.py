"""The operations that flatten, clean and combine single scales (Sects. 2.3-2.4 and 2.8)."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from gpusources.backends.protocol.images import Array
from gpusources.backends.protocol.later import Later

MEDIAN_SIZE = 21


class Share(NamedTuple):
    """How one band's single scale is cleaned, and what it adds to the combined images."""

    threshold: float
    smallest: int  # pixels of a cluster
    gain: float
    weight: float


class CleaningOperations(Protocol):
    """The operations of the paper's presets on whole single scales."""

    def clean(self, image: Array, valid: Array, threshold: float, smallest: int) -> Array:
        """Return the image with 0 everywhere but in its clusters of pixels at or above a positive threshold.

        A cluster is 4-connected, and has at least `smallest` valid pixels.
        """

    def combine(
        self, images: Sequence[Array], valids: Sequence[Array], shares: Sequence[Share]
    ) -> Later[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Return, for later, the pixels that `clean` leaves in any image, and two sums over the images that keep each.

        Parameters
        ----------
        images, valids : sequences of (rows, columns) arrays
            One single scale of each band, in its normalised unit, and its mask.
        shares : sequence of Share
            One for each image.

        Returns
        -------
        index : (pixels,) int array
            The rising flat indices.
        excess, weighted : (pixels,) arrays
            The sums of gain * (value - threshold), for Eq. 6, and of weight * value, for Eq. 8.
        """

    def median_deviation(self, image: Array, valid: Array, step: int) -> Array:
        """Return the 21 x 21 median of the 3 x 3 standard deviation, at every `step`-th pixel.

        It is 0 where no pixel is valid.
        """
