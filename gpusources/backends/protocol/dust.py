"""The operations that turn maps into column densities."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from gpusources.backends.protocol.images import Array

#: A dust fit stays between these inverse temperatures, in 1/K, and takes this many steps.
LEAST_COLDNESS, MOST_COLDNESS, DUST_STEPS = 1 / 60, 1 / 5, 7


class DustOperations(Protocol):
    """The fits of a modified blackbody to each pixel."""

    def fit_dust(self, images: Sequence[Array], bands: np.ndarray) -> tuple[Array, Array]:
        """Return images of the inverse temperature u and of the column N that best give each pixel's values.

        The model of a band is N * gain / expm1(c u). N is 0 where a value is not positive, or u ends on a limit.

        Parameters
        ----------
        images : sequence of (rows, columns) arrays
            The intensity of each band, at one resolution.
        bands : (bands, 3) array
            For each image: c = h nu / k in K, the gain, and the weight of its relative residual.

        Returns
        -------
        coldness, column : (rows, columns) arrays
            u is in 1/K. The unit of N is that of the images over that of the gains.
        """

    def dust_column(self, image: Array, coldness: Array, c: float, gain: float) -> Array:
        """Return the column N that gives each pixel's value at the inverse temperature `coldness`."""
