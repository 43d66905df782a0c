"""The operations that fit sources. Stamps, weights and steps stay on the device, and the method says when to stop.

A *stamp* is one source in one image: STAMP x STAMP samples on a square lattice round it. Each sample is the mean of
the pixels under a Gaussian whose sigma is SAMPLE_SIGMA spacings.

A *model* is one source in one image too, as a float64 row: x, y, the body's size matrix (xx, xy, yy), its edge and its
cusp, and the fluxes of the body and of a point within it. The body is a sum of concentric Gaussians, with PROFILE's
multiples of that size matrix and the weights plain + edge * by_edge + cusp * by_cusp. A beam is a sum of concentric
Gaussians too. The plain part of a body lies under all of them. What its edge and cusp add has no flux and no width, and
lies under the first alone, with a share of at most 1.

A source's shape is fitted in seven *shape parameters*: x, y, ln FWHM, two ellipticities, the edge and the cusp. With
the size matrix [[xx, xy], [xy, yy]] of its body under a typical beam, FWHM^2 = sqrt(xx yy - xy^2), and the
ellipticities are (xx - yy) / (2 FWHM^2) and xy / FWHM^2. So they are well defined for a point too.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from gpusources.backends.protocol.images import Array, Point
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
#: The terms of a stamp's normal equations: the residual, and the model's derivatives by its two fluxes and by its
#: first seven columns.
RESIDUAL, BODY, POINT, FIRST_SHAPE_TERM, TERMS = 0, 1, 2, 3, 10
SHAPE_PARAMETERS = TERMS - FIRST_SHAPE_TERM
LOG_WIDTH = 2  # among the shape parameters
MODEL_FLUXES = 7  # the first of a model's two columns of fluxes

LEAST_SAMPLES = SAMPLES // 4  # that a stamp needs, to be usable
LEAST_CHANCE = 0.01  # of a background that counts
#: Added to the diagonal of normal equations, as a share of it. Their float32 sums are good to a tenth of this.
REGULARISATION = 1e-5
FLUX_DAMPING = 0.7  # multiplies the steps of a flux each time that they turn back
LONGEST_STEP = 1.0  # scatters of the priors: within this the model is nearly linear
#: A step in shape that turns back multiplies its damping factor by the first, and any other by the second, up to 1.
DAMPING_FALL, DAMPING_RISE = 0.5, 1.3
CLEAR = 1.5  # sigma: from this far above `StepRules.shown`, an image outranks the coarser ones in full
POINT_SPILL = 2.0  # times `StepRules.mismatch`: the share of a point's flux that an inexact beam may lend to its body
#: The bounds of the edge and the cusp. The greatest edge with the least cusp is an evenly bright disc.
LEAST_EDGE, MOST_EDGE, LEAST_CUSP, MOST_CUSP = -0.3, 2.5, -1.3, 1.0

#: The columns of `Fit.notes`.
NOTE_MASKED = 0  # the count of samples without data
NOTE_LEAST_VARIANCE = 1  # what rounding alone would leave in the residual
NOTE_CIRRUS = 2  # the share of its flux's variance that is no noise
NOTE_BODY, NOTE_POINT = 3, 4  # the best fluxes at the present shape, which are never negative
NOTE_SIGNIFICANCE = 5  # of those fluxes. It is negative in a hole.
NOTE_DAMPING, NOTE_LAST_STEP = 6, 7  # of its flux
NOTE_OWN_UNREST, NOTE_UNREST = 8, 9  # how much its last step urges itself, and its neighbours, to take another
NOTE_COLUMNS = 10

#: The columns of a source's row in `step_shapes`. The first three begin a run of SHAPE_PARAMETERS each.
SHAPE_EXPECTED, SHAPE_SCATTER = 0, 7  # the centre and the sigma of the priors
SHAPE_LAST_STEP = 14  # in those sigmas
SHAPE_MOST_SHIFT, SHAPE_MOST_LOG_WIDTH = 21, 22  # its bounds
SHAPE_DAMPING = 23
SHAPE_CHANGE = 24  # the last step, in errors
SHAPE_WIDTH_ERROR = 25  # of ln FWHM, without the prior
SHAPE_TWO_PARTS = 26  # the lesser of the significances of a body and of a point, each in its best observed image
SHAPE_COLUMNS = 27


class StampImage(NamedTuple):
    """An image from which stamps are cut. Its pixels lie `step` apart from the position `first`."""

    image: Array
    valid: Array
    first: Point
    step: int


class Backgrounds(NamedTuple):
    """What a source may lie on, along each array's first axis. These arrays are on the host, and never change.

    Each covariance C of a stamp's samples is scaled to the determinant 1 within the space of its whitener.
    """

    precisions: np.ndarray  # float32: the inverse of C, blind to a plane
    whiteners: np.ndarray  # float32: they take a residual to unit normal values, blind also to what a source explains
    freedom: int  # the count of those values
    log_priors: np.ndarray
    noise: np.ndarray  # the share of a flux's variance that is noise, and so differs from band to band


class Stamps(NamedTuple):
    """The stamps of a fit, on the device. They run over the fitted sources, and for each over the images."""

    values: Array  # float32, by stamp and sample in row order, less their mean
    places: Array  # int32, likewise: the sample at whose place it was read, which for a masked one is another
    layout: Array  # float64, by stamp: the centre (x, y), the spacing, and each part of the beam: its share, xx, xy, yy
    starts: Array  # int32: stamp n holds the models `members[starts[n]:starts[n + 1]]`, of which the first is its own
    members: Array


class Fit(NamedTuple):
    """Stamps, and what their fit has come to. The operations change these arrays in place."""

    stamps: Stamps
    models: Array  # float64 (models, MODEL_COLUMNS), in pixels and in the images' units times pixels
    enveloped: Array  # bool, by stamp: its source may have a point
    notes: Array  # float64 (stamps, NOTE_COLUMNS)
    weights: Array  # float32, by stamp and background: its chance, over the variance that it implies
    normal: Array  # float32 (stamps, TERMS, TERMS): the last normal equations


class Neighbours(NamedTuple):
    """The fitted sources that disturb each other, on the device."""

    starts: Array  # int32: source n has the neighbours `others[starts[n]:starts[n + 1]]`
    others: Array  # int32
    overlaps: Array  # float64, by neighbour and image: from 0 to 1


class StepRules(NamedTuple):
    """What holds for the steps of all sources."""

    outranked: Array  # float64, by image and other image: the share of its weight that the first loses to the other
    observed: Array  # bool, by image: it was not made from the others
    beam_xx: float  # the size matrix of the typical beam
    beam_xy: float
    beam_yy: float
    max_size: float  # the largest FWHM of a body
    shown: float  # the significance below which an image has no weight
    mismatch: float  # how inexact a model is: a step of so many scatters of the priors counts as one error at most


class FitOperations(Protocol):
    """The steps by which sources are fitted. `moving` is a mask by stamp. The host waits for none of them."""

    def cut_stamps(self, images: Sequence[StampImage], layout: Array) -> tuple[Array, Array, Array]:
        """Return the `values` and `places` of the stamps of a `layout`, and their first `Fit.notes`.

        A sample that lacks data repeats the nearest that has some, and the models are read at the place of that one.
        """

    def weigh_stamps(self, fit: Fit, backgrounds: Backgrounds) -> None:
        """Put the weight of each background under each stamp, and the share of cirrus. The fluxes lose their damping.

        With its variance v fitted to the N free values of the residual, a background has a posterior chance q in
        proportion to its prior times v ** (-N / 2). Its weight is q / v, and 0 in a stamp that is not usable.
        """

    def solve_stamps(self, fit: Fit, backgrounds: Backgrounds, moving: Array, terms: int) -> None:
        """Put the normal equations X P X' of the moving stamps, and the best fluxes and significance that they give.

        The rows of X are a stamp's first `terms`, sample by sample. P is the weighted sum of the precisions.
        """

    def relax_fluxes(self, fit: Fit, moving: Array, tolerance: float) -> None:
        """Take the fluxes of the moving stamps toward their best ones. A step of over `tolerance` errors is unrest."""

    def step_shapes(self, fit: Fit, moving: Array, shapes: Array, rules: StepRules) -> Array:
        """Take one damped Gauss-Newton step in the shape of each moving source, with its fluxes following.

        An image in which a source has the significance z gets the weight max(1 - (shown / z) ** 2, 0), times what the
        sharper images leave of that. The same cirrus lies in all images, so the weights sum to 1 at most.

        No beam is exact, so a point with the significance p and the share s of the flux divides its image's weight by
        1 + (mismatch * s * s * p) ** 2. An image that was made from the others has a hole at a warm point, and so no
        weight for an enveloped source.

        Parameters
        ----------
        shapes : (sources, SHAPE_COLUMNS) float64 array
            It is changed in place.

        Returns
        -------
        (sources, images, 3) float64 array
            The flux before the step, the magnitude of its change, and 1 if the source moved.
        """

    def wake(self, fit: Fit, neighbours: Neighbours, tolerance: float) -> Array:
        """Return the stamps whose own unrest, with their neighbours' times their overlaps, is over `tolerance`."""
