"""The working grid that all bands are put on."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from astropy.io.fits import Header
from astropy.wcs import WCS
from astropy.wcs.utils import pixel_to_pixel

from gpusources.errors import InputError
from gpusources.inputs.files import LONGEST_SIDE, SHORTEST_SIDE, Window
from gpusources.inputs.maps import Layer, Map, Warn
from gpusources.inputs.sky import central_jacobian, parse_center
from gpusources.settings import Settings

LEAST_BEAM_PIXELS = 2.0


@dataclass(frozen=True, eq=False)
class Grid:
    wcs: WCS
    shape: tuple[int, int]

    @property
    def pixel(self) -> float:
        """Arcsec, at the centre."""
        return math.sqrt(abs(np.linalg.det(central_jacobian(self.wcs, self.shape, icrs=False))))

    @property
    def galactic(self) -> bool:
        return self.wcs.wcs.lngtyp == "GLON"

    def part(self, window: Window) -> "Grid":
        """A window of the same pixel lattice. It may reach beyond the grid."""
        wcs = self.wcs.deepcopy()
        wcs.wcs.crpix -= (window[1].start, window[0].start)
        return Grid(wcs, (window[0].stop - window[0].start, window[1].stop - window[1].start))

    def rescaled(self, factor: float) -> "Grid":
        """The same sky in pixels `factor` times as wide."""
        wcs = self.wcs.deepcopy()
        wcs.wcs.pc = wcs.wcs.get_pc() * factor
        wcs.wcs.crpix = (wcs.wcs.crpix - 0.5) / factor + 0.5
        return Grid(wcs, (math.ceil(self.shape[0] / factor - 1e-6), math.ceil(self.shape[1] / factor - 1e-6)))

    def header(self) -> Header:
        """With CDELT as the pixel size, which old programs expect, and every digit that a card can hold."""
        header = self.wcs.to_header()
        del header["OBSGEO*"]  # one map's observatory is not the grid's
        matrix = self.wcs.pixel_scale_matrix
        scales = np.hypot(*matrix.T) * (-1 if np.linalg.det(matrix) < 0 else 1, 1)
        for i in (1, 2):
            header[f"CDELT{i}"] = scales[i - 1]
            for k in (1, 2):
                header.set(f"PC{i}_{k}", matrix[i - 1, k - 1] / scales[i - 1] + 0.0, before="CDELT1")
        return header


def outline(shape: tuple[int, int], wcs: WCS, onto: WCS) -> tuple[np.ndarray, np.ndarray]:
    """The pixel coordinates in `onto` of a mesh of points over an image, edges included. NaN where it has none."""
    x, y = np.meshgrid(np.linspace(-0.5, shape[1] - 0.5, 17), np.linspace(-0.5, shape[0] - 0.5, 17))
    with warnings.catch_warnings(action="ignore"):
        u, v = pixel_to_pixel(wcs, onto, x.ravel(), y.ravel())
    return u, v


def _overlap(one: Layer, other: Layer) -> bool:
    for a, b in ((one, other), (other, one)):
        x, y = outline(a.raster.shape, a.wcs, b.wcs)
        if ((x > 0) & (x < b.raster.shape[1] - 1) & (y > 0) & (y < b.raster.shape[0] - 1)).any():
            return True
    return False


def choose_grid(maps: list[Map], settings: Settings, warn: Warn) -> Grid:
    """The lattice of the map with the finest pixels, made square and fine enough, over all the detection bands."""
    named = [item for item in maps if "grid" in item.origins]
    reference = named[0] if named else min(maps, key=lambda item: round(math.log(item.pixel), 2))
    joined, apart = [reference], [item for item in maps if item is not reference]
    for item in joined:
        joined += (near := [other for other in apart if _overlap(item.image, other.image)])
        apart = [other for other in apart if other not in near]
    if apart:
        raise InputError(
            f"{apart[0].image.raster.label} does not overlap {reference.image.raster.label} on the sky."
            " Give maps of one field, or correct the WCS."
        )
    grid, pixel = _square(reference)
    beam = min(item.beam[1] for item in maps)
    if settings.pixel:
        grid = grid if abs(settings.pixel / pixel - 1) < 1e-6 else grid.rescaled(settings.pixel / pixel)
    elif not named and beam < 0.999 * LEAST_BEAM_PIXELS * pixel:
        grid = grid.rescaled(1 / math.ceil(LEAST_BEAM_PIXELS * pixel / beam))
    if settings.center:
        grid = _cut_out(grid, settings)
    else:
        grid = _covering(grid, [item.image for item in maps if item.detect] + [item.image for item in named])
    if not SHORTEST_SIDE <= min(grid.shape) <= max(grid.shape) <= LONGEST_SIDE:
        raise InputError(
            f"The common grid of {reference.image.raster.label} would be {grid.shape[1]} x {grid.shape[0]} pixels,"
            f" but a side must be {SHORTEST_SIDE} to {LONGEST_SIDE}."
            " Change --pixel, or take a cut-out with --center and --size."
        )
    if beam < 0.999 * grid.pixel:
        raise InputError(
            f"Pixels of {grid.pixel:.3g} arcsec are wider than the {beam:g} arcsec beam. Give --pixel {beam / 3:.3g}."
        )
    if beam < 0.99 * LEAST_BEAM_PIXELS * grid.pixel:
        warn(
            f"The {beam:g} arcsec beam is under 2 pixels wide, so its sizes and peaks are poor."
            f" Give --pixel {beam / 3:.3g}."
        )
    return grid


def _square(reference: Map) -> tuple[Grid, float]:
    """The map's own grid if its pixels are square, else an undistorted north-up one with its finer pixel."""
    layer = reference.image
    wide, narrow = np.linalg.svd(reference.pixel_matrix, compute_uv=False)
    if wide < 1.01 * narrow and not layer.wcs.has_distortion:
        return Grid(layer.wcs, layer.raster.shape), reference.pixel
    center = layer.wcs.pixel_to_world((layer.raster.shape[1] - 1) / 2, (layer.raster.shape[0] - 1) / 2)
    wcs = WCS(naxis=2)
    if layer.wcs.wcs.lngtyp == "GLON":
        wcs.wcs.ctype, wcs.wcs.crval = ("GLON-TAN", "GLAT-TAN"), (center.l.deg, center.b.deg)
    else:
        wcs.wcs.ctype, wcs.wcs.crval = ("RA---TAN", "DEC--TAN"), (center.icrs.ra.deg, center.icrs.dec.deg)
    wcs.wcs.pc, wcs.wcs.crpix = np.diag([-narrow, narrow]) / 3600, (1, 1)
    wcs.wcs.set()
    return Grid(wcs, (1, 1)), narrow


def _covering(grid: Grid, layers: list[Layer]) -> Grid:
    """The window of a lattice that holds the layers.

    One too wide for the projection, such as all the sky, adds nothing.
    """
    outlines = [np.array(outline(layer.raster.shape, layer.wcs, grid.wcs)) for layer in layers]
    outlines = [points for points in outlines if np.isfinite(points).all()]
    if not outlines:
        return grid
    points = np.concatenate(outlines, axis=1)
    low, high = (
        np.ceil(points.min(axis=1) - 1e-3).astype(int).tolist(),
        np.ceil(points.max(axis=1) - 1e-3).astype(int).tolist(),
    )
    return grid.part((slice(low[1], high[1]), slice(low[0], high[0])))


def _cut_out(grid: Grid, settings: Settings) -> Grid:
    x, y = (float(value) for value in grid.wcs.world_to_pixel(parse_center(settings.center)))
    if not math.isfinite(x + y):
        raise InputError(f"--center {settings.center!r} is far from the maps. Give a position inside them.")
    width, height = (round(side / grid.pixel) for side in settings.size)
    left, top = round(x - (width - 1) / 2), round(y - (height - 1) / 2)
    return grid.part((slice(top, top + height), slice(left, left + width)))
