"""The default preset from its searched images to measured sources: link, fit, search again, judge, and measure."""

from dataclasses import replace

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.method import ellipses
from gpusources.method.data import Observer, Shapes, Sources
from gpusources.method.default import pieces, score, second_search
from gpusources.method.default.candidates import Candidates, link
from gpusources.method.default.drops import map_drops
from gpusources.method.default.envelopes import with_envelopes
from gpusources.method.default.fluxes import solve_fluxes
from gpusources.method.default.given import fit_given
from gpusources.method.default.images import Images
from gpusources.method.default.judging import (
    LIKELY,
    Judged,
    above_listing_threshold,
    doubts,
    is_only_at_an_edge,
    listed_rows,
)
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.search import Searched
from gpusources.method.default.shapes import Fits, ShapeFitter
from gpusources.method.default.sources import as_sources
from gpusources.method.flags import Doubt, Flag
from gpusources.method.neighbours import pairs_within

#: In units of `tolerance`: a fit whose last step was larger is flagged.
UNCONVERGED = 2.0
#: Of its flux: the error of a source that the maximum size has kept from growing. It may have far more.
ERROR_AT_MAXIMUM = 0.7


def extract(
    backend: Backend, images: Images, searched: list[Searched], parameters: DefaultParameters, observer: Observer
) -> Sources:
    """Return the listed sources, measured in every band, each with its goodness and its doubt.

    Parameters
    ----------
    images : Images
        The bands of the field, and its cold excess.
    searched : list of Searched
        The peaks of each of `images.decomposed`.

    Returns
    -------
    Sources
        Arrays of shape (sources,) or (sources, bands). Lengths are in pixels of the working grid, peaks in each
        band's unit, and fluxes in that unit times pixels.
    """
    found = detect(backend, images, searched, parameters, observer)
    fitter = ShapeFitter(backend, images.shaping, parameters)
    sources = _measured(
        backend, images, fitter, fitter.settled(found.fits), found.fits, found.candidates.width, parameters
    )
    sources.goodness = found.goodness(parameters)
    doubted = (sources.goodness < parameters.threshold) & sources.reliable
    sources.doubt[doubted] = doubts(found[doubted], parameters)
    unconfirmed = is_only_at_an_edge(sources, parameters) & sources.reliable
    sources.doubt[unconfirmed | found.candidates.cut] = Doubt.EDGE
    observer.advance(0.2)
    return sources


def detect(
    backend: Backend, images: Images, searched: list[Searched], parameters: DefaultParameters, observer: Observer
) -> Judged:
    """Return the sources that are listed, reliable or not, with their final shapes."""
    fitter = ShapeFitter(backend, images.shaping, parameters)

    def listed(judged: Judged) -> Judged:
        return judged[listed_rows(judged, parameters)]

    candidates = _first_candidates(backend, images, searched, parameters)
    fits = fitter.fit_roughly(fitter.start(candidates))
    found = listed(Judged(candidates, fits, fitter.beam_size))

    fits = fitter.fit_roughly(found.fits, chosen=found.fits.change > parameters.tolerance)
    fits, kept = with_envelopes(fitter, fits, np.ones(len(fits), bool), images.by_colour, parameters)
    found = listed(replace(found, fits=fits)[kept])
    observer.advance(0.3)

    if parameters.residual_search:
        hidden = second_search.hidden_candidates(backend, images, searched, found, parameters)
        found = second_search.with_hidden(fitter, found, hidden, parameters)
    if not parameters.point_sources:
        found = pieces.joined(backend, images.shaping, fitter, found, parameters)
    observer.advance(0.3)

    found = listed(replace(found, drops=map_drops(backend, images.shaping, found.fits)))
    fits = fitter.fit_finally(found.fits, np.ones(len(found.fits), bool), observer)
    observer.advance(0.2)
    return replace(found, fits=fits)


def measure_at(
    backend: Backend,
    images: Images,
    searched: list[Searched],
    given: Shapes,
    all_given: bool,
    parameters: DefaultParameters,
    observer: Observer,
) -> Sources:
    """Return the sources measured at the `given` positions. None moves or is removed.

    A shape that is given is kept, and the others are fitted. Unless the sources are `all_given`, their unlisted
    neighbours are fitted too, so that these keep their own light.
    """
    fitter = ShapeFitter(backend, images.shaping, parameters)
    if all_given and np.isfinite(given.model[:, 0, 0] + given.profile[:, 0]).all():
        found = fitter.start_at(given[:0])
    else:
        judged = detect(backend, images, searched, parameters, Observer())
        found = judged.fits[judged.goodness(parameters) >= LIKELY]
    fits, is_known, is_off_peak = fit_given(fitter, given, found, not all_given, images.by_colour, parameters)
    observer.advance(0.8)

    shapes = fitter.settled(fits, is_known)
    fits.change[is_known] = 0
    width = ellipses.width(shapes.model + fitter.beam_size)
    sources = _measured(backend, images, fitter, shapes, fits, width, parameters)
    sources.flags[is_off_peak] |= Flag.BLENDED * (sources.flags[is_off_peak] != Flag.UNCOVERED)
    sources = sources[: len(given)]
    best = np.nan_to_num(sources.significance[:, images.detect]).max(axis=1)
    sources.goodness = score.most_goodness(score.clearness(best, 0.0, parameters))
    sources.doubt[(sources.goodness < parameters.threshold) & sources.reliable] = Doubt.FAINT
    observer.advance(0.2)
    return sources


def _first_candidates(
    backend: Backend, images: Images, searched: list[Searched], parameters: DefaultParameters
) -> Candidates:
    """Return the candidates of the first search. Peaks that an edge cuts count only where no whole one lies."""
    peaks = [searched[number].peaks for number in images.searched]

    def linked(cut: bool) -> Candidates:
        candidates = link(backend, images, [part[part.cut == cut] for part in peaks], parameters)
        return above_listing_threshold(candidates, parameters)

    whole = linked(cut=False)
    if not any(part.cut.any() for part in peaks):
        return whole
    cut = linked(cut=True)
    _, beside_whole = pairs_within(whole.x, whole.y, whole.width, cut.x, cut.y)
    return Candidates.join([whole, cut[~np.isin(np.arange(len(cut)), beside_whole)]])


def _measured(
    backend: Backend,
    images: Images,
    fitter: ShapeFitter,
    shapes: Shapes,
    fits: Fits,
    width: np.ndarray,
    parameters: DefaultParameters,
) -> Sources:
    """Return the sources with the fluxes that the observed images give for their `shapes`."""
    fluxes = solve_fluxes(backend, images.observed, shapes, parameters)
    is_cut_short = fitter.is_at_maximum(shapes)
    fluxes.error[is_cut_short] = np.hypot(fluxes.error, ERROR_AT_MAXIMUM * fluxes.total)[is_cut_short]
    flags = Flag.UNCONVERGED * (fits.change > UNCONVERGED * parameters.tolerance) | Flag.ABOVE_MAXIMUM * is_cut_short
    return as_sources(backend, images.observed, images.detect, shapes, fluxes, width, flags)
