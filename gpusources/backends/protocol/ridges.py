"""The operations that find filaments."""

from typing import Protocol

import numpy as np

from gpusources.backends.protocol.images import Array

#: In pixels. It is over a half, so that a slanting ridge has no gaps.
CREST_REACH = 0.6


class RidgeOperations(Protocol):
    """The operations that keep what is long in an image, and mark its crests."""

    def opening(self, image: Array, segments: np.ndarray) -> Array:
        """Return, at each pixel, the highest level that some segment through it stays above.

        `segments` is an int32 array of shape (directions, points, 2). It has offsets (x, y) in pixels, each with its
        opposite. Edges are repeated.
        """

    def crests(self, image: Array, valid: Array) -> Array:
        """Return the image with 0 everywhere but in the positive pixels that lie on a ridge.

        A pixel does if the quadratic through its neighbours curves down, and across its steepest curvature has its
        top within CREST_REACH of the pixel. Those on the border do not.
        """
