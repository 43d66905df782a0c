"""The CPU backend: threaded FFTs, and compiled loops that threads run on strips of rows or of sources."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import pairwise
from typing import Any, Self

import numpy as np

from gpusources.backends.arrays import ArrayOperations, between_nodes, thinned
from gpusources.backends.cpu import dust, fitting, images, peaks, resampling, ridges, scales, sources, transforms
from gpusources.backends.cpu.buffers import Buffers
from gpusources.backends.protocol import Array, Item, Made, Point, Shape
from gpusources.backends.protocol.cleaning import Share
from gpusources.backends.protocol.fits import SAMPLES, Stamps
from gpusources.backends.protocol.images import Spectrum
from gpusources.backends.protocol.peaks import (
    ANGLES,
    PATTERN,
    PEAK_COLUMNS,
    PEAK_SCALE,
    RAY_VALUES,
    ZONE_POINTS,
    PeakSearch,
    Zone,
)
from gpusources.backends.protocol.resampling import Mesh

MOST_AT_ONCE = 12_000_000  # pixels: in larger images memory counts more, and the loops take all the time
MOST_AHEAD = 4  # items of a stream
LEAST_WORK = 200_000  # pixels: less is not worth handing to a thread
IN_EACH = "gpusources-band"
STAMP_WORK = 5_000  # pixels that take as long as a stamp
PATCH_WORK = 1_000
STAMPS_AT_ONCE = 256


class CpuBackend(ArrayOperations):
    """See `Backend` for what each operation does."""

    name = "cpu"
    xp = np
    peaks_at_once = 160  # their rays then stay in the cache, and each product is too small for BLAS to start threads

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="gpusources")
        self._buffers = Buffers()

    def __exit__(self, *details: object) -> None:
        self._buffers.close()

    def __enter__(self) -> Self:
        self._buffers = Buffers()
        return self

    @property
    def _workshop(self) -> transforms.Workshop:
        return transforms.Workshop(self._split, self._free, self._buffers)

    @property
    def _free(self) -> int:
        """The threads that the caller may share its work among. Within `each`, two are taken already."""
        return 1 if self.threads == 2 and threading.current_thread().name.startswith(IN_EACH) else self.threads

    def _split(self, loop: Callable[..., Any], count: int, *arguments: Any, each: int = LEAST_WORK) -> list[Any]:
        """Run `loop(start, stop, *arguments)` over parts of range(count). More parts than threads even out the load.

        `each` is the work of one item, in pixels.
        """
        parts = min(count, count * each // LEAST_WORK, 1 if self._free == 1 else 2 * self.threads)
        if parts <= 1:
            return [loop(0, count, *arguments)]
        edges = [count * part // parts for part in range(parts + 1)]
        return list(self._pool.map(lambda edge: loop(*edge, *arguments), pairwise(edges)))

    def free_memory(self) -> float | None:
        return None

    def each(self, work: Callable[[Item], Made], items: Sequence[Item], pixels: int) -> list[Made]:
        """Two at a time: one's loops then run while the other is in Python, or waits for memory."""
        if self._free == 1 or pixels > MOST_AT_ONCE or len(items) < 2:
            return super().each(work, items, pixels)
        with ThreadPoolExecutor(2, thread_name_prefix=IN_EACH) as pool:
            return list(pool.map(work, items))

    def stream(self, work: Callable[[Item], Made], items: Iterable[Item], pixels: int) -> Iterator[Made]:
        if self._free == 1 or pixels > MOST_AT_ONCE:
            yield from map(work, items)
            return
        with ThreadPoolExecutor(2, thread_name_prefix=IN_EACH) as pool:
            ahead: deque[Future[Made]] = deque()
            for item in items:
                ahead.append(pool.submit(work, item))
                if len(ahead) > MOST_AHEAD:
                    yield ahead.popleft().result()
            while ahead:
                yield ahead.popleft().result()

    def constant(self, table: np.ndarray) -> Array:
        return table

    def download(self, array: Array) -> np.ndarray:
        return array

    def fill(self, image: Array, valid: Array, mirror: bool) -> Array:
        nearest_row = self._buffers.empty(image.shape, np.int32)
        self._split(images.nearest_rows, image.shape[1], valid, nearest_row)
        filled = self._buffers.empty(image.shape)
        self._split(images.fill, len(image), image, valid, nearest_row, mirror, filled)
        return filled

    def as_bytes(self, image: Array) -> Array:
        return np.minimum(image, 255, out=np.empty(image.shape, np.uint8), casting="unsafe")

    def enlarge(self, image: Array, step: int, shape: Shape, first: Point = (0, 0)) -> Array:
        rows = between_nodes(shape[0], image.shape[0], step, first[1])
        columns = between_nodes(shape[1], image.shape[1], step, first[0])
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

    def histogram(self, image: Array, valid: Array) -> Array:
        return sum(self._split(scales.histogram, len(image), image.view(np.uint32), valid), np.int64(0))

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
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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
        return index, combined, weighted

    def sample(self, images: Sequence[Array], x: np.ndarray, y: np.ndarray) -> np.ndarray:
        values = np.empty((len(images), len(x)))
        x, y = np.ascontiguousarray(x, float), np.ascontiguousarray(y, float)

        def part(start: int, stop: int) -> None:
            for number in range(start, stop):
                scales.sample(images[number], x, y, values[number])

        self._split(part, len(images), each=4 * len(x))
        return values

    def peak_table(self, room: int) -> list[tuple[np.ndarray, np.ndarray]]:
        return []

    def add_peaks(
        self, table: Any, single: Array, valid: Array, context: Array, noise: Array, search: PeakSearch
    ) -> None:
        def found(start: int, stop: int) -> np.ndarray:
            room = ((stop - start) // 2 + 1) * (single.shape[1] // 2 + 1)
            rows = np.empty((room, PEAK_COLUMNS))  # untouched pages cost nothing
            rows = rows[: peaks.maxima(start, stop, single, valid, search.least_height, rows)]
            return rows[: peaks.keep_peaks(single, valid, noise, PATTERN, geometry, rows)]

        geometry = np.array(search)
        rows = np.concatenate(self._split(found, len(single), each=single.shape[1]))
        rows[:, PEAK_SCALE] = len(table)
        patches = np.empty((len(rows), ANGLES, RAY_VALUES), np.float32)
        self._split(peaks.cut_patches, len(rows), single, context, PATTERN, geometry, rows, patches, each=PATCH_WORK)
        table.append((rows, patches))

    def peaks_of(self, table: Any) -> tuple[np.ndarray, Array]:
        rows, patches = zip(*table, strict=True)
        return np.concatenate(rows), np.concatenate(patches)

    def local_sigmas(self, image: Array, valid: Array, zone: Zone, pixels: np.ndarray) -> np.ndarray:
        rows = np.empty((len(pixels), 2))
        self._split(peaks.local_sigmas, len(rows), image, valid, *zone, pixels, rows, each=ZONE_POINTS)
        return rows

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

    def cut_stamps(self, image: Array, valid: Array, lattices: np.ndarray) -> np.ndarray:
        values = np.empty((len(lattices), SAMPLES), np.float32)
        self._split(fitting.cut_stamps, len(values), image, valid, lattices, values, each=STAMP_WORK)
        return values

    def stamp_misfits(self, stamps: Stamps, models: np.ndarray, whiteners: Array) -> np.ndarray:
        rows = np.arange(len(stamps.values), dtype=np.int32)
        sums = np.empty((len(rows), len(whiteners)), np.float32)

        def part(start: int, stop: int) -> None:
            for some, terms in _stamp_terms(stamps, models, rows, start, stop, 1):
                fitting.misfits(terms, whiteners.reshape(len(whiteners), -1), sums[some])

        self._split(part, len(rows), each=STAMP_WORK)
        return sums

    def stamp_products(
        self, stamps: Stamps, models: np.ndarray, precisions: Array, weights: Array, rows: np.ndarray, terms: int
    ) -> np.ndarray:
        sums = np.empty((len(rows), terms, terms), np.float32)

        def part(start: int, stop: int) -> None:
            for some, made in _stamp_terms(stamps, models, rows, start, stop, terms):
                fitting.products(made, precisions.reshape(len(precisions), -1), weights[rows[some]], sums[some])

        self._split(part, len(rows), each=STAMP_WORK)
        return sums

    def paint(self, shape: Shape, ellipses: np.ndarray) -> Array:
        image = self._buffers.zeros(shape)
        self._split(sources.paint, shape[0], ellipses, image)
        return image

    def background(self, image: Array, valid: Array, covered: Array) -> Array:
        smooth = self._buffers.empty(image.shape)
        self._split(images.background, len(image), image, valid, covered, smooth)
        return smooth

    def deblend(self, image: Array, valid: Array, total: Array, ellipses: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(ellipses), 7))
        self._split(sources.deblend, len(sums), image, valid, total, ellipses, sums)
        return sums

    def ring_sums(self, image: Array, usable: Array, ellipses: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(ellipses), 4))
        self._split(sources.ring_sums, len(sums), image, usable, ellipses, sums)
        return sums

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


def _stamp_terms(
    stamps: Stamps, models: np.ndarray, rows: np.ndarray, start: int, stop: int, terms: int
) -> Iterator[tuple[slice, np.ndarray]]:
    """Parts of a range of `rows`, with their terms: few enough to stay in the cache."""
    for first in range(start, stop, STAMPS_AT_ONCE):
        some = slice(first, min(first + STAMPS_AT_ONCE, stop))
        made = np.empty((some.stop - first, terms, SAMPLES), np.float32)
        fitting.stamp_terms(*stamps, models, rows[some], made)
        yield some, made


def _fit_dust(start: int, stop: int, images: Sequence[Array], bands: np.ndarray, *out: np.ndarray) -> None:
    for top in range(start, stop, 32):
        rows = slice(top, min(top + 32, stop))
        dust.fit(np.array([image[rows].ravel() for image in images]), bands, *(part[rows].ravel() for part in out))
