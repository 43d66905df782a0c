"""The beam that a map's own bright, lone points show, for a map whose beam is not known.

They are called stars here, whatever they are. Radii are in FWHM of the stated beam.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gpusources.method.data import Plane, Sources
from gpusources.method.flags import Flag
from gpusources.method.neighbours import pairs_within
from gpusources.method.sharpness import LEAST_PROBES
from gpusources.sky.beams import Profile, fit_profile
from gpusources.sky.pixels import Pixels

RADII = np.r_[np.arange(0, 3, 0.1), np.arange(3, 7.1, 0.25)]
RING_AREAS = 2 * np.pi * RADII * np.gradient(RADII)
#: The core ends at the first radius. From the second on, the wing is taken to fall as this power of the radius.
#: Diffraction alone gives 3. With the light that their mirrors scatter, SPIRE, PACS and MIPS have about this.
FALL = 2.5
CORE, FAR = 0.75, 2.5
RINGS = np.outer(RADII, np.exp(2j * np.pi * np.arange(32) / 32))  # the points that give the means on circles
MOST_STARS = 24
WIDTHS = 0.7, 1.25  # stated beams: the FWHM that a star may have
RIVAL = 0.1  # a source with more than this share of a star's peak, within its rings, spoils them
SAME_WIDTH, SAME_WING = 0.05, 0.03  # stars differ by no more than these shares, beside their noise
MOST_AGREE = 2 / 3  # a beam is the same round every star. An envelope is not.
LEAST_ERROR = 0.02


class Stars(NamedTuple):
    """Some lone points of one band."""

    x: np.ndarray  # on the working grid
    y: np.ndarray
    width: np.ndarray  # the FWHM, in stated beams
    rings: np.ndarray  # (stars, radii): the map's mean on each circle, in its own unit

    def table(self) -> np.ndarray:
        """Return them as one array, with a row for each."""
        return np.column_stack(self)

    @classmethod
    def of_table(cls, table: np.ndarray) -> "Stars":
        """Return the stars whose `table` is given."""
        return cls(table[:, 0], table[:, 1], table[:, 2], table[:, 3:])


def lone_stars(plane: Plane, sources: Sources, band: int) -> Stars:
    """Return the brightest sources that are about as wide as the beam, and have no rival and no gap in their rings."""
    width, peak = sources.sharpness[:, band] / plane.beam, np.nan_to_num(sources.peak[:, band])
    is_whole = sources.flags[:, band] & Flag.SATURATED == 0
    rows = np.flatnonzero((width > WIDTHS[0]) & (width < WIDTHS[1]) & is_whole & (peak > 0))
    reach = np.full(len(rows), (RADII[-1] + 1) * plane.beam)
    star, other = pairs_within(sources.x[rows], sources.y[rows], reach, sources.x, sources.y)
    is_rival = (rows[star] != other) & (peak[other] > RIVAL * peak[rows[star]])
    rows = np.delete(rows, star[is_rival])
    rows = rows[np.argsort(-peak[rows], kind="stable")[:MOST_STARS]]
    rings = np.empty((len(rows), len(RADII)))
    if len(rows) and plane.pixels:
        pixels = plane.pixels()
        for number, place in enumerate(pixels.to_map(sources.x[rows], sources.y[rows]).T):
            rings[number] = _ring_means(pixels, place, plane.beam * pixels.ratio)
    known = np.isfinite(rings).all(axis=1)
    return Stars(sources.x[rows[known]], sources.y[rows[known]], width[rows[known]], rings[known])


def _ring_means(pixels: Pixels, place: np.ndarray, beam: float) -> np.ndarray:
    """Return a map's means on the circles round the peak near a `place`, or NaN. Lengths are in its own pixels."""
    stride = max(int(beam / 4), 1)
    half = int((RADII[-1] + 0.5) * beam / stride) + 2
    left, top = np.rint(place).astype(int) - half * stride
    cut = pixels.image[max(top, 0) :: stride, max(left, 0) :: stride][: 2 * half + 1, : 2 * half + 1].astype(float)
    if min(left, top) < 0 or cut.shape != (2 * half + 1,) * 2 or not np.isfinite(cut).all():
        return np.full(len(RADII), np.nan)
    cut -= np.median(cut)
    places, beam = np.arange(len(cut)) + 1j * np.arange(len(cut))[:, None], beam / stride
    centre = complex(*(place - [left, top]) / stride)
    near = abs(places - centre) < 2 * beam
    places, heights = places[near], np.maximum(cut[near], 0)
    for _ in range(8):  # the band's own peak may lie a little off the source's place
        light = heights * np.exp2(-4 * abs(places - centre) ** 2 / beam**2)
        centre = (light * places).sum() / max(light.sum(), 1e-300)
    points = centre + beam * RINGS
    return ndimage.map_coordinates(cut, [points.imag, points.real], mode="nearest").mean(axis=1)


class _Light(NamedTuple):
    """The light of stars above their backgrounds, in units of that in each one's core."""

    rings: np.ndarray  # (stars, radii): in each ring
    beyond: np.ndarray  # beyond the last ring
    noise: np.ndarray  # of the light within `FAR`

    @property
    def near(self) -> np.ndarray:
        """Return the light within `FAR`."""
        return self.rings[:, RADII < FAR].sum(axis=1)


def _light(rings: np.ndarray) -> _Light:
    """Return the light of stars, given their ring means. A level and a wing are fitted to the outer rings."""
    outer = RADII >= FAR
    terms = np.column_stack([np.ones(outer.sum()), RADII[outer] ** -FALL])
    weights = np.sqrt(RING_AREAS[outer])[:, None]
    level, wing = fitted = np.linalg.lstsq(terms * weights, rings[:, outer].T * weights)[0]
    light = (rings - level[:, None]) * RING_AREAS
    beyond = 2 * np.pi * wing * RADII[-1] ** (2 - FALL) / (FALL - 2)
    core = abs(light[:, RADII < CORE].sum(axis=1)) + 1e-300
    scatter = (rings[:, outer].T - terms @ fitted).std(axis=0)
    return _Light(light / core[:, None], beyond / core, np.pi * FAR**2 * scatter / core)


def _mean(values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the mean over stars, each weighted by its noise, which counts as at least a part of the usual."""
    return np.average(values, axis=0, weights=1 / (noise**2 + np.median(noise) ** 2 / 4 + 1e-30))


def profile_of_stars(stars: Stars, major: float, minor: float) -> Profile | None:
    """Return the beam that nearly all of the narrowest stars show, with the error of its area, or else None.

    `major` and `minor` are the stated beam's axes in arcsec. The profile is that in the map, with its pixels.
    """
    if len(stars.width) < LEAST_PROBES:
        return None
    usual_width = np.quantile(stars.width, 1 / 3)
    light = _light(stars.rings[abs(stars.width / usual_width - 1) < SAME_WIDTH])
    if len(light.noise) < LEAST_PROBES:
        return None
    usual = np.median(light.near)
    agree = abs(light.near - usual) < 3 * light.noise + SAME_WING * usual
    if agree.sum() < max(LEAST_PROBES, MOST_AGREE * len(agree)):
        return None
    rings, beyond, noise = (values[agree] for values in light)
    totals = rings.sum(axis=1) + beyond
    without_each = [_mean(np.delete(totals, star), np.delete(noise, star)) for star in range(len(totals))]
    total = float(_mean(totals, noise))
    by_jackknife = np.sqrt(len(totals) - 1) * np.std(without_each)
    error = np.hypot(by_jackknife, _mean(beyond, noise) / 2) / abs(total)
    radii = RADII * np.sqrt(major * minor)
    profile = fit_profile(radii, _mean(rings, noise) / total, usual_width * major, usual_width * minor)
    return replace(profile, origin="stars", error=float(np.hypot(error, LEAST_ERROR))) if profile.area > 0 else None


def most_wing(stars: Stars) -> float:
    """Return the largest share of a point's flux that a Gaussian beam can miss, given even a few stars.

    An envelope can feign a wing, but nothing can hide one. So the star with the least wing bounds the beam's.
    """
    light = _light(stars.rings)
    gaussians = np.exp2(-4 * (RADII / stars.width[:, None]) ** 2) * RING_AREAS
    of_gaussian = gaussians.sum(axis=1) / gaussians[:, RADII < CORE].sum(axis=1)
    excess = (abs(light.near - of_gaussian) + 2 * light.noise) / of_gaussian
    return 1.5 * float(excess.min(initial=np.inf))  # a third of a wing's light lies beyond `FAR`
