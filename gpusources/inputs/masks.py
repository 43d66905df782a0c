"""Which pixels of a map hold data."""

from functools import lru_cache

import numpy as np
from scipy import ndimage

from gpusources.inputs.files import Raster
from gpusources.sky.grid import Window

#: The rim of a scan is dropped where its noise is this many times the typical, by its coverage or error plane.
RIM_NOISE = 3.0
LARGE_BLANK = 100  # pixels of exact zeros that cannot be chance


def read_masked(raster: Raster, window: Window) -> np.ndarray:
    """A window of the image, with NaN for zeros outside the scan and for its noisy rim."""
    image = raster.read(window)
    image[_blank(image == 0, np.isnan(image), LARGE_BLANK)] = np.nan
    if raster.quality is not None:
        kind, plane = raster.quality
        values, typical = plane.read(window), _typical(plane)
        if typical > 0:
            # Errors also rise on bright sources, so only poor pixels that are joined to the outside are dropped.
            poor = values < typical / RIM_NOISE**2 if kind == "coverage" else values > typical * RIM_NOISE
            empty = ~(values > 0)
            if kind == "coverage":
                image[empty] = np.nan
            image[_blank(poor | empty, _outside(np.isnan(image)), image.size + 1)] = np.nan
    return image


def _outside(missing: np.ndarray) -> np.ndarray:
    """Missing pixels joined to the border, as against holes."""
    return _blank(missing, np.zeros_like(missing), missing.size + 1)


def _blank(suspect: np.ndarray, missing: np.ndarray, large: int) -> np.ndarray:
    """The patches of suspect pixels that are large, or touch the border or a missing pixel."""
    if not suspect.any():
        return suspect
    labels, _ = ndimage.label(suspect)
    chosen = np.bincount(labels[suspect]) >= large
    for edge in (labels[0], labels[-1], labels[:, 0], labels[:, -1]):
        chosen[edge] = True
    for near, beside in ((labels, missing), (labels.T, missing.T)):
        chosen[near[1:][beside[:-1]]] = chosen[near[:-1][beside[1:]]] = True
    chosen[0] = False
    return chosen[labels]


@lru_cache(maxsize=64)
def _typical(plane: Raster) -> float:
    """The median positive value, from rows spread over the plane, so that every tile finds the same."""
    rows = plane.read((slice(0, plane.shape[0], max(plane.shape[0] // 64, 1)), slice(None)))
    return float(np.median(rows[rows > 0])) if (rows > 0).any() else 0.0
