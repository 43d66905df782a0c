"""`gpusources prepare`: the maps as the method gets them."""

from pathlib import Path

import numpy as np

from gpusources import backends
from gpusources.outputs.images import ImageMaker
from gpusources.run import memory
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup, band_key
from gpusources.store.folder import Folder


def write_prepared(setup: Setup, monitor: Monitor, path: Path) -> None:
    """Write each band as the method gets it, and its mask."""
    maker = ImageMaker(setup.frame)
    memory.require(setup, backends.select("cpu"))
    with Folder(path, setup.settings.overwrite, "prepare") as folder, monitor.stage("reading"):
        bands = setup.read(monitor)
        images = {("observed", band.name): band.observed for band in bands}
        images |= {("mask", band.name): np.isfinite(band.observed).view(np.uint8) for band in bands}
        images |= {("detection", band.name): band.detection for band in bands if band.detection is not None}
        names = [f"{kind}-{name}.fits" for kind, name in images]
        if not folder.begin(setup.key([band_key(band) for band in bands]), names, setup.files()):
            for file, (what, data) in zip(names, images.items(), strict=True):
                with folder.file(file) as partial_file:
                    maker.hdu(*what, data).writeto(partial_file)
            folder.finish()
