"""Borders that once had one value, before the map was compressed with loss or resampled."""

import numpy as np
from scipy import ndimage

from gpusources.inputs.patches import LARGE_PATCH, patches

QUIET = 0.55  # of the map's noise from pixel to pixel: a soft border stays within this of its level
SIDE = 5  # pixels: no square of sky is so quiet
#: Dither and ringing turn from pixel to pixel, at least so often. The tails of a sky with no noise are smooth.
LEAST_TURNS = 0.3
#: So many rings of pixels may be only partly covered: along an exact border, and along one that rings.
EXACT_RINGS, SOFT_RINGS = 3, 9
STEP = 2.0  # a ring is partly covered if it differs from the next so many times more than rings further in do


def _pixel_noise(lines: np.ndarray) -> float:
    """Return the sigma of white noise that would give the fourth differences along some lines, or NaN.

    The wings of a bright source have second differences, but hardly any fourth.
    """
    bends = abs(np.diff(lines, 4))
    bends = bends[np.isfinite(bends)]
    return 0.177 * float(np.median(bends)) if bends.size else np.nan


def _soft_level(image: np.ndarray, noise: float) -> float | None:
    """Return the level of a corner or the middle of a side that is far quieter than the map, if there is one."""
    side = 2 * SIDE
    tops, lefts = ((0, (length - side) // 2, length - side) for length in image.shape)
    for square in (image[top : top + side, left : left + side] for top in tops for left in lefts):
        if np.isfinite(square).all() and 0 < np.ptp(square) < 2 * QUIET * noise:
            return float(np.median(square))
    return None


def mask_soft_border(image: np.ndarray, border: np.ndarray | None, level: float = 0.0) -> bool:
    """Set to NaN a border that is nearly constant, and the pixels that a border partly covers.

    `border` has the pixels that were exactly at the fill `level`, and are NaN already.
    Return whether any more were set.
    """
    rows, columns = image.shape
    if min(rows, columns) < 8 * SIDE:
        return False
    noise = _pixel_noise(image[rows // 3 : 2 * rows // 3 : max(rows // 100, 1), columns // 3 : 2 * columns // 3])
    if border is None:
        if (found := _soft_level(image, noise)) is None:
            return False
        border, level = np.zeros(image.shape, bool), found
    quiet = border | (abs(image - np.float32(level)) < QUIET * noise)
    core = patches(ndimage.minimum_filter(quiet, SIDE, mode="nearest"), np.isnan(image), np.inf)
    soft = ndimage.maximum_filter(core, SIDE + 2) & quiet & ~border
    if not (soft.sum() >= LARGE_PATCH and _is_dithered(image, soft) and _ends_in_a_step(image, soft)):
        soft[:] = False
    lost = soft | _partly_covered(image, border | soft, level, SOFT_RINGS if soft.any() else EXACT_RINGS)
    image[lost] = np.nan
    return bool(lost.any())


def _is_dithered(image: np.ndarray, soft: np.ndarray) -> bool:
    """Return whether the values of a quiet area turn from pixel to pixel."""
    slopes = np.diff(image[ndimage.minimum_filter(soft, 3)])
    signs = np.sign(slopes[slopes != 0])
    return len(signs) > 1 and bool(np.mean(signs[1:] != signs[:-1]) >= LEAST_TURNS)


def _ends_in_a_step(image: np.ndarray, soft: np.ndarray) -> bool:
    """Return whether the noise jumps at the rim of a quiet area. In real sky it changes gradually."""
    near = ndimage.maximum_filter(soft, 4 * SIDE) & ndimage.maximum_filter(~soft, 4 * SIDE)
    inner, outer = (_pixel_noise(np.where(near & side, image, np.nan)) for side in (soft, ~soft))
    return inner < QUIET * outer


def _partly_covered(image: np.ndarray, border: np.ndarray, level: float, rings: int) -> np.ndarray:
    """Return the rings of pixels along a border whose values lie between its level and the sky's."""
    if not border.any():
        return border
    depth = ndimage.distance_transform_cdt(~border, "taxicab")
    y, x = np.nonzero((depth > 0) & (depth <= rings + 2))
    rows = np.clip(np.add.outer(y, [-1, 1, 0, 0]), 0, image.shape[0] - 1)
    columns = np.clip(np.add.outer(x, [0, 0, -1, 1]), 0, image.shape[1] - 1)
    further_in = image[rows, columns][np.arange(len(y)), depth[rows, columns].argmax(axis=1)]
    shortfall = (further_in - image[y, x]) * np.sign(further_in - level)
    by_ring = [shortfall[(depth[y, x] == ring) & np.isfinite(shortfall)] for ring in range(1, rings + 3)]
    if min(map(len, by_ring)) < LARGE_PATCH:
        return np.zeros(image.shape, bool)
    usual = np.percentile(abs(by_ring[-1]), 97)
    partial = [ring for ring in range(1, rings + 1) if np.percentile(by_ring[ring - 1], 97) > STEP * usual]
    return ndimage.maximum_filter(border, 2 * max(partial, default=0) + 1) & ~border
