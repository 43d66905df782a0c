"""The spectra of sources, with their fits, as Matplotlib draws them."""

from typing import TYPE_CHECKING

import numpy as np
from astropy.table import Table

from gpusources.outputs.catalog import filled
from gpusources.outputs.cores import fitted_spectra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CALIBRATION = 0.15  # of a flux: a fit may miss by so much, as calibration errors are 10 to 20%
LIMIT = 3  # errors: the upper limit of a flux that is below its error


class Spectra:
    """The fluxes of a catalog's sources by wavelength, in Jy, and the curves that their masses rest on."""

    def __init__(self, catalog: Table) -> None:
        bands = [band for band in catalog.meta["bands"] if band["is_flux"] and band["wavelength"]]
        self.wavelengths = np.array([band["wavelength"] for band in bands])
        ends = (self.wavelengths.min(), self.wavelengths.max()) if bands else (70, 500)
        self.along = np.geomspace(0.8 * ends[0], 1.2 * ends[1], 60)
        self.flux, self.error = (
            np.reshape([filled(catalog, f"{key}_{band['name']}") for band in bands], (len(bands), len(catalog))).T
            for key in ("flux", "flux_err")
        )
        about = catalog.meta.get("cores", {})
        self._is_used = np.array([band["name"] in about.get("sed_bands", [band["name"]]) for band in bands], bool)
        self.curves = np.full((len(catalog), len(self.along)), np.nan)
        self.misses = self._has_temperature = np.zeros(len(catalog), bool)
        if about:
            self.curves, model = (fitted_spectra(catalog, at) for at in (self.along, self.wavelengths))
            is_off = abs(model - self.flux) > 3 * np.hypot(self.error, CALIBRATION * self.flux)
            self.misses = is_off[:, self._is_used].any(axis=1)
            self._has_temperature = filled(catalog, "temperature") > 0

    def heights(self, row: int) -> np.ndarray:
        """Return the logarithms of a source's fluxes, or of their upper limits."""
        flux, error = self.flux[row], self.error[row]
        return np.log10(np.maximum(np.where(flux > error, flux, LIMIT * error), 1e-30))

    def draw(self, axes: "Axes", row: int, colour: str) -> None:
        """Draw a source's spectrum on axes of logarithms, which are far quicker than logarithmic axes.

        Open points are left out of the fit, and triangles are upper limits. A dashed curve is at an assumed
        temperature, or misses the fluxes.
        """
        flux, error, across, heights = self.flux[row], self.error[row], np.log10(self.wavelengths), self.heights(row)
        style = "-" if self._has_temperature[row] and not self.misses[row] else "--"
        axes.plot(np.log10(self.along), np.log10(np.maximum(self.curves[row], 1e-30)), style, color=colour)
        is_seen = flux > error
        bars = np.log10(flux[is_seen, None] + np.outer(error[is_seen], [-1, 1, np.nan]))
        axes.plot(np.repeat(across[is_seen], 3), bars.ravel(), color="black", linewidth=0.7)
        groups = (is_seen & self._is_used, "o", "black"), (is_seen & ~self._is_used, "o", "white"), (~is_seen, "v", "w")
        for chosen, marker, face in (group for group in groups if group[0].any()):
            axes.plot(across[chosen], heights[chosen], marker, color="black", markerfacecolor=face, ms=3, mew=0.5)
