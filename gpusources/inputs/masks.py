"""Which pixels of a map hold data, and how noisy they are."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from gpusources.inputs.files import Raster
from gpusources.inputs.fills import mask_fills, patches
from gpusources.sky.grid import Window

#: The rim of a scan is dropped where its noise is this many times the typical.
RIM_NOISE = 3.0
#: The noise goes as this power of each kind of plane.
POWERS = {"weight": -0.5, "noise": 1.0, "variance": 0.5}
STRIP = 512  # rows


def read_masked(raster: Raster, window: Window, warn: Callable[[str], None]) -> np.ndarray:
    """A window of the image, with NaN for fill values, clipped peaks and the noisy rim of the scan."""
    image = raster.read(window)
    declared = raster.header.get("BLANK") if raster.header.get("BITPIX", -32) < 0 else None
    mask_fills(image, declared, lambda text: warn(f"{raster.label}: {text}"))
    if (noise := relative_noise(raster, window)) is not None:
        if raster.quality and raster.quality[0] == "weight":
            image[np.isnan(noise)] = np.nan
        # Errors also rise on bright sources, so only poor pixels that are joined to the outside are dropped.
        outside = patches(np.isnan(image), np.zeros(image.shape, bool), image.size + 1)
        image[patches(~(noise <= RIM_NOISE), outside, image.size + 1)] = np.nan
    return image


def relative_noise(raster: Raster, window: Window) -> np.ndarray | None:
    """The noise over its median, with NaN where the plane says nothing. None if the map has no such plane."""
    if raster.quality is None or not (typical := _typical(raster.quality[1])) > 0:
        return None
    values = raster.quality[1].read(window)
    return np.where(values > 0, values / np.float32(typical), np.nan) ** POWERS[raster.quality[0]]


def noise_at(raster: Raster, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The relative noise at positions in the map's own pixels, or 1."""
    result, (height, width) = np.ones(len(x)), raster.shape
    for top in range(0, height if raster.quality else 0, STRIP):
        rows = np.flatnonzero((y >= top - 0.5) & (y < min(top + STRIP, height) - 0.5) & (x >= 0) & (x <= width - 1))
        if len(rows) and (noise := relative_noise(raster, (slice(top, top + STRIP), slice(None)))) is not None:
            result[rows] = noise[(y[rows] - top + 0.5).astype(int), (x[rows] + 0.5).astype(int)]
    return np.nan_to_num(result, nan=1.0)


@lru_cache(maxsize=64)
def _typical(plane: Raster) -> float:
    """The median positive value, from rows spread over the plane, so that every tile finds the same."""
    rows = plane.read((slice(0, plane.shape[0], max(plane.shape[0] // 64, 1)), slice(None)))
    return float(np.median(rows[rows > 0])) if (rows > 0).any() else 0.0
