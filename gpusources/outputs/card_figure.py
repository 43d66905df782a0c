"""A source's card for print or for a notebook, and the map with its ellipses."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gpusources.method.flags import Flag
from gpusources.outputs import strips
from gpusources.outputs.cards import Cards, Panels
from gpusources.outputs.catalog import filled, words
from gpusources.outputs.plotting import new_figure, tick_label, tick_steps
from gpusources.outputs.spectra import Spectra
from gpusources.sky.grid import Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SAMPLES = 48  # along the side of a panel
GAP = 2  # samples between panels
#: Inches: the width of a card, that of its panels together, and the most that one panel has.
WIDTH, PANELS_WIDTH, MOST_PANEL = 7.5, 4.8, 0.8
HEIGHT = 3 * MOST_PANEL + 0.55
OWN, UNSEEN, NEIGHBOUR, TENTATIVE = "#19c8ec", "#ffffff", "#8cf26b", "#f2d36b"
_TURN = np.exp(1j * np.linspace(0, 2 * np.pi, 25))

Box = tuple[float, float, float, float]


def outlines(cards: Cards, band: str, rows: np.ndarray) -> np.ndarray:
    """Return the ellipses at half maximum of some rows, as points x + iy in an array of shape (rows, points)."""
    major, minor, angle = (values[rows, None] for values in cards.axes[band])
    centres = (cards.x + 1j * cards.y)[rows, None]
    return centres + (major * _TURN.real + 1j * minor * _TURN.imag) / 2 * np.exp(1j * angle)


def is_seen(cards: Cards, band: str) -> np.ndarray:
    """Return whether a band shows each source."""
    return np.asarray(cards.catalog[f"flag_{band}"]) & (Flag.INSIGNIFICANT | Flag.UNCOVERED) == 0


def _draw_lines(axes: "Axes", lines: list[np.ndarray], style: str, colour: str, label: str | None = None) -> None:
    """Draw lines of points x + iy as one artist."""
    points = np.concatenate([np.c_[part, np.full(len(part), np.nan)].ravel() for part in lines] or [np.zeros(0)])
    axes.plot(points.real, points.imag, style, color=colour, linewidth=0.6, label=label, scalex=False, scaley=False)


class CardDrawer:
    """Draws the cards of some `rows` of a run, whose panels are all read at once."""

    def __init__(self, cards: Cards, rows: np.ndarray) -> None:
        self._cards, self._places = cards, {row: place for place, row in enumerate(rows.tolist())}
        self._grey = [cards.stamps(band["name"], rows, SAMPLES).grey() for band in cards.bands]

    @cached_property
    def _spectra(self) -> Spectra:
        return Spectra(self._cards.catalog)

    def figure(self, row: int, name: str) -> "Figure":
        """Return the figure of one card."""
        figure = new_figure((WIDTH, HEIGHT), None)
        self.draw(figure, 0, row, name)
        return figure

    def draw(self, figure: "Figure", bottom: float, row: int, name: str) -> None:
        """Draw a card across a figure, from so many inches above its lower edge."""

        def add_axes(box: Box) -> "Axes":
            width, height = figure.get_size_inches()
            return figure.add_axes((box[0] / width, (bottom + box[1]) / height, box[2] / width, box[3] / height))

        panel = min(PANELS_WIDTH / len(self._grey), MOST_PANEL)
        panels = add_axes((0.25, 0.05 + 3 * (MOST_PANEL - panel), panel * len(self._grey), 3 * panel))
        self._draw_panels(panels, row)
        self._draw_ellipses(panels, row)
        if len(self._spectra.wavelengths):
            self._draw_spectrum(add_axes((PANELS_WIDTH + 0.8, 0.4, WIDTH - PANELS_WIDTH - 0.9, 2.05)), row)
        title = f"{name}   {self._facts(row)}"
        figure.text(0.25, bottom + HEIGHT - 0.2, title, transform=figure.dpi_scale_trans, size=7, parse_math=False)

    def _facts(self, row: int) -> str:
        """Return the words that follow a card's name."""
        cards = self._cards
        source = cards.catalog[row : row + 1]
        facts = [f"goodness {filled(source, 'goodness')[0]:.2f}" + ", tentative" * (not source["reliable"][0])]
        if "cores" in source.meta and (mass := filled(source, "mass")[0]) > 0:
            kelvins, poor = filled(source, "temperature")[0], " (poor fit)" * bool(self._spectra.misses[row])
            facts += [words(source, "kind")[0] or "no core", f"{mass:.3g} M☉"]
            facts += [f"{kelvins:.1f} K{poor}"] if kelvins > 0 else []
        return " · ".join([*facts, f"panels of {cards.side[row] * cards.images.grid.pixel:.3g}″"])

    def _draw_panels(self, axes: "Axes", row: int) -> None:
        """Draw all panels as one picture, in which each is one unit wide."""
        grey = np.array([[panel[self._places[row]] for panel in band[::-1]] for band in self._grey])
        framed = np.pad(grey, [(0, 0), (0, 0), (GAP // 2,) * 2, (GAP // 2,) * 2])
        picture = np.ma.masked_less(np.block([list(line) for line in framed.swapaxes(0, 1)]), strips.BLANK)
        look: Any = {"vmin": 2 * strips.BLANK, "vmax": 255, "interpolation": "none", "aspect": "auto"}
        axes.imshow(picture, "inferno", origin="lower", extent=(0, len(grey), 0, 3), **look)
        axes.set_axis_off()
        for column, band in enumerate(self._cards.bands):
            label = f"{band['title']} µm" if band["wavelength"] and band["title"][0].isdigit() else band["title"]
            axes.text(column + 0.5, 3.03, label[:14], ha="center", va="bottom", size=6, parse_math=False)
        for line, kind in enumerate(Panels._fields[::-1]):
            axes.text(-0.04, line + 0.5, kind.capitalize(), ha="right", va="center", rotation=90, size=6)

    def _draw_ellipses(self, axes: "Axes", row: int) -> None:
        """Mark the source and its neighbours on the images and on the residuals."""
        cards, share = self._cards, SAMPLES / (SAMPLES + GAP)
        rows, lines = np.r_[row, cards.neighbours(row)], dict[tuple[str, str], list[np.ndarray]]()
        for column, band in enumerate(item["name"] for item in cards.bands):
            offsets = (outlines(cards, band, rows) - complex(cards.x[row], cards.y[row])) / cards.side[row]
            offsets[np.maximum(abs(offsets.real), abs(offsets.imag)) > 0.5] = np.nan
            own = ("-", OWN) if is_seen(cards, band)[row] else (":", UNSEEN)
            for line in (0, 2):
                points = share * offsets + complex(column + 0.5, line + 0.5)
                lines.setdefault(own, []).append(points[:1])
                lines.setdefault(("--", NEIGHBOUR), []).append(points[1:])
        for (style, colour), parts in lines.items():
            _draw_lines(axes, parts, style, colour)

    def _draw_spectrum(self, axes: "Axes", row: int) -> None:
        """Draw the fluxes with the fit, on axes that suit them."""
        spectra = self._spectra
        spectra.draw(axes, row, "#0072b2")
        heights = spectra.heights(row)
        known = heights[np.isfinite(heights)] if np.isfinite(heights).any() else np.zeros(1)
        low, high = max(known.min(), known.max() - 5) - 0.5, known.max() + 0.4
        steps = tick_steps(10**low, 10**high)
        ticks = [step * 10.0**power for power in range(int(low) - 1, int(high) + 2) for step in steps]
        ticks = [tick for tick in ticks if low <= np.log10(tick) <= high]
        axes.set_yticks(np.log10(ticks), list(map(tick_label, ticks)))
        axes.set_xticks(np.log10(spectra.wavelengths), [f"{value:.4g}" for value in spectra.wavelengths])
        axes.set(xlim=np.log10(spectra.along[[0, -1]]), ylim=(low, high))
        axes.tick_params(labelsize=6, length=2)
        for axis, label, place in (
            (axes.xaxis, "Wavelength (µm)", (0.5, -0.11)),
            (axes.yaxis, "Flux (Jy)", (-0.19, 0.5)),
        ):
            axis.set_label_text(label, size=6)
            axis.set_label_coords(*place)


def draw_map(axes: "Axes", cards: Cards, band: str, most_side: int = 2000) -> None:
    """Draw a band's map under an asinh stretch, with the ellipses of the sources at half maximum."""
    factor = -(-max(cards.images.grid.shape) // most_side)
    image = np.add(*(strips.reduced(plane, factor) for plane in cards.planes(band)))
    grey = np.ma.masked_less(strips.stretch(image, *strips.display_range(image)), strips.BLANK)
    edges = -0.5, factor * grey.shape[1] - 0.5, -0.5, factor * grey.shape[0] - 0.5
    axes.imshow(grey, "inferno", vmin=2 * strips.BLANK, vmax=255, origin="lower", extent=edges)
    is_reliable, seen = np.asarray(cards.catalog["reliable"]), is_seen(cards, band)
    for chosen, style, colour, label in (
        (is_reliable & seen, "-", OWN, "reliable"),
        (is_reliable & ~seen, ":", UNSEEN, "not seen in this band"),
        (~is_reliable & seen, "--", TENTATIVE, "tentative"),
    ):
        _draw_lines(axes, [outlines(cards, band, np.flatnonzero(chosen))], style, colour, label)


def name_axes(axes: Any, grid: Grid) -> None:
    """Label the axes of a map with the coordinates of its own frame."""
    names = ("Galactic longitude", "Galactic latitude") if grid.galactic else ("Right ascension", "Declination")
    for coordinate, name in zip(axes.coords, names[:: 1 if grid.wcs.wcs.lng == 0 else -1], strict=True):
        coordinate.set_axislabel(name, minpad=0.5)
