"""A run's images, whether they are in memory, in files, or not yet made."""

import io
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from gpusources.outputs.images import mapped_pixels
from gpusources.outputs.strips import FilePlane
from gpusources.sky.grid import Grid, Window

#: An image is made when it is asked for, or lies in a file.
ImageSource = Callable[[], Any] | Path


@dataclass(frozen=True)
class Writing:
    """An image in memory that another thread is writing."""

    make: Callable[[], Any]
    done: "Future[Path]"

    def __call__(self) -> Any:
        return self.make()


def _as_values(hdu: fits.PrimaryHDU | fits.HDUList) -> ImageSource:
    """Return what makes an image again from plain values."""
    if not isinstance(hdu, fits.HDUList):
        return partial(fits.PrimaryHDU, hdu.data, hdu.header)
    hdu.writeto(buffer := io.BytesIO())
    return partial(fits.HDUList.fromstring, buffer.getvalue())


class Images(Mapping[str, Any]):
    """FITS HDUs by the stem of their file. A `grid` that is given spares making an image only to read its header."""

    def __init__(self, sources: dict[str, ImageSource], grid: Grid | None = None) -> None:
        self.sources, self._known_grid = sources, grid

    def __getitem__(self, name: str) -> Any:
        source = self.sources[name]
        if not isinstance(source, Path):
            return source()
        if name.startswith("cutouts"):
            return fits.HDUList.fromstring(source.read_bytes())
        with fits.open(source, memmap=False) as hdus:
            return hdus[0].copy()

    def __reduce__(self) -> tuple[Any, ...]:
        """Return what a pickle holds: the files' paths, and the images that would have been made on request."""
        made = {name: it if isinstance(it, Path) else _as_values(it()) for name, it in self.sources.items()}
        return Images, (made, self._known_grid)

    def __contains__(self, name: object) -> bool:
        return name in self.sources

    def __iter__(self) -> Iterator[str]:
        return iter(self.sources)

    def __len__(self) -> int:
        return len(self.sources)

    def changed(self, sources: Mapping[str, ImageSource | None]) -> "Images":
        """Return the images with these in the place of those of the same names. None leaves one out."""
        merged = self.sources | dict(sources)
        return Images({name: source for name, source in merged.items() if source is not None}, self._known_grid)

    def is_there(self, name: str) -> bool:
        """Return whether the run has an image, and its file, if it lies in one, has not been removed."""
        source = self.sources.get(name)
        return source.exists() if isinstance(source, Path) else source is not None

    def header(self, name: str) -> fits.Header:
        """Return an image's header."""
        source = self.sources[name]
        return FilePlane(source).header if isinstance(source, Path) else source().header

    @cached_property
    def grid(self) -> Grid:
        """Return the working grid, as the images' headers state it."""
        if self._known_grid:
            return Grid(WCS(self._known_grid.header(), fix=False), self._known_grid.shape)
        on_grid = [name for name in self if not name.startswith(("scales/", "cutouts"))]
        header = self.header(next(filter(self.is_there, on_grid), on_grid[0]))
        return Grid(WCS(header, fix=False), (header["NAXIS2"], header["NAXIS1"]))

    def rows(self, name: str) -> Any:
        """Return an image as something that can be sliced by rows. A file is read only when it is sliced."""
        source = self.sources[name]
        return FilePlane(source) if isinstance(source, Path) else source().data

    def pixels(self, name: str) -> np.ndarray:
        """Return an image's pixels. Those in a file are read only where they are used."""
        source = self.sources[name]
        return mapped_pixels(FilePlane(source).path, "denywrite") if isinstance(source, Path) else source().data

    def at(self, name: str, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the values of an image's pixels that are nearest to some positions."""
        column, row = np.rint(self.grid.nearest(x, y)).astype(int)
        return np.array(self.pixels(name)[row, column], float)

    def has_map(self, band: str) -> bool:
        """Return whether `map` can give a band."""
        return self.is_there(f"background-{band}") and self.is_there(f"subtracted-{band}")

    def map(self, band: str, window: Window = (slice(None), slice(None))) -> np.ndarray:
        """Return a band as it was measured, on the working grid or a window of it: its background plus the rest."""
        return np.add(self.pixels(f"background-{band}")[window], self.pixels(f"subtracted-{band}")[window])
