"""Loops over single-scale images. Those that start with `start, stop` work on that range of rows."""

import numpy as np

from gpusources.backends.connectivity import neighbours_above, root
from gpusources.backends.jit import compiled, inlined
from gpusources.backends.protocol.images import HISTOGRAM_BINS, HISTOGRAM_FIRST, HISTOGRAM_SHIFT

Image = np.ndarray


@compiled
def band_filter(
    start: int, stop: int, modes: Image, rows: Image, columns: Image, down: np.ndarray, across: np.ndarray, out: Image
) -> None:
    height, width = out.shape
    for i in range(start, stop):
        k = i if i < (height + 1) // 2 else len(modes) - height + i
        fine, coarse, phase, source, target = rows[0, i], rows[1, i], down[i], modes[k], out[i]
        passed, dropped = columns[0], columns[1]
        for j in range(width):
            gain, mode = np.float32(fine * passed[j] - coarse * dropped[j]), source[j] * (phase * across[j])
            target[j] = np.complex64(complex(mode.real * gain, mode.imag * gain))


@compiled
def histogram(start: int, stop: int, bits: Image, valid: Image) -> np.ndarray:
    counts = np.zeros((2, HISTOGRAM_BINS), np.int64)
    flat, slots = counts.reshape(-1), np.empty(bits.shape[1], np.uint32)
    for i in range(start, stop):
        row, known = bits[i], valid[i]
        for j in range(len(slots)):  # apart from the counting, this vectorises
            slot = np.int32((row[j] & 0x7FFFFFFF) >> HISTOGRAM_SHIFT) - HISTOGRAM_FIRST
            slots[j] = (row[j] >> 31) * HISTOGRAM_BINS + min(max(slot, 0), HISTOGRAM_BINS - 1)
        for j in range(len(slots)):
            flat[slots[j]] += known[j]
    return counts


@compiled
def above(start: int, stop: int, image: Image, valid: Image, threshold: float) -> np.ndarray:
    """Flat indices of the valid pixels at or above the threshold."""
    width = image.shape[1]
    index = np.empty((stop - start) * width, np.int64)  # untouched pages cost nothing
    words = np.zeros(width // 8 + 1, np.uint64)  # eight pixels are passed over at once
    count, is_above = 0, words.view(np.bool_)
    for i in range(start, stop):
        row, known = image[i], valid[i]
        for j in range(width):
            is_above[j] = (row[j] >= threshold) & known[j]
        for word in range(len(words)):
            for j in range(8 * word, 8 * word + 8 if words[word] else 0):
                if is_above[j]:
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


@inlined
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
