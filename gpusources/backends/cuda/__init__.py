"""The CUDA backend: CuPy, cuFFT and the raw kernels. The host queues work ahead, and waits only in `transfers`."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import cupy
import numpy as np
from cupyx.scipy import fft

from gpusources.backends import network
from gpusources.backends.arrays import steepness, thinned
from gpusources.backends.cuda.fits import CudaFits
from gpusources.backends.cuda.launch import BLOCK, TILE, Launcher
from gpusources.backends.protocol import Array, Later, Point, Shape
from gpusources.backends.protocol.cleaning import Share
from gpusources.backends.protocol.footprints import DIRECTIONS
from gpusources.backends.protocol.images import HISTOGRAM_BINS, Spectrum
from gpusources.backends.protocol.peaks import (
    ANGLES,
    MOST_SCALES,
    PATTERN,
    PEAK_COLUMNS,
    RAY_VALUES,
    PeakSearch,
    Sigmas,
    Zone,
)
from gpusources.backends.protocol.resampling import Mesh
from gpusources.errors import DeviceError

DRIVER_ERRORS = cupy.cuda.runtime.CUDARuntimeError, cupy.cuda.driver.CUDADriverError
WARP = 32
MOST_PLANS = 128  # tiles at a field's edges have shapes of their own
PLAN_IMAGES = 8  # the work areas of the cached FFT plans may take as much as this many padded images
LEAST_PLAN_BYTES = 64 << 20
HISTOGRAM_PIXELS = 32  # for each thread: as many as the bins that it clears and adds
#: The first guess of how many pixels a combined scale has: so many, and this share of the image.
LEAST_COMBINED, COMBINED_SHARE = 65536, 8


@dataclass
class PeakTable:
    """The peaks of an image's scales so far, on the device."""

    counts: Array  # by scale
    rows: Array
    patches: Array
    scales: int = 0


class CudaBackend(CudaFits):
    """See `Backend` for what each operation does. Use it from the thread that made it."""

    peaks_at_once = network.DEVICE_BATCH

    def __init__(self, index: int, sharers: int = 1) -> None:
        super().__init__()
        count = cupy.cuda.runtime.getDeviceCount()
        if index >= count:
            raise RuntimeError(f"there is no GPU {index}: this machine shows {count}")
        properties = cupy.cuda.runtime.getDeviceProperties(index)
        self.name, self._index, self._sharers = f"cuda:{index} ({properties['name'].decode()})", index, sharers
        if properties["major"] * 10 + properties["minor"] < 75 and cupy.cuda.nvrtc.getVersion()[0] >= 13:
            raise RuntimeError(f"CUDA 13 cannot compile for the {self.name}: install gpusources with the extra cuda12")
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
                self._constants.clear()
                self._questions.clear()
                plans = cupy.fft.config.get_plan_cache()
                plans.set_size(size)
                plans.set_memsize(memsize)
                cupy.get_default_memory_pool().free_all_blocks()
                cupy.get_default_pinned_memory_pool().free_all_blocks()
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

    def move_mask(self, mask: Array, first: Point, spacing: float, shape: Shape) -> Array:
        moved = cupy.empty(shape, bool)
        self._run.pixels("move_mask", shape, mask, *mask.shape, *map(float, (*first, spacing)), *shape, moved)
        return moved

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
        place = *self.constants(mesh.nodes), *mesh.nodes.shape[1:], *map(float, (*mesh.origin, mesh.scale))
        self._run.pixels("resample", shape, *source, *place, samples, *shape, values, covered)
        return values, covered

    def spectrum(self, image: Array, padded: Shape, mirror: bool) -> Spectrum:
        if self._borrowed:  # the cap grows with the images, and never evicts a plan that is already there
            plans, needed = cupy.fft.config.get_plan_cache(), max(PLAN_IMAGES * 4 * math.prod(padded), LEAST_PLAN_BYTES)
            plans.set_size(max(plans.get_size(), MOST_PLANS))
            plans.set_memsize(max(plans.get_memsize(), plans.get_curr_memsize(), needed))
        periodic = cupy.empty(padded, np.float32)
        self._run.pixels("pad", padded, image, *image.shape, int(mirror), *padded, periodic)
        modes = fft.rfft2(periodic)
        return Spectrum(cupy.ascontiguousarray(modes), image.shape, padded, mirror)

    def band_pass(self, spectrum: Spectrum, fine: float, coarse: float, step: int, first: Point, shape: Shape) -> Array:
        grid = thinned(spectrum.padded, step)
        modes = cupy.empty((grid[0], grid[1] // 2 + 1), np.complex64)
        factors, widths = cupy.empty((sum(modes.shape), 4), float), map(float, (steepness(fine), steepness(coarse)))
        self._run.items("filter_factors", sum(modes.shape), *grid, step, *widths, *map(float, first), factors)
        self._run.pixels(
            "band_filter", modes.shape, spectrum.modes, *spectrum.modes.shape, factors, *modes.shape, modes
        )
        return cupy.ascontiguousarray(fft.irfft2(modes, s=grid, overwrite_x=True)[: shape[0], : shape[1]])

    def histogram(self, image: Array, valid: Array) -> Later[np.ndarray]:
        counts = cupy.zeros((2, HISTOGRAM_BINS), np.uint32)
        self._run.items("histogram", -(-image.size // HISTOGRAM_PIXELS), image, valid, image.size, counts)
        return self.fetch(counts).then(lambda host: host.astype(np.int64))

    def clean(self, image: Array, valid: Array, threshold: float, smallest: int) -> Array:
        parents, areas = cupy.empty(image.shape, np.int32), cupy.zeros(image.shape, np.uint32)
        cleaned = cupy.empty(image.shape, np.float32)
        self._run.items("above_threshold", image.size, image, valid, image.size, float(threshold), parents)
        self._run.pixels("join_clusters", image.shape, *image.shape, parents)
        self._run.items("cluster_areas", image.size, parents, image.size, areas)
        self._run.items("keep_clusters", image.size, image, parents, areas, image.size, smallest, cleaned)
        return cleaned

    def combine(
        self, images: Sequence[Array], valids: Sequence[Array], shares: Sequence[Share]
    ) -> Later[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        size = images[0].size
        sums, seen = cupy.zeros((2, size), np.float32), cupy.zeros(size, bool)
        for image, valid, share in zip(images, valids, shares, strict=True):
            clean = self.clean(image, valid, share.threshold, share.smallest)
            factors = map(float, (share.threshold, share.gain, share.weight))
            self._run.items("combine", size, clean, size, *factors, sums, seen)
        return self._seen_pixels(sums, seen, min(size, LEAST_COMBINED + size // COMBINED_SHARE))

    def _seen_pixels(self, sums: Array, seen: Array, room: int) -> Later[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Return, for later, the indices and sums of the `seen` pixels. With too little `room`, it asks again."""
        listed = cupy.zeros(1, np.uint32), cupy.empty(room, np.int32), cupy.empty((2, room), np.float32)
        self._run.items("list_seen", seen.size, sums, seen, seen.size, room, *listed)
        answers = [self.fetch(array) for array in listed]

        def in_order() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            (count,), index, values = (answer.get() for answer in answers)
            if count > room:
                return self._seen_pixels(sums, seen, int(count)).get()
            order = np.argsort(index[:count])
            return index[order].astype(np.int64), values[0, order], values[1, order]

        return Later(in_order)

    def sample(self, images: Sequence[Array], x: np.ndarray, y: np.ndarray) -> Later[np.ndarray]:
        def launch(positions: Array) -> Array:
            values = cupy.empty((len(images), len(x)), float)
            for number, given in enumerate(images):
                image = given.astype(np.float32) if given.dtype == bool else given
                self._run.items("sample", len(x), image, *image.shape, positions, len(x), values[number])
            return values

        return self._ask(launch, np.array([x, y], float))

    def peak_table(self, room: int) -> PeakTable:
        patches = cupy.empty((room, ANGLES, RAY_VALUES), np.float32)
        return PeakTable(cupy.zeros(MOST_SCALES, np.uint32), cupy.empty((room, PEAK_COLUMNS), float), patches)

    def add_peaks(
        self, table: PeakTable, single: Array, valid: Array, context: Array, noise: Sigmas, search: PeakSearch
    ) -> None:
        room, pattern = table.rows.shape[0], (*self.constants(PATTERN), search.xx, search.xy, search.yy)
        limits, into = (*noise, *noise.nodes.shape[1:], *search[6:]), (table.scales, room, table.counts, table.rows)
        self._run.pixels("find_peaks", single.shape, single, valid, *single.shape, *pattern, *limits, *into)
        images, place = (single, *single.shape, context, *context.shape), (search.ratio, search.left, search.top)
        self._run.items("cut_patches", room, *images, *pattern, *place, *into, table.patches, threads=WARP)
        table.scales += 1

    def peaks_of(self, table: PeakTable) -> tuple[np.ndarray, Array] | None:
        counts, rows = self.fetch(table.counts), self.fetch(table.rows)
        count = int(counts.get().sum())
        return (rows.get()[:count], table.patches[:count]) if count <= table.rows.shape[0] else None

    def local_sigmas(
        self, image: Array, valid: Array, zone: Zone, first: tuple[int, int], spacing: int, shape: Shape
    ) -> Sigmas:
        made = Sigmas(cupy.empty((2, *shape), np.float32), self.full((1,), math.inf, np.float32))
        where = *self.constants(zone.offsets), float(zone.softness), float(zone.normal), *first, spacing, *shape
        self._run.items("local_sigmas", math.prod(shape), image, valid, *image.shape, *where, *made, threads=WARP)
        return made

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

    def paint(self, shape: Shape, ellipses: np.ndarray, onto: Array = None) -> Array:
        image = cupy.zeros(shape, np.float32) if onto is None else onto.copy()
        lists = _tile_lists(shape, ellipses)
        count, table = len(lists[0]), cupy.empty((len(ellipses), 12), np.float32)
        rows, *lists = self.upload_all([ellipses, *lists])
        self._run.items("localise", len(ellipses), rows, len(ellipses), table)
        self._run.items("paint", count, table, *lists, count, *shape, image, threads=BLOCK)
        return image

    def blend(self, image: Array, other: Array, weight: Array) -> Array:
        return other + (image - other) / (weight + 1)

    def background(self, image: Array, valid: Array, covered: Array) -> Array:
        total, weight = cupy.zeros(image.shape, np.float32), cupy.zeros(image.shape, np.float32)
        for direction in DIRECTIONS:
            self._run.pixels(
                "interpolate_runs", image.shape, image, valid, covered, *image.shape, *direction, total, weight
            )
        self._run.items("finish_background", image.size, image, weight, image.size, total)
        return total

    def _per_source(
        self, kernel: str, images: tuple[Array, ...], ellipses: np.ndarray, columns: int, threads: int
    ) -> Later[np.ndarray]:
        """Return, for later, the rows that a kernel makes of the pixels in each ellipse."""

        def launch(table: Array) -> Array:
            count, sums = len(ellipses), cupy.empty((len(ellipses), columns), float)
            self._run.items(kernel, count, *images, *images[0].shape, table, count, sums, threads=threads)
            return sums

        return self._ask(launch, ellipses)

    def deblend(self, image: Array, valid: Array, total: Array, ellipses: np.ndarray) -> Later[np.ndarray]:
        return self._per_source("deblend", (image, valid, total), ellipses, 7, BLOCK)

    def ring_sums(self, image: Array, usable: Array, ellipses: np.ndarray) -> Later[np.ndarray]:
        return self._per_source("ring_sums", (image, usable), ellipses, 4, WARP)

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
    """Return the tiles that any ellipse's box touches, where each one's members start, and the members in order."""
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
