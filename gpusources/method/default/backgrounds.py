"""What a source may lie on, as covariances of a stamp's samples: noise, cirrus, a ridge, or two that cross.

Lengths are in spacings of the stamp. A hub is cirrus of a high level.
"""

from functools import lru_cache

import numpy as np

from gpusources.backends.protocol.fits import SAMPLE_SIGMA, SAMPLES, STAMP, Backgrounds
from gpusources.sky.constants import FWHM_PER_SIGMA

#: Each has a level, which is its variance over that of the pixels' own noise at the scale of the source, and the length
#: over which it is smooth. Between them they span what empty places in real maps show.
SMOOTH_NOISE = ((100, 0.85), (300, 1.1))
CIRRUS = ((3, 1.0), (30, 2.0), (300, 2.0), (1000, 2.5))
RIDGE = (1000, 2.5)
CIRRUS_ON_RIDGE = 0.05
DIRECTIONS = 8
Y, X = np.indices((STAMP, STAMP)).reshape(2, -1) - (STAMP - 1) / 2
GAPS = (X[:, None] - X) + 1j * (Y[:, None] - Y)


def _noise(length: float) -> np.ndarray:
    """Return the covariance of white noise under a Gaussian whose sigma is `length`."""
    return np.exp(-((abs(GAPS) / length) ** 2) / 4)


def _cirrus(length: float, angle: float = 0.0, ratio: float = 1.0) -> np.ndarray:
    """Return the covariance of a field whose power falls as the cube of the frequency, and faster within `length`.

    `ratio` stretches it along `angle`, which makes a ridge.
    """
    turned = GAPS * np.exp(-1j * angle)
    return -np.sqrt((turned.real / ratio) ** 2 + turned.imag**2 + length**2)


def _blind_to(*patterns: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span all the stamps that the patterns do not."""
    return np.linalg.qr(np.column_stack(patterns), mode="complete")[0][:, len(patterns) :]


@lru_cache(maxsize=4)
def backgrounds(sampling: float, ridge_ratio: float) -> Backgrounds:
    """Return the 19 backgrounds that a source may lie on, as matrices of shape (19, 64, 64) without a unit.

    Parameters
    ----------
    sampling : float
        The FWHM of the source, in spacings of its stamp.
    ridge_ratio : float
        How much slower a ridge varies along its crest than across it.
    """
    source = np.exp2(-4 * (X**2 + Y**2) / (sampling**2 + (FWHM_PER_SIGMA * SAMPLE_SIGMA) ** 2))
    plane = np.ones(SAMPLES), X, Y
    off_plane = _blind_to(*plane)
    off_source = _blind_to(*plane, *(source * factor for factor in (1, X, Y, X * X, X * Y, Y * Y)))
    single_scale = off_plane @ off_plane.T @ (source**2 - source / 2)

    def unit(covariance: np.ndarray) -> np.ndarray:
        """Return a covariance scaled to the variance 1 at the scale of the source."""
        return covariance / (single_scale @ covariance @ single_scale)

    level, length = RIDGE
    angles = np.pi * np.arange(DIRECTIONS) / DIRECTIONS
    ridges = level * np.array([unit(_cirrus(length, angle, ridge_ratio)) for angle in angles])
    ridges += level * CIRRUS_ON_RIDGE * unit(_cirrus(length))
    noises = [0 * ridges[0], *(level * unit(_noise(length)) for level, length in SMOOTH_NOISE)]
    singles = [*noises, *(level * unit(_cirrus(length)) for level, length in CIRRUS)]
    crossings = ridges[: DIRECTIONS // 2] + ridges[DIRECTIONS // 2 :]
    white = unit(_noise(SAMPLE_SIGMA))
    covariances = white + np.concatenate([singles, ridges, crossings])

    root = np.linalg.cholesky(off_source.T @ covariances @ off_source)
    log_diagonal = np.log(np.diagonal(root, axis1=1, axis2=2))
    scale = np.exp(log_diagonal.mean(axis=1))[:, None, None]  # it takes each determinant to 1
    whiteners = np.zeros(covariances.shape)
    whiteners[..., : off_source.shape[1]] = off_source @ np.linalg.inv(root / scale).mT
    precisions = off_plane @ np.linalg.inv(off_plane.T @ covariances @ off_plane) @ off_plane.T
    filters = precisions @ source
    noise = (filters @ white * filters).sum(axis=1) / (filters @ source)
    noise[: len(noises)] = 1
    return Backgrounds(
        precisions=(precisions * scale**2).astype(np.float32),
        whiteners=whiteners.astype(np.float32),
        freedom=off_source.shape[1],
        log_priors=np.r_[np.zeros(len(singles)), np.full(len(ridges) + len(crossings), -np.log(DIRECTIONS))],
        noise=noise,
    )
