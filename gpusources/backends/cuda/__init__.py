"""The CUDA backend: CuPy, cuFFT, cuCIM and the raw kernels.

Every sync with the host is a `download`, or has a comment.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import cupy
import numpy as np
from cucim.skimage.measure import label
from cupyx.scipy import fft

from gpusources.backends import network
from gpusources.backends.arrays import ArrayOperations, filter_factors, padding, shift_factors, thinned
from gpusources.backends.cuda.launch import BLOCK, TILE, Launcher
from gpusources.backends.protocol import Array, Point, Shape
from gpusources.backends.protocol.cleaning import Share
from gpusources.backends.protocol.fits import PROFILE, SAMPLES, Stamps
from gpusources.backends.protocol.footprints import DIRECTIONS
from gpusources.backends.protocol.images import HISTOGRAM_BINS, Spectrum
from gpusources.backends.protocol.peaks import ANGLES, MOST_SCALES, PATTERN, PEAK_COLUMNS, RAY_VALUES, PeakSearch, Zone
from gpusources.backends.protocol.resampling import Mesh
from gpusources.errors import DeviceError

DRIVER_ERRORS = cupy.cuda.runtime.CUDARuntimeError, cupy.cuda.driver.CUDADriverError
WARP = 32
MOST_PLANS = 128  # tiles at a field's edges have shapes of their own
PLAN_IMAGES = 8  # the work areas of the cached FFT plans may take as much as this many padded images
LEAST_PLAN_BYTES = 64 << 20
STAMPS_AT_ONCE = 16384


@dataclass
class PeakTable:
    """The peaks of an image's scales so far, on the device."""

    counts: Array  # by scale
    rows: Array
    patches: Array
    scales: int = 0


class CudaBackend(ArrayOperations):
    """See `Backend` for what each operation does. Use it from the thread that made it."""

    xp = cupy
    peaks_at_once = network.DEVICE_BATCH

    def __init__(self, index: int, sharers: int = 1) -> None:
        count = cupy.cuda.runtime.getDeviceCount()
        if index >= count:
            raise RuntimeError(f"there is no GPU {index}: this machine shows {count}")
        properties = cupy.cuda.runtime.getDeviceProperties(index)
        self.name, self._index, self._sharers = f"cuda:{index} ({properties['name'].decode()})", index, sharers
        if properties["major"] * 10 + properties["minor"] < 75 and cupy.cuda.nvrtc.getVersion()[0] >= 13:
            raise RuntimeError(f"CUDA 13 cannot compile for the {self.name}: install gpusources with the extra cuda12")
        self._constants: dict[int, tuple[np.ndarray, Array]] = {}
        self._borrowed: list[tuple[int, int, int]] = []
        with self:  # Use each library once, so that a broken one fails here and `auto` can fall back.
            self._run = Launcher(properties["multiProcessorCount"])
            spectrum = self.spectrum(cupy.ones((32, 32), np.float32), (32, 32), False)
            image = self.band_pass(spectrum, 1.0, math.inf, 1, (0, 0), (32, 32))
            self.download(self.clean(image, image > 0, 0.5, 1))

    def __enter__(self) -> Self:
        # To make a device current opens a context on it, so one that the caller has not used is never gone back to.
        current = cupy.cuda.runtime.getDevice() if cupy.cuda.driver.ctxGetCurrent() else self._index
        cupy.cuda.Device(self._index).use()
        plans = cupy.fft.config.get_plan_cache()
        self._borrowed.append((current, plans.get_size(), plans.get_memsize()))
        return self

    def __exit__(self, kind: object = None, error: Any = None, *details: object) -> None:
        """Give the caller's device back. The outermost `with` also gives back the pool and the plan cache's limits."""
        current, size, memsize = self._borrowed.pop()
        with suppress(*DRIVER_ERRORS):  # after a fault, every call fails
            if not self._borrowed:
                self._constants = {}
                plans = cupy.fft.config.get_plan_cache()
                plans.set_size(size)
                plans.set_memsize(memsize)
                cupy.get_default_memory_pool().free_all_blocks()
            cupy.cuda.Device(current).use()
        # cuFFT's error goes by its name: CuPy finds that library only when a transform first needs it.
        if isinstance(error, DRIVER_ERRORS) or type(error).__name__ == "CuFFTError":
            raise DeviceError(
                f"The GPU {self.name} failed ({error}). Run `gpusources doctor`, or give --device cpu."
            ) from error

    def free_memory(self) -> float | None:
        with self:
            free, total = cupy.cuda.runtime.memGetInfo()
            return min(free + cupy.get_default_memory_pool().free_bytes(), total / self._sharers)

    def constant(self, table: np.ndarray) -> Array:
        if id(table) not in self._constants:  # the table is kept too, so that no other gets its id
            self._constants[id(table)] = table, self.upload(table)
        return self._constants[id(table)][1]

    def download(self, array: Array) -> np.ndarray:
        return cupy.asnumpy(array)

    def fill(self, image: Array, valid: Array, mirror: bool) -> Array:
        nearest_row, filled = cupy.empty(image.shape, np.int32), cupy.empty(image.shape, np.float32)
        self._run.items("nearest_rows", image.shape[1], valid, *image.shape, nearest_row)
        self._run.pixels("fill", image.shape, image, valid, nearest_row, *image.shape, int(mirror), filled)
        return filled

    def as_bytes(self, image: Array) -> Array:
        return cupy.minimum(image, 255).astype(np.uint8)

    def enlarge(self, image: Array, step: int, shape: Shape, first: Point = (0, 0)) -> Array:
        enlarged, place = cupy.empty(shape, np.float32), (float(first[0]), float(first[1]), step)
        self._run.pixels("enlarge", shape, image, *image.shape, *place, *shape, enlarged)
        return enlarged

    def cell_means(
        self, image: Array, step: int, start: tuple[int, int], shape: Shape, offset: float, unit: float
    ) -> tuple[Array, Array]:
        means, valid = cupy.empty(shape, np.float32), cupy.empty(shape, bool)
        levels = float(offset), float(unit)
        self._run.pixels("cell_means", shape, image, *image.shape, step, *start, *levels, *shape, means, valid)
        return means, valid

    def restore(self, image: Array, valid: Array, offset: float, unit: float) -> Array:
        restored = cupy.empty(image.shape, np.float32)
        self._run.items("restore", image.size, image, valid, image.size, float(offset), float(unit), restored)
        return restored

    def spline(self, image: Array) -> Array:
        filtered, coefficients = cupy.empty(image.shape, np.float32), cupy.empty(image.shape, np.float32)
        self._run.pixels("spline_filter", image.shape, image, *image.shape, 1, 0, filtered)
        self._run.pixels("spline_filter", image.shape, filtered, *image.shape, 0, 1, coefficients)
        return coefficients

    def resample(
        self, coefficients: Array, valid: Array, mesh: Mesh, shape: Shape, samples: int
    ) -> tuple[Array, Array]:
        values, covered = cupy.empty(shape, np.float32), cupy.empty(shape, bool)
        source = coefficients, valid, *coefficients.shape
        place = self.upload(mesh.nodes), *mesh.nodes.shape[1:], *map(float, (*mesh.origin, mesh.scale))
        self._run.pixels("resample", shape, *source, *place, samples, *shape, values, covered)
        return values, covered

    def spectrum(self, image: Array, padded: Shape, mirror: bool) -> Spectrum:
        if self._borrowed:  # the cap grows with the images, and never evicts a plan that is already there
            plans, needed = cupy.fft.config.get_plan_cache(), max(PLAN_IMAGES * 4 * math.prod(padded), LEAST_PLAN_BYTES)
            plans.set_size(max(plans.get_size(), MOST_PLANS))
            plans.set_memsize(max(plans.get_memsize(), plans.get_curr_memsize(), needed))
        rows, columns = map(self.upload, padding(image.shape, padded, mirror))
        modes = fft.rfft2(cupy.take(cupy.take(image, columns, axis=1), rows, axis=0))
        return Spectrum(cupy.ascontiguousarray(modes), image.shape, padded, mirror)

    def band_pass(self, spectrum: Spectrum, fine: float, coarse: float, step: int, first: Point, shape: Shape) -> Array:
        rows, columns = filter_factors(spectrum.padded, fine, coarse, step)
        modes = cupy.empty((rows.shape[1], columns.shape[1]), np.complex64)
        factors = map(self.upload, (rows, columns, *shift_factors(spectrum.padded, step, first)))
        self._run.pixels(
            "band_filter", modes.shape, spectrum.modes, *spectrum.modes.shape, *factors, *modes.shape, modes
        )
        height, width = shape
        return cupy.ascontiguousarray(
            fft.irfft2(modes, s=thinned(spectrum.padded, step), overwrite_x=True)[:height, :width]
        )

    def histogram(self, image: Array, valid: Array) -> Array:
        counts = cupy.zeros((2, HISTOGRAM_BINS), np.uint32)
        # Each block clears and adds a whole histogram, so each thread gets many pixels.
        self._run.items("histogram", -(-image.size // 128), image, valid, image.size, counts)
        return counts

    def histograms(self, images: Sequence[Array], valids: Sequence[Array]) -> np.ndarray:
        return super().histograms(images, valids).astype(np.int64)

    def clean(self, image: Array, valid: Array, threshold: float, smallest: int) -> Array:
        above, cleaned = cupy.empty(image.shape, bool), cupy.empty(image.shape, np.float32)
        self._run.items("above_threshold", image.size, image, valid, image.size, float(threshold), above)
        labels, count = label(above, return_num=True, connectivity=1)  # a sync, for the count
        areas = cupy.zeros(int(count) + 1, np.uint32)
        self._run.items("cluster_areas", image.size, labels, image.size, areas)
        self._run.items("keep_clusters", image.size, image, labels, areas, image.size, smallest, cleaned)
        return cleaned

    def combine(
        self, images: Sequence[Array], valids: Sequence[Array], shares: Sequence[Share]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        size = images[0].size
        sums, seen = cupy.zeros((2, size), np.float32), cupy.zeros(size, bool)
        for image, valid, share in zip(images, valids, shares, strict=True):
            clean = self.clean(image, valid, share.threshold, share.smallest)
            factors = map(float, (share.threshold, share.gain, share.weight))
            self._run.items("combine", size, clean, size, *factors, sums, seen)
        index = cupy.flatnonzero(seen)  # a sync, for the length
        combined, weighted = self.download(cupy.take(sums, index, axis=1))
        return self.download(index), combined, weighted

    def sample(self, images: Sequence[Array], x: np.ndarray, y: np.ndarray) -> np.ndarray:
        positions, values = self.upload(np.array([x, y], float)), cupy.empty((len(images), len(x)), float)
        for number, given in enumerate(images):
            image = given.astype(np.float32) if given.dtype == bool else given
            self._run.items("sample", len(x), image, *image.shape, positions, len(x), values[number])
        return self.download(values)

    def peak_table(self, room: int) -> PeakTable:
        patches = cupy.empty((room, ANGLES, RAY_VALUES), np.float32)
        return PeakTable(cupy.zeros(MOST_SCALES, np.uint32), cupy.empty((room, PEAK_COLUMNS), float), patches)

    def add_peaks(
        self, table: PeakTable, single: Array, valid: Array, context: Array, noise: Array, search: PeakSearch
    ) -> None:
        room, pattern = table.rows.shape[0], (self.constant(PATTERN), search.xx, search.xy, search.yy)
        limits, into = (noise, *noise.shape[1:], *search[6:]), (table.scales, room, table.counts, table.rows)
        self._run.pixels("find_peaks", single.shape, single, valid, *single.shape, *pattern, *limits, *into)
        images, place = (single, *single.shape, context, *context.shape), (search.ratio, search.left, search.top)
        self._run.items("cut_patches", room, *images, *pattern, *place, *into, table.patches, threads=WARP)
        table.scales += 1

    def peaks_of(self, table: PeakTable) -> tuple[np.ndarray, Array] | None:
        count = int(self.download(table.counts).sum())
        if count > table.rows.shape[0]:
            return None
        return self.download(table.rows[:count]), table.patches[:count]

    def local_sigmas(self, image: Array, valid: Array, zone: Zone, pixels: np.ndarray) -> np.ndarray:
        rows, count = cupy.empty((len(pixels), 2), float), len(pixels)
        where = self.upload(zone.offsets), float(zone.softness), float(zone.normal), self.upload(pixels), count
        self._run.items("local_sigmas", count, image, valid, *image.shape, *where, rows, threads=WARP)
        return self.download(rows)

    def opening(self, image: Array, segments: np.ndarray) -> Array:
        (eroded, opened), table = (cupy.empty(image.shape, np.float32) for _ in range(2)), self.upload(segments)
        for number, segment in enumerate(segments):
            for source, target, raised in ((image, eroded, 0), (eroded, opened, number)):
                self._run.pixels(
                    "least_along", image.shape, source, *image.shape, table[number], len(segment), raised, target
                )
        return opened

    def crests(self, image: Array, valid: Array) -> Array:
        marked = cupy.zeros(image.shape, np.float32)
        self._run.pixels("crests", image.shape, image, valid, *image.shape, marked)
        return marked

    def cut_stamps(self, image: Array, valid: Array, lattices: np.ndarray) -> np.ndarray:
        count = len(lattices)
        values = cupy.empty((count, SAMPLES), np.float32)
        self._run.items(
            "cut_stamps", count, image, valid, *image.shape, self.upload(lattices), count, values, threads=SAMPLES
        )
        return self.download(values)

    def _stamp_terms(
        self, stamps: Stamps, models: np.ndarray, rows: np.ndarray, terms: int
    ) -> Iterator[tuple[slice, Array, Array]]:
        """Parts of the `rows`: their range, their numbers on the device, and their terms."""
        tables = self.upload(models), self.constant(PROFILE)
        for first in range(0, len(rows), STAMPS_AT_ONCE):
            some = slice(first, min(first + STAMPS_AT_ONCE, len(rows)))
            numbers, count = self.upload(rows[some]), some.stop - first
            made = cupy.empty((count, terms, SAMPLES), np.float32)
            self._run.items("stamp_terms", count, *stamps, *tables, numbers, count, terms, made, threads=SAMPLES)
            yield some, numbers, made

    def stamp_misfits(self, stamps: Stamps, models: np.ndarray, whiteners: Array) -> np.ndarray:
        rows, kinds = np.arange(stamps.values.shape[0], dtype=np.int32), whiteners.shape[0]
        sums = cupy.empty((len(rows), kinds), np.float32)
        for some, _, residuals in self._stamp_terms(stamps, models, rows, 1):
            count = residuals.shape[0]
            self._run.items("misfits", count, residuals, count, whiteners, kinds, sums[some], threads=kinds)
        return self.download(sums)

    def stamp_products(
        self, stamps: Stamps, models: np.ndarray, precisions: Array, weights: Array, rows: np.ndarray, terms: int
    ) -> np.ndarray:
        sums = cupy.empty((len(rows), terms, terms), np.float32)
        for some, numbers, made in self._stamp_terms(stamps, models, rows, terms):
            weighted, count = cupy.empty(made.shape, np.float32), made.shape[0]
            weighting = precisions, weights, precisions.shape[0], numbers
            self._run.items("weigh_terms", count, made, terms, *weighting, count, weighted, threads=SAMPLES)
            self._run.items("products", count, made, weighted, count, terms, sums[some], threads=terms * terms)
        return self.download(sums)

    def paint(self, shape: Shape, ellipses: np.ndarray) -> Array:
        image, lists = cupy.zeros(shape, np.float32), _tile_lists(shape, ellipses)
        count, table = len(lists[0]), cupy.empty((len(ellipses), 12), np.float32)
        self._run.items("localise", len(ellipses), self.upload(ellipses), len(ellipses), table)
        self._run.items("paint", count, table, *map(self.upload, lists), count, *shape, image, threads=BLOCK)
        return image

    def background(self, image: Array, valid: Array, covered: Array) -> Array:
        total, weight = cupy.zeros(image.shape, np.float32), cupy.zeros(image.shape, np.float32)
        for direction in DIRECTIONS:
            self._run.pixels(
                "interpolate_runs", image.shape, image, valid, covered, *image.shape, *direction, total, weight
            )
        self._run.items("finish_background", image.size, image, weight, image.size, total)
        return total

    def _per_source(
        self, kernel: str, images: tuple[Array, ...], ellipses: np.ndarray, each: tuple[int, ...], threads: int
    ) -> np.ndarray:
        count = len(ellipses)
        sums = cupy.empty((count, *each), float)
        self._run.items(kernel, count, *images, *images[0].shape, self.upload(ellipses), count, sums, threads=threads)
        return self.download(sums)

    def deblend(self, image: Array, valid: Array, total: Array, ellipses: np.ndarray) -> np.ndarray:
        return self._per_source("deblend", (image, valid, total), ellipses, (7,), BLOCK)

    def ring_sums(self, image: Array, usable: Array, ellipses: np.ndarray) -> np.ndarray:
        return self._per_source("ring_sums", (image, usable), ellipses, (4,), WARP)

    def median_deviation(self, image: Array, valid: Array, step: int) -> Array:
        deviation, median = cupy.empty(image.shape, np.float32), cupy.empty(thinned(image.shape, step), np.float32)
        self._run.pixels("deviation", image.shape, image, *image.shape, deviation)
        self._run.items(
            "sampled_median", median.size, deviation, valid, *image.shape, step, *median.shape, median, threads=WARP
        )
        return median

    def fit_dust(self, images: Sequence[Array], bands: np.ndarray) -> tuple[Array, Array]:
        coldness, column = (cupy.empty(images[0].shape, np.float32) for _ in range(2))
        table = self.upload(bands.astype(np.float32))
        self._run.items("fit_dust", column.size, cupy.stack(images), column.size, table, len(bands), coldness, column)
        return coldness, column

    def dust_column(self, image: Array, coldness: Array, c: float, gain: float) -> Array:
        column = cupy.empty(image.shape, np.float32)
        self._run.items("dust_column", image.size, image, coldness, image.size, c, gain, column)
        return column


def _tile_lists(shape: Shape, ellipses: np.ndarray) -> list[np.ndarray]:
    """The tiles that any ellipse's box touches, where each one's members start, and the members in rising order."""
    a, b, c = ellipses[:, 6:9].T
    reach, tiles = np.sqrt(np.c_[c, a] / (a * c - b * b)[:, None]), np.array(thinned(shape, TILE)[::-1])
    first = np.clip((ellipses[:, :2] - reach) // TILE, 0, tiles).astype(int)
    span = np.clip((ellipses[:, :2] + reach) // TILE + 1, 0, tiles).astype(int) - first
    counts = span.prod(axis=1)
    member = np.repeat(np.arange(len(ellipses)), counts)
    down, across = np.divmod(np.arange(len(member)) - (np.cumsum(counts) - counts)[member], span[member, 0])
    tile = (first[member, 1] + down) * tiles[0] + first[member, 0] + across
    order = np.argsort(tile, kind="stable")
    touched, starts = np.unique(tile[order], return_index=True)
    return [part.astype(np.int32) for part in (touched, np.r_[starts, len(order)], member[order])]
