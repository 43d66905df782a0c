"""One source of a result, with the evidence for it."""

from typing import TYPE_CHECKING

import numpy as np
from astropy.io import fits
from astropy.table import Row

from gpusources.outputs.card_figure import CardDrawer
from gpusources.outputs.cards import Cards
from gpusources.outputs.plotting import rendered

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gpusources.results.result import Result

CONTENTS = {
    "image": "The map round a source",
    "model": "The model of one source",
    "residual": "The map less the models of all sources",
}


class Source:
    """One source, with its image, model and residual in every band. `Result.source` returns it.

    The three are cut-outs of the working grid, of one size in all bands, in MJy/sr or the band's own unit.

    Attributes:
        row: Its row of the catalog.
    """

    def __init__(self, result: "Result", cards: Cards, place: int, row: Row) -> None:
        self._result, self._cards, self._place, self.row = result, cards, place, row

    def image(self, band: str | float) -> fits.PrimaryHDU:
        """Return the map round the source, with NaN where it has no data."""
        return self._cut_out("image", band)

    def model(self, band: str | float) -> fits.PrimaryHDU:
        """Return the source's fitted profile under the beam, with no background and no neighbours.

        In the paper's presets it is the deblending shape, whose sum is not the flux.
        """
        return self._cut_out("model", band)

    def residual(self, band: str | float) -> fits.PrimaryHDU:
        """Return the map less the models of the source and of all its neighbours. The background stays in it."""
        return self._cut_out("residual", band)

    def plot(self) -> "Figure":
        """Return the source's card as a Matplotlib figure: the three cut-outs in every band, and the spectrum.

        Example:
            >>> gpusources.load("out").source(1).plot().savefig("source-1.pdf")
        """
        return CardDrawer(self._cards, np.array([self._place])).figure(self._place, f"Source {self.row['id']}")

    def _repr_png_(self) -> bytes:
        """Return its card for a notebook."""
        return rendered("png", self.plot)

    def _cut_out(self, kind: str, band: str | float) -> fits.PrimaryHDU:
        cards, place, name = self._cards, self._place, self._result.band_name(band)
        half = int(cards.side[place] / 2) + 1
        x, y = (round(centre[place]) + np.arange(-half, half + 1) for centre in (cards.x, cards.y))
        pixels = getattr(cards.panels(name, np.array([place]), x[None], y[None]), kind)[0]
        header = cards.images.header(f"background-{name}").copy()
        header.update(CRPIX1=header["CRPIX1"] - x[0], CRPIX2=header["CRPIX2"] - y[0], CONTENT=CONTENTS[kind])
        return fits.PrimaryHDU(pixels, header)

    def __repr__(self) -> str:
        return f"<gpusources.Source {self.row['id']}>"
