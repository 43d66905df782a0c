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
    """Write a range of rows of a spectrum times the difference of two Gaussians."""
    height, width = out.shape
    for i in range(start, stop):
        k = i if i < (height + 1) // 2 else len(modes) - height + i
        fine, coarse, phase, source, target = rows[0, i], rows[1, i], down[i], modes[k], out[i]
        passed, dropped = columns[0], columns[1]
        for j in range(width):
            gain, mode = np.float32(fine * passed[j] - coarse * dropped[j]), source[j] * (phase * across[j])
            target[j] = np.complex64(complex(mode.real * gain, mode.imag * gain))


@inlined
def _add_pairs(left: np.ndarray, right: np.ndarray, near: np.float32, far: np.float32, out: np.ndarray) -> None:
    """Add two taps on each side of a symmetric kernel. `left` starts at the far one, and `right` at the near one."""
    for j in range(len(out)):
        out[j] += near * (left[j + 1] + right[j]) + far * (left[j] + right[j + 1])


@compiled
def convolve_pair(
    start: int, stop: int, image: Image, rows: np.ndarray, columns: np.ndarray, halves: np.ndarray, out: Image
) -> None:
    """Put the difference of two separable, symmetric convolutions, whose kernels' right `halves` are given.

    `rows` and `columns` say which pixels stand for those of the image with a margin of the kernels' reach.
    """
    width, reach = image.shape[1], halves.shape[1] - 1
    fine, coarse = np.empty(width + 2 * reach, np.float32), np.empty(width + 2 * reach, np.float32)
    fine_inner, coarse_inner = fine[reach:], coarse[reach:]
    for i in range(start, stop):
        line, target, fine_weight, coarse_weight = image[i], out[i], halves[0, 0], halves[1, 0]
        for j in range(width):
            fine_inner[j], coarse_inner[j] = fine_weight * line[j], coarse_weight * line[j]
        for k in range(1, reach, 2):  # two distances at a time halve the stores
            a, b = image[rows[i + reach - k]], image[rows[i + reach + k]]
            c, d = image[rows[i + reach - k - 1]], image[rows[i + reach + k + 1]]
            fine_near, fine_far, coarse_near, coarse_far = (
                halves[0, k],
                halves[0, k + 1],
                halves[1, k],
                halves[1, k + 1],
            )
            for j in range(width):
                near, far = a[j] + b[j], c[j] + d[j]
                fine_inner[j] += fine_near * near + fine_far * far
                coarse_inner[j] += coarse_near * near + coarse_far * far
        for k in range(reach):
            for j in (k, width + reach + k):
                fine[j], coarse[j] = fine_inner[columns[j]], coarse_inner[columns[j]]
        for j in range(width):
            target[j] = fine_weight * fine_inner[j] - coarse_weight * coarse_inner[j]
        for k in range(1, reach, 2):
            _add_pairs(fine[reach - k - 1 :], fine[reach + k :], halves[0, k], halves[0, k + 1], target)
            _add_pairs(coarse[reach - k - 1 :], coarse[reach + k :], -halves[1, k], -halves[1, k + 1], target)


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
    """Return the flat indices of the valid pixels at or above the threshold."""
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
def in_large_clusters(index: np.ndarray, width: int, smallest: int) -> np.ndarray:
    """Return, for rising flat pixel indices, whether each is in a 4-connected cluster of at least `smallest`."""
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
    is_kept = np.empty(len(index), np.bool_)
    for p in range(len(index)):
        is_kept[p] = area[root(parent, p)] >= smallest
    return is_kept


@inlined
def bilinear(image: Image, x: float, y: float) -> float:
    """Return an image's value at a position between its pixels."""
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
