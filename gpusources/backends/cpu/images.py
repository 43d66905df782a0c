"""Loops that fill, interpolate and filter whole images. `start, stop` is a range of rows unless noted."""

import math

import numpy as np
from numpy import uint64

from gpusources.backends.jit import compiled, inlined
from gpusources.backends.protocol.cleaning import MEDIAN_SIZE
from gpusources.backends.protocol.footprints import DIRECTIONS, ONE_SIDED
from gpusources.backends.protocol.images import MIDWAY

Image = np.ndarray
Between = tuple[np.ndarray, np.ndarray, np.ndarray]  # see `between_nodes`
STRIP = 32  # rows
FAR = 1 << 28  # a row beyond any image


@compiled
def gather_columns(image: Image, columns: np.ndarray, out: Image) -> None:
    """Put the given columns of each of the image's rows."""
    for i in range(len(image)):
        source, target = image[i], out[i]
        for j in range(len(columns)):
            target[j] = source[columns[j]]


@compiled
def nearest_rows(start: int, stop: int, valid: Image, out: Image) -> None:
    """Find, for a range of columns, the row of the nearest valid pixel in the same column."""
    for i in range(len(valid)):
        known, above, here = valid[i, start:stop], out[max(i - 1, 0), start:stop], out[i, start:stop]
        for j in range(len(here)):
            here[j] = i if known[j] else (above[j] if i else FAR)
    for i in range(len(valid) - 2, -1, -1):
        below, here, row = out[i + 1, start:stop], out[i, start:stop], np.int32(i)
        for j in range(len(here)):
            here[j] = below[j] if abs(below[j] - row) < abs(here[j] - row) else here[j]


@compiled
def fill(start: int, stop: int, image: Image, valid: Image, nearest_row: Image, mirror: bool, out: Image) -> None:
    """Fill masked pixels from the nearest valid ones. Beyond 16 columns the search takes strides of a sixteenth."""
    height, width = image.shape
    for i in range(start, stop):
        for j in range(width):
            if valid[i, j]:
                out[i, j] = image[i, j]
                continue
            best, row, column, reach = FAR * FAR // 4, -1, -1, 0
            while reach * reach < best and reach < width:
                for k in (j - reach, j + reach):
                    distance = reach * reach + (nearest_row[i, k] - i) ** 2 if 0 <= k < width else best
                    if distance < best:
                        best, row, column = distance, nearest_row[i, k], k
                reach += 1 + reach // 16
            if row < 0:
                out[i, j] = 0
                continue
            y, x = 2 * row - i, 2 * column - j
            mirrored = mirror and 0 <= y < height and 0 <= x < width and valid[y, x]
            out[i, j] = image[y, x] if mirrored else image[row, column]


@inlined
def _run_end(covered: Image, i: int, j: int, down: int, right: int) -> int:
    """Return the steps from a covered pixel to the first that is not, or to beyond the image."""
    height, width, steps = uint64(covered.shape[0]), uint64(covered.shape[1]), 0
    while uint64(i) < height and uint64(j) < width and covered[uint64(i), uint64(j)]:
        i, j, steps = i + down, j + right, steps + 1
    return steps


@inlined
def _mark_starts(line: np.ndarray, before: np.ndarray, right: int, follows: bool, starts: np.ndarray) -> None:
    """Mark the covered pixels that no covered one leads to, from `right` places to the left in the row `before`."""
    for j in range(len(line)):
        starts[j] = line[j]
    own, leading = starts[max(right, 0) : len(line) + min(right, 0)], before[max(-right, 0) :]
    for j in range(len(own) if follows else 0):
        own[j] &= not leading[j]


@inlined
def _marked(words: np.ndarray, marks: np.ndarray, places: np.ndarray) -> int:
    """Put the places of the `marks`, which are the bytes of the `words`, and return their count."""
    count = 0
    for word in range(len(words)):
        for j in range(8 * word, 8 * word + 8 if words[word] else 0):
            places[count] = j
            count += marks[j]
    return count


@compiled
def background(start: int, stop: int, image: Image, valid: Image, covered: Image, out: Image) -> None:
    """Interpolate along each run of covered pixels, a strip at a time so that the sums stay in the cache."""
    height, width = image.shape
    sums = np.empty((STRIP, 2, width), np.float32)
    words = np.zeros(width // 8 + 1, np.uint64)  # eight pixels are passed over at once
    places = np.empty(width + 8, np.int64)
    starts, cleared = words.view(np.bool_), sums.reshape(-1)
    for top in range(start, stop, STRIP):
        bottom = min(top + STRIP, stop)
        for k in range(len(cleared)):
            cleared[k] = 0
        for down, right in DIRECTIONS:
            for i in range(top, bottom):
                _mark_starts(covered[i], covered[max(i - down, 0)], right, i - down >= top, starts)
                for j in places[: _marked(words, starts, places)]:
                    back, on = _run_end(covered, i, j, -down, -right), _run_end(covered, i, j, down, right)
                    y, x, v, u = i - back * down, j - back * right, i + on * down, j + on * right
                    opened = y >= 0 and 0 <= x < width and valid[y, x]
                    closed = v < height and 0 <= u < width and valid[v, u]
                    if not (opened or closed):
                        continue
                    first = np.float64(image[y, x] if opened else image[v, u])
                    slope = (image[v, u] - first) / (back + on) if closed else 0.0
                    share = 1.0 if opened and closed else ONE_SIDED
                    for n in range(min(on, bottom - i) if down else on):
                        row, column = uint64(i - top + n * down), uint64(j + n * right)
                        sums[row, 0, column] += share * (first + slope * (n + back))
                        sums[row, 1, column] += share
        for i in range(top, bottom):
            totals, weights, line, target = sums[i - top, 0], sums[i - top, 1], image[i], out[i]
            for j in range(width):
                target[j] = totals[j] / weights[j] if weights[j] > 0 else line[j]


@compiled
def deviation(start: int, stop: int, image: Image, out: Image) -> None:
    """Put the standard deviation of the 3x3 pixels round each, with the edges repeated."""
    height, width = image.shape
    padded = np.empty(width + 2, np.float32)
    totals, squares = np.empty(width, np.float32), np.empty(width, np.float32)
    for i in range(start, stop):
        centres, target = image[i], out[i]
        for j in range(width):
            totals[j] = squares[j] = 0
        for y in (max(i - 1, 0), i, min(i + 1, height - 1)):
            line = image[y]
            padded[0], padded[width + 1] = line[0], line[width - 1]
            for j in range(width):
                padded[j + 1] = line[j]
            for j in range(width):  # differences from the centre keep the digits that float32 would lose
                left, middle, right = padded[j] - centres[j], padded[j + 1] - centres[j], padded[j + 2] - centres[j]
                totals[j] += left + middle + right
                squares[j] += left * left + middle * middle + right * right
        ninth = np.float32(1 / 9)
        for j in range(width):
            target[j] = math.sqrt(max(squares[j] * ninth - (totals[j] * ninth) ** 2, np.float32(0)))


@compiled
def sampled_median(start: int, stop: int, image: Image, valid: Image, step: int, out: Image) -> None:
    """Write the median of samples round each node. Of an even count it is the upper of the two middle values."""
    height, width = image.shape
    half = MEDIAN_SIZE // 2
    values = np.empty(MEDIAN_SIZE**2, np.float32)
    for row in range(start, stop):
        for column in range(out.shape[1]):
            count = 0
            for i in range(max(row * step - half, 0), min(row * step + half + 1, height)):
                for j in range(max(column * step - half, 0), min(column * step + half + 1, width)):
                    values[count] = image[i, j]
                    count += valid[i, j]
            out[row, column] = _select(values, count, count // 2) if count else 0


@inlined
def _select(values: np.ndarray, count: int, rank: int) -> float:
    """Return the value of a given rank, by quickselect with a partition that has no branch to mispredict."""
    low, high = 0, count
    while True:
        pivot = values[(low + high) // 2]
        less = low
        for n in range(low, high):
            value = values[n]
            values[n], values[less] = values[less], value
            less += value < pivot
        if rank < less:
            high = less
            continue
        low = less
        for n in range(less, high):
            value = values[n]
            values[n], values[low] = values[low], value
            low += not value > pivot
        if rank < low:
            return pivot


@compiled
def enlarge(start: int, stop: int, image: Image, rows: Between, columns: Between, out: Image) -> None:
    """Put a range of rows, each interpolated between two of the image's and then along itself."""
    line = np.empty(image.shape[1], np.float32)
    before, after, weight = columns
    for i in range(start, stop):
        upper, lower, down, target = image[rows[0][i]], image[rows[1][i]], rows[2][i], out[i]
        for k in range(len(line)):
            line[k] = upper[k] + (lower[k] - upper[k]) * down
        for j in range(len(target)):
            target[j] = line[before[j]] + (line[after[j]] - line[before[j]]) * weight[j]


@compiled
def move_mask(start: int, stop: int, mask: Image, rows: np.ndarray, columns: np.ndarray, out: Image) -> None:
    """Put whether a mask is true at all four crossings of each pair of `rows` with each pair of `columns`."""
    both = np.empty(mask.shape[1], np.bool_)
    for i in range(start, stop):
        upper, lower = mask[rows[0, i]], mask[rows[1, i]]
        for j in range(len(both)):
            both[j] = upper[j] & lower[j]
        for j in range(out.shape[1]):
            out[i, j] = both[columns[0, j]] & both[columns[1, j]]


def nearest_pixels(length: int, count: int, spacing: float, first: float) -> np.ndarray:
    """Return the first and the last of the nearest pixels in a line of `length`, for each of `count` points."""
    places = first + spacing * np.arange(count)
    return np.clip([np.ceil(places - MIDWAY), np.floor(places + MIDWAY)], 0, length - 1).astype(np.uint32)


def between_nodes(length: int, count: int, step: int, first: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return, for each pixel of a line, the nodes before and after it, and the weight of the one after it."""
    place = np.clip((np.arange(length) - first) / step, 0, count - 1)
    before = place.astype(np.uint32)
    after = np.minimum(before + 1, count - 1)
    return before, after, (place - before).astype(np.float32)
