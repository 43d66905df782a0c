"""Ellipses as size matrices: symmetric 2x2 matrices in (x, y) whose eigenvalues are the squared full axes.

A Gaussian's size matrix is its covariance times 8 ln 2, so convolution adds size matrices.
"""

import numpy as np
from scipy.spatial import KDTree

MOFFAT_WING = 0.1  # 1 / zeta in Eq. 14
FEW_PAIRS = 100_000  # up to this many are sooner tried one by one than found through trees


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
    """By source and position, the sum of its `rows` of an ellipse table, which share their centre."""
    dx, dy = (x - rows[:, :1, 0]).astype(np.float32), (y - rows[:, :1, 1]).astype(np.float32)
    powers, rows = np.stack([dx * dx, 2 * dx * dy, dy * dy], axis=1), rows.astype(np.float32)
    shape, wing = rows[..., 3:6] @ powers, rows[..., 9:]
    values = profile(shape, wing) if wing.any() else np.exp2(-np.minimum(shape, 100))
    return (rows[:, None, :, 2] @ (values * (rows[..., 6:9] @ powers <= 1)))[:, 0]


def pairs_within(
    x: np.ndarray, y: np.ndarray, radius: np.ndarray, other_x: np.ndarray, other_y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Indices (i, k) of each other point k within `radius[i]` of point i, in order.

    Points with like radii are searched together, which gives arrays where a search for each would give lists.
    """
    if not len(x) or not len(other_x):
        return np.empty(0, int), np.empty(0, int)
    if len(x) * len(other_x) <= FEW_PAIRS:
        i, k = np.nonzero((x[:, None] - other_x) ** 2 + (y[:, None] - other_y) ** 2 <= radius[:, None] ** 2)
        return i, k
    others, classes, found = _tree(other_x, other_y), np.ceil(2 * np.log2(np.maximum(radius, 1))), [np.empty(0, int)]
    for own in (np.flatnonzero(classes == like) for like in np.unique(classes[np.isfinite(classes)])):
        near = _tree(x[own], y[own]).sparse_distance_matrix(others, radius[own].max(), output_type="ndarray")
        i = own[near["i"]]
        found.append((i * len(other_x) + near["j"])[near["v"] <= radius[i]])
    return np.divmod(np.sort(np.concatenate(found)), len(other_x))


def _tree(x: np.ndarray, y: np.ndarray) -> KDTree:
    return KDTree(np.column_stack([x, y]), balanced_tree=False)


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
