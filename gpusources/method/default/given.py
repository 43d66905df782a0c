"""Sources at given positions. What the search found tells their first sizes, and which neighbours they have."""

from typing import NamedTuple

import numpy as np

from gpusources.method import ellipses
from gpusources.method.data import Shapes
from gpusources.method.default.candidates import Candidates
from gpusources.method.default.envelopes import with_envelopes
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.shapes import Fits, ShapeFitter
from gpusources.method.default.stamps import NEIGHBOUR_REACH
from gpusources.method.neighbours import pairs_within, touching

#: In FWHM of a found source. A given position within the first is that source. One within the second may be, if its
#: catalog is off, or else it is blended with it.
SAME_PLACE, NEAR_PLACE = 0.25, 0.45
LEAST_NEIGHBOUR = 3.0  # sigma: an unlisted neighbour that is fainter beside the given sources is dropped


class Given(NamedTuple):
    """The fits at given positions, followed by those of their unlisted neighbours."""

    fits: Fits
    is_known: np.ndarray  # its shape was given
    is_off_peak: np.ndarray  # a source was found a little beside it, and has given it its light


def fit_given(
    fitter: ShapeFitter, given: Shapes, found: Fits, unlisted: bool, in_cloud: bool, parameters: DefaultParameters
) -> Given:
    """Return the fits at the `given` positions. None of those moves, and a shape that is given is kept.

    With `unlisted`, the `found` sources that lie near them and are not among them are fitted too.
    """
    is_known = np.isfinite(given.model[:, 0, 0] + given.profile[:, 0])  # the paper preset's models have no profile
    fits = fitter.start(Candidates.at(given.x, given.y, fitter.beam))
    fits.fixed[:] = True
    fits.put(is_known, given[is_known])

    fwhm = ellipses.width(found.model + fitter.beam_size)
    reach = NEAR_PLACE * np.where(found.enveloped, fitter.beam, np.maximum(fwhm, fitter.beam))
    source, position = pairs_within(found.x, found.y, reach, given.x, given.y)
    gap = np.hypot(found.x[source] - given.x[position], found.y[source] - given.y[position]) / fwhm[source]
    is_only = np.bincount(source, minlength=len(found))[source] == 1
    by_gap = np.flatnonzero(is_only & (gap < SAME_PLACE) & ~is_known[position])
    by_gap = by_gap[np.argsort(-gap[by_gap], kind="stable")]  # the nearest is put last, and so stays
    start = fitter.start_at(found[source[by_gap]])
    start.expected[:, 2:] = found.expected[source[by_gap], 2:]
    start.x, start.y, start.fixed[:] = given.x[position[by_gap]], given.y[position[by_gap]], True
    start.expected[:, 0], start.expected[:, 1] = start.x, start.y
    fits.put(position[by_gap], start)
    is_off_peak = np.isin(np.arange(len(given)), position[is_only & (gap >= SAME_PLACE)]) & ~is_known
    is_off_peak[position[gap < SAME_PLACE]] = False

    others = found[~np.isin(np.arange(len(found)), source) & unlisted]
    fits = Fits.join([fits, others])
    own, other = touching(fits.x, fits.y, NEIGHBOUR_REACH * ellipses.axes(fits.model + fitter.beam_size)[0])
    fits = fits[fits.fixed | np.isin(np.arange(len(fits)), other[fits.fixed[own]])]
    is_known, is_off_peak = (np.pad(flags, (0, len(fits) - len(given))) for flags in (is_known, is_off_peak))
    if is_known.all():
        return Given(fits, is_known, is_off_peak)

    if is_known.any():  # the known sources need their fluxes, to be subtracted
        fits = fitter.fit(fits, is_known, iterations=0)
    for _ in range(2):
        fits = fitter.fit_roughly(fits, ~is_known)
    fits, is_no_lobe = with_envelopes(fitter, fits, ~is_known, in_cloud, parameters)
    kept = fits.fixed | (is_no_lobe & (fits.significance.max(axis=1) > LEAST_NEIGHBOUR))
    fits, is_known, is_off_peak = fits[kept], is_known[kept], is_off_peak[kept]
    return Given(fitter.fit_finally(fits, ~is_known), is_known, is_off_peak)
