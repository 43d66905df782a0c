"""Which fitted sources are reliable. Arrays run over sources and planes."""

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.method import ellipses
from gpusources.method.data import Plane, Sources
from gpusources.method.default.linking import HIDDEN_BAR
from gpusources.method.default.model import Model
from gpusources.method.flags import Flag

SEEN = 3.5  # significance
ENDLESS = 0.9  # of the maximum size
#: In the cold excess, this significance and this amplitude over its error make up for a lack of clarity, in a
#: source no more elongated than this.
COLD_SIGNIFICANCE, COLD_AMPLITUDE, COLD_ELONGATION = 15.0, 7.0, 2.0
#: A source that vanishes from the excess, to within CIRRUS_AMPLITUDE errors, has the colour of the cirrus and needs
#: CIRRUS_CLARITY. That holds only where the excess has under CANCELLED of the band's error: elsewhere noise rules.
CIRRUS_AMPLITUDE, CIRRUS_CLARITY, CANCELLED = 2.5, 10.0, 0.5
#: A source is on the rim if this share of the disc of RIM beams round it has no data. A few bad pixels make no rim.
RIM, RIM_LOSS = 3.0, 0.1
SURE_AT_AN_EDGE, CONFIRMED_AT_AN_EDGE = 10.0, 5.0  # significance: in one band, and in each of two


def is_reliable(planes: list[Plane], model: Model, significance: np.ndarray, clarity: np.ndarray) -> np.ndarray:
    """`significance` and `clarity` are NaN where a plane may not count.

    The last plane may be a cold excess. That is a difference of two beams, so a band must confirm what it shows.
    """
    major, minor, _ = ellipses.axes(model.size)
    best = np.arange(len(model)), np.nan_to_num(significance, nan=-np.inf).argmax(axis=1)
    endless = (major >= ENDLESS * np.array([plane.max_size for plane in planes]))[best]
    # Subtracting one stretch of a filament makes a peak of the next, and that one's fit runs into the maximum size.
    clear = clarity >= np.where(endless & (model.bar >= HIDDEN_BAR), np.inf, model.bar)[:, None]
    if not planes[-1].excess_of:
        return np.asarray(clear.any(axis=1))
    cold, error = [plane.name for plane in planes].index(planes[-1].excess_of), np.sqrt(model.peak_variance)
    seen, signal = significance >= SEEN, model.amplitude[:, -1] / error[:, -1]
    core = (significance[:, -1] >= COLD_SIGNIFICANCE) & (signal >= COLD_AMPLITUDE) & np.isfinite(model.bar)
    core &= (major <= COLD_ELONGATION * minor)[:, -1] & ~endless
    cancelled = error[:, -1] * planes[-1].unit < CANCELLED * error[:, cold] * planes[cold].unit
    cirrus = seen[:, cold] & cancelled & (abs(signal) < CIRRUS_AMPLITUDE) & ~(clarity >= CIRRUS_CLARITY).any(axis=1)
    return (clear[:, :-1].any(axis=1) & ~cirrus) | ((clear[:, -1] | core) & seen[:, :-1].any(axis=1))


def survives_edges(backend: Backend, planes: list[Plane], sources: Sources, detect: np.ndarray) -> np.ndarray:
    """Coverage thins toward an edge, and the noise there is above the sigmas: a source near one needs more proof."""
    flags, significance = sources.flags[:, detect], sources.significance[:, detect]
    cut = flags & Flag.CUT > 0
    near = cut | np.array([_is_on_rim(backend, planes[band], sources) for band in np.flatnonzero(detect)]).T
    proven = ((significance >= SEEN) & ~near).any(axis=1) | (significance >= SURE_AT_AN_EDGE).any(axis=1)
    proven |= (significance >= CONFIRMED_AT_AN_EDGE).sum(axis=1) >= 2
    ridge_end = cut & (flags & Flag.ABOVE_MAXIMUM > 0)  # a filament that meets an edge peaks with its mirror image
    return (proven | ~near.any(axis=1)) & ~ridge_end.all(axis=1)


def _is_on_rim(backend: Backend, plane: Plane, sources: Sources) -> np.ndarray:
    disc = ellipses.table(sources.x, sources.y, (2 * RIM * plane.beam) ** 2 * np.eye(2))
    known, _, _, lost = backend.ring_sums(plane.image, plane.valid, disc).T
    return lost > RIM_LOSS * (known + lost)
