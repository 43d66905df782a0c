"""The slope of a mass function: dN / dlog M goes as M to the minus that slope. Salpeter's is 1.35."""

import math
from typing import NamedTuple

import numpy as np

LEAST_CORES = 10


class Slope(NamedTuple):
    slope: float
    error: float
    limit: float  # the least mass that counts
    cores: int


def fit_slope(masses: np.ndarray, limit: float | None = None) -> Slope | None:
    """By maximum likelihood above the completeness `limit`. None if there are too few.

    Without a limit, it is where the masses begin to follow a power law best, by the Kolmogorov-Smirnov distance
    (Clauset et al. 2009, SIAM Review 51, 661).
    """
    masses = np.sort(masses[masses > 0])
    if limit is None:
        starts = masses[: max(len(masses) - 2 * LEAST_CORES, 1) : len(masses) // 200 + 1]
        fits = [fit for start in starts.tolist() if (fit := fit_slope(masses, start))]
        return min(fits, key=lambda fit: _distance(masses[-fit.cores :], fit), default=None)
    logs = np.log(masses[masses >= limit] / limit)
    if len(logs) < LEAST_CORES or not logs.any():
        return None
    slope = (len(logs) - 1) / float(logs.sum())  # without the 1, few masses would give too steep a slope
    return Slope(slope, slope / math.sqrt(len(logs) - 2), limit, len(logs))


def _distance(masses: np.ndarray, fit: Slope) -> float:
    return float(abs(1 - (masses / fit.limit) ** -fit.slope - (np.arange(len(masses)) + 0.5) / len(masses)).max())
