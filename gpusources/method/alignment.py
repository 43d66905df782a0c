"""Offsets between bands, from their compact sources. Misaligned bands make false sources (Sect. 2.1)."""

import numpy as np

from gpusources.method.neighbours import pairs_within

LEAST_MATCHES = 4
LEAST_SHARE = 0.2  # of all the differences of positions, that must agree
MOST_DIFFERENCES = 1000  # that are compared with one another


def offsets(points: list[np.ndarray], beams: list[float]) -> np.ndarray:
    """Return each band's offset from the median band, and its error.

    Bands are chained in order of resolution, as neighbours share the most sources. The offset of a pair is the most
    common difference of positions, so it is found even when it is larger than a beam.

    Parameters
    ----------
    points : list of (sources, 2) arrays
        The positions (x, y) of each band's compact sources, in pixels.
    beams : list of float
        The FWHM of each band's beam, in pixels.

    Returns
    -------
    (bands, 3) array
        The offset in x and y and its error, in pixels. They are NaN where too few sources are shared.
    """
    result = np.full((len(points), 3), np.nan)
    order = [band for band in np.argsort(beams, kind="stable") if len(points[band]) >= LEAST_MATCHES]
    for place, start in enumerate(order):  # the chain starts at the finest band that matches any other
        result[:] = np.nan
        result[start], last = 0, start
        for band in order[place + 1 :]:
            step = _shift(points[last], points[band], beams[band])
            if step is not None:
                result[band, :2] = result[last, :2] + step[:2]
                result[band, 2] = step[2]
                last = band
        if last != start:
            if np.isfinite(result[:, 0]).sum() > 2:
                result[:, :2] -= np.nanmedian(result[:, :2], axis=0)
            return result
    return np.full((len(points), 3), np.nan)


def _shift(first: np.ndarray, second: np.ndarray, beam: float) -> np.ndarray | None:
    """Return the commonest offset (x, y) of the second points from the first and its error, or None if none is."""
    differences = _to_nearest(first, second, radius=3 * beam + 3)
    if len(differences) < LEAST_MATCHES:
        return None
    differences = differences[:: len(differences) // MOST_DIFFERENCES + 1]
    dx, dy = differences.T
    crowd = np.bincount(pairs_within(dx, dy, np.full(len(dx), beam / 3), dx, dy)[0])
    commonest = differences[crowd.argmax()]
    close = differences[np.hypot(*(differences - commonest).T) <= beam / 2]
    if len(close) < max(LEAST_MATCHES, LEAST_SHARE * len(differences)):
        return None
    error_of_median = 1.25 * np.hypot(*close.std(axis=0)) / np.sqrt(len(close))
    return np.r_[np.median(close, axis=0), error_of_median]


def _to_nearest(first: np.ndarray, second: np.ndarray, radius: float) -> np.ndarray:
    """Return the offsets of each of the second points from the two nearest of the first within a radius."""
    own, other = pairs_within(second[:, 0], second[:, 1], np.full(len(second), radius), first[:, 0], first[:, 1])
    differences = second[own] - first[other]
    nearest_first = np.lexsort((np.hypot(*differences.T), own))
    rank = np.arange(len(own)) - np.searchsorted(own, own)
    return differences[nearest_first[rank < 2]]
