"""The scales of the default preset, and what a Gaussian looks like in them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpusources.backends.protocol import Array, Backend, Point
from gpusources.method import ellipses
from gpusources.method.data import Plane
from gpusources.method.decomposition import Decomposition, grid_step, thin_mask

#: A source's significance varies so slowly with scale that steps of this ratio lose at most 2% of it.
RATIO = math.sqrt(2)
FIRST_SCALE = 1 / RATIO  # beams


@dataclass(frozen=True)
class Rung:
    """One single scale of one band: the difference of the Gaussians `fine` and `coarse`."""

    number: int
    scale: float
    beam: float

    @property
    def fine(self) -> float:
        return self.scale / math.sqrt(RATIO)

    @property
    def coarse(self) -> float:
        return self.scale * math.sqrt(RATIO)

    @property
    def width(self) -> float:
        """The resolution of the single-scale image."""
        return math.hypot(self.scale, self.beam)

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


def ladder(beam: float, max_size: float) -> list[Rung]:
    """Scales that meet without gaps, from below the beam up to the maximum size."""
    count = max(math.floor(math.log(max_size / (FIRST_SCALE * beam), RATIO) + 1e-6), 1) + 1
    return [Rung(number, FIRST_SCALE * beam * RATIO**number, beam) for number in range(count)]


@dataclass(frozen=True)
class SingleScale:
    """A rung's image and mask, on a thinned grid that starts at the position `first`."""

    rung: Rung
    first: Point
    image: Array
    valid: Array


def first_point(plane: Plane, step: int) -> Point:
    """Where the grid through the plane's anchor starts. So a map that is cut or mirrored gives the same samples."""
    return (0.0, 0.0) if step == 1 else (plane.anchor[0] % step, plane.anchor[1] % step)


def single_scales(
    backend: Backend, plane: Plane, image: Array = None, within: tuple[float, float] | None = None
) -> Iterator[SingleScale]:
    """Each rung of the plane, or of an `image` in its place. `within` gives other least and greatest scales, in beams.

    Edges are mirrored: repeating them draws noise into streaks.
    """
    rungs, masks = ladder(plane.beam, plane.max_size), {}
    if within:
        rungs = [rung for rung in ladder(plane.beam, within[1] * plane.beam) if rung.scale > within[0] * plane.beam]
    parts = Decomposition(backend, plane, rungs[-1].coarse, mirror=True, image=image)
    for rung in rungs:
        first = first_point(plane, rung.step)
        if rung.step not in masks:
            masks[rung.step] = thin_mask(backend, plane.valid, rung.step, first)
        yield SingleScale(rung, first, parts.between(rung.fine, rung.coarse, rung.step, first), masks[rung.step])
