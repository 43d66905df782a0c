"""The images of a large field wait on the disk while the method works on its own copies."""

import tempfile
import threading
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from gpusources.inputs.field import Prepared

LARGE = 60_000_000  # pixels of all bands together
Fetch = Callable[[], np.ndarray]


class Parking(ExitStack):
    """With no `folder`, images stay in memory. The files have no names, so even a killed run leaves none."""

    def __init__(self, folder: Path | None) -> None:
        super().__init__()
        self.folder, self._reading = folder, threading.Lock()

    def image(self, image: np.ndarray) -> Fetch:
        if self.folder is None:
            return lambda: image
        file = self.enter_context(tempfile.TemporaryFile(dir=self.folder))  # noqa: SIM115
        np.save(file, image)

        def fetch() -> np.ndarray:
            with self._reading:  # the report's thread fetches too
                file.seek(0)
                return np.load(file)

        return fetch

    def band(self, band: Prepared) -> Callable[[], Prepared]:
        facts, observed = band.facts, self.image(band.observed)
        others = [None if image is None else self.image(image) for image in (band.detection, band.corrected)]
        return lambda: Prepared(facts, observed(), *(fetch() if fetch else None for fetch in others))
