"""Images on the working grid. Only the window of a file that the grid needs is read."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from gpusources.errors import Warn
from gpusources.inputs.grid import outline
from gpusources.inputs.maps import Layer
from gpusources.inputs.masks import read_masked
from gpusources.sky.grid import Grid, Window, relative_areas

BLOCK = 1536  # pixels of the grid that are resampled at a time, which bounds the memory
MARGIN = 16  # pixels of a map: a cubic spline's edge effects have died out by then


def resample(layer: Layer, grid: Grid, warn: Warn, by_area: bool = False) -> np.ndarray:
    """Surface brightness on the grid, with NaN where there is none.

    With `by_area`, the map's unit is per something that grows with its pixels, and is made that of the central one.
    """

    def read(window: Window) -> np.ndarray:
        image = read_masked(layer.raster, window, warn)
        if by_area and abs((areas := relative_areas(layer.wcs, layer.raster.shape)) - 1).max() > 1e-3:
            rows, columns = (
                np.linspace(0, len(areas) - 1, n)[part] for n, part in zip(layer.raster.shape, window, strict=True)
            )
            from scipy.interpolate import RectBivariateSpline  # slow to import

            nodes = np.arange(len(areas))
            image /= RectBivariateSpline(nodes, nodes, areas)(rows, columns)
        return image

    return _onto(layer, grid, read, _interpolate)


def resample_mask(layer: Layer, grid: Grid) -> np.ndarray:
    """True where the mask is neither zero nor NaN."""

    def nearest(image: np.ndarray, source: Grid, target: Grid, ratio: float) -> np.ndarray:
        return _reproject(image, source, target, "nearest-neighbor")

    return abs(_onto(layer, grid, layer.raster.read, nearest)) > 0


def _onto(
    layer: Layer,
    grid: Grid,
    read: Callable[[Window], np.ndarray],
    interpolate: Callable[[np.ndarray, Grid, Grid, float], np.ndarray],
) -> np.ndarray:
    source = Grid(layer.wcs, layer.raster.shape)
    x, y = outline(grid.shape, grid.wcs, layer.wcs)
    own_x, own_y = outline(grid.shape, grid.wcs, grid.wcs)
    shift = np.rint([y[0] - own_y[0], x[0] - own_x[0]])
    if np.abs([y - own_y - shift[0], x - own_x - shift[1]]).max() < 1e-3:  # the same lattice: nothing to interpolate
        return _copy(read, source.shape, grid.shape, int(shift[0]), int(shift[1]))
    result = np.full(grid.shape, np.nan, np.float32)
    ratio = grid.pixel / source.pixel
    block = max(int(BLOCK / max(ratio, 1)), 16)
    for top in range(0, grid.shape[0], block):
        for left in range(0, grid.shape[1], block):
            part = slice(top, min(top + block, grid.shape[0])), slice(left, min(left + block, grid.shape[1]))
            target = grid.part(part)
            window = _needed(source, target, MARGIN + int(2 * ratio))
            if window is not None and np.isfinite(image := read(window)).any():
                wcs = layer.wcs.slice(window) if layer.wcs.has_distortion else source.part(window).wcs
                result[part] = interpolate(image, Grid(wcs, image.shape), target, ratio)
    return result


def _copy(
    read: Callable[[Window], np.ndarray], size: tuple[int, int], shape: tuple[int, int], top: int, left: int
) -> np.ndarray:
    rows, columns = (
        slice(max(start, 0), min(start + n, limit)) for start, n, limit in zip((top, left), shape, size, strict=True)
    )
    if (rows.stop - rows.start, columns.stop - columns.start) == shape:
        return read((rows, columns))
    result = np.full(shape, np.nan, np.float32)
    if rows.stop > rows.start and columns.stop > columns.start:
        result[rows.start - top : rows.stop - top, columns.start - left : columns.stop - left] = read((rows, columns))
    return result


def _needed(source: Grid, target: Grid, margin: int) -> Window | None:
    x, y = outline(target.shape, target.wcs, source.wcs)
    if not np.isfinite(x + y).all():
        return slice(0, source.shape[0]), slice(0, source.shape[1])
    rows, columns = (
        slice(max(int(v.min()) - margin, 0), min(int(v.max()) + margin + 2, n))
        for v, n in zip((y, x), source.shape, strict=True)
    )
    return (rows, columns) if rows.stop > rows.start + 1 and columns.stop > columns.start + 1 else None


def _interpolate(image: np.ndarray, source: Grid, target: Grid, ratio: float) -> np.ndarray:
    """Cubic splines, which conserve flux and do not widen the beam. Gaps are filled first, and masked again after."""
    valid = np.isfinite(image)
    complete = valid.all()
    if not complete:
        image = image[tuple(ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True))]
    if ratio > 1.1:  # average as the larger pixels would, so that no flux falls between their centres
        image = ndimage.gaussian_filter(image, np.sqrt((ratio**2 - 1) / 12), mode="nearest")
    if complete:
        return _reproject(image, source, target, "bicubic")
    values, share = _reproject(np.array([image, valid]), source, target, "bicubic")
    return np.where(share > 0.7, values, np.nan)


def _reproject(image: np.ndarray, source: Grid, target: Grid, order: str) -> np.ndarray:
    from reproject import reproject_interp  # slow to import, and maps on one grid never need it

    with warnings.catch_warnings(action="ignore"):
        return reproject_interp(
            (image, source.wcs),
            target.wcs,
            shape_out=(*image.shape[:-2], *target.shape),
            order=order,
            roundtrip_coords=False,
            return_footprint=False,
        )
