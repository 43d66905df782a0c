"""`extract --tile`: the pipeline's windows as overlapping tiles, here or on workers.

A tile is opened anew for each visit, and each visit leaves a checkpoint. Workers only read: all writing is done here.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial

import numpy as np

from gpusources import backends
from gpusources.errors import InputError
from gpusources.inputs.field import check_content
from gpusources.method.tiles import Tile, lay_tiles
from gpusources.outputs.images import Picture
from gpusources.outputs.kinds import IMAGES, kinds_of
from gpusources.run import memory
from gpusources.run.canvas import Canvas, TiledCanvas, WholeCanvas
from gpusources.run.checkpoints import Checkpoints
from gpusources.run.digests import digest
from gpusources.run.folder import Folder
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup
from gpusources.run.windows import Outcome, Step, Window, open_device
from gpusources.run.workers import Cluster

PICTURE = "picture "  # starts the names of an outcome's images


class Tiles(ExitStack):
    """`Windows` that are tiles. With no folder they serve a search that saves no image."""

    def __init__(self, setup: Setup, monitor: Monitor, folder: Folder | None, cluster: Cluster) -> None:
        super().__init__()
        if coarse := kinds_of("scale", setup.settings.save):
            raise InputError(
                f"--save {IMAGES[coarse[0]].save} does not work with --tile, as each scale has a grid of its own."
                " Take a cut-out with --center and --size for it."
            )
        shape = setup.frame.grid.shape
        self.tiles = lay_tiles(shape, setup.settings.tile or max(shape), setup.frame.halo)
        self.canvas: Canvas = (
            self.enter_context(TiledCanvas(setup.frame, folder))
            if folder
            else WholeCanvas(setup.frame, None, at_once=False)
        )
        self._setup, self._monitor, self._cluster = setup, monitor, cluster
        self._checkpoints = Checkpoints(folder)
        self._key, self._large = "", list[str]()

    def open(self) -> None:
        setup = self._setup
        self._monitor.say(f"Tiles: {len(self.tiles)}, with halos of {setup.frame.halo} pixels")
        if not setup.settings.scheduler:
            largest = max((tile.shape for tile in self.tiles), key=np.prod)
            memory.require(setup, backends.select("cpu"), largest, setup.settings.workers or 1)
        with self._monitor.stage("reading"):
            self._key = setup.key(with_files=False)
        seen = [notes for _, (_, notes) in self._run("statistics", lambda tile: partial(_contents, setup, tile))]
        for band, item in enumerate(setup.field.maps):
            for plane, (counts, lows, highs) in enumerate(np.array([part[band] for part in seen]).transpose(1, 2, 0)):
                if item.detect or not plane:
                    check_content(item, int(counts.sum()), lows.min(), highs.max(), detection=bool(plane))

    def visit(self, stage: str, step: Callable[[Tile], Step]) -> Iterator[tuple[Tile, Outcome]]:
        # Of the saved images, only those that the method hands over are made before the last visit.
        save = self._setup.settings.save
        saved = save if stage == "images" else kinds_of("method", save) * (stage == "sources")
        self._large += [stage] * (stage != "sources" or bool(saved))
        for tile, (arrays, (notes, warnings)) in self._run(stage, partial(self._task, step), saved):
            for message in warnings:
                self._monitor.warn(message)
            for name in [name for name in arrays if name.startswith(PICTURE)]:
                _, kind, band = name.split(" ")
                self.canvas.put(tile, Picture(kind, band, arrays.pop(name)))
            yield tile, (arrays, notes)

    def use(self, setup: Setup) -> None:
        self._setup = setup
        self._key = digest(self._key, [band.correction for band in setup.frame.bands])

    def bands_for_later(self) -> None:
        """Return None, as no tile stays open."""

    def release(self) -> None:
        """Do nothing, as the workers stay until the run ends."""

    def drop_large_checkpoints(self) -> None:
        """Remove the checkpoints that hold the tiles' images."""
        for stage in self._large:
            for tile in self.tiles:
                self._checkpoints.remove(f"{stage}-{tile.name}")

    def _task(self, step: Callable[[Tile], Step], tile: Tile) -> Callable[[], Outcome]:
        return partial(_in_window, self._setup, tile, step(tile))

    def _run(
        self, stage: str, task: Callable[[Tile], Callable[[], Outcome]], depends: object = None
    ) -> Iterator[tuple[Tile, Outcome]]:
        """Yield each tile's outcome, from its checkpoint or from a new task."""
        monitor, tiles, key, todo = self._monitor, self.tiles, digest(self._key, depends), {}
        with monitor.stage(stage):
            for number, tile in enumerate(tiles):
                if (saved := self._checkpoints.load(f"{stage}-{tile.name}", key)) is None:
                    todo[number] = task(tile)
                else:
                    monitor.advance(1 / len(tiles))
                    yield tile, saved
            if len(todo) < len(tiles):
                monitor.say(f"Resumed: the {stage} of {len(tiles) - len(todo)} tile(s) were already done.")
            for number, outcome in self._cluster.run(todo):
                self._checkpoints.save(f"{stage}-{tiles[number].name}", key, *outcome)
                monitor.advance(1 / len(tiles))
                yield tiles[number], outcome


def _contents(setup: Setup, tile: Tile) -> Outcome:
    bands = setup.read(Monitor(), tile.core)
    return {}, [[pixels.content() for pixels in (band.observed, band.detection) if pixels] for band in bands]


def _in_window(setup: Setup, tile: Tile, step: Step) -> Outcome:
    """Return, on a worker, a step's outcome with the cores of its images, and its warnings."""
    monitor, pictures = Monitor(), {}

    def emit(picture: Picture) -> None:
        pictures[f"{PICTURE}{picture.kind} {picture.band}"] = picture.pixels[tile.own()].copy()

    with open_device(setup, monitor, tile.shape) as backend:
        arrays, notes = step(Window(setup, tile, backend, monitor, emit).open())
    return arrays | pictures, (notes, monitor.warnings)
