"""Which fitted candidates are listed, which of those are reliable, and why the others are not."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from gpusources.method.data import Sources
from gpusources.method.default import score
from gpusources.method.default.candidates import Candidates, survivors
from gpusources.method.default.fluxes import overlaps
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.shapes import Fits
from gpusources.method.flags import Doubt, Flag

#: In units of `same_shape`. A reliable source removes a tentative one from this overlap on, or the tentative one would
#: take a part of its flux.
TENTATIVE_OVERLAP = 0.5
#: In units of `least_height`. A tentative source whose peak is higher is no noise, so its `doubt` is the cirrus.
ABOVE_NOISE = 2.0


@dataclass(frozen=True)
class Judged:
    """Candidates, and row by row their fits."""

    candidates: Candidates
    fits: Fits
    by_colour: bool  # see `Images.by_colour`
    interferometer: bool  # see `Images.interferometer`
    drops: np.ndarray | None = None  # see `map_drops`. They are read once the shapes have nearly settled.

    def __getitem__(self, rows: np.ndarray) -> "Judged":
        drops = None if self.drops is None else self.drops[rows]
        return replace(self, candidates=self.candidates[rows], fits=self.fits[rows], drops=drops)

    def goodness(self, parameters: DefaultParameters) -> np.ndarray:
        """Return each source's goodness, from 0 to 1, in an array of shape (sources,).

        With the score S of its peaks and fit, its best significance z, and the limit of `score.most_goodness`::

            g = min(expit(S + clear_weight * ln max(z / bonus_significance, 1) - (unclear / z) ** 2), limit)

        A source of the second search has 0 below `hidden_significance`.
        """
        best = self.fits.significance.max(axis=1)
        goodness = score.goodness(self._score(parameters), best, parameters)
        limit = score.most_goodness(self.fits.significance, self.fits.cirrus, parameters).max(axis=1)
        is_leftover = self.candidates.hidden & (best < parameters.hidden_significance)
        return np.minimum(goodness, limit) * ~is_leftover

    def _score(self, parameters: DefaultParameters) -> np.ndarray:
        """Return the score of each source's peaks, plus what its colour, its fit and the map's drop add."""
        significance = self.fits.significance
        of_mass, of_heat = self.candidates.scores(parameters)
        in_cloud = self.by_colour & self.candidates.covered[:, -1]  # the cold excess is the last image
        colour = score.colour(significance[:, -1], significance.max(axis=1), parameters)
        of_mass += in_cloud * parameters.colour_weight * colour
        of_heat -= in_cloud * parameters.warm_cost

        best_image = significance.argmax(axis=1)
        noise_share = 1 - self.fits.cirrus[np.arange(len(best_image)), best_image]
        total = np.maximum(of_mass, of_heat) + parameters.point_weight * noise_share * self.fits.compactness
        if self.interferometer:
            total += score.for_interferometer(self.candidates.best_terms(parameters), 1 - noise_share, parameters)
        if self.drops is not None:
            total += parameters.map_drop_weight * (self.drops - parameters.usual_drop)
        return total


def above_listing_threshold(candidates: Candidates, interferometer: bool, parameters: DefaultParameters) -> Candidates:
    """Return the candidates whose peaks alone score high enough to be listed. Only those are fitted.

    Being compact does not count yet: it would let in every fine peak of noise, and half as many fits again.
    """
    of_mass, of_heat = candidates.scores(replace(parameters, compact_weight=0))
    best = np.maximum(of_mass, of_heat)
    if interferometer:
        best += score.for_interferometer(candidates.best_terms(parameters), 1.0, parameters)
    return candidates[expit(best) >= parameters.threshold - parameters.tentative]


def listed_rows(found: Judged, beam_size: np.ndarray, parameters: DefaultParameters) -> np.ndarray:
    """Return the rows of the sources that are good enough to be listed, and that no better one overlaps too far."""
    goodness = found.goodness(parameters)
    rows = np.flatnonzero(goodness >= parameters.threshold - parameters.tentative)
    fits, goodness = found.fits[rows], goodness[rows]
    source, neighbour, overlap = overlaps(fits, fits.model + beam_size)
    wins_tie = (goodness[source] == goodness[neighbour]) & (source < neighbour)
    is_better = (goodness[source] > goodness[neighbour]) | wins_tie
    is_reliable = goodness >= parameters.threshold
    outranks = is_reliable[source] & ~is_reliable[neighbour]
    allowed = parameters.same_shape * np.where(outranks, TENTATIVE_OVERLAP, 1)
    removes = is_better & (overlap > allowed)
    return rows[survivors(len(rows), source[removes], neighbour[removes])]


def doubts(found: Judged, parameters: DefaultParameters) -> np.ndarray:
    """Return the likeliest `Doubt` of each source whose goodness is too low, as its best peak shows it."""
    terms = found.candidates.best_terms(parameters)
    reasons = {
        Doubt.LEFTOVER: found.candidates.hidden,
        Doubt.RIDGE: terms[:, score.RIDGE] > terms[:, score.DROP],
        Doubt.CIRRUS: terms[:, score.NOISE] > np.log(ABOVE_NOISE * parameters.least_height),
    }
    return np.select(list(reasons.values()), list(reasons), Doubt.FAINT)


def is_only_at_an_edge(sources: Sources, parameters: DefaultParameters) -> np.ndarray:
    """Return whether each source lies at an edge where several bands have data, and yet no band confirms it.

    Two bands that show it confirm it. So does one, if it is uncut there or has `edge_significance`.
    """
    is_cut = sources.flags & Flag.CUT > 0
    is_trusted = sources.active & (~is_cut | (sources.significance >= parameters.edge_significance))
    several_cover = np.isfinite(sources.significance).sum(axis=1) > 1
    several_show = sources.active.sum(axis=1) > 1
    return several_cover & is_cut.any(axis=1) & ~several_show & ~is_trusted.any(axis=1)
