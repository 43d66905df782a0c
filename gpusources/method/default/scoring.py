"""The score: a weighted sum of named measures, whose weights `bench/score.py` fits to injected sources.

A peak is scored from its single scale alone, which decides whether it is fitted. A candidate's score starts from that
of its best peak, and adds what its other peaks and its fit say. Every measure is a ratio, so any telescope will do.
"""

import numpy as np
from scipy.special import expit

from gpusources.backends.protocol import RING_POINTS
from gpusources.method import ellipses
from gpusources.method.data import Plane
from gpusources.method.default import weights
from gpusources.method.default.model import Model
from gpusources.method.default.peaks import NEAR, QUIET, Peaks
from gpusources.method.flags import Doubt

#: Each measure's meaning, and the doubt that it raises when it is poor.
PEAK_MEASURES = {
    "near": ("ln of the height over the near sigma, up to 60", Doubt.FAINT),
    "quiet": ("ln of the height over the quiet sigma, up to 16", Doubt.FAINT),
    "prominence": ("ln of the least drop to opposite points at half a width, over the height", Doubt.RIDGE),
    "ridge": ("How far that is below ln 0.3, as on a smooth filament", Doubt.RIDGE),
    "oval": ("ln of the scatter of that drop with direction", Doubt.RIDGE),
    "lopsided": ("ln of the rms difference of those opposite points", Doubt.RIDGE),
    "shoulder": ("asinh of twice the highest point at half a width, over the height", Doubt.RIDGE),
    "neighbour": ("The same at one width", Doubt.RIDGE),
    "ring": ("The mean at one width, over the height", Doubt.RIDGE),
    "scale": ("ln of the width over the beam", None),
    "tracer": ("1 in a column density, 0.7 in a cold band, else 0", None),
    "excess": ("1 in the cold excess", None),
    "edge": ("The share of the near zone that has no data", Doubt.EDGE),
    "hidden": ("The height there of subtracted sources, over its own, up to 1", Doubt.LEFTOVER),
    "opposite": ("What they left on their other side, over its height", Doubt.LEFTOVER),
}
SOURCE_MEASURES = {
    "peak": ("The score of its best peak", None),
    "support": ("ln of the summed chances of all its peaks", Doubt.FAINT),
    "relief": ("ln of the best least drop of those peaks, over the quiet sigma, up to 16", Doubt.RIDGE),
    "significance": ("ln of its significance in the best band, from 3 to 8", Doubt.FAINT),
    "mass": ("ln of that in the band that traces mass best, up to 60", Doubt.FAINT),
    "plain": ("Where noise rules: ln of its peaks over 3 errors, in quadrature, up to 3", None),
    "clarity": ("ln of the fitted peak over the rms that the fit leaves, in the best image", Doubt.FAINT),
    "colour": ("Where cirrus rules: ln of its signal in the cold excess over its best, from -2 to 0", Doubt.CIRRUS),
    "elongation": ("ln of the fitted axis ratio where the beam is round, beyond 1.8", Doubt.RIDGE),
    "extent": ("ln of the fitted FWHM beyond 3 beams, as the median of the images", Doubt.CIRRUS),
} | {name: PEAK_MEASURES[name] for name in ("lopsided", "hidden", "edge")}
RIPPLE = 0.12  # the drop that a straight ridge can show, as it passes between the points of a ring
SPREAD = 3.0  # the goodness is the logistic function of the score over this
#: The score is fitted to fields full of sources. In a large, empty one, noise alone has round peaks up to this many
#: sigma, and more by the second number times ln of the count of images, each another chance. There the
#: goodness is capped at 0.5.
NOISE_PEAK, MORE_IMAGES, NOISE_STEEPNESS = 5.45, 0.4, 5.0
SHOWN = 3.5  # sigma: the cold excess is no band of the catalog, so one of those must show a source too
MISFIT = 0.005  # of the light of neighbours: what their fits get wrong counts as noise there
OWN_MISFIT = 1.4  # and so does this times the rms that its own fit leaves, as far as it lies on a straight ridge
GIVEN_SIGNAL = 3.25  # at a given position, the peak over the fluctuations that has a score of 0


def _ln(ratio: np.ndarray, most: float = 100.0) -> np.ndarray:
    return np.log(np.clip(ratio, 1, most))


def peak_measures(peaks: Peaks) -> np.ndarray:
    """By peak, in the order of PEAK_MEASURES."""
    height, half = peaks.height.astype(float), RING_POINTS // 2
    inner, outer = (peaks.rings[:, ring] / height[:, None] for ring in (0, 1))
    pairs = (inner[:, :half] + inner[:, half:]) / 2
    prominence = np.clip(peaks.prominence / height, 0.02, 2)
    measures = {
        "near": np.log(np.clip(height / peaks.sigmas[:, NEAR], 0.5, 60)),
        "quiet": _ln(height / peaks.sigmas[:, QUIET], 16),
        "prominence": np.log(prominence),
        "ridge": _ln(0.3 / prominence),
        "oval": np.log(0.05 + pairs.std(axis=1)),
        "lopsided": np.log(0.05 + np.sqrt(((inner[:, :half] - inner[:, half:]) ** 2).mean(axis=1))),
        "shoulder": np.arcsinh(2 * inner.max(axis=1)),
        "neighbour": np.arcsinh(2 * outer.max(axis=1)),
        "ring": np.clip(outer.mean(axis=1), -2, 1),
        "scale": np.log(peaks.width / peaks.beam),
        "tracer": peaks.tracer,
        "excess": peaks.excess,
        "edge": 1 - peaks.covered,
        "hidden": np.minimum(peaks.host / height, 1),
        "opposite": peaks.opposite / height,
    }
    return np.stack([measures[name] for name in PEAK_MEASURES], axis=1)


def source_measures(planes: list[Plane], model: Model, significance: np.ndarray) -> np.ndarray:
    """By candidate, in the order of SOURCE_MEASURES. `significance` is NaN where a plane is not searched."""
    excess, counts = np.array([plane.is_excess for plane in planes]), np.isfinite(significance)
    peak = np.where(counts, model.peak, 0)
    signal, seen = peak / model.error, np.where(counts & ~excess, significance, 0)
    tracer = np.where(counts & ~excess, [plane.tracer for plane in planes], -1)
    cirrus = np.average(model.cirrus, axis=1, weights=np.maximum(tracer, 0) + 1e-3 * (tracer >= 0) + 1e-9)
    best = signal.argmax(axis=1)
    whiten = np.linalg.inv(np.linalg.cholesky([plane.beam_size for plane in planes]))[best]
    major, minor, _ = ellipses.axes(whiten @ model.size[np.arange(len(model)), best] @ whiten.mT)
    colour = (abs(signal * excess).sum(axis=1) + 1) / (np.maximum(signal * ~excess, 0).max(axis=1) + 1)
    measures = dict(zip(PEAK_MEASURES, model.measures.T, strict=True)) | {
        "peak": model.score,
        "support": np.log(model.support),
        "relief": _ln(model.relief, 16),
        "significance": np.log(np.clip(seen.max(axis=1), 3, 8)),
        "mass": _ln((seen * (tracer == tracer.max(axis=1, keepdims=True))).max(axis=1), 60),
        "plain": (1 - cirrus) * _ln(np.linalg.norm(np.maximum(signal, 0) * ~excess, axis=1) / 3, 3),
        "clarity": _ln((peak / np.maximum(model.rms, 1e-9)).max(axis=1), 50),
        "colour": cirrus * (counts & excess).any(axis=1) * np.clip(np.log(colour), -2, 0),
        "elongation": _ln(major / minor / 1.8),
        "extent": _ln(np.median(model.fwhm / [plane.beam for plane in planes], axis=1) / 3),
    }
    return np.stack([measures[name] for name in SOURCE_MEASURES], axis=1)


def _neighbours_light(model: Model) -> np.ndarray:
    """By source and plane, what the others would show at its centre if they were half as wide again."""
    i, k = ellipses.neighbours(model.x, model.y, 2.5 * model.fwhm.max(axis=1))
    dx, dy = (model.x[k] - model.x[i])[:, None], (model.y[k] - model.y[i])[:, None]
    light = np.zeros(model.error.shape)
    np.add.at(
        light, k, np.maximum(model.peak[i], 0) * np.exp2(-ellipses.distance_squared(2.25 * model.size[i], dx, dy))
    )
    return light


def weighted_sum(measures: np.ndarray, table: dict[str, tuple[float, float]]) -> np.ndarray:
    """Each measure counts by its weight, from its typical value for a real source. The last entry is the constant."""
    weight, typical = np.array(list(table.values())).T
    return (measures - typical[:-1]) @ weight[:-1] + weight[-1]


def peak_score(measures: np.ndarray) -> np.ndarray:
    """A ripple on a ridge is no peak, however high the ridge."""
    prominence = measures[:, list(PEAK_MEASURES).index("prominence")]
    return np.where(prominence > np.log(RIPPLE), weighted_sum(measures, weights.PEAK), -np.inf)


def judge(planes: list[Plane], model: Model, significance: np.ndarray, given: bool) -> tuple[np.ndarray, np.ndarray]:
    """The goodness of each candidate, and the doubt whose measures cost it most."""
    if given:
        signal = np.where(np.isfinite(significance), model.peak / model.error, 0).max(axis=1)
        return expit(2 * np.log(np.maximum(signal, 0.1) / GIVEN_SIGNAL)), np.full(len(model), Doubt.FAINT)
    measures, cost = source_measures(planes, model, significance), np.zeros((len(model), max(Doubt) + 1))
    parts = (
        (measures, SOURCE_MEASURES, weights.SOURCE, 1.0),
        (model.measures, PEAK_MEASURES, weights.PEAK, weights.SOURCE["peak"][0]),
    )
    for values, meanings, table, share in parts:
        for column, (name, (_, raised)) in zip(values.T, meanings.items(), strict=True):
            cost[:, raised or 0] += share * table[name][0] * (table[name][1] - column)
    named = sorted({doubt for _, doubt in (PEAK_MEASURES | SOURCE_MEASURES).values() if doubt})
    goodness = expit(weighted_sum(measures, weights.SOURCE) / SPREAD)
    return capped(planes, model, significance, goodness, np.array(named)[cost[:, named].argmax(axis=1)])


def capped(
    planes: list[Plane], model: Model, significance: np.ndarray, goodness: np.ndarray, doubt: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The goodness and the doubt, allowing for the peaks that noise alone and the neighbours' misfit can give."""
    above_noise = np.nan_to_num(significance)
    misfit = MISFIT * _neighbours_light(model) + OWN_MISFIT * abs(model.grain[:, None]) ** 3 * model.rms
    above_misfit = np.minimum(above_noise, model.peak / (misfit + 1e-30))
    highest = NOISE_PEAK + MORE_IMAGES * _ln(np.isfinite(significance).sum(axis=1))
    in_a_band = above_noise * [not plane.is_excess for plane in planes]
    limits = (
        (above_noise, highest, Doubt.FAINT),
        (in_a_band, SHOWN, Doubt.FAINT),
        (above_misfit, highest, Doubt.LEFTOVER),
    )
    for signal, needed, why in limits:
        ceiling = expit(NOISE_STEEPNESS * np.log(np.maximum(signal.max(axis=1), 1) / needed))
        goodness, doubt = np.minimum(goodness, ceiling), np.where(ceiling < goodness, why, doubt)
    return goodness, doubt
