"""How a census depends on the cut in goodness."""

from typing import TYPE_CHECKING

import numpy as np
from astropy.table import Table

from gpusources.outputs.catalog import column, filled, is_fitted, was_edited, words
from gpusources.outputs.cores import SAMPLE_TITLES, SAMPLES, main_samples, sample, sample_slope
from gpusources.outputs.plotting import COLUMN_WIDTH, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CUTS = 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99
#: The goodness of the paper's presets (Eq. 19) has no upper bound, and no part in what is reliable.
PAPER_CUTS = 0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 5.0, 10.0
#: The doubts of a source that only its goodness keeps from being reliable.
OF_GOODNESS = "faint", "ridge", "cirrus", "leftover"


def own_cut(catalog: Table) -> float:
    """Return the least goodness that a run asked of its reliable sources."""
    return catalog.meta.get("parameters", {}).get("threshold", 0.0) if is_fitted(catalog) else 0.0


def reliable_at(catalog: Table, cut: float) -> np.ndarray:
    """Return which rows would be reliable at another cut. Those that goodness does not judge stay as they are."""
    is_reliable, goodness, own = np.asarray(catalog["reliable"]), filled(catalog, "goodness"), own_cut(catalog)
    is_too_low = np.isin(words(catalog, "doubt"), OF_GOODNESS) & (goodness < own) if own else False
    is_judged = ((is_reliable & (goodness >= own)) | is_too_low) & ~was_edited(catalog, "reliable")
    return np.where(is_judged, goodness >= cut, is_reliable)


def robustness_table(catalog: Table) -> Table:
    """Return the counts, the mass and the slope at each cut. `catalog` has all rows, also the tentative ones."""
    own = own_cut(catalog)
    least = catalog.meta.get("parameters", {}).get("listed", own)  # the run has no rows below this
    cuts = np.array(sorted({own, *(cut for cut in (CUTS if own else PAPER_CUTS) if cut >= least)}))
    versions = [Table(catalog, copy=False) for _ in cuts]
    for version, cut in zip(versions, cuts, strict=True):
        version.replace_column("reliable", reliable_at(catalog, cut))
    table = Table({"goodness": column(cuts, None, "The cut: the least goodness of a reliable source")})
    table.meta["published_cut"] = own
    table["sources"] = column(np.array([version["reliable"].sum() for version in versions]), None, "Reliable sources")
    if "cores" not in catalog.meta:
        return table
    table.meta["sample"] = name = main_samples(catalog)[0]
    masses = [sample(version, name) for version in versions]
    slopes = [sample_slope(version, name) for version in versions]
    table["cores"] = column(np.array(list(map(len, masses))), None, f"Those of the kinds {', '.join(SAMPLES[name])}")
    table["mass"] = column(np.array(list(map(np.sum, masses))), "solMass", "Their total mass")
    for heading, key, unit, meaning in (
        ("slope", "slope", None, "Minus the index of their dN / dlog M"),
        ("slope_err", "error", None, "Its error"),
        ("slope_limit", "limit", "solMass", "The least mass in that fit"),
    ):
        table[heading] = column(np.array([getattr(fit, key) if fit else np.nan for fit in slopes]), unit, meaning)
    return table


def robustness(table: Table) -> "Figure":
    """Return the figure of a `robustness_table`."""
    has_masses, cuts = "mass" in table.colnames, filled(table, "goodness")
    figure = new_figure((COLUMN_WIDTH, 4.2 if has_masses else 2.2))
    panels = figure.subplots(3 if has_masses else 1, sharex=True, squeeze=False)[:, 0]
    panels[0].plot(cuts, table["sources"], "k.-", label="sources")
    if has_masses:
        panels[0].plot(cuts, table["cores"], ".-", color="#0072b2", label=SAMPLE_TITLES[table.meta["sample"]])
        panels[1].plot(cuts, filled(table, "mass"), ".-", color="#0072b2")
        panels[1].set(ylabel="Total mass (M☉)", ylim=(0, None))
        panels[2].errorbar(cuts, filled(table, "slope"), filled(table, "slope_err"), fmt=".-", color="#0072b2")
        panels[2].set(ylabel="Slope of the mass function")
    for axes in panels:
        axes.axvline(table.meta["published_cut"], color="grey", linestyle=":", label="the published cut")
    panels[0].set(ylabel="Count", ylim=(0, None))
    panels[0].legend()
    panels[-1].set(xlabel="Cut in goodness")
    return figure
