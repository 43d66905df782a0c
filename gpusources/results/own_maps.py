"""The maps that a finished run saw: its search set up again, and whether those maps are still the same."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpusources import backends
from gpusources.config.file import settings_values
from gpusources.config.settings import with_options
from gpusources.inputs.band_options import BAND_IMAGES
from gpusources.method.tiles import lay_tiles
from gpusources.outputs.catalog import stored_correction
from gpusources.results.record import Run
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup
from gpusources.run.windows import Window

ROUNDING = 1e-4  # of a map's greatest value
MOST_RESAMPLED = 0.02  # of the pixels, that another way to resample may change by more. They lie at the edges.


def setup_of(run: Run, device: str, threads: int | None) -> Setup:
    """Return the search that found a run's sources. The run's own copies stand for maps that came from memory."""

    def with_own_images(band: dict[str, Any]) -> dict[str, Any]:
        own = {key: value.removesuffix(".fits") for key, value in band.items() if key in BAND_IMAGES}
        return band | {key: run.images[name] for key, name in own.items() if name in run.images}

    record, unneeded = run.record, ("threads", "save", "filaments", "filament_band")
    search = {name: value for name, value in record.search.items() if name not in unneeded}
    search["band"] = [
        {"primary_beam": "none"} | with_own_images(band) for band in search["band"]
    ]  # none is sought anew
    values = settings_values(search | dict(record.searched_dust or record.dust_options))
    return with_stored_corrections(
        Setup.open(with_options(values, {"device": device, "threads": threads}), Monitor()), run
    )


def with_stored_corrections(setup: Setup, run: Run) -> Setup:
    """Return a setup of a run's maps with the beams and the offsets that the run found."""
    stored, corrections = {band["name"]: band for band in run.catalog.meta["bands"]}, []
    for band, given in zip(setup.frame.bands, run.record.search["band"], strict=False):
        correction = stored_correction(stored[band.name], band)
        is_own_copy = given["image"].removesuffix(".fits") in run.images  # which lies where it should
        corrections.append(correction._replace(shift=(0.0, 0.0)) if is_own_copy else correction)
    return setup.corrected(corrections)


def changed_band(setup: Setup, run: Run) -> str:
    """Return the label of a map whose pixels are not those that the run saw, or "". They are compared tile by tile."""
    shape, images = setup.frame.grid.shape, run.images
    for tile in lay_tiles(shape, setup.settings.tile or max(shape), 0):
        window = Window(setup, replace(tile, window=tile.core), backends.select("cpu"), Monitor()).open()
        for number, band in enumerate(setup.frame.bands[: len(setup.field.maps)]):
            if images.grid.shape != shape or not images.has_map(band.name):
                return band.label
            then, now = images.map(band.name, tile.core), window.bands.observed_image(number).get()
            differs = (abs(then - now) > ROUNDING * np.nan_to_num(abs(then)).max()) | (
                np.isfinite(then) & np.isnan(now)
            )
            if setup.field.maps[number].image.raster.quality is None:  # else the run may have masked a noisy rim
                differs |= np.isnan(then) & np.isfinite(now)
            if differs.mean() > MOST_RESAMPLED * (window.bands.bands[number]().observed.placement is not None):
                return band.label
    return ""
