"""The operations that find the peaks of a single scale, and the fluctuations round them."""

from typing import NamedTuple, Protocol

import numpy as np

from gpusources.backends.protocol.images import Array

ZONE_POINTS = 256
SIGMA_ROUNDS = 3
FEW_ZEROS = 8  # so many values of a zone may be under SIGMA_FLOOR by chance, and more mark a constant area


class Zone(NamedTuple):
    """The pixels that give a local sigma."""

    offsets: np.ndarray  # int32: ZONE_POINTS rows (x, y)
    softness: float  # k: the smaller, the more the lowest values rule
    normal: float  # the mean of v^2 / (v^2 + k) for a unit normal v


class PeakOperations(Protocol):
    """The operations of the default preset on whole single scales."""

    def maxima(self, image: Array, valid: Array, least: float) -> np.ndarray:
        """Return the valid local maxima above `least`, in the order of their pixels.

        Each is the top of the quadratic through its neighbours. Those on the border are left out. The array has the
        shape (maxima, 3): x and y in pixels, and the height in the image's unit.
        """

    def local_sigmas(self, image: Array, valid: Array, zone: Zone, pixels: np.ndarray) -> np.ndarray:
        """Return, for each int32 row (x, y) of `pixels`, the sigma in the zone round it and the count behind that.

        The sigma s makes the mean of v^2 / (v^2 + k s^2) that of a normal law, so bright neighbours hardly count.
        Masked and constant areas are left out, and it is SIGMA_FLOOR if there is nothing else.
        """
