"""The operations that take a map from its own pixels to a lattice, and back to its own unit."""

from typing import NamedTuple, Protocol

import numpy as np

from gpusources.backends.protocol.images import Array, Point, Shape

#: The inverse of the cubic B-spline's filter falls by this factor from pixel to pixel.
SPLINE_POLE = -0.2679491924311227
#: After so many pixels it is below the rounding error of float32.
SPLINE_REACH = 12
#: A resampled pixel has data if the bilinear value of the map's mask there is above this.
LEAST_VALID = 0.7


class Mesh(NamedTuple):
    """Where the pixels of a target lie in a source image. Between and beyond its nodes, it is bilinear."""

    nodes: np.ndarray  # float64 (2, rows, columns), at least 2 x 2: the source's x and y. NaN is off the sky.
    origin: Point  # the place of the target's first pixel, counted in nodes
    scale: float  # nodes for each pixel of the target


class ResamplingOperations(Protocol):
    """The operations that change an image's pixels or its unit."""

    def cell_means(
        self, image: Array, step: int, start: tuple[int, int], shape: Shape, offset: float, unit: float
    ) -> tuple[Array, Array]:
        """Return (mean - offset) / unit in square cells of `step` pixels, and the mask of the cells that have data.

        The first cell begins at the column and row `start`, which may lie before the image. NaN pixels are left out.
        A cell has data if over half of its pixels within the image have. The other cells hold 0.
        """

    def restore(self, image: Array, valid: Array, offset: float, unit: float) -> Array:
        """Return image * unit + offset, with NaN where it is not `valid`."""

    def spline(self, image: Array) -> Array:
        """Return the coefficients of the cubic B-spline through the pixels. Beyond the edges they are repeated."""

    def resample(
        self, coefficients: Array, valid: Array, mesh: Mesh, shape: Shape, samples: int
    ) -> tuple[Array, Array]:
        """Return a `spline` on the pixels of a target, and the mask of those that have data.

        Each pixel is the mean of `samples` x `samples` evenly spread points. It has data if its centre lies on the
        source image, where that is `valid`. The other pixels hold 0. Both results have the target's `shape`, and the
        values keep their unit.
        """
