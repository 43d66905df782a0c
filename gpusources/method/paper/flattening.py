"""Detection images: smoothed (Sect. 2.1), then flattened with the initial extraction's help (Sect. 2.8, Eq. 21)."""

from dataclasses import replace

import numpy as np

from gpusources.backends.protocol import MEDIAN_SIZE, Array, Backend
from gpusources.method import ellipses
from gpusources.method.data import SIGMA_FLOOR, Channel, Observer, Plane, Sources, require_finite
from gpusources.method.decomposition import Decomposition
from gpusources.method.footprints import paint_active
from gpusources.method.paper.parameters import PaperParameters

LEAST_SCALING = 1e-3  # of the median


def detection_plane(backend: Backend, channel: Channel, parameters: PaperParameters) -> Plane:
    plane = channel.detection
    if not channel.smooth:
        return plane
    return replace(
        plane, image=Decomposition(backend, plane, plane.beam, mirror=False).smoothed(parameters.smoothing * plane.beam)
    )


def flatten(
    backend: Backend, plane: Plane, initial: Sources, band: int, parameters: PaperParameters, observer: Observer
) -> Plane:
    """The detection image over its scaling image, with the maximum size that the initial extraction measured."""

    def masked(image: Array, unit: float = plane.unit, offset: float = 0.0) -> np.ndarray:
        return np.where(backend.download(plane.valid), backend.download(image) * unit + offset, np.float32(np.nan))

    plane = replace(plane, max_size=measured_max_size(plane, initial, band))
    scaling = scaling_image(backend, plane, initial, band, parameters)
    flat = replace(plane, image=plane.image / scaling)
    observer.offer("detection", plane.name, lambda: masked(plane.image, offset=plane.offset))
    observer.offer("scaling", plane.name, lambda: masked(scaling, 1.0))
    observer.offer("flattened", plane.name, lambda: masked(flat.image))
    return flat


def measured_max_size(plane: Plane, sources: Sources, band: int) -> float:
    """The largest source that the initial extraction measured, within the user's limit."""
    rows = sources.active[:, band]
    sizes = np.maximum(ellipses.axes(sources.size[rows, band])[0], sources.scale[rows, band])
    return min(float(sizes.max()), plane.max_size) if rows.any() else plane.max_size


def scaling_image(
    backend: Backend, plane: Plane, sources: Sources, band: int, parameters: PaperParameters, step: int | None = None
) -> Array:
    """The smoothed local standard deviation of the source-free background, in units of its median.

    The median filter is only sampled, as the smoothing that follows is far wider than its `step`.
    """
    width = parameters.scaling_sizes * plane.max_size
    step = step or int(np.clip(width / 8, 1, MEDIAN_SIZE // 2))
    covered = paint_active(backend, plane, sources, band, grow=parameters.footprint_growth * plane.beam) > 0
    background = backend.background(plane.image, plane.valid, covered)
    if not plane.complete:
        background = backend.fill(background, plane.valid, False)
    valid = backend.thin(plane.valid, step)
    deviation = backend.median_deviation(background, plane.valid, step)
    deviation = backend.background(deviation, valid, backend.thin(covered, step))
    coarse = replace(plane, image=deviation, valid=valid)
    smooth = backend.download(Decomposition(backend, coarse, width / step, mirror=False).smoothed(width / step))
    typical = float(np.median(require_finite(smooth, "the scaling image")))
    if typical < SIGMA_FLOOR:  # a noise-free image has nothing to flatten
        smooth, typical = np.ones_like(smooth), 1.0
    return backend.enlarge(backend.upload(np.maximum(smooth / typical, LEAST_SCALING)), step, plane.image.shape)
