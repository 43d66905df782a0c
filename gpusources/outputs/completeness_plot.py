"""The picture of a completeness run."""

import math
from typing import BinaryIO

from astropy.table import Table
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter


def draw(curves: Table, by_subset: list[tuple[str, Table]], file: BinaryIO) -> None:
    """Write a picture of the completeness and the flux bias against flux, size and background."""
    band = curves.meta["band"]
    labels = {
        "flux": f"Injected flux in band {band} (Jy)",
        "fwhm": "FWHM without the beam (arcsec)",
        "background": "Local background (MJy/sr)",
    }
    if "distance" in curves.meta:
        labels["mass"] = f"Mass at {curves.meta['distance']:g} pc (Msun); below, its ratio"
    figure = Figure(figsize=(4.33 * len(labels), 7), layout="constrained")
    axes = figure.subplots(2, len(labels), sharex="col", sharey="row")
    for (upper, lower), (name, label) in zip(axes.T, labels.items(), strict=True):
        part = curves[curves["against"] == name]
        for plot, key in ((upper, "completeness"), (lower, "mass_ratio" if name == "mass" else "flux_ratio")):
            spread = [abs(part[key] - part[f"{key}_low"]), abs(part[f"{key}_high"] - part[key])]
            plot.errorbar(part["centre"], part[key], spread, fmt="o-", color="black", markersize=4, label="all")
            plot.grid(alpha=0.3)
        lower.axhline(1, color="grey")
        lower.set_xlabel(label)
        if len(part) and part["centre"].min() > 0:
            lower.set_xscale("log")
            lower.xaxis.set(
                major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter()
            )
    first = axes[0, 0]
    for label, part in by_subset:
        for plot, name in zip(axes[0, ::3], ("flux", "mass"), strict=False):
            curve, style = part[part["against"] == name], ":" if "background" in label else "--"
            plot.plot(curve["centre"], curve["completeness"], style, linewidth=1.2, label=label)
    for level in (50, 90):
        if math.isfinite(flux := curves.meta[f"limit_{level}"]):
            first.plot(flux, level / 100, "r+", markersize=14)
            first.text(0.97, level / 500 - 0.06, f"{level}%: {flux:.2g} Jy", ha="right", transform=first.transAxes)
    first.set(ylabel="Completeness", ylim=(-0.03, 1.05))
    axes[1, 0].set(ylabel="Flux ratio (median, 16-84%)", ylim=(0, 2.5))
    figure.legend(*first.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(file, format="png", dpi=90)
