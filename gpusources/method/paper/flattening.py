"""Detection images: smoothed (Sect. 2.1), then flattened (Sect. 2.8, Eq. 21)."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from gpusources.backends.protocol import Array, Backend
from gpusources.method import ellipses
from gpusources.method.data import Channel, Observer, Plane, Sources, require_finite
from gpusources.method.decomposition import Decomposition
from gpusources.method.footprints import paint_active
from gpusources.method.paper.parameters import PaperParameters
from gpusources.sky.constants import FWHM_PER_SIGMA

LEAST_SCALING = 1e-3  # of the median
NO_NOISE = 1e-3  # of the scatter of the image: the least deviation


def detection_plane(backend: Backend, channel: Channel, parameters: PaperParameters) -> Plane:
    """Return a band's detection image, smoothed a little unless it is the user's own (Sect. 2.1)."""
    plane = channel.detection if parameters.uneven_noise else replace(channel.detection, noise=None)
    if not channel.smooth:
        return plane
    parts = Decomposition(backend, plane, plane.beam, mirror=False)
    return replace(plane, image=parts.smoothed(parameters.smoothing * plane.beam))


def measured_max_size(plane: Plane, sources: Sources, band: int) -> float:
    """Return the FWHM of the largest source that the initial extraction measured, within the user's limit."""
    rows = sources.active[:, band]
    sizes = np.maximum(ellipses.axes(sources.size[rows, band])[0], sources.scale[rows, band])
    return min(float(sizes.max()), plane.max_size) if rows.any() else plane.max_size


def footprints(backend: Backend, plane: Plane, initial: Sources, band: int, parameters: PaperParameters) -> Array:
    """Return the mask of the initial extraction's widened footprints in a band."""
    return paint_active(backend, plane, initial, band, grow=parameters.footprint_growth * plane.beam) > 0


def scaling_step(width: float) -> int:
    """Return the step at which the median filter is sampled, given the far larger `width` of its smoothing."""
    return 2 ** int(np.clip(np.log2(width / 8), 0, 4))


def deviations(backend: Backend, plane: Plane, step: int, covered: Array | None = None) -> np.ndarray:
    """Return the local standard deviation and the level at every `step`-th pixel, in the image's unit, or NaN.

    An uneven noise is taken out of the deviation, as it changes faster than a scaling image can.
    """
    background = plane.image if covered is None else backend.background(plane.image, plane.valid, covered)
    if not plane.complete:
        background = backend.fill(background, plane.valid, False)
    valid, deviation = backend.thin(plane.valid, step), backend.median_deviation(background, plane.valid, step)
    if covered is not None:
        deviation = backend.background(deviation, valid, backend.thin(covered, step))
    asked = [backend.fetch(image) for image in (deviation, backend.thin(background, step), valid)]
    deviation, level, valid = (answer.get() for answer in asked)
    local = require_finite(deviation, "the scaling image").astype(float)
    if plane.noise:
        local /= plane.noise.at(*step * np.indices(local.shape)[::-1])
    level = level.astype(float) * plane.unit + plane.offset
    return np.where(valid, [np.maximum(local, NO_NOISE) * plane.unit, level], np.nan)


def scaling_image(local: np.ndarray, width: float, parameters: PaperParameters) -> np.ndarray:
    """Return the `deviations` and levels, smoothed to `width` of their own pixels.

    Far from all data they are the medians.
    """
    known = np.isfinite(local[0])
    typical = (np.median(local[:, known], axis=1) if known.any() else np.ones(2))[:, None, None]
    if not parameters.flatten:
        return typical * np.ones(known.shape)
    sigma = min(width / FWHM_PER_SIGMA, max(known.shape))
    *totals, weight = (ndimage.gaussian_filter(a, sigma) for a in (*np.nan_to_num(local), known.astype(float)))
    smooth = (totals + 1e-9 * typical) / (weight + 1e-9)
    level = smooth[1] if parameters.remove_level else np.zeros(known.shape)
    return np.array([np.maximum(smooth[0], LEAST_SCALING * typical[0]), level])


def flatten(backend: Backend, plane: Plane, scaling: np.ndarray, step: int, observer: Observer) -> Plane:
    """Return the detection image over its scaling image (Eq. 21), which makes it the same in any tile.

    The level is taken out first, as the division would turn it into structure.

    Parameters
    ----------
    scaling : (2, rows, columns) array
        The `scaling_image` and the level, in the band's unit, at every `step`-th pixel.
    """

    def masked(image: Array, unit: float, offset: float = 0.0) -> np.ndarray:
        return np.where(backend.download(plane.valid), backend.download(image) * unit + offset, np.float32(np.nan))

    divisor, level = (
        backend.enlarge(backend.upload((image / plane.unit).astype(np.float32)), step, plane.image.shape)
        for image in (scaling[0], scaling[1] - plane.offset)
    )
    flat, typical = (plane.image - level) / divisor, float(np.median(scaling[0]))
    observer.offer("detection", plane.name, lambda: masked(plane.image, plane.unit, plane.offset))
    observer.offer("scaling", plane.name, lambda: masked(divisor, plane.unit / typical))
    observer.offer("flattened", plane.name, lambda: masked(flat, typical))
    return replace(plane, image=flat, unit=typical, offset=0.0)
