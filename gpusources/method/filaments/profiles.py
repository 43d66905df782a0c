"""Cuts across a filament: its exact crest, its mean profile and its background.

The image may be a file that is mapped into memory, so only the pixels that are needed are read.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage, sparse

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
    """A measured filament. Lengths are in pixels, and heights in the image's unit."""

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
        """Return the height of its mean profile at the crest."""
        return float(self.profile[len(RADII) // 2])

    def is_elongated(self, ratio: float) -> bool:
        """Return whether it is at least `ratio` times as long as it is wide."""
        return len(self.places) - 1 >= ratio * self.width

    @property
    def integral(self) -> float:
        """Return the integral of its mean profile across it, in the image's unit times pixels."""
        return float(np.trapezoid(self.profile, RADII * self.reach))


def _across(places: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the positions x + iy that lie at some `offsets` across a line, by place and offset."""
    on_line = places @ [1, 1j]
    heading = np.gradient(on_line)
    normal = 1j * (heading / np.maximum(abs(heading), 1e-9))
    return on_line[:, None] + normal[:, None] * offsets


def _values(image: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Return the bilinear values of an image at the positions x + iy, and NaN beyond its edges."""
    x, y, (height, width) = at.real, at.imag, image.shape
    left, top = np.clip(x, 0, width - 2).astype(int), np.clip(y, 0, height - 2).astype(int)
    u, v = x - left, y - top
    upper, lower = (image[row, left] * (1 - u) + image[row, left + 1] * u for row in (top, top + 1))
    return np.where((abs(u - 0.5) <= 1) & (abs(v - 0.5) <= 1), upper * (1 - v) + lower * v, np.nan)


def _mean(values: np.ndarray, axis: int, trimmed: float = 0.0) -> np.ndarray:
    """Return the mean of the values that are not NaN, without the `trimmed` share of the highest and of the lowest."""
    values = np.moveaxis(np.sort(values, axis), axis, -1)
    count, rank = np.isfinite(values).sum(axis=-1, keepdims=True), np.arange(values.shape[-1])
    used = (rank >= np.floor(trimmed * count)) & (rank < count - np.floor(trimmed * count))
    return np.where(used, values, 0).sum(axis=-1) / np.where(used.any(axis=-1), used.sum(axis=-1), np.nan)


def _centred(image: np.ndarray, light: np.ndarray, line: Line) -> tuple[np.ndarray, float]:
    """Return the places of a line once it is moved across onto the top of its ridge, and a first height of that.

    A place counts less where the `light` of sources is strong.
    """
    offsets = np.linspace(-2, 2, 33)  # widths
    at = _across(line.places, line.width * offsets)
    values = _values(image, at)
    values = np.nan_to_num(np.where(np.isnan(values), _mean(values, 1)[:, None], values))
    top, ends = values[:, 14:19].mean(axis=1), values[:, [0, -1]].mean(axis=1)
    height = max(float(np.median(top - ends)), 1e-30)
    source_light = np.nan_to_num(_values(light, at)[:, 8:25]).max(axis=1)  # within one width
    trust = 1 / (1 + source_light / height) ** 2

    # The top lies where the cuts curve down most, within 0.75 widths.
    central = slice(10, 23)
    curvature = -ndimage.gaussian_filter1d(values, 3.0, axis=1, order=2, mode="nearest")[:, central]
    curvature = ndimage.gaussian_filter1d(curvature * trust[:, None], line.width, axis=0)
    weight = np.maximum(curvature - 0.7 * curvature.max(axis=1, keepdims=True), 0) + 1e-30
    shift = line.width * weight @ offsets[central] / weight.sum(axis=1)
    on_line = line.places @ [1, 1j]
    normal = _across(line.places, np.ones(1))[:, 0] - on_line
    places = _smoothest_line(on_line + shift * normal, trust**2 + 1e-12, STIFFNESS * line.width)
    return smoothed(np.clip(places, 0, np.array(image.shape[::-1]) - 1), 0), height


def _smoothest_line(points: np.ndarray, trust: np.ndarray, stiffness: float) -> np.ndarray:
    """Return the rows (x, y) of a line near the trusted `points` that follows no wiggle shorter than `stiffness`."""
    weight = trust / trust.mean() + 1e-3
    bend = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(len(points) - 2, len(points)))
    system = sparse.diags_array(weight) + stiffness**4 * bend.T @ bend
    return sparse.linalg.spsolve(system.tocsc(), weight[:, None] * np.c_[points.real, points.imag])


def _sides(cuts: np.ndarray) -> np.ndarray:
    """Return the levels at the two ends of each cut. An end with no data takes the other's."""
    sides = np.array([_mean(cuts[:, _OUTER & side], 1) for side in (RADII < 0, RADII > 0)])
    return np.where(np.isnan(sides), sides[::-1], sides)


def _between(sides: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return the straight background between the two `sides` of each cut, at some `radii` in units of the reach."""
    return sides.mean(axis=0)[:, None] + (sides[1] - sides[0])[:, None] / 2 * radii / abs(RADII[_OUTER]).mean()


def _half_width(side: np.ndarray) -> float:
    """Return the half width at half maximum, in samples, of a profile that runs from its crest outward."""
    below = int(np.argmax(side < side[0] / 2))
    return below - (side[0] / 2 - side[below]) / (side[below - 1] - side[below]) if below else np.nan


def measure(image: np.ndarray, light: np.ndarray, line: Line, beam: float, widest: float) -> Filament | None:
    """Return the filament along a line, or None if nothing stands above the background there.

    Where a neighbour raises the background, that is taken half as far out.

    Parameters
    ----------
    image, light : (rows, columns) arrays
        The map without its sources, and the sources alone, in the band's unit.
    beam, widest : float
        The FWHM of the beam, and the largest of a filament, in pixels.
    """
    within = partial(_measured_within, image, light, line, beam, widest)
    filament = within(REACH) or within(REACH / 2)
    return filament and _to_the_edges(image, filament, line.width)


def _to_the_edges(image: np.ndarray, filament: Filament, width: float) -> Filament:
    """Return a filament, drawn straight on at each end where it runs out of the data within `width` pixels.

    A single scale shows no crest so near to an edge, and a wide filament would lose a large part of its length.
    """
    places, heights = filament.places @ [1, 1j], filament.heights
    for _ in range(2):  # each end in turn is the last
        heading = places[-1] - places[max(len(places) - 1 - round(width / 2), 0)]
        ahead = places[-1] + heading / max(abs(heading), 1e-9) * np.arange(1, round(width) + 1)
        values = _values(image, ahead)
        count = int(np.isnan(values).argmax())  # 0 if the data go on
        above = values[:count] - (_values(image, places[-1:])[0] - heights[-1])
        if count and (above > filament.crest / 2).all():
            places, heights = np.r_[places, ahead[:count]], np.r_[heights, above]
        places, heights = places[::-1], heights[::-1]
    inside = np.clip(np.c_[places.real, places.imag], 0, np.array(image.shape[::-1]) - 1)
    return replace(filament, places=inside, heights=heights)


def _measured_within(
    image: np.ndarray, light: np.ndarray, line: Line, beam: float, widest: float, widths: float
) -> Filament | None:
    """Return the filament that cuts of so many `widths` to each side show, or None.

    No cut reaches further than the `widest` FWHM.
    """
    places, height = _centred(image, light, line)
    width, middle = line.width, len(RADII) // 2
    for _ in range(3):
        reach = min(widths * max(width, beam), widest)
        at = _across(places, reach * RADII)
        cuts = _values(image, at)
        brightest = np.nan_to_num(_values(light, at)[:, abs(RADII) < 0.4]).max(axis=1)
        clear = brightest <= max(height / 2, np.quantile(brightest, CLEAR))
        background = _between(_sides(cuts), RADII)
        profile = _mean((cuts - background)[clear], 0, TRIMMED)
        folded = _mean(np.array([profile[middle:], profile[middle::-1]]), 0)
        if not folded[0] > 0 or np.isnan(folded).any():
            return None
        width = 2 * _half_width(folded) * reach / middle
        if np.isnan(width):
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
    cuts = _across(filament.places, filament.reach * RADII)
    sides = _sides(_values(image, cuts))[:, ::every]
    sides = ndimage.uniform_filter1d(np.nan_to_num(sides, nan=filament.background), 9)
    normal = ((cuts[:, -1] - cuts[:, 0]) / 2 / filament.reach**2)[::every]

    # Each pixel within the radius takes the background of the cut through the nearest place of the crest.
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
