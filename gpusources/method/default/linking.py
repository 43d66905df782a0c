"""Peaks of all bands and scales, gathered into candidate sources. This runs on the host."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gpusources.method import ellipses
from gpusources.method.data import Rows

SURE = 4.0  # a peak of this score is real, and a higher one says no more
AGREEMENT = 0.25  # widths: the sigma of the Gaussian within which peaks agree on a position
ASTRAY = 0.5  # widths of the peak that starts a source: a coarse one further off says little of its position
#: In widths: a peak this near is a source's own, and gives its reach if no other is this near.
OWN_PEAK, NO_RIVAL = 0.4, 0.8


@dataclass
class Seeds(Rows):
    """Scored peaks, and the candidates that they become."""

    width: np.ndarray  # the resolution of the single scale that gave the position
    beam: np.ndarray
    score: np.ndarray  # of its best peak,
    measures: np.ndarray  # with the measures that gave it
    support: np.ndarray  # the sum over its peaks of the chance that each is real
    relief: np.ndarray  # the best of their prominences, over the quiet sigma
    reach: np.ndarray  # the resolution of the largest scale in which it has a peak of its own
    guess: np.ndarray  # the first estimate of the FWHM, with no beam

    @classmethod
    def at(cls, x: np.ndarray, y: np.ndarray, beams: list[float], measures: int) -> "Seeds":
        """Sources of unknown size at given positions."""
        one = np.ones(len(x))
        fine, coarse, typical = np.outer((min(beams), max(beams), np.median(beams)), one)
        return cls(x, y, fine, fine, one, np.zeros((len(x), measures)), one, one, coarse, typical)

    @property
    def merit(self) -> np.ndarray:
        """What decides whether a candidate is fitted."""
        return self.score + np.log(self.support)


def link(peaks: Seeds, same: float) -> Seeds:
    """Sources start where most peaks agree, at fine scales first so that a blend does not hide its members.

    A peak within `same` of its widths of an earlier source starts none.
    """
    if not len(peaks):
        return peaks
    i, k = ellipses.pairs_within(peaks.x, peaks.y, max(0.75, same) * peaks.width, peaks.x, peaks.y)
    gap = np.hypot(peaks.x[i] - peaks.x[k], peaks.y[i] - peaks.y[k]) / np.minimum(peaks.width[i], peaks.width[k])
    weight = peaks.support[k] * np.exp(-((gap / AGREEMENT) ** 2) / 2)
    agreement = np.bincount(i, weight)
    x, y = (np.bincount(i, weight * v[k]) / agreement for v in (peaks.x, peaks.y))
    merit = np.log(agreement / peaks.width) + 0.2 * np.minimum(peaks.score, SURE)
    near = (merit[k] > merit[i]) | ((merit[k] == merit[i]) & (k < i))
    near &= np.hypot(x[i] - x[k], y[i] - y[k]) < same * peaks.width[i]
    leads = _leads(len(peaks), k[near], i[near])

    centres, places = np.c_[x[leads], y[leads]], np.c_[peaks.x, peaks.y]
    distance, nearest = KDTree(centres).query(places)
    distance[leads], nearest[leads] = 0, np.arange(len(leads))
    member = np.flatnonzero(distance < OWN_PEAK * peaks.width)
    member = member[np.lexsort((-peaks.score[member], nearest[member]))]
    owner = nearest[member]
    starts, support = np.searchsorted(owner, np.arange(len(leads))), peaks.support[member]
    seeds = peaks[member[starts]]
    seeds.support, seeds.relief = np.bincount(owner, support), np.maximum.reduceat(peaks.relief[member], starts)
    # A peak that a rival is part of says nothing of this source's place or size. A ripple on its top is no rival.
    rivals = np.flatnonzero(seeds.merit > SURE)
    distance, rival = KDTree(centres[rivals]).query(places[member], k=2)
    distance = np.where(np.r_[rivals, -1][rival[:, 0]] == owner, distance[:, 1], distance[:, 0])
    alone = distance > NO_RIVAL * peaks.width[member]
    weight = support * np.where(alone, 1, 1e-3 * (peaks.width[leads][owner] / peaks.width[member]) ** 4)
    astray = np.hypot(*(places[member] - centres[owner]).T) / (ASTRAY * peaks.width[leads][owner])
    near = weight / (1 + astray**4)
    seeds.x, seeds.y = (np.bincount(owner, near * v[member]) / np.bincount(owner, near) for v in (peaks.x, peaks.y))
    seeds.width, seeds.guess = (
        np.exp(np.bincount(owner, weight * np.log(v[member])) / np.bincount(owner, weight))
        for v in (peaks.width, peaks.guess)
    )
    seeds.reach = np.maximum(np.maximum.reduceat(peaks.width[member] * alone, starts), seeds.width)
    i, k = ellipses.neighbours(seeds.x, seeds.y, 0.7 * same * seeds.width)  # two may have come to one place
    twin = (seeds.merit[k] > seeds.merit[i]) & (
        np.hypot(seeds.x[i] - seeds.x[k], seeds.y[i] - seeds.y[k]) < same * seeds.width[k]
    )
    return seeds[_leads(len(seeds), k[twin], i[twin])]


def _leads(count: int, early: np.ndarray, late: np.ndarray) -> np.ndarray:
    """The peaks that are left if each in turn removes the `late` ones that it is `early` to."""
    state = np.zeros(count, int)  # undecided, 1 for a source, or -1 for part of one
    while (undecided := state == 0).any():
        undecided[late[state[early] == 0]] = False
        state[undecided] = 1
        state[late[state[early] == 1]] = -1
        early, late = early[state[late] == 0], late[state[late] == 0]
    return np.flatnonzero(state == 1)
