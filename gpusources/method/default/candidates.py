"""Peaks of all images and scales, gathered into candidate sources. This runs on the host."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.method import ellipses
from gpusources.method.data import Plane, Rows
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.peaks import Peaks
from gpusources.method.default.score import WEIGHTS, joint_scores, peak_score, peak_terms
from gpusources.method.footprints import is_covered


@dataclass
class Candidates(Rows):
    width: np.ndarray  # of the peak that leads it
    fineness: np.ndarray  # the square of the images' median beam over that width, at most 1
    size: np.ndarray  # the FWHM that its peaks suggest, without the beam
    terms: np.ndarray  # by searched image: those of its best peak there, or NaN
    covered: np.ndarray  # by searched image: it has data there
    warm: np.ndarray  # by searched image: see `Plane`
    hidden: np.ndarray  # it showed only when the others were subtracted

    @classmethod
    def at(cls, x: np.ndarray, y: np.ndarray, size: float) -> Self:
        """At given positions, with no peaks."""
        each, none = np.ones(len(x)), np.empty((len(x), 0), bool)
        terms = np.empty((len(x), 0, len(WEIGHTS)))
        return cls(
            x,
            y,
            width=size * each,
            fineness=each,
            size=size * each,
            terms=terms,
            covered=none,
            warm=none,
            hidden=each < 0,
        )

    def scores(self, parameters: DefaultParameters) -> tuple[np.ndarray, np.ndarray]:
        return joint_scores(self.terms, self.covered, self.warm, self.fineness, parameters)


def link(backend: Backend, planes: list[Plane], images: list[Peaks], parameters: DefaultParameters) -> Candidates:
    """Peaks take their turn by score, with fine ones favoured. Each joins an earlier one near it, or leads a source."""
    peaks, image = Peaks.join(images), np.repeat(np.arange(len(images)), [len(part) for part in images])
    terms = peak_terms(peaks, parameters)
    score = peak_score(terms, parameters)
    merit = score - parameters.fine_first * np.log(peaks.width)
    order = np.argsort(-merit, kind="stable")
    order = order[score[order] > parameters.proposal]
    peaks, image, terms, score = peaks[order], image[order], terms[order], score[order]

    lead = _leads(peaks, parameters.same_source)
    leads, owner = np.unique(lead, return_inverse=True)
    # A peak that is coarser than the lead, or off to its side, may be a blend.
    gap = np.hypot(peaks.x - peaks.x[lead], peaks.y - peaks.y[lead]) / peaks.width[lead]
    weight = (np.exp(score - score[lead]) * peaks.width[lead] / peaks.width) ** 3 * np.exp(-((3 * gap) ** 2))

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(owner, weight * values) / np.bincount(owner, weight)

    best = np.full((len(leads), len(images), len(WEIGHTS)), np.nan)
    by_score = np.argsort(-score, kind="stable")
    first = by_score[np.unique((owner * len(images) + image)[by_score], return_index=True)[1]]
    best[owner[first], image[first]] = terms[first]
    x, y = mean(peaks.x), mean(peaks.y)
    return Candidates(
        x=x,
        y=y,
        width=peaks.width[leads],
        fineness=np.minimum(np.median([plane.beam for plane in planes]) / peaks.width[leads], 1) ** 2,
        size=np.sqrt(mean(peaks.size**2)),
        terms=best,
        covered=np.column_stack([is_covered(backend, plane, x, y) for plane in planes]),
        warm=np.tile([plane.warm for plane in planes], (len(x), 1)),
        hidden=np.zeros(len(leads), bool),
    )


def _leads(peaks: Peaks, same: float) -> np.ndarray:
    """For each peak the nearest earlier lead within `same` sqrt(w1 w2), or else itself."""
    wide, narrow = ellipses.neighbours(peaks.x, peaks.y, same * peaks.width)
    early, late = np.minimum(wide, narrow), np.maximum(wide, narrow)
    gap = np.hypot(peaks.x[early] - peaks.x[late], peaks.y[early] - peaks.y[late])
    gap /= same * np.sqrt(peaks.width[early] * peaks.width[late])
    early, late, gap = early[gap < 1], late[gap < 1], gap[gap < 1]
    joins = np.flatnonzero(survivors(len(peaks), early, late)[early])
    joins = joins[np.argsort(gap[joins], kind="stable")]
    joins = joins[np.unique(late[joins], return_index=True)[1]]
    lead = np.arange(len(peaks))
    lead[late[joins]] = early[joins]
    return lead


def survivors(count: int, early: np.ndarray, late: np.ndarray) -> np.ndarray:
    """Which rows are left if each in turn removes the `late` ones that it is `early` to."""
    kept, removed = np.zeros((2, count), bool)
    while (undecided := ~kept & ~removed).any():
        waiting = np.zeros(count, bool)
        waiting[late[undecided[early]]] = True
        kept |= undecided & ~waiting
        removed[late[kept[early]]] = True
        early, late = early[~removed[late]], late[~removed[late]]
    return kept
