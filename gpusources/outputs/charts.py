"""A chart with logarithmic axes, as plain values. Matplotlib draws it for print, and a template for a page."""

import math
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from gpusources.outputs.plotting import COLUMN_WIDTH, MANY, logarithmic, new_figure, tick_label, tick_steps

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Span = tuple[float, float]
#: The box of the axes on a page: left, top, width and height, in pixels.
BOX = 58, 26, 320, 240


class Series(NamedTuple):
    """Points, or a line that a NaN interrupts."""

    x: Any
    y: Any
    style: Literal["o", "<", "-", "--", ":"]  # as Matplotlib names them
    colour: str = "black"
    label: str = ""
    hollow: bool = False
    is_share: bool = False  # it runs from 0 to 1, on an axis of its own


class Chart(NamedTuple):
    """All that a chart shows."""

    title: str
    x_label: str
    y_label: str
    x_span: Span
    y_span: Span
    series: list[Series]
    share_label: str = ""


def figure_of(chart: Chart) -> "Figure":
    """Return a chart as a figure of a journal's column."""
    figure = new_figure((COLUMN_WIDTH, 3.2))
    axes = figure.subplots()
    shares = axes.twinx() if chart.share_label else axes
    for item in chart.series:
        look: Any = {"markersize": 2.4, "markeredgewidth": 0.5, "fillstyle": "none" if item.hollow else "full"}
        look |= {"color": item.colour, "label": item.label or None, "rasterized": len(item.x) > MANY}
        (shares if item.is_share else axes).plot(item.x, item.y, item.style, **look)
    axes.set(title=chart.title, xlabel=chart.x_label, ylabel=chart.y_label, xlim=chart.x_span, ylim=chart.y_span)
    logarithmic(axes, "xy")
    if chart.share_label:
        shares.set(ylim=(0, 1.05), ylabel=chart.share_label)
    figure.legend(loc="outside lower center", ncols=2, columnspacing=1, handletextpad=0.3)
    return figure


def on_page(chart: Chart) -> dict[str, Any]:
    """Return what the template `chart.svg` needs of a chart, in pixels of a page."""
    left, top, width, height = BOX

    def share_of(values: Any, span: Span) -> np.ndarray:
        return np.log(np.maximum(values, 1e-3 * span[0]) / span[0]) / math.log(span[1] / span[0])

    def path(item: Series) -> str:
        up = np.divide(item.y, 1.05) if item.is_share else share_of(item.y, chart.y_span)
        places = np.column_stack([left + width * share_of(item.x, chart.x_span), top + height * (1 - up)])
        is_known = np.isfinite(places).all(axis=1)
        is_joined = np.r_[False, is_known[:-1]] & (item.style not in "o<")
        moves = zip(places[is_known].tolist(), is_joined[is_known].tolist(), strict=False)
        return "".join(f"{'ML'[joined]}{x:.1f} {y:.1f}{MARKS.get(item.style, '')}" for (x, y), joined in moves)

    def ticks(span: Span) -> list[tuple[float, str]]:
        powers = range(math.floor(math.log10(span[0])), math.ceil(math.log10(span[1])) + 1)
        values = [step * 10.0**power for power in powers for step in tick_steps(*span)]
        return [(float(share_of(value, span)), tick_label(value)) for value in values if span[0] <= value <= span[1]]

    paths = [(item, path(item)) for item in chart.series]
    return {
        "chart": chart,
        "paths": paths,
        "across": ticks(chart.x_span),
        "up": ticks(chart.y_span),
        "box": BOX,
        "marks": MARKS,
    }


#: What a path draws round a point.
MARKS = {"o": "m-2 0a2 2 0 1 0 4 0a2 2 0 1 0-4 0", "<": "m-2.5 0l5-2.5v5z"}
