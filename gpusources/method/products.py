"""The images and profiles of one band that follow from the measured sources (Sects. 2.6-2.7)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from gpusources.backends.protocol import Array, Backend, Later, finished
from gpusources.method import ellipses
from gpusources.method.data import Plane, Sources
from gpusources.method.decomposition import SAMPLES_PER_SCALE, Decomposition
from gpusources.method.default import profiles
from gpusources.method.footprints import annuli, paint_active
from gpusources.method.lattice import Lattice, grid_step

BACKGROUND_SMOOTHING = 2.0  # beams
PROFILE_RADII = np.linspace(0, 1.5, 13)  # FWHM
_DIRECTIONS = np.exp(2j * np.pi * np.arange(16) / 16)


@dataclass(frozen=True)
class Cutout:
    """The deblended image of one source, and where it starts on the working grid."""

    row: int  # of the source
    top: int
    left: int
    image: np.ndarray


def _table(plane: Plane, sources: Sources, band: int, fitted: bool) -> np.ndarray:
    """Return, for each source, the ellipse table of its fitted Gaussians or of its deblending shape."""
    if fitted:
        return profiles.table(plane.blurred_beam_parts, sources, sources.parts[:, band] / plane.unit)
    peak, size = abs(sources.peak[:, band]) / plane.unit, sources.size[:, band]
    return ellipses.table(sources.x, sources.y, sources.footprint[:, band], peak, size, ellipses.MOFFAT_WING)[:, None]


def shapes_of(backend: Backend, plane: Plane, sources: Sources, band: int, fitted: bool) -> Array:
    """Return the image of the fitted profiles, or of the deblending shapes, of the sources that count in a band."""
    table = _table(plane, sources[sources.active[:, band]], band, fitted)
    return backend.paint(plane.image.shape, table[table[..., 2] != 0])


def smooth_background(backend: Backend, plane: Plane, residual: Array, sources: Sources, band: int) -> Array:
    """Return what the fits leave, smoothed under the sources and unchanged toward their rims."""
    fwhm = BACKGROUND_SMOOTHING * plane.beam
    corner = math.floor(plane.anchor[0]) + 0.5, math.floor(plane.anchor[1]) + 0.5
    lattice = Lattice.of_cells(plane.grid_shape, grid_step(fwhm, SAMPLES_PER_SCALE), corner)
    with_gaps = residual if plane.complete else backend.restore(residual, plane.valid, 0.0, 1.0)
    means, valid = backend.cell_means(with_gaps, lattice.step, lattice.start, lattice.shape, 0.0, 1.0)
    del with_gaps
    coarse = replace(plane, image=means, valid=valid, lattice=lattice)
    smooth = Decomposition(backend, coarse, fwhm, mirror=True).smoothed(fwhm)
    footprint = sources.footprint[sources.active[:, band], band]
    x, y = sources.x[sources.active[:, band]], sources.y[sources.active[:, band]]
    weight = backend.paint(residual.shape, ellipses.table(x, y, footprint, 64.0, footprint / 9))
    return backend.blend(residual, backend.enlarge(smooth, lattice.step, residual.shape, lattice.first), weight)


class BandProducts:
    """The images of one band, from its plane on the working grid. Host results are in the band's unit.

    `fitted` sources lie on what their fits leave, and are deblended by subtracting their neighbours. Otherwise the
    background is interpolated, and pixels are split by Eq. 15.
    """

    def __init__(self, backend: Backend, plane: Plane, sources: Sources, band: int, fitted: bool) -> None:
        self._backend, self._plane, self._sources, self._band, self._fitted = backend, plane, sources, band, fitted
        self._rows = np.flatnonzero(sources.active[:, band])
        self._table = _table(plane, sources[self._rows], band, fitted)
        self._count = paint_active(backend, plane, sources, band)
        if fitted:
            self._residual = profiles.residual(
                backend, plane, sources[self._rows], sources.parts[self._rows, band] / plane.unit
            )
            self._background = smooth_background(backend, plane, self._residual, sources, band)
        else:
            self._background = backend.background(plane.image, plane.valid, self._count > 0)

    @cached_property
    def _shapes(self) -> Array:
        """Return the image of the sources' profiles alone, on the device."""
        return shapes_of(self._backend, self._plane, self._sources, self._band, self._fitted)

    def _host(self, image: Array, offset: float = 0.0) -> Later[np.ndarray]:
        """Return, for later, a normalised image on the host, in the band's unit and with NaN where it is masked."""
        return self._backend.fetch(self._backend.restore(image, self._plane.valid, offset, self._plane.unit))

    def background(self) -> Later[np.ndarray]:
        """Return, for later, the image of the background under and round the sources."""
        return self._host(self._background, self._plane.offset)

    def shapes(self) -> Later[np.ndarray]:
        """Return, for later, the image of the sources' profiles alone."""
        return self._host(self._shapes)

    def footprints(self) -> Later[np.ndarray]:
        """Return, for later, an image of how many footprints cover each pixel."""
        return self._backend.fetch(self._backend.as_bytes(self._count))

    def errors(self) -> Later[np.ndarray]:
        """Return, for later, an image of the mean peak error of the sources that cover each pixel."""
        errors = np.nan_to_num(self._sources.peak_err[:, self._band]) / self._plane.unit
        total = paint_active(self._backend, self._plane, self._sources, self._band, errors)
        return self._host(total / (self._count + (self._count == 0)))

    def annuli(self) -> Later[np.ndarray]:
        """Return, for later, an image that is 1 in the pixels from which the errors came."""
        free = self._plane.valid & (self._count == 0)
        x, y = self._sources.x[self._rows], self._sources.y[self._rows]
        footprint = self._sources.footprint[self._rows, self._band]
        _, outer = finished(annuli(self._backend, self._plane, free, x, y, footprint))
        rings = self._backend.paint(free.shape, ellipses.table(x, y, outer))
        return self._backend.fetch(((rings > 0) & free).astype(np.uint8))

    def _deblended(
        self, rows: slice, x: np.ndarray, y: np.ndarray, subtracted: np.ndarray, total: np.ndarray
    ) -> np.ndarray:
        """Return the own light of some `rows` of the active sources, at the whole pixels (x, y).

        `subtracted` is the map less its background there, and `total` the sum of all profiles. The first axis of each
        array runs over those sources.
        """
        flat = len(x), math.prod(x.shape[1:])
        own = ellipses.evaluate(self._table[rows], x.reshape(flat), y.reshape(flat)).reshape(x.shape)
        if self._fitted:
            return subtracted - total + own
        return subtracted * own / np.maximum(np.maximum(total, own), 1e-30)

    def profiles(self) -> Later[np.ndarray]:
        """Return, for later, the radial profiles of the sources, in an array of shape (sources, 4, radii).

        The four rows are the radius in pixels, and the observed, subtracted and deblended means on a circle of that
        radius, in the band's unit. A source that is not seen in the band has no deblended profile.
        """
        sources, plane = self._sources, self._plane
        radius = ellipses.width(sources.size[:, self._band])[:, None] * PROFILE_RADII
        offset = radius[..., None] * _DIRECTIONS
        x, y = np.rint(sources.x[:, None, None] + offset.real), np.rint(sources.y[:, None, None] + offset.imag)
        images = [plane.image, self._background, self._residual if self._fitted else self._shapes]
        images += [] if plane.complete else [plane.valid]
        return self._backend.sample(images, x.ravel(), y.ravel()).then(partial(self._means, radius, x, y))

    def _means(self, radius: np.ndarray, x: np.ndarray, y: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Return the `profiles`, given the samples of the images on circles of each `radius`, at the pixels (x, y)."""
        plane = self._plane
        observed, background, total, *known = samples.reshape(len(samples), *x.shape)
        total = observed - total if self._fitted else total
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
        """Yield each source's background-subtracted, deblended image, over the box of its footprint."""
        subtracted = self._host(self._plane.image - self._background).get() / self._plane.unit
        total = self._host(self._shapes).get() / self._plane.unit
        for number, row in enumerate(self._rows):
            centre = np.array([self._sources.x[row], self._sources.y[row]])
            half = np.sqrt(np.diag(self._sources.footprint[row, self._band])) / 2 + 1
            left, top = np.maximum(centre - half, 0).astype(int).tolist()
            window = slice(top, int(centre[1] + half[1]) + 2), slice(left, int(centre[0] + half[0]) + 2)
            y, x = np.indices(total[window].shape)
            arrays = (array[None] for array in (x + left, y + top, subtracted[window], total[window]))
            image = self._deblended(slice(number, number + 1), *arrays)[0] * self._plane.unit
            yield Cutout(int(row), top, left, image.astype(np.float32))
