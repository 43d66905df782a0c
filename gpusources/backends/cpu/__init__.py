"""The CPU backend: threaded FFTs, and compiled loops that threads run on strips of rows or of sources."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from gpusources.backends.arrays import thinned
from gpusources.backends.cpu import dust, images, peaks, resampling, ridges, scales, sources, transforms
from gpusources.backends.cpu.buffers import Buffers
from gpusources.backends.cpu.fits import CpuFits
from gpusources.backends.protocol import Array, Later, Point, Shape
from gpusources.backends.protocol.cleaning import Share
from gpusources.backends.protocol.images import Spectrum
from gpusources.backends.protocol.peaks import (
    ANGLES,
    PATTERN,
    PEAK_COLUMNS,
    PEAK_SCALE,
    RAY_VALUES,
    ZONE_POINTS,
    PeakSearch,
    Sigmas,
    Zone,
)
from gpusources.backends.protocol.resampling import Mesh

PATCH_WORK = 1_000  # pixels that take as long as a patch


class CpuBackend(CpuFits):
    """See `Backend` for what each operation does."""

    name = "cpu"
    xp = np
    steps_ahead = 1
    peaks_at_once = 160  # their rays then stay in the cache, and each product is too small for BLAS to start threads

    def __init__(self, threads: int) -> None:
        super().__init__(threads)
        self._buffers = Buffers()

    def __exit__(self, *details: object) -> None:
        self._buffers.close()

    def __enter__(self) -> Self:
        self._buffers = Buffers()
        return self

    @property
    def _workshop(self) -> transforms.Workshop:
        return transforms.Workshop(self._split, self._free, self._buffers)

    def free_memory(self) -> float | None:
        return None

    def move_mask(self, mask: Array, first: Point, spacing: float, shape: Shape) -> Array:
        rows, columns = (images.nearest_pixels(mask.shape[n], shape[n], spacing, first[1 - n]) for n in (0, 1))
        moved = np.empty(shape, bool)
        self._split(images.move_mask, shape[0], mask, rows, columns, moved, each=shape[1] // 4)
        return moved

    def fill(self, image: Array, valid: Array, mirror: bool) -> Array:
        nearest_row = self._buffers.empty(image.shape, np.int32)
        self._split(images.nearest_rows, image.shape[1], valid, nearest_row)
        filled = self._buffers.empty(image.shape)
        self._split(images.fill, len(image), image, valid, nearest_row, mirror, filled)
        return filled

    def as_bytes(self, image: Array) -> Array:
        return np.minimum(image, 255, out=np.empty(image.shape, np.uint8), casting="unsafe")

    def enlarge(self, image: Array, step: int, shape: Shape, first: Point = (0, 0)) -> Array:
        rows = images.between_nodes(shape[0], image.shape[0], step, first[1])
        columns = images.between_nodes(shape[1], image.shape[1], step, first[0])
        enlarged = self._buffers.empty(shape)
        self._split(images.enlarge, shape[0], image, rows, columns, enlarged, each=shape[1])
        return enlarged

    def cell_means(
        self, image: Array, step: int, start: tuple[int, int], shape: Shape, offset: float, unit: float
    ) -> tuple[Array, Array]:
        means, valid = self._buffers.empty(shape), np.empty(shape, bool)
        levels = np.float32(offset), np.float32(unit)
        self._split(resampling.cell_means, shape[0], image, step, *start, *levels, means, valid, each=shape[1])
        return means, valid

    def restore(self, image: Array, valid: Array, offset: float, unit: float) -> Array:
        restored = self._buffers.empty(image.shape)
        levels = np.float32(offset), np.float32(unit)
        self._split(resampling.restore, len(image), image, valid, *levels, restored, each=image.shape[1])
        return restored

    def spline(self, image: Array) -> Array:
        coefficients = self._buffers.empty(image.shape)
        self._split(resampling.spline, len(image), image, coefficients, each=image.shape[1])
        return coefficients

    def resample(
        self, coefficients: Array, valid: Array, mesh: Mesh, shape: Shape, samples: int
    ) -> tuple[Array, Array]:
        values, covered = self._buffers.empty(shape), np.empty(shape, bool)
        place = mesh.nodes, float(mesh.origin[0]), float(mesh.origin[1]), float(mesh.scale), samples
        self._split(resampling.resample, shape[0], coefficients, valid, *place, values, covered, each=8 * shape[1])
        return values, covered

    def spectrum(self, image: Array, padded: Shape, mirror: bool) -> Spectrum:
        return transforms.forward(self._workshop, image, padded, mirror)

    def band_pass(self, spectrum: Spectrum, fine: float, coarse: float, step: int, first: Point, shape: Shape) -> Array:
        if transforms.is_direct(spectrum, fine, coarse, step, first, shape):
            return transforms.by_convolution(self._workshop, spectrum, fine, coarse)
        return transforms.by_transform(self._workshop, spectrum, fine, coarse, step, first, shape)

    def histogram(self, image: Array, valid: Array) -> Later[np.ndarray]:
        parts = self._split(scales.histogram, len(image), image.view(np.uint32), valid, each=image.shape[1])
        return Later.known(sum(parts[1:], parts[0]))

    def _clusters(self, image: Array, valid: Array, threshold: float, smallest: int) -> np.ndarray:
        """Return the rising flat indices of the pixels that `clean` keeps."""
        above = np.concatenate(self._split(scales.above, len(image), image, valid, np.float32(threshold)))
        return above[scales.in_large_clusters(above, image.shape[1], smallest)]

    def clean(self, image: Array, valid: Array, threshold: float, smallest: int) -> Array:
        kept, cleaned = self._clusters(image, valid, threshold, smallest), self._buffers.zeros(image.shape)
        cleaned.put(kept, image.take(kept))
        return cleaned

    def combine(
        self, images: Sequence[Array], valids: Sequence[Array], shares: Sequence[Share]
    ) -> Later[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        def kept_in(number: int) -> np.ndarray:
            return self._clusters(images[number], valids[number], shares[number].threshold, shares[number].smallest)

        by_image = self.each(kept_in, range(len(images)), images[0].size)
        seen = np.zeros(images[0].size, bool)
        for kept in by_image:
            seen[kept] = True
        index = np.flatnonzero(seen)
        combined, weighted = np.zeros((2, len(index)), np.float32)
        for image, kept, share in zip(images, by_image, shares, strict=True):
            place, value = np.searchsorted(index, kept), image.take(kept)
            combined[place] += np.float32(share.gain) * (value - np.float32(share.threshold))
            weighted[place] += np.float32(share.weight) * value
        return Later.known((index, combined, weighted))

    def sample(self, images: Sequence[Array], x: np.ndarray, y: np.ndarray) -> Later[np.ndarray]:
        values = np.empty((len(images), len(x)))
        x, y = np.ascontiguousarray(x, float), np.ascontiguousarray(y, float)

        def part(start: int, stop: int) -> None:
            for number in range(start, stop):
                scales.sample(images[number], x, y, values[number])

        self._split(part, len(images), each=4 * len(x))
        return Later.known(values)

    def peak_table(self, room: int) -> list[tuple[np.ndarray, np.ndarray]]:
        return []

    def add_peaks(
        self, table: Any, single: Array, valid: Array, context: Array, noise: Sigmas, search: PeakSearch
    ) -> None:
        def found(start: int, stop: int) -> np.ndarray:
            room = ((stop - start) // 2 + 1) * (single.shape[1] // 2 + 1)
            rows = np.empty((room, PEAK_COLUMNS))  # untouched pages cost nothing
            rows = rows[: peaks.maxima(start, stop, single, valid, search.least_over_noise * least, rows)]
            return rows[: peaks.keep_peaks(single, valid, noise.nodes, least, PATTERN, geometry, rows)]

        geometry, least = np.array(search), float(noise.least[0])
        rows = np.concatenate(self._split(found, len(single), each=single.shape[1]))
        rows[:, PEAK_SCALE] = len(table)
        patches = np.empty((len(rows), ANGLES, RAY_VALUES), np.float32)
        self._split(peaks.cut_patches, len(rows), single, context, PATTERN, geometry, rows, patches, each=PATCH_WORK)
        table.append((rows, patches))

    def peaks_of(self, table: Any) -> tuple[np.ndarray, Array]:
        rows, patches = zip(*table, strict=True)
        return np.concatenate(rows), np.concatenate(patches)

    def local_sigmas(
        self, image: Array, valid: Array, zone: Zone, first: tuple[int, int], spacing: int, shape: Shape
    ) -> Sigmas:
        nodes = np.empty((2, *shape), np.float32)
        self._split(peaks.local_sigmas, nodes[0].size, image, valid, *zone, *first, spacing, nodes, each=ZONE_POINTS)
        least = np.min(nodes[0], initial=np.inf, where=nodes[1] > 0)
        nodes[0] *= nodes[1]
        return Sigmas(nodes, least.reshape(1))

    def opening(self, image: Array, segments: np.ndarray) -> Array:
        opened = np.full_like(image, -np.inf)
        for segment in segments:
            self._split(ridges.least_along, len(image), image, segment, eroded := np.full_like(image, -np.inf))
            self._split(ridges.least_along, len(image), eroded, segment, opened)
        return opened

    def crests(self, image: Array, valid: Array) -> Array:
        marked = np.zeros_like(image)
        self._split(ridges.crests, len(image), image, valid, marked)
        return marked

    def paint(self, shape: Shape, ellipses: np.ndarray, onto: Array = None) -> Array:
        image = self._buffers.empty(shape)

        def part(start: int, stop: int) -> None:
            image[start:stop] = 0 if onto is None else onto[start:stop]
            sources.paint(start, stop, ellipses, image)

        self._split(part, shape[0])
        return image

    def blend(self, image: Array, other: Array, weight: Array) -> Array:
        mean = self._buffers.empty(image.shape)
        self._split(sources.blend, len(image), image, other, weight, mean, each=image.shape[1])
        return mean

    def background(self, image: Array, valid: Array, covered: Array) -> Array:
        smooth = self._buffers.empty(image.shape)
        self._split(images.background, len(image), image, valid, covered, smooth)
        return smooth

    def deblend(self, image: Array, valid: Array, total: Array, ellipses: np.ndarray) -> Later[np.ndarray]:
        sums = np.zeros((len(ellipses), 7))
        self._split(sources.deblend, len(sums), image, valid, total, ellipses, sums)
        return Later.known(sums)

    def ring_sums(self, image: Array, usable: Array, ellipses: np.ndarray) -> Later[np.ndarray]:
        sums = np.zeros((len(ellipses), 4))
        self._split(sources.ring_sums, len(sums), image, usable, ellipses, sums)
        return Later.known(sums)

    def median_deviation(self, image: Array, valid: Array, step: int) -> Array:
        deviation = self._buffers.empty(image.shape)
        self._split(images.deviation, len(image), image, deviation)
        median = np.empty(thinned(image.shape, step), np.float32)
        self._split(images.sampled_median, len(median), deviation, valid, step, median)
        return median

    def fit_dust(self, images: Sequence[Array], bands: np.ndarray) -> tuple[Array, Array]:
        coldness, column = (np.empty_like(images[0]) for _ in range(2))
        self._split(_fit_dust, len(column), images, bands.astype(np.float32), coldness, column)
        return coldness, column

    def dust_column(self, image: Array, coldness: Array, c: float, gain: float) -> Array:
        column = self._buffers.empty(image.shape)
        self._split(dust.column, len(image), image, coldness, np.float32(c), np.float32(gain), column)
        return column


def _fit_dust(start: int, stop: int, images: Sequence[Array], bands: np.ndarray, *out: np.ndarray) -> None:
    for top in range(start, stop, 32):
        rows = slice(top, min(top + 32, stop))
        dust.fit(np.array([image[rows].ravel() for image in images]), bands, *(part[rows].ravel() for part in out))
