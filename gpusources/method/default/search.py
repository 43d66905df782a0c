"""The search of one image: as it is, and with the fitted sources subtracted."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import ndimage

from gpusources.backends.arrays import thinned
from gpusources.backends.protocol import Array, Backend, Later
from gpusources.backends.protocol.images import SIGMA_FLOOR
from gpusources.method import ellipses
from gpusources.method.data import Observer, Plane, Shapes
from gpusources.method.default import profiles
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.peaks import LEAST_OVER_WHOLE, PeakFinder, Peaks, classified
from gpusources.method.default.scales import SingleScale, response, scales_of, single_scales
from gpusources.method.default.sigmas import Fluctuations, SigmaMap, magnitudes, whole_sigma
from gpusources.method.lattice import noise_on
from gpusources.method.neighbours import pairs_within

#: Noise with the beam's shape is up to so many times larger in coarse scales than the finest scale suggests.
SMOOTH_NOISE = 3.0
#: The first guess of how many peaks an image has. If it has more, a GPU searches it again.
LEAST_ROOM, BEAMS_PER_PEAK = 512, 5
LEAST_LOGIT = -6.0  # a peak below this is not kept
HIDDEN_HEIGHT = 1.7  # times `least_height`: a lower peak of the second search would not have `hidden_significance`
HIDDEN_STRIDE = 2  # so plain a source shows in several scales, so that search takes only every second one
NEAR_LIGHT = 0.05  # of a peak's height: a subtracted source that gives less there did not hide it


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

    def compact(self) -> np.ndarray:
        """Return the rows (x, y) of the likely sources at the scale of the beam."""
        peaks = self.peaks
        peaks = peaks[np.isclose(peaks.width, np.sqrt(2) * peaks.beam) & ~peaks.cut & (peaks.logit > 0)]
        return np.c_[peaks.x, peaks.y]


def _flattened(backend: Backend, plane: Plane, single: SingleScale) -> SingleScale:
    """Return a single scale over its band's relative noise."""
    if not plane.noise:
        return single
    return replace(single, image=single.image / noise_on(backend, plane.noise, single.lattice))


def _counted(backend: Backend, single: SingleScale, flat: SingleScale, counted: Array) -> list[Later[np.ndarray]]:
    """Return, for later, the histograms of the `counted` pixels in a single scale, and in the same when `flat`."""
    own = backend.histogram(single.image, counted)
    return [own] if flat is single else [own, backend.histogram(flat.image, counted)]


def _both(use: Callable[[np.ndarray], Any], plane: Plane, histograms: list[list[Later[np.ndarray]]]) -> np.ndarray:
    """Return, by scale, what `use` makes of the `magnitudes` of the scale itself and of the flat one."""
    by_scale = [[use(magnitudes(counts.get(), plane.unit)) for counts in asked] for asked in histograms]
    return np.array([[made[0], made[-1]] for made in by_scale])


def survey(backend: Backend, plane: Plane, core: np.ndarray) -> np.ndarray:
    """Return, by scale, the two rows of `magnitudes` that give `Searched.sigmas`, of the pixels in the mask `core`."""
    histograms = []
    for single in single_scales(backend, plane):
        x, y = single.lattice.axes()
        pixel_rows = np.clip(y, 0, core.shape[0] - 1).astype(int)
        pixel_columns = np.clip(x, 0, core.shape[1] - 1).astype(int)
        counted = single.valid & backend.upload(core[np.ix_(pixel_rows, pixel_columns)])
        histograms.append(_counted(backend, single, _flattened(backend, plane, single), counted))
    return _both(np.uint32, plane, histograms)


def first_room(pixels: int, beam: float) -> int:
    """Return how many peaks a search makes room for, in so many pixels under a beam of so many across."""
    return LEAST_ROOM + int(pixels / beam**2 / BEAMS_PER_PEAK)


class Examined(NamedTuple):
    """The peaks of all the single scales of an image, before the network has read them."""

    peaks: Peaks
    patches: Array
    sigmas: np.ndarray  # see `Searched`


def examine(
    backend: Backend,
    plane: Plane,
    singles: Callable[[], Iterator[SingleScale]],
    parameters: DefaultParameters,
    sigmas: np.ndarray | None = None,
) -> Examined:
    """Return the peaks that pass the first stage, with their patches. `sigmas` are those of the whole map, if known.

    The finest scale gives the local noise for all. The host does not wait until the last scale has been queued,
    and no two scales are held at once.
    """
    room = first_room(math.prod(plane.grid_shape), plane.beam)
    quietest = float(plane.noise.values.min()) if plane.noise else 1.0
    while True:
        histograms, widths = [], list[float]()
        for single in singles():
            flat = _flattened(backend, plane, single) if sigmas is None or not widths else single
            if not widths:
                finest = SigmaMap(backend, flat, min(parameters.reach * plane.beam, plane.halo), plane.anchor)
                finder = PeakFinder(backend, plane, finest, room)
            if sigmas is None:
                histograms.append(_counted(backend, single, flat, single.valid))
            widths.append(single.scale.width)
            finder.add(single, parameters.least_height * quietest * plane.beam / widths[-1])
            del single, flat
        found = finder.found()
        sigmas = np.maximum(
            _both(whole_sigma, plane, histograms) / plane.unit if sigmas is None else sigmas, SIGMA_FLOOR
        )
        if found:
            rows, patches = found
            peaks = finder.peaks(rows, _fluctuations(plane, sigmas, widths))
            return Examined(peaks[_is_high(peaks, parameters)], patches, sigmas)
        room *= 4


def _fluctuations(plane: Plane, sigmas: np.ndarray, widths: list[float]) -> list[Fluctuations]:
    """Return the sigmas of each scale at any place, given those of the whole map."""
    found = []
    for (whole, flattened), width in zip(sigmas.tolist(), widths, strict=False):
        most_noise = SMOOTH_NOISE * sigmas[0, 1] * plane.beam / width
        noise_share = min(most_noise / flattened, 1.0) ** 2 if plane.noise else 0
        found.append(Fluctuations(whole, flattened, noise_share, plane.beam / width, plane.noise, width))
    return found


def _is_high(peaks: Peaks, parameters: DefaultParameters) -> np.ndarray:
    """Return whether each peak is high enough for the network. One that an edge cuts must be a plain point."""
    is_plain_point = (peaks.height > parameters.cut_height * peaks.noise) & (peaks.width < 1.42 * peaks.beam)
    over_noise, over_whole = peaks.height / peaks.noise, peaks.height / peaks.whole
    return (over_noise > parameters.least_height) & (over_whole > LEAST_OVER_WHOLE) & (~peaks.cut | is_plain_point)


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

    def singles() -> Iterator[SingleScale]:
        for single in single_scales(backend, plane):
            _offer(backend, plane, single, sigmas, observer)
            yield single

    peaks, patches, wholes = examine(backend, plane, singles, parameters, sigmas)
    for scale, sigma in zip(scales_of(plane.beam, plane.max_size), (wholes[:, 0] * plane.unit).tolist(), strict=False):
        observer.note("thresholds", band=plane.name, scale=scale.fwhm, threshold=sigma, sigma=sigma, factor=1.0)
    peaks = classified(backend, plane, peaks, patches)
    return Searched(peaks[peaks.logit > LEAST_LOGIT], wholes)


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

    def singles() -> Iterator[SingleScale]:
        return single_scales(backend, plane, profiles.residual(backend, plane, shapes, fluxes), stride=HIDDEN_STRIDE)

    parameters = replace(parameters, least_height=HIDDEN_HEIGHT * parameters.least_height)
    peaks, patches, _ = examine(backend, plane, singles, parameters, sigmas[::HIDDEN_STRIDE])
    size = profiles.half_maximum(plane, shapes, fluxes)
    peak = (fluxes * profiles.peak_per_flux(plane, shapes)).sum(axis=1)
    light = np.zeros(len(peaks))
    for scale in scales_of(plane.beam, plane.max_size)[::HIDDEN_STRIDE]:
        rows = np.flatnonzero(peaks.width == scale.width)
        extent = 4 * (size + scale.fwhm**2 * np.eye(2))  # out to its negative ring in the single scale
        host, near = pairs_within(shapes.x, shapes.y, ellipses.axes(extent)[0], peaks.x[rows], peaks.y[rows])
        dx, dy = peaks.x[rows[near]] - shapes.x[host], peaks.y[rows[near]] - shapes.y[host]
        fall = np.exp2(-ellipses.distance_squared(extent[host], dx, dy))
        light[rows] = np.bincount(near, (peak * response(size, scale.fwhm))[host] * fall, len(rows))
    misfit = parameters.leftover * light
    peaks = replace(peaks, **{name: np.hypot(getattr(peaks, name), misfit) for name in ("around", "noise", "whole")})
    beside_sources = (light > NEAR_LIGHT * peaks.height) & ~peaks.cut & _is_high(peaks, parameters)
    return classified(backend, plane, peaks[beside_sources], patches)


def _offer(backend: Backend, plane: Plane, single: SingleScale, sigmas: np.ndarray | None, observer: Observer) -> None:
    """Offer a single scale to the observer, whole and split at one sigma of the whole map."""
    scale, (step, first, _) = single.scale, single.lattice

    def part(kind: str) -> np.ndarray:
        """Return the scale, or its clean or its residual part, on the grid that starts at pixel (0, 0)."""
        image = backend.download(single.image) * plane.unit
        if any(first):
            shape, offset = thinned(plane.grid_shape, step), -np.array(first[::-1]) / step
            image = ndimage.affine_transform(image, np.eye(2), offset, shape, mode="nearest")
        if sigmas is None:
            sigma = whole_sigma(magnitudes(backend.histogram(single.image, single.valid).get(), plane.unit))
        else:
            sigma = sigmas[scale.number, 0] * plane.unit
        kept = image >= sigma if kind == "clean" else abs(image) < sigma
        return image if kind == "single" else np.where(kept, image, 0)

    for kind in ("single", "clean", "residual"):
        observer.offer(kind, plane.name, partial(part, kind), scale.fwhm, step)
