"""The local maxima of a single scale, and what is measured round them.

Three sigmas describe the fluctuations: the *near* one from 1.5 to 4 widths, the *local* one from 4 to 12, and the
*quiet* one, which the emptiest places within `reach` rule. Every pattern of points is its own mirror image.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gpusources.backends.protocol import (
    PEAK_PIXEL,
    PEAK_RINGS,
    PEAK_SIGMAS,
    RING_POINTS,
    RINGS,
    SIGMA_FLOOR,
    ZONE_POINTS,
    Backend,
    Pattern,
    Point,
)
from gpusources.method.data import Plane, Rows, require_finite
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.scales import Rung, SingleScale

RING_RADII = np.array([0.5, 1.0, 1.5, 2.0])  # widths
NEAR, LOCAL, QUIET = range(3)
#: The k of `Backend.peaks`. The first two sigmas follow the median, and the quiet one the lowest fifth.
SOFTNESS = (0.5, 0.5, 0.06)
LEAST_REACH = 6.0  # widths


@dataclass
class Peaks(Rows):
    """Places in single scales. Heights and sigmas are in the plane's normalised unit."""

    height: np.ndarray
    covered: np.ndarray  # the share of the near zone that has data
    sigmas: np.ndarray
    rings: np.ndarray  # by ring and direction
    width: np.ndarray
    beam: np.ndarray
    tracer: np.ndarray
    excess: np.ndarray  # it is in the cold excess
    host: np.ndarray  # the height there of the sources that were subtracted,
    opposite: np.ndarray  # and of what they left on their other side

    @property
    def prominence(self) -> np.ndarray:
        """The least drop to the mean of two opposite points at half a width. It is 0 along a ridge."""
        return self.height - self.rings[:, 0].reshape(-1, 2, RING_POINTS // 2).mean(axis=1).max(axis=1)


@lru_cache(maxsize=256)
def pattern(rung: Rung, reach: float, anchor: Point) -> Pattern:
    """`reach` is in pixels, and `anchor` in those of the rung's grid."""
    width, farthest = rung.width / rung.step, max(reach, LEAST_REACH * rung.width) / rung.step
    rings = np.outer(RING_RADII * width, np.exp(2j * np.pi * np.arange(RING_POINTS) / RING_POINTS)).ravel()
    order = np.arange(count := ZONE_POINTS // 8)
    turn, share = np.exp(1j * np.pi / 4 * ((order + 0.5) * 0.618034 % 1)), (order * 7 % count + 0.5) / count
    zones = []
    for inner, outer in ((1.5 * width, 4 * width), (4 * width, min(12 * width, farthest)), (farthest / 4, farthest)):
        points = np.sqrt(inner**2 + share * (outer**2 - inner**2)) * turn
        zones.append((np.c_[points, points.conj()][..., None] * [1, 1j, -1, -1j]).ravel())
    means = [1 - math.sqrt(math.pi * k / 2) * math.exp(k / 2) * math.erfc(math.sqrt(k / 2)) for k in SOFTNESS]
    spacing = int(farthest / 4) | 1  # odd, so that an anchor between two pixels can lie midway between two nodes
    left, top = (-(-round(at + spacing / 2 * (at % 1 == 0.5)) % spacing) for at in anchor)
    return Pattern(
        np.c_[rings.real, rings.imag].astype(np.float32),
        np.rint(np.stack([np.real(zones), np.imag(zones)], axis=-1)).astype(np.int32),
        np.c_[SOFTNESS, means].astype(np.float32),
        (left, top, spacing),
    )


def survey(
    backend: Backend, plane: Plane, single: SingleScale, parameters: DefaultParameters, places: np.ndarray, search: bool
) -> tuple[Peaks, Peaks]:
    """The measures at the `places`, and those of the peaks if the scale is to be searched."""
    rung, cut = single.rung, parameters.least_height if search else math.inf
    # In a small map too few points would have data. Whole halvings leave the pattern as it is when a map is trimmed.
    reach = min(parameters.reach * plane.beam, plane.halo)
    reach /= 2 ** max(math.ceil(math.log2(reach / max(plane.image.shape))), 0)
    anchor, places = (np.subtract(at, single.first) / rung.step for at in (plane.anchor, places))
    rows = backend.peaks(single.image, single.valid, pattern(rung, reach, tuple(anchor)), cut, places)
    require_finite(rows, f"a single scale of band {plane.name}")
    x, y = ((rows[:, :2].astype(float) + rows[:, PEAK_PIXEL:PEAK_SIGMAS]) * rung.step + single.first).T
    sigmas = rows[:, PEAK_SIGMAS:PEAK_RINGS].copy()
    for zone in (LOCAL, QUIET):  # in a small map the wider zones may be empty
        sigmas[:, zone] = np.where(sigmas[:, zone] > 1.001 * SIGMA_FLOOR, sigmas[:, zone], sigmas[:, zone - 1])
    facts = np.outer((rung.width, rung.beam, plane.tracer, plane.is_excess, 0, 0), np.ones(len(rows)))
    peaks = Peaks(x, y, rows[:, 2], rows[:, 3], sigmas, rows[:, PEAK_RINGS:].reshape(-1, RINGS, RING_POINTS), *facts)
    return peaks[: len(places)], peaks[len(places) :]


def ring_value(around: Peaks, rows: np.ndarray, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
    """The single scale at offsets from some places, interpolated between their rings."""
    direction = np.arctan2(dy, dx) / (2 * np.pi) * RING_POINTS
    first, part = np.floor(direction).astype(int), (direction % 1)[:, None]
    along = (1 - part) * around.rings[rows, :, first % RING_POINTS] + part * around.rings[
        rows, :, (first + 1) % RING_POINTS
    ]
    radius = np.minimum(np.hypot(dx, dy) / around.width[rows], RING_RADII[-1])
    weights = np.maximum(1 - abs(radius[:, None] - np.r_[0, RING_RADII]) / RING_RADII[0], 0)
    return (np.c_[around.height[rows], along] * weights).sum(axis=1)


def grain(around: Peaks) -> np.ndarray:
    """How far the slopes between the rings share one direction: from 0 for none to 1 for a straight ridge.

    It is a complex number, whose angle is twice that of the slopes.
    """
    rings, radii = around.rings, RING_RADII[:, None]
    outward, onward = np.diff(rings, axis=1) / np.diff(radii, axis=0), np.roll(rings, -1, axis=2) - rings
    onward = (onward[:, 1:] + onward[:, :-1]) / (radii[1:] + radii[:-1]) / (2 * np.sin(np.pi / RING_POINTS))
    slopes = (outward + np.roll(outward, -1, axis=2)) / 2 + 1j * onward
    squares = slopes**2 * np.exp(4j * np.pi * (np.arange(RING_POINTS) + 0.5) / RING_POINTS)
    return squares.sum(axis=(1, 2)) / (abs(squares).sum(axis=(1, 2)) + 1e-30)
