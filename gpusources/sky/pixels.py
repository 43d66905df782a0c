"""A map's own pixels, and where those of the working grid lie among them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

PROBES = 128  # along a side of the working grid, at which a map on another grid is asked for data


@dataclass(frozen=True, eq=False)
class Placement:
    """The map's x and y at every `spacing`-th pixel of a window of the working grid. Between them it is bilinear."""

    nodes: np.ndarray  # float64 (2, rows, columns). NaN is off the sky.
    spacing: int
    matrix: np.ndarray  # takes offsets on the grid to offsets in the map, at the centre of the whole field

    @property
    def ratio(self) -> float:
        """Return the map's pixels along one pixel of the grid."""
        return math.sqrt(abs(np.linalg.det(self.matrix)))

    def to_map(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the map's x and y, as the first axis, at positions on the grid."""
        across, down = x / self.spacing, y / self.spacing
        column = np.clip(across, 0, self.nodes.shape[2] - 2).astype(int)
        row = np.clip(down, 0, self.nodes.shape[1] - 2).astype(int)
        across, down = across - column, down - row
        nodes, width = self.nodes.reshape(2, -1), self.nodes.shape[2]
        corners = [nodes.take(row * width + column + offset, axis=1) for offset in (0, 1, width, width + 1)]
        upper = corners[0] * (1 - across) + corners[1] * across
        lower = corners[2] * (1 - across) + corners[3] * across
        return upper * (1 - down) + lower * down

    def to_grid(self, x: float, y: float) -> tuple[float, float]:
        """Return the position on the grid of one in the map, by Newton steps from the nearest node."""
        gaps = np.nan_to_num(np.hypot(self.nodes[0] - x, self.nodes[1] - y), nan=np.inf)
        row, column = np.unravel_index(gaps.argmin(), gaps.shape)
        place = np.array([column, row], float) * self.spacing
        for _ in range(6):
            place += np.nan_to_num(np.linalg.solve(self.matrix, [x, y] - self.to_map(*place)))
        return float(place[0]), float(place[1])


@dataclass(frozen=True, eq=False)
class Pixels:
    """The part of a map that a window of the working grid needs, as float32 with NaN where it is masked."""

    image: np.ndarray
    grid_shape: tuple[int, int]  # of that window
    placement: Placement | None = None  # None if the map's pixels are the window's own

    @property
    def matrix(self) -> np.ndarray:
        """Return the matrix that takes offsets on the grid to offsets in the map."""
        return np.eye(2) if self.placement is None else self.placement.matrix

    @property
    def ratio(self) -> float:
        """Return the map's pixels along one pixel of the grid."""
        return 1.0 if self.placement is None else self.placement.ratio

    @cached_property
    def extremes(self) -> tuple[float, float, bool]:
        """Return the least and the greatest value, and whether no pixel is masked."""
        low = float(self.image.min())
        if not math.isnan(low):
            return low, float(self.image.max()), True
        low = float(np.fmin.reduce(self.image, None, initial=np.inf))
        return low, float(np.fmax.reduce(self.image, None, initial=-np.inf)), False

    def size_in_map(self, size: np.ndarray) -> np.ndarray:
        """Return a size matrix of the grid in the map's pixels."""
        return self.matrix @ size @ self.matrix.T

    def to_map(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the map's x and y, as the first axis, at positions on the grid."""
        return np.array([x, y], float) if self.placement is None else self.placement.to_map(x, y)

    def to_grid(self, x: float, y: float) -> tuple[float, float]:
        """Return the position on the grid of one in the map."""
        return (x, y) if self.placement is None else self.placement.to_grid(x, y)

    def nearest(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the values of the map's pixels that are nearest to positions on the grid, and NaN off the map."""
        column, row = np.floor(self.to_map(x, y) + 0.5)
        inside = (column >= 0) & (column < self.image.shape[1]) & (row >= 0) & (row < self.image.shape[0])
        values = np.full(inside.shape, np.nan, np.float32)
        values[inside] = self.image[row[inside].astype(int), column[inside].astype(int)]
        return values

    def content(self) -> tuple[int, float, float]:
        """Return about how many pixels of the window have data, and the least and the greatest value."""
        low, high, complete = self.extremes
        if self.placement is None:
            return self.image.size if complete else int(np.count_nonzero(np.isfinite(self.image))), low, high
        stride = max(self.grid_shape) // PROBES + 1
        y, x = np.mgrid[: self.grid_shape[0] : stride, : self.grid_shape[1] : stride]
        return stride**2 * int(np.isfinite(self.nearest(x, y)).sum()), low, high
