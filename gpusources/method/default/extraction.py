"""The default preset from its searched images to measured sources: link, fit, search again, judge, and measure."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from gpusources.backends.protocol import Backend
from gpusources.method import ellipses
from gpusources.method.data import Observer, Shapes, Sources
from gpusources.method.default import score
from gpusources.method.default.candidates import Candidates, link, survivors
from gpusources.method.default.fluxes import overlaps, solve_fluxes
from gpusources.method.default.images import Images
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.peaks import Peaks
from gpusources.method.default.search import Searched, search_residual
from gpusources.method.default.shapes import Fits, ShapeFitter
from gpusources.method.default.sources import as_sources
from gpusources.method.flags import Doubt, Flag

#: Iterations before the stamps are cut anew, for the sizes that they give.
ROUGH_ITERATIONS = 4


@dataclass(frozen=True)
class Judged:
    """Candidates, and row by row their fits."""

    candidates: Candidates
    fits: Fits
    by_colour: bool  # see `Images.by_colour`

    def __getitem__(self, rows: np.ndarray) -> "Judged":
        return replace(self, candidates=self.candidates[rows], fits=self.fits[rows])

    def goodness(self, parameters: DefaultParameters) -> np.ndarray:
        best = self.fits.significance.max(axis=1)
        cold, warm = self.candidates.scores(parameters)
        in_cloud = self.by_colour & self.candidates.covered[:, -1]
        cold += in_cloud * parameters.colour_weight * score.colour(self.fits.significance[:, -1], best, parameters)
        warm -= in_cloud * parameters.warm_cost
        noise = 1 - self.fits.cirrus[np.arange(len(best)), self.fits.significance.argmax(axis=1)]
        joint = np.maximum(cold, warm) + parameters.point_weight * noise * self.fits.compactness
        goodness = score.goodness(joint, best, parameters)
        most = score.most_goodness(self.fits.significance, self.fits.cirrus, parameters).max(axis=1)
        leftover = self.candidates.hidden & (best < parameters.clear)
        return np.minimum(goodness, most) * ~leftover


def detect(
    backend: Backend, images: Images, searched: list[Searched], parameters: DefaultParameters, observer: Observer
) -> Judged:
    """The sources that are listed, reliable or not, with their final shapes."""
    fitter = ShapeFitter(backend, images.shaping, parameters, fixed=False)
    planes = [images.decomposed[n] for n in images.searched]
    first = _promising(link(backend, planes, [searched[n].peaks for n in images.searched], parameters), parameters)
    found = _pruned(fitter, Judged(first, _roughly(fitter, fitter.start(first)), images.by_colour), parameters)
    fits = fitter.with_envelopes(_roughly(fitter, found.fits), np.ones(len(found.fits), bool), ROUGH_ITERATIONS)
    found = _pruned(fitter, replace(found, fits=fits), parameters)
    observer.advance(0.3)
    if parameters.residual_search:
        hidden = _hidden(backend, images, searched, found, parameters)
        fits = Fits.join([found.fits, fitter.start(hidden)])
        found = replace(found, candidates=Candidates.join([found.candidates, hidden]), fits=_roughly(fitter, fits))
        found = _pruned(fitter, found, parameters)
    observer.advance(0.3)
    fits = fitter.fit(found.fits, np.ones(len(found.fits), bool), parameters.iterations, observer)
    observer.advance(0.2)
    return replace(found, fits=fits)


def extract(
    backend: Backend, images: Images, searched: list[Searched], parameters: DefaultParameters, observer: Observer
) -> Sources:
    found = detect(backend, images, searched, parameters, observer)
    shapes = ShapeFitter(backend, images.shaping, parameters, fixed=False).settled(found.fits)
    sources = _measured(backend, images, shapes, found.fits, found.candidates.width, parameters)
    sources.goodness = found.goodness(parameters)
    doubted = (sources.goodness < parameters.threshold) & sources.reliable
    sources.doubt[doubted] = _doubts(found[doubted], parameters)
    sources.doubt[_only_at_an_edge(sources, parameters) & sources.reliable] = Doubt.EDGE
    observer.advance(0.2)
    return sources


def measure_at(
    backend: Backend, images: Images, given: Shapes, parameters: DefaultParameters, observer: Observer
) -> Sources:
    """None moves or is removed. A shape that is given is kept, and the others are fitted."""
    fitter = ShapeFitter(backend, images.shaping, parameters, fixed=True)
    unknown = np.isnan(given.model[:, 0, 0] + given.profile[:, 0])  # the paper preset's models have no profile
    fits = fitter.start(Candidates.at(given.x, given.y, fitter.beam))
    fits.put(~unknown, given[~unknown])
    if unknown.any():
        fits = _roughly(fitter, fits, np.ones(len(fits), bool), 0) if not unknown.all() else fits
        fits = _roughly(fitter, _roughly(fitter, fits, unknown), unknown)
        fits = fitter.fit(fitter.with_envelopes(fits, unknown, ROUGH_ITERATIONS), unknown, parameters.iterations)
    observer.advance(0.8)
    shapes = fitter.settled(fits)
    shapes.put(~unknown, given[~unknown])
    fits.change[~unknown] = 0
    sources = _measured(backend, images, shapes, fits, ellipses.width(shapes.model + fitter.beam_size), parameters)
    best = np.nan_to_num(sources.significance[:, images.detect]).max(axis=1)
    sources.goodness = score.most_goodness(best, 0.0, parameters)
    sources.doubt[(sources.goodness < parameters.threshold) & sources.reliable] = Doubt.FAINT
    observer.advance(0.2)
    return sources


def _roughly(
    fitter: ShapeFitter, fits: Fits, chosen: np.ndarray | None = None, iterations: int = ROUGH_ITERATIONS
) -> Fits:
    return fitter.fit(fits, np.ones(len(fits), bool) if chosen is None else chosen, iterations)


def _promising(candidates: Candidates, parameters: DefaultParameters) -> Candidates:
    """Those that would be listed if their fit were clear."""
    best = expit(np.maximum(*candidates.scores(parameters)))
    return candidates[best >= parameters.threshold - parameters.tentative]


def _pruned(fitter: ShapeFitter, found: Judged, parameters: DefaultParameters) -> Judged:
    """Without the poor, the doubles of better ones, and tentative ones that take a reliable one's light."""
    found = found[found.goodness(parameters) >= parameters.threshold - parameters.tentative]
    goodness = found.goodness(parameters)
    i, k, overlap = overlaps(found.fits, found.fits.model + fitter.beam_size)
    better = (goodness[i] > goodness[k]) | ((goodness[i] == goodness[k]) & (i < k))
    outranked = (goodness[i] >= parameters.threshold) & (goodness[k] < parameters.threshold)
    removes = better & (overlap > parameters.same_shape * np.where(outranked, 0.5, 1))
    return found[survivors(len(goodness), i[removes], k[removes])]


def _hidden(
    backend: Backend, images: Images, searched: list[Searched], found: Judged, parameters: DefaultParameters
) -> Candidates:
    """The candidates that show once the fitted sources are subtracted. The sharpest images part them best."""
    fits, planes, sharpest = found.fits, images.decomposed, images.sharpest
    fluxes = solve_fluxes(backend, [planes[n] for n in sharpest], fits, parameters).parts

    def search(n: int) -> Peaks:
        if n not in sharpest:
            return searched[n].peaks[:0]
        return search_residual(backend, planes[n], fits, fluxes[:, sharpest.index(n)], searched[n].sigmas, parameters)

    peaks = backend.each(search, images.searched, planes[0].image.size)
    hidden = link(backend, [planes[n] for n in images.searched], peaks, parameters)
    hidden.covered &= np.isin(images.searched, sharpest)
    hidden = _promising(hidden, parameters)
    hidden.hidden[:] = True
    near, _ = ellipses.pairs_within(hidden.x, hidden.y, parameters.same_source * hidden.width, fits.x, fits.y)
    return hidden[~np.isin(np.arange(len(hidden)), near)]


def _doubts(found: Judged, parameters: DefaultParameters) -> np.ndarray:
    """From each source's best peak."""
    terms = found.candidates.terms
    best = np.nan_to_num(score.peak_score(terms, parameters), nan=-np.inf).argmax(axis=1)
    terms = terms[np.arange(len(terms)), best]
    reasons = {
        Doubt.LEFTOVER: found.candidates.hidden,
        Doubt.RIDGE: terms[:, score.RIDGE] > np.exp(terms[:, score.DROP]),
        Doubt.CIRRUS: terms[:, score.NOISE] > np.log(2 * parameters.least_height),
    }
    return np.select(list(reasons.values()), list(reasons), Doubt.FAINT)


def _only_at_an_edge(sources: Sources, parameters: DefaultParameters) -> np.ndarray:
    """Beside an edge, where several bands cover it, at most one shows it, and that one is cut and not clear."""
    cut = sources.flags & Flag.CUT > 0
    trusted = sources.active & (~cut | (sources.significance >= parameters.clear))
    others = np.isfinite(sources.significance).sum(axis=1) > 1
    return others & cut.any(axis=1) & (sources.active.sum(axis=1) <= 1) & ~trusted.any(axis=1)


def _measured(
    backend: Backend, images: Images, shapes: Shapes, fits: Fits, width: np.ndarray, parameters: DefaultParameters
) -> Sources:
    fluxes = solve_fluxes(backend, images.observed, shapes, parameters)
    unconverged = Flag.UNCONVERGED * (fits.change > 2 * parameters.tolerance)
    return as_sources(backend, images.observed, images.detect, shapes, fluxes, width, unconverged)
