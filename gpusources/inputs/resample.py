"""The pixels of a map that a grid needs, and where the grid lies among them. A backend does the resampling."""

import math
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from astropy.wcs import WCS
from astropy.wcs.utils import pixel_to_pixel, wcs_to_celestial_frame

from gpusources.errors import Warn
from gpusources.inputs.files import Raster, remembered
from gpusources.inputs.fills import mask_fills
from gpusources.inputs.maps import Layer, Map
from gpusources.sky.grid import Grid, Window, relative_areas
from gpusources.sky.pixels import Pixels, Placement

MARGIN = 16  # pixels of a map: a cubic spline's edge effects have died out by then
WIDEST_MESH = 128  # pixels of the grid, between two nodes
MESH_ERROR = 2e-4  # pixels of the map
SAME_PLACE = 1e-3  # pixels: a map whose pixels are this near to the grid's is not resampled
FINEST = 4.0  # pixels of a map along one of the grid: a finer map is averaged as it is read, which bounds the memory
STRIP_PIXELS = 4_000_000

Read = Callable[[Window], np.ndarray]
#: Takes the x and y of a grid's pixels to those of a map's, as the first axis.
Transform = Callable[[np.ndarray, np.ndarray], np.ndarray]


def transform_between(grid: WCS, layer: WCS) -> Transform:
    """Return the function that takes pixels of a grid to those of a map. It gives NaN off the sky."""
    same_axes = (grid.wcs.lng, grid.wcs.lngtyp) == (layer.wcs.lng, layer.wcs.lngtyp)
    same_frame = same_axes and wcs_to_celestial_frame(grid).is_equivalent_frame(wcs_to_celestial_frame(layer))

    def transform(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            if same_frame:  # sky coordinates as objects would take ten times as long
                return np.array(layer.world_to_pixel_values(*grid.pixel_to_world_values(x, y)))
            return np.array(pixel_to_pixel(grid, layer, x, y))

    return transform


def place(transform: Transform, shape: tuple[int, int], window: Window, size: tuple[int, int]) -> Placement:
    """Return where a `window` of a grid of `shape` lies in a map of `size`.

    The transform is evaluated on a mesh, which is made finer until the middles of its cells are true to MESH_ERROR.
    """
    centre_x, centre_y = (shape[1] - 1) / 2, (shape[0] - 1) / 2
    near = transform(centre_x + np.array([-0.5, 0.5, 0, 0]), centre_y + np.array([0, 0, -0.5, 0.5]))
    matrix = near[:, [1, 3]] - near[:, [0, 2]]
    matrix = matrix if np.isfinite(matrix).all() else np.eye(2)
    rows, columns = window
    spacing = WIDEST_MESH
    while True:
        counts = [max(math.ceil((side.stop - side.start - 1) / spacing), 1) + 1 for side in (columns, rows)]
        x, y = np.meshgrid(*(spacing * np.arange(count, dtype=float) for count in counts))
        placement = Placement(transform(x + columns.start, y + rows.start), spacing, matrix)
        if spacing == 1:
            return placement
        # Where the bends along x and y cancel in the middle of a cell, they show on its sides.
        x = x[:-1, :-1] + spacing * np.array([0.5, 0.5, 0.0])[:, None, None]
        y = y[:-1, :-1] + spacing * np.array([0.5, 0.0, 0.5])[:, None, None]
        error = _mesh_error(placement.to_map(x, y), transform(x + columns.start, y + rows.start), placement, size)
        if error <= MESH_ERROR:
            return placement
        halvings = math.ceil(math.log(error / MESH_ERROR, 4)) if math.isfinite(error) else 1
        spacing = max(spacing >> min(halvings, 3), 1)


def _mesh_error(interpolated: np.ndarray, true: np.ndarray, placement: Placement, size: tuple[int, int]) -> float:
    """Return the greatest error of a mesh, in the cells that may touch the map. A cell with a NaN has no bound."""
    reach = placement.spacing * np.abs(placement.matrix).sum(axis=1).max() + MARGIN
    counted = np.zeros(true.shape[1:], bool)
    for x, y in (interpolated, true):
        counted |= (x > -reach) & (x < size[1] + reach) & (y > -reach) & (y < size[0] + reach)
    errors = np.hypot(*(interpolated - true))[counted]
    return float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max(initial=0))


class Reader:
    """Reads the part of one image that a window of the working grid needs, less what some masks exclude."""

    def __init__(self, layer: Layer, grid: Grid, window: Window | None = None) -> None:
        window = window or (slice(0, grid.shape[0]), slice(0, grid.shape[1]))
        self._layer = layer
        self._shape = window[0].stop - window[0].start, window[1].stop - window[1].start
        self._placement = place(transform_between(grid.wcs, layer.wcs), grid.shape, window, layer.raster.shape)

    @property
    def reduction(self) -> float:
        """Return the pixels that `pixels` gives along one of the map: a very fine map is averaged as it is read."""
        return 1 / self._averaging(FINEST)

    def _averaging(self, finest: float) -> int:
        return int(self._placement.ratio / 2) if self._placement.ratio >= finest else 1

    def brightness(self, warn: Warn, masks: list[Layer], item: Map | None = None) -> Pixels:
        """Return the image, with NaN for fill values, where it has no weight, and where a mask is zero.

        The map of a band, which is then the `item`, also gets its true brightness away from its centre.
        """
        return self.pixels(partial(self._read_brightness, warn, masks, item))

    def values(self) -> Pixels:
        """Return the image as it stands."""
        return self.pixels(self._layer.raster.read, finest=math.inf)

    def _read_brightness(self, warn: Warn, masks: list[Layer], item: Map | None, window: Window) -> np.ndarray:
        layer = self._layer
        image = _read_masked(layer.raster, window, warn)
        if item and "primary_beam" in item.layers:
            response = primary_beam_on(item.layers["primary_beam"], layer, window)
            image /= np.where(response > 0, np.float32(1), response) if item.pb_corrected else response
        # A unit that is per something that grows with the pixels is made that of the central one.
        if item and item.by_area and abs((areas := relative_areas(layer.wcs, layer.raster.shape)) - 1).max() > 1e-3:
            from scipy.interpolate import RectBivariateSpline  # slow to import

            sides = zip(layer.raster.shape, window, strict=True)
            rows, columns = (np.linspace(0, len(areas) - 1, length)[part] for length, part in sides)
            nodes = np.arange(len(areas))
            image /= RectBivariateSpline(nodes, nodes, areas)(rows, columns)
        for mask in masks:
            image[~allowed(mask, Grid(layer.wcs, layer.raster.shape), window)] = np.nan
        return image

    def pixels(self, read: Read, finest: float = FINEST) -> Pixels:
        """Return what `read` gives for the part of the map that is needed."""
        placement, size = self._placement, self._layer.raster.shape
        shifts = placement.nodes - placement.spacing * np.indices(placement.nodes.shape[1:])[::-1]
        left, top = whole_shift = np.rint(shifts[:, 0, 0])
        if abs(shifts - whole_shift[:, None, None]).max() < SAME_PLACE:
            return Pixels(_copy(read, size, self._shape, int(top), int(left)), self._shape)
        window = self._needed()
        if window is None:
            return Pixels(np.full((2, 2), np.nan, np.float32), self._shape, placement)
        factor = self._averaging(finest)
        corner = np.array([window[1].start, window[0].start])[:, None, None]
        nodes = (placement.nodes - corner + 0.5) / factor - 0.5
        image = read(window) if factor == 1 else _averaged(read, window, factor)
        return Pixels(image, self._shape, Placement(nodes, placement.spacing, placement.matrix / factor))

    def _needed(self) -> Window | None:
        """Return the window of the map that holds the mesh with a margin, or None if they do not meet."""
        nodes, size = self._placement.nodes, self._layer.raster.shape
        x, y = nodes[:, np.isfinite(nodes).all(axis=0)]
        if not len(x):
            return None
        margin = MARGIN + int(2 * self._placement.ratio)
        rows, columns = (
            slice(max(int(places.min()) - margin, 0), min(int(places.max()) + margin + 2, length))
            for places, length in zip((y, x), size, strict=True)
        )
        return (rows, columns) if rows.stop > rows.start + 1 and columns.stop > columns.start + 1 else None


def _read_masked(raster: Raster, window: Window, warn: Warn) -> np.ndarray:
    """Return a window of an image, with NaN for fill values, clipped peaks and pixels of no weight."""
    image = raster.read(window)
    declared = raster.header.get("BLANK") if raster.header.get("BITPIX", -32) < 0 else None
    mask_fills(image, declared, lambda text: warn(f"{raster.label}: {text}"))
    if raster.quality and raster.quality[0] == "weight" and _has_weights(raster.quality[1]):
        image[~(raster.quality[1].read(window) > 0)] = np.nan
    return image


@remembered
def _has_weights(plane: Raster) -> bool:
    """Return whether rows that are spread over a plane have any positive value. Some pipelines leave it empty."""
    return bool((plane.spread_rows() > 0).any())


def nearest_values(layer: Layer, grid: Grid, window: Window | None = None) -> np.ndarray:
    """Return, on a grid or a window of it, the nearest pixels of an image, and NaN beyond it."""
    pixels = Reader(layer, grid, window).values()
    if pixels.placement is None:
        return pixels.image
    height, width = pixels.grid_shape
    values, rows = np.empty((height, width), np.float32), max(STRIP_PIXELS // 8 // width, 1)
    for top in range(0, height, rows):
        y, x = np.mgrid[top : min(top + rows, height), :width]
        values[top : top + rows] = pixels.nearest(x, y)
    return values


def allowed(mask: Layer, grid: Grid, window: Window | None = None) -> np.ndarray:
    """Return, on a grid or a window of it, where the nearest pixel of a mask is neither zero nor NaN."""
    return abs(nearest_values(mask, grid, window)) > 0


def primary_beam_on(beam: Layer, image: Layer, window: Window) -> np.ndarray:
    """Return a primary beam on a window of an image's pixels, with NaN where it is not positive."""
    same = beam.wcs is image.wcs
    values = beam.raster.read(window) if same else nearest_values(beam, Grid(image.wcs, image.raster.shape), window)
    return np.where(values > 0, values, np.nan)


def _copy(read: Read, size: tuple[int, int], shape: tuple[int, int], top: int, left: int) -> np.ndarray:
    """Return the window of `shape` from (top, left) of a map of `size`, with NaN beyond the map."""
    rows, columns = (
        slice(max(start, 0), min(start + n, limit)) for start, n, limit in zip((top, left), shape, size, strict=True)
    )
    if (rows.stop - rows.start, columns.stop - columns.start) == shape:
        return read((rows, columns))
    result = np.full(shape, np.nan, np.float32)
    if rows.stop > rows.start and columns.stop > columns.start:
        result[rows.start - top : rows.stop - top, columns.start - left : columns.stop - left] = read((rows, columns))
    return result


def _averaged(read: Read, window: Window, factor: int) -> np.ndarray:
    """Return the means of cells of `factor` pixels, read a strip at a time. Over half of a cell must have data."""
    rows, columns = window
    width = columns.stop - columns.start
    strip_rows, strips = max(STRIP_PIXELS // width // factor, 1) * factor, []
    for top in range(rows.start, rows.stop, strip_rows):
        strip = read((slice(top, min(top + strip_rows, rows.stop)), columns))
        strip = np.pad(strip, [(0, -length % factor) for length in strip.shape], "edge")
        cells = strip.reshape(len(strip) // factor, factor, -1, factor)
        counts = np.isfinite(cells).sum(axis=(1, 3))
        strips.append(np.nansum(cells, axis=(1, 3), dtype=float) / np.where(2 * counts > factor**2, counts, np.nan))
    return np.concatenate(strips, dtype=np.float32)
