"""Overlapping tiles of an image."""

from dataclasses import dataclass, replace

import numpy as np

from gpusources.backends.protocol import Shape
from gpusources.method import ellipses
from gpusources.method.decomposition import MAX_STEP
from gpusources.sky.grid import Window


@dataclass(frozen=True, eq=False)
class Tile:
    """It owns the pixels of `core`, and works on `window`, whose corner lies on every coarse grid of the field."""

    name: str
    core: Window
    window: Window

    @property
    def origin(self) -> tuple[int, int]:
        return self.window[0].start, self.window[1].start

    @property
    def shape(self) -> Shape:
        return self.window[0].stop - self.window[0].start, self.window[1].stop - self.window[1].start

    def own(self, step: int = 1) -> Window:
        """The core within the window, on a grid thinned by `step`."""
        rows, columns = (
            slice(-((start - part.start) // step), -((start - part.stop) // step))
            for part, start in zip(self.core, self.origin, strict=True)
        )
        return rows, columns

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Whether positions of the field lie in its window."""
        return replace(self, core=self.window).depth(x, y) >= 0

    def depth(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """How far inside the core positions of the field lie. Negative outside."""
        rows, columns = self.core
        return np.min(
            [x - columns.start + 0.5, columns.stop - 0.5 - x, y - rows.start + 0.5, rows.stop - 0.5 - y], axis=0
        )


def lay_tiles(shape: Shape, side: int, margin: int) -> list[Tile]:
    """Equal cores of at most `side` pixels."""
    spans = []
    for length in shape:
        count = -(-length // side)
        cores = [slice(length * k // count, length * (k + 1) // count) for k in range(count)]
        spans.append(
            [(c, slice(max(c.start - margin, 0) // MAX_STEP * MAX_STEP, min(c.stop + margin, length))) for c in cores]
        )
    return [
        Tile(f"{i}-{j}", (rows[0], columns[0]), (rows[1], columns[1]))
        for i, rows in enumerate(spans[0])
        for j, columns in enumerate(spans[1])
    ]


def choose_copies(x: np.ndarray, y: np.ndarray, owner: np.ndarray, depth: np.ndarray, beam: float) -> np.ndarray:
    """The rows to keep, of sources that several tiles may have seen at slightly different places.

    A source belongs to the tile in whose core it lies. Within a beam of a seam, copies are matched and the deepest is
    kept: by cores alone, both or neither might claim it.
    """
    near = np.flatnonzero(depth > -beam)
    i, k = (near[part] for part in ellipses.neighbours(x[near], y[near], np.full(len(near), 0.7 * beam)))
    i, k = i[owner[i] != owner[k]], k[owner[i] != owner[k]]
    kept = depth >= 0
    kept[i] = True
    kept[i[(depth[i] < depth[k]) | ((depth[i] == depth[k]) & (i > k))]] = False
    return np.flatnonzero(kept)
