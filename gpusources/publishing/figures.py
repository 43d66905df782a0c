"""The figures of a census paper, each drawn from the table of numbers that is published with it."""

from typing import TYPE_CHECKING

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from gpusources.dust.cores import IONISED, RADIAN
from gpusources.dust.model import Dust
from gpusources.outputs.catalog import column, filled, words
from gpusources.outputs.core_plots import COLOURS
from gpusources.outputs.cores import SAMPLES
from gpusources.outputs.plotting import logarithmic, new_figure
from gpusources.publishing.cloud import EDGES, Cloud

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMN = "N(H₂) (cm⁻²)"
JOINED = 4  # bins of the cloud, in one of the cores' backgrounds


def _occupied(counts: np.ndarray) -> slice:
    bins = np.flatnonzero(counts)
    return slice(bins[0], bins[-1] + 1) if len(bins) else slice(0, 1)


def _bins(edges: np.ndarray, unit: str) -> Table:
    return Table(
        {"low": column(edges[:-1], unit, "Edge of the bin"), "high": column(edges[1:], unit, "Its other edge")}
    )


def _edges(table: Table) -> np.ndarray:
    return np.r_[table["low"], table["high"][-1]]


def distribution_table(cloud: Cloud) -> Table:
    """Return the area of the map in bins of column density."""
    table = _bins(EDGES, "cm-2")
    table.meta["resolution"] = cloud.resolution
    table["area"] = column(cloud.areas / 3600, "arcmin2", "With a column density in the bin")
    share = cloud.areas / (cloud.areas.sum() or 1) / np.diff(np.log10(EDGES))
    table["probability"] = column(share, None, "The share of the area, per dex")
    return table[_occupied(cloud.areas)]


def distribution(table: Table) -> "Figure":
    """Return the figure of a `distribution_table`."""
    axes = (figure := new_figure()).subplots()
    axes.stairs(table["probability"], _edges(table), color="black")
    logarithmic(axes, "xy")
    axes.set(
        xlabel=COLUMN, ylabel="Share of the area per dex", title=f"At a resolution of {table.meta['resolution']:.3g}″"
    )
    return figure


def background_table(catalog: Table, cloud: Cloud, dust: Dust) -> Table:
    """Return the counts and masses of prestellar cores by their background. With no distance it counts all sources."""
    edges, about = EDGES[::JOINED], catalog.meta.get("cores")
    table, sums = _bins(edges, "cm-2"), cloud.sums.reshape(-1, JOINED).sum(axis=1)
    table.meta["sample"] = "Prestellar cores and candidates" if about else "Sources"
    catalog = catalog[np.isin(words(catalog, "kind"), SAMPLES["prestellar"])] if about else catalog
    under = np.nan_to_num(filled(catalog, "background_density"))
    table["cores"] = column(np.histogram(under, edges)[0], None, f"{table.meta['sample']} on a background in the bin")
    if about:
        in_cores = np.histogram(under, edges, weights=np.nan_to_num(filled(catalog, "mass")))[0]
        in_cloud = np.asarray(dust.mass(sums, about["distance"]))
        table["core_mass"] = column(in_cores.astype(float), "solMass", "Their mass")
        table["cloud_mass"] = column(in_cloud, "solMass", "Of the pixels with a column density in the bin")
        table["share"] = column(in_cores / np.where(in_cloud > 0, in_cloud, np.nan), None, "The one over the other")
    return table[_occupied(sums)]


def background(table: Table) -> "Figure":
    """Return the figure of a `background_table`."""
    axes = (figure := new_figure()).subplots()
    axes.stairs(table["cores"], _edges(table), color=COLOURS["prestellar"], fill=True, alpha=0.5)
    logarithmic(axes, "x")
    axes.set(xlabel=f"Background {COLUMN}", ylabel=table.meta["sample"])
    if "share" in table.colnames:
        right, share = axes.twinx(), 100 * filled(table, "share")
        error = share / np.sqrt(np.maximum(filled(table, "cores"), 1))
        right.errorbar(np.sqrt(filled(table, "low") * filled(table, "high")), share, error, fmt="k.", linewidth=0.6)
        right.set(ylabel="Their share of the mass (%, points)", ylim=(0, None))
    return figure


def separation_table(sources: Table, distance: float | None) -> Table:
    """Return each core's nearest neighbour, or with no distance each source's. In a survey it is in the same field."""
    table = sources[~np.isin(words(sources, "kind"), ("", IONISED))] if "kind" in sources.colnames else sources
    fields = words(table, "field") if "field" in table.colnames else np.zeros(len(table))
    ra, dec, gaps = filled(table, "ra"), filled(table, "dec"), np.full(len(table), np.nan)
    for rows in (np.flatnonzero(fields == field) for field in np.unique(fields)):
        if len(rows) > 1:
            places = SkyCoord(ra[rows], dec[rows], unit="deg")
            gaps[rows] = places.match_to_catalog_sky(places, 2)[1].arcsec
    distances = filled(table, "distance") if "distance" in table.colnames else distance
    table = table[[name for name in ("name", "id", "kind") if name in table.colnames]]
    table["angle"] = column(gaps, "arcsec", "To the nearest other row of this table")
    if distances is not None:
        table["separation"] = column(gaps * distances / RADIAN, "pc", "The same, projected at the distance")
    return table


def separations(table: Table) -> "Figure":
    """Return the figure of a `separation_table`."""
    axes, name = (figure := new_figure()).subplots(), table.colnames[-1]
    gaps = filled(table, name)[filled(table, name) > 0]
    edges = 10 ** np.histogram_bin_edges(np.log10(gaps), 16)
    axes.stairs(np.histogram(gaps, edges)[0], edges, color="black")
    if len(gaps):
        axes.axvline(middle := np.median(gaps), linestyle=":", label=f"median {middle:.3g} {table[name].unit}")
        axes.legend()
    logarithmic(axes, "x")
    axes.set(xlabel=f"Nearest neighbour ({table[name].unit})", ylabel="Cores" if name == "separation" else "Sources")
    return figure
