"""One style for all figures: a journal's column, and text that is never taken for a formula."""

import io
import math
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLUMN_WIDTH = 88 / 25.4  # inches
MANY = 5000  # points: more are drawn as pixels
STYLE: Any = {
    "font.size": 7,
    "axes.titlesize": 7,
    "axes.linewidth": 0.6,
    "lines.linewidth": 0.9,
    "legend.fontsize": 6,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "text.parse_math": False,
    "text.usetex": False,
}
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_ONE_AT_A_TIME = threading.Lock()  # the style is global


def new_figure(size: tuple[float, float] = (COLUMN_WIDTH, 2.7), layout: Any = "constrained") -> "Figure":
    """Return an empty figure of a size in inches, which pyplot does not know of."""
    from matplotlib.figure import Figure  # slow to import

    return Figure(figsize=size, layout=layout)


def tick_steps(low: float, high: float) -> tuple[int, ...]:
    """Return the leading digits that have a label on a logarithmic axis between two values."""
    return (1,) if high > 300 * low else (1, 3) if high > 20 * low else (1, 2, 5)


def tick_label(value: float, place: object = None) -> str:
    """Return the label of a value on a logarithmic axis."""
    if 1e-3 <= value <= 1e4:
        return f"{value:g}"
    power = math.floor(math.log10(value) + 1e-9)
    digit = round(value / 10.0**power)
    return f"{digit}·" * (digit != 1) + "10" + str(power).translate(_RAISED)


def logarithmic(axes: "Axes", which: str) -> None:
    """Make the axes named in `which` logarithmic, once the data are drawn, with labels that have room."""
    from matplotlib.ticker import LogLocator, NullFormatter

    for name in which:
        with warnings.catch_warnings(action="ignore"):  # of an axis with no data
            axes.set(**{f"{name}scale": "log"})
        axis = getattr(axes, f"{name}axis")
        steps = tick_steps(*axis.get_view_interval())
        axis.set(major_locator=LogLocator(subs=steps), major_formatter=tick_label, minor_formatter=NullFormatter())


@contextmanager
def in_style() -> Iterator[None]:
    """Give the figures that are made and saved within it our style."""
    from matplotlib import rc_context

    with _ONE_AT_A_TIME, rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Data has no positive values")
        yield


def rendered(kind: str, draw: Callable[..., "Figure"], *arguments: object) -> bytes:
    """Return the file, pdf or png, of the figure that `draw` makes of the arguments."""
    buffer = io.BytesIO()
    with in_style():
        metadata = {"CreationDate": None} if kind == "pdf" else None
        draw(*arguments).savefig(buffer, format=kind, dpi=400 if kind == "pdf" else 220, metadata=metadata)
    return buffer.getvalue()
