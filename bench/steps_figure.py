"""Draws docs/steps.png: the steps of the default preset on a prestellar core in Aquila."""

import warnings

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Ellipse
from scipy import ndimage

from bench.common import ROOT
from bench.public import aquila_maps
from gpusources import extract
from gpusources.backends.protocol.fits import STAMP
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.scales import Scale
from gpusources.outputs.catalog import filled, words
from gpusources.sky.constants import FWHM_PER_SIGMA

PIXEL, BEAM, HALF = 3.0, 18.2, 45  # arcsec, arcsec, and the pixels to each side of the core
TITLES = (
    "Column density",
    "Single scale, and the ring\nof the drop P round a peak",
    "250 µm, and the\nsamples of its stamp",
    "Fitted sources",
    "The map less those",
)


def main() -> None:
    with warnings.catch_warnings(action="ignore"):
        result = extract(aquila_maps(), distance=436, save=["observed", "shapes"])
    catalog = Table(result.catalog[result.catalog["reliable"]])
    alone = (catalog["flag"] == 0) & (filled(catalog, "fwhm_minor_250") > 1.5 * BEAM)
    core = catalog[alone & (words(catalog, "kind") == "prestellar")][0]
    x, y = float(core["x"]), float(core["y"])
    density, observed, model = (result.images[name].data for name in ("density", "observed-250", "shapes-250"))
    scale, known = Scale(1, BEAM / PIXEL, BEAM / PIXEL), np.nan_to_num(density / 1e21)
    fine, coarse = (ndimage.gaussian_filter(known, fwhm / FWHM_PER_SIGMA) for fwhm in (scale.fine, scale.coarse))
    window = np.s_[round(y) - HALF : round(y) + HALF + 1, round(x) - HALF : round(x) + HALF + 1]
    extent = np.array([-1, 1, -1, 1]) * (HALF + 0.5) + np.repeat(np.round([x, y]), 2)
    low, high = observed[window].min(), observed[window].max()
    limits = (None, None), (None, None), (low, high), (0, high - low), (low, high)

    figure = Figure(figsize=(12, 3.1), layout="constrained")
    panels = figure.subplots(1, len(TITLES))
    images = known, fine - coarse, observed, model, observed - model
    for axes, title, image, (least, most) in zip(panels, TITLES, images, limits, strict=True):
        axes.imshow(image[window], origin="lower", extent=extent, cmap="magma", vmin=least, vmax=most)
        axes.set(title=title, xticks=[], yticks=[])
        axes.autoscale(False)
    panels[1].add_patch(Circle((x, y), scale.width / 2, fill=False, color="cyan", linewidth=0.8))
    spacing = np.sqrt(core["fwhm_major_250"] * core["fwhm_minor_250"]) / PIXEL / DefaultParameters().sampling
    down, across = spacing * (np.indices((STAMP, STAMP)) - (STAMP - 1) / 2)
    panels[2].plot(x + across, y + down, ".", color="cyan", markersize=2)
    names = "x", "y", "fwhm_minor_250", "fwhm_major_250", "pa_250"
    for *centre, minor, major, angle in zip(*(filled(catalog, name) for name in names), strict=True):
        outline = Ellipse(centre, minor / PIXEL, major / PIXEL, angle=angle, fill=False, color="cyan", linewidth=0.8)
        panels[3].add_patch(outline)
    figure.savefig(ROOT / "docs" / "steps.png", dpi=90)


if __name__ == "__main__":
    main()
