"""Straight boundaries between the masks of sources that touch (Sect. 2.5)."""

import numpy as np

from gpusources.method.paper.combination import Combined
from gpusources.method.paper.levels import Landscape

#: The places at which the line between two peaks is read, as shares of the way.
ALONG = (np.arange(32) + 0.5) / 32


def straightened(combined: Combined, land: Landscape, owner: np.ndarray) -> np.ndarray:
    """Return each pixel's peak, once touching masks part along the normal through the lowest place between their peaks.

    Parameters
    ----------
    owner : ndarray of int, shape (pixels,)
        For each pixel of the combined scale, the pixel of its peak, with the masks parted along their valleys.
    """
    own, other = _touching(land, owner)
    place = land.x + 1j * land.y
    way = place[other] - place[own]
    saddle = _lowest_share(combined, place, own, other)

    by_owner = np.argsort(owner, kind="stable")
    first, end = (np.searchsorted(owner[by_owner], own, side) for side in ("left", "right"))
    pair = np.repeat(np.arange(len(own)), end - first)
    within_mask = np.arange(len(pair)) - np.searchsorted(pair, pair)
    pixel = by_owner[first[pair] + within_mask]
    share_of_way = ((place[pixel] - place[own[pair]]) / way[pair]).real
    beyond = (share_of_way - saddle[pair]) * abs(way[pair])  # pixels past the boundary

    crossed = np.flatnonzero(beyond > 0)
    crossed = crossed[np.argsort(beyond[crossed], kind="stable")]  # of several boundaries, the furthest crossed counts
    moved = owner.copy()
    moved[pixel[crossed]] = other[pair[crossed]]
    return moved


def _touching(land: Landscape, owner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the peaks of each pair of masks that share a side of a pixel, both ways round."""
    pixel, side = np.nonzero((land.earlier >= 0) & (owner[land.earlier] != owner[:, None]))
    one, other = owner[pixel], owner[land.earlier[pixel, side]]
    pairs = np.unique(np.r_[one * len(owner) + other, other * len(owner) + one])
    return np.divmod(pairs, max(len(owner), 1))


def _lowest_share(combined: Combined, place: np.ndarray, own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the share of the way from each `own` peak to the `other` at which the image is lowest."""
    start, stop = place[np.minimum(own, other), None], place[np.maximum(own, other), None]  # both ways must agree
    points = start + ALONG * (stop - start)
    wanted = np.rint(points.imag).astype(int) * combined.shape[1] + np.rint(points.real).astype(int)
    found = np.minimum(np.searchsorted(combined.index, wanted), len(combined.index) - 1)
    values = np.where(combined.index[found] == wanted, combined.value[found], combined.floor)
    is_lowest = values == values.min(axis=1, keepdims=True, initial=np.inf)
    share = (is_lowest @ ALONG) / is_lowest.sum(axis=1)
    return np.where(own < other, share, 1 - share)
