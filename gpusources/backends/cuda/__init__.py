"""The CUDA backend: CuPy, cuFFT, cuCIM and the raw kernels.

Every sync with the host is a `download`, or has a comment.
"""

import math
from collections.abc import Sequence

import cupy
import numpy as np
from cucim.skimage.measure import label
from cupyx.scipy import fft

from gpusources.backends.arrays import ArrayOperations, filter_factors, padding, thinned
from gpusources.backends.cuda.launch import BLOCK, TILE, Launcher
from gpusources.backends.protocol import DIRECTIONS, FIT_TERMS, HISTOGRAM_BINS, Array, Cells, Shape, Spectrum

WARP = 32
MOST_PLANS = 32
PLAN_IMAGES = 8  # the work areas of the cached FFT plans may take as much as this many padded images
LEAST_PLAN_BYTES = 64 << 20
FIRST_PEAK_ROWS = 4096


class CudaBackend(ArrayOperations):
    """See `Backend` for what each operation does. Use it from the thread that made it."""

    xp = cupy

    def __init__(self, index: int) -> None:
        count = cupy.cuda.runtime.getDeviceCount()
        if index >= count:
            raise RuntimeError(f"there is no GPU {index}: this machine shows {count}")
        cupy.cuda.Device(index).use()
        properties = cupy.cuda.runtime.getDeviceProperties(index)
        self.name = f"cuda:{index} ({properties['name'].decode()})"
        self._run = Launcher(properties["multiProcessorCount"])
        self._plan_bytes = 0
        # Use each library once, so that a broken one fails here and `auto` can fall back.
        image = self.band_pass(self.spectrum(cupy.ones((32, 32), np.float32), (32, 32), False), 1.0, math.inf, 1)
        self.download(self.clean(image, image > 0, 0.5, 1))

    def free_memory(self) -> float | None:
        return cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()

    def download(self, array: Array) -> np.ndarray:
        return cupy.asnumpy(array)

    def fill(self, image: Array, valid: Array, mirror: bool) -> Array:
        nearest_row, filled = cupy.empty(image.shape, np.int32), cupy.empty(image.shape, np.float32)
        self._run.items("nearest_rows", image.shape[1], valid, *image.shape, nearest_row)
        self._run.pixels("fill", image.shape, image, valid, nearest_row, *image.shape, int(mirror), filled)
        return filled

    def spectrum(self, image: Array, padded: Shape, mirror: bool) -> Spectrum:
        if (needed := max(PLAN_IMAGES * 4 * math.prod(padded), LEAST_PLAN_BYTES)) > self._plan_bytes:
            plans, self._plan_bytes = cupy.fft.config.get_plan_cache(), needed
            plans.set_size(MOST_PLANS)
            plans.set_memsize(needed)
        rows, columns = map(self.upload, padding(image.shape, padded, mirror))
        modes = fft.rfft2(cupy.take(cupy.take(image, columns, axis=1), rows, axis=0))
        return Spectrum(cupy.ascontiguousarray(modes), image.shape, padded)

    def band_pass(self, spectrum: Spectrum, fine: float, coarse: float, step: int) -> Array:
        rows, columns = filter_factors(spectrum.padded, fine, coarse, step)
        modes = cupy.empty((rows.shape[1], columns.shape[1]), np.complex64)
        factors = self.upload(rows), self.upload(columns)
        self._run.pixels(
            "band_filter", modes.shape, spectrum.modes, *spectrum.modes.shape, *factors, *modes.shape, modes
        )
        height, width = thinned(spectrum.shape, step)
        return cupy.ascontiguousarray(
            fft.irfft2(modes, s=thinned(spectrum.padded, step), overwrite_x=True)[:height, :width]
        )

    def histograms(self, images: Sequence[Array], valids: Sequence[Array]) -> np.ndarray:
        counts = cupy.zeros((len(images), 2, HISTOGRAM_BINS), np.uint32)
        for number, (image, valid) in enumerate(zip(images, valids, strict=True)):
            # Each block clears and adds a whole histogram, so each thread gets many pixels.
            self._run.items("histogram", -(-image.size // 128), image, valid, image.size, counts[number])
        return self.download(counts).astype(np.int64)

    def clean(self, image: Array, valid: Array, threshold: float, smallest: int) -> Array:
        above, cleaned = cupy.empty(image.shape, bool), cupy.empty(image.shape, np.float32)
        self._run.items("above_threshold", image.size, image, valid, image.size, float(threshold), above)
        labels, count = label(above, return_num=True, connectivity=1)  # a sync, for the count
        areas = cupy.zeros(int(count) + 1, np.uint32)
        self._run.items("cluster_areas", image.size, labels, image.size, areas)
        self._run.items("keep_clusters", image.size, image, labels, areas, image.size, smallest, cleaned)
        return cleaned

    def combine(self, cleans: Sequence[Array], factors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        size = cleans[0].size
        sums, seen = cupy.zeros((2, size), np.float32), cupy.zeros(size, bool)
        for clean, row in zip(cleans, factors.tolist(), strict=True):
            self._run.items("combine", size, clean, size, *row, sums, seen)
        index = cupy.flatnonzero(seen)  # a sync, for the length
        combined, weighted = self.download(cupy.take(sums, index, axis=1))
        return self.download(index), combined, weighted

    def sample(self, images: Sequence[Array], x: np.ndarray, y: np.ndarray) -> np.ndarray:
        positions, values = self.upload(np.array([x, y], float)), cupy.empty((len(images), len(x)), float)
        for number, image in enumerate(images):
            self._run.items("sample", len(x), image, *image.shape, positions, len(x), values[number])
        return self.download(values)

    def cell_power(self, image: Array, valid: Array, cells: Cells) -> Array:
        shape = cells.cover(image.shape)
        power = cupy.empty((2, *shape), np.float32)
        self._run.items("cell_power", math.prod(shape), image, valid, *image.shape, *cells, *shape, power, threads=WARP)
        return power

    def local_sigma(self, power: Array, least: float, floor: float) -> tuple[Array, Array]:
        rms, local, quiet = (cupy.empty(power.shape[1:], np.float32) for _ in range(3))
        self._run.items("cell_rms", rms.size, power, rms.size, float(least), float(floor), rms)
        self._run.pixels("local_sigma", rms.shape, rms, *rms.shape, local, quiet)
        return local, quiet

    def peaks(self, image: Array, valid: Array, sigma: Array, cells: Cells, radius: float, cut: float) -> np.ndarray:
        arguments = image, valid, *image.shape, sigma, *sigma.shape, *cells, float(radius), float(cut)
        count, capacity = FIRST_PEAK_ROWS, 0
        while count > capacity:
            capacity, found, rows = count, cupy.zeros(1, np.uint32), cupy.empty((count, 6), float)
            self._run.pixels("peaks", image.shape, *arguments, capacity, found, rows)
            count = int(self.download(found)[0])
        rows = self.download(rows[:count])
        return rows[np.argsort(rows[:, 5]), :5]

    def paint(self, shape: Shape, ellipses: np.ndarray) -> Array:
        image, lists = cupy.zeros(shape, np.float32), _tile_lists(shape, ellipses)
        count = len(lists[0])
        self._run.items(
            "paint", count, self.upload(ellipses), *map(self.upload, lists), count, *shape, image, threads=BLOCK
        )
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

    def fit_sums(self, image: Array, valid: Array, model: Array, ellipses: np.ndarray) -> np.ndarray:
        return self._per_source("fit_sums", (image, valid, model), ellipses, (FIT_TERMS, FIT_TERMS), BLOCK)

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
