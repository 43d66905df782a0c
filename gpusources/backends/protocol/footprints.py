"""The operations on the pixels within sources' ellipses (Sect. 2.6).

An *ellipse table* is a host float64 array with one row per source: x, y, amplitude, the shape (a, b, c), the limit
(a, b, c) and the wing w >= 0. Each triple is a form q = a dx^2 + 2 b dx dy + c dy^2. The shape's q is 1 at half
maximum, and a pixel belongs to the source where the limit's q is at most 1. The profile is (1 + w s q)^(-1/w), with s
such that it is 1/2 at q = 1: the Moffat function of Eq. 14 for w = 0.1, and a Gaussian for w = 0.
"""

from typing import Protocol

import numpy as np

from gpusources.backends.protocol.images import Array, Shape

#: Steps (down, right) of the background's interpolation.
DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
#: The weight of a direction with one end on an edge: it counts only where no other has two ends.
ONE_SIDED = 1e-6


class FootprintOperations(Protocol):
    def paint(self, shape: Shape, ellipses: np.ndarray) -> Array:
        """The sum of the sources' profiles."""

    def background(self, image: Array, valid: Array, covered: Array) -> Array:
        """The image with its `covered` pixels interpolated along rows, columns and both diagonals (Sect. 2.6)."""

    def deblend(self, image: Array, valid: Array, total: Array, ellipses: np.ndarray) -> np.ndarray:
        """Per source, of its share of `total` times the image (Eq. 15): the sum, then six moment sums.

        The moments are of 1, dx, dy, dx^2, dx dy and dy^2, over the positive pixels.
        """

    def ring_sums(self, image: Array, usable: Array, ellipses: np.ndarray) -> np.ndarray:
        """Per source, inside the limit and outside the shape, if any: count, sum, sum of squares, and pixels not
        usable.
        """
