"""A coarse sample of a map over the whole field, for decisions that every tile must share."""

from pathlib import Path

import numpy as np

from gpusources.errors import InputError
from gpusources.inputs.celestial import celestial_wcs
from gpusources.inputs.files import open_raster
from gpusources.inputs.fills import mask_fills
from gpusources.inputs.maps import Layer, Map
from gpusources.inputs.resample import place, transform_between
from gpusources.inputs.units import parse_unit
from gpusources.sky.grid import Grid

NODES = 128  # along the longer side


def spacing(grid: Grid) -> float:
    """Return the count of pixels between the nodes."""
    return max(max(grid.shape) / NODES, 1.0)


def _at_nodes(layer: Layer, grid: Grid) -> np.ndarray:
    """Return a map's values at the nodes. Only some rows are read, so one may come from half a spacing away."""
    step, (height, width) = spacing(grid), layer.raster.shape
    nodes = np.meshgrid(*(np.arange(step / 2 - 0.5, n - 0.5, step) for n in grid.shape[::-1]))
    whole = slice(0, grid.shape[0]), slice(0, grid.shape[1])
    placement = place(transform_between(grid.wcs, layer.wcs), grid.shape, whole, layer.raster.shape)
    x, y = np.rint(placement.to_map(*nodes).round(6))
    inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
    values = np.full(x.shape, np.nan)
    if inside.any():
        x, y = x[inside].astype(int), y[inside].astype(int)
        stride = max(int(np.ptp(y)) // NODES, 1)
        rows = layer.raster.read((slice(int(y.min()), int(y.max()) + 1, stride), slice(None)))
        mask_fills(rows, layer.raster.header.get("BLANK"), lambda text: None)
        values[inside] = rows[np.minimum((y - y.min() + stride // 2) // stride, len(rows) - 1), x]
    return np.where(values == 0, np.nan, values)


def sample(item: Map, grid: Grid) -> np.ndarray:
    """Return a map's values at the nodes in MJy/sr, with NaN where it has no data."""
    values = _at_nodes(item.image, grid) * item.unit.to_working(item.beam_area, item.pixel**2)
    return np.where(np.isnan(_at_nodes(item.layers["mask"], grid)), np.nan, values) if "mask" in item.layers else values


def given_offset(item: Map, values: np.ndarray, grid: Grid) -> float:
    """Return the user's offset, or NaN. From a calibrated map it is the mean difference, which no beam changes."""
    if not isinstance(item.offset, Path):
        return np.nan if item.offset is None else item.offset
    raster = open_raster(item.offset, "")
    wcs, label = celestial_wcs(raster), raster.label
    try:
        unit = parse_unit(str(raster.header.get("BUNIT", "")))
        if unit.per in ("", "beam"):
            raise ValueError("it is no surface brightness")
    except ValueError as error:
        raise InputError(f"{label}: its BUNIT gives no zero level, as {error}. Convert it to MJy/sr.") from None
    gap = _at_nodes(Layer(raster, wcs), grid) * unit.to_working(1.0, Grid(wcs, raster.shape).pixel ** 2) - values
    if np.isfinite(gap).sum() < 9:
        raise InputError(f"{label}: does not overlap {item.image.raster.label}. Give a calibrated map of this field.")
    return float(np.nanmean(gap))
