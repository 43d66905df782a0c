"""The peaks of a single scale, and the terms of their score."""

from dataclasses import dataclass

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.method import ellipses
from gpusources.method.data import Plane, Rows
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.scales import Scale, SingleScale
from gpusources.method.default.sigmas import Fluctuations
from gpusources.method.neighbours import pairs_within

RING = np.exp(2j * np.pi * np.arange(16) / 16)
#: In widths: the radii at which the surroundings of a peak are read. The first gives P and the size, the others M.
RING_RADII = (0.5, 1.0, 2.0)
NEGATIVE_RING_REACH = 2.5  # FWHM of a peak, with its width: how far off its negative ring can shape another peak


@dataclass
class Peaks(Rows):
    """The local maxima of single scales. Heights and sigmas are in the plane's normalised unit, lengths in pixels."""

    height: np.ndarray  # h
    width: np.ndarray  # w: the resolution of its single scale
    beam: np.ndarray
    warm: np.ndarray  # its band shows heat more than mass
    whole: np.ndarray  # the sigma of its scale in the whole map, were all as noisy as this place,
    noise: np.ndarray  # and that of the finest scale round it, times beam / w
    drop: np.ndarray  # P: the least drop to the mean of two opposite points at w / 2, over h, negative rings filled in
    ridge: np.ndarray  # M: the highest level that it keeps in some direction, at w and at 2 w, over h
    size: np.ndarray  # the FWHM, without the beam, of a Gaussian that falls as it does
    cut: np.ndarray  # the data end within half a width of it


def find_peaks(
    backend: Backend, plane: Plane, single: SingleScale, fluctuations: Fluctuations, parameters: DefaultParameters
) -> Peaks:
    """Return the local maxima that stand above the noise and the whole map's sigma, and fall to all sides.

    A peak needs A > 1, B > least_height and P > least_drop. One that an edge cuts also needs B > cut_height, in a scale
    no larger than the beam.

    Parameters
    ----------
    single : SingleScale
        One scale of the `plane`: a float32 image of shape (rows, columns) on its lattice, in the normalised unit.
    fluctuations : Fluctuations
        The sigmas of that scale.

    Returns
    -------
    Peaks
        Arrays of shape (peaks,). Positions and sizes are in pixels of the working grid.
    """
    width, step = single.scale.width, single.lattice.step
    least_whole, least_noise = fluctuations.least()
    lowest = max(least_whole, parameters.least_height * least_noise)
    column, row, height = backend.maxima(single.image, single.valid, lowest).T
    x, y = single.lattice.to_grid(column, row)
    whole, local_noise = fluctuations.at(x, y)
    high = (height > parameters.least_height * local_noise) & (height > whole)
    x, y, height, whole, local_noise = x[high], y[high], height[high], whole[high], local_noise[high]

    # Points are complex numbers, column + i row, by peak, ring and direction.
    centres = (column + 1j * row)[high]
    points = centres[:, None, None] + np.outer(RING_RADII, RING) * width / step
    values = backend.sample([single.image], points.real.ravel(), points.imag.ravel()).reshape(points.shape)
    inner, middle, outer = (values / height[:, None, None]).transpose(1, 0, 2)
    size = _size_in_widths(inner.mean(axis=1))

    # Only the round part of a peak has a negative ring, and not the ridge that it may lie on.
    round_height = height * np.maximum(_drop(inner), 0) / np.maximum(1 - inner.mean(axis=1), 1e-9)
    fwhm = np.hypot(size, 1) * width / step
    lowered = _negative_rings(np.c_[centres, points[:, 0]], round_height, fwhm)
    filled_height = height + lowered[:, 0]
    filled_ring = values[:, 0] + lowered[:, 1:]
    drop = _drop(filled_ring / filled_height[:, None])

    kept = drop > parameters.least_drop
    cut = kept.copy()
    cut[kept] = ~_has_data(backend, plane, single, points[kept, 0])
    is_plain_point = (height > parameters.cut_height * local_noise) & (single.scale.fwhm < 1.001 * plane.beam)
    kept &= ~cut | is_plain_point

    each = np.ones(kept.sum())
    size_squared = size[kept] ** 2 - _excess_of_long_beam(plane, single.scale)
    return Peaks(
        x=x[kept],
        y=y[kept],
        height=height[kept],
        width=width * each,
        beam=plane.beam * each,
        warm=plane.warm * each,
        whole=whole[kept],
        noise=local_noise[kept],
        drop=drop[kept],
        cut=cut[kept],
        ridge=np.minimum(middle, outer)[kept].max(axis=1),
        size=width * np.sqrt(np.maximum(size_squared, 0)),
    )


def _drop(rings: np.ndarray) -> np.ndarray:
    """Return each peak's least drop to the mean of two opposite points, given its ring in units of its height."""
    opposite_means = rings.reshape(-1, 2, len(RING) // 2).mean(axis=1)
    return 1 - opposite_means.max(axis=1)


def _negative_rings(points: np.ndarray, height: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
    """Return how far the negative rings of higher peaks lower each peak's `points`, of which the first is its centre.

    In a single scale every peak has such a ring. Left in, that of a core would cut its filament, and make a peak of the
    next stretch.
    """
    x, y = points[:, 0].real, points[:, 0].imag
    host, peak = pairs_within(x, y, NEGATIVE_RING_REACH * fwhm, x, y)
    is_higher = height[host] > height[peak]
    host, peak = host[is_higher], peak[is_higher]
    distance = abs(points[peak] - points[host, :1])
    u = 4 * np.log(2) * (distance / fwhm[host, None]) ** 2  # see `_size_in_widths`
    depth = height[host, None] * np.maximum(u - 1, 0) * np.exp(-u)
    point_numbers = np.arange(points.size).reshape(points.shape)
    return np.bincount(point_numbers[peak].ravel(), depth.ravel(), points.size).reshape(points.shape)


def _has_data(backend: Backend, plane: Plane, single: SingleScale, rings: np.ndarray) -> np.ndarray:
    """Return, for each peak, whether every point of its ring lies on valid data."""
    rows, columns = single.image.shape
    known = (abs(rings.real - (columns - 1) / 2) < columns / 2) & (abs(rings.imag - (rows - 1) / 2) < rows / 2)
    if not plane.complete:
        known &= backend.sample([single.valid], rings.real.ravel(), rings.imag.ravel()).reshape(rings.shape) > 0.5
    return known.all(axis=1)


def _size_in_widths(level: np.ndarray) -> np.ndarray:
    """Return a peak's FWHM in widths, without the beam, given its mean `level` at half a width over its height.

    In a single scale a Gaussian is (1 - u) exp(-u), where u is ln 2 at half of its FWHM and w added in quadrature.
    """
    u = np.linspace(np.log(2), 0.1, 40)
    return np.sqrt(np.log(2) / np.interp(level, (1 - u) * np.exp(-u), u) - 1)


def _excess_of_long_beam(plane: Plane, scale: Scale) -> float:
    """Return what an elliptical beam adds to the square of `_size_in_widths` of a point, over a round beam's."""
    offsets = np.r_[0, scale.width / 2 * RING]

    def smoothed_point(size: np.ndarray) -> np.ndarray:
        return np.exp2(-ellipses.distance_squared(size, offsets.real, offsets.imag)) / ellipses.width(size) ** 2

    def size_squared(beam_size: np.ndarray) -> float:
        fine = smoothed_point(beam_size + scale.fine**2 * np.eye(2))
        coarse = smoothed_point(beam_size + scale.coarse**2 * np.eye(2))
        single = fine - coarse
        return float(_size_in_widths(single[1:].mean() / single[0])) ** 2

    return size_squared(plane.beam_size) - size_squared(plane.beam**2 * np.eye(2))
