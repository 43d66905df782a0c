"""The maps of a large field wait on the disk while the method works on its own copies."""

import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpusources.inputs.field import Prepared
from gpusources.sky.pixels import Pixels

LARGE = 60_000_000  # pixels of all bands together


class Parking(ExitStack):
    """With no `folder`, maps stay in memory. The files have no names, so even a killed run leaves none."""

    def __init__(self, folder: Path | None) -> None:
        super().__init__()
        self.folder = folder

    def _pixels(self, pixels: Pixels) -> Callable[[], Pixels]:
        """Return what gives the pixels again, mapped from their file, so that only those that are used are read."""
        file = self.enter_context(tempfile.TemporaryFile(dir=self.folder))  # noqa: SIM115
        pixels.image.tofile(file)
        file.flush()
        shape, without_image = pixels.image.shape, replace(pixels, image=np.empty(0))
        return lambda: replace(without_image, image=np.asarray(np.memmap(file, np.float32, "c", shape=shape)))

    def band(self, band: Prepared) -> Callable[[], Prepared]:
        """Return what gives a band whenever it is needed."""
        if self.folder is None:
            return lambda: band
        facts, noise, observed = band.facts, (band.noise, band.noise_origin), self._pixels(band.observed)
        detection = None if band.detection is None else self._pixels(band.detection)
        return lambda: Prepared(facts, observed(), detection() if detection else None, *noise)
