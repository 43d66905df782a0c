"""The fitted sources: an elliptical profile with a free wing, and perhaps a point within it, in each image."""

from dataclasses import dataclass

import numpy as np

from gpusources.backends.protocol import (
    AMPLITUDE,
    CROSS,
    LOG_WIDTH,
    PARAMETERS,
    PLUS,
    POINT,
    WING,
    ZONES,
    Array,
    Backend,
)
from gpusources.method import ellipses
from gpusources.method.data import Plane
from gpusources.method.default.linking import Seeds
from gpusources.method.default.scales import ladder

SURROUNDINGS = np.dtype([("sigmas", "f4", ZONES), ("grain", "c8")])
#: The full axis of a profile in FWHM, by wing.
REACH = ((-0.25, 0.0, 0.5), (3.1, 3.6, 6.0))
_WINGS, _STEPS = np.linspace(-0.8, 0.8, 161), (np.arange(200)[:, None] + 0.5) / 200
_RADII = _STEPS * np.interp(_WINGS, *REACH)
_AREAS = np.pi / 2 * (ellipses.profile(_RADII**2, _WINGS) * _RADII).mean(axis=0) * np.interp(_WINGS, *REACH)


@dataclass
class Model(Seeds):
    """Amplitudes are in the planes' normalised units. `x` and `y` move, about `home`."""

    home: np.ndarray
    enveloped: np.ndarray  # it is a point with an envelope
    grain: np.ndarray  # of the background round it: see `peaks.grain`
    surroundings: np.ndarray  # by plane, as all below, and by rung: SURROUNDINGS, as the last search saw them
    value: np.ndarray  # the parameters of `Backend.fit`
    covariance: np.ndarray  # of the first four
    error: np.ndarray  # of the amplitude at a fixed shape
    cirrus: np.ndarray  # how far cirrus and not noise rules that error, from 0 to 1
    inflation: np.ndarray  # of the variances, for what a fit could trade with its neighbours
    assumed: np.ndarray  # the share of the size that is the other planes'
    rms: np.ndarray  # of what the fit leaves
    converged: np.ndarray

    @classmethod
    def start(cls, planes: list[Plane], seeds: Seeds) -> "Model":
        size = np.array([plane.beam_size for plane in planes]) + seeds.guess[:, None, None, None] ** 2 * np.eye(2)
        value = np.zeros((*size.shape[:2], PARAMETERS))
        value[..., [LOG_WIDTH, PLUS, CROSS]] = shape_parameters(size)
        one = np.ones(size.shape[:2])
        rest = np.zeros((*one.shape, 4, 4)), one, 0 * one, one.copy(), one.copy(), np.inf * one, one > 0
        rungs = max(len(ladder(plane.beam, plane.max_size)) for plane in planes)
        own = np.c_[seeds.x, seeds.y], np.zeros(len(seeds), bool), 0j * seeds.x
        arrays = [*seeds.arrays().values(), *own, np.zeros((*one.shape, rungs), SURROUNDINGS), value, *rest]
        return cls(*arrays)

    @property
    def size(self) -> np.ndarray:
        """Of the profile, without the point."""
        plus, cross = self.value[..., PLUS], self.value[..., CROSS]
        mean = np.sqrt(1 + plus**2 + cross**2)
        return self.fwhm[..., None, None] ** 2 * ellipses.symmetric(mean + plus, cross, mean - plus)

    @property
    def fwhm(self) -> np.ndarray:
        return np.exp(self.value[..., LOG_WIDTH])

    @property
    def peak(self) -> np.ndarray:
        return self.value[..., AMPLITUDE] + self.value[..., POINT]

    def paint(self, backend: Backend, plane: Plane, number: int) -> Array:
        amplitude, point, wing = self.value[:, number, [AMPLITUDE, POINT, WING]].T
        rows = profiles(self.x, self.y, amplitude, self.size[:, number], wing)
        return backend.paint(plane.image.shape, np.r_[rows, points(self.x, self.y, point, plane)[point > 0]])


def shape_parameters(size: np.ndarray) -> np.ndarray:
    """LOG_WIDTH, PLUS and CROSS of size matrices."""
    square = np.sqrt(ellipses.determinant(size))
    return np.stack(
        [np.log(square) / 2, (size[..., 0, 0] - size[..., 1, 1]) / 2 / square, size[..., 0, 1] / square], -1
    )


def profiles(x: np.ndarray, y: np.ndarray, peak: np.ndarray, size: np.ndarray, wing: np.ndarray) -> np.ndarray:
    """The ellipse table of fitted profiles."""
    return ellipses.table(x, y, np.interp(wing, *REACH)[..., None, None] ** 2 * size, peak, size, wing)


def points(x: np.ndarray, y: np.ndarray, peak: np.ndarray, plane: Plane) -> np.ndarray:
    """The ellipse table of point sources."""
    return profiles(x, y, peak, plane.beam_size, np.zeros(len(x)))


def profile_area(wing: np.ndarray) -> np.ndarray:
    """The flux of a fitted profile of unit peak and FWHM."""
    return np.interp(wing, _WINGS, _AREAS)
