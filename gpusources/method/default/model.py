"""The fitted sources: elliptical profiles with a free wing, at one position in all bands."""

from dataclasses import dataclass, replace

import numpy as np

from gpusources.backends.protocol import Array, Backend
from gpusources.method import ellipses
from gpusources.method.data import Plane
from gpusources.method.default.linking import Seeds

#: The full axis of a profile in FWHM, by wing.
REACH = ((-0.25, 0.0, 0.5), (3.1, 3.6, 6.0))
_WINGS, _STEPS = np.linspace(-0.8, 0.8, 161), (np.arange(200)[:, None] + 0.5) / 200
_RADII = _STEPS * np.interp(_WINGS, *REACH)
_AREAS = np.pi / 2 * (ellipses.profile(_RADII**2, _WINGS) * _RADII).mean(axis=0) * np.interp(_WINGS, *REACH)
_BY_BAND = ("amplitude", "wing", "peak_variance", "flux_variance", "assumed", "restless")


@dataclass
class Model(Seeds):
    """Profiles in the planes' normalised units. `x` and `y` move, about `home`."""

    home: np.ndarray
    amplitude: np.ndarray  # by band, as all below
    size: np.ndarray
    wing: np.ndarray
    peak_variance: np.ndarray
    flux_variance: np.ndarray  # over the square of the source's area
    assumed: np.ndarray  # the share of the size that is the other bands'
    restless: np.ndarray  # the last change of the flux, over the flux or its error

    @classmethod
    def start(cls, planes: list[Plane], seeds: Seeds) -> "Model":
        size = np.array([plane.beam_size for plane in planes]) + seeds.guess[:, None, None, None] ** 2 * np.eye(2)
        zeros = {name: np.zeros(size.shape[:2]) for name in _BY_BAND}
        return cls(**seeds.arrays(), home=np.c_[seeds.x, seeds.y], size=size, **zeros)

    def seeds(self) -> Seeds:
        return Seeds(
            self.home[:, 0], self.home[:, 1], self.width, self.reach, self.guess, self.beam, self.precision, self.bar
        )

    def in_bands(self, bands: slice) -> "Model":
        return replace(self, **{name: getattr(self, name)[:, bands] for name in ("size", *_BY_BAND)})

    def paint(self, backend: Backend, plane: Plane, band: int) -> Array:
        rows = profiles(self.x, self.y, self.amplitude[:, band], self.size[:, band], self.wing[:, band])
        return backend.paint(plane.image.shape, rows)


def profiles(x: np.ndarray, y: np.ndarray, peak: np.ndarray, size: np.ndarray, wing: np.ndarray) -> np.ndarray:
    """The ellipse table of fitted sources."""
    return ellipses.table(x, y, np.interp(wing, *REACH)[..., None, None] ** 2 * size, peak, size, wing)


def profile_area(wing: np.ndarray) -> np.ndarray:
    """The flux of a fitted source of unit peak and FWHM."""
    return np.interp(wing, _WINGS, _AREAS)
