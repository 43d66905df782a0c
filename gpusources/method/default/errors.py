"""What the fluctuations round a source say of it: its errors, its significance, and the grain of its background."""

import math

import numpy as np

from gpusources.backends.protocol import AMPLITUDE, POINT
from gpusources.method import ellipses
from gpusources.method.data import Plane
from gpusources.method.default.model import Model
from gpusources.method.default.peaks import LOCAL, NEAR, QUIET
from gpusources.method.default.scales import RATIO, ladder, response

MOST_HIDDEN = 6.0  # an error over the rms that a fit leaves: even smooth cirrus hides no more
RIDGE = (0.5, 0.7)  # of the grain: from what noise can show to a filament
GRAIN_SCALE = 3.0  # FWHM: in finer scales, a filament has gone into the fits of the sources on it


def set_errors(planes: list[Plane], model: Model) -> None:
    """The error is the peak of a Gaussian that reaches one sigma in the single scale just below its own size."""
    sizes, rows, grains = model.size, np.arange(len(model)), np.empty(model.error.shape, complex)
    for number, plane in enumerate(planes):
        scales, size = _scales(plane), sizes[:, number]
        seen, width = model.surroundings[:, number, : len(scales)], ellipses.width(size)
        sigma = np.log(seen["sigmas"][..., NEAR]) * 0.6 + np.log(seen["sigmas"][..., LOCAL]) * 0.4
        place = np.clip(np.log(0.8 * width / scales[0]) / math.log(RATIO), 0, len(scales) - 1.0001)
        pair = place.astype(int) + np.array([[0], [1]])
        errors = sigma[rows, pair] - np.log(response(size, scales[pair]))
        error = np.exp(errors[0] * (1 - place % 1) + errors[1] * (place % 1))
        # In a dense crowd the sigmas are the neighbours' own, which the fits take out.
        model.error[:, number] = np.minimum(error, MOST_HIDDEN * model.rms[:, number] + 1e-2 * error)
        # From rung to rung, the sigma of white noise falls by RATIO, and that of cirrus rises.
        rise = np.gradient(sigma, axis=1)[rows, pair] / math.log(RATIO)
        model.cirrus[:, number] = np.clip(rise[0] * (1 - place % 1) + rise[1] * (place % 1) + 0.5, 0, 1) ** 2
        near = np.exp(-((2 * np.log(GRAIN_SCALE * width[:, None] / scales)) ** 2))
        grains[:, number] = np.average(seen["grain"], axis=1, weights=near + 1e-99)
    # Robust sigmas overlook a lone filament, but it rules the fit of a source that lies on it.
    model.cirrus = np.maximum(model.cirrus, np.interp(abs(grains), RIDGE, (0, 1)))
    model.grain = np.average(grains, axis=1, weights=model.cirrus + 1e-3)


def significances(planes: list[Plane], model: Model) -> np.ndarray:
    """The height over the quiet sigma at the best scale up to the source's own size (Eq. 17).

    In a dense crowd, where no place is quiet, it comes from what the fit leaves.
    """
    result, sizes = np.empty(model.error.shape), model.size
    for number, plane in enumerate(planes):
        scales = _scales(plane)
        quiet = model.surroundings["sigmas"][:, number, : len(scales), QUIET]
        amplitude, point = model.value[:, number, [AMPLITUDE, POINT], None].transpose(1, 0, 2)
        height = amplitude * response(sizes[:, number, None], scales) + point * response(plane.beam_size, scales)
        within = scales <= math.sqrt(RATIO) * np.maximum(model.fwhm[:, number, None], plane.beam)
        result[:, number] = np.where(within, height / quiet, -np.inf).max(axis=1)
    clarity = model.peak / (MOST_HIDDEN * model.rms + 1e-2 * model.error)
    return np.where(model.peak > 0, np.maximum(result, clarity), result)


def _scales(plane: Plane) -> np.ndarray:
    return np.array([rung.scale for rung in ladder(plane.beam, plane.max_size)])
