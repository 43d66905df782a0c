"""Loops that find the local maxima of a single scale, and measure their surroundings."""

import numpy as np
from numpy import float32, int64, uint64

from gpusources.backends.arrays import lattice_shape
from gpusources.backends.cpu.scales import bilinear
from gpusources.backends.jit import compiled, inlined
from gpusources.backends.protocol import (
    PEAK_COLUMNS,
    PEAK_PIXEL,
    PEAK_RINGS,
    PEAK_SIGMAS,
    RING_POINTS,
    SIGMA_FLOOR,
    SIGMA_ROUNDS,
    ZONE_POINTS,
    ZONES,
    Pattern,
)

Image = np.ndarray
Lattice = tuple[int, int, int]


@compiled
def zone_sigmas(
    image: Image, valid: Image, zone: np.ndarray, softness: np.ndarray, x: np.ndarray, y: np.ndarray, out: np.ndarray
) -> None:
    """Put the sigma round each pixel, the count of the zone's pixels that gave it, and the count that have data."""
    height, width = image.shape
    squares = np.empty(ZONE_POINTS, float32)
    for n in range(len(x)):
        used = known = 0
        for k in range(ZONE_POINTS):
            i, j = uint64(y[n] + zone[k, 1]), uint64(x[n] + zone[k, 0])
            inside = (i < uint64(height)) & (j < uint64(width))
            i, j = i if inside else uint64(0), j if inside else uint64(0)
            inside &= valid[i, j]
            squares[k], known = image[i, j] if inside else float32(0), known + inside
        roots = float32(0)
        for k in range(ZONE_POINTS):
            value = abs(squares[k])
            live = not value < float32(SIGMA_FLOOR)  # a NaN is kept, so that it is noticed
            value = value if live else float32(0)
            squares[k], used, roots = value * value, used + live, roots + np.sqrt(value)
        sigma = (roots / max(used, 1)) ** 2 / 0.676 + 1e-12
        for _ in range(SIGMA_ROUNDS if used else 0):
            soft, total = float32(softness[0] * sigma * sigma), float32(0)
            for k in range(ZONE_POINTS):
                total += squares[k] / (squares[k] + soft)
            sigma *= (total / used / softness[1]) ** 2
        out[0, n], out[1, n], out[2, n] = SIGMA_FLOOR if sigma < SIGMA_FLOOR else sigma, used, known


@inlined
def _between(nodes: np.ndarray, lattice: Lattice, row: int, column: int) -> float:
    """`nodes` has two images: the sigmas times their weights, and the weights."""
    x, y = (column - lattice[0]) / lattice[2], (row - lattice[1]) / lattice[2]
    sigma = bilinear(nodes[0], x, y) / (bilinear(nodes[1], x, y) + 1e-30)
    return SIGMA_FLOOR if sigma < SIGMA_FLOOR else sigma


@compiled
def maxima(
    start: int,
    stop: int,
    image: Image,
    valid: Image,
    nodes: np.ndarray,
    lattice: Lattice,
    least: float,
    cut: float,
    out: np.ndarray,
) -> int:
    """Put x and y of the maxima in a range of rows that pass the cut, which none under `least` can. Returns a count."""
    height, width = image.shape
    count, floor, flags = 0, float32(least), np.zeros(width // 8 + 1, np.uint64)
    top = flags.view(np.bool_)
    for i in range(max(start, 1), min(stop, height - 1)):
        above, here, below = image[i - 1], image[i], image[i + 1]
        for j in range(width - 2):
            value = here[j + 1]
            before = (value > above[j]) & (value > above[j + 1]) & (value > above[j + 2]) & (value > here[j])
            after = (value >= here[j + 2]) & (value >= below[j]) & (value >= below[j + 1]) & (value >= below[j + 2])
            top[j] = before & after & (value > floor)
        for word in range(len(flags)):
            for j in range(8 * word + 1, 8 * word + 9 if flags[word] else 0):
                if not top[j - 1] or not valid[i, j] or here[j] < cut * _between(nodes, lattice, i, j):
                    continue
                gx, gy = (here[j + 1] - here[j - 1]) / 2, (below[j] - above[j]) / 2
                xx, yy = 2.0 * here[j] - here[j - 1] - here[j + 1], 2.0 * here[j] - above[j] - below[j]
                xy = ((above[j + 1] - above[j - 1]) - (below[j + 1] - below[j - 1])) / 4
                determinant = max(xx * yy - xy * xy, 0.1 * xx * yy)
                out[0, count] = j + min(max((yy * gx - xy * gy) / determinant, -0.75), 0.75)
                out[1, count] = i + min(max((xx * gy - xy * gx) / determinant, -0.75), 0.75)
                count += 1
    return count


@compiled
def measure(
    image: Image,
    valid: Image,
    rings: np.ndarray,
    nodes: np.ndarray,
    lattice: Lattice,
    x: np.ndarray,
    y: np.ndarray,
    whole: bool,
    out: np.ndarray,
) -> int:
    """Put the rows, but for the inner zones, of all places or those with a `whole` first ring. Returns their count."""
    height, width = image.shape
    count = 0
    for n in range(len(x)):
        row, column, kept = int64(np.rint(y[n])), int64(np.rint(x[n])), True
        for k in range(len(rings)):
            u, v = x[n] + rings[k, 0], y[n] + rings[k, 1]
            out[count, PEAK_RINGS + k] = bilinear(image, u, v)
            if whole and k < RING_POINTS:
                i, j = int(np.rint(v)), int(np.rint(u))
                kept = kept and 0 <= i < height and 0 <= j < width and valid[i, j]
        out[count, 0], out[count, 1], out[count, 2] = x[n] - column, y[n] - row, bilinear(image, x[n], y[n])
        out[count, PEAK_PIXEL], out[count, PEAK_PIXEL + 1] = column, row
        out[count, PEAK_SIGMAS + ZONES - 1] = _between(nodes, lattice, row, column)
        count += kept
    return count


def nodes_of(image: Image, valid: Image, pattern: Pattern) -> tuple[np.ndarray, float]:
    """The last zone round the lattice's nodes, as `_between` takes it, and the least sigma of any."""
    left, top, spacing = pattern.lattice
    y, x = spacing * np.indices(shape := lattice_shape(image.shape, pattern.lattice)).reshape(2, -1)
    sigma, used, _ = found = np.empty((3, len(x)), float32)
    zone_sigmas(image, valid, pattern.zones[-1], pattern.softness[-1], x + left, y + top, found)
    return np.reshape([sigma * used, used], (2, *shape)), np.fmin.reduce(sigma[used > 0]) if used.any() else SIGMA_FLOOR


def rows_at(
    image: Image, valid: Image, pattern: Pattern, nodes: np.ndarray, places: np.ndarray, whole: bool
) -> np.ndarray:
    """Rows of `Backend.peaks`. `places` has x and y."""
    rows = np.empty((places.shape[1], PEAK_COLUMNS), float32)
    rows = rows[: measure(image, valid, pattern.rings, nodes, pattern.lattice, *places, whole, rows)]
    x, y = np.array(rows[:, PEAK_PIXEL:PEAK_SIGMAS].T, int64, order="C")
    found = np.empty((ZONES - 1, 3, len(rows)), float32)
    for zone, softness, out in zip(pattern.zones, pattern.softness, found, strict=False):
        zone_sigmas(image, valid, zone, softness, x, y, out)
    rows[:, 3], rows[:, PEAK_SIGMAS : PEAK_RINGS - 1] = found[0, 2] / ZONE_POINTS, found[:, 0].T
    return rows
