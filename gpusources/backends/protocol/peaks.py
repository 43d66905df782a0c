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
    def maxima(self, image: Array, valid: Array, least: float) -> np.ndarray:
        """Rows (x, y, height) of the valid local maxima above `least`, in the order of their pixels.

        Each is the top of the quadratic through its neighbours. Those on the border are left out.
        """

    def local_sigmas(self, image: Array, valid: Array, zone: Zone, pixels: np.ndarray) -> np.ndarray:
        """For int32 `pixels` (x, y), rows of the sigma in the zone round each, and the count of pixels that gave it.

        The sigma s makes the mean of v^2 / (v^2 + k s^2) that of a normal law, so bright neighbours hardly count.
        Masked and constant areas are left out, and it is SIGMA_FLOOR if there is nothing else.
        """
