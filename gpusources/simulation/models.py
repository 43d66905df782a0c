"""Model starless cores and protostars (Appendix C), drawn as beam-convolved stamps."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft
from scipy.integrate import solve_ivp

from gpusources.sky.beams import BeamParts
from gpusources.sky.constants import FWHM_PER_SIGMA
from gpusources.sky.spectra import USUAL_INDEX, greybody, planck

CRITICAL_RADIUS = 6.451  # of a Bonnor-Ebert sphere, in units of its scale length
CORE_FWHM = 0.825  # of its column density, in outer radii


def column_density(brightness: float, wavelength: float, temperature: float) -> float:
    """Return the H2 molecules per cm2 that give a brightness in MJy/sr, for 0.1 cm2/g at 300 microns and mu = 2.8."""
    opacity = 0.1 * (300 / wavelength) ** USUAL_INDEX
    return float(brightness / (planck(wavelength, temperature) * opacity * 2.8 * 1.6735e-24))


@cache
def _projected(kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the projected profile of a unit sphere: a critical Bonnor-Ebert core, or an r^-2 envelope."""
    radius = np.linspace(0, 1, 257)
    if kind == "core":
        xi = np.maximum(radius * CRITICAL_RADIUS, 1e-6)
        lane_emden = solve_ivp(
            lambda x, u: (u[1], np.exp(-u[0]) - 2 * u[1] / x), (xi[0], xi[-1]), (0, 0), t_eval=xi, rtol=1e-8
        )
        density = np.exp(-lane_emden.y[0])
    else:
        density = 1 / (radius**2 + 0.08**2)
    depth = np.sqrt(1 - radius[:, None] ** 2) * radius
    return radius, np.trapezoid(np.interp(np.hypot(radius[:, None], depth), radius, density), depth)


@dataclass(frozen=True)
class Model:
    """One source. `radius` is its outer radius in pixels; `angle` is in radians from the x axis."""

    kind: str
    x: float
    y: float
    radius: float
    temperature: float
    axis_ratio: float = 1.0
    angle: float = 0.0

    def spectrum(self, wavelength: float, reference: float = 250.0) -> float:
        """Return the total flux relative to that at `reference`."""
        return float(greybody(wavelength, self.temperature, reference))

    def stamp(self, beam: float | BeamParts, wavelength: float) -> tuple[np.ndarray, int, int]:
        """Return the source at unit total flux under a beam, and the row and column of its [0, 0].

        The beam is the FWHM of a Gaussian or a sum of Gaussians, in pixels.
        """
        beam = beam if isinstance(beam, BeamParts) else BeamParts(np.ones(1), beam**2 * np.eye(2)[None])
        half = int(self.radius / np.sqrt(self.axis_ratio) + 2 * np.sqrt(beam.sizes.max())) + 2
        size = fft.next_fast_len(2 * half + 1, real=True)
        offset = fft.fftfreq(size, 1 / size)
        along = offset * np.cos(self.angle) + offset[:, None] * np.sin(self.angle)
        across = offset[:, None] * np.cos(self.angle) - offset * np.sin(self.angle)
        distance = np.sqrt(along**2 * self.axis_ratio + across**2 / self.axis_ratio) / self.radius
        profile = np.interp(distance, *_projected(self.kind))
        transform = fft.rfft2(profile / profile.sum())
        if self.kind == "protostar":  # the warm centre outshines the envelope at short wavelengths
            point = 1 / (1 + (wavelength / 180) ** 2)
            transform = point + (1 - point) * transform
        row, column = round(self.y) - half, round(self.x) - half
        rows, columns = fft.fftfreq(size)[:, None], fft.rfftfreq(size)
        forms = (xx * columns**2 + 2 * xy * columns * rows + yy * rows**2 for (xx, xy), (_, yy) in beam.sizes)
        gaussians = (np.exp(-2 * (np.pi / FWHM_PER_SIGMA) ** 2 * form) for form in forms)
        passed = sum(share * gaussian for share, gaussian in zip(beam.shares, gaussians, strict=True))
        shift = rows * (self.y - row) + columns * (self.x - column)
        transform = transform * passed * np.exp(-2j * np.pi * shift)
        return fft.irfft2(transform, (size, size)), row, column


def half_maximum_width(stamp: np.ndarray) -> float:
    """Return the diameter in pixels of the circle with the area that a stamp has above half its peak."""
    share = np.clip((stamp / stamp.max() - 0.5) / 0.2 + 0.5, 0, 1)  # a soft edge counts parts of pixels
    return float(2 * np.sqrt(share.sum() / np.pi))


def add_stamp(image: np.ndarray, stamp: np.ndarray, row: int, column: int) -> None:
    """Add the part of a stamp that falls on the image."""
    top, left = max(row, 0), max(column, 0)
    bottom, right = min(row + stamp.shape[0], image.shape[0]), min(column + stamp.shape[1], image.shape[1])
    if bottom > top and right > left:
        image[top:bottom, left:right] += stamp[top - row : bottom - row, left - column : right - column]
