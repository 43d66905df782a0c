"""Single scales on the CPU: by FFT, or for narrow Gaussians by direct convolution, which is several times quicker."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from gpusources.backends.arrays import steepness
from gpusources.backends.cpu import images, scales
from gpusources.backends.cpu.buffers import Buffers
from gpusources.backends.protocol import Point, Shape
from gpusources.backends.protocol.images import NEGLIGIBLE, Spectrum
from gpusources.sky.constants import FWHM_PER_SIGMA

#: FWHM in pixels. A narrower Gaussian's samples do not have its transform, and a wider one is sooner applied by FFT.
NARROWEST_DIRECT, WIDEST_DIRECT = 3.5, 10.0
REACH = 5.3  # sigmas, beyond which lies under 1e-7 of a Gaussian
MOST_KEPT = 12_000_000  # pixels: a larger image is not kept for that, as memory then counts more
STRIP = 32  # rows that are transformed at a time, so that they stay in the cache


class Workshop(NamedTuple):
    """What the backend lends to a transform."""

    split: Callable[..., Any]  # runs a loop over parts of a range
    threads: int
    buffers: Buffers


def forward(shop: Workshop, image: np.ndarray, padded: Shape, mirror: bool) -> Spectrum:
    """Return the spectrum of a padded image. The padded image itself is never held whole."""
    rows, columns = padding((image.shape[0], image.shape[1]), padded, mirror)
    modes = shop.buffers.empty((padded[0], padded[1] // 2 + 1), np.complex64)
    shop.split(_forward_rows, len(image), image, columns.astype(np.uint32), modes, each=padded[1])
    modes[len(image) :] = modes[rows[len(image) :]]
    modes = fft.fft(modes, axis=0, workers=shop.threads, overwrite_x=True)
    return Spectrum(modes, (image.shape[0], image.shape[1]), padded, mirror, image if image.size <= MOST_KEPT else None)


def _forward_rows(start: int, stop: int, image: np.ndarray, columns: np.ndarray, modes: np.ndarray) -> None:
    """Put the transforms of a range of padded rows. Strips start on fixed rows for any thread count."""
    strip = np.empty((STRIP, len(columns)), np.float32)
    for top in range(-(-start // STRIP) * STRIP, stop, STRIP):
        rows = image[top : top + STRIP]
        images.gather_columns(rows, columns, strip)
        modes[top : top + len(rows)] = fft.rfft(strip[: len(rows)], axis=1)


def is_direct(spectrum: Spectrum, fine: float, coarse: float, step: int, first: Point, shape: Shape) -> bool:
    """Return whether a single scale lies on the image's own pixels, and its Gaussians suit a direct convolution."""
    widths = [fwhm for fwhm in (fine, coarse) if fwhm not in (0, math.inf)]
    on_pixels = step == 1 and not any(first) and shape == spectrum.shape
    return (
        spectrum.image is not None and on_pixels and all(NARROWEST_DIRECT <= fwhm <= WIDEST_DIRECT for fwhm in widths)
    )


def by_convolution(shop: Workshop, spectrum: Spectrum, fine: float, coarse: float) -> np.ndarray:
    """Return a single scale for which `is_direct` holds."""
    widest = coarse if math.isfinite(coarse) else fine
    reach = 2 * math.ceil(REACH * widest / FWHM_PER_SIGMA / 2)
    halves = np.zeros((2, reach + 1))
    for half, fwhm in zip(halves, (fine, coarse), strict=True):
        if math.isfinite(fwhm):
            half[:] = np.exp2(-np.minimum(4 * (np.arange(reach + 1) / (fwhm or 1e-9)) ** 2, 60))
            half /= 2 * half.sum() - half[0]
    mode: Any = "symmetric" if spectrum.mirror else "edge"
    rows, columns = (np.pad(np.arange(length), reach, mode) for length in spectrum.shape)
    single = shop.buffers.empty(spectrum.shape)
    kernels = rows, columns, halves.astype(np.float32)
    shop.split(scales.convolve_pair, len(single), spectrum.image, *kernels, single, each=single.shape[1])
    return single


def by_transform(
    shop: Workshop, spectrum: Spectrum, fine: float, coarse: float, step: int, first: Point, shape: Shape
) -> np.ndarray:
    """Return any single scale, by one inverse FFT of the modes that its grid holds."""
    rows, columns = filter_factors(spectrum.padded, fine, coarse, step)
    phases = shift_factors(spectrum.padded, step, first)
    modes = shop.buffers.empty((rows.shape[1], columns.shape[1]), np.complex64)
    shop.split(scales.band_filter, len(modes), spectrum.modes, rows, columns, *phases, modes, each=modes.shape[1])
    # Columns that the filter empties, and rows of the padding, need no transform.
    passed = modes[:, : np.count_nonzero(columns[0])]
    transformed = fft.ifft(passed, axis=0, workers=shop.threads, overwrite_x=True)
    if not np.shares_memory(transformed, modes):
        passed[:] = transformed
    single = shop.buffers.empty(shape)
    shop.split(_inverse_rows, shape[0], modes, spectrum.padded[1] // step, single, each=2 * shape[1])
    return single


def _inverse_rows(start: int, stop: int, modes: np.ndarray, length: int, image: np.ndarray) -> None:
    """Put the inverse transforms of a range of rows. Strips start on fixed rows for any thread count."""
    for top in range(-(-start // STRIP) * STRIP, stop, STRIP):
        rows = image[top : top + STRIP]
        rows[:] = fft.irfft(modes[top : top + len(rows)], length, axis=1)[:, : rows.shape[1]]


def padding(shape: Shape, padded: Shape, mirror: bool) -> list[np.ndarray]:
    """Return the rows and the columns that make a padded, periodic image.

    Pixel (0, 0) stays first: coarse grids start on it.
    """
    indices = []
    for size, length in zip(shape, padded, strict=True):
        before = (length - size) // 2
        index = np.pad(np.arange(size), (before, length - size - before), "symmetric" if mirror else "edge")
        indices.append(np.roll(index, -before))
    return indices


def filter_factors(padded: Shape, fine: float, coarse: float, step: int) -> tuple[np.ndarray, np.ndarray]:
    """Return separable factors of a difference of Gaussians on the modes that a grid thinned by `step` keeps.

    They are (2, rows) and (2, columns) in float64: the gain is rows[0] x columns[0] - rows[1] x columns[1]. It includes
    the factor 1 / step^2 of the smaller inverse transform.
    """
    rows, columns = (
        np.array([_gains(length, step, real, fwhm) for fwhm in (fine, coarse)])
        for length, real in zip(padded, (False, True), strict=True)
    )
    return rows, columns


@lru_cache(maxsize=64)
def _gains(length: int, step: int, real: bool, fwhm: float) -> np.ndarray:
    """Return one Gaussian's gains along one axis, over `step`."""
    frequency = (np.fft.rfftfreq if real else np.fft.fftfreq)(length // step, step)
    if not math.isfinite(fwhm):
        return np.zeros(len(frequency))
    gains = np.exp(-steepness(fwhm) * frequency**2)
    return np.where(gains > NEGLIGIBLE, gains, 0) / step


@lru_cache(maxsize=64)
def shift_factors(padded: Shape, step: int, first: Point) -> list[np.ndarray]:
    """Return the phases, by row and by column of those modes, that make the grid start at `first`.

    On a grid that is thinned or shifted the highest modes have no opposite ones, so they are left out. The inverse real
    transform is defined only for what is then left, which is Hermitian.
    """
    frequencies = np.fft.fftfreq(padded[0] // step, step), np.fft.rfftfreq(padded[1] // step, step)
    factors = []
    for frequency, shift in zip(frequencies, first[::-1], strict=True):
        kept = (abs(frequency) * step < 0.5 - 1e-9) | (step == 1 and shift == 0)
        factors.append((np.exp(2j * np.pi * frequency * shift) * kept).astype(np.complex64))
    return factors
