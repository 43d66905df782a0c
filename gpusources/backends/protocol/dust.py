"""The operations that turn maps into column densities."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from gpusources.backends.protocol.images import Array

#: A dust fit stays between these inverse temperatures, in 1/K, and takes this many steps.
LEAST_COLDNESS, MOST_COLDNESS, DUST_STEPS = 1 / 60, 1 / 5, 7


class DustOperations(Protocol):
    def fit_dust(self, images: Sequence[Array], bands: np.ndarray) -> tuple[Array, Array]:
        """The inverse temperature u and the column N that best give each pixel's values as N gain / expm1(c u).

        `bands` has a row (c, gain, weight) per image, and the weights are of the relative residuals. N is 0 where a
        value is not positive, or u ends on a limit.
        """

    def dust_column(self, image: Array, coldness: Array, c: float, gain: float) -> Array:
        """The column N that gives the image at the inverse temperature `coldness`."""
