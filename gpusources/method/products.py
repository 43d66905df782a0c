"""The images and profiles of one band that follow from the measured sources (Sects. 2.6-2.7)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpusources.backends.protocol import Array, Backend
from gpusources.method import ellipses
from gpusources.method.data import Plane, Sources
from gpusources.method.decomposition import Decomposition, grid_step
from gpusources.method.default import profiles
from gpusources.method.footprints import annuli, paint_active

BACKGROUND_SMOOTHING = 2.0  # beams
PROFILE_RADII = np.linspace(0, 1.5, 13)  # FWHM
_DIRECTIONS = np.exp(2j * np.pi * np.arange(16) / 16)


@dataclass(frozen=True)
class Cutout:
    row: int  # of the source
    top: int
    left: int
    image: np.ndarray


def _table(plane: Plane, sources: Sources, band: int, fitted: bool) -> np.ndarray:
    """By source, the ellipse table of its fitted Gaussians or of its deblending shape."""
    if fitted:
        return profiles.table(plane, sources, sources.parts[:, band] / plane.unit)
    peak, size = abs(sources.peak[:, band]) / plane.unit, sources.size[:, band]
    return ellipses.table(sources.x, sources.y, sources.footprint[:, band], peak, size, ellipses.MOFFAT_WING)[:, None]


def shapes_of(backend: Backend, plane: Plane, sources: Sources, band: int, fitted: bool) -> Array:
    """The sum of the fitted profiles or the deblending shapes of the sources that count in a band."""
    table = _table(plane, sources[sources.active[:, band]], band, fitted)
    return backend.paint(plane.image.shape, table[table[..., 2] != 0])


def smooth_background(backend: Backend, plane: Plane, residual: Array, sources: Sources, band: int) -> Array:
    """What the fits leave, smoothed under the sources. It passes into the unsmoothed residual toward their rims.

    The result takes the place of the `residual`.
    """
    fwhm = BACKGROUND_SMOOTHING * plane.beam
    step = grid_step(fwhm, samples=4)
    smooth = Decomposition(backend, plane, fwhm, mirror=True, image=residual).between(fwhm, np.inf, step)
    footprint = sources.footprint[sources.active[:, band], band]
    x, y = sources.x[sources.active[:, band]], sources.y[sources.active[:, band]]
    weight = backend.paint(residual.shape, ellipses.table(x, y, footprint, 64.0, footprint / 9))
    weight += 1
    smooth = backend.enlarge(smooth, step, residual.shape)
    residual -= smooth
    residual /= weight
    residual += smooth
    return residual


class BandProducts:
    """Host results are in the band's unit.

    `fitted` sources lie on what their fits leave, and are deblended by subtracting their neighbours. Otherwise the
    background is interpolated, and pixels are split by Eq. 15.
    """

    def __init__(self, backend: Backend, plane: Plane, sources: Sources, band: int, fitted: bool) -> None:
        self._backend, self._plane, self._sources, self._band, self._fitted = backend, plane, sources, band, fitted
        self._rows = np.flatnonzero(sources.active[:, band])
        self._table = _table(plane, sources[self._rows], band, fitted)
        self._shapes = shapes_of(backend, plane, sources, band, fitted)
        self._count = paint_active(backend, plane, sources, band)
        if fitted:
            self._background = smooth_background(backend, plane, plane.image - self._shapes, sources, band)
        else:
            self._background = backend.background(plane.image, plane.valid, self._count > 0)

    def _host(self, image: Array, offset: float = 0.0) -> np.ndarray:
        host = self._backend.download(image) * np.float32(self._plane.unit)
        host += np.float32(offset)
        if not self._plane.complete:
            host[~self._backend.download(self._plane.valid)] = np.nan
        return host

    def background(self) -> np.ndarray:
        return self._host(self._background, self._plane.offset)

    def shapes(self) -> np.ndarray:
        return self._host(self._shapes)

    def footprints(self) -> np.ndarray:
        """How many footprints cover each pixel."""
        return np.minimum(self._backend.download(self._count), 255).astype(np.uint8)

    def errors(self) -> np.ndarray:
        """The mean peak error of the sources that cover each pixel."""
        errors = np.nan_to_num(self._sources.peak_err[:, self._band]) / self._plane.unit
        total = paint_active(self._backend, self._plane, self._sources, self._band, errors)
        return self._host(total / (self._count + (self._count == 0)))

    def annuli(self) -> np.ndarray:
        """1 in the pixels from which the errors came."""
        free = self._plane.valid & (self._count == 0)
        x, y = self._sources.x[self._rows], self._sources.y[self._rows]
        _, outer = annuli(self._backend, self._plane, free, x, y, self._sources.footprint[self._rows, self._band])
        rings = self._backend.paint(free.shape, ellipses.table(x, y, outer))
        return self._backend.download((rings > 0) & free).astype(np.uint8)

    def _deblended(
        self, rows: slice, x: np.ndarray, y: np.ndarray, subtracted: np.ndarray, total: np.ndarray
    ) -> np.ndarray:
        """At whole pixels, for `rows` of the active sources. The arrays' first axis runs over those."""
        flat = len(x), math.prod(x.shape[1:])
        own = ellipses.evaluate(self._table[rows], x.reshape(flat), y.reshape(flat)).reshape(x.shape)
        return (
            subtracted - total + own if self._fitted else subtracted * own / np.maximum(np.maximum(total, own), 1e-30)
        )

    def profiles(self) -> np.ndarray:
        """By source: the radius in pixels, and the observed, subtracted and deblended means on circles of that radius.

        A source that is not seen in the band has only the values at its centre, which give its background.
        """
        sources, plane = self._sources, self._plane
        radius = ellipses.width(sources.size[:, self._band])[:, None] * PROFILE_RADII
        offset = radius[..., None] * _DIRECTIONS
        x, y = np.rint(sources.x[:, None, None] + offset.real), np.rint(sources.y[:, None, None] + offset.imag)
        images = [plane.image, self._background, self._shapes] + ([] if plane.complete else [plane.valid.astype("f4")])
        observed, background, total, *known = self._backend.sample(images, x.ravel(), y.ravel()).reshape(
            len(images), *x.shape
        )
        valid = known[0] if known else np.ones(x.shape)
        valid *= (x >= 0) & (x < plane.image.shape[1]) & (y >= 0) & (y < plane.image.shape[0])
        rows, deblended = self._rows, np.full(x.shape, np.nan)
        deblended[rows] = self._deblended(slice(None), x[rows], y[rows], (observed - background)[rows], total[rows])
        count = valid.sum(axis=-1)
        means = np.array([(v * valid).sum(axis=-1) for v in (observed, observed - background, deblended)])
        means *= plane.unit / np.where(count > 0, count, np.nan)
        means[0] += plane.offset
        return np.stack([radius, *means], axis=1)

    def cutouts(self) -> Iterator[Cutout]:
        """Each source's background-subtracted, deblended image, over the box of its footprint."""
        subtracted, total = (
            self._host(image) / self._plane.unit for image in (self._plane.image - self._background, self._shapes)
        )
        for number, row in enumerate(self._rows):
            centre = np.array([self._sources.x[row], self._sources.y[row]])
            half = np.sqrt(np.diag(self._sources.footprint[row, self._band])) / 2 + 1
            left, top = np.maximum(centre - half, 0).astype(int).tolist()
            window = slice(top, int(centre[1] + half[1]) + 2), slice(left, int(centre[0] + half[0]) + 2)
            y, x = np.indices(total[window].shape)
            arrays = (array[None] for array in (x + left, y + top, subtracted[window], total[window]))
            image = self._deblended(slice(number, number + 1), *arrays)[0] * self._plane.unit
            yield Cutout(int(row), top, left, image.astype(np.float32))
