"""`gpusources prepare`: the maps as the method gets them."""

from pathlib import Path

import numpy as np

from gpusources import backends
from gpusources.method.tiles import whole_field
from gpusources.outputs.images import ImageMaker
from gpusources.run import memory
from gpusources.run.folder import Folder
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup
from gpusources.run.windows import Window


def write_prepared(setup: Setup, monitor: Monitor, path: Path) -> None:
    """Write each band as the method gets it, and its mask."""
    maker = ImageMaker(setup.frame)
    backend = backends.select("cpu")
    memory.require(setup, backend)
    with Folder(path, setup.settings.overwrite, "prepare") as folder:
        whole = whole_field(setup.frame.grid.shape)
        window = Window(setup, whole, backend, monitor).open()
        images = {}
        for number, band in enumerate(setup.frame.bands):
            images["observed", band.name] = observed = window.bands.observed_image(number).get()
            images["mask", band.name] = np.isfinite(observed).view(np.uint8)
            if (detection := window.bands.detection_image(number)) is not None:
                images["detection", band.name] = detection
        names = [f"{kind}-{name}.fits" for kind, name in images]
        if not folder.begin(setup.key(), names, setup.files()):
            for file, (what, data) in zip(names, images.items(), strict=True):
                with folder.file(file) as partial_file:
                    maker.hdu(*what, data).writeto(partial_file)
            folder.finish()
