"""Cuts across a filament: its exact crest, its mean profile and its background.

The image may be a file that is mapped into memory, so only the pixels that are needed are read.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from gpusources.method.filaments.tracing import Line, smoothed

REACH = 3.0  # FWHM from the crest, where the background is taken
TRIMMED = 0.15  # of the cuts at each radius, on either side: those that cross another filament or a core
CLEAR = 0.4  # of the cuts: at least those with the least light of sources count
STIFFNESS = 0.5  # widths: a crest does not follow shorter wiggles
NARROWEST = 0.8  # beams
LEAST_AREA = 0.5  # of the crest times the width: with less, it lies in a hollow, and has no mass to speak of
PAINTED = 0.7  # of the reach, in the image of the filaments
RADII = np.linspace(-1, 1, 61)  # of the reach
_OUTER = abs(RADII) > 0.8


@dataclass(frozen=True)
class Filament:
    """Lengths are in pixels, and heights in the image's unit."""

    places: np.ndarray
    heights: np.ndarray  # along the crest, above the background
    significance: float
    reach: float
    profile: np.ndarray  # the mean of the cuts, at RADII, above the background
    width: float  # its FWHM
    background: float
    cut: bool  # by an edge or a hole

    @property
    def crest(self) -> float:
        return float(self.profile[len(RADII) // 2])

    def is_elongated(self, ratio: float) -> bool:
        return len(self.places) - 1 >= ratio * self.width

    @property
    def integral(self) -> float:
        """Across the filament."""
        return float(np.trapezoid(self.profile, RADII * self.reach))


def _across(places: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Positions x + iy, by place and offset."""
    heading = np.gradient(places @ [1, 1j])
    return (places @ [1, 1j])[:, None] + 1j * (heading / np.maximum(abs(heading), 1e-9))[:, None] * offsets


def _values(image: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Bilinear, and NaN beyond the edges."""
    x, y, (height, width) = at.real, at.imag, image.shape
    left, top = np.clip(x, 0, width - 2).astype(int), np.clip(y, 0, height - 2).astype(int)
    u, v = x - left, y - top
    upper, lower = (image[row, left] * (1 - u) + image[row, left + 1] * u for row in (top, top + 1))
    return np.where((abs(u - 0.5) <= 1) & (abs(v - 0.5) <= 1), upper * (1 - v) + lower * v, np.nan)


def _mean(values: np.ndarray, axis: int, trimmed: float = 0.0) -> np.ndarray:
    """Of those that are not NaN, without the highest and lowest."""
    values = np.moveaxis(np.sort(values, axis), axis, -1)
    count, rank = np.isfinite(values).sum(axis=-1, keepdims=True), np.arange(values.shape[-1])
    used = (rank >= np.floor(trimmed * count)) & (rank < count - np.floor(trimmed * count))
    return np.where(used, values, 0).sum(axis=-1) / np.where(used.any(axis=-1), used.sum(axis=-1), np.nan)


def _centred(image: np.ndarray, light: np.ndarray, line: Line) -> tuple[np.ndarray, float]:
    """The line, moved across onto the top of the ridge, and a first height of that. Sources weaken a place's say."""
    offsets = np.linspace(-2, 2, 33)
    at = _across(line.places, line.width * offsets)
    values = _values(image, at)
    values = np.nan_to_num(np.where(np.isnan(values), _mean(values, 1)[:, None], values))
    height = max(float(np.median(values[:, 14:19].mean(axis=1) - values[:, [0, -1]].mean(axis=1))), 1e-30)
    trust = 1 / (1 + np.nan_to_num(_values(light, at)[:, 8:25]).max(axis=1) / height) ** 2
    sharp = -ndimage.gaussian_filter1d(values, 3.0, axis=1, order=2, mode="nearest")[:, 10:23]
    sharp = ndimage.gaussian_filter1d(sharp * trust[:, None], line.width, axis=0)
    weight = np.maximum(sharp - 0.7 * sharp.max(axis=1, keepdims=True), 0) + 1e-30
    shift, trust = line.width * weight @ offsets[10:23] / weight.sum(axis=1), trust**2 + 1e-12
    moved = (line.places @ [1, 1j]) + shift * (_across(line.places, np.ones(1))[:, 0] - line.places @ [1, 1j])
    # The smoothest line through the trusted places.
    bend = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(len(moved) - 2, len(moved)))
    system = sparse.diags_array(trust / trust.mean() + 1e-3) + (STIFFNESS * line.width) ** 4 * bend.T @ bend
    places = spsolve(system.tocsc(), (trust / trust.mean() + 1e-3)[:, None] * np.c_[moved.real, moved.imag])
    return smoothed(np.clip(places, 0, np.array(image.shape[::-1]) - 1), 0), height


def _sides(cuts: np.ndarray) -> np.ndarray:
    """The level at both ends of each cut. One with no data takes the other's."""
    sides = np.array([_mean(cuts[:, _OUTER & side], 1) for side in (RADII < 0, RADII > 0)])
    return np.where(np.isnan(sides), sides[::-1], sides)


def _between(sides: np.ndarray, radii: np.ndarray) -> np.ndarray:
    return sides.mean(axis=0)[:, None] + (sides[1] - sides[0])[:, None] / 2 * radii / abs(RADII[_OUTER]).mean()


def _half_width(side: np.ndarray) -> float:
    """In samples, of a profile from its crest outward."""
    below = int(np.argmax(side < side[0] / 2))
    return below - (side[0] / 2 - side[below]) / (side[below - 1] - side[below]) if below else np.nan


def measure(image: np.ndarray, light: np.ndarray, line: Line, beam: float, widest: float) -> Filament | None:
    """None if nothing stands above the background. Where a neighbour raises that, it is taken half as far out."""
    within = partial(_measured_within, image, light, line, beam, widest)
    return within(REACH) or within(REACH / 2)


def _measured_within(
    image: np.ndarray, light: np.ndarray, line: Line, beam: float, widest: float, widths: float
) -> Filament | None:
    """The cuts reach out to this many `widths`, but no further than the `widest` FWHM."""
    (places, height), width, middle = _centred(image, light, line), line.width, len(RADII) // 2
    for _ in range(3):
        reach = min(widths * max(width, beam), widest)
        cuts = _values(image, at := _across(places, reach * RADII))
        brightest = np.nan_to_num(_values(light, at)[:, abs(RADII) < 0.4]).max(axis=1)
        clear = brightest <= max(height / 2, np.quantile(brightest, CLEAR))
        background = _between(_sides(cuts), RADII)
        profile = _mean((cuts - background)[clear], 0, TRIMMED)
        folded = _mean(np.array([profile[middle:], profile[middle::-1]]), 0)
        if not folded[0] > 0 or np.isnan(folded).any() or np.isnan(width := 2 * _half_width(folded) * reach / middle):
            return None
    ends = places[[0, -1]] @ [1, 1j]
    round_ends = ends[:, None] + 1.5 * line.width * np.exp(2j * np.pi * np.arange(12) / 12)
    cut = np.isnan(_values(image, round_ends)).any() or np.isnan(cuts[:, abs(RADII) * reach < width]).any()
    profile = np.where(np.isnan(profile), profile[::-1], profile)
    level = float(_mean(background[:, middle], 0))
    if width < NARROWEST * beam or np.trapezoid(profile, RADII * reach) < LEAST_AREA * folded[0] * width:
        return None
    return Filament(places, (cuts - background)[:, middle], line.significance, reach, profile, width, level, bool(cut))


def paint(image: np.ndarray, filament: Filament, number: int, alone: np.ndarray, skeleton: np.ndarray) -> None:
    """Put the filament, less its background, into `alone`, and its `number` along its crest into `skeleton`."""
    steps = np.arange(0, len(filament.places) - 0.9, 0.5)
    places = np.array([np.interp(steps, np.arange(len(axis)), axis) for axis in filament.places.T]).T
    skeleton[tuple(np.rint(places.T[::-1]).astype(int))] = number
    every = max(int(filament.width / 4), 1)
    coarse, radius = filament.places[::every], PAINTED * filament.reach
    sides = _sides(_values(image, cuts := _across(filament.places, filament.reach * RADII)))[:, ::every]
    sides = ndimage.uniform_filter1d(np.nan_to_num(sides, nan=filament.background), 9)
    normal = ((cuts[:, -1] - cuts[:, 0]) / 2 / filament.reach**2)[::every]
    low = np.maximum(coarse.min(axis=0) - radius, 0).astype(int)
    high = np.minimum(coarse.max(axis=0) + radius + 1, image.shape[::-1]).astype(int)
    seeds = np.full((high - low)[::-1], -1)
    seeds[tuple((np.rint(coarse).astype(int) - low).T[::-1])] = np.arange(len(coarse))
    distance, nearest = ndimage.distance_transform_edt(seeds < 0, return_indices=True)
    y, x = np.nonzero(distance <= radius)
    own, y, x = seeds[nearest[0][y, x], nearest[1][y, x]], y + low[1], x + low[0]
    offset = ((x + 1j * y - coarse[own] @ [1, 1j]) * normal[own].conj()).real / abs(RADII[_OUTER]).mean()
    level = sides[:, own].mean(axis=0) + (sides[1, own] - sides[0, own]) / 2 * offset
    alone[y, x] = np.fmax(alone[y, x], image[y, x] - level)
