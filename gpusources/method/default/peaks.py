"""The peaks of an image's single scales, and what the network makes of the patch round each."""

import math
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from gpusources.backends import network
from gpusources.backends.protocol import Array, Backend
from gpusources.backends.protocol import peaks as columns
from gpusources.backends.protocol.peaks import PeakSearch
from gpusources.method import ellipses
from gpusources.method.data import Plane, Rows, require_finite
from gpusources.method.default.scales import Scale, SingleScale, lattice_of
from gpusources.method.default.sigmas import Fluctuations, SigmaMap
from gpusources.method.lattice import Lattice, grid_step

WEIGHTS = files(__package__) / "network.npz"
#: The first stage, which needs no network: a peak's drop, and its height over the fluctuations round it and over the
#: whole map's sigma. These are the limits within which the network was trained.
LEAST_DROP, LEAST_CONTRAST, LEAST_OVER_WHOLE = 0.08, 1.2, 0.25
#: Heights over the fluctuations round a peak, over the noise and over the whole map's sigma count up to these.
MOST_HEIGHTS = 60.0, 100.0, 50.0
CONTEXT_SAMPLES = 3.0  # across the resolution of a context


@dataclass
class Peaks(Rows):
    """The peaks of single scales. Heights and sigmas are in the plane's normalised unit, and lengths in pixels."""

    height: np.ndarray
    width: np.ndarray  # the resolution of its single scale
    beam: np.ndarray
    warm: np.ndarray  # its band shows heat more than mass
    around: np.ndarray  # the sigma of its scale round it,
    noise: np.ndarray  # that of the finest scale there, times beam / width,
    whole: np.ndarray  # and that of its scale in the whole map, were all as noisy as this place
    drop: np.ndarray  # the least drop to the mean of two opposite points at half a width, over its height
    cut: np.ndarray  # the data end within half a width of it
    patch: np.ndarray  # the number of its patch
    # The network gives these:
    logit: np.ndarray  # ln of the odds that it is a source
    fwhm: np.ndarray  # of that source, with the beam
    dx: np.ndarray  # from the peak to that source
    dy: np.ndarray

    @property
    def heights(self) -> np.ndarray:
        """Return each one's height over the fluctuations round it, over the noise, and over the whole map's sigma.

        Heat is uneven, so in a warm band the whole map's sigma counts as at least the finest scale's local noise.
        """
        whole = np.where(self.warm, np.maximum(self.whole, self.noise * self.width / self.beam), self.whole)
        return self.height[:, None] / np.c_[self.around, self.noise, whole]

    @property
    def numbers(self) -> np.ndarray:
        """Return what the network is told of each beside its patch, in an array of shape (peaks, 4)."""
        return np.log(np.c_[self.width / self.beam, np.minimum(self.heights, MOST_HEIGHTS)]) - [0.5, 1.0, 2.0, 1.0]


def stretches(plane: Plane, width: np.ndarray | float) -> np.ndarray:
    """Return the symmetric matrices that take the unit circle to a point's outline at a `width`, in pixels."""
    return ellipses.root(plane.beam_size + np.multiply.outer(width**2 - plane.beam**2, np.eye(2)))


class PeakFinder:
    """Gathers the peaks of a plane's single scales on the device, from the finest on."""

    def __init__(self, backend: Backend, plane: Plane, finest: SigmaMap, room: int) -> None:
        self._backend, self._plane, self._table = backend, plane, backend.peak_table(room)
        self._finest = finest
        self._scales: list[tuple[Scale, Lattice]] = []
        self._context: tuple[float, Lattice, Any] = 0.0, plane.lattice, None

    def add(self, single: SingleScale, over_noise: float) -> None:
        """Add the peaks of the next single scale that are so many times higher than the finest scale's noise."""
        plane, scale, own = self._plane, single.scale, single.lattice
        if self._context[0] != scale.context:
            lattice = lattice_of(plane, grid_step(1.001 * math.hypot(scale.context, plane.beam), CONTEXT_SAMPLES))
            self._context = scale.context, lattice, None  # the last one is let go first
            self._context = scale.context, lattice, single.parts.smoothed(scale.context, lattice)
        _, lattice, context = self._context
        (xx, xy), (_, yy) = (stretches(plane, scale.width) / own.step).tolist()
        left, top = map(float, lattice.to_nodes(*own.first))
        place = own.step / lattice.step, left, top
        limits = over_noise, LEAST_DROP, LEAST_CONTRAST
        search = PeakSearch(xx, xy, yy, *place, *self._finest.placing(own), *limits)
        self._backend.add_peaks(self._table, single.image, single.valid, context, self._finest.on_device, search)
        self._scales.append((scale, own))

    def found(self) -> tuple[np.ndarray, Array] | None:
        """Return the rows of the peaks, after a wait, with their patches, or None if there was too little room."""
        return self._backend.peaks_of(self._table)

    def peaks(self, rows: np.ndarray, fluctuations: list[Fluctuations]) -> Peaks:
        """Return the peaks of the rows that were `found`, not yet classified."""
        order = np.lexsort((rows[:, columns.PEAK_PIXEL], rows[:, columns.PEAK_SCALE]))
        rows, count = require_finite(rows[order], "the peaks of a single scale"), len(order)
        x, y, width, noise, whole = np.empty((5, count))
        starts = np.searchsorted(rows[:, columns.PEAK_SCALE], np.arange(len(self._scales) + 1))
        for number, (scale, lattice) in enumerate(self._scales):
            own = slice(starts[number], starts[number + 1])
            x[own], y[own] = lattice.to_grid(rows[own, columns.PEAK_X], rows[own, columns.PEAK_Y])
            width[own] = scale.width
            whole[own], noise[own] = fluctuations[number].at(x[own], y[own], rows[own, columns.PEAK_NOISE])
        return Peaks(
            x,
            y,
            height=rows[:, columns.PEAK_HEIGHT],
            width=width,
            beam=np.full(count, self._plane.beam),
            warm=np.full(count, self._plane.warm),
            around=rows[:, columns.PEAK_AROUND],
            noise=noise,
            whole=whole,
            drop=rows[:, columns.PEAK_DROP],
            cut=rows[:, columns.PEAK_CUT] > 0,
            patch=order,
            **dict(zip(("logit", "fwhm", "dx", "dy"), np.zeros((4, count)), strict=True)),
        )


@cache
def trained_weights() -> list[np.ndarray]:
    """Return the network's weights, as `python -m training` wrote them."""
    with WEIGHTS.open("rb") as file, np.load(file) as stored:
        return [stored[name] for name in stored.files]


def classified(backend: Backend, plane: Plane, peaks: Peaks, patches: Array) -> Peaks:
    """Return the peaks with what the network says of them."""
    said = backend.classify(patches, peaks.patch, peaks.numbers, trained_weights()).astype(float)
    dx, dy = (stretches(plane, peaks.width) @ said[:, network.OFFSET, None])[..., 0].T
    fwhm = peaks.width * np.exp(said[:, network.LOG_SIZE])
    return replace(peaks, logit=require_finite(said[:, network.LOGIT], "the scores of peaks"), fwhm=fwhm, dx=dx, dy=dy)
