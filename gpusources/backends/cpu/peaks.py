"""Loops that find the local maxima of a single scale, and the sigmas round them."""

import numpy as np
from numpy import float32, uint64

from gpusources.backends.jit import compiled
from gpusources.backends.protocol.images import SIGMA_FLOOR
from gpusources.backends.protocol.peaks import FEW_ZEROS, SIGMA_ROUNDS, ZONE_POINTS

Image = np.ndarray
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
    pixels: np.ndarray,
    out: np.ndarray,
) -> None:
    height, width = image.shape
    squares = np.empty(ZONE_POINTS, float32)
    for n in range(start, stop):
        known = 0
        for k in range(ZONE_POINTS):
            i, j = uint64(pixels[n, 1] + offsets[k, 1]), uint64(pixels[n, 0] + offsets[k, 0])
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
        out[n, 0] = SIGMA_FLOOR if sigma < SIGMA_FLOOR else sigma
        out[n, 1] = used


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
                out[count, 0], out[count, 1], out[count, 2] = j + dx, i + dy, here[j] + (gx * dx + gy * dy) / 2
                count += 1
    return count
