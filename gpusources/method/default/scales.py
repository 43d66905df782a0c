"""The scales of the default preset, and what a Gaussian looks like in them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpusources.backends.protocol import Array, Backend, Point
from gpusources.method import ellipses
from gpusources.method.data import Plane
from gpusources.method.decomposition import Decomposition, grid_step, thin_mask

#: A source's significance varies so slowly with scale that steps of this ratio lose at most 2% of it.
RATIO = math.sqrt(2)
FIRST_SCALE = 1 / RATIO  # beams


@dataclass(frozen=True)
class Scale:
    """One single scale of one band: the difference of the Gaussians `fine` and `coarse`."""

    number: int
    fwhm: float
    beam: float

    @property
    def fine(self) -> float:
        return self.fwhm / math.sqrt(RATIO)

    @property
    def coarse(self) -> float:
        return self.fwhm * math.sqrt(RATIO)

    @property
    def width(self) -> float:
        """The resolution of the single-scale image."""
        return math.hypot(self.fwhm, self.beam)

    @property
    def step(self) -> int:
        return grid_step(self.fine * 1.001)


def response(size: np.ndarray, scale: np.ndarray | float) -> np.ndarray:
    """The height of Gaussians of unit peak in the single scales of the given FWHM."""
    area, trace = ellipses.determinant(size), size[..., 0, 0] + size[..., 1, 1]
    fine, coarse = (
        np.sqrt(area / (area + square * (trace + square))) for square in (scale**2 / RATIO, scale**2 * RATIO)
    )
    return fine - coarse


def scales_of(beam: float, max_size: float) -> list[Scale]:
    """Scales that meet without gaps, from below the beam up to the maximum size."""
    count = max(math.floor(math.log(max_size / (FIRST_SCALE * beam), RATIO) + 1e-6), 1) + 1
    return [Scale(number, FIRST_SCALE * beam * RATIO**number, beam) for number in range(count)]


@dataclass(frozen=True)
class SingleScale:
    """A scale's image and mask, on a thinned grid that starts at the position `first`."""

    scale: Scale
    first: Point
    image: Array
    valid: Array

    def to_grid(self, x: Any, y: Any) -> tuple[Any, Any]:
        """From positions in the plane."""
        return (x - self.first[0]) / self.scale.step, (y - self.first[1]) / self.scale.step

    def to_plane(self, column: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return column * self.scale.step + self.first[0], row * self.scale.step + self.first[1]


def first_point(plane: Plane, step: int) -> Point:
    """Where the grid through the plane's anchor starts. So a map that is cut or mirrored gives the same samples."""
    return (0.0, 0.0) if step == 1 else (plane.anchor[0] % step, plane.anchor[1] % step)


def single_scales(
    backend: Backend, plane: Plane, image: Array = None, within: tuple[float, float] | None = None
) -> Iterator[SingleScale]:
    """Each scale of the plane, or of an `image` in its place. `within` gives other least and greatest scales, in beams.

    Edges are mirrored: repeating them draws noise into streaks.
    """
    scales, masks = scales_of(plane.beam, plane.max_size), {}
    if within:
        scales = [
            scale for scale in scales_of(plane.beam, within[1] * plane.beam) if scale.fwhm > within[0] * plane.beam
        ]
    parts = Decomposition(backend, plane, scales[-1].coarse, mirror=True, image=image)
    del image  # its spectrum is all that is needed
    for scale in scales:
        first = first_point(plane, scale.step)
        if scale.step not in masks:
            masks[scale.step] = thin_mask(backend, plane.valid, scale.step, first)
        yield SingleScale(scale, first, parts.between(scale.fine, scale.coarse, scale.step, first), masks[scale.step])
