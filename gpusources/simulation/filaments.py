"""Model filaments: curved lines that may cross, with Gaussian or Plummer cross-sections."""

from dataclasses import dataclass

import numpy as np
from astropy.table import Table
from astropy.wcs import WCS
from scipy import ndimage
from scipy.spatial import KDTree

from gpusources.simulation.models import add_stamp, column_density
from gpusources.sky.constants import FWHM_PER_SIGMA

TEMPERATURE = 14.0  # K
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
        """Return the heights along the spine, which fade toward its ends."""
        return self.crest * np.sin(np.pi * (np.arange(len(self.spine)) + 0.5) / len(self.spine)) ** 0.7

    def across(self, distance: np.ndarray) -> np.ndarray:
        """Return its height at some distances from the spine, in pixels, as a share of the crest's."""
        q = (2 * distance / self.fwhm) ** 2
        return 2.0**-q if self.profile == "gaussian" else np.maximum(1 / (1 + q) - 1 / (1 + 4 * EXTENT**2), 0)


def draw_filament(rng: np.random.Generator, size: int, pixel: float) -> Filament:
    """Return a random filament for a map of `size` pixels."""
    length = int(rng.uniform(500, 1200) / pixel)
    bends = np.interp(np.arange(length), np.linspace(0, length, 6), rng.normal(0, pixel / 400, 6))
    heading = rng.uniform(0, 2 * np.pi) + np.cumsum(bends)
    path = np.cumsum(np.c_[np.cos(heading), np.sin(heading)], axis=0)
    spine = path - path.mean(axis=0) + rng.uniform(0.15, 0.85, 2) * size
    return Filament(spine, str(rng.choice(["gaussian", "plummer"])), rng.uniform(30, 80) / pixel, rng.uniform(15, 90))


def paint_filaments(filaments: list[Filament], size: int) -> np.ndarray:
    """Return the image of some filaments alone."""
    image = np.zeros((size, size), np.float32)
    for line in filaments:
        margin = EXTENT * line.fwhm
        low, high = (line.spine.min(axis=0) - margin).astype(int), (line.spine.max(axis=0) + margin).astype(int)
        points = np.stack(np.meshgrid(np.arange(low[0], high[0]), np.arange(low[1], high[1])), axis=-1)
        distance, nearest = KDTree(line.spine).query(points)
        add_stamp(image, line.heights[nearest] * line.across(distance), low[1], low[0])
    return image


def filament_truth(
    filaments: list[Filament], cloud: np.ndarray, wcs: WCS, pixel: float, beam: float
) -> tuple[Table, Table]:
    """Return the filaments and the points of their crests that lie on the map, as column densities under a `beam` in
    arcsec.

    `cloud` is the column density without them.
    """
    per_brightness, rows = column_density(1.0, 250, TEMPERATURE), []
    points: list[tuple[float, ...]] = []
    for number, line in enumerate(filaments, 1):
        offsets = np.linspace(-1.5, 1.5, 1201) * EXTENT * line.fwhm
        profile = ndimage.gaussian_filter1d(
            line.across(offsets), beam / pixel / FWHM_PER_SIGMA / (offsets[1] - offsets[0])
        )
        inside = ((line.spine >= 0) & (line.spine <= len(cloud) - 1)).all(axis=1)
        (x, y), heights = line.spine[inside].T, per_brightness * line.heights[inside] * profile.max()
        if inside.any():
            width, area = pixel * np.ptp(offsets[profile >= profile.max() / 2]), pixel * np.trapezoid(profile, offsets)
            rows.append(
                (number, line.profile, pixel * len(x), width, heights.mean(), heights.mean() * area / profile.max())
            )
            contrast = heights / cloud[np.rint(y).astype(int), np.rint(x).astype(int)]
            points += zip([number] * len(x), x, y, *wcs.pixel_to_world_values(x, y), heights, contrast, strict=True)
    names = "id", "profile", "length", "width", "crest", "integral"
    table = Table(rows=rows or None, names=names, dtype=(int, str, *[float] * 4), meta={"beam": beam})
    crests = Table(
        rows=points or None, names=("filament", "x", "y", "ra", "dec", "height", "contrast"), dtype=(int, *[float] * 6)
    )
    for name, unit in zip(names[2:], ("arcsec", "arcsec", "cm-2", "arcsec cm-2"), strict=True):
        table[name].unit = unit
    crests["ra"].unit, crests["dec"].unit, crests["height"].unit = "deg", "deg", "cm-2"
    return table, crests


def crest_scores(true: Table, found: np.ndarray, beam: float) -> tuple[float, float]:
    """Return the share of the true crest of a contrast above 1 that has `found` points (x, y) within half a beam, in
    pixels, and the share of those points that are over 2 beams from any true crest.
    """
    places = np.c_[true["x"], true["y"]]
    near = KDTree(found.reshape(-1, 2)).query(places[true["contrast"] > 1])[0] <= beam / 2
    return float(near.mean()), float((KDTree(places).query(found)[0] > 2 * beam).mean()) if len(found) else 0.0
