"""The peaks of a single scale, and the terms of their score."""

from dataclasses import dataclass

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.method import ellipses
from gpusources.method.data import Plane, Rows
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.scales import SingleScale
from gpusources.method.default.sigmas import SigmaMap

RING = np.exp(2j * np.pi * np.arange(16) / 16)
MOAT_REACH = 2.5  # FWHM of a peak, with its width: how far off its negative ring can shape another peak


@dataclass
class Peaks(Rows):
    """Heights and sigmas are in the plane's normalised unit."""

    height: np.ndarray  # h
    width: np.ndarray  # w: the resolution of its single scale
    beam: np.ndarray
    warm: np.ndarray  # its band shows heat more than mass
    whole: np.ndarray  # the sigma of its scale in the whole map,
    noise: np.ndarray  # and that of the finest scale round it, times beam / w
    drop: np.ndarray  # P: the least drop to the mean of two opposite points at w / 2, over h, with `_moats` filled in
    ridge: np.ndarray  # M: the highest level that it keeps in some direction, at w and at 2 w, over h
    size: np.ndarray  # the FWHM, without the beam, of a Gaussian that falls as it does


def find_peaks(
    backend: Backend, plane: Plane, single: SingleScale, whole: float, noise: SigmaMap, parameters: DefaultParameters
) -> Peaks:
    """The local maxima that stand above the noise and the `whole` map's sigma, and fall to all sides."""
    width = single.scale.width
    least = max(whole, parameters.least_height * noise.least * plane.beam / width)
    column, row, height = backend.maxima(single.image, single.valid, least).T
    x, y = single.to_plane(column, row)
    local_noise = noise.at(x, y) * plane.beam / width
    high = height > parameters.least_height * local_noise
    x, y, height, local_noise = x[high], y[high], height[high], local_noise[high]

    centres = (column + 1j * row)[high]
    points = centres[:, None, None] + np.outer([0.5, 1.0, 2.0], RING) * width / single.scale.step
    values = backend.sample([single.image], points.real.ravel(), points.imag.ravel()).reshape(points.shape)
    inner, *outer = (values / height[:, None, None]).transpose(1, 0, 2)
    size = _size_in_widths(inner.mean(axis=1))
    round_part = height * np.maximum(_drop(inner), 0) / np.maximum(1 - inner.mean(axis=1), 1e-9)
    moats = _moats(np.c_[centres, points[:, 0]], round_part, np.hypot(size, 1) * width / single.scale.step)
    drop = _drop((values[:, 0] + moats[:, 1:]) / (height + moats[:, 0])[:, None])
    kept = drop > parameters.least_drop
    kept[kept] = _has_data(backend, plane, single, points[kept, 0])

    each = np.ones(kept.sum())
    return Peaks(
        x=x[kept],
        y=y[kept],
        height=height[kept],
        width=width * each,
        beam=plane.beam * each,
        warm=plane.warm * each,
        whole=whole * each,
        noise=local_noise[kept],
        drop=drop[kept],
        ridge=np.minimum(*outer)[kept].max(axis=1),
        size=width * size[kept],
    )


def _drop(rings: np.ndarray) -> np.ndarray:
    return 1 - rings.reshape(-1, 2, len(RING) // 2).mean(axis=1).max(axis=1)


def _moats(points: np.ndarray, height: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
    """How far the negative rings of higher peaks lower each peak's complex `points`, of which the first is its centre.

    Left in, the ring of a core would cut its filament, and make a peak of the next stretch.
    """
    x, y = points[:, 0].real, points[:, 0].imag
    host, k = ellipses.pairs_within(x, y, MOAT_REACH * fwhm, x, y)
    host, k = host[height[host] > height[k]], k[height[host] > height[k]]
    u = 4 * np.log(2) * (abs(points[k] - points[host, :1]) / fwhm[host, None]) ** 2
    depth = np.zeros(points.shape)
    np.add.at(depth, k, height[host, None] * np.maximum(u - 1, 0) * np.exp(-u))
    return depth


def _has_data(backend: Backend, plane: Plane, single: SingleScale, rings: np.ndarray) -> np.ndarray:
    """All round each ring."""
    rows, columns = single.image.shape
    known = (abs(rings.real - (columns - 1) / 2) < columns / 2) & (abs(rings.imag - (rows - 1) / 2) < rows / 2)
    if not plane.complete:
        mask = single.valid.astype(np.float32)
        known &= backend.sample([mask], rings.real.ravel(), rings.imag.ravel()).reshape(rings.shape) > 0.5
    return known.all(axis=1)


def _size_in_widths(level: np.ndarray) -> np.ndarray:
    """From the mean at half a width, over the height.

    In a single scale a Gaussian is (1 - u) exp(-u), where u is ln 2 at half of its FWHM and w added in quadrature.
    """
    u = np.linspace(np.log(2), 0.1, 40)
    return np.sqrt(np.log(2) / np.interp(level, (1 - u) * np.exp(-u), u) - 1)
