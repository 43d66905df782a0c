"""The second search, for sources that show only once their brighter neighbours are subtracted."""

from dataclasses import replace

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.method.default.candidates import Candidates, link
from gpusources.method.default.fluxes import solve_parts
from gpusources.method.default.images import Images
from gpusources.method.default.judging import Judged, above_listing_threshold, listed_rows
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.peaks import Peaks
from gpusources.method.default.search import Searched, search_residual
from gpusources.method.default.shapes import Fits, ShapeFitter
from gpusources.method.default.stamps import overlaps
from gpusources.method.neighbours import pairs_within

#: Before its neighbours have made room for it, a hidden source needs this share of `hidden_significance`.
FIRST_LOOK = 0.4


def hidden_candidates(
    backend: Backend, images: Images, searched: list[Searched], found: Judged, parameters: DefaultParameters
) -> Candidates:
    """Return the candidates that show once the `found` sources are subtracted.

    Only the sharpest images are searched, as they part neighbours best. `searched` has the first search of each of
    `images.decomposed`, whose sigmas are used again. Positions and widths are in pixels of the working grid.
    """
    fits, planes, sharpest = found.fits, images.decomposed, images.sharpest
    fluxes = solve_parts(backend, [planes[number] for number in sharpest], fits, parameters)

    def search(number: int) -> Peaks:
        if number not in sharpest:
            return searched[number].peaks[:0]
        own_fluxes = fluxes[:, sharpest.index(number)]
        return search_residual(backend, planes[number], fits, own_fluxes, searched[number].sigmas, parameters)

    peaks = backend.each(search, images.searched, planes[0].image.size)
    hidden = link(backend, images, peaks, parameters)
    hidden.weights *= np.isin(images.searched, sharpest)
    hidden.in_cloud[:] = False  # the cold excess has not been searched again
    hidden = above_listing_threshold(hidden, parameters)
    hidden.hidden[:] = True
    already_found, _ = pairs_within(hidden.x, hidden.y, parameters.same_source * hidden.width, fits.x, fits.y)
    return hidden[~np.isin(np.arange(len(hidden)), already_found)]


def with_hidden(fitter: ShapeFitter, found: Judged, hidden: Candidates, parameters: DefaultParameters) -> Judged:
    """Return the sources with those of the `hidden` candidates that a fit shows clearly.

    Few are real. So one step at their first shapes sorts them out, and only the rest are fitted, with their neighbours.
    """
    candidates = Candidates.join([found.candidates, hidden])
    is_new = np.arange(len(candidates)) >= len(found.fits)
    fits = Fits.join([found.fits, fitter.start(hidden)])
    significance = fitter.first_significance(fits, is_new).max(axis=1)
    kept = ~is_new | (significance > FIRST_LOOK * parameters.hidden_significance)
    fits, is_new = fits[kept], is_new[kept]
    source, neighbour, _ = overlaps(fits, fits.model + fitter.beam_size)

    def with_neighbours(chosen: np.ndarray) -> np.ndarray:
        return chosen | np.isin(np.arange(len(fits)), neighbour[chosen[source]])

    refitted = fitter.fit_roughly(fits, with_neighbours(is_new))
    trial = replace(found, candidates=candidates[kept], fits=refitted)
    is_listed = np.isin(np.arange(len(fits)), listed_rows(trial, parameters))
    # A candidate that fails leaves no trace. Else its neighbours' fluxes would hang on whether it was just tried.
    undisturbed = ~is_new & ~with_neighbours(is_new & is_listed)
    trial.fits.put(undisturbed, fits[undisturbed])
    return trial[is_listed | undisturbed]
