"""Offsets between bands, from their compact sources. Misaligned bands make false sources (Sect. 2.1)."""

import numpy as np
from scipy.spatial import KDTree

LEAST_MATCHES = 4


def offsets(points: list[np.ndarray], beams: list[float]) -> np.ndarray:
    """Each band's offset (x, y) from the median band, and its error. NaN where too few sources are shared.

    Bands are chained in order of resolution, as neighbours share the most sources. The offset of a pair is the most
    common difference of positions, so it is found even when it is larger than a beam.
    """
    result = np.full((len(points), 3), np.nan)
    order = [band for band in np.argsort(beams, kind="stable") if len(points[band]) >= LEAST_MATCHES]
    for start in order:
        result[:] = np.nan
        result[start], last = 0, start
        for band in order[order.index(start) + 1 :]:
            if (step := _shift(points[last], points[band], beams[band])) is not None:
                result[band], last = (*(result[last, :2] + step[:2]), step[2]), band
        if last != start:
            result[:, :2] -= np.nanmedian(result[:, :2], axis=0) if np.isfinite(result[:, 0]).sum() > 2 else 0
            return result
    return np.full((len(points), 3), np.nan)


def _shift(first: np.ndarray, second: np.ndarray, beam: float) -> np.ndarray | None:
    distance, nearest = KDTree(first).query(second, k=2, distance_upper_bound=3 * beam + 3)
    found = np.isfinite(distance)
    differences = second[np.nonzero(found)[0]] - first[nearest[found]]
    if len(differences) < LEAST_MATCHES:
        return None
    differences = differences[:: len(differences) // 2000 + 1]
    crowd = KDTree(differences).query_ball_point(differences, beam / 3, return_length=True)
    close = differences[np.hypot(*(differences - differences[crowd.argmax()]).T) <= beam / 2]
    if len(close) < max(LEAST_MATCHES, 0.2 * len(differences)):
        return None
    return np.r_[np.median(close, axis=0), 1.25 * np.hypot(*close.std(axis=0)) / np.sqrt(len(close))]
