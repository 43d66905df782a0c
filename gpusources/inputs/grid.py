"""The working grid that all bands are put on."""

import math

import numpy as np
from astropy.wcs import WCS

from gpusources.errors import InputError, Warn
from gpusources.inputs.celestial import parse_center
from gpusources.inputs.files import LONGEST_SIDE, SHORTEST_SIDE
from gpusources.inputs.maps import Layer, Map
from gpusources.inputs.request import FieldRequest
from gpusources.inputs.resample import transform_between
from gpusources.sky.grid import Grid

LEAST_BEAM_PIXELS = 2.0
#: Under so many of a map's own pixels to a beam, a point's flux and size depend on where it falls among them.
LEAST_OWN_PIXELS = 1.45


def outline(shape: tuple[int, int], wcs: WCS, onto: WCS) -> tuple[np.ndarray, np.ndarray]:
    """Return the pixel coordinates in `onto` of a mesh of points over an image, edges included.

    NaN where it has none.
    """
    x, y = np.meshgrid(np.linspace(-0.5, shape[1] - 0.5, 17), np.linspace(-0.5, shape[0] - 0.5, 17))
    u, v = transform_between(wcs, onto)(x.ravel(), y.ravel())
    return u, v


def _overlap(one: Layer, other: Layer) -> bool:
    for a, b in ((one, other), (other, one)):
        x, y = outline(a.raster.shape, a.wcs, b.wcs)
        if ((x > 0) & (x < b.raster.shape[1] - 1) & (y > 0) & (y < b.raster.shape[0] - 1)).any():
            return True
    return False


def choose_grid(maps: list[Map], request: FieldRequest, warn: Warn) -> Grid:
    """Return the grid of the finest map's pixels, made square and fine enough, over all the detection bands."""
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
    if request.pixel:
        grid = grid if abs(request.pixel / pixel - 1) < 1e-6 else grid.rescaled(request.pixel / pixel)
    elif not named and beam < 0.999 * LEAST_BEAM_PIXELS * pixel:
        grid = grid.rescaled(1 / math.ceil(LEAST_BEAM_PIXELS * pixel / beam))
    if request.center and request.size:
        grid = _cut_out(grid, request.center, request.size)
    else:
        grid = _covering(grid, [item.image for item in ([m for m in maps if m.detect] or maps) + named])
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
    for item in (item for item in maps if item.beam[1] < LEAST_OWN_PIXELS * item.pixel):
        warn(
            f"{item.image.raster.label}: is undersampled, with {item.beam[1] / item.pixel:.2g} pixels across its beam."
            " Fluxes may be wrong by 20%, peaks and sizes by more, and bright sources may get false neighbours."
            " Make the map again with finer pixels."
        )
    return grid


def _square(reference: Map) -> tuple[Grid, float]:
    """Return the map's own grid if its pixels are square, else an undistorted north-up one with its finer pixel."""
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
    """Return the window of a lattice that holds the layers.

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


def _cut_out(grid: Grid, center: str, size: tuple[float, float]) -> Grid:
    x, y = (float(value) for value in grid.wcs.world_to_pixel(parse_center(center)))
    if not math.isfinite(x + y):
        raise InputError(f"--center {center!r} is far from the maps. Give a position inside them.")
    width, height = (round(side / grid.pixel) for side in size)
    left, top = round(x - (width - 1) / 2), round(y - (height - 1) / 2)
    return grid.part((slice(top, top + height), slice(left, left + width)))
