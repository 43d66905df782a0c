"""The windows of a field that the pipeline's steps visit. A whole field is one window, which stays open."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any, Protocol, Self

import numpy as np

from gpusources import backends
from gpusources.backends.protocol import Backend
from gpusources.method.job import Job
from gpusources.method.tiles import Tile, whole_field
from gpusources.outputs.images import Picture
from gpusources.run import memory, parking
from gpusources.run.bands import DeviceBands
from gpusources.run.canvas import Canvas, WholeCanvas
from gpusources.run.checkpoints import Checkpoints
from gpusources.run.folder import Folder
from gpusources.run.locks import STATE
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup
from gpusources.run.stages import Stages

#: Arrays, and plain values, as a checkpoint holds them.
Outcome = tuple[dict[str, np.ndarray], Any]


def open_device(setup: Setup, monitor: Monitor, shape: tuple[int, int] | None = None) -> Backend:
    """Return the device that the settings ask for, if the field or a tile of `shape` fits on it."""
    settings, pixels = setup.settings, len(setup.frame.bands) * math.prod(setup.frame.grid.shape)
    threads, device = settings.threads or backends.available_threads(), settings.device
    if device == "auto" and backends.is_sooner_on_cpu(pixels * settings.steps.seconds_a_pixel, threads):
        monitor.say(
            "The CPU is used, as it has done so small a field before a GPU has started. --device cuda takes that."
        )
        device = "cpu"
    backend = backends.select(device, threads, monitor.warn)
    memory.require(setup, backend, shape)
    return backend


@dataclass
class Window:
    """A tile's bands, on the host and on a device. A step hands its images to `emit`, on the tile's whole window."""

    setup: Setup
    tile: Tile
    backend: Backend
    monitor: Monitor
    emit: Callable[[Picture], None] = lambda picture: None
    checkpoints: Checkpoints = field(default_factory=Checkpoints)
    lot: parking.Parking = field(default_factory=lambda: parking.Parking(None))

    def open(self) -> Self:
        """Return the window, with its maps read."""
        whole = self.tile.shape == self.setup.frame.grid.shape
        with self.monitor.stage("reading"), ThreadPoolExecutor(1) as hasher:
            numbers = range(len(self.setup.field.maps))
            keys = hasher.map(self.setup.band_key if self.checkpoints.folder else str, numbers)
            self._read = list(map(self.lot.band, self.setup.read(self.monitor, None if whole else self.tile.window)))
            self.keys = list(keys)
        return self

    @cached_property
    def bands(self) -> DeviceBands:
        """Return the bands on the device."""
        return DeviceBands(self.backend, self.setup, self.tile, self._read, kept=self.lot.folder is None)

    def use(self, setup: Setup) -> None:
        """Go on with other facts of the same maps. They are read again if their places or their units have changed."""
        before, self.setup = self.setup, setup
        if setup.reading == before.reading:
            self.bands.setup = setup
        else:
            vars(self).pop("bands", None)
            self.open()

    def job(self, **more: Any) -> Job:
        """Return what a preset is given."""
        with self.monitor.stage("preparation"):
            channels = self.bands.channels()
        keys = self.setup.checkpoint_keys(self.keys)
        return Job(
            self.backend, channels, Stages(self.monitor, self.checkpoints), keys, origin=self.tile.origin, **more
        )

    def bands_for_later(self) -> Callable[[], DeviceBands]:
        """Return what gives the bands after the run has ended. A GPU has been given back by then, so the CPU serves."""
        if self.backend.free_memory() is None:
            bands = self.bands
            return lambda: bands
        on_host = backends.select("cpu", self.setup.settings.threads)
        return cache(partial(DeviceBands, on_host, self.setup, self.tile, self._read))


Step = Callable[[Window], Outcome]


class Windows(Protocol):
    """Decides where the windows are, and where the steps run."""

    tiles: list[Tile]
    canvas: Canvas  # takes the images that the steps emit

    def open(self) -> None:
        """Make ready for the first visit. Maps that hold nothing are refused."""

    def visit(self, stage: str, step: Callable[[Tile], Step]) -> Iterator[tuple[Tile, Outcome]]:
        """Run each tile's step on its window. The steps can be pickled."""

    def use(self, setup: Setup) -> None:
        """Visit from now on with other facts of the same maps."""

    def bands_for_later(self) -> Callable[[], DeviceBands] | None:
        """Return what gives the whole field's bands after the run, if its images can wait until they are asked for."""

    def release(self) -> None:
        """Let go of the windows, as no more visits follow."""


class WholeField(ExitStack):
    """`Windows` with one, in this process. Its checkpoints are the stages of the method."""

    def __init__(self, setup: Setup, monitor: Monitor, folder: Folder | None) -> None:
        super().__init__()
        shape = setup.frame.grid.shape
        large = folder is not None and len(setup.frame.bands) * math.prod(shape) > parking.LARGE
        self.tiles = [whole_field(shape)]
        self.canvas: Canvas = self.enter_context(WholeCanvas(setup.frame, folder, at_once=large))
        self._setup, self._monitor, self._folder, self._large = setup, monitor, folder, large
        self._device = self.enter_context(ExitStack())

    def open(self) -> None:
        folder, tile = self._folder, self.tiles[0]
        lot = self.enter_context(parking.Parking(folder.path / STATE if folder and self._large else None))
        backend = self._device.enter_context(open_device(self._setup, self._monitor))
        self._monitor.say(f"Device: {backend.name}")
        self._window = Window(
            self._setup,
            tile,
            backend,
            self._monitor,
            lambda made: self.canvas.put(tile, made),
            Checkpoints(folder),
            lot,
        ).open()

    def visit(self, stage: str, step: Callable[[Tile], Step]) -> Iterator[tuple[Tile, Outcome]]:
        yield self.tiles[0], step(self.tiles[0])(self._window)

    def use(self, setup: Setup) -> None:
        self._window.use(setup)

    def bands_for_later(self) -> Callable[[], DeviceBands] | None:
        return None if self._folder else self._window.bands_for_later()

    def release(self) -> None:
        del self._window
        self._device.close()
