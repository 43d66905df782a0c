"""The files of a run's folder: how they are written, and read back."""

import json
import os
import shutil
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from astropy.table import Table

from gpusources.config.file import config_text, relocated
from gpusources.errors import InputError, restored_warnings, stored_warnings
from gpusources.outputs.catalog import is_fitted, read_catalog, write_table
from gpusources.outputs.extraction import Extraction, TableFile, Tables
from gpusources.outputs.filaments import crest_regions
from gpusources.outputs.image_set import Images, Writing
from gpusources.outputs.images import write_image
from gpusources.outputs.kinds import FILAMENT_TABLES, FORMAT_FILES, TABLE_FILES, TRIALS_FOLDER, planned_files
from gpusources.outputs.legacy import legacy_text
from gpusources.outputs.region_file import region_text
from gpusources.outputs.report import report_html
from gpusources.results import migration
from gpusources.results.completeness import trial_tables
from gpusources.results.record import Record, Run
from gpusources.results.trials import INJECTED, RECOVERED, Trials
from gpusources.run.folder import Folder, finish_update

REPLACED = "replaced.ecsv"


def file_names(run: Run) -> list[str]:
    """Return the files that hold a run, but for those of its trials."""
    names = planned_files([], run.record.search) + [f"{name}.fits" for name in run.images]
    return list(dict.fromkeys(names + [REPLACED] * (run.record.replaced is not None)))


def report_text(run: Run, threads: int = 1) -> str:
    """Return a run's report."""
    return report_html(run.extraction, config_text(run.record.settings(), None), threads)


def _write_images(images: Images, folder: Folder) -> None:
    """Write the images that are not in the folder already. One that is on its way there is waited for."""
    for name, source in images.sources.items():
        source, file = source.done.result() if isinstance(source, Writing) else source, f"{name}.fits"
        if not images.is_there(name):
            continue
        if not isinstance(source, Path):
            with folder.file(file) as path:
                write_image(source(), path)
        elif source.resolve() != (folder.path / file).resolve():
            with folder.file(file) as path:
                shutil.copyfile(source, path)
        folder.keep(file)


def write_run(run: Run, folder: Folder, threads: int = 1) -> None:
    """Write a run into a folder that is claimed for it. The catalog goes first and comes last."""
    (extraction, record), settings = run, run.record.settings()
    catalog, tables, wcs = run.catalog, extraction.tables(), run.images.grid.wcs
    if catalog.meta["settings"] != settings:
        catalog = Table(catalog, meta=catalog.meta | {"settings": settings}, copy=False)
    of_trials = {f"{TRIALS_FOLDER}/{name}": made for name, made in trial_tables(record.trials).items()}
    folder.withdraw("catalog.ecsv", "catalog.fits", *FORMAT_FILES.values(), "sources.reg", "report.html")
    folder.expect(files := [*file_names(run), *of_trials])

    has_report = settings["report"] and all(run.images.has_map(band["name"]) for band in catalog.meta["bands"])
    # The images and the report mostly wait for the disk and for NumPy, so the tables are written meanwhile. Libraries
    # change the filters of warnings for a while, and in two threads they may restore them in the wrong order.
    with ExitStack() as last, warnings.catch_warnings(), ThreadPoolExecutor(2) as pool:
        of_tables = {(TABLE_FILES | FILAMENT_TABLES)[name]: table for name, table in tables.data.items()}
        writing_images = pool.submit(_write_images, run.images, folder)
        report = has_report and pool.submit(report_text, run, threads)
        folder.write({name: it.data if isinstance(it, TableFile) else it for name, it in of_tables.items()})
        folder.write({"filaments.reg": crest_regions(tables["crests"])} if "crests" in tables else {})
        folder.write({"sources.reg": region_text(catalog, run.images.grid.galactic)})
        for kind in settings["formats"]:
            is_text = kind == "getsources"
            folder.write({FORMAT_FILES[kind]: legacy_text(catalog, wcs, is_fitted(catalog)) if is_text else catalog})
        for kind in ("ecsv", "fits"):  # these take their names when all else is there
            write_table(catalog, last.enter_context(folder.file(f"catalog.{kind}")), kind)
        folder.write({"report.html": report.result()} if report else {})
        writing_images.result()
        folder.write({"run.toml": config_text(settings, folder.path), **of_trials})
        folder.write({} if record.replaced is None else {REPLACED: record.replaced})
        listing = {"inputs": record.inputs, "images": list(run.images), "files": files}
        log = extraction.log | stored_warnings(extraction.log["warnings"]) | listing
        folder.write({"run.json": json.dumps(log, indent=1)})


@contextmanager
def open_run_folder(path: str | os.PathLike[str]) -> Iterator[Folder]:
    """Yield a locked folder that knows the files of the run that is in it."""
    with Folder(path) as folder:
        with suppress(OSError, ValueError, KeyError, TypeError):
            folder.adopt(list(json.loads((folder.path / "run.json").read_text(encoding="utf-8"))["files"]))
        migration.adopt_trial_files(folder)
        yield folder


def read_run(folder: Path) -> Run:
    """Return the run in a folder. Its images are read, and its further tables parsed, when they are asked for."""
    finish_update(folder := folder.absolute())
    catalog = read_catalog(folder / "catalog.ecsv")
    try:
        log = migration.current_log(json.loads((folder / "run.json").read_text(encoding="utf-8")), catalog, folder)
        files = TABLE_FILES | (FILAMENT_TABLES if catalog.meta["settings"].get("filaments") else {})
        tables = Tables({name: TableFile((folder / file).read_bytes(), file[-4:]) for name, file in files.items()})
        images = Images({name: folder / f"{name}.fits" for name in log["images"]})
        messages = restored_warnings(log["warnings"], log["warning_types"])
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{folder}: is not a whole run ({error}). Run the extraction again.") from None
    catalog.meta["settings"] = relocated(catalog.meta["settings"], folder / "run.toml")
    record = migration.current_record(Record.of_catalog(log["inputs"], catalog), catalog)
    if record.edits and (folder / REPLACED).exists():
        record = replace(record, replaced=Table.read(folder / REPLACED, format="ascii.ecsv"))
    if "trials" in catalog.meta["settings"]:
        try:
            trials = read_trials(folder / INJECTED, catalog)
            record = replace(record, trials=trials, is_stale=record.is_stale or trials.recovered is None)
        except InputError as error:
            messages.append(str(error))
    kept = {"title": log["title"], "seconds": log["seconds"], "warnings": messages}
    return Run(Extraction(catalog, images, lambda: tables, kept), record)


def read_trials(path: Path, catalog: Table) -> Trials:
    """Return the trials in a table of injected models, if they were made for this catalog's sources."""
    try:
        injected = Table.read(path, format="ascii.ecsv")
        if "plan" in injected.meta:
            trials = Trials(injected, Table.read(path.with_name(RECOVERED), format="ascii.ecsv"))
        else:
            trials = migration.trials_without_rows(injected, path, catalog)
        is_ours = trials.belong_to(catalog)
    except (OSError, ValueError, LookupError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({cause}), so the completeness is left out.") from None
    if not is_ours:
        raise InputError(f"{path}: holds the trials of other sources, so the completeness is left out.")
    return trials
