"""The registries of flags and doubts, and the flags that all presets set in the same way (Sect. 2.6)."""

from enum import IntEnum, IntFlag

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.method import ellipses
from gpusources.method.data import Plane, Sources
from gpusources.method.neighbours import neighbours


class Flag(IntFlag):
    """What is to be known of a source's measurement in one band. `MEANINGS` explains each."""

    INSIGNIFICANT = 1
    FAINT_PEAK = 2
    FAINT_FLUX = 4
    BLENDED = 8
    SUBSTRUCTURED = 16
    SUBSTRUCTURING = 32
    ABOVE_SCALE = 64
    ABOVE_MAXIMUM = 128
    UNCONVERGED = 256
    CUT = 512
    UNCOVERED = 1024
    SIZE_ASSUMED = 2048
    ENVELOPE = 4096
    SATURATED = 8192
    TOO_BRIGHT = 16384


MEANINGS = {
    Flag.INSIGNIFICANT: "not detected in this band: its significance is below 3.5 (5 with one detection band)",
    Flag.FAINT_PEAK: "the peak is below its error",
    Flag.FAINT_FLUX: "the total flux is below its error",
    Flag.BLENDED: "over 20% of its footprint or of a neighbour's is shared",
    Flag.SUBSTRUCTURED: "a smaller source lies within the inner 56% of its footprint",
    Flag.SUBSTRUCTURING: "it lies within the inner 56% of a larger source's footprint",
    Flag.ABOVE_SCALE: "it is larger than the scale at which it was found",
    Flag.ABOVE_MAXIMUM: "its major axis reaches the maximum size",
    Flag.UNCONVERGED: "its measurement did not converge",
    Flag.CUT: "an edge or a hole cuts its footprint",
    Flag.UNCOVERED: "this band has no data at its position",
    Flag.SIZE_ASSUMED: "this band does not show it, so its size comes from the others",
    Flag.ENVELOPE: "it is fitted as a point source within an envelope",
    Flag.SATURATED: "its peak is blank or clipped, so its peak and flux come from its flanks",
    Flag.TOO_BRIGHT: "its flux, of either sign, is more than all the light that the map has round it",
}
GLOBAL_MEANINGS = ("isolated", "blended", "sub-structured", "sub-structuring")

BLENDED_SHARE = 0.2  # of the smaller footprint
INNER_SIZE = 0.75  # of the larger footprint's axes, which is 56% of its area
_TURNS = np.arange(64) * np.pi * (3 - np.sqrt(5))
DISC = np.sqrt((np.arange(64) + 0.5) / 64) * np.exp(1j * _TURNS)  # points of equal area
_RIM = np.exp(2j * np.pi * np.arange(16) / 16)


def set_flags(backend: Backend, planes: list[Plane], sources: Sources, detected: float) -> None:
    """Add the flags that follow from the measurements. `detected` is the significance that counts as seen."""
    tables = (ellipses.table(sources.x, sources.y, footprint) for footprint in sources.footprint.swapaxes(0, 1))
    sums = [plane.ring_sums(backend, table) for plane, table in zip(planes, tables, strict=True)]
    for band, plane in enumerate(planes):
        footprint = sources.footprint[:, band]
        major = ellipses.axes(sources.size[:, band])[0]
        conditions = {
            Flag.INSIGNIFICANT: ~(sources.significance[:, band] >= detected),
            Flag.FAINT_PEAK: ~(sources.peak[:, band] >= sources.peak_err[:, band]),
            Flag.FAINT_FLUX: ~(sources.flux[:, band] >= sources.flux_err[:, band]),
            Flag.ABOVE_SCALE: ellipses.width(sources.size[:, band]) > 1.001 * sources.scale[:, band],
            Flag.ABOVE_MAXIMUM: major >= 0.999 * plane.max_size,
            Flag.CUT: sums[band].get()[:, 3] > 0,
        }
        for flag, condition in conditions.items():
            sources.flags[condition, band] |= flag
        active = np.flatnonzero(sources.active[:, band])
        sources.flags[active, band] |= overlaps(sources.x[active], sources.y[active], footprint[active])
        sources.flags[np.isnan(sources.peak[:, band]), band] = Flag.UNCOVERED


def overlaps(x: np.ndarray, y: np.ndarray, footprint: np.ndarray) -> np.ndarray:
    """Return the blending flags of each footprint, from points spread over the smaller of each pair.

    `x` and `y` have the shape (sources,) in pixels, and `footprint` the shape (sources, 2, 2) in square pixels.
    """
    major, minor, angle = ellipses.axes(footprint)
    i, k = neighbours(x, y, major)
    large, small = np.where(major[i] * minor[i] >= major[k] * minor[k], (i, k), (k, i))
    meeting = (major[i] >= major[k]) & (np.hypot(x[i] - x[k], y[i] - y[k]) < (major[i] + major[k]) / 2)
    large, small = large[meeting, None], small[meeting, None]

    def depth(points: np.ndarray) -> np.ndarray:
        """Return the squared distance, within the larger footprint, of points of the smaller one's unit disc."""
        offset = (points.real * major[small] + 1j * points.imag * minor[small]) / 2 * np.exp(1j * angle[small])
        dx, dy = x[small] + offset.real - x[large], y[small] + offset.imag - y[large]
        return ellipses.distance_squared(footprint[large], dx, dy)

    blended = (depth(DISC) <= 1).mean(axis=1) > BLENDED_SHARE
    nested = (depth(_RIM) <= INNER_SIZE**2).all(axis=1)
    flags = np.zeros(len(x), np.int32)
    flags[np.r_[large[blended], small[blended]]] |= Flag.BLENDED
    flags[large[nested]] |= Flag.SUBSTRUCTURED
    flags[small[nested]] |= Flag.SUBSTRUCTURING
    return flags


def global_flag(flags: np.ndarray) -> np.ndarray:
    """Return the paper's single digit for each source, from its flags in all bands. The highest that applies counts."""
    anywhere = np.bitwise_or.reduce(flags, axis=1)
    digits = {Flag.SUBSTRUCTURING: 3, Flag.SUBSTRUCTURED: 2, Flag.BLENDED: 1}
    return np.select([anywhere & flag > 0 for flag in digits], list(digits.values()))


class Doubt(IntEnum):
    """Why a source is tentative."""

    FAINT = 1
    RIDGE = 2
    CIRRUS = 3
    LEFTOVER = 4
    EDGE = 5
    NARROW = 6
    ARTEFACT = 7
    UNCOVERED = 8
    UNCONFIRMED = 9
    IMPOSSIBLE = 10
    REJECTED = 11


DOUBTS = {
    Doubt.FAINT: "it is too low for the fluctuations round it",
    Doubt.RIDGE: "it is a stretch of a filament or a shoulder, more than a peak",
    Doubt.CIRRUS: "it stands clear of the noise, but not of the cloud's own structure",
    Doubt.LEFTOVER: "it may be what the fit of a brighter source left, or a piece of a saturated one",
    Doubt.EDGE: "an edge of the data cuts its peak, or it lies near one and only one band shows it",
    Doubt.NARROW: "it is far narrower than the beam, like a hot pixel",
    Doubt.ARTEFACT: "it lies by a far brighter source, among negative peaks as strong as itself or in the beam's wing",
    Doubt.UNCONFIRMED: "too few of the detection bands show it (paper preset)",
    Doubt.IMPOSSIBLE: "in some band it claims more light than the map has",
    Doubt.REJECTED: "the user said so, with `gpusources edit`",
    Doubt.UNCOVERED: "no detection band has data at its position",
}
