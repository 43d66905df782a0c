"""The bands of a large field wait on the disk while the method works on its own copies."""

import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from gpusources.inputs.field import Prepared

LARGE = 60_000_000  # pixels of all bands together
_IMAGES = ("observed", "detection", "corrected")


class Parked(Sequence[Prepared]):
    """Each band is read again when it is asked for. The files have no names, so even a killed run leaves none."""

    def __init__(self, bands: list[Prepared], folder: Path, stack: ExitStack) -> None:
        self._facts, self._files = [band.facts for band in bands], []
        for band in bands:
            self._files.append(file := stack.enter_context(tempfile.TemporaryFile(dir=folder)))  # noqa: SIM115
            for name in _IMAGES:
                np.save(file, np.empty(0) if (image := getattr(band, name)) is None else image)

    def __len__(self) -> int:
        return len(self._facts)

    def __getitem__(self, number: Any) -> Any:
        (file := self._files[number]).seek(0)
        observed, *others = (np.load(file) for _ in _IMAGES)
        return Prepared(self._facts[number], observed, *(image if image.size else None for image in others))
