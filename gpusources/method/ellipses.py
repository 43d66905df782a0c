"""Ellipses as size matrices: symmetric 2x2 matrices in (x, y) whose eigenvalues are the squared full axes.

A Gaussian's size matrix is its covariance times 8 ln 2, so convolution adds size matrices.
"""

import numpy as np

MOFFAT_WING = 0.1  # 1 / zeta in Eq. 14


def symmetric(xx: np.ndarray, xy: np.ndarray, yy: np.ndarray) -> np.ndarray:
    """Return symmetric matrices of shape (..., 2, 2), given their three entries."""
    matrix = np.empty((*np.shape(xx), 2, 2))
    matrix[..., 0, 0], matrix[..., 0, 1], matrix[..., 1, 0], matrix[..., 1, 1] = xx, xy, xy, yy
    return matrix


def entries(size: np.ndarray) -> np.ndarray:
    """Return the entries xx, xy and yy of size matrices, along the last axis."""
    return size[..., [0, 0, 1], [0, 1, 1]]


def determinant(size: np.ndarray) -> np.ndarray:
    """Return the determinants of size matrices."""
    return size[..., 0, 0] * size[..., 1, 1] - size[..., 0, 1] ** 2


def inverse(size: np.ndarray) -> np.ndarray:
    """Return the inverses of size matrices."""
    return symmetric(size[..., 1, 1], -size[..., 0, 1], size[..., 0, 0]) / determinant(size)[..., None, None]


def root(size: np.ndarray) -> np.ndarray:
    """Return the symmetric square roots of size matrices. Each takes the circle of diameter 1 to its ellipse."""
    square = np.sqrt(determinant(size))[..., None, None]
    return (size + square * np.eye(2)) / np.sqrt(size[..., :1, :1] + size[..., 1:, 1:] + 2 * square)


def ratio(size: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Return the ratio of each ellipse's axes, once the plane is stretched so that the ellipse `unit` is round."""
    mean = (size * inverse(unit)).sum(axis=(-2, -1)) / 2 / np.sqrt(determinant(size) / determinant(unit))
    return mean + np.sqrt(np.maximum(mean**2 - 1, 0))


def width(size: np.ndarray) -> np.ndarray:
    """Return the geometric mean of each ellipse's two full axes."""
    return np.sqrt(np.sqrt(determinant(size)))


def eigen(size: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the larger and the smaller eigenvalue, and the angle of the larger from x toward y (App. F)."""
    mean, half = (size[..., 0, 0] + size[..., 1, 1]) / 2, (size[..., 0, 0] - size[..., 1, 1]) / 2
    spread = np.hypot(half, size[..., 0, 1])
    return mean + spread, mean - spread, np.arctan2(size[..., 0, 1], half) / 2


def from_eigen(large: np.ndarray, small: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """Return the size matrices that have these eigenvalues, with the larger at an `angle` in radians from x."""
    mean, spread = (large + small) / 2, (large - small) / 2
    plus, cross = spread * np.cos(2 * angle), spread * np.sin(2 * angle)
    return symmetric(mean + plus, cross, mean - plus)


def axes(size: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the full major and minor axes, and the angle of the major one in radians from x toward y."""
    large, small, angle = eigen(size)
    return np.sqrt(np.maximum(large, 0)), np.sqrt(np.maximum(small, 0)), angle


def distance_squared(size: np.ndarray, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
    """Return the squared distance q of offsets from an ellipse's centre, in units in which it is 1 on the rim.

    A Gaussian of that size matrix is 2 ** -q.
    """
    return 4 * (size[..., 1, 1] * dx**2 - 2 * size[..., 0, 1] * dx * dy + size[..., 0, 0] * dy**2) / determinant(size)


def profile(q: np.ndarray, wing: np.ndarray | float) -> np.ndarray:
    """Return the height of a profile of unit peak at the `distance_squared` q. It is a half at q = 1.

    It is a Moffat function (Eq. 14), which becomes a Gaussian as `wing` goes to 0.
    """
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
    """Return the ellipse table that `FootprintOperations` take, of shape (..., 10).

    Parameters
    ----------
    x, y : (...) arrays
        The centres, in pixels.
    limit : (..., 2, 2) array
        The size matrices beyond which nothing is drawn or summed, in square pixels.
    amplitude : (...) array or float
        The peaks, in the image's unit.
    shape : (..., 2, 2) array, optional
        The size matrices at half maximum. Without them the profile is flat.
    wing : (...) array or float
        See `profile`.
    """
    rows = np.zeros((*np.broadcast_shapes(x.shape, limit.shape[:-2]), 10))
    rows[..., 0], rows[..., 1], rows[..., 2], rows[..., 9] = x, y, amplitude, wing
    for first, size in ((3, shape), (6, limit)):
        if size is not None:
            factor = 4 / determinant(size)
            rows[..., first], rows[..., first + 2] = factor * size[..., 1, 1], factor * size[..., 0, 0]
            rows[..., first + 1] = -factor * size[..., 0, 1]
    return rows


def evaluate(rows: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return, by source and position, the sum of a source's `rows` of an ellipse table, which share their centre."""
    needed = rows[..., 2].any(axis=0) | (np.arange(rows.shape[1]) == 0)  # most bands have no wing
    rows = rows[:, needed]
    dx = (x - rows[:, :1, 0]).astype(np.float32)
    dy = (y - rows[:, :1, 1]).astype(np.float32)
    powers = np.stack([dx * dx, 2 * dx * dy, dy * dy], axis=1)
    rows = rows.astype(np.float32)
    amplitude, wing = rows[:, None, :, 2], rows[..., 9:]
    q = rows[..., 3:6] @ powers
    within_limit = rows[..., 6:9] @ powers <= 1
    values = profile(q, wing) if wing.any() else np.exp2(-np.minimum(q, 100))
    return (amplitude @ (values * within_limit))[:, 0]
