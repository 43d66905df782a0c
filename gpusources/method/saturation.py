"""Peaks that are blank or were clipped. Each is filled with a fit to its flanks, and is then found like any other."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gpusources.method import ellipses

WIDEST = 10.0  # beams: a wider hole is a gap in the data
CONTRAST = 5.0  # of the rim over its surroundings, in the noise of a pixel
MOST_SAMPLES = 900


class Hole(NamedTuple):
    x: float
    y: float
    radius: float
    peak: float  # what the fit put above the rim, in the image's unit,
    flux: float  # and in that times pixels


def mend(image: np.ndarray, beam_size: np.ndarray) -> tuple[np.ndarray, list[Hole]]:
    """The image, copied if it changes, and its saturated peaks."""
    missing, beam, holes = np.isnan(image), float(ellipses.width(beam_size)), []
    if not missing.any():
        return image, []
    labels, mended = ndimage.label(missing, np.ones((3, 3)))[0], image
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        inside = all(side.start > 0 and side.stop < length for side, length in zip(box, image.shape, strict=True))
        if not inside or max(side.stop - side.start for side in box) > WIDEST * beam:
            continue
        margin = math.ceil(1.5 * beam) + 1
        rows, columns = (slice(max(side.start - margin, 0), side.stop + margin) for side in box)
        hole, part = labels[rows, columns] == number, image[rows, columns].astype(float)
        if (found := _fitted_peak(part, hole, beam_size)) is not None:
            model, peak = found
            mended = image.copy() if mended is image else mended
            mended[rows, columns][hole] = model[hole]
            holes.append(peak._replace(x=peak.x + columns.start, y=peak.y + rows.start))
    return mended, holes


def _fitted_peak(part: np.ndarray, hole: np.ndarray, beam_size: np.ndarray) -> tuple[np.ndarray, Hole] | None:
    """A point source in a Gaussian envelope, if the flanks rise toward the hole from all sides."""
    beam, distance, known = float(ellipses.width(beam_size)), ndimage.distance_transform_edt(~hole), np.isfinite(part)
    rim, outer = part[known & (distance < 1.5)], part[known & (abs(distance - 1.2 * beam - 0.5) < 1)]
    if len(rim) < 4 or len(outer) < 8 or np.percentile(rim, 20) <= np.percentile(outer, 80):
        return None
    level, height = float(np.median(outer)), float(np.median(rim) - np.median(outer))
    if height < CONTRAST * 0.6 * np.nanmedian(abs(np.diff(part, 2))):
        return None
    from scipy.optimize import least_squares, nnls  # slow to import

    y, x = np.asarray(np.indices(part.shape))
    used = np.flatnonzero(known & (distance < 1.5 * beam))
    used, radius = used[:: len(used) // MOST_SAMPLES + 1], math.sqrt(hole.sum() / math.pi)
    values, weight = (part.flat[used] - level) / height, 1 / (1 + distance.flat[used] / (0.3 * beam))

    def terms(p: np.ndarray, at: np.ndarray | slice) -> np.ndarray:
        dx, dy = x.ravel()[at] - p[0], y.ravel()[at] - p[1]
        envelope = beam_size + ellipses.from_eigen(np.exp(2 * p[2]), np.exp(2 * p[3]), p[4])
        shapes = [np.exp2(-ellipses.distance_squared(size, dx, dy)) for size in (beam_size, envelope)]
        return np.array([*shapes, dx * 0 + 1, dx * 0 - 1]).T

    def amplitudes(p: np.ndarray) -> np.ndarray:
        # A faint penalty on them keeps a term that hardly reaches the flanks from becoming a spike.
        design = np.r_[terms(p, used) * weight[:, None], 1e-3 * np.eye(4)]
        return nnls(design, np.r_[values * weight, np.zeros(4)], maxiter=100)[0]

    start = np.array([x[hole].mean(), y[hole].mean(), *np.log(2 * radius + beam * np.array([1.1, 0.9])), 0.5])
    room = np.array([radius + 1, radius + 1, 1.5, 1.5, 10])
    fit = least_squares(
        lambda p: (terms(p, used) @ amplitudes(p) - values) * weight,
        start,
        bounds=(start - room, start + room),
        max_nfev=40,
    )
    if ndimage.map_coordinates(distance, fit.x[1::-1, None], order=1, mode="nearest")[0] > 0.75:
        return None
    model = level + height * (terms(fit.x, slice(None)) @ amplitudes(fit.x)).reshape(part.shape)
    above = np.maximum(model[hole] - level - height, 0)
    return model, Hole(fit.x[0], fit.x[1], radius, float(above.max()), float(above.sum()))
