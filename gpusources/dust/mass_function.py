"""Fits to a mass function. In a power law dN / dlog M goes as M to the minus its slope. Salpeter's is 1.35."""

import math
from typing import NamedTuple

import numpy as np

LEAST_CORES = 10
LEAST_COMPLETE = 0.2  # a core counts only where at least this share is found


class Completeness(NamedTuple):
    """The share of starless cores that are found, which rises with their mass."""

    masses: np.ndarray
    shares: np.ndarray

    def at(self, masses: np.ndarray) -> np.ndarray:
        return np.interp(np.log(masses), np.log(self.masses), self.shares)

    def limit(self, level: float) -> float | None:
        """The mass at which it reaches a level, if it does."""
        above = int(np.searchsorted(self.shares, level))
        if above == len(self.shares):
            return None
        pair = slice(max(above - 1, 0), above + 1)
        return float(np.exp(np.interp(level, self.shares[pair], np.log(self.masses[pair]))))


class Slope(NamedTuple):
    slope: float
    error: float
    limit: float  # the least mass that counts
    cores: int


class Lognormal(NamedTuple):
    peak: float  # the mass at which dN / dlog M is highest
    peak_error: float
    width: float  # the standard deviation of log10 M
    width_error: float
    limit: float  # the least mass that counts
    cores: int
    total: float  # the count of cores under the whole curve


def fit_slope(masses: np.ndarray, limit: float | None = None, found: Completeness | None = None) -> Slope | None:
    """By maximum likelihood above the `limit`, with each core weighted for those like it that are missed.

    Without a limit, it is where the masses begin to follow a power law best, by the Kolmogorov-Smirnov distance
    (Clauset et al. 2009, SIAM Review 51, 661). None if there are too few.
    """
    masses = np.sort(masses[masses > 0])
    if limit is None:
        starts = masses[: max(len(masses) - 2 * LEAST_CORES, 1) : len(masses) // 200 + 1]
        fits = [fit for start in starts.tolist() if (fit := fit_slope(masses, start, found))]
        return min(fits, key=lambda fit: _distance(masses[-fit.cores :], fit), default=None)
    masses = masses[masses >= limit]
    logs = np.log(masses / limit)
    if len(logs) < LEAST_CORES or not logs.any():
        return None
    weights = 1 / np.maximum(found.at(masses), LEAST_COMPLETE) if found else None
    slope = (1 - 1 / len(logs)) / float(np.average(logs, weights=weights))  # few masses would give too steep a slope
    return Slope(slope, slope / math.sqrt(len(logs) - 2), limit, len(logs))


def _distance(masses: np.ndarray, fit: Slope) -> float:
    return float(abs(1 - (masses / fit.limit) ** -fit.slope - (np.arange(len(masses)) + 0.5) / len(masses)).max())


def fit_lognormal(masses: np.ndarray, found: Completeness | None = None) -> Lognormal | None:
    """The lognormal that, times the completeness, best gives the masses. None if they are too few, or show no peak."""
    limit = (found and found.limit(LEAST_COMPLETE)) or 0.0
    logs = np.log10(masses[masses > limit])
    if len(logs) < LEAST_CORES or not logs.std():
        return None
    grid = np.linspace(math.log10(limit) if limit else logs.min() - 8 * logs.std(), logs.max() + 8 * logs.std(), 120)
    shares = found.at(10**grid) if found else np.ones(len(grid))
    # The likelihood is taken on a grid of the two parameters, which gives their errors too.
    peaks = logs.mean() + logs.std() * np.linspace(-4, 2, 121)[:, None]
    widths = logs.std() * np.geomspace(0.4, 3, 61)
    curves = np.exp(-(((grid - peaks[..., None]) / widths[:, None]) ** 2) / 2)
    seen = np.trapezoid(curves * shares, grid) + 1e-300
    likelihood = -len(logs) * ((logs.var() + (logs.mean() - peaks) ** 2) / widths**2 / 2 + np.log(seen))
    row, column = np.unravel_index(likelihood.argmax(), likelihood.shape)
    if row == 0 or column == len(widths) - 1:
        return None
    weight = np.exp(likelihood - likelihood.max())
    peak, width = float(peaks[row, 0]), float(widths[column])
    errors = np.sqrt([np.average(gap**2 + 0 * weight, weights=weight) for gap in (peaks - peak, widths - width)])
    return Lognormal(
        peak=10**peak,
        peak_error=10**peak * math.log(10) * float(errors[0]),
        width=width,
        width_error=float(errors[1]),
        limit=limit,
        cores=len(logs),
        total=len(logs) * width * math.sqrt(2 * math.pi) / float(seen[row, column]),
    )
