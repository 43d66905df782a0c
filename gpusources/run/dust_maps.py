"""`gpusources density`: the column density and temperature maps alone."""

import os
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from astropy.io import fits

from gpusources import backends
from gpusources.config.settings import Settings
from gpusources.dust.density import relative_errors
from gpusources.errors import InputError
from gpusources.inputs.field import Field
from gpusources.method.tiles import lay_tiles
from gpusources.outputs.images import ImageMaker
from gpusources.run.bands import DeviceBands
from gpusources.run.density_plan import DensityPlan, plan_density
from gpusources.run.digests import digest
from gpusources.run.folder import Folder
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup
from gpusources.sky.frame import DENSITY

WINDOW = 4096  # pixels on a side that are read at once, unless --tile says otherwise


class DustMaps:
    """The column density and the temperature of a field. `density` returns them.

    Attributes:
        density: The column density in H2 per square cm, as a FITS HDU.
        temperature: The dust temperature in K.
        density_error, temperature_error: What calibration errors and guessed zero levels leave unknown of each.
        warnings: What was assumed about the input, or looked wrong.
    """

    def __init__(self, hdus: list[fits.PrimaryHDU], warnings: list[str], inputs: list[Path]) -> None:
        self.density, self.temperature, self.density_error, self.temperature_error = hdus
        self.warnings, self._inputs = warnings, inputs

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write density.fits and temperature.fits, each with its error as the extension ERROR."""
        files = {
            "density.fits": (self.density, self.density_error),
            "temperature.fits": (self.temperature, self.temperature_error),
        }
        with Folder(folder, overwrite, "density") as target:
            if not target.begin(digest(self.density.data, str(self.density.header)), list(files), self._inputs):
                for name, (image, error) in files.items():
                    with target.file(name) as path:
                        fits.HDUList([image, fits.ImageHDU(error.data, error.header, "ERROR")]).writeto(path)
                target.finish()


def make_dust_maps(settings: Settings, monitor: Monitor) -> DustMaps:
    """Return the column density and temperature maps that some settings ask for."""
    field = Field.open(settings.request, monitor.warn)
    plan = plan_density(settings, field, monitor, asked=True)
    assert plan is not None
    frame = field.frame()
    frame = replace(frame, bands=[*frame.bands, plan.facts], temperature_beam=plan.temperature_beam)
    with monitor.stage("column density"):
        images = _by_windows(Setup(settings, field, frame, plan), plan, monitor)
    if not np.isfinite(images[0]).any():
        raise InputError(
            f"{field.maps[0].image.raster.label}: no pixel of these maps has the colours of dust between 5 and 60 K."
            " Check their units, wavelengths and --offset."
        )
    maker = ImageMaker(frame)
    headers = maker.header("density", DENSITY), maker.header("temperature", DENSITY)
    images += [image * error for image, error in zip(images, relative_errors(plan.recipe, *images), strict=True)]
    hdus = [fits.PrimaryHDU(image, header) for image, header in zip(images, 2 * headers, strict=True)]
    for hdu in hdus[2:]:
        hdu.header["CONTENT"] = "Error from the calibration of the bands"
    return DustMaps(hdus, monitor.warnings, [path for item in field.maps if (path := item.image.raster.path)])


def _by_windows(setup: Setup, plan: DensityPlan, monitor: Monitor) -> list[np.ndarray]:
    """Return the column density and the temperature, which are made a window at a time."""
    settings, field = setup.settings, setup.field
    backend, shape = backends.select(settings.device, settings.threads, monitor.warn), field.grid.shape
    images = [np.empty(shape, np.float32) for _ in range(2)]
    with backend:
        for tile in (tiles := lay_tiles(shape, settings.tile or WINDOW, plan.recipe.halo)):
            read = [cache(partial(field.prepare, item, monitor.warn, tile.window)) for item in field.maps]
            bands = DeviceBands(backend, setup, tile, list(read))
            parts = bands.observed_image(len(field.maps)).get(), bands.dust.temperature().get()
            for image, part in zip(images, parts, strict=True):
                image[tile.core] = part[tile.own()]
            monitor.advance(1 / len(tiles))
    return images
