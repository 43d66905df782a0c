"""Loops over single-scale images. Those that start with `start, stop` work on that range of rows."""

import math

import numpy as np

from gpusources.backends.connectivity import neighbours_above, root
from gpusources.backends.jit import compiled
from gpusources.backends.protocol import (
    DEAD_CELL,
    HISTOGRAM_BINS,
    HISTOGRAM_FIRST,
    HISTOGRAM_SHIFT,
    QUIET_REACH,
    RING_DIRECTIONS,
    SIGMA_CLIP,
    SIGMA_REACH,
    SIGMA_ROUNDS,
)

Image = np.ndarray


@compiled
def band_filter(start: int, stop: int, modes: Image, rows: Image, columns: Image, out: Image) -> None:
    height, width = out.shape
    for i in range(start, stop):
        source = modes[i if i < (height + 1) // 2 else len(modes) - height + i]
        fine, coarse = rows[0, i], rows[1, i]
        for j in range(width):
            gain = np.float32(fine * columns[0, j] - coarse * columns[1, j])
            out[i, j] = complex(source[j].real * gain, source[j].imag * gain)


@compiled
def histogram(start: int, stop: int, bits: Image, valid: Image) -> np.ndarray:
    counts = np.zeros((2, HISTOGRAM_BINS), np.int64)
    for i in range(start, stop):
        for j in range(bits.shape[1]):
            word = int(bits[i, j])
            slot = ((word & 0x7FFFFFFF) >> HISTOGRAM_SHIFT) - HISTOGRAM_FIRST
            counts[word >> 31, min(max(slot, 0), HISTOGRAM_BINS - 1)] += valid[i, j]
    return counts


@compiled
def above(start: int, stop: int, image: Image, valid: Image, threshold: float) -> np.ndarray:
    """Flat indices of the valid pixels at or above the threshold."""
    width = image.shape[1]
    index = np.empty((stop - start) * width, np.int64)  # untouched pages cost nothing
    count = 0
    for i in range(start, stop):
        for j in range(width):
            if image[i, j] >= threshold and valid[i, j]:
                index[count] = i * width + j
                count += 1
    return index[:count]


@compiled
def keep_clusters(index: np.ndarray, image: Image, smallest: int, out: Image) -> None:
    width = image.shape[1]
    upper = neighbours_above(index, width)
    parent = np.arange(len(index))
    for p in range(len(index)):
        if p and index[p - 1] == index[p] - 1 and index[p] % width:
            parent[p] = root(parent, p - 1)
        if upper[p] >= 0:
            parent[root(parent, p)] = root(parent, upper[p])
    area = np.zeros(len(index), np.int64)
    for p in range(len(index)):
        area[root(parent, p)] += 1
    for p in range(len(index)):
        if area[root(parent, p)] >= smallest:
            i, j = divmod(index[p], width)
            out[i, j] = image[i, j]


@compiled
def mark(start: int, stop: int, clean: Image, seen: Image) -> None:
    for i in range(start, stop):
        for j in range(clean.shape[1]):
            seen[i, j] |= clean[i, j] > 0


@compiled
def bilinear(image: Image, x: float, y: float) -> float:
    height, width = image.shape
    x, y = min(max(x, 0.0), width - 1.0), min(max(y, 0.0), height - 1.0)
    left, top = int(x), int(y)
    right, bottom = min(left + 1, width - 1), min(top + 1, height - 1)
    u, v = x - left, y - top
    upper = (1 - u) * image[top, left] + u * image[top, right]
    return (1 - v) * upper + v * ((1 - u) * image[bottom, left] + u * image[bottom, right])


@compiled
def sample(image: Image, x: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
    for n in range(len(x)):
        out[n] = bilinear(image, x[n], y[n])


@compiled
def cell_power(start: int, stop: int, image: Image, valid: Image, size: int, top: int, left: int, out: Image) -> None:
    height, width = image.shape
    squares, counts = np.empty(width), np.empty(width)
    for row in range(start, stop):
        for j in range(width):
            squares[j] = counts[j] = 0
        for i in range(max(row * size - top, 0), min((row + 1) * size - top, height)):
            for j in range(width):
                value = np.float64(image[i, j]) * valid[i, j]
                squares[j] += value * value
                counts[j] += valid[i, j]
        for column in range(out.shape[2]):
            power = count = 0.0
            for j in range(max(column * size - left, 0), min((column + 1) * size - left, width)):
                power += squares[j]
                count += counts[j]
            out[0, row, column], out[1, row, column] = power, count


@compiled
def local_sigma(start: int, stop: int, rms: Image, out: Image) -> None:
    """Cells with too few pixels have an infinite rms. A whole row is clipped at once, so the inner loop vectorises."""
    height, width = rms.shape
    huge = np.float32(1e30)
    limit, total, count = np.empty(width, np.float32), np.empty(width), np.empty(width)
    for i in range(start, stop):
        for j in range(width):
            limit[j] = huge
        for _ in range(SIGMA_ROUNDS):
            for j in range(width):
                total[j] = count[j] = 0
            for row in range(max(i - SIGMA_REACH, 0), min(i + SIGMA_REACH + 1, height)):
                for shift in range(-SIGMA_REACH, SIGMA_REACH + 1):
                    low, high = max(-shift, 0), max(min(width - shift, width), 0)
                    values, limits = rms[row, low + shift : high + shift], limit[low:high]
                    totals, counts = total[low:high], count[low:high]
                    for j in range(high - low):
                        kept = not values[j] > limits[j]  # a NaN is kept, so that it is noticed
                        totals[j] += values[j] if kept else 0
                        counts[j] += kept
            for j in range(width):
                out[i, j] = total[j] / count[j] if count[j] else huge
                limit[j] = SIGMA_CLIP * out[i, j]


@compiled
def quiet_sigma(start: int, stop: int, rms: Image, local: Image, out: Image) -> None:
    height, width = rms.shape
    for i in range(start, stop):
        for j in range(width):
            dead, total, count = np.float32(DEAD_CELL * local[i, j]), 0.0, 0
            for row in range(max(i - QUIET_REACH, 0), min(i + QUIET_REACH + 1, height)):
                values = rms[row, max(j - QUIET_REACH, 0) : j + QUIET_REACH + 1]
                for k in range(len(values)):
                    kept = (values[k] != np.inf) & (not values[k] < dead)
                    total += np.float32(kept) / (values[k] * values[k])
                    count += kept
            out[i, j] = math.sqrt(count / total) if count else 1e30


@compiled
def peaks(
    start: int,
    stop: int,
    image: Image,
    valid: Image,
    sigma: Image,
    size: int,
    top: int,
    left: int,
    radius: float,
    cut: float,
) -> np.ndarray:
    height, width = image.shape
    rows = np.empty((((stop - start) // 2 + 1) * (width // 2 + 1), 5))
    count = 0
    for i in range(max(start, 1), min(stop, height - 1)):
        lowest = np.inf  # of the sigmas that this row can interpolate between
        for row in range(max((i + top) // size - 1, 0), min((i + top) // size + 2, len(sigma))):
            for column in range(sigma.shape[1]):
                lowest = min(lowest, sigma[row, column])
        for j in range(1, width - 1):
            value = image[i, j]
            if value <= cut * lowest or not valid[i, j]:
                continue
            before = max(image[i - 1, j - 1], image[i - 1, j], image[i - 1, j + 1], image[i, j - 1])
            after = max(image[i, j + 1], image[i + 1, j - 1], image[i + 1, j], image[i + 1, j + 1])
            if value <= before or value < after:
                continue
            noise = bilinear(sigma, (j + left + 0.5) / size - 0.5, (i + top + 0.5) / size - 0.5)
            if value <= cut * noise:
                continue
            dx, rise_x = _vertex(image[i, j - 1], value, image[i, j + 1])
            dy, rise_y = _vertex(image[i - 1, j], value, image[i + 1, j])
            x, y, peak = j + dx, i + dy, value + rise_x + rise_y
            ring = -np.inf
            for k in range(RING_DIRECTIONS):
                u, v = radius * math.cos(k * np.pi / RING_DIRECTIONS), radius * math.sin(k * np.pi / RING_DIRECTIONS)
                ring = max(ring, (bilinear(image, x + u, y + v) + bilinear(image, x - u, y - v)) / 2)
            rows[count, 0], rows[count, 1], rows[count, 2] = x, y, peak
            rows[count, 3], rows[count, 4] = noise, peak - ring
            count += 1
    return rows[:count]


@compiled
def _vertex(before: float, centre: float, after: float) -> tuple[float, float]:
    """Offset and height above the centre of the top of a parabola through three values."""
    slope = (np.float64(after) - before) / 2
    offset = slope / (2 * np.float64(centre) - before - after)
    return offset, slope * offset / 2
