"""The detection rule: a source's score over all images, and its goodness. A score is ln of the odds of a source."""

import numpy as np

from gpusources.method.data import Plane
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.peaks import Peaks

#: A and B, a peak's heights over the whole map's sigma and over the noise, count up to these.
MOST_OVER_WHOLE, MOST_OVER_NOISE = 10.0, 15.0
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
    cirrus, and it is averaged. With the weights w of the images of mass, and the mean that they give::

        S = proposal + mean(max(s - proposal, 0)) * N ** (independence * fineness),    N = sum(w) ** 2 / sum(w ** 2)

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
    total, squares = (np.maximum((values * ~warm).sum(axis=1), 1) for values in (weights, weights**2))
    mean = (evidence * np.maximum(weights, 1) * ~warm).sum(axis=1) / total
    of_mass = mean * (total**2 / squares) ** (parameters.independence * fineness)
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


def clearness(significance: np.ndarray, cirrus: np.ndarray | float, parameters: DefaultParameters) -> np.ndarray:
    """Return the square of each fit's significance over what it needs.

    `cirrus` is the share of the flux's variance that is no noise.
    """
    needed = (1 - cirrus) * parameters.least_significance**2 + cirrus * parameters.least_in_cirrus**2
    return np.maximum(significance, 1e-9) ** 2 / needed


def most_goodness(clearness: np.ndarray) -> np.ndarray:
    """Return the highest goodness that a fit of this `clearness` allows, however high the source's peaks are."""
    return clearness / (1 + clearness)


def calibrated(chance: np.ndarray) -> np.ndarray:
    """Return the goodness that is reported for a chance by the score. A half stays a half."""
    return chance**STEEPNESS / (chance**STEEPNESS + (1 - chance) ** STEEPNESS)
