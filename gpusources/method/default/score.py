"""The detection rule: a source's score over all images, and its goodness. A score is ln of the odds of a source."""

import numpy as np
from scipy.special import expit

from gpusources.method.data import Plane
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.peaks import Peaks

#: A and B, a peak's heights over the whole map's sigma and over the noise, count up to these.
MOST_OVER_WHOLE, MOST_OVER_NOISE = 20.0, 30.0
#: A peak with a lower A lies in a quiet part of its map, where the network is too strict: its labels favour high ones.
QUIET = 2.0
#: Where the truth is known, the odds that a row is true are about this power of those by its score.
STEEPNESS = 2


def peak_scores(peaks: Peaks, plane: Plane, parameters: DefaultParameters) -> np.ndarray:
    """Return the score s of each peak of a plane, in an array of shape (peaks,).

    The network's odds hold for its own training maps, in which faint and wide cores are as common as any. The other
    terms move them towards what real maps hold, and what people list.
    """
    _, over_noise, over_whole = peaks.heights.T
    over_point = np.maximum(peaks.width / peaks.beam / np.sqrt(2), 1)  # a point is highest at a width of sqrt(2) beams
    return (
        peaks.logit
        + parameters.height_weight * np.log(np.minimum(over_whole, MOST_OVER_WHOLE))
        + parameters.quiet_weight * np.log(np.maximum(QUIET / over_whole, 1))
        + parameters.noise_weight * np.log(np.minimum(over_noise, MOST_OVER_NOISE))
        + parameters.width_weight * np.log(peaks.fwhm / peaks.beam)
        + parameters.warm_weight * np.log(over_point) * plane.warm
        + parameters.interferometer_weight * plane.interferometer
        + parameters.zero_point
    )


def joint_scores(
    scores: np.ndarray, weights: np.ndarray, warm: np.ndarray, fineness: np.ndarray, parameters: DefaultParameters
) -> tuple[np.ndarray, np.ndarray]:
    """Return each source's score over the images that show mass, and its best score in those that show heat.

    At fine scales the images have their own noise, and their evidence adds up. At coarse ones they show the same
    cirrus, and it is averaged. With the weighted mean over the N images of mass that cover a source::

        S = proposal + mean(max(s - proposal, 0)) * N ** (1 - averaging + independence * fineness)

    Parameters
    ----------
    scores : (sources, images) array
        The score s of the source's best peak in each image, and NaN where it has none.
    weights : (sources, images) array
        That of the image in the mean, and 0 where it has no data at the source.
    warm : (sources, images) bool array
        Whether the image shows heat.
    fineness : (sources,) array
        The square of the beam over the width of the source's leading peak, from 0 to 1.

    Returns
    -------
    of_mass, of_heat : (sources,) arrays
        The scores, which have no unit.
    """
    evidence = np.fmax(scores - parameters.proposal, 0)
    count, total = (np.maximum((values * ~warm).sum(axis=1), 1) for values in (weights > 0, weights))
    power = 1 - parameters.averaging + parameters.independence * fineness
    of_mass = (evidence * np.maximum(weights, 1) * ~warm).sum(axis=1) / total * count**power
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


def calibrated(chance: np.ndarray) -> np.ndarray:
    """Return the goodness that is reported for a chance by the score. A half stays a half."""
    return chance**STEEPNESS / (chance**STEEPNESS + (1 - chance) ** STEEPNESS)
