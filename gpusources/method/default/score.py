"""The detection rule: a peak's score, that of a source over all images, and its goodness."""

import numpy as np
from scipy.special import expit

from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.peaks import Peaks

#: The parameter that weighs each term.
WEIGHTS = ("height_weight", "noise_weight", "drop_weight", "ridge_weight", "warm_weight")
HEIGHT, NOISE, DROP, RIDGE, WARM = range(len(WEIGHTS))


def peak_terms(peaks: Peaks, parameters: DefaultParameters) -> np.ndarray:
    """By peak: ln A, ln B, ln P, M, and ln of its width over that of a point if its band is warm.

    Heat is uneven, so in a warm band A is no more than B, which is local.
    """
    whole = np.where(peaks.warm, np.maximum(peaks.whole, peaks.noise * peaks.width / peaks.beam), peaks.whole)
    return np.column_stack(
        [
            np.log(np.minimum(peaks.height / whole, parameters.most_height)),
            np.log(np.minimum(peaks.height / peaks.noise, parameters.most_noise)),
            np.log(peaks.drop),
            peaks.ridge,
            np.log(np.maximum(peaks.width / peaks.beam / np.sqrt(2), 1)) * peaks.warm,
        ]
    )


def peak_score(terms: np.ndarray, parameters: DefaultParameters) -> np.ndarray:
    return terms @ [getattr(parameters, name) for name in WEIGHTS] + parameters.zero_point


def joint_scores(
    terms: np.ndarray, covered: np.ndarray, warm: np.ndarray, fineness: np.ndarray, parameters: DefaultParameters
) -> tuple[np.ndarray, np.ndarray]:
    """A source's score in the images that show mass, and its best in those that show heat.

    `terms` are those of its best peak in each image, and NaN where it has none. At fine scales the images have their
    own noise, and their evidence adds up. At coarse ones they show the same cirrus, and it is averaged.
    """
    evidence = np.fmax(peak_score(terms, parameters) - parameters.proposal, 0)
    count = np.maximum((covered & ~warm).sum(axis=1), 1)
    cold = (evidence * ~warm).sum(axis=1) / count ** (parameters.averaging - parameters.independence * fineness)
    return parameters.proposal + cold, parameters.proposal + (evidence * warm).max(axis=1)


def colour(in_excess: np.ndarray, best: np.ndarray, parameters: DefaultParameters) -> np.ndarray:
    """From a fit's significances: 0 if the cold excess shows the source clearly or best, as a peak or a hole."""
    floor, most = parameters.shown + 1e-9, parameters.clear
    return np.minimum(np.log((abs(in_excess) + floor) / (np.clip(best, 0, most) + floor)), 0)


def goodness(score: np.ndarray, significance: np.ndarray, parameters: DefaultParameters) -> np.ndarray:
    """With the fit's highest significance in any image."""
    score = score + parameters.clear_weight * np.log(np.maximum(significance / parameters.clear, 1))
    return expit(score - (parameters.unclear / np.maximum(significance, 1e-9)) ** 2)


def most_goodness(significance: np.ndarray, cirrus: np.ndarray | float, parameters: DefaultParameters) -> np.ndarray:
    """What a fit of this significance allows, however high the peaks are. `cirrus` is the share that is no noise."""
    square = np.maximum(significance, 0) ** 2
    return square / (square + (1 - cirrus) * parameters.least_significance**2 + cirrus * parameters.least_in_cirrus**2)
