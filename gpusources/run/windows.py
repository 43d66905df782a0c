"""The windows of a field that the pipeline's steps visit. A whole field is one window, which stays open."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

import numpy as np

from gpusources import backends
from gpusources.backends.protocol import Backend
from gpusources.inputs.field import Prepared
from gpusources.method.data import Channel
from gpusources.method.job import Job
from gpusources.method.tiles import Tile, lay_tiles
from gpusources.outputs.images import Picture
from gpusources.run import memory
from gpusources.run.bands import upload
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup, band_key
from gpusources.run.stages import Stages
from gpusources.store import parking
from gpusources.store.canvas import Canvas, WholeCanvas
from gpusources.store.folder import STATE, Checkpoints, Folder

#: Arrays, and plain values, as a checkpoint holds them.
Outcome = tuple[dict[str, np.ndarray], Any]


def open_device(setup: Setup, monitor: Monitor, shape: tuple[int, int] | None = None) -> Backend:
    """The device that the settings ask for, if the field or a tile of `shape` fits on it."""
    backend = backends.select(setup.settings.device, setup.settings.threads, monitor.warn)
    memory.require(setup, backend, shape)
    return backend


@dataclass
class Window:
    """A tile's bands, on the host and on a device. A step hands its images to `emit`, on the tile's whole window."""

    setup: Setup
    tile: Tile
    backend: Backend
    monitor: Monitor
    emit: Callable[[Picture], None]
    checkpoints: Checkpoints = field(default_factory=Checkpoints)
    lot: parking.Parking = field(default_factory=lambda: parking.Parking(None))

    def open(self) -> Self:
        whole = self.tile.shape == self.setup.frame.grid.shape
        with self.monitor.stage("reading"):
            bands = self.setup.read(self.monitor, None if whole else self.tile.window)
        with self.monitor.stage("preparation"):
            bands, temperature = self.setup.derive(self.backend, bands)
            self.keys = self.backend.each(band_key, bands, 0) if self.checkpoints.folder else [""] * len(bands)
            self.bands: list[Callable[[], Prepared]] = [self.lot.band(band) for band in bands]
            self.temperature = None if temperature is None else self.lot.image(temperature)
        self._channels: list[Channel] = []
        return self

    @property
    def channels(self) -> list[Channel]:
        if not self._channels:
            with self.monitor.stage("preparation"):
                self._channels = self.backend.each(
                    lambda band: upload(self.backend, self.setup.frame, band(), self.tile.origin),
                    self.bands,
                    math.prod(self.tile.shape),
                )
        return self._channels

    def job(self, **more: Any) -> Job:
        stages = Stages(self.monitor, self.checkpoints)
        return Job(self.backend, self.channels, stages, self.keys, origin=self.tile.origin, **more)

    def keep_only_observed(self) -> None:
        """Free the device of the detection images."""
        self._channels = [Channel(c.observed, c.observed, c.detect, c.smooth) for c in self._channels]

    def close(self) -> None:
        self._channels = []


Step = Callable[[Window], Outcome]


class Windows(Protocol):
    """Decides where the windows are, and where the steps run."""

    tiles: list[Tile]
    canvas: Canvas  # takes the images that the steps emit

    def contents(self) -> list[str]:
        """What stands for the maps' pixels in the key of the run. Maps that hold nothing are refused."""

    def visit(self, stage: str, step: Callable[[Tile], Step]) -> Iterator[tuple[Tile, Outcome]]:
        """Run each tile's step on its window. The steps can be pickled."""

    def release(self) -> None:
        """No more visits follow."""


class WholeField(ExitStack):
    """`Windows` with one, in this process. Its checkpoints are the stages of the method."""

    def __init__(self, setup: Setup, monitor: Monitor, folder: Folder | None) -> None:
        super().__init__()
        shape = setup.frame.grid.shape
        large = folder is not None and len(setup.frame.bands) * math.prod(shape) > parking.LARGE
        self.tiles = lay_tiles(shape, max(shape), 0)
        self.canvas: Canvas = self.enter_context(WholeCanvas(setup.frame, folder, at_once=large))
        self._setup, self._monitor, self._folder, self._large = setup, monitor, folder, large
        self._device = self.enter_context(ExitStack())

    def contents(self) -> list[str]:
        folder, tile = self._folder, self.tiles[0]
        lot = self.enter_context(parking.Parking(folder.path / STATE if folder and self._large else None))
        backend = self._device.enter_context(open_device(self._setup, self._monitor))
        self._monitor.say(f"Device: {backend.name}")
        checkpoints = folder.checkpoints if folder else Checkpoints()
        self._window = Window(
            self._setup, tile, backend, self._monitor, lambda made: self.canvas.put(tile, made), checkpoints, lot
        ).open()
        return self._window.keys

    def visit(self, stage: str, step: Callable[[Tile], Step]) -> Iterator[tuple[Tile, Outcome]]:
        yield self.tiles[0], step(self.tiles[0])(self._window)

    def release(self) -> None:
        self._window.close()
        self._device.close()
