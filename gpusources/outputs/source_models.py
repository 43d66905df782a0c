"""The models of a catalog's sources in one band, made again from its columns."""

from functools import cached_property
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Table

from gpusources import backends
from gpusources.method import ellipses
from gpusources.method.data import Shapes
from gpusources.method.default import profiles
from gpusources.method.flags import Flag
from gpusources.method.footprints import FOOTPRINT_FACTOR
from gpusources.outputs.catalog import filled, is_fitted, on_pixels, pixel_sizes, used_beam
from gpusources.sky.beams import BeamParts, Profile
from gpusources.sky.constants import JY_PER_ARCSEC2
from gpusources.sky.grid import Grid, Window, central_jacobian

AT_ONCE = 64  # sources, whose samples then stay in the cache


class SourceModels:
    """Each source's fitted profile under the beam, or in the paper's presets its deblending shape (Eq. 14).

    Values are in the unit of the band's images. `to_sky` has the Jacobian of the grid at each source.
    """

    def __init__(self, catalog: Table, band: dict[str, Any], grid: Grid, to_sky: np.ndarray) -> None:
        self._catalog, self._band, self._grid, self._to_sky = catalog, band, grid, to_sky
        self.shape = grid.shape

    @cached_property
    def _table(self) -> np.ndarray:
        """Return the ellipse table of shape (sources, parts, 10). A source that was not measured has no light."""
        catalog, band, name = self._catalog, self._band, self._band["name"]
        is_in_jansky = units.beam in (catalog[f"peak_{name}"].unit or units.one).bases
        peak = filled(catalog, f"peak_{name}") / (JY_PER_ARCSEC2 * band["beam_area"] if is_in_jansky else 1)
        if is_fitted(catalog) and "profile" in band:
            per_pixel = abs(np.linalg.det(self._to_sky)) * (JY_PER_ARCSEC2 if is_in_jansky else 1)
            table = self._profiles(peak, filled(catalog, f"flux_{name}") / per_pixel)
        else:  # also a fitted catalog that does not state its beams
            x, y, size = filled(catalog, "x"), filled(catalog, "y"), pixel_sizes(catalog, name, self._to_sky)
            table = ellipses.table(x, y, FOOTPRINT_FACTOR**2 * size, peak, size, ellipses.MOFFAT_WING)[:, None]
        table[~(peak > 0) | ~np.isfinite(table).all(axis=(1, 2))] = 0
        return table

    def _profiles(self, peak: np.ndarray, flux: np.ndarray) -> np.ndarray:
        """Return the table of the fitted profiles. The peak tells how much of the flux is that of a point."""
        catalog = self._catalog
        x, y = filled(catalog, "x"), filled(catalog, "y")
        major, minor, angle, edge, cusp = (
            filled(catalog, f"model_{key}") for key in ("major", "minor", "pa", "edge", "cusp")
        )
        has_point = np.asarray(catalog[f"flag_{self._band['name']}"]) & Flag.ENVELOPE > 0
        shapes = Shapes(x, y, on_pixels(major, minor, angle, self._to_sky), np.c_[edge, cusp], has_point)
        beam = self._beam()
        of_body, of_point = profiles.gaussians(beam, shapes)[1].sum(axis=1).T
        point = has_point * np.clip((peak - flux * of_body) / np.maximum(of_point - of_body, 1e-30), 0, flux)
        return profiles.table(beam, shapes, np.c_[flux - point, point])

    def _beam(self) -> BeamParts:
        """Return the beam that the sources were fitted under, in pixels."""
        major, minor, angle = np.array(used_beam(self._band), float)
        at_centre = central_jacobian(self._grid.wcs, self._grid.shape)
        outline = on_pixels(major, minor, np.array(self._band.get("beam_pa", angle)), at_centre)
        profile = Profile.restore(**self._band["profile"])
        return BeamParts(np.array(profile.shares), profile.sizes(outline, self._grid.pixel))

    def __getitem__(self, window: Window) -> np.ndarray:
        """Return the image of all the models in a window of the grid, whose slices have both their ends."""
        rows, columns = window
        table = self._table[self._table[..., 2] != 0]
        table[:, :2] -= columns.start, rows.start
        return backends.select("cpu", 1).paint((rows.stop - rows.start, columns.stop - columns.start), table)

    def alone(self, rows: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the model of each of some `rows` on a mesh of its own, in an array of shape (rows, down, across).

        `x` has the columns of each mesh, in the shape (rows, across), and `y` its rows, in (rows, down).
        """
        values = np.zeros((len(rows), y.shape[1] * x.shape[1]), np.float32)
        for part in (slice(first, first + AT_ONCE) for first in range(0, len(rows), AT_ONCE)):
            across, down = np.tile(x[part], y.shape[1]), np.repeat(y[part], x.shape[1], axis=1)
            values[part] = ellipses.evaluate(self._table[rows[part]], across, down)
        return values.reshape(len(rows), y.shape[1], x.shape[1])
