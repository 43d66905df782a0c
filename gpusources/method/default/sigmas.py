"""Robust sigmas of single scales: over the whole map, and round places in it."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import ndimage
from scipy.special import erfcx, ndtri

from gpusources.backends.protocol import Backend, Point
from gpusources.backends.protocol.images import HISTOGRAM_BINS, HISTOGRAM_FIRST, HISTOGRAM_SHIFT, SIGMA_FLOOR
from gpusources.backends.protocol.peaks import ZONE_POINTS, Zone
from gpusources.method.data import require_finite
from gpusources.method.default.scales import SingleScale

#: With this `Zone.softness` a local sigma follows the median of the magnitudes, as the whole map's does.
MEDIAN_SOFTNESS = 0.5
#: Of the histograms' bins, carried on over all magnitudes that a band's own unit can have.
_PER_OCTAVE = 1 << (23 - HISTOGRAM_SHIFT)
_EDGES = (np.arange(255 * _PER_OCTAVE, dtype=np.uint32) << HISTOGRAM_SHIFT).view(np.float32).astype(float)


def magnitudes(counts: np.ndarray, unit: float) -> np.ndarray:
    """One image's `histograms`, as counts that are the same in any `unit`, which is a power of two.

    Constant areas are left out.
    """
    require_finite(np.array(np.nan if counts[:, -1].any() else 0.0), "a single scale")
    bins = HISTOGRAM_FIRST + np.arange(HISTOGRAM_BINS)
    moved = np.clip(bins + _PER_OCTAVE * round(math.log2(unit)), 0, len(_EDGES) - 2)
    return np.bincount(moved, counts.sum(axis=0) * (_EDGES[bins] >= SIGMA_FLOOR), len(_EDGES) - 1)


def whole_sigma(counts: np.ndarray) -> float:
    """From the median of the `magnitudes`, in the band's unit."""
    below = np.r_[0, np.cumsum(counts)]
    return float(np.interp(below[-1] / 2, below, _EDGES) / ndtri(0.75)) if below[-1] else 0.0


@lru_cache(maxsize=256)
def disc(radius: float, softness: float) -> Zone:
    """Pixels spread evenly over a disc, in a pattern that is its own mirror image."""
    order = np.arange(count := ZONE_POINTS // 8)
    turn = np.exp(1j * np.pi / 4 * ((order + 0.5) * (math.sqrt(5) - 1) / 2 % 1))
    octant = radius * np.sqrt((order + 0.5) / count) * turn
    points = (np.c_[octant, octant.conj()][..., None] * [1, 1j, -1, -1j]).ravel()
    normal = 1 - math.sqrt(math.pi * softness / 2) * float(erfcx(math.sqrt(softness / 2)))
    return Zone(np.rint(np.c_[points.real, points.imag]).astype(np.int32), softness, normal)


def _zone(single: SingleScale, radius: float, softness: float) -> Zone:
    """In a small map too few points would have data. Whole halvings leave the zone as it is when a map is trimmed."""
    radius /= single.scale.step
    return disc(radius / 2 ** max(math.ceil(math.log2(radius / max(single.image.shape))), 0), softness)


class SigmaMap:
    """The sigma within `radius` pixels, found on a lattice through the `anchor` and interpolated."""

    def __init__(
        self, backend: Backend, single: SingleScale, radius: float, anchor: Point, softness: float = MEDIAN_SOFTNESS
    ) -> None:
        self._single = replace(single, image=None, valid=None)  # only its grid is needed later
        # The spacing is odd, so that an anchor between two pixels can lie midway between two nodes.
        self._spacing = spacing = int(radius / single.scale.step / 2) | 1
        self._first = [-(-round(at + spacing / 2 * (at % 1 == 0.5)) % spacing) for at in single.to_grid(*anchor)]
        lengths = single.image.shape[::-1]
        x, y = np.meshgrid(*(np.arange(at, n + spacing, spacing) for at, n in zip(self._first, lengths, strict=True)))
        nodes = np.c_[x.ravel(), y.ravel()].astype(np.int32)
        found = backend.local_sigmas(single.image, single.valid, _zone(single, radius, softness), nodes)
        self._sigma, self._weight = require_finite(found, "a single scale").T.reshape(2, *x.shape)
        self.least = float(self._sigma[self._weight > 0].min()) if self._weight.any() else SIGMA_FLOOR

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """A node counts by the pixels that it had."""
        column, row = self._single.to_grid(x, y)
        place = np.array([row - self._first[1], column - self._first[0]]) / self._spacing
        total = ndimage.map_coordinates(self._sigma * self._weight, place, order=1, mode="nearest")
        weight = ndimage.map_coordinates(self._weight, place, order=1, mode="nearest")
        return np.maximum(total / (weight + 1e-30), SIGMA_FLOOR)
