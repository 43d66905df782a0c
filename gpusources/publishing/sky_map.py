"""The map of a census paper: the sources on the cloud, with a scale bar, the beam, and a grid if north is not up."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from astropy.table import Table

from gpusources.dust.cores import ALL_KINDS, RADIAN
from gpusources.method import ellipses
from gpusources.outputs import strips
from gpusources.outputs.card_figure import name_axes
from gpusources.outputs.catalog import filled, on_pixels, words
from gpusources.outputs.core_plots import COLOURS
from gpusources.outputs.plotting import COLUMN_WIDTH, MANY, new_figure
from gpusources.sky.grid import Grid, central_jacobian

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MARKERS = dict(zip(ALL_KINDS, "*^v.^xs", strict=True))
UPRIGHT = 1.0  # degrees: within this of north, a map needs no grid
BAR_SHARE = 0.25  # of the map's width, at most
#: The units of a scale bar, by their size in arcsec or in pc.
ANGLES = {"°": 3600.0, "\N{PRIME}": 60.0, "″": 1.0, " mas": 1e-3, " µas": 1e-6}
LENGTHS = {" kpc": 1e3, " pc": 0.1, " au": 1 / RADIAN}
_BOX = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8}


class Backdrop(NamedTuple):
    """What the sources are drawn on."""

    image: np.ndarray  # every `factor`th pixel of the grid
    factor: int
    grid: Grid
    label: str
    beam: list[float]  # its axes in arcsec, and its angle in degrees east of north
    distance: float | None  # pc


def sky_map(backdrop: Backdrop, sources: Table) -> "Figure":
    """Return the figure of a run's sources, with a marker for each kind."""
    height, width = backdrop.image.shape
    figure = new_figure((COLUMN_WIDTH, 0.95 + 2.4 * min(max(height / width, 0.3), 2)))
    axes: Any = figure.add_subplot(projection=backdrop.grid.wcs)
    _draw_image(figure, axes, backdrop)
    kinds = words(sources, "kind") if "kind" in sources.colnames else np.full(len(sources), "")
    for kind in ("", *ALL_KINDS[::-1]):
        if (rows := kinds == kind).any():
            name = kind or ("no core" if "kind" in sources.colnames else "sources")
            style = {"marker": MARKERS.get(kind, "+"), "color": COLOURS.get(kind, "#cc79a7"), "markeredgewidth": 0.4}
            place = filled(sources, "x")[rows], filled(sources, "y")[rows]
            label = f"{name} ({rows.sum()})"
            axes.plot(*place, linestyle="", markersize=2.6, label=label, rasterized=len(sources) > MANY, **style)
    _draw_coordinates(axes, backdrop.grid)
    _draw_scale_bar(axes, backdrop)
    _draw_beam(axes, backdrop)
    figure.legend(loc="outside upper center", ncols=3, markerscale=2, columnspacing=1, handletextpad=0.2)
    return figure


def survey_map(sources: Table) -> "Figure":
    """Return where a survey's sources lie on the sky."""
    axes = (figure := new_figure()).subplots()
    ra = filled(sources, "ra")
    ra = ra[0] + (ra - ra[0] + 180) % 360 - 180
    axes.plot(ra, filled(sources, "dec"), ".", color=COLOURS["core"], markersize=2, rasterized=len(sources) > MANY)
    axes.set(xlabel="Right ascension (deg)", ylabel="Declination (deg)")
    axes.invert_xaxis()
    return figure


def _draw_image(figure: "Figure", axes: Any, backdrop: Backdrop) -> None:
    """Draw the image under an asinh stretch, with its colour bar."""
    from matplotlib.colors import FuncNorm

    (height, width), factor = backdrop.image.shape, backdrop.factor
    low, soft, high = strips.display_range(backdrop.image)
    stretch = (lambda value: np.arcsinh((value - low) / soft), lambda level: low + soft * np.sinh(level))
    edges = -factor / 2, factor * (width - 0.5), -factor / 2, factor * (height - 0.5)
    shown = axes.imshow(backdrop.image, "Greys", FuncNorm(stretch, low, high), origin="lower", extent=edges)
    ticks = [float(f"{tick:.1g}") for tick in stretch[1](np.linspace(0.1, 0.9, 4) * stretch[0](high))]
    bar = figure.colorbar(shown, label=backdrop.label, ticks=ticks, format="{x:g}", fraction=0.05, pad=0.02)
    bar.minorticks_off()
    axes.set(xlim=edges[:2], ylim=edges[2:])


def _draw_coordinates(axes: Any, grid: Grid) -> None:
    """Label the axes in the map's own frame, and draw its grid if the map is rotated."""
    name_axes(axes, grid)
    for coordinate in axes.coords:
        coordinate.set_ticks(number=4, size=2.5)
        coordinate.set_ticklabel(size=6, exclude_overlapping=True)
        if coordinate.get_format_unit().name == "hourangle":
            coordinate.set_separator(":")
    east, north = central_jacobian(grid.wcs, grid.shape, icrs=False)[:, 1]  # of a step up the page
    if abs(math.degrees(math.atan2(east, north))) > UPRIGHT:
        axes.coords.grid(color="#555555", linestyle=":", linewidth=0.5)


def _draw_scale_bar(axes: Any, backdrop: Backdrop) -> None:
    """Draw a bar of a round length, or with no distance of a round angle."""
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    grid = backdrop.grid
    pixel = grid.pixel * backdrop.distance / RADIAN if backdrop.distance else grid.pixel
    length, label = _round_size(BAR_SHARE * grid.shape[1] * pixel, LENGTHS if backdrop.distance else ANGLES)
    bar = AnchoredSizeBar(axes.transData, length / pixel, label, "lower right", pad=0.3, borderpad=0.4)
    bar.patch.set(**_BOX)
    axes.add_artist(bar)


def _round_size(most: float, units: dict[str, float]) -> tuple[float, str]:
    """Return the largest size up to `most` that is 1, 2 or 5 times a power of ten in the largest unit that suits it."""
    name = next((name for name, least in units.items() if most >= least), list(units)[-1])
    unit = 1.0 if name == " pc" else units[name]  # tenths of a parsec are still given in pc
    power = 10.0 ** math.floor(math.log10(most / unit))
    count = power * max(digit for digit in (1, 2, 5) if digit * power <= most / unit * (1 + 1e-9))
    return count * unit, f"{count:g}{name}"


def _draw_beam(axes: Any, backdrop: Backdrop) -> None:
    """Draw the beam's FWHM ellipse to scale, with the word beside it, as it may be a mere dot."""
    from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, HPacker, TextArea
    from matplotlib.patches import Ellipse

    major, minor, angle = np.array(backdrop.beam)
    size = on_pixels(major, minor, angle, central_jacobian(backdrop.grid.wcs, backdrop.grid.shape))
    length, breadth, turn = map(float, ellipses.axes(size))
    drawing = AuxTransformBox(axes.transData)
    drawing.add_artist(Ellipse((0, 0), length, breadth, angle=math.degrees(turn), facecolor="black", linewidth=0))
    content = HPacker(children=[drawing, TextArea("beam")], align="center", pad=0, sep=2)
    box = AnchoredOffsetbox("lower left", child=content, pad=0.3, borderpad=0.4)
    box.patch.set(**_BOX)
    axes.add_artist(box)
