"""Each source's image, model and residual in every band, for the report, the atlas and Python."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

from gpusources.errors import InputError
from gpusources.method import ellipses
from gpusources.outputs import strips
from gpusources.outputs.catalog import filled, pixel_sizes, source_jacobians
from gpusources.outputs.image_set import Images
from gpusources.outputs.source_models import SourceModels

SIZES_ACROSS = 3.2  # the side of a card's panels, in the source's largest FWHM
LEAST_SIDE = 16.0  # pixels


class Panels(NamedTuple):
    """What one band shows round some sources. Each array has the shape (sources, down, across), in the band's unit."""

    image: np.ndarray  # the map, with NaN where it has no data
    model: np.ndarray  # the source alone, with no background
    residual: np.ndarray  # the map less the models of all sources. The background stays.

    def grey(self) -> list[np.ndarray]:
        """Return the three as grey levels on one scale, which runs from the least value to the peak at the centre."""
        low = np.fmin.reduce(self.image, axis=(1, 2), keepdims=True)
        middle = (slice(length // 3, length - length // 3) for length in self.image.shape[1:])
        span = np.fmax.reduce(self.image[:, *middle], axis=(1, 2), keepdims=True) - low
        span = np.where(span > 0, span, 1)
        return [strips.levels(height / span) for height in (self.image - low, self.model, self.residual - low)]


class Cards:
    """The cards of a run's sources, by row of its catalog. Lengths are in pixels of the working grid."""

    def __init__(self, catalog: Table, images: Images) -> None:
        self.catalog, self.images, self.bands = catalog, images, catalog.meta["bands"]
        self.x, self.y = filled(catalog, "x"), filled(catalog, "y")
        to_sky = source_jacobians(catalog, images.grid.wcs)
        #: By band, each source's axes at half maximum, and the angle of the major one in radians from x toward y.
        self.axes = {band["name"]: ellipses.axes(pixel_sizes(catalog, band["name"], to_sky)) for band in self.bands}
        self._models = {band["name"]: SourceModels(catalog, band, images.grid, to_sky) for band in self.bands}
        self._maps: dict[str, list[Any]] = {}

    @cached_property
    def side(self) -> np.ndarray:
        """Return the side of each source's panels, which is the same in all bands."""
        largest = np.fmax.reduce([major for major, _, _ in self.axes.values()])
        return np.fmax(SIZES_ACROSS * largest, LEAST_SIDE)

    def planes(self, band: str) -> list[Any]:
        """Return a band's background and the rest of its map, as images that are read when they are sliced."""
        if not self.images.has_map(band):
            raise InputError(
                f"The run lacks background-{band}.fits or subtracted-{band}.fits. Run the extraction again."
            )
        if band not in self._maps:
            self._maps[band] = [self.images.rows(f"{kind}-{band}") for kind in ("background", "subtracted")]
        return self._maps[band]

    def release(self, band: str) -> None:
        """Let go of a band's `planes`, which may have been made in memory."""
        self._maps.pop(band, None)

    def panels(self, band: str, rows: np.ndarray, x: np.ndarray, y: np.ndarray) -> Panels:
        """Return the panels of some `rows` at whole pixels: the columns `x` and the rows `y` of each."""
        models = self._models[band]
        background, subtracted, of_all = strips.sampled([*self.planes(band), models], x, y)
        image = background + subtracted
        return Panels(image, models.alone(rows, x, y), image - of_all)

    def stamps(self, band: str, rows: np.ndarray, samples: int) -> Panels:
        """Return the panels of some `rows`, each with so many samples along its `side`."""
        offsets = self.side[rows, None] * (np.arange(samples) - (samples - 1) / 2) / samples
        x, y = (np.rint(centre[rows, None] + offsets).astype(int) for centre in (self.x, self.y))
        return self.panels(band, rows, x, y)

    def neighbours(self, row: int) -> np.ndarray:
        """Return the rows of the other sources within a source's panels."""
        is_near = np.maximum(abs(self.x - self.x[row]), abs(self.y - self.y[row])) < self.side[row] / 2
        is_near[row] = False
        return np.flatnonzero(is_near)
