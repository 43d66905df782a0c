"""The detection rule: a peak's score, that of a source over all images, and its goodness.

The letters A, B, M, P and W are those of `docs/method.md`.
"""

import numpy as np
from scipy.special import expit

from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.peaks import Peaks

#: The parameter that weighs each term. The last term, P, has no weight: it tells a ridge from cirrus in `doubt`.
WEIGHTS = ("height_weight", "noise_weight", "ridge_weight", "warm_weight")
TERM_COUNT = len(WEIGHTS) + 1
HEIGHT, NOISE, RIDGE, WARM, DROP = range(TERM_COUNT)
#: In units of `highest_noise`. A higher peak of an interferometer is no noise, so more height adds nothing.
BEYOND_DOUBT = 1.3


def peak_terms(peaks: Peaks, parameters: DefaultParameters) -> np.ndarray:
    """Return the terms ln A, ln B, M, ln W and P of each peak, in an array of shape (peaks, 5).

    Heat is uneven, so in a warm band A is no more than the height over the finest scale's local noise.
    """
    finest_noise = peaks.noise * peaks.width / peaks.beam
    whole_sigma = np.where(peaks.warm, np.maximum(peaks.whole, finest_noise), peaks.whole)
    over_whole = np.minimum(peaks.height / whole_sigma, parameters.most_height)
    over_noise = np.minimum(peaks.height / peaks.noise, parameters.most_noise)
    over_point = np.maximum(peaks.width / peaks.beam / np.sqrt(2), 1)  # a point is highest at a width of sqrt(2) beams
    warm_width = np.log(over_point) * peaks.warm
    return np.column_stack([np.log(over_whole), np.log(over_noise), peaks.ridge, warm_width, peaks.drop])


def peak_score(terms: np.ndarray, parameters: DefaultParameters) -> np.ndarray:
    """Return the score s of peaks: the weighted sum of their `peak_terms`, which run along the last axis."""
    weights = [getattr(parameters, name) for name in WEIGHTS]
    return terms[..., : len(WEIGHTS)] @ weights + parameters.zero_point


def joint_scores(
    terms: np.ndarray, covered: np.ndarray, warm: np.ndarray, fineness: np.ndarray, parameters: DefaultParameters
) -> tuple[np.ndarray, np.ndarray]:
    """Return each source's score over the images that show mass, and its best score in those that show heat.

    At fine scales the images have their own noise, and their evidence adds up. At coarse ones they show the same
    cirrus, and it is averaged. Over the N images of mass that cover a source::

        S = proposal + sum(max(s - proposal, 0)) / N ** (averaging - independence * fineness)

    Parameters
    ----------
    terms : (sources, images, 5) array
        The `peak_terms` of the source's best peak in each image, and NaN where it has none.
    covered, warm : (sources, images) bool arrays
        Whether the image has data at the source, and whether it shows heat.
    fineness : (sources,) array
        The square of the beam over the width of the source's leading peak, from 0 to 1.

    Returns
    -------
    of_mass, of_heat : (sources,) arrays
        The scores, which have no unit.
    """
    evidence = np.fmax(peak_score(terms, parameters) - parameters.proposal, 0)
    count = np.maximum((covered & ~warm).sum(axis=1), 1)
    power = parameters.averaging - parameters.independence * fineness
    of_mass = (evidence * ~warm).sum(axis=1) / count**power
    of_heat = (evidence * warm).max(axis=1)
    return parameters.proposal + of_mass, parameters.proposal + of_heat


def colour(in_excess: np.ndarray, best: np.ndarray, parameters: DefaultParameters) -> np.ndarray:
    """Return each source's colour term, given its significances in the cold excess and in its best image.

    It is 0 if the excess shows the source clearly or best, as a peak or a hole. It is negative for a source that has
    the colour of the cirrus, and so cancels there.
    """
    floor = parameters.shown + 1e-9
    expected = np.clip(best, 0, parameters.excess_significance)
    ratio = (abs(in_excess) + floor) / (expected + floor)
    return np.minimum(np.log(ratio), 0)


def for_interferometer(terms: np.ndarray, cirrus: np.ndarray | float, parameters: DefaultParameters) -> np.ndarray:
    """Return what a score gains in an interferometer's map. `cirrus` is the share of the error that is no noise.

    Such a map has little cirrus, so a peak's height against the noise counts for more, until that is beyond doubt.
    Peaks of noise lie anywhere, so the few peaks on its ridges and its emission are mostly real.
    """
    against_noise = np.minimum(terms[:, NOISE] - np.log(parameters.highest_noise), np.log(BEYOND_DOUBT))
    on_emission = cirrus + terms[:, RIDGE].clip(0, 1)
    return parameters.deep_weight * against_noise + parameters.emission_weight * on_emission


def goodness(score: np.ndarray, significance: np.ndarray, parameters: DefaultParameters) -> np.ndarray:
    """Return each source's goodness, from 0 to 1, given its score and its highest significance in any image."""
    bonus = parameters.clear_weight * np.log(np.maximum(significance / parameters.bonus_significance, 1))
    cost = (parameters.unclear / np.maximum(significance, 1e-9)) ** 2
    return expit(score + bonus - cost)


def most_goodness(significance: np.ndarray, cirrus: np.ndarray | float, parameters: DefaultParameters) -> np.ndarray:
    """Return the highest goodness that a fit of this significance allows, however high the source's peaks are.

    `cirrus` is the share of the flux's variance that is no noise.
    """
    square = np.maximum(significance, 0) ** 2
    against_noise = (1 - cirrus) * parameters.least_significance**2
    against_cirrus = cirrus * parameters.least_in_cirrus**2
    return square / (square + against_noise + against_cirrus)
