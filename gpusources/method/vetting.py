"""What the maps say of either preset's sources: saturation, hot pixels, sidelobes, impossible fluxes, and the beam."""

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.method import ellipses
from gpusources.method.data import Plane, Sources
from gpusources.method.flags import DISC, Doubt, Flag

SEEN = 5.0  # sigma
WIDTHS = np.geomspace(0.12, 2.0, 15)  # beams: the FWHM that are tried on a source's own pixels
CLEAR, PROBES = 15.0, 80  # a width needs a peak this far above the rms that it leaves; the sources tried for the beam
LEAST_PROBES = 5
BEAMS_AGREE = (0.85, 1.25)  # the measured over the stated
NARROW = 0.55  # beams
SPIKE = 1.3  # pixels: so narrow a source says nothing of the beam
#: Sidelobes are under this share of a source's peak, within this many beams, and under this times the negative peaks.
SIDELOBE, SIDELOBE_REACH, NEGATIVE = 0.05, 15.0, 2.0
LIGHT_REACH = 1.5  # FWHM, and at least twice as many beams
MOST_LIGHT = 1.2  # of the light there, that a source may claim
WING = 3.0  # the wing of a beam is under this times its `beam_error`, over the cube of the distance in beams


def vet(backend: Backend, planes: list[Plane], sources: Sources, detect: np.ndarray, given: bool) -> None:
    """Set `sharpness`, and the flags, errors and doubts that follow from it and from each source's surroundings."""
    if not len(sources):
        return
    # What is made from the other bands repeats their faults, and confirms nothing.
    own = np.array([not plane.derived for plane in planes])
    significance = np.nan_to_num(sources.significance) * (own & (detect | ~(detect & own).any()))
    best, rows = significance.argmax(axis=1), np.arange(len(sources))
    suspect = np.zeros(significance.shape, np.int8)
    for band, plane in enumerate(planes):
        seen = (significance[:, band] >= SEEN) | (best == band)
        probes = np.argsort(-np.nan_to_num(sources.peak[:, band]))[:PROBES]
        tried = np.union1d(
            probes, np.flatnonzero((best == band) & sources.reliable & ((significance >= SEEN).sum(axis=1) < 2))
        )
        if own[band]:
            sources.sharpness[tried, band] = widths = _widths(backend, plane, sources.x[tried], sources.y[tried])
            beam = np.fmin(measured_beam(widths, plane.beam), plane.beam)
            suspect[_is_artefact(backend, plane, sources, band, seen), band] = Doubt.ARTEFACT
            suspect[tried[widths < NARROW * beam], band] = Doubt.NARROW
    unconfirmed = ~((significance >= SEEN) & (suspect == 0)).any(axis=1) & (suspect[rows, best] > 0) & (not given)
    sources.doubt[unconfirmed] = suspect[rows, best][unconfirmed]
    for band, plane in enumerate(planes):
        _mark_saturated(plane, sources, band, given)
    for band in np.flatnonzero(own).tolist():
        impossible = is_too_bright(backend, planes[band], sources, band) & (sources.doubt != Doubt.NARROW)
        sources.flags[impossible, band] |= Flag.TOO_BRIGHT
        sources.doubt[impossible] = Doubt.IMPOSSIBLE


def narrower_beams(planes: list[Plane], sources: Sources) -> np.ndarray:
    """By band: the measured beam over the stated one where that is plainly overstated, and else 1."""
    found = np.array([measured_beam(w, plane.beam) for w, plane in zip(sources.sharpness.T, planes, strict=True)])
    cores = ellipses.width(np.array([plane.beam_parts.core for plane in planes]))
    return np.where(found < BEAMS_AGREE[0] * cores, found / [plane.beam for plane in planes], 1.0)


def is_too_bright(backend: Backend, plane: Plane, sources: Sources, band: int) -> np.ndarray:
    """Whether a flux exceeds all the light above the lowest place round the source.

    A flux within its error cannot, and one whose top is masked cannot be checked.
    """
    flux = abs(sources.flux[:, band]) / sources.wing_factor[:, band]
    masked = backend.ring_sums(plane.image, plane.valid, ellipses.table(sources.x, sources.y, sources.size[:, band]))[
        :, 3
    ]
    rows = np.flatnonzero((flux > sources.flux_err[:, band]) & (masked == 0))
    x, y = sources.x[rows], sources.y[rows]
    # A point within a source narrows its FWHM, but not its light.
    extent = np.maximum(ellipses.axes(sources.size[rows, band])[0], 2 * plane.beam)
    radius = LIGHT_REACH * np.fmax(extent, ellipses.axes(sources.model[rows] + plane.beam_size)[0])
    points = (x + 1j * y)[:, None] + radius[:, None] * DISC
    values = backend.sample([plane.image], points.real.ravel(), points.imag.ravel()).reshape(points.shape)
    discs = ellipses.table(x, y, (2 * radius[:, None, None]) ** 2 * np.eye(2))
    count, total, _, lost = backend.ring_sums(plane.image, plane.valid, discs).T
    light = (total - count * values.min(axis=1, initial=np.inf)) * (count + lost) / np.maximum(count, 1)
    return np.isin(np.arange(len(sources)), rows[flux[rows] > MOST_LIGHT * light * plane.unit])


def _widths(backend: Backend, plane: Plane, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The mean FWHM of the beam-shaped Gaussians on planes that best give the pixels. NaN unless one stands clear."""
    # A fit puts a hot pixel only roughly.
    near = np.rint([x, y])[..., None] + (np.indices((5, 5)).reshape(2, 1, -1) - 2)
    ranked = backend.sample([plane.image], *near.reshape(2, -1)).reshape(near.shape[1:])
    spot, ranked = near[:, np.arange(len(x)), ranked.argmax(axis=1)], np.sort(ranked)
    x, y = np.where(ranked[:, -1] - ranked[:, -2] > ranked[:, -2] - ranked[:, 12], spot, (x, y))
    steps = np.unique(np.rint([0, 1, 2, *np.linspace(0.25, 1.3, 4) * plane.beam]))
    across, down = (a.ravel() for a in np.meshgrid(*2 * [np.r_[-steps[:0:-1], steps]]))
    columns, rows = np.rint(x)[:, None] + across, np.rint(y)[:, None] + down
    values = backend.sample([plane.image], columns.ravel(), rows.ravel()).reshape(columns.shape)
    flat = np.linalg.qr(np.c_[1 + 0 * across, across, down])[0]
    values -= values @ flat @ flat.T
    q = ellipses.distance_squared(plane.beam_size, columns - x[:, None], rows - y[:, None]).astype(np.float32)
    explained, heights = np.empty((2, len(WIDTHS), len(x)))
    for k, width in enumerate(WIDTHS.tolist()):
        shape = np.exp2(np.maximum((q.min(axis=1, keepdims=True) - q) / width**2, -60))
        norm, product = (shape**2).sum(axis=1) - ((shape @ flat) ** 2).sum(axis=1), (shape * values).sum(axis=1)
        heights[k], explained[k] = product / norm, product * abs(product) / norm
    k, each = np.clip(explained.argmax(axis=0), 1, len(WIDTHS) - 2), np.arange(len(x))
    before, top, after = (explained[k + step, each] for step in (-1, 0, 1))
    shift = np.clip((after - before) / np.maximum(2 * (2 * top - before - after), 1e-30), -1, 1)
    rms = np.sqrt(np.maximum((values**2).sum(axis=1) - explained.max(axis=0), 0) / len(across))
    width = plane.beam * WIDTHS[k] * (WIDTHS[1] / WIDTHS[0]) ** shift
    return np.where(heights[k, each] > np.where(width < SPIKE, SEEN, CLEAR) * rms, width, np.nan)


def measured_beam(sharpness: np.ndarray, stated: float) -> float:
    """The FWHM that the most compact sources share, or NaN.

    Sources may be resolved, so one above the `stated` counts only if nearly all have it.
    """
    widths = np.sort(sharpness[(sharpness > SPIKE) & (sharpness < 0.9 * WIDTHS[-1] * stated)])
    for low in widths[: len(widths) // 3 + 1]:
        alike = widths[(widths >= low) & (widths < 1.15 * low)]
        if len(alike) >= LEAST_PROBES and (
            np.median(alike) < 1.2 * stated or len(alike) > 0.8 * np.isfinite(sharpness).sum()
        ):
            return float(np.median(alike))
    return np.nan


def _is_artefact(backend: Backend, plane: Plane, sources: Sources, band: int, asked: np.ndarray) -> np.ndarray:
    """In the wing of a far brighter source's beam, or no higher than the negative peaks at that distance from it."""
    peak, rows = np.nan_to_num(sources.peak[:, band]) / plane.unit, np.flatnonzero(asked)
    faint, bright = ellipses.pairs_within(
        sources.x[rows], sources.y[rows], np.full(len(rows), SIDELOBE_REACH * plane.beam), sources.x, sources.y
    )
    faint = rows[faint]
    near = (peak[faint] > 0) & (peak[faint] < 2 * SIDELOBE * peak[bright])
    near &= ellipses.width(sources.size[bright, band]) < 2 * plane.beam
    faint, bright = faint[near], bright[near]
    centre, place = (sources.x[k] + 1j * sources.y[k] for k in (bright, faint))
    gap, share = np.maximum(abs(place - centre), plane.beam), peak[faint] / peak[bright]
    result = np.isin(np.arange(len(sources)), faint[share < WING * plane.beam_error * (plane.beam / gap) ** 3])
    order = np.flatnonzero(share < SIDELOBE)
    order = order[np.argsort(-(peak[bright] / gap)[order], kind="stable")]
    order = order[np.unique(faint[order], return_index=True)[1]]  # each with the source that matters most to it
    radii = np.maximum(gap[order, None] + plane.beam * np.array([-2, -1.4, -0.8, -0.3, 0.3, 1, 10]), plane.beam)
    points = centre[order, None, None] + radii[..., None] * np.exp(2j * np.pi * np.arange(48) / 48)
    values = backend.sample([plane.image], points.real.ravel(), points.imag.ravel()).reshape(points.shape)
    # A cloud is lower on one side, but its lowest places lie no deeper there than further out.
    floor = np.minimum(np.median(values[:, :-1], axis=2), np.percentile(values[:, -1:], 10, axis=2))
    depth = (floor - values[:, :-1].min(axis=2)).max(axis=1, initial=0)
    result[faint[order][peak[faint[order]] < NEGATIVE * depth]] = True
    return result


def _mark_saturated(plane: Plane, sources: Sources, band: int, given: bool) -> None:
    """The nearest source owns a hole, and all that was put into it counts as error. Others on its rim are pieces."""
    for hole in plane.holes:
        gap = np.hypot(sources.x - hole.x, sources.y - hole.y)
        if gap[owner := gap.argmin()] < hole.radius + plane.beam / 2:
            pieces = (gap < hole.radius + plane.beam) & ~(sources.flags & Flag.SATURATED).any(axis=1) & (not given)
            sources.doubt[pieces], sources.doubt[owner] = Doubt.LEFTOVER, 0
            sources.flags[owner, band] |= Flag.SATURATED
            sources.peak_err[owner, band] = np.hypot(sources.peak_err[owner, band], hole.peak)
            sources.flux_err[owner, band] = np.hypot(sources.flux_err[owner, band], hole.flux)
