"""Overlapping tiles of an image."""

from dataclasses import dataclass, replace

import numpy as np

from gpusources.backends.protocol import Shape
from gpusources.method.lattice import MAX_STEP
from gpusources.method.neighbours import neighbours
from gpusources.sky.grid import Window

SAME_SOURCE = 0.7  # beams: a map cannot part two sources that are nearer, so they are copies of one


@dataclass(frozen=True, eq=False)
class Tile:
    """A part of a field, which owns the pixels of `core` and works on `window`.

    The window's corner lies on every coarse grid of the field.
    """

    name: str
    core: Window
    window: Window

    @property
    def origin(self) -> tuple[int, int]:
        """Return the row and column of the field at which its window starts."""
        return self.window[0].start, self.window[1].start

    @property
    def shape(self) -> Shape:
        """Return the rows and columns of its window."""
        return self.window[0].stop - self.window[0].start, self.window[1].stop - self.window[1].start

    def own(self, step: int = 1) -> Window:
        """Return the slices of its core within its window, on a grid thinned by `step`."""
        rows, columns = (
            slice(-((start - part.start) // step), -((start - part.stop) // step))
            for part, start in zip(self.core, self.origin, strict=True)
        )
        return rows, columns

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return whether positions of the field lie in its window."""
        return replace(self, core=self.window).depth(x, y) >= 0

    def depth(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return how many pixels inside its core positions of the field lie. It is negative outside."""
        rows, columns = self.core
        to_sides = [x - columns.start + 0.5, columns.stop - 0.5 - x, y - rows.start + 0.5, rows.stop - 0.5 - y]
        return np.min(to_sides, axis=0)


def lay_tiles(shape: Shape, side: int, margin: int) -> list[Tile]:
    """Return the tiles of an image, with equal cores of at most `side` pixels and at least `margin` round those."""
    return [
        Tile(f"{row}-{column}", core=(core_rows, core_columns), window=(window_rows, window_columns))
        for row, (core_rows, window_rows) in enumerate(_spans(shape[0], side, margin))
        for column, (core_columns, window_columns) in enumerate(_spans(shape[1], side, margin))
    ]


def whole_field(shape: Shape) -> Tile:
    """Return the one tile that is all of an image."""
    return lay_tiles(shape, side=max(shape), margin=0)[0]


def _spans(length: int, side: int, margin: int) -> list[tuple[slice, slice]]:
    """Return the core and the window of each tile along one axis."""
    count, spans = -(-length // side), []
    for number in range(count):
        core = slice(length * number // count, length * (number + 1) // count)
        start = max(core.start - margin, 0) // MAX_STEP * MAX_STEP
        spans.append((core, slice(start, min(core.stop + margin, length))))
    return spans


def choose_copies(x: np.ndarray, y: np.ndarray, owner: np.ndarray, depth: np.ndarray, beam: float) -> np.ndarray:
    """Return the rows to keep, of sources that several tiles may have seen at slightly different places.

    A source belongs to the tile in whose core it lies. Within a beam of a seam, copies are matched and the deepest is
    kept: by cores alone, both or neither might claim it.

    Parameters
    ----------
    x, y, depth : (sources,) arrays
        The position of each in the field, and its `Tile.depth` in the tile that saw it, in pixels.
    owner : (sources,) int array
        The number of that tile.
    """
    near = np.flatnonzero(depth > -beam)
    source, copy = (near[rows] for rows in neighbours(x[near], y[near], np.full(len(near), SAME_SOURCE * beam)))
    of_other_tile = owner[source] != owner[copy]
    source, copy = source[of_other_tile], copy[of_other_tile]
    loses_tie = (depth[source] == depth[copy]) & (source > copy)
    kept = depth >= 0
    kept[source] = True
    kept[source[(depth[source] < depth[copy]) | loses_tie]] = False
    return np.flatnonzero(kept)
