"""atlas.pdf: the card of each published source."""

import io
from collections.abc import Iterator

import numpy as np
from astropy.table import Table

from gpusources.outputs.card_figure import HEIGHT, WIDTH, CardDrawer
from gpusources.outputs.cards import Cards
from gpusources.outputs.catalog import in_order, words
from gpusources.outputs.plotting import in_style, new_figure
from gpusources.results.result import Result
from gpusources.results.survey import Survey
from gpusources.run.monitor import Monitor

PER_PAGE = 3
FOOT = 0.45  # inches
AT_ONCE = 600  # cards, whose panels are held together
KEY = (
    "The model is the source alone. The residual is the image less all sources. In a band, the three share one scale.\n"
    "Ellipses are at half maximum: blue for the source, dotted where a band does not show it, and green for neighbours."
    "\nOpen points are not fitted, and triangles are limits. A dashed curve is at an assumed temperature, or misses."
)


def _cards(finished: Result | Survey, sources: Table) -> Iterator[tuple[CardDrawer, int, int]]:
    """Yield, for each of the `sources`, what draws its card, its row in its own run, and its place among them."""
    runs = finished.fields if isinstance(finished, Survey) else {"": finished}
    fields = words(sources, "field") if isinstance(finished, Survey) else np.full(len(sources), "")
    ids = np.asarray(sources["field_id" if isinstance(finished, Survey) else "id"])
    for field in dict.fromkeys(fields.tolist()):
        result, places = runs[field], np.flatnonzero(fields == field)
        cards = Cards(Table(result.catalog), result.images)
        for some in np.array_split(places, -(-len(places) // AT_ONCE)):
            rows = in_order(cards.catalog, ids[some])
            drawer = CardDrawer(cards, rows)
            yield from ((drawer, row, place) for row, place in zip(rows.tolist(), some.tolist(), strict=True))


def atlas_pdf(finished: Result | Survey, sources: Table, names: np.ndarray, monitor: Monitor) -> bytes:
    """Return the atlas of some `sources` of a run or a survey, which have these names."""
    from matplotlib.backends.backend_pdf import PdfPages

    buffer = io.BytesIO()
    with monitor.stage("atlas"), in_style(), PdfPages(buffer, metadata={"CreationDate": None}) as pages:
        for count, (drawer, row, place) in enumerate(_cards(finished, sources)):
            if (slot := count % PER_PAGE) == 0:
                page = new_figure((WIDTH, PER_PAGE * HEIGHT + FOOT), None)
                page.text(0.25, 0.08, KEY, transform=page.dpi_scale_trans, size=6, color="#555555")
            drawer.draw(page, FOOT + (PER_PAGE - 1 - slot) * HEIGHT, row, f"{names[place]} ({sources['id'][place]})")
            if slot == PER_PAGE - 1 or count == len(sources) - 1:
                pages.savefig(page)
            monitor.advance(1 / len(sources))
    return buffer.getvalue()
