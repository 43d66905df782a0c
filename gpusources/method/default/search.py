"""The search of one image: as it is, and with the fitted sources subtracted."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import ndimage

from gpusources.backends.arrays import thinned
from gpusources.backends.protocol import Array, Backend
from gpusources.backends.protocol.images import SIGMA_FLOOR
from gpusources.method import ellipses
from gpusources.method.data import Observer, Plane, Shapes
from gpusources.method.default import profiles
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.peaks import Peaks, find_peaks
from gpusources.method.default.scales import SingleScale, response, single_scales
from gpusources.method.default.score import peak_score, peak_terms
from gpusources.method.default.sigmas import Fluctuations, SigmaMap, magnitudes, whole_sigma
from gpusources.method.lattice import noise_on
from gpusources.method.neighbours import pairs_within

#: Noise with the beam's shape is up to so many times larger in coarse scales than the finest scale suggests.
SMOOTH_NOISE = 3.0


@dataclass(frozen=True)
class Searched:
    """What the first search of an image gives."""

    peaks: Peaks
    sigmas: np.ndarray  # by scale: of the whole map, and of that over its relative noise

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays by name, as a checkpoint stores them."""
        return self.peaks.arrays() | {"sigmas": self.sigmas}

    @classmethod
    def restore(cls, sigmas: np.ndarray, **peaks: np.ndarray) -> Self:
        """Return the search whose `arrays` are given."""
        return cls(Peaks(**peaks), sigmas)

    def compact(self, parameters: DefaultParameters) -> np.ndarray:
        """Return the rows (x, y) of the peaks with a positive score at the scale of the beam."""
        peaks = self.peaks[np.isclose(self.peaks.width, np.sqrt(2) * self.peaks.beam) & ~self.peaks.cut]
        peaks = peaks[peak_score(peak_terms(peaks, parameters), parameters) > 0]
        return np.c_[peaks.x, peaks.y]


def _flattened(backend: Backend, plane: Plane, single: SingleScale) -> SingleScale:
    """Return a single scale over its band's relative noise."""
    if not plane.noise:
        return single
    return replace(single, image=single.image / noise_on(backend, plane.noise, single.lattice))


def _magnitudes(backend: Backend, plane: Plane, single: SingleScale, flat: SingleScale, counted: Array) -> np.ndarray:
    """Return the `magnitudes` of the `counted` pixels in a single scale, and in that scale when it is `flat`."""
    images = [single.image] if flat is single else [single.image, flat.image]
    rows = [magnitudes(counts, plane.unit) for counts in backend.histograms(images, [counted] * len(images))]
    return np.array([rows[0], rows[-1]])


def survey(backend: Backend, plane: Plane, core: np.ndarray) -> np.ndarray:
    """Return, by scale, the two rows of `magnitudes` that give `Searched.sigmas`, of the pixels in the mask `core`."""
    rows = []
    for single in single_scales(backend, plane):
        x, y = single.lattice.axes()
        pixel_rows = np.clip(y, 0, core.shape[0] - 1).astype(int)
        pixel_columns = np.clip(x, 0, core.shape[1] - 1).astype(int)
        counted = single.valid & backend.upload(core[np.ix_(pixel_rows, pixel_columns)])
        rows.append(_magnitudes(backend, plane, single, _flattened(backend, plane, single), counted))
    return np.array(rows, np.uint32)


class _ScaleSearch:
    """Finds the peaks of a plane's single scales, from the finest on. `sigmas` are those of the whole map, if known."""

    def __init__(
        self, backend: Backend, plane: Plane, sigmas: np.ndarray | None, parameters: DefaultParameters
    ) -> None:
        self._backend, self._plane, self._sigmas, self._parameters = backend, plane, sigmas, parameters

    def fluctuations(self, single: SingleScale) -> Fluctuations:
        """Return the sigmas of a single scale. The finest scale gives the local noise for all."""
        backend, plane, number = self._backend, self._plane, single.scale.number
        flat = _flattened(backend, plane, single) if self._sigmas is None or not number else single
        if self._sigmas is None:
            sigmas = [whole_sigma(row) / plane.unit for row in _magnitudes(backend, plane, single, flat, single.valid)]
        else:
            sigmas = self._sigmas[number].tolist()
        whole, flattened = (max(sigma, SIGMA_FLOOR) for sigma in sigmas)
        if not number:
            radius = min(self._parameters.reach * plane.beam, plane.halo)
            self._finest = SigmaMap(backend, flat, radius, plane.anchor)
            self._finest_sigma = flattened
        to_this_scale = plane.beam / single.scale.width
        most_noise = SMOOTH_NOISE * self._finest_sigma * to_this_scale
        noise_share = min(most_noise / flattened, 1.0) ** 2 if plane.noise else 0
        return Fluctuations(whole, flattened, noise_share, self._finest, to_this_scale, plane.noise, single.scale.width)

    def peaks(self, single: SingleScale, fluctuations: Fluctuations) -> Peaks:
        """Return a single scale's peaks."""
        return find_peaks(self._backend, self._plane, single, fluctuations, self._parameters)


def search(
    backend: Backend, plane: Plane, parameters: DefaultParameters, observer: Observer, sigmas: np.ndarray | None = None
) -> Searched:
    """Return the peaks of all the single scales of a plane, and the sigmas against which they were found.

    Parameters
    ----------
    plane : Plane
        The detection image, on its lattice and in its normalised unit.
    sigmas : (scales, 2) array, optional
        For a tile, the `Searched.sigmas` of the whole field, in that unit. Otherwise they are measured.
    """
    finder = _ScaleSearch(backend, plane, sigmas, parameters)

    def searched(single: SingleScale) -> tuple[Peaks, tuple[float, float]]:
        fluctuations = finder.fluctuations(single)
        _report(backend, plane, single, fluctuations.whole * plane.unit, observer)
        return finder.peaks(single, fluctuations), (fluctuations.whole, fluctuations.flattened)

    found, wholes = zip(*map(searched, single_scales(backend, plane)), strict=True)  # no two scales are held at once
    return Searched(Peaks.join(list(found)), np.array(wholes))


def search_residual(
    backend: Backend,
    plane: Plane,
    shapes: Shapes,
    fluxes: np.ndarray,
    sigmas: np.ndarray,
    parameters: DefaultParameters,
) -> Peaks:
    """Return the peaks that are left beside the sources once those are subtracted from a plane.

    The sigmas of each peak include what the fits may have left there. `fluxes` are those of the bodies and the points.
    """
    singles = single_scales(backend, plane, plane.image - profiles.paint(backend, plane, shapes, fluxes))
    size = profiles.half_maximum(plane, shapes, fluxes)
    peak = (fluxes * profiles.peak_per_flux(plane, shapes)).sum(axis=1)
    finder = _ScaleSearch(backend, plane, sigmas, parameters)

    def beside_sources(single: SingleScale) -> Peaks:
        peaks = finder.peaks(single, finder.fluctuations(single))
        extent = 4 * (size + single.scale.fwhm**2 * np.eye(2))  # out to its negative ring in the single scale
        host, near = pairs_within(shapes.x, shapes.y, ellipses.axes(extent)[0], peaks.x, peaks.y)
        dx, dy = peaks.x[near] - shapes.x[host], peaks.y[near] - shapes.y[host]
        fall = np.exp2(-ellipses.distance_squared(extent[host], dx, dy))
        height_in_scale = peak * response(size, single.scale.fwhm)
        light = np.bincount(near, height_in_scale[host] * fall, len(peaks))
        misfit = parameters.leftover * light
        peaks = replace(peaks, whole=np.hypot(peaks.whole, misfit), noise=np.hypot(peaks.noise, misfit))
        return peaks[(light > 0) & ~peaks.cut & (peaks.height > parameters.least_height * peaks.noise)]

    return Peaks.join(list(map(beside_sources, singles)))


def _report(backend: Backend, plane: Plane, single: SingleScale, sigma: float, observer: Observer) -> None:
    """Offer a single scale to the observer, with its threshold, which is one `sigma` of the whole map."""
    scale, (step, first, _) = single.scale, single.lattice
    observer.note("thresholds", band=plane.name, scale=scale.fwhm, threshold=sigma, sigma=sigma, factor=1.0)

    def part(kind: str) -> np.ndarray:
        """Return the scale, or its clean or its residual part, on the grid that starts at pixel (0, 0)."""
        image = backend.download(single.image) * plane.unit
        if any(first):
            shape, offset = thinned(plane.grid_shape, step), -np.array(first[::-1]) / step
            image = ndimage.affine_transform(image, np.eye(2), offset, shape, mode="nearest")
        kept = image >= sigma if kind == "clean" else abs(image) < sigma
        return image if kind == "single" else np.where(kept, image, 0)

    for kind in ("single", "clean", "residual"):
        observer.offer(kind, plane.name, partial(part, kind), scale.fwhm, step)
