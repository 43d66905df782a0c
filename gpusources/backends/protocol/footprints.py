"""The operations on the pixels within sources' ellipses (Sect. 2.6).

An *ellipse table* is a host float64 array with one row per source: x, y, amplitude, the shape (a, b, c), the limit
(a, b, c) and the wing w >= 0. Each triple is a form q = a dx^2 + 2 b dx dy + c dy^2. The shape's q is 1 at half
maximum, and a pixel belongs to the source where the limit's q is at most 1. The profile is (1 + w s q)^(-1/w), with s
such that it is 1/2 at q = 1: the Moffat function of Eq. 14 for w = 0.1, and a Gaussian for w = 0.
"""

from typing import Protocol

import numpy as np

from gpusources.backends.protocol.images import Array, Shape
from gpusources.backends.protocol.later import Later

#: Steps (down, right) of the background's interpolation.
DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
#: The weight of a direction with one end on an edge: it counts only where no other has two ends.
ONE_SIDED = 1e-6


class FootprintOperations(Protocol):
    """The operations that draw, split and sum the pixels of ellipses."""

    def paint(self, shape: Shape, ellipses: np.ndarray, onto: Array = None) -> Array:
        """Return an image of the sum of the sources' profiles, added to a copy of the image `onto` if that is given."""

    def blend(self, image: Array, other: Array, weight: Array) -> Array:
        """Return the mean of an image, with the weight 1, and of another, with the `weight` of each pixel."""

    def background(self, image: Array, valid: Array, covered: Array) -> Array:
        """Return the image with its `covered` pixels interpolated along rows, columns and diagonals (Sect. 2.6)."""

    def deblend(self, image: Array, valid: Array, total: Array, ellipses: np.ndarray) -> Later[np.ndarray]:
        """Return, for later, each source's flux and moments in its own share of the image (Eq. 15).

        That share is the source's profile over the `total` of all profiles.

        Parameters
        ----------
        image, valid, total : (rows, columns) arrays
            The background-subtracted image, its mask, and the `paint` of the `ellipses`.

        Returns
        -------
        (sources, 7) array
            The sum, in the image's unit times pixels. Then the sums over its positive pixels, times 1, dx, dy, dx^2,
            dx dy and dy^2 in pixels.
        """

    def ring_sums(self, image: Array, usable: Array, ellipses: np.ndarray) -> Later[np.ndarray]:
        """Return, for later, four sums for each source, over the pixels inside its limit and outside any shape.

        They are the count of usable pixels, their sum, the sum of their squares, and the count of the other pixels.
        """
