"""The whole-image operations that the method asks of a device.

An `Array` lives on the device: a C-contiguous float32 image or a boolean mask. The method touches it only through
these operations and through arithmetic, comparison and slicing, which NumPy and CuPy share. A `np.ndarray` is on the
host. No result depends on the number or the order of threads.

An *ellipse table* is a host float64 array with one row per source: x, y, amplitude, the shape (a, b, c), the limit
(a, b, c) and the wing w. Each triple is a form q = a dx^2 + 2 b dx dy + c dy^2. The shape's q is 1 at half maximum, and
a pixel belongs to the source where the limit's q is at most 1. The profile is (1 + w s q)^(-1/w), with s such that it
is 1/2 at q = 1: the Moffat function of Eq. 14 for w = 0.1, and a Gaussian for w = 0. For w < 0 it ends at a finite
radius, and is divided by sqrt(1 - CUSP w q): these are the shapes of a Bonnor-Ebert sphere, as it outgrows the beam.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

Array = Any
Shape = tuple[int, int]

#: Histogram bins are the leading bits of a float32: 64 to an octave, from 2^-44 to 2^20, for each sign.
HISTOGRAM_SHIFT = 17
HISTOGRAM_FIRST = (127 - 44) << 6
HISTOGRAM_BINS = 4096
MEDIAN_SIZE = 21
#: Steps (down, right) of the background's interpolation.
DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
#: The weight of a direction with one end on an edge: it counts only where no other has two ends.
ONE_SIDED = 1e-6
#: Terms of a fit: amplitude, x, y, the shape's a, b and c, the wing, a plane (1, dx, dy), and last the data.
FIT_TERMS = 11
#: With this, a profile of negative wing follows the column density of a Bonnor-Ebert sphere.
CUSP = 2.0
#: The derivative by the wing is a difference over this step.
WING_STEP = 0.05
#: A fit averages blocks of pixels, so that its window keeps at least this many samples along its minor semi-axis.
FIT_SAMPLES = 8
#: Local sigma is the mean over (2 SIGMA_REACH + 1)^2 cells, less those above SIGMA_CLIP times that mean.
SIGMA_REACH = 5
SIGMA_CLIP = 1.7
SIGMA_ROUNDS = 4
#: Quiet sigma is the harmonic mean of the variance over (2 QUIET_REACH + 1)^2 cells. Those below DEAD_CELL
#: times the local sigma are left out: a patch that was filled with a constant would rule the mean.
QUIET_REACH = 10
DEAD_CELL = 0.1
#: Directions, over half a turn, in which a peak is compared with its surroundings.
RING_DIRECTIONS = 16
#: A dust fit stays between these inverse temperatures, in 1/K, and takes this many steps.
LEAST_COLDNESS, MOST_COLDNESS, DUST_STEPS = 1 / 60, 1 / 5, 7


class Spectrum(NamedTuple):
    """The Fourier transform of an image of `shape` that was padded to `padded`."""

    modes: Array
    shape: Shape
    padded: Shape


class Cells(NamedTuple):
    """Squares of `size` pixels. Pixel (0, 0) is at row `top` and column `left` of the first one."""

    size: int
    top: int = 0
    left: int = 0

    def cover(self, shape: Shape) -> Shape:
        """Rows and columns of cells that cover an image."""
        return -(-(shape[0] + self.top) // self.size), -(-(shape[1] + self.left) // self.size)


class Backend(Protocol):
    """A device that can run the method."""

    name: str

    def free_memory(self) -> float | None:
        """Bytes that the device has left, or None if it uses the host's memory."""

    def __enter__(self) -> "Backend":
        """Work on the device happens inside `with`."""

    def __exit__(self, *details: object) -> None:
        """Give back what was borrowed from the process."""

    def upload(self, host: np.ndarray) -> Array:
        """Put an image or mask on the device. Neither side may change it afterwards."""

    def download(self, array: Array) -> np.ndarray:
        """Bring an array to the host."""

    def thin(self, array: Array, step: int) -> Array:
        """Every `step`-th row and column."""

    def maximum(self, one: Array, other: Array) -> Array:
        """The greater value at each pixel."""

    def enlarge(self, image: Array, step: int, shape: Shape) -> Array:
        """Undo `thin` by bilinear interpolation."""

    def fill(self, image: Array, valid: Array, mirror: bool) -> Array:
        """Give each masked pixel the value of the nearest valid one, or of its mirror image in that one."""

    def spectrum(self, image: Array, padded: Shape, mirror: bool) -> Spectrum:
        """Pad with repeated or mirrored edges, and transform."""

    def band_pass(self, spectrum: Spectrum, fine: float, coarse: float, step: int) -> Array:
        """G(fine) * image - G(coarse) * image at every `step`-th pixel (Eq. 1). An infinite FWHM subtracts nothing."""

    def histograms(self, images: Sequence[Array], valids: Sequence[Array]) -> np.ndarray:
        """Counts of valid pixels by image, sign (positive first) and bin. The last bin holds what is not finite."""

    def clean(self, image: Array, valid: Array, threshold: float, smallest: int) -> Array:
        """Zero all but the 4-connected clusters of at least `smallest` valid pixels at or above a threshold > 0."""

    def combine(self, cleans: Sequence[Array], factors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rising flat indices of the pixels that any clean image has, and two sums there (Eqs. 6 and 8).

        `factors` has a row (threshold, gain, weight) per image. The sums are of gain * (value - threshold) and of
        weight * value, over the images that have the pixel.
        """

    def sample(self, images: Sequence[Array], x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Bilinear values by image and position. Positions beyond an edge take the edge's value."""

    def cell_power(self, image: Array, valid: Array, cells: Cells) -> Array:
        """Two planes of cells: the sum of the squares of their valid pixels, and their count."""

    def local_sigma(self, power: Array, least: float, floor: float) -> tuple[Array, Array]:
        """Local and quiet sigma round each cell, from the rms, at least `floor`, of cells with `least` pixels or more.

        Where there is no such cell, they are 1e30.
        """

    def peaks(self, image: Array, valid: Array, sigma: Array, cells: Cells, radius: float, cut: float) -> np.ndarray:
        """Rows (x, y, value, sigma, prominence), in row order, of the local maxima above `cut` local sigmas.

        The prominence is the least, over directions, by which the peak exceeds the mean of two opposite points at
        `radius`. It is blind to a slope, and zero on a ridge.
        """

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

    def fit_sums(self, image: Array, valid: Array, model: Array, ellipses: np.ndarray) -> np.ndarray:
        """Per source, the FIT_TERMS^2 weighted products of the derivatives of a profile on a plane, and the residual.

        The residual is image - model. The weight is 1 - q^2 of the limit. The derivatives by position, shape
        and wing are those for a unit amplitude.
        """

    def median_deviation(self, image: Array, valid: Array, step: int) -> Array:
        """The 21x21 median of the 3x3 standard deviation, at every `step`-th pixel; 0 where no pixel is valid."""

    def fit_dust(self, images: Sequence[Array], bands: np.ndarray) -> tuple[Array, Array]:
        """The inverse temperature u and the column N that best give each pixel's values as N gain / expm1(c u).

        `bands` has a row (c, gain, weight) per image, and the weights are of the relative residuals. N is 0 where a
        value is not positive, or u ends on a limit.
        """

    def dust_column(self, image: Array, coldness: Array, c: float, gain: float) -> Array:
        """The column N that gives the image at the inverse temperature `coldness`."""
