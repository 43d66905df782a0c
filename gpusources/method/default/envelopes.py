"""Points within bodies, as protostars lie in their envelopes.

A bright point hides its envelope from the search. In the single scales its negative ring cuts the envelope up, and in
the column density and the cold excess its heat makes a hole. What is left shows as *lobes*: faint sources round it.
"""

import numpy as np

from gpusources.method import ellipses
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.shapes import Fits, ShapeFitter
from gpusources.method.neighbours import pairs_within

#: In units of `envelope`. Before its body has widened, a source shows only a part of its point's significance.
ENVELOPE_HINT = 0.5
#: In units of `envelope`: what a point in a cloud needs if it shows best in an image of heat. Most have an envelope.
WARM_BAR = 0.45
#: In beams. The envelope of such a point is first sought at each of these FWHM.
SOUGHT_SIZES = np.array([1.4, 2.0, 2.9])
SIZE_POWER = 7  # of the significance at each: its weight in the FWHM from which the fit starts
USUAL_ENVELOPE = 2.4  # beams: a wider one may be a hump of the cloud under a point, and needs more significance
#: A neighbour may be a lobe if it lies within so many beams of a point, which is so many times as significant.
LOBE_REACH, LOBE_FAINTNESS = 1.65, 2.9
NO_LOBE = 3.5  # sigma: a neighbour that an observed image still shows beside the envelope is a source


def with_envelopes(
    fitter: ShapeFitter, fits: Fits, chosen: np.ndarray, in_cloud: bool, parameters: DefaultParameters
) -> tuple[Fits, np.ndarray]:
    """Return the fits with a point in each `chosen` source in which both a body and a point are significant.

    That is tried for the sources that are compact and bright, and for those that have a sharp peak.

    Returns
    -------
    fits : Fits
        All the rows, in their order.
    kept : (sources,) bool array
        False for the lobes, whose light is now an envelope's.
    """
    width, best = ellipses.width(fits.model + fitter.beam_size), fits.significance.max(axis=1)
    is_compact = (width < parameters.compact * fitter.beam) & (best > parameters.compact_significance)
    has_sharp_peak = fits.two_parts > ENVELOPE_HINT * parameters.envelope
    tried = (is_compact | has_sharp_peak) & chosen & ~fits.enveloped & (not parameters.point_sources)
    is_warm = tried & fitter.warm[fits.significance.argmax(axis=1)]

    hosts = np.flatnonzero(is_warm)
    reach = np.full(len(hosts), LOBE_REACH * fitter.beam)
    host, near = pairs_within(fits.x[hosts], fits.y[hosts], reach, fits.x, fits.y)
    may_be_lobe = (LOBE_FAINTNESS * best[near] < best[hosts[host]]) & (chosen & ~fits.fixed & ~is_compact)[near]
    host, near = hosts[host[may_be_lobe]], near[may_be_lobe]
    rows = np.arange(len(fits))
    is_lobe = np.isin(rows, near)
    tried, is_warm = tried & ~is_lobe, is_warm & ~is_lobe

    trial = fits.copy()
    trial.fluxes[is_lobe] = 0
    fwhm = np.maximum(width, parameters.envelope_size * fitter.beam)
    fwhm[is_warm] = _best_size(fitter, trial, is_warm, width[is_warm])
    trial = fitter.enveloped(trial, tried, fwhm[tried])
    for _ in range(2):  # the first weights are those of a poor fit
        trial = fitter.fit_roughly(trial, tried)
    stays = fitter.first_significance(trial, is_lobe)[:, fitter.observed].max(axis=1) > NO_LOBE
    trial = fitter.fit_roughly(trial, stays | (tried & np.isin(rows, host[stays[near]])))

    trial_width = ellipses.width(trial.model + fitter.beam_size)
    wideness = trial_width / (USUAL_ENVELOPE * fitter.beam)
    bar = parameters.envelope * np.where(is_warm & in_cloud, WARM_BAR, 1) * np.maximum(wideness, 1)
    has_envelope = tried & (trial.two_parts > bar)
    holder, held = pairs_within(trial.x, trial.y, has_envelope * trial_width / 2, trial.x, trial.y)
    has_envelope[holder[best[held] > best[holder]]] = False  # a body round a plainer source is a cluster's clump
    is_changed = has_envelope | np.isin(rows, near[has_envelope[host]])
    trial.put(~is_changed, fits[~is_changed])
    return trial, ~(is_changed & is_lobe & ~stays)


def _best_size(fitter: ShapeFitter, fits: Fits, chosen: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return the FWHM at which a body shows best round each `chosen` point. It is no less than its present `width`."""
    sizes = np.maximum(SOUGHT_SIZES[:, None] * fitter.beam, width)
    shown = [fitter.fit(fitter.enveloped(fits, chosen, size), chosen, iterations=1).two_parts[chosen] for size in sizes]
    return np.exp(np.average(np.log(sizes), axis=0, weights=np.maximum(shown, 0.1) ** SIZE_POWER))
