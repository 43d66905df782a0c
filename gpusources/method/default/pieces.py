"""Pieces of one source. The rim of an even disc, or the shoulders of a long core, make peaks in the fine scales.

Such peaks have no dip between them in the map. They are joined where one source fits the map better than they do.
"""

from dataclasses import replace

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.method import ellipses
from gpusources.method.data import Plane, Shapes
from gpusources.method.default.judging import Judged
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.shapes import Fits, ShapeFitter
from gpusources.method.neighbours import touching
from gpusources.sky.constants import FWHM_PER_SIGMA

APART = 1.5  # of their mean FWHM: pieces lie no further apart
MOST_DIP = 0.05  # of the height of the fainter
MOST_PIECES = 8
EXACTNESS = 0.015  # of a source's peak: what its profile may leave
CLEARER = 1.5  # one source also wins if its squared significance is so many times that of all its pieces
PLAINLY_LEFT = 3.0  # times `piece_left`: but not if a piece has so much left
RIM = 1.2  # times its radius at half maximum: a piece lies no further from the centre of its whole
BETWEEN = np.array([0.25, 0.5, 0.75])  # of the way from one to the other: where a dip is sought


def _groups(backend: Backend, planes: list[Plane], fits: Fits, parameters: DefaultParameters) -> np.ndarray:
    """Return a label for each source. Neighbours share one if the map has no dip between them, and one is clear."""
    best = fits.significance.argmax(axis=1)
    fwhm = ellipses.width(fits.model + np.array([plane.beam_size for plane in planes])[best])
    one, other = touching(fits.x, fits.y, APART * fwhm / 2)
    is_clear = fits.significance[one].max(axis=1) > parameters.piece_significance
    one, other = one[is_clear], other[is_clear]
    places, joined = fits.x + 1j * fits.y, np.zeros(len(one), bool)
    # A protostar's best image may not show its cold neighbour at all, and so have no dip.
    highest = fits.significance.max(axis=1)
    of_fainter = best[np.where(highest[one] < highest[other], one, other)]

    async def seek_dips(number: int) -> None:
        pairs = np.flatnonzero(of_fainter == number)
        start, end = places[one[pairs], None], places[other[pairs], None]
        values = await planes[number].sample(backend, start + (end - start) * np.r_[0, 1, BETWEEN])
        heights = [fits.fluxes[rows, number].sum(axis=1) / fwhm[rows] ** 2 for rows in (one[pairs], other[pairs])]
        joined[pairs] = values[:, :2].min(axis=1) - values[:, 2:].min(axis=1) < MOST_DIP * np.minimum(*heights)

    backend.in_turns(seek_dips, np.unique(of_fainter).tolist(), 0)
    labels, ends = np.arange(len(fits)), np.array([one[joined], other[joined]])
    while (labels[ends[0]] != labels[ends[1]]).any():
        np.minimum.at(labels, ends.ravel(), labels[ends[::-1]].ravel())
    return labels


def _as_one(fits: Fits, group: np.ndarray, image: np.ndarray, leads: np.ndarray) -> Shapes:
    """Return, for each group, the body with the centre and the moments of its sources' light in an `image` of each."""
    light = fits.fluxes[np.arange(len(fits)), image[group]].sum(axis=1) + 1e-30

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, light * values) / np.bincount(group, light)

    x, y = mean(fits.x), mean(fits.y)
    dx, dy = FWHM_PER_SIGMA * (fits.x - x[group]), FWHM_PER_SIGMA * (fits.y - y[group])
    sizes = ellipses.entries(fits.model + ellipses.symmetric(dx * dx, dx * dy, dy * dy))
    model = ellipses.symmetric(*map(mean, sizes.T))
    has_point = fits.enveloped[leads]  # which stays where it is
    x, y = np.where(has_point, fits.x[leads], x), np.where(has_point, fits.y[leads], y)
    return Shapes(x, y, model=model, profile=fits.profile[leads], enveloped=has_point)


def _left_over(planes: list[Plane], fitter: ShapeFitter, pieces: Fits, wholes: Fits, others: Fits) -> np.ndarray:
    """Return the significance that each piece has left once the `others` are subtracted, with its whole among them.

    Each is sought as a point, and the misfit that any profile leaves of its whole counts as an error.
    """
    beams = [plane.beam_size for plane in planes]
    probes = fitter.start_at(replace(pieces, model=0 * pieces.model))
    own_area, whole_area = (ellipses.width(fits.model[:, None] + beams) ** 2 for fits in (probes, wholes))
    doubt = EXACTNESS * (wholes.fluxes[..., 0] * own_area / whole_area + wholes.fluxes[..., 1])
    both = Fits.join([probes, others])
    return fitter.first_significance(both, np.arange(len(both)) < len(pieces), doubt)[: len(pieces)].max(axis=1)


def joined(
    backend: Backend, planes: list[Plane], fitter: ShapeFitter, found: Judged, parameters: DefaultParameters
) -> Judged:
    """Return the sources with each group of pieces replaced by one source, which has the peaks of its best piece."""
    labels = _groups(backend, planes, found.fits, parameters)
    counts = np.bincount(labels)[labels]
    members = np.flatnonzero((counts > 1) & (counts <= MOST_PIECES))
    if not len(members):
        return found
    pieces, (_, group) = found.fits[members], np.unique(labels[members], return_inverse=True)
    by_significance = np.argsort(-pieces.significance.max(axis=1), kind="stable")
    leads = by_significance[np.unique(group[by_significance], return_index=True)[1]]
    wholes = fitter.start_at(_as_one(pieces, group, pieces.significance[leads].argmax(axis=1), leads))

    others = found.fits[~np.isin(np.arange(len(labels)), members)]
    trial = Fits.join([wholes, others])
    is_whole = np.arange(len(trial)) < len(wholes)
    for _ in range(3):  # the first weights are those of a poor fit, and a flat top is far from the usual profile
        trial = fitter.fit_roughly(trial, is_whole)
    wholes = trial[is_whole]
    left = _left_over(planes, fitter, pieces, wholes[group], trial)
    still_shown, is_plain = left > parameters.piece_left, left > PLAINLY_LEFT * parameters.piece_left
    of_wholes, of_pieces = ((np.maximum(fits.significance, 0) ** 2).sum(axis=1) for fits in (wholes, pieces))
    is_clearer = (of_wholes > CLEARER * np.bincount(group, of_pieces)) & (np.bincount(group, is_plain) == 0)
    offsets = pieces.x - wholes.x[group], pieces.y - wholes.y[group]
    lies_outside = ellipses.distance_squared(wholes.model[group] + fitter.beam_size, *offsets) > RIM**2
    is_better = ((np.bincount(group, still_shown) == 0) | is_clearer) & (np.bincount(group, lies_outside) == 0)

    fits, kept = found.fits.copy(), np.ones(len(labels), bool)
    fits.put(members[leads[is_better]], wholes[is_better])
    kept[members[is_better[group]]], kept[members[leads]] = False, True
    return replace(found, fits=fits)[kept]
