"""Which local maxima of a single-scale image are sources.

A peak qualifies in either of two ways. It is *distinct* if it is high and prominent against the fluctuations round it.
It is a *clump* if it is resolved and far above the quiet sky: a core in a web of filaments, where the neighbours are
as bright as it is. Clumps count only in bands that trace mass, since at short wavelengths such webs are warm rims.
"""

from dataclasses import dataclass

import numpy as np

from gpusources.method import ellipses
from gpusources.method.data import Plane, Rows, require_finite
from gpusources.method.default.noise import Noise
from gpusources.method.default.scales import SingleScale

DISTINCT_HEIGHT = 5.3  # local sigmas
DISTINCT_PROMINENCE = 3.75
CLUMP_HEIGHT = 7.4  # quiet sigmas, at two beams, in a column density
CLUMP_HEIGHT_RISE = 0.08  # for each rung beyond: larger scales have fewer cells, so a less certain sigma
CLUMP_PROMINENCE = 3.0
#: A clump's least height over its surroundings, by rung. Below 1.4 beams there are no clumps.
CLUMP_CONTRAST = ((2, 3), (4.0, 2.0))
TENTATIVE = 0.85  # of what a distinct peak needs
PROMINENCE_RADIUS = 0.6  # widths
RIDGE_PROMINENCE = 0.03  # of the height: what sampling gives a perfect ridge
EDGE_DISTANCE = 0.5  # widths
#: The surroundings of a peak are sampled on rings from 2 to 6 widths. Their lower quantile ignores a few neighbours.
SURROUNDINGS = (
    np.outer((2, 2.5, 3, 4, 5, 6), np.exp(2j * np.pi * np.arange(16) / 16)) * np.exp(1j * np.arange(6))[:, None]
)
QUANTILE, QUANTILE_OF_NORMAL = 0.3, 0.3853
SURROUNDINGS_WEIGHT = 0.75


@dataclass
class Peaks(Rows):
    """Local maxima of one single scale."""

    height: np.ndarray
    prominence: np.ndarray
    local: np.ndarray
    quiet: np.ndarray
    surroundings: np.ndarray  # the sigma that their values imply
    width: np.ndarray
    beam: np.ndarray
    rung: np.ndarray
    tracer: np.ndarray

    def distinctness(self, leftover: np.ndarray | float = 0.0) -> np.ndarray:
        """1 or more for a distinct peak. `leftover` is a further sigma."""
        sigma = np.maximum(self.local, SURROUNDINGS_WEIGHT * self.surroundings)
        return np.minimum(self.height / DISTINCT_HEIGHT, self.prominence / DISTINCT_PROMINENCE) / np.hypot(
            sigma, leftover
        )

    def is_clump(self) -> np.ndarray:
        high = self.tracer * self.height >= CLUMP_HEIGHT * (1 + CLUMP_HEIGHT_RISE * (self.rung - 3)) * self.quiet
        apart = self.height >= np.interp(self.rung, *CLUMP_CONTRAST) * self.surroundings
        return high & apart & (self.prominence >= CLUMP_PROMINENCE * self.quiet) & (self.rung >= 2)


def find_peaks(noise: Noise, plane: Plane, single: SingleScale) -> Peaks:
    """The peaks that could qualify, away from edges and holes."""
    backend, rung = noise.backend, single.rung
    rows = backend.peaks(
        single.image,
        single.valid,
        noise.of(plane, rung).quiet,
        noise.cells(rung),
        PROMINENCE_RADIUS * rung.width / rung.step,
        TENTATIVE * DISTINCT_HEIGHT,
    )
    x, y, height, quiet, prominence = require_finite(rows, f"a single scale of band {plane.name}").T
    disc = (2 * EDGE_DISTANCE * rung.width / rung.step) ** 2 * np.eye(2)
    inside = backend.ring_sums(single.image, single.valid, ellipses.table(x, y, disc))[:, 3] == 0
    x, y, height, quiet, prominence = rows[inside].T
    prominence = prominence - RIDGE_PROMINENCE * height
    x, y, offsets = x * rung.step, y * rung.step, SURROUNDINGS.ravel() * rung.width
    around = np.sort(abs(single.at(backend, x[:, None] + offsets.real, y[:, None] + offsets.imag)))
    surroundings = around[:, int(QUANTILE * len(offsets))] / QUANTILE_OF_NORMAL
    constants = np.outer((rung.width, rung.beam, rung.number, plane.tracer), np.ones(len(x)))
    return Peaks(x, y, height, prominence, noise.at(plane, rung, x, y)[0], quiet, surroundings, *constants)
