"""The operations that find filaments."""

from typing import Protocol

import numpy as np

from gpusources.backends.protocol.images import Array

#: In pixels. It is over a half, so that a slanting ridge has no gaps.
CREST_REACH = 0.6


class RidgeOperations(Protocol):
    def opening(self, image: Array, segments: np.ndarray) -> Array:
        """At each pixel, the highest level that some segment through it stays above.

        `segments` has int32 offsets (x, y), by direction, each with its opposite. Edges are repeated.
        """

    def crests(self, image: Array, valid: Array) -> Array:
        """The positive pixels that lie on a ridge, and 0 elsewhere.

        A pixel does if the quadratic through its neighbours curves down, and across its steepest curvature has its
        top within CREST_REACH of the pixel. Those on the border do not.
        """
