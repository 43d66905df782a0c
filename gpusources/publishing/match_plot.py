"""match.pdf: the offsets of the pairs, and the ratios of the columns that both catalogs have."""

from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from gpusources.outputs.catalog import filled
from gpusources.outputs.plotting import MANY, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ACROSS, MOST_PANELS = 5, 60
MOST_DOTS = 10_000  # in a panel: more would show nothing more
PANEL = 1.9  # inches


def match_figure(pairs: Table, ratios: Table, values: dict[str, np.ndarray]) -> "Figure":
    """Return the figure of the pairs' offsets, and of the ratios of each column that was compared."""
    about, shown = pairs.meta, ratios[: MOST_PANELS - 1]
    down = len(shown) // ACROSS + 1
    figure = new_figure((ACROSS * PANEL, down * PANEL + 0.5), layout=None)
    margin = 0.45 / figure.get_figheight()
    places = figure.add_gridspec(
        down, ACROSS, left=0.06, right=0.99, bottom=margin, top=1 - margin, wspace=0.4, hspace=0.55
    )
    figure.suptitle(
        f"1: {about['first']}    2: {about['second']}    {len(pairs)} pairs, {about['chance']:.1f} by chance",
        y=1 - margin / 5,
    )
    dots: Any = {"linestyle": "", "marker": ".", "markersize": 2, "color": "black", "rasterized": len(pairs) > MANY}
    axes, reach = figure.add_subplot(places[0]), 1.1 * filled(pairs, "separation").max(initial=0.1)
    some = slice(None, None, len(pairs) // MOST_DOTS + 1)
    axes.plot(filled(pairs, "offset_east")[some], filled(pairs, "offset_north")[some], **dots)
    axes.set(xlim=(reach, -reach), ylim=(-reach, reach), xlabel="East (arcsec)", ylabel="North (arcsec)")
    axes.set_title("Offset of 2 from 1")
    for number, row in enumerate(shown, 1):
        axes, (first, second) = figure.add_subplot(places[number]), values[row["column"]]
        axes.plot(np.log10(first[some]), np.log10(second / first)[some], **dots)
        axes.axhline(0, color="grey", linewidth=0.5)
        axes.axhline(np.log10(row["median"]), color="#d55e00", linewidth=0.8)
        reach = max(1.5 * float(np.percentile(abs(np.log10(second / first)), 95)), 0.1)
        axes.set(ylim=(-reach, reach), xlabel="log of 1", ylabel="log (2 / 1)" * (number % ACROSS == 0 or number == 1))
        axes.set_title(f"{row['column'][:24]}: {row['median']:.3g}")
        axes.locator_params(nbins=4)
    return figure
