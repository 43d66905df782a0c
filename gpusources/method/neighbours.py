"""The search for the points that lie near others. It runs on the host, in strips of rows that are sorted by x."""

import numpy as np

from gpusources.backends.jit import compiled

FEW_PAIRS = 10_000  # up to this many are sooner tried one by one
MOST_STRIPS = 4096


def pairs_within(
    x: np.ndarray, y: np.ndarray, radius: np.ndarray, other_x: np.ndarray, other_y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices (i, k) of each other point k within `radius[i]` of point i, in order.

    `x`, `y` and `radius` have the shape (points,), and `other_x` and `other_y` the shape (others,), all in one unit of
    length. Both results have the shape (pairs,).
    """
    if len(x) * len(other_x) <= FEW_PAIRS:
        i, k = np.nonzero((x[:, None] - other_x) ** 2 + (y[:, None] - other_y) ** 2 <= radius[:, None] ** 2)
        return i, k
    searching, known = np.flatnonzero(np.isfinite(x + y + radius)), np.flatnonzero(np.isfinite(other_x + other_y))
    if not len(searching) or not len(known):
        return np.empty(0, int), np.empty(0, int)
    bottom, top = other_y[known].min(), other_y[known].max()
    height = max(float(radius[searching].mean()), (top - bottom) / MOST_STRIPS, 1e-9)
    strips = ((other_y[known] - bottom) / height).astype(int)
    by_strip = np.lexsort((other_x[known], strips))
    known, starts = known[by_strip], np.searchsorted(strips[by_strip], np.arange(strips.max() + 2))
    circles = np.column_stack([x, y, radius])[searching].astype(float)
    others = np.array([other_x[known], other_y[known]], float)
    found = np.empty((4 * len(searching), 2), np.int64)
    while (count := _find(circles, others, starts, float(bottom), height, found)) > len(found):
        found = np.empty((count, 2), np.int64)
    pairs = searching[found[:count, 0]] * len(other_x) + known[found[:count, 1]]
    return np.divmod(np.sort(pairs), len(other_x))


@compiled
def _find(
    circles: np.ndarray, others: np.ndarray, starts: np.ndarray, bottom: float, height: float, found: np.ndarray
) -> int:
    """Return the count of pairs, and put as many as there is room for."""
    count, last_strip = 0, len(starts) - 2.0
    for i in range(len(circles)):
        x, y, radius = circles[i, 0], circles[i, 1], circles[i, 2]
        lowest, highest = (y - radius - bottom) / height - 1e-9, (y + radius - bottom) / height + 1e-9
        for strip in range(int(min(max(lowest, 0), last_strip)), int(min(max(highest, 0), last_strip)) + 1):
            k, end = starts[strip], starts[strip + 1]
            while k < end:  # bisection for the first that is not too far left
                middle = (k + end) // 2
                k, end = (middle + 1, end) if x - others[0, middle] > radius else (k, middle)
            while k < starts[strip + 1] and others[0, k] - x <= radius:
                if (others[0, k] - x) ** 2 + (others[1, k] - y) ** 2 <= radius**2:
                    if count < len(found):
                        found[count, 0], found[count, 1] = i, k
                    count += 1
                k += 1
    return count


def touching(x: np.ndarray, y: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices (i, k) of the pairs of circles that overlap, both ways round."""
    i, k = neighbours(x, y, 2 * radius)
    larger = (radius[i] > radius[k]) | ((radius[i] == radius[k]) & (i < k))
    kept = larger & (np.hypot(x[i] - x[k], y[i] - y[k]) < radius[i] + radius[k])
    return np.r_[i[kept], k[kept]], np.r_[k[kept], i[kept]]


def neighbours(x: np.ndarray, y: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices (i, k) of each point k but i itself within `radius[i]` of point i."""
    i, k = pairs_within(x, y, radius, x, y)
    return i[i != k], k[i != k]
