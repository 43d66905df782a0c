"""A finished run: in memory, written to a folder, and read back from one."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import QTable, Table

from gpusources.errors import InputError
from gpusources.inputs.band_options import BAND_IMAGES
from gpusources.outputs.catalog import read_catalog, write_table
from gpusources.outputs.extraction import Extraction
from gpusources.outputs.kinds import TRIALS_FOLDER
from gpusources.results.completeness import trial_files
from gpusources.results.files import Writer, file_names, open_run_folder, read_run, write_run
from gpusources.results.migration import record_of, with_used_beams
from gpusources.results.record import Record
from gpusources.results.trials import INJECTED, read_trials
from gpusources.run.folder import Folder, digest, reading

REPLACED = "replaced.ecsv"


class Result:
    """What `extract` and `load` return.

    Attributes:
        catalog: The sources, as a `QTable` in order of falling significance.
        images: FITS HDUs by the stem of their file, such as `background-250`. Each is made when it is asked for.
        tables: `colours`, `intensities`, `profiles`, `thresholds` and `convergence`. With filaments, also
            `filaments`, `crests` and `filament_profiles`.
        warnings: What was assumed about the input, or looked wrong.

    `extraction` and `record` are for the package's own use, and may change from release to release.
    """

    def __init__(self, extraction: Extraction, record: Record) -> None:
        self.catalog = QTable(extraction.catalog)
        self.catalog.meta["settings"] = record.settings()
        self.images = extraction.images
        self.warnings: list[str] = list(extraction.log["warnings"])
        self.record, self._extraction = record, extraction

    @property
    def tables(self) -> dict[str, Table]:
        """The further tables, which are made when they are first asked for."""
        return self._extraction.tables()

    @property
    def extraction(self) -> Extraction:
        """Its contents as they stand, with a plain table as the catalog."""
        log = self._extraction.log | {"warnings": list(self.warnings)}
        return replace(self._extraction, catalog=Table(self.catalog), log=log)

    def map(self, band: str | float) -> fits.PrimaryHDU:
        """Return a band as it was measured: on the working grid, in MJy/sr or its own unit, with NaN for no data.

        Example:
            >>> gpusources.load("out").map(250).header["BUNIT"]
            'MJy/sr'
        """
        names = {key: item["name"] for item in self.catalog.meta["bands"] for key in (item["title"], item["name"])}
        asked = band if isinstance(band, str) else f"{band:g}"
        if asked not in names:
            raise InputError(
                f"The run has no band {asked!r}. Its bands are: {', '.join(dict.fromkeys(names.values()))}."
            )
        header = self.images.header(f"background-{names[asked]}").copy()
        header["CONTENT"] = "The map on the working grid"
        return fits.PrimaryHDU(np.asarray(self.images.map(names[asked]), np.float32), header)

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write all that the command writes. Another run's results in `folder` are an error unless `overwrite`."""
        bands = self.record.search["band"]
        inputs = [Path(value) for band in bands for key, value in band.items() if key in BAND_IMAGES]
        with open_run_folder(folder, overwrite) as target:
            extraction, more = self.extraction, _further_files(self)
            if target.begin(self.record.key, [*file_names(extraction), *more], inputs):
                # The key does not show what a user has done to the catalog in memory.
                if not _has_same_rows(self.catalog, read_catalog(target.path / "catalog.ecsv")):
                    raise InputError(f"{target.path}: holds another catalog. Give overwrite=True, or another folder.")
                return
            with target.update(keep=False):
                write_run(extraction, target, self.record.sources_key, more)

    def __repr__(self) -> str:
        return f"<gpusources.Result: {len(self.catalog)} sources in {len(self.catalog.meta['bands'])} band(s)>"


def _has_same_rows(one: Table, other: Table) -> bool:
    return digest(*(column.tolist() for column in Table(one).itercols())) == digest(
        *(column.tolist() for column in Table(other).itercols())
    )


def _further_files(result: Result) -> Mapping[str, Writer]:
    """Return what writes the parts of the record that the settings do not hold."""
    record, files = result.record, dict[str, Writer]()
    if record.replaced is not None:
        files[REPLACED] = partial(write_table, record.replaced, kind="ecsv")
    if record.trials:
        files |= {f"{TRIALS_FOLDER}/{name}": write for name, write in trial_files(record.trials).items()}
    return files


def write_result(result: Result, folder: Folder, threads: int = 1) -> None:
    """Write a run into a folder that has been claimed for it."""
    write_run(result.extraction, folder, result.record.sources_key, _further_files(result), threads)


def load(folder: str | os.PathLike[str]) -> Result:
    """Return the run in a folder. Its images are read when they are asked for."""
    folder = Path(folder).absolute()
    extraction, sources_key = read_run(folder)
    catalog = extraction.catalog if sources_key else with_used_beams(extraction.catalog)
    record, warnings = record_of(catalog, sources_key), list(extraction.log["warnings"])
    if record.edits and (folder / REPLACED).exists():
        record = replace(record, replaced=Table.read(folder / REPLACED, format="ascii.ecsv"))
    # Earlier releases did not name their trials in the settings.
    if "trials" in catalog.meta["settings"] or (not sources_key and (folder / INJECTED).exists()):
        try:
            record = replace(record, trials=read_trials(folder / INJECTED, catalog))
        except InputError as error:
            warnings.append(str(error))
    return Result(replace(extraction, catalog=catalog, log=extraction.log | {"warnings": warnings}), record)


@contextmanager
def opened(run: Result | str | os.PathLike[str]) -> Iterator[Result]:
    """Yield a result, or the run in a folder, which no command can then change."""
    if isinstance(run, Result):
        yield run
    else:
        with reading(Path(run)):
            yield load(run)


class Revision:
    """The run in a locked folder."""

    def __init__(self, folder: Folder) -> None:
        self.folder, self.result = folder, load(folder.path)

    def save(self, result: Result) -> None:
        """Put a revised run in its place. All its files change, or none."""
        with self.folder.update(keep=False, key=result.record.key):
            write_result(result, self.folder)


@contextmanager
def revising(path: Path) -> Iterator[Revision]:
    """Yield the run in a folder, which only the caller can then read or change."""
    if not (path / "run.json").exists():
        load(path)  # a folder that holds no run is refused before anything is made in it
    with open_run_folder(path, overwrite=True) as folder:
        yield Revision(folder)


def with_warnings(extraction: Extraction, messages: list[str], without: Any = ()) -> Extraction:
    """Return an extraction with more warnings, and `without` those that start with some texts."""
    kept = [message for message in extraction.log["warnings"] if not message.startswith(without)]
    return replace(extraction, log=extraction.log | {"warnings": list(dict.fromkeys([*kept, *messages]))})
