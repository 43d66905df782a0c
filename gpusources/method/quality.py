"""Significance, goodness, and which sources are kept (Sect. 2.6, Eqs. 18-19)."""

from dataclasses import dataclass

import numpy as np

from gpusources.method.data import Sources


@dataclass(frozen=True)
class Depth:
    """The significances at which sources are reliable and tentative."""

    reliable: float
    tentative: float
    bands: int

    def needed(self, detect: np.ndarray) -> int:
        """Return in how many bands a tentative source must be seen."""
        return min(self.bands, int(detect.sum()))

    def detected(self, detect: np.ndarray) -> float:
        """Return the significance at which a source counts as seen in a band."""
        return self.tentative / self.needed(detect) ** 0.5

    def is_reliable(self, significance: np.ndarray, detect: np.ndarray) -> np.ndarray:
        """Return whether each source reaches the reliable significance in some detection band."""
        return (significance[:, detect] >= self.reliable).sum(axis=1) > 0

    def is_kept(self, significance: np.ndarray, detect: np.ndarray) -> np.ndarray:
        """Return whether each source is reliable, or is seen in enough bands to be tentative."""
        seen = (significance[:, detect] >= self.detected(detect)).sum(axis=1)
        return self.is_reliable(significance, detect) | (seen >= self.needed(detect))


FINAL = Depth(reliable=7.0, tentative=5.0, bands=2)


def in_quadrature(by_band: np.ndarray, detect: np.ndarray) -> np.ndarray:
    """Return each source's values added in quadrature over the detection bands (Eq. 18).

    A negative value is no evidence for a source, and counts as 0.
    """
    return np.sqrt((np.fmax(by_band[:, detect], 0) ** 2).sum(axis=1))


def strength(sources: Sources, detect: np.ndarray) -> np.ndarray:
    """Return each source's global significance times its global signal-to-noise ratio."""
    return in_quadrature(sources.significance, detect) * in_quadrature(sources.peak / sources.peak_err, detect)


def goodness(sources: Sources, detect: np.ndarray, depth: Depth = FINAL) -> np.ndarray:
    """Return each source's goodness, which is at most 1, in an array of shape (sources,).

    It is (strength / (elongation * reliable significance) - 1) / 2 (Eq. 19).
    """
    return np.minimum((strength(sources, detect) / sources.elongation / depth.reliable - 1) / 2, 1)
