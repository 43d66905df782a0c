"""Peaks of all images and scales, gathered into candidate sources. This runs on the host."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gpusources.backends.jit import compiled
from gpusources.backends.protocol import Backend
from gpusources.method.data import Rows
from gpusources.method.default.images import Images
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.peaks import Peaks
from gpusources.method.default.score import joint_scores, peak_scores
from gpusources.method.footprints import is_covered

#: A peak that is weaker or coarser than its lead, or off to its side, may be a blend. So it counts less in a source's
#: position and size, by these powers and this fall: see `link`.
BLEND_POWER, BLEND_WIDTH, BLEND_FALL = 3, 0.8, 2.7
SIZE_WIDTH = 4  # a further power of that kind for the size, as a coarse peak takes in some of the cloud round it
SURE = 3.0  # peaks that score more are as good as each other


@dataclass
class Candidates(Rows):
    """Sources as their peaks suggest them, before any fit. Lengths are in pixels of the working grid."""

    width: np.ndarray  # of the peak that leads it
    fineness: np.ndarray  # the square of the images' typical beam over that width, at most 1
    size: np.ndarray  # the FWHM that its peaks suggest, without the beam
    wideness: np.ndarray  # ln of that FWHM under that beam, over the beam
    in_cloud: np.ndarray  # a column density and a cold excess judge it: see `Images.by_colour`
    over_noise: np.ndarray  # the height of the peak that leads it
    peak_scores: np.ndarray  # by searched image: that of its best peak there, or NaN
    weights: np.ndarray  # by searched image: its weight in the score, and 0 if it has no data there
    warm: np.ndarray  # by searched image: see `Plane`
    hidden: np.ndarray  # it showed only when the others were subtracted
    cut: np.ndarray  # an edge of the data cuts all its peaks

    @classmethod
    def at(cls, x: np.ndarray, y: np.ndarray, size: float) -> Self:
        """Return candidates without peaks, at given positions and all of one size."""
        each, none = np.ones(len(x)), np.empty((len(x), 0), bool)
        return cls(
            x,
            y,
            width=size * each,
            fineness=each,
            size=size * each,
            wideness=0 * each,
            in_cloud=np.zeros(len(x), bool),
            over_noise=0 * each,
            peak_scores=none.astype(float),
            weights=none.astype(float),
            warm=none,
            hidden=np.zeros(len(x), bool),
            cut=np.zeros(len(x), bool),
        )

    def scores(self, parameters: DefaultParameters) -> tuple[np.ndarray, np.ndarray]:
        """Return each one's score in the images that show mass, and in those that show heat.

        In a cloud its colour will cost it more or less, so it gains first. A wide one gains least: it may be cirrus.
        """
        of_mass, of_heat = joint_scores(self.peak_scores, self.weights, self.warm, self.fineness, parameters)
        gain = parameters.cloud_gain + parameters.cloud_width_weight * self.wideness
        return of_mass + self.in_cloud * gain, of_heat - self.in_cloud * parameters.warm_cost


def link(backend: Backend, images: Images, by_image: list[Peaks], parameters: DefaultParameters) -> Candidates:
    """Return the candidate sources that the peaks of all images and scales make.

    Peaks take their turn by their merit: the score, softly capped at SURE, less fine_first * ln(width). Each joins the
    nearest earlier leader within same_source * sqrt(width * leader's width), or else leads a source. The position and
    the size of a source are means over its peaks. With the gap in the leader's widths, each has the weight::

        (exp(merit - leader's) * (leader's width / width) ** BLEND_WIDTH) ** BLEND_POWER * exp(-(BLEND_FALL * gap) ** 2)

    For the size, that is multiplied by (leader's width / width) ** SIZE_WIDTH.

    Parameters
    ----------
    by_image : list of Peaks
        The peaks of all scales in each of `images.searched`.

    Returns
    -------
    Candidates
        Arrays of shape (candidates,) or (candidates, images). Lengths are in pixels of the working grid.
    """
    planes, peaks = [images.decomposed[number] for number in images.searched], Peaks.join(by_image)
    image = np.repeat(np.arange(len(by_image)), [len(part) for part in by_image])
    peaks = replace(peaks, x=peaks.x + peaks.dx, y=peaks.y + peaks.dy)
    score = np.concatenate([peak_scores(part, plane, parameters) for part, plane in zip(by_image, planes, strict=True)])
    merit = -np.logaddexp(-score, -SURE) - parameters.fine_first * np.log(peaks.width)
    order = np.argsort(-merit, kind="stable")
    order = order[score[order] > parameters.proposal]
    peaks, image, score, merit = peaks[order], image[order], score[order], merit[order]

    lead = _leads(peaks, parameters.same_source)
    leads, owner = np.unique(lead, return_inverse=True)
    gap = np.hypot(peaks.x - peaks.x[lead], peaks.y - peaks.y[lead]) / peaks.width[lead]
    against_lead = np.exp(merit - merit[lead]) * (peaks.width[lead] / peaks.width) ** BLEND_WIDTH
    weight = against_lead**BLEND_POWER * np.exp(-((BLEND_FALL * gap) ** 2))

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(owner, weight * values) / np.bincount(owner, weight)

    by_score = np.argsort(-score, kind="stable")
    source_and_image = owner * len(by_image) + image
    _, first = np.unique(source_and_image[by_score], return_index=True)
    best = by_score[first]
    best_scores = np.full((len(leads), len(by_image)), np.nan)
    best_scores[owner[best], image[best]] = score[best]

    finer = (peaks.width[lead] / peaks.width) ** SIZE_WIDTH
    x, y = mean(peaks.x), mean(peaks.y)
    weights = images.weights(parameters)
    typical_beam = np.exp(np.average(np.log([plane.beam for plane in planes]), weights=weights))
    size = np.sqrt(np.maximum(mean((peaks.fwhm**2 - peaks.beam**2) * finer) / mean(finer), 0))
    covered = is_covered(backend, planes, x, y)
    return Candidates(
        x=x,
        y=y,
        width=peaks.width[leads],
        fineness=np.minimum(typical_beam / peaks.width[leads], 1) ** 2,
        size=size,
        wideness=np.log(np.hypot(size / typical_beam, 1)),
        in_cloud=covered[:, -1] & images.by_colour,
        over_noise=(peaks.height / peaks.noise)[leads],
        peak_scores=best_scores,
        weights=covered * weights,
        warm=np.tile([plane.warm for plane in planes], (len(x), 1)),
        hidden=np.zeros(len(leads), bool),
        cut=peaks.cut[leads],
    )


def _leads(peaks: Peaks, same: float) -> np.ndarray:
    """Return, for each peak, the nearest earlier lead within `same` sqrt(w1 w2), or else the peak itself."""
    by_x = np.argsort(peaks.x, kind="stable")
    reach = same * np.sqrt(peaks.width * peaks.width.max(initial=0))
    first, end = (np.searchsorted(peaks.x[by_x], peaks.x + side * reach) for side in (-1, 1))
    circles = np.column_stack([peaks.x, peaks.y, same * peaks.width])
    return _join_in_turn(circles, np.argsort(by_x), first, end)


@compiled
def _join_in_turn(circles: np.ndarray, place: np.ndarray, first: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return the `_leads` of rows (x, y, radius).

    In order of x a peak has its `place`, and those that it may join lie from `first` to before `end`.
    """
    lead, lead_at = np.arange(len(circles)), np.full(len(circles), -1)
    for peak in range(len(circles)):
        nearest = 1.0
        for other in lead_at[first[peak] : end[peak]]:
            if other >= 0:
                square = (circles[peak, 0] - circles[other, 0]) ** 2 + (circles[peak, 1] - circles[other, 1]) ** 2
                gap = square / (circles[peak, 2] * circles[other, 2])
                if gap < nearest:
                    nearest, lead[peak] = gap, other
        if lead[peak] == peak:
            lead_at[place[peak]] = peak
    return lead


def survivors(count: int, early: np.ndarray, late: np.ndarray) -> np.ndarray:
    """Return whether each of `count` rows is left, if each `early` row that is itself left removes its `late` one."""
    kept, removed = np.zeros((2, count), bool)
    while (undecided := ~kept & ~removed).any():
        waiting = np.zeros(count, bool)
        waiting[late[undecided[early]]] = True
        kept |= undecided & ~waiting
        removed[late[kept[early]]] = True
        early, late = early[~removed[late]], late[~removed[late]]
    return kept
