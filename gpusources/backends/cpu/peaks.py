"""Loops that find the peaks of a single scale and cut their patches. kernels/peaks.cu has the same steps."""

import numpy as np
from numpy import float32, uint64

from gpusources.backends.jit import compiled, inlined
from gpusources.backends.protocol.images import SIGMA_FLOOR
from gpusources.backends.protocol.peaks import (
    ANGLES,
    AROUND_POINTS,
    CONTEXT_SCALE,
    DROP_RADIUS,
    FEW_ZEROS,
    MEAN_LOG,
    PEAK_AROUND,
    PEAK_COLUMNS,
    PEAK_CUT,
    PEAK_DROP,
    PEAK_HEIGHT,
    PEAK_NOISE,
    PEAK_PIXEL,
    PEAK_X,
    PEAK_Y,
    RADIUS_COUNT,
    SIGMA_ROUNDS,
    ZONE_POINTS,
)

Image = np.ndarray
RAY_POINTS = ANGLES * RADIUS_COUNT
#: The fields of `PeakSearch`.
XX, XY, YY, RATIO, LEFT, TOP, NOISE_RATIO, NOISE_LEFT, NOISE_TOP = range(9)
LEAST_OVER_NOISE, LEAST_DROP, LEAST_CONTRAST = range(9, 12)
MEAN_ROOT_SQUARED = 0.676  # of the magnitude of a unit normal value


@compiled
def local_sigmas(
    start: int,
    stop: int,
    image: Image,
    valid: Image,
    offsets: np.ndarray,
    softness: float,
    normal: float,
    left: int,
    top: int,
    spacing: int,
    out: np.ndarray,
) -> None:
    """Put the sigmas of a range of nodes into `out[0]`, and their counts of values into `out[1]`."""
    height, width = image.shape
    squares = np.empty(ZONE_POINTS, float32)
    for n in range(start, stop):
        known, row, column = 0, n // out.shape[2], n % out.shape[2]
        x, y = left + spacing * column, top + spacing * row
        for k in range(ZONE_POINTS):
            i, j = uint64(y + offsets[k, 1]), uint64(x + offsets[k, 0])
            inside = (i < uint64(height)) & (j < uint64(width))
            i, j = i if inside else uint64(0), j if inside else uint64(0)
            squares[k] = image[i, j] if inside & valid[i, j] else float32(0)
            known += inside & valid[i, j]
        roots, used = float32(0), 0
        for k in range(ZONE_POINTS):
            value = abs(squares[k])
            live = not value < float32(SIGMA_FLOOR)  # a NaN is kept, so that it is noticed
            value = value if live else float32(0)
            squares[k] = value * value
            roots += np.sqrt(value)
            used += live
        used = known if used and known - used <= FEW_ZEROS else used
        sigma = (roots / max(used, 1)) ** 2 / MEAN_ROOT_SQUARED + 1e-12
        for _ in range(SIGMA_ROUNDS if used else 0):
            soft, total = float32(softness * sigma * sigma), float32(0)
            for k in range(ZONE_POINTS):
                total += squares[k] / (squares[k] + soft)
            sigma *= (total / used / normal) ** 2
        out[0, row, column] = SIGMA_FLOOR if sigma < SIGMA_FLOOR else sigma
        out[1, row, column] = used


@compiled
def maxima(start: int, stop: int, image: Image, valid: Image, least: float, out: np.ndarray) -> int:
    """Put those of a range of rows, and return their count."""
    height, width = image.shape
    count, floor = 0, float32(least)
    words = np.zeros(width // 8 + 1, np.uint64)  # eight pixels are passed over at once
    is_top = words.view(np.bool_)
    for i in range(max(start, 1), min(stop, height - 1)):
        above, here, below = image[i - 1], image[i], image[i + 1]
        for j in range(width - 2):
            value = here[j + 1]
            before = (value > above[j]) & (value > above[j + 1]) & (value > above[j + 2]) & (value > here[j])
            after = (value >= here[j + 2]) & (value >= below[j]) & (value >= below[j + 1]) & (value >= below[j + 2])
            is_top[j] = before & after & (value > floor)
        for word in range(len(words)):
            for j in range(8 * word + 1, 8 * word + 9 if words[word] else 0):
                if not is_top[j - 1] or not valid[i, j]:
                    continue
                gx, gy = (here[j + 1] - here[j - 1]) / 2, (below[j] - above[j]) / 2
                xx, yy = 2.0 * here[j] - here[j - 1] - here[j + 1], 2.0 * here[j] - above[j] - below[j]
                xy = ((above[j + 1] - above[j - 1]) - (below[j + 1] - below[j - 1])) / 4
                determinant = max(xx * yy - xy * xy, 0.1 * xx * yy)
                dx = min(max((yy * gx - xy * gy) / determinant, -0.75), 0.75)
                dy = min(max((xx * gy - xy * gx) / determinant, -0.75), 0.75)
                out[count, PEAK_X], out[count, PEAK_Y], out[count, PEAK_PIXEL] = j + dx, i + dy, i * width + j
                out[count, PEAK_HEIGHT] = here[j] + (gx * dx + gy * dy) / 2
                count += 1
    return count


@inlined
def _offsets(pattern: np.ndarray, search: np.ndarray) -> np.ndarray:
    """Return the points of a pattern as rows (x, y) in the pixels of a single scale."""
    offsets = np.empty(pattern.shape)
    for k in range(len(pattern)):
        offsets[k, 0] = search[XX] * pattern[k, 0] + search[XY] * pattern[k, 1]
        offsets[k, 1] = search[XY] * pattern[k, 0] + search[YY] * pattern[k, 1]
    return offsets


@inlined
def _bilinear(image: Image, x: float, y: float) -> float32:
    """Return an image's value at a place. Beyond an edge, that edge is repeated."""
    height, width = image.shape
    x, y = min(max(x, 0.0), width - 1.0), min(max(y, 0.0), height - 1.0)
    left, top = uint64(np.int32(x)), uint64(np.int32(y))
    right, bottom = min(left + uint64(1), uint64(width - 1)), min(top + uint64(1), uint64(height - 1))
    across, down = float32(x - np.int32(left)), float32(y - np.int32(top))
    upper = image[top, left] + across * (image[top, right] - image[top, left])
    lower = image[bottom, left] + across * (image[bottom, right] - image[bottom, left])
    return upper + down * (lower - upper)


@inlined
def _nearest(image: Image, valid: Image, x: float, y: float) -> float32:
    """Return the magnitude of the pixel nearest to a place, or -1 if there is no valid one."""
    height, width = image.shape
    if not (-0.5 < x < width - 0.5 and -0.5 < y < height - 0.5):
        return float32(-1)
    i, j = uint64(np.int32(y + 0.5)), uint64(np.int32(x + 0.5))
    return abs(image[i, j]) if valid[i, j] else float32(-1)


@compiled
def keep_peaks(
    single: Image,
    valid: Image,
    noise: np.ndarray,
    least: float,
    pattern: np.ndarray,
    search: np.ndarray,
    rows: np.ndarray,
) -> int:
    """Complete the rows of the maxima that are peaks, move those to the front, and return their count."""
    offsets, count = _offsets(pattern, search), 0
    for n in range(len(rows)):
        x, y, height = rows[n, PEAK_X], rows[n, PEAK_Y], rows[n, PEAK_HEIGHT]
        across, down = search[NOISE_RATIO] * x + search[NOISE_LEFT], search[NOISE_RATIO] * y + search[NOISE_TOP]
        sigma = max(_bilinear(noise[0], across, down) / (_bilinear(noise[1], across, down) + 1e-30), least)
        if not height > search[LEAST_OVER_NOISE] * sigma:
            continue
        highest, is_cut = -np.inf, False
        for k in range(DROP_RADIUS, RAY_POINTS // 2, RADIUS_COUNT):
            dx, dy = offsets[k, 0], offsets[k, 1]
            highest = max(highest, _bilinear(single, x + dx, y + dy) + _bilinear(single, x - dx, y - dy))
            is_cut |= min(_nearest(single, valid, x + dx, y + dy), _nearest(single, valid, x - dx, y - dy)) < 0
        drop = 1 - highest / 2 / height
        if not drop > search[LEAST_DROP]:
            continue
        logs, used = 0.0, 0
        for first in range(RAY_POINTS, RAY_POINTS + AROUND_POINTS, 16):
            product = 1.0  # one logarithm serves 16 values
            for k in range(first, first + 16):
                value = _nearest(single, valid, x + offsets[k, 0], y + offsets[k, 1])
                product *= value if value >= SIGMA_FLOOR else 1.0
                used += value >= SIGMA_FLOOR
            logs += np.log(product)
        around = np.exp(logs / used - MEAN_LOG) if used else SIGMA_FLOOR
        if height > search[LEAST_CONTRAST] * around:
            for column in range(PEAK_COLUMNS):
                rows[count, column] = rows[n, column]
            rows[count, PEAK_AROUND], rows[count, PEAK_DROP], rows[count, PEAK_CUT] = around, drop, is_cut
            rows[count, PEAK_NOISE] = sigma
            count += 1
    return count


@compiled
def cut_patches(
    start: int,
    stop: int,
    single: Image,
    context: Image,
    pattern: np.ndarray,
    search: np.ndarray,
    rows: np.ndarray,
    out: np.ndarray,
) -> None:
    """Put the patches of a range of peaks."""
    offsets, ratio = _offsets(pattern, search), search[RATIO]
    for n in range(start, stop):
        x, y, scale, patch = rows[n, PEAK_X], rows[n, PEAK_Y], float32(1 / rows[n, PEAK_HEIGHT]), out[n]
        column, row = ratio * x + search[LEFT], ratio * y + search[TOP]
        centre, of_context = _bilinear(context, column, row), float32(CONTEXT_SCALE / 2) * scale
        for ray in range(ANGLES // 2):
            here, there = patch[ray], patch[ray + ANGLES // 2]
            for radius in range(RADIUS_COUNT):
                dx, dy = offsets[ray * RADIUS_COUNT + radius, 0], offsets[ray * RADIUS_COUNT + radius, 1]
                here[radius] = scale * _bilinear(single, x + dx, y + dy)
                there[radius] = scale * _bilinear(single, x - dx, y - dy)
                ahead = _bilinear(context, column + ratio * dx, row + ratio * dy) - centre
                behind = _bilinear(context, column - ratio * dx, row - ratio * dy) - centre
                here[RADIUS_COUNT + radius] = there[RADIUS_COUNT + radius] = of_context * (ahead + behind)
                here[2 * RADIUS_COUNT + radius] = of_context * (ahead - behind)
                there[2 * RADIUS_COUNT + radius] = of_context * (behind - ahead)
        values = patch.ravel()
        for k in range(len(values)):
            values[k] /= np.sqrt(float32(1) + abs(values[k]))
