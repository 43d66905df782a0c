"""The widths of sources in a map's own pixels, free of any stated beam, and the beam that those widths show."""

import numpy as np

from gpusources.method import ellipses
from gpusources.method.data import Plane
from gpusources.sky.pixels import Pixels

WIDTHS = np.geomspace(0.12, 2.0, 15)  # beams: the FWHM that are tried on a source's own pixels
SPIKE = 1.3  # a map's own pixels: so narrow a source says nothing of the beam
#: A width counts if the Gaussian's height is this many times the rms that it leaves. Noise can narrow or widen a lower
#: one. A spike needs less, as no noise turns a source of the beam's width into one.
LEAST_HEIGHT, LEAST_SPIKE_HEIGHT = 15.0, 5.0
PROBES = 80  # the brightest sources of a band, which are tried for its beam
LEAST_PROBES = 5  # that must share a width
ALIKE = 1.15  # widths within this ratio count as shared
#: Sources may be resolved. So a width over this times the stated beam counts only if that share of them have it.
MAYBE_RESOLVED, NEARLY_ALL = 1.2, 0.8
BEAMS_AGREE = (0.85, 1.25)  # the measured over the stated


def source_widths(pixels: Pixels, plane: Plane, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the mean FWHM of the beam-shaped Gaussian on a slope that best gives a map's own pixels round each place.

    Parameters
    ----------
    pixels : Pixels
        The map of the `plane`, as it came.
    x, y : (sources,) arrays
        The places, in pixels of the working grid.

    Returns
    -------
    (sources,) array
        In pixels of the working grid, and NaN unless the Gaussian stands clear of what it leaves.
    """
    beam_size, beam = pixels.size_in_map(plane.beam_size), plane.beam * pixels.ratio
    x, y = np.nan_to_num(pixels.to_map(x, y))
    x, y = _onto_hot_pixels(pixels, plane, x, y)
    steps = np.unique(np.rint([0, 1, 2, *np.linspace(0.25, 1.3, 4) * beam]))
    both_ways = np.r_[-steps[:0:-1], steps]
    across, down = (offsets.ravel() for offsets in np.meshgrid(both_ways, both_ways))
    columns, rows = np.rint(x)[:, None] + across, np.rint(y)[:, None] + down
    values = _values_at(pixels, plane, columns, rows)
    slopes, _ = np.linalg.qr(np.c_[np.ones_like(across), across, down])
    values -= values @ slopes @ slopes.T

    q = ellipses.distance_squared(beam_size, columns - x[:, None], rows - y[:, None]).astype(np.float32)
    explained, heights = np.empty((2, len(WIDTHS), len(x)))
    for number, width in enumerate(WIDTHS.tolist()):
        gaussian = np.exp2(np.maximum((q.min(axis=1, keepdims=True) - q) / width**2, -60))
        norm = (gaussian**2).sum(axis=1) - ((gaussian @ slopes) ** 2).sum(axis=1)
        product = (gaussian * values).sum(axis=1)
        heights[number], explained[number] = product / norm, product * abs(product) / norm

    # The top of the parabola through the best trial and its neighbours gives the width.
    best, each = np.clip(explained.argmax(axis=0), 1, len(WIDTHS) - 2), np.arange(len(x))
    before, top, after = (explained[best + step, each] for step in (-1, 0, 1))
    shift = np.clip((after - before) / np.maximum(2 * (2 * top - before - after), 1e-30), -1, 1)
    fwhm = beam * WIDTHS[best] * (WIDTHS[1] / WIDTHS[0]) ** shift
    unexplained = np.maximum((values**2).sum(axis=1) - explained.max(axis=0), 0)
    rms = np.sqrt(unexplained / len(across))
    least_height = np.where(fwhm < SPIKE, LEAST_SPIKE_HEIGHT, LEAST_HEIGHT) * rms
    return np.where(heights[best, each] > least_height, fwhm / pixels.ratio, np.nan)


def _values_at(pixels: Pixels, plane: Plane, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return some whole pixels of a map in its plane's normalised unit. Blank ones are 0, and edges are repeated."""
    height, width = pixels.image.shape
    values = pixels.image[np.clip(rows, 0, height - 1).astype(int), np.clip(columns, 0, width - 1).astype(int)]
    return np.nan_to_num((values.astype(float) - plane.offset) / plane.unit)


def _onto_hot_pixels(pixels: Pixels, plane: Plane, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the places (x, y), each moved onto a hot pixel within two pixels, which a fit puts only roughly."""
    offsets = np.indices((5, 5)).reshape(2, 1, -1) - 2
    near = np.rint([x, y])[..., None] + offsets
    values = _values_at(pixels, plane, *near)
    brightest = near[:, np.arange(len(x)), values.argmax(axis=1)]
    median, second, first = np.sort(values)[:, [12, -2, -1]].T
    return np.where(first - second > second - median, brightest, (x, y))


def measured_beam(sharpness: np.ndarray, stated: float, pixel: float) -> float:
    """Return the FWHM that the most compact sources share, or NaN if they share none.

    `sharpness` has their `source_widths`. It, the `stated` beam and the map's own `pixel` are in one unit of length.
    """
    is_measured = (sharpness > SPIKE * pixel) & (sharpness < 0.9 * WIDTHS[-1] * stated)
    widths = np.sort(sharpness[is_measured])
    for low in widths[: len(widths) // 3 + 1]:  # points are among the narrowest third
        alike = widths[(widths >= low) & (widths < ALIKE * low)]
        if len(alike) < LEAST_PROBES:
            continue
        shared = float(np.median(alike))
        if shared < MAYBE_RESOLVED * stated or len(alike) > NEARLY_ALL * np.isfinite(sharpness).sum():
            return shared
    return np.nan
