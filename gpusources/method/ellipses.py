"""Ellipses as size matrices: symmetric 2x2 matrices in (x, y) whose eigenvalues are the squared full axes.

A Gaussian's size matrix is its covariance times 8 ln 2, so convolution adds size matrices.
"""

from itertools import chain

import numpy as np
from scipy.spatial import KDTree

MOFFAT_WING = 0.1  # 1 / zeta in Eq. 14


def symmetric(xx: np.ndarray, xy: np.ndarray, yy: np.ndarray) -> np.ndarray:
    matrix = np.empty((*np.shape(xx), 2, 2))
    matrix[..., 0, 0], matrix[..., 0, 1], matrix[..., 1, 0], matrix[..., 1, 1] = xx, xy, xy, yy
    return matrix


def entries(size: np.ndarray) -> np.ndarray:
    """xx, xy and yy along the last axis."""
    return size[..., [0, 0, 1], [0, 1, 1]]


def determinant(size: np.ndarray) -> np.ndarray:
    return size[..., 0, 0] * size[..., 1, 1] - size[..., 0, 1] ** 2


def inverse(size: np.ndarray) -> np.ndarray:
    return symmetric(size[..., 1, 1], -size[..., 0, 1], size[..., 0, 0]) / determinant(size)[..., None, None]


def width(size: np.ndarray) -> np.ndarray:
    """The geometric mean of the axes."""
    return determinant(size) ** 0.25


def eigen(size: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The larger and smaller eigenvalues, and the angle of the first from x toward y (App. F, by atan2)."""
    mean, half = (size[..., 0, 0] + size[..., 1, 1]) / 2, (size[..., 0, 0] - size[..., 1, 1]) / 2
    spread = np.hypot(half, size[..., 0, 1])
    return mean + spread, mean - spread, np.arctan2(size[..., 0, 1], half) / 2


def from_eigen(large: np.ndarray, small: np.ndarray, angle: np.ndarray) -> np.ndarray:
    mean, spread = (large + small) / 2, (large - small) / 2
    return symmetric(mean + spread * np.cos(2 * angle), spread * np.sin(2 * angle), mean - spread * np.cos(2 * angle))


def axes(size: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Major axis, minor axis and angle."""
    large, small, angle = eigen(size)
    return np.sqrt(np.maximum(large, 0)), np.sqrt(np.maximum(small, 0)), angle


def distance_squared(size: np.ndarray, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
    """The form q, which is 1 on the ellipse."""
    return 4 * (size[..., 1, 1] * dx**2 - 2 * size[..., 0, 1] * dx * dy + size[..., 0, 0] * dy**2) / determinant(size)


def profile(q: np.ndarray, wing: np.ndarray | float) -> np.ndarray:
    """The profile of the backends' ellipse tables, with q = 1 at half maximum."""
    wing = np.maximum(wing, 1e-6)
    return (1 + (2**wing - 1) * q) ** (-1 / wing)


def table(
    x: np.ndarray,
    y: np.ndarray,
    limit: np.ndarray,
    amplitude: np.ndarray | float = 1.0,
    shape: np.ndarray | None = None,
    wing: np.ndarray | float = 0.0,
) -> np.ndarray:
    """The backends' ellipse table. With no `shape`, the profile is flat."""
    rows = np.zeros((*np.broadcast_shapes(x.shape, limit.shape[:-2]), 10))
    rows[..., 0], rows[..., 1], rows[..., 2], rows[..., 9] = x, y, amplitude, wing
    for first, size in ((3, shape), (6, limit)):
        if size is not None:
            factor = 4 / determinant(size)
            rows[..., first], rows[..., first + 2] = factor * size[..., 1, 1], factor * size[..., 0, 0]
            rows[..., first + 1] = -factor * size[..., 0, 1]
    return rows


def evaluate(rows: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The profiles of rows of an ellipse table at positions, with which they broadcast."""
    dx, dy = x - rows[..., 0], y - rows[..., 1]
    shape, limit = (rows[..., k] * dx**2 + 2 * rows[..., k + 1] * dx * dy + rows[..., k + 2] * dy**2 for k in (3, 6))
    return rows[..., 2] * profile(shape, rows[..., 9]) * (limit <= 1)


def pairs_within(
    x: np.ndarray, y: np.ndarray, radius: np.ndarray, other_x: np.ndarray, other_y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Indices (i, k) of each other point k within `radius[i]` of point i."""
    if not len(x) or not len(other_x):
        return np.empty(0, int), np.empty(0, int)
    near = KDTree(np.c_[other_x, other_y]).query_ball_point(np.c_[x, y], radius, return_sorted=True)
    counts = list(map(len, near))
    return np.repeat(np.arange(len(x)), counts), np.fromiter(chain.from_iterable(near), int, sum(counts))


def touching(x: np.ndarray, y: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Indices (i, k) of the pairs of circles that overlap, both ways round."""
    i, k = neighbours(x, y, 2 * radius)
    larger = (radius[i] > radius[k]) | ((radius[i] == radius[k]) & (i < k))
    kept = larger & (np.hypot(x[i] - x[k], y[i] - y[k]) < radius[i] + radius[k])
    return np.r_[i[kept], k[kept]], np.r_[k[kept], i[kept]]


def neighbours(x: np.ndarray, y: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Indices (i, k) of each point k but i itself within `radius[i]` of point i."""
    i, k = pairs_within(x, y, radius, x, y)
    return i[i != k], k[i != k]
