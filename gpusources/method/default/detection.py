"""Candidates: the scored peaks of an image, and those that show once the fitted sources are subtracted."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage
from scipy.special import expit

from gpusources.backends.arrays import thinned
from gpusources.backends.protocol import AMPLITUDE, POINT, Backend
from gpusources.method import ellipses
from gpusources.method.data import Observer, Plane
from gpusources.method.default import scoring
from gpusources.method.default.linking import Seeds
from gpusources.method.default.model import SURROUNDINGS, Model
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.peaks import LOCAL, QUIET, Peaks, grain, ring_value, survey
from gpusources.method.default.scales import SingleScale, response, single_scales

LEFTOVER = 0.03  # of a subtracted source's height: the least sigma of what its fit leaves
LEFTOVER_SPREAD = 2.5  # the area of that, over the source's own in the single scale
HIDDEN_APART, LEAST_GAP = 0.35, 0.6  # widths and beams, between a subtracted source and one that it hid
MOST_SYMMETRIC = 0.35  # of a peak's height, that may stand on the other side of a subtracted source too
PROBES = 8  # on a side: the places whose sigmas go into the table of thresholds


def seeds_of(peaks: Peaks, parameters: DefaultParameters) -> Seeds:
    """The peaks whose score is high enough for a fit."""
    measures = scoring.peak_measures(peaks)
    score = scoring.peak_score(measures)
    relief = peaks.prominence / peaks.sigmas[:, QUIET]
    seeds = Seeds(
        peaks.x, peaks.y, peaks.width, peaks.beam, score, measures, expit(score), relief, peaks.width, _size(peaks)
    )
    return seeds[score > parameters.proposal]


def _size(peaks: Peaks) -> np.ndarray:
    """The FWHM, with no beam, of the Gaussians that fall as the peaks do to their first ring.

    In a single scale a Gaussian is (1 - u) exp(-u), where u is ln 2 at half its FWHM with the scale's.
    """
    u = np.linspace(1.0, 0.1, 40)
    u = np.interp(peaks.rings[:, 0].mean(axis=1) / peaks.height, (1 - u) * np.exp(-u), u)
    return np.sqrt(np.maximum(np.log(2) / u - 1, 0) * peaks.width**2 + (peaks.beam / 3) ** 2)


def search(backend: Backend, plane: Plane, parameters: DefaultParameters, observer: Observer) -> Seeds:
    """The peaks of all the scales of one image."""
    along = (np.arange(PROBES) + 0.5) / PROBES
    probes = np.stack(np.meshgrid(*(along * n for n in plane.image.shape[::-1])), axis=-1).reshape(-1, 2)
    found = []
    for single in single_scales(backend, plane):
        around, peaks = survey(backend, plane, single, parameters, probes, True)
        found.append(peaks)
        if not plane.is_excess:
            _report(backend, plane, single, around[around.covered > 0.5], parameters.least_height, observer)
    return seeds_of(Peaks.join(found), parameters)


@dataclass(frozen=True)
class Residual:
    """What the fits leave of one image."""

    surroundings: np.ndarray  # SURROUNDINGS, by source or probe, and by rung
    hidden: Seeds


def search_residual(
    backend: Backend,
    plane: Plane,
    model: Model,
    number: int,
    probes: np.ndarray,
    parameters: DefaultParameters,
    searched: bool,
) -> Residual:
    found, places = [], np.r_[np.c_[model.x, model.y], probes]
    seen = np.zeros((len(places), model.surroundings.shape[2]), SURROUNDINGS)
    size, (amplitude, point) = model.size[:, number], model.value[:, number, [AMPLITUDE, POINT]].T
    for single in single_scales(backend, plane, plane.image - model.paint(backend, plane, number)):
        around, peaks = survey(backend, plane, single, parameters, places, searched)
        seen["sigmas"][:, single.rung.number], seen["grain"][:, single.rung.number] = around.sigmas, grain(around)
        scale = single.rung.scale
        spread = LEFTOVER_SPREAD * (size + scale**2 * np.eye(2))
        height = abs(amplitude) * response(size, scale) + point * response(plane.beam_size, scale)
        i, k = ellipses.pairs_within(model.x, model.y, 1.5 * ellipses.axes(spread)[0], peaks.x, peaks.y)
        dx, dy = peaks.x[k] - model.x[i], peaks.y[k] - model.y[i]
        share = height[i] * np.exp2(-ellipses.distance_squared(spread[i], dx, dy))
        peaks.host = np.bincount(k, share, len(peaks)).astype(float)
        # A profile that fits poorly leaves the same on both sides of its centre, and a companion is on one side only.
        np.maximum.at(peaks.opposite, k, np.clip(ring_value(around, i, -dx, -dy), 0, share))
        kept = peaks.opposite < MOST_SYMMETRIC * peaks.height
        kept[k[np.hypot(dx, dy) < max(HIDDEN_APART * single.rung.width, LEAST_GAP * plane.beam)]] = False
        peaks.sigmas = np.hypot(peaks.sigmas, max(LEFTOVER, plane.beam_error) * peaks.host[:, None])
        found.append(peaks[kept])
    return Residual(seen, seeds_of(Peaks.join(found), parameters))


def _report(
    backend: Backend, plane: Plane, single: SingleScale, around: Peaks, factor: float, observer: Observer
) -> None:
    rung = single.rung
    sigma = float(np.median(around.sigmas[:, LOCAL])) * plane.unit if len(around) else np.nan
    observer.note("thresholds", band=plane.name, scale=rung.scale, threshold=factor * sigma, sigma=sigma, factor=factor)

    def part(kind: str) -> np.ndarray:
        """On the grid that starts at pixel (0, 0)."""
        image = backend.download(single.image) * plane.unit
        if any(single.first):
            shape, offset = thinned(plane.image.shape, rung.step), -np.array(single.first[::-1]) / rung.step
            image = ndimage.affine_transform(image, np.eye(2), offset, shape, mode="nearest")
        kept = image >= factor * sigma if kind == "clean" else abs(image) < factor * sigma
        return image if kind == "single" else np.where(kept, image, 0)

    for kind in ("single", "clean", "residual"):
        observer.offer(kind, plane.name, partial(part, kind), rung.scale, rung.step)
