"""The loops of `ResamplingOperations`. kernels/resampling.cu has the same steps. `start, stop` is a range of rows."""

import math

import numpy as np
from numpy import float32, uint64

from gpusources.backends.jit import compiled, inlined
from gpusources.backends.protocol.resampling import LEAST_VALID, SPLINE_POLE, SPLINE_REACH

Image = np.ndarray
SPLINE_FILTER = (math.sqrt(3) * SPLINE_POLE ** abs(np.arange(-SPLINE_REACH, SPLINE_REACH + 1))).astype(float32)


@compiled
def cell_means(
    start: int,
    stop: int,
    image: Image,
    step: int,
    left: int,
    top: int,
    offset: float32,
    unit: float32,
    out: Image,
    valid: Image,
) -> None:
    """Put the means of a range of rows of cells. The rows of a cell are summed first, which vectorises."""
    height, width = image.shape
    sums, counts = np.empty(width, float32), np.empty(width, float32)
    for row in range(start, stop):
        first_row, last_row = max(top + row * step, 0), min(top + row * step + step, height)
        means, has_data = out[row], valid[row]
        for j in range(width):
            sums[j] = counts[j] = 0
        for i in range(first_row, last_row):
            line = image[i]
            for j in range(width):
                known = line[j] == line[j]
                sums[j] += line[j] - offset if known else float32(0)
                counts[j] += float32(1) if known else float32(0)
        if step == 1:
            for j in range(width):
                means[j], has_data[j] = sums[j] / unit, counts[j] > 0
            continue
        for column in range(len(means)):
            first, last = max(left + column * step, 0), min(left + column * step + step, width)
            total = count = float32(0)
            for j in range(uint64(first), uint64(last)):
                total += sums[j]
                count += counts[j]
            has_data[column] = 2 * count > (last - first) * (last_row - first_row)
            means[column] = total / count / unit if has_data[column] else 0


@compiled
def restore(start: int, stop: int, image: Image, valid: Image, offset: float32, unit: float32, out: Image) -> None:
    """Put a range of rows, in their own unit."""
    for i in range(start, stop):
        line, known, target = image[i], valid[i], out[i]
        for j in range(len(line)):
            target[j] = line[j] * unit + offset if known[j] else float32(np.nan)


@compiled
def spline(start: int, stop: int, image: Image, out: Image) -> None:
    """Put a range of rows of coefficients, which are filtered down the columns and then along the row."""
    height, width = image.shape
    padded = np.empty(width + 2 * SPLINE_REACH, float32)
    inner = padded[SPLINE_REACH:]
    for i in range(start, stop):
        target = out[i]
        for j in range(width):
            inner[j] = target[j] = 0
        for k in range(len(SPLINE_FILTER)):
            line, weight = image[min(max(i + k - SPLINE_REACH, 0), height - 1)], SPLINE_FILTER[k]
            for j in range(width):
                inner[j] += weight * line[j]
        for j in range(SPLINE_REACH):
            padded[j], inner[width + j] = inner[0], inner[width - 1]
        for k in range(len(SPLINE_FILTER)):
            shifted, weight = padded[k:], SPLINE_FILTER[k]
            for j in range(width):
                target[j] += weight * shifted[j]


@inlined
def _locate_row(nodes: np.ndarray, left: float, down: float, scale: float, out: np.ndarray) -> None:
    """Put one coordinate of the mesh at the places (left + j * scale, down), which are counted in nodes."""
    row = min(max(int(down), 0), len(nodes) - 2)
    upper, lower, part = nodes[row], nodes[row + 1], down - row
    done = 0
    for column in range(len(upper) - 1):
        here = upper[column] + part * (lower[column] - upper[column])
        rise = upper[column + 1] + part * (lower[column + 1] - upper[column + 1]) - here
        end = len(out) if column == len(upper) - 2 else min(max(math.ceil((column + 1 - left) / scale), 0), len(out))
        for j in range(uint64(done), uint64(end)):
            out[j] = here + rise * (left - column + scale * np.int32(j))
        done = end


@inlined
def _weights(t: float32) -> tuple[float32, float32, float32, float32]:
    """Return the cubic B-spline's weights of four pixels, at the share `t` of the way from the second to the third."""
    s, sixth, half, middle = float32(1) - t, float32(1 / 6), float32(1 / 2), float32(2 / 3)
    second = middle - t * t * (float32(1) - half * t)
    third = middle - s * s * (float32(1) - half * s)
    return sixth * s * s * s, second, third, sixth * t * t * t


@inlined
def _split_places(places: np.ndarray, length: int, pixels: np.ndarray, weights: np.ndarray) -> None:
    """Put the pixel before each place, and the four weights. A place that is NaN or far off goes just past the edge."""
    first, second, third, fourth, last = weights[0], weights[1], weights[2], weights[3], float(length)
    for j in range(len(places)):
        place = places[j] if places[j] > -1.0 else -1.0
        place = place if place < last else last
        before = np.floor(place)
        pixels[j] = np.int32(before)
        first[j], second[j], third[j], fourth[j] = _weights(float32(place - before))


@inlined
def _add_values(coefficients: Image, pixels: np.ndarray, weights: np.ndarray, share: float32, out: np.ndarray) -> None:
    """Add a share of the spline's values, given `_split_places` of the x and then of the y."""
    height, width = coefficients.shape
    flat, columns, rows, across, down = coefficients.reshape(-1), pixels[0], pixels[1], weights[0], weights[1]
    one, two, three = uint64(1), uint64(2), uint64(3)
    for j in range(len(out)):
        column, row, total = columns[j], rows[j], float32(0)
        w0, w1, w2, w3 = across[0, j], across[1, j], across[2, j], across[3, j]
        if (column >= 1) & (column < width - 2) & (row >= 1) & (row < height - 2):
            at = uint64((row - 1) * width + column - 1)
            for a in range(4):
                total += down[a, j] * (
                    w0 * flat[at] + w1 * flat[at + one] + w2 * flat[at + two] + w3 * flat[at + three]
                )
                at += uint64(width)
        else:
            for a in range(4):
                line = coefficients[min(max(row + a - 1, 0), height - 1)]
                for b in range(4):
                    total += down[a, j] * across[b, j] * line[min(max(column + b - 1, 0), width - 1)]
        out[j] += share * total


@inlined
def _has_data(valid: Image, x: float, y: float) -> bool:
    """Return whether a position lies on the image, and among valid pixels."""
    height, width = valid.shape
    if not (-0.5 <= x <= width - 0.5 and -0.5 <= y <= height - 0.5):
        return False
    x, y = max(x, 0.0), max(y, 0.0)
    left, top = int(x), int(y)
    right, bottom = min(left + 1, width - 1), min(top + 1, height - 1)
    u, v = x - left, y - top
    upper = (1 - u) * valid[top, left] + u * valid[top, right]
    lower = (1 - u) * valid[bottom, left] + u * valid[bottom, right]
    return (1 - v) * upper + v * lower > LEAST_VALID


@inlined
def _mask_row(valid: Image, places: np.ndarray, pixels: np.ndarray, values: np.ndarray, has_data: np.ndarray) -> None:
    """Put the mask of a row, and zero its other values. Most pixels lie amid four valid ones, which is soon seen."""
    height, width = valid.shape
    flat, columns, rows, one, below = valid.reshape(-1), pixels[0], pixels[1], uint64(1), uint64(width)
    for j in range(len(values)):
        amid_data = False
        if (columns[j] >= 0) & (columns[j] < width - 1) & (rows[j] >= 0) & (rows[j] < height - 1):
            at = uint64(rows[j] * width + columns[j])
            amid_data = flat[at] & flat[at + one] & flat[at + below] & flat[at + below + one]
        has_data[j] = amid_data
    for j in range(len(values)):
        if not has_data[j]:
            has_data[j] = _has_data(valid, places[0, j], places[1, j])
            values[j] *= has_data[j]


@compiled
def resample(
    start: int,
    stop: int,
    coefficients: Image,
    valid: Image,
    nodes: np.ndarray,
    left: float,
    top: float,
    scale: float,
    samples: int,
    out: Image,
    covered: Image,
) -> None:
    """Put a range of rows of the target, and of its mask."""
    count = out.shape[1]
    places, pixels, weights = np.empty((2, count)), np.empty((2, count), np.int32), np.empty((2, 4, count), float32)
    for i in range(start, stop):
        values = out[i]
        for j in range(count):
            values[j] = 0
        # With several samples, a last turn locates the centres, which give the mask.
        for turn in range(samples * samples + (samples > 1)):
            is_sample = turn < samples * samples
            dx = (turn % samples + 0.5) / samples - 0.5 if is_sample else 0.0
            dy = (turn // samples + 0.5) / samples - 0.5 if is_sample else 0.0
            for axis in range(2):
                _locate_row(nodes[axis], left + scale * dx, top + scale * (i + dy), scale, places[axis])
                _split_places(places[axis], coefficients.shape[1 - axis], pixels[axis], weights[axis])
            if is_sample:
                _add_values(coefficients, pixels, weights, float32(1 / samples**2), values)
        _mask_row(valid, places, pixels, values, covered[i])
