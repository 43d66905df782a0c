"""A catalog against the sources that are known to be in the maps."""

from dataclasses import dataclass

import numpy as np
from astropy.table import Table

from gpusources.outputs.catalog import filled
from gpusources.sky.pairing import Places, paired, unit_vectors

DETECTABLE = 7.0  # true single-scale S/N in some band
CLEAR = 10.0  # likewise, in the band of a flux
FLUX_BANDS = ("160", "250", "350", "500")


@dataclass(frozen=True)
class Marks:
    spurious: int
    completeness: float
    reliability: float
    f1: float
    flux_ratio: float
    flux_within_20pc: float  # a clear source that is missed counts against it


def match(truth: Table, catalog: Table, radius: np.ndarray) -> np.ndarray:
    """Return, for each true source, its row of the catalog within `radius` arcsec, or -1. The nearest pair first."""
    sides = (truth, radius), (catalog, np.zeros(len(catalog)))
    pairs = paired(
        *(Places.at("", unit_vectors(filled(side, "ra"), filled(side, "dec")), radii) for side, radii in sides)
    )
    found = np.full(len(truth), -1)
    found[pairs.first] = pairs.second
    return found


def best_snr(truth: Table) -> np.ndarray:
    """Return each true source's highest signal-to-noise ratio in any band."""
    return np.max([filled(truth, name) for name in truth.colnames if name.startswith("snr_")], axis=0)


def at_matches(catalog: Table, name: str, found: np.ndarray) -> np.ndarray:
    """Return a column at each true source, with NaN where that was missed."""
    return np.r_[filled(catalog, name), np.nan][found]


def score(catalog: Table, truth: Table) -> Marks:
    """Return the marks of the reliable sources. A match lies within a third of the true FWHM at 250 microns."""
    catalog = catalog[np.asarray(catalog["reliable"])]
    found = match(truth, catalog, filled(truth, "fwhm_250") / 3)
    matched, detectable = int((found >= 0).sum()), best_snr(truth) >= DETECTABLE
    completeness, reliability = (
        (found[detectable] >= 0).sum() / max(detectable.sum(), 1),
        matched / max(len(catalog), 1),
    )
    ratios = np.concatenate(
        [
            (at_matches(catalog, f"flux_{band}", found) / filled(truth, f"flux_{band}"))[
                filled(truth, f"snr_{band}") >= CLEAR
            ]
            for band in FLUX_BANDS
        ]
    )
    f1 = 2 * completeness * reliability / (completeness + reliability) if matched else 0.0
    median = float(np.nanmedian(ratios)) if np.isfinite(ratios).any() else np.nan
    return Marks(
        len(catalog) - matched,
        completeness,
        reliability,
        f1,
        median,
        (abs(ratios - 1) <= 0.2).sum() / max(len(ratios), 1),
    )
