"""A map's noise from its own pixels, for maps that come with nothing that states it.

The map is cut into square cells of about three beams. Each gives the scatter of the map's curvature, unless the sky
has more structure there than noise would. A smooth surface through the logarithms of those scatters is the noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gpusources.sky.grid import Window

SAMPLES = 6  # along a side of a cell, half a beam apart
LEAST_SAMPLES = 12  # of a cell that counts
KEPT = 0.8  # the share of a cell's samples that count: the greatest may be a source's
WIDE = 3  # the wide curvature is taken over so many times the distance of the narrow one
#: The wide curvature over the narrow one is 1 in white noise, at most 2.2 in smoothed noise, and above 3 on cirrus.
STRUCTURED = 2.5
PROBES = 20  # cells along a side of the map, from which it is judged
LEAST_CELLS = 16
MOSTLY = 0.6  # the share of the cells that must show noise alone
#: The noise plainly varies if the cells' 97th percentile is this many times their 10th. Even noise gives 1.7.
PLAINLY = 2.2
STRAY = 1.6  # a cell this far above the surface holds sources
STEP = 1.2  # a local median this far above the surface marks a step
SMOOTHING = 1.6  # cells: the sigma of the weights of the local fit
ROUNDING = 1e-5  # of the map's largest value: a lower scatter is that of its digits


class Cells(NamedTuple):
    """Values of square cells of a map, of which the first begins at its pixel (0, 0)."""

    values: np.ndarray
    side: int  # pixels of the map


class Scatters(NamedTuple):
    """By cell."""

    noise: np.ndarray  # in proportion to the noise, and NaN where the cell does not show it
    has_data: np.ndarray


def _lag(beam: float) -> int:
    return max(round(beam / 2), 1)


def _typical_magnitude(samples: np.ndarray) -> np.ndarray:
    """Return, by cell, the mean of the lower magnitudes of samples that have SAMPLES rows and columns a cell."""
    rows, columns = (length // SAMPLES for length in samples.shape)
    by_cell = samples.reshape(rows, SAMPLES, columns, SAMPLES).swapaxes(1, 2).reshape(rows, columns, -1)
    rising = np.sort(abs(by_cell))  # NaN comes last
    count = np.isfinite(rising).sum(axis=-1)
    kept = np.maximum(np.rint(KEPT * count).astype(int), 1)
    total = np.take_along_axis(np.cumsum(rising, axis=-1), kept[..., None] - 1, axis=-1)[..., 0]
    return np.where(count >= LEAST_SAMPLES, total / kept, np.nan)


def _scatters(image: np.ndarray, lag: int, tops: np.ndarray, lefts: np.ndarray) -> Scatters:
    """Return those of the cells that begin at the crossings of some rows and columns."""
    rows, columns = ((starts[:, None] + lag * np.arange(SAMPLES)).ravel() for starts in (tops, lefts))

    def shifted(down: int, right: int) -> np.ndarray:
        y, x = rows + down, columns + right
        values = image[np.ix_(y.clip(0, len(image) - 1), x.clip(0, image.shape[1] - 1))].astype(float)
        values[(y < 0) | (y >= len(image))] = np.nan
        values[:, (x < 0) | (x >= image.shape[1])] = np.nan
        return values

    def curvature(gap: int) -> np.ndarray:
        return centre - (shifted(gap, 0) + shifted(-gap, 0) + shifted(0, gap) + shifted(0, -gap)) / 4

    centre = shifted(0, 0)
    narrow, wide = _typical_magnitude(curvature(lag)), _typical_magnitude(curvature(WIDE * lag))
    shows_noise = (narrow > ROUNDING * np.fmax.reduce(abs(centre), None, initial=0)) & ~(wide > STRUCTURED * narrow)
    return Scatters(np.where(shows_noise, narrow, np.nan), has_data=narrow > 0)


def probe(read: Callable[[Window], np.ndarray], shape: tuple[int, int], beam: float) -> Scatters:
    """Return the scatters of a few cells that are spread over a map. Only their rows are `read`.

    `beam` is in pixels of the map.
    """
    lag = _lag(beam)
    side, margin = SAMPLES * lag, WIDE * lag
    tops, lefts = (probed_starts(length, beam) for length in shape)
    height = side + 2 * margin
    strips = np.full((len(tops), height, shape[1]), np.nan, np.float32)
    for strip, top in zip(strips, tops - margin, strict=True):
        first, last = max(top, 0), min(top + height, shape[0])
        strip[first - top : last - top] = read((slice(first, last), slice(None)))
    return _scatters(strips.reshape(-1, shape[1]), lag, margin + height * np.arange(len(tops)), lefts)


def probed_starts(length: int, beam: float) -> np.ndarray:
    """Return the pixels along a side of a map at which the cells of `probe` begin."""
    side = SAMPLES * _lag(beam)
    return np.linspace(0, max(length - side, 0), min(max(length // side, 1), PROBES)).astype(int)


def probed_centres(shape: tuple[int, int], beam: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and the columns of the middles of the cells of `probe`."""
    rows, columns = (np.minimum(probed_starts(n, beam) + SAMPLES * _lag(beam) // 2, n - 1) for n in shape)
    return rows, columns


def typical_if_uneven(probed: Scatters) -> float | None:
    """Return the median scatter of a map whose noise plainly varies, and None for any other."""
    known = probed.noise[np.isfinite(probed.noise)]
    if len(known) < max(LEAST_CELLS, MOSTLY * probed.has_data.sum()):
        return None
    low, median, high = np.percentile(known, (10, 50, 97))
    return float(median) if high > PLAINLY * low else None


def estimate(image: np.ndarray, beam: float) -> Cells | None:
    """Return the noise of an image, in the unit of `probe`. None if no cell shows it.

    A local plane follows a rim that rises steadily, and a local median follows a step.
    """
    lag = _lag(beam)
    side = SAMPLES * lag
    logs = np.log(_scatters(image, lag, *(np.arange(0, length, side) for length in image.shape)).noise)
    if np.isnan(logs).all():
        return None
    median = _local_median(logs)
    logs[logs > np.fmax(_local_plane(logs), median) + np.log(STRAY)] = np.nan
    surface = _local_plane(logs)
    surface += _local_plane(logs - surface)  # a plane lies above the bottom of a bowl, which a second fit mends
    median = _local_median(logs)
    return Cells(np.exp(np.where(median > surface + np.log(STEP), median, surface)), side)


def _local_median(values: np.ndarray) -> np.ndarray:
    """Return the median of the nine cells round each, or NaN where most are unknown."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(values, 1, constant_values=np.nan), (3, 3))
    rising = np.sort(around.reshape(*values.shape, 9))
    count = np.isfinite(rising).sum(axis=-1, keepdims=True)
    middle = np.take_along_axis(rising, np.concatenate([(count - 1) // 2, count // 2], axis=-1), axis=-1).mean(axis=-1)
    return np.where(count[..., 0] >= 5, middle, np.nan)


def _local_plane(values: np.ndarray) -> np.ndarray:
    """Return, at each cell, the plane that best fits the known values round it. Far from all, it is the nearest fit."""
    known, reach = np.isfinite(values), round(4 * SMOOTHING)
    offsets = np.arange(-reach, reach + 1)
    weights = np.exp(-((offsets / SMOOTHING) ** 2) / 2)

    def moment(image: np.ndarray, powers: np.ndarray) -> np.ndarray:
        for axis, power in enumerate(powers):
            image = ndimage.correlate1d(image, weights * offsets**power, axis, mode="constant")
        return image

    terms = np.array([(0, 0), (1, 0), (0, 1)])  # the powers of the offsets down and across
    matrix = np.array([[moment(known.astype(float), one + other) for one in terms] for other in terms])
    right = np.array([moment(np.nan_to_num(values), term) for term in terms])
    support = matrix[0, 0].copy()
    matrix += np.diag([1e-9, 0.05, 0.05])[..., None, None]  # a single cell gives no slope
    fitted = np.linalg.solve(matrix.transpose(2, 3, 0, 1), right.transpose(1, 2, 0)[..., None])[..., 0, 0]
    return without_gaps(np.where(support > 0.1, fitted, np.nan))


def without_gaps(values: np.ndarray) -> np.ndarray:
    """Return values in which each NaN has taken the nearest that is known."""
    if not (unknown := np.isnan(values)).any():
        return values
    return values[tuple(ndimage.distance_transform_edt(unknown, return_distances=False, return_indices=True))]
