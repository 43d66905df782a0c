"""The operations that fit sources. The method takes the steps, from the sums that these give.

A *stamp* is one source in one image: STAMP x STAMP samples on a square lattice round it. Each sample is the mean of
the pixels under a Gaussian whose sigma is SAMPLE_SIGMA spacings.

A *model* is one source in one image too, as a float64 row: x, y, the body's size matrix (xx, xy, yy), its edge and its
cusp, and the fluxes of the body and of a point within it. The body is a sum of concentric Gaussians, with PROFILE's
multiples of that size matrix and the weights plain + edge * by_edge + cusp * by_cusp. A beam is a sum of concentric
Gaussians too. The plain part of a body lies under all of them. What its edge and cusp add has no flux and no width, and
lies under the first alone, with a share of at most 1.
"""

from typing import NamedTuple, Protocol

import numpy as np

from gpusources.backends.protocol.images import Array
from gpusources.sky.beams import MOST_PARTS

STAMP = 8
SAMPLES = STAMP * STAMP
SAMPLE_SIGMA = 0.5  # spacings
SAMPLE_REACH = 2.0  # spacings
#: A sample needs data under this share of its Gaussian.
LEAST_COVER = 0.8
#: Rows: the multiples, and the weights plain, by_edge and by_cusp. With both 0 the body is a Gaussian. An edge of 1
#: gives the column density of a sphere with a flat core a third as wide, much like a critical Bonnor-Ebert sphere. A
#: cusp of -0.5 or 0.5 widens that core to two thirds or narrows it to a fifth. Neither changes flux or moments.
PROFILE = np.array(
    [[0.25, 0.5, 1.0, 1.5], [0.0, 0.0, 1.0, 0.0], [0.32, -1.11, 1.42, -0.63], [0.12, 0.43, -1.16, 0.61]], np.float32
)
PROFILE_PARTS = PROFILE.shape[1]
BEAM_PARTS = MOST_PARTS
MODEL_COLUMNS, LAYOUT_COLUMNS = 9, 3 + 4 * BEAM_PARTS
#: The terms of `stamp_products`: the residual, and the model's derivatives by its two fluxes and by its first seven
#: columns.
RESIDUAL, BODY, POINT, FIRST_SHAPE_TERM, TERMS = 0, 1, 2, 3, 10


class Stamps(NamedTuple):
    """The stamps of a fit, on the device. The first axis of the first three arrays runs over stamps."""

    values: Array  # float32, by sample in row order
    places: Array  # int32, by sample: the sample at whose place it was read, which for a masked one is another
    layout: Array  # float64: the centre (x, y), the spacing, and each part of the beam: its share, xx, xy and yy
    starts: Array  # int32: stamp n holds the models `members[starts[n]:starts[n + 1]]`, of which the first is its own
    members: Array


class FitOperations(Protocol):
    """The sums over stamps from which sources are fitted."""

    def cut_stamps(self, image: Array, valid: Array, lattices: np.ndarray) -> np.ndarray:
        """Return the SAMPLES values round each float64 row (x, y, spacing), with NaN for those that lack data."""

    def stamp_misfits(self, stamps: Stamps, models: np.ndarray, whiteners: Array) -> np.ndarray:
        """Return, by stamp and whitener W, the sum of the squares of r W.

        The row r is the stamp less all its models.
        """

    def stamp_products(
        self, stamps: Stamps, models: np.ndarray, precisions: Array, weights: Array, rows: np.ndarray, terms: int
    ) -> np.ndarray:
        """Return the normal equations X P X' of some stamps, in an array of shape (rows, terms, terms).

        The rows of X are a stamp's first `terms`, sample by sample. P is the weighted sum of the `precisions`.

        Parameters
        ----------
        models : (models, MODEL_COLUMNS) float64 array
            Lengths are in pixels, and fluxes in the image's unit times pixels.
        precisions : (backgrounds, SAMPLES, SAMPLES) float32 array
            The symmetric inverse covariances.
        weights : (stamps, backgrounds) float32 array
            In the image's unit to the power -2.
        rows : (rows,) int32 array
            The stamps that are wanted.
        """
