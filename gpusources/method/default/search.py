"""The search of one image: as it is, and with the fitted sources subtracted."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import ndimage

from gpusources.backends.arrays import thinned
from gpusources.backends.protocol import Backend
from gpusources.backends.protocol.images import SIGMA_FLOOR
from gpusources.method import ellipses
from gpusources.method.data import Observer, Plane, Shapes
from gpusources.method.default import profiles
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.peaks import Peaks, find_peaks
from gpusources.method.default.scales import SingleScale, response, single_scales
from gpusources.method.default.score import peak_score, peak_terms
from gpusources.method.default.sigmas import SigmaMap, magnitudes, whole_sigma


@dataclass(frozen=True)
class Searched:
    """What the first search of an image gives."""

    peaks: Peaks
    sigmas: np.ndarray  # by scale, of the whole map

    def arrays(self) -> dict[str, np.ndarray]:
        return self.peaks.arrays() | {"sigmas": self.sigmas}

    @classmethod
    def restore(cls, sigmas: np.ndarray, **peaks: np.ndarray) -> Self:
        return cls(Peaks(**peaks), sigmas)

    def compact(self, parameters: DefaultParameters) -> np.ndarray:
        """The positions of the good peaks at the scale of the beam."""
        peaks = self.peaks[np.isclose(self.peaks.width, np.sqrt(2) * self.peaks.beam)]
        peaks = peaks[peak_score(peak_terms(peaks, parameters), parameters) > 0]
        return np.c_[peaks.x, peaks.y]


def survey(backend: Backend, plane: Plane, core: np.ndarray) -> np.ndarray:
    """By scale, the `magnitudes` of the pixels in the mask `core`."""
    rows = []
    for single in single_scales(backend, plane):
        (left, top), step = np.array(single.first, int), single.scale.step
        own = core[top::step, left::step][: single.image.shape[0], : single.image.shape[1]]
        counts = backend.histograms([single.image], [single.valid & backend.upload(own)])[0]
        rows.append(magnitudes(counts, plane.unit))
    return np.array(rows, np.uint32)


def _scales_with_peaks(
    backend: Backend,
    plane: Plane,
    singles: Iterator[SingleScale],
    sigmas: np.ndarray | None,
    parameters: DefaultParameters,
) -> Iterator[tuple[SingleScale, float, Peaks]]:
    """Each single scale, its sigma in the whole map, and its peaks. `sigmas` gives the former, if they are known."""
    for single in singles:
        if not single.scale.number:
            noise = SigmaMap(backend, single, min(parameters.reach * plane.beam, plane.halo), plane.anchor)
        if sigmas is None:
            whole = (
                whole_sigma(magnitudes(backend.histograms([single.image], [single.valid])[0], plane.unit)) / plane.unit
            )
        else:
            whole = float(sigmas[single.scale.number])
        whole = max(whole, SIGMA_FLOOR)
        yield single, whole, find_peaks(backend, plane, single, whole, noise, parameters)


def search(
    backend: Backend, plane: Plane, parameters: DefaultParameters, observer: Observer, sigmas: np.ndarray | None = None
) -> Searched:
    """A tile is given the `sigmas` of the whole field."""
    found, wholes = [], []
    for single, whole, peaks in _scales_with_peaks(backend, plane, single_scales(backend, plane), sigmas, parameters):
        found.append(peaks)
        wholes.append(whole)
        _report(backend, plane, single, whole * plane.unit, observer)
    return Searched(Peaks.join(found), np.array(wholes))


def search_residual(
    backend: Backend,
    plane: Plane,
    shapes: Shapes,
    fluxes: np.ndarray,
    sigmas: np.ndarray,
    parameters: DefaultParameters,
) -> Peaks:
    """The peaks round the subtracted sources. Their sigmas include what the fits may have left."""
    singles = single_scales(backend, plane, plane.image - profiles.paint(backend, plane, shapes, fluxes))
    size = profiles.half_maximum(plane, shapes, fluxes)
    peak = (fluxes * profiles.peak_per_flux(plane, shapes)).sum(axis=1)
    found = []
    for single, _, peaks in _scales_with_peaks(backend, plane, singles, sigmas, parameters):
        extent = 4 * (size + single.scale.fwhm**2 * np.eye(2))  # out to its negative ring in the single scale
        host, k = ellipses.pairs_within(shapes.x, shapes.y, ellipses.axes(extent)[0], peaks.x, peaks.y)
        q = ellipses.distance_squared(extent[host], peaks.x[k] - shapes.x[host], peaks.y[k] - shapes.y[host])
        light = np.bincount(k, (peak * response(size, single.scale.fwhm))[host] * np.exp2(-q), len(peaks))
        misfit = parameters.leftover * light
        peaks = replace(peaks, whole=np.hypot(peaks.whole, misfit), noise=np.hypot(peaks.noise, misfit))
        found.append(peaks[(light > 0) & (peaks.height > parameters.least_height * peaks.noise)])
    return Peaks.join(found)


def _report(backend: Backend, plane: Plane, single: SingleScale, sigma: float, observer: Observer) -> None:
    """A peak needs one sigma of the whole map, so that is the threshold."""
    scale = single.scale
    observer.note("thresholds", band=plane.name, scale=scale.fwhm, threshold=sigma, sigma=sigma, factor=1.0)

    def part(kind: str) -> np.ndarray:
        """On the grid that starts at pixel (0, 0)."""
        image = backend.download(single.image) * plane.unit
        if any(single.first):
            shape, offset = thinned(plane.image.shape, scale.step), -np.array(single.first[::-1]) / scale.step
            image = ndimage.affine_transform(image, np.eye(2), offset, shape, mode="nearest")
        kept = image >= sigma if kind == "clean" else abs(image) < sigma
        return image if kind == "single" else np.where(kept, image, 0)

    for kind in ("single", "clean", "residual"):
        observer.offer(kind, plane.name, partial(part, kind), scale.fwhm, scale.step)
