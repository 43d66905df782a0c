"""Loops that find filaments."""

import numpy as np

from gpusources.backends.jit import compiled
from gpusources.backends.protocol.ridges import CREST_REACH

Image = np.ndarray


@compiled
def crests(start: int, stop: int, image: Image, valid: Image, out: Image) -> None:
    for i in range(max(start, 1), min(stop, len(image) - 1)):
        above, here, below = image[i - 1], image[i], image[i + 1]
        for j in range(1, image.shape[1] - 1):
            gx, gy = (here[j + 1] - here[j - 1]) / 2.0, (below[j] - above[j]) / 2.0
            xx, yy = 2.0 * here[j] - here[j - 1] - here[j + 1], 2.0 * here[j] - above[j] - below[j]
            xy = ((above[j + 1] - above[j - 1]) - (below[j + 1] - below[j - 1])) / 4.0
            steepest = (xx + yy) / 2 + np.sqrt((xx - yy) ** 2 / 4 + xy * xy)
            nx, ny = (steepest - yy, xy) if xx > yy else (xy, steepest - xx)
            near = (gx * nx + gy * ny) ** 2 < (CREST_REACH * steepest) ** 2 * (nx * nx + ny * ny)
            out[i, j] = here[j] if near & (xx + yy > 0) & (here[j] > 0) & valid[i, j] else 0


@compiled
def least_along(start: int, stop: int, image: Image, segment: np.ndarray, out: Image) -> None:
    """Raise `out` to minus the least value on the segment. Twice in a row, this opens an image."""
    height, width = image.shape
    for i in range(start, stop):
        row = out[i]
        for k in range(len(segment)):
            line, dx = image[min(max(i + segment[k, 1], 0), height - 1)], segment[k, 0]
            left, right = min(max(-dx, 0), width), max(min(width - dx, width), 0)
            inner, shifted = row[left:right], line[max(dx, 0) :]
            for j in range(len(inner)):
                inner[j] = max(inner[j], -shifted[j])
            for j in range(left):
                row[j] = max(row[j], -line[0])
            for j in range(right, width):
                row[j] = max(row[j], -line[-1])
