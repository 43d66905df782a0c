"""Sources followed from small scales to large (Sect. 2.5). This runs on the host."""

import numpy as np

from gpusources.method import ellipses
from gpusources.method.paper.boundaries import straightened
from gpusources.method.paper.combination import Combined
from gpusources.method.paper.levels import ELONGATED, Landscape
from gpusources.method.paper.parameters import PaperParameters

TRACK = np.dtype(
    [(name, float) for name in ("x", "y", "peak_x", "peak_y", "weight", "first", "last")]
    + [(name, float) for name in ("brightest", "footprint_scale", "elongation", "clearest", "clearest_scale")]
    + [(name, bool) for name in ("alive", "tested", "spurious", "past")]
)


class Tracker:
    """Holds one row of `TRACK` for every source so far. Rows are only added, so a row's number names its source."""

    def __init__(self, parameters: PaperParameters, max_size: float, beam: float = 0.0) -> None:
        self.parameters, self.max_size, self.beam = parameters, max_size, beam
        self.tracks = np.zeros(0, TRACK)

    def advance(self, combined: Combined, first_scale: bool = False) -> np.ndarray:
        """Take in the next larger scale, and return the number of the source that owns each of its pixels.

        The result has the shape (pixels,), like `combined.index`. The tracks keep their positions and scales in pixels
        of the working grid.
        """
        land = Landscape(combined, self.parameters.level_spacing)
        source_at = self._claim_peaks(combined, land)
        tested = np.zeros(len(source_at), bool)
        old = np.flatnonzero(source_at >= 0)
        # One that stood alone until it passed its maximum rests on no larger structure, and needs no test.
        excused = self.tracks["past"] & (not self.parameters.test_isolated)
        tested[old] = (self.tracks["tested"] | excused)[source_at[old]]
        owner = land.flood(tested, self.parameters.contrast)
        if self.parameters.straight_boundaries:
            owner = straightened(combined, land, owner)
        self.tracks["spurious"][source_at[old[owner[old] != old]]] = True

        peaks = np.flatnonzero(owner == np.arange(len(owner)))
        born = peaks[source_at[peaks] < 0]
        source_at[born] = len(self.tracks) + np.arange(len(born))
        self.tracks = np.concatenate([self.tracks, np.zeros(len(born), TRACK)])
        self.tracks["first"][source_at[born]] = combined.scale
        self.tracks["alive"] = False

        live = self.tracks[source_at[peaks]]
        live["alive"], live["last"], live["tested"] = True, combined.scale, tested[peaks]
        live["peak_x"], live["peak_y"] = land.x[peaks] * combined.step, land.y[peaks] * combined.step
        member = np.searchsorted(peaks, owner)
        _locate(live, combined, land, peaks, member, self.parameters)
        if not first_scale and combined.scale <= self.max_size:  # the first scale holds all below it, so is too bright
            _follow_brightness(live, combined, land, peaks, member, self.parameters)
            live["past"] &= combined.scale > self.beam  # a maximum below the finest beam is one of the noise
        self.tracks[source_at[peaks]] = live
        return source_at[owner]

    def _claim_peaks(self, combined: Combined, land: Landscape) -> np.ndarray:
        """Return, for each pixel, the known source whose peak it now is, or -1.

        Of sources that climb to one peak the nearest goes on: they have merged.
        """
        source_at = np.full(len(combined.index), -1)
        if not len(source_at):
            return source_at
        # One that dipped below the threshold for a few scales may go on too, but only on a peak that no other has.
        seen_lately = self.tracks["last"] * self.parameters.gap > combined.scale
        alive = np.flatnonzero(self.tracks["alive"] | (seen_lately & ~self.tracks["spurious"]))
        x, y = (self.tracks[name][alive] / combined.step for name in ("peak_x", "peak_y"))
        column = np.minimum(np.rint(x).astype(int), combined.shape[1] - 1)
        row = np.minimum(np.rint(y).astype(int), combined.shape[0] - 1)
        wanted = row * combined.shape[1] + column
        place = np.minimum(np.searchsorted(combined.index, wanted), len(source_at) - 1)
        present = combined.index[place] == wanted  # the others have vanished
        top = land.top[place[present]]
        distance = np.hypot(land.x[top] - x[present], land.y[top] - y[present])
        nearest_first = np.lexsort((distance, ~self.tracks["alive"][alive[present]]))
        claimed, winner = np.unique(top[nearest_first], return_index=True)
        source_at[claimed] = alive[present][nearest_first][winner]
        return source_at

    def footprint_scales(self) -> np.ndarray:
        """Return the scale at which each source was brightest, or clearest if it never stopped rising."""
        tracks = self.tracks
        rising = ~tracks["past"] & (tracks["last"] > self.max_size)
        return np.maximum(np.where(rising, tracks["clearest_scale"], tracks["footprint_scale"]), tracks["first"])


def _locate(
    live: np.ndarray,
    combined: Combined,
    land: Landscape,
    peaks: np.ndarray,
    member: np.ndarray,
    parameters: PaperParameters,
) -> None:
    """Add this scale's centroid of the top of each peak to its position, which is a mean weighted by precision."""
    height = land.value[peaks]
    level = np.maximum(height / parameters.position_level, combined.floor)
    excess = np.maximum(land.value - level[member], 0) + 1e-12
    total = np.bincount(member, excess, len(peaks))
    open_ = ~live["past"] & (combined.scale <= parameters.position_scales * live["first"])
    weight = np.where(open_, ((height - combined.floor + 1e-9) / combined.scale) ** 2, 0)
    live["weight"] += weight
    for name, coordinate in (("x", land.x), ("y", land.y)):
        centroid = combined.step * np.bincount(member, excess * coordinate, len(peaks)) / total
        live[name] += (centroid - live[name]) * weight / live["weight"]


def _follow_brightness(
    live: np.ndarray,
    combined: Combined,
    land: Landscape,
    peaks: np.ndarray,
    member: np.ndarray,
    parameters: PaperParameters,
) -> None:
    """Find the first maximum over scales of each source's peak in the image of Eq. 8, and its elongation there."""
    brightness = combined.weighted[peaks]
    brighter = ~live["past"] & (brightness > live["brightest"])
    count = np.bincount(member, minlength=len(peaks))
    dx, dy = land.x - land.x[peaks][member], land.y - land.y[peaks][member]
    x, y, xx, xy, yy = (np.bincount(member, v, len(peaks)) / count for v in (dx, dy, dx * dx, dx * dy, dy * dy))
    major, minor, _ = ellipses.axes(ellipses.symmetric(xx - x * x + 1 / 12, xy - x * y, yy - y * y + 1 / 12))
    live["elongation"][brighter] = (major / minor / ELONGATED)[brighter]
    live["brightest"][brighter], live["footprint_scale"][brighter] = brightness[brighter], combined.scale
    live["past"] |= brightness < parameters.past_maximum * live["brightest"]
    contrast = land.value[peaks] / combined.floor
    clearer = contrast > live["clearest"]
    live["clearest"][clearer], live["clearest_scale"][clearer] = contrast[clearer], combined.scale
