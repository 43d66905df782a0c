"""What the maps say against any preset's sources: hot pixels, sidelobes, impossible fluxes, and saturation."""

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.method import ellipses
from gpusources.method.data import Plane, Sources
from gpusources.method.flags import DISC, Doubt, Flag
from gpusources.method.neighbours import pairs_within
from gpusources.method.sharpness import PROBES, measured_beam, source_widths

SEEN = 5.0  # sigma: a band shows a source, and so can confirm it, from this significance on
ELSEWHERE = 3.5  # sigma: a sidelobe moves with the wavelength, so what the other bands show so well together is none
NARROW = 0.55  # beams: nothing on the sky is so narrow, even with the error of its width
#: Sidelobes are under this share of a source's peak, within this many beams, and under this times the negative peaks.
SIDELOBE, SIDELOBE_REACH, NEGATIVE = 0.05, 15.0, 2.0
COMPACT = 2.0  # beams: a wider source smooths its sidelobes away
#: In beams, from the distance of a possible sidelobe: the circles on which negative peaks are sought. The last one
#: gives the level further out.
CIRCLES = np.array([-2, -1.4, -0.8, -0.3, 0.3, 1, 10])
LIGHT_REACH = 1.5  # FWHM, and at least twice as many beams
MOST_LIGHT = 1.2  # of the light there, that a source may claim
WING = 3.0  # the wing of a beam is under this times its `beam_error`, over the cube of the distance in beams


def vet(
    backend: Backend, planes: list[Plane], sources: Sources, detect: np.ndarray, *, given: bool, doubting: bool
) -> None:
    """Set `sharpness`, and the flags, errors and doubts that follow from it and from each source's surroundings.

    Parameters
    ----------
    planes : list of Plane
        The observed bands.
    sources : Sources
        They are changed in place. Their arrays have the shape (sources,) or (sources, bands).
    detect : (bands,) bool array
        Whether each band is a detection band.
    given : bool
        The user gave the positions, so none is taken for a hot pixel, a sidelobe or a piece of another source.
    doubting : bool
        Without it, only the sharpness is measured and saturated peaks are marked. No source's standing changes.
    """
    if not len(sources):
        return
    # What is made from the other bands repeats their faults, and confirms nothing.
    is_observed = np.array([not plane.derived for plane in planes])
    can_confirm = is_observed & detect if (is_observed & detect).any() else is_observed
    significance = np.nan_to_num(sources.significance) * can_confirm
    suspect = _suspicions(backend, planes, sources, significance)
    in_best_band = suspect[np.arange(len(sources)), significance.argmax(axis=1)]
    is_confirmed = ((significance >= SEEN) & (suspect == 0)).any(axis=1)
    elsewhere = np.linalg.norm(np.maximum(significance, 0) * (suspect == 0), axis=1)
    is_confirmed |= (in_best_band == Doubt.ARTEFACT) & (elsewhere >= ELSEWHERE)
    doubted = (in_best_band > 0) & ~is_confirmed & (not given)
    as_found = sources.doubt.copy()
    sources.doubt[doubted] = in_best_band[doubted]
    for band, plane in enumerate(planes):
        _mark_saturated(plane, sources, band, given)
    if not doubting:
        sources.doubt = as_found
        return
    bands = np.flatnonzero(is_observed).tolist()
    by_band = backend.in_turns(lambda band: is_too_bright(backend, planes[band], sources, band), bands, 0)
    for band, too_bright in zip(bands, by_band, strict=True):
        impossible = too_bright & (sources.doubt != Doubt.NARROW)
        sources.flags[impossible, band] |= Flag.TOO_BRIGHT
        sources.doubt[impossible] = Doubt.IMPOSSIBLE


def _suspicions(backend: Backend, planes: list[Plane], sources: Sources, significance: np.ndarray) -> np.ndarray:
    """Return, by source and band, the `Doubt` of a hot pixel or a sidelobe, or 0. This also sets `sharpness`."""
    best, is_seen = significance.argmax(axis=1), significance >= SEEN
    # A fitted source is tried whatever its goodness, so that no width or beam hangs on the threshold.
    is_fitted = np.isfinite(sources.profile[:, 0])
    rests_on_one_band = (sources.reliable | is_fitted) & (is_seen.sum(axis=1) < 2)
    suspect = np.zeros(significance.shape, np.int8)

    async def examine(band: int) -> None:
        plane = planes[band]
        if plane.derived or not plane.pixels:
            return
        brightest = np.argsort(-np.nan_to_num(sources.peak[:, band]))[:PROBES]
        tried = np.union1d(brightest, np.flatnonzero(rests_on_one_band & (best == band)))
        pixels = plane.pixels()
        widths = source_widths(pixels, plane, sources.x[tried], sources.y[tried])
        sources.sharpness[tried, band] = widths
        beam = np.fmin(measured_beam(widths, plane.beam, 1 / pixels.ratio), plane.beam)
        is_artefact = await _is_artefact(backend, plane, sources, band, asked=is_seen[:, band] | (best == band))
        suspect[is_artefact, band] = Doubt.ARTEFACT
        suspect[tried[widths < NARROW * beam], band] = Doubt.NARROW

    backend.in_turns(examine, range(len(planes)), planes[0].image.size)
    return suspect


async def is_too_bright(backend: Backend, plane: Plane, sources: Sources, band: int) -> np.ndarray:
    """Return whether each source's flux exceeds all the light above the lowest place round it.

    A flux within its error cannot, and one whose top is masked cannot be checked.
    """
    flux = abs(sources.flux[:, band]) / sources.wing_factor[:, band]
    tops = ellipses.table(sources.x, sources.y, sources.size[:, band])
    masked = (await plane.ring_sums(backend, tops))[:, 3]
    rows = np.flatnonzero((flux > sources.flux_err[:, band]) & (masked == 0))
    x, y = sources.x[rows], sources.y[rows]
    # A point within a source narrows its FWHM, but not its light.
    major = np.maximum(ellipses.axes(sources.size[rows, band])[0], 2 * plane.beam)
    major_of_body = ellipses.axes(sources.model[rows] + plane.beam_size)[0]
    radius = LIGHT_REACH * np.fmax(major, major_of_body)
    points = (x + 1j * y)[:, None] + radius[:, None] * DISC
    discs = ellipses.table(x, y, (2 * radius[:, None, None]) ** 2 * np.eye(2))
    values, sums = plane.sample(backend, points), plane.ring_sums(backend, discs)
    lowest = (await values).min(axis=1, initial=np.inf)
    count, total, _, lost = sums.get().T
    light = (total - count * lowest) * (count + lost) / np.maximum(count, 1)  # masked pixels count as average ones
    return np.isin(np.arange(len(sources)), rows[flux[rows] > MOST_LIGHT * light * plane.unit])


async def _is_artefact(backend: Backend, plane: Plane, sources: Sources, band: int, asked: np.ndarray) -> np.ndarray:
    """Return whether each `asked` source could be the wing or a sidelobe of a far brighter one.

    A sidelobe is not much higher than the negative peaks at the same distance from that source.
    """
    peak, rows = np.nan_to_num(sources.peak[:, band]) / plane.unit, np.flatnonzero(asked)
    reach = np.full(len(rows), SIDELOBE_REACH * plane.beam)
    faint, bright = pairs_within(sources.x[rows], sources.y[rows], reach, sources.x, sources.y)
    faint = rows[faint]
    is_outshone = (peak[faint] > 0) & (peak[faint] < 2 * SIDELOBE * peak[bright])  # a wing may be that high
    is_outshone &= ellipses.width(sources.size[bright, band]) < COMPACT * plane.beam
    faint, bright = faint[is_outshone], bright[is_outshone]
    centre = sources.x[bright] + 1j * sources.y[bright]
    place = sources.x[faint] + 1j * sources.y[faint]
    gap, share = np.maximum(abs(place - centre), plane.beam), peak[faint] / peak[bright]
    in_wing = share < WING * plane.beam_error * (plane.beam / gap) ** 3

    # Each faint source is tested against the bright one that matters most to it.
    pairs = np.flatnonzero(share < SIDELOBE)
    pairs = pairs[np.argsort(-(peak[bright] / gap)[pairs], kind="stable")]
    pairs = pairs[np.unique(faint[pairs], return_index=True)[1]]
    depth = await _deepest_negative_peak(backend, plane, centre[pairs], place[pairs], gap[pairs])
    sidelobes = faint[pairs][peak[faint[pairs]] < NEGATIVE * depth]
    return np.isin(np.arange(len(sources)), np.r_[faint[in_wing], sidelobes])


async def _deepest_negative_peak(
    backend: Backend, plane: Plane, centre: np.ndarray, place: np.ndarray, gap: np.ndarray
) -> np.ndarray:
    """Return how deep the map falls at about the distance `gap` from each `centre`, at the noise of each `place`."""
    radii = np.maximum(gap[:, None] + plane.beam * CIRCLES, plane.beam)
    points = centre[:, None, None] + radii[..., None] * np.exp(2j * np.pi * np.arange(48) / 48)
    values = await plane.sample(backend, points)
    near, further_out = values[:, :-1], values[:, -1:]
    # A cloud is lower on one side, but its lowest places lie no deeper there than further out.
    floor = np.minimum(np.median(near, axis=2), np.percentile(further_out, 10, axis=2))
    depths = floor[..., None] - near
    if plane.noise:  # a negative peak in a noisier part counts as what it would be here
        here = plane.noise.at(place.real, place.imag)[:, None, None]
        there = plane.noise.at(points[:, :-1].real, points[:, :-1].imag)
        depths *= np.minimum(here / there, 1)
    return depths.max(axis=(1, 2), initial=0)


def _mark_saturated(plane: Plane, sources: Sources, band: int, given: bool) -> None:
    """Make the source nearest to each filled hole reliable, and count all that was put into the hole as its error.

    Other sources on the hole's rim are pieces of it, and become tentative.
    """
    for hole in plane.holes:
        gap = np.hypot(sources.x - hole.x, sources.y - hole.y)
        owner = gap.argmin()
        if gap[owner] < hole.radius + plane.beam / 2:
            is_saturated = (sources.flags & Flag.SATURATED).any(axis=1)
            pieces = (gap < hole.radius + plane.beam) & ~is_saturated & (not given)
            sources.doubt[pieces] = Doubt.LEFTOVER
            sources.doubt[owner] = 0
            sources.flags[owner, band] |= Flag.SATURATED
            sources.peak_err[owner, band] = np.hypot(sources.peak_err[owner, band], hole.peak)
            sources.flux_err[owner, band] = np.hypot(sources.flux_err[owner, band], hole.flux)
