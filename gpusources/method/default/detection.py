"""Detection in the default preset: search the maps, subtract what was found, and search what is left."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.method import ellipses
from gpusources.method.data import Observer, Plane
from gpusources.method.default import linking
from gpusources.method.default import peaks as rules
from gpusources.method.default.fitting import fit
from gpusources.method.default.linking import Seeds, link
from gpusources.method.default.model import Model
from gpusources.method.default.noise import Noise
from gpusources.method.default.peaks import Peaks, find_peaks
from gpusources.method.default.scales import SingleScale, response, single_scales

SEARCHES = 3  # of what is left
ITERATIONS = 8
SHIFT = 0.12  # widths: a model that slid further toward an unseen companion would absorb it
LEFTOVER = 0.01  # of a subtracted source's height: the sigma of what its fit leaves
LEFTOVER_SPREAD = 2.5  # the area of that, over the source's own in the single scale
HIDDEN_APART = 0.35  # widths


def search(noise: Noise, plane: Plane, observer: Observer, share: float = 1.0) -> Peaks:
    """The peaks of one band that qualify as sources."""
    found = []
    for single in single_scales(noise.backend, plane):
        noise.learn(plane, single)
        peaks = find_peaks(noise, plane, single)
        found.append(peaks[(peaks.distinctness() >= 1) | peaks.is_clump()])
        _report(noise, plane, single, observer)
    observer.advance(share)
    return Peaks.join(found)


def detect(noise: Noise, planes: list[Plane], peaks: list[Peaks], observer: Observer) -> Seeds:
    """Sources from each band's peaks, and those that they hid."""
    groups = [part[part.rung == rung] for part in peaks for rung in np.unique(part.rung)]
    seeds = link(
        [Seeds.of(group, np.where(group.is_clump(), linking.CLUMP_BAR, linking.DISTINCT_BAR)) for group in groups]
    )
    model, tentative = Model.start(planes, seeds), Seeds.none()
    for _ in range(SEARCHES):
        sigmas = [noise.by_rung(plane, model.x, model.y) for plane in planes]
        fit(noise.backend, planes, model, sigmas, ITERATIONS, np.ones(len(planes), bool), SHIFT)
        hidden: list[Seeds] = []
        for band, plane in enumerate(planes):
            hidden += _search_residual(noise, plane, model, band)
            observer.advance(1 / len(planes) / SEARCHES)
        new = link([group[np.isfinite(group.bar)] for group in hidden], model, HIDDEN_APART)
        model = Model.join([model, Model.start(planes, new)])
        tentative = link([group[np.isinf(group.bar)] for group in hidden], model)
        if not len(new):
            break
    return Seeds.join([model.seeds(), tentative])


def _search_residual(noise: Noise, plane: Plane, model: Model, band: int) -> Iterator[Seeds]:
    leftover = max(LEFTOVER, plane.beam_error)
    for single in single_scales(noise.backend, plane, plane.image - model.paint(noise.backend, plane, band)):
        peaks = find_peaks(noise, plane, single)
        peaks.local = np.minimum(peaks.local, peaks.quiet)  # the subtracted sources no longer disturb
        distinctness = peaks.distinctness(leftover * _discount(noise.backend, peaks, single, model, band))
        yield Seeds.of(peaks, np.where(distinctness >= 1, linking.HIDDEN_BAR, np.inf))[distinctness >= rules.TENTATIVE]


def _discount(backend: Backend, peaks: Peaks, single: SingleScale, model: Model, band: int) -> np.ndarray:
    """Lower the peaks of a residual by what the subtracted sources left, and return those sources' height there.

    A profile that fits poorly leaves the same on both sides of its centre, and a companion is on one side only.
    """
    rung = single.rung
    spread = LEFTOVER_SPREAD * (model.size[:, band] + rung.scale**2 * np.eye(2))
    height = abs(model.amplitude[:, band]) * response(model.size[:, band], rung.scale)
    i, k = ellipses.pairs_within(model.x, model.y, 2 * ellipses.axes(spread)[0], peaks.x, peaks.y)
    share = height[i] * np.exp2(-ellipses.distance_squared(spread[i], peaks.x[k] - model.x[i], peaks.y[k] - model.y[i]))
    opposite = np.clip(single.at(backend, 2 * model.x[i] - peaks.x[k], 2 * model.y[i] - peaks.y[k]), 0, share)
    symmetric = np.zeros(len(peaks))
    np.maximum.at(symmetric, k, opposite)
    peaks.height, peaks.prominence = peaks.height - symmetric, peaks.prominence - symmetric
    return np.bincount(k, share, len(peaks))


def _report(noise: Noise, plane: Plane, single: SingleScale, observer: Observer) -> None:
    backend, rung = noise.backend, single.rung
    local = backend.download(noise.of(plane, rung).local)
    sigma = float(np.median(local[local < 1e29])) * plane.unit if local.min() < 1e29 else np.nan
    factor = rules.DISTINCT_HEIGHT
    observer.note("thresholds", band=plane.name, scale=rung.scale, threshold=factor * sigma, sigma=sigma, factor=factor)

    def part(kind: str) -> np.ndarray:
        image = backend.download(single.image)
        if kind == "single":
            return image * plane.unit
        y, x = np.indices(image.shape).reshape(2, -1) * float(rung.step)
        threshold = factor * noise.at(plane, rung, x, y)[0].reshape(image.shape)
        return np.where(image >= threshold if kind == "clean" else abs(image) < threshold, image * plane.unit, 0)

    for kind in ("single", "clean", "residual"):
        observer.offer(kind, plane.name, partial(part, kind), rung.scale, rung.step)
