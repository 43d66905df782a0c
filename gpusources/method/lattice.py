"""Lattices of points on the working grid, which hold an image no more finely than its beam needs."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from gpusources.backends.arrays import thinned
from gpusources.backends.protocol import Array, Backend, Point, Shape
from gpusources.backends.protocol.resampling import Mesh
from gpusources.sky.noise import NoiseMap

MAX_STEP = 32
#: A band keeps at least this many nodes across its beam.
#: The finest single scale then has two across its smaller Gaussian.
NODES_PER_BEAM = 3.4
_UNIT_SQUARE = np.array(np.meshgrid([0.0, 1.0], [0.0, 1.0]))


def grid_step(fwhm: float, samples: float) -> int:
    """Return the largest step, a power of two, that leaves so many `samples` across a FWHM."""
    return min(2 ** int(math.log2(max(fwhm / samples, 1))), MAX_STEP)


class Lattice(NamedTuple):
    """The nodes (first + step * column, first + step * row), in pixels of the working grid."""

    step: int
    first: Point
    shape: Shape

    @classmethod
    def of_points(cls, shape: Shape, step: int = 1, first: Point = (0, 0)) -> Self:
        """Return the lattice from `first` that stays within an image of this shape."""
        return cls(step, first, thinned(shape, step, first))

    @classmethod
    def of_cells(cls, shape: Shape, step: int, corner: Point) -> Self:
        """Return the centres of the square cells that cover an image. Four of them meet at the pixels' `corner`."""
        left, top = (-(-round(at + 0.5) % step) for at in corner)
        centre = (step - 1) / 2
        return cls(step, (left + centre, top + centre), thinned(shape, step, (left, top)))

    @property
    def start(self) -> tuple[int, int]:
        """Return the column and row at which its first cell begins."""
        centre = (self.step - 1) / 2
        return round(self.first[0] - centre), round(self.first[1] - centre)

    def to_nodes(self, x: Any, y: Any) -> tuple[Any, Any]:
        """Return the columns and rows of the lattice, given positions on the working grid."""
        return (x - self.first[0]) / self.step, (y - self.first[1]) / self.step

    def to_grid(self, column: Any, row: Any) -> tuple[Any, Any]:
        """Return positions on the working grid, given columns and rows of the lattice."""
        return column * self.step + self.first[0], row * self.step + self.first[1]

    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the x of each column and the y of each row."""
        return self.to_grid(np.arange(self.shape[1]), np.arange(self.shape[0]))

    def ellipses(self, table: np.ndarray) -> np.ndarray:
        """Return an ellipse table of the working grid as one of the lattice."""
        moved = table.copy()
        moved[..., 0], moved[..., 1] = self.to_nodes(table[..., 0], table[..., 1])
        moved[..., 3:9] *= self.step**2
        return moved


def move_mask(backend: Backend, mask: Array, source: Lattice, target: Lattice) -> Array:
    """Return a mask on another lattice. A node is true where all the nearest nodes of the source are."""
    if source == target:
        return mask
    return backend.move_mask(mask, source.to_nodes(*target.first), target.step / source.step, target.shape)


def move_image(backend: Backend, image: Array, source: Lattice, target: Lattice) -> Array:
    """Return an image that has no gaps on another lattice of cells: their means, or a cubic spline on finer ones."""
    if source == target:
        return image
    if target.step > source.step:
        left, top = ((new - old) // source.step for new, old in zip(target.start, source.start, strict=True))
        return backend.cell_means(image, target.step // source.step, (left, top), target.shape, 0.0, 1.0)[0]
    mesh = Mesh(_UNIT_SQUARE, origin=source.to_nodes(*target.first), scale=target.step / source.step)
    everywhere = image == image
    return backend.resample(backend.spline(image), everywhere, mesh, target.shape, 1)[0]


def noise_on(backend: Backend, noise: NoiseMap, lattice: Lattice) -> Array:
    """Return a band's relative noise as an image on a lattice."""
    if lattice.step >= noise.step:
        return backend.upload(noise.at(*np.meshgrid(*lattice.axes())))
    coarse = backend.upload(noise.values)
    return backend.enlarge(coarse, noise.step // lattice.step, lattice.shape, lattice.to_nodes(0, 0))
