"""Where the images of a run's windows become those of the field: in memory, or a core at a time in their files."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from astropy.io import fits

from gpusources.method.tiles import Tile
from gpusources.outputs.image_set import ImageSource, Writing
from gpusources.outputs.images import ImageMaker, Picture, create_blank, mapped_pixels, write_image, write_window
from gpusources.run.folder import Folder
from gpusources.run.locks import STATE
from gpusources.sky.frame import Frame

WRITERS = 3  # threads: most of their time goes to waiting for the disk


class Canvas(Protocol):
    def put(self, tile: Tile, picture: Picture) -> None:
        """Take a tile's part of an image."""

    def add(self, name: str, make: Callable[[], Any]) -> None:
        """Take what makes a whole file."""

    def blank(self, picture: Picture, dtype: str) -> np.ndarray:
        """Return an image of zeros to draw into."""

    def pixels(self, name: str) -> np.ndarray:
        """Return the pixels of a scratch image that was put."""

    def finish(self) -> dict[str, ImageSource]:
        """Return all the images, by name."""


class WholeCanvas(ExitStack):
    """Images are made when they are asked for. With a folder, other threads write them while the run goes on.

    Those that were saved on request, or all with `at_once`, are written first, and not kept.
    """

    def __init__(self, frame: Frame, folder: Folder | None, at_once: bool) -> None:
        super().__init__()
        self._maker, self._folder, self._at_once = ImageMaker(frame), folder, at_once
        self._images: dict[str, ImageSource] = {}
        self._scratch: dict[str, Picture] = {}
        self._writer = ThreadPoolExecutor(WRITERS, thread_name_prefix="gpusources-writer")
        self.callback(self._writer.shutdown, cancel_futures=True)

    def put(self, tile: Tile, picture: Picture) -> None:
        make = partial(self._maker.hdu_of, picture)
        if picture.scratch:
            self._scratch[picture.name] = picture
        elif self._folder is None:
            self._images[picture.name] = make
        elif self._at_once or picture.on_request:
            self.add(picture.name, make)
        else:
            once = cache(make)
            self._images[picture.name] = Writing(once, self._writer.submit(_write, self._folder, picture.name, once))

    def add(self, name: str, make: Callable[[], Any]) -> None:
        self._images[name] = _write(self._folder, name, make) if self._folder else make

    def blank(self, picture: Picture, dtype: str) -> np.ndarray:
        data = np.zeros(self._maker.grid.shape, dtype)
        self._images[picture.name] = partial(self._maker.hdu_of, picture._replace(data=data))
        return data

    def pixels(self, name: str) -> np.ndarray:
        return self._scratch.pop(name).pixels

    def finish(self) -> dict[str, ImageSource]:
        return self._images


def _write(folder: Folder, name: str, make: Callable[[], Any]) -> Path:
    folder.withdraw("catalog.ecsv", "catalog.fits")  # the images of an earlier run are being replaced
    with folder.file(f"{name}.fits") as path:
        write_image(make(), path)
    return folder.path / f"{name}.fits"


class TiledCanvas(ExitStack):
    """No image is ever held whole. The files take their names only when all is done."""

    def __init__(self, frame: Frame, folder: Folder) -> None:
        super().__init__()
        self._maker, self._folder = ImageMaker(frame), folder
        self._paths: dict[str, Path] = {}
        self._images: dict[str, ImageSource] = {}

    def _claim(self, name: str) -> Path:
        self._folder.withdraw("catalog.ecsv", "catalog.fits")
        self._images[name] = self._folder.path / f"{name}.fits"
        return self.enter_context(self._folder.file(f"{name}.fits"))

    def _path(self, picture: Picture, dtype: Any) -> Path:
        if picture.name not in self._paths:
            if picture.scratch:
                path, header = self._folder.path / STATE / f"{picture.name}.fits", fits.Header()
                self.callback(path.unlink, missing_ok=True)
            else:
                path, header = self._claim(picture.name), self._maker.header(picture.kind, picture.band)
            create_blank(path, header, self._maker.grid.shape, dtype)
            self._paths[picture.name] = path
        return self._paths[picture.name]

    def put(self, tile: Tile, picture: Picture) -> None:
        """Write a `picture` of the tile's core into the field's file."""
        write_window(self._path(picture, picture.pixels.dtype), tile.core, picture.pixels)

    def add(self, name: str, make: Callable[[], Any]) -> None:
        make().writeto(self._claim(name))

    def blank(self, picture: Picture, dtype: str) -> np.ndarray:
        return mapped_pixels(self._path(picture, dtype))

    def pixels(self, name: str) -> np.ndarray:
        return mapped_pixels(self._paths[name])

    def finish(self) -> dict[str, ImageSource]:
        self.close()
        return self._images
