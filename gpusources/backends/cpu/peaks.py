"""Loops that find the local maxima of a single scale, and measure their surroundings."""

import numpy as np
from numpy import float32

from gpusources.backends.cpu.scales import bilinear
from gpusources.backends.jit import compiled
from gpusources.backends.protocol import (
    PEAK_PIXEL,
    PEAK_RINGS,
    PEAK_SIGMAS,
    QUICK_CUT,
    QUICK_POINTS,
    RING_POINTS,
    SIGMA_FLOOR,
    SIGMA_ROUNDS,
    ZONE_POINTS,
    ZONES,
)

Image = np.ndarray


@compiled
def maxima(start: int, stop: int, image: Image, valid: Image, zone: np.ndarray, cut: float, out: np.ndarray) -> int:
    """Put x and y of the maxima in a range of rows that are not plainly noise. Returns their count."""
    height, width = image.shape
    count, top = 0, np.empty(width, np.bool_)
    for i in range(max(start, 1), min(stop, height - 1)):
        above, here, below = image[i - 1], image[i], image[i + 1]
        for j in range(width - 2):
            value = here[j + 1]
            before = (value > above[j]) & (value > above[j + 1]) & (value > above[j + 2]) & (value > here[j])
            after = (value >= here[j + 2]) & (value >= below[j]) & (value >= below[j + 1]) & (value >= below[j + 2])
            top[j] = before & after & (value > cut * SIGMA_FLOOR)
        for j in range(1, width - 1):
            if not top[j - 1] or not valid[i, j]:
                continue
            roots, used, value = float32(0), 0, here[j]
            for k in range(QUICK_POINTS):
                y, x = i + zone[k, 1], j + zone[k, 0]
                if 0 <= y < height and 0 <= x < width and valid[y, x]:
                    roots, used = roots + np.sqrt(abs(image[y, x])), used + 1
            if value * used * used < QUICK_CUT * cut * roots * roots:
                continue
            gx, gy = (here[j + 1] - here[j - 1]) / 2, (below[j] - above[j]) / 2
            xx, yy = 2.0 * value - here[j - 1] - here[j + 1], 2.0 * value - above[j] - below[j]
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
    zones: np.ndarray,
    softness: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    cut: float,
    out: np.ndarray,
) -> int:
    """Put the rows of the places that pass the cut, or of all if it is 0. Returns their count."""
    height, width = image.shape
    squares, count = np.empty(ZONE_POINTS, float32), 0
    for n in range(len(x)):
        row, column, peak, kept = int(np.rint(y[n])), int(np.rint(x[n])), bilinear(image, x[n], y[n]), True
        for zone in range(ZONES - 1, -1, -1):
            used = known = 0
            for k in range(ZONE_POINTS):
                i, j, value = row + zones[zone, k, 1], column + zones[zone, k, 0], float32(0)
                if 0 <= i < height and 0 <= j < width and valid[i, j]:
                    value, known = image[i, j], known + 1
                live = not abs(value) < SIGMA_FLOOR  # a NaN is kept, so that it is noticed
                squares[k], used = value * value if live else 0, used + live
            roots = float32(0)
            for k in range(ZONE_POINTS):
                roots += np.sqrt(np.sqrt(squares[k]))
            sigma = (roots / max(used, 1)) ** 2 / 0.676 + 1e-12
            for _ in range(SIGMA_ROUNDS if used else 0):
                soft, total = float32(softness[zone, 0] * sigma * sigma), float32(0)
                for k in range(ZONE_POINTS):
                    total += squares[k] / (squares[k] + soft)
                sigma *= (total / used / softness[zone, 1]) ** 2
            out[count, 3], out[count, PEAK_SIGMAS + zone] = (
                known / ZONE_POINTS,
                SIGMA_FLOOR if sigma < SIGMA_FLOOR else sigma,
            )
            if cut and zone == 1 and peak < cut * min(out[count, PEAK_SIGMAS + 1], out[count, PEAK_SIGMAS + 2]):
                kept = False
                break
        for k in range(len(rings) if kept else 0):
            u, v = x[n] + rings[k, 0], y[n] + rings[k, 1]
            out[count, PEAK_RINGS + k] = bilinear(image, u, v)
            if cut and k < RING_POINTS:
                i, j = int(np.rint(v)), int(np.rint(u))
                kept = kept and 0 <= i < height and 0 <= j < width and valid[i, j]
        out[count, 0], out[count, 1], out[count, 2] = x[n] - column, y[n] - row, peak
        out[count, PEAK_PIXEL], out[count, PEAK_PIXEL + 1] = column, row
        count += kept
    return count
