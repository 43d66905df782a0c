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

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

Array = Any
Item = TypeVar("Item")
Made = TypeVar("Made")
Shape = tuple[int, int]
Point = tuple[float, float]  # x, y

#: Histogram bins are the leading bits of a float32: 64 to an octave, from 2^-44 to 2^20, for each sign.
HISTOGRAM_SHIFT = 17
HISTOGRAM_FIRST = (127 - 44) << 6
HISTOGRAM_BINS = 4096
MEDIAN_SIZE = 21
#: Steps (down, right) of the background's interpolation.
DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
#: The weight of a direction with one end on an edge: it counts only where no other has two ends.
ONE_SIDED = 1e-6
#: With this, a profile of negative wing follows the column density of a Bonnor-Ebert sphere.
CUSP = 2.0
#: The derivative by the wing is a difference over this step.
WING_STEP = 0.05
#: A peak is measured on RINGS circles of RING_POINTS points, and in ZONES zones of ZONE_POINTS pixels.
RINGS, RING_POINTS, ZONES, ZONE_POINTS = 4, 16, 3, 256
#: A row of `Backend.peaks`: the offset (x, y) from the nearest pixel, the height, the share of the first zone that has
#: data, that pixel (x, y), the sigmas, and the rings.
PEAK_PIXEL, PEAK_SIGMAS = 4, 6
PEAK_RINGS = PEAK_SIGMAS + ZONES
PEAK_COLUMNS = PEAK_RINGS + RINGS * RING_POINTS
SIGMA_ROUNDS = 3
#: In pixels. It is over a half, so that a slanting ridge has no gaps.
CREST_REACH = 0.6
#: The least sigma, in units of an image's own scatter. Below it lie the rounding errors of float32.
SIGMA_FLOOR = 2e-6
#: A fit sees STAMP x STAMP blocks of pixels.
STAMP = 16
#: Its parameters: the peaks of the profile and of a point source within it, the logarithm of the profile's mean FWHM,
#: its wing, its offset from the stamp's centre, and its two ellipticities.
AMPLITUDE, POINT, LOG_WIDTH, WING, SHIFT_X, SHIFT_Y, PLUS, CROSS = range(8)
PARAMETERS = 8
#: A step changes no shape parameter by more than this, and no position by more than this many widths.
LONGEST_STEP = 0.3
#: A source at rest moves again when a neighbour changes by this many tolerances.
WAKING = 3.0
#: One source in one image, as `Backend.fit` takes it. kernels/fit.cu has the same layout.
FIT_PROBLEM = np.dtype(
    [(name, "f4", PARAMETERS) for name in ("start", "mean", "precision", "low", "high")]
    + [("centre", "f4", 2), *((name, "f4", 3) for name in ("window", "beam", "smoothness"))]
    + [(name, "f4") for name in ("block", "error", "damping")]
)
#: And as it returns it: the covariance is that of the first four parameters, and the variance that of the others.
FIT_SOLUTION = np.dtype(
    [("value", "f4", PARAMETERS), ("step", "f4", PARAMETERS), ("covariance", "f4", (4, 4)), ("variance", "f4", 4)]
    + [(name, "f4") for name in ("change", "damping", "rms")]
)
#: A dust fit stays between these inverse temperatures, in 1/K, and takes this many steps.
LEAST_COLDNESS, MOST_COLDNESS, DUST_STEPS = 1 / 60, 1 / 5, 7


class Spectrum(NamedTuple):
    """The Fourier transform of an image of `shape` that was padded to `padded`."""

    modes: Array
    shape: Shape
    padded: Shape


class Pattern(NamedTuple):
    """Where the surroundings of a peak are read, as offsets (x, y) in pixels."""

    rings: np.ndarray  # float32
    zones: np.ndarray  # int32, by zone
    softness: np.ndarray  # float32, by zone: k, and the mean of v^2 / (v^2 + k) for a unit normal v
    lattice: tuple[int, int, int]  # the first node (x, y), which is not beyond pixel (0, 0), and the spacing


class Neighbours(NamedTuple):
    """Row n has the neighbours `members[starts[n]:starts[n + 1]]`. Both are int32."""

    starts: np.ndarray
    members: np.ndarray


class Backend(Protocol):
    """A device that can run the method."""

    name: str

    def free_memory(self) -> float | None:
        """Bytes that the device has left, or None if it uses the host's memory."""

    def __enter__(self) -> "Backend":
        """Work on the device happens inside `with`."""

    def __exit__(self, *details: object) -> None:
        """Give back what was borrowed from the process."""

    def each(self, work: Callable[[Item], Made], items: Sequence[Item], pixels: int) -> list[Made]:
        """The work on each item, which takes images of so many `pixels`. Several may run at once, in other threads."""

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

    def band_pass(self, spectrum: Spectrum, fine: float, coarse: float, step: int, first: Point = (0, 0)) -> Array:
        """G(fine) * image - G(coarse) * image (Eq. 1), at every `step`-th pixel from the position `first`.

        An infinite FWHM subtracts nothing.
        """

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

    def peaks(self, image: Array, valid: Array, pattern: Pattern, cut: float, places: np.ndarray) -> np.ndarray:
        """Rows of PEAK_COLUMNS for the `places` (x, y), and then for the local maxima in row order.

        A maximum needs data all round its first ring, and a height of `cut` times the last sigma.
        A zone's sigma s makes the mean of v^2 / (v^2 + k s^2) that of a normal law, so bright neighbours hardly
        count. Masked and constant areas are left out, and it is SIGMA_FLOOR if there is nothing else. The last zone
        is read round the nodes of the lattice, and interpolated: a node counts by the pixels that it had.
        """

    def opening(self, image: Array, segments: np.ndarray) -> Array:
        """At each pixel, the highest level that some segment through it stays above.

        `segments` has int32 offsets (x, y), by direction, each with its opposite. Edges are repeated.
        """

    def crests(self, image: Array, valid: Array) -> Array:
        """The positive pixels that lie on a ridge, and 0 elsewhere.

        A pixel does if the quadratic through its neighbours curves down, and across its steepest curvature has its
        top within CREST_REACH of the pixel. Those on the border do not.
        """

    def fit(
        self,
        images: Sequence[Array],
        valids: Sequence[Array],
        problems: np.ndarray,
        neighbours: Neighbours,
        iterations: int,
        tolerance: float,
    ) -> np.ndarray:
        """Solve FIT_PROBLEMs, by image and source, into FIT_SOLUTIONs. `neighbours` counts their flattened rows.

        Each is a profile and a point source on a plane, in a stamp of blocks with the weight w = 1 - q^2 of its
        window. The cost is the sum of w r^2, plus that of w g' M g, where M is the matrix `smoothness` and g is the
        slope of r from a block to two that are beside it, as the mean over the corners of each square of four blocks,
        with its least w. It is scaled so that the amplitude alone would have `error`. Priors are Gaussian, with bounds.
        All take damped Gauss-Newton steps together, each with its neighbours' last models subtracted. One rests
        while its own and its neighbours' changes are under `tolerance` errors.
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

    def median_deviation(self, image: Array, valid: Array, step: int) -> Array:
        """The 21x21 median of the 3x3 standard deviation, at every `step`-th pixel; 0 where no pixel is valid."""

    def fit_dust(self, images: Sequence[Array], bands: np.ndarray) -> tuple[Array, Array]:
        """The inverse temperature u and the column N that best give each pixel's values as N gain / expm1(c u).

        `bands` has a row (c, gain, weight) per image, and the weights are of the relative residuals. N is 0 where a
        value is not positive, or u ends on a limit.
        """

    def dust_column(self, image: Array, coldness: Array, c: float, gain: float) -> Array:
        """The column N that gives the image at the inverse temperature `coldness`."""
