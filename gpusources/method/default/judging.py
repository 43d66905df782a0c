"""Which fitted candidates are listed, which of those are reliable, and why the others are not."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from gpusources.method import ellipses
from gpusources.method.data import Sources
from gpusources.method.default import score
from gpusources.method.default.candidates import Candidates, survivors
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.shapes import Fits
from gpusources.method.default.stamps import overlaps
from gpusources.method.flags import Doubt, Flag

#: The goodness of a source that is more likely than not. No step looks at `threshold`, which only labels the rows.
LIKELY = 0.5
#: In units of `same_shape`. A likely source removes an unlikely one from this overlap on, or the unlikely one would
#: take a part of its flux.
TENTATIVE_OVERLAP = 0.5
#: In units of `least_height`. A tentative source whose peak is higher is no noise, so its `doubt` is the cirrus.
ABOVE_NOISE = 2.0
#: What its colour and its fit cost nearly every weak candidate in a cloud. One that cannot afford it is not fitted.
LEAST_COST = 1.5


@dataclass(frozen=True)
class Judged:
    """Candidates, and row by row their fits."""

    candidates: Candidates
    fits: Fits
    beam_size: np.ndarray  # the size matrix of the typical beam
    drops: np.ndarray | None = None  # see `map_drops`. They are read once the shapes have nearly settled.

    def __getitem__(self, rows: np.ndarray) -> "Judged":
        drops = None if self.drops is None else self.drops[rows]
        return replace(self, candidates=self.candidates[rows], fits=self.fits[rows], drops=drops)

    def goodness(self, parameters: DefaultParameters) -> np.ndarray:
        """Return each source's goodness, from 0 to 1, in an array of shape (sources,).

        With the score S of its peaks and fit, its best significance z, and its best `score.clearness` c::

            g = min(expit(S + clear_weight * ln max(z / bonus_significance, 1) - faint_cost / c), c / (1 + c))

        That is then `score.calibrated`. A source of the second search has 0 below `hidden_significance`.
        """
        best = self.fits.significance.max(axis=1)
        clearness = score.clearness(self.fits.significance, self.fits.cirrus, parameters).max(axis=1)
        bonus = parameters.clear_weight * np.log(np.maximum(best / parameters.bonus_significance, 1))
        chance = expit(self._score(parameters) + bonus - parameters.faint_cost / clearness)
        is_leftover = self.candidates.hidden & (best < parameters.hidden_significance)
        return score.calibrated(np.minimum(chance, score.most_goodness(clearness))) * ~is_leftover

    def _score(self, parameters: DefaultParameters) -> np.ndarray:
        """Return the score of each source's peaks, less what its colour, a flat map and a long outline cost."""
        significance = self.fits.significance
        of_mass, of_heat = self.candidates.scores(parameters)
        colour = score.colour(significance[:, -1], significance.max(axis=1), parameters)  # the cold excess is last
        of_mass += self.candidates.in_cloud * parameters.colour_weight * colour
        flatness = 0 if self.drops is None else np.maximum(parameters.clear_drop - self.drops, 0)
        elongation = np.log(ellipses.ratio(self.fits.model + self.beam_size, self.beam_size))
        return (
            np.maximum(of_mass, of_heat) - parameters.flat_cost * flatness + parameters.elongation_weight * elongation
        )


def above_listing_threshold(candidates: Candidates, parameters: DefaultParameters) -> Candidates:
    """Return the candidates whose peaks alone score high enough to be listed. Only those are fitted."""
    of_mass, of_heat = candidates.scores(parameters)
    goodness = score.calibrated(expit(np.maximum(of_mass - LEAST_COST * candidates.in_cloud, of_heat)))
    return candidates[goodness >= parameters.least_goodness]


def listed_rows(found: Judged, parameters: DefaultParameters) -> np.ndarray:
    """Return the rows of the sources that are good enough to be listed, and that no better one overlaps too far."""
    goodness = found.goodness(parameters)
    rows = np.flatnonzero(goodness >= parameters.least_goodness)
    fits, goodness = found.fits[rows], goodness[rows]
    source, neighbour, overlap = overlaps(fits, fits.model + found.beam_size)
    wins_tie = (goodness[source] == goodness[neighbour]) & (source < neighbour)
    is_better = (goodness[source] > goodness[neighbour]) | wins_tie
    is_likely = goodness >= LIKELY
    outranks = is_likely[source] & ~is_likely[neighbour]
    allowed = parameters.same_shape * np.where(outranks, TENTATIVE_OVERLAP, 1)
    removes = is_better & (overlap > allowed)
    return rows[survivors(len(rows), source[removes], neighbour[removes])]


def doubts(found: Judged, parameters: DefaultParameters) -> np.ndarray:
    """Return the likeliest `Doubt` of each source whose goodness is too low."""
    drops = np.ones(len(found.fits)) if found.drops is None else found.drops
    reasons = {
        Doubt.LEFTOVER: found.candidates.hidden,
        Doubt.RIDGE: drops < parameters.clear_drop,
        Doubt.CIRRUS: found.candidates.over_noise > ABOVE_NOISE * parameters.least_height,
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
