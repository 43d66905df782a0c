"""Peaks that are blank or were clipped. Each is filled with a fit to its flanks, and is then found like any other."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gpusources.method import ellipses

WIDEST = 10.0  # beams: a wider hole is a gap in the data
CONTRAST = 5.0  # of the rim over its surroundings, in the noise of a pixel
MOST_SAMPLES = 900  # pixels of the flanks that are fitted
FLANKS = 1.5  # beams: how far from the hole they reach
#: The rim rises from all sides if this percentile of it lies above the opposite percentile of the surroundings.
RIM_PERCENTILE = 20
MOST_OFF_HOLE = 0.75  # pixels: a fitted peak that lies further outside the hole is a source beside a gap
RAGGED = 1.5  # beams: a hole so near to the map's outside is no saturated peak


class Hole(NamedTuple):
    """A saturated peak that was filled. Its position and radius are in pixels."""

    x: float
    y: float
    radius: float
    peak: float  # what the fit put above the rim, in the image's unit,
    flux: float  # and in that times pixels


def mend(image: np.ndarray, beam_size: np.ndarray) -> tuple[np.ndarray, list[Hole]]:
    """Return the image with its saturated peaks filled, and those peaks.

    Parameters
    ----------
    image : (rows, columns) array
        The map on its own pixels, in any unit, with NaN where it is blank. It is copied if it changes.
    beam_size : (2, 2) array
        The size matrix of the beam, in those pixels squared.
    """
    missing, beam, holes = np.isnan(image), float(ellipses.width(beam_size)), []
    if not _has_inner_gap(missing):
        return image, []
    labels, mended = ndimage.label(missing, np.ones((3, 3)))[0], image
    outside = np.setdiff1d(np.r_[labels[0], labels[-1], labels[:, 0], labels[:, -1]], 0)
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        inside = all(side.start > 0 and side.stop < length for side, length in zip(box, image.shape, strict=True))
        if not inside or max(side.stop - side.start for side in box) > WIDEST * beam:
            continue
        margin = math.ceil(FLANKS * beam) + 1
        rows, columns = (slice(max(side.start - margin, 0), side.stop + margin) for side in box)
        hole, part = labels[rows, columns] == number, image[rows, columns].astype(float)
        gap = ndimage.distance_transform_edt(~hole)[np.isin(labels[rows, columns], outside)]
        if (gap < RAGGED * beam + 1).any():  # it is one of the gaps of a ragged edge
            continue
        if (found := _fitted_peak(part, hole, beam_size)) is not None:
            model, peak = found
            mended = image.copy() if mended is image else mended
            mended[rows, columns][hole] = model[hole]
            holes.append(peak._replace(x=peak.x + columns.start, y=peak.y + rows.start))
    return mended, holes


def _has_inner_gap(missing: np.ndarray) -> bool:
    """Return whether some row has missing pixels between two that have data. The rim of a scan alone has none."""
    stretches = np.count_nonzero(missing[:, :-1] > missing[:, 1:]) + np.count_nonzero(~missing[:, 0])
    return bool(stretches > np.count_nonzero(~missing.all(axis=1)))


def _fitted_peak(part: np.ndarray, hole: np.ndarray, beam_size: np.ndarray) -> tuple[np.ndarray, Hole] | None:
    """Return the image of a point in a Gaussian envelope that fits the flanks of a hole, and what that puts into it.

    It is None unless the flanks rise toward the hole from all sides.
    """
    beam, known = float(ellipses.width(beam_size)), np.isfinite(part)
    distance = ndimage.distance_transform_edt(~hole)
    rim = part[known & (distance < 1.5)]
    outer = part[known & (abs(distance - 1.2 * beam - 0.5) < 1)]
    if len(rim) < 4 or len(outer) < 8:
        return None
    if np.percentile(rim, RIM_PERCENTILE) <= np.percentile(outer, 100 - RIM_PERCENTILE):
        return None
    level, height = float(np.median(outer)), float(np.median(rim) - np.median(outer))
    pixel_noise = 0.6 * np.nanmedian(abs(np.diff(part, 2)))  # for white noise, that median is 1.65 sigma
    if height < CONTRAST * pixel_noise:
        return None
    from scipy.optimize import least_squares, nnls  # slow to import

    y, x = np.asarray(np.indices(part.shape))
    used = np.flatnonzero(known & (distance < FLANKS * beam))
    used = used[:: len(used) // MOST_SAMPLES + 1]
    values = (part.flat[used] - level) / height
    weight = 1 / (1 + distance.flat[used] / (0.3 * beam))  # the pixels next to the hole say most about it

    def terms(shape: np.ndarray, at: np.ndarray | slice) -> np.ndarray:
        """Return, by pixel, the point, the envelope, and a level of either sign."""
        centre_x, centre_y, log_major, log_minor, angle = shape
        dx, dy = x.ravel()[at] - centre_x, y.ravel()[at] - centre_y
        envelope = beam_size + ellipses.from_eigen(np.exp(2 * log_major), np.exp(2 * log_minor), angle)
        gaussians = [np.exp2(-ellipses.distance_squared(size, dx, dy)) for size in (beam_size, envelope)]
        return np.array([*gaussians, np.ones_like(dx), -np.ones_like(dx)]).T

    def amplitudes(shape: np.ndarray) -> np.ndarray:
        """Return the best factors of the `terms`, none of which is negative."""
        # A faint penalty on them keeps a term that hardly reaches the flanks from becoming a spike.
        design = np.r_[terms(shape, used) * weight[:, None], 1e-3 * np.eye(4)]
        return nnls(design, np.r_[values * weight, np.zeros(4)], maxiter=100)[0]

    def residuals(shape: np.ndarray) -> np.ndarray:
        return (terms(shape, used) @ amplitudes(shape) - values) * weight

    radius = math.sqrt(hole.sum() / math.pi)
    log_axes = np.log(2 * radius + beam * np.array([1.1, 0.9]))
    start = np.array([x[hole].mean(), y[hole].mean(), *log_axes, 0.5])
    room = np.array([radius + 1, radius + 1, 1.5, 1.5, 10])
    shape = least_squares(residuals, start, bounds=(start - room, start + room), max_nfev=40).x
    centre_x, centre_y = shape[:2]
    if ndimage.map_coordinates(distance, [[centre_y], [centre_x]], order=1, mode="nearest")[0] > MOST_OFF_HOLE:
        return None
    model = level + height * (terms(shape, slice(None)) @ amplitudes(shape)).reshape(part.shape)
    above = np.maximum(model[hole] - level - height, 0)
    return model, Hole(centre_x, centre_y, radius, peak=float(above.max()), flux=float(above.sum()))
