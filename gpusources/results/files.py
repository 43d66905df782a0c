"""The files of a run's folder: how they are written, and read back."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from astropy.table import Table

from gpusources.config.file import config_text, relocated
from gpusources.errors import InputError
from gpusources.outputs.catalog import is_fitted, read_catalog, write_table
from gpusources.outputs.core_plots import PLOTS
from gpusources.outputs.extraction import Extraction
from gpusources.outputs.filaments import crest_regions
from gpusources.outputs.image_set import Images, ImageSource, Writing
from gpusources.outputs.images import write_image
from gpusources.outputs.kinds import (
    FILAMENT_IMAGES,
    FILAMENT_TABLES,
    FORMAT_FILES,
    TABLE_FILES,
    TRIALS_FOLDER,
    kinds_of,
)
from gpusources.outputs.legacy import legacy_text
from gpusources.outputs.plotting import rendered
from gpusources.outputs.region_file import region_text
from gpusources.outputs.report import report_html
from gpusources.run.folder import Folder, finish_update

#: Writes one more file of a run, given its path.
Writer = Callable[[Path], object]


def planned_files(bands: list[str], settings: Mapping[str, Any]) -> list[str]:
    """The files that every run with these resolved settings writes."""
    names = ["catalog.ecsv", "catalog.fits", "sources.reg", "run.toml", "run.json", *TABLE_FILES.values()]
    names += [FORMAT_FILES[kind] for kind in settings["formats"]] + ["report.html"] * settings["report"]
    if settings.get("filaments"):
        names += [*FILAMENT_TABLES.values(), "filaments.reg", *(f"{name}.fits" for name in FILAMENT_IMAGES)]
    names += list(PLOTS) * ("distance" in settings)
    return names + [f"{kind}-{band}.fits" for band in bands for kind in kinds_of("always")]


def file_names(extraction: Extraction) -> list[str]:
    """Return the files that hold an extraction."""
    images = [f"{name}.fits" for name in extraction.images]
    return list(dict.fromkeys(planned_files([], extraction.catalog.meta["settings"]) + images))


def _report_text(extraction: Extraction, threads: int = 1) -> str:
    catalog, images = Table(extraction.catalog), extraction.images
    settings = config_text(catalog.meta["settings"], None)
    return report_html(
        catalog, images.grid.wcs, images.rows, images, extraction.tables(), extraction.log, settings, threads
    )


def write_report(extraction: Extraction, folder: Folder) -> None:
    """Write the report of a run that is in its folder."""
    text = _report_text(extraction)
    with folder.update(), folder.file("report.html") as file:
        file.write_text(text, encoding="utf-8")


def _is_at(source: ImageSource, path: Path) -> bool:
    """Whether an image is in this file already. One that is on its way there is waited for."""
    if isinstance(source, Writing):
        source = source.done.result()
    return isinstance(source, Path) and source.resolve() == path.resolve()


def write_run(
    extraction: Extraction, folder: Folder, sources_key: str, more: Mapping[str, Writer], threads: int = 1
) -> None:
    """Write an extraction and some `more` files. The catalog goes first and comes last, so a folder with one is whole.

    `sources_key` stands for the maps and the settings that the sources were found with.
    """
    catalog, tables, wcs = Table(extraction.catalog), extraction.tables(), extraction.images.grid.wcs
    settings = catalog.meta["settings"]
    folder.withdraw("catalog.ecsv", "catalog.fits", *FORMAT_FILES.values(), "sources.reg", "report.html")
    folder.expect(files := [*file_names(extraction), *more])

    def text(name: str, make: Callable[[], str]) -> None:
        with folder.file(name) as path:
            path.write_text(make(), encoding="utf-8", errors="backslashreplace")

    def table(name: str, content: Table, kind: str) -> None:
        with folder.file(name) as path:
            write_table(content, path, kind)

    def images() -> None:
        for name, source in extraction.images.sources.items():
            if not extraction.images.is_there(name):
                continue
            if not _is_at(source, folder.path / f"{name}.fits"):
                with folder.file(f"{name}.fits") as path:
                    write_image(extraction.images[name], path)
            folder.keep(f"{name}.fits")

    # Writing images is mostly waiting for the disk. The report's array work would only be held up by that on tables.
    with ThreadPoolExecutor(1) as pool:
        writing_images = pool.submit(images)
        if settings["report"] and all(extraction.images.has_map(band["name"]) for band in catalog.meta["bands"]):
            text("report.html", partial(_report_text, extraction, threads))
        for name, content in tables.items():
            table(file := (TABLE_FILES | FILAMENT_TABLES)[name], content, file.split(".")[1])
        if "crests" in tables:
            text("filaments.reg", partial(crest_regions, tables["crests"]))
        text("sources.reg", partial(region_text, catalog, wcs.wcs.lngtyp == "GLON"))
        writing_images.result()
    for name, draw in PLOTS.items() if "distance" in settings else ():
        with folder.file(name) as path:
            path.write_bytes(rendered("pdf", draw, catalog))
    for kind in settings["formats"]:
        if kind == "getsources":
            text(FORMAT_FILES[kind], partial(legacy_text, catalog, wcs, is_fitted(catalog)))
        else:
            table(FORMAT_FILES[kind], catalog, kind)
    text("run.toml", partial(config_text, settings, folder.path))
    for name, write in more.items():
        with folder.file(name) as path:
            write(path)
    listing = {"sources_key": sources_key, "images": list(extraction.images), "files": files}
    text("run.json", partial(json.dumps, extraction.log | listing, indent=1))
    table("catalog.fits", catalog, "fits")
    table("catalog.ecsv", catalog, "ecsv")
    folder.finish()


@contextmanager
def open_run_folder(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Folder]:
    """A locked folder that knows the files of the run that is in it."""
    with Folder(path, overwrite) as folder:
        with suppress(OSError, ValueError, KeyError, TypeError):
            folder.adopt(list(json.loads((folder.path / "run.json").read_text(encoding="utf-8"))["files"]))
        folder.take_over(TRIALS_FOLDER, "completeness")  # earlier releases listed these files apart
        yield folder


def read_run(folder: Path) -> tuple[Extraction, str]:
    """Return the extraction in a folder, and its `sources_key`. That is empty for a run of an earlier release."""
    finish_update(folder)
    catalog = read_catalog(folder / "catalog.ecsv")
    try:
        log = json.loads((folder / "run.json").read_text(encoding="utf-8"))
        files = TABLE_FILES | (FILAMENT_TABLES if catalog.meta["settings"].get("filaments") else {})
        tables = {name: Table.read(folder / file) for name, file in files.items()}
        images = Images({name: folder / f"{name}.fits" for name in log.pop("images")})
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{folder}: is not a whole run ({error}). Run the extraction again.") from None
    catalog.meta["settings"] = relocated(catalog.meta["settings"], folder / "run.toml")
    log.pop("files", None)
    sources_key = log.pop("sources_key", "")
    return Extraction(catalog, images, lambda: tables, log), sources_key
