"""The figures of a census paper, each drawn from the table of numbers that is published with it."""

from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.wcs import WCS

from gpusources.dust.cores import KINDS, RADIAN
from gpusources.dust.model import Dust
from gpusources.outputs import strips
from gpusources.outputs.catalog import column, filled, words
from gpusources.outputs.core_plots import COLOURS
from gpusources.outputs.cores import SAMPLES
from gpusources.outputs.plotting import COLUMN_WIDTH, MANY, logarithmic, new_figure
from gpusources.publishing.cloud import EDGES, Cloud

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMN = "N(H₂) (cm⁻²)"
MARKERS = dict(zip(KINDS, "*^v.", strict=True))
JOINED = 4  # bins of the cloud, in one of the cores' backgrounds


def sky_map(sources: Table, image: np.ndarray, factor: int, wcs: WCS, label: str) -> "Figure":
    """`image` has every `factor`th pixel."""
    from matplotlib.colors import FuncNorm

    height, width = image.shape
    figure = new_figure((COLUMN_WIDTH, 0.95 + 2.4 * min(max(height / width, 0.3), 2)))
    axes: Any = figure.add_subplot(projection=wcs)
    low, soft, high = strips.display_range(image)
    stretch = (lambda value: np.arcsinh((value - low) / soft), lambda level: low + soft * np.sinh(level))
    edges = -factor / 2, factor * (width - 0.5), -factor / 2, factor * (height - 0.5)
    shown = axes.imshow(image, "Greys", FuncNorm(stretch, low, high), origin="lower", extent=edges)
    ticks = [float(f"{tick:.1g}") for tick in stretch[1](np.linspace(0.1, 0.9, 4) * stretch[0](high))]
    bar = figure.colorbar(shown, label=label, ticks=ticks, format="{x:g}", fraction=0.05, pad=0.02)
    bar.minorticks_off()
    kinds = words(sources, "kind") if "kind" in sources.colnames else np.full(len(sources), "")
    for kind in ("", *KINDS[::-1]):
        if (rows := kinds == kind).any():
            name = kind or ("no core" if "kind" in sources.colnames else "sources")
            style = {"marker": MARKERS.get(kind, "+"), "color": COLOURS.get(kind, "#cc79a7"), "markeredgewidth": 0.4}
            place = filled(sources, "x")[rows], filled(sources, "y")[rows]
            axes.plot(*place, linestyle="", markersize=2.6, label=name, rasterized=len(sources) > MANY, **style)
    axes.set(xlim=edges[:2], ylim=edges[2:])
    names = (
        ("Galactic longitude", "Galactic latitude") if wcs.wcs.lngtyp == "GLON" else ("Right ascension", "Declination")
    )
    for coordinate, name in zip(axes.coords, names[:: 1 if wcs.wcs.lng == 0 else -1], strict=True):
        coordinate.set_axislabel(name, minpad=0.5)
        coordinate.set_ticks(number=4, size=2.5)
        coordinate.set_ticklabel(size=6, exclude_overlapping=True)
        if coordinate.get_format_unit().name == "hourangle":
            coordinate.set_separator(":")
    if len(sources):
        figure.legend(loc="outside upper center", ncols=3, markerscale=2, columnspacing=1, handletextpad=0.2)
    return figure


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
    table = _bins(EDGES, "cm-2")
    table["area"] = column(cloud.areas / 3600, "arcmin2", "With a column density in the bin")
    share = cloud.areas / (cloud.areas.sum() or 1) / np.diff(np.log10(EDGES))
    table["probability"] = column(share, None, "The share of the area, per dex")
    return table[_occupied(cloud.areas)]


def distribution(table: Table) -> "Figure":
    axes = (figure := new_figure()).subplots()
    axes.stairs(table["probability"], _edges(table), color="black")
    logarithmic(axes, "xy")
    axes.set(xlabel=COLUMN, ylabel="Share of the area per dex")
    return figure


def background_table(catalog: Table, cloud: Cloud, dust: Dust) -> Table:
    """Of the prestellar cores, with the candidates. With no distance all sources are counted, and no mass."""
    edges, about = EDGES[::JOINED], catalog.meta.get("cores")
    table, sums = _bins(edges, "cm-2"), cloud.sums.reshape(-1, JOINED).sum(axis=1)
    table.meta["sample"] = "Prestellar cores" if about else "Sources"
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
    """Among the cores, or with no distance among all the sources."""
    table = sources[words(sources, "kind") != ""] if distance else sources
    places = SkyCoord(filled(table, "ra"), filled(table, "dec"), unit="deg")
    gaps = places.match_to_catalog_sky(places, 2)[1].arcsec if len(table) > 1 else np.full(len(table), np.nan)
    table = table[[name for name in ("name", "id", "kind") if name in table.colnames]]
    table["angle"] = column(gaps, "arcsec", "To the nearest other row of this table")
    if distance:
        table["separation"] = column(gaps * distance / RADIAN, "pc", "The same, projected at the distance")
    return table


def separations(table: Table) -> "Figure":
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
