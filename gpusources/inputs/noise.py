"""A band's noise: from its primary beam, from its plane of weights or errors, or else from the map itself."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gpusources.inputs import own_noise
from gpusources.inputs.files import Raster, remembered
from gpusources.inputs.maps import POWERS, Map
from gpusources.inputs.own_noise import Cells, without_gaps
from gpusources.inputs.resample import Reader, primary_beam_on
from gpusources.sky.grid import Window
from gpusources.sky.noise import NoiseMap
from gpusources.sky.pixels import Pixels

EVEN = 1.2  # a plane whose noise has no greater range says that it is even
FOLLOWING = 0.7  # the share of pixels whose brightness and error are on one side of their medians. Chance gives half.
SOURCE_WIDTH = 5  # beams: errors also rise on bright sources, so a rise that is narrower is no noise


class Found(NamedTuple):
    """A band's noise in one window."""

    noise: NoiseMap
    origin: str  # in words


def noise_of(item: Map, reader: Reader, observed: Pixels, is_whole: bool) -> Found | None:
    """Return the noise in the window of a `reader`, which gave the `observed` pixels. None if the noise is even.

    Whether it is even, and its typical value, are judged from the whole map, so that all tiles agree.
    """
    raster, beam = item.image.raster, item.fwhm / item.pixel
    if "primary_beam" in item.layers:
        origin, cells = "primary beam", _cells_of(reader, observed, partial(_variance_by_primary_beam, item), item)
    elif raster.quality and not _follows_the_sky(raster):
        kind, plane = raster.quality
        if not (typical := _typical_if_uneven(plane, kind)):
            return None
        origin, cells = (f"{kind} plane", _cells_of(reader, observed, partial(_variance, plane, kind, typical), item))
        cells = cells if cells is None or kind == "weight" else _without_sources(cells)
    elif found := _own(observed, beam * reader.reduction, None if is_whole else _probed(raster, beam), item):
        origin, cells = "map itself", found
    else:
        return None
    return cells and Found(_on_grid(cells, observed, beam * reader.reduction), origin)


def _variance_by_primary_beam(item: Map, window: Window) -> np.ndarray:
    return primary_beam_on(item.layers["primary_beam"], item.image, window) ** -2


def _variance(plane: Raster, kind: str, typical: float, window: Window) -> np.ndarray:
    """Return the variance over its typical value, with NaN where the plane says nothing."""
    values = plane.read(window) / np.float32(typical)
    return np.where(values > 0, values.clip(1e-12, 1e12), np.nan) ** (2 * POWERS[kind])


@remembered
def _typical_if_uneven(plane: Raster, kind: str) -> float | None:
    """Return the median positive value of rows that are spread over a plane, unless they show an even noise."""
    rows = plane.spread_rows()
    if not (rows > 0).any():
        return None
    low, median, high = np.percentile(rows[rows > 0], (0.5, 50, 99.8))
    return float(median) if (high / low) ** abs(POWERS[kind]) > EVEN else None


@remembered
def _follows_the_sky(raster: Raster) -> bool:
    """Return whether a map's errors rise with its brightness all over, as a column density's do. That is no noise."""
    if not raster.quality or raster.quality[0] == "weight":
        return False
    pairs = np.array([raster.spread_rows().ravel(), raster.quality[1].spread_rows().ravel()])
    pairs = pairs[:, np.isfinite(pairs).all(axis=0) & (pairs[1] > 0)]
    if not pairs.size:
        return False
    is_bright, has_large_error = pairs > np.median(pairs, axis=1, keepdims=True)
    return bool(has_large_error.any() and (is_bright == has_large_error).mean() > FOLLOWING)


def _cells_of(reader: Reader, observed: Pixels, variance: partial[np.ndarray], item: Map) -> Cells | None:
    """Return the noise in cells of about a beam, from a function that gives the variance in a window of the map."""
    side = max(int(item.fwhm / item.pixel * reader.reduction), 1)
    values = reader.pixels(variance).image
    known = np.isfinite(values) & np.isfinite(observed.image)
    if not known.any():
        return None
    total, count = (_cell_sums(image, side) for image in (np.where(known, values, 0), known.astype(np.float32)))
    return Cells(np.sqrt(total / np.where(count > 0, count, np.nan)), side)


def _cell_sums(image: np.ndarray, side: int) -> np.ndarray:
    for axis in (1, 0):
        image = np.add.reduceat(image, np.arange(0, image.shape[axis], side), axis)
    return image


def _without_sources(cells: Cells) -> Cells:
    """Return the noise without its narrow rises. One at the edge of the data stays, as it is the rim of the scan."""
    padded = np.pad(np.nan_to_num(cells.values, nan=np.inf), SOURCE_WIDTH, constant_values=np.inf)
    opened = ndimage.grey_opening(padded, SOURCE_WIDTH)[SOURCE_WIDTH:-SOURCE_WIDTH, SOURCE_WIDTH:-SOURCE_WIDTH]
    return cells._replace(values=np.where(np.isnan(cells.values), np.nan, opened))


@remembered
def _probed(raster: Raster, beam: float) -> own_noise.Scatters:
    return own_noise.probe(raster.read, raster.shape, beam)


def _own(observed: Pixels, beam: float, whole: own_noise.Scatters | None, item: Map) -> Cells | None:
    """Return the noise that the pixels show, if it plainly varies. A window gets the probes of the `whole` file."""
    probed = whole or own_noise.probe(observed.image.__getitem__, observed.image.shape, beam)
    if not (typical := own_noise.typical_if_uneven(probed)) or not (cells := own_noise.estimate(observed.image, beam)):
        return None
    unit = item.unit.to_working(item.beam_area, item.pixel**2) if whole else 1.0
    return cells._replace(values=cells.values / (typical * unit))


def _on_grid(cells: Cells, observed: Pixels, beam: float) -> NoiseMap:
    """Return the noise at nodes of the working grid that are at most a `beam` apart, which is in the map's pixels."""
    step = 2 ** int(np.log2(max(beam / observed.ratio, 1)))
    x, y = np.meshgrid(*(np.arange(0.0, length + step, step) for length in observed.grid_shape[::-1]))
    column, row = (np.nan_to_num(observed.to_map(x, y)) - (cells.side - 1) / 2) / cells.side
    logs = ndimage.map_coordinates(np.log(without_gaps(cells.values)), [row, column], order=1, mode="nearest")
    return NoiseMap(np.exp(logs).astype(np.float32), step)
