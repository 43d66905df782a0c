"""The result of a run: in memory, as files in a folder, and read back from them."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.wcs import WCS

from gpusources.config.file import config_text
from gpusources.errors import InputError
from gpusources.inputs.band_options import BAND_IMAGES
from gpusources.outputs.catalog import read_catalog, write_table
from gpusources.outputs.core_plots import PLOTS
from gpusources.outputs.filaments import crest_regions
from gpusources.outputs.images import mapped_pixels, write_image
from gpusources.outputs.kinds import FILAMENT_IMAGES, FILAMENT_TABLES, FORMAT_FILES, TABLE_FILES, kinds_of
from gpusources.outputs.legacy import legacy_text
from gpusources.outputs.plotting import rendered
from gpusources.outputs.region_file import region_text
from gpusources.outputs.report import report_html
from gpusources.outputs.strips import FilePlane
from gpusources.sky.grid import Grid
from gpusources.store.folder import Folder, digest, finish_update

#: An image is made when it is asked for, or lies in a file.
ImageSource = Callable[[], Any] | Path


@dataclass(frozen=True)
class Writing:
    """An image in memory that another thread is writing."""

    make: Callable[[], Any]
    done: "Future[Path]"

    def __call__(self) -> Any:
        return self.make()


def planned_files(bands: list[str], settings: Mapping[str, Any]) -> list[str]:
    """The files that every run with these resolved settings writes."""
    names = ["catalog.ecsv", "catalog.fits", "sources.reg", "run.toml", "run.json", *TABLE_FILES.values()]
    names += [FORMAT_FILES[kind] for kind in settings["formats"]] + ["report.html"] * settings["report"]
    if settings.get("filaments"):
        names += [*FILAMENT_TABLES.values(), "filaments.reg", *(f"{name}.fits" for name in FILAMENT_IMAGES)]
    names += list(PLOTS) * ("distance" in settings)
    return names + [f"{kind}-{band}.fits" for band in bands for kind in kinds_of("always")]


class _Images(Mapping[str, Any]):
    def __init__(self, sources: dict[str, ImageSource]) -> None:
        self.sources = sources

    def __getitem__(self, name: str) -> Any:
        source = self.sources[name]
        if not isinstance(source, Path):
            return source()
        if name.startswith("cutouts"):
            return fits.HDUList.fromstring(source.read_bytes())
        with fits.open(source, memmap=False) as hdus:
            return hdus[0].copy()

    def __contains__(self, name: object) -> bool:
        return name in self.sources

    def __iter__(self) -> Iterator[str]:
        return iter(self.sources)

    def __len__(self) -> int:
        return len(self.sources)


class Result:
    """What `extract` and `load` return.

    Attributes:
        catalog: The sources, as a `QTable` in order of falling significance.
        images: FITS HDUs by the stem of their file, such as `background-250`.
        tables: `colours`, `intensities`, `profiles`, `thresholds` and `convergence`. With filaments, also
            `filaments`, `crests` and `filament_profiles`.
        warnings: What was assumed about the input, or looked wrong.
    """

    def __init__(
        self, catalog: Table, images: dict[str, ImageSource], tables: dict[str, Table], record: dict[str, Any]
    ) -> None:
        self.catalog = QTable(catalog)
        self.images: Mapping[str, Any] = _Images(images)
        self.tables = tables
        self.warnings: list[str] = record["warnings"]
        self._sources, self._record = images, record
        self._folder: Path | None = None  # that it was loaded from

    def _with(self, catalog: Table, tables: dict[str, Table], images: dict[str, ImageSource] | None = None) -> "Result":
        """A revised run, which shares what is not given."""
        result = Result(catalog, images or self._sources, tables, self._record | {"warnings": list(self.warnings)})
        result._folder = self._folder
        return result

    def _header(self, name: str) -> fits.Header:
        source = self._sources[name]
        return FilePlane(source).header if isinstance(source, Path) else source().header

    @cached_property
    def _grid(self) -> Grid:
        header = self._header(f"footprints-{self.catalog.meta['bands'][0]['name']}")
        return Grid(WCS(header, fix=False), (header["NAXIS2"], header["NAXIS1"]))

    def _pixels(self, name: str) -> np.ndarray:
        """Of an image. One in a file is read only where it is used."""
        source = self._sources[name]
        return mapped_pixels(FilePlane(source).path, "r") if isinstance(source, Path) else source().data

    def _values(self, name: str, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Of the nearest pixels of an image."""
        column, row = np.rint(self._grid.nearest(x, y)).astype(int)
        return np.array(self._pixels(name)[row, column], float)

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write all that the command writes. Another run's results in `folder` are an error unless `overwrite`."""
        settings = self.catalog.meta["settings"]
        inputs = [Path(value) for band in settings["band"] for key, value in band.items() if key in BAND_IMAGES]
        with open_run_folder(folder, overwrite) as target:
            if not target.begin(digest(self.catalog.meta, Table(self.catalog).as_array()), _files(self), inputs):
                write_result(self, target)

    def __repr__(self) -> str:
        return f"<gpusources.Result: {len(self.catalog)} sources in {len(self.catalog.meta['bands'])} band(s)>"


def _files(result: Result) -> list[str]:
    images = [f"{name}.fits" for name in result.images]
    return list(dict.fromkeys(planned_files([], result.catalog.meta["settings"]) + images))


def _plane(result: Result, name: str) -> Any:
    source = result._sources[name]
    return FilePlane(source) if isinstance(source, Path) else source().data


def _report_text(result: Result) -> str:
    catalog, settings = Table(result.catalog), config_text(result.catalog.meta["settings"], None)
    return report_html(
        catalog, result._grid.wcs, partial(_plane, result), result.images, result.tables, result._record, settings
    )


def _is_at(source: ImageSource, path: Path) -> bool:
    """Whether an image is in this file already. One that is on its way there is waited for."""
    if isinstance(source, Writing):
        source = source.done.result()
    return isinstance(source, Path) and source.resolve() == path.resolve()


def write_result(result: Result, folder: Folder, threads: int = 1) -> None:
    """The catalog goes first and comes last, so a folder that has one is whole."""
    catalog, wcs = Table(result.catalog), result._grid.wcs
    settings = catalog.meta["settings"]
    folder.withdraw("catalog.ecsv", "catalog.fits", *FORMAT_FILES.values(), "sources.reg", "report.html")
    folder.expect(files := _files(result))

    def text(name: str, make: Callable[[], str]) -> None:
        with folder.file(name) as path:
            path.write_text(make(), encoding="utf-8", errors="backslashreplace")

    def table(name: str, content: Table, kind: str) -> None:
        with folder.file(name) as path:
            write_table(content, path, kind)

    def images() -> None:
        for name, source in result._sources.items():
            if not _is_at(source, folder.path / f"{name}.fits"):
                with folder.file(f"{name}.fits") as path:
                    write_image(result.images[name], path)
            folder.keep(f"{name}.fits")

    # Images and the report are array work and waiting for the disk, which overlap with the Python work on tables.
    with ThreadPoolExecutor(min(threads, 2)) as pool:
        jobs = [pool.submit(images)] + (
            [pool.submit(text, "report.html", partial(_report_text, result))] if settings["report"] else []
        )
        for name, content in result.tables.items():
            table(file := (TABLE_FILES | FILAMENT_TABLES)[name], content, file.split(".")[1])
        if "crests" in result.tables:
            text("filaments.reg", partial(crest_regions, result.tables["crests"]))
        text("sources.reg", partial(region_text, catalog, wcs.wcs.lngtyp == "GLON"))
        for job in jobs:
            job.result()
    for name, draw in PLOTS.items() if "distance" in settings else ():
        with folder.file(name) as path:
            path.write_bytes(rendered("pdf", draw, catalog))
    for kind in settings["formats"]:
        if kind == "getsources":
            text(FORMAT_FILES[kind], partial(legacy_text, catalog, wcs, settings["preset"] != "paper"))
        else:
            table(FORMAT_FILES[kind], catalog, kind)
    text("run.toml", partial(config_text, settings, folder.path))
    text("run.json", partial(json.dumps, result._record | {"images": list(result.images), "files": files}, indent=1))
    table("catalog.fits", catalog, "fits")
    table("catalog.ecsv", catalog, "ecsv")
    folder.finish()


@contextmanager
def open_run_folder(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Folder]:
    """A locked folder that knows the files of the run that is in it."""
    with Folder(path, overwrite) as folder:
        with suppress(OSError, ValueError, KeyError, TypeError):
            folder.adopt(list(json.loads((folder.path / "run.json").read_text(encoding="utf-8"))["files"]))
        yield folder


def rebuild_report(path: Path) -> Path:
    text = _report_text(load(path))
    with open_run_folder(path, overwrite=True) as folder, folder.update(), folder.file("report.html") as file:
        file.write_text(text, encoding="utf-8")
    return path / "report.html"


def load(folder: str | os.PathLike[str]) -> Result:
    """Read back the run in `folder`. Images are read when they are asked for.

    Example:
        >>> gpusources.load("out").images["background-250"].header["BUNIT"]
        'MJy/sr'
    """
    folder = Path(folder).absolute()
    finish_update(folder)
    catalog = read_catalog(folder / "catalog.ecsv")
    try:
        record = json.loads((folder / "run.json").read_text(encoding="utf-8"))
        files = TABLE_FILES | (FILAMENT_TABLES if catalog.meta["settings"].get("filaments") else {})
        tables = {name: Table.read(folder / file) for name, file in files.items()}
        images: dict[str, ImageSource] = {name: folder / f"{name}.fits" for name in record.pop("images")}
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{folder}: is not a whole run ({error}). Run the extraction again.") from None
    result = Result(catalog, images, tables, record)
    result._folder = folder
    return result
