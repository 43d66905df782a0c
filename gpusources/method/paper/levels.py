"""One combined scale, taken apart by intensity level (Sect. 2.5, Eqs. 11-13).

The pixels are sorted once, and joined from the top by union-find. That finds the same 4-connected masks as
filling each partial image would.
"""

import math

import numpy as np

from gpusources.backends.connectivity import neighbours_above, root
from gpusources.backends.jit import compiled, inlined
from gpusources.method.paper.combination import Combined

LEAST_LEVEL_PIXELS = 9  # that a level must add, however small the scale (Eq. 11)
ELONGATED = 2.5  # a mask with a higher ratio of axes needs more contrast, in proportion (Eq. 13)


class Landscape:
    """The pixels of a combined scale, each with the peak that it climbs to."""

    def __init__(self, combined: Combined, spacing: float) -> None:
        self.value = np.ascontiguousarray(combined.value, float)
        self.y, self.x = np.divmod(combined.index, combined.shape[1])
        self.order = _falling(self.value)
        self.earlier, self.top = _climb(combined.index, combined.shape[1], self.order)
        least = max(math.pi / 3 * (combined.scale / 2) ** 2, LEAST_LEVEL_PIXELS) / combined.step**2  # Eq. 11
        self.level = np.empty(len(self.value))
        self.level[self.order] = levels(self.value[self.order], combined.floor, least, spacing)

    def flood(self, tested: np.ndarray, contrast: float) -> np.ndarray:
        """Return, for every pixel, the peak of the source that owns it.

        A peak that is not yet `tested` is tested when its mask first touches another. It needs a height over the level
        there of `contrast` times the factors of Eqs. 12-13. If it passes it is marked, and otherwise its neighbour owns
        it. `tested` and the result have the shape (pixels,), and a peak is named by its pixel.
        """
        heir = _flood(self.order, self.earlier, self.value, self.level, self.x, self.y, tested, contrast)
        return heir[self.top]


def _falling(values: np.ndarray) -> np.ndarray:
    """Return the order of positive values from the highest down, with ties by place.

    It sorts plain integers, which is many times quicker than argsort.
    """
    bits = max(len(values), 1).bit_length()
    keys = -(values.view(np.int64) >> bits << bits) + np.arange(len(values))
    return np.sort(keys) & ((1 << bits) - 1)


def levels(falling: np.ndarray, floor: float, least: float, spacing: float) -> np.ndarray:
    """Return the level at which each of the sorted values appears. A level that adds too few pixels is skipped."""
    result, done = np.full(len(falling), floor), 0
    if len(falling):
        steps = np.arange(1, math.log(falling[0] / floor) / spacing)
        candidates = falling[0] * np.exp(-spacing * steps)
        for level, count in zip(candidates, np.searchsorted(-falling, -candidates), strict=True):
            if count - done >= least:
                result[done:count], done = level, count
    return result


@compiled
def _climb(index: np.ndarray, width: int, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's side neighbours that come before it in `order` (or -1), and its peak by steepest ascent."""
    count = len(index)
    rank, top = np.empty(count, np.int64), np.empty(count, np.int64)
    for n in range(count):
        rank[order[n]] = n
    upper = neighbours_above(index, width)
    earlier = np.full((count, 4), -1, np.int32)
    for p in range(count):
        left = p - 1 if p and index[p - 1] == index[p] - 1 and index[p] % width else -1
        for side, other in ((0, left), (1, upper[p])):
            if other >= 0 and rank[other] < rank[p]:
                earlier[p, side] = other
            elif other >= 0:
                earlier[other, side + 2] = p
    for p in order:
        best = p
        for other in earlier[p]:
            if other >= 0 and rank[other] < rank[best]:
                best = other
        top[p] = p if best == p else top[best]
    return earlier, top


@inlined
def _passes(sums: np.ndarray, peak: float, level: float, contrast: float) -> bool:
    """Return whether a peak has enough contrast (Eqs. 12-13).

    `sums` are those of 1, value, x, y, x^2, xy and y^2 over its mask.
    """
    count = sums[0]
    amplification = max(count * level / max(sums[1] - count * level, 1e-300) / 2, 1.0)
    x, y = sums[2] / count, sums[3] / count
    xx, xy, yy = sums[4] / count - x * x + 1 / 12, sums[5] / count - x * y, sums[6] / count - y * y + 1 / 12
    mean, spread = (xx + yy) / 2, math.hypot((xx - yy) / 2, xy)
    elongation = max(math.sqrt((mean + spread) / (mean - spread)) / ELONGATED, 1.0)
    return peak / level >= contrast * amplification * elongation


@compiled
def _flood(
    order: np.ndarray,
    earlier: np.ndarray,
    value: np.ndarray,
    level: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    tested: np.ndarray,
    contrast: float,
) -> np.ndarray:
    """Return, for each peak, the one that inherits its pixels, or else itself. `Landscape.flood` has the rule."""
    count = len(order)
    parent, heir = np.arange(count), np.arange(count)
    lead = np.arange(count)  # of a mask: its brightest source
    alone = np.ones(count, np.bool_)  # of a mask: it has one source
    sums = np.zeros((count, 7))
    for p in order:
        mask = -1
        for other in earlier[p]:
            joined = root(parent, np.int64(other)) if other >= 0 else mask
            if joined == mask:
                continue
            if mask < 0:
                mask = joined
                continue
            strong, weak = (mask, joined) if value[lead[mask]] >= value[lead[joined]] else (joined, mask)
            survivor = -1
            for own, rival in ((weak, strong), (strong, weak)):  # a spurious peak touches nothing, so weak goes first
                peak = lead[own]
                if alone[own] and not tested[peak]:
                    if level[peak] > level[p] and _passes(sums[own], value[peak], level[p], contrast):
                        tested[peak] = True
                    else:
                        heir[peak], survivor = lead[rival], rival
                        break
            mask, absorbed = (weak, strong) if survivor == weak else (strong, weak)
            alone[mask] &= survivor >= 0
            parent[absorbed] = mask
            for k in range(7):
                sums[mask, k] += sums[absorbed, k]
        parent[p] = mask = p if mask < 0 else mask
        u, v = float(x[p]), float(y[p])
        for k, term in enumerate((1.0, value[p], u, v, u * u, u * v, v * v)):
            sums[mask, k] += term
    for p in range(count):
        heir[p] = root(heir, p)
    return heir
