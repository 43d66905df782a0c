"""The operations that find the peaks of single scales, cut a patch round each, and classify the patches.

A *patch* is what lies round one peak, on ANGLES rays at each of the RADII. Each ray has three runs of values, all over
the peak's height and squashed by v / sqrt(1 + |v|): the single scale; the mean of the *context* at this point and the
opposite one, less that at the centre; and half their difference. The context is the map, a little smoothed.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from gpusources.backends.protocol.images import Array, Shape

ZONE_POINTS = 256
SIGMA_ROUNDS = 3
FEW_ZEROS = 8  # so many values of a zone may be under SIGMA_FLOOR by chance, and more mark a constant area

ANGLES = 16
RADII = np.array([0.15, 0.3, 0.5, 0.7, 0.95, 1.25, 1.6, 2.0, 2.5])  # in the peak's widths
RADIUS_COUNT, DROP_RADIUS = len(RADII), 2
RAY_VALUES = 3 * RADIUS_COUNT
CONTEXT_SCALE = 0.25  # the context rises so much more than one single scale does that it is multiplied by this
AROUND_POINTS = 96
#: The mean of ln |v| for a unit normal v.
MEAN_LOG = -0.635
#: The columns of a peak's row.
PEAK_X, PEAK_Y, PEAK_HEIGHT, PEAK_AROUND, PEAK_NOISE, PEAK_DROP, PEAK_CUT, PEAK_SCALE, PEAK_PIXEL = range(9)
PEAK_COLUMNS = 9
MOST_SCALES = 64


def symmetric_points(radii: np.ndarray) -> np.ndarray:
    """Return eight points x + iy for each radius, in a pattern that mirrors and right angles leave as it is."""
    turns = (np.arange(len(radii)) + 0.5) * (np.sqrt(5) - 1) / 2 % 1
    octant = radii * np.exp(1j * np.pi / 4 * turns)
    return (np.c_[octant, octant.conj()][..., None] * [1, 1j, -1, -1j]).ravel()


_RAYS = np.outer(np.exp(2j * np.pi * np.arange(ANGLES) / ANGLES), RADII).ravel()
_POINTS = np.r_[_RAYS, symmetric_points(np.linspace(1.8, 6.0, AROUND_POINTS // 8))]
#: Rows (x, y) in widths: the points of a patch by ray, and then those that give the fluctuations round a peak.
PATTERN = np.c_[_POINTS.real, _POINTS.imag].astype(np.float32)


class Zone(NamedTuple):
    """The pixels that give a local sigma."""

    offsets: np.ndarray  # int32: ZONE_POINTS rows (x, y)
    softness: float  # k: the smaller, the more the lowest values rule
    normal: float  # the mean of v^2 / (v^2 + k) for a unit normal v


class Sigmas(NamedTuple):
    """Local sigmas on a lattice of nodes, on the device."""

    nodes: Array  # float32 (2, rows, columns): each sigma times the count of values that gave it, and that count
    least: Array  # float32 (1,): the least sigma that has any values. It is infinite if there is none.


class PeakSearch(NamedTuple):
    """How one single scale is searched. Lengths are in its own pixels."""

    xx: float  # the symmetric matrix that takes the PATTERN to offsets
    xy: float
    yy: float
    ratio: float  # a place p in the single scale is ratio * p + (left, top) in the context
    left: float
    top: float
    noise_ratio: float  # and likewise among the nodes of the noise
    noise_left: float
    noise_top: float
    least_over_noise: float
    least_drop: float
    least_contrast: float  # of the height over the fluctuations round it


class PeakOperations(Protocol):
    """The operations of the default preset on whole single scales."""

    def peak_table(self, room: int) -> Any:
        """Return an empty table on the device, with room for at least so many peaks and their patches."""

    def add_peaks(
        self, table: Any, single: Array, valid: Array, context: Array, noise: Sigmas, search: PeakSearch
    ) -> None:
        """Add the peaks of the next single scale to a table. The host does not wait for them.

        A peak is a valid local maximum off the border, at the top of the quadratic through its neighbours, that passes
        the search's three limits. It is cut if a point at DROP_RADIUS has no data.

        - Its drop is 1 less the highest mean of two opposite points at DROP_RADIUS, over its height.
        - The fluctuations round it are exp(mean ln |v| - MEAN_LOG), without masked and constant areas.
        - The noise there is the ratio of the bilinear values of the two images of nodes, and no less than their least.
        """

    def peaks_of(self, table: Any) -> tuple[np.ndarray, Array] | None:
        """Return a table's rows, after a wait, with their patches on the device, or None if it had too little room.

        The shapes are (peaks, PEAK_COLUMNS) and (peaks, ANGLES, RAY_VALUES). The order may vary from call to call.
        """

    def classify(self, patches: Array, rows: np.ndarray, numbers: np.ndarray, weights: list[np.ndarray]) -> np.ndarray:
        """Return the `network.outputs` for some `rows` of the patches, each with its `numbers`."""

    def local_sigmas(
        self, image: Array, valid: Array, zone: Zone, first: tuple[int, int], spacing: int, shape: Shape
    ) -> Sigmas:
        """Return the sigma in the zone round each of `shape` pixels that lie `spacing` apart from the pixel `first`.

        The sigma s makes the mean of v^2 / (v^2 + k s^2) that of a normal law, so bright neighbours hardly count.
        Masked and constant areas are left out, and it is SIGMA_FLOOR if there is nothing else.
        """
