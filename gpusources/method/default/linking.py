"""Peaks of all bands and scales, gathered into sources. This runs on the host."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gpusources.method.data import Rows
from gpusources.method.default.peaks import Peaks

SAME_SOURCE = 0.5  # widths: a peak this near to a known source is no new one
OWN_PEAK = 0.35  # widths: it is that source's own,
NO_RIVAL = 0.8  # if the next source is this far
LEAST_GAP = 0.8  # beams, between a subtracted source and one that it hid
#: The clarity that a source needs after the fit to be reliable, by how it was found.
CLUMP_BAR, DISTINCT_BAR, HIDDEN_BAR = 0.5, 5.0, 6.0
SURE = 20.0  # above this significance, a finer scale gives a better position than a brighter one


@dataclass
class Seeds(Rows):
    """Sources as detection hands them to the fit."""

    width: np.ndarray  # the resolution of the single scale that gave the position
    reach: np.ndarray  # that of the largest in which the source has a peak of its own
    guess: np.ndarray  # the first estimate of the FWHM, with no beam
    beam: np.ndarray
    precision: np.ndarray  # of the position
    bar: np.ndarray  # the clarity that the source needs after the fit to be reliable; infinite for a tentative one

    @classmethod
    def of(cls, peaks: Peaks, bar: np.ndarray) -> "Seeds":
        guess = np.sqrt(np.maximum(peaks.width**2 - 2 * peaks.beam**2, 0) + (peaks.beam / 2) ** 2)
        precision = np.minimum(peaks.prominence / peaks.local, SURE) / peaks.width
        return cls(peaks.x, peaks.y, peaks.width, peaks.width.copy(), guess, peaks.beam, precision, bar)

    @classmethod
    def at(cls, x: np.ndarray, y: np.ndarray, beams: list[float]) -> "Seeds":
        """Sources of unknown size at given positions."""
        rest = min(beams), max(beams), float(np.median(beams)), min(beams), 1.0, DISTINCT_BAR
        return cls(x, y, *np.outer(rest, np.ones(len(x))))

    @classmethod
    def none(cls) -> "Seeds":
        return cls(*np.empty((8, 0)))


def link(groups: list[Seeds], known: Rows | None = None, apart: float = SAME_SOURCE) -> Seeds:
    """New sources from the peaks of each band and scale, finest first, so that a blend never hides its members.

    Peaks within `apart` widths of a `known` source are passed over.
    """
    seeds = Seeds.none()
    fixed = KDTree(np.c_[known.x, known.y] if known else np.empty((0, 2)))
    for group in sorted((group for group in groups if len(group)), key=lambda group: round(group.width[0], 3)):
        width = group.width[0]
        group = group[fixed.query(np.c_[group.x, group.y])[0] > max(apart * width, LEAST_GAP * group.beam[0])]
        distance, nearest = KDTree(np.c_[seeds.x, seeds.y]).query(np.c_[group.x, group.y], k=2)
        own = (distance[:, 0] < OWN_PEAK * width) & (distance[:, 1] > NO_RIVAL * width)
        owner, peaks = nearest[own, 0], group[own]
        seeds.reach[owner] = width
        seeds.bar[owner] = np.minimum(seeds.bar[owner], peaks.bar)
        better = peaks.precision > seeds.precision[owner]
        for name in ("x", "y", "width", "guess", "beam", "precision"):
            getattr(seeds, name)[owner[better]] = getattr(peaks, name)[better]
        seeds = Seeds.join([seeds, group[distance[:, 0] > SAME_SOURCE * width]])
    return seeds
