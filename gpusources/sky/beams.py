"""The one model of a beam: concentric Gaussians. It serves the fit, the units, the images and the trials."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from gpusources.sky.constants import FWHM_PER_SIGMA, GAUSSIAN_AREA

MOST_PARTS = 4
#: In FWHM of the beam: the widths from which the fit of a profile starts, and their bounds. The first is the core.
FIRST_WIDTHS, LEAST_WIDTHS, MOST_WIDTHS = (1.0, 1.5, 2.2, 7.0), (0.7, 1.25, 1.5, 3.0), (1.15, 2.0, 4.0, 12.0)
#: In cycles per FWHM. Lower frequencies are those of the background, and the fit of a source sees no higher ones.
FREQUENCIES = np.geomspace(0.03, 1.3, 60)
SMOOTHING = 0.45  # FWHM: that of a stamp's samples round a point
#: What a unit share of a wing costs in the fit. Without it, rings are made of huge parts that nearly cancel.
WING_COST = 4e-3


class BeamParts(NamedTuple):
    """The Gaussians of a beam on a grid, with the core first."""

    shares: np.ndarray  # (parts,): of the flux
    sizes: np.ndarray  # (parts, 2, 2): size matrices, in square pixels


@dataclass(frozen=True)
class Profile:
    """How a map spreads the light of a point. Lengths are in arcsec.

    A ring needs a part with a negative share. Light that lies so far out that it passes for background is in no part,
    so the shares may add up to less than 1.
    """

    shares: tuple[float, ...]  # of the flux, by part, with the core first
    widths: tuple[float, ...]  # the mean FWHM of each part
    area: float  # of the whole beam at unit peak: a map in Jy/beam is per this
    origin: str = "Gaussian"  # or the camera's name, `given`, `psf` or `stars`
    lobes: float = 0.0  # how far the beam departs from an ellipse, as a share of its peak
    error: float = 0.0  # the share by which every flux may be wrong, as the beam is not known better

    @classmethod
    def gaussian(cls, fwhm: float, error: float = 0.0) -> Self:
        """Return the beam that is one Gaussian."""
        return cls((1.0,), (fwhm,), GAUSSIAN_AREA * fwhm**2, error=error)

    @classmethod
    def of_parts(cls, shares: tuple[float, ...], widths: tuple[float, ...], **more: Any) -> Self:
        """Return the beam of these parts, with the area that their peak implies."""
        peak = sum(share / (GAUSSIAN_AREA * width**2) for share, width in zip(shares, widths, strict=True))
        return cls(shares, widths, 1 / peak, **more)

    @classmethod
    def restore(cls, shares: list[float], widths: list[float], **more: Any) -> Self:
        """Return the beam whose `plain` values are given."""
        return cls(tuple(shares), tuple(widths), **more)

    def plain(self) -> dict[str, Any]:
        """Return its fields as lists, numbers and text, for a catalog's metadata."""
        numbers = {name: float(getattr(self, name)) for name in ("area", "lobes", "error")}
        parts = {name: [float(value) for value in getattr(self, name)] for name in ("shares", "widths")}
        return parts | numbers | {"origin": self.origin}

    @cached_property
    def fwhm(self) -> float:
        """Return the mean width at half of the peak."""
        if len(self.widths) == 1:
            return self.widths[0]
        diameters, widths = np.linspace(0, 2 * self.widths[0], 400), np.array(self.widths)
        heights = np.exp2(-((diameters[:, None] / widths) ** 2)) @ (self.shares / widths**2)
        return float(np.interp(-0.5, -np.minimum.accumulate(heights / heights[0]), diameters))

    def scaled(self, factor: float) -> Self:
        """Return the beam of the same form, so many times as wide."""
        return replace(self, widths=tuple(factor * width for width in self.widths), area=factor**2 * self.area)

    def smoothed(self, square: float) -> Self:
        """Return the beam under a Gaussian of this squared FWHM. The unit of a map stays, and so does the area."""
        return replace(self, widths=tuple(math.sqrt(width**2 + square) for width in self.widths))

    def in_pixels(self, pixel: float, own_pixel: float = 0.0) -> Self:
        """Return the beam as pixels of this side average it, if it was measured on finer ones."""
        return self.smoothed(FWHM_PER_SIGMA**2 * max(pixel**2 - own_pixel**2, 0) / 12)

    def sizes(self, outline: np.ndarray, pixel: float = 1.0) -> np.ndarray:
        """Return the parts' size matrices, of shape (parts, 2, 2), in pixels of this side.

        `outline` is the size matrix of the beam's ellipse in such pixels. A part within it has its form. A wider one
        is that ellipse, evenly smoothed: wings are rounder than the core.
        """
        square = math.sqrt(np.linalg.det(outline))
        ratios = (np.array(self.widths) / pixel)[:, None, None] ** 2 / square
        if len(ratios) == 1 and math.isclose(ratios.item(), 1, rel_tol=1e-3):
            return outline[None]
        return np.minimum(ratios, 1) * outline + np.maximum(ratios - 1, 0) * square * np.eye(2)


def fit_profile(radii: np.ndarray, shares: np.ndarray, major: float, minor: float) -> Profile:
    """Return the Gaussians that pass each spatial frequency as a measured beam does, on average over directions.

    Parameters
    ----------
    radii, shares : (rings,) arrays
        The radii of thin rings in arcsec, and the share of a point's whole flux that lies in each.
    major, minor : float
        The axes of the beam at half maximum, in arcsec.
    """
    from scipy.optimize import least_squares  # few runs need it, and it is slow to import
    from scipy.special import i0e, j0

    fwhm = math.sqrt(major * minor)
    measured = j0(2 * np.pi * FREQUENCIES[:, None] * radii / fwhm) @ shares
    steepness = 2 * (np.pi * FREQUENCIES[:, None] / FWHM_PER_SIGMA) ** 2
    weights = np.sqrt(FREQUENCIES) * np.exp(-steepness[:, 0] * SMOOTHING**2)
    wanted = np.r_[measured * weights, np.zeros(MOST_PARTS - 1)]

    def solved(widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the best shares for parts of these widths, and their misfits."""
        shrunk, added = np.minimum(widths**2, 1), np.maximum(widths**2 - 1, 0)
        along_minor = np.exp(-steepness * (shrunk * minor / major + added))
        passed = along_minor * i0e(steepness * shrunk * (major / minor - minor / major) / 2)
        matrix = np.r_[passed * weights[:, None], WING_COST * np.eye(MOST_PARTS)[1:]]
        best = np.linalg.lstsq(matrix, wanted)[0]
        return best, matrix @ best - wanted

    widths = least_squares(lambda widths: solved(widths)[1], FIRST_WIDTHS, bounds=(LEAST_WIDTHS, MOST_WIDTHS)).x
    return Profile.of_parts(tuple(solved(widths)[0].tolist()), tuple((fwhm * widths).tolist()))
