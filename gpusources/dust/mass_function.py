"""Fits to a mass function. In a power law dN / dlog M goes as M to the minus its slope. Salpeter's is 1.35."""

import math
from typing import NamedTuple

import numpy as np

LEAST_CORES = 10
MARKS = 60  # masses, at which a limit is tried and a fit is compared with the counts
RESAMPLINGS = 100
#: A true power law has a Kolmogorov-Smirnov gap of over this, divided by the root of the count, once in twenty times.
REJECTED = 1.09
FLOOR_STEP = 1.2
MOST_NOISE = 0.35  # of a mass: beyond this, the series for its effect on the counts fails
LEAST_COMPLETE = 0.2  # a core counts only where at least this share is found


class Completeness(NamedTuple):
    """The share of starless cores that are found, which rises with their mass."""

    masses: np.ndarray
    shares: np.ndarray

    def at(self, masses: np.ndarray) -> np.ndarray:
        """Return the share that is found at each mass."""
        return np.interp(np.log(masses), np.log(self.masses), self.shares)

    def limit(self, level: float) -> float | None:
        """Return the mass at which the share reaches a level, or None if it never does."""
        above = int(np.searchsorted(self.shares, level))
        if above == len(self.shares):
            return None
        pair = slice(max(above - 1, 0), above + 1)
        return float(np.exp(np.interp(level, self.shares[pair], np.log(self.masses[pair]))))


class Slope(NamedTuple):
    """A power law that was fitted to so many `cores`."""

    slope: float
    error: float
    limit: float  # the least mass that counts
    cores: int


class Lognormal(NamedTuple):
    """A lognormal that was fitted to so many `cores`."""

    peak: float  # the mass at which dN / dlog M is highest
    peak_error: float
    width: float  # the standard deviation of log10 M
    width_error: float
    limit: float  # the least mass that counts
    cores: int
    total: float  # the count of cores under the whole curve


def fit_slope(
    masses: np.ndarray, limit: float | np.ndarray | None = None, shares: np.ndarray | None = None
) -> Slope | None:
    """Return the slope of the mass function by maximum likelihood, or None if there are too few masses.

    For N cores, it is (1 - 1 / N) / mean(ln(mass / limit)).

    Parameters
    ----------
    masses : (cores,) array
        In solar masses.
    limit : float or (cores,) array, optional
        A core counts if it is above this mass, which may be its own. Without one, the limit is where the masses begin
        to follow a power law best.
    shares : (cores,) array, optional
        The share that is found of such cores. With it, a core also stands for those like it that are missed.
    """
    if limit is None:
        return _fit_with_limit(np.sort(masses[masses > 0])[::-1])
    limits = np.broadcast_to(limit, masses.shape)
    counted = masses >= limits
    logs = np.log(masses[counted] / limits[counted])
    if len(logs) < LEAST_CORES or not logs.any():
        return None
    weights = None if shares is None else 1 / shares[counted]
    slope = (1 - 1 / len(logs)) / float(np.average(logs, weights=weights))  # few masses would give too steep a slope
    return Slope(slope, slope / math.sqrt(len(logs) - 2), float(limits[counted].min()), len(logs))


def _excess(slope: float, noise: np.ndarray) -> np.ndarray:
    """Return the counts that are measured at some masses over the true ones, given their `noise` as a share of them.

    Noise lifts more light cores to a mass than it takes heavy ones down to it (Eddington 1913, MNRAS 73, 359).
    """
    return 1 + (slope + 1) * (slope + 2) / 2 * np.minimum(np.nan_to_num(noise), MOST_NOISE) ** 2


def fit_complete_slope(
    masses: np.ndarray, limits: np.ndarray, shares: np.ndarray, noise: np.ndarray | float = 0.0
) -> Slope | None:
    """Return the slope of the cores that are above the completeness `limits` of their own places. NaN is no limit.

    The deepest places reach masses at which the function turns over. So no core counts below the median limit, and
    that floor is raised for as long as the counts reject a power law. `noise` is the error of each mass as a share of
    it, without what all masses have in common.
    """
    columns = np.broadcast_arrays(masses, limits, shares, noise)
    masses, limits, shares, noise = (values[np.isfinite(limits)] for values in columns)
    if len(masses) < LEAST_CORES:
        return None
    floor = float(np.median(limits))
    while fit := fit_slope(masses, np.maximum(limits, floor), shares):
        own = np.maximum(limits, floor)
        below = 1 - np.sort((masses / own)[masses >= own]) ** -fit.slope
        gap = abs(below - (np.arange(fit.cores) + 0.5) / fit.cores).max()
        if gap * math.sqrt(fit.cores) < REJECTED or fit.cores < 4 * LEAST_CORES:
            break
        floor *= FLOOR_STEP
    for _ in range(3):  # the excess depends a little on the slope itself
        fit = fit and fit_slope(masses, np.maximum(limits, floor), shares * _excess(fit.slope, noise))
    return fit


def _fit_with_limit(falling: np.ndarray) -> Slope | None:
    """Return the slope above the mass from which a power law fits best (Clauset et al. 2009, SIAM Review 51, 661).

    That limit is itself uncertain. So the error comes from resampled masses, each with its own best limit.
    """
    if len(falling) < LEAST_CORES:
        return None
    logs, rng = np.log(falling / falling[-1]), np.random.default_rng(0)
    marks = np.unique(np.geomspace(1, len(logs), MARKS).round().astype(int)) - 1
    starts = np.flatnonzero(marks + 1 >= min(2 * LEAST_CORES, len(logs)))
    weights = np.vstack([np.ones(len(logs)), rng.poisson(size=(RESAMPLINGS, len(logs)))])
    # By resampling and mark: the cores down to that mark, and the slope above it.
    counts, sums = (np.cumsum(values, axis=1)[:, marks] for values in (weights, weights * logs))
    slopes = np.maximum(counts - 1, 0) / np.maximum(sums - counts * logs[marks], 1e-12)
    # By resampling, limit and mark: the Kolmogorov-Smirnov gap between the shares of cores above the mark.
    above = logs[marks] - logs[marks[starts], None]
    expected = np.exp(-slopes[:, starts, None] * np.maximum(above, 0))
    gaps = abs((counts[:, None] - 0.5) / np.maximum(counts[:, starts, None], 1) - expected) * (above >= 0)
    best = starts[gaps.max(axis=2).argmin(axis=1)]
    if not (fit := fit_slope(falling, float(falling[marks[best[0]]]))):
        return None
    low, high = np.percentile(slopes[np.arange(1, len(best)), best[1:]], (16, 84))
    return fit._replace(error=max(fit.error, float(high - low) / 2))


def fit_lognormal(masses: np.ndarray, found: Completeness | None = None) -> Lognormal | None:
    """Return the lognormal that, times the completeness, best gives the masses.

    It is None if they are too few, or show no peak.
    """
    limit = (found and found.limit(LEAST_COMPLETE)) or 0.0
    logs = np.log10(masses[masses > limit])
    if len(logs) < LEAST_CORES or not logs.std():
        return None
    lowest = math.log10(limit) if limit else logs.min() - 8 * logs.std()
    grid = np.linspace(lowest, logs.max() + 8 * logs.std(), 120)
    shares = found.at(10**grid) if found else np.ones(len(grid))
    # The likelihood is taken on a grid of the two parameters, which gives their errors too.
    peaks = logs.mean() + logs.std() * np.linspace(-4, 2, 121)[:, None]
    widths = logs.std() * np.geomspace(0.4, 3, 61)
    exponents = (grid - peaks[..., None]) ** 2 * (-0.5 / widths[:, None] ** 2)
    curves = np.exp(np.maximum(exponents, -600, out=exponents), out=exponents)  # smaller numbers are slow
    seen = curves @ np.trapezoid(np.diag(shares), grid) + 1e-300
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
