"""Model filaments: curved lines that may cross, with Gaussian or Plummer cross-sections."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gpusources.simulation.models import add_stamp

EXTENT = 4.0  # FWHM from the crest, where a filament ends


@dataclass(frozen=True)
class Filament:
    """Lengths are in pixels, and heights in MJy/sr at 250 microns, before the beam."""

    spine: np.ndarray  # points (x, y), one pixel apart
    profile: str
    fwhm: float
    crest: float

    @property
    def heights(self) -> np.ndarray:
        """Along the spine. The ends fade."""
        return self.crest * np.sin(np.pi * (np.arange(len(self.spine)) + 0.5) / len(self.spine)) ** 0.7

    def across(self, distance: np.ndarray) -> np.ndarray:
        q = (2 * distance / self.fwhm) ** 2
        return 2.0**-q if self.profile == "gaussian" else np.maximum(1 / (1 + q) - 1 / (1 + 4 * EXTENT**2), 0)


def draw_filament(rng: np.random.Generator, size: int, pixel: float) -> Filament:
    length = int(rng.uniform(500, 1200) / pixel)
    bends = np.interp(np.arange(length), np.linspace(0, length, 6), rng.normal(0, pixel / 400, 6))
    heading = rng.uniform(0, 2 * np.pi) + np.cumsum(bends)
    path = np.cumsum(np.c_[np.cos(heading), np.sin(heading)], axis=0)
    spine = path - path.mean(axis=0) + rng.uniform(0.15, 0.85, 2) * size
    return Filament(spine, str(rng.choice(["gaussian", "plummer"])), rng.uniform(30, 80) / pixel, rng.uniform(15, 90))


def paint_filaments(filaments: list[Filament], size: int) -> np.ndarray:
    image = np.zeros((size, size), np.float32)
    for line in filaments:
        margin = EXTENT * line.fwhm
        low, high = (line.spine.min(axis=0) - margin).astype(int), (line.spine.max(axis=0) + margin).astype(int)
        points = np.stack(np.meshgrid(np.arange(low[0], high[0]), np.arange(low[1], high[1])), axis=-1)
        distance, nearest = KDTree(line.spine).query(points)
        add_stamp(image, line.heights[nearest] * line.across(distance), low[1], low[0])
    return image
