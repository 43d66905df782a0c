"""Robust sigmas of single scales: over the whole map, and round places in it."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import ndimage
from scipy.special import erfcx, ndtri

from gpusources.backends.protocol import Backend, Point
from gpusources.backends.protocol.images import HISTOGRAM_BINS, HISTOGRAM_FIRST, HISTOGRAM_SHIFT, SIGMA_FLOOR
from gpusources.backends.protocol.peaks import ZONE_POINTS, Zone, symmetric_points
from gpusources.method.data import require_finite
from gpusources.method.default.scales import SingleScale
from gpusources.method.lattice import Lattice
from gpusources.sky.noise import NoiseMap

#: With this `Zone.softness` a local sigma follows the median of the magnitudes, as the whole map's does.
MEDIAN_SOFTNESS = 0.5
#: Of the histograms' bins, carried on over all magnitudes that a band's own unit can have.
_PER_OCTAVE = 1 << (23 - HISTOGRAM_SHIFT)
_EDGES = (np.arange(255 * _PER_OCTAVE, dtype=np.uint32) << HISTOGRAM_SHIFT).view(np.float32).astype(float)


def magnitudes(counts: np.ndarray, unit: float) -> np.ndarray:
    """Return one image's `histograms` as counts of magnitudes that are the same in any `unit`.

    The unit is a power of two. Constant areas are left out.
    """
    require_finite(np.array(np.nan if counts[:, -1].any() else 0.0), "a single scale")
    bins = HISTOGRAM_FIRST + np.arange(HISTOGRAM_BINS)
    moved = np.clip(bins + _PER_OCTAVE * round(math.log2(unit)), 0, len(_EDGES) - 2)
    varies = _EDGES[bins] >= SIGMA_FLOOR
    return np.bincount(moved, counts.sum(axis=0) * varies, len(_EDGES) - 1)


def whole_sigma(counts: np.ndarray) -> float:
    """Return the robust sigma of an image in the band's unit: the median of its `magnitudes` over 0.6745."""
    if not len(filled := np.flatnonzero(counts > 0)):
        return 0.0
    first, end = filled[0], filled[-1] + 1
    below = np.r_[0, np.cumsum(counts[first:end])]
    median = np.interp(below[-1] / 2, below, _EDGES[first : end + 1])
    return float(median / ndtri(0.75))


@lru_cache(maxsize=256)
def disc(radius: float, softness: float) -> Zone:
    """Return a zone of pixels that are spread evenly over a disc, in a pattern that is its own mirror image."""
    count = ZONE_POINTS // 8
    points = symmetric_points(radius * np.sqrt((np.arange(count) + 0.5) / count))
    normal = 1 - math.sqrt(math.pi * softness / 2) * float(erfcx(math.sqrt(softness / 2)))
    return Zone(np.rint(np.c_[points.real, points.imag]).astype(np.int32), softness, normal)


def _zone(single: SingleScale, radius: float, softness: float) -> Zone:
    """Return the disc within which a local sigma is found, halved until it is no larger than the map.

    In a small map too few points would have data. Whole halvings leave the zone as it is when a map is trimmed.
    """
    radius /= single.lattice.step
    halvings = max(math.ceil(math.log2(radius / max(single.image.shape))), 0)
    return disc(radius / 2**halvings, softness)


class SigmaMap:
    """The sigma within `radius` pixels, found on a lattice through the `anchor` and interpolated."""

    def __init__(
        self, backend: Backend, single: SingleScale, radius: float, anchor: Point, softness: float = MEDIAN_SOFTNESS
    ) -> None:
        self._lattice = single.lattice
        # The spacing is odd, so that an anchor between two pixels can lie midway between two nodes.
        self._spacing = spacing = int(radius / single.lattice.step / 2) | 1
        anchors = single.lattice.to_nodes(*anchor)
        on_a_node = [round(at + spacing / 2) if at % 1 == 0.5 else round(at) for at in anchors]
        self._first = [-(-node % spacing) for node in on_a_node]  # the last node at or before the image's start
        columns, rows = (
            len(range(at, n + spacing, spacing)) for at, n in zip(self._first, single.image.shape[::-1], strict=True)
        )
        zone, first = _zone(single, radius, softness), (self._first[0], self._first[1])
        self.on_device = backend.local_sigmas(single.image, single.valid, zone, first, spacing, (rows, columns))
        self._backend = backend

    @cached_property
    def _nodes(self) -> np.ndarray:
        """Return the weighted sigmas and the weights on the host."""
        return require_finite(self._backend.download(self.on_device.nodes), "a single scale").astype(float)

    @property
    def least(self) -> float:
        """Return the least sigma of any node that has data."""
        weighted, weight = self._nodes[:, self._nodes[1] > 0]
        return float((weighted / weight).min()) if weight.size else SIGMA_FLOOR

    def placing(self, lattice: Lattice) -> tuple[float, float, float]:
        """Return the ratio and the two offsets that take a place on a lattice to one among the nodes."""
        left, top = (np.array(self._lattice.to_nodes(*lattice.first)) - self._first) / self._spacing
        return lattice.step / self._lattice.step / self._spacing, float(left), float(top)

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the sigma at pixels (x, y) of the working grid. Each node counts by the valid pixels that it had."""
        column, row = self._lattice.to_nodes(x, y)
        place = np.array([row - self._first[1], column - self._first[0]]) / self._spacing
        total, weight = (ndimage.map_coordinates(nodes, place, order=1, mode="nearest") for nodes in self._nodes)
        return np.maximum(total / (weight + 1e-30), SIGMA_FLOOR)


@dataclass(frozen=True)
class Fluctuations:
    """How large the fluctuations of one single scale are, at any place. Sigmas are in the plane's normalised unit."""

    whole: float  # the sigma of the whole map
    flattened: float  # that of the map over its relative noise
    noise_share: float  # of the variance: what is noise, and so follows the relative noise
    to_this_scale: float  # takes the finest scale's noise to this scale: the beam over the scale's width
    uneven: NoiseMap | None
    width: float

    def at(self, x: np.ndarray, y: np.ndarray, finest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the whole map's sigma as it would be at each place, and the local noise there.

        `finest` is the local sigma of the finest scale, over the relative noise.
        """
        relative = self.uneven.around(x, y, self.width / 2) if self.uneven else np.ones(len(x))
        return self._whole(relative), finest * self.to_this_scale * relative

    def _whole(self, relative: np.ndarray | float) -> np.ndarray:
        """Return the whole map's sigma as it would be where the noise is `relative` times the usual."""
        return np.sqrt((1 - self.noise_share) * self.whole**2 + self.noise_share * (self.flattened * relative) ** 2)
